"""The covariances of a recording's drifts, of the rest, and of telling parts of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import legvander

from .._utils.threads import share_work
from .._utils.types import FloatArray, IntArray, Span
from .recording import Recording
from .spans import on_grid
from .statistics import SampleCovariance, count_clean, from_halves

# Drifts are the polynomials of blocks this long, with this many terms a second. That
# needs no filter to settle, and takes out what lies under about 1.5 Hz.
_BLOCK_SECONDS, _TERMS_PER_SECOND = 2.0, 4.5
DRIFT_EDGE = 1.5  # Hz
LOWEST_COIL = 70.0  # Hz: head-position coils are driven above the mains
_BAND_EDGES = (3.5, 10, 30, 45, LOWEST_COIL, 90)


@dataclass(frozen=True)
class TimeScales:
    """A covariance in parts.

    Attributes
    ----------
    drift, fast : SampleCovariance
        They sum to the whole.
    bands : array, shape (7, n_channels, n_channels)
        ``fast``, divided at about 3.5, 10, 30, 45, 70 and 90 Hz.
    counts : array, shape (7,)
        The independent samples in each of those.
    """

    drift: SampleCovariance
    fast: SampleCovariance
    bands: FloatArray
    counts: FloatArray

    def transformed(self, matrix: FloatArray) -> "TimeScales":
        """Return the parts of ``matrix @ data``."""
        drift, fast = self.drift.transformed(matrix), self.fast.transformed(matrix)
        return TimeScales(drift, fast, matrix @ self.bands @ matrix.T, self.counts)


@lru_cache(4)
def block_terms(n_times: int, sfreq: float) -> tuple[FloatArray, IntArray]:
    """Return orthonormal waveforms for a block, and where each group of them ends.

    The groups are the drifts, and all bands but the last.
    """
    count = 1 + min(round(_TERMS_PER_SECOND * n_times / sfreq), n_times // 4)
    ends = np.round(2 * np.array(_BAND_EDGES) * n_times / sfreq).astype(int) + 1
    ends = np.maximum.accumulate([count, *np.minimum(ends, n_times * 3 // 4)])
    time = np.linspace(-1, 1, n_times)
    cosines = np.cos(np.pi / 2 * np.outer(time + 1, np.arange(count, ends[-1])))
    return np.linalg.qr(np.c_[legvander(time, count - 1), cosines])[0], ends


def drift_blocks(recording: Recording) -> list[Span]:
    """Divide each clean stretch into blocks of about the length for drifts."""
    size = max(2, round(_BLOCK_SECONDS * recording.sfreq))
    return on_grid(recording.clean, size, recording.first_samp, size // 2)


def measure_apart(recording: Recording) -> TimeScales:
    """Return the parts of the covariance, outside BAD annotations."""
    total, spans = count_clean(recording), drift_blocks(recording)
    n = len(recording.picks)
    level = np.median(recording.good(*spans[0]), axis=1, keepdims=True)

    def work(items: Iterator[tuple[int, Span]]) -> FloatArray:
        # Two halves of each part. The last row and column hold the sums and the count.
        sums = np.zeros((4 + len(_BAND_EDGES), n + 1, n + 1))
        drift, fast, groups = np.split(sums, [2, 4])
        for index, (start, stop) in items:
            data = recording.good(start, stop) - level
            terms, ends = block_terms(stop - start, recording.sfreq)
            slow = terms[:, : ends[0]]
            weights = data @ slow
            data -= weights @ slow.T
            others = np.split(data @ terms[:, ends[0] :], ends[1:-1] - ends[0], axis=1)
            weights = np.vstack([weights, slow.sum(axis=0)])
            drift[index % 2] += weights @ weights.T
            for half, part in enumerate(np.array_split(data, 2, axis=1)):
                fast[(index + half) % 2, :n, :n] += part @ part.T
                fast[(index + half) % 2, n, n] += part.shape[1]
            for scatter, part in zip(groups, others, strict=True):
                scatter[:n, :n] += part @ part.T
        return sums

    sums = np.sum(share_work(work, list(enumerate(spans)), "Measuring"), axis=0)
    ends = np.sum([block_terms(b - a, recording.sfreq)[1] for a, b in spans], axis=0)
    fast = from_halves(sums[2:4], total - int(ends[0]))[1]
    bands = list(sums[4:, :n, :n] / (total - 1))
    bands.append(fast.cov - np.sum(bands, axis=0))
    drift = from_halves(sums[:2], int(ends[0]))[1]
    return TimeScales(drift, fast, np.array(bands), np.diff([*ends, total]))
