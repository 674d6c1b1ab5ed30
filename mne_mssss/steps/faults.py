"""Finding and repairing the transient faults of single sensors.

The changes from sample to sample are replaced, and then summed again. A jump so
leaves the channel at its old level, and no sensor's offset has to be known.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._utils.linalg import svd, to_correlation
from .._utils.threads import map_work, share_work
from .._utils.types import BoolArray, FloatArray, IntArray, Read, Span
from ..data.recording import BLOCK_SAMPLES, Recording, count_clean
from ..data.spans import blocks, on_grid, overlaps, some_of, subtract, true_spans
from ..forward.dipoles import by_source, dipole_spans, scan_dipoles

# A fault that ends this many times its expected error off has left a lasting jump.
JUMP = 8.0
SAMPLES_TO_DRIFT = 10  # over which the error of a sum of predictions doubles in power
# Three equal samples never happen by chance to a sensor whose noise is resolved.
_LEAST_STALL = 2
# Faults are looked for in windows this long, and at least this many samples.
_WINDOW_SECONDS, _WINDOW_SAMPLES = 0.04, 16
# Deviations of one sample, and of a window's rms, that healthy sensors never reach.
PEAK, RMS = 8.0, 4.0
# More sensors than this do not fail at once, so what they see is a field.
MOST_AT_ONCE = 4
# With this share of one type of sensor lost, a repair is no more than a guess.
_BEYOND_REPAIR = 0.25
# A stretch this many times the usual power is outlying; it is beyond repair if it
# spreads over more independent patterns than any few sources would.
_OUTLYING, _MOST_PATTERNS = 10.0, 0.15
# The other channels must number this many times fewer than the samples to predict one.
_SAMPLES_PER_CHANNEL = 4
BEYOND_REPAIR = "BAD_sensor_faults"


class Fault(NamedTuple):
    """A channel whose changes into the samples from ``start`` to ``stop`` are wrong."""

    start: int
    stop: int
    channel: int


def joined(faults: Iterable[Fault], gap: int = 0) -> list[Fault]:
    """Join the faults of each channel that are at most ``gap`` samples apart."""
    out: list[Fault] = []
    for fault in sorted(faults, key=lambda x: (x.channel, x.start)):
        if (
            out
            and out[-1].channel == fault.channel
            and fault.start <= out[-1].stop + gap
        ):
            out[-1] = out[-1]._replace(stop=max(fault.stop, out[-1].stop))
        else:
            out.append(fault)
    return sorted(out)


def simultaneous(faults: Sequence[Fault]) -> Iterator[tuple[Span, IntArray]]:
    """Yield the stretches over which the same faults last, with their indices."""
    events = sorted((at, k) for k, x in enumerate(faults) for at in (x.start, x.stop))
    active: set[int] = set()
    for (at, index), (following, _) in pairwise(events):
        active ^= {index}
        if active:
            for span in blocks([(at, following)], BLOCK_SAMPLES):
                yield span, np.array(sorted(active))


def unexplained(
    precision: FloatArray, channels: IntArray, steps: FloatArray
) -> FloatArray:
    """Return the part of some channels that all the others do not predict."""
    rows = precision[channels]
    return np.linalg.solve(rows[:, channels], rows @ steps)


@dataclass(frozen=True)
class _Piece:
    """A stretch with one set of faulty channels; ``slopes`` undo small net errors."""

    span: Span
    channels: IntArray
    slopes: FloatArray
    totals: FloatArray


class Repairs:
    """The corrections for one recording, for any stretch in any order.

    Parameters
    ----------
    faults : list of Fault
        None begins where a segment does, or overlaps another of its channel.
    precision : array, shape (n_channels, n_channels)
        The inverse covariance of the changes between samples.
    segments : list of Span
    read : callable
        Gives the channels as recorded.

    Attributes
    ----------
    sizes : array, shape (n_channels,)
        The rms over the recording of each channel's error while it is at fault.
    """

    def __init__(
        self,
        faults: Sequence[Fault],
        precision: FloatArray,
        segments: Sequence[Span],
        read: Read,
    ) -> None:
        self._precision, self._segments = precision, segments
        channel_of = np.array([fault.channel for fault in faults], int)
        totals, variances, found = np.zeros(len(faults)), np.zeros(len(faults)), []
        squares = np.zeros(len(precision))
        for (start, stop), active in simultaneous(faults):
            channels = channel_of[active]
            steps = np.diff(read(start - 1, stop), axis=1)
            errors = np.cumsum(unexplained(precision, channels, steps), axis=1)
            squares[channels] += np.sum((errors + totals[active, None]) ** 2, axis=1)
            own = errors[:, -1].copy()
            spread = np.diag(np.linalg.inv(precision[np.ix_(channels, channels)]))
            totals[active] += own
            variances[active] += spread * (1 + (stop - start) / SAMPLES_TO_DRIFT)
            found.append(((start, stop), active, own))
        self.sizes = np.sqrt(squares / sum(stop - start for start, stop in segments))
        is_jump = totals**2 > JUMP**2 * variances
        slopes = np.where(is_jump, 0, totals) / [x.stop - x.start for x in faults]
        self._pieces = [
            _Piece((a, b), channel_of[at], slopes[at], own - slopes[at] * (b - a))
            for (a, b), at, own in found
        ]
        self._stops = [piece.span[1] for piece in self._pieces]
        self._firsts = np.cumsum([0, *(len(x.channels) for x in self._pieces)])
        self._channels = np.concatenate([x.channels for x in self._pieces])
        self._totals = np.concatenate([x.totals for x in self._pieces])

    def corrected(self, read: Read, start: int, stop: int) -> FloatArray:
        """Return a stretch with its faults, and earlier jumps, taken out."""
        data = read(start, stop).copy()
        for segment, (first, last) in overlaps(self._segments, start, stop):
            part = data[:, first - start : last - start]
            since, begun = (bisect_right(self._stops, x) for x in (segment[0], first))
            done = slice(self._firsts[since], self._firsts[begun])
            part -= np.bincount(self._channels[done], self._totals[done], len(data))[
                :, np.newaxis
            ]
            within = self._pieces[begun : bisect_right(self._stops, last) + 1]
            if not (within := [x for x in within if x.span[0] < last]):
                continue
            lasting = np.zeros(part.shape)
            for piece in within:
                begin, end = piece.span[0], min(piece.span[1], last)
                steps = np.diff(read(begin - 1, end), axis=1)
                errors = unexplained(self._precision, piece.channels, steps)
                errors -= piece.slopes[:, np.newaxis]
                if skipped := max(first - begin, 0):
                    errors[:, skipped] += errors[:, :skipped].sum(axis=1)
                at = slice(begin + skipped - first, end - first)
                lasting[piece.channels, at] = errors[:, skipped:]
            part -= np.cumsum(lasting, axis=1)
        return data


@dataclass(frozen=True)
class StepStatistics:
    """What the changes from sample to sample show, outside BAD annotations.

    Attributes
    ----------
    cov : array, shape (n_channels, n_channels)
        Of the changes, at the samples where no channel is stalled.
    n_samples : int
        How many those are.
    stalls : list of Fault
        Where a channel holds one value, as it does when clipped or not reporting.
    stalled_share : array, shape (n_channels,)
    variance : array, shape (n_channels,)
        Of the changes, at all samples.
    """

    cov: FloatArray
    n_samples: int
    stalls: list[Fault]
    stalled_share: FloatArray
    variance: FloatArray

    @property
    def is_enough(self) -> bool:
        """Whether there are samples enough to predict each channel from the others."""
        return self.n_samples >= _SAMPLES_PER_CHANNEL * len(self.cov)


def step_blocks(recording: Recording, size: int = BLOCK_SAMPLES) -> list[Span]:
    """Return blocks of the clean samples that have one before them."""
    spans = [(start + 1, stop) for start, stop in recording.clean]
    return on_grid(spans, size, recording.first_samp)


def read_steps(recording: Recording, start: int, stop: int) -> FloatArray:
    """Return the change into each sample of a stretch."""
    return np.diff(recording.good(start - 1, stop), axis=1)


def _least_stalls(recording: Recording, spans: Sequence[Span]) -> FloatArray:
    """Return how many repeats make a stall; coarse digitisation repeats by itself."""
    is_zero = np.hstack([read_steps(recording, *x) == 0 for x in some_of(spans, 5)])
    # Lone repeats show the digitisation, which stalls do not.
    lone = is_zero[:, 1:-1] & ~is_zero[:, 2:] & ~is_zero[:, :-2]
    counts = lone.sum(axis=1) / max(lone.shape[1], 1)
    chance = np.maximum(np.median(counts), counts)
    return np.where(chance > 0, 8 + 1000 * chance, _LEAST_STALL)


def _stalls(steps: FloatArray, start: int, least: FloatArray) -> list[Fault]:
    """Return the runs of repeats, each with the step into it and the one out of it."""
    is_zero, faults = steps == 0, []
    for channel in np.flatnonzero(is_zero.sum(axis=1) >= least):
        for first, last in true_spans(is_zero[channel]):
            if last - first >= least[channel]:
                faults.append(Fault(start + first - 1, start + last + 1, int(channel)))
    return faults


def step_statistics(recording: Recording) -> StepStatistics:
    """Go through a recording once."""
    count_clean(recording)
    spans, n = step_blocks(recording), len(recording.picks)
    least = _least_stalls(recording, spans)

    def work(share: Iterator[Span]) -> tuple[FloatArray, FloatArray, int, list[Fault]]:
        scatter, squares, count, stalls = np.zeros((n, n)), np.zeros(n), 0, []
        for start, stop in share:
            # A stall that a block's edge cuts short is seen whole from either side.
            clean = next(overlaps(recording.clean, start, stop))[0]
            reach = int(least.max())
            first, last = max(start - reach, clean[0] + 1), min(stop + reach, clean[1])
            wide = read_steps(recording, first, last)
            steps = wide[:, start - first : stop - first]
            squares += np.einsum("ij,ij->i", steps, steps)
            usable = np.ones(stop - start, bool)
            for fault in _stalls(wide, first, least):
                begin, end = max(fault.start, start), min(fault.stop, stop)
                if begin < end:
                    stalls.append(Fault(begin, end, fault.channel))
                    usable[begin - start : end - start] = False
            steps = steps if usable.all() else steps[:, usable]
            scatter += steps @ steps.T
            count += steps.shape[1]
        return scatter, squares, count, stalls

    shares = share_work(work, spans, "Checking sensors")
    scatters, squares, counts, found = zip(*shares, strict=True)
    stalls = joined(fault for share in found for fault in share)
    total, stalled = sum(stop - start for start, stop in spans), np.zeros(n)
    for fault in stalls:
        stalled[fault.channel] += (fault.stop - fault.start) / total
    cov = np.sum(scatters, axis=0) / max(sum(counts), 1)
    return StepStatistics(
        cov, sum(counts), stalls, stalled, np.sum(squares, axis=0) / total
    )


@dataclass(frozen=True)
class SensorFaults:
    """What is wrong with a recording.

    Attributes
    ----------
    faults : list of Fault
    repairs : Repairs | None
    beyond_repair : list of Span
    unusable : list of Span
        Those of them in which next to no sensor was left.
    """

    faults: Sequence[Fault] = ()
    repairs: Repairs | None = None
    beyond_repair: Sequence[Span] = ()
    unusable: Sequence[Span] = ()

    def repaired(self, recording: Recording) -> Recording:
        """Return the recording with its faults taken out."""
        if self.repairs is None:
            return recording
        return replace(recording, repair=self.repairs.corrected)

    def for_fitting(self, recording: Recording) -> Recording:
        """Return the repaired recording, less what holds no measurement."""
        clean = subtract(recording.clean, self.unusable)
        return replace(self.repaired(recording), clean=clean)

    def pattern(self, n_channels: int) -> FloatArray:
        """Return the rms of each channel's repairs as a column, if there are any."""
        if self.repairs is None:
            return np.zeros((n_channels, 0))
        return self.repairs.sizes[:, np.newaxis]


class FaultTest:
    """Tells sensor faults from fields, by what the other sensors cannot predict.

    Parameters
    ----------
    cov : array, shape (n_channels, n_channels)
        Of the changes between samples.
    leads : array, shape (n_channels, 3 * n_sources)
        Fields of the brain, which are no fault.

    Attributes
    ----------
    deviation : array, shape (n_channels,)
        The rms change of each channel.
    unit : array, shape (n_channels,)
        One over the rms change that the other channels do not predict.
    coupling : array, shape (n_channels, n_channels)
        The precision in that unit. It turns changes into scores, of unit variance.
    """

    def __init__(self, cov: FloatArray, leads: FloatArray) -> None:
        correlation, deviation = to_correlation(cov)
        self.deviation = deviation
        # The loading stands in for the noise that simulated or projected data lack.
        inverse = np.linalg.inv(correlation + 1e-11 * np.eye(len(correlation)))
        self.precision = inverse / np.outer(deviation, deviation)
        self.unit = np.sqrt(np.diag(self.precision))
        self.coupling = self.precision / np.outer(self.unit, self.unit)
        self._leads = np.asarray(leads, float) * self.unit[:, np.newaxis]
        self.spread: FloatArray = np.ones((len(cov), 1))

    @cached_property
    def dipoles(self) -> FloatArray:
        """The lead fields, each source's three orthonormal under the precision."""
        weighted = by_source(self.coupling @ self._leads)
        return dipole_spans(by_source(self._leads), weighted)

    def _exceeds(self, scores: FloatArray) -> BoolArray:
        """Tell where scores, of shape (n_channels, ..., window), pass a limit."""
        squares = scores**2
        limit = (self.spread**2).reshape(-1, *[1] * (scores.ndim - 2))
        is_peak = squares.max(axis=-1) > PEAK**2 * limit
        return is_peak | (squares.mean(axis=-1) > RMS**2 * limit)

    def has_glitch(self, data: FloatArray) -> bool:
        """Tell whether a few channels change, at some sample, as no field would."""
        scores = self.coupling @ (np.diff(data) * self.unit[:, np.newaxis])
        largest = np.argsort(-np.abs(scores).max(axis=0))[:_WINDOW_SAMPLES]
        # Alone in its window, a sample is held to the limit for peaks.
        alone = np.eye(1, _WINDOW_SAMPLES)
        return any(self.faulty_channels(scores[:, [k]] * alone) for k in largest)

    def faulty_channels(self, scores: FloatArray) -> list[int]:
        """Return the few channels that explain a window, or none if a field does."""
        left, variance = scores.copy(), np.ones(len(scores))
        faulty: list[int] = []
        taken, explained = np.zeros((len(scores), 0)), 0.0
        while self._exceeds(left).any():
            if len(faulty) == MOST_AT_ONCE:
                return []
            power = np.sum(left**2, axis=1) / np.maximum(variance, 1e-6)
            faulty.append(worst := int(power.argmax()))
            column = self.coupling[worst] - taken @ taken[worst]
            column /= np.sqrt(max(variance[worst], 1e-6))
            left -= np.outer(column, left[worst] / column[worst])
            taken, variance = np.c_[taken, column], variance - column**2
            explained += power[worst]
        # A sharp spike just under one sensor is seen by few others, but as a dipole.
        u, singular, _ = svd(scores)
        best = scan_dipoles(self.dipoles, u[:, :2] * singular[:2]).sum(axis=1).max()
        is_brain = best > 0.8 * explained
        return [] if is_brain else faulty


class _Detector(FaultTest):
    """Searches second differences, where a fault is abrupt and the brain is weak."""

    def __init__(
        self, recording: Recording, found: StepStatistics, leads: FloatArray
    ) -> None:
        super().__init__(found.cov, leads)
        self._recording, self._stalls = recording, found.stalls
        self._stall_limits = np.array([x[:2] for x in found.stalls], int).reshape(-1, 2)
        self._window = max(_WINDOW_SAMPLES, round(_WINDOW_SECONDS * recording.sfreq))
        spans = step_blocks(recording, 128)
        steps = [self._steps(*span) for span in some_of(spans, 24)]
        scores = np.hstack([self.coupling @ np.diff(x, axis=1) for x in steps])
        self.spread = 1.48 * np.median(np.abs(scores), axis=1, keepdims=True)
        self.spread = np.maximum(self.spread, 1e-3 * np.median(self.spread) + 1e-12)
        self._typical_power = np.median(
            np.hstack([np.sum(x * (self.coupling @ x), axis=0) for x in steps])
        )

    def _steps(self, start: int, stop: int) -> FloatArray:
        """Return the changes with stalls repaired, in units of each one's own noise."""
        steps = read_steps(self._recording, start, stop) * self.unit[:, np.newaxis]
        meets = (self._stall_limits[:, 0] < stop) & (self._stall_limits[:, 1] > start)
        stalls = [
            Fault(max(x.start, start) - start, min(x.stop, stop) - start, x.channel)
            for x in map(self._stalls.__getitem__, np.flatnonzero(meets))
        ]
        for span, active in simultaneous(stalls):
            channels, at = np.array([stalls[k].channel for k in active]), slice(*span)
            steps[channels, at] -= unexplained(self.coupling, channels, steps[:, at])
        return steps

    def is_high_rank(self, start: int, stop: int) -> bool:
        """Tell whether a stretch stands out in more patterns than few sources make."""
        steps = self._steps(start, min(stop, start + 2 * len(self.unit)))
        powers = np.linalg.eigvalsh(steps.T @ self.coupling @ steps)
        chance = (np.sqrt(self._typical_power) + np.sqrt(steps.shape[1])) ** 2
        most = max(_MOST_PATTERNS * len(steps), 12)
        return np.sum(powers > _OUTLYING * chance) > most

    def search(self, start: int, stop: int) -> tuple[list[Fault], list[Span]]:
        """Return a block's faults, and its other windows that are outlying."""
        clean = next(overlaps(self._recording.clean, start, stop))[0]
        first = max(start - 1, clean[0] + 1)
        steps = self._steps(first, stop)
        weighted = self.coupling @ steps
        power = np.einsum("ij,ij->j", steps, weighted)[start - first :]
        lead = (first + self._recording.first_samp) % self._window
        end = lead + stop - first - 1
        count = -(-end // self._window)
        scores: FloatArray = np.zeros((len(steps), count * self._window))
        np.subtract(weighted[:, 1:], weighted[:, :-1], out=scores[:, lead:end])
        scores = scores.reshape(len(steps), count, self._window)
        faults, outlying = [], []
        for index in np.flatnonzero(self._exceeds(scores).any(axis=0)).tolist():
            begin = first - lead + index * self._window
            begin, end = max(begin, first), min(begin + self._window + 1, stop)
            faulty = self.faulty_channels(scores[:, index])
            wider = max(begin - 2, clean[0] + 1), min(end + 2, clean[1])
            faults += [Fault(*wider, channel) for channel in faulty]
            own = power[max(begin + 1 - start, 0) : end - start]
            if not faulty and own.max() > _OUTLYING * self._typical_power:
                outlying.append(wider)
        return faults, outlying


def _widespread(faults: Sequence[Fault], groups: IntArray, share: float) -> list[Span]:
    """Return where more than a share of any one group of sensors is at fault."""
    sizes, group_of = np.bincount(groups), groups[[x.channel for x in faults]]
    most = np.maximum(share * sizes, MOST_AT_ONCE)
    widespread = [
        Fault(*span, 0)
        for span, active in simultaneous(faults)
        if np.any(np.bincount(group_of[active], None, len(sizes)) > most)
    ]
    return [(x.start, x.stop) for x in joined(widespread)]


def _on_all(spans: Sequence[Span], n_channels: int) -> list[Fault]:
    return [Fault(a, b, channel) for a, b in spans for channel in range(n_channels)]


def _search(
    recording: Recording, found: StepStatistics, leads: FloatArray
) -> tuple[_Detector, list[Fault], list[Span]]:
    detector = _Detector(recording, found, leads)
    spans = step_blocks(recording)
    results = map_work(lambda span: detector.search(*span), spans, "Finding faults")
    outlying = joined(_on_all([x for _, windows in results for x in windows], 1))
    high_rank = [(x.start, x.stop) for x in outlying if detector.is_high_rank(*x[:2])]
    return detector, [x for faults, _ in results for x in faults], high_rank


def find_faults(
    recording: Recording, found: StepStatistics, leads: FloatArray
) -> SensorFaults:
    """Find what went wrong with the sensors, and how to repair it.

    ``leads`` are the fields of the brain in the recording's units, which are no fault.
    """
    n = len(recording.picks)
    if not found.is_enough:
        return SensorFaults()
    detector, faults, high_rank = _search(recording, found, leads)
    # A large fault spoils the prediction that is to find the small ones.
    scale = detector.spread[:, 0]
    if high_rank or (faults and scale.min() < 0.1 * np.median(scale)):
        is_spoilt = scale < 0.3 * np.median(scale)
        spoilt = [(x.start, x.stop) for x in faults if is_spoilt[x.channel]]
        rest = replace(
            recording, clean=subtract(recording.clean, [*high_rank, *spoilt])
        )
        if sum(b - a for a, b in rest.clean) > 2 * _SAMPLES_PER_CHANNEL * n:
            found = replace(step_statistics(rest), stalls=found.stalls)
            rest = replace(recording, clean=subtract(recording.clean, high_rank))
            detector, faults, _ = _search(rest, found, leads)
    if not (faults := joined([*faults, *found.stalls, *_on_all(high_rank, n)])):
        return SensorFaults()
    chs = [recording.info["chs"][pick] for pick in recording.picks]
    groups = np.unique([ch["coil_type"] for ch in chs], return_inverse=True)[1]
    return SensorFaults(
        faults,
        Repairs(faults, detector.precision, recording.segments, recording.good),
        _widespread(faults, groups, _BEYOND_REPAIR),
        _widespread(faults, np.zeros(n, int), 0.9),
    )


def healthy_step_covariance(
    recording: Recording, found: StepStatistics, is_changed: bool
) -> FloatArray | None:
    """Return the covariance of the changes, if there are enough samples for one.

    ``found`` is of the recording before it was repaired or cut, if it ``is_changed``.
    """
    n = len(recording.picks)
    if is_changed:
        excerpt = recording.excerpt(16 + n // 8, 512)
        found = step_statistics(replace(recording, clean=excerpt))
    return found.cov if found.is_enough else None
