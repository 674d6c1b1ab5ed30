"""The command on BIDS datasets, and what it may replace."""

import json
import os
import shutil
import signal
import warnings

import mne
import numpy as np
import pytest
from helpers import Known, may_warn, relative_error

import mne_mssss as ms
from mne_mssss.cli import main
from mne_mssss.cli.files import positions_for
from mne_mssss.io.reading import read_recording


def command(*words):
    return main(["filter", *map(str, words)])


@pytest.fixture
def source(opm, tmp_path):
    return opm.raw.copy().crop(0, 2).save(tmp_path / "in_raw.fif")[0]


def write_positions(file, x=0.002):
    mne.chpi.write_head_pos(file, np.array([[0, 0, 0, 0, x, 0, 0, 1, 0, 0.0]]))
    return file


@pytest.mark.parametrize(
    ("flag", "name"),
    [
        (None, "a-trans.fif"),
        (None, "a-ave.fif"),
        ("--operator", "a.h5"),
        ("--report", "a.html"),
        ("--save-head-pos", "a.pos"),
    ],
)
def test_only_an_output_of_the_same_kind_is_replaced(
    source, tmp_path, flag, name, capsys
):
    other, clean = tmp_path / name, ms.maxwell_filter_extended(mne.io.read_raw(source))
    if name == "a-trans.fif":
        mne.write_trans(other, mne.Transform("head", "mri"))
    elif name == "a-ave.fif":  # filtered, and yet no output of the command
        mne.make_fixed_length_epochs(clean).average().save(other)
    else:
        other.write_text("<html>3\n1 0.5 9.7 0.1\n")
    before, moves = other.read_bytes(), write_positions(tmp_path / "moves.txt")
    outputs = [other] if flag is None else [tmp_path / "out.fif", flag, other]
    words = source, *outputs, "--head-pos", moves, "--overwrite"
    assert command(*words) == 1 and "same kind" in capsys.readouterr().err
    assert other.read_bytes() == before and not (tmp_path / "out.fif").exists()
    other.unlink()
    if flag != "--report":  # which is slow, and is replaced in the command's own tests
        assert command(*words) == command(*words) == 0


@may_warn("This filename")
def test_the_parts_of_another_recording_stay(opm, source, tmp_path):
    lazy = ms.maxwell_filter_extended(opm.raw, preload=False)
    first, *parts = lazy.save(tmp_path / "new_sss.fif", split_size="2MB")
    aside = first.rename(tmp_path / "old_sss.fif")
    with pytest.raises(FileExistsError, match=r"part of the split recording .*old_sss"):
        lazy.save(first, split_size="2MB", overwrite=True)
    assert command(source, parts[-1], "--overwrite") == 1
    assert relative_error(mne.io.read_raw(aside), lazy) < 1e-6
    assert command(source, aside, "--overwrite") == 0
    assert parts and all(x.exists() for x in parts)


@pytest.mark.parametrize("failure", ["full disk", "SIGTERM", "SIGHUP"])
def test_the_outputs_of_one_input_appear_together(
    source, tmp_path, failure, monkeypatch, capsys
):
    if failure != "full disk" and os.name != "posix":
        pytest.skip("these are POSIX signals")
    assert command(source, tmp_path, "--operator", tmp_path) == 0
    before = {x: x.read_bytes() for x in tmp_path.iterdir()}

    def fail(_, path):
        if failure == "full disk":
            raise OSError(28, "No space left on device", str(path))
        signal.raise_signal(getattr(signal, failure))

    monkeypatch.setattr(ms.MaxwellOperator, "save", fail)
    usual = (
        signal.signal(signal.SIGHUP, signal.SIG_DFL) if failure == "SIGHUP" else None
    )
    status = command(
        source, tmp_path, "--operator", tmp_path, "--method", "msss", "--overwrite"
    )
    if usual is not None:
        signal.signal(signal.SIGHUP, usual)
    assert {x: x.read_bytes() for x in tmp_path.iterdir()} == before
    assert status == (1 if failure == "full disk" else 130)
    assert status > 1 or "in-maxwell.h5: No space" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("recording", "positions"),
    [
        ("run{}_raw.fif", "run{}.pos"),
        ("s_run_{}_raw.fif.gz", "s_run_{}_headmove.pos"),
        ("sub-01_run-{}_split-01_meg.fif", "sub-01_run-{}_proc-sss_headpos.pos"),
    ],
)
def test_positions_are_paired_by_name(tmp_path, recording, positions):
    numbers, wildcard = (10, 1, 2), [str(tmp_path / "*.pos")]
    files = [str(write_positions(tmp_path / positions.format(k))) for k in numbers]
    sources = [tmp_path / recording.format(k) for k in numbers]
    assert positions_for(sources, wildcard, False) == files
    assert positions_for(sources[:1], wildcard, False) == files[:1]
    with pytest.warns(RuntimeWarning, match="paired with them by name"):
        assert positions_for(sources, files[::-1], False) == files
    with pytest.raises(ValueError, match=r"is named after .*3"):
        positions_for([*sources[:2], tmp_path / recording.format(3)], wildcard, False)


@pytest.fixture(scope="module")
def dataset(data, tmp_path_factory):
    mne_bids = pytest.importorskip("mne_bids")
    raw = mne.io.read_raw(data / "neuromag/subject_5s_raw.fif", verbose="error")
    raw.info["line_freq"] = 60
    root = tmp_path_factory.mktemp("bids")
    path = mne_bids.BIDSPath("01", "a", root=root, datatype="meg")
    mne_bids.write_meg_calibration(data / "neuromag/sss_cal_mgh.dat", path)
    mne_bids.write_meg_crosstalk(data / "neuromag/ct_sparse_mgh.fif", path)
    path = mne_bids.write_raw_bids(raw, path.update(task="x"), verbose="error")
    events = (
        "onset\tduration\ttrial_type\tvalue\n1.0\t0\ttone\t1\n3.0\t1.0\tBAD_blink\t2\n"
    )
    path.fpath.with_name("sub-01_ses-a_task-x_events.tsv").write_text(events)
    return path


@pytest.mark.parametrize("below", ["", "sub-01/ses-a/meg"])
@may_warn(Known.NOT_IN_DATA)
def test_a_derivative_is_read_back_without_a_warning(dataset, tmp_path, below):
    import mne_bids

    (out := (root := tmp_path / "derivatives/sss") / below).mkdir(parents=True)
    raw = mne.io.read_raw(dataset.fpath, verbose="error")
    pose = raw.info["dev_head_t"]["trans"]
    row = np.r_[mne.transforms.rot_to_quat(pose[:3, :3]), pose[:3, 3], 1, 0, 0]
    table = np.c_[raw.first_time + np.arange(5.0), np.tile(row, (5, 1))]
    table[2, 1:] = 0
    mne.chpi.write_head_pos(moves := tmp_path / "moves.pos", table)
    words = dataset.directory / "*", out, "--head-pos", moves, "--bads", "113", "1312"
    assert (
        command(*words, "--keep-bads")
        == command(*words, "--keep-bads", "--overwrite")
        == 0
    )
    with warnings.catch_warnings(action="error"), mne.use_log_level("warning"):
        clean = mne_bids.read_raw_bids(
            dataset.copy().update(root=root, processing="sss")
        )
    done = clean.info["proc_history"][0]["max_info"]
    assert done["sss_cal"] and done["sss_ctc"]
    assert {"MEG 0113", "MEG 1312", "MEG 2443"} <= set(clean.info["bads"])
    assert [*clean.annotations.description] == [
        "tone",
        "BAD_head_position",
        "BAD_blink",
    ]
    np.testing.assert_allclose(
        clean.annotations.onset - clean.first_time, [1, 2, 3], atol=0.01
    )
    description = json.loads((root / "dataset_description.json").read_text())
    assert description["DatasetType"] == "derivative"
    assert (root / description["DatasetLinks"]["raw"]).samefile(dataset.root)


def test_a_flag_overrides_the_datasets_calibration(dataset, tmp_path):
    assert command(dataset.fpath, tmp_path, "--calibration", "none") == 0
    (file,) = tmp_path.iterdir()  # no side files outside a derivative
    raw = mne.io.read_raw(file)
    done = raw.info["proc_history"][0]["max_info"]
    assert done["sss_ctc"] and not done["sss_cal"]
    assert [*raw.annotations.description] == ["tone", "BAD_blink"]


def test_a_fil_recording_in_its_dataset(data, tmp_path):
    mne_bids = pytest.importorskip("mne_bids")
    (folder := tmp_path / "sub-noise/ses-001/meg").mkdir(parents=True)
    for ending in ("channels.tsv", "meg.json", "positions.tsv"):
        name = f"sub-noise_ses-001_task-noise220622_run-001_{ending}"
        shutil.copyfile(data / f"opm/fil/{name}", folder / name)
    table = next(folder.glob("*_channels.tsv"))
    shape = 3000, len(table.read_text().strip().splitlines()) - 1
    file = table.with_name(table.name.replace("channels.tsv", "meg.bin"))
    np.random.default_rng(0).normal(0, 100, shape).astype(">f4").tofile(file)
    (tmp_path / "dataset_description.json").write_text('{"Name": "x"}')
    (root := tmp_path / "derivatives/sss").mkdir(parents=True)
    assert command(file, root) == 0
    path = mne_bids.get_bids_path_from_fname(next(root.rglob("*_meg.fif")))
    with warnings.catch_warnings(action="error"), mne.use_log_level("warning"):
        clean = mne_bids.read_raw_bids(path)
    assert clean.info["line_freq"] == 50 and 1e-14 < clean.get_data("mag").std() < 1e-12


@pytest.mark.parametrize("name", ["", "c,rfDC"])
def test_a_4d_recording_goes_to_mnes_reader_with_its_companions(
    opm, tmp_path, name, monkeypatch
):
    files = [tmp_path / x for x in ("c,rfDC", "config", "hs_file")]
    for file in files:
        file.write_bytes(b"4D")
    calls = []
    monkeypatch.setattr(mne.io, "read_raw_bti", lambda *x: calls.append(x) or opm.raw)
    assert read_recording(tmp_path / name) is opm.raw and calls == [tuple(files)]
