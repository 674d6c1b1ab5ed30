"""Artefacts that come once and go are subtracted, and the brain's bursts are not."""

import mne
import numpy as np
import pytest
from helpers import (
    Known,
    added_at,
    cortical_burst,
    declared_rank,
    may_warn,
    passing_magnet,
    relative_error,
    said,
    simulate,
    true_rank,
    with_samples,
)
from scoreboard import brains, episodes, hazards

import mne_mssss as ms

ONSETS = (10, 28, 45)
SPIKE = np.hanning(20)
SEIZURE = np.sin(2 * np.pi * 5 * np.arange(750) / 250) * np.hanning(750) ** 0.5


def auto(raw, **kwargs):
    return ms.maxwell_filter_extended(
        raw, method="auto", return_operator=True, **kwargs
    )


def with_magnets(raw):
    return added_at(raw, *((x, passing_magnet(raw.info, x)) for x in ONSETS))


def errors(case, clean):
    """Return the error over the brain signal above 2 Hz, during and between."""
    times, brain = case.raw.times, case.brain.get_data()
    during = np.any([(times >= x) & (times < x + 3) for x in ONSETS], axis=0)
    clean, brain = hazards.in_band(clean.get_data()), hazards.in_band(brain)
    return np.array(
        [relative_error(clean[:, k], brain[:, k]) for k in (during, ~during)]
    )


@pytest.fixture(scope="module")
def calm(minute):
    return auto(minute.raw)


@pytest.fixture(scope="module")
def disturbed(minute):
    return with_magnets(minute.raw), *auto(with_magnets(minute.raw))


def test_a_steady_recording_is_left_to_the_steady_filter(minute, calm):
    steady = auto(minute.raw, follow_time=False)[0]
    np.testing.assert_array_equal(calm[0].get_data(), steady.get_data())
    assert calm[1].episodes.shape == (0, 3) and errors(minute, steady).max() < 0.6


def test_artefacts_are_subtracted_and_spoil_nothing_else(minute, calm, disturbed):
    raw, clean, _ = disturbed
    loss = 20 * np.log10(errors(minute, clean) / errors(minute, calm[0]))
    assert loss[0] < 2 and loss[1] < 0.5 and errors(minute, clean).max() < 0.7
    unfollowed = with_samples(raw, calm[1].apply(raw.get_data()))
    assert errors(minute, unfollowed)[0] > 2 * errors(minute, clean)[0]
    assert true_rank(clean) == declared_rank(clean) and not clean.annotations


def test_a_spared_burst_does_not_make_the_result_depend_on_rounding(minute):
    raw = added_at(
        with_magnets(minute.raw), (11, cortical_burst(minute.raw.info, SPIKE))
    )
    nudged = with_samples(raw, raw.get_data() * (1 + 1e-12))
    first, second = (hazards.in_band(auto(x)[0].get_data()) for x in (raw, nudged))
    assert relative_error(first, second) < 1e-5 and first.any()


def test_the_operator_says_when_and_how_much(disturbed):
    raw, clean, op = disturbed
    starts, stops, _ = op.episodes.T
    np.testing.assert_allclose(starts, ONSETS, atol=1)
    np.testing.assert_allclose(stops, np.add(ONSETS, 3), atol=1)
    change = op.apply(raw.get_data()) - clean.get_data()
    for start, stop, size in op.episodes:
        at = slice(round(250 * start), round(250 * stop))
        assert size == pytest.approx(change[:, at].std(), rel=0.35, abs=0)


@pytest.mark.slow
def test_the_report_lists_them(disturbed):
    raw, clean, op = disturbed
    ms.add_to_report(report := mne.Report(), raw, clean, op)
    page = "".join(report.html)
    assert page.count("pT rms subtracted") == 3 and "came and went (3)" in page


def test_lazy_and_saved_filters_follow_time_too(disturbed, tmp_path):
    raw, clean, op = disturbed
    op.save(tmp_path / "op.h5")
    lazy = ms.read_maxwell_operator(tmp_path / "op.h5").apply(raw, preload=False)
    assert relative_error(lazy, clean) < 1e-6
    at = {"start": 2800, "stop": 2811}  # within an artefact
    assert relative_error(lazy.get_data(**at), clean.get_data(**at)) < 1e-6


def test_artefacts_that_the_fit_never_saw_are_subtracted(minute, calm, disturbed):
    clean = calm[1].apply(disturbed[0])
    assert 20 * np.log10(errors(minute, clean)[0] / errors(minute, calm[0])[0]) < 2


def test_a_recurring_artefact_is_followed_only_if_the_fit_lacked_it(minute, calm):
    field = ms.simulation.magnetic_dipole_fields(
        minute.raw.info, [0.06, 0.08, -0.08], [1, 1, 0]
    )
    burst = 2e-11 * field / np.abs(field).max() * SEIZURE
    raw = added_at(minute.raw, *((x, burst) for x in ONSETS))
    clean, op = auto(raw)
    assert not len(op.episodes) and relative_error(op.apply(raw), clean) < 1e-9
    later, unfollowed = calm[1].apply(raw), calm[1].apply(raw.get_data())
    assert errors(minute, later)[0] < 1.2 * errors(minute, calm[0])[0] < 0.7
    assert errors(minute, with_samples(raw, unfollowed))[0] > 1


@pytest.mark.parametrize("seed", [1, 7])
def test_a_jaw_that_is_surely_outside_only_now_and_then_recurs(seed):
    case = simulate(ms.simulation.make_opm_array("triaxial", 40), 20, seed=seed)
    raw = ms.simulation.add_hazards(case, "muscle", seed=seed).raw
    op = ms.fit_maxwell_operator(raw, method="auto", shrinkage=1)
    assert not len(op.episodes) and "muscle" in op.findings.removed


@pytest.mark.parametrize("waveform", [SPIKE, SEIZURE], ids=["spike", "seizure"])
@pytest.mark.parametrize("is_during", [False, True])
def test_bursts_of_the_brain_keep_their_size(minute, calm, waveform, is_during):
    raw, op = with_magnets(minute.raw) if is_during else minute.raw, calm[1]
    burst = cortical_burst(raw.info, waveform)
    for onset in ONSETS:
        time = onset + 1.5 - len(waveform) / 500
        after, before = (
            op.apply(x).get_data() for x in (added_at(raw, (time, burst)), raw)
        )
        start, expected = round(250 * time), op.matrix @ burst
        seen = (after - before)[:, start : start + len(waveform)]
        gain = np.sum(seen * expected) / np.sum(expected**2)
        assert gain == pytest.approx(1, abs=0.1 if is_during else 0.005)


@pytest.mark.exhaustive
@pytest.mark.parametrize("array", ["fieldline_beta2", "fil_dual_axis"])
@may_warn(Known.BIAS)
def test_a_seizure_that_spreads_is_no_artefact(data, array):
    def spreading(world, _):
        aims = np.c_[np.ones(8), np.linspace(-1, 1, 8), np.tile([0.1, 0.7], 4)]
        return sum(
            500e-9
            * brains.cortex(world, aim, 0.02, (0, 0.5, 1), 0.01)
            * brains.rhythm(world, 3, 12)
            * (abs(world.times - 30 - aim[1]) < 2)
            for aim in aims
        )

    study = brains.make_study(array, spreading, seed=1)
    clean, op = auto(study.visit.raw)
    assert not len(op.episodes) and 0.9 < study.kept(clean) < 1.05


def test_what_cannot_be_cleaned_is_marked(minute, calm):
    # More sources than the filter has discarded directions, all around the head.
    rng, info = np.random.default_rng(0), minute.raw.info
    ways = rng.standard_normal((150, 3))
    places = [0, 0.01, 0.04] + 0.2 * ways / np.linalg.norm(ways, axis=1, keepdims=True)
    fields = ms.simulation.magnetic_dipole_fields(
        info, places, rng.normal(size=(150, 3))
    )
    waves = mne.filter.filter_data(rng.standard_normal((150, 500)), 250, None, 30)
    field = fields @ waves * np.hanning(500)
    raw = added_at(minute.raw, (20, 1e-9 * field / np.abs(field).max()))
    clean, warning = said(lambda: calm[1].apply(raw))
    (mark,) = [x for x in clean.annotations if x["description"] == "BAD_artefact"]
    assert (
        19.4 < mark["onset"] < 20.6 and 21.4 < mark["onset"] + mark["duration"] < 22.6
    )
    assert "cannot be removed well" in warning


@pytest.mark.slow
@may_warn("An artefact from", Known.BIAS, Known.LOSS)
def test_no_remnant_passes_unmarked_for_a_seizure(data):
    visit = episodes.make_episodes("fieldline_beta2", seed=101).visit
    clean = auto(visit.raw)[0]
    is_good = ~np.isnan(clean.get_data([0], reject_by_annotation="NaN")[0])
    error, signal = (
        (is_good * hazards.in_band(visit.weights * x)).reshape(len(x), 120, -1)
        for x in (clean.get_data() - visit.brain, visit.brain)
    )
    each_second = np.linalg.norm(error, axis=(0, 2)) / np.linalg.norm(signal) * 120**0.5
    assert each_second[2:-2].max() < 2.5 and np.median(each_second) < 0.9
    assert is_good.mean() > 0.9


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["watch", "phone", "knock"])
@may_warn("An artefact from")
def test_on_a_sparse_array(data, kind):
    scores = []
    for peak in (0, 200e-12):
        case = episodes.make_episodes(
            "fil_dual_axis", seed=5, duration=60, count=4, kind=kind, peak=peak
        )
        scores.append(case.score(auto(case.visit.raw)[0].get_data()))
    during, between = np.subtract(*scores)
    assert min(scores[0]) > 1 and during < 4 and between < 0.5


@pytest.mark.exhaustive
@may_warn("An artefact from")
def test_a_passing_current_is_not_spared_as_a_seizure(data):
    case = episodes.make_episodes("neuromag", seed=103, kind="cable")
    during, between = case.score(auto(case.visit.raw)[0].get_data())
    assert between > 8 and during > between - 6


@pytest.mark.slow
@may_warn("An artefact from")
def test_a_spike_at_an_artefact_s_peak_is_kept_or_marked(data):
    fields = []

    def place(world, samples):
        for aim in np.c_[np.tile([-1, 1], 2), np.repeat([-0.5, 0.5], 2), np.ones(4)]:
            fields.append(500e-9 * brains.cortex(world, aim, 0.015, (0, 1, -aim[1])))
        return samples

    case = episodes.make_episodes("fil_dual_axis", place, seed=6, duration=60, count=4)
    raw, times = case.visit.raw, np.flatnonzero(case.is_during)[500::1000] / 250
    spikes = [(time, field * SPIKE) for time, field in zip(times, fields, strict=True)]
    clean, op = auto(added_at(raw, *spikes))
    seen = clean.get_data(reject_by_annotation="NaN") - op.apply(raw).get_data()
    gains = [
        np.vdot(seen[:, round(250 * time) :][:, :20], passed := op.matrix @ spike)
        / np.vdot(passed, passed)
        for time, spike in spikes
    ]
    assert np.isfinite(gains).sum() >= 2
    assert np.nanmin(gains) > 0.9 and np.nanmax(gains) < 1.1
