"""Taking the brain's response to the heartbeat out of the heart's measured pattern.

The response comes during the T wave, so the two are measured as one pattern, and a
filter against that would remove both. But the heart's field is that of currents in the
chest. What the pattern has beyond those, and a brain could make, is the response.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.signal import find_peaks

from .._utils.linalg import eigh_descending, gram, orthonormal, ramp, whitener
from .._utils.types import FloatArray, IntArray
from ..forward.dipoles import (
    by_source,
    current_element_basis,
    dipole_spans,
    scan_dipoles,
)
from .covariances import LearnedModel
from .labels import LEAST_EVENTS, Waveforms, locked_covariance
from .prior import SourcePrior, in_head

# The heart from the centre of the skull, in units of the skull's radius, and the steps
# in metres by which it is searched for. It is about as large as the last but two.
_HEART, _STEPS, _EXTENT = (0.0, 0.0, -4.3), (0.06, 0.04, 0.02, 0.01, 0.005), 0.02
_NEIGHBOURS = np.array(list(product((-1, 0, 1), repeat=3)))
# Seconds after the R wave. Before the first, the brain has not heard of the beat.
_RESPONSE_SECONDS, _SHORTEST_BEAT = (0.15, 0.6), 0.35
# The response may have this share of the amplitude of all ongoing activity.
_RESPONSE_SIZE = 0.1
_IN_QRS = (0.05, 0.3)  # shares of a waveform's power


def _beats(waveform: FloatArray, sfreq: float) -> IntArray:
    """Return the samples of the R waves, which are the sharpest peaks."""
    power = waveform**2
    peaks = find_peaks(power, distance=max(1.0, _SHORTEST_BEAT * sfreq))[0]
    return peaks[power[peaks] > 0.3 * np.quantile(power[peaks], 0.75)]


def _chest_fields(
    prior: SourcePrior, patterns: FloatArray, others: FloatArray
) -> FloatArray:
    """Return the fields of a heart where it best explains patterns, beside others."""
    geometry, place = prior.geometry, in_head(prior.geometry.head, np.array(_HEART))

    def fields(places: FloatArray) -> FloatArray:
        coils = geometry.coils.simplified()
        return current_element_basis(coils, places)[geometry.sensors.good]

    for step in _STEPS:
        own = fields(places := place + step * _NEIGHBOURS)
        spans = dipole_spans(by_source(own - others @ (others.T @ own)))
        place = places[scan_dipoles(spans, patterns).sum(axis=1).argmax()]
    return fields(place + _EXTENT * _NEIGHBOURS[np.abs(_NEIGHBOURS).sum(axis=1) < 2])


def without_heartbeat_response(
    learned: LearnedModel, prior: SourcePrior, waveforms: Waveforms, pulse: int
) -> LearnedModel:
    """Return the model whose heart is only the heart. The ``pulse`` shows the beats."""
    sfreq, ongoing = waveforms.sfreq, prior.leads * learned.amplitudes
    # Waveforms have unit power, but a weak component's is mostly brain and noise.
    background = np.sum((learned.unmix @ ongoing) ** 2, axis=1)
    background += learned.unmix**2 @ learned.noise
    is_outside = learned.is_outside & (np.var(waveforms.values, axis=1) < 2)
    is_outside &= background < 0.2
    beats = _beats(waveforms.values[pulse], sfreq)
    if len(beats) < LEAST_EVENTS or not is_outside.any():
        return learned
    values, patterns = waveforms.values[is_outside], learned.patterns[:, is_outside]
    first, last = (round(x * sfreq) for x in _RESPONSE_SECONDS)
    early, late = (
        locked_covariance(values, beats + start, stop - start) / values.shape[1]
        for start, stop in ((-first, first), (first, last))
    )
    # The filter is blind to the other sources, so any amount of them may be mixed in.
    shares, mixtures = eigh_descending(early + late)
    count = np.sum(shares[:3] > 0.1 * shares[0])
    heart, others = patterns @ mixtures[:, :count], patterns @ mixtures[:, count:]
    span = orthonormal(others)
    chest = _chest_fields(prior, heart, span)
    rest = heart - (both := orthonormal(np.c_[others, chest], 1e-2)) @ (both.T @ heart)
    error = np.sum(rest**2) / max(len(both) - both.shape[1], 1) / np.sum(heart**2)
    mixture = eigh_descending(late)[1][:, 0]
    power = np.sum((patterns @ mixture) ** 2)
    response = _RESPONSE_SIZE**2 * gram(ongoing)
    cov = power * (gram(chest) / np.mean(chest**2) / chest.size + gram(span))
    cov += response + power * error * np.eye(len(cov))
    whiten = whitener(cov)[1]
    taken = response @ whiten.T @ (whiten @ patterns @ mixture)
    # What the QRS complex has too is the heart's, even where no chest would give it.
    mixture = mixture - ramp(early, *_IN_QRS) @ mixture
    corrected = learned.patterns.copy()
    corrected[:, is_outside] -= np.outer(taken, mixture)
    return replace(learned, patterns=corrected)
