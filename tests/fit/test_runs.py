"""Runs with their own bad channels and head positions, filtered alike."""

import mne
import numpy as np
import pytest
from helpers import (
    Known,
    brain_grid,
    declared_rank,
    every_method,
    head_centre,
    may_warn,
    relative_error,
    score,
    sphere_forward,
    true_rank,
    wandering,
    with_samples,
)

import mne_mssss as ms
from mne_mssss.simulation import current_dipole_fields

SHIFTS = np.array([[0, 0, 0], [0.004, -0.002, -0.003], [-0.003, 0.004, -0.001]])
LENGTHS = (2500, 1500, 1000)


def shifted(info, shift):
    info = info.copy()
    info["dev_head_t"]["trans"][:3, 3] -= shift
    return info


@pytest.fixture(scope="module")
def visit(opm):
    """Return three runs with one source in the head, its place, and its field."""
    centre, runs = head_centre(opm.raw.info), []
    place = brain_grid(centre)[
        np.argmin(
            np.linalg.norm(brain_grid(centre) - centre - [0.04, 0.01, 0.03], axis=1)
        )
    ]
    parts = np.split(
        opm.empty_room.get_data() + opm.brain.get_data() / 3,
        np.cumsum(LENGTHS)[:-1],
        axis=1,
    )
    rng = np.random.default_rng(0)
    for index, (part, shift) in enumerate(zip(parts, SHIFTS, strict=True)):
        field = opm.gains * current_dipole_fields(
            shifted(opm.true_info, shift), place, [0, 5e-8, 0], centre
        )
        part = (
            part
            + field * rng.standard_normal(part.shape[1])
            + rng.normal(0, 1e-11, (120, 1))
        )
        part[7 * index + 2] = rng.normal(0, 1e-9, part.shape[1])
        raw = mne.io.RawArray(part, shifted(opm.raw.info, shift), 100 * index)
        raw.info["bads"] = [raw.ch_names[7 * index + 2]]
        runs.append(raw)
    return runs, place


def joined(cleans):
    return mne.concatenate_raws([raw.copy() for raw in cleans])


@pytest.mark.slow
@every_method
@may_warn(Known.BIAS)
def test_joined_runs_have_the_stated_rank(opm, visit, method):
    runs, place = visit
    positions = (
        None if method == "sss" else [None, wandering(runs[1], 3, step=1e-4), None]
    )
    cleans, room, ops = ms.maxwell_filter_runs(
        runs,
        method=method,
        head_pos=positions,
        empty_room=opm.empty_room,
        return_empty_room=True,
        return_operator=True,
    )
    both = joined(cleans)
    assert {f(x) for f in (true_rank, declared_rank) for x in (both, room)} == {
        ops[0].rank
    }
    mean = -np.average(SHIFTS, axis=0, weights=LENGTHS)
    for raw in (*cleans, room):
        np.testing.assert_allclose(
            raw.info["dev_head_t"]["trans"][:3, 3], mean, atol=1e-4
        )
    assert not both.info["bads"] and len(ops[2].bads) == 3 and runs[0].info["bads"]
    grid = place + 0.004 * (np.indices((7, 7, 7)).reshape(3, -1).T - 3)
    forward = sphere_forward(both.info, grid, head_centre(both.info))
    if method in ("foster", "iterative"):
        forward = ops[0].apply(forward)
    both.filter(2, None, method="iir", picks="meg").pick("meg")
    data_cov, noise_cov = map(mne.compute_raw_covariance, (both, room))
    filters = mne.beamformer.make_lcmv(
        both.info,
        forward,
        data_cov,
        noise_cov=noise_cov,
        pick_ori="max-power",
        reduce_rank=True,
    )
    peak = mne.beamformer.apply_lcmv_cov(data_cov, filters).data.argmax()
    assert np.linalg.norm(grid[peak] - place) < 0.005


def test_one_run_is_filtered_as_on_its_own(opm):
    positions = wandering(opm.raw, 3)
    expected = ms.maxwell_filter_extended(
        opm.raw, head_pos=positions, destination="mean", st_duration=10
    )
    (actual,) = ms.maxwell_filter_runs([opm.raw], head_pos=[positions], st_duration=10)
    assert relative_error(actual, expected) < 1e-9
    mean = np.vstack([[0, 0, 0], positions[:, 4:7]]).mean(axis=0)
    np.testing.assert_allclose(
        actual.info["dev_head_t"]["trans"][:3, 3], mean, atol=1e-5
    )


@pytest.mark.slow
def test_a_channel_that_is_flat_in_a_later_run(opm, tmp_path):
    first, second = (
        with_samples(opm.raw, x) for x in np.split(opm.raw.get_data(), 2, axis=1)
    )
    second._data[9] = 0
    second.reorder_channels(second.ch_names[::-1])
    lazy = mne.io.read_raw(second.save(tmp_path / "b_raw.fif", fmt="double")[0])
    with pytest.warns(RuntimeWarning, match="flat channels of run 2: OPM004 X"):
        cleans = ms.maxwell_filter_runs(
            [first, lazy], method="auto", keep_bads=True, preload=False
        )
    assert [(x.preload, x.info["bads"]) for x in cleans] == [(False, ["OPM004 X"])] * 2
    both = np.hstack([x.get_data(opm.raw.ch_names) for x in cleans])
    whole = ms.maxwell_filter_extended(opm.raw, method="auto")
    assert score(opm, with_samples(opm.raw, both)) > score(opm, whole) - 0.5


def test_runs_that_do_not_go_together(opm):
    raw = opm.raw.copy().crop(0, 2)
    for others, arguments, message in (
        (
            [raw.copy().pick(range(60))],
            {},
            "Run 2 has nothing in the places of 60 of the 120",
        ),
        ([raw.copy().resample(125)], {}, "Resample"),
        ([opm.empty_room], {}, "pass an empty room as empty_room"),
        ([ms.maxwell_filter_extended(raw)], {}, "Run 2: Maxwell filtering has already"),
        ([raw], {"head_pos": wandering(raw, 2)}, "an entry for each of the 2 runs"),
        ([raw], {"return_empty_room": True}, "needs a recording"),
        ([raw], {"st_only": True, "st_duration": 1}, "nothing to share"),
    ):
        with pytest.raises((ValueError, RuntimeError), match=message):
            ms.maxwell_filter_runs([raw, *others], **arguments)
    with pytest.raises(ValueError, match="a list of"):
        ms.maxwell_filter_runs(raw)


def test_runs_in_another_channel_order_can_be_joined(opm):
    runs = [opm.raw.copy().crop(0, 2), opm.raw.copy().crop(2, 4)]
    expected = mne.concatenate_raws(ms.maxwell_filter_runs(runs))
    runs[1].reorder_channels(runs[1].ch_names[::-1])
    assert (
        relative_error(mne.concatenate_raws(ms.maxwell_filter_runs(runs)), expected)
        < 1e-9
    )


def test_runs_of_another_head_or_of_none_are_named(data):
    raw = mne.io.read_raw(data / "neuromag/subject_5s_raw.fif").pick("meg").del_proj()
    runs = [raw.copy().crop(0, 2), raw.copy().crop(2.5)]
    expected = ms.maxwell_filter_runs(runs)
    runs[0].info["dev_head_t"] = mne.Transform("meg", "head")
    with pytest.warns(RuntimeWarning, match="Run 1 has no head position"):
        assert max(map(relative_error, ms.maxwell_filter_runs(runs), expected)) < 1e-5
    runs[0] = raw.copy().crop(0, 2)
    for point in runs[1].info["dig"]:
        point["r"] = 0.9 * point["r"]
    with pytest.warns(RuntimeWarning, match="may not be of one head: their digit"):
        ms.maxwell_filter_runs(runs)
