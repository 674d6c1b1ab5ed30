"""Saying what a removed component is, where its field and its waveform agree."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..._utils.linalg import orthonormal, unit_columns
from ..._utils.types import BoolArray, FloatArray
from ...streaming.time_scales import LOWEST_COIL
from .classes import BRAIN, EYES, FAR, NEAR, SENSORS
from .learning import LearnedModel
from .prior import SourcePrior
from .waveforms import Waveforms

# The probability of a kind of source from which it is named.
_SURE = 0.7
# The share of a pattern that one magnet or the room must explain, and the cosine from
# which a drift is the same source as a faster component.
_ONE_SOURCE, _SAME_PATTERN = 0.9, 0.8


def _best_sources(
    patterns: FloatArray, prior: SourcePrior
) -> tuple[FloatArray, BoolArray]:
    """Return the place of the one source that best explains each, and if a magnet."""
    head, near = prior.setup.coreg.head, prior.near
    uniform = orthonormal(prior.external[:, prior.degrees == 1])
    fields, patterns = (x - uniform @ (uniform.T @ x) for x in (near.fields, patterns))
    fields = fields.T.reshape(-1, 3, len(fields))
    along = fields @ unit_columns(patterns)
    gram = fields @ fields.transpose(0, 2, 1) + 1e-4 * np.eye(3)
    fits = np.sum(along * np.linalg.solve(gram, along), axis=1)
    best = fits.argmax(axis=0)
    radius = np.linalg.norm(head.skull - head.centre, axis=1).mean()
    places = (near.positions[best] - head.centre) / radius
    is_magnet = near.is_magnet[best] & (fits.max(axis=0) > _ONE_SOURCE)
    return places if head.axes is None else places @ head.axes, is_magnet


def _is_heartbeat(waveform: FloatArray, sfreq: float) -> bool:
    """Tell whether a waveform is sharp peaks that recur 40 to 150 times a minute."""
    power = waveform**2
    if len(power) < 3 * sfreq or np.mean(power**2) < 4 * power.mean() ** 2:
        return False
    if uniform_filter1d(power, round(sfreq)).max() * sfreq > 0.6 * power.sum():
        return False  # one event
    smooth = uniform_filter1d(power - power.mean(), max(1, round(0.1 * sfreq)))
    again = np.fft.irfft(np.abs(np.fft.rfft(smooth, 2 * len(smooth))) ** 2)
    lag = round(0.4 * sfreq) + again[round(0.4 * sfreq) : round(1.5 * sfreq)].argmax()
    return bool(
        again[lag] - again[:lag].min() > 0.25 * again[0] and again[lag] > 0.1 * again[0]
    )


def name_by_field(learned: LearnedModel) -> list[str]:
    """Return a value of ``Findings.kinds`` for each component, without its waveform."""
    beliefs = learned.beliefs
    in_few = np.sort(unit_columns(learned.patterns) ** 2, axis=0)[-3:].sum(axis=0)
    rules = {
        "brain": ~learned.is_outside,
        "empty room": learned.in_room > 0.5,
        "external": beliefs[FAR] > _SURE,
        "sensor": (beliefs[SENSORS] > _SURE) & (in_few > 0.6),
        "near source": beliefs[NEAR] + beliefs[EYES] > _SURE,
    }
    return np.select(list(rules.values()), list(rules), "unknown").tolist()


def name_components(
    learned: LearnedModel,
    prior: SourcePrior,
    waveforms: Waveforms,
    is_drifting: BoolArray,
    is_locked: BoolArray,
    has_subject: bool,
) -> list[str]:
    """Return a value of ``Findings.kinds`` for each component."""
    plain = np.array(name_by_field(learned), str)
    if not plain.size:
        return []
    places, is_magnet = _best_sources(learned.patterns, prior)
    slow, fast = waveforms.share(0, 3.5), waveforms.share(30, np.inf)
    is_near, is_far = plain == "near source", plain == "external"
    is_body = is_near & has_subject & (np.linalg.norm(places, axis=1) < 2)
    beats = np.array([_is_heartbeat(x, waveforms.sfreq) for x in waveforms.values])
    beats &= has_subject & ~is_locked & (places[:, 2] < -1)
    # A head turns about three axes, while a passing car makes one or two patterns.
    is_moving = is_drifting & (slow > 0.5) & is_far
    is_moving &= prior.setup.sensors.on_scalp and is_moving.sum() >= 3
    is_high = waveforms.lowest_peaks > LOWEST_COIL
    is_room = is_far | (plain == "empty room")
    # Blinks that are kept for their doubt are named, so that the user hears of them.
    is_eyes = learned.beliefs[EYES] > np.where(
        plain == "brain", learned.beliefs[BRAIN], 0.5
    )
    is_eyes &= has_subject & (fast < 0.5)
    rules = {
        "brain": (plain == "brain") & ~is_eyes,
        "empty room": plain == "empty room",
        # Sensors of unlike delays turn the room's rate of change into patterns too.
        "external": waveforms.are_mains | (waveforms.rate_of(is_room) > 0.5),
        "coils": is_near & waveforms.are_tones & is_high,
        "movement": is_moving,
        "eyes": is_eyes,
        "heart": beats & (plain != "sensor"),
        "muscle": is_body
        & (fast > 0.5)
        & waveforms.are_episodic
        & ~waveforms.are_tones,
        "metal": is_body & is_magnet & (slow > 0.5),
    }
    # By chance, a weak component takes up a little of the room's loud patterns.
    room = orthonormal(learned.patterns[:, is_far])
    in_room = (
        np.sum((room.T @ unit_columns(learned.patterns)) ** 2, axis=0) > _ONE_SOURCE
    )
    rest = np.where(in_room, "external", plain)
    return np.select(list(rules.values()), list(rules), rest).tolist()


def name_drifts(
    learned: LearnedModel, patterns: FloatArray, names: list[str]
) -> list[str]:
    """Name each drift after the faster pattern most like it, or else by its field."""
    found = name_by_field(learned)
    likeness = np.abs(unit_columns(learned.patterns).T @ unit_columns(patterns))
    likeness *= np.outer(learned.is_outside, np.array(names, str) != "brain")
    for index in np.flatnonzero(likeness.max(axis=1, initial=0) > _SAME_PATTERN):
        found[index] = names[likeness[index].argmax()]
    return found
