"""Truncated files are refused."""

import mne
import pytest

from mne_mssss import maxwell_filter_extended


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
