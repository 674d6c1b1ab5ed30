"""The objective that shares patterns out, its derivatives, and its one optimum."""

import numpy as np
import pytest
from scipy.linalg import logm
from scipy.special import softmax
from scipy.stats import ortho_group

from mne_mssss.auto.assignment import Dual, assign
from mne_mssss.auto.classification import common_axes

seeds = pytest.mark.parametrize("seed", range(5))


def symmetric(rng, *shape):
    halves = rng.standard_normal((*shape, shape[-1]))
    return (halves + halves.swapaxes(-1, -2)) / 2


def all_shares(costs, temperature, multiplier=None):
    found, shares = assign(costs, temperature, multiplier), np.zeros_like(costs)
    shares[found.classes] = found.shares
    return shares


def objective(costs, shares, temperature):
    entropy = sum(np.trace(x @ logm(x) - x).real for x in shares)
    return np.sum(costs * shares) + temperature * entropy


@seeds
def test_no_other_shares_cost_less(seed):
    rng = np.random.default_rng(seed)
    costs = symmetric(rng, 4, 6) / 2
    found = assign(costs, 0.5)
    least = objective(costs, found.shares, 0.5)
    np.testing.assert_allclose(found.shares.sum(axis=0), np.eye(6), atol=1e-12)
    # Any price bounds the objective from below, so a closed gap proves the optimum.
    assert least == pytest.approx(Dual(costs, found.multiplier, 0.5).value, abs=1e-6)
    for _ in range(5):
        roots = symmetric(rng, 4, 6)
        others = roots @ roots
        whiten = np.linalg.inv(np.linalg.cholesky(others.sum(axis=0)))
        mixed = 0.9 * found.shares + 0.1 * whiten @ others @ whiten.T
        assert objective(costs, mixed, 0.5) > least


@seeds
def test_costs_with_common_axes_give_bayes_rule(seed):
    rng = np.random.default_rng(seed)
    charges, axes = rng.uniform(0, 1, (6, 8)), ortho_group.rvs(8, random_state=seed)
    shares = all_shares(axes * charges[:, np.newaxis] @ axes.T, 0.1)
    expected = axes * softmax(-charges / 0.1, axis=0)[:, np.newaxis] @ axes.T
    np.testing.assert_allclose(shares, expected, atol=1e-3)


@seeds
def test_the_start_does_not_matter(seed):
    rng = np.random.default_rng(seed)
    roots = symmetric(rng, 20, 12) / 2
    costs = roots @ roots
    other = assign(costs[:3], 0.1).multiplier
    shares = all_shares(costs, 0.1)
    np.testing.assert_allclose(shares.sum(axis=0), np.eye(12), atol=1e-9)
    np.testing.assert_allclose(all_shares(costs, 0.1, other), shares, atol=2e-3)


@seeds
def test_common_axes_are_found_where_no_single_form_has_them(seed):
    axes = ortho_group.rvs(8, random_state=seed)
    bits = np.arange(8) >> np.c_[:3] & 1
    found = common_axes(axes * bits[:, np.newaxis] @ axes.T)
    np.testing.assert_allclose(np.abs(found.T @ axes).max(axis=0), 1, atol=1e-8)
