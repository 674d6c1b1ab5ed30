"""Truncated files are refused."""

import mne
import pytest

from mne_mssss import maxwell_filter_extended
from mne_mssss.io.reading import read_dipoles


@pytest.mark.parametrize("fraction", [0.001, 0.5, 0.9999])
def test_truncated_recording(opm, tmp_path, fraction):
    file = opm.empty_room.save(tmp_path / "room_raw.fif")[0]
    opened = mne.io.read_raw_fif(file)
    file.write_bytes(file.read_bytes()[: int(fraction * file.stat().st_size)])
    with pytest.raises(ValueError, match="truncated"):
        maxwell_filter_extended(opm.raw, method="esss", empty_room=file)
    with pytest.raises(ValueError, match="truncated"):
        maxwell_filter_extended(opened)


@pytest.mark.parametrize(
    ("name", "file"),
    [("calibration", "sss_cal_3053.dat"), ("cross_talk", "ct_sparse.fif")],
)
def test_truncated_side_files(vectorview, data, tmp_path, name, file):
    content = (data / "neuromag" / file).read_bytes()
    (tmp_path / file).write_bytes(content[: len(content) // 2 + 9])
    with pytest.raises(ValueError, match="whole"):
        maxwell_filter_extended(vectorview, **{name: tmp_path / file})


@pytest.mark.parametrize("naming", ["neuromag", "bids"])
def test_a_missing_or_damaged_part_is_not_taken_for_other_contents(
    opm, tmp_path, naming
):
    file = tmp_path / "sub-01_task-noise_meg.fif"
    parts = opm.empty_room.save(file, split_size="2MB", split_naming=naming)
    parts[1].write_text("not a recording")
    with pytest.raises(ValueError, match="damaged"):
        maxwell_filter_extended(opm.raw, empty_room=parts[0])
    parts[1].unlink()
    with pytest.raises(ValueError, match=f"part .*{parts[1].name} is missing"):
        maxwell_filter_extended(opm.raw, empty_room=parts[0])


def test_dipoles_are_read_past_empty_lines_and_only_in_the_head_frame(tmp_path):
    file = tmp_path / "focus.dip"
    mne.Dipole([0], [[0.01, 0.03, 0.09]], [2e-8], [[0, 1, 0]], [90]).save(file)
    text = file.read_text()
    file.write_text("\ufeff" + text.replace("\n", "\r\n  \r\n"), encoding="utf-8")
    found = read_dipoles(file)
    assert found.pos[0] == pytest.approx([0.01, 0.03, 0.09])
    assert found.ori[0] * found.amplitude * 1e9 == pytest.approx([0, 20, 0])
    file.write_text(text.replace('"Head"', '"MRI"'))
    with pytest.raises(ValueError, match="in MRI coordinates"):
        read_dipoles(file)
