"""Saying what each removed component probably is."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..._utils.linalg import orthonormal, unit_columns
from ..._utils.types import BoolArray, FloatArray
from .constants import LOW_SHARE, LOWEST_COIL, SAME_PATTERN
from .learning import LearnedModel
from .prior import SourcePrior
from .rotation import ARTEFACT, EXTERNAL, EYES, NEAR
from .waveforms import Waveforms


def _best_sources(
    patterns: FloatArray, prior: SourcePrior
) -> tuple[FloatArray, BoolArray]:
    """Return the place of the one source that best explains each, and if a magnet."""
    head, near = prior.setup.coreg.head, prior.near
    uniform = orthonormal(prior.external[:, prior.degrees == 1])
    fields = near.fields - uniform @ (uniform.T @ near.fields)
    fields = fields.T.reshape(-1, 3, len(fields))
    along = fields @ patterns
    gram = fields @ fields.transpose(0, 2, 1) + 1e-4 * np.eye(3)
    best = np.sum(along * np.linalg.solve(gram, along), axis=1).argmax(axis=0)
    radius = np.linalg.norm(head.skull - head.centre, axis=1).mean()
    places = (near.positions[best] - head.centre) / radius
    return places if head.axes is None else places @ head.axes, near.is_magnet[best]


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


def _spectra(waveforms: Waveforms) -> tuple[FloatArray, FloatArray]:
    """Return frequencies, and each waveform's share of power at them."""
    length = min(waveforms.values.shape[1], round(2 * waveforms.sfreq))
    count = waveforms.values.shape[1] // length
    windows = waveforms.values[:, : count * length].reshape(-1, count, length)
    power = np.sum(np.abs(np.fft.rfft(windows * np.hanning(length))) ** 2, axis=1)
    power /= power.sum(axis=1, keepdims=True) + 1e-300
    return np.fft.rfftfreq(length, 1 / waveforms.sfreq), power


def peak_frequencies(waveforms: Waveforms) -> FloatArray:
    """Return the lowest frequency at which each waveform has a tone's share."""
    freqs, power = _spectra(waveforms)
    return freqs[np.argmax(power > 0.03 * power.max(axis=1, keepdims=True), axis=1)]


def spectral_shares(waveforms: Waveforms) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return each waveform's share under 3.5 Hz, over 30 Hz, and in tones there."""
    freqs, power = _spectra(waveforms)
    high = np.sort(power[:, freqs > 30], axis=1)
    return (
        power[:, freqs < 3.5].sum(axis=1),
        high.sum(axis=1),
        high[:, -15:].sum(axis=1),
    )


def are_coil_tones(waveforms: Waveforms) -> BoolArray:
    """Tell which waveforms are steady tones, as high as head-position coils have."""
    is_tone = spectral_shares(waveforms)[2] > 0.8
    return is_tone & (peak_frequencies(waveforms) > LOWEST_COIL)


def name_components(
    learned: LearnedModel,
    prior: SourcePrior,
    waveforms: Waveforms,
    is_drifting: BoolArray,
    is_locked: BoolArray,
) -> list[str]:
    """Return a value of ``Findings.kinds`` for each interference component."""
    patterns = learned.interference
    if not patterns.size:
        return []
    places, is_magnet = _best_sources(patterns, prior)
    distances = np.linalg.norm(places, axis=1)
    low, high, _ = spectral_shares(waveforms)
    in_eyes = np.sum((prior.eye_span.T @ unit_columns(patterns)) ** 2, axis=0)
    in_few = np.sort(unit_columns(patterns) ** 2, axis=0)[-3:].sum(axis=0)
    beats = np.array([_is_heartbeat(x, waveforms.sfreq) for x in waveforms.values])
    is_near, is_far = learned.kinds == NEAR, learned.kinds == EXTERNAL
    # A head turns about three axes, while a passing car makes one or two patterns.
    is_moving = is_drifting & (low > LOW_SHARE)
    is_moving &= prior.setup.sensors.on_scalp and np.sum(is_moving & is_far) >= 3
    rules = {
        "coils": ~is_far & are_coil_tones(waveforms),
        "sensor": (learned.kinds == ARTEFACT) & (in_few > 0.6),
        "movement": is_moving,
        "heart": beats & ~is_locked & (places[:, 2] < -1) & (is_near | is_far),
        # A magnet on the outermost shell stands for one that is farther still.
        "external": is_far | (is_near & is_magnet & (distances > 2.8)),
        "muscle": is_near & (high > 0.5),
        "eyes": (learned.kinds == EYES) | (is_near & (in_eyes > 0.9) & ~is_magnet),
        "metal": is_near & is_magnet,
        "near source": is_near,
    }
    return np.select(list(rules.values()), list(rules), "artefact").tolist()


def name_drifts(
    learned: LearnedModel, patterns: FloatArray, names: Sequence[str]
) -> list[str]:
    """Name each drift after the faster pattern most like it, or else by its kind."""
    usual = {EXTERNAL: "external", NEAR: "near source", EYES: "eyes"}
    found = [usual.get(kind, "artefact") for kind in learned.kinds]
    likeness = np.abs(unit_columns(learned.interference).T @ unit_columns(patterns))
    likeness *= np.array(names, str) != "empty room"
    for index in np.flatnonzero(likeness.max(axis=1, initial=0) > SAME_PATTERN):
        found[index] = names[likeness[index].argmax()]
    return found
