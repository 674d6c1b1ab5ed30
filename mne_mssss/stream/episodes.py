"""Finding artefacts that come once and go.

An episode is a stretch that stands far out from the recording's typical covariance, in
patterns that are not the brain's and that do not recur. The steady filter is fitted
without it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._utils.linalg import orthonormal, whitened, whitener
from .._utils.log import map_work
from .._utils.types import BoolArray, FloatArray, IntArray, Span
from .recording import (
    Recording,
    blocks,
    count_clean,
    on_grid,
    overlaps,
    some_of,
    subtract,
    union,
)

_RATE = 250.0  # Hz; the least rate at which episodes are looked for
BLOCK_SECONDS = 0.5
# The typical covariance is that of the quietest share of an excerpt, which has between
# these numbers of samples for each channel.
_QUIET_SHARE, _SAMPLES_PER_CHANNEL, _LEAST_BLOCKS = 0.6, (12, 40), 40
_OUTLYING = 2.0  # times the usual power of the whitened data
# A pattern is an excess from this many times its typical power, which a burst of a
# rhythm stays under. At most so many are told apart.
EXCESS, MOST_PATTERNS = 30.0, 40
# A stretch recurs if so many others hold this share of its patterns.
_RECURRENCES, _SAME = 2, 0.75
_MOST_COVERED = 0.5  # of a recording; what lasts longer is typical of it
# Limits of the evidence that a pattern comes from outside the brain. Chance adds a
# share of the typical data to each pattern.
LIKELY_BRAIN, SURELY_OUTSIDE, _CHANCE = -0.5, 0.3, 0.1


class Typical:
    """A recording's typical covariance, and the shapes of brain and outside sources.

    Parameters
    ----------
    cov : array, shape (n_channels, n_channels)
    shapes : array, shape (2, n_channels, n_channels)
        The covariances of fields from the brain and from outside it. The first is
        at the largest size that the brain reaches.
    """

    def __init__(self, cov: FloatArray, shapes: FloatArray) -> None:
        self.cov, self._shapes = cov, shapes
        # The loading stands in for the noise that projected data lack.
        self.root, self.whiten = whitener(cov + 1e-9 * np.diag(np.diag(cov)))

    @cached_property
    def _families(self) -> list[tuple[FloatArray, FloatArray]]:
        """For brain and outside: the variances at each likely size, and their axes."""
        found = []
        for is_brain, shape in zip((True, False), self._shapes, strict=True):
            values, axes = np.linalg.eigh(whitened(shape.astype(float), self.whiten))
            sizes = (
                np.logspace(-9, 0, 28)
                if is_brain
                else np.logspace(-3, 12, 46) / values.mean()
            )
            found.append((np.outer(sizes, np.maximum(values, 0)) + _CHANCE, axes))
        return found

    def outside_evidence(self, patterns: FloatArray) -> FloatArray:
        """Return the evidence that whitened patterns are from outside the brain.

        It is their negative log-likelihood per channel as brain, less that as outside.
        """
        if not patterns.size:
            return np.zeros(0)
        brain, outside = (
            np.min(
                (1 / x) @ (axes.T @ patterns) ** 2 / len(axes)
                + np.log(x).mean(axis=1, keepdims=True),
                axis=0,
            )
            for x, axes in self._families
        )
        return np.asarray(brain - outside)


def excess_patterns(white: FloatArray) -> FloatArray:
    """Return the patterns that stand out in whitened samples, at their rms size."""
    if min(white.shape) > 2 * MOST_PATTERNS:  # a random sketch finds the strongest
        mixed = white @ np.random.default_rng(0).standard_normal(
            (white.shape[1], MOST_PATTERNS)
        )
        basis = np.linalg.qr(white @ (white.T @ np.linalg.qr(mixed)[0]))[0]
    else:
        basis = np.linalg.qr(white)[0]
    powers, axes = np.linalg.eigh((own := basis.T @ white) @ own.T / white.shape[1])
    return basis @ axes[:, powers > EXCESS] * np.sqrt(powers[powers > EXCESS])


def averaged_samples(sfreq: float) -> int:
    """Return how many samples are averaged, to leave out the noise above the brain."""
    return max(1, int(sfreq // _RATE))


def as_blocks(data: FloatArray, step: int, length: int) -> FloatArray:
    """Return the means of ``step`` samples, in blocks of a length without their trends.

    The shape is (n_channels, n_blocks, length).
    """
    whole = data[:, : data.shape[1] // (step * length) * step * length]
    means = (
        whole
        if step == 1
        else whole.reshape(len(data), -1, step) @ np.full(step, 1 / step)
    )
    means = means.reshape(len(data), -1, length)
    trends = np.linalg.qr(np.vander(np.arange(length) - length / 2, 2))[0]
    return means - means @ trends @ trends.T


def _block_powers(whiten: FloatArray, parts: FloatArray) -> FloatArray:
    white = (whiten @ parts.reshape(len(parts), -1)).reshape(parts.shape)
    return np.einsum("cbt,cbt->b", white, white) / (white.size / parts.shape[1])


def _quiet(parts: FloatArray, shapes: FloatArray) -> Typical:
    """Return the covariance of the quietest blocks, by concentration steps."""
    chosen = np.ones(parts.shape[1], bool)
    for turn in range(4):
        flat = parts[:, chosen].reshape(len(parts), -1)
        typical = Typical(flat @ flat.T / flat.shape[1], shapes)
        if turn < 3:
            powers = _block_powers(typical.whiten, parts[:, :, :: 4 if turn < 2 else 1])
            chosen = powers <= np.quantile(powers, _QUIET_SHARE)
            if turn == 2:  # those that are merely not the quietest come back
                chosen = powers < _OUTLYING * np.median(powers[chosen])
    return typical


def _is_recurring(patterns: Sequence[FloatArray], owners: IntArray) -> BoolArray:
    """Tell which stretches have patterns that stretches elsewhere have too."""
    bases = [orthonormal(x) for x in patterns]
    stacked, starts = (
        np.hstack(bases),
        np.cumsum([0, *(x.shape[1] for x in bases[:-1])]),
    )
    found = []
    for basis, owner in zip(bases, owners, strict=True):
        shares = np.add.reduceat(np.mean((basis.T @ stacked) ** 2, axis=0), starts)
        found.append(len(set(owners[shares > _SAME]) - {owner}) >= _RECURRENCES)
    return np.array(found)


class Episodes(NamedTuple):
    """A recording's episodes, and its typical covariance if it is long enough."""

    spans: Sequence[Span] = ()
    typical: Typical | None = None

    def for_fitting(self, recording: Recording) -> Recording:
        """Return the recording without them."""
        return replace(recording, clean=subtract(recording.clean, self.spans))

    def table(self, sfreq: float, sizes: Sequence[float] | None = None) -> FloatArray:
        """Return each one's start and end in seconds, and its size if that is known."""
        times = np.reshape(self.spans, (-1, 2)) / sfreq
        return np.c_[times, np.full(len(times), np.nan) if sizes is None else sizes]


def find_episodes(recording: Recording, shapes: FloatArray) -> Episodes:
    """Find the stretches with an artefact that is neither steady nor recurring."""
    step, n = averaged_samples(recording.sfreq), len(recording.picks)
    size = step * (length := round(BLOCK_SECONDS * recording.sfreq / step))
    spans = [
        x
        for x in on_grid(recording.clean, size, recording.first_samp)
        if x[1] - x[0] == size
    ]
    least, most = (
        max(x * n // length, _LEAST_BLOCKS * x // _SAMPLES_PER_CHANNEL[0])
        for x in _SAMPLES_PER_CHANNEL
    )
    if len(spans) < least or length < 16:
        return Episodes()

    def read(span: Span) -> FloatArray:
        return as_blocks(recording.good(*span), step, length)

    excerpt = np.hstack(map_work(read, some_of(spans, most), "Measuring"))
    if not np.all(np.einsum("cbt,cbt->c", excerpt, excerpt) > 0):
        return Episodes()
    typical, groups = _quiet(excerpt, shapes), blocks(union(spans), 8 * size)
    del excerpt
    powers = np.hstack(
        map_work(
            lambda x: _block_powers(typical.whiten, read(x)),
            groups,
            "Finding artefacts",
        )
    )
    runs = union(
        [
            x
            for x, power in zip(spans, powers, strict=True)
            if power > _OUTLYING * np.median(powers)
        ]
    )
    pieces = [(k, x) for k, run in enumerate(runs) for x in blocks([run], 16 * size)]

    def outside(piece: tuple[int, Span]) -> FloatArray:
        excess = excess_patterns(typical.whiten @ read(piece[1]).reshape(n, -1))
        evidence = typical.outside_evidence(excess)
        # An artefact's weaker patterns say little by themselves, and go with the rest.
        return excess[:, (evidence > LIKELY_BRAIN) & np.any(evidence > SURELY_OUTSIDE)]

    patterns = [outside(x) for x in pieces[:1]] + map_work(
        outside, pieces[1:], "Comparing artefacts"
    )
    owners = np.array(
        [k for (k, _), x in zip(pieces, patterns, strict=True) if x.size], int
    )
    if not len(owners):
        return Episodes((), typical)
    once = np.unique(owners[~_is_recurring([x for x in patterns if x.size], owners)])
    wider = union([(runs[k][0] - size, runs[k][1] + size) for k in once.tolist()])
    found = [x for span in wider for _, x in overlaps(recording.clean, *span)]
    is_brief = np.sum(np.diff(found)) < _MOST_COVERED * count_clean(recording)
    return Episodes(found if is_brief else (), typical)
