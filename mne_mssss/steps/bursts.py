"""The brain's spikes and seizures within a window that has a brief artefact.

All works on the window's whitened cosine coefficients. The first ``n_low`` of them hold
its samples at about 250 Hz.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct
from scipy.ndimage import maximum_filter1d, percentile_filter, uniform_filter1d

from .._utils.linalg import orthonormal, pinv, svd, unit_columns
from .._utils.types import BoolArray, FloatArray
from ..data.spans import true_spans
from .brain_or_artefact import CHANCE, LIKELY_BRAIN, Typical
from .episodes import EXCESS, MOVING, excess_patterns

DRIFT_SHARE = 1 / 64  # of the brain's band: under 2 Hz
# On a sparse array the weaker terms of a moving source can have a brain's field. But
# they lie where its spectrum is within these powers of ten of its peak, so a mixture
# with its power there bears this penalty for being the brain's.
_STRONGEST, _BAND_PENALTY = (-1.7, -1.0), 0.8
# A spike lasts for about so many samples, and has so many times the power around it.
_SPIKE_SAMPLES, _SPIKE_POWER = 21, 1.5
# Up to this evidence of being from outside, the loss of a burst must be told.
_POSSIBLY_BRAIN = 0.7
# So must that of a mixture which would pass for the brain's with such an allowance, if
# it peaks at such a power. The larger a loss would be, the less doubt is enough.
_IN_DOUBT = ((_POSSIBLY_BRAIN, EXCESS), (1.6, 100 * EXCESS))
_KEPT = 0.85  # the kept directions hold over this share of any field from the brain
# A regression takes the share of a spike that its waveforms can explain. More than the
# first is told, or than the second if the regression was made anew without the spike.
_MOST_LOST = (0.1, 0.25)


class Transient(NamedTuple):
    """A pattern at its rms size while it lasts, and its waveform of unit length."""

    pattern: FloatArray
    course: FloatArray
    evidence: float


def _samples(coefficients: FloatArray) -> FloatArray:
    return np.asarray(idct(coefficients, norm="ortho"))


class Bursts:
    """What tells the brain's bursts from the artefact of one window.

    Attributes
    ----------
    excess : array, shape (n_channels, n_patterns)
        The patterns that stand out in the window.
    """

    def __init__(
        self, white: FloatArray, n_low: int, kept: FloatArray, typical: Typical
    ) -> None:
        self._white, self._n_low, self._kept, self._typical = (
            white,
            n_low,
            kept,
            typical,
        )
        self.excess = excess_patterns(white)
        powers = uniform_filter1d(np.mean(white**2, axis=0), 5)
        self._in_band = np.interp(np.log10(powers / powers.max()), _STRONGEST, (0, 1))
        self._penalty = np.interp(
            self.excess.shape[1], (MOVING - 2, MOVING), (0, _BAND_PENALTY)
        )

    def split(
        self,
        patterns: FloatArray,
        waveforms: FloatArray,
        chance: float = CHANCE,
        penalty: float = 0.0,
    ) -> tuple[FloatArray, FloatArray]:
        """Return the mixtures of patterns that are the brain's, and the others."""
        unit = unit_columns(waveforms.T)
        form = unit.T * (self._penalty * self._in_band + penalty) @ unit
        return self._typical.split(patterns, chance, form)

    def spikes(self, artefact: FloatArray) -> Iterator[Transient]:
        """Yield the transients that an artefact leaves, and that may be the brain's."""
        rest = (self._white - artefact)[:, : self._n_low]
        samples = _samples(rest * (np.arange(self._n_low) > DRIFT_SHARE * self._n_low))
        seen = self._kept.T @ samples
        powers = uniform_filter1d(np.mean(seen**2, axis=0), 7)
        around = percentile_filter(
            powers, 75, 6 * _SPIKE_SAMPLES + 1
        )  # of a rhythm too
        is_loud = powers > _SPIKE_POWER * np.maximum(around, 1)
        for first, last in true_spans(maximum_filter1d(is_loud, _SPIKE_SAMPLES)):
            course = np.zeros(len(powers))
            course[first:last] = svd(seen[:, first:last])[2][0]
            pattern = samples @ course / np.sqrt((last - first) / 2)
            evidence = self._typical.outside_evidence(pattern[:, np.newaxis])[0]
            if pattern @ pattern > EXCESS / 4 and evidence < _POSSIBLY_BRAIN:
                yield Transient(pattern, course, evidence)

    def without(self, spikes: list[Transient], artefact: FloatArray) -> FloatArray:
        """Return the coefficients less what an artefact leaves of some spikes."""
        white, rest = (
            self._white.copy(),
            _samples((self._white - artefact)[:, : self._n_low]),
        )
        for pattern, course, _ in spikes:
            own = (course != 0) * (pattern @ rest) / (pattern @ pattern)
            white[:, : self._n_low] -= np.outer(pattern, dct(own, norm="ortho"))
        return white

    def _taken_whole(self, artefact: FloatArray) -> Iterator[FloatArray]:
        """Yield the waveforms within an artefact that may be bursts of the brain."""
        excess = excess_patterns(artefact)
        waveforms = pinv(excess) @ artefact
        for allowance, least in _IN_DOUBT:
            mixtures = self.split(excess, waveforms, penalty=-allowance)[0]
            sizes = np.linalg.norm(own := excess @ mixtures, axis=0)[:, np.newaxis]
            is_kept = np.sum((self._kept.T @ unit_columns(own)) ** 2, axis=0) > _KEPT
            courses = sizes * _samples(mixtures.T @ waveforms[:, : self._n_low])
            yield from courses[is_kept & (np.max(courses**2, axis=1) > least)]

    def lessened(
        self, spikes: list[Transient], patterns: FloatArray, waveforms: FloatArray
    ) -> BoolArray:
        """Tell at which samples a burst loses over a tenth with an artefact."""
        span = orthonormal(_samples(waveforms[:, : self._n_low]).T)
        courses = list(self._taken_whole(patterns @ waveforms))
        for _, course, evidence in spikes:
            if np.sum((course @ span) ** 2) > _MOST_LOST[bool(evidence < LIKELY_BRAIN)]:
                courses.append(course)
        powers = uniform_filter1d(
            np.reshape(courses, (-1, self._n_low)) ** 2, _SPIKE_SAMPLES
        )
        return np.any(powers > 0.1 * powers.max(axis=1, keepdims=True), axis=0)
