"""Which coil is which digitised point, and the head's pose that follows from them.

The header's head position is never relied on: the coils' own geometry decides.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import permutations
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF

from .._utils.arguments import arg
from .._utils.channels import names_where
from .._utils.log import listed, warn
from .._utils.types import BoolArray, FloatArray, IntArray
from ..forward.coils import move
from ..forward.poses import recorded_pose, rigid_fit
from .point_sets import MOST_EXHAUSTIVE, agreeing

_N_FIRST_WINDOWS, _MOST_PERMUTED = 20, 6
# Three coils fit a head that is upside down too, if two of them are exchanged. A head
# in a helmet is turned by less than this, though one that lies on its side is turned
# further about its own axis.
_LARGEST_TURN, _USUAL_TURN = np.radians([60, 30])
# Leaving a coil out costs as much as a misfit of this many metres. One that slips by
# about twice as much is dropped.
_SLIP = 0.002


class HeaderCoils(NamedTuple):
    """What a header says of the coils.

    Attributes
    ----------
    digitised : array, shape (n_points, 3)
        In the head frame.
    order : array of int, shape (n_coils,)
        Each coil's point, or -1.
    fitted : array, shape (n_coils, 3)
        Where the scanner found each before the run, in the device frame, or NaN.
    is_rejected : array of bool, shape (n_coils,)
        Those that the scanner left out of its head position.
    """

    digitised: FloatArray
    order: IntArray
    fitted: FloatArray
    is_rejected: BoolArray


def digitised_coils(dig: Sequence[dict[str, Any]] | None) -> dict[int, FloatArray]:
    """Return the coils of a digitisation in the head frame, by their numbers."""
    on_head = FIFF.FIFFV_POINT_HPI, FIFF.FIFFV_COORD_HEAD
    # Artemis lists its coils again in the device frame, which FIF stores as the head's.
    points = [x for x in dig or () if (x["kind"], x["coord_frame"]) == on_head]
    return {int(x["ident"]): x["r"] for x in reversed(points)}


def read_header_coils(info: mne.Info, numbers: Sequence[int]) -> HeaderCoils:
    """Return what the header says of the coils with these numbers."""
    result = info["hpi_results"][-1] if info["hpi_results"] else {}
    points = digitised_coils(info["dig"])
    found = {int(x["ident"]): x["r"] for x in result.get("dig_points", ())}
    order = dict(enumerate(result.get("order", ()) if points else (), 1))
    # CTF's coils are the fiducials, and are known only from the scanner's first fit.
    points = points or {k: move(recorded_pose(info), x) for k, x in found.items()}
    if len(points) < 3:
        raise ValueError(
            f"The recording has {len(numbers)} head-position coils, and {len(points)} "
            'are digitised. Add them to info["dig"], as the hpi points of a montage.'
        )
    rows = np.array([order.get(k, 0 if order else k) for k in numbers], int) - 1
    used = list(result.get("used", ())) or numbers
    return HeaderCoils(
        np.array([points[k] for k in sorted(points)], float),
        np.where(rows < len(points), rows, -1),
        np.array([found.get(k, np.full(3, np.nan)) for k in numbers], float),
        ~np.isin(numbers, used),
    )


class Poses(NamedTuple):
    """Device-to-head matrices (n_windows, 4, 4), and which coils each rests on."""

    matrices: FloatArray
    used: BoolArray


def fit_poses(
    places: FloatArray, is_good: BoolArray, on_head: FloatArray, limit: float
) -> Poses:
    """Fit each window to the coils that agree; where no three do, none is used."""
    poses = Poses(np.tile(np.eye(4), (len(places), 1, 1)), np.zeros_like(is_good))
    least = np.full(len(places), np.inf)
    coils = np.flatnonzero(np.isfinite(on_head[:, 0]))

    def likely(good: IntArray, window: int) -> Iterator[tuple[int, ...]]:
        found = agreeing(places[window, good], on_head[good], limit)
        return (tuple(good[x].tolist()) for x in found)

    tried: dict[tuple[int, ...], list[int]] = defaultdict(list)
    if len(coils) > MOST_EXHAUSTIVE:
        for window, own in enumerate(is_good[:, coils]):
            for key in likely(coils[own], window):
                tried[key].append(window)
    elif len(places):
        tried = {key: list(range(len(places))) for key in likely(coils, 0)}
    for key in sorted(tried, key=len, reverse=True):
        subset, rows = list(key), np.array(tried[key])
        penalty = (len(coils) - len(subset)) * _SLIP**2
        rows = rows[is_good[rows][:, subset].all(axis=1) & (least[rows] > penalty)]
        matrices, misfits = rigid_fit(places[rows][:, subset], on_head[subset])
        costs = penalty + np.sum(misfits**2, axis=1)
        better = (costs < least[rows]) & (misfits.max(axis=1) < limit)
        least[rows[better]] = costs[better]
        poses.matrices[rows[better]] = matrices[better]
        poses.used[rows[better]] = np.isin(np.arange(len(on_head)), subset)
    return poses


def _turn(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return the angles between the rotations of poses, in radians."""
    traces = np.sum(first[..., :3, :3] * second[:3, :3], axis=(-1, -2))
    return np.arccos(np.clip((traces - 1) / 2, -1, 1))


def _is_upright(poses: FloatArray) -> BoolArray:
    is_tilted = poses[..., 2, 2] < np.cos(_LARGEST_TURN)
    return ~is_tilted & (_turn(poses, np.eye(4)) < 2 * _LARGEST_TURN)


def _match(
    shape: FloatArray, header: HeaderCoils, recorded: FloatArray, limit: float
) -> IntArray:
    """Return the digitised point of each coil, or -1 for one that fits none."""
    points, known = header.digitised, np.flatnonzero(np.isfinite(shape[:, 0]))
    # Any coil that fits is taken, but never a rejected one in place of another.
    worth = limit**2 * np.where(header.is_rejected, 1, len(shape))
    best, least = np.full(len(shape), -1), (True, np.inf)
    if max(len(points), len(shape)) > _MOST_PERMUTED:
        known = known[header.order[known] >= 0]
    for own in agreeing(shape[known], points[header.order[known]], limit):
        subset = known[own]
        orders = header.order[np.newaxis, subset]
        if max(len(points), len(shape)) <= _MOST_PERMUTED:
            orders = np.array([*permutations(range(len(points)), len(subset))], int)
        if not orders.size or orders.min() < 0:
            continue
        poses, misfits = rigid_fit(shape[subset], points[orders])
        turns, is_upright = _turn(poses, np.eye(4)), _is_upright(poses)
        # Three coils are too weak evidence for an unusual pose, unless it is recorded.
        is_possible = is_upright & ((turns < _LARGEST_TURN) | (len(subset) > 3))
        is_possible |= _turn(poses, recorded) < _LARGEST_TURN
        n_swapped = np.sum(orders != header.order[subset], axis=1)
        costs = np.sum(misfits**2, axis=1) - worth[subset].sum()
        costs += _SLIP**2 * (2 * n_swapped + (turns / _USUAL_TURN) ** 2 / 4)
        for k in np.flatnonzero(is_possible & (misfits.max(axis=1) < limit)):
            if (not is_upright[k], costs[k]) < least:
                least, best[:] = (not is_upright[k], costs[k]), -1
                best[subset] = orders[k]
    if best.max() < 0:
        raise ValueError(
            f"No three head-position coils lie as they were digitised, to within "
            f"{1e3 * limit:g} mm. Check the digitisation, or raise {arg('dist_limit')}."
        )
    return best


def _measured_shape(
    places: FloatArray, is_good: BoolArray, is_rejected: BoolArray
) -> FloatArray:
    """Return the places of the most coils that sound together; NaN for the others."""
    best = is_good[np.argmax(is_good @ (1 - is_rejected / (len(is_rejected) + 1)))]
    first = places[np.all(is_good == best, axis=1)][:_N_FIRST_WINDOWS, best]
    shape = np.full(places.shape[1:], np.nan)
    shape[best] = np.median(move(rigid_fit(first, first[0])[0], first), axis=0)
    return shape


def _as_scanner_found(shape: FloatArray, fitted: FloatArray) -> FloatArray:
    """Return the scanner's places laid over a shape, or NaN if the two differ."""
    pose, used = fit_poses(fitted[np.newaxis], np.isfinite(fitted.T[:1]), shape, _SLIP)
    return move(pose[0], fitted) if used.any() else np.full_like(fitted, np.nan)


def _late_place(
    places: FloatArray,
    is_good: BoolArray,
    on_head: FloatArray,
    coil: int,
    candidates: FloatArray,
    limit: float,
) -> FloatArray:
    """Return a further coil's place on the head, if it fits a candidate, or NaN."""
    n_known = is_good[:, np.isfinite(on_head[:, 0])].sum(axis=1) * is_good[:, coil]
    rows = np.argsort(-n_known, kind="stable")[:_N_FIRST_WINDOWS]
    places, is_good = places[rows], is_good[rows]
    without = fit_poses(places, is_good, on_head, limit)
    best, least = np.full(3, np.nan), 2 * limit
    for candidate in candidates[np.isfinite(candidates[:, 0])]:
        trial = on_head.copy()
        trial[coil] = candidate
        poses, used = fit_poses(places, is_good, trial, limit)
        # Where three others sound, they alone give the pose.
        poses[without.used.any(axis=1)] = without.matrices[without.used.any(axis=1)]
        if used[:, coil].any():
            place = np.median(move(poses, places)[used[:, coil], coil], axis=0)
            if (distance := float(np.linalg.norm(place - candidate))) < least:
                best, least = place, distance
    return best


class HeadCoils(NamedTuple):
    """The coils in the head frame, in arrays of shape (n_coils, 3) with NaN for none.

    Attributes
    ----------
    measured : array
        Tracking by these places keeps the pose from jumping when a coil drops out.
    expected : array
        The digitised places, and the measured ones where those are known to be better.
    is_reserve : array of bool, shape (n_coils,)
        Badly digitised coils, which serve only while fewer than three others do.
    scanner_pose : array, shape (4, 4) | None
        The head position that follows from the scanner's own fit of the coils.
    """

    measured: FloatArray
    expected: FloatArray
    is_reserve: BoolArray
    scanner_pose: FloatArray | None


def coils_on_head(
    places: FloatArray,
    is_good: BoolArray,
    header: HeaderCoils,
    recorded: FloatArray,
    limit: float,
    labels: Sequence[str],
) -> HeadCoils:
    """Find each coil's place on the head, and warn of those that are not as listed."""
    shape = _measured_shape(places, is_good, header.is_rejected)
    is_seen, scanners = (
        np.isfinite(shape[:, 0]),
        _as_scanner_found(shape, header.fitted),
    )
    is_confirmed = np.linalg.norm(scanners - shape, axis=1) < limit
    # The scanner's fit stands in for a coil that has failed since.
    completed = np.where(is_seen[:, np.newaxis], shape, scanners)
    order = _match(completed, header, recorded, limit)
    # A coil that is wrong at right angles to the others' plane fits well, and tilts it.
    anchors = (order >= 0) & ~header.is_rejected
    anchors = anchors if anchors.sum() >= 3 else order >= 0
    pose = rigid_fit(completed[anchors], header.digitised[order[anchors]])[0]
    if not _is_upright(pose):
        warn(
            "The coils fit only a head that is upside down or faces backwards, as the "
            "header has it. Unless it was, check the digitisation."
        )
    if swapped := names_where(
        labels, (order >= 0) & (header.order >= 0) & (order != header.order)
    ):
        warn(
            f"{listed(swapped)} are swapped against the digitisation, and are used "
            "where they are."
        )
    measured, scanners = move(pose, shape), move(pose, scanners)
    free = np.delete(header.digitised, order[order >= 0], axis=0)
    is_reserve = is_seen & (order < 0) & ~(header.is_rejected & is_confirmed)
    for coil in np.flatnonzero(is_reserve).tolist():
        why = "it was not digitised."
        if header.order[coil] >= 0 and len(free):
            distance = np.linalg.norm(measured[coil] - free, axis=1).min()
            why = f"it lies {1e3 * distance:.0f} mm from where it was digitised."
        if is_confirmed[coil]:
            why += " It stands in, at its measured place, only where another fails."
        else:
            measured[coil] = np.nan
        warn(f"{labels[coil]} is left out: {why}")
    for coil in np.tile(np.flatnonzero(~is_seen & is_good.any(axis=0)), 2):
        if np.isnan(measured[coil, 0]):  # one such coil may be needed to place another
            candidates = np.vstack([scanners[coil], free])
            measured[coil] = _late_place(
                places, is_good, measured, coil, candidates, limit
            )
    for label in names_where(
        labels, ~is_seen & is_good.any(axis=0) & np.isnan(measured[:, 0])
    ):
        warn(f"{label} is left out: it fits no digitised point.")
    expected = np.where(anchors[:, np.newaxis], header.digitised[order], measured)
    before = fit_poses(
        header.fitted[np.newaxis],
        np.isfinite(header.fitted.T[:1]) & anchors,
        expected,
        limit,
    )
    scanner_pose = before.matrices[0] if before.used.any() else None
    return HeadCoils(measured, expected, is_reserve, scanner_pose)


def follow_head(
    places: FloatArray, is_good: BoolArray, coils: HeadCoils, limit: float
) -> Poses:
    """Return the pose in each window, using reserve coils only where needed."""
    poses = fit_poses(places, is_good & ~coils.is_reserve, coils.measured, limit)
    lost = ~poses.used.any(axis=1)
    again = fit_poses(places[lost], is_good[lost], coils.measured, limit)
    poses.matrices[lost], poses.used[lost] = again
    return poses
