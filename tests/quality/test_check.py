"""check_filter, against recordings whose truth it is not told."""

import mne
import numpy as np
import pytest
from helpers import (
    Known,
    epochs_of,
    head_centre,
    may_warn,
    simulate,
    wandering,
    with_samples,
)

import mne_mssss as ms
from mne_mssss.quality.trial import BrainEstimate
from mne_mssss.simulation import current_dipole_fields, magnetic_dipole_fields


def true_gain(case, **arguments):
    clean = ms.maxwell_filter_extended(case.raw, **arguments, verbose="error")
    actual, brain = (
        x.copy().filter(2, 80, verbose="error").get_data() for x in (clean, case.brain)
    )
    return np.sum(actual * brain) / np.sum(brain**2)


def test_a_good_filter_passes(opm):
    before = opm.raw.get_data()
    verdict = ms.check_filter(opm.raw, method="esss", empty_room=opm.empty_room)
    assert verdict.ok and not verdict.reasons and verdict.duration == 20
    assert list(verdict.table) == ["depth", "region", "frequency"]
    shares = [x for rows in verdict.table.values() for x in rows.values()]
    assert len(shares) >= 15 and shares == pytest.approx([1] * len(shares), abs=0.05)
    bars = verdict.plot(show=False).axes[2].patches
    assert [x.get_width() / 100 for x in bars] == pytest.approx(shares[-6:])
    assert "passes" in repr(verdict) and "8–13 Hz" in verdict._repr_html_()
    np.testing.assert_array_equal(opm.raw.get_data(), before)
    assert not opm.raw.annotations


def test_leaking_interference_fails_by_its_size(opm):
    verdict = ms.check_filter(opm.raw)
    (reason,) = verdict.reasons
    assert "Interference and noise remain" in reason and 'method="auto"' in reason
    score = opm.score(ms.maxwell_filter_extended(opm.raw))
    assert -20 * np.log10(verdict.remainder) == pytest.approx(score, abs=1.5)


@pytest.mark.slow
def test_short_tsss_windows_fail(opm):
    assert not ms.check_filter(opm.raw, method="amm", st_duration=0.25).ok
    # Only the filter that gives MNE's numbers runs with such windows.
    projs = mne.compute_proj_raw(opm.empty_room, n_mag=8)
    arguments = {"extended_proj": projs, "st_duration": 0.25}
    verdict = ms.check_filter(opm.raw, **arguments)
    assert "lengthen st_duration" in verdict.reasons[0]
    assert "independent samples" in verdict.warnings[0]
    assert verdict.kept == pytest.approx(true_gain(opm, **arguments), abs=0.1)
    assert verdict.table["frequency"]["2–4 Hz"] < verdict.table["frequency"]["30–80 Hz"]


@pytest.mark.slow
def test_a_lost_region_is_named(opm):
    centre = head_centre(opm.raw.info)
    places = centre + 0.012 * np.random.default_rng(0).normal(size=(40, 3)).clip(-1, 1)
    places = places + np.array([0, -0.045, 0.01])
    prior = mne.Dipole(
        np.arange(40.0),
        places,
        np.ones(40),
        np.tile(np.eye(3), (14, 1))[:40],
        np.ones(40),
    )
    verdict = ms.check_filter(opm.raw, method="foster", prior=prior)
    regions = verdict.table["region"]
    assert not verdict.ok and regions["frontal"] < 0.4 < 0.6 < regions["occipital"]


@may_warn(Known.FAR_MOVE)
@pytest.mark.slow
def test_test_sources_move_with_the_head(opm):
    positions = wandering(opm.raw, 3, step=0.003)
    arguments = {"method": "esss", "empty_room": opm.empty_room, "head_pos": positions}
    assert ms.check_filter(opm.raw, **arguments).kept == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_a_long_recording_is_sampled_all_over(monkeypatch):
    minute = simulate(ms.simulation.make_opm_array("triaxial", 20), 60).raw
    raw = with_samples(minute, np.tile(minute.get_data(), 20))
    raw.annotations.append([0, 700], [100, 1], "BAD_noise")
    read = np.zeros(raw.n_times, bool)

    def noting(source, start, stop):
        read[start:stop] |= source is raw
        return source.get_data(start=start, stop=stop)

    monkeypatch.setattr("mne_mssss.quality.probes.read_samples", noting)
    verdict = ms.check_filter(raw, st_duration=5)
    assert verdict.duration == pytest.approx(60, abs=1) and verdict.kept > 0.8
    assert read.mean() < 0.15 and not read[1:25000].any()
    assert all(quarter.any() for quarter in np.split(read, 4))


@may_warn(Known.FEW_SAMPLES)
@pytest.mark.slow
def test_epochs_and_bad_input(opm):
    assert ms.check_filter(epochs_of(opm.raw)).kept == pytest.approx(1, abs=0.03)
    with pytest.raises(TypeError, match="Did you mean st_duration"):
        ms.check_filter(opm.raw, st_durations=1)
    with pytest.raises(TypeError, match="Expected Raw"):
        ms.check_filter(opm.raw.info)
    with pytest.raises(ValueError, match="too few samples"):
        ms.check_filter(with_samples(opm.raw, opm.raw.get_data(stop=3)))


def test_only_dipoles_of_a_possible_size_may_dominate(opm):
    info, centre = opm.raw.info, head_centre(opm.raw.info)
    grid = centre + 0.03 * np.random.default_rng(0).normal(size=(300, 3)).clip(
        -1.3, 1.3
    )
    leads = np.stack(
        [current_dipole_fields(info, grid, x, centre) for x in np.eye(3)], -1
    )
    dipole = current_dipole_fields(
        info, centre + np.array([0.03, 0, 0.035]), [0, 1e-6, 0], centre
    )
    door = magnetic_dipole_fields(info, [1, 1, 0], [0, 0, 1])
    door *= np.linalg.norm(dipole) / np.linalg.norm(door)
    for field, stays in ((dipole, True), (30 * dipole, False), (door, False)):
        signal = opm.brain.get_data() + field * np.sin(40 * opm.raw.times)
        brain = BrainEstimate(signal, 0.0).plausible(leads.reshape(120, -1), 5000)
        assert (brain.compared(signal)[1] < 0.01) == stays


def test_the_estimates_own_noise_counts_as_not_brain():
    signal = np.random.default_rng(0).normal(size=(10, 500))
    brain = BrainEstimate(signal, noise=0.09 * np.sum(signal**2))
    assert brain.compared(signal) == pytest.approx((1, 0.3))
    assert brain.compared(signal / 2) == pytest.approx((0.5, 0.15))
