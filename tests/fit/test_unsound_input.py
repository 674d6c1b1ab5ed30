"""Input that would give a wrong result is put right, marked or refused."""

import mne
import numpy as np
import pytest
from helpers import (
    Known,
    head_centre,
    may_warn,
    relative_error,
    said,
    simulate,
    with_samples,
)
from scipy.spatial.transform import Rotation

import mne_mssss as ms
from mne_mssss.forward.coils import move
from mne_mssss.forward.poses import pose_row

clean = ms.maxwell_filter_extended
pytestmark = may_warn(Known.BIAS, Known.LOSS)


@pytest.fixture(scope="module")
def calm():
    info = ms.simulation.make_opm_array("triaxial", 40)
    return simulate(info, 14, interference=1e-12, calibration_error=0.002)


def marked(raw):
    marks = raw.annotations
    return (
        [
            (
                x["description"],
                round(x["onset"], 1),
                round(x["onset"] + x["duration"], 1),
            )
            for x in marks[np.char.startswith(marks.description.tolist(), "BAD")]
        ]
        if len(marks)
        else []
    )


def still(raw, times):
    row = np.r_[pose_row(raw.info["dev_head_t"]["trans"]), 1, 0, 0]
    return np.c_[times, np.tile(row, (len(times), 1))]


@pytest.mark.parametrize("method", ["sss", "msss"])
def test_positions_that_end_before_the_recording(calm, method):
    late = calm.raw.copy().crop(8)
    with pytest.raises(ValueError, match="before the recording starts"):
        clean(late, method=method, head_pos=still(late, np.arange(7)))


@pytest.mark.parametrize(
    ("times", "shift", "expected"),
    [
        (np.arange(0, 6, 0.1), 0, [(6.0, 14.0)]),
        (np.arange(14), 0.01, []),
        (np.array([0, 7]), 0.01, []),
        (np.r_[0:4:0.1, 9:14:0.1], 0.01, [(4.0, 9.0)]),
        (np.r_[0:4:0.1, 9:14:0.1], 0.001, []),
        (np.arange(7, 14, 0.1), 0.01, [(0.0, 7.0)]),
    ],
)
def test_where_the_positions_say_nothing(calm, times, shift, expected):
    table = still(calm.raw, times)
    table[times > 6.5, 5] += shift
    kwargs = {"method": "amm", "head_pos": table, "preload": False}
    out = said(lambda: clean(calm.raw, **kwargs))[0]
    assert marked(out) == [("BAD_head_position", *x) for x in expected]


def test_a_header_that_the_positions_contradict_is_replaced(calm):
    table, wrong = still(calm.raw, np.arange(1, 14)), calm.raw.copy()
    wrong.info["dev_head_t"]["trans"][2, 3] -= 0.05
    with pytest.warns(RuntimeWarning, match="takes its place"):
        out = clean(wrong, method="msss", head_pos=table)
    expected = clean(calm.raw, method="msss", head_pos=table)
    assert relative_error(out.get_data("meg"), expected.get_data("meg")) < 1e-5
    assert out.info["dev_head_t"] == expected.info["dev_head_t"]


def test_a_magnet_on_a_moving_head_is_no_worn_helmet(calm):
    table, times = still(calm.raw, np.arange(0, 14, 0.1)), calm.raw.times
    table[:, 4] += 0.003 * np.sin(table[:, 0])
    place = head_centre(calm.raw.info) + np.array([0, 0.07, -0.03])
    field = ms.simulation.magnetic_dipole_fields(calm.raw.info, place, [0, 1, 0])
    data = calm.raw.get_data() + 1e-9 * field / np.abs(field).max() * np.sin(times)
    kwargs = {"method": "amm", "head_pos": table, "preload": False}
    assert clean(with_samples(calm.raw, data), **kwargs).n_times == len(times)
    turns = Rotation.from_rotvec(0.2 * np.outer(np.sin(times), [1, 0, 0]))
    axes = np.array([ch["loc"][9:] for ch in calm.raw.info["chs"]])
    data = calm.raw.get_data() + axes @ turns.apply([0, 1e-9, 0]).T
    with pytest.raises(ValueError, match="move with the head"):
        clean(with_samples(calm.raw, data), **kwargs)


@pytest.mark.parametrize("method", ["msss", "iterative"])
def test_a_transform_with_sensors_in_the_brain_is_dropped(calm, method):
    wrong = calm.raw.copy()
    wrong.info["dev_head_t"]["trans"][2, 3] -= 0.06
    with pytest.warns(RuntimeWarning, match="the result has no head position"):
        out, op = clean(wrong, method=method, return_operator=True)
    assert out.info["dev_head_t"] is None is op.apply(wrong).info["dev_head_t"]
    assert calm.score(out) > calm.score(clean(calm.raw, method=method)) - 1.5
    with pytest.raises(ValueError, match="cannot be moved from there"):
        clean(wrong, method=method, destination=calm.raw)
    with pytest.raises(ValueError, match="sensors inside the brain"):
        clean(calm.raw, method=method, destination=wrong)


@pytest.mark.parametrize("is_stale", [True, False])
def test_a_calibration_in_another_frame(calm, is_stale):
    raw, frame = calm.raw.copy().crop(0, 4), np.eye(4)
    frame[:3] = np.c_[Rotation.from_rotvec([0.5, 0, 1]).as_matrix(), [0, 0.02, -0.12]]
    locs, pose = np.array([x["loc"] for x in raw.info["chs"]]), raw.info["dev_head_t"]
    places, axes = move(frame, locs[:, :3]), locs[:, 9:] @ frame[:3, :3].T
    rest = np.ones(len(locs)), *np.zeros((4, len(locs)))
    table = ms.SensorCalibration(raw.ch_names, places, axes, *rest)
    on_head, expected = move(pose["trans"], locs[:, :3]), clean(raw, method="msss")
    if not is_stale:
        pose["trans"] = pose["trans"] @ np.linalg.inv(frame)
    (out, op), text = said(
        lambda: clean(raw, method="msss", calibration=table, return_operator=True)
    )
    assert ("carried over" in text) == is_stale
    assert relative_error(out, expected) < 0.02
    other = said(lambda: op.apply(with_samples(raw, raw.get_data()[:, ::-1])))[0]
    for info in (out.info, other.info):
        found = move(info["dev_head_t"]["trans"], places)
        np.testing.assert_allclose(found, on_head, atol=1e-6)


def test_a_head_elsewhere_gets_its_own_matrix(calm):
    moved = calm.raw.copy().crop(0, 1)
    moved.info["dev_head_t"]["trans"][1, 3] += 0.012
    place = head_centre(moved.info) + np.array([0, 0.05, 0.03])
    field = ms.simulation.current_dipole_fields(
        moved.info, place, [1e-8, 0, 0], head_centre(moved.info)
    )
    moved = with_samples(moved, field * np.sin(20 * moved.times))
    kwargs = {"origin": head_centre(moved.info), "int_order": 6, "regularize": None}
    out = ms.fit_maxwell_operator(calm.raw.info, **kwargs).apply(moved)
    assert relative_error(out, mne.preprocessing.maxwell_filter(moved, **kwargs)) < 1e-6


def test_short_stretches_get_tsss_or_a_mark(calm):
    case = ms.simulation.add_hazards(calm, "metal")
    raw = case.raw.copy().set_annotations(mne.Annotations([10.5, 13.7], 0, "EDGE"))
    with pytest.warns(RuntimeWarning, match="too short for any tSSS"):
        out = clean(raw, method="msss", st_duration=10)
    assert marked(out) == [("BAD_no_tsss", 13.7, 14.0)]
    part = case.raw.copy().crop(10.5, 13.7, include_tmax=False)
    alone = clean(part, method="msss", st_duration=3.2)
    assert relative_error(out.get_data()[:, 2625:3425], alone.get_data()) < 1e-6
    with pytest.raises(ValueError, match=r"It needs 0\.6 s"):
        clean(case.raw, method="msss", st_duration=0.3)


def test_covariances_with_projectors_applied(opm):
    room = opm.empty_room.copy()
    room.add_proj(mne.compute_proj_raw(room, n_mag=5)).apply_proj()
    cov = mne.compute_raw_covariance(room)
    got, expected = (clean(opm.raw, method="esss", empty_room=x) for x in (cov, room))
    assert relative_error(got, expected) < 0.01
    with pytest.raises(ValueError, match="proj=False"):
        clean(opm.raw, method="foster", noise_cov=cov)


def test_femtotesla_is_refused_where_size_counts(opm):
    raw, room = (
        with_samples(x, 1e15 * x.get_data()) for x in (opm.raw, opm.empty_room)
    )
    for inst, kwargs in ((raw, {}), (opm.raw, {"empty_room": room})):
        for method in ("foster", "auto"):
            with pytest.raises(ValueError, match="scale them to T"):
                clean(inst, method=method, **kwargs)
    with pytest.raises(ValueError, match="scale them to T"):
        ms.check_filter(raw, method="amm")


def test_runs_of_two_heads(opm):
    child = opm.raw.copy().crop(0, 2)
    for point in child.info["dig"]:
        point["r"] = 0.8 * point["r"]
    with pytest.raises(ValueError, match="not of one head"):
        ms.maxwell_filter_runs([opm.raw, child], method="amm")


def test_a_phantom_keeps_its_transform_though_no_head_would_fit(data):
    name = "artemis/Artemis_Data_2017-04-14-10h-38m-59s_Phantom_1k_HPI_1s.bin"
    raw = mne.io.read_raw_artemis123(data / name, verbose="error")
    out, text = said(lambda: clean(raw, method="amm"))
    assert "so it is not used" in text
    assert out.info["dev_head_t"] == raw.info["dev_head_t"]
