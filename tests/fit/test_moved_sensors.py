"""Runs and empty rooms in which sensors are missing, unplaced or elsewhere."""

import mne
import numpy as np
import pytest
from helpers import (
    Known,
    brain_grid,
    declared_rank,
    epochs_of,
    head_centre,
    may_warn,
    relative_error,
    said,
    sphere_forward,
    true_rank,
    wandering,
    with_samples,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import mne_mssss as ms
from mne_mssss.simulation import current_dipole_fields, magnetic_dipole_fields

FAULTS = ("reordered", "dropped", "bad", "unplaced", "re-slotted", "turned")


def halves(raw):
    return [raw.copy().crop(0, 10, include_tmax=False), raw.copy().crop(10)]


def decibels(opm, cleans):
    data = np.hstack([clean.get_data(opm.raw.ch_names) for clean in cleans])
    return -20 * np.log10(relative_error(data, opm.brain.get_data()))


def exchanged(raw, first, second):
    """Return the recording as it is when some channels have changed places."""
    first, second = ([raw.ch_names.index(x) for x in own] for own in (first, second))
    order = np.arange(len(raw.ch_names))
    order[first + second] = second + first
    moved = with_samples(raw, raw.get_data()[order])
    for ch, row in zip(moved.info["chs"], order, strict=True):
        ch["loc"] = raw.info["chs"][row]["loc"].copy()
    return moved


def axes(sensor):
    return [f"OPM{sensor:03d} {axis}" for axis in "XYZ"]


def with_fault(raw, fault, sensor):
    """Return a recording with a fault at one sensor, and the channels that it hits."""
    names = axes(sensor)
    if fault == "reordered":
        return raw.reorder_channels(raw.ch_names[sensor:] + raw.ch_names[:sensor]), []
    if fault == "dropped":
        return raw.drop_channels(names), names
    if fault == "re-slotted":
        return exchanged(raw, names, axes(sensor + 20)), names + axes(sensor + 20)
    if fault == "turned":
        return exchanged(raw, names[:1], names[1:2]), names[:2]
    raw.apply_function(lambda x: 1e-9 * np.sin(np.arange(len(x))), picks=names)
    if fault == "bad":
        raw.info["bads"] += names
    for name in names * (fault == "unplaced"):
        raw.info["chs"][raw.ch_names.index(name)]["loc"][:] = np.nan
    return raw, names


@pytest.mark.slow
@given(
    st.lists(
        st.tuples(st.sampled_from(FAULTS), st.integers(0, 2), st.integers(1, 20)),
        min_size=2,
        max_size=3,
        unique_by=lambda x: x[2],
    )
)
def test_any_mix_of_faults_costs_no_more_than_marking_the_sensors_bad(opm, faults):
    def filtered(recordings):
        *runs, room = recordings
        return ms.maxwell_filter_runs(
            runs, method="esss", empty_room=room, return_empty_room=True
        )

    recordings = [*halves(opm.raw), opm.empty_room.copy()]
    tidy, hit, to_name = [x.copy() for x in recordings], [], []
    for fault, at, sensor in faults:
        recordings[at], names = with_fault(recordings[at], fault, sensor)
        hit += names
        is_logged = fault == "bad" or (fault, at) == ("dropped", 2)
        to_name += names[: 0 if is_logged else 1]
    tidy[0].info["bads"] = hit
    (cleans, room), words = said(lambda: filtered(recordings))
    expected = decibels(opm, said(lambda: filtered(tidy))[0][0])
    assert decibels(opm, cleans) > expected - 1 > 1  # zeros give 0 dB
    assert sum(name in words for name in to_name) >= min(len(to_name), 1)
    assert sorted(room.ch_names) == sorted(opm.raw.ch_names)
    assert room.get_data().std() < 2 * opm.brain.get_data().std()


@pytest.mark.parametrize("at", [0, 1])
@pytest.mark.parametrize("fault", FAULTS[1:2] + FAULTS[3:])
def test_each_fault_is_named_and_the_runs_can_be_joined(opm, fault, at):
    runs = halves(opm.raw)
    runs[at], names = with_fault(runs[at], fault, 7)
    (cleans, ops), words = said(
        lambda: ms.maxwell_filter_runs(runs, method="msss", return_operator=True)
    )
    assert all(name in words for name in names)
    again = said(lambda: ops[at].apply(runs[at]))[0]
    assert relative_error(again, cleans[at].copy().pick(again.ch_names)) < 1e-9
    joined = mne.concatenate_raws(cleans)
    assert joined.ch_names == opm.raw.ch_names and not joined.info["bads"]
    assert declared_rank(joined) == true_rank(joined)


def test_a_helmet_filled_in_another_order_loses_nothing(opm):
    first = [name for sensor in range(1, 21) for name in axes(sensor)]
    second = [name for sensor in range(40, 20, -1) for name in axes(sensor)]
    runs = halves(opm.raw)
    runs[1].info["bads"] = ["OPM003 X"]
    expected = ms.maxwell_filter_runs(runs, method="msss")[1]
    runs[1] = exchanged(runs[1], first, second)
    runs[1].info["bads"] = ["OPM038 X"]  # the sensor that is now in that slot
    actual, words = said(lambda: ms.maxwell_filter_runs(runs, method="msss")[1])
    assert "assigned by slot" in words
    assert relative_error(actual, expected) < 1e-6


def slid(info, metres):
    """Return the array with each sensor further out by up to so much."""
    info, rng = info.copy(), np.random.default_rng(0)
    places = np.array([ch["loc"][:3] for ch in info["chs"]])
    outward = places - [*places.mean(axis=0)[:2], places[:, 2].min()]
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    depths = np.repeat(rng.uniform(-metres, metres, len(places) // 3), 3)
    for ch, step in zip(info["chs"], depths[:, None] * outward, strict=True):
        ch["loc"][:3] += step
    return info


def with_sources(info):
    """Return dipoles in the brain, one in each sample, under a far dipole's field."""
    centre = head_centre(info)
    brain = current_dipole_fields(
        info, brain_grid(centre, 0.02, 0.06), [1, 1, 1], centre
    )
    room = magnetic_dipole_fields(info, [2.0, 1.0, 0.5], [1, 0, 1])
    room *= 100 * brain.std() / room.std() * np.ones(1)
    fields = brain + room * np.cos(np.arange(brain.shape[1]))
    return mne.io.RawArray(1e-8 * fields, info)


def test_sensors_that_slid_read_as_if_they_had_not(opm):
    op, moved = ms.fit_maxwell_operator(opm.raw.info), slid(opm.raw.info, 0.004)
    expected, raw = op.apply(with_sources(opm.raw.info)), with_sources(moved)
    evoked = mne.EvokedArray(raw.get_data(), moved)
    ignored = relative_error(op.apply(raw.get_data()), expected.get_data())
    for inst in (raw, evoked):
        with pytest.warns(RuntimeWarning, match="have shifted in the data"):
            actual = op.apply(inst)
        assert relative_error(actual.get_data(), expected.get_data()) < ignored / 3
        assert np.array_equal(
            actual.info["chs"][5]["loc"], expected.info["chs"][5]["loc"]
        )


def test_a_forward_model_goes_the_way_of_its_data(opm):
    op, moved = ms.fit_maxwell_operator(opm.raw.info), slid(opm.raw.info, 0.004)
    centre = head_centre(moved)
    forward = sphere_forward(moved, brain_grid(centre, 0.03, 0.06), centre)
    evoked = mne.EvokedArray(1e-8 * forward["sol"]["data"].astype(float), moved)
    (actual, expected), words = said(lambda: (op.apply(forward), op.apply(evoked)))
    assert "shifted in the forward solution" in words
    assert relative_error(1e-8 * actual["sol"]["data"], expected.data) < 1e-5


def test_a_dead_sensor_is_not_mixed_into_those_that_slid(opm):
    runs = halves(opm.raw)
    runs[1] = mne.io.RawArray(runs[1].get_data(), slid(opm.raw.info, 0.0005))
    runs[1][4], runs[1][50] = 0.0, np.nan
    (_, ops), words = said(lambda: ms.maxwell_filter_runs(runs, return_operator=True))
    assert ops[0].bads == ["OPM002 Y", "OPM017 Z"] and "OPM002 Y" in words


@pytest.mark.parametrize("has_path", [False, True])
@may_warn(Known.FAR_MOVE, "The sensors' offsets")
def test_another_device_frame_changes_nothing(opm, has_path):
    runs, frame = halves(opm.raw), np.eye(4)
    frame[:3] = np.c_[Rotation.from_rotvec([0.1, 0, 0.3]).as_matrix(), [0.01, 0, 0.02]]
    paths = [None, wandering(runs[1], 3) if has_path else None]
    expected = ms.maxwell_filter_runs(runs, method="msss", head_pos=paths)[1]
    for ch in runs[1].info["chs"]:
        turned = ch["loc"].reshape(4, 3) @ frame[:3, :3].T
        ch["loc"] = turned.ravel() + np.r_[frame[:3, 3], np.zeros(9)]
    back = np.linalg.inv(frame)
    runs[1].info["dev_head_t"]["trans"] = runs[1].info["dev_head_t"]["trans"] @ back
    for row in paths[1] if has_path else ():
        pose = np.c_[mne.transforms.quat_to_rot(row[1:4]), row[4:7]] @ back
        row[1:7] = *mne.transforms.rot_to_quat(pose[:, :3]), *pose[:, 3]
    actual = ms.maxwell_filter_runs(runs, method="msss", head_pos=paths)[1]
    assert relative_error(actual, expected) < 1e-4


def test_epochs_with_exchanged_sensors(opm):
    op, raw = ms.fit_maxwell_operator(opm.raw.info), opm.raw.copy()
    moved = exchanged(raw, axes(2), axes(30))
    raw.info["bads"] = axes(2) + axes(30)
    expected = said(lambda: op.apply(epochs_of(raw)))[0]
    with pytest.warns(RuntimeWarning, match="OPM002 X, .* other slots in the data"):
        actual = op.apply(epochs_of(moved))
    assert relative_error(actual.get_data(), expected.get_data()) < 1e-9


def test_the_returned_room_has_the_runs_channels(opm):
    runs = [run.drop_channels(axes(1)) for run in halves(opm.raw)]
    room = opm.empty_room.copy().drop_channels(axes(9))
    arguments = {"empty_room": room, "return_empty_room": True, "preload": False}
    cleans, clean_room = ms.maxwell_filter_runs(runs, method="esss", **arguments)
    assert clean_room.ch_names == cleans[0].ch_names and not clean_room.info["bads"]
    assert true_rank(clean_room.load_data()) == declared_rank(cleans[0])


def test_an_empty_room_filtered_on_its_own_is_told_what_to_do(opm):
    room = mne.preprocessing.maxwell_filter_prepare_emptyroom(
        opm.empty_room, raw=opm.raw
    )
    for arguments in ({"method": "auto"}, {"method": "foster", "empty_room": room}):
        words = said(lambda: ms.fit_maxwell_operator(room, **arguments))[1]  # noqa: B023
        assert "op.apply(room)" in words


def test_a_calibration_says_that_it_ignores_positions(opm):
    locs = np.array([ch["loc"] for ch in opm.raw.info["chs"]])
    locs[3, 0] += 0.002
    table = {"ch_names": opm.raw.ch_names, "locs": locs, "imb_cals": np.ones((120, 1))}
    with pytest.warns(
        RuntimeWarning, match=r"positions for OPM002 X, by up to 2\.0 mm"
    ):
        ms.fit_maxwell_operator(opm.raw.info, calibration=table)
