"""Repairing the faults of single sensors from the past alone, sample by sample.

A channel is at fault from the sample at which the others fail to predict its change,
until they have predicted it well for a while. Meanwhile it follows their prediction.
"""

from typing import NamedTuple

import numpy as np

from .._utils.linalg import flush_to_zero
from .._utils.types import BoolArray, FloatArray, IntArray
from .faults import JUMP, MOST_AT_ONCE, PEAK, RMS, SAMPLES_TO_DRIFT, FaultTest

# Repeats of one value that make a stall, and that keep a faulty channel so. Coarse
# digitisation gives a few by chance.
_STALL, _STILL_STALLED = 12, 3
_CALM_SECONDS, _CALM_SAMPLES = 0.04, 16  # after which a channel is trusted again
_FADE_SECONDS = 0.5  # of the small error that a repair leaves
_LARGEST = 1e15  # no reading in any unit; NaN fails this test too


class _Flags(NamedTuple):
    """For each sample: which channels fail, or stay so, and if a glitch may begin."""

    is_lost: BoolArray
    is_silent: BoolArray
    may_begin: BoolArray


class LiveRepair:
    """The state of the sensors in a stream.

    Parameters
    ----------
    test : FaultTest
    sfreq : float
    finds_glitches : bool
        If False, the test is good only for predicting the channels that report nothing.

    Attributes
    ----------
    faulty : array of int
        The channels that are being predicted.
    was_lost : array of bool, shape (n_channels,)
        Which have ever reported nothing, or one value.
    n_missing : int
        The samples so far at which most channels did so.
    """

    def __init__(self, test: FaultTest, sfreq: float, finds_glitches: bool) -> None:
        self._test, self._finds_glitches, n = test, finds_glitches, len(test.unit)
        self._unit = test.unit[:, np.newaxis]
        self._calm_samples = max(_CALM_SAMPLES, round(_CALM_SECONDS * sfreq))
        self._fade = np.exp(-1 / (_FADE_SECONDS * sfreq))
        self._last: FloatArray = np.zeros((n, 1))
        self._repeats: IntArray = np.zeros((n, 1), int)
        # The repaired level is the reading less an offset, part of which fades.
        self._level, self._offsets, self._fading = np.zeros((3, n, 1))
        self._began, self._seen_faulty = np.zeros((2, n), int)
        self._time, self._after_gap = 0, True
        self.was_lost, self.n_missing = np.zeros(n, bool), 0
        self._set_faulty(np.zeros(0, int))

    def _set_faulty(self, channels: IntArray) -> None:
        rows = self._test.coupling[channels]
        inverse = np.linalg.inv(rows[:, channels])
        self.faulty, self._errors = channels, np.sqrt(np.diag(inverse))[:, np.newaxis]
        self._predictor = -inverse @ rows
        self._predictor[:, channels] = 0

    def _held(self, data: FloatArray, is_read: BoolArray) -> FloatArray:
        """Return the last value and a block; a missing value is the one before it."""
        both = np.concatenate([self._last, data], axis=1)
        if not is_read.all():
            rows = np.flatnonzero(~is_read.all(axis=1))
            latest = np.maximum.accumulate(
                is_read[rows] * np.arange(1, both.shape[1]), 1
            )
            both[rows, 1:] = np.take_along_axis(both[rows], latest, axis=1)
        self._last = both[:, -1:].copy()
        return both

    def _count_repeats(self, steps: FloatArray) -> IntArray:
        """Return how often each value has been repeated, up to each sample."""
        repeats = np.zeros(steps.shape, int)
        rows, times = np.flatnonzero(~steps.all(axis=1)), np.arange(steps.shape[1])
        changed = np.where(steps[rows] != 0, times, -1 - self._repeats[rows])
        repeats[rows] = times - np.maximum.accumulate(changed, axis=1)
        self._repeats = repeats[:, -1:]
        return repeats

    def _first_glitch(
        self, steps: FloatArray, may_begin: BoolArray
    ) -> tuple[int, list[int]]:
        """Return the first sample with a new fault, and its channels."""
        if self._finds_glitches:
            scores = self._test.coupling @ steps
            if np.abs(scores).max(initial=0.0) <= PEAK:
                return steps.shape[1], []
            peaks = np.square(scores).max(axis=0)
            for at in np.flatnonzero((peaks > PEAK**2) & may_begin):
                # A field spreads its excess over many channels, and needs no search.
                excess = steps[:, at] @ scores[:, at] - len(steps)
                if 2 * MOST_AT_ONCE * peaks[at] > excess:
                    found = self._test.faulty_channels(scores[:, at : at + 1])
                    if found := [k for k in found if k not in self.faulty]:
                        return int(at), found
        return steps.shape[1], []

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
        change = (readings - self._level - self._offsets)[channels]
        lengths = self._time - self._began[channels, np.newaxis]
        limits = JUMP * self._errors[is_well] * np.sqrt(1 + lengths / SAMPLES_TO_DRIFT)
        is_jump = self._finds_glitches & (abs(change * self._unit[channels]) > limits)
        self._offsets[channels] += change * is_jump
        self._fading[channels] = change * ~is_jump
        self._set_faulty(self.faulty[~is_well])

    def _advance(self, readings: FloatArray, steps: FloatArray) -> FloatArray:
        """Return some readings repaired, given the faulty channels' predicted steps."""
        count, out = readings.shape[1], readings - self._offsets
        if len(rows := np.flatnonzero(self._fading)):
            fading = self._fading[rows] * self._fade ** np.arange(1, count + 1)
            out[rows] -= fading
            self._fading[rows] = flush_to_zero(fading[:, -1:])
        if len(faulty := self.faulty):
            predicted = np.cumsum(steps[faulty, :count], axis=1) / self._unit[faulty]
            out[faulty] = self._level[faulty] + predicted
        self._level, self._time = out[:, -1:].copy(), self._time + count
        return out

    def _until_a_change(
        self, readings: FloatArray, steps: FloatArray, flags: _Flags
    ) -> FloatArray:
        """Return repaired samples, up to where a channel fails or recovers."""
        faulty, count, recovered = self.faulty, steps.shape[1], None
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
        first, glitches = self._first_glitch(steps[:, :count], flags.may_begin[:count])
        count, new = (first, glitches) if glitches else (count, new)
        out = self._advance(readings[:, :count], steps) if count else readings[:, :0]
        if count and len(faulty):
            self._seen_faulty[faulty] = signs[:, count - 1]
        if new:
            self._began[new] = self._seen_faulty[new] = self._time
            self._set_faulty(np.union1d(faulty, new))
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
        may_begin = ~(is_gap | np.concatenate([[self._after_gap], is_gap[:-1]]))
        self._after_gap = is_gap[-1]
        return _Flags(is_lost, is_silent, may_begin)

    def __call__(self, data: FloatArray) -> FloatArray:
        """Return the next samples, repaired."""
        is_read = np.abs(data) < _LARGEST
        both = self._held(data, is_read)
        readings, steps = both[:, 1:], (both[:, 1:] - both[:, :-1]) * self._unit
        flags, parts = self._flags(is_read, steps), []
        while readings.size:
            parts.append(self._until_a_change(readings, steps, flags))
            rest = np.s_[..., parts[-1].shape[1] :]
            readings, steps = readings[rest], steps[rest]
            flags = _Flags(*(x[rest] for x in flags))
        return parts[0] if len(parts) == 1 else np.hstack(parts)
