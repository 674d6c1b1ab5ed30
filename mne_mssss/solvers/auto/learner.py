"""Learning and naming, one frequency band at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._utils.threads import milestone
from ..._utils.types import FloatArray
from ...noise.excess import find_excess
from ...streaming.time_scales import TimeScales
from .covariances import Band, HighBand, room_patterns
from .learning import LearnedModel, learn_covariances
from .naming import name_components, name_drifts
from .prior import SourcePrior
from .reporting import (
    has_brain,
    notable_strength,
    warn_if_beyond_cortex,
    warn_if_locked,
)
from .timing import read_timing
from .waveforms import LOCKED_SHARE, Waveforms, locked_shares, read_waveforms

# Times all the data's power: a pattern that the user names outweighs anything along it.
_OVERWHELMING = 30
# Drift over the rest, as when sensors move. Even deep sleep stays well under it.
_DRIFT_RATIO = 10.0


class BandModel(NamedTuple):
    """A learned model, its components' names, and where its high ones begin.

    ``notable`` is the rms from which the user hears of a doubtful component.
    """

    model: LearnedModel
    names: list[str]
    lowest_tone: float = np.inf
    notable: float = np.inf


@dataclass(frozen=True)
class Learner:
    """What the bands of one recording share.

    Attributes
    ----------
    ignored : array, shape (n_channels, n_ignored)
        Patterns named by the user, and directions that the data lack. They count as
        interference so strong that nothing along them is believed.
    protected : array, shape (n_channels, n_protected)
        Patterns that count as brain activity just as strong.
    read : callable
        From rows that unmix the recorded channels to their waveforms.
    kept : list of str
        The names of what is to pass.
    """

    prior: SourcePrior
    ignored: FloatArray
    protected: FloatArray
    scales: TimeScales | None
    read: Callable[[FloatArray], Waveforms]
    kept: Sequence[str]

    def _fit(
        self,
        band: Band,
        scales: TimeScales | None = None,
        with_drift: bool = False,
        like: FloatArray | None = None,
    ) -> LearnedModel:
        size = np.sqrt(_OVERWHELMING * np.trace(band.sample.cov))
        named = size * self.ignored, size * self.protected
        filled = replace(band.sample, cov=band.sample.cov + sum(x @ x.T for x in named))
        room = room_patterns(replace(band, sample=filled))
        timing = partial(read_timing, scales=scales, with_drift=with_drift)
        return learn_covariances(filled, self.prior, *named, room, timing, like)

    def _named(
        self, model: LearnedModel, names: list[str], tone: float = np.inf
    ) -> BandModel:
        notable = notable_strength(model, self.prior)
        return BandModel(model.keeping(np.isin(names, self.kept)), names, tone, notable)

    def learn(self, band: Band, with_drift: bool = True) -> BandModel:
        """Learn one band's covariances, and name what is to be removed."""
        model = self._fit(band, self.scales, with_drift)
        warn_if_beyond_cortex(model, self.prior)
        if not len(model.unmix):
            return BandModel(model, [])
        milestone("Reading the waveforms of the strong sources")
        waveforms = self.read(self.prior.setup.sensors.for_recorded(model.unmix))
        is_drifting = is_locked = np.zeros(len(model.unmix), bool)
        if self.scales is not None:
            excess = self.scales.drift.cov - _DRIFT_RATIO * self.scales.fast.cov
            is_drifting = np.sum(model.unmix @ excess * model.unmix, axis=1) > 0
        # Events at a fixed interval lock the mains too, but no response is a tone.
        locked = locked_shares(waveforms, model.is_outside & ~waveforms.are_tones)
        warn_if_locked(locked)
        is_locked = is_locked | np.any([x > LOCKED_SHARE for x in locked.values()], 0)
        has_subject = has_brain(model, self.prior)
        names = name_components(
            model, self.prior, waveforms, is_drifting, is_locked, has_subject
        )
        model = replace(model, is_high=model.is_high & waveforms.are_tones)
        tone = waveforms.lowest_peaks[model.is_high].min(initial=np.inf)
        return self._named(model, names, tone)

    def learn_drift(self, band: Band, fast: BandModel) -> BandModel:
        """Learn the drifts; each takes the name of the faster pattern most like it."""
        model = self._fit(band, like=fast.model.power)
        return self._named(model, name_drifts(model, fast.model.patterns, fast.names))

    def learn_high(self, high: HighBand, below: LearnedModel) -> BandModel | None:
        """Learn the interference above the brain's band, if any is new there."""
        leads = self.prior.leads * below.amplitudes
        brain = leads @ leads.T
        known = brain + below.disturbance + np.diag(high.noise)
        if not find_excess(high.sample, known).patterns.size:
            return None
        # Beside the brain of the band below, a ripple is as large as it really is.
        band = Band(replace(high.sample, cov=high.sample.cov + brain), None)
        model = self._fit(band, like=below.power)
        if not model.is_outside.any():
            return None
        unmix = self.prior.setup.sensors.for_recorded(model.unmix)
        waveforms, no = read_waveforms(None, high.recording, unmix), model.is_high
        has_subject = has_brain(below, self.prior)
        names = name_components(model, self.prior, waveforms, no, no, has_subject)
        found = self._named(model, names)
        lowest = waveforms.lowest_peaks[found.model.is_outside]
        return found._replace(lowest_tone=lowest.min()) if lowest.size else None
