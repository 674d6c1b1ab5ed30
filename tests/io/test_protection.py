"""No output replaces a recording, and none tells of its temporary folder."""

import gzip
import shutil

import mne
import pytest
from helpers import KIT, relative_error

import mne_mssss as ms
from mne_mssss.cli import main


@pytest.fixture(
    params=["a_raw.fif", "a_raw.fif.gz", "a-epo.fif", "a-ave.fif", "a.html", "a.con"]
)
def recording(request, opm, tmp_path):
    file, raw = tmp_path / request.param, opm.raw.copy().crop(0, 2)
    epochs = mne.make_fixed_length_epochs(raw, preload=True)
    if file.suffix == ".con":
        shutil.copyfile(request.getfixturevalue("data") / KIT, file)
    elif file.suffix == ".html":  # a recording is known by what it holds
        raw.save(tmp_path / "a_raw.fif")[0].rename(file)
    else:
        {"a-epo.fif": epochs, "a-ave.fif": epochs.average()}.get(file.name, raw).save(
            file
        )
    return file


@pytest.mark.parametrize("overwrite", [False, True])
def test_no_output_replaces_a_recording(opm, recording, overwrite, capsys):
    before = recording.read_bytes()
    lazy, op = ms.maxwell_filter_extended(opm.raw, preload=False, return_operator=True)
    for save in (lazy.save, op.save):
        with pytest.raises(FileExistsError, match="looks like an input"):
            save(recording, overwrite=overwrite)
    flags = ["--overwrite"] * overwrite
    source = opm.raw.save(recording.with_name("in_raw.fif"))[0]
    assert main(["demo", "--output", str(recording), *flags]) == 1
    assert main(["filter", str(source), str(recording), *flags]) == 1
    lines = capsys.readouterr().err.splitlines()
    assert ["looks like an input" in line for line in lines] == [True, True]
    assert recording.read_bytes() == before


def test_a_later_part_replaces_no_recording(opm, tmp_path):
    other = opm.raw.save(tmp_path / "x_raw.fif")[0].rename(tmp_path / "a_raw-1.fif")
    lazy = ms.maxwell_filter_extended(opm.raw, preload=False)
    with pytest.raises(FileExistsError, match=r"a_raw-1\.fif looks like an input"):
        lazy.save(tmp_path / "a_raw.fif", split_size="2MB", overwrite=True)
    assert list(tmp_path.iterdir()) == [other]


@pytest.mark.parametrize(
    ("name", "naming"),
    [("é_raw.fif", "neuromag"), ("a_raw.fif.gz", "neuromag"), ("a_meg.fif", "bids")],
)
def test_split_files_and_logs_name_no_temporary_folder(opm, name, naming, tmp_path):
    lazy = ms.maxwell_filter_extended(opm.raw, preload=False)
    with mne.utils.catch_logging("info") as log:
        parts = lazy.save(tmp_path / name, split_size="2MB", split_naming=naming)
    assert str(tmp_path / name) in log.getvalue(close=False)
    assert ".partial" not in log.getvalue()
    contents = [(gzip.open if "gz" in name else open)(x, "rb") for x in parts]
    for previous, file in zip([None, *parts], contents, strict=False):
        with file:
            content = file.read()
        assert b".partial" not in content
        assert previous is None or previous.name.encode("latin-1") in content
    assert len(parts) > 2 and relative_error(mne.io.read_raw(parts[0]), lazy) < 1e-6
