"""The gains and the choice of components, against the textbook's formulas."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mne_mssss.auto.subspace import find_components, informative_rank
from mne_mssss.fit.diagnostics import Contrasts
from mne_mssss.spatial.inverses import bounded_gains, shrunken_gains, wiener_inverse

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
    gains = partial(shrunken_gains, shrinkage=shrinkage)
    cov = brain @ brain.T
    np.testing.assert_allclose(
        brain @ wiener_inverse(brain, whiten, gains),
        cov @ np.linalg.inv(cov + shrinkage * disturbance),
        atol=1e-9,
    )


@given(st.integers(0, 1000))
def test_the_default_keeps_just_enough_for_an_ideal_observer(seed):
    brain, disturbance, _ = problem(seed, 30)
    rng, cov = np.random.default_rng(seed), brain @ brain.T + disturbance
    fields = brain / 0.75 ** np.arange(N) @ rng.normal(size=(N, 41))
    components = find_components(brain, disturbance)
    rank = informative_rank(components, Contrasts(fields, fields))

    def share(count):
        rows = components.rows[:count]
        after, before = (
            np.sum(g * np.linalg.solve(c, g), axis=0)
            for g, c in ((rows @ fields, rows @ cov @ rows.T), (fields, cov))
        )
        return np.median(after / before)

    assert share(rank - 1) < 0.98 <= share(rank) == pytest.approx(0.99, abs=0.01)


@given(st.integers(0, 1000), st.floats(0, 4))
def test_no_component_is_silenced_or_left_loud(seed, exponent):
    """Interference of any size lies along one of the patterns that are kept."""
    rng = np.random.default_rng(seed)
    brain = 10 * np.linalg.qr(rng.normal(size=(N, 8)))[0]
    others = np.eye(N) + 10 ** (2 * exponent) * np.outer(brain[:, 0], brain[:, 0]) / 100
    whiten = np.linalg.inv(np.linalg.cholesky(others))
    rows = wiener_inverse(brain, whiten, partial(bounded_gains, least=0.1))
    np.testing.assert_allclose((rows @ brain)[1:], np.eye(8)[1:], atol=1e-6)
    variances = np.linalg.eigvalsh(rows @ (brain @ brain.T + others) @ rows.T)
    assert variances.min() > 0.99 and variances.max() < 11.01
