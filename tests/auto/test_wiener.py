"""The gains and the choice of components, against the textbook's formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mne_mssss.auto import filter as wiener
from mne_mssss.fit.diagnostics import Contrasts
from mne_mssss.spatial.inverses import wiener_inverse

N = 30


def problem(seed, strength):
    """Return a brain with a falling spectrum, a disturbance, and its whitener."""
    rng = np.random.default_rng(seed)
    brain = strength * np.linalg.qr(rng.normal(size=(N, N)))[0] * 0.7 ** np.arange(N)
    root = np.eye(N) + 0.05 * rng.normal(size=(N, N))
    return brain, root @ root.T, np.linalg.inv(root)


@given(st.integers(0, 1000), st.floats(0.1, 1))
def test_shrinkage_gives_the_wiener_filter(seed, shrinkage):
    brain, disturbance, whiten = problem(seed, 2)
    brain = brain / 0.7 ** np.arange(N)  # every component stands out
    gains = wiener.choose_shrunken(
        wiener.find_components(brain, whiten), shrinkage
    ).gains
    cov = brain @ brain.T
    np.testing.assert_allclose(
        brain @ wiener_inverse(brain, whiten, gains),
        cov @ np.linalg.inv(cov + shrinkage * disturbance),
        atol=1e-9,
    )


@given(st.integers(0, 1000))
def test_the_default_keeps_just_enough_for_an_ideal_observer(seed):
    brain, disturbance, whiten = problem(seed, 30)
    rng, cov = np.random.default_rng(seed), brain @ brain.T + disturbance
    fields = brain / 0.75 ** np.arange(N) @ rng.normal(size=(N, 41))
    components = wiener.find_components(brain, whiten)
    rank = wiener.choose_informative(components, Contrasts(fields, fields)).rank

    def share(count):
        rows = components.rows[:count]
        after, before = (
            np.sum(g * np.linalg.solve(c, g), axis=0)
            for g, c in ((rows @ fields, rows @ cov @ rows.T), (fields, cov))
        )
        return np.median(after / before)

    assert share(rank - 1) < 0.98 <= share(rank) == pytest.approx(0.99, abs=0.01)
