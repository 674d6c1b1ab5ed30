"""Subtracting the eyes' field while they blink or look elsewhere.

The field of a blink lies partly among the brain's. A matrix that removed all of it
would always cost some brain signal, and add noise. But blinks fill little of the time.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from .._utils.linalg import unit_columns
from .._utils.threads import map_work
from .._utils.types import FloatArray, Read, Span
from ..data.recording import BLOCK_SAMPLES, Recording
from ..data.spans import on_grid, overlaps
from ..spatial.matrix import FilterMatrix
from .step import LivePlan, Step
from .stream import Plan

_RATE = 50.0  # Hz, at which the waveforms are followed
# A running median this long follows a change of gaze at once, and passes over a blink.
_GAZE_SECONDS = 1.0
# Between so many deviations from it, a waveform comes to count as a blink. That lasts
# for so many seconds on either side, and then fades within as many again.
_BLINK_SIZE, _MARGIN_SECONDS = (3.0, 5.0), 0.15


def _odd_count(seconds: float) -> int:
    """Return the count of means that reach this far to either side."""
    return 2 * round(seconds * _RATE) + 1


@dataclass(frozen=True)
class _Stretch:
    """Within an unbroken stretch: the gaze, and from 0 to 1 whether the eyes blink."""

    times: FloatArray
    gaze: FloatArray
    is_blinking: FloatArray

    def waveforms(self, measured: FloatArray, span: Span) -> FloatArray:
        """Return what is to be subtracted of the waveforms measured in a span."""
        first, last = np.searchsorted(self.times, span)
        near = slice(max(first - 1, 0), last + 1)
        share, *gaze = (
            np.interp(np.arange(*span), self.times[near], x[near])
            for x in (self.is_blinking, *self.gaze)
        )
        return np.asarray(gaze + share * (measured - gaze))


def _mean_waveforms(recording: Recording, rows: FloatArray) -> dict[Span, FloatArray]:
    """Return each unbroken stretch's means of a few samples, under their times."""
    step, first_samp = max(1, round(recording.sfreq / _RATE)), recording.first_samp

    def means(span: Span) -> FloatArray:
        starts, stops = np.transpose(on_grid([span], step, first_samp)) - span[0]
        values = np.vstack([np.arange(*span), rows @ recording.good(*span)])
        return np.add.reduceat(values, starts, axis=1) / (stops - starts)

    size = step * max(1, BLOCK_SAMPLES // step)
    parts = {x: on_grid([x], size, first_samp) for x in recording.unbroken}
    every = iter(
        map_work(means, [x for own in parts.values() for x in own], "Finding blinks")
    )
    return {span: np.hstack([next(every) for _ in own]) for span, own in parts.items()}


def _follow(recording: Recording, rows: FloatArray) -> dict[Span, _Stretch]:
    """Go through a recording once, and find its blinks."""
    means, length = _mean_waveforms(recording, rows), _odd_count(_GAZE_SECONDS / 2)
    gazes = {
        span: np.array([median_filter(row, length, mode="mirror") for row in x[1:]])
        for span, x in means.items()
    }
    sizes = {span: np.abs(x[1:] - gazes[span]) for span, x in means.items()}
    usual = np.median(np.hstack(list(sizes.values())), axis=1, keepdims=True) / 0.6745

    def is_blinking(own: FloatArray) -> FloatArray:
        shares = np.interp((own / usual.clip(1e-30)).max(axis=0), _BLINK_SIZE, (0, 1))
        shares = maximum_filter1d(shares, _odd_count(1.5 * _MARGIN_SECONDS))
        return np.asarray(uniform_filter1d(shares, _odd_count(_MARGIN_SECONDS / 2)))

    return {
        k: _Stretch(x[0], gazes[k], is_blinking(sizes[k])) for k, x in means.items()
    }


@dataclass(frozen=True)
class _Subtraction:
    """Reads a recording, repaired as before, without its blinks."""

    earlier: Recording
    patterns: FloatArray
    rows: FloatArray
    stretches: dict[Span, _Stretch]
    spans: list[Span]

    def __call__(self, read: Read, start: int, stop: int) -> FloatArray:
        data = self.earlier.repaired(read, start, stop)
        waveforms = self.rows @ data
        for whole, (first, last) in overlaps(self.spans, start, stop):
            own = waveforms[:, first - start : last - start]
            own[:] = self.stretches[whole].waveforms(own, (first, last))
        taken = self.patterns @ waveforms
        return np.subtract(data, taken, out=taken)


@dataclass(frozen=True)
class Blinks(Step):
    """Subtracts the eyes' field: its slow part always, and all of it during a blink.

    An average and a live stream do not show when a blink begins, so they lose it all.

    Attributes
    ----------
    patterns : array, shape (n_good, n_components)
        The eyes' fields, as the channels record them.
    rows : array, shape (n_components, n_good)
        They give those fields' waveforms.
    """

    name = "blinks"

    patterns: FloatArray
    rows: FloatArray

    def sparing(self, pattern: FloatArray) -> Self | None:
        """Return the step without a recorded pattern that the user has put back."""
        cosines = pattern @ unit_columns(self.patterns) / np.linalg.norm(pattern)
        others = np.abs(cosines) < 0.99
        own = replace(self, patterns=self.patterns[:, others], rows=self.rows[others])
        return own if others.any() else None

    def check_epochs(self) -> None:
        """Epochs are searched as a Raw is."""

    def add_to(self, plan: Plan, matrix: FilterMatrix) -> tuple[Plan, Self]:
        """Read the recording without them."""
        recording, rows = plan.recording, self.rows
        if plan.inputs is not None:
            rows = rows @ plan.inputs[matrix.main_band or 0]
        stretches = {} if recording.is_average else _follow(recording, rows)
        patterns = self.patterns[plan.read_rows(matrix)]
        repair = _Subtraction(recording, patterns, rows, stretches, list(stretches))
        return replace(plan, recording=replace(recording, repair=repair)), self

    def go_live(self, live: LivePlan, matrix: FilterMatrix) -> LivePlan:
        """Subtract them from every sample."""
        return live._replace(blinks=(self.patterns, self.rows))
