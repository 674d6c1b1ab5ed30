"""Clearing measured patterns of what a finite recording has mixed into them."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..._utils.types import FloatArray, IntArray
from ...streaming.statistics import SampleCovariance
from .attribution import with_calibration_error
from .constants import FINE_CALIBRATION_ERRORS, MAX_CHANCE_POWER, OUTLIER


def _spikes(pattern: FloatArray, shape: FloatArray) -> FloatArray:
    """Return the part of a pattern that sits on a few channels, as jumps do."""
    spikes, prior = np.zeros(len(pattern)), with_calibration_error(shape, 0.03)
    for _ in range(3):
        precision = np.linalg.inv((pattern @ pattern) * prior + np.diag(spikes**2))
        misfit = precision @ pattern / np.diag(precision)  # from all other channels
        spikes = misfit * (np.abs(misfit) > OUTLIER * np.median(np.abs(misfit)))
        if not spikes.any():
            break
    return spikes


def clear_of_brain(
    components: tuple[FloatArray, FloatArray],
    chosen: IntArray,
    shapes: Sequence[FloatArray],
    background: FloatArray,
    sample: SampleCovariance,
) -> FloatArray:
    """Return the chosen patterns without the brain activity they met by chance.

    A measured pattern is the true one plus a draw from ``background`` / n_samples,
    where slow interference has few independent samples. The true one has about its
    own of the ``shapes``, apart from spikes, so the posterior mean takes much of the
    draw back out. ``components`` are all patterns, and the rows that unmix them.
    """
    patterns, unmix = components
    n = len(patterns)
    rest = np.eye(n) - patterns @ unmix
    expected = np.sum(rest @ background * rest)
    cleared = patterns[:, chosen]
    for pattern, row, shape in zip(cleared.T, unmix[chosen], shapes, strict=True):
        shape = shape if shape.any() else np.eye(n)
        draw = np.sum((rest @ (sample.error @ row)) ** 2) / expected
        chance = np.clip(draw, 1 / sample.n_samples, 0.1) * background
        spikes = _spikes(pattern, shape)
        size, options = np.sum((pattern - spikes) ** 2), []
        for error in FINE_CALIBRATION_ERRORS:
            true = size * with_calibration_error(shape, error) + np.diag(spikes**2)
            factor = cho_factor(true + chance, check_finite=False)
            solved = cho_solve(factor, pattern, check_finite=False)
            cost = pattern @ solved + 2 * np.log(np.diag(factor[0])).sum()
            options.append((cost, solved))
        pattern -= chance @ min(options, key=lambda option: option[0])[1]
    return cleared


def noise_within(
    patterns: FloatArray, brain: FloatArray, noise: FloatArray
) -> FloatArray:
    """Return the part of each brain pattern that is more likely sensor noise.

    Slow drifts of different sensors correlate by chance, and come out of the excess
    mixed with weak brain sources. The share of each is fitted for every pattern.
    """
    deviation = np.sqrt(noise)[:, np.newaxis]
    values, vectors = np.linalg.eigh(brain / (deviation * deviation.T))
    white = vectors.T @ (patterns / deviation)
    levels = np.median(values) * np.r_[0, 2.0 ** np.arange(-6, 12)][:, np.newaxis]
    totals = values + levels
    sizes = (1 / totals) @ white**2
    costs = np.log(sizes) + np.log(totals).mean(axis=1, keepdims=True)
    # Past this it is no noise, but a strong source that the prior describes badly.
    costs[sizes * levels > MAX_CHANCE_POWER] = np.inf
    share = (levels / totals)[costs.argmin(axis=0)].T
    return deviation * (vectors @ (share * white))
