"""Noticing that a filter makes the data larger."""

import numpy as np

from .._utils.arguments import arg
from .._utils.types import BoolArray, FloatArray, IntArray
from ..data.recording import Recording, variation

_N_SAMPLES = 1024
_GOLDEN_RATIO = (np.sqrt(5) - 1) / 2
# Magnetometers among gradiometers always gain some noise, so one type may grow more.
_LIMIT, _LIMIT_OF_ONE_TYPE = 1.5, 2.5


def scattered_samples(n_times: int) -> IntArray:
    """Return samples from all over a run, at steps that no rhythm can hide between."""
    if n_times <= _N_SAMPLES:
        return np.arange(n_times)
    return np.unique((np.arange(_N_SAMPLES) * _GOLDEN_RATIO % 1 * n_times).astype(int))


class RmsMonitor:
    """Compares scattered samples of the input and the output as they go by.

    Parameters
    ----------
    recording : Recording
    rows : array of int
        The channels to compare.
    scale : array
        What puts those on one footing.
    """

    def __init__(self, recording: Recording, rows: IntArray, scale: FloatArray) -> None:
        self._rows, self._scale = rows, scale
        samples = scattered_samples(recording.n_times)
        limits = np.ravel(recording.segments)
        places = np.searchsorted(limits, samples, "right")
        self._samples, self._segments = (x[places % 2 == 1] for x in (samples, places))
        self._pairs = np.empty((2, len(rows), len(self._samples)))
        self._seen: BoolArray = np.zeros(len(self._samples), bool)
        self._has_warned = False

    def record(self, start: int, before: FloatArray, after: FloatArray) -> None:
        """Take note of a stretch of all channels. Threads may bring different ones."""
        at = slice(*np.searchsorted(self._samples, [start, start + before.shape[1]]))
        columns = self._samples[at] - start
        self._pairs[:, :, at] = [x[:, columns][self._rows] for x in (before, after)]
        self._seen[at] = np.isfinite(self._pairs[:, :, at]).all(axis=(0, 1))

    def new_warnings(self) -> list[str]:
        """Return a warning, once, if the output is clearly larger than the input."""
        seen = self._seen.copy()
        if self._has_warned or not seen.any():
            return []
        pairs = np.compress(seen, self._pairs, axis=2) * self._scale[:, np.newaxis]
        segments = self._segments[seen]
        before, after = (np.sum(variation(x, segments) ** 2, axis=1) for x in pairs)
        before += 1e-20 * np.sum(pairs[0] ** 2, axis=1)  # a constant's rounding
        groups = [(np.ones(len(before), bool), _LIMIT)]
        groups += [(self._scale == x, _LIMIT_OF_ONE_TYPE) for x in set(self._scale)]
        for rows, limit in groups:
            if after[rows].sum() > limit**2 * before[rows].sum() > 0:
                self._has_warned = True
                factor = np.sqrt(after[rows].sum() / before[rows].sum())
                return [
                    f"The output is {factor:.1f} times larger than the "
                    f"input{'' if rows.all() else ' on one type of sensor'}, so the "
                    "filter adds more than it removes. Mark noisy channels bad, check "
                    f"the head's position, lower {arg('ext_order')}, or use "
                    f"{arg('method', 'auto')}."
                ]
        return []
