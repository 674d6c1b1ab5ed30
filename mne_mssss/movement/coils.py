"""Head-position coils: their tones, their places, and the data without the tones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import mne
import numpy as np
from mne.io import BaseRaw
from mne.io.constants import FIFF
from mne.io.kit.kit import RawKIT
from numpy.polynomial.legendre import legvander

from .._utils.channels import meg_picks, projected_patterns
from .._utils.linalg import orthonormal
from .._utils.log import capture_mne_warnings, share_work
from .._utils.mne_private import read_samples, with_data
from .._utils.types import BoolArray, FloatArray, IntArray, Span
from ..forward.coils import move
from ..forward.dipoles import magnetic_dipole_basis, magnetic_dipole_slopes
from ..forward.harmonics import spherical_basis
from ..forward.poses import recorded_pose
from ..forward.sensors import Sensors, fit_helmet_sphere
from ..stream.recording import (
    BLOCK_SAMPLES,
    Recording,
    Windows,
    as_rows,
    blocks,
    computed_raw,
    overlaps,
)

# Tones that are further apart get no shorter windows, in which noise would count more.
# Mains that is nearer to a tone than the least cannot be told from it.
_WIDEST_GAP, _LEAST_GAP = 10.0, 2.0  # Hz
_N_DRIFT_TERMS = 4
# Tones are subtracted as parabolas in windows of this many beats between two of them.
_N_ENVELOPE_TERMS, _BEATS = 3, 4
# Metres. Within a cell the linear field misplaces a coil by about 0.02 mm.
_GRID, _LONGEST_STEP, _SEARCH_GRID, _CLEARANCE = 0.001, 0.008, 0.015, 0.015
_MOST_STEPS, _WINDOWS_AT_ONCE, _CELLS_REMEMBERED = 12, 40, 400
_BEATS_TO_LOCATE, _ROOM_ORDER = 2, 2
# No sensor is trusted beyond this share of the tones' usual size.
_MODEL_ERROR = 0.005
# A tone is off unless it has this many times the noise's power, and more than the share
# of the loudest's that leaks in as the head moves.
_AUDIBLE, _LEAKED = 10.0, 1e-3
_LOST = 0.9  # the goodness under which a coil is sought all over the helmet
_CTF_CHANNELS, _CTF_SECONDS = "HLC00[123][123].*", 0.1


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


def digitised_coils(info: mne.Info, count: int) -> FloatArray:
    """Return where so many measured coils are on the head, in their order."""
    result = info["hpi_results"][-1] if info["hpi_results"] else {}
    on_head = FIFF.FIFFV_POINT_HPI, FIFF.FIFFV_COORD_HEAD
    digitised = [
        x for x in info["dig"] or () if (x["kind"], x["coord_frame"]) == on_head
    ]
    # CTF's coils are the fiducials, and are known only from the scanner's first fit.
    points = sorted(digitised or result.get("dig_points", ()), key=lambda x: x["ident"])
    places = np.reshape([x["r"] for x in points], (-1, 3)).astype(float)
    if not digitised:
        places = move(recorded_pose(info), places)
    order = np.array(result.get("order", ()), int) - 1
    if digitised and order.size and 0 <= order.min() <= order.max() < len(places):
        places = places[order]
    if len(places) == len(is_driven := _listed(info)[1]) > count:
        places = places[is_driven]
    if len(places) != count:
        raise ValueError(
            f"The recording has {count} head-position coils, and {len(places)} are "
            'digitised. Add them to info["dig"], as the hpi points of a montage.'
        )
    return places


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

    def fill(self, out: FloatArray, start: int, stop: int) -> None:
        windows, rows = list(self._windows(start, stop)), as_rows(self.picks)
        limits = [start, stop, *(x for span, _ in windows for x in span)]
        data = read_samples(self.raw, zero := min(limits), max(limits))
        out[:] = data[:, start - zero : stop - zero]
        if not windows:
            return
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

    def read(self, start: int, stop: int) -> FloatArray:
        self.fill(out := np.empty((self.raw.info["nchan"], stop - start)), start, stop)
        return out


def without_tones(raw: BaseRaw, stretches: Sequence[Span], preload: bool) -> BaseRaw:
    """Return a recording whose MEG channels lack the coils' tones."""
    picks = np.union1d(meg_picks(raw.info), meg_picks(raw.info, references=True))
    reader = _Subtraction(raw, read_tones(raw.info), picks.astype(int), stretches)
    if not preload:
        return computed_raw(raw, raw.info.copy(), reader.read)
    data = np.empty((raw.info["nchan"], raw.n_times))

    def work(spans: Iterator[Span]) -> None:
        for start, stop in spans:
            reader.fill(data[:, start:stop], start, stop)

    spans = blocks([(0, int(raw.n_times))], 2 * BLOCK_SAMPLES)
    share_work(work, spans, "Subtracting the coils' tones")
    return with_data(raw, data, raw.info.copy())


class CoilPlaces(NamedTuple):
    """The coils in each window.

    Attributes
    ----------
    samples : array of int, shape (n_windows,)
        The middle of each window.
    spans : array of int, shape (n_windows, 2)
        The samples for which it stands.
    places : array, shape (n_windows, n_coils, 3)
        In the device frame.
    goodness : array, shape (n_windows, n_coils)
        The share of the field that a dipole explains; zero if the coil is off.
    """

    samples: IntArray
    spans: IntArray
    places: FloatArray
    goodness: FloatArray


@dataclass(frozen=True)
class _Array:
    """The scaled fields of coils and of the room, at the good channels."""

    sensors: Sensors
    info: mne.Info

    @cached_property
    def to_scaled(self) -> FloatArray:
        return self.sensors.to_scaled(self.sensors.good_names)

    @cached_property
    def room(self) -> FloatArray:
        sensors, centre = self.sensors, fit_helmet_sphere(self.sensors.positions)[0]
        harmonics = spherical_basis(sensors.actual, centre, _ROOM_ORDER, internal=False)
        # What gradiometers see of a uniform field is only rounding.
        harmonics = harmonics[sensors.good, 3 * (not sensors.sees_uniform) :]
        projected = projected_patterns(self.info, sensors.good_names)
        return np.c_[harmonics, self.to_scaled @ projected]

    @cached_property
    def everywhere(self) -> tuple[FloatArray, FloatArray]:
        """Places all over the helmet, and their fields (n_places, 3, n_good)."""
        centre, radius = fit_helmet_sphere(positions := self.sensors.positions)
        axis = np.arange(-radius, radius, _SEARCH_GRID)
        places = centre + np.stack(np.meshgrid(axis, axis, axis), -1).reshape(-1, 3)
        nearest = np.linalg.norm(places[:, np.newaxis] - positions, axis=-1).min(axis=1)
        is_inside = np.linalg.norm(places - centre, axis=1) < radius
        places = places[is_inside & (nearest > _CLEARANCE) & (nearest < 5 * _CLEARANCE)]
        fields = magnetic_dipole_basis(self.sensors.actual, places)
        return places, fields[self.sensors.good].T.reshape(len(places), 3, -1)

    def around(self, *cell: int) -> FloatArray:
        """Return the twelve patterns of a point of the grid, as rows."""
        patterns = magnetic_dipole_slopes(self.sensors.actual, _GRID * np.array(cell))
        return patterns[self.sensors.good].T


def _offsets(gram: FloatArray, along: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return each dipole's offset from its point, and its weights on the patterns."""
    count, unit = len(gram), np.broadcast_to(np.eye(3), (len(gram), 3, 3))
    moment = np.linalg.solve(gram[:, :3, :3], along[:, :3, np.newaxis])[..., 0]
    lever = np.c_[np.ones(count), np.zeros((count, 3))]
    for _ in range(2):  # Gauss–Newton, in the moment and the offset
        by_moment = np.einsum("wa,wij->waij", lever, unit).reshape(count, 12, 3)
        by_offset = np.einsum("ak,wi->waik", np.eye(4, 3, -1), moment)
        slopes = np.concatenate([by_moment, by_offset.reshape(count, 12, 3)], axis=2)
        misfit = along[..., np.newaxis] - gram @ by_moment @ moment[..., np.newaxis]
        normal = slopes.transpose(0, 2, 1) @ gram @ slopes
        normal += np.eye(6) * (1e-9 * normal + 1e-300)
        step = np.linalg.solve(normal, slopes.transpose(0, 2, 1) @ misfit)[..., 0]
        moment, lever[:, 1:] = moment + step[:, :3], lever[:, 1:] + step[:, 3:]
    return lever[:, 1:], np.einsum("wa,wi->wai", lever, moment).reshape(count, 12)


class _Follower:
    """Fits the windows in their order, each block from where the last has ended.

    Around a point of a fine grid, a coil's field is linear in its moment m and in m
    times its offset. So all windows near that point share its twelve patterns.
    """

    def __init__(self, array: _Array, start: FloatArray) -> None:
        self._array, self._last = array, start.copy()
        self._around = lru_cache(_CELLS_REMEMBERED)(array.around)

    def _weigh(self, variance: FloatArray) -> None:
        self._weights = variance**-0.5
        self._room = orthonormal(self._weights[:, np.newaxis] * self._array.room)

    def _white(self, rows: FloatArray) -> FloatArray:
        flat = (rows * self._weights).reshape(-1, len(self._weights))
        return (flat - flat @ self._room @ self._room.T).reshape(rows.shape)

    def _descend(self, fields: FloatArray, places: FloatArray) -> FloatArray:
        """Move dipoles to where they best explain white fields; return the misfits."""
        misfits, moving = fields.copy(), np.arange(len(fields))
        for _ in range(_MOST_STEPS):
            grid = np.round(places[moving] / _GRID).astype(int)
            cells, which = np.unique(grid, axis=0, return_inverse=True)
            patterns = self._white(np.array([self._around(*x) for x in cells.tolist()]))
            gram = (patterns @ patterns.transpose(0, 2, 1))[which.ravel()]
            patterns = patterns[which.ravel()]
            offsets, weights = _offsets(
                gram, np.einsum("wkc,wc->wk", patterns, fields[moving])
            )
            fitted = np.einsum("wk,wkc->wc", weights, patterns)
            misfits[moving] = fields[moving] - fitted
            lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
            steps = offsets / np.maximum(lengths / _LONGEST_STEP, 1)
            places[moving] = _GRID * grid + steps
            moving = moving[np.abs(offsets).max(axis=1) > 0.75 * _GRID]
            if not moving.size:
                break
        misfits[moving] = fields[moving]  # these have found no rest
        return misfits

    def _search(self, fields: FloatArray) -> FloatArray:
        """Return the place on a coarse grid that best explains each field."""
        places, patterns = self._array.everywhere
        patterns = self._white(patterns)
        along = patterns @ fields.T
        fitted = np.linalg.solve(patterns @ patterns.transpose(0, 2, 1), along)
        return places[np.sum(along * fitted, axis=1).argmax(axis=0)]

    def _in_phase(self, pairs: FloatArray) -> FloatArray:
        """Return the white field of each pair of cosine and sine, at its own phase."""
        pairs = self._white(pairs)
        phases = np.linalg.eigh(pairs @ pairs.swapaxes(-1, -2))[1][..., -1]
        return np.einsum("...p,...pc->...c", phases, pairs)

    def fit(self, pairs: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return places and goodness from amplitudes (windows, lines, 2, channels)."""
        pairs, noise_lines = np.split(pairs, [len(self._last)], axis=1)
        noise = np.mean(noise_lines**2, axis=(0, 1, 2))
        loudness = np.median(np.mean(pairs**2, (0, 1, 2)))
        floor = np.median(noise) + _MODEL_ERROR**2 * loudness
        self._weigh(noise + floor + 1e-60)
        noise_power = np.mean(np.sum(self._white(noise_lines) ** 2, axis=-1))
        fields = self._in_phase(pairs)
        powers = np.sum(fields**2, axis=-1)
        leaked = _LEAKED * powers.max(axis=1, keepdims=True)
        is_on = powers > _AUDIBLE * noise_power + leaked
        places = np.tile(self._last, (len(pairs), 1, 1))
        goodness = np.zeros(is_on.shape)
        if not is_on.any():
            return places, goodness
        found, fields = places[is_on], fields[is_on]
        misfits = self._descend(fields, found)
        lost = np.sum(misfits**2, axis=1) > (1 - _LOST) * np.sum(fields**2, axis=1)
        if lost.any():
            anew = self._search(fields[lost])
            misfits[lost], found[lost] = self._descend(fields[lost], anew), anew
        # A sensor that is flat or wrongly calibrated shows in every coil's misfit.
        shares = np.sum(misfits**2, axis=1) / np.sum(fields**2, axis=1)
        typical = misfits[shares <= 3 * np.median(shares)] / self._weights
        wrong = np.mean(typical**2, axis=0)
        excess = np.maximum(wrong - 10 * np.median(wrong), 0)
        self._weigh(noise + floor + 1e-60 + excess)
        fields = self._in_phase(pairs)[is_on]
        misfits = self._descend(fields, found)
        places[is_on] = found
        goodness[is_on] = 1 - np.sum(misfits**2, axis=1) / np.sum(fields**2, axis=1)
        for coil, good in enumerate(goodness.T > _LOST):
            if good.any():
                self._last[coil] = places[good, coil][-1]
        return places, goodness


def fit_coil_places(
    recording: Recording, sensors: Sensors, tones: Tones, start: FloatArray
) -> CoilPlaces:
    """Follow the coils from a first guess, in windows that overlap by half."""
    array, length = _Array(sensors, recording.info), tones.samples(_BEATS_TO_LOCATE)
    fit = regression(tones.with_noise_lines(), length, 1)[0]
    groups, spans = list[IntArray](), list[Span]()
    for first, last in recording.unbroken:
        count = len(Windows((first, last), length, length // 2))
        starts = first + length // 2 * np.arange(count)
        groups += np.array_split(starts, -(-count // _WINDOWS_AT_ONCE)) if count else []
        limits = [first, *(starts[1:] + length // 4).tolist(), last]
        spans += pairwise(limits[: count + 1])
    if not groups:
        raise ValueError(
            f"Head positions need an unbroken stretch of {length / tones.sfreq:.2f} s."
        )

    def work(share: Iterator[IntArray]) -> Sequence[tuple[FloatArray, FloatArray]]:
        follower, found = _Follower(array, start), []
        for starts in share:
            data = recording.good(starts[0], starts[-1] + length)
            pairs = np.array(
                [data[:, x : x + length] @ fit for x in starts - starts[0]]
            )
            pairs = pairs.transpose(0, 2, 1).reshape(-1, len(data)) @ array.to_scaled.T
            found.append(follower.fit(pairs.reshape(len(starts), -1, 2, len(data))))
        return found

    shares = share_work(work, groups, "Following the head-position coils")
    places, goodness = zip(*(x for share in shares for x in share), strict=True)
    samples = np.concatenate(groups) + length // 2
    return CoilPlaces(samples, np.array(spans), np.vstack(places), np.vstack(goodness))


def _around(
    samples: IntArray, places: FloatArray, goodness: FloatArray, n_times: int
) -> CoilPlaces:
    limits = np.r_[0, (samples[:-1] + samples[1:]) // 2, n_times]
    return CoilPlaces(samples, np.c_[limits[:-1], limits[1:]], places, goodness)


def _of_ctf(raw: BaseRaw, picks: list[int]) -> CoilPlaces:
    step = max(1, round(_CTF_SECONDS * raw.info["sfreq"]))
    spans = blocks([(0, int(raw.n_times))], step * (1 + BLOCK_SAMPLES // step))
    data = np.hstack([raw.get_data(picks, *span)[:, ::step] for span in spans])
    with capture_mne_warnings():
        info = mne.create_info([raw.ch_names[k] for k in picks], 1.0)
        found = mne.chpi.extract_chpi_locs_ctf(mne.io.RawArray(data, info))
    indices = np.arange(data.shape[1])  # MNE gives only those at which any has changed
    places = found["rrs"][np.searchsorted(found["times"], indices + 0.5) - 1]
    # The channels are zero while the system does not localise.
    is_on = np.isfinite(data).all(axis=0) & data.any(axis=0)
    goodness = np.outer(is_on, np.ones(3))
    return _around(step * indices, np.nan_to_num(places), goodness, raw.n_times)


def _of_kit(raw: BaseRaw) -> CoilPlaces | None:
    try:
        with capture_mne_warnings():
            found = mne.chpi.extract_chpi_locs_kit(raw)
    except (RuntimeError, ValueError, IndexError, AssertionError):  # it has none
        return None
    samples = np.round(found["times"] * raw.info["sfreq"]).astype(int) - raw.first_samp
    samples = samples[: len(found["rrs"])]
    if not len(samples):
        return None
    return _around(samples, found["rrs"], found["gofs"], raw.n_times)


def recorded_places(raw: BaseRaw) -> tuple[CoilPlaces, FloatArray] | None:
    """Return what the system has recorded, if it has, and the digitised places."""
    if len(picks := mne.pick_channels_regexp(raw.ch_names, _CTF_CHANNELS)) == 9:
        # The coils come from left to right, which files number in several ways.
        digitised = digitised_coils(raw.info, 3)
        return _of_ctf(raw, picks), digitised[np.argsort(digitised[:, 0])]
    found = _of_kit(raw) if isinstance(raw, RawKIT) else None
    return found and (found, digitised_coils(raw.info, found.places.shape[1]))
