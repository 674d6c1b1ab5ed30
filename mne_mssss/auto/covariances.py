"""The covariances of each frequency band: as measured, and as the model divides them.

The model is C = B + R + N. The brain B is a sum over lead fields with smoothly
varying power, plus a few strong sources. The interference R is a sum over
external harmonics, plus a few measured patterns. The noise N is diagonal.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import mne
import numpy as np
from numpy.typing import ArrayLike

from .._utils.arguments import arg
from .._utils.channels import find_names, named_columns
from .._utils.linalg import (
    eigh_descending,
    orthonormal,
    pseudo_inverse,
    ramp,
    to_correlation,
    whitened,
    whitener,
)
from .._utils.log import log, log_progress
from .._utils.types import BoolArray, FloatArray, PathLike
from ..data.bands import (
    SAMPLES_PER_CHANNEL,
    drift_blocks,
    high_band,
    low_band,
    noise_factor,
    top_frequency,
)
from ..data.recording import Recording, count_clean
from ..data.statistics import (
    PART_EDGES,
    Excess,
    SampleCovariance,
    TimeScales,
    factor_model,
    measure,
    measure_apart,
    private_variance,
)
from ..fit.geometry import Geometry, dipole_sources
from ..fit.measurements import Measurements
from ..forward.patterns import MODEL_ERROR
from ..forward.sensors import Sensors
from ..io.reading import add_filename_to_error, read_dipoles
from .classification import (
    BRAIN,
    EYES,
    KEPT_FROM,
    UNCERTAIN_RANGE,
    SpectralEvidence,
    classify,
    split_excess,
)
from .prior import SourcePrior, fit_background
from .single_sources import SourceFits, second_opinion

# Shorter recordings have too few samples for a spectrum, or for two filters.
_SPECTRUM_SECONDS, _DRIFT_SECONDS = 4.0, 10.0
# Drift over the rest, beyond chance, between which it comes to be modelled by itself. A
# 1/f spectrum has about 0.3.
_STRONG_DRIFT = (1.5, 3.0)
# With fewer independent samples a band's covariance says less than the whole one's.
_MIN_BAND_SAMPLES = 40
_N_OPINIONS = 3


@dataclass(frozen=True)
class HighBand:
    """What a recording holds above the brain's band, and each sensor's noise there."""

    recording: Recording
    sample: SampleCovariance
    noise: FloatArray


@dataclass(frozen=True)
class Band:
    """What is measured of one frequency band, scaled.

    Attributes
    ----------
    sample, room : SampleCovariance
        Of the recording, and of any empty room at the same frequencies.
    lowest : float
        The band's lower edge in Hz.
    scales : TimeScales | None
        The parts of its spectrum, if they can tell blinks and muscles from a brain.
    noise_factor : float
        The filter is designed for this many times the sensor noise of the band.
    drift : SampleCovariance | None
        Of its drifts, if they differ too much from the rest to be wholly in ``sample``.
    drift_apart : float
        The share of them that is not.
    high : HighBand | None
        What lies above the brain's frequencies, if this band reaches there.
    """

    sample: SampleCovariance
    room: SampleCovariance | None = None
    lowest: float = 0.0
    scales: TimeScales | None = None
    noise_factor: float = 1.0
    drift: SampleCovariance | None = None
    drift_apart: float = 0.0
    high: HighBand | None = None
    warnings: Sequence[str] = ()


def above(recording: Recording, sensors: Sensors, edge: float) -> HighBand | None:
    """Return the scaled covariance above an edge, if the recording reaches there."""
    if (high := high_band(recording, edge)) is None:
        return None
    sample = measure(high)[0].transformed(sensors.to_scaled(sensors.good_names))
    return HighBand(high, sample, private_variance(sample.cov))


def removed_directions(
    sensors: Sensors, sample: SampleCovariance, high: HighBand | None, known: FloatArray
) -> FloatArray:
    """Return the scaled patterns that were projected out unsaid, beyond known ones."""
    if high is not None:  # a short recording needs all its samples to show its rank
        sample = _sum(
            [sample, high.sample], max(sample.n_samples, high.sample.n_samples)
        )
    n, known = len(sample.cov), orthonormal(known)
    typical = np.median(np.diag(sample.cov))
    sample = replace(sample, cov=sample.cov + typical * known @ known.T)
    correlation, deviation = to_correlation(sample.cov)
    values, vectors = eigh_descending(correlation)
    # Too few samples also leave directions empty, but other ones in each half.
    one_half = (sample.cov + sample.error) / np.outer(deviation, deviation)
    half = np.linalg.eigvalsh(one_half)
    logs = np.log10(np.maximum(values / values[0], 1e-17))
    rank = int(np.argmax(-np.diff(logs) * (logs[1:] < -11))) + 1
    gap = logs[rank - 1] - logs[rank]
    in_half = np.sum(half > values[0] * 10 ** (logs[rank] + gap / 2))
    if (
        logs[rank] >= -11
        or gap < 2
        or in_half < rank
        or sample.n_samples < 2 * rank + 4
    ):
        return np.zeros((n, 0))
    if n - rank > n // 4:
        raise ValueError(
            f"The data have rank {rank} on {n} channels, too low to tell brain from "
            "noise: they were filtered before, or simulated without sensor noise. "
            f"Start from the unprocessed recording, or use {arg('method', 'sss')}."
        )
    log(
        f"The data have rank {rank} on {n} channels: ignoring the {n - rank} missing"
        " directions"
    )
    # A projector is orthogonal in SI units, which fixes what it removed.
    matrix = sensors.to_scaled(sensors.good_names)
    return orthonormal(matrix @ matrix.T @ (vectors[:, rank:] / deviation[:, None]))


def room_patterns(band: Band) -> FloatArray:
    """Return the room's patterns, none stronger than the recording shows it to be.

    A source that has since gone quiet, or a sensor that has been moved, would
    otherwise take brain signal out for nothing.
    """
    if band.room is None or not np.all(np.diag(band.room.cov) > 0):
        return band.sample.cov[:, :0]  # a room may lack these frequencies
    patterns = factor_model(band.room)
    # The room's own noise stands in where a short recording has no samples.
    noise = np.diag(private_variance(band.room.cov))
    white = whitener(band.sample.cov + noise)[1] @ patterns
    ratios, mixtures = eigh_descending(white.T @ white)
    return patterns @ mixtures / np.sqrt(np.maximum(ratios, 1.0))


def _sum(samples: Sequence[SampleCovariance], n_samples: int) -> SampleCovariance:
    cov, error = np.sum([(x.cov, x.error) for x in samples], axis=0)
    return SampleCovariance(cov, error, n_samples)


def _seconds(recording: Recording) -> float:
    return count_clean(recording) / recording.sfreq


def _drift_apart(scales: TimeScales) -> float:
    """Return from 0 to 1 how far some pattern drifts more than it varies otherwise."""
    fast = scales.fast.cov
    whiten = whitener(fast + 1e-9 * np.diag(np.diag(fast)))[1]
    # Few samples of drift reach a high ratio by chance alone.
    chance = (1 + np.sqrt(len(fast) / scales.drift.n_samples)) ** 2
    largest = np.linalg.eigvalsh(whitened(scales.drift.cov, whiten))[-1]
    return float(np.interp(largest / chance, _STRONG_DRIFT, (0, 1)))


def _with_drift(scales: TimeScales, share: float) -> SampleCovariance:
    """Return the covariance with a share of the drifts."""
    drift, fast = scales.drift, scales.fast
    return SampleCovariance(
        fast.cov + share * drift.cov,
        fast.error + share * drift.error,
        fast.n_samples + round(share * drift.n_samples),
    )


def _room(
    measurements: Measurements, edges: Sequence[float] = ()
) -> list[SampleCovariance | None]:
    room, sensors = measurements.room, measurements.sensors
    if room is None:
        return [None] * (len(edges) + 1)
    scale = np.eye(sensors.good.sum()) / np.sqrt(measurements.n_averaged)
    return [x.transformed(scale) for x in room.covariances(sensors, edges)]


def _one_band(
    recording: Recording, measurements: Measurements, scales: TimeScales | None
) -> Band:
    """Return the brain's band, with its drifts apart if they are strong."""
    sensors = measurements.sensors
    other = measurements.room
    (room,) = _room(measurements)
    if scales is None:
        matrix = sensors.to_scaled(sensors.good_names)
        return Band(measure(recording)[0].transformed(matrix), room)
    is_long = recording.times is None and _seconds(recording) >= _DRIFT_SECONDS
    is_long &= scales.fast.n_samples > SAMPLES_PER_CHANNEL * len(recording.picks)
    if not (apart := _drift_apart(scales) if is_long else 0.0):
        return Band(_with_drift(scales, 1.0), room, scales=scales)
    if other and other.recording and _seconds(other.recording) >= _SPECTRUM_SECONDS:
        own = measure_apart(other.recording).transformed(sensors.to_scaled(other.names))
        room = _with_drift(own, 1 - apart)
    sample = _with_drift(scales, 1 - apart)
    return Band(sample, room, scales=scales, drift=scales.drift, drift_apart=apart)


def _divided_bands(
    recording: Recording,
    measurements: Measurements,
    scales: TimeScales | None,
    edges: Sequence[float],
) -> tuple[list[Band], SampleCovariance]:
    """Return the bands between the user's edges, and the covariance of them all."""
    matrix = measurements.sensors.to_scaled(measurements.sensors.good_names)
    samples = [x.transformed(matrix) for x in measure(recording, edges)]
    total, sfreq, bands = _sum(samples, samples[0].n_samples), recording.sfreq, []
    parts = zip(
        samples, _room(measurements, edges), pairwise([0, *edges, np.inf]), strict=True
    )
    for sample, room, (low, high) in parts:
        # Without the slow frequencies beside it, a brain's spectrum is like a muscle's.
        own = scales.below(high) if scales and low < PART_EDGES[0] else None
        band, top = Band(sample, room, low, own), min(high, sfreq / 2)
        if (count := 2 * (top - low) * total.n_samples / sfreq) < _MIN_BAND_SAMPLES:
            warning = (
                f"The band from {low:g} to {top:g} Hz has only {count:.0f} independent"
                " samples, so it gets the filter of the whole recording. Widen it."
            )
            band = Band(total, _room(measurements)[0], low, scales, warnings=[warning])
        bands.append(band)
    return bands, total


def measure_bands(
    recording: Recording, measurements: Measurements, edges: Sequence[float]
) -> tuple[list[Band], SampleCovariance, Recording]:
    """Measure the user's bands, or else the brain's.

    The other results are the covariance of all the bands, and the recording up to the
    top of the brain's band.
    """
    sensors, room = measurements.sensors, measurements.room
    # The user's top band is given an octave.
    edge = max([top_frequency(recording), *(2 * x for x in edges)])
    low, high, scales = (
        low_band(recording, edge),
        above(recording.undisturbed(), sensors, edge),
        None,
    )
    measurements = replace(measurements, room=room and room.under(edge))
    if _seconds(low) >= _SPECTRUM_SECONDS and len(drift_blocks(low)) >= 2:
        scales = measure_apart(low).transformed(sensors.to_scaled(sensors.good_names))
    if edges:
        bands, total = _divided_bands(low, measurements, scales, edges)
    else:
        factor = noise_factor(recording.info, np.inf if high is None else edge)
        bands = [replace(_one_band(low, measurements, scales), noise_factor=factor)]
        total = bands[0].sample
    return [*bands[:-1], replace(bands[-1], high=high)], total, low.undisturbed()


def protected_patterns(
    protect: mne.Dipole | PathLike | ArrayLike | None, geometry: Geometry
) -> FloatArray:
    """Return orthonormal scaled patterns at the good channels."""
    sensors, good = geometry.sensors, geometry.sensors.good
    if protect is None:
        return np.zeros((good.sum(), 0))
    if isinstance(protect, os.PathLike) or (
        isinstance(protect, str) and "." in protect
    ):
        with add_filename_to_error(protect):
            return protected_patterns(read_dipoles(protect), geometry)
    if isinstance(protect, mne.Dipole):
        patterns = dipole_sources(protect, geometry)(geometry.coils)[good]
    elif found := named_columns(protect, sensors.names, geometry.info["ch_names"]):
        patterns = found[0][find_names(sensors.good_names, found[1])]
        patterns = patterns * sensors.good_scale[:, np.newaxis]
    else:
        raise ValueError(
            f"{arg('protect')} takes a Dipole, its file, or an array of shape "
            f"({len(good)}, n_patterns) with a row for each MEG channel."
        )
    if not (np.isfinite(patterns).all() and patterns.any(axis=0).all()):
        raise ValueError(
            f"A pattern of {arg('protect')} is zero or not finite on the good channels."
            " Compute it again."
        )
    # The dipoles of one fit over time differ by less than any head model is exact.
    span = orthonormal(patterns, 1e-3)
    if span.shape[1] > good.sum() // 4:
        raise ValueError(
            f"{arg('protect')} has {span.shape[1]} independent patterns, and would let "
            f"interference through with them. Name at most {good.sum() // 4}."
        )
    return span


def _root(share: FloatArray) -> FloatArray:
    values, vectors = np.linalg.eigh(share)
    return vectors[:, values > 1e-12] * np.sqrt(values[values > 1e-12])


@dataclass(frozen=True)
class LearnedModel:
    """The fitted covariances.

    Attributes
    ----------
    power : array, shape (n_sources,)
        Of the ongoing activity around each source.
    amplitudes : array, shape (3 * n_sources,)
        The rms strength of each lead field that follows from it.
    patterns : array, shape (n_channels, n_components)
        The strong components A, at their rms amplitude.
    unmix : array, shape (n_components, n_channels)
        Gives their waveforms, at about unit size.
    outside : array, shape (n_components, n_components)
        A outside Aᵀ belongs to R, and the rest of A Aᵀ to B.
    posterior : array, shape (n_kinds, n_components)
        The probability of each kind of source.
    in_room : array, shape (n_components,)
        How far the empty room explains each.
    is_high : array of bool, shape (n_components,)
        Whether each is interference that lies only over 70 Hz.
    named : array, shape (n_channels, n_named)
        The user's part of B: what is protected, and the artefacts that are to stay.
    noise : array, shape (n_channels,)
        Variance of each sensor.
    steady : array, shape (n_channels, n_patterns)
        A square root of the rest of R.
    rest : array, shape (n_channels, n_channels)
        That rest, and N.
    n_independent : float
    """

    power: FloatArray
    amplitudes: FloatArray
    patterns: FloatArray
    unmix: FloatArray
    outside: FloatArray
    posterior: FloatArray
    in_room: FloatArray
    is_high: BoolArray
    named: FloatArray
    noise: FloatArray
    steady: FloatArray
    rest: FloatArray
    n_independent: float

    @property
    def is_outside(self) -> BoolArray:
        """Which components are taken for interference."""
        return (self.posterior[BRAIN] < KEPT_FROM) & (np.diag(self.outside) > 0)

    @cached_property
    def strong(self) -> FloatArray:
        """A square root of the strong sources' part of B."""
        inside = np.eye(len(self.outside)) - self.outside
        return np.c_[self.patterns @ _root(inside), self.named]

    @cached_property
    def interference(self) -> FloatArray:
        """A square root of their part of R."""
        return self.patterns @ _root(self.outside)

    @property
    def interference_plus_noise(self) -> FloatArray:
        """R + N."""
        return self.interference @ self.interference.T + self.rest

    @property
    def eyes(self) -> FloatArray:
        """Each component's pattern, as far as it is removed and probably theirs.

        A probability counts, and no label, so that no label changes the filter.
        """
        are_eyes = np.interp(self.posterior[EYES], (0.2, 0.8), (0, 1))
        return self.patterns * are_eyes * np.diag(self.outside)

    def with_noise_scaled(self, factor: float) -> "LearnedModel":
        """Return the model in which the filter reckons with more noise, or less."""
        return replace(self, rest=self.rest + (factor - 1) * np.diag(self.noise))

    def also_against(self, patterns: FloatArray) -> "LearnedModel":
        """Return the model that has more interference."""
        steady, rest = np.c_[self.steady, patterns], self.rest + patterns @ patterns.T
        return replace(self, steady=steady, rest=rest)

    def keeping(self, kept: BoolArray) -> "LearnedModel":
        """Return the model in which some components pass as brain signals do."""
        outside = self.outside * np.outer(~kept, ~kept)
        named = np.c_[self.named, self.patterns[:, kept]]
        return replace(self, outside=outside, named=named)

    def without(self, absent: BoolArray) -> "LearnedModel":
        """Return the model that lacks some components."""
        return replace(self, patterns=self.patterns * ~absent)


def learn_covariances(
    sample: SampleCovariance,
    prior: SourcePrior,
    fits: SourceFits,
    ignored: FloatArray,
    protected: FloatArray,
    room: FloatArray,
    evidence: Callable[[Excess], SpectralEvidence],
    like: FloatArray | None = None,
) -> LearnedModel:
    """Fit the model.

    Parameters
    ----------
    sample : SampleCovariance
    prior : SourcePrior
    fits : SourceFits
    ignored, protected : array, shape (n_channels, n_named)
        Patterns that are known to belong to R and to B, at their rms amplitude.
    room : array, shape (n_channels, n_room)
        Those of the empty room.
    evidence : callable
        Tells what the waveforms of the strong components are like.
    like : array, shape (n_sources,) | None
        How the brain's power is spread, if only its size is to be fitted.
    """
    named = np.c_[ignored, protected]
    background = fit_background(sample, prior, named, like)
    power, amplitudes, brain, noise, harmonics, excess = background
    log_progress("Telling strong sources in the brain from those outside")
    forms = evidence(excess)
    found = classify(background, prior, named, room, forms)
    axes, is_high = split_excess(found, forms)
    # Of several coils that were mixed, one may show only once another is taken out.
    for _ in range(_N_OPINIONS):
        sizes = float(np.median(noise)), float(np.trace(brain))
        if (corrected := second_opinion(found, axes, fits, *sizes)) is found:
            break
        axes, is_high = split_excess(found := corrected, forms)
    shares = axes.T @ found.shares @ axes
    inside = ramp(shares[BRAIN], *UNCERTAIN_RANGE)
    steady = np.c_[harmonics, room, ignored]
    unmix = pseudo_inverse(excess.whiten @ excess.patterns @ axes)
    return LearnedModel(
        power=power,
        amplitudes=amplitudes,
        patterns=found.patterns @ axes,
        unmix=unmix @ excess.whiten,
        outside=np.eye(len(axes)) - inside,
        posterior=np.diagonal(shares, 0, 1, 2),
        in_room=np.diag(axes.T @ found.in_room @ axes),
        is_high=is_high,
        named=protected,
        noise=noise,
        steady=steady,
        rest=steady @ steady.T + np.diag(noise + MODEL_ERROR**2 * np.diag(brain)),
        n_independent=excess.n_independent,
    )


class LabelledModel(NamedTuple):
    """A learned model, its components' labels, and the lowest of its tones in Hz."""

    model: LearnedModel
    labels: list[str]
    lowest_tone: float = np.inf


class BandCovariances(NamedTuple):
    """What is learned of one band: of its main part, its drifts and what lies above."""

    main: LabelledModel
    drift: LabelledModel | None
    high: LabelledModel | None
    drift_apart: float = 0.0
