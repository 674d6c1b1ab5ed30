"""The filter follows interference that changes for good, and not the brain."""

import numpy as np
import pytest
from helpers import (
    cortical_burst,
    declared_rank,
    relative_error,
    true_rank,
    with_samples,
)
from scoreboard.hazards import in_band

import mne_mssss as ms


def in_posture(raw, seed):
    """Return a room of 100 pT, as sensors see it whose gains are each 1 % off."""
    rng = np.random.default_rng(seed)
    places, moments = 4 * np.eye(3), np.ones((3, 3))
    fields = ms.simulation.magnetic_dipole_fields(raw.info, places, moments)
    fields *= 1e-10 / fields.std() * rng.normal(1, 0.01, (len(fields), 1))
    return raw.get_data() + fields @ rng.standard_normal((3, raw.n_times))


def error(clean, case):
    return relative_error(
        *(in_band(x.get_data())[:, 250:-250] for x in (clean, case.brain))
    )


@pytest.fixture(scope="module")
def first(minute):
    raw = with_samples(minute.raw, in_posture(minute.raw, 0))
    return raw, *ms.maxwell_filter_extended(raw, method="auto", return_operator=True)


def test_an_operator_serves_a_run_in_another_posture(minute, first, tmp_path):
    raw, clean, op = first
    later = with_samples(raw, in_posture(minute.raw, 1))
    op.save(tmp_path / "op.h5")
    adapted = ms.read_maxwell_operator(tmp_path / "op.h5").apply(later)
    assert error(adapted, minute) < 1.15 * error(clean, minute) < 0.8
    assert error(op.without("lasting interference").apply(later), minute) > 2
    joined = with_samples(raw, np.c_[clean.get_data(), adapted.get_data()])
    joined.info = adapted.info
    assert true_rank(joined) == declared_rank(adapted)
    lazy, at = op.apply(later, preload=False), {"start": 7490, "stop": 7510}
    assert relative_error(lazy.get_data(**at), adapted.get_data(**at)) < 1e-9


@pytest.mark.parametrize("seed", [0, 1], ids=["same posture", "another"])
def test_a_seizure_that_the_fit_never_saw_is_kept(minute, first, seed):
    raw, _, op = first
    seizure = 2 * cortical_burst(raw.info, np.sin(2 * np.pi * 5 * raw.times))
    samples = in_posture(minute.raw, seed)
    after, before = (op.apply(with_samples(raw, samples + x)) for x in (seizure, 0))
    seen = after.get_data() - before.get_data()
    assert np.vdot(seen, seizure) / np.vdot(seizure, seizure) == pytest.approx(
        1, abs=0.05
    )


@pytest.mark.slow
def test_postures_are_followed_within_one_recording():
    info = ms.simulation.make_opm_array("dual", 30)
    case = ms.simulation.simulate_recording(info, 240, seed=1)
    parts = [np.split(in_posture(case.raw, k), 4, axis=1)[k] for k in range(4)]
    raw = with_samples(case.raw, np.hstack(parts))
    clean, op = ms.maxwell_filter_extended(raw, method="auto", return_operator=True)
    steady = op.without("lasting interference").apply(raw)
    assert error(clean, case) < 0.95 * error(steady, case) < 1
