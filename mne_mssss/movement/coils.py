"""Where the head-position coils are: fitted to their tones, or read as recorded."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import mne
import numpy as np
from mne.io import BaseRaw
from mne.io.kit.kit import RawKIT
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._utils.channels import projected_patterns
from .._utils.linalg import orthonormal
from .._utils.log import capture_mne_warnings, log
from .._utils.threads import share_work
from .._utils.types import BoolArray, FloatArray, IntArray, Span
from ..data.recording import BLOCK_SAMPLES, Recording
from ..data.spans import blocks
from ..data.statistics import flat_channels
from ..forward.coils import move
from ..forward.dipoles import (
    by_source,
    dipole_spans,
    magnetic_dipole_basis,
    magnetic_dipole_slopes,
    scan_dipoles,
)
from ..forward.harmonics import spherical_basis
from ..forward.helmet import fit_helmet_sphere
from ..forward.sensors import Sensors
from .matching import HeaderCoils, read_header_coils
from .tones import AUDIBLE, LEAKED, Tones, amplitudes, window_groups

# Metres. Within a cell the linear field misplaces a coil by about 0.02 mm.
_GRID, _LONGEST_STEP = 0.001, 0.008
_FURTHEST = 0.08  # metres from a coil to the nearest sensor
_MOST_STEPS, _CELLS_REMEMBERED, _ROOM_ORDER = 12, 400, 2
# No sensor is trusted beyond this share of the tones' usual size.
_MODEL_ERROR = 0.005

_LOST = 0.9  # the goodness under which a coil is sought all over the helmet
_CTF_CHANNELS, _CTF_ERRORS, _CTF_SECONDS = "HLC00[123][123].*", "HLC00[123]8.*", 0.1
# CTF's fit errors are scaled so that the default limit of 0.98 stands for 3 %, which is
# Brainstorm's limit for them.
_CTF_ERROR_SCALE = 2 / 3
Whiten = Callable[[FloatArray], FloatArray]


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
    noise : array, shape (n_windows, n_coils)
        The share that is the sensors' noise; zero if unknown.
    """

    samples: IntArray
    spans: IntArray
    places: FloatArray
    goodness: FloatArray
    noise: FloatArray


@dataclass(frozen=True)
class CoilFields:
    """The scaled fields of coils and of the room, at the good channels.

    Coils are sought on a grid of some ``spacing``, from some ``clearance`` of the
    sensors on.
    """

    sensors: Sensors
    info: mne.Info
    spacing: float = 0.015
    clearance: float = 0.015

    @cached_property
    def to_scaled(self) -> FloatArray:
        """The matrix from the good channels to scaled readings."""
        return self.sensors.to_scaled(self.sensors.good_names)

    @cached_property
    def room(self) -> FloatArray:
        """The patterns that a fit of a coil is to ignore."""
        sensors, centre = self.sensors, fit_helmet_sphere(self.sensors.positions)[0]
        harmonics = spherical_basis(sensors.actual, centre, _ROOM_ORDER, internal=False)
        # What gradiometers see of a uniform field is only rounding.
        harmonics = harmonics[sensors.good, 3 * (not sensors.sees_uniform) :]
        projected = projected_patterns(self.info, sensors.good_names)
        return np.c_[harmonics, self.to_scaled @ projected]

    @cached_property
    def _grid(self) -> tuple[FloatArray, FloatArray]:
        """Places all over the helmet, and their fields (n_places, 3, n_good)."""
        centre, radius = fit_helmet_sphere(positions := self.sensors.positions)
        limits = positions.min(axis=0) - 0.03, positions.max(axis=0) + 0.03
        axes = map(np.arange, *limits, [self.spacing] * 3)
        places = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
        nearest = KDTree(positions).query(places)[0]
        # A worn array hugs the head, so a coil may lie outside its sphere.
        reach = radius + 0.02 * self.sensors.on_scalp
        is_inside = np.linalg.norm(places - centre, axis=1) < reach
        places = places[is_inside & (nearest > self.clearance) & (nearest < _FURTHEST)]
        fields = magnetic_dipole_basis(self.sensors.actual, places)
        return places, by_source(fields[self.sensors.good])

    def whitening(self, variance: FloatArray) -> Whiten:
        """Return what weights rows by each channel's error, and takes the room out."""
        weights = variance**-0.5
        room = orthonormal(weights[:, np.newaxis] * self.room)

        def whiten(rows: FloatArray) -> FloatArray:
            flat = (rows * weights).reshape(-1, len(weights))
            return (flat - flat @ room @ room.T).reshape(rows.shape)

        return whiten

    def search(self, white: FloatArray, whiten: Whiten, count: int = 1) -> FloatArray:
        """Return the places that best explain fields, shape (count, n_fields, 3)."""
        places, fields = self._grid
        scores, found = scan_dipoles(dipole_spans(whiten(fields)), white.T), []
        for _ in range(count):
            found.append(best := places[scores.argmax(axis=0)])
            scores[cdist(places, best) < 1.5 * self.spacing] = 0
        return np.array(found)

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

    def __init__(self, array: CoilFields, start: FloatArray) -> None:
        self._array, self._last = array, start.copy()
        self._around = lru_cache(_CELLS_REMEMBERED)(array.around)
        self._white: Whiten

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

    def _in_phase(self, pairs: FloatArray) -> FloatArray:
        """Return the white field of each pair of cosine and sine, at its own phase."""
        pairs = self._white(pairs)
        phases = np.linalg.eigh(pairs @ pairs.swapaxes(-1, -2))[1][..., -1]
        return np.einsum("...p,...pc->...c", phases, pairs)

    def fit(
        self, pairs: FloatArray, is_flat: BoolArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return places, goodness and the noise's share, from the tones' amplitudes."""
        pairs, noise_lines = np.split(pairs, [len(self._last)], axis=1)
        noise = np.mean(noise_lines**2, axis=(0, 1, 2))
        loudness = np.median(np.mean(pairs**2, (0, 1, 2)))
        # A flat sensor has no noise, and would count the most.
        floor = np.median(noise) + loudness * np.where(is_flat, 1e9, _MODEL_ERROR**2)
        self._white = self._array.whitening(variance := noise + floor + 1e-60)
        noise_power = np.mean(np.sum(self._white(noise_lines) ** 2, axis=-1))
        fields = self._in_phase(pairs)
        powers = np.sum(fields**2, axis=-1)
        leaked = LEAKED * powers.max(axis=1, keepdims=True)
        is_on = powers > AUDIBLE * noise_power + leaked
        places = np.tile(self._last, (len(pairs), 1, 1))
        goodness = np.zeros(is_on.shape)
        of_noise = noise_power / np.maximum(powers, 1e-300) * is_on
        if not is_on.any():
            return places, goodness, of_noise
        found, fields = places[is_on], fields[is_on]
        misfits = self._descend(fields, found)
        lost = np.sum(misfits**2, axis=1) > (1 - _LOST) * np.sum(fields**2, axis=1)
        if lost.any():
            anew = self._array.search(fields[lost], self._white)[0]
            misfits[lost], found[lost] = self._descend(fields[lost], anew), anew
        # A sensor that is wrongly calibrated shows in every coil's misfit.
        shares = np.sum(misfits**2, axis=1) / np.sum(fields**2, axis=1)
        typical = misfits[shares <= 3 * np.median(shares)] * np.sqrt(variance)
        wrong = np.mean(typical**2, axis=0)
        excess = np.maximum(wrong - 10 * np.median(wrong), 0)
        self._white = self._array.whitening(variance + excess)
        fields = self._in_phase(pairs)[is_on]
        misfits = self._descend(fields, found)
        places[is_on] = found
        goodness[is_on] = 1 - np.sum(misfits**2, axis=1) / np.sum(fields**2, axis=1)
        for coil, good in enumerate(goodness.T > _LOST):
            if good.any():
                self._last[coil] = places[good, coil][-1]
        return places, goodness, of_noise


def fit_coil_places(
    recording: Recording,
    sensors: Sensors,
    tones: Tones,
    stretches: Sequence[Span],
    start: FloatArray,
) -> CoilPlaces:
    """Follow the coils from a first guess, in stretches where none is switched."""
    array, groups = CoilFields(sensors, recording.info), window_groups(stretches, tones)
    if not groups:
        seconds = tones.samples(1) / tones.sfreq
        raise ValueError(f"Head positions need an unbroken stretch of {seconds:.2f} s.")

    def work(share: Iterator[list[Span]]) -> list[tuple[FloatArray, ...]]:
        follower, found = _Follower(array, start), list[tuple[FloatArray, ...]]()
        for windows in share:
            pairs = amplitudes(recording.good, windows, tones)
            scaled = pairs.reshape(-1, pairs.shape[-1]) @ array.to_scaled.T
            powers = np.mean(pairs**2, axis=(0, 1, 2)) * sensors.good_scale**2
            is_flat = flat_channels(powers)
            found.append(follower.fit(scaled.reshape(pairs.shape), is_flat))
        return found

    shares = share_work(work, groups, "Following the head-position coils")
    found = map(np.vstack, zip(*(x for share in shares for x in share), strict=True))
    samples, spans = np.vstack(groups).sum(axis=1) // 2, list[Span]()
    for first, last in stretches:
        own = samples[slice(*np.searchsorted(samples, [first, last]))]
        limits = [first, *((own[:-1] + own[1:]) // 2).tolist(), last]
        spans += pairwise(limits[: len(own) + 1])
    return CoilPlaces(samples, np.array(spans), *found)


def _around(
    samples: IntArray, places: FloatArray, goodness: FloatArray, n_times: int
) -> CoilPlaces:
    limits = np.r_[0, (samples[:-1] + samples[1:]) // 2, n_times]
    return CoilPlaces(
        samples, np.c_[limits[:-1], limits[1:]], places, goodness, 0 * goodness
    )


def _of_ctf(raw: BaseRaw, picks: list[int]) -> CoilPlaces:
    step = max(1, round(_CTF_SECONDS * raw.info["sfreq"]))
    spans = blocks([(0, int(raw.n_times))], step * (1 + BLOCK_SAMPLES // step))
    named = mne.pick_channels_regexp(raw.ch_names, _CTF_ERRORS)
    rows = [*picks, *sorted(named, key=raw.ch_names.__getitem__)]
    data = np.hstack([raw.get_data(rows, *span)[:, ::step] for span in spans])
    data, errors = np.split(data, [len(picks)])
    with capture_mne_warnings():
        info = mne.create_info([raw.ch_names[k] for k in picks], 1.0)
        found = mne.chpi.extract_chpi_locs_ctf(mne.io.RawArray(data, info))
    indices = np.arange(data.shape[1])  # MNE gives only those at which any has changed
    places = found["rrs"][np.searchsorted(found["times"], indices + 0.5) - 1]
    goodness = np.ones(places.shape[:2])
    if (
        len(errors) == 3
    ):  # of the nasion, left and right; MNE's order begins at the left
        errors = np.nan_to_num(errors[[1, 0, 2]].T, nan=1.0)
        goodness -= _CTF_ERROR_SCALE * errors.clip(0, 1)
    # The channels are zero while the system does not localise.
    goodness[~(np.isfinite(data).all(axis=0) & data.any(axis=0))] = 0.0
    return _around(step * indices, np.nan_to_num(places), goodness, raw.n_times)


def _with_true_coils(found: CoilPlaces, header: HeaderCoils) -> HeaderCoils:
    """Return CTF's coils from its channels, if its header has the standard places.

    Those lie at equal distances on the axes. The coils themselves define the head
    frame.
    """
    stated = header.digitised[header.order]
    is_standard = np.ptp(np.linalg.norm(stated, axis=1)) < 2e-4
    if not (is_standard and (is_good := np.all(found.goodness > 0.9, axis=1)).any()):
        return header
    left, nasion, right = places = np.median(found.places[is_good][:20], axis=0)
    log("The header has CTF's standard coil places: taking those of the channels")
    to_head = mne.transforms.get_ras_to_neuromag_trans(nasion, left, right)
    return header._replace(digitised=move(to_head, places), order=np.arange(3))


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


def recorded_places(raw: BaseRaw) -> tuple[CoilPlaces, HeaderCoils] | None:
    """Return what the system has recorded, if it has, and the header's coils."""
    if len(picks := mne.pick_channels_regexp(raw.ch_names, _CTF_CHANNELS)) == 9:
        header = read_header_coils(raw.info, (1, 2, 3))
        # The coils come from left to right, which files number in several ways.
        order, unknown = np.argsort(header.digitised[:3, 0]), np.full((3, 3), np.nan)
        own = _of_ctf(raw, picks)
        return own, _with_true_coils(own, header._replace(order=order, fitted=unknown))
    found = _of_kit(raw) if isinstance(raw, RawKIT) else None
    return found and (
        found,
        read_header_coils(raw.info, range(1, found.places.shape[1] + 1)),
    )
