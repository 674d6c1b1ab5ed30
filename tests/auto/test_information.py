"""The default keeps what averages and source estimates live on."""

import numpy as np
import pytest
from helpers import Known, may_warn, relative_error, simulate
from scoreboard.detail import make_experiment
from scoreboard.rates import at_rate

import mne_mssss as ms


@pytest.fixture(scope="module")
def experiment():
    return make_experiment("fil_dual_axis", "calm", seed=4)


def measured(experiment, **arguments):
    raw = at_rate(experiment.visit.raw, 1000)
    clean, op = ms.maxwell_filter_extended(raw, return_operator=True, **arguments)
    return experiment.measure(op.matrix, at_rate(clean, 250))


@pytest.mark.slow
@may_warn(Known.NOISE_GAIN, Known.LOSS)
def test_the_default_keeps_more_than_its_peers_and_is_cleaner(experiment):
    ours = measured(experiment, method="auto")
    assert ours.detect >= 0.95 and ours.resolve >= 0.88
    room = experiment.visit.empty_room
    for peer in ({"method": "esss", "empty_room": room}, {"method": "amm"}):
        assert np.all(np.greater(ours, measured(experiment, st_duration=10, **peer)))


@pytest.mark.slow
def test_shrinkage_buys_clean_trials_with_information(experiment):
    default, least = (
        measured(experiment, method="auto", shrinkage=x) for x in (None, 1)
    )
    assert least.single > default.single + 2 and least.resolve < default.resolve - 0.2


def test_what_is_kept_passes_at_unit_gain(opm):
    op = ms.fit_maxwell_operator(opm.raw, method="auto")
    assert relative_error(op.matrix @ op.get_patterns(), op.get_patterns()) < 1e-6


@may_warn(Known.NO_BRAIN)
def test_noisy_sensors_do_not_cost_the_brains_patterns(opm):
    """Averaging lowers noise, so a pattern that it hides is still worth keeping."""
    noisy = simulate(opm.raw.info, 20, noise_density=150e-15)
    brain = noisy.brain.get_data()
    op = ms.fit_maxwell_operator(noisy.raw, method="auto")
    assert relative_error(op.matrix @ brain, brain) < 0.15
