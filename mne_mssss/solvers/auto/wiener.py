"""Foster's inverse in coordinates where brain and disturbance are uncorrelated.

Each component there has a signal-to-disturbance ratio λ, and gets a gain.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._utils.linalg import eigh_descending, orthonormal, svd
from ..._utils.types import FloatArray
from .constants import BREAK_EVEN, MIN_GAIN, MIN_RATIO, UNIT_GAIN_LOSS, USEFUL_RATIO

Gains = Callable[[FloatArray], FloatArray]


def shrunken_gains(ratios: FloatArray, shrinkage: float) -> FloatArray:
    """Return λ / (λ + μ), which errs least at μ = 1, but no less than one half."""
    # The floor fades out below break-even, where a moved head can put a component.
    fade = ratios / np.maximum(ratios, BREAK_EVEN * shrinkage)
    return np.maximum(ratios / (ratios + shrinkage), MIN_GAIN * fade)


def unit_gains(ratios: FloatArray, least: float) -> FloatArray:
    """Return one, except under a ratio that no kept component has at rest."""
    return np.minimum(ratios / least, 1.0)


def amplified_noise(
    patterns: FloatArray, rows: FloatArray, ratios: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return where unit gains err more than the best, outside the filter's rows.

    The results are orthonormal patterns, the worst first, and the power along each.
    """
    span = orthonormal(rows.T)
    outside = patterns - span @ (span.T @ patterns)
    directions, sizes, _ = svd(outside / np.sqrt(ratios * (1 + ratios)))
    return directions, sizes**2


def _count_at_unit_gain(
    patterns: FloatArray,
    rows: FloatArray,
    ratios: FloatArray,
    total: float,
    spared: int,
) -> int:
    """Return how many components can pass whole, for a bounded rise of the error.

    One of power p errs by p if it is dropped, by p / λ if it passes whole, and by
    p / (1 + λ) at best. Weak ones are worth keeping: averaging will bring them out.
    """
    powers = np.sum(patterns**2, axis=0)
    allowed = (1 + UNIT_GAIN_LOSS) * (total - np.sum(powers * ratios / (1 + ratios)))
    errors = total - np.cumsum(powers * (1 - 1 / ratios))
    for count in range(int(np.sum(ratios > USEFUL_RATIO)), 1, -1):
        own, saved = slice(count), 0.0
        if spared:
            noise = amplified_noise(patterns[:, own], rows[own], ratios[own])[1]
            saved = noise[:spared].sum()
        if ratios[count - 1] > 1 or errors[count - 1] - saved < allowed:
            return count
    return 1


def visible_components(
    brain: FloatArray, whiten: FloatArray, shrinkage: float | None, spared: int = 0
) -> tuple[FloatArray, FloatArray, Gains]:
    """Return the mixtures of brain patterns that stand out from the disturbance.

    Parameters
    ----------
    brain : array, shape (n_channels, n_patterns)
        A square root of the brain's covariance.
    whiten : array, shape (n_channels, n_channels)
        Whitens the disturbance.
    shrinkage : float | None
        μ, or None for unit gains.
    spared : int
        Along this many patterns of amplified noise, unit gains are not needed.

    Returns
    -------
    weights : array, shape (n_patterns, n_components)
        Orthonormal columns, the best seen first.
    spectrum : array, shape (n_channels,)
        All singular values.
    gains : callable
    """
    white = whiten @ brain
    ratios, vectors = eigh_descending(white @ white.T)
    least = max(BREAK_EVEN * (shrinkage or 0), MIN_RATIO, 1e-13 * ratios[0])
    count = max(1, int(np.sum(ratios > least)))
    spectrum = np.sqrt(np.maximum(ratios, 0.0))
    weights = white.T @ vectors[:, :count] / spectrum[:count]
    if shrinkage is not None:
        return weights, spectrum, partial(shrunken_gains, shrinkage=shrinkage)
    rows, total = vectors[:, :count].T @ whiten, float(np.sum(brain**2))
    count = _count_at_unit_gain(brain @ weights, rows, ratios[:count], total, spared)
    least = min(ratios[count - 1], 1) / 2
    return weights[:, :count], spectrum, partial(unit_gains, least=least)


def wiener_inverse(brain: FloatArray, whiten: FloatArray, gains: Gains) -> FloatArray:
    """Return (Sᵀ Q⁻¹ S)⁻¹ Sᵀ Q⁻¹ for moments of unit variance, times the gains."""
    u, s, vt = svd(whiten @ brain)
    return (vt.T * (gains(s**2) / s)) @ u.T @ whiten
