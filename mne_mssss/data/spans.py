"""Stretches of samples, and windows on them."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._utils.types import BoolArray, FloatArray, IntArray, Span


def subtract(spans: Sequence[Span], holes: Sequence[Span]) -> list[Span]:
    """Cut holes out of sorted spans; a hole of no length still divides its span."""
    holes, parts = sorted(holes), []
    for start, stop in spans:
        for first, last in holes:
            if first < stop and last > start:
                parts.append((start, first))
                start = last
        parts.append((start, stop))
    return [(start, stop) for start, stop in parts if start < stop]


def union(spans: Sequence[Span]) -> list[Span]:
    """Return sorted spans, of which those that touch or overlap are made one."""
    merged: list[Span] = []
    for start, stop in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(stop, merged[-1][1])
        else:
            merged.append((start, stop))
    return merged


def overlaps(
    spans: Sequence[Span], start: int, stop: int
) -> Iterator[tuple[Span, Span]]:
    """Yield each of the sorted spans that meets a stretch, and the part shared."""
    for index in range(bisect_right(spans, start, key=lambda s: s[1]), len(spans)):
        first, last = spans[index]
        if first >= stop:
            return
        yield spans[index], (max(first, start), min(last, stop))


def cropped(spans: Sequence[Span], first: int, length: int) -> list[Span]:
    """Return sorted spans as a part of their recording has them."""
    return [
        (a - first, b - first) for _, (a, b) in overlaps(spans, first, first + length)
    ]


def blocks(spans: Sequence[Span], size: int) -> list[Span]:
    """Divide spans into blocks of at most ``size`` samples."""
    return [
        (first, min(first + size, stop))
        for start, stop in spans
        for first in range(start, stop, size)
    ]


def on_grid(
    spans: Sequence[Span], size: int, first_samp: int, least: int = 1
) -> list[Span]:
    """Divide spans where the acquisition's sample count is a multiple of ``size``.

    Cropping a recording then leaves the blocks where they were. No division comes
    nearer than ``least`` to the end of a span.
    """
    parts: list[Span] = []
    for start, stop in spans:
        first = start + least + -(start + least + first_samp) % size
        parts += pairwise([start, *range(first, stop - least + 1, size), stop])
    return [(start, stop) for start, stop in parts if start < stop]


def true_spans(mask: BoolArray) -> list[Span]:
    """Return the runs of samples at which a mask is true."""
    limits = np.flatnonzero(np.diff(np.r_[False, mask, False]))
    return [(int(first), int(last)) for first, last in limits.reshape(-1, 2)]


def as_rows(picks: IntArray) -> slice | IntArray:
    """Return a slice for consecutive channels, so that indexing copies nothing."""
    if len(picks) and np.array_equal(picks, np.arange(picks[0], picks[0] + len(picks))):
        return slice(int(picks[0]), int(picks[-1]) + 1)
    return picks


@dataclass(frozen=True)
class Windows:
    """Windows over a span whose weights sum to one; the last takes what is left."""

    span: Span
    length: int
    overlap: int

    @property
    def step(self) -> int:
        """Samples from one window's start to the next."""
        return self.length - self.overlap

    def __len__(self) -> int:
        return max(0, (self.span[1] - self.span[0] - self.length) // self.step + 1)

    def __getitem__(self, index: int) -> Span:
        if not 0 <= index < len(self):
            raise IndexError(index)
        start = self.span[0] + index * self.step
        return start, self.span[1] if index == len(self) - 1 else start + self.length

    def spans(self) -> list[Span]:
        """Return all the windows."""
        return [self[index] for index in range(len(self))]

    def meeting(self, start: int, stop: int) -> range:
        """Return the indices of the windows that reach into a stretch."""
        first = max(0, (start - self.span[0] - self.length) // self.step + 1)
        last = (stop - 1 - self.span[0]) // self.step
        return range(max(0, min(first, len(self) - 1)), min(last + 1, len(self)))

    def pieces(self, index: int) -> list[Span]:
        """Divide a window where its neighbours begin and end."""
        start, stop = self[index]
        cuts = sorted({start, start + self.overlap, start + self.step, stop})
        return list(pairwise(cuts))

    def weights(self, index: int) -> FloatArray:
        """Return a Hann window that stays at one towards the ends of the span."""
        start, stop = self[index]
        weights = np.ones(stop - start)
        rise = np.sin(np.linspace(0, np.pi / 2, self.overlap, endpoint=False)) ** 2
        if index > 0:
            weights[: self.overlap] = rise
        if index < len(self) - 1:
            weights[self.step :] = 1 - rise
        return weights


def evenly(spans: Sequence[Span], size: float) -> list[Span]:
    """Divide each span into equal parts of about a size."""
    parts: list[Span] = []
    for start, stop in spans:
        count = max(1, round((stop - start) / size))
        parts += pairwise(np.linspace(start, stop, count + 1).astype(int).tolist())
    return parts


def some_of(spans: Sequence[Span], count: int) -> list[Span]:
    """Return up to ``count`` of the spans, at even steps from the first to the last."""
    chosen = np.linspace(0, len(spans) - 1, count).astype(int)
    return [spans[index] for index in np.unique(chosen)]


def spread_indices(count: int, wanted: int) -> IntArray:
    """Return up to ``wanted`` indices, each in the middle of its share of them all."""
    chosen = min(max(wanted, 1), count)
    return ((np.arange(chosen) + 0.5) * count / chosen).astype(int)
