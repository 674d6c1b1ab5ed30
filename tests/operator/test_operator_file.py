"""Stored operators open whole, in every later release."""

from pathlib import Path

import h5py
import mne
import numpy as np
import pytest
from helpers import relative_error, simulate

import mne_mssss as ms
from mne_mssss.operator.maxwell_operator import fitted_of

STORED = Path(__file__).parents[1] / "data"


def assert_migrates(op, file, folder, version):
    """Assert that a file has a version, and that all of it is in the newest one."""
    op.save(folder / "again.h5")
    with h5py.File(file) as old, h5py.File(folder / "again.h5") as new:
        assert (old.attrs["version"], new.attrs["version"]) == (version, 8)
        kept = {x[()].tobytes() for x in new["arrays"].values()}
        assert all(x[()].tobytes() in kept for x in old["arrays"].values())
    again = ms.read_maxwell_operator(folder / "again.h5")
    for name in ("fit_id", "steps", "rank", "bads", "parameters", "versions"):
        assert getattr(again, name) == getattr(op, name)
    fields = np.eye(len(op.ch_names))
    np.testing.assert_array_equal(again.apply(fields), op.apply(fields))


def test_calibration_survives_saving(vectorview, data, tmp_path):
    folder = data / "neuromag"
    files = {
        "calibration": folder / "sss_cal_3053.dat",
        "cross_talk": folder / "ct_sparse.fif",
    }
    expected, op = ms.maxwell_filter_extended(vectorview, **files, return_operator=True)
    op.save(tmp_path / "op.h5")
    ms.read_maxwell_operator(tmp_path / "op.h5").apply(vectorview).save(
        tmp_path / "a_raw.fif"
    )
    saved = mne.io.read_raw_fif(tmp_path / "a_raw.fif")
    assert relative_error(saved, expected) < 1e-6
    assert saved.info["proc_history"][0]["max_info"]["sss_ctc"]["decoupler"].nnz > 306
    np.testing.assert_array_equal(op.apply(vectorview.get_data()), expected.get_data())


def test_version_1_file_still_opens():
    op = ms.read_maxwell_operator(STORED / "version1-maxwell.h5")
    with np.load(STORED / "version1-samples.npz") as stored:
        assert relative_error(op.apply(stored["input"]), stored["output"]) < 1e-12
    assert (op.method, op.band_edges, op.bads) == ("auto", [20.0], ["OPM001 Y"])
    assert op.at_frequency(5).findings.kinds[0] == "room"


def test_damaged_and_newer_files_are_refused(tmp_path):
    content, file = (STORED / "version1-maxwell.h5").read_bytes(), tmp_path / "op.h5"
    with h5py.File(STORED / "version1-maxwell.h5") as stored:
        at = stored["arrays/5"].id.get_offset()
    flipped = content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]
    for damaged in (b"", b"text", content[: len(content) // 2], flipped):
        file.write_bytes(damaged)
        with pytest.raises(
            ValueError, match="is not a Maxwell operator" if damaged else "is empty"
        ):
            ms.read_maxwell_operator(file)
    file.write_bytes(content)
    with h5py.File(file, "a") as newer:
        newer.attrs["version"] = 99
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        ms.read_maxwell_operator(file)


@pytest.mark.parametrize(
    "method", ["sss", "esss", "msss", "spheroidal", "iterative", "foster", "auto"]
)
def test_version_1_file_of_every_method(method, tmp_path):
    file = STORED / f"version1-{method}-maxwell.h5"
    op = ms.read_maxwell_operator(file)
    with np.load(STORED / "version1-methods.npz") as stored:
        for part, key in (("internal", method), ("residual", f"{method} residual")):
            actual = op.apply(stored["input"], part=part)
            assert relative_error(actual, stored[key]) < 1e-12
    assert_migrates(op, file, tmp_path, version=1)


@pytest.mark.parametrize("method", ["auto", "amm"])
def test_version_2_file_opens_whole(method, tmp_path):
    op = ms.read_maxwell_operator(file := STORED / f"version2-{method}-maxwell.h5")
    with np.load(STORED / "version2-samples.npz") as stored:
        raw = mne.io.RawArray(
            stored["input"], ms.simulation.make_opm_array("radial", 24)
        )
        raw.info["bads"] = op.bads
        assert (
            relative_error((clean := op.apply(raw)).get_data(), stored[method]) < 1e-9
        )
    assert {proj["active"] for proj in clean.info["projs"]} == {method == "amm"}
    assert clean.info["bads"] == ["OPM002 Z"]
    assert op.matrix_band[0] == (1.5 if method == "auto" else 0)
    assert_migrates(op, file, tmp_path, version=2)


def test_version_3_file_opens_whole(tmp_path):
    op = ms.read_maxwell_operator(file := STORED / "version3-maxwell.h5")
    with np.load(STORED / "version3-samples.npz") as stored:
        info = ms.simulation.make_opm_array("dual", 12)
        raw, expected = mne.io.RawArray(stored["input"], info), stored["output"]
    fitted = fitted_of(op, all_bands=True)
    assert relative_error(op.apply(raw).get_data(), expected) < 1e-9
    assert relative_error(op.without("tSSS").apply(raw).get_data(), expected) > 0.5
    assert fitted.record.runs == [2.0] and fitted.user_patterns.shape == (24, 1)
    assert_migrates(op, file, tmp_path, version=3)


def test_version_4_file_opens_whole(tmp_path):
    op = ms.read_maxwell_operator(file := STORED / "version4-maxwell.h5")
    with np.load(STORED / "version4-samples.npz") as stored:
        assert relative_error(op.apply(stored["input"]), stored["output"]) < 1e-9
    eyes = op.findings.components[4]
    assert (
        op.fit_id == ms.read_maxwell_operator(file).fit_id != op.edit(restore=4).fit_id
    )
    assert repr(eyes) == "<Component | eyes, 468 fT, brain with 0%, removed>"
    assert not op.findings.components[1].is_removed
    assert (
        relative_error(op.edit(restore=4).apply(eyes.pattern[:, None]).T, eyes.pattern)
        < 1e-9
    )
    assert_migrates(op, file, tmp_path, version=4)


def test_version_5_file_opens_whole(tmp_path):
    op = ms.read_maxwell_operator(file := STORED / "version5-maxwell.h5")
    with np.load(STORED / "version5-samples.npz") as stored:
        raw = mne.io.RawArray(stored["input"], ms.simulation.make_opm_array("dual", 12))
        assert relative_error(op.apply(raw).get_data(), stored["output"]) < 1e-9
        assert ms.get_fit_id(op.apply(raw)) == stored["fit_id"]
        edited = op.edit(restore=0).apply(stored["input"])
        assert relative_error(edited, stored["edited"]) < 1e-6
    assert fitted_of(op).protected.shape == (24, 1) and fitted_of(op).as_fitted
    assert_migrates(op, file, tmp_path, version=5)


def test_version_6_file_opens_whole(tmp_path):
    op = ms.read_maxwell_operator(file := STORED / "version6-maxwell.h5")
    with np.load(STORED / "version6-samples.npz") as stored:
        assert relative_error(op.apply(stored["input"]), stored["output"]) < 1e-9
        assert relative_error(op.online().apply(stored["input"]), stored["live"]) < 0.05
        assert relative_error(stored["output"], stored["live"]) > 1
        np.testing.assert_array_equal(op.episodes, stored["episodes"])
    assert op.episodes.shape == (1, 3) and "brief artefacts" in op.steps
    assert_migrates(op, file, tmp_path, version=6)


@pytest.mark.parametrize(
    "name", ["sss", "msss", "amm", "foster", "ratio", "auto", "shrunken", "motion"]
)
def test_version_7_file_repeats_its_steps(name, tmp_path):
    """Between them, these files name every formula."""
    op = ms.read_maxwell_operator(file := STORED / f"version7-{name}-maxwell.h5")
    with np.load(STORED / "version7-samples.npz") as stored:
        raw = mne.io.RawArray(stored["input"], ms.simulation.make_opm_array("dual", 16))
        if name == "motion":
            raw = mne.io.read_raw(STORED / "version7-motion_raw.fif")
        assert (
            relative_error(op.rerun(raw).get_data("meg")[:, ::20], stored[name]) < 1e-6
        )
    assert {"motion capture", "movement compensation"} & set(op.steps)
    assert_migrates(op, file, tmp_path, version=7)


def test_version_8_file_follows_blinks(tmp_path):
    op = ms.read_maxwell_operator(file := STORED / "version8-maxwell.h5")
    with np.load(STORED / "version8-samples.npz") as stored:
        raw = mne.io.RawArray(stored["input"], ms.simulation.make_opm_array("dual", 16))
        whole, bare = (
            x.apply(raw).get_data()[:, ::10] for x in (op, op.without("blinks"))
        )
        assert relative_error(whole, stored["output"]) < 1e-6
    assert relative_error(bare, whole) > 0.01 and "lasting interference" in op.steps
    assert_migrates(op, file, tmp_path, version=8)


def test_an_earlier_version_runs_live():
    op = ms.read_maxwell_operator(STORED / "version5-maxwell.h5")
    with np.load(STORED / "version5-samples.npz") as stored:
        with pytest.warns(RuntimeWarning, match="cannot look for glitches"):
            live = op.online().apply(stored["input"])
        assert relative_error(live, op.matrix @ stored["input"]) < 1e-9


def test_an_earlier_version_has_no_components_to_edit():
    op = ms.read_maxwell_operator(STORED / "version2-auto-maxwell.h5")
    with pytest.raises(ValueError, match="Fit it again"):
        op.edit(restore=0)


def test_an_earlier_version_can_be_checked():
    op = ms.read_maxwell_operator(STORED / "version2-auto-maxwell.h5")
    info = ms.simulation.make_opm_array("radial", 24)
    raw = simulate(info, 10).raw
    brain = op.matrix @ (fields := simulate(info, 10).brain.get_data())
    kept = np.sum(brain * fields) / np.sum(fields**2)
    assert ms.check_filter(raw, operator=op).kept == pytest.approx(kept, abs=0.15)
