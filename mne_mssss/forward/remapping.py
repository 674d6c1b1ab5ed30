"""A recording as the sensors of another would have made it."""

import copy
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import mne
import numpy as np
from mne.io import BaseRaw
from mne.io.constants import FIFF
from scipy.spatial import KDTree

from .._utils.channels import (
    applied_projectors,
    as_projectors,
    find_names,
    names_where,
    projected_patterns,
)
from .._utils.linalg import unit_columns
from .._utils.log import listed, log
from .._utils.mne_private import read_samples, set_info, with_data
from .._utils.types import BoolArray, Channels, FloatArray, Inst, IntArray
from ..data.lazy import computed_raw
from ..data.recording import constant_channels, nan_channels
from .coils import channel_coils, move
from .harmonics import spherical_basis
from .helmet import fit_helmet_sphere
from .patterns import harmonic_degrees
from .poses import reframed, rigid_fit
from .sensors import DEFAULT_MAG_SCALE, has_pose, is_squid

# Less than this, in metres and in radians, is the rounding of a file.
_SAME_PLACE, _SAME_AXIS = 1e-5, 2e-4
# Channels this close, in metres, are of one slot. Those in a Dewar never move, so their
# positions may be further off.
_SLOT_METRES, _DEWAR_METRES = 0.002, 0.005
# A sensor can slide this far in its slot, and lean this far (15°).
_SLIDE_METRES, LEAN = 0.03, 0.26
# A sensor takes its own calibration error to another slot, where loud interference
# makes it a pattern that the filter does not know. So up to this share is left out.
_FEW = 0.1
# Half the width of the smallest sensors, in metres.
_NEAR_METRES = 0.006
# The assumed power of each internal order over the last, of the three external orders
# over the brain's, and of the noise. Small moves hardly depend on them.
_INNER_ORDER, _FALLOFF, _OUTER_POWERS, _NOISE = 10, 0.6, (1e6, 1e4, 1e2), 0.03


@dataclass(frozen=True)
class Placement:
    """How a recording has each of some expected channels.

    Attributes
    ----------
    locs : array, shape (n_channels, 12)
        In the expected frame. NaN for those that it lacks, or has no position for.
    frame : array, shape (4, 4)
        From its own device frame to the expected one.
    absent, unplaced, shifted, exchanged : array of bool
        Shifted sensors are still in their slots. Exchanged ones are in another, or
        have been turned.
    """

    locs: FloatArray
    frame: FloatArray
    absent: BoolArray
    unplaced: BoolArray
    shifted: BoolArray
    exchanged: BoolArray

    @property
    def moved(self) -> BoolArray:
        """Which are shifted or exchanged."""
        return self.shifted | self.exchanged

    @property
    def leaves_place(self) -> BoolArray:
        """Which are not known to be in their slots."""
        return self.absent | self.unplaced | self.exchanged

    @property
    def is_same(self) -> bool:
        """Whether all the sensors that it has are where they are expected."""
        differs = self.moved | self.unplaced
        return np.array_equal(self.frame, np.eye(4)) and not differs.any()


def _distances(first: FloatArray, second: FloatArray) -> FloatArray:
    return np.linalg.norm(first - second, axis=1)


def _common_frame(ours: FloatArray, theirs: FloatArray) -> FloatArray:
    """Return the rigid move that most of the positions share, if they do."""
    before = np.median(_distances(ours, theirs))
    if before < _SAME_PLACE or np.linalg.matrix_rank(ours - ours[0], 1e-4) < 2:
        return np.eye(4)
    used = np.ones(len(ours), bool)
    for _ in range(6):  # each fit leaves out the sensors that the last one missed
        frame = rigid_fit(theirs[used], ours[used])[0]
        misses = _distances(ours, move(frame, theirs))
        used = misses <= np.maximum(2 * np.median(misses), _SAME_PLACE)
    is_shared = np.median(misses) < np.minimum(before, _SLIDE_METRES) / 2
    return frame if is_shared else np.eye(4)


def in_frame(locs: FloatArray, frame: FloatArray) -> FloatArray:
    """Return channels' positions and axes after a rigid move."""
    axes = locs[:, 3:].reshape(-1, 3, 3) @ frame[:3, :3].T
    return np.c_[move(frame, locs[:, :3]), axes.reshape(-1, 9)]


def _refuse(names: Sequence[str], what: str) -> None:
    raise ValueError(
        f"The sensors of {what} have the expected names but other types or "
        f"positions: {listed(names)}. It is from another system or layout, or its "
        "positions are not in metres; use one recorded with the same array."
    )


def find_placement(
    chs: Channels, info: mne.Info, what: str, is_calibrated: bool = False
) -> Placement:
    """Compare a recording's channels with those of the same names, or refuse it.

    If ``chs`` are calibrated, their axes are no sign that a sensor has leaned.
    """
    names = [ch["ch_name"] for ch in chs]
    rows = find_names(names, info["ch_names"])
    found = [info["chs"][k] if k >= 0 else ch for ch, k in zip(chs, rows, strict=True)]
    pairs = list(zip(chs, found, strict=True))
    if odd := [a["ch_name"] for a, b in pairs if a["unit"] != b["unit"]]:
        _refuse(odd, what)
    ours, locs = (np.array([ch["loc"] for ch in x], float) for x in (chs, found))
    expected = np.array(list(map(has_pose, chs))) & (rows >= 0)
    placed = expected & list(map(has_pose, found))
    shifted, exchanged = np.zeros((2, len(chs)), bool)
    if not placed.any():  # a recording without any geometry has only names to go by
        locs = np.where(expected[:, np.newaxis], ours, np.nan)
        return Placement(locs, np.eye(4), rows < 0, placed, shifted, exchanged)
    locs[~placed] = np.nan
    frame = _common_frame(ours[placed, :3], locs[placed, :3])
    locs = in_frame(locs, frame)
    here, there = ours[placed], locs[placed]
    metres = _distances(here[:, :3], there[:, :3])
    slots = ours[list(map(has_pose, chs)), :3]
    nearest = KDTree(slots).query(there[:, :3])[0]
    if np.median(nearest) > _SLIDE_METRES:
        _refuse(names_where(names, placed), what)
    normals = (unit_columns(x[:, 9:].T).T for x in (here, there))
    leans = _distances(*normals)
    is_fixed = np.array(list(map(is_squid, chs)))[placed]
    limits = np.minimum(nearest + _SLOT_METRES, _SLIDE_METRES)
    limits[is_fixed] = _DEWAR_METRES
    exchanged[placed] = (leans > LEAN) | (metres > limits)
    has_leaned = (leans > _SAME_AXIS) & (not is_calibrated)
    shifted[placed] = ~is_fixed & ((metres > _SAME_PLACE) | has_leaned)
    shifted &= ~exchanged
    same = placed & ~shifted & ~exchanged
    locs[same] = ours[same]
    if is_calibrated:
        locs[shifted, 3:] = ours[shifted, 3:]
    return Placement(locs, frame, rows < 0, expected & ~placed, shifted, exchanged)


@dataclass(frozen=True)
class SensorRemapping:
    """How a recording's readings become those of the expected channels.

    Attributes
    ----------
    lost : array of bool
        The channels for whose place it has no usable reading.
    matrix : array, shape (n_channels, n_channels) | None
        From its channels of the same names. None if that is the identity.
    dead : list of str
        Channels that are flat or NaN, and must not be mixed into the others.
    """

    names: list[str]
    placement: Placement
    lost: BoolArray
    matrix: FloatArray | None
    dead: Sequence[str] = ()

    def warnings(
        self, what: str, expected: str, has_head: bool = True
    ) -> Iterator[str]:
        """Name the sensors that differ, and say what becomes of them."""
        found, left_out = self.placement, "They are reconstructed from the others."
        if dead := listed(self.dead):
            yield f"Reconstructing channels of {what} that are flat or NaN: {dead}"
        if names := names_where(self.names, found.unplaced & self.lost):
            yield f"{listed(names)} have no position in {what}. {left_out}"
        moved = f"are turned or in other slots in {what} than in {expected}"
        if names := names_where(self.names, found.exchanged & self.lost):
            yield f"{listed(names)} {moved}. {left_out}"
        if names := names_where(self.names, found.exchanged & ~self.lost):
            yield (
                f"{listed(names)} {moved}. The readings are assigned by slot, which "
                "lets more of any loud interference through."
            )
        if names := names_where(self.names, found.shifted):
            message = (
                f"{listed(names)} have shifted in {what}. Their readings are "
                f"corrected to the positions in {expected}."
            )
            if has_head:
                yield message
            else:  # the room's smooth fields are corrected almost exactly
                log(message)

    @property
    def vacant(self) -> list[str]:
        """The channels in whose place the recording has no sensor."""
        return names_where(self.names, self.lost & self.placement.leaves_place)


def _nearest_readings(
    ours: FloatArray, theirs: FloatArray, wanted: BoolArray, readable: BoolArray
) -> FloatArray:
    """Return, for wanted channels, the mixture of those in its slot with its axis."""
    matrix = np.zeros((len(ours), len(ours)))
    for row in np.flatnonzero(wanted):
        is_near = np.linalg.norm(theirs[:, :3] - ours[row, :3], axis=1) < _NEAR_METRES
        near = np.flatnonzero(readable & is_near)
        axes, axis = unit_columns(theirs[near, 9:].T), ours[row, 9:]
        weights = np.linalg.lstsq(axes, axis / np.linalg.norm(axis), rcond=0.1)[0]
        if np.linalg.norm(axes @ weights) ** 2 > 1 - LEAN**2:
            matrix[row, near] = weights
    return matrix


def _field_roots(chs: Channels, locs: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return roots of the fields' assumed covariance, at both sets of positions."""
    ours = np.array([ch["loc"] for ch in chs])
    centre = fit_helmet_sphere(ours[:, :3])[0]
    both = [*chs, *(ch | {"loc": x} for ch, x in zip(chs, locs, strict=True))]
    coils, parts = channel_coils(both), []
    is_grad = [[ch["unit"] == FIFF.FIFF_UNIT_T_M] for ch in both]
    scale = np.where(is_grad, 1 / DEFAULT_MAG_SCALE, 1.0)
    inner = _FALLOFF ** np.arange(_INNER_ORDER) * (1 - _FALLOFF)
    for powers, is_internal in ((inner, True), (_OUTER_POWERS, False)):
        basis = scale * spherical_basis(coils, centre, len(powers), is_internal)
        degrees = harmonic_degrees(basis.shape[1])
        for degree, power in enumerate(powers, 1):
            own = basis[:, degrees == degree]
            if size := np.sum(own[: len(chs)] ** 2) / len(chs):
                parts.append(own * np.sqrt(power / size))
    first, second = np.split(np.hstack(parts) / scale, 2)
    return first, second


def _corrected(
    chs: Channels, locs: FloatArray, nearest: FloatArray, readable: BoolArray
) -> FloatArray:
    """Add to the nearest readings the most probable difference of the field.

    With F and G the roots at the expected and the actual places, that is
    P + (F − P G) Gᵀ (G Gᵀ + N)⁻¹. Each sensor keeps its own noise, and so the rank.
    """
    placed = np.array(list(map(has_pose, chs)))
    known = [ch for ch, is_placed in zip(chs, placed, strict=True) if is_placed]
    filled = np.where(readable[:, np.newaxis], locs, [ch["loc"] for ch in chs])
    expected, actual = _field_roots(known, filled[placed])
    actual, matrix = actual[readable[placed]], nearest.copy()
    is_grad = np.array([ch["unit"] == FIFF.FIFF_UNIT_T_M for ch in chs])[readable]
    noise = np.diag(_NOISE * np.where(is_grad, DEFAULT_MAG_SCALE**2, 1.0))
    at = np.ix_(placed, readable)
    change = expected - nearest[at] @ actual
    change[np.abs(change).max(axis=1) < 1e-9 * np.abs(expected).max(axis=1)] = 0.0
    matrix[at] += change @ np.linalg.solve(actual @ actual.T + noise, actual).T
    return matrix


def find_remapping(
    chs: Channels, found: Placement, unread: Collection[str]
) -> SensorRemapping:
    """Return the mapping from a recording to some channels, avoiding ``unread``."""
    names = [ch["ch_name"] for ch in chs]
    wanted = np.array(list(map(has_pose, chs)))
    is_unread = find_names(names, list(unread)) >= 0
    readable = wanted & ~(is_unread | found.absent | found.unplaced)
    if found.exchanged.mean() <= _FEW or any(map(is_squid, chs)):
        readable &= ~found.exchanged
    nearest = np.diag(1.0 * (readable & ~found.exchanged))
    if np.any(readable & found.exchanged):
        ours = np.array([ch["loc"] for ch in chs])
        vacant = wanted & ~nearest.any(axis=1)
        nearest += _nearest_readings(ours, found.locs, vacant, readable)
    lost = np.where(wanted, ~nearest.any(axis=1), is_unread | found.absent)
    if not np.any(readable & found.moved):
        return SensorRemapping(names, found, lost, None)
    matrix = _corrected(chs, found.locs, nearest, readable)
    matrix[lost | ~wanted] = np.diag(1.0 * ~found.absent)[lost | ~wanted]
    return SensorRemapping(names, found, lost, matrix)


@dataclass(frozen=True)
class _Mixing:
    """Picks ``rows``, with zeros for −1, and makes ``changed`` from ``sources``."""

    rows: IntArray
    changed: IntArray
    sources: IntArray
    matrix: FloatArray

    def __call__(self, data: FloatArray) -> FloatArray:
        out = data[..., self.rows, :]
        out[..., self.rows < 0, :] = 0.0
        out[..., self.changed, :] = self.matrix @ data[..., self.sources, :]
        return out

    def read(self, raw: BaseRaw, start: int, stop: int) -> FloatArray:
        return self(read_samples(raw, start, stop))


def _mixing(own: list[str], remapping: SensorRemapping, names: list[str]) -> _Mixing:
    places, same = find_names(remapping.names, names), np.eye(len(remapping.names))
    matrix = same if remapping.matrix is None else remapping.matrix
    changed = (places >= 0) & np.any(matrix != same, axis=1)
    read = matrix[changed].any(axis=0)
    sources = find_names(remapping.names, own)[read]
    return _Mixing(
        find_names(names, own), places[changed], sources, matrix[changed][:, read]
    )


def _new_info(
    old: mne.Info,
    mixing: _Mixing,
    remapping: SensorRemapping,
    chs: Channels,
    layout: Channels,
) -> mne.Info:
    names = [ch["ch_name"] for ch in layout]
    own = [
        copy.deepcopy(old["chs"][row] if row >= 0 else ch) | {"ch_name": ch["ch_name"]}
        for ch, row in zip(layout, mixing.rows, strict=True)
    ]
    is_bad = (mixing.rows < 0) | (find_names(names, old["bads"]) >= 0)
    for k, place in enumerate(find_names(remapping.names, names)):
        if place >= 0:
            own[place]["loc"] = chs[k]["loc"].copy()
            is_bad[place] = remapping.lost[k]
    info = reframed(old, remapping.placement.frame).copy()
    info["bads"] = []
    set_info(info, chs=own)
    info["bads"] = names_where(names, is_bad)
    if (applied := applied_projectors(old)) and len(mixing.changed):
        # What the projectors took out is spread over the new channels like any field.
        patterns = mixing(projected_patterns(old, old["ch_names"]))
        others = [x for x in old["projs"] if not any(x is proj for proj in applied)]
        new = as_projectors(patterns, names, "SSP", active=True)
        set_info(info, projs=copy.deepcopy(others) + new)
    return info


def remap(
    inst: Inst,
    chs: Channels,
    what: str,
    skipped: Sequence[str] = (),
    layout: Channels | None = None,
    is_calibrated: bool = False,
) -> tuple[Inst, SensorRemapping]:
    """Return data as the MEG sensors ``chs`` would have read them, and the mapping.

    Channels for which there is no reading are marked bad. ``layout`` are all the
    channels that a Raw is to have, if they are not its own. Data that differ in nothing
    are returned themselves, and a Raw is read on demand.
    """
    found = find_placement(chs, inst.info, what, is_calibrated)
    layout, bads, dead = layout or inst.info["chs"], inst.info["bads"], []
    if found.moved.any():
        names = [ch["ch_name"] for ch in chs]
        names = names_where(names, ~found.absent & (find_names(names, bads) < 0))
        dead = nan_channels(inst, names, skipped)
        dead += constant_channels(inst, names, skipped)
    remapping = replace(find_remapping(chs, found, [*bads, *dead]), dead=dead)
    names = [ch["ch_name"] for ch in layout]
    if found.is_same and names == inst.ch_names:
        return inst, remapping
    mixing = _mixing(inst.ch_names, remapping, names)
    info = _new_info(inst.info, mixing, remapping, chs, layout)
    if isinstance(inst, BaseRaw):
        return computed_raw(inst, info, partial(mixing.read, inst)), remapping
    data = inst.data if isinstance(inst, mne.Evoked) else inst.get_data(copy=False)
    return with_data(inst, mixing(data), info), remapping
