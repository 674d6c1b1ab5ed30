"""A whole study in one call: its plan, its outputs, and what it says of whom."""

import csv
import json
import os
import shutil
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import mne
import mne_bids
import numpy as np
import pytest
from conftest import skip_or_fail
from helpers import declared_rank, relative_error, simulate, with_samples

import mne_mssss as ms
from mne_mssss.cli import main
from mne_mssss.quality.check import NOISE_REMAINS
from mne_mssss.study import components, outputs, visit
from mne_mssss.study.figures import reasons_to_review, with_statuses
from mne_mssss.study.summary import write_summary

STEM = "sub-01/meg/sub-01_task-rest_run-1_proc-sss"


def write_subject(root, label, case, n_runs=2):
    options = {"allow_preload": True, "format": "FIF", "overwrite": True}
    date = datetime(2020, 1, int(label), tzinfo=UTC)
    room = case.empty_room.copy().crop(0, 10).set_meas_date(date)
    path = mne_bids.BIDSPath("emptyroom", f"{date:%Y%m%d}", "noise", root=root)
    path = mne_bids.write_raw_bids(room, path, **options)
    for run, samples in enumerate(np.split(case.raw.get_data(), n_runs, axis=1), 1):
        own = mne_bids.BIDSPath(label, task="rest", run=run, root=root)
        raw = with_samples(case.raw, samples).set_meas_date(date)
        mne_bids.write_raw_bids(raw, own, empty_room=path, **options)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """Return a data set whose second subject's second run is cut short."""
    root, info = (
        tmp_path_factory.mktemp("bids"),
        ms.simulation.make_opm_array("dual", 24),
    )
    for label in ("01", "02"):
        case = simulate(info, 30, seed=int(label))
        write_subject(root, label, ms.simulation.add_hazards(case, "heart"))
    file = root / "sub-02/meg/sub-02_task-rest_run-2_meg.fif"
    file.write_bytes(file.read_bytes()[:200_000])
    return root


@pytest.fixture
def root(written, tmp_path):
    return Path(shutil.copytree(written, tmp_path / "bids"))


@pytest.fixture
def fitted(monkeypatch):
    """Spare the figures, and return the list of the visits that get filtered."""
    seen, run = [], visit._Work.run
    monkeypatch.setattr(outputs, "fill_report", lambda *_, **__: None)
    monkeypatch.setattr(
        visit._Work, "run", lambda work: (seen.append(work.visit.name), run(work))
    )
    return seen


def read_rows(file):
    with file.open(encoding="utf-8") as text:
        return list(csv.DictReader(text, delimiter="\t", quoting=csv.QUOTE_NONE))


def test_a_dry_run_prints_the_plan_and_writes_nothing(root, capsys):
    out = root / "derivatives/sss"
    assert (
        main(
            ["study", str(root), str(out), "--dry-run", "--participant-label", "sub-02"]
        )
        == 0
    )
    assert capsys.readouterr().out.splitlines() == [
        "sub-02: to do",
        "  run: sub-02/meg/sub-02_task-rest_run-1_meg.fif",
        "  run: sub-02/meg/sub-02_task-rest_run-2_meg.fif",
        "  empty room: "
        "sub-emptyroom/ses-20200102/meg/sub-emptyroom_ses-20200102_task-noise_meg.fif",
    ]
    assert not out.exists()


def test_wrong_calls_are_refused_before_any_work(root, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for words, out, arguments in (
        ("mixed with the data set", root / "clean", {}),
        ("not of mne-mssss", tmp_path, {}),
        ("no subject 07", tmp_path / "a", {"subjects": "07"}),
        ("go together", tmp_path / "a", {"calibration_task": "cal"}),
        ("cannot take motion", tmp_path / "a", {"motion": "take.csv"}),
        ("method", tmp_path / "a", {"method": "best"}),
    ):
        with pytest.raises(ValueError, match=words):
            ms.filter_study(root, out, **arguments)
    assert not (tmp_path / "a").exists()


@pytest.mark.slow
def test_a_study_is_filtered_reported_and_valid(root, capsys):
    out = root / "derivatives/sss"
    assert main(["study", str(root), str(out), "--participant-label", "02"]) == 1
    assert "is truncated" in capsys.readouterr().err
    rows = read_rows(out / "quality.tsv")
    assert [x["status"] for x in rows] == ["ok", "failed"]
    assert list(rows[0])[:4] == ["participant_id", "filename", "status", "reasons"]
    assert list(rows[0]) == list(json.loads((out / "quality.json").read_text()))
    assert float(rows[0]["sensor_noise"]) == pytest.approx(15, rel=0.4)
    page = (out / "report.html").read_text("utf-8")
    assert (
        "Look at sub-02." in page and rows[0]["report"] in page and "http" not in page
    )
    assert "subject 02, task rest, run 1" in (out / rows[0]["report"]).read_text(
        "utf-8"
    )
    assert "1 runs of 1 subjects" in (out / "methods.txt").read_text("utf-8")
    program = Path(sys.executable).with_name("bids-validator-deno")
    done = subprocess.run([program, "--json", out], capture_output=True, text=True)
    issues = json.loads(done.stdout)["issues"]["issues"]
    assert [x for x in issues if x["severity"] == "error"] == []


@pytest.mark.slow
def test_it_gives_what_the_runs_call_gives_and_resumes(root, fitted):
    out = root / "derivatives/sss"
    rows = ms.filter_study(root, out, method="foster")
    runs = [mne.io.read_raw(root / x["filename"]) for x in rows[:2]]
    room = next(root.glob("sub-emptyroom/ses-20200101/meg/*.fif"))
    with pytest.warns(RuntimeWarning):
        cleans, clean_room = ms.maxwell_filter_runs(
            runs, method="foster", empty_room=room, return_empty_room=True
        )
    for name, expected in (
        (STEM, cleans[0]),
        ("sub-01/meg/sub-01_task-noise_proc-sss", clean_room),
    ):
        actual = mne.io.read_raw(out / f"{name}_meg.fif")
        assert relative_error(actual.get_data(), expected.get_data()) < 1e-5
        assert declared_rank(actual) == rows[0]["rank"]
    sidecar = json.loads((out / f"{STEM}_meg.json").read_text())
    assert sidecar["SoftwareFilters"]["mne-mssss"]["EmptyRoom"].endswith(room.name)
    assert ms.filter_study(root, out, method="foster") == rows
    assert fitted == ["sub-01", "sub-02"]
    os.utime(room)
    ms.filter_study(root, out, method="foster")
    next(out.glob("sub-02/meg/*rest*_meg.fif")).unlink()
    ms.filter_study(root, out, method="foster")
    assert len(ms.filter_study(root, out, method="msss", subjects="01")) == 4
    assert fitted[2:] == ["sub-01", "sub-02", "sub-01"]


@pytest.mark.slow
def test_an_edit_is_applied_follows_its_component_and_is_never_lost(root, fitted):
    out = root / "derivatives/sss"
    table = out / "sub-01/meg/sub-01_proc-sss_components.tsv"

    def run(**more):
        row = ms.filter_study(root, out, subjects="01", **more)[0]
        return row, ms.read_maxwell_operator(out / f"{STEM}_maxwell.h5")

    first, rows = run()[1], read_rows(table)
    heart = next(x for x in rows if x["type"] == "heart")
    pattern = first.findings.components[int(heart["component"])].pattern[:, None]
    heart |= {"status": "GOOD", "status_description": "mine"}
    # As a spreadsheet saves it, sorted otherwise.
    lines = [";".join(rows[0]), *(";".join(x.values()) for x in rows[::-1])]
    table.write_text("\r\n".join(lines), "utf-8-sig")
    assert relative_error(run()[1].apply(pattern), pattern) < 1e-6
    assert relative_error(first.apply(pattern), pattern) > 0.8
    run()
    assert len(fitted) == 2
    other = run(skip_by_annotation=["edge"], mag_scale=90)[1]
    assert (
        len(other.findings.removed)
        and relative_error(other.apply(pattern), pattern) < 0.1
    )
    case = simulate(ms.simulation.make_opm_array("dual", 24), 30, seed=9)
    write_subject(root, "01", case)
    row = run()[0]
    assert row["status"] == "review" and "edit of a component (heart" in row["reasons"]
    kept = [x for x in read_rows(table) if x["status"] != x["status_as_fitted"]]
    assert [(x["component"], x["status_description"]) for x in kept] == [
        ("n/a", "mine")
    ]
    table.write_text(table.read_text().replace("\tgood\t", "\tmaybe\t", 1))
    assert (
        "Write good to keep" in ms.filter_study(root, out, subjects="01")[0]["reasons"]
    )


@pytest.mark.slow
def test_a_real_dask_cluster(root):
    try:
        from distributed import LocalCluster
    except ImportError:
        skip_or_fail("Dask, the [cluster] extra, is not installed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        rows = ms.filter_study(
            root,
            root / "derivatives/a",
            subjects="02",
            method="msss",
            scheduler=cluster.scheduler_address,
        )
    assert [x["rank"] is None for x in rows] == [False, True]
    assert "is truncated" in rows[1]["reasons"]


def plain_row(label, **figures):
    name = f"sub-{label}/meg/sub-{label}_task-a_meg.fif"
    row = {"participant_id": f"sub-{label}", "filename": name, "report": "a b.html"}
    usual = {"sensor_noise": 15 + int(label) / 10, "coverage_percent": 95}
    return row | {"has_failed": False, "reasons": []} | usual | figures


def test_statuses_follow_limits_and_the_rest_of_the_study():
    rows = [plain_row(k) for k in range(6)]
    rows += [plain_row(6, sensor_noise=40), plain_row(7, sensor_noise=20)]
    rows += [plain_row(8, coverage_percent=60), plain_row(9, head_shift_mm=9)]
    found = with_statuses(rows)
    assert [x["status"] for x in found[5:]] == [
        "ok",
        "review",
        "ok",
        "review",
        "review",
    ]
    assert "2.6 times the study's median" in found[6]["reasons"][0]
    assert with_statuses(rows[5:8])[1]["status"] == "ok"  # too few to compare with


@pytest.mark.parametrize(("remainder", "count"), [(1.2, 1), (2.1, 2)])
def test_noise_of_the_brains_size_is_no_reason_to_review(remainder, count):
    reasons = ["Only 50 % of the brain signal is kept.", f"{NOISE_REMAINS}, at"]
    verdict = SimpleNamespace(remainder=remainder, reasons=reasons)
    assert reasons_to_review(verdict) == reasons[:count]


def test_users_text_stays_text(tmp_path):
    row = plain_row(1, reasons=["=1+1 <script>\tx"], warnings=["<b>"])
    write_summary(tmp_path, [{"rows": [row]}])
    assert read_rows(tmp_path / "quality.tsv")[0]["reasons"] == "'=1+1 <script> x"
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<script>" not in page and "<b>" not in page and "a%20b.html" in page


@pytest.mark.parametrize("end", ["bad.\t0\t1\tp0a", "bad\t0\t1\t", "bad\t0\t1\tp0"])
def test_a_spoilt_table_of_components_is_refused(end, tmp_path):
    file = tmp_path / "components.tsv"
    file.write_text("\t".join(components._COLUMNS) + f"\n0\theart\tbad\tn/a\t{end}\n")
    with pytest.raises(ValueError, match="line 2"):
        components.read_edits(file)
