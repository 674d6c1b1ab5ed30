"""From the scanner's file: head positions, the coils' tones, and the whole chain."""

import pickle

import mne
import numpy as np
import pytest
from head_positions import (
    TROUBLES,
    left_after,
    mne_subtraction,
    our_subtraction,
    tones_of,
    with_trouble,
)
from helpers import Known, may_warn, relative_error, scaled
from scipy.spatial.transform import Rotation
from scoreboard.chpi import make_moving, position_error

import mne_mssss as ms
from mne_mssss.cli import main
from mne_mssss.forward.coils import channel_coils
from mne_mssss.forward.dipoles import magnetic_dipole_basis, magnetic_dipole_slopes
from mne_mssss.forward.poses import rigid_fit

CLOSE = 5e-4  # metres; the head moves by over 3 mm, and MNE is 0.7 mm off


@pytest.fixture(scope="module")
def moving(data):
    raw, path = make_moving(1, 8)
    assert position_error(path[:1], path) > 6 * CLOSE
    return raw, path


def changed(raw, added):
    raw = raw.copy()
    raw._data[: len(added)] += added
    return raw


def digitised(raw):
    return [
        x for x in raw.info["dig"] if x["kind"] == mne.io.constants.FIFF.FIFFV_POINT_HPI
    ]


def test_slopes_are_those_of_the_dipoles_field(squid):
    coils, place = channel_coils(squid.raw.info["chs"]), np.array([0.05, 0.03, 0.04])
    up, down = (
        magnetic_dipole_basis(coils, place + x * np.eye(3)) for x in (1e-6, -1e-6)
    )
    expected = np.c_[magnetic_dipole_basis(coils, place[None]), (up - down) / 2e-6]
    np.testing.assert_allclose(
        magnetic_dipole_slopes(coils, place), expected, 1e-4, 1e-9
    )


@pytest.mark.parametrize("seed", range(5))
def test_any_rigid_move_of_three_points_is_recovered(seed):
    rng = np.random.default_rng(seed)
    turn, (shift, *points) = Rotation.random(None, rng), rng.normal(0, 0.05, (4, 3))
    pose, misfits = rigid_fit(np.array(points), turn.apply(points) + shift)
    np.testing.assert_allclose(pose[:3], np.c_[turn.as_matrix(), shift], atol=1e-12)
    assert misfits.max() < 1e-12


@pytest.mark.parametrize("trouble", TROUBLES)
@may_warn("Coil 1 .293 Hz. is off")
def test_positions_are_true(moving, trouble):
    raw = with_trouble(*moving, trouble)[0]
    assert position_error(ms.compute_head_pos(raw), moving[1]) < CLOSE


def test_positions_are_in_mnes_form(moving, tmp_path):
    raw, path = moving
    raw.copy().crop(2).save(tmp_path / "late_raw.fif")
    late = mne.io.read_raw(tmp_path / "late_raw.fif")
    mne.chpi.write_head_pos(tmp_path / "run.pos", ms.compute_head_pos(late))
    found = mne.chpi.read_head_pos(tmp_path / "run.pos")
    assert found[0, 0] == 2 and position_error(found, path[20:]) < CLOSE
    assert found[:, 7].min() > 0.999 and 0 < found[:, 8].max() < CLOSE
    assert (
        0.1 < found[:, 9].max() / np.abs(10 * np.diff(path[20:, 4:7], axis=0)).max() < 2
    )
    assert not late.preload


def test_a_coil_that_is_off_or_slips_is_named_and_left_out(moving):
    raw, path = moving
    later, own = raw.times > 4, tones_of(raw, path, [2])
    for added, fault in (
        (-own, "off"),
        (tones_of(raw, path, [2], (0.008, 0.008, 0)) - own, "loose"),
    ):
        with pytest.warns(
            RuntimeWarning, match=rf"Coil 3 \(314 Hz\) is {fault} for [45]"
        ):
            found = ms.compute_head_pos(changed(raw, added * later))
        assert position_error(found, path) < CLOSE


def test_a_wrong_digitisation_is_named(moving):
    raw, path = moving[0].copy(), moving[1]
    first, second, *_ = digitised(raw)
    first["r"], second["r"] = second["r"], first["r"]
    with pytest.warns(RuntimeWarning, match=r"Coil 1 .*, Coil 4 .* are swapped"):
        assert position_error(ms.compute_head_pos(raw), path) < CLOSE
    first["r"], second["r"] = second["r"] + np.array([0.02, 0.01, 0]), first["r"]
    with pytest.warns(RuntimeWarning, match=r"Coil 4 .* is left out: it lies 22 mm"):
        assert position_error(ms.compute_head_pos(raw), path) < CLOSE
    second["r"] = 2 * second["r"]
    with pytest.raises(ValueError, match="No three head-position coils lie"):
        ms.compute_head_pos(raw)


@pytest.mark.parametrize("date", [None, 10**9])
@may_warn("Coil . .* is (off|poorly)")
def test_stretches_without_a_fit_are_annotated(moving, date):
    raw, path = moving
    is_off = (raw.times < 1) | (np.abs(raw.times - 5) < 1)
    raw = (
        changed(raw, -tones_of(raw, path, [0, 1]) * is_off)
        .crop(0.5)
        .set_meas_date(date)
    )
    with pytest.warns(
        RuntimeWarning, match=r"position is unknown from 0.0 to 0.[3-7] s"
    ):
        found, marks = ms.compute_head_pos(raw, return_annotations=True)
        clean = ms.maxwell_filter_extended(raw, head_pos="chpi")
    for annotations in (
        raw.copy().set_annotations(marks).annotations,
        clean.annotations,
    ):
        is_own = annotations.description == "BAD_head_position"
        assert annotations.duration[~is_own].sum() < 0.1
        np.testing.assert_allclose(annotations.onset[is_own], [0.5, 4], atol=0.02)
        np.testing.assert_allclose(annotations.duration[is_own], [0.5, 2], atol=0.05)
    held = found[found[:, 7] == 0]
    assert len(held) == 4 and np.array_equal(held[2, 1:], held[3, 1:])
    assert not raw.annotations


def test_recordings_without_usable_coils_say_why(moving, opm):
    raw, path = moving
    with pytest.raises(ValueError, match="has no head-position coils"):
        ms.maxwell_filter_extended(opm.raw, head_pos="chpi")
    with pytest.raises(ValueError, match="At no time do three"):
        ms.compute_head_pos(changed(raw, -tones_of(raw, path)))
    with pytest.raises(ValueError, match="before resampling"):
        ms.compute_head_pos(raw.copy().crop(0, 1).resample(250))
    with pytest.raises(ValueError, match=r"unbroken stretch of 0\.14 s"):
        ms.compute_head_pos(raw.copy().crop(0, 0.1))
    with pytest.raises(ValueError, match="auto_bad=True needs a continuous"):
        ms.fit_maxwell_operator(raw.info, auto_bad=True)


def header_error(raw):
    pose = raw.info["dev_head_t"]["trans"]
    row = np.r_[0, mne.transforms.rot_to_quat(pose[:3, :3]), pose[:3, 3]]
    return position_error(row[np.newaxis], ms.compute_head_pos(raw))


def test_real_artemis_phantom(data):
    stem = "artemis/Artemis_Data_2017-04-14-10h-38m-59s_Phantom_1k_HPI_1s"
    assert (data / f"{stem}.txt").exists()
    points = data / "artemis/Phantom_040417_dig.pos"
    raw = mne.io.read_raw_artemis123(
        data / f"{stem}.bin", pos_fname=points, verbose="error"
    )
    assert 0 < header_error(raw) < 0.001


def test_real_ctf_channels(data):
    raw = mne.io.read_raw(
        data / "other_systems/testdata_ctf_short_discontinuous.ds_raw.fif"
    )
    assert 0 < header_error(raw) < 0.002


def test_kit_places_are_read_by_mne(data, monkeypatch):
    raw = mne.io.read_raw(
        data / "other_systems/Example_PQA160C_1001-export_anonymyze.con"
    )
    with pytest.raises(ValueError, match="has no head-position coils"):
        ms.compute_head_pos(raw)
    back = mne.transforms.invert_transform(raw.info["dev_head_t"])
    coils = np.array([x["r"] for x in digitised(raw)])
    places = [mne.transforms.apply_trans(back, coils - [x, 0, 0]) for x in (0, 0.004)]
    recorded = {
        "times": np.r_[0.2, 0.7],
        "rrs": np.array(places),
        "gofs": np.ones((2, 5)),
    }
    monkeypatch.setattr(mne.chpi, "extract_chpi_locs_kit", lambda _: recorded)
    found = ms.compute_head_pos(raw)
    np.testing.assert_allclose(found[:, 0], [0, 0.2, 0.7])
    np.testing.assert_allclose(
        found[2, 1:7] - found[1, 1:7], [0, 0, 0, 0.004, 0, 0], atol=1e-6
    )


@pytest.mark.slow
def test_tones_go_and_their_neighbours_stay(moving):
    raw, path = moving
    tones = tones_of(raw, path)
    left = left_after(our_subtraction, raw, tones)
    assert 0 < left < min(left_after(mne_subtraction, raw, tones), 0.05)
    for frequency in (10, 50, 283, 300):
        near = tones[:, [100]] * np.sin(2 * np.pi * frequency * raw.times)
        after, before = (our_subtraction(x) for x in (changed(raw, 0.01 * near), raw))
        assert (
            relative_error(after.get_data("meg") - before.get_data("meg"), 0.01 * near)
            < 0.05
        )


@pytest.mark.slow
@may_warn(Known.FAR_MOVE)
def test_the_chain_is_mnes_filter_on_our_positions_and_channels(moving, tmp_path):
    with_trouble(*moving, "bad channel")[0].save(tmp_path / "in_raw.fif", fmt="double")
    raw = mne.io.read_raw(tmp_path / "in_raw.fif")
    chain = {"head_pos": "chpi", "auto_bad": True, "destination": "default"}
    clean, op = ms.maxwell_filter_extended(raw, **chain, return_operator=True)
    assert len(op.bads) == 1 and not raw.info["bads"] and not raw.preload
    assert op.parameters["head_pos"] == "chpi"
    assert (
        relative_error(ms.maxwell_filter_extended(raw, **chain, preload=False), clean)
        < 1e-9
    )
    positions, subtracted = ms.compute_head_pos(raw), our_subtraction(raw)
    subtracted.info["bads"] = op.bads
    expected = mne.preprocessing.maxwell_filter(
        subtracted,
        head_pos=positions,
        destination=(0, 0, 0.04),
    )
    assert relative_error(scaled(clean), scaled(expected)) < 1e-6


@pytest.mark.exhaustive
@may_warn(Known.FEW_SAMPLES)
def test_runs_and_other_methods(moving):
    raw, path = moving
    runs = [raw.copy().crop(0, 4), raw.copy().crop(4)]
    cleans = ms.maxwell_filter_runs(runs, method="auto", head_pos="chpi")
    for clean, run in zip(cleans, runs, strict=True):
        high = [x.copy().filter(280, 335).get_data("meg").std() for x in (clean, run)]
        assert 1e-4 < high[0] / high[1] < 0.05
        found = np.c_[clean.first_time + clean.times, clean.get_data("chpi").T]
        assert position_error(found, path[10 * int(run.first_time) :][:39]) < 2 * CLOSE


def test_a_keyword_is_no_file_and_a_path_is(moving, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raw, path = moving[0].copy().crop(0, 0.5), moving[1]
    mne.chpi.write_head_pos("chpi", path[:1])
    mne.write_trans("there-trans.fif", raw.info["dev_head_t"])
    (tmp_path / "there-trans.fif").rename("default")
    moved = ms.maxwell_filter_extended(raw, destination="default", verbose="error")
    np.testing.assert_allclose(moved.info["dev_head_t"]["trans"][:3, 3], [0, 0, 0.04])
    files = {"head_pos": "./chpi", "destination": "./default"}
    clean = ms.maxwell_filter_extended(raw, **files, subtract_tones=False)
    assert relative_error(scaled(clean), scaled(ms.maxwell_filter_extended(raw))) < 1e-3


@pytest.mark.exhaustive
def test_command_line_and_report(moving, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with_trouble(*moving, "bad channel")[0].save("run_raw.fif")
    flags = (
        "--head-pos chpi --auto-bad --destination default --save-head-pos . --report ."
    )
    assert main(["filter", "run_raw.fif", ".", *flags.split()]) == 0
    assert position_error(mne.chpi.read_head_pos("run.pos"), moving[1]) < CLOSE
    pose = mne.io.read_info("run_raw_sss.fif")["dev_head_t"]["trans"]
    np.testing.assert_allclose(pose[:3], np.c_[np.eye(3), [0, 0, 0.04]], atol=1e-8)
    page = (tmp_path / "run_report.html").read_text(encoding="utf-8")
    for words in (
        "Head movement",
        "Each head-position coil",
        "followed by its coils",
        "(MEG ",
    ):
        assert words in page
    assert main(["filter", "run_raw.fif", "x_raw.fif", "--save-head-pos", "x.pos"]) != 0


@pytest.mark.slow
def test_gaps_joins_and_projectors(moving):
    raw, path = moving
    raw = raw.copy().add_proj(
        mne.compute_proj_raw(raw, duration=None, n_grad=0, n_mag=1)
    )
    raw = raw.apply_proj().set_annotations(
        mne.Annotations([2, 5, 5.1], [0.3, 0, 0], ["BAD_nan", "edge", "edge"])
    )
    raw._data[7, 2050:2250] = np.nan
    with pytest.warns(RuntimeWarning, match=r"from 2\.0 to 2\.2 s, 5\.0 to 5\.1 s,"):
        found = ms.compute_head_pos(raw)
        clean = ms.maxwell_filter_extended(raw, head_pos="chpi", preload=False)
    assert position_error(found, path) < CLOSE
    is_nan = np.isnan(pickle.loads(pickle.dumps(clean)).get_data("meg")).any(axis=0)
    assert np.flatnonzero(is_nan).tolist() == list(range(2050, 2250))


@pytest.mark.exhaustive
def test_the_check_and_a_visit_on_the_command_line(moving, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raw, path = moving
    assert 0.9 < ms.check_filter(raw, head_pos="chpi", auto_bad=True).kept < 1.05
    for name, span in (("a", (0, 4)), ("b", (4, None))):
        raw.copy().crop(*span).save(f"{name}_raw.fif")
    flags = "--together --head-pos chpi --save-head-pos ."
    assert main(["filter", "a_raw.fif", "b_raw.fif", ".", *flags.split()]) == 0
    found = np.vstack([mne.chpi.read_head_pos(f"{x}.pos") for x in "ab"])
    assert position_error(found, path) < CLOSE
