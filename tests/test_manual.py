"""Every example of the README and the manual runs."""

import doctest
import glob
import inspect
import re
import shlex
import shutil
from pathlib import Path

import mne
import numpy as np
import pytest
from helpers import (
    Known,
    code_blocks,
    head_centre,
    may_warn,
    sphere_forward,
    true_rank,
    wandering,
)
from scoreboard import wearable
from scoreboard.chpi import make_moving

import mne_mssss as ms
from mne_mssss.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.rst", *sorted((ROOT / "doc").glob("*.rst"))]


def moving_head(request):
    request.getfixturevalue("data")
    return make_moving(1, 6)[0]


def wearable_session(request):
    """Write and return a calibration run, a run with head coils, and a walk."""
    request.getfixturevalue("data")
    array = "fil_dual_axis"
    run = wearable.make_calibration(array, one_drive=True, as_halo=True)
    return {
        "coil_run": run.raw,
        "coils": run.coils,
        "hpi_run": wearable.make_head_coils(array).raw,
        "raw": wearable.make_walk(array, Path("take.csv")).raw.crop(0, 20),
    }


def blocks(page, language):
    return code_blocks(page.read_text(encoding="utf-8"), language)


COMMANDS = {
    line.split("#")[0].strip()
    for page in PAGES
    for block in blocks(page, "console")
    for line in block.replace("\\\n", "").splitlines()
    if line
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    # The example for contributors changes the package; test_architecture.py runs it.
    [x for x in PAGES if blocks(x, "python") and x.stem != "architecture"],
    ids=lambda x: x.name,
)
@may_warn(Known.FAR_MOVE, "The head's position is uncertain", "Coil . .* is left out")
def test_python_examples(page, opm, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    raw = (moving_head(request) if page.stem == "maxfilter" else opm.raw).copy()
    raw.save("long_raw.fif")
    epochs, centre = mne.make_fixed_length_epochs(raw), head_centre(raw.info)
    known = {
        "mne": mne,
        "ms": ms,
        "raw": raw,
        "runs": [opm.raw.copy().crop(0, 10), opm.raw.copy().crop(10)],
        "room": opm.empty_room,
        "epochs": epochs,
        "evoked": epochs.average(),
        "cov": mne.compute_raw_covariance(raw),
        "forward": sphere_forward(raw.info, centre + 0.04 * np.eye(3), centre),
        "block": raw.get_data(stop=10),
        "device_to_room": np.eye(4),
    }
    if page.stem == "wearable":
        known |= wearable_session(request)
    for table in blocks(page, "text"):
        Path("map.csv").write_text(table)
    if page.stem == "pipeline":
        request.getfixturevalue("pipeline")
    given = dict(known)
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), known)
    assert any(known[name] is not given.get(name) for name in known if name[0] != "_")


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    sorted(x for x in COMMANDS if "mssss filter" in x and "--motion" not in x),
)
def test_commands(command, squid, calibrations, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    (moving_head(request) if "chpi" in command else squid.raw).save("run_raw.fif")
    np.savetxt("run.pos", wandering(squid.raw, 2))
    shutil.copyfile(calibrations / "cal_1d.dat", "sss_cal.dat")
    shutil.copyfile(calibrations / "ct.fif", "ct_sparse.fif")
    Path("cleaned").mkdir()
    if "bids/" in command:
        mne_bids = pytest.importorskip("mne_bids")
        path = mne_bids.BIDSPath(
            "01", task="rest", root=tmp_path / "bids", datatype="meg"
        )
        mne_bids.write_raw_bids(mne.io.read_raw("run_raw.fif"), path, verbose="error")
        Path("bids/derivatives/sss").mkdir(parents=True)
    before = set(tmp_path.rglob("*"))
    words = [x for word in shlex.split(command)[1:] for x in glob.glob(word) or [word]]
    assert main(words) == 0
    assert set(tmp_path.rglob("*")) > before
    if "run-maxwell.h5" in command:
        first = mne.io.read_raw("clean_raw.fif", preload=True)
        (edit,) = (x for x in COMMANDS if "mssss apply" in x)
        assert main(shlex.split(edit)[1:]) == 0
        assert true_rank(mne.io.read_raw("clean_raw.fif")) == true_rank(first) + 1


def test_other_commands_are_those_that_the_checks_run():
    makefile, project = ((ROOT / x).read_text() for x in ("Makefile", "pyproject.toml"))
    for command in (x for x in COMMANDS if "mne-mssss " not in x):
        target = re.fullmatch(r"make (\w+)", command)
        extra = re.fullmatch(r'pip install (?:\.|"\.\[(\w+)\]")', command)
        assert target or extra, command
        assert not target or f"\n{target[1]}:" in makefile
        assert not (extra and extra[1]) or f"\n{extra[1]} = [" in project


FUNCTIONS = {
    name: member
    for module in (ms, ms.metrics, ms.simulation)
    for name in module.__all__
    if inspect.isfunction(member := getattr(module, name))
    and (module is ms or ">>>" in member.__doc__)
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lent = dict(vars(mne.preprocessing))
    (example,) = doctest.DocTestFinder().find(FUNCTIONS[name], globs={})
    failed, tried = doctest.DocTestRunner().run(example)
    for added in set(ms.__all__) & vars(mne.preprocessing).keys() - lent.keys():
        delattr(mne.preprocessing, added)  # register() is for good
    assert tried and not failed


@pytest.mark.slow
def test_the_commands_of_a_wearable_session(tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    known = wearable_session(request)
    for name, key in (("coils", "coil_run"), ("hpi", "hpi_run"), ("walk", "raw")):
        known[key].save(f"{name}_raw.fif")
    (block,) = blocks(ROOT / "doc/wearable.rst", "console")
    for line in filter(None, block.replace("\\\n", "").splitlines()):
        assert main(shlex.split(line)[1:]) == 0
    before, after = (
        mne.io.read_raw(f"{x}_raw.fif").get_data("meg") for x in ("walk", "clean")
    )
    assert 1e-14 < after.std(axis=1).mean() < before.std(axis=1).mean() / 50
