"""The live filter comes back to the undisturbed output, and flags what is spoilt."""

import numpy as np
import pytest
import soak
from helpers import cortical_burst, relative_error, said, simulate
from scoreboard.hazards import in_band, make_visit
from scoreboard.rates import at_rate

import mne_mssss as ms
from mne_mssss.steps.faults import FaultTest
from mne_mssss.steps.live_faults import LiveRepair


@pytest.fixture(scope="module")
def case():
    """Return an operator of the first 40 s, and the next minute's data and brain."""
    whole = simulate(ms.simulation.make_opm_array("triaxial", 24), 100, seed=11)
    op = ms.fit_maxwell_operator(whole.raw.copy().crop(0, 40), method="auto")
    return op, whole.raw.crop(40), whole.brain.get_data(tmin=40)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(x, marks=pytest.mark.slow) for x in (1, 2, 3))]
)
def test_a_soak_leaves_no_offset_and_no_unflagged_swing(case, seed):
    outcomes, alarms = soak.soak(*case, soak.TROUBLES, seed)
    assert max(x.offset for x in outcomes) < 1e-12
    assert max(x.unflagged for x in outcomes) < 3
    assert 1 < max(x.flagged_seconds for x in outcomes) < 10 and alarms < 0.01


def test_a_passing_magnet_is_no_sensors_fault(case):
    op, raw, _ = case
    samples, live = raw.get_data(stop=2500), op.online()
    soak.magnet(samples, slice(1000, 1750), raw.info, np.random.default_rng(4))
    seen = [
        (live.apply(x), live.in_artefact, live.faulty_channels)[1:]
        for x in np.split(samples, 250, axis=1)
    ]
    assert any(x for x, _ in seen) and not any(x for _, x in seen)


@pytest.mark.parametrize("change", ["noise", "gains"])
def test_it_adapts_to_a_lasting_change_and_back(case, change):
    op, raw, brain = case
    rng, samples, at = np.random.default_rng(0), raw.get_data(), slice(1250, 10000)
    if change == "noise":
        samples[:, at] += rng.normal(0, 3e-13, samples[:, at].shape)
    else:
        samples[:, at] *= rng.normal(1, 0.03, (len(samples), 1))
    live, parts, flags = op.online(), [], []

    def run():
        for block in np.split(samples[:, :15000], 60, axis=1):
            parts.append(live.apply(block))
            flags.append(live.in_artefact)

    assert "has adapted" in said(run)[1]
    assert all(flags[6:10]) and not any(flags[:5] + flags[20:40] + flags[56:])
    output, usual = np.hstack(parts), op.online().apply(raw.get_data(stop=15000))
    errors = [
        relative_error(in_band(x)[:, 5000:9750], in_band(brain)[:, 5000:9750])
        for x in (output, usual, op.apply(samples))
    ]
    if change == "gains":
        assert errors[0] < min(1.5 * errors[1], errors[2] / 2)
    else:
        assert errors[1] < errors[0] < 1.1 * errors[2]
    assert np.abs(output - usual)[:, 14000:].max() < 1e-12


def test_a_seizure_after_a_glitch_keeps_its_slow_waves(case):
    op, raw, _ = case
    samples, times = raw.get_data(stop=3000), np.arange(1000) / 250
    samples[5, 1450:] += 3e-11
    burst, louder = (
        cortical_burst(raw.info, np.sin(np.pi * times / 4) ** 2),
        samples.copy(),
    )
    louder[:, 1500:2500] += burst
    change = op.online().apply(louder) - op.online().apply(samples)
    assert relative_error(change[:, 1500:2500], op.matrix @ burst) < 0.15


def test_blocks_with_a_gap_are_flagged_by_any_method(opm):
    live = ms.fit_maxwell_operator(opm.raw).online(opm.raw.info)
    samples = opm.raw.get_data(stop=300)
    samples[:, 120:130] = np.nan
    blocks = np.split(samples, 3, axis=1)
    flags = said(lambda: [(live.apply(x), live.in_artefact)[1] for x in blocks])[0]
    assert flags == [False, True, False]


@pytest.mark.parametrize("value", ["stall", np.nan])
def test_a_lost_sensor_follows_a_field_too_slow_to_show_in_its_changes(value):
    rng, n = np.random.default_rng(0), 40
    pattern = rng.uniform(1, 2, (n, 1))
    field = pattern * np.arange(400.0)
    data = field + rng.standard_normal(field.shape)
    data[3, 100:] = data[3, 99] if value == "stall" else value
    test = FaultTest(2 * np.eye(n), np.ones((n, 3)))
    repaired = LiveRepair(test, 1000.0, 400 * pattern)(data)
    # A stall is seen after 12 samples, in which the field has moved on by over 12.
    assert np.abs(repaired - field)[3, 115:].max() < 4


def test_a_jump_is_repaired_in_a_calm_moment_of_an_artefact():
    data = np.random.default_rng(0).standard_normal((40, 300))
    data[3, 100:] += 60
    test = FaultTest(2 * np.eye(40), np.ones((40, 3)))
    repair = LiveRepair(test, 1000.0, np.ones((40, 1)))
    repair.is_in_field = True
    repaired = repair(data)
    assert abs(repaired[3, 100:].mean()) < 4 and np.array_equal(repaired[4], data[4])


@pytest.mark.slow
def test_small_jumps_of_many_sensors_of_a_small_array_leave_no_offset(data):
    raw = at_rate(make_visit("fil_dual_axis", "body", seed=1, duration=70).raw, 1000)
    op = ms.fit_maxwell_operator(raw.copy().crop(0, 50), method="auto")
    expected = soak.run_live(op, raw.info, raw.get_data(tmin=55))[0]
    for seed in range(6):
        samples, rng = raw.get_data(tmin=55), np.random.default_rng(seed)
        samples[7 * seed : 7 * seed + 22, 6000:] += rng.normal(0, 15e-12, (22, 1))
        change = soak.run_live(op, raw.info, samples)[0] - expected
        assert 0 < np.abs(change[:, -4000:].mean(axis=1)).max() < 1e-12
