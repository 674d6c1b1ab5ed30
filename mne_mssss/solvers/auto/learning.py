"""Learning the covariances of brain, interference and noise from a recording.

The model is C = B + R + N. The brain B is a sum over lead fields with smoothly
varying power, plus a few strong sources. The interference R is a sum over
external harmonics, plus a few measured patterns. The noise N is diagonal.
"""

from dataclasses import dataclass

import numpy as np

from ..._utils.types import FloatArray, IntArray
from ...noise.excess import find_excess, private_variance
from ...streaming.statistics import SampleCovariance
from .attribution import ARTEFACT, BRAIN, EXTERNAL, attribute, with_calibration_error
from .constants import (
    AMBIENT_FLOOR,
    DOMINANT_SHARE,
    EXCESS_MARGIN,
    FAR_FALLOFF,
    MODEL_ERROR,
    N_GLOBAL_STEPS,
    N_STEPS,
    PRIOR_SAMPLES,
    SMOOTHING,
)
from .refinement import clear_of_brain, noise_within


@dataclass(frozen=True)
class SourcePrior:
    """What is known of the fields before any data are seen.

    Attributes
    ----------
    leads : array, shape (n_channels, 3 * n_sources)
    positions : array, shape (n_sources, 3)
    external : array, shape (n_channels, n_external)
    degrees : array, shape (n_external,)
    """

    leads: FloatArray
    positions: FloatArray
    external: FloatArray
    degrees: IntArray


@dataclass(frozen=True)
class LearnedModel:
    """The fitted covariances.

    Attributes
    ----------
    amplitudes : array, shape (3 * n_sources,)
        The rms strength of each lead field.
    strong : array, shape (n_channels, n_strong)
        Patterns of the strong brain sources.
    interference : array, shape (n_channels, n_components)
        Patterns of interference found in the recording, at their rms amplitude.
    kinds : array, shape (n_components,)
        EXTERNAL or ARTEFACT.
    noise : array, shape (n_channels,)
        Variance of each sensor.
    outside : array, shape (n_channels, n_patterns)
        A square root of R.
    disturbance : array, shape (n_channels, n_channels)
        R + N.
    n_independent : float
    """

    amplitudes: FloatArray
    strong: FloatArray
    interference: FloatArray
    kinds: IntArray
    noise: FloatArray
    outside: FloatArray
    disturbance: FloatArray
    n_independent: float


class _Regions:
    """Source power as a sum of overlapping blobs, one around each source."""

    def __init__(self, prior: SourcePrior) -> None:
        offsets = prior.positions[:, np.newaxis] - prior.positions
        blobs = np.exp(-np.sum(offsets**2, axis=-1) / (2 * SMOOTHING**2))
        self.blobs = blobs / blobs.sum(axis=1, keepdims=True)
        self.leads = prior.leads

    def amplitudes(self, power: FloatArray) -> FloatArray:
        return np.repeat(np.sqrt(self.blobs @ power), 3)

    def covariance(self, power: FloatArray) -> FloatArray:
        root = self.leads * self.amplitudes(power)
        return root @ root.T

    def total(self, per_lead: FloatArray) -> FloatArray:
        """Sum a quantity over the lead fields of each blob."""
        return per_lead.reshape(-1, 3).sum(axis=1) @ self.blobs

    def traces(self, matrix: FloatArray) -> FloatArray:
        """Return tr(matrix Gₖ), where Gₖ is the covariance of blob k."""
        return self.total(np.einsum("ij,ij->j", matrix @ self.leads, self.leads))


def _starting_power(cov: FloatArray, brain: FloatArray, noise: FloatArray) -> float:
    """Match the prior to the middle of the spectrum, below any interference."""
    scale = np.outer(noise, noise) ** -0.5
    measured, expected = (np.linalg.eigvalsh(x * scale)[::-1] for x in (cov, brain))
    rank = min(np.sum(measured > 1e-3), np.sum(expected > 1e-9 * expected[0]))
    middle = slice(rank // 10, rank // 5 + 1)
    return float(np.median(measured[middle] / expected[middle]) / 2)


def _localised(
    regions: _Regions, strong: FloatArray, nuisance: FloatArray
) -> FloatArray:
    """Return the sparse source covariance that explains strong brain patterns.

    It says far more precisely than the broad prior what a focal source looks
    like, and so how much interference has been mixed into its pattern.
    """
    span = np.linalg.qr(nuisance)[0]
    rest = np.eye(len(span)) - span @ span.T
    power = np.ones(len(regions.blobs))
    size = np.sum((rest @ strong) ** 2)
    power *= size / np.sum((rest @ regions.leads) ** 2)
    floor = size * (
        MODEL_ERROR**2 / len(span) * np.eye(len(span)) + 1e3 * span @ span.T
    )
    for _ in range(20):
        precision = np.linalg.inv(regions.covariance(power) + floor)
        observed = regions.total(np.sum((strong.T @ precision @ regions.leads) ** 2, 0))
        power *= observed / regions.traces(precision)
    return regions.covariance(power)


def learn_covariances(
    sample: SampleCovariance, prior: SourcePrior, known: FloatArray
) -> LearnedModel:
    """Fit the model by fixed-point maximum likelihood.

    Parameters
    ----------
    sample : SampleCovariance
    prior : SourcePrior
    known : array, shape (n_channels, n_known)
        Interference patterns measured without a subject, at their rms amplitude.
    """
    n = len(sample.cov)
    regions = _Regions(prior)
    degrees = np.unique(prior.degrees)
    roots = [prior.external[:, prior.degrees == degree] for degree in degrees]
    orders = np.reshape([r @ r.T / np.sum(r**2) for r in roots], (-1, n, n))
    even = prior.leads @ prior.leads.T
    noise = first_noise = private_variance(sample.cov)
    power = np.full(len(prior.positions), _starting_power(sample.cov, even, noise))
    ambient = np.zeros(len(degrees))
    for step in range(N_STEPS + 1):
        brain = regions.covariance(power)
        ambient = np.maximum(ambient, np.trace(brain) * AMBIENT_FLOOR**degrees)
        steady = np.tensordot(ambient, orders, 1) + known @ known.T
        diagonal = np.diag(noise + MODEL_ERROR**2 * np.diag(brain))
        excess = find_excess(sample, brain + steady + diagonal, EXCESS_MARGIN)
        if step == N_STEPS:
            break
        # Each power is scaled by its observed over its expected share (MacKay).
        observed = power * regions.traces(excess.observed)
        expected = power * regions.traces(excess.precision)
        if step < N_GLOBAL_STEPS:
            power = power * observed.sum() / expected.sum()
        else:
            pull = PRIOR_SAMPLES / excess.n_independent
            mean = power @ observed / expected.sum()
            power = (power * observed + pull * mean) / (expected + pull)
        noise = noise * np.diag(excess.observed) / np.diag(excess.precision)
        noise = np.maximum(noise, 1e-3 * first_noise)
        ambient *= np.tensordot(orders, excess.observed) / np.tensordot(
            orders, excess.precision
        )

    usual = even / np.trace(even) + brain / np.trace(brain)
    far = np.tensordot(FAR_FALLOFF**degrees, orders, 1)
    shapes = [(BRAIN, usual), (EXTERNAL, far)] if len(degrees) else [(BRAIN, usual)]
    n_samples = excess.n_independent_strong
    shapes.append((ARTEFACT, np.diag(noise)))
    patterns, kinds = attribute(excess.patterns, known, shapes, n_samples)
    is_dominant = np.sum(patterns**2, axis=0) > DOMINANT_SHARE * np.trace(brain)
    strong = patterns[:, (kinds == BRAIN) & is_dominant]
    if strong.size:
        focal = _localised(regions, strong, np.c_[patterns[:, kinds != BRAIN], known])
        shapes.append((BRAIN, focal / np.trace(focal) + 1e-3 * usual))
        patterns, kinds = attribute(excess.patterns, known, shapes, n_samples)
    is_brain = kinds == BRAIN
    interference = clear_of_brain(
        np.c_[patterns, known],
        np.flatnonzero(~is_brain),
        far,
        brain + diagonal,
        (sample, excess),
    )
    strong = patterns[:, is_brain]
    stray = noise_within(strong, with_calibration_error(usual, MODEL_ERROR), noise)
    steady += stray @ stray.T
    harmonics = [
        r * np.sqrt(p / np.sum(r**2)) for r, p in zip(roots, ambient, strict=True)
    ]
    return LearnedModel(
        amplitudes=regions.amplitudes(power),
        strong=strong - stray,
        interference=interference,
        kinds=kinds[~is_brain],
        noise=noise,
        outside=np.hstack([*harmonics, known, interference]),
        disturbance=interference @ interference.T + steady + diagonal,
        n_independent=excess.n_independent,
    )
