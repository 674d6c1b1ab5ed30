import csv
import errno
import os
import platform
import signal
import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pytest
from helpers import relative_error, wandering

import mne_mssss as ms
from mne_mssss._utils.mne_private import ComputedRaw
from mne_mssss.cli import main


@pytest.fixture
def source(opm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return opm.raw.save(tmp_path / "in é_raw.fif", fmt="double")[0]


def run(*words):
    try:
        return main([str(word) for word in words])
    except SystemExit as stop:
        return stop.code


def contents(folder):
    return {x.name: x.read_bytes() if x.is_file() else None for x in folder.iterdir()}


def test_flags_are_the_arguments(opm, source):
    positions = wandering(opm.raw, 2)
    np.savetxt("run.pos", positions)
    opm.empty_room.save("room_raw.fif", fmt="double")
    flags = "--method msss --origin 0 -0.01 0.05 --origin 0 0.03 0.05 --int-order 6 "
    flags += "--int-order 3 --threshold 0.01 --st-duration 10 --head-pos run.pos "
    flags += "--empty-room room_raw.fif --regularize none --operator op.h5"
    assert run("filter", source, "out.fif", *flags.split(), "--bads", "OPM001X") == 0
    raw = opm.raw.copy()
    raw.info["bads"] = ["OPM001 X"]
    expected = ms.maxwell_filter_extended(
        raw,
        method="msss",
        origin=[[0, -0.01, 0.05], [0, 0.03, 0.05]],
        int_order=[6, 3],
        threshold=0.01,
        st_duration=10,
        head_pos=positions,
        empty_room=opm.empty_room,
    )
    assert relative_error(mne.io.read_raw("out.fif", verbose="error"), expected) < 1e-3
    assert ms.read_maxwell_operator("op.h5").bads == ["OPM001 X"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "file",
    [
        "neuromag/test_move_anon_erm_raw.fif",
        "other_systems/Example_PQA160C_1001-export_anonymyze.con",
        "other_systems/testdata_ctf_short_discontinuous.ds_raw.fif",
        "opm/cerca_empty_room_raw.fif",
    ],
)
def test_real_files(data, file, tmp_path):
    report = tmp_path / "report.html"
    assert run("filter", data / file, tmp_path / "out_raw.fif", "--report", report) == 0
    assert mne.io.read_raw(tmp_path / "out_raw.fif").info["proc_history"][0]["max_info"]
    assert report.read_text().count("<img") >= 6


def test_auto_bad(opm, source):
    raw = opm.raw.copy()
    raw._data[7] = 0
    raw.save("flat_raw.fif")
    assert (
        run("filter", "flat_raw.fif", "a.fif", "--auto-bad", "--operator", "a.h5") == 0
    )
    assert ms.read_maxwell_operator("a.h5").bads == [raw.ch_names[7]]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("IN out.fif --method best", "Unknown --method 'best'"),
        ("IN out.fif --origin 0 0 40", "millimetres"),
        ("IN out.fif --int-order many", "invalid int"),
        ("IN out.txt", "must end in .fif"),
        ("IN nowhere/out.fif", "does not exist"),
        ("IN out.fif --bads XYZ", "XYZ"),
        ("IN out.fif --calibration cal.dat", "does not exist"),
        ("IN out.fif --jobs 0", "--jobs"),
        ("IN out.fif --st-duration -1", "error: --st-duration must be"),
        ("IN out.fif --threshold 0.1", "--threshold has no meaning"),
        ("IN out.fif --noise-cov otp", "pass --method foster or --solver foster."),
        ("IN out.fif --method esss", "its covariance as --empty-room."),
        ("IN out.fif --int-order 12", "--int-order, --ext-order and --threshold, or"),
        ("IN out.fif --st-only --st-duration 4 --report a.html", "--st-only applies"),
        ("IN out.fif --split-size 10", "--split-size must be over 1MB"),
        ("IN out.fif --split-size 1.01MB", "Give at least 2MB"),
        ("IN out.fif --head-pos head_pos", "file head_pos does not exist"),
        (
            "IN out.fif --head-pos empty.fif",
            "error: The head-position file empty.fif is empty",
        ),
        (
            "IN out.fif --empty-room a-ave.fif",
            "error: Cannot read the empty room a-ave.fif",
        ),
        ("empty.fif out.fif", "empty.fif is empty"),
        ("a-ave.fif out.fif", "holds evoked responses, not a continuous recording"),
        ("IN IN cut.fif", "cut.fif looks like an input"),
        ("IN IN out.fif", "must be a folder"),
        ("IN IN .", "written twice"),
        ("missing.fif out.fif", "does not exist"),
        ("cut.fif out.fif", "truncated"),
        ("IN cut.fif", "looks like an input"),
        ("IN cut.fif --overwrite", "looks like an input"),
        ("IN out.fif --operator cut.fif --overwrite", "looks like an input"),
        ("IN IN --overwrite", "never overwritten"),
        ("IN soft.fif --overwrite", "never overwritten"),
        ("IN hard.fif --overwrite", "never overwritten"),
        ("IN cut.fif --overwrite --empty-room cut.fif", "never overwritten"),
    ],
)
def test_errors_are_one_line_and_change_nothing(opm, source, words, message, capsys):
    os.symlink(source, "soft.fif")
    os.link(source, "hard.fif")
    source.with_name("empty.fif").touch()
    mne.EvokedArray(opm.raw.get_data(stop=5), opm.raw.info).save("a-ave.fif")
    source.with_name("cut.fif").write_bytes(source.read_bytes()[:3_000_000])
    before = contents(source.parent)
    assert run("filter", *(source if x == "IN" else x for x in words.split())) in (1, 2)
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("mne-mssss: error: ") and message in line
    assert contents(source.parent) == before


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.slow
def test_one_bad_file_does_not_stop_the_others(opm, source, jobs, capfd):
    parts = opm.raw.save("split_raw.fif", split_size="2MB")
    source.with_name("bad_raw.fif").write_text("no recording")
    os.mkdir("out")
    assert run("filter", "bad_raw.fif", source, *parts, "out", "--jobs", jobs) == 1
    assert sorted(os.listdir("out")) == ["in é_raw_sss.fif", "split_raw_sss.fif"]
    (line,) = [x for x in capfd.readouterr().err.splitlines() if "error" in x]
    assert "bad_raw.fif" in line


@pytest.mark.parametrize(
    "failure", [OSError(errno.ENOSPC, "No space"), KeyboardInterrupt()]
)
def test_failed_write_leaves_the_earlier_output(source, failure, monkeypatch, capsys):
    words = ["filter", source, "out_raw.fif", "--split-size", "2MB", "--overwrite"]
    assert run(*words) == 0
    before, read = contents(source.parent), ComputedRaw._read_segment_file
    assert "out_raw-1.fif" in before

    def fail_late(self, data, idx, fi, start, *rest):
        if start > 4500:
            raise failure
        read(self, data, idx, fi, start, *rest)

    monkeypatch.setattr(ComputedRaw, "_read_segment_file", fail_late)
    assert run(*words, "--int-order", 5) in (1, 130)
    if isinstance(failure, OSError):
        assert "error: Cannot write out_raw.fif: No space" in capsys.readouterr().err
    assert contents(source.parent) == before


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM"])
def test_kill_during_writing(source, name):
    words = ["filter", str(source), "out_raw.fif", "--split-size", "2MB", "--overwrite"]
    assert run(*words) == 0
    before = contents(source.parent)
    code = f"""
import os, sys
from mne_mssss._utils.mne_private import ComputedRaw as C
from mne_mssss.cli import main
read = C._read_segment_file
def killed(self, data, idx, fi, start, *rest):
    if start > 4500:
        os.kill(os.getpid(), {int(getattr(signal, name))})
    read(self, data, idx, fi, start, *rest)
C._read_segment_file = killed
sys.exit(main({[*words, "--int-order", "5"]}))
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode in (-9, 130)
    after = contents(source.parent)
    assert {x: after[x] for x in after if not x.startswith(".partial-")} == before
    assert name == "SIGKILL" or after == before


def test_overwriting_removes_parts_that_are_no_longer_needed(source):
    assert run("filter", source, "out_raw.fif", "--split-size", "2MB") == 0
    assert run("filter", source, "out_raw.fif", "--overwrite") == 0
    assert sorted(os.listdir()) == [source.name, "out_raw.fif"]


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it asks glibc")
@pytest.mark.parametrize(("call", "n_heaps"), [("pass", 2), ("main(['--version'])", 1)])
def test_the_threads_of_the_command_share_one_heap(call, n_heaps, monkeypatch):
    monkeypatch.delenv("MALLOC_ARENA_MAX", raising=False)
    code = f"""
import contextlib, ctypes, threading
from mne_mssss.cli import main
with contextlib.suppress(SystemExit):
    {call}
(thread := threading.Thread(target=bytearray, args=[10_000])).start()
thread.join()
ctypes.CDLL(None).malloc_stats()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert done.stderr.count(b"Arena") == n_heaps


def test_help_needs_no_heavy_import():
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "mne_mssss",
        "filter",
        "--help",
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--st-duration" in done.stdout and "numpy" not in done.stderr


@pytest.mark.slow
def test_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run("demo") == 0
    lines = capsys.readouterr().out.splitlines()
    rows = [x.split() for x in lines if x.endswith("dB")]
    before, best_of_mne, auto, least = (float(x[-2]) for x in rows)
    assert before + 20 < best_of_mne < auto - 2 and least > max(auto, 10)
    _, best_of_mne, auto, least = (float(x[-4]) for x in rows)
    assert auto >= 88 and auto > max(best_of_mne, least)
    assert (tmp_path / "mne-mssss-demo.png").read_bytes().startswith(b"\x89PNG")


def test_redirected_log_of_several_inputs(opm, source, monkeypatch, capsys):
    monkeypatch.setattr("mne_mssss._utils.log._QUIET_SECONDS", 0)
    os.mkdir("out")
    opm.raw.save("st_duration=1_raw.fif")
    np.savetxt("run.pos", wandering(opm.raw, 2))
    inputs = [source.name, "st_duration=1_raw.fif"]
    assert run("filter", *inputs, "out", *["--head-pos", "run.pos"] * 2) == 0
    out, err = capsys.readouterr()
    assert not err and ".partial" not in out and "--method sss" in out
    assert {line.split(": ")[0] for line in out.splitlines()} == set(inputs)
    assert out.count("Compensating for movement: 3 head positions") == 2
    assert "Wrote out/st_duration=1_raw_sss.fif" in out


@pytest.mark.slow
def test_check_prints_verdicts_and_writes_one_table(opm, source, capsys):
    opm.empty_room.save("room_raw.fif")
    os.mkdir("out")
    Path("=1+1_raw.fif").write_text("no recording")
    flags = ["--check", "--quiet", "--method", "esss", "--empty-room", "room_raw.fif"]
    assert run("filter", source, "=1+1_raw.fif", "out", *flags) == 1
    assert f"{source}: The filter passes" in capsys.readouterr().out
    with open("out/maxwell_check.csv", encoding="utf-8-sig") as file:
        good, broken = csv.DictReader(file)
    assert (good["file"], good["verdict"]) == (str(source), "pass")
    assert float(good["kept"]) == pytest.approx(1, abs=0.03)
    assert 0.5 < float(good["detail"]) < 1 and not broken["detail"]
    assert (broken["file"], broken["verdict"]) == ("'=1+1_raw.fif", "error")
    assert run("filter", source, "a_raw.fif", "--check", "--quiet") == 3
    assert "fails" in (said := capsys.readouterr().out) and "--method auto" in said


def test_runs_together(opm, source, capsys):
    second = opm.raw.copy().crop(0, 8)
    second.info["bads"] = ["OPM002 Y"]
    second.save("two_raw.fif", fmt="double")
    np.savetxt("two.pos", positions := wandering(second, 3))
    os.mkdir("out")
    words = ["filter", source, "two_raw.fif", "out", "--together", "--method", "msss"]
    assert run(*words, "--head-pos", "two.pos") == 1
    assert "once for each of the 2 runs" in capsys.readouterr().err
    assert (
        run(*words, "--keep-bads", "--head-pos", "none", "--head-pos", "two.pos") == 0
    )
    expected = ms.maxwell_filter_runs(
        [opm.raw, second], method="msss", head_pos=[None, positions]
    )
    for file, clean in zip(sorted(Path("out").iterdir()), expected, strict=True):
        actual = mne.io.read_raw(file)
        assert relative_error(actual, clean) < 1e-3 and actual.info["bads"] == [
            "OPM002 Y"
        ]
