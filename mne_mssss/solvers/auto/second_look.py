"""Sources that passed for brain by their fields, and that their waveforms give away."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._utils.types import BoolArray, FloatArray
from .constants import (
    ENVELOPE_SECONDS,
    EXACT_SHARE,
    FOLLOWING,
    LOUD_TIME,
    OUTSIDE_BURSTS,
    TIMING_ODDS,
)
from .learning import LearnedModel
from .naming import are_coil_tones
from .waveforms import Waveforms


def _envelopes(values: FloatArray, sfreq: float) -> FloatArray:
    """Return the power in successive windows, over its mean."""
    length = max(1, round(ENVELOPE_SECONDS * sfreq))
    count = values.shape[1] // length
    windows = values[:, : count * length].reshape(len(values), count, length)
    power = np.einsum("swt,swt->sw", windows, windows)
    return count * power / (power.sum(axis=1, keepdims=True) + 1e-300)


def follows(values: FloatArray, loud: FloatArray, sfreq: float) -> BoolArray:
    """Tell which waveforms swell with some loud ones, and at no other time."""
    own, loudness = _envelopes(values, sfreq), _envelopes(loud, sfreq).sum(axis=0)
    if len(loudness) < 2 or not np.ptp(loudness):
        return np.zeros(len(values), bool)
    is_quiet = loudness <= np.quantile(loudness, 1 - LOUD_TIME)
    is_confined = own[:, is_quiet].max(axis=1) < OUTSIDE_BURSTS * own.max(axis=1)
    is_confined &= own[:, ~is_quiet].sum(axis=1) > FOLLOWING * len(loudness)
    correlations = np.corrcoef(loudness, own)[0, 1:]
    chance = 4 / np.sqrt(len(loudness))
    return is_confined & (correlations > max(FOLLOWING, chance))


def look_again(
    model: LearnedModel, brain_power: float, read: Callable[[FloatArray], Waveforms]
) -> tuple[LearnedModel, Waveforms]:
    """Count such sources as interference; return also the waveforms of all of that.

    Coils on the forehead can pass for cortex, but have a tone. What a loud artefact
    leaves over (the higher terms of a moving magnet, a sensor's non-linearity, the
    error of a repair) can too, but comes and goes with that artefact.
    """
    unmix, margins, was_outside = model.doubts
    is_doubtful, count = was_outside | (margins < TIMING_ODDS), len(model.unmix)
    both = read(np.r_[model.unmix, unmix[is_doubtful]])
    known, doubtful = np.split(both.values, [count])
    is_removed = np.zeros(len(margins), bool)
    if len(doubtful):
        is_loud = np.sum(model.interference**2, axis=0) > EXACT_SHARE * brain_power
        is_coil = are_coil_tones(replace(both, values=doubtful))
        is_residue = follows(doubtful, known[is_loud], both.sfreq)
        is_removed[is_doubtful] = (is_coil & was_outside[is_doubtful]) | (
            is_residue & (margins[is_doubtful] < TIMING_ODDS)
        )
    values = np.r_[known, doubtful[is_removed[is_doubtful]]]
    return model.removing(is_removed), replace(both, values=values)
