"""Bringing a stream back to its level after a disturbance.

A repair knows only the changes between samples, so its errors would last for ever. But
the readings before and after show whether any sensor has really jumped. If none has,
every offset that the disturbance left is taken back.
"""

from collections import deque

import numpy as np

from .._utils.linalg import gram, triangular_factor
from .._utils.types import FloatArray, IntArray
from ..spatial.matrix import FilterMatrix
from .brain_or_artefact import Typical
from .faults import MOST_AT_ONCE, FaultTest

# A level is the mean of a stretch. These counts of stretches are the anchor before a
# disturbance, the past that is remembered, and the longest wait for calm after it.
STRETCH_SECONDS, _N_ANCHOR, _N_PAST, _N_LONGEST = 0.25, 12, 40, 40
# Levels may differ by the sensors' noise in this band in Hz, and by these many times
# the power of the brain and of the interference. Neither is evidence of a jump.
_NOISE_BAND, _BRAIN, _INTERFERENCE = 10.0, 10.0, 100.0
# In deviations: the most that chance gives one channel, and all in their rms.
_MOST_OF_ONE, _MOST_OF_ALL = 5.0, 1.5
# Drifts have long tails. A change needs this many times more power to be an artefact,
# or to be a jump that the repair has not seen too.
_BEYOND_DOUBT = 8.0
_N_LEARNED = 20  # stretches, over which the stream's own drift is learned
# The output's level has changed much at this many times the usual power, which is
# learned over so many updates. Interference drifts by so many times its usual power.
_LARGE, _N_USUAL, _DRIFT = 9.0, 100, 10.0
_SHOWN = 2.0  # times the usual power


class DriftWatch:
    """Judges changes of level that are too slow to stand out otherwise."""

    def __init__(
        self,
        matrix: FilterMatrix,
        typical: Typical,
        blinks: tuple[FloatArray, FloatArray] | None,
    ) -> None:
        recon, unmix, _ = matrix.bands[0].spatial_filter
        if blinks is not None:
            unmix = unmix - unmix @ blinks[0] @ blinks[1]
        self._rows = triangular_factor(matrix.scale[:, np.newaxis] * recon) @ unmix
        cov = gram(typical.root) + _DRIFT * gram(matrix.removed_fields)
        self._typical, self._usual = Typical(cov, typical.shapes), 0.0
        self.outside_evidence(np.ones(len(cov)))  # its set-up must not delay a block

    def _power(self, change: FloatArray) -> float:
        return float((passed := self._rows @ change) @ passed)

    def would_show(self, offset: FloatArray) -> bool:
        """Tell whether an offset would move the output more than it usually moves."""
        return self._power(offset) > _SHOWN * self._usual > 0

    def is_large(self, change: FloatArray) -> bool:
        """Tell whether a change moves the output far more than the latest ones did."""
        size = self._power(change)
        usual = self._usual or size
        self._usual = usual + (min(size, 4 * usual) - usual) / _N_USUAL
        return size > _LARGE * usual

    def outside_evidence(self, change: FloatArray) -> float:
        """Return the evidence that a change is not the brain's."""
        white = self._typical.whiten @ change[:, np.newaxis]
        return float(self._typical.outside_evidence(white, 1.0)[0])


class LevelKeeper:
    """Keeps the offsets of a stream's channels to what its levels give evidence of.

    Attributes
    ----------
    shift : array, shape (n_channels, 1)
        What the repaired readings are still to lose.
    anchor : array, shape (n_channels,) | None
        The level of the result, before any disturbance.
    is_settled : bool
        False from a break in the stream or an artefact, until the level is steady.
    """

    def __init__(
        self, matrix: FilterMatrix, test: FaultTest, watch: DriftWatch | None
    ) -> None:
        self._watch = watch
        noise = _NOISE_BAND / matrix.sfreq / test.unit**2
        self._cov = np.diag(noise) + _BRAIN * gram(matrix.kept_fields)
        self._cov += _INTERFERENCE * gram(matrix.removed_fields)
        self._faulty = np.zeros(0, int)
        self.allow(np.zeros((len(noise), 0)))
        self.shift: FloatArray = np.zeros((len(noise), 1))
        self.is_settled = True
        # Levels of the output, and since a disturbance those of the readings.
        self._past: deque[FloatArray] = deque(maxlen=_N_PAST)
        self._since: list[FloatArray] = []
        # The repairs' offsets now and before a disturbance, and all offsets before it.
        self._offsets: FloatArray = np.zeros(len(noise))
        self._seen: FloatArray = self._offsets
        self._before: FloatArray = self._offsets
        self._is_open = self._is_major = False
        self._n_waited, self._drift = 0, 1.0
        self.anchor: FloatArray | None = None

    def allow(self, patterns: FloatArray) -> None:
        """Reckon with more interference than the fit had."""
        self._of_all = np.linalg.inv(self._cov + _INTERFERENCE * gram(patterns))
        self._weigh()

    def _weigh(self) -> None:
        self._precision, rows = self._of_all, self._of_all[self._faulty]
        if len(rows):
            known = np.linalg.solve(rows[:, self._faulty], rows)
            self._precision = self._of_all - rows.T @ known
        least = 1e-6 * self._of_all.diagonal()
        self._weights = 1 / np.maximum(self._precision.diagonal(), least)

    def ignore(self, faulty: IntArray) -> None:
        """Take no evidence from the channels that are being predicted."""
        if faulty is not self._faulty:
            self._faulty = faulty
            self._weigh()

    def is_far(self, change: FloatArray) -> bool:
        """Tell whether a change of level is surely no drift."""
        return self._size(change) > _BEYOND_DOUBT * self._drift

    def _size(self, change: FloatArray) -> float:
        """Return the power of a change of level, over the most that chance gives."""
        scores = self._precision @ change
        one = (scores**2 * self._weights).max() / _MOST_OF_ONE**2
        return float(max(one, change @ scores / len(change) / _MOST_OF_ALL**2))

    def _of_channels(self, change: FloatArray, channels: IntArray) -> FloatArray:
        """Return the jumps of some channels, where they are beyond chance."""
        jumps = np.zeros_like(change)
        for _ in range(2):
            inverse = np.linalg.inv(self._precision[np.ix_(channels, channels)])
            own = inverse @ (self._precision[channels] @ change)
            is_seen = (
                np.abs(own - (self._offsets - self._seen)[channels]) < abs(own) / 2
            )
            least = _MOST_OF_ONE**2 * self._drift * np.where(is_seen, 1, _BEYOND_DOUBT)
            is_real = own**2 > least * np.diag(inverse)
            channels, own = channels[is_real], own[is_real]
        jumps[channels] = own
        return jumps

    def _jumps(self, level: FloatArray, anchor: FloatArray) -> FloatArray | None:
        """Return the fewest jumps that explain a level, or None if few cannot."""
        change, older = level - anchor, list(self._past)[:_N_ANCHOR]
        # An artefact that began slowly has spoilt the anchor.
        for own in (change, level - np.mean(older, axis=0)):
            if self._size(own) < self._drift:
                return 0 * change
        channels = np.setdiff1d(
            np.flatnonzero(self._offsets != self._seen), self._faulty
        )
        if 2 * len(channels) > len(change):
            channels = channels[:0]
        for _ in range(MOST_AT_ONCE + 1):
            jumps = self._of_channels(change, channels)
            if not self.is_far(change - jumps):
                return jumps
            powers = (self._precision @ (change - jumps)) ** 2 * self._weights
            channels = np.union1d(channels, [powers.argmax()])
        return None

    def _leaves_an_offset(self, level: FloatArray, anchor: FloatArray) -> bool:
        """Tell whether sensors that were bridged leave a level that the output shows.

        On a small array any jumps of many sensors could be a field, so the levels
        alone cannot refute a bridge.
        """
        n_bridged = np.count_nonzero(self._offsets != self._seen)
        if self._watch is None or not self._is_major or n_bridged <= MOST_AT_ONCE:
            return False
        older = np.mean(list(self._past)[:_N_ANCHOR], axis=0)
        return all(self._watch.would_show(level - x) for x in (anchor, older))

    def disturb(self, is_major: bool) -> None:
        """Note that a channel has failed or recovered, or that all are in doubt."""
        if self._since and self.is_settled:
            self._close()
        self._since, self._n_waited, self._is_open = [], 0, True
        self._is_major |= is_major
        self.is_settled = not self._is_major

    def _close(self) -> None:
        self._seen, self._before = self._offsets, self._offsets + self.shift[:, 0]
        self._past.extend(x - self._before for x in self._since)
        # The first stretch of an artefact may have gone unnoticed.
        past = list(self._past)
        self.anchor = np.mean(past[-_N_ANCHOR - 1 : -1] or past, axis=0)
        self._since, self._is_open, self._is_major = [], False, False
        self.is_settled = True

    def take(self, level: FloatArray, offsets: FloatArray) -> None:
        """Take in a calm stretch's mean after the repairs, and the repairs' offsets."""
        self._offsets, reading = offsets.copy(), level + offsets
        if (anchor := self.anchor) is None or not self._is_open:
            self._since = [reading]
            self._close()
            if anchor is not None:  # real sensors drift more than their noise says
                size = self._size(self._past[-1] - anchor)
                seen = np.clip(3 * size, 1, 4 * self._drift)
                self._drift += (seen - self._drift) / _N_LEARNED
            return
        self._n_waited += 1
        is_steady = True
        if self._since:
            is_steady = self._size(reading - np.mean(self._since, 0)) < self._drift
        self._since = [*self._since, reading] if is_steady else [reading]
        level = np.mean(self._since, axis=0) - self._before
        jumps = self._jumps(level, anchor)
        if jumps is not None and self._leaves_an_offset(level - jumps, anchor):
            jumps = None
        # After one sensor's fault, a change of the whole field may be the brain's.
        if jumps is not None or self._is_major:
            total = self._before + (level - anchor if jumps is None else jumps)
            self.shift = (total - offsets)[:, np.newaxis]
        is_sure = jumps is not None or len(self._since) > 1
        self.is_settled = is_sure or not self._is_major
        if len(self._since) >= _N_ANCHOR or self._n_waited >= _N_LONGEST:
            self._close()
