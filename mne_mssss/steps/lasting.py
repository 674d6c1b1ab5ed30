"""Following interference that changes for good, as when the subject changes posture.

The filter is adapted to the covariance of each window.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from .._utils.linalg import gram
from .._utils.log import log
from .._utils.threads import share_work
from .._utils.types import FloatArray, Read, Span
from ..data.recording import Recording
from ..data.spans import Windows, blocks, overlaps, subtract, union
from ..spatial.matrix import FilterMatrix
from .adaptation import Adaptation
from .brain_or_artefact import Typical
from .episodes import Blocks, without_trends
from .step import LivePlan, Step
from .stream import Plan

# A window lasts this long, or longer for a large array. It needs the first of these
# numbers of samples for each channel, and should have the second.
_WINDOW_SECONDS, _SAMPLES_PER_CHANNEL = 30.0, (3, 20)
# Between these shares of the output's power, 0.2 and 0.4 dB, a change comes to be made.
_WORTH = (0.05, 0.1)


class _Measured(NamedTuple):
    """The products of some blocks without their trends, and those blocks' levels."""

    scatter: FloatArray
    n_samples: int
    drifts: FloatArray


class _Correction(NamedTuple):
    """What a window loses: ``patterns @ (rows @ data - level)``, in each stretch."""

    patterns: FloatArray
    rows: FloatArray
    levels: dict[Span, FloatArray]


class _Follower:
    """Finds the correction for each window of one recording."""

    def __init__(self, plan: Plan, matrix: FilterMatrix, typical: Typical) -> None:
        self._plan, self._matrix = plan, matrix
        self._rows, recording = plan.read_rows(matrix), plan.recording
        self._adaptation = Adaptation(matrix, self._rows, typical)
        usual = subtract(recording.clean, plan.unusual)
        self.blocks = Blocks(replace(recording, clean=usual))

    def _measure(self, span: Span) -> _Measured:
        """Read the blocks whose middle lies within a span."""
        n, own = len(self._rows), self.blocks
        spans = [
            x for x, _ in overlaps(own.spans, *span) if span[0] <= sum(x) // 2 < span[1]
        ]
        scatter, drifts = np.zeros((n, n)), [np.zeros((n, 0))]
        for segment, _ in overlaps(self._plan.recording.segments, *span):
            levels = []
            for group in blocks(
                union([x for x in spans if segment[0] <= sum(x) // 2 < segment[1]]),
                8 * own.size,
            ):
                levels.append((means := own.means(group)).mean(axis=2))
                scatter += gram(without_trends(means).reshape(n, -1))
            if levels:
                drifts.append(
                    (every := np.hstack(levels)) - every.mean(1, keepdims=True)
                )
        return _Measured(scatter, len(spans) * own.length, np.hstack(drifts))

    def _gain(
        self, band: int, cov: FloatArray, patterns: FloatArray, rows: FloatArray
    ) -> float:
        """Return the output's power without a correction, over that with it."""
        before = self._plan.output_rows(self._matrix, band)
        after = before - before @ patterns @ rows
        return float(
            np.vdot(before @ cov, before) / (np.vdot(after @ cov, after) or np.inf)
        )

    def _correction(self, span: Span, parts: Sequence[_Measured]) -> _Correction | None:
        recording = self._plan.recording
        if (count := sum(x.n_samples for x in parts)) < _SAMPLES_PER_CHANNEL[0] * len(
            self._rows
        ):
            return None
        cov = np.sum([x.scatter for x in parts], axis=0) / count
        if (changes := self._adaptation.correction(cov, count)) is None:
            return None
        patterns, rows = changes
        # The blocks show no drifts, so a correction must not be at their expense.
        drifts = gram(np.hstack([x.drifts for x in parts]))
        gain = self._gain(self._matrix.main_band or 0, cov, patterns, rows)
        gain *= min(self._gain(0, drifts, patterns, rows) or 1, 1)
        if not (weight := np.interp(gain - 1, _WORTH, (0, 1))):
            return None
        levels = {
            part: np.hstack(
                [rows @ recording.good(*x) for x in recording.excerpt(within=[part])]
            ).mean(axis=1, keepdims=True)
            for _, part in overlaps(recording.unbroken, *span)
        }
        return _Correction(weight * patterns, rows, levels)

    def corrections(self, windows: Windows) -> dict[int, _Correction]:
        """Return those of the windows that need one."""

        def work(indices: Iterator[int]) -> dict[int, _Correction | None]:
            measure = lru_cache(2)(self._measure)  # neighbours share a half
            return {
                k: self._correction(windows[k], list(map(measure, windows.pieces(k))))
                for k in indices
            }

        shares = share_work(work, range(len(windows)), "Following the interference")
        return {k: x for share in shares for k, x in share.items() if x is not None}


@dataclass(frozen=True)
class _Subtraction:
    """Reads a recording, repaired as before, with each window's correction."""

    earlier: Recording
    windows: Windows
    corrections: dict[int, _Correction]

    def __call__(self, read: Read, start: int, stop: int) -> FloatArray:
        data = self.earlier.repaired(read, start, stop)
        own = [k for k in self.windows.meeting(start, stop) if k in self.corrections]
        out = data.copy() if own else data
        for index in own:
            patterns, rows, levels = self.corrections[index]
            weights, zero = self.windows.weights(index), self.windows[index][0]
            for part, (first, last) in overlaps(list(levels), start, stop):
                at = slice(first - start, last - start)
                waveforms = rows @ data[:, at] - levels[part]
                out[:, at] -= patterns @ (
                    waveforms * weights[first - zero : last - zero]
                )
        return out


@dataclass(frozen=True)
class LastingInterference(Step):
    """Adapts the filter to the interference of each half minute.

    Attributes
    ----------
    shapes : array, shape (2, n_good, n_good)
        The covariances that tell brain activity from interference.
    typical_cov : array, shape (n_good, n_good)
        That of the steady signal of the fit.
    """

    name = "lasting interference"

    shapes: FloatArray
    typical_cov: FloatArray

    def check_epochs(self) -> None:
        """Epochs are followed in their order. An average has too few samples."""

    def add_to(self, plan: Plan, matrix: FilterMatrix) -> tuple[Plan, Self]:
        """Read the recording without what the matrix would pass of any change."""
        recording, rows = plan.recording, plan.read_rows(matrix)
        if recording.is_average:
            return plan, self
        typical = Typical(
            self.typical_cov[np.ix_(rows, rows)], self.shapes[:, rows][:, :, rows]
        )
        follower = _Follower(plan, matrix, typical)
        wanted = _SAMPLES_PER_CHANNEL[1] * len(rows) * follower.blocks.step
        length = max(_WINDOW_SECONDS * recording.sfreq, wanted)
        half = recording.n_times // max(2, round(2 * recording.n_times / length))
        windows = Windows((0, recording.n_times), 2 * half, half)
        if not (half and (corrections := follower.corrections(windows))):
            return plan, self
        log(
            f"Adapting to interference unlike the fit's, in {len(corrections)}"
            f" of {len(windows)} windows"
        )
        repair = _Subtraction(recording, windows, corrections)
        return replace(plan, recording=replace(recording, repair=repair)), self

    def go_live(self, live: LivePlan, matrix: FilterMatrix) -> LivePlan:
        """Adapt once an artefact has gone on for some seconds."""
        return live._replace(adapts=True)
