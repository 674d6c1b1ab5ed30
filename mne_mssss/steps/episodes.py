"""Finding artefacts that come once and go.

An episode is a stretch that stands far out from the recording's typical covariance, in
patterns that are not the brain's and that do not recur. The steady filter is fitted
without it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress, islice
from typing import NamedTuple

import numpy as np

from .._utils.linalg import svd
from .._utils.threads import map_work, share_work
from .._utils.types import FloatArray, Span
from ..data.recording import Recording, count_clean
from ..data.spans import blocks, on_grid, overlaps, some_of, union
from .brain_or_artefact import LIKELY_BRAIN, SURELY_OUTSIDE, Typical

_RATE = 250.0  # Hz; the least rate at which episodes are looked for
BLOCK_SECONDS = 0.5
_WHOLE = 0.9  # of a block; were all of it needed, one sample less would cost the block
# The typical covariance is that of the quietest share of an excerpt, which has between
# these numbers of samples for each channel.
_QUIET_SHARE, _SAMPLES_PER_CHANNEL, _LEAST_BLOCKS = 0.6, (12, 40), 40
# A block fades from that share gradually, or one sample could change all that follows.
_QUIET_RANGE = (0.8, 1.2)
_OUTLYING = (2.0, 3.0)  # times the usual power of the whitened data
# A pattern is an excess from this many times its typical power, which a burst of a
# rhythm stays under. At most so many are told apart.
EXCESS, MOST_PATTERNS = 30.0, 40
# The pairs below are ranges over which a probability goes from 0 to 1, or back. A
# stretch recurs if two others hold a share of its patterns, and leave little power of
# any. The steady filter then learns them with less sampling error.
_SHARED, _NEW = (0.35, 0.5), (5 * EXCESS, 15 * EXCESS)
# A pattern of the fit has such a power only if it was there for 1 % of the time.
_PASSED = (60.0, 160.0)
MOVING = 5  # patterns: the degrees of freedom of a magnet's place and direction
# An artefact's weight in the fit falls with this power, since it is far above the rest.
_FADING = 4
_COVERED = (0.45, 0.65)  # of a recording; what lasts longer is typical of it


def excess_patterns(white: FloatArray, least: float = EXCESS) -> FloatArray:
    """Return the patterns of whitened samples from a power on, at their rms size."""
    if min(white.shape) > 2 * MOST_PATTERNS:  # a random sketch finds the strongest
        mixed = white @ np.random.default_rng(0).standard_normal(
            (white.shape[1], MOST_PATTERNS)
        )
        basis = np.linalg.qr(white @ (white.T @ np.linalg.qr(mixed)[0]))[0]
    else:
        basis = np.linalg.qr(white)[0]
    powers, axes = np.linalg.eigh((own := basis.T @ white) @ own.T / white.shape[1])
    return basis @ axes[:, powers > least] * np.sqrt(powers[powers > least])


def averaged_samples(sfreq: float) -> int:
    """Return how many samples are averaged, to leave out the noise above the brain."""
    return max(1, int(sfreq // _RATE))


def without_trends(means: FloatArray) -> FloatArray:
    """Return blocks, which lie along the last axis, less a straight line each."""
    length = means.shape[-1]
    trends = np.linalg.qr(np.vander(np.arange(length) - length / 2, 2))[0]
    return means - means @ trends @ trends.T


def _block_powers(whiten: FloatArray, parts: FloatArray) -> FloatArray:
    white = (whiten @ parts.reshape(len(parts), -1)).reshape(parts.shape)
    return np.einsum("cbt,cbt->b", white, white) / (white.size / parts.shape[1])


def _scatter(parts: Iterator[FloatArray]) -> FloatArray:
    """Return the sum of the products of some blocks, in double precision."""
    total: FloatArray = np.zeros(())
    while some := list(islice(parts, 8)):
        flat = np.hstack(some, dtype=float).reshape(len(some[0]), -1)
        total = total + flat @ flat.T
    return total


class Blocks:
    """A recording's clean blocks, and an excerpt of them if there are enough."""

    LEAST_SAMPLES = _SAMPLES_PER_CHANNEL[0]

    def __init__(self, recording: Recording) -> None:
        self._recording, n = recording, len(recording.picks)
        self.step = averaged_samples(recording.sfreq)
        self.length = round(BLOCK_SECONDS * recording.sfreq / self.step)
        if recording.times is not None:  # blocks that divide each epoch
            count = max(1, round(len(recording.times) / (self.step * self.length or 1)))
            self.length = len(recording.times) // (count * self.step)
        self.size = self.step * self.length
        self.spans, self.excerpt = list[Span](), list[Span]()
        if self.length >= 16:
            if recording.times is None:
                spans = on_grid(recording.clean, self.size, recording.first_samp)
                spans = [
                    self._aligned(x) for x in spans if x[1] - x[0] > _WHOLE * self.size
                ]
            else:
                spans = blocks(recording.clean, self.size)
            self.spans = [x for x in spans if x[1] - x[0] == self.size]
            least, most = (
                max(x * n // self.length, _LEAST_BLOCKS * x // _SAMPLES_PER_CHANNEL[0])
                for x in _SAMPLES_PER_CHANNEL
            )
            if len(self.spans) >= least:
                self.excerpt = list(some_of(self.spans, most))

    def _aligned(self, span: Span) -> Span:
        """Return the nearest limits on the grid, which may lie beyond the data."""
        first = self._recording.first_samp
        start, stop = (round((x + first) / self.size) * self.size - first for x in span)
        return start, stop

    def _samples(self, span: Span) -> FloatArray:
        """Return some blocks; what one lacks is its signal, turned about its end."""
        recording, parts = self._recording, []
        if recording.times is not None:
            return recording.good(*span)
        for _, (first, last) in overlaps(recording.clean, *span):
            start, stop = self._aligned((first, last))
            if start < stop:
                data = recording.good(max(start, first), min(stop, last))
                if any(lacking := (max(first - start, 0), max(stop - last, 0))):
                    data = np.pad(
                        data, ((0, 0), lacking), "reflect", reflect_type="odd"
                    )
                parts.append(data)
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def means(self, span: Span) -> FloatArray:
        """Return whole blocks, averaged: shape (n_channels, n_blocks, length)."""
        data = self._samples(span)
        if self.step > 1:
            data = data.reshape(len(data), -1, self.step) @ np.full(
                self.step, 1 / self.step
            )
        return data.reshape(len(data), -1, self.length)

    def read(self, span: Span) -> FloatArray:
        """Return them without their trends."""
        return without_trends(self.means(span))


def block_covariance(recording: Recording) -> FloatArray | None:
    """Return the covariance against which a live filter looks for artefacts."""
    if not (own := Blocks(recording)).excerpt:
        return None
    sums = share_work(lambda x: _scatter(map(own.read, x)), own.excerpt, "Measuring")
    cov = np.sum(sums, axis=0) / (len(own.excerpt) * own.length)
    return cov if np.all(np.diag(cov) > 0) else None


def _quiet(own: Blocks, shapes: FloatArray) -> Typical | None:
    """Return the covariance of the quietest blocks, by concentration steps."""
    # Single precision halves the excerpt, and is ample once trends are out.
    parts: list[FloatArray] = map_work(
        lambda x: own.read(x).astype(np.float32), own.excerpt, "Measuring"
    )
    weights = np.ones(len(parts))

    def scatter(indices: Iterator[int]) -> FloatArray:
        return _scatter(parts[k] * np.float32(weights[k] ** 0.5) for k in indices)

    for turn in range(4):
        used = np.flatnonzero(weights).tolist()
        total = sum(share_work(scatter, used, "Measuring"), np.zeros(shapes.shape[1:]))
        if not np.all(np.diag(total) > 0):
            return None
        typical = Typical(total / (weights.sum() * parts[0].shape[-1]), shapes)
        if turn < 3:
            some = np.hstack([x[..., :: 8 if turn < 2 else 3] for x in parts])
            powers = _block_powers(typical.whiten, some)
            limit = np.quantile(powers, _QUIET_SHARE)
            if turn == 2:  # those that are merely not the quietest come back
                limit = max(limit, _OUTLYING[0] * np.median(powers[powers <= limit]))
            weights = np.interp(powers / limit, _QUIET_RANGE, (1, 0))
    return typical


class _Stretch(NamedTuple):
    """Part of a run of outlying blocks: its excess, or the part from outside.

    ``chance`` is the probability that there is any such part.
    """

    run: int
    patterns: FloatArray
    chance: float


def _examine(run: int, white: FloatArray, typical: Typical) -> _Stretch:
    excess = excess_patterns(white)
    evidence, powers = typical.outside_evidence(excess), np.sum(excess**2, axis=0)
    sure = np.interp(evidence, (SURELY_OUTSIDE / 2, SURELY_OUTSIDE), (0, 1))
    chance = np.max(sure * np.interp(powers, (EXCESS, 1.5 * EXCESS), (0, 1)), initial=0)
    # A radial array may be sure of no pattern. But a source that moves has many
    # doubtful ones, where a seizure that spreads has many that are the brain's.
    if len(evidence) >= MOVING:
        doubt = np.interp(np.median(evidence), (2 * LIKELY_BRAIN, LIKELY_BRAIN), (0, 1))
        chance = max(
            chance, doubt * np.interp(powers[-MOVING], (EXCESS, 1.5 * EXCESS), (0, 1))
        )
    if not chance:
        return _Stretch(run, excess, 0.0)
    return _Stretch(run, excess @ typical.split(excess)[1], float(chance))


def _recurrence(artefacts: Sequence[_Stretch], every: Sequence[_Stretch]) -> FloatArray:
    """Return from 0 to 1 how far two stretches elsewhere have each artefact's patterns.

    Those count whatever their source seems to be: of several clenches of the jaw, only
    one may be surely outside the brain.
    """
    bases = [svd(x.patterns)[0] for x in every]
    stacked, owners = np.hstack(bases), np.array([x.run for x in every])
    starts = np.cumsum([0, *(x.shape[1] for x in bases[:-1])])
    found = []
    for owner, patterns, _ in artefacts:
        basis, sizes, _ = svd(patterns)
        shares = np.add.reduceat((basis.T @ stacked) ** 2, starts, axis=1)
        new = np.max(sizes[:, np.newaxis] ** 2 * (1 - shares), axis=0)
        # A pattern that only just stands out counts for little, so that none jumps in.
        weights = np.log(sizes**2 / EXCESS).clip(1e-3, 1)
        likeness = np.interp(np.average(shares, 0, weights), _SHARED, (0, 1))
        likeness *= np.interp(new, _NEW, (1, 0)) * (owners != owner)
        found.append(likeness)
    # A stretch that is left out of the fit cannot teach the filter another's patterns.
    stays, own = np.ones(len(every)), [k for k, x in enumerate(every) if x.chance]
    firsts = np.flatnonzero(np.diff(owners, prepend=-1))
    for _ in range(3):
        by_run = np.maximum.reduceat(found * stays, firsts, axis=1)
        recurrence = np.sort(np.pad(by_run, ((0, 0), (0, 1))), axis=1)[:, -2]
        stays[own] = 1 - (1 - recurrence) * [x.chance for x in artefacts]
    return recurrence


class Episodes(NamedTuple):
    """A recording's episodes, and its typical covariance if it is long enough.

    ``chances`` has the probability of each of their blocks that it holds an artefact
    which the steady filter is not to learn. As that rises to a half the artefact comes
    to be subtracted, and from there it fades from the fit. So one in doubt is removed
    twice.
    """

    chances: Mapping[Span, float] = {}
    typical: Typical | None = None

    @property
    def spans(self) -> list[Span]:
        """Where each begins and ends."""
        return union(list(self.chances))

    def shares(self, start: int, stop: int) -> FloatArray:
        """Return how much of the artefact is to be subtracted at each sample."""
        shares = np.zeros(stop - start)
        for block, (first, last) in overlaps(list(self.chances), start, stop):
            shares[first - start : last - start] = min(2 * self.chances[block], 1)
        return shares

    def for_fitting(self, recording: Recording) -> Recording:
        """Return the recording in which they count less, or not at all."""
        weights = {
            (a / recording.sfreq, b / recording.sfreq): (2 - 2 * chance) ** _FADING
            for (a, b), chance in self.chances.items()
            if chance > 0.5
        }
        return replace(recording, weights=weights)

    def table(self, sfreq: float, sizes: Sequence[float] | None = None) -> FloatArray:
        """Return each one's start and end in seconds, and its size if that is known."""
        times = np.reshape(self.spans, (-1, 2)) / sfreq
        return np.c_[times, np.full(len(times), np.nan) if sizes is None else sizes]


def _outlying(own: Blocks, typical: Typical, is_known: bool) -> dict[Span, float]:
    """Return the blocks that stand out, and from 0 to 1 how surely."""
    groups = blocks(union(own.spans), 8 * own.size)
    powers = np.hstack(
        map_work(
            lambda x: _block_powers(typical.whiten, own.read(x)),
            groups,
            "Finding artefacts",
        )
    )
    sure = np.interp(
        powers / (1.0 if is_known else np.median(powers)), _OUTLYING, (0, 1)
    )
    return dict(compress(zip(own.spans, sure.tolist(), strict=True), sure))


def _stretches(
    own: Blocks, typical: Typical, outlying: dict[Span, float]
) -> list[_Stretch]:
    """Return what each piece of each run of outlying blocks holds."""

    def examine(piece: tuple[int, Span]) -> _Stretch:
        weights = np.array([outlying[x] for x in blocks([piece[1]], own.size)])
        parts = own.read(piece[1]) * np.sqrt(weights / weights.mean())[:, np.newaxis]
        return _examine(
            piece[0], typical.whiten @ parts.reshape(len(parts), -1), typical
        )

    runs = enumerate(union(list(outlying)))
    pieces = [(k, x) for k, run in runs for x in blocks([run], 16 * own.size)]
    stretches = [examine(x) for x in pieces[:1]]  # which sets up what the threads share
    stretches += map_work(examine, pieces[1:], "Comparing artefacts")
    return [x for x in stretches if x.patterns.size]


def find_episodes(
    recording: Recording,
    shapes: FloatArray,
    passed: FloatArray | None = None,
    known: Typical | None = None,
) -> Episodes:
    """Find the stretches with an artefact that is neither steady nor recurring.

    ``passed`` is for a filter that is fitted already. Its rows give what the filter
    keeps, whitened by the data of the fit. An artefact that is strong in them was not
    learned, so it counts even if it recurs. Epochs that are too few to show what is
    typical of them are compared with what is ``known`` from the fit.
    """
    own, is_raw = Blocks(recording), recording.times is None
    typical = _quiet(own, shapes) if own.excerpt else None
    if typical is None and not is_raw and own.spans:
        typical = known
    if typical is None:
        return Episodes()
    outlying = _outlying(own, typical, typical is known)
    stretches = _stretches(own, typical, outlying)
    if not (artefacts := [x for x in stretches if x.chance]):
        return Episodes({}, typical)
    steady = np.maximum(_recurrence(artefacts, stretches), typical is known)
    if passed is not None:
        seen = passed @ typical.root
        kept = [np.sum((seen @ x.patterns) ** 2) for x in artefacts]
        steady *= np.interp(kept, _PASSED, (1, 0))
    runs, chances = union(list(outlying)), dict[Span, float]()
    margin = own.size * is_raw  # for epochs, see epochs_near
    for artefact, share in zip(artefacts, steady, strict=True):
        for start, stop in blocks([runs[artefact.run]], own.size):
            chance = artefact.chance * (1 - share) * outlying[start, stop]
            for block in blocks([(start - margin, stop + margin)], own.size):
                for _, part in overlaps(recording.clean, *block):
                    chances[part] = max(chances.get(part, 0.0), chance)
    covered = sum((b - a) * x for (a, b), x in chances.items()) / count_clean(recording)
    is_brief = float(np.interp(covered * (typical is not known), _COVERED, (1, 0)))
    least = 0.0 if is_raw else 0.5  # an epoch is dropped, or is not
    found = ((block, is_brief * chances[block]) for block in sorted(chances))
    return Episodes({block: x for block, x in found if x > least}, typical)


def epochs_near(recording: Recording, spans: Sequence[Span]) -> list[Span]:
    """Return the epochs that hold some spans, or lie within a block of one in time."""
    epochs, events = recording.segments, recording.events
    length, margin = epochs[0][1], round(BLOCK_SECONDS * recording.sfreq)
    if events is None or np.all(np.diff(events) == 1):  # these only count the epochs
        events = (length + 2 * margin) * np.arange(len(epochs))
    is_near = np.zeros(len(epochs), bool)
    for span in spans:
        for (zero, _), shared in overlaps(epochs, *span):
            first, last = events[zero // length] + np.subtract(shared, zero)
            is_near |= (events < last + margin) & (events + length > first - margin)
    return list(compress(epochs, is_near))
