"""The command on BIDS datasets, on many files, and on other systems."""

import os
import subprocess
import sys

import mne
import numpy as np
import pytest
from helpers import relative_error, wandering

import mne_mssss as ms
from mne_mssss._utils import log
from mne_mssss.cli import main


def run(*words):
    return main(["filter", *map(str, words)])


@pytest.fixture
def runs(opm, tmp_path, monkeypatch):
    """Save two runs with their head positions, in the working folder."""
    monkeypatch.chdir(tmp_path)
    os.mkdir("out")
    raws = [opm.raw.copy().crop(0, 4), opm.raw.copy().crop(4, 8)]
    for seed, (name, raw) in enumerate(zip("ab", raws, strict=True)):
        raw.save(f"{name}_raw.fif", fmt="double")
        np.savetxt(f"{name}.pos", wandering(raw, 2, seed))
    return raws


@pytest.fixture
def dataset(opm, tmp_path):
    """Return the paths of a run and an empty room, each with one bad channel."""
    import mne_bids

    paths = []
    for raw, task, bad in ((opm.raw, "rest", 7), (opm.empty_room, "noise", 30)):
        raw = raw.copy()
        raw.info["line_freq"] = 60
        saved = mne.io.read_raw(raw.save(tmp_path / f"{task}_raw.fif")[0])
        path = mne_bids.BIDSPath("01", task[0], task, run="1", root=tmp_path / "bids")
        path = mne_bids.write_raw_bids(saved, path, verbose="error")
        mne_bids.mark_channels(path, ch_names=[raw.ch_names[bad]], status="bad")
        mne_bids.update_sidecar_json(
            path.copy().update(extension=".json"), {"PowerLineFrequency": 50}
        )
        paths.append(path.fpath)
    (tmp_path / "out").mkdir()
    return *paths, tmp_path / "out"


def test_bids_side_files_are_read_and_outputs_named_alike(dataset):
    source, room, out = dataset
    stem = "sub-01_ses-r_task-rest_run-1_proc-sss"
    flags = source, out, "--operator", out, "--empty-room", room, "--overwrite"
    assert run(*flags, "--split-size", "2MB") == 0
    parts = [f"{stem}_split-0{k}_meg.fif" for k in (1, 2, 3)]
    assert sorted(os.listdir(out)) == [f"{stem}_maxwell.h5", *parts]
    clean = mne.io.read_raw(out / parts[0])
    assert clean.n_times == 5000 and clean.info["line_freq"] == 50
    op = ms.read_maxwell_operator(out / f"{stem}_maxwell.h5")
    assert op.bads == ["OPM003 Y", "OPM011 X"]
    assert run(source, out) == 1  # the split output is in the way
    assert run(*flags) == 0
    assert sorted(os.listdir(out)) == [f"{stem}_maxwell.h5", f"{stem}_meg.fif"]


def test_bids_with_broken_side_files(dataset, capsys):
    source, _, out = dataset
    source.with_suffix(".json").write_text("{")
    assert run(source, out) == 1
    assert "Cannot read the BIDS side files" in capsys.readouterr().err


def test_wildcards_pair_each_run_with_its_positions(runs, tmp_path):
    (tmp_path / "._a_raw.fif").write_bytes(b"\0\5\26\7")
    assert run("*_raw.fif", "._a_raw.fif", "out", "--head-pos", "*.pos") == 0
    for name, raw in zip("ab", runs, strict=True):
        expected = ms.maxwell_filter_extended(raw, head_pos=f"{name}.pos")
        assert (
            relative_error(mne.io.read_raw(f"out/{name}_raw_sss.fif"), expected) < 1e-4
        )


def test_words_that_fit_no_input(runs, capsys):
    assert run("*.con", "out") == 1
    assert "No file matches *.con" in capsys.readouterr().err
    assert run("*.fif", "out", *["--head-pos", "a.pos"] * 3) == 1
    assert "once for each of the 2 runs" in capsys.readouterr().err
    assert run("*.fif", "out", "--head-pos", "a.pos") == 1
    assert "has its own --head-pos" in capsys.readouterr().err and not os.listdir("out")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["msss", "auto"])
def test_together_uses_the_jobs_and_names_the_runs(runs, method, capfd, monkeypatch):
    flags = "*.fif", "out", "--together", "--method", method, "--head-pos", "*.pos"
    assert run(*flags, "--auto-bad") == 0
    assert "b_raw.fif: This is run 2" in (said := capfd.readouterr().out)
    assert "b_raw.fif: Noisy channels" in said
    expected = mne.io.read_raw("out/b_raw_sss.fif", preload=True)
    monkeypatch.setattr("mne_mssss.cli.job.filter_file", None)  # in this process
    assert run(*flags, "--jobs", 2, "--overwrite") == 0
    assert relative_error(mne.io.read_raw("out/b_raw_sss.fif"), expected) < 1e-6


def test_a_long_fit_tells_how_far_it_is(opm, monkeypatch, capsys):
    monkeypatch.setattr(log, "_QUIET_SECONDS", 0.0)
    ms.fit_maxwell_operator(opm.raw, method="auto", verbose=True)
    assert "Fitting the brain and the noise: round 2 of" in capsys.readouterr().out


@pytest.mark.slow
def test_a_console_that_has_only_ascii(runs):
    os.rename("a_raw.fif", "é_raw.fif")
    words = ["filter", "é_raw.fif", "b_raw.fif", "out", "--check"]
    done = subprocess.run(
        [sys.executable, "-m", "mne_mssss", *words],
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        capture_output=True,
    )
    assert done.returncode == 3 and b"Traceback" not in done.stderr
    assert b"\\xe9_raw.fif" in done.stdout


@pytest.mark.skipif(os.name != "posix", reason="it reads POSIX permissions")
def test_drafts_lie_in_a_folder_of_the_usual_permissions(tmp_path):
    from mne_mssss.io.writing import RECORDING, staged

    (tmp_path / "usual").mkdir()
    with staged(tmp_path / "a.txt", False, RECORDING) as draft:
        draft.write_text("a")
        assert draft.parent.stat().st_mode == (tmp_path / "usual").stat().st_mode
