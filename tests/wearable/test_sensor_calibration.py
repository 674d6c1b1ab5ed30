"""Calibrating sensors by known coils, and filtering with the result."""

from dataclasses import replace

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from helpers import head_centre, relative_error, sphere_forward
from scipy.spatial.transform import Rotation
from scoreboard.wearable import make_calibration
from wearable_session import COIL_DRIVES, calibrate

import mne_mssss as ms
from mne_mssss.cli import main

AIMS = (0.4, 0.25, 0.5)  # mm, degrees and per cent; the header has 3, 4 and 5


@pytest.fixture(scope="module")
def run(data):
    return make_calibration("fil_dual_axis", 3)


@pytest.fixture(scope="module")
def found(run):
    return calibrate(run)


def assert_close(run, calibration, raw=None):
    assert np.all(np.less(run.errors(calibration.apply(raw or run.raw)), AIMS))


def without_positions(raw):
    raw = raw.copy()
    for ch in raw.info["chs"]:
        ch["loc"][:] = np.nan
    raw.info["dev_head_t"] = None
    return raw


def test_sensors_are_found_in_the_headers_frame(run, found):
    assert_close(run, found)
    assert np.all(np.greater(run.errors(run.raw), 5 * np.array(AIMS)))
    true = np.array([ch["loc"][:3] for ch in run.true_info["chs"]])
    assert np.linalg.norm(found.positions - true, axis=1).max() < 0.002
    misses = np.std(found.gains * run.true_gain)
    assert 0.2 < misses / np.median(found.gain_sd) < 3 and not found.failed


@pytest.mark.slow
@pytest.mark.parametrize("array", ["cerca_4yo", "fieldline_beta2"])
def test_one_drive_and_a_trigger(data, array):
    run = make_calibration(array, 4, one_drive=True)
    assert np.all(np.less(run.errors(calibrate(run).apply(run.raw)), (0.6, 0.5, 0.7)))


def test_a_cap_without_positions(run):
    bare = without_positions(run.raw)
    assert_close(run, calibrate(run, bare), bare)


def test_the_header_tells_the_boards_side_and_the_drives_sign(run):
    flipped = replace(run, coils=run.coils * [1, -1, 1, 1, 1, 1])
    assert_close(run, calibrate(flipped))


def test_dead_reversed_and_misplaced_sensors_are_named(run):
    raw, names = run.raw.copy(), run.raw.ch_names
    raw._data[0], raw._data[2] = (
        0,
        np.random.default_rng(0).normal(0, 1e-12, raw.n_times),
    )
    raw._data[4] *= -1
    raw._data[[10, 11, 40, 41]] = raw._data[[40, 41, 10, 11]]
    raw._data[raw.ch_names.index("coil07")] *= 0
    with pytest.warns(RuntimeWarning) as heard:
        result = calibrate(run, raw)
    text = " ".join(str(x.message) for x in heard)
    assert result.failed == result.apply(raw).info["bads"] == [names[0], names[2]]
    assert all(names[k] in text for k in (0, 4, 10, 40)) and "coil 7" in text
    true = np.array([ch["loc"] for ch in run.true_info["chs"]])
    assert result.orientations[4] @ true[4, 9:] < -0.999
    np.testing.assert_allclose(
        result.positions[[10, 40]], true[[40, 10], :3], atol=0.002
    )
    plt.close(result.plot(show=False))


def driven(info, fields, frequencies, seconds=4):
    """Return a run in which coils with these readings sound at once, 4 ms late."""
    times = np.arange(seconds * 250) / 250
    waves = [np.sin(2 * np.pi * np.outer(frequencies, times - x)) for x in (0, 0.004)]
    noise = np.random.default_rng(0).normal(0, 1e-13, (len(fields), len(times)))
    raw = mne.io.RawArray(fields @ waves[1] + noise, info)
    drives = mne.create_info(COIL_DRIVES[: len(frequencies)], 250.0, "misc")
    return raw.add_channels([mne.io.RawArray(waves[0], drives)], force_update_info=True)


def misplaced(seed):
    """Return a header, and the positions and the gain vectors of its true sensors."""
    info, rng = (
        ms.simulation.make_opm_array("triaxial", 12),
        np.random.default_rng(seed),
    )
    locs = np.array([ch["loc"] for ch in info["chs"]])
    places = locs[:, :3] + rng.normal(0, 0.002, (12, 3)).repeat(3, axis=0)
    return info, places, locs[:, 9:] + rng.normal(0, 0.04, (36, 3))


def assert_finds(result, places, vectors):
    turn = Rotation.align_vectors(
        *(x - x.mean(axis=0) for x in (places, result.positions))
    )[0]
    shape = turn.apply(result.positions - result.positions.mean(axis=0))
    np.testing.assert_allclose(shape, places - places.mean(axis=0), atol=5e-4)
    own = turn.apply(result.orientations / result.gains[:, np.newaxis])
    np.testing.assert_allclose(own, vectors, atol=0.012)


@pytest.mark.parametrize("seed", range(2))
def test_a_rooms_coils_that_run_at_once(seed):
    info, places, vectors = misplaced(seed)
    (x, y, z), one, no = places.T, np.ones(36), np.zeros(36)
    # By, Bz, Bx, dBx/dy, dBy/dz, dBz/dz, dBx/dz, and half of dBx/dx − dBy/dy
    terms = [(no, one, no), (no, no, one), (one, no, no), (y, x, no), (no, z, y)]
    terms += [(-x / 2, -y / 2, z), (z, no, x), (x, -y, no)]
    coils = 1e-10 * np.diag([1, 1, 1, 5, 5, 5, 5, 5])
    raw = driven(
        info, np.einsum("kic,ci->ck", terms, vectors) @ coils, 5 + 2 * np.arange(8)
    )
    assert_finds(
        ms.calibrate_sensors(raw, coils, drive=COIL_DRIVES[:8]), places, vectors
    )


def test_the_halo_by_name_and_with_another_radius():
    info, places, vectors = misplaced(0)
    angles = np.radians(30 * np.arange(1, 13))  # from the y axis towards x
    flat = np.r_[
        0.127 * np.c_[np.sin(angles), np.cos(angles)],
        [(0, 0.0635), (0, 0), (-0.055, -0.03175), (0.055, -0.03175)],
    ]
    r = places[:, np.newaxis] - np.c_[flat, np.full(16, 0.22)]
    d = np.linalg.norm(r, axis=-1, keepdims=True)
    fields = 1e-7 * 0.04905 / 2120 * (3 * r * r[..., 2:] / d**2 - [0, 0, 1]) / d**3
    raw = driven(
        info, 0.03 * np.einsum("cki,ci->ck", fields, vectors), 5 + 2 * np.arange(16)
    )
    raw._data[36:] *= 0.03
    assert_finds(
        ms.calibrate_sensors(raw, "HALO", drive=COIL_DRIVES, radius=0.127),
        places,
        vectors,
    )


def test_bad_input_is_explained(run, found):
    raw, coils = run.raw, run.coils
    for words, arguments in {
        "lacks the drive channel x": (raw, coils, "x"),
        "a channel for each": (raw, coils, COIL_DRIVES[:3]),
        "in metres": (raw, 1000 * coils, COIL_DRIVES),
        "a row for each coil": (raw, coils[:, :5], COIL_DRIVES),
        "not as described": (
            raw,
            np.random.default_rng(0).permutation(coils),
            COIL_DRIVES,
        ),
        "must not count twice": (found.apply(raw), coils, COIL_DRIVES),
    }.items():
        with pytest.raises(ValueError, match=words):
            ms.calibrate_sensors(*arguments[:2], drive=arguments[2])
    with pytest.raises(ValueError, match="must not count twice"):
        ms.maxwell_filter_extended(found.apply(raw), calibration=found)


def test_spms_table(found, tmp_path):
    found.save(file := tmp_path / "cal.tsv")
    again = ms.read_sensor_calibration(file)
    for name in ("positions", "orientations", "gains", "residuals", "angle_sd"):
        np.testing.assert_allclose(
            getattr(again, name), getattr(found, name), 1e-6, 1e-9
        )
    rows = ["name Px Py Pz Ox Oy Oz gain cal_error new", "a 10 20 30 0 0 2 1.1 0.01 x"]
    rows += ["b NaN NaN NaN 0 0 1 1 0 x", "c 1 2 3 1 0 0 1 0.11 x"]
    file.write_text("\n".join(rows).replace(" ", "\t"))
    own = ms.read_sensor_calibration(file)
    assert own.failed == ["b", "c"] and own.gains[0] == 1.1
    assert np.r_[own.positions[0], own.orientations[0]].tolist() == [
        0.01,
        0.02,
        0.03,
        0,
        0,
        1,
    ]


@pytest.fixture(scope="module")
def miscalibrated(opm):
    """Return a recording with wrong gains and no positions, and its calibration."""
    locs = np.array([ch["loc"] for ch in opm.raw.info["chs"]])
    gains, unknown = (
        np.random.default_rng(0).normal(1, 0.1, len(locs)),
        np.zeros((4, len(locs))),
    )
    table = ms.SensorCalibration(
        opm.raw.ch_names, locs[:, :3], locs[:, 9:], gains, *unknown
    )
    raw, room = (without_positions(x) for x in (opm.raw, opm.empty_room))
    raw.info["dev_head_t"] = opm.raw.info["dev_head_t"]
    for inst in (raw, room):
        inst._data /= gains[:, np.newaxis]
    return raw, room, table


@pytest.mark.parametrize("method", ["esss", "auto"])
def test_the_filter_takes_a_calibration(opm, miscalibrated, method, tmp_path):
    raw, room, table = miscalibrated
    table.save(file := tmp_path / "cal.tsv")
    options = {"method": method, "return_operator": True}
    clean, op = ms.maxwell_filter_extended(
        raw, calibration=file, empty_room=room, **options
    )
    expected, _ = ms.maxwell_filter_extended(
        opm.raw, empty_room=opm.empty_room, **options
    )
    assert opm.score(clean) > opm.score(expected) - 0.5
    op.save(tmp_path / "op.h5")
    op = ms.read_maxwell_operator(tmp_path / "op.h5")
    assert relative_error(op.apply(raw), clean) < 1e-9
    centre = head_centre(opm.raw.info)
    forward = sphere_forward(clean.info, centre + 0.04 * np.eye(3), centre)
    recorded = forward["sol"]["data"] / table.gains[:, np.newaxis]
    assert relative_error(op.apply(forward)["sol"]["data"], op.apply(recorded)) < 1e-6
    with pytest.raises(ValueError, match="must not count twice"):
        op.apply(table.apply(raw))


@pytest.mark.slow
def test_the_check_and_runs_take_a_calibration(miscalibrated):
    raw, room, table = miscalibrated
    assert 0.9 < ms.check_filter(raw, method="auto", calibration=table).kept < 1.05
    runs = [raw.copy().crop(0, 5), raw.copy().crop(5, 10)]
    options = {"method": "esss", "return_empty_room": True}
    cleans, clean_room = ms.maxwell_filter_runs(
        runs, calibration=table, empty_room=room, **options
    )
    assert clean_room.get_data().std() < cleans[0].get_data().std() < 1e-12


def test_the_command(run, tmp_path, capsys):
    source, table = run.raw.save(tmp_path / "coils_raw.fif")[0], tmp_path / "board.csv"
    np.savetxt(
        table,
        run.coils * [1e3, 1e3, 1e3, 1, 1, 1],
        delimiter=",",
        header="x (mm),y (mm),z (mm),mx,my,mz",
    )
    words = [
        source,
        tmp_path / "cal.tsv",
        "--coils",
        table,
        "--plot",
        tmp_path / "cal.png",
    ]
    assert main(["calibrate", *map(str, words), "--drive", *COIL_DRIVES]) == 0
    assert "68 of 68" in capsys.readouterr().out and words[-1].exists()
    assert_close(run, ms.read_sensor_calibration(words[1]))


@pytest.mark.slow
def test_moments_in_another_unit_are_refused(run):
    with pytest.raises(ValueError, match="No sensor is off by so much"):
        calibrate(replace(run, coils=run.coils * [1, 1, 1, 1e3, 1e3, 1e3]))


@pytest.mark.slow
@pytest.mark.parametrize("where", [3.1, 3.5, 0.3])
def test_a_stray_trigger_pulse_is_left_out(data, where):
    run = make_calibration("fil_dual_axis", 4, one_drive=True)
    marks, at = run.raw._data[-1], round(where * 250)
    marks[at : at + 2] = 1 - marks[at]
    with pytest.warns(RuntimeWarning, match=f"stray pulse at {where:.1f}"):
        assert_close(run, calibrate(run))


def undriven(run, waves):
    """Return a run's coils at one strength, with no record of their voltages."""
    rng, centres = (
        np.random.default_rng(0),
        [x["loc"][:3] for x in run.true_info["chs"]],
    )
    turn = Rotation.from_rotvec([0.1, -0.05, 2.0])
    places = (
        turn.apply(run.coils[:, :3])
        + np.r_[np.mean(centres, 0)[:2], np.max(centres, 0)[2] + 0.06]
    )
    moments = 0.002 * turn.apply(run.coils[:, 3:])
    fields = ms.simulation.magnetic_dipole_fields(run.true_info, places, moments)
    samples = run.true_gain[:, np.newaxis] * fields @ waves
    info = run.raw.copy().pick("meg").info
    return mne.io.RawArray(samples + rng.normal(0, 2e-13, samples.shape), info)


@pytest.mark.slow
@pytest.mark.parametrize("in_turn", [False, True])
def test_frequencies_alone_are_enough(run, in_turn):
    times, phases = (
        np.arange(8000) / 250,
        np.random.default_rng(1).uniform(0, 7, (16, 1)),
    )
    hertz, own = np.array([10.0]) if in_turn else 7 + 2.5 * np.arange(16), {}
    # The generator's clock is not the recording's.
    waves = np.sin(2 * np.pi * 1.0002 * np.outer(hertz, times) + phases)
    is_on = (times // 2 == np.c_[:16]) & (np.abs(times % 2 - 1) < 0.7)
    raw = undriven(run, waves * is_on if in_turn else waves)
    if in_turn:
        marks = mne.io.RawArray([is_on.any(0)], mne.create_info(["on"], 250, "stim"))
        raw, own = raw.add_channels([marks], force_update_info=True), {"trigger": "on"}
    own |= {"frequencies": hertz, "volts": 0.002}
    found = ms.calibrate_sensors(raw, run.coils, **own)
    # One weak strength tells less than four, and the header has 3 mm, 4° and 5 %.
    assert np.all(np.less(run.errors(found.apply(run.raw)), (0.4, 0.8, 0.6)))
    assert np.median(found.gains * run.true_gain) == pytest.approx(1, abs=0.02)
    with pytest.raises(ValueError, match="rough positions"):
        ms.calibrate_sensors(without_positions(raw), run.coils, **own)
