"""The same answer twice, findings that are true, and a head that is barely known."""

import mne
import numpy as np
import pytest
from helpers import (
    Known,
    added_at,
    may_warn,
    passing_magnet,
    relative_error,
    simulate,
    with_samples,
)
from information import hazards_of
from scoreboard import brains, hazards, scenarios
from scoreboard.rates import at_rate
from stability import CHANGES, change_of_output, real_subject

import mne_mssss as ms

pytestmark = pytest.mark.slow
BODY = {"heart", "eyes", "muscle", "metal", "coils"}


@pytest.mark.parametrize(
    "subject", ["real", pytest.param("radial", marks=pytest.mark.exhaustive)]
)
@may_warn(Known.FEW_SAMPLES, Known.DOUBT)
def test_what_should_change_nothing_changes_little(subject, data):
    if subject == "real":
        raw = real_subject(data)
    else:
        raw = hazards.make_visit("fieldline_beta2", "body", "metal", seed=3).raw
    changes = change_of_output(raw, [x for x in CHANGES if x != "threads"])
    assert max(changes.values()) < 0.02 and changes["1 fT of noise"] > 1e-4


@may_warn(Known.DOUBT, Known.BIAS)
def test_the_search_for_focal_sources_has_no_cliff(data):
    """In this visit, one more step of dropping sources changes the drifts."""
    array = "fil_dual_axis"
    visit = hazards.make_visit(array, *hazards_of(array, "restless"), seed=625)
    changes = change_of_output(at_rate(visit.raw, 1000), CHANGES[:1])
    assert 1e-4 < changes["one sample less"] < 0.02


@may_warn(Known.DOUBT, Known.BIAS)
def test_one_sample_less_leaves_the_episodes_where_they_were(data):
    array = "fieldline_beta2"
    visit = hazards.make_visit(array, *hazards_of(array, "restless"), seed=634)
    raw = at_rate(visit.raw, 1000)
    whole, shorter = (
        ms.fit_maxwell_operator(x, method="auto").episodes[:, :2]
        for x in (raw, raw.copy().crop(raw.times[1]))
    )
    assert len(whole) == 4 and shorter == pytest.approx(whole, abs=0.002)


@may_warn(Known.NO_BRAIN, Known.FEW_SAMPLES, Known.FLAT)
def test_an_empty_room_has_no_body(data):
    room = mne.io.read_raw(
        data / "neuromag/test_move_anon_erm_raw.fif", allow_maxshield="yes"
    )
    found = set(ms.fit_maxwell_operator(room, method="auto").findings.removed)
    assert "room" in found and not found & BODY


def test_a_calm_subject_loses_nothing_large():
    raw = hazards.make_visit("cerca_4yo", "calm").raw
    found = ms.fit_maxwell_operator(raw, method="auto").findings.removed
    assert {kind for kind, size in found.items() if size > 1e-13} == {"room"}


@may_warn(Known.FEW_SAMPLES)
def test_the_drifts_of_a_real_room_are_no_eyes(data):
    case = scenarios.make_recorded("vectorview_a", 0)
    clean, op = ms.maxwell_filter_extended(
        case.raw, method="auto", shrinkage=1, return_operator=True
    )
    assert not set(op.findings.removed) & BODY
    assert case.score(clean.get_data()) > 11


@pytest.mark.parametrize(
    ("array", "seed"), [("fieldline_beta2", 0), ("cerca_4yo", 101)]
)
def test_delta_waves_above_one_eye_outlast_the_blinks(array, seed):
    study = brains.make_study(array, "orbitofrontal", "body", seed=seed)
    clean, op = ms.maxwell_filter_extended(
        study.visit.raw, method="auto", return_operator=True
    )
    assert 0.85 < study.kept(clean) < 1.1 and "eyes" in op.findings.removed


@pytest.mark.parametrize("grade", [3, 0])
@may_warn(Known.FEW_SAMPLES, Known.DOUBT)
def test_a_real_response_survives_a_head_known_by_its_fiducials(grade, data):
    raw = mne.io.read_raw(data / "other_systems/ctf_somatosensory_raw.fif").load_data()
    before = raw.get_data("mag")
    raw.apply_gradient_compensation(grade)
    clean = ms.maxwell_filter_extended(
        raw, method="auto", ignore_ref=grade == 0 or None
    )
    actual, expected = (
        x[:, [114, 132, 158]] - x[:, :56].mean(axis=1, keepdims=True)
        for x in (clean.get_data("mag"), before)
    )
    gains = np.sum(actual * expected, axis=0) / np.sum(expected**2, axis=0)
    assert np.all(gains > 0.8) and relative_error(actual, expected) < 0.5


def passing(raw):
    silent = with_samples(raw, np.zeros_like(raw.get_data()))
    return added_at(silent, (10, passing_magnet(raw.info, 4, 1))).get_data()


def drifting(raw):
    rng = np.random.default_rng(1)
    walks = rng.standard_normal((len(raw.ch_names), raw.n_times)).cumsum(axis=1)
    return 1e-4 * walks * rng.lognormal(0, 1, (len(walks), 1))


@pytest.mark.parametrize(
    "trouble", [passing, pytest.param(drifting, marks=pytest.mark.exhaustive)]
)
def test_the_output_follows_a_growing_trouble_without_a_jump(trouble):
    """Home in on the largest change, until the fields are a few femtotesla apart."""
    raw = simulate(ms.simulation.make_opm_array("triaxial", 24), 24, seed=5).raw
    field = trouble(raw)

    def output(size):
        troubled = mne.io.RawArray(raw.get_data() + size * field, raw.info)
        clean = ms.maxwell_filter_extended(troubled, method="auto").get_data()
        return size, hazards.in_band(clean)

    ends = [output(2e-12), output(2e-10)]
    assert relative_error(ends[0][1], ends[1][1]) > 0.04
    for _ in range(13):
        middle = output(np.sqrt(ends[0][0] * ends[1][0]))
        ends[np.argmin([relative_error(middle[1], x) for _, x in ends])] = middle
    assert relative_error(ends[0][1], ends[1][1]) < 0.02


def test_a_second_fit_shares_only_what_is_the_same(opm):
    def matrix(raw):
        return ms.fit_maxwell_operator(raw, method="auto").matrix

    raw, moved = opm.raw.copy().crop(0, 8), opm.raw.copy().crop(0, 8)
    moved.info["dev_head_t"]["trans"][2, 3] += 0.003
    fresh, other, again, shared = map(matrix, (raw, moved, raw, raw))
    np.testing.assert_array_equal(fresh, again)
    np.testing.assert_array_equal(fresh, shared)
    assert relative_error(other, fresh) > 0.02


@may_warn(Known.BIAS, Known.LOSS, Known.DOUBT)
def test_a_side_without_sensors_is_not_filled_with_noise(data):
    visit = hazards.make_visit("fil_dual_axis", "body", seed=41, duration=30)
    across = np.array([ch["loc"][0] for ch in visit.raw.info["chs"]])
    is_bad = across < np.quantile(across, 0.4)
    visit.raw.info["bads"] = np.array(visit.raw.ch_names)[is_bad].tolist()
    clean = ms.maxwell_filter_extended(visit.raw, method="auto").get_data()
    actual, expected = map(hazards.in_band, (clean, visit.brain))
    assert actual[is_bad].std() < 2 * expected[is_bad].std()
    assert relative_error(actual[~is_bad], expected[~is_bad]) < 0.9
