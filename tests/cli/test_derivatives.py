"""A derivative is read as its raw dataset is, and is never left half written."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

import mne
import mne_bids
import numpy as np
import pytest
from helpers import relative_error

import mne_mssss as ms
from mne_mssss.cli import main
from mne_mssss.io import derivatives, writing

EVENTS = ['"Go', 'say "hi"', "µV 10²", "a,b"]


def make_dataset(opm, root, subjects):
    raw = opm.raw.copy().crop(0, 12).set_meas_date(datetime(2020, 1, 2, tzinfo=UTC))
    other = mne.create_info(["gaze"], raw.info["sfreq"], "misc")
    raw.add_channels([mne.io.RawArray([raw.times], other)], force_update_info=True)
    raw.set_annotations(mne.Annotations([1, 2, 3, 4], 0, "stale")).info["line_freq"] = (
        50
    )
    for subject in subjects:
        path = mne_bids.BIDSPath(subject, task="x", root=root, datatype="meg")
        path = mne_bids.write_raw_bids(
            raw, path, allow_preload=True, format="FIF", verbose="error"
        )
        mne_bids.mark_channels(path, ch_names=raw.ch_names[:1], status="bad")
        side = path.find_matching_sidecar
        rows = "".join(f"{k}.04\t0\t{x}\n" for k, x in enumerate(EVENTS, 1))
        side("events", ".tsv").write_text(
            f"onset\tduration\ttrial_type\n{rows}", "utf-8"
        )
        table = side("channels", ".tsv")
        table.write_text(
            table.read_text("utf-8").replace("gaze\tMISC", "gaze\tVEOG"), "utf-8"
        )
        own = json.loads(side("meg", ".json").read_text())
        (root / "task-x_meg.json").write_text(
            json.dumps({"TaskName": own.pop("TaskName")})
        )
        side("meg", ".json").write_text(json.dumps(own))
    (out := root / "derivatives/sss").mkdir(parents=True)
    return sorted(root.glob("sub-*/meg/*_meg.fif")), out


def read(file):
    return mne_bids.read_raw_bids(
        mne_bids.get_bids_path_from_fname(file), verbose="error"
    )


@pytest.mark.parametrize(("subject", "size"), [("a+b", "2GB"), ("01", "2MB")])
def test_mne_bids_reads_from_the_output_what_it_reads_from_the_input(
    opm, tmp_path, subject, size
):
    (file,), out = make_dataset(opm, tmp_path, [subject])
    words = [
        "filter",
        file,
        out,
        "--keep-bads",
        "--split-size",
        size,
        "--operator",
        out,
    ]
    assert main(list(map(str, words))) == 0
    parts = sorted(out.rglob("*_meg.fif"))
    before, after = read(file), read(parts[0])
    assert len(parts) == (1 if size == "2GB" else 2)
    assert list(after.annotations.description) == EVENTS
    np.testing.assert_array_equal(after.annotations.onset, before.annotations.onset)
    assert list(mne.io.read_raw(parts[0]).annotations.description) == EVENTS
    assert after.get_channel_types() == before.get_channel_types()
    for key in ("bads", "line_freq", "meas_date", "subject_info"):
        assert after.info[key] == before.info[key] and before.info[key]
    assert relative_error(after, ms.maxwell_filter_extended(before)) < 1e-5
    assert json.loads(next(out.rglob("*_meg.json")).read_text())["TaskName"] == "x"


@pytest.mark.slow
def test_the_validator_finds_no_error(opm, tmp_path):
    files, out = make_dataset(opm, tmp_path, ["01", "02"])
    for file, size in zip(files, ("2GB", "2MB"), strict=True):
        assert (
            main(
                [
                    "filter",
                    str(file),
                    str(out),
                    "--split-size",
                    size,
                    "--operator",
                    str(out),
                ]
            )
            == 0
        )
    program = Path(sys.executable).with_name("bids-validator-deno")
    done = subprocess.run([program, "--json", out], capture_output=True, text=True)
    found = json.loads(done.stdout)
    assert sorted(found["summary"]["subjects"]) == ["01", "02"]
    assert [x for x in found["issues"]["issues"] if x["severity"] == "error"] == []


def test_commands_at_once_lose_no_participant(opm, tmp_path, monkeypatch):
    files, out = make_dataset(opm, tmp_path, ["01", "02"])
    (out / "participants.tsv").write_text("participant_id\tage\nsub-09\t30\n", "utf-16")
    write = derivatives._write
    monkeypatch.setattr(derivatives, "_write", lambda *x: (time.sleep(0.05), write(*x)))

    def describe(file):
        (own := derivatives.find_derivative(file, out)).folder.mkdir(parents=True)
        own.describe([own.folder / file.name])

    with ThreadPoolExecutor() as pool:
        list(pool.map(describe, files))
    assert {"sub-01", "sub-02", "sub-09", "30"} <= set(
        (out / "participants.tsv").read_text().split()
    )


def test_mne_bids_finds_no_draft(opm, tmp_path, monkeypatch):
    (file,), out = make_dataset(opm, tmp_path, ["01"])
    seen, publish = [], writing.Drafts.publish

    def look(drafts):
        seen.append((len(list(out.rglob("*.fif"))), mne_bids.find_matching_paths(out)))
        publish(drafts)

    monkeypatch.setattr(writing.Drafts, "publish", look)
    assert main(["filter", str(file), str(out), "--split-size", "2MB"]) == 0
    assert seen[0] == (2, []) and seen[-1][1]


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM"])
def test_workers_end_with_their_command_and_leave_no_draft(opm, tmp_path, name):
    files, out = make_dataset(opm, tmp_path, ["01", "02", "03"])
    words = ["filter", *files, out, "--jobs", "2", "--check", "--quiet"]
    job = subprocess.Popen(
        [sys.executable, "-m", "mne_mssss", *words], stdout=subprocess.PIPE
    )
    while not list(out.glob("*/meg/.partial-*")) and job.poll() is None:
        time.sleep(0.01)
    os.kill(job.pid, getattr(signal, name))
    job.communicate(timeout=60)  # the pipe closes when the last worker has ended
    assert job.returncode == {"SIGKILL": -9, "SIGTERM": 130}[name]
    assert not list(out.rglob(".partial-*")) and len(list(out.rglob("*.fif"))) < 3
