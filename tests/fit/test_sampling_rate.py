"""The same head in the same room gets the same filter, however it was sampled."""

import dataclasses

import mne
import numpy as np
import pytest
from helpers import (
    Known,
    half_of_the_pairs,
    head_centre,
    may_warn,
    relative_error,
    with_samples,
)
from numpy.testing import assert_allclose
from scoreboard.rates import at_rate

import mne_mssss as ms
from mne_mssss.simulation import current_dipole_fields, magnetic_dipole_fields

LEARNING = {
    "auto": {"method": "auto"},
    "shrinkage=0": {"method": "auto", "shrinkage": 0},
    "shrinkage=1": {"method": "auto", "shrinkage": 1},
    "auto with a room": {"method": "auto", "empty_room": True},
    "otp": {"method": "foster"},
    "sns": {"method": "foster", "noise_cov": "sns"},
    "foster with a room": {"method": "foster", "empty_room": True},
}
every_learner = pytest.mark.parametrize("name", LEARNING)


def fitted(name, case, change):
    arguments = dict(LEARNING[name])
    if "empty_room" in arguments:
        arguments["empty_room"] = change(case.empty_room)
    return ms.fit_maxwell_operator(change(case.raw), **arguments)


def assert_alike(first, second, case):
    """Assert that ranks and brain fields agree to a tenth, and errors to 0.5 dB."""
    assert second.rank == pytest.approx(first.rank, rel=0.1)
    brain = case.brain.get_data()
    assert relative_error(second.matrix @ brain, first.matrix @ brain) < 0.1
    errors = [
        relative_error(op.matrix @ case.raw.get_data(), brain) for op in (first, second)
    ]
    assert 20 * np.log10(errors[1] / errors[0]) < 0.5


@pytest.fixture(scope="module")
def fast(opm):
    return at_rate(opm.raw, 2000)


@pytest.mark.slow
@every_learner
@may_warn(Known.BIAS, Known.LOSS)
def test_noise_above_the_brains_band_changes_nothing(opm, name):
    slow = fitted(name, opm, lambda raw: raw)
    assert_alike(slow, fitted(name, opm, lambda raw: at_rate(raw, 2000)), opm)


@pytest.mark.slow
@every_learner
@may_warn(Known.BIAS, Known.LOSS, Known.FEW_SAMPLES)
def test_a_low_pass_changes_nothing(opm, name):
    # The simulated brain is broadband, and would lose a third of its power.
    brain = opm.brain.copy().filter(None, 30)
    samples = opm.raw.get_data() - opm.brain.get_data() + brain.get_data()
    case = dataclasses.replace(opm, raw=with_samples(opm.raw, samples), brain=brain)
    whole = fitted(name, case, lambda raw: raw)
    assert_alike(whole, fitted(name, case, lambda x: x.copy().filter(None, 40)), case)


@may_warn(Known.BIAS, Known.LOSS)
def test_fosters_baseline_is_of_the_brains_band(opm):
    samples = opm.empty_room.get_data() + opm.brain.get_data() * (opm.raw.times > 8)
    raw = with_samples(opm.raw, samples)
    slow, fast = (
        ms.fit_maxwell_operator(at_rate(raw, x), method="foster", baseline=(None, 8))
        for x in (250, 2000)
    )
    assert_alike(slow, fast, opm)


@pytest.mark.slow
def test_the_room_may_have_a_rate_of_its_own(opm):
    slow, mixed = (
        ms.fit_maxwell_operator(opm.raw, method="auto", empty_room=room)
        for room in (opm.empty_room, at_rate(opm.empty_room, 2000))
    )
    assert_alike(slow, mixed, opm)


@pytest.mark.slow
def test_epochs_are_fitted_alike(opm, fast):
    slow, quick = (
        ms.fit_maxwell_operator(mne.make_fixed_length_epochs(x, 2.0), method="auto")
        for x in (opm.raw, fast)
    )
    assert_alike(slow, quick, opm)


@pytest.mark.parametrize("shrinkage", [None, 1])
@may_warn(Known.FEW_SAMPLES)
@pytest.mark.slow
def test_a_short_recording_uses_all_its_samples_and_keeps_its_rank(
    opm, fast, shrinkage
):
    slow, quick = (
        ms.fit_maxwell_operator(x.copy().crop(0, 1), method="auto", shrinkage=shrinkage)
        for x in (opm.raw, fast)
    )
    assert quick.findings.n_independent > 2 * slow.findings.n_independent
    assert quick.rank == pytest.approx(slow.rank, rel=0.1)


def test_findings_give_the_noise_of_the_whole_band(fast):
    noise = ms.fit_maxwell_operator(fast, method="auto").findings.noise
    assert_allclose(np.median(noise), 15e-15 * np.sqrt(1000), 0.1)


def passed(raw, added, **arguments):
    """Return the gain of a signal, with the filter fitted to data that hold it."""
    clean, op = ms.maxwell_filter_extended(
        with_samples(raw, raw.get_data() + added),
        method="auto",
        return_operator=True,
        **arguments,
    )
    output = clean.get_data() - op.apply(raw).get_data()
    return np.sum(output * added) / np.sum(added**2), output, op


@pytest.mark.slow
@half_of_the_pairs(("frequency", "moment"), [110, 200, 450], [2e-8, 1e-6])
def test_ripples_pass(opm, fast, frequency, moment):
    centre = head_centre(fast.info)
    place = centre + 0.06 * np.array([0.6, 0, 0.8])
    field = current_dipole_fields(opm.true_info, place, [0, moment, 0], centre)
    bursts = np.exp(-0.5 * ((fast.times % 1 - 0.5) / 0.03) ** 2)
    ripples = opm.gains * field * bursts * np.sin(2 * np.pi * frequency * fast.times)
    assert passed(fast, ripples)[0] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("band_edges", [None, [30]])
@pytest.mark.slow
def test_tones_far_above_the_brains_band_are_removed(opm, fast, band_edges):
    directions = np.array(
        [[1, 0.3, 0.3], [-1, 0.3, 0.3], [0.4, 1, 0.5], [-0.4, 1, 0.5]]
    )
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    around = np.array([ch["loc"][:3] for ch in fast.info["chs"]])
    around = mne.transforms.apply_trans(fast.info["dev_head_t"], around)
    centre = head_centre(fast.info)
    reach = np.linalg.norm(around - centre, axis=1)[
        np.argmax(directions @ (around - centre).T, axis=1)
    ]
    places = centre + (reach[:, np.newaxis] - 0.005) * directions
    fields = opm.gains * magnetic_dipole_fields(opm.true_info, places, directions)
    fields *= 1e-10 / np.abs(fields).max(axis=0)
    tones = fields @ np.sin(2 * np.pi * np.outer([293, 307, 314, 321], fast.times))
    _, output, op = passed(fast, tones, band_edges=band_edges)
    assert output.std() < 0.02 * tones.std()
    if band_edges is None:
        assert "coils" in op.findings.removed
        assert op.rank > 0.9 * ms.fit_maxwell_operator(fast, method="auto").rank
