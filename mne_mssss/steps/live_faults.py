"""Repairing the faults of single sensors from the past alone, sample by sample.

A channel is at fault from the sample at which the others fail to predict its change,
until they have predicted it well for a while. Meanwhile it follows their prediction.
A step that many sensors make at once, each by itself, is bridged: they were zeroed.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from .._utils.linalg import flush_to_zero, gram
from .._utils.types import BoolArray, FloatArray, IntArray
from .faults import MOST_AT_ONCE, PEAK, RMS, FaultTest, unexplained

# Repeats of one value that make a stall, and that keep a faulty channel so. Coarse
# digitisation gives a few by chance.
_STALL, _STILL_STALLED = 12, 3
_CALM_SECONDS, _CALM_SAMPLES = 0.04, 16  # after which a channel is trusted again
_FADE_SECONDS = 0.5  # of the error that a prediction leaves, if no jumps are sought
# Faults that leave more than this share of a sample's excess power are part of a field.
_MOST_LEFT = 0.3
# A glitch differs from the sample before by this share of its size, and during a brief
# artefact by so many deviations, unless that sample was calm.
_ABRUPT, _IN_FIELD = 0.7, 10 * PEAK
# A zeroing has this many times the power of the sample before, and the other channels
# predict under this share of it.
_SUDDEN, _MOST_PREDICTED = 100.0, 0.5
_LARGEST = 1e15  # no reading in any unit; NaN fails this test too


class _Flags(NamedTuple):
    """For each sample: which channels fail, or stay so, and if it is in a gap."""

    is_lost: BoolArray
    is_silent: BoolArray
    is_gap: BoolArray
    ends_gap: BoolArray


class LiveRepair:
    """The state of the sensors in a stream.

    Parameters
    ----------
    test : FaultTest
    sfreq : float
    interference : array, shape (n_channels, n_patterns) | None
        The fields that the filter removes, at their size. If None, the test is good
        only for predicting the channels that report nothing.

    Attributes
    ----------
    faulty : array of int
        The channels that are being predicted.
    was_lost : array of bool, shape (n_channels,)
        Which have ever reported nothing, or one value.
    n_missing : int
        The samples so far at which most channels did so.
    is_in_field : bool
        To be set while an artefact passes.
    offsets : array, shape (n_channels, 1)
        What the repairs take from each channel's readings.
    latest_event, latest_break : int
        How many samples had come when a channel last failed or recovered, and when the
        stream last had a gap or a zeroing.
    """

    def __init__(
        self, test: FaultTest, sfreq: float, interference: FloatArray | None
    ) -> None:
        self._test, n = copy(test), len(test.unit)
        self._unit = test.unit[:, np.newaxis]
        self._finds_glitches, self._of_levels = interference is not None, test.coupling
        if interference is not None:
            cov = np.linalg.inv(test.coupling) + gram(self._unit * interference)
            self._of_levels = np.linalg.inv(cov)
        self._calm_samples = max(_CALM_SAMPLES, round(_CALM_SECONDS * sfreq))
        self._fade = np.exp(-1 / (_FADE_SECONDS * sfreq))
        self._last: FloatArray = np.zeros((n, 1))
        self._repeats: IntArray = np.zeros((n, 1), int)
        # The repaired level is the reading less an offset, or less what fades.
        self._level, self.offsets, self._fading = np.zeros((3, n, 1))
        self._past: FloatArray = np.zeros((n, 0))  # the latest repaired samples
        self._seen_faulty = np.zeros(n, int)
        self._time, self._in_gap, self._has_begun = 0, True, False
        self.latest_event = self.latest_break = self._bridged = 0
        # The latest step, and its scores.
        self._latest: tuple[FloatArray, FloatArray] = np.zeros(n), np.zeros(n)
        self.was_lost, self.n_missing, self.is_in_field = np.zeros(n, bool), 0, False
        self._set_faulty(np.zeros(0, int))

    def allow(self, spread: FloatArray) -> None:
        """Take each channel's noise to be so many times that of the fit."""
        self._test.spread = spread[:, np.newaxis]
        self._set_faulty(self.faulty)

    def _set_faulty(self, channels: IntArray) -> None:
        rows = self._test.coupling[channels]
        inverse = np.linalg.inv(rows[:, channels])
        self.faulty, self._errors = channels, np.sqrt(np.diag(inverse))[:, np.newaxis]
        self._errors *= self._test.spread[channels]
        self._predictor = -inverse @ rows
        # Changes hardly show a slow field, and what predicts them would drift with it.
        rows = self._of_levels[channels]
        self._follower = -np.linalg.solve(rows[:, channels], rows)
        self._predictor[:, channels] = self._follower[:, channels] = 0

    def _held(self, data: FloatArray, is_read: BoolArray) -> FloatArray:
        """Return the last value and a block; a missing value is the one before it."""
        both = np.concatenate([self._last, data], axis=1)
        if not is_read.all():
            rows = np.flatnonzero(~is_read.all(axis=1))
            latest = np.maximum.accumulate(
                is_read[rows] * np.arange(1, both.shape[1]), 1
            )
            both[rows, 1:] = np.take_along_axis(both[rows], latest, axis=1)
        return both

    def _is_read(self, data: FloatArray) -> BoolArray:
        """Tell which values are readings. Zeros are none if one follows a far value."""
        is_read = np.abs(data) < _LARGEST
        if self._finds_glitches and not data.all():
            before = self._held(data, is_read & (data != 0))[:, 1:]
            is_far = np.abs(before) > PEAK * self._test.deviation[:, np.newaxis]
            is_read &= (data != 0) | ~np.any(is_far & (data == 0), axis=0)
        return is_read

    def _count_repeats(self, steps: FloatArray) -> IntArray:
        """Return how often each value has been repeated, up to each sample."""
        repeats = np.zeros(steps.shape, int)
        rows, times = np.flatnonzero(~steps.all(axis=1)), np.arange(steps.shape[1])
        changed = np.where(steps[rows] != 0, times, -1 - self._repeats[rows])
        repeats[rows] = times - np.maximum.accumulate(changed, axis=1)
        self._repeats = repeats[:, -1:]
        return repeats

    def _glitches(self, step: FloatArray, scores: FloatArray) -> list[int]:
        """Return the few channels that explain one sample's excess, if any do."""
        usual = np.sum(self._test.spread**2)
        excess = step @ scores - usual
        # A field spreads its excess over many channels, and needs no search.
        if 2 * MOST_AT_ONCE * np.max(scores**2) < excess:
            return []
        found = self._test.faulty_channels(scores[:, np.newaxis])
        own = np.linalg.solve(self._test.coupling[np.ix_(found, found)], scores[found])
        chance = 3 * usual * np.sqrt(2 / len(step))
        if excess - own @ scores[found] > _MOST_LEFT * excess + chance:
            return []
        return [k for k in found if k not in self.faulty]

    def _first_fault(self, steps: FloatArray, flags: _Flags) -> tuple[int, list[int]]:
        """Return the first sample with a new fault, and its channels; none if many."""
        if not (self._finds_glitches and (count := steps.shape[1])):
            return steps.shape[1], []
        scores = self._test.coupling @ steps
        if np.abs(scores).max() <= PEAK and not flags.ends_gap.any():
            self._latest = steps[:, -1], scores[:, -1]
            return count, []
        is_odd = np.any(np.abs(scores) > PEAK * self._test.spread, axis=0)
        is_odd = (is_odd | flags.ends_gap[:count]) & ~flags.is_gap[:count]
        is_odd[0] &= self._time != self._bridged
        found: list[int] = []
        for at in np.flatnonzero(is_odd).tolist():
            step, own = steps[:, at], scores[:, at]
            before = (steps[:, at - 1], scores[:, at - 1]) if at else self._latest
            is_zeroing = step @ own > max(
                _SUDDEN * max(float(before[0] @ before[1]), len(step)),
                (1 - _MOST_PREDICTED) * step @ step,
            )
            # A sensor's wrong gain shows in a strong field too, but not abruptly.
            in_field = min(_IN_FIELD, PEAK * np.abs(before[1]).max()) * self.is_in_field
            least = max(_ABRUPT * np.abs(own).max(), in_field)
            is_abrupt = np.abs(own - before[1]).max() > least
            if is_abrupt and not flags.ends_gap[at]:
                found = self._glitches(step, own)
            if found or is_zeroing or flags.ends_gap[at]:
                count = at
                break
        if count:
            self._latest = steps[:, count - 1], scores[:, count - 1]
        return count, found

    def _bridge(self, steps: FloatArray, ends_gap: bool) -> None:
        """Take the first of some steps out of them, and keep it as an offset."""
        step, unit = steps[:, :1].copy(), self._unit
        is_far = np.abs(step) > RMS * self._test.deviation[:, np.newaxis] * unit
        if not ends_gap and 0 < len(far := np.flatnonzero(is_far)) < len(step) / 2:
            step[far] = unexplained(self._test.coupling, far, step)
            step *= is_far
        self.offsets += step / unit
        steps[:, :1] -= step
        self.latest_break, self._bridged = self._time + 1, self._time

    def _latest_signs(self, errors: FloatArray, is_silent: BoolArray) -> IntArray:
        """Return when each faulty channel was last seen to be so, up to each sample."""
        is_wrong = is_silent | self._finds_glitches & (abs(errors) > RMS * self._errors)
        times = self._time + np.arange(errors.shape[1])
        before = self._seen_faulty[self.faulty, np.newaxis]
        return np.asarray(
            np.maximum.accumulate(np.where(is_wrong, times, before), axis=1)
        )

    def _release(self, is_well: BoolArray, readings: FloatArray) -> None:
        """Trust some faulty channels again, and let them go on from their level."""
        channels = self.faulty[is_well]
        own = self.offsets if self._finds_glitches else self._fading
        own[channels] = (readings - self._level)[channels]
        self.latest_event = self._time
        self._set_faulty(self.faulty[~is_well])

    def _advance(self, readings: FloatArray, steps: FloatArray) -> FloatArray:
        """Return some readings repaired, given their steps."""
        count, out = readings.shape[1], readings - self.offsets
        if len(rows := np.flatnonzero(self._fading)):
            fading = self._fading[rows] * self._fade ** np.arange(1, count + 1)
            out[rows] -= fading
            self._fading[rows] = flush_to_zero(fading[:, -1:])
        if len(faulty := self.faulty):
            predicted = np.cumsum(self._follower @ steps[:, :count], axis=1)
            out[faulty] = self._level[faulty] + predicted / self._unit[faulty]
        self._level, self._time = out[:, -1:].copy(), self._time + count
        self._past = np.concatenate([self._past, out[:, -_STALL:]], axis=1)[:, -_STALL:]
        return out

    def _lose(self, channels: list[int]) -> None:
        """Predict more channels, and make up the change that a stalled one missed."""
        self._seen_faulty[channels], self.latest_event = self._time, self._time + 1
        self._set_faulty(np.union1d(self.faulty, channels))
        if self._past.shape[1] < _STALL:
            return
        missed = self._follower @ ((self._level - self._past[:, :1]) * self._unit)
        is_stalled = np.isin(self.faulty, channels)
        is_stalled &= np.ptp(self._past[self.faulty], axis=1) == 0
        stalled = self.faulty[is_stalled]
        self._level[stalled] += missed[is_stalled] / self._unit[stalled]

    def _until_a_change(
        self, readings: FloatArray, steps: FloatArray, flags: _Flags
    ) -> FloatArray:
        """Return repaired samples, up to where a channel fails or recovers."""
        faulty, count, recovered = self.faulty, steps.shape[1], None
        given = steps
        if len(faulty):
            measured, steps = steps[faulty], steps.copy()
            steps[faulty] = self._predictor @ steps
            signs = self._latest_signs(
                measured - steps[faulty], flags.is_silent[faulty]
            )
            is_well = self._time + np.arange(count) - signs >= self._calm_samples
            if is_well.any():
                count = int(is_well.any(axis=0).argmax()) + 1
                recovered = is_well[:, count - 1]
        new: list[int] = []
        if flags.is_lost.any():
            lost = flags.is_lost[:, :count].copy()
            lost[faulty] = False
            if lost.any():
                count = int(lost.any(axis=0).argmax())
                new = np.flatnonzero(lost[:, count]).tolist()
        first, glitches = self._first_fault(steps[:, :count], flags)
        is_break = first < count and not glitches
        count, new = (first, glitches) if first < count else (count, new)
        out = self._advance(readings[:, :count], steps) if count else readings[:, :0]
        if count and len(faulty):
            self._seen_faulty[faulty] = signs[:, count - 1]
        if flags.is_gap[:count].any():
            self.latest_break = self._time
        if is_break:
            self._bridge(given[:, count:], bool(flags.ends_gap[count]))
            flags.ends_gap[count] = False
        elif new:
            self._lose(new)
        elif recovered is not None:
            self._release(recovered, readings[:, count - 1 : count])
        return out

    def _flags(self, is_read: BoolArray, steps: FloatArray) -> _Flags:
        is_gap, is_lost = np.zeros(steps.shape[1], bool), ~is_read
        if steps.all():  # a missing value is held, so none is missing either
            is_silent, self._repeats = is_lost, 0 * self._repeats
        else:
            repeats = self._count_repeats(steps)
            is_silent = is_lost | (repeats >= _STILL_STALLED)
            is_lost |= repeats >= _STALL
            # Too few are left to predict from in a gap, so all hold their values.
            is_gap = 2 * np.count_nonzero(is_lost, axis=0) > len(steps)
            is_lost &= ~is_gap
            self.n_missing += int(is_gap.sum())
            self.was_lost |= is_lost.any(axis=1)
        ends_gap = ~is_gap & np.concatenate([[self._in_gap], is_gap[:-1]])
        self._in_gap = is_gap[-1]
        if not self._has_begun and ends_gap.any():  # the first reading has no step
            first, self._has_begun = ends_gap.argmax(), True
            ends_gap[first], steps[:, first] = False, 0
        return _Flags(is_lost, is_silent, is_gap, ends_gap)

    def __call__(self, data: FloatArray) -> FloatArray:
        """Return the next samples, repaired."""
        both = self._held(data, is_read := self._is_read(data))
        self._last = both[:, -1:].copy()
        readings, steps = both[:, 1:], (both[:, 1:] - both[:, :-1]) * self._unit
        flags, parts = self._flags(is_read, steps), []
        while readings.size:
            parts.append(self._until_a_change(readings, steps, flags))
            rest = np.s_[..., parts[-1].shape[1] :]
            readings, steps = readings[rest], steps[rest]
            flags = _Flags(*(x[rest] for x in flags))
        return parts[0] if len(parts) == 1 else np.hstack(parts)
