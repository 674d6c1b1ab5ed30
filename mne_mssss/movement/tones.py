"""The tones of the head-position coils: when they sound, and the data without them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import mne
import numpy as np
from mne.io import BaseRaw
from numpy.polynomial.legendre import legvander
from scipy.signal import butter, sosfiltfilt

from .._utils.channels import meg_picks
from .._utils.linalg import svd
from .._utils.mne_private import read_samples
from .._utils.threads import map_work
from .._utils.types import BoolArray, FloatArray, IntArray, Read, Span
from ..data.lazy import changed_raw
from ..data.recording import Recording
from ..data.spans import Windows, as_rows, evenly, overlaps, some_of, subtract, union

# Tones that are further apart get no shorter windows, in which noise would count more.
# Mains that is nearer to a tone than the least cannot be told from it.
_WIDEST_GAP, _LEAST_GAP = 10.0, 2.0  # Hz
_N_DRIFT_TERMS = 4
# A beat is one period of the difference between the two nearest frequencies. Tones are
# subtracted as parabolas in windows of four beats, and measured in windows of two.
_N_ENVELOPE_TERMS, _BEATS, _BEATS_TO_MEASURE = 3, 4, 2
_WINDOWS_AT_ONCE = 40
# A tone is off unless it has this many times the noise's power, and more than the share
# of the loudest's that leaks in as the head moves.
AUDIBLE, LEAKED = 10.0, 1e-3
_FAINT = 0.02  # of a coil's greatest power; less is the others' leakage
_SWITCHED = 4.0  # the least ratio of a tone's powers on the two sides of a switch
# What is left of a tone is marked above so many standard deviations of the data, if it
# is also this share of the tones' amplitude.
_BURST_DEVIATIONS, _BURST_SHARE = 7.0, 0.005
_SWITCH_SHARE = 0.25  # so much is left by a switch, and not by a movement
_BURST_MARGIN = 0.01  # seconds
_QUARTILE = 0.3186  # the lowest of a standard normal variable's absolute value


def _listed(info: mne.Info) -> tuple[list[dict[str, float]], BoolArray]:
    """Return the coils that have a frequency, and which of them are driven."""
    coils = info["hpi_meas"][-1]["hpi_coils"] if info["hpi_meas"] else []
    coils = sorted((x for x in coils if "coil_freq" in x), key=lambda x: x["number"])
    bits = [
        x["event_bits"][0] for x in (info["hpi_subsystem"] or {}).get("hpi_coils", ())
    ]
    is_driven = [x["number"] > len(bits) or bits[x["number"] - 1] != 0 for x in coils]
    return coils, np.array(is_driven, bool)


def driven_coils(info: mne.Info) -> tuple[list[int], FloatArray]:
    """Return the numbers and frequencies of the coils that the header has as on."""
    coils = [x for x, is_driven in zip(*_listed(info), strict=True) if is_driven]
    frequencies = np.array([float(x["coil_freq"]) for x in coils])
    return [int(x["number"]) for x in coils], frequencies


@dataclass(frozen=True)
class Tones:
    """The coils' frequencies, and the mains' harmonics that must not pass for them."""

    frequencies: tuple[float, ...]
    mains: tuple[float, ...]
    sfreq: float

    @property
    def gap(self) -> float:
        """The least distance from a coil's frequency to another line, in Hz."""
        lines = [0, *self.frequencies, *self.mains]
        apart = np.abs(np.subtract.outer(self.frequencies, lines))
        return float(np.clip(apart[apart > 0].min(), _LEAST_GAP, _WIDEST_GAP))

    def samples(self, beats: float) -> int:
        """Return the even length of so many periods of the gap."""
        return 2 * round(beats * self.sfreq / self.gap / 2)

    def with_noise_lines(self) -> "Tones":
        """Return these and two more lines beside them, at which there is only noise."""
        low, high = min(self.frequencies), max(self.frequencies)
        steps = self.gap * np.arange(2, 12)
        free = [
            x
            for x in np.c_[low - steps, high + steps].ravel().tolist()
            if np.abs(np.r_[0, self.sfreq / 2, self.mains] - x).min() >= self.gap
            and 0 < x < self.sfreq / 2
        ]
        return Tones((*self.frequencies, *free[:2]), self.mains, self.sfreq)


def read_tones(info: mne.Info) -> Tones:
    """Return the lines of a recording whose header has coils."""
    frequencies, sfreq = driven_coils(info)[1], float(info["sfreq"])
    if frequencies.max() >= sfreq / 2:
        raise ValueError(
            f"A head-position coil is at {frequencies.max():g} Hz, which data at "
            f"{sfreq:g} Hz cannot hold. Start from the file before resampling."
        )
    line = info["line_freq"] or sfreq
    mains = np.arange(line, sfreq / 2 - _LEAST_GAP, line)
    nearest = np.abs(np.subtract.outer(mains, frequencies)).min(axis=1, initial=np.inf)
    mains = mains[(nearest >= _LEAST_GAP) & (nearest < 10 * _WIDEST_GAP)]
    return Tones(tuple(frequencies.tolist()), tuple(mains.tolist()), sfreq)


@lru_cache(8)
def regression(
    tones: Tones, length: int, n_terms: int
) -> tuple[FloatArray, FloatArray]:
    """Return the matrices from a window to the tones' coefficients, and back.

    Each tone has a cosine and a sine for each term of its envelope. The fit is tapered,
    so that loud interference at other frequencies does not leak in.
    """
    time = np.linspace(-1, 1, length)

    def waves(frequencies: Sequence[float], count: int) -> FloatArray:
        phases = np.outer(time, frequencies) * np.pi * (length - 1) / tones.sfreq
        pairs = np.stack([np.cos(phases), np.sin(phases)], axis=-1)
        envelopes = legvander(time, count - 1)
        return np.einsum("tfp,te->tfpe", pairs, envelopes).reshape(length, -1)

    own = waves(tones.frequencies, n_terms)
    model = np.c_[own, waves(tones.mains, 1), legvander(time, _N_DRIFT_TERMS - 1)]
    taper = np.cos(0.49 * np.pi * time)
    inverse = np.linalg.pinv(model * taper[:, np.newaxis]) * taper
    return inverse[: own.shape[1]].T.copy(), own.T.copy()


@dataclass(frozen=True)
class _Subtraction:
    """Reads a recording without the tones, which are fitted within each stretch."""

    raw: BaseRaw
    tones: Tones
    picks: IntArray
    stretches: Sequence[Span]

    def _windows(self, start: int, stop: int) -> Iterator[tuple[Span, FloatArray]]:
        for stretch, span in overlaps(self.stretches, start, stop):
            length = min(self.tones.samples(_BEATS), (stretch[1] - stretch[0]) // 2 * 2)
            if length >= self.tones.samples(1):  # or they cannot be told apart
                windows = Windows(stretch, length, length // 2)
                for index in windows.meeting(*span):
                    yield windows[index], windows.weights(index)

    def read(self, start: int, stop: int) -> FloatArray:
        windows, rows = list(self._windows(start, stop)), as_rows(self.picks)
        limits = [start, stop, *(x for span, _ in windows for x in span)]
        data = read_samples(self.raw, zero := min(limits), max(limits))
        out = data[:, start - zero : stop - zero].copy()
        if not windows:
            return out
        data, terms = data[rows], []
        for (first, last), weights in windows:
            share = (last - first) / self.tones.samples(_BEATS)
            count = int(np.clip(_N_ENVELOPE_TERMS * share, 1, _N_ENVELOPE_TERMS))
            fit, waves = regression(self.tones, last - first, count)
            with np.errstate(invalid="ignore"):
                found = data[:, first - zero : last - zero] @ fit
            found[~np.isfinite(found)] = 0.0  # a bad channel's NaN stays where it is
            terms.append((first, last, found, waves * weights))
        # Between two windows' ends, one product serves for both.
        cuts = sorted({x for x in limits if start <= x <= stop})
        for begin, end in pairwise(cuts):
            own = [x for x in terms if x[0] <= begin < x[1]]
            if own:
                waves = np.vstack([x[3][:, begin - x[0] : end - x[0]] for x in own])
                out[rows, begin - start : end - start] -= (
                    np.hstack([x[2] for x in own]) @ waves
                )
        return out


def without_tones(raw: BaseRaw, stretches: Sequence[Span], preload: bool) -> BaseRaw:
    """Return a recording whose MEG channels lack the coils' tones."""
    picks = np.union1d(meg_picks(raw.info), meg_picks(raw.info, references=True))
    reader = _Subtraction(raw, read_tones(raw.info), picks.astype(int), stretches)
    return changed_raw(raw, reader.read, preload, "Subtracting the coils' tones")


def has_tones(info: mne.Info) -> bool:
    """Tell whether the header lists coils at frequencies that the data can hold."""
    frequencies = driven_coils(info)[1]
    return bool(
        len(frequencies)
        and frequencies.min() > 0
        and frequencies.max() < info["sfreq"] / 2
    )


def window_groups(stretches: Sequence[Span], tones: Tones) -> list[list[Span]]:
    """Return half-overlapping windows, in groups that each lie within one stretch."""
    groups = []
    for start, stop in stretches:
        length = min(tones.samples(_BEATS_TO_MEASURE), (stop - start) // 2 * 2)
        if length >= tones.samples(1):
            starts = np.arange(start, stop - length + 1, length // 2)
            for own in np.array_split(starts, -(-len(starts) // _WINDOWS_AT_ONCE)):
                groups.append([(x, x + length) for x in own.tolist()])
    return groups


def amplitudes(read: Read, windows: Sequence[Span], tones: Tones) -> FloatArray:
    """Return the cosine and sine of each tone, and of the noise at two more lines.

    The shape is (n_windows, n_lines, 2, n_channels).
    """
    zero, length = windows[0][0], windows[0][1] - windows[0][0]
    fit = regression(tones.with_noise_lines(), length, 1)[0]
    data = read(zero, windows[-1][1])
    pairs = np.array([data[:, a - zero : b - zero] @ fit for a, b in windows])
    return pairs.transpose(0, 2, 1).reshape(len(windows), -1, 2, len(data))


class ToneSchedule(NamedTuple):
    """When the coils are switched.

    Attributes
    ----------
    is_audible : bool
        Whether any coil sounds at any time.
    stretches : list of Span
        The unbroken stretches, divided wherever a coil goes on or off.
    bursts : list of Span
        Where subtraction within those stretches leaves some of a tone.
    """

    is_audible: bool
    stretches: list[Span]
    bursts: list[Span]


def _status_changes(recording: Recording, span: Span) -> list[int]:
    """Return the samples at which the status channel, if there is one, tells of one."""
    system = recording.info["hpi_subsystem"] or {}
    if (name := system.get("event_channel")) not in recording.info["ch_names"]:
        return []
    mask = np.bitwise_or.reduce([int(x["event_bits"][0]) for x in system["hpi_coils"]])
    status = recording.read(*span)[recording.info["ch_names"].index(name)]
    bits = np.nan_to_num(status).round().astype(np.int64) & int(mask)
    return [span[0] + 1 + int(x) for x in np.flatnonzero(np.diff(bits))]


def _change_points(
    signals: FloatArray, tones: Tones, known: list[int], floor: FloatArray
) -> list[int]:
    """Return where a tone starts or stops in some signals, by binary segmentation.

    Each piece is fitted by tones of constant amplitude. ``floor`` is the power under
    which each is off.
    """
    n_times, least = signals.shape[1], tones.samples(1)
    phases = 2 * np.pi / tones.sfreq * np.outer(np.arange(n_times), tones.frequencies)
    waves = np.stack([np.cos(phases), np.sin(phases)], axis=-1).reshape(n_times, -1)
    # With running sums, the fit to any piece is one small linear system.
    gram, along = (
        np.pad(
            np.einsum("ti,tj->tij", waves, x).cumsum(axis=0), ((1, 0), (0, 0), (0, 0))
        )
        for x in (waves, signals.T)
    )

    def best_cut(start: int, stop: int) -> list[int]:
        cuts = np.arange(start + least, stop - least + 1)
        if not len(cuts):
            return []
        products = np.array([along[cuts] - along[start], along[stop] - along[cuts]])
        grams = np.array([gram[cuts] - gram[start], gram[stop] - gram[cuts]])
        fitted = np.linalg.solve(grams + 1e-9 * np.eye(waves.shape[1]), products)
        powers = np.sum(fitted.reshape(2, len(cuts), len(phases[0]), -1) ** 2, axis=-1)
        is_switch = powers.max(axis=0) > _SWITCHED * powers.min(axis=0) + floor
        explained = np.sum(fitted * products, axis=(0, 2, 3)) * is_switch.any(axis=1)
        return [int(cuts[explained.argmax()])] if is_switch.any() else []

    found, pending = [], list(pairwise([0, *known, n_times]))
    while pending:
        start, stop = pending.pop()
        for cut in best_cut(start, stop):
            found.append(cut)
            pending += [(start, cut), (cut, stop)]
    # The first cuts were made while their pieces still held other switches.
    limits = [0, *sorted([*known, *found]), n_times]
    for k in (limits.index(x) for x in found):
        limits[k] = (best_cut(limits[k - 1], limits[k + 1]) or [limits[k]])[0]
    return limits[1:-1]


class _Neighbourhood:
    """A stretch in which a coil may be switched, seen through the coils' fields.

    ``loudest`` are the weighted amplitudes of each coil where it is loudest. They serve
    for a coil that sounds too briefly here to show its field.
    """

    def __init__(
        self,
        recording: Recording,
        weights: FloatArray,
        tones: Tones,
        core: Span,
        loudest: FloatArray,
    ) -> None:
        self._recording, self._tones, self._core = recording, tones, core
        count = len(tones.frequencies)
        groups = window_groups([self._widened(_BEATS_TO_MEASURE)], tones)
        pairs = np.vstack([amplitudes(recording.good, x, tones) for x in groups])
        pairs = np.vstack([pairs[:, :count] * weights, loudest[np.newaxis] / 10])
        self._power = float(np.sum(loudest**2, axis=(1, 2)).max())
        _, sizes, patterns = svd(pairs.reshape(-1, len(weights)))
        self._projection = patterns[:count] * weights
        # Or else a loud coil's movement would hide that a faint one is switched.
        self._gains = sizes[0] / np.maximum(sizes[:count, None], LEAKED**0.5 * sizes[0])
        equalised = self._gains * patterns[:count] @ loudest.swapaxes(1, 2)
        self._faint = _FAINT * np.sum(equalised**2, axis=(1, 2))
        edge = min(tones.frequencies) / 2
        self._high_pass = butter(4, edge, "highpass", fs=tones.sfreq, output="sos")

    def _widened(self, beats: int) -> Span:
        first, last = next(overlaps(self._recording.unbroken, *self._core))[0]
        margin = self._tones.samples(beats)
        return max(self._core[0] - margin, first), min(self._core[1] + margin, last)

    def _signals(self, data: FloatArray) -> FloatArray:
        return np.asarray(sosfiltfilt(self._high_pass, self._projection @ data))

    def switches(self, floor: float) -> list[int]:
        span = self._widened(_BEATS_TO_MEASURE)
        signals = self._signals(self._recording.good(*span))
        known = [x - span[0] for x in _status_changes(self._recording, span)]
        found = _change_points(
            self._gains * signals,
            self._tones,
            known,
            floor * self._gains.max() ** 2 + LEAKED * self._power + self._faint,
        )
        return [
            span[0] + x for x in found if self._core[0] <= span[0] + x < self._core[1]
        ]

    def bursts(self, subtraction: _Subtraction, share: float) -> list[Span]:
        """Return the bursts that somewhere reach a share of the tones' amplitude."""
        # A burst can be as long as a window, and must not set the deviation itself.
        first, last = self._widened(2 * _BEATS)
        left = np.abs(
            self._signals(subtraction.read(first, last)[self._recording.picks])
        )
        deviations = np.quantile(left, 0.25, axis=1, keepdims=True) / _QUARTILE
        limits = np.maximum(
            _BURST_DEVIATIONS * deviations, _BURST_SHARE * self._power**0.5
        )
        samples = first + np.flatnonzero((left > limits).any(axis=0))
        # The tones beat against each other, so a burst has gaps of up to a beat.
        breaks = np.flatnonzero(np.diff(samples) > self._tones.samples(1)) + 1
        margin = round(_BURST_MARGIN * self._tones.sfreq)
        return [
            (max(int(x[0]) - margin, first), min(int(x[-1]) + 1 + margin, last))
            for x in np.split(samples, breaks)
            if len(x)
            and x[0] < self._core[1]
            and x[-1] >= self._core[0]
            and left[:, x - first].max() > share * self._power**0.5
        ]


def _possible_switches(
    stretch: Span, windows: Sequence[Span], powers: FloatArray, count: int
) -> tuple[list[Span], list[Span], float]:
    """Return where coils go on or off, where they may, and the least audible power.

    ``powers`` has a row for each window, and a column for each tone and noise line.
    """
    own, noise = powers[:, :count], powers[:, count:].mean(axis=1, keepdims=True)
    floor = AUDIBLE * float(np.quantile(noise, 0.25))
    # An artefact raises the noise lines as much as the tones.
    is_on = (own > floor + _FAINT * own.max(axis=0)) & (own > _SWITCHED * noise)
    later = np.minimum(
        np.arange(len(own)) + 2, len(own) - 1
    )  # the next without overlap
    high, low = np.maximum(own, own[later]), np.minimum(own, own[later])
    silence = floor + LEAKED * high.max(axis=1, keepdims=True)
    changes = (high > _SWITCHED**2 * low + silence) & (is_on | is_on[later])
    spans = [
        (windows[k][0], windows[int(later[k])][1])
        for k in np.flatnonzero(changes.any(axis=1)).tolist()
    ]
    # The taper hides what happens at the very ends.
    ends = [(stretch[0], windows[0][1]), (windows[-1][0], stretch[1])] * bool(
        is_on.any()
    )
    return union(spans), ends, floor


def find_schedule(
    recording: Recording, scale: FloatArray, tones: Tones
) -> ToneSchedule:
    """Find where coils go on and off: by the status channel, and by their tones."""
    count, groups = len(tones.frequencies), window_groups(recording.unbroken, tones)
    if not groups:
        return ToneSchedule(False, recording.unbroken, [])
    windows = [window for group in groups for window in group]
    some = np.vstack(
        [amplitudes(recording.good, [x], tones) for x in some_of(windows, 16)]
    )
    noise = np.mean((some[:, count:] * scale) ** 2, axis=(0, 1, 2))
    weights = scale / np.sqrt(noise + np.median(noise) + 1e-60)

    def powers_of(group: list[Span]) -> FloatArray:
        return np.sum((amplitudes(recording.good, group, tones) * weights) ** 2, (2, 3))

    powers = np.vstack(map_work(powers_of, groups, "Measuring the coils' tones"))
    loudest = np.array(
        [
            amplitudes(recording.good, [windows[at]], tones)[0, coil] * weights
            for coil, at in enumerate(powers[:, :count].argmax(axis=0).tolist())
        ]
    )
    around = partial(_Neighbourhood, recording, weights, tones, loudest=loudest)
    starts, cuts, near = [start for start, _ in windows], [], []
    for stretch in recording.unbroken:
        rows = slice(*np.searchsorted(starts, stretch))
        if windows[rows]:
            spans, ends, floor = _possible_switches(
                stretch, windows[rows], powers[rows], count
            )
            cores = [
                (x, _BURST_SHARE) for x in evenly(spans, tones.samples(4 * _BEATS))
            ]
            for core, share in cores + [
                (x, _SWITCH_SHARE) for x in subtract(union(ends), spans)
            ]:
                found = (own := around(core)).switches(floor)
                cuts += [(x, x) for x in found]
                near.append((own, _BURST_SHARE if found else share))
    stretches = subtract(recording.unbroken, cuts)
    subtraction = _Subtraction(recording.source, tones, recording.picks, stretches)
    bursts = union([x for own, share in near for x in own.bursts(subtraction, share)])
    return ToneSchedule(bool(near), stretches, bursts)
