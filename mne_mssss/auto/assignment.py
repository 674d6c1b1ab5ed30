"""Dividing a space among classes at the least cost: a problem with one optimum.

A direction v costs vᵀ Hₖ v in class k, which gets the share Mₖ. The shares minimise

    Σ tr(Hₖ Mₖ) + T Σ tr(Mₖ log Mₖ − Mₖ),  with  Σ Mₖ = I,

which is strictly convex. Its solution is Mₖ = exp((Λ − Hₖ) / T), where the Lagrange
multiplier Λ maximises the dual, tr Λ − T Σ tr Mₖ. If all Hₖ are diagonal, that is
Bayes' rule for each axis. Otherwise it also finds the axes, without any search.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg

from .._utils.threads import map_work
from .._utils.types import FloatArray, IntArray

# A class whose shares are all under exp(−this) is left out, to save time.
_NEGLIGIBLE = 8.0
# Of Σ Mₖ: an error turns the axes, and so mixes loud interference into the brain.
_TOLERANCE = 1e-4
_MAX_STEPS = 40
_AT_ONCE, _THREADED_FROM = 4, 50_000  # classes, and values in all their forms


class Assignment(NamedTuple):
    """The classes that get anything, their shares M, and the multiplier Λ."""

    classes: IntArray
    shares: FloatArray
    multiplier: FloatArray


class Dual:
    """The dual problem at one value of the multiplier."""

    def __init__(
        self, costs: Sequence[FloatArray], multiplier: FloatArray, temperature: float
    ) -> None:
        self.multiplier, self.temperature = multiplier, temperature
        self.logs = np.empty((len(costs), len(multiplier)))
        self.axes = np.empty((len(costs), *multiplier.shape))

        def diagonalise(at: slice) -> None:
            exponents = (multiplier - np.array(costs[at])) / temperature
            self.logs[at], self.axes[at] = np.linalg.eigh(exponents)

        parts = [slice(k, k + _AT_ONCE) for k in range(0, len(costs), _AT_ONCE)]
        if self.axes.size < _THREADED_FROM:
            diagonalise(slice(None))
        else:
            map_work(diagonalise, parts, "Comparing classes")
        # Far from the optimum only the sign of the error matters.
        self.weights = np.exp(np.minimum(self.logs, 25.0))
        self.value = np.trace(multiplier) - temperature * self.weights.sum()
        self.total = self.summed(1.0)  # the dual's gradient is I less this

    def summed(self, factors: FloatArray | float) -> FloatArray:
        """Return Σ Mₖ, with each eigenvalue of each times a factor."""
        used = self.logs > -3 * _NEGLIGIBLE
        vectors = self.axes.transpose(0, 2, 1)[used]
        return (vectors.T * (factors * self.weights)[used]) @ vectors

    def surplus(self) -> FloatArray:
        """Return log Σ Mₖ, which is zero at the optimum."""
        values, vectors = np.linalg.eigh(self.total)
        return (vectors * np.log(np.maximum(values, 1e-9))) @ vectors.T

    def curvature(self) -> tuple[LinearOperator, LinearOperator]:
        """Return the derivative of Σ Mₖ by Λ / T, and roughly its inverse."""
        n = len(self.multiplier)
        counts = np.sum(self.logs > -0.75 * _NEGLIGIBLE, axis=1)
        # In axes that the shares nearly have in common it is nearly diagonal.
        common = np.linalg.eigh(self.summed(np.c_[: len(self.logs)]))[1]
        terms, diagonal = [], np.full((n, n), 1e-6)
        for k in np.flatnonzero(counts):
            axes, logs, weights = self.axes[k], self.logs[k], self.weights[k]
            own = slice(n - counts[k], n)
            # That of a matrix exponential is its divided differences, in its own axes.
            gaps = np.maximum(np.abs(logs[own, np.newaxis] - logs), 1e-9)
            slopes = np.maximum(weights[own, np.newaxis], weights)
            slopes *= -np.expm1(-gaps) / gaps
            slopes[:, own] /= 2
            terms.append((axes[:, own], slopes, axes))
            squares = (axes.T @ common) ** 2
            half = squares[own].T @ slopes @ squares
            diagonal += half + half.T

        def derivative(change: FloatArray) -> FloatArray:
            change, half = change.reshape(n, n), np.zeros((n, n))
            for some, slopes, axes in terms:
                half += some @ ((some.T @ change @ axes * slopes) @ axes.T)
            return (half + half.T).ravel()

        def inverse(error: FloatArray) -> FloatArray:
            scaled = common.T @ error.reshape(n, n) @ common / diagonal
            return (common @ scaled @ common.T).ravel()

        as_operator = partial(LinearOperator, (n * n, n * n), dtype=float)
        return as_operator(derivative), as_operator(inverse)

    def newton_step(self, surplus: FloatArray) -> FloatArray:
        """Return what to take from the multiplier, for the surplus to vanish."""
        derivative, inverse = self.curvature()
        wanted = (self.total @ surplus).ravel()
        step = cg(derivative, wanted, rtol=0.03, maxiter=30, M=inverse)[0]
        return self.temperature * step.reshape(surplus.shape)


def _within_reach(
    costs: Sequence[FloatArray], multiplier: FloatArray, reach: float
) -> IntArray:
    """Return the classes in which some direction costs less than Λ + reach."""
    limit = multiplier + reach * np.eye(len(multiplier))
    return np.flatnonzero([lapack.dpotrf(x - limit, clean=0)[1] for x in costs])


def _maximise(
    costs: Sequence[FloatArray],
    multiplier: FloatArray,
    temperature: float,
    tolerance: float,
) -> Dual:
    """Maximise the dual by Newton's method."""
    dual = Dual(costs, multiplier, temperature)
    for _ in range(_MAX_STEPS):
        surplus = dual.surplus()
        if (error := np.abs(np.linalg.eigvalsh(surplus)).max()) < tolerance:
            break
        if error > 1:  # Sinkhorn's step, which is exact if the shares commute
            dual = Dual(costs, dual.multiplier - temperature * surplus, temperature)
            continue
        step = dual.newton_step(surplus)
        for size in 0.4 ** np.arange(8):
            trial = Dual(costs, dual.multiplier - size * step, temperature)
            # A turn of the axes raises the shares in the second order.
            if trial.value < dual.value:
                multiplier = trial.multiplier - temperature * trial.surplus()
                trial = Dual(costs, multiplier, temperature)
            if trial.value >= dual.value - 1e-9:
                break
        dual = trial
    return dual


def assign(
    costs: Sequence[FloatArray],
    temperature: float,
    multiplier: FloatArray | None = None,
) -> Assignment:
    """Return the best shares.

    Parameters
    ----------
    costs : list of array, shape (n, n)
        Symmetric.
    temperature : float
        A class that costs this much more than another is e times less probable.
    multiplier : array, shape (n, n) | None
        That of the same problem with fewer classes. It only saves time.
    """
    warmer = (4, 1) if multiplier is not None else (16, 4, 1)
    if multiplier is None:
        multiplier = np.diag(np.min([np.diag(x) for x in costs], axis=0))
    for factor in warmer:
        classes = _within_reach(costs, multiplier, (_NEGLIGIBLE + factor) * temperature)
        tolerance = _TOLERANCE if factor == 1 else 0.3
        own = [costs[k] for k in classes]
        dual = _maximise(own, multiplier, factor * temperature, tolerance)
        # To first order, this keeps Σ Mₖ as it is at a quarter of the temperature.
        multiplier = dual.multiplier - 0.75 * dual.temperature * dual.summed(dual.logs)
    roots = dual.axes * np.sqrt(dual.weights)[:, np.newaxis]
    values, vectors = np.linalg.eigh(dual.total)
    roots = (vectors / np.sqrt(values)) @ vectors.T @ roots
    return Assignment(classes, roots @ roots.transpose(0, 2, 1), dual.multiplier)
