"""Finding artefacts that come once and go.

An episode is a stretch that stands far out from the recording's typical covariance, in
patterns that are not the brain's and that do not recur. The steady filter is fitted
without it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress, islice
from typing import NamedTuple

import numpy as np

from .._utils.linalg import svd
from .._utils.threads import map_work, share_work
from .._utils.types import BoolArray, FloatArray, Span
from ..data.recording import Recording, count_clean
from ..data.spans import blocks, on_grid, overlaps, some_of, subtract, union
from .brain_or_artefact import LIKELY_BRAIN, SURELY_OUTSIDE, Typical

_RATE = 250.0  # Hz; the least rate at which episodes are looked for
BLOCK_SECONDS = 0.5
# The typical covariance is that of the quietest share of an excerpt, which has between
# these numbers of samples for each channel.
_QUIET_SHARE, _SAMPLES_PER_CHANNEL, _LEAST_BLOCKS = 0.6, (12, 40), 40
_OUTLYING = 2.0  # times the usual power of the whitened data
# A pattern is an excess from this many times its typical power, which a burst of a
# rhythm stays under. At most so many are told apart.
EXCESS, MOST_PATTERNS = 30.0, 40
# A stretch recurs if so many others hold this share of its patterns, and leave no more
# than this power of any. The steady filter then learns them with less sampling error.
_RECURRENCES, _SHARED, _MOST_NEW = 2, 0.5, 10 * EXCESS
# A pattern of the fit has this power only if it was there for 1 % of the time.
_MOST_PASSED = 100.0
_MOVING = 5  # patterns: the degrees of freedom of a magnet's place and direction
_MOST_COVERED = 0.5  # of a recording; what lasts longer is typical of it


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


def _scatter(parts: Iterator[FloatArray]) -> FloatArray:
    """Return the sum of the products of some blocks, in double precision."""
    total: FloatArray = np.zeros(())
    while some := list(islice(parts, 8)):
        flat = np.hstack(some, dtype=float).reshape(len(some[0]), -1)
        total = total + flat @ flat.T
    return total


class _Blocks:
    """A recording's clean blocks, and an excerpt of them if there are enough."""

    def __init__(self, recording: Recording) -> None:
        self._recording, n = recording, len(recording.picks)
        self._step = averaged_samples(recording.sfreq)
        self.length = round(BLOCK_SECONDS * recording.sfreq / self._step)
        if recording.times is not None:  # blocks that divide each epoch
            count = max(
                1, round(len(recording.times) / (self._step * self.length or 1))
            )
            self.length = len(recording.times) // (count * self._step)
        self.size = self._step * self.length
        self.spans, self.excerpt = list[Span](), list[Span]()
        if self.length >= 16:
            spans = on_grid(recording.clean, self.size, recording.first_samp)
            if recording.times is not None:
                spans = blocks(recording.clean, self.size)
            self.spans = [x for x in spans if x[1] - x[0] == self.size]
            least, most = (
                max(x * n // self.length, _LEAST_BLOCKS * x // _SAMPLES_PER_CHANNEL[0])
                for x in _SAMPLES_PER_CHANNEL
            )
            if len(self.spans) >= least:
                self.excerpt = list(some_of(self.spans, most))

    def read(self, span: Span) -> FloatArray:
        """Return whole blocks, averaged and without their trends."""
        return as_blocks(self._recording.good(*span), self._step, self.length)


def block_covariance(recording: Recording) -> FloatArray | None:
    """Return the covariance against which a live filter looks for artefacts."""
    if not (own := _Blocks(recording)).excerpt:
        return None
    sums = share_work(lambda x: _scatter(map(own.read, x)), own.excerpt, "Measuring")
    cov = np.sum(sums, axis=0) / (len(own.excerpt) * own.length)
    return cov if np.all(np.diag(cov) > 0) else None


def _quiet(own: _Blocks, shapes: FloatArray) -> Typical | None:
    """Return the covariance of the quietest blocks, by concentration steps."""
    # Single precision halves the excerpt, and is ample once trends are out.
    parts: list[FloatArray] = map_work(
        lambda x: own.read(x).astype(np.float32), own.excerpt, "Measuring"
    )
    chosen, total = np.zeros(len(parts), bool), np.zeros(shapes.shape[1:])
    wanted = ~chosen
    for turn in range(4):
        # An artefact's rounding error would stay in a sum that it was taken out of.
        if np.any(chosen & ~wanted):
            chosen, total = np.zeros_like(chosen), 0 * total
        added = list(compress(parts, wanted & ~chosen))
        chosen = wanted
        for more in share_work(_scatter, added, "Measuring"):
            total += more
        if not np.all(np.diag(total) > 0):
            return None
        typical = Typical(total / (chosen.sum() * parts[0].shape[-1]), shapes)
        if turn < 3:
            some = np.hstack([x[..., :: 8 if turn < 2 else 3] for x in parts])
            powers = _block_powers(typical.whiten, some)
            wanted = powers <= np.quantile(powers, _QUIET_SHARE)
            if turn == 2:  # those that are merely not the quietest come back
                wanted = chosen | (powers < _OUTLYING * np.median(powers[wanted]))
    return typical


class _Stretch(NamedTuple):
    """Part of a run of outlying blocks: its excess, or the part from outside."""

    run: int
    patterns: FloatArray
    is_outside: bool


def _is_recurring(
    artefacts: Sequence[_Stretch], every: Sequence[_Stretch]
) -> BoolArray:
    """Tell which artefacts have patterns that stretches elsewhere have too.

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
        is_same = (shares.mean(axis=0) > _SHARED) & (new < _MOST_NEW)
        found.append(len(set(owners[is_same]) - {owner}) >= _RECURRENCES)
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
    own, n = _Blocks(recording), len(recording.picks)
    is_raw, typical = (
        recording.times is None,
        _quiet(own, shapes) if own.excerpt else None,
    )
    if typical is None and not is_raw and own.spans:
        typical = known
    if typical is None:
        return Episodes()
    spans, size, read = own.spans, own.size, own.read
    groups = blocks(union(spans), 8 * size)
    powers = np.hstack(
        map_work(
            lambda x: _block_powers(typical.whiten, read(x)),
            groups,
            "Finding artefacts",
        )
    )
    usual = 1.0 if typical is known else np.median(powers)
    runs = union(list(compress(spans, powers > _OUTLYING * usual)))
    pieces = [(k, x) for k, run in enumerate(runs) for x in blocks([run], 16 * size)]

    def examine(piece: tuple[int, Span]) -> _Stretch:
        excess = excess_patterns(typical.whiten @ read(piece[1]).reshape(n, -1))
        evidence = typical.outside_evidence(excess)
        # A radial array may be sure of no pattern. But a source that moves has many
        # doubtful ones, where a seizure that spreads has many that are the brain's.
        is_moving = len(evidence) >= _MOVING and np.median(evidence) > LIKELY_BRAIN
        if not (is_moving or np.any(evidence > SURELY_OUTSIDE)):
            return _Stretch(piece[0], excess, False)
        return _Stretch(piece[0], excess @ typical.split(excess)[1], True)

    stretches = [examine(x) for x in pieces[:1]]
    stretches += map_work(examine, pieces[1:], "Comparing artefacts")
    stretches = [x for x in stretches if x.patterns.size]
    if not (artefacts := [x for x in stretches if x.is_outside]):
        return Episodes((), typical)
    is_steady = _is_recurring(artefacts, stretches) | (typical is known)
    if passed is not None:
        seen = passed @ typical.root
        is_steady &= [
            np.sum((seen @ x.patterns) ** 2) < _MOST_PASSED for x in artefacts
        ]
    once = {x.run for x in compress(artefacts, ~is_steady)}
    margin = size * is_raw  # for epochs, see epochs_near
    wider = union([(runs[k][0] - margin, runs[k][1] + margin) for k in sorted(once)])
    found = [x for span in wider for _, x in overlaps(recording.clean, *span)]
    is_brief = np.sum(np.diff(found)) < _MOST_COVERED * count_clean(recording)
    return Episodes(found if is_brief or typical is known else (), typical)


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
