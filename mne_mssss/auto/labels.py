"""Labelling each strong component, where its field and its waveform agree."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import mne
import numpy as np
from mne.io import BaseRaw
from mne.io.constants import FIFF
from scipy.ndimage import uniform_filter1d

from .._utils.linalg import (
    column_norms,
    eigh_descending,
    gram,
    orthonormal,
    to_correlation,
    unit_columns,
)
from .._utils.types import BoolArray, Data, FloatArray, IntArray
from ..data.recording import Recording
from ..data.spans import evenly, some_of
from ..data.statistics import LOWEST_COIL, block_terms
from ..forward.dipoles import scan_dipoles
from .classification import BRAIN, EYES, FAR, NEAR, SENSORS
from .covariances import LearnedModel
from .prior import SourcePrior

# Stretches of this many seconds are read, from all over the recording, until they hold
# this many values or seconds.
_STRETCH_SECONDS, _MOST_VALUES, _MOST_SECONDS = 20, 1_500_000, 200
_RATE_SECONDS = 60  # ample to tell that one waveform is another's derivative
# Evoked responses last about this long. With this share of some interference locked to
# an event, about as much of a response with its waveform is lost.
_LOCKED_SECONDS, LOCKED_SHARE = 0.5, 0.1
# Fewer events than this average to anything.
LEAST_EVENTS = 10
# The probability of a kind of source from which it is named.
_SURE = 0.7
# The share of a pattern that one magnet or the room must explain, and the cosine from
# which a drift is the same source as a faster component.
_ONE_SOURCE, _SAME_PATTERN = 0.9, 0.8


@dataclass(frozen=True)
class Waveforms:
    """Waveforms without their drifts.

    Attributes
    ----------
    values : array, shape (n_components, n_times)
    samples : array of int, shape (n_times,)
        Where in the recording each value is from.
    events : dict of array
        For each kind of event, the samples at which it occurs.
    """

    values: FloatArray
    samples: IntArray
    sfreq: float
    events: dict[str, IntArray]

    @cached_property
    def _spectra(self) -> tuple[FloatArray, FloatArray]:
        """Frequencies, and each waveform's share of power at them."""
        length = min(self.values.shape[1], round(2 * self.sfreq))
        count = self.values.shape[1] // length
        windows = self.values[:, : count * length].reshape(-1, count, length)
        power = np.sum(np.abs(np.fft.rfft(windows * np.hanning(length))) ** 2, axis=1)
        power /= power.sum(axis=1, keepdims=True) + 1e-300
        return np.fft.rfftfreq(length, 1 / self.sfreq), power

    def share(self, low: float, high: float) -> FloatArray:
        """Return each one's share of power between two frequencies."""
        freqs, power = self._spectra
        return power[:, (freqs >= low) & (freqs < high)].sum(axis=1)

    @property
    def lowest_peaks(self) -> FloatArray:
        """The lowest frequency at which each comes within 15 dB of its peak."""
        freqs, power = self._spectra
        return freqs[np.argmax(power > 0.03 * power.max(axis=1, keepdims=True), axis=1)]

    @property
    def are_tones(self) -> BoolArray:
        """Which are up to five steady tones over 30 Hz, of three frequencies each."""
        freqs, power = self._spectra
        return np.sort(power[:, freqs > 30], axis=1)[:, -15:].sum(axis=1) > 0.7

    @property
    def are_mains(self) -> BoolArray:
        """Which lie mostly at the multiples of 50 Hz, or of 60 Hz."""
        freqs, power = self._spectra
        lines = [(freqs > x / 2) & ((freqs + 0.75) % x < 1.5) for x in (50, 60)]
        return np.max(power @ np.transpose(lines), axis=1) > 0.5

    def rate_of(self, others: BoolArray) -> FloatArray:
        """Return the share of each that the rates of change of some explain."""
        count = min(len(self.samples), round(_RATE_SECONDS * self.sfreq))
        tapered = self.values[:, :count] * np.hanning(count)
        spectra = np.fft.rfft(tapered[others])
        rates = np.fft.irfft(1j * np.arange(spectra.shape[1]) * spectra, count)
        return np.sum((orthonormal(rates.T).T @ unit_columns(tapered.T)) ** 2, axis=0)

    @property
    def kurtosis(self) -> FloatArray:
        """Each one's: 3 for steady noise, and over 5 for one that comes in bursts."""
        power = self.values**2
        return np.mean(power**2, axis=1) / (power.mean(axis=1) ** 2 + 1e-300)


def _annotated_events(inst: Data, recording: Recording) -> dict[str, IntArray]:
    if isinstance(inst, mne.BaseEpochs):
        starts = len(inst.times) * np.arange(len(inst)) + np.abs(inst.times).argmin()
        return {k: starts[inst.events[:, 2] == x] for k, x in inst.event_id.items()}
    if not isinstance(inst, BaseRaw):
        return {}
    onsets = np.round((inst.annotations.onset - inst.first_time) * recording.sfreq)
    names = np.array(list(inst.annotations.description), str)
    return {
        name: onsets[names == name].astype(int)
        for name in sorted(set(names.tolist()))
        if not name.lower().startswith(("bad", "edge"))
    }


def read_waveforms(inst: Data, recording: Recording, unmix: FloatArray) -> Waveforms:
    """Read ``unmix @ data``, and the events that fall within it."""
    chs = recording.info["chs"]
    stim = np.flatnonzero([ch["kind"] == FIFF.FIFFV_STIM_CH for ch in chs])
    stretches = evenly(recording.clean, _STRETCH_SECONDS * recording.sfreq)
    most = min(_MOST_SECONDS * recording.sfreq, _MOST_VALUES / len(unmix))
    share = most / sum(stop - start for start, stop in stretches)
    stretches = some_of(stretches, max(1, int(min(share, 1) * len(stretches))))
    values, samples, triggers = [], [], defaultdict(list)
    original = recording.original
    step = round(original.sfreq / recording.sfreq)
    for start, stop in evenly(stretches, 2 * recording.sfreq):
        part = unmix @ recording.good(start, stop)
        terms, ends = block_terms(stop - start, recording.sfreq)
        values.append(part - part @ terms[:, : ends[0]] @ terms[:, : ends[0]].T)
        samples.append(np.arange(start, stop))
        if len(stim) and isinstance(inst, BaseRaw):
            first, last = max(start * step - 1, 0), min(stop * step, original.n_times)
            codes = original.read(first, last)[stim]
            for row, at in np.argwhere((codes[:, 1:] > 0) & (codes[:, :-1] == 0)):
                name = f"{codes[row, at + 1]:g} on {chs[stim[row]]['ch_name']}"
                triggers[name].append(first + at + 1)
    onsets = _annotated_events(inst, original) | triggers
    events = {name: -(-np.array(x) // step) for name, x in onsets.items()}
    return Waveforms(
        np.hstack(values), np.concatenate(samples), recording.sfreq, events
    )


def locked_covariance(values: FloatArray, onsets: IntArray, length: int) -> FloatArray:
    """Return the products, summed over time, of what follows some onsets in waveforms.

    Only products of two different onsets count, so that chance adds nothing on average.
    """
    windows = (onsets[:, np.newaxis] + np.arange(length)).clip(0, values.shape[1] - 1)
    parts = values[:, windows]
    own = gram(parts.reshape(len(parts), -1))
    return (gram(parts.sum(axis=1)) - own) / (len(onsets) - 1)


def locked_shares(waveforms: Waveforms, chosen: BoolArray) -> dict[str, FloatArray]:
    """Return, for each event that some interference follows, each component's share.

    The share is of the component's power.
    """
    values, samples = waveforms.values[chosen], waveforms.samples
    if not values.size:
        return {}
    sizes, mixtures = eigh_descending(to_correlation(values @ values.T)[0])
    values = values / column_norms(values.T)[:, np.newaxis]
    whiten = (mixtures / np.sqrt(np.maximum(sizes, 1e-6))).T
    found: dict[str, FloatArray] = {}
    for name, onsets in waveforms.events.items():
        at = np.searchsorted(samples, onsets[np.isin(onsets, samples)])
        if len(at) < LEAST_EVENTS:
            continue
        length = int(min(_LOCKED_SECONDS * waveforms.sfreq, np.median(np.diff(at))))
        locked = locked_covariance(values, at, length)
        chance = 4 * np.sqrt(len(values)) / len(at)
        if np.linalg.eigvalsh(whiten @ locked @ whiten.T)[-1] > LOCKED_SHARE + chance:
            found[name] = np.zeros(len(chosen))
            found[name][chosen] = np.diag(locked)
    return found


def _best_sources(
    patterns: FloatArray, prior: SourcePrior
) -> tuple[FloatArray, BoolArray]:
    """Return the place of the one source that best explains each, and if a magnet."""
    head, near = prior.geometry.head, prior.near
    uniform, spans = prior.near_spans
    rest = unit_columns(patterns - uniform @ (uniform.T @ patterns))
    fits = scan_dipoles(spans, rest.astype(spans.dtype))
    best = fits.argmax(axis=0)
    is_magnet = near.is_magnet[best] & (fits.max(axis=0) > _ONE_SOURCE)
    return head.normalised(near.positions[best]), is_magnet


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


def _name_by_field(learned: LearnedModel) -> list[str]:
    """Return what each component is, by its field alone."""
    posterior = learned.posterior
    in_few = np.sort(unit_columns(learned.patterns) ** 2, axis=0)[-3:].sum(axis=0)
    rules = {
        "brain": ~learned.is_outside,
        "empty room": learned.in_room > 0.5,
        "external": posterior[FAR] > _SURE,
        "sensor": (posterior[SENSORS] > _SURE) & (in_few > 0.6),
        "near source": posterior[NEAR] + posterior[EYES] > _SURE,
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
    by_field = np.array(_name_by_field(learned), str)
    if not by_field.size:
        return []
    places, is_magnet = _best_sources(learned.patterns, prior)
    slow, fast = waveforms.share(0, 3.5), waveforms.share(30, np.inf)
    is_near, is_far = by_field == "near source", by_field == "external"
    is_body = is_near & has_subject & (np.linalg.norm(places, axis=1) < 2)
    beats = np.array([_is_heartbeat(x, waveforms.sfreq) for x in waveforms.values])
    beats &= has_subject & ~is_locked & (places[:, 2] < -1)
    # A head turns about three axes, while a passing car makes one or two patterns.
    is_moving = is_drifting & (slow > 0.5) & is_far
    is_moving &= prior.geometry.sensors.on_scalp and is_moving.sum() >= 3
    is_high = waveforms.lowest_peaks > LOWEST_COIL
    is_room = is_far | (by_field == "empty room")
    # Uncertain blinks are kept, and labelled so that a warning names them.
    is_eyes = learned.posterior[EYES] > np.where(
        by_field == "brain", learned.posterior[BRAIN], 0.5
    )
    is_eyes &= has_subject & (fast < 0.5)
    rules = {
        "brain": (by_field == "brain") & ~is_eyes,
        # Sensors of unlike delays turn the room's rate of change into patterns too.
        "room": (by_field == "empty room")
        | waveforms.are_mains
        | (waveforms.rate_of(is_room) > 0.5),
        "coils": is_near & waveforms.are_tones & is_high,
        "movement": is_moving,
        "eyes": is_eyes,
        "heart": beats & (by_field != "sensor"),
        "muscle": is_body
        & (fast > 0.5)
        & (waveforms.kurtosis > 5)
        & ~waveforms.are_tones,
        "metal": is_body & is_magnet & (slow > 0.5),
    }
    # By chance, a weak component takes up a little of the room's loud patterns.
    room = orthonormal(learned.patterns[:, is_far])
    shares = np.sum((room.T @ unit_columns(learned.patterns)) ** 2, axis=0)
    in_room = shares > _ONE_SOURCE
    rest = np.where(in_room | is_far, "room", by_field)
    return np.select(list(rules.values()), list(rules), rest).tolist()


def name_drifts(
    learned: LearnedModel, patterns: FloatArray, names: list[str]
) -> list[str]:
    """Name each drift after the faster pattern most like it, or else by its field."""
    found = [
        "room" if x in ("external", "empty room") else x
        for x in _name_by_field(learned)
    ]
    likeness = np.abs(unit_columns(learned.patterns).T @ unit_columns(patterns))
    likeness *= np.outer(learned.is_outside, np.array(names, str) != "brain")
    for index in np.flatnonzero(likeness.max(axis=1, initial=0) > _SAME_PATTERN):
        found[index] = names[likeness[index].argmax()]
    return found
