"""The head's positions, from the places of its coils."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, permutations
from typing import Any, Literal, NamedTuple, overload

import mne
import numpy as np
from mne.io import BaseRaw
from scipy.spatial.transform import Rotation

from .._utils.arguments import arg, check_flags, check_number, check_type
from .._utils.channels import check_unprocessed
from .._utils.log import call_context, listed, log, warn
from .._utils.mne_private import sharing_data
from .._utils.types import BoolArray, FloatArray, IntArray, PathLike, Span, Verbose
from ..forward.coils import move
from ..forward.poses import recorded_pose, rigid_fit
from ..forward.sensors import read_sensors
from ..options import DEFAULT_SKIPPED, SensorOptions
from ..stream.recording import (
    annotated,
    find_segments,
    nan_channels,
    open_recording,
    subtract,
)
from .coils import (
    CoilPlaces,
    digitised_coils,
    driven_coils,
    fit_coil_places,
    read_tones,
    recorded_places,
    without_tones,
)
from .trajectory import CoilFits

_N_FIRST_WINDOWS, _MOST_PERMUTED = 20, 6
# Three coils fit a head that is upside down too, if two of them are exchanged.
_LARGEST_TURN = np.radians(60)
# Leaving a coil out costs as much as a misfit of this many metres. One that slips by
# about twice as much is dropped.
_SLIP = 0.002
UNTRACKED = "BAD_head_position"
_GOF_LIMIT, _DIST_LIMIT = 0.98, 0.005
# A still head gets a position this often, and a moving one after so many metres.
_STILL_SECONDS, _LEAST_MOVE = 1.0, 0.0002


class Poses(NamedTuple):
    """Device-to-head matrices (n_windows, 4, 4), and which coils each rests on."""

    matrices: FloatArray
    used: BoolArray


def _subsets(coils: IntArray) -> list[list[int]]:
    """Return those of three or more, the largest first."""
    sizes = range(len(coils), 2, -1)
    return [list(x) for size in sizes for x in combinations(coils.tolist(), size)]


def _match(
    shape: FloatArray,
    seen: IntArray,
    digitised: FloatArray,
    recorded: FloatArray,
    limit: float,
) -> tuple[list[int], IntArray, FloatArray] | None:
    """Return the most coils that fit the digitisation, its order, and their pose."""
    coils = range(len(digitised))
    orders = np.array(
        list(permutations(coils)) if len(coils) <= _MOST_PERMUTED else [coils]
    )
    found = []
    for subset in _subsets(seen):
        matrices, misfits = rigid_fit(shape[subset], digitised[orders[:, subset]])
        cosines = (
            np.einsum("pij,ij->p", matrices[:, :3, :3], recorded[:3, :3]) - 1
        ) / 2
        fits = (misfits.max(axis=1) < limit) & (cosines > np.cos(_LARGEST_TURN))
        for k in np.flatnonzero(fits):
            n_swapped = np.sum(orders[k, subset] != subset)
            rank = -len(subset), n_swapped, misfits[k].max()
            found.append((rank, (subset, orders[k], matrices[k])))
    return min(found, key=lambda x: x[0])[1] if found else None


def coils_on_head(
    places: FloatArray,
    is_good: BoolArray,
    digitised: FloatArray,
    recorded: FloatArray,
    limit: float,
    labels: Sequence[str],
) -> tuple[FloatArray, FloatArray]:
    """Return each coil's place on the head as measured, or NaN, and as digitised.

    Tracking by the measured shape keeps the pose from jumping when a coil drops out.
    """
    best = is_good[is_good.sum(axis=1).argmax()]
    seen, first = np.flatnonzero(best), places[np.all(is_good == best, axis=1)]
    first, shape = first[:_N_FIRST_WINDOWS], np.full_like(digitised, np.nan)
    to_first = rigid_fit(first[:, seen], first[0, seen])[0]
    shape[seen] = np.median(move(to_first, first[:, seen]), axis=0)
    if (match := _match(shape, seen, digitised, recorded, limit)) is None:
        raise ValueError(
            f"No three head-position coils lie as they were digitised, to within "
            f"{1e3 * limit:g} mm. Check the digitisation, or raise dist_limit of "
            "compute_head_pos."
        )
    subset, order, pose = match
    shape, digitised = move(pose, shape), digitised[order]
    if swapped := [labels[k] for k in subset if order[k] != k]:
        warn(
            f"{listed(swapped)} are swapped against the digitisation, and are used "
            "where they are. The header's own head position may be wrong."
        )
    for coil in np.setdiff1d(seen, subset):
        distance = np.linalg.norm(shape[coil] - digitised[coil])
        warn(
            f"{labels[coil]} is left out: it lies {1e3 * distance:.0f} mm from "
            "where it was digitised."
        )
        shape[coil] = np.nan
    return shape, digitised


def fit_poses(
    places: FloatArray, is_good: BoolArray, on_head: FloatArray, limit: float
) -> Poses:
    """Fit each window to the coils that agree; where no three do, none is used."""
    poses = Poses(np.tile(np.eye(4), (len(places), 1, 1)), np.zeros_like(is_good))
    least = np.full(len(places), np.inf)
    coils = np.flatnonzero(np.isfinite(on_head[:, 0]))
    for subset in _subsets(coils):
        penalty = (len(coils) - len(subset)) * _SLIP**2
        rows = np.flatnonzero(is_good[:, subset].all(axis=1) & (least > penalty))
        matrices, misfits = rigid_fit(places[rows][:, subset], on_head[subset])
        costs = penalty + np.sum(misfits**2, axis=1)
        better = (costs < least[rows]) & (misfits.max(axis=1) < limit)
        least[rows[better]] = costs[better]
        poses.matrices[rows[better]] = matrices[better]
        poses.used[rows[better]] = np.isin(np.arange(len(on_head)), subset)
    return poses


def _find_coils(
    raw: BaseRaw, options: SensorOptions, skipped: Sequence[str]
) -> tuple[CoilPlaces, FloatArray, list[str], list[Span]]:
    """Return the coils as found and digitised, their labels, and where they sound."""
    if (recorded := recorded_places(raw)) is not None:
        log("Reading the coils' places that the system has recorded")
        return *recorded, [f"Coil {k + 1}" for k in range(len(recorded[1]))], []
    numbers, frequencies = driven_coils(raw.info)
    if len(numbers) < 3:
        raise ValueError(
            f"The recording has {len(numbers) or 'no'} head-position coils that were "
            f"on throughout, and a position needs three. Leave {arg('head_pos')} out, "
            "or start from the scanner's file with all its channels."
        )
    check_unprocessed(raw.info)
    tones, digitised = read_tones(raw.info), digitised_coils(raw.info, len(numbers))
    log(f"Following the coils at {', '.join(f'{x:g}' for x in frequencies)} Hz")
    own = replace(options, ignore_ref=not raw.compensation_grade, mag_scale=None)
    sensors = read_sensors(raw.info, own)
    sensors = sensors.without(nan_channels(raw, sensors.good_names, skipped))
    recording = open_recording(raw, sensors.good_names, skipped)
    start = move(np.linalg.inv(recorded_pose(raw.info)), digitised)
    return (
        fit_coil_places(recording, sensors, tones, start),
        digitised,
        [f"Coil {k} ({x:g} Hz)" for k, x in zip(numbers, frequencies, strict=True)],
        recording.unbroken,
    )


def _warn_of_coils(
    labels: Sequence[str], found: CoilPlaces, is_good: BoolArray, used: BoolArray
) -> None:
    """Name the coils that are left out for a good part of the time."""
    is_tracked = used.any(axis=1)
    faults = {
        "off": found.goodness == 0,
        "poorly fitted": (found.goodness != 0) & ~is_good,
        "loose": is_good & ~used & used.any(axis=0),
    }
    for fault, when in faults.items():
        for label, share in zip(labels, when[is_tracked].mean(axis=0), strict=True):
            if share > 0:
                say = warn if share > 0.02 else log
                say(f"{label} is {fault} for {share:.1%} of the time, and left out.")


def _worth_keeping(
    points: FloatArray, seconds: FloatArray, forced: BoolArray
) -> IntArray:
    """Return the windows between which the head has moved, and a few more."""
    kept = [0]
    for index in range(1, len(points)):
        has_moved = np.abs(points[index] - points[kept[-1]]).max() > _LEAST_MOVE
        if has_moved and kept[-1] < index - 1:
            kept.append(index - 1)  # or the move would be spread over the time before
        if (
            has_moved
            or forced[index]
            or seconds[index] - seconds[kept[-1]] >= _STILL_SECONDS
        ):
            kept.append(index)
    return np.array(kept)


def _table(
    raw: BaseRaw, found: CoilPlaces, matrices: FloatArray, quality: FloatArray
) -> FloatArray:
    """Return the rows of a ``.pos`` file for the windows that have a fit."""
    sfreq, (starts, stops) = raw.info["sfreq"], found.spans.T
    # A fitted stretch has its first position from its very start.
    is_first = np.r_[True, starts[1:] != stops[:-1]]
    is_last = np.r_[is_first[1:], True]
    quats = Rotation.from_matrix(matrices[:, :3, :3]).as_quat(canonical=True)
    shifts, seconds = matrices[:, :3, 3], found.samples / sfreq
    steps = np.linalg.norm(np.diff(shifts, axis=0), axis=1) / np.diff(seconds)
    rows = np.c_[seconds, quats[:, :3], shifts, quality, np.r_[0, steps]]
    kept = _worth_keeping(move(matrices, 0.08 * np.eye(3)), seconds, is_first | is_last)
    openings = np.c_[starts[is_first] / sfreq, rows[is_first, 1:]]
    # As MaxFilter does, a stretch without a fit holds the last one, with goodness zero.
    resumed = np.r_[starts[is_first][1:], raw.n_times]
    is_gap = resumed > stops[is_last]
    held = np.c_[rows[is_last][is_gap, 1:7], np.zeros((is_gap.sum(), 3))]
    ends = stops[is_last][is_gap] / sfreq, resumed[is_gap] / sfreq - 0.002
    rows = np.vstack([rows[kept], openings, *(np.c_[x, held] for x in ends)])
    rows[:, 0] += raw.first_time
    # A .pos file has whole milliseconds, and no time twice.
    return rows[np.unique(np.round(rows[:, 0], 3), return_index=True)[1]]


def track_head(
    raw: BaseRaw,
    options: SensorOptions,
    skipped: Sequence[str],
    gof_limit: float = _GOF_LIMIT,
    dist_limit: float | None = None,
) -> tuple[FloatArray, CoilFits]:
    """Return the rows of a ``.pos`` file, and the fits of the coils behind them."""
    found, digitised, labels, with_tones = _find_coils(raw, options, skipped)
    is_good = found.goodness >= gof_limit
    if is_good.sum(axis=1).max() < 3:
        best = listed([f"{x:.2f}" for x in found.goodness.max(axis=0)])
        raise ValueError(
            "At no time do three head-position coils fit with a goodness of "
            f"{gof_limit:g}; each one's best is {best}. They were off, or their tones "
            f"have been filtered out. Leave {arg('head_pos')} out, or start from the "
            "scanner's file."
        )
    if dist_limit is None:
        scanners = [x.get("dist_limit", 0) for x in raw.info["hpi_results"][-1:]]
        dist_limit = float(max([_DIST_LIMIT, *scanners]))
    recorded = recorded_pose(raw.info)
    on_head, digitised = coils_on_head(
        found.places, is_good, digitised, recorded, dist_limit, labels
    )
    matrices, used = fit_poses(found.places, is_good, on_head, dist_limit)
    _warn_of_coils(labels, found, is_good, used)
    errors = np.linalg.norm(move(matrices, found.places) - digitised, axis=-1)
    tracked, sfreq = np.asarray(used.any(axis=1)), raw.info["sfreq"]
    spread = np.sum((digitised - digitised.mean(axis=0)) ** 2, axis=1)
    own, misfits = used[tracked], (errors * used)[tracked]
    goodness = 1 - np.sum(misfits**2, axis=1) / (own @ spread)
    quality = np.c_[goodness, misfits.sum(axis=1) / own.sum(axis=1)]
    fitted = CoilPlaces._make(x[tracked] for x in found)
    untracked = subtract(
        find_segments(raw, skipped), list(map(tuple, fitted.spans.tolist()))
    )
    if untracked:
        stretches = [f"{a / sfreq:.1f} to {b / sfreq:.1f} s" for a, b in untracked]
        warn(
            f"The head's position is unknown from {listed(stretches, 5)}, where no "
            "three coils fit. The position before is held, with a goodness of zero."
        )
    errors[~(tracked[:, np.newaxis] & is_good)] = np.nan
    seconds = found.samples / sfreq
    coils = CoilFits(
        labels, seconds, found.goodness, errors, used, with_tones, untracked
    )
    return _table(raw, fitted, matrices[tracked], quality), coils


def as_tracked(raw: BaseRaw, coils: CoilFits, preload: bool) -> BaseRaw:
    """Return a copy without the coils' tones, and marked where the head was lost."""
    raw = sharing_data(raw)
    if coils.with_tones:
        raw = without_tones(raw, coils.with_tones, preload)
    return annotated(raw, coils.untracked, UNTRACKED)


@overload
def compute_head_pos(
    raw: BaseRaw, *, return_annotations: Literal[False] = ..., **kwargs: Any
) -> FloatArray: ...
@overload
def compute_head_pos(
    raw: BaseRaw, *, return_annotations: Literal[True], **kwargs: Any
) -> tuple[FloatArray, mne.Annotations]: ...
def compute_head_pos(  # type: ignore[misc]
    raw: BaseRaw,
    *,
    calibration: PathLike | dict[str, Any] | bool | None = None,
    cross_talk: PathLike | dict[str, Any] | bool | None = None,
    gof_limit: float = _GOF_LIMIT,
    dist_limit: float | None = None,
    return_annotations: bool = False,
    verbose: Verbose = None,
) -> FloatArray | tuple[FloatArray, mne.Annotations]:
    """Compute the head's positions from its coils.

    The coils of Neuromag and Artemis systems are located by their tones. The places
    that CTF and KIT systems record are read. A coil that is off, loose or badly
    digitised is left out, swapped ones are put right, and a warning names each.

    Parameters
    ----------
    raw : Raw
        The scanner's recording, which need not be loaded and is not modified.
    calibration, cross_talk : path-like | dict | bool | None
        As for :func:`maxwell_filter_extended`.
    gof_limit : float
        The share of a coil's field that a dipole must explain.
    dist_limit : float | None
        How far a coil may be from its digitised place, in metres. None is 5 mm, or
        the scanner's own limit if that is larger.
    return_annotations : bool
        Whether to return the stretches without a fit too.
    verbose : bool | str | int | None
        MNE's log level for this call.

    Returns
    -------
    head_pos : array, shape (n_positions, 10)
        As :func:`mne.chpi.read_head_pos` gives them: time, quaternion, translation,
        goodness, error and speed. A still head has one a second. Where no three coils
        fit, the last position is held with a goodness of zero, and you are warned.
    annotations : Annotations
        ``BAD_head_position`` over those stretches, for ``raw.set_annotations``.
        Only if ``return_annotations`` is True.

    Examples
    --------
    >>> import mne_mssss as ms
    >>> raw = ms.simulation.simulate_recording(ms.simulation.make_opm_array(), 1).raw
    >>> ms.compute_head_pos(raw)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    ValueError: The recording has no head-position coils ...
    """
    check_type(raw, (BaseRaw,), "a Raw")
    check_flags(return_annotations=return_annotations)
    check_number("gof_limit", gof_limit, 0, 1, above=True)
    check_number("dist_limit", dist_limit, 0, 0.1, above=True)
    with call_context(verbose):
        options = SensorOptions(calibration, cross_talk)
        table, coils = track_head(raw, options, DEFAULT_SKIPPED, gof_limit, dist_limit)
    if not return_annotations:
        return table
    starts, stops = np.reshape(coils.untracked, (-1, 2)).T / raw.info["sfreq"]
    origin = raw.info["meas_date"]
    zero = 0.0 if origin is None else raw.first_time
    return table, mne.Annotations(zero + starts, stops - starts, UNTRACKED, origin)
