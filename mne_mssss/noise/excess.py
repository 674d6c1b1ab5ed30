"""What a measured covariance holds beyond a model of it."""

from dataclasses import dataclass

import numpy as np

from .._utils.linalg import eigh_descending, floored_inverse, whitener
from .._utils.types import FloatArray
from ..streaming.statistics import SampleCovariance

_MEDIAN_SQUARED_NORMAL = 0.455
_EMPTY = 1e-3  # of the modelled variance


@dataclass(frozen=True)
class Excess:
    """The low-rank part E Eᵀ that completes a model Σ₀, so that Σ = Σ₀ + E Eᵀ.

    Attributes
    ----------
    patterns : array, shape (n_channels, n_sources)
        E, the strongest first.
    precision : array, shape (n_channels, n_channels)
        Σ⁻¹.
    observed : array, shape (n_channels, n_channels)
        Σ⁻¹ C Σ⁻¹. The likelihood grows with a component's power where this
        exceeds ``precision`` along the component.
    n_independent : float
        The effective number of samples.
    n_independent_strong : float
        The same for the strongest components, which are usually slower.
    """

    patterns: FloatArray
    precision: FloatArray
    observed: FloatArray
    n_independent: float
    n_independent_strong: float


def _count_independent(sample: SampleCovariance, unmix: FloatArray) -> float:
    """Infer the number of samples from chance correlations of unit-variance rows."""
    errors = (unmix @ sample.error @ unmix.T)[np.triu_indices(len(unmix), 1)]
    variance = np.median(errors**2) / _MEDIAN_SQUARED_NORMAL
    return float(1 / max(variance, 1 / sample.n_samples))


def find_excess(sample: SampleCovariance, model: FloatArray, margin: float) -> Excess:
    """Keep the directions that exceed the model by more than chance could.

    Chance reaches the Marchenko–Pastur edge, (1 + √(n_channels / n_samples))².
    """
    n = len(model)
    root, inverse = whitener(model)
    ratios, vectors = eigh_descending(inverse @ sample.cov @ inverse.T)
    ratios = np.maximum(ratios, 0.0)
    unmix = vectors.T @ inverse
    level = unmix / np.sqrt(np.maximum(ratios, 1.0))[:, np.newaxis]
    # Only directions in which the data vary say anything about sampling error.
    n_independent = _count_independent(sample, level[: max(2, np.sum(ratios > 0.1))])
    if (rank := int(np.sum(ratios > _EMPTY))) < n / 2:
        n_independent = min(n_independent, max(rank, 3))
    strong = ratios > margin * (1 + np.sqrt(n / n_independent)) ** 2
    # Every component uses up a sample. Unless most are left for the model, and that
    # loss is allowed for, the model shrinks until all the data are excess.
    strong[int(min(n / 2, n_independent / 3)) :] = False
    fitted = np.where(strong, ratios, 1.0)
    ratios = np.where(strong, ratios, ratios / (1 - strong.sum() / n_independent))
    return Excess(
        patterns=root @ vectors[:, strong] * np.sqrt(ratios[strong] - 1),
        precision=(unmix.T / fitted) @ unmix,
        observed=(unmix.T * (ratios / fitted**2)) @ unmix,
        n_independent=n_independent,
        n_independent_strong=_count_independent(sample, level[: max(10, strong.sum())]),
    )


def private_variance(cov: FloatArray) -> FloatArray:
    """Estimate the variance that each channel shares with no other."""
    if not (varies := np.diag(cov) > 0).all():
        partial = np.zeros(len(cov))
        if varies.any():
            partial[varies] = private_variance(cov[np.ix_(varies, varies)])
        return partial
    unpredicted = variance = 1 / np.diag(floored_inverse(cov))
    # With few independent samples the others predict any channel exactly, so
    # what remains beyond the leading components sets a lower bound.
    for _ in range(3):
        values, vectors = eigh_descending(cov / np.sqrt(np.outer(variance, variance)))
        first = int(np.sum(values > 1e-13 * values[0])) // 3
        tail = vectors[:, first:] ** 2 @ np.maximum(values[first:], 0.0)
        variance = np.maximum(unpredicted, tail * variance)
    return np.maximum(variance, 1e-13 * np.diag(cov))


def factor_model(sample: SampleCovariance) -> FloatArray:
    """Return the patterns that stand out from independent sensor noise."""
    noise = start = private_variance(sample.cov)
    for _ in range(6):
        excess = find_excess(sample, np.diag(noise), margin=1.2)
        step = np.diag(excess.observed) / np.diag(excess.precision)
        noise = np.maximum(noise * step, 1e-3 * start)
    return excess.patterns
