"""Learning the covariances of brain, interference and noise from a recording.

The model is C = B + R + N. The brain B is a sum over lead fields with smoothly
varying power, plus a few strong sources. The interference R is a sum over
external harmonics, plus a few measured patterns. The noise N is diagonal.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._utils.linalg import pseudo_inverse, ramp
from ..._utils.threads import milestone
from ..._utils.types import BoolArray, FloatArray
from ...noise.excess import Excess
from ...streaming.statistics import SampleCovariance
from .background import fit_background
from .classes import BRAIN
from .components import KEPT_FROM, split_excess
from .prior import MODEL_ERROR, SourcePrior
from .separation import separate
from .timing import Timing

# The probabilities of being brain between which a pattern goes from R to B. They lie
# under one half, since what is in doubt is kept.
IN_DOUBT = (0.2, 0.3)


def _root(share: FloatArray) -> FloatArray:
    values, vectors = np.linalg.eigh(share)
    return vectors[:, values > 1e-12] * np.sqrt(values[values > 1e-12])


class BrainModel(NamedTuple):
    """A square root of B: the rms strength of each lead field, and strong patterns."""

    amplitudes: FloatArray
    strong: FloatArray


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
    beliefs : array, shape (n_kinds, n_components)
        The probability of each kind of source.
    in_room : array, shape (n_components,)
        How far the empty room explains each.
    is_high : array of bool, shape (n_components,)
        Whether each is interference that lies only over 70 Hz.
    protected : array, shape (n_channels, n_protected)
        The user's part of B.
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
    beliefs: FloatArray
    in_room: FloatArray
    is_high: BoolArray
    protected: FloatArray
    noise: FloatArray
    steady: FloatArray
    rest: FloatArray
    n_independent: float

    @property
    def is_outside(self) -> BoolArray:
        """Which components are taken for interference."""
        return (self.beliefs[BRAIN] < KEPT_FROM) & (np.diag(self.outside) > 0)

    @cached_property
    def strong(self) -> FloatArray:
        """A square root of the strong sources' part of B."""
        inside = np.eye(len(self.outside)) - self.outside
        return np.c_[self.patterns @ _root(inside), self.protected]

    @cached_property
    def interference(self) -> FloatArray:
        """A square root of their part of R."""
        return self.patterns @ _root(self.outside)

    @property
    def disturbance(self) -> FloatArray:
        """R + N."""
        return self.interference @ self.interference.T + self.rest

    def with_noise_scaled(self, factor: float) -> "LearnedModel":
        """Return the model in which the filter reckons with more noise, or less."""
        return replace(self, rest=self.rest + (factor - 1) * np.diag(self.noise))

    def also_against(self, patterns: FloatArray) -> "LearnedModel":
        """Return the model that has more interference."""
        steady, rest = np.c_[self.steady, patterns], self.rest + patterns @ patterns.T
        return replace(self, steady=steady, rest=rest)

    def keeping(self, kept: BoolArray) -> "LearnedModel":
        """Return the model in which some components pass as brain signals do."""
        return replace(self, outside=self.outside * np.outer(~kept, ~kept))

    def without(self, absent: BoolArray) -> "LearnedModel":
        """Return the model that lacks some components."""
        return replace(self, patterns=self.patterns * ~absent)


def learn_covariances(
    sample: SampleCovariance,
    prior: SourcePrior,
    ignored: FloatArray,
    protected: FloatArray,
    room: FloatArray,
    timing: Callable[[Excess], Timing],
    like: FloatArray | None = None,
) -> LearnedModel:
    """Fit the model.

    Parameters
    ----------
    sample : SampleCovariance
    prior : SourcePrior
    ignored, protected : array, shape (n_channels, n_named)
        Patterns that are known to belong to R and to B, at their rms amplitude.
    room : array, shape (n_channels, n_room)
        Those of the empty room.
    timing : callable
        Tells what the waveforms of the strong components are like.
    like : array, shape (n_sources,) | None
        How the brain's power is spread, if only its size is to be fitted.
    """
    named = np.c_[ignored, protected]
    background = fit_background(sample, prior, named, like)
    power, amplitudes, brain, noise, harmonics, excess = background
    milestone("Telling strong sources in the brain from those outside")
    forms = timing(excess)
    found = separate(background, prior, named, room, forms)
    axes, is_high = split_excess(found, forms)
    shares = axes.T @ found.shares @ axes
    inside = ramp(shares[BRAIN], *IN_DOUBT)
    steady = np.c_[harmonics, room, ignored]
    return LearnedModel(
        power=power,
        amplitudes=amplitudes,
        patterns=found.patterns @ axes,
        unmix=pseudo_inverse(excess.whiten @ excess.patterns @ axes) @ excess.whiten,
        outside=np.eye(len(axes)) - inside,
        beliefs=np.diagonal(shares, 0, 1, 2),
        in_room=np.diag(axes.T @ found.in_room @ axes),
        is_high=is_high,
        protected=protected,
        noise=noise,
        steady=steady,
        rest=steady @ steady.T + np.diag(noise + MODEL_ERROR**2 * np.diag(brain)),
        n_independent=excess.n_independent,
    )
