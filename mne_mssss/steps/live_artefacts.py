"""Subtracting brief artefacts from the past alone.

An artefact begins at a sample whose discarded directions carry excess power, in a
pattern that is not the brain's. From then on the strongest patterns are tracked, and
give the matrix that predicts the artefact from those directions. Nothing predicts a
pattern at its first appearance, so the samples that have a new one are attenuated.
"""

import numpy as np

from .._utils.linalg import eigh_descending, orthonormal, svd
from .._utils.types import FloatArray
from ..data.bands import CausalFilter
from .brain_or_artefact import SURELY_OUTSIDE, Typical
from .episodes import averaged_samples

_PER_UPDATE = 10  # averaged samples, which last 40 ms at most rates
_HIGH_PASS = 2.0  # Hz; the typical covariance holds little below this
_MEMORY_SECONDS, _CALM_SECONDS = 0.5, 0.5
_OUTLYING = 2.0  # times the discarded directions' typical power, beyond chance
_N_TRACKED, _N_WATCHED = 24, 64
# The power that a new pattern adds to the kept directions, over that to the others.
_LEAK = 0.3
# Of a burst of the brain's with an artefact, within so short a memory.
_CHANCE_CORRELATION = 0.5
# No field from the brain has this share of its power in the discarded directions.
_NOT_BRAIN = 0.5


def update_period(sfreq: float) -> int:
    """Return the samples from one of a live filter's updates to the next."""
    return averaged_samples(sfreq) * _PER_UPDATE


class _Prediction:
    """The tracked patterns of an artefact, and what they predict of it."""

    def __init__(self, typical: Typical, kept: FloatArray, memory: float) -> None:
        self._typical, self._kept, self._memory = typical, kept, memory
        self._rank = len(kept) - kept.shape[1]
        self._tracked = self._patterns = self._axes = self._leaks = kept[:, :0]
        self._sizes: FloatArray = np.zeros((0, 1))

    def _discarded(self, white: FloatArray) -> FloatArray:
        return white - self._kept @ (self._kept.T @ white)

    def learn(self, white: FloatArray) -> None:
        """Take in the latest whitened samples, and forget some of the earlier ones."""
        weight = (1 - self._memory) / white.shape[1]
        both = np.c_[np.sqrt(self._memory) * self._tracked, np.sqrt(weight) * white]
        powers, mixtures = eigh_descending(both.T @ both)
        self._tracked = both @ mixtures[:, :_N_TRACKED]
        edge = (1 + np.sqrt(len(both) * weight)) ** 2
        strong = self._tracked[:, powers[:_N_TRACKED] > _OUTLYING * edge]
        bursts, outside = (strong @ x for x in self._typical.split(strong))
        if bursts.size and outside.size:
            mixed = _CHANCE_CORRELATION * bursts
            outside = self._typical.expected_outside(outside, weight, mixed)
        tracked = np.c_[outside, self._tracked[:, strong.shape[1] :]]
        # A spike leaks into the discarded directions, so they are made blind to it.
        self._leaks = leaks = orthonormal(self._discarded(bursts))
        rest = self._discarded(tracked)
        axes, sizes, mixtures = svd(rest - leaks @ (leaks.T @ rest))
        chance = (1 + np.sqrt(self._rank * weight)) ** 2
        used = sizes**2 > chance
        gains = (1 - chance / sizes[used] ** 2) / sizes[used]
        self._patterns = tracked @ mixtures[used].T * gains
        self._axes, self._sizes = axes[:, used], sizes[used, np.newaxis]

    def __call__(self, white: FloatArray, means: FloatArray) -> FloatArray:
        """Return the artefact in whitened samples, given their running means too."""
        artefact = self._patterns @ (self._axes.T @ white)
        rest, along = self._discarded(means), self._axes.T @ means
        rest -= self._axes @ along + self._leaks @ (self._leaks.T @ rest)
        novelty = np.sum(rest**2, axis=0) + np.sum((along / self._sizes) ** 2, axis=0)
        errors = _LEAK * np.maximum(novelty / self._rank - _OUTLYING, 0)
        if (is_new := errors > 0).any():
            left = (means - self._patterns @ along)[:, is_new]
            errors[is_new] *= self._typical.outside_evidence(left, 1.0) > 0
            artefact += (white - artefact) * errors / (1 + errors)
        return artefact


class LiveSubtraction:
    """The state of any artefact in a stream.

    Parameters
    ----------
    typical : Typical
    brain : array, shape (n_channels, n_kept)
        The patterns that the filter keeps.
    sfreq : float

    Attributes
    ----------
    watched : array, shape (n_watched, n_channels)
        Rows for some discarded directions, which typically have unit variance.
    """

    def __init__(self, typical: Typical, brain: FloatArray, sfreq: float) -> None:
        self._typical, self._kept = typical, orthonormal(typical.whiten @ brain)
        n, self._step = len(brain), averaged_samples(sfreq)
        typical.outside_evidence(np.ones((n, 1)))  # its set-up must not delay a block
        self._period = update_period(sfreq)
        self._high_pass = CausalFilter(2, min(_HIGH_PASS, sfreq / 4), "high", sfreq)
        self._memory = np.exp(-self._period / (sfreq * _MEMORY_SECONDS))
        self._calm_samples = round(_CALM_SECONDS * sfreq)
        # Some of the discarded directions show an artefact as soon as all would.
        rank = min(n - self._kept.shape[1], _N_WATCHED)
        mixed = np.random.default_rng(0).standard_normal((n, rank))
        watched = np.linalg.qr(mixed - self._kept @ (self._kept.T @ mixed))[0]
        self.watched = watched.T @ typical.whiten
        self._limit = _OUTLYING * (rank + 3 * np.sqrt(2 * rank)) if rank > 2 else np.inf
        # Column t of this band matrix averages the samples up to t.
        lags = np.subtract.outer(
            range(self._period + self._step - 1), range(self._period)
        )
        self._average = ((lags >= 0) & (lags < self._step)) / self._step
        self._recent: FloatArray | None = None
        self._means = np.empty((n, self._period))
        self._time = self._last_loud = 0
        self._prediction: _Prediction | None = None
        self._level: FloatArray = np.zeros((n, 1))

    @property
    def is_active(self) -> bool:
        """Whether an artefact is being subtracted."""
        return self._prediction is not None

    @property
    def is_loud(self) -> bool:
        """Whether it was still seen in the latest few periods."""
        return self.is_active and self._time - self._last_loud < self._calm_samples / 2

    @property
    def _averaged(self) -> FloatArray:
        """The input up to an update that has just been made, at about 250 Hz."""
        return self._means[:, self._step - 1 :: self._step]

    def _running_means(self, data: FloatArray) -> FloatArray:
        count = data.shape[1]
        if self._recent is None:
            self._level = data[:, :1].copy()
            self._recent = np.repeat(self._level, self._step - 1, axis=1)
        both = np.concatenate([self._recent, data], axis=1)
        self._recent = both[:, count:]
        return both @ self._average[: both.shape[1], :count]

    def _white(self, data: FloatArray) -> FloatArray:
        """Return samples whitened, from the level just before any artefact."""
        return self._typical.whiten @ (data - self._level)

    def _onset(self, means: FloatArray) -> int:
        """Return the sample at which an artefact begins, or the end if none does."""
        fast = self._high_pass(self.watched @ means)
        loud = np.flatnonzero(np.einsum("ij,ij->j", fast, fast) > self._limit)
        if len(loud):
            self._last_loud = self._time + int(loud[-1])
        if self._prediction is not None:
            return 0
        if len(loud):
            white = self._white(means[:, loud])
            kept = np.sum((self._kept.T @ white) ** 2, 0) / np.sum(white**2, axis=0)
            evidence = self._typical.outside_evidence(white, 1.0)
            is_outside = (evidence > SURELY_OUTSIDE) | (1 - kept > _NOT_BRAIN)
            if len(found := loud[is_outside]):
                self._prediction = _Prediction(self._typical, self._kept, self._memory)
                return int(found[0])
        return means.shape[1]

    def __call__(self, data: FloatArray) -> FloatArray:
        """Return samples, up to the next update at most, without the artefact."""
        first, count = self._time % self._period, data.shape[1]
        self._means[:, first : first + count] = means = self._running_means(data)
        onset, clean = self._onset(means), data.copy()
        if self._prediction is not None:
            own = (self._white(x[:, onset:]) for x in (data, means))
            clean[:, onset:] -= self._typical.root @ self._prediction(*own)
        self._time += count
        return clean

    def update(self) -> None:
        """Learn from the period that has just ended."""
        if self._time - self._last_loud > self._calm_samples:
            self._prediction = None
        if self._prediction is None:
            self._level = self._averaged.mean(axis=1, keepdims=True)
        else:
            self._prediction.learn(self._white(self._averaged))
