"""Telling the heart's field from the brain's response to the heartbeat.

The response comes during the T wave, so the two are measured as one pattern, and a
filter against that would remove both. But the heart's field is that of currents in the
chest. What the pattern has beyond those, and a brain could make, is the response. And
what the chest gives is interference even where it is too weak to be measured, since an
average over the beats would show it.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import dct, idct
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.signal import find_peaks

from .._utils.linalg import gram, ramp, svd, whitener
from .._utils.types import FloatArray, IntArray
from ..forward.dipoles import current_element_basis
from .covariances import LearnedModel
from .labels import LEAST_EVENTS, Waveforms, locked_covariance
from .prior import SourcePrior, in_head

# The heart from the centre of the skull, in units of the skull's radius; how far off
# it may be in metres; and the number of patterns that hold the fields of that region.
_HEART, _EXTENT, _N_CHEST = (0.0, 0.0, -4.3), 0.04, 24
# Seconds after the R wave. Before the first, the brain has not heard of the beat.
_RESPONSE_SECONDS, _SHORTEST_BEAT = (0.15, 0.6), 0.35
_QRS_SECONDS, _N_SEARCHES = 0.08, 3
# The response may have this share of the amplitude of all ongoing activity.
_RESPONSE_SIZE = 0.1
# Shares of a waveform's power: that which comes with the QRS complex, that which
# follows the beats at all, and that which is the brain's and the noise's.
_IN_QRS, _LOCKED, _BACKGROUND = (0.05, 0.3), (0.03, 0.12), (0.1, 0.3)
# Patterns hardly count under these shares of the heart's size, and of the brain's.
_FAINT, _FAINT_OTHER = 0.02, 0.1
# The heart's current turns during a beat. Its fields in all directions together get
# this many times the power that is measured.
_TURNED = 2.0


def _peaks(sizes: FloatArray, sfreq: float) -> IntArray:
    """Return the samples of the largest peaks, at least a beat apart."""
    peaks = find_peaks(sizes, distance=max(1.0, _SHORTEST_BEAT * sfreq))[0]
    return peaks[sizes[peaks] > 0.55 * np.quantile(sizes[peaks], 0.75)]


def _without_tones(values: FloatArray, sfreq: float) -> FloatArray:
    """Return waveforms in which no frequency stands out from those within 2 Hz."""
    cosines = dct(values, norm="ortho")
    powers = np.mean(cosines**2, axis=0)
    around = median_filter(powers, round(8 * len(powers) / sfreq) | 1, mode="mirror")
    return np.asarray(
        idct(cosines / np.maximum(powers / (3 * around), 1), norm="ortho")
    )


def find_beats(values: FloatArray, pulses: IntArray, sfreq: float) -> IntArray:
    """Return the samples of the R waves, which some rows of the waveforms show.

    Muscles have peaks in those rows too. So the mean beat of all the waveforms is
    searched for, and the row that leads to the most regular beats is believed.
    """
    reach, cov = round(_QRS_SECONDS * sfreq / 2), gram(values)
    whiten = whitener(cov + 1e-9 * np.trace(cov) * np.eye(len(cov)))[1]
    white = _without_tones(whiten @ values, sfreq)  # or beats would lock to the mains
    windows = sliding_window_view(
        np.pad(white, ((0, 0), (reach, reach))), 2 * reach + 1, 1
    )
    loudness = uniform_filter1d(np.sum(white**2, axis=0), 2 * reach + 1)
    loudness = np.sqrt(np.maximum(loudness, np.median(loudness)))

    def from_row(row: int) -> IntArray:
        beats = _peaks(np.abs(values[row]), sfreq)
        for _ in range(_N_SEARCHES):
            mean = np.median(windows[:, beats], axis=1)
            beats = _peaks(np.einsum("ctk,ck->t", windows, mean) / loudness, sfreq)
        return beats

    def irregularity(beats: IntArray) -> float:
        if len(beats) < LEAST_EVENTS:
            return np.inf
        intervals = np.diff(beats)  # a median forgives the beats that are missed
        return float(np.median(np.abs(intervals / np.median(intervals) - 1)))

    return min(map(from_row, pulses), key=irregularity)


def _span(patterns: FloatArray, least: float) -> FloatArray:
    """Return orthogonal axes for patterns, of unit length well above a power."""
    axes, sizes, _ = svd(patterns)
    return np.asarray(axes * sizes / np.sqrt(sizes**2 + least))


def _chest_fields(prior: SourcePrior) -> FloatArray:
    """Return the fields of currents wherever the heart may be, at unit power in all."""
    geometry, middle = prior.geometry, in_head(prior.geometry.head, np.array(_HEART))
    places = middle + _EXTENT * np.array(list(product((-1, 0, 1), repeat=3)))
    fields = current_element_basis(geometry.coils.simplified(), places)
    axes, sizes, _ = svd(fields[geometry.sensors.good])
    return np.asarray(axes * sizes / np.linalg.norm(sizes))[:, :_N_CHEST]


def with_heart_in_chest(
    learned: LearnedModel, prior: SourcePrior, waveforms: Waveforms, pulses: IntArray
) -> LearnedModel:
    """Return the model whose heart is only the heart. The ``pulses`` show its beats."""
    sfreq, ongoing = waveforms.sfreq, prior.leads * learned.amplitudes
    # Waveforms have unit power, but a weak component's is mostly brain and noise.
    background = gram(learned.unmix @ np.c_[ongoing, np.diag(np.sqrt(learned.noise))])
    unit = np.eye(len(background))
    # These are matrices, since the components are only one basis among many.
    weights = learned.outside @ (unit - ramp(background, *_BACKGROUND))
    weights = weights @ (unit - ramp(np.atleast_2d(np.cov(waveforms.values)), 1.5, 2.5))
    axes, sizes, _ = svd(weights)
    beats = find_beats(waveforms.values, pulses, sfreq)
    if len(beats) < LEAST_EVENTS or not (used := sizes > 1e-6).any():
        return learned
    weights = axes[:, used] * sizes[used]
    values, patterns = weights.T @ waveforms.values, learned.patterns @ weights
    first, last = (round(x * sfreq) for x in _RESPONSE_SECONDS)
    early, late = (
        locked_covariance(values, beats + start, stop - start) / values.shape[1]
        for start, stop in ((-first, first), (first, last))
    )
    # Every choice is gradual, or the filter would jump with the slightest change.
    heart = patterns @ ramp(early + late, *_LOCKED)
    if not heart.any():
        return learned
    # The filter is blind to the other sources, so any amount of them may be mixed in.
    # Only what lies beyond them tells the heart's size.
    others = _span(patterns - heart, _FAINT_OTHER**2 * np.sum(ongoing**2))
    chest = _chest_fields(prior)
    own = [np.sum((x - others @ (others.T @ x)) ** 2) for x in (heart, chest)]
    power = own[0] / own[1]
    both = _span(np.c_[others, chest], _FAINT**2 / chest.shape[1])
    rest = heart - both @ (both.T @ heart)
    error = np.sum(rest**2) / np.maximum(len(both) - np.sum(both**2), 1) / power
    response = _RESPONSE_SIZE**2 * gram(ongoing)
    cov = response + power * (gram(np.c_[chest, others]) + error * np.eye(len(chest)))
    whiten = whitener(cov)[1]
    taken = response @ whiten.T @ (whiten @ patterns @ ramp(late, *_LOCKED))
    # What the QRS complex has too is the heart's, even where no chest would give it.
    taken -= taken @ ramp(early, *_IN_QRS)
    corrected = learned.patterns - taken @ axes[:, used].T
    turned = np.sqrt(_TURNED * power) * chest
    return replace(learned, patterns=corrected).also_against(turned)
