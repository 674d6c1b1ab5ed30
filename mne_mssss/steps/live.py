"""The steps of a live filter, in their order, and whether their result can be trusted.

Whatever is learned from the stream is learned at fixed times, so that the result does
not depend on how the stream is cut.
"""

from collections import deque
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from .._utils.linalg import gram, whitened
from .._utils.types import FloatArray
from ..spatial.matrix import FilterMatrix
from .adaptation import Adaptation
from .brain_or_artefact import LIKELY_BRAIN, SURELY_BRAIN, SURELY_OUTSIDE, Typical
from .episodes import BLOCK_SECONDS, averaged_samples, without_trends
from .faults import FaultTest
from .live_artefacts import LiveSubtraction, update_period
from .live_faults import LiveRepair
from .live_levels import STRETCH_SECONDS, DriftWatch, LevelKeeper
from .step import LivePlan

_AT_ONCE = 128  # samples; a fault makes the rest of these be looked at again
# An artefact that fills this share of so many seconds has come to stay. A large array
# needs longer, for so many samples of each channel.
_LASTING_SHARE, _LASTING_SECONDS, _SAMPLES_PER_CHANNEL = 0.8, 10.0, 5
# It is over once the discarded directions are under this many times their power in the
# fit for so many seconds.
_CALM, _CALM_SECONDS = 1.4, 2.0
# A change of offsets rings in the filter for drifts, which falls by e in this time.
_RINGING_SECONDS = 0.11


class _LastingChange:
    """The filter's answer to some blocks that are unlike the fit's.

    Attributes
    ----------
    excess : array, shape (n_channels, n_patterns)
        The patterns that are new, at their size.
    typical : Typical
        Of the stream after the correction.
    spread : array, shape (n_channels,)
        Each sensor's own noise, over that in the fit.
    """

    def __init__(self, fit: Adaptation, blocks: FloatArray, level: FloatArray) -> None:
        typical, (n, count) = fit.typical, blocks.shape
        ratios, axes = np.linalg.eigh(whitened(gram(blocks) / count, typical.whiten))
        # The median of a sample covariance's eigenvalues lies under their mean.
        noise = max(float(np.median(ratios)) / (1 - n / count / 3), 1.0)
        is_new = ratios > noise * (1 + np.sqrt(n / count) + 0.3) ** 2
        self.excess = typical.root @ axes[:, is_new] * np.sqrt(ratios[is_new] - noise)
        usual = gram(typical.root)
        found = fit.correction(usual + gram(self.excess) / noise, count)
        self._patterns, self._rows = found or (usual[:, :0], usual[:0])
        self._level = level
        left = self.of_step(self.excess)
        self.typical = Typical(noise * usual + gram(left), typical.shapes)
        precision = gram(typical.whiten.T)
        more = np.sum((precision @ self.excess) ** 2, axis=1) / np.diag(precision)
        self.spread = np.sqrt(noise + more)

    def of_step(self, step: FloatArray) -> FloatArray:
        """Return what the correction leaves of a change in the data."""
        return step - self._patterns @ (self._rows @ step)

    def __call__(self, data: FloatArray) -> FloatArray:
        return self._level + self.of_step(data - self._level)


class LiveSteps:
    """What is done to a stream before the matrix.

    ``test`` predicts the channels that report nothing, if the plan has none.
    """

    def __init__(self, plan: LivePlan, matrix: FilterMatrix, test: FaultTest) -> None:
        self._plan, self._matrix, sfreq = plan, matrix, matrix.sfreq
        faults, typical = plan.faults, plan.typical
        removed = np.hstack([x.patterns[:, x.recon.shape[1] :] for x in matrix.bands])
        interference = matrix.as_recorded(removed) if faults else None
        self.repair = LiveRepair(test, sfreq, interference)
        self._watch = DriftWatch(matrix, typical, plan.blinks) if typical else None
        self._keeper = LevelKeeper(matrix, faults, self._watch) if faults else None
        self._subtraction = self._as_fitted = self._new(typical) if typical else None
        self._change: _LastingChange | None = None
        self._period = update_period(sfreq) if plan.faults or plan.typical else _AT_ONCE
        self._per_second = sfreq / self._period
        least = _SAMPLES_PER_CHANNEL * len(test.unit) * averaged_samples(sfreq)
        length = round(max(_LASTING_SECONDS * sfreq, least) / self._period)
        self._recent: deque[tuple[FloatArray, bool]] = deque(maxlen=length)
        self._samples = np.empty((len(test.unit), self._period))
        self._mean = np.full(self._period, 1 / self._period)
        self._stretch: list[FloatArray] = []
        self._time = self._spoilt_until = 0
        self.has_adapted = False

    def _new(self, typical: Typical) -> LiveSubtraction:
        return LiveSubtraction(typical, self._matrix.kept_fields, self._matrix.sfreq)

    def pieces(self, count: int) -> Iterator[slice]:
        """Yield the pieces in which the next samples are to be passed."""
        cuts = range(self._period - self._time % self._period, count, self._period)
        return (slice(a, b) for a, b in pairwise([0, *cuts, count]) if a < b)

    def _blocks(self, count: int) -> FloatArray:
        """Return about the latest so many periods, as the fit's covariance had them."""
        each = max(1, round(BLOCK_SECONDS * self._per_second))
        parts = [x for x, _ in self._recent][-max(count // each, 1) * each :]
        blocks = np.hstack(parts).reshape(len(parts[0]), len(parts) // each, -1)
        return without_trends(blocks).reshape(len(blocks), -1)

    def _change_to(self, change: _LastingChange | None, typical: Typical) -> None:
        self._change, self._subtraction = change, self._new(typical)
        none = np.zeros((len(self._samples), 0))
        self.repair.allow(change.spread if change else np.ones(len(none)))
        if self._keeper is not None:
            self._keeper.allow(change.excess if change else none)
            self._keeper.disturb(is_major=True)
        self._recent.clear()

    def _adapt(self, fitted: Typical, watched: FloatArray, is_active: bool) -> None:
        """Make an artefact that goes on part of what is typical, until it ends."""
        step, recent = averaged_samples(self._matrix.sfreq), self._recent
        means = self._samples.reshape(-1, step) @ np.full(step, 1 / step)
        recent.append((means := means.reshape(len(self._samples), -1), is_active))
        calm = round(_CALM_SECONDS * self._per_second)
        is_due = self._change and self._time // self._period % calm == 0
        is_due = is_due and len(recent) >= calm
        if is_active and len(recent) == recent.maxlen:
            if sum(x for _, x in recent) > _LASTING_SHARE * len(recent):
                fit = Adaptation(self._matrix, np.arange(len(means)), fitted)
                level = self._keeper.anchor if self._keeper else None
                level = recent[0][0][:, 0] if level is None else level
                blocks = self._blocks(round(_LASTING_SHARE * len(recent)))
                change = _LastingChange(fit, blocks, level[:, np.newaxis])
                self._change_to(change, change.typical)
                self.has_adapted = True
        elif is_due and np.mean((watched @ self._blocks(calm)) ** 2) < _CALM:
            self._change_to(None, fitted)

    def _is_astray(self, keeper: LevelKeeper, level: FloatArray) -> bool:
        """Tell whether a level shows an artefact that is too slow to be subtracted."""
        if keeper.anchor is None or not keeper.is_settled or self._watch is None:
            return False
        change = level - keeper.shift[:, 0] - keeper.anchor
        passed = self._change.of_step(change) if self._change else change
        if not (self._watch.is_large(passed) or keeper.is_far(change)):
            return False
        # What is in doubt is not taken away, but the user is told.
        least = SURELY_BRAIN if self._time < self._spoilt_until else LIKELY_BRAIN
        if (evidence := self._watch.outside_evidence(change)) > least:
            self._distrust(STRETCH_SECONDS)
        return evidence > SURELY_OUTSIDE

    def _keep_level(self, keeper: LevelKeeper, is_loud: bool) -> None:
        since, repair = self._time - self._period, self.repair
        level = self._samples @ self._mean
        is_major = is_loud or repair.latest_break > since
        if not (is_new := is_major or repair.latest_event > since):
            keeper.ignore(repair.faulty)
            is_new = is_major = self._is_astray(keeper, level)
        if is_new:
            keeper.disturb(is_major)
            self._stretch = []
            return
        self._stretch.append(level)
        if len(self._stretch) >= round(STRETCH_SECONDS * self._per_second):
            before, level = keeper.shift, np.mean(self._stretch, axis=0)
            keeper.take(level, repair.offsets[:, 0])
            self._stretch = []
            if keeper.shift is not before:
                self._wait_for((keeper.shift - before)[:, 0])

    def _wait_for(self, step: FloatArray) -> None:
        """Distrust the output while a step in the offsets rings."""
        assert self._plan.faults is not None
        size = np.sqrt(np.mean((step * self._plan.faults.unit) ** 2))
        if self._matrix.main_band and size > 1:
            self._distrust(_RINGING_SECONDS * np.log(size))

    def _distrust(self, seconds: float) -> None:
        until = self._time + round(seconds * self._matrix.sfreq)
        self._spoilt_until = max(self._spoilt_until, until)

    def __call__(self, data: FloatArray) -> tuple[FloatArray, bool]:
        """Return one of the ``pieces``, and whether any of it is spoilt."""
        began, first = self._time, self._time % self._period
        keeper, subtraction, missing = (
            self._keeper,
            self._subtraction,
            self.repair.n_missing,
        )
        self._samples[:, first : first + data.shape[1]] = data = self.repair(data)
        self._time += data.shape[1]
        if self._change is not None:
            data = self._change(data)
        if subtraction is not None:
            data = subtraction(data)
        if keeper is not None:
            data = data - (
                self._change.of_step(keeper.shift) if self._change else keeper.shift
            )
        if self._plan.blinks is not None:
            patterns, rows = self._plan.blinks
            data = data - patterns @ (rows @ data)
        is_active = subtraction is not None and subtraction.is_active
        is_spoilt = is_active or self.repair.n_missing > missing
        is_spoilt |= keeper is not None and not keeper.is_settled
        if self._time % self._period == 0:
            self._update(is_active)
        if keeper is not None:
            is_spoilt |= self.repair.latest_break > began - first
            is_spoilt |= not keeper.is_settled or began < self._spoilt_until
        return data, is_spoilt

    def _update(self, is_active: bool) -> None:
        subtraction, typical = self._subtraction, self._plan.typical
        if self._keeper is not None:
            self._keep_level(
                self._keeper, subtraction is not None and subtraction.is_loud
            )
        if subtraction is not None:
            subtraction.update()
            self.repair.is_in_field = subtraction.is_active
        if self._plan.adapts and typical and self._as_fitted:
            self._adapt(typical, self._as_fitted.watched, is_active)
