"""Reading a motion capture, and subtracting what the movement explains."""

import pickle
from dataclasses import replace

import mne
import numpy as np
import pytest
from helpers import Known, may_warn, relative_error, with_samples
from scipy.spatial.transform import Rotation
from scoreboard.wearable import make_walk, score_bands
from wearable_session import accompanying, kept, walk

import mne_mssss as ms
from mne_mssss.cli import main
from mne_mssss.fit.options import resolve_options
from mne_mssss.fit.run import prepare_run
from mne_mssss.quality.methods import methods_paragraph

ARRAY, TAKE = "fil_dual_axis", "opm/optitrack_take.csv"


@pytest.fixture(scope="module")
def walking(data):
    return walk(ARRAY, 5)


def corrected(raw, motion, preload=True):
    return prepare_run(raw, None, resolve_options({}), preload, motion).inst


def movement_left(raw, visit):
    """Return the slow field after over before, where the capture runs."""
    after, before = (x.get_data("meg", tmin=1, tmax=19) for x in (raw, visit.raw))
    return after.std(axis=1).mean() / before.std(axis=1).mean()


def test_motives_euler_angles_carry_its_markers(data, opm):
    motion = ms.read_motion_capture(data / TAKE, opm.raw.copy().crop(1), start=0.5)
    assert motion.times[0] == 1.5 and motion.is_tracked.sum() == 1199
    markers = np.genfromtxt(data / TAKE, delimiter=",", skip_header=8)[:, 8:11]
    turns = Rotation.from_quat(motion.quaternions[1:])
    on_body = turns.inv().apply(markers - motion.positions[1:])
    assert on_body.std(axis=0).max() < 1e-6 < 1e-4 < markers.std(axis=0).min()


def test_several_bodies_and_a_plain_table(opm, tmp_path):
    turns, times = Rotation.random(30, 0), np.arange(30) / 100
    places, file = np.random.default_rng(0).normal(size=(30, 3)), tmp_path / "a.csv"
    angles = turns.as_euler("ZYX", degrees=True)[:, ::-1]
    heading = [
        "Format Version,1.23,Rotation Type,ZYX,Length Units,Centimeters\n",
        ",Type" + ",Rigid Body" * 12,
        ",Name" + ",hand" * 6 + ",helmet" * 6,
        "," + (",Rotation" * 3 + ",Position" * 3) * 2,
        "Frame,Time" + ",X,Y,Z" * 4,
    ]
    table = np.c_[range(30), times, np.ones((30, 6)), angles, 100 * places]
    np.savetxt(file, table, delimiter=",", header="\n".join(heading), comments="")
    with pytest.raises(ValueError, match="'hand', 'helmet'"):
        ms.read_motion_capture(file, opm.raw, start=0)
    found = [ms.read_motion_capture(file, opm.raw, start=0, body="helmet")]
    table = np.c_[np.roll(turns.as_quat(), 1, 1), 1e3 * (times + 7), 1e3 * places]
    np.savetxt(
        file, table, delimiter=";", header="qw;qx;qy;qz;time_ms;x [mm];y [mm];z [mm]"
    )
    for motion in (*found, ms.read_motion_capture(file, opm.raw, start=0)):
        np.testing.assert_allclose(
            np.c_[motion.times, motion.positions], np.c_[times, places]
        )
        assert (
            Rotation.from_quat(motion.quaternions) * turns.inv()
        ).magnitude().max() < 1e-9
    np.savetxt(file, table, header="qw qx qy qz time x y z")
    with pytest.raises(ValueError, match="name their unit"):
        ms.read_motion_capture(file, opm.raw, start=0)


@pytest.mark.parametrize("row", [",0,0,0,0,0,0,1", "#DIV/0!,0,0,0,0,0,0,1", "Total,3"])
def test_no_damaged_frame_is_dropped_without_a_word(opm, tmp_path, row):
    rows = [f"{k / 100},0,0,{k},0,0,0,1" for k in range(30)]
    file = tmp_path / "poses.csv"
    rows[12] = row
    file.write_text("\n".join(["time,x_mm,y_mm,z_mm,qx,qy,qz,qw", *rows]))
    with pytest.raises(ValueError, match=r"no time|line 14"):
        ms.read_motion_capture(file, opm.raw, start=0)


@pytest.mark.exhaustive
@may_warn(Known.CORTEX_REMOVED, Known.DOUBT)
def test_walking_is_cleaned_and_the_brain_is_kept(walking, tmp_path):
    visit, motion = walking
    raw, options = visit.raw, {"method": "auto", "motion": motion}
    clean, op = ms.maxwell_filter_extended(raw, **options, return_operator=True)
    scores = score_bands(visit, clean.get_data("meg"))
    without = ms.maxwell_filter_extended(raw, method="auto", verbose="error")
    assert np.all(
        np.greater(
            scores, np.maximum([-3, 2, 2], score_bands(visit, without.get_data("meg")))
        )
    )
    assert (
        0.95
        < kept(visit, accompanying(visit, motion)["beta bursts"], motion=motion)
        < 1.05
    )
    assert (
        relative_error(pickle.loads(pickle.dumps(op.rerun(raw, preload=False))), clean)
        < 1e-9
    )
    assert (
        "motion capture"
        in methods_paragraph(op, clean.info["proc_history"][0]["max_info"])[0]
    )
    assert ms.check_filter(raw, operator=op).remainder < 1
    op.save(tmp_path / "op.h5")
    saved = ms.read_maxwell_operator(tmp_path / "op.h5")
    assert relative_error(saved.apply(raw), clean) < 1e-9
    steady = saved.without("sensor faults", "brief artefacts").at_frequency(5)
    whole, part = (steady.apply(x) for x in (raw, raw.copy().crop(7, 19)))
    assert relative_error(part, whole.crop(7, 19)) < 1e-9
    other = with_samples(raw, 1.001 * raw.get_data())
    assert relative_error(saved.apply(other, motion=motion), clean) < 0.05
    with pytest.warns(RuntimeWarning, match='"motion capture" is left out'):
        saved.apply(other.crop(0, 2))


@pytest.mark.slow
@pytest.mark.parametrize("lag", [-3, 0.7])
def test_a_wrong_lag_is_mended_and_told(walking, lag):
    visit, motion = walking
    raw = visit.raw.copy().crop(0, 20).resample(1000 if lag > 0 else 250)
    with pytest.warns(
        RuntimeWarning, match=f"{abs(lag):.2f} s {'earlier' if lag > 0 else 'later'}"
    ):
        result = corrected(
            raw, replace(motion, times=motion.times + lag), preload=False
        )
    assert 0.005 < movement_left(result, visit) < 0.06  # the room's interference stays
    whole = result.get_data(start=1000, stop=1500)
    assert (
        relative_error(result.get_data(start=1201, stop=1333), whole[:, 201:333]) < 1e-9
    )


def test_a_wrong_take_is_refused(data, walking):
    visit, motion = walking
    backwards = replace(
        motion, positions=motion.positions[::-1], quaternions=motion.quaternions[::-1]
    )
    for take in (backwards, ms.read_motion_capture(data / TAKE, visit.raw, start=0)):
        with pytest.raises(ValueError, match="another recording's take"):
            corrected(visit.raw, take)


def test_a_capture_with_nothing_to_explain_changes_nothing(walking):
    visit, motion = walking
    noise = np.random.default_rng(0).normal(0, 1e-13, visit.raw.get_data("meg").shape)
    nulled = visit.raw.copy().apply_function(lambda _: noise, "meg", channel_wise=False)
    with pytest.warns(RuntimeWarning, match="so it is not used"):
        assert relative_error(corrected(nulled, motion), nulled) == 0


@pytest.mark.slow
def test_faults_of_the_camera_and_of_sensors_do_not_spread(walking):
    visit, motion = walking
    raw, quats = visit.raw.copy().crop(0, 20), motion.quaternions.copy()
    expected = corrected(raw, motion).get_data("meg")
    quats[500:900] *= -1
    quats[1000:1003] = [1, 0, 0, 0]
    raw._data[3, 2000:] += 1e-10
    raw._data[7, 3000:3500] = raw._data[7, 3000]
    raw._data[:68, 4000:4100] = np.nan
    raw.annotations.append(16, 0.4, "BAD_nan")
    result = corrected(raw, replace(motion, quaternions=quats)).get_data("meg")
    assert np.ptp(result[7, 3001:3500]) == 0 and np.isnan(result[:, 4000:4100]).all()
    change = np.delete(result - expected, [3, 7], axis=0)[:, 250:4000]
    assert (
        change.std(axis=1).max()
        < 0.02 * raw.get_data("meg", stop=4000).std(axis=1).mean()
    )


@may_warn("The head position in", "The head's position is unknown")
def test_head_pos_for_worn_sensors_points_to_motion(walking, opm, squid):
    visit, motion = walking
    rows = np.flatnonzero(motion.is_tracked)[:1500:60]
    turns = Rotation.from_quat(motion.quaternions[rows])
    quats = (turns[0].inv() * turns).as_quat(canonical=True)[:, :3] / 10
    shifts = (motion.positions[rows] - motion.positions[rows[0]]) / 10
    table = np.c_[motion.times[rows], quats, shifts, np.ones((len(rows), 3))]
    with pytest.raises(ValueError, match="pass the poses as motion="):
        prepare_run(visit.raw, table, resolve_options({"method": "msss"}))
    fixed = prepare_run(opm.raw, table, resolve_options({}))
    assert not any("move with the head" in x for x in fixed.warnings)
    with pytest.raises(ValueError, match="lie in a Dewar"):
        ms.maxwell_filter_extended(squid.raw, motion=motion)
    with pytest.raises(ValueError, match="Pass one of them"):
        ms.maxwell_filter_extended(opm.raw, motion=motion, head_pos=table)


@pytest.mark.slow
def test_runs_and_the_command(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raw = make_walk(ARRAY, tmp_path / "walk.csv", seed=5).raw
    motion = ms.read_motion_capture("walk.csv", raw, trigger="sync")
    runs = [raw.copy().crop(0, 20), raw.copy().crop(20, 40)]
    options = {"method": "amm", "verbose": "error"}
    first, second = ms.maxwell_filter_runs(runs, motion=[None, motion], **options)
    sizes = [x.get_data("meg").std(axis=1).mean() for x in (first, second)]
    assert sizes[1] < sizes[0] / 5
    runs[1].save("walk_raw.fif")
    flags = "--method amm --motion walk.csv --motion-start -19.2"
    assert main(["filter", "walk_raw.fif", ".", *flags.split()]) == 0
    assert (
        relative_error(
            mne.io.read_raw("walk_raw_sss.fif", preload=True).filter(1, None),
            second.filter(1, None),
        )
        < 0.3
    )
