"""What the waveforms of the strong components say about their sources."""

from dataclasses import dataclass

import numpy as np

from ..._utils.linalg import orthonormal
from ..._utils.types import FloatArray
from ...noise.excess import Excess
from ...streaming.time_scales import TimeScales
from .constants import (
    DRIFT_RATIO,
    EMPTY_SHARE,
    HISS_RAMP,
    HISS_WEIGHT,
    LOW_SHARE,
    MAINS_SHARE,
    USUAL_SLOW_SHARE,
)


@dataclass(frozen=True)
class Timing:
    """Quadratic forms that give shares of the waveform of a mixture of the excess.

    Attributes
    ----------
    unlike_brain : array, shape (n_sources, n_sources)
        The share that no cortex would make.
    slow : array, shape (n_sources, n_sources)
        The share under 3.5 Hz.
    shares : array, shape (n_bands, n_sources, n_sources)
        The share in each frequency band.
    counts : array, shape (n_bands,)
        The independent samples in each band.
    """

    unlike_brain: FloatArray
    slow: FloatArray
    shares: FloatArray
    counts: FloatArray


def _unlike_brain(unmix: FloatArray, scales: TimeScales) -> FloatArray:
    """Find mains hum, the tail of a movement, and the hiss of muscles.

    Slow brain waves fill the lowest band too, but the drifts beneath them are not
    many times stronger still, as they are when sensors move through a field.
    """

    def above(cov: FloatArray, within: FloatArray, limit: float) -> FloatArray:
        shares, mixtures = np.linalg.eigh(within.T @ unmix @ cov @ unmix.T @ within)
        return within @ mixtures[:, shares > limit]

    everything, fast = np.eye(len(unmix)), scales.fast.cov
    slow = above(scales.bands[0] - LOW_SHARE * fast, everything, 0)
    moving = above(scales.drift.cov - DRIFT_RATIO * fast, slow, 0)
    sure = orthonormal(np.c_[moving, above(scales.mains, everything, MAINS_SHARE)], 0.3)
    # How much is high depends on the sampling rate: the usual component is the mark.
    shares, hiss = np.linalg.eigh(unmix @ scales.bands[-1] @ unmix.T)
    usual = min(
        np.quantile(shares, 0.6), scales.counts[-1] / scales.counts.sum() * 0.75
    )
    hiss = hiss * np.sqrt(np.interp((shares - usual) / (1 - usual), HISS_RAMP, (0, 1)))
    hiss -= sure @ (sure.T @ hiss)
    return sure @ sure.T + HISS_WEIGHT * hiss @ hiss.T


def read_timing(excess: Excess, scales: TimeScales | None, with_drift: bool) -> Timing:
    """Return what is known of the waveforms, which without ``scales`` is nothing."""
    unmix = excess.patterns.T @ excess.precision
    count = len(unmix)
    if scales is None or not count:
        unit = np.eye(count)
        return Timing(0 * unit, USUAL_SLOW_SHARE * unit, unit[np.newaxis], np.zeros(1))
    bands, counts = scales.bands, scales.counts
    if with_drift:
        bands, counts = (
            np.r_[[scales.drift.cov], bands],
            np.r_[scales.drift.n_samples, counts],
        )
    values, vectors = np.linalg.eigh(unmix @ bands.sum(axis=0) @ unmix.T)
    # Patterns that are to be ignored have no waveform, and must not be blown up.
    unmix = (vectors / np.sqrt(np.maximum(values, 0.01))) @ vectors.T @ unmix
    # A band that the user has filtered out has as few samples as it has power.
    powers = np.maximum(np.tensordot(bands, excess.precision), 0)
    counts = np.minimum(counts, excess.n_independent * powers / powers.sum())
    shares = unmix @ bands @ unmix.T + EMPTY_SHARE * np.eye(count)
    return Timing(
        _unlike_brain(unmix, scales),
        shares[: 1 + with_drift].sum(axis=0),
        shares,
        counts,
    )
