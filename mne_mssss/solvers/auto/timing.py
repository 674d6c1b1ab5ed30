"""What the waveforms of the strong patterns say about their sources."""

from typing import NamedTuple

import numpy as np

from ..._utils.linalg import ramp
from ..._utils.types import FloatArray
from ...noise.excess import Excess
from ...streaming.time_scales import TimeScales


class Timing(NamedTuple):
    """Quadratic forms F, where vᵀ F v is a share of the waveform of a mixture v.

    Attributes
    ----------
    slow : array, shape (n_patterns, n_patterns)
        One where it lies mostly under 10 Hz, as that of blinks does.
    high : array, shape (n_patterns, n_patterns)
        One where nearly all of it lies over 70 Hz, as that of head-position coils does.
    emg : array, shape (n_patterns, n_patterns)
        One where it lies mostly over 30 Hz and is broadband, as that of muscles is.
    bands : array, shape (n_bands, n_patterns, n_patterns)
        In each frequency band.
    """

    slow: FloatArray
    high: FloatArray
    emg: FloatArray
    bands: FloatArray


def _emg_form(bands: FloatArray, excess: Excess, scales: TimeScales) -> FloatArray:
    """Return the form of a muscle's spectrum, from those of the bands over 30 Hz."""
    over, unit = bands.sum(axis=0), np.eye(bands.shape[1])
    white = scales.counts[-len(bands) :].sum() / scales.counts.sum()
    # How much is over 30 Hz depends on the low-pass: the usual pattern is the mark.
    usual = min(np.quantile(np.linalg.eigvalsh(over), 0.6), 0.75 * white)
    form = ramp((over - usual * unit) / (1 - usual), 0.25, 0.5)
    # A gamma rhythm is as fast, but does not reach from under 70 to over 90 Hz.
    # Most directions hold sensor noise, which shows what a flat spectrum has in each.
    rows = excess.unmix
    flat = np.median(np.sum(rows @ scales.bands[-len(bands) :] * rows, axis=2), axis=1)
    for band in (-1, 1):
        if flat[band] > 0.05 * flat.sum() > 0:
            present = ramp(bands[band] * flat.sum() / flat[band], 0.2, 0.5)
            form = present @ form @ present
    return form


def read_timing(excess: Excess, scales: TimeScales | None, with_drift: bool) -> Timing:
    """Return what is known of the waveforms, which without ``scales`` is nothing."""
    unmix = excess.patterns.T @ excess.precision
    unit = np.eye(len(unmix))
    if scales is None or not len(unmix):
        return Timing(unit / 2, 0 * unit, 0 * unit, unit[np.newaxis])
    bands = unmix @ np.r_[[with_drift * scales.drift.cov], scales.bands] @ unmix.T
    values, vectors = np.linalg.eigh(bands.sum(axis=0))
    # A pattern that has barely faded in has no waveform, and must not be blown up.
    scale = (vectors / np.sqrt(np.maximum(values, 0.01))) @ vectors.T
    bands = scale @ bands @ scale
    slow, high = bands[:3].sum(axis=0), bands[-2:].sum(axis=0)
    emg = _emg_form(bands[-4:], excess, scales)
    return Timing(ramp(slow, 0.5, 0.75), ramp(high, 0.8, 0.95), emg, bands)
