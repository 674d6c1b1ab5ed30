"""The head's positions, from the places of its coils."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Literal, NamedTuple, overload

import mne
import numpy as np
from mne.io import BaseRaw
from scipy.spatial.transform import Rotation

from .._utils.arguments import arg, check_flags, check_number, check_type, is_keyword
from .._utils.channels import check_unprocessed
from .._utils.log import listed, log, warn
from .._utils.threads import call_context
from .._utils.types import (
    BoolArray,
    FloatArray,
    HeadPositions,
    IntArray,
    PathLike,
    Span,
    Verbose,
)
from ..data.recording import (
    DEFAULT_SKIPPED,
    Recording,
    find_segments,
    nan_channels,
    open_recording,
)
from ..data.spans import subtract, union
from ..forward.coils import move
from ..forward.poses import MEAN, brain_distance, pose_matrix, recorded_pose
from ..forward.sensors import SensorOptions, Sensors, read_sensors
from .coils import CoilPlaces, fit_coil_places, recorded_places
from .matching import (
    HeadCoils,
    HeaderCoils,
    Poses,
    coils_on_head,
    follow_head,
    read_header_coils,
)
from .tones import (
    ToneSchedule,
    driven_coils,
    find_schedule,
    has_tones,
    read_tones,
)
from .trajectory import (
    CHPI,
    CoilFits,
    Trajectory,
    read_position_channels,
    read_trajectory,
)

# A still head gets a position this often, and a moving one after so many metres.
_STILL_SECONDS, _LEAST_MOVE = 1.0, 0.0002
UNTRACKED, BURST = "BAD_head_position", "BAD_coil_switch"
_DIST_LIMIT = 0.005
# Coils are intermittent if they sound again and again for no longer than this, with
# pauses of no more than that, in seconds.
_LONGEST_BURST, _LONGEST_PAUSE = 1.0, 30.0
# In metres: a distance to tell of, and one at which a header cannot be of this run.
_NOTABLE, _IMPLAUSIBLE = 0.01, 0.02


@dataclass(frozen=True)
class CoilOptions:
    """The arguments that steer what is made of the head-position coils."""

    gof_limit: float = 0.98
    dist_limit: float | None = None
    subtract_tones: bool | None = None

    def __post_init__(self) -> None:
        check_number("gof_limit", self.gof_limit, 0, 1, above=True)
        check_number("dist_limit", self.dist_limit, 0, 0.1, above=True)


class Tracking(NamedTuple):
    """What following a head needs to know of the filter that it is for."""

    coils: CoilOptions
    sensors: SensorOptions
    skipped: Sequence[str] = DEFAULT_SKIPPED
    has_destination: bool = False
    matches_mne: bool = False


class HeadCorrections(NamedTuple):
    """What following the head changes in a recording, before it is filtered.

    Attributes
    ----------
    with_tones : list of Span
        Those within each of which the coils' tones are subtracted.
    bursts : list of Span
        Those in which some of a tone remains.
    pose : array, shape (4, 4) | None
        The head position that replaces a wrong one in the header.
    """

    with_tones: Sequence[Span] = ()
    bursts: Sequence[Span] = ()
    pose: FloatArray | None = None


def _open_sensors(
    raw: BaseRaw, options: SensorOptions, skipped: Sequence[str]
) -> tuple[Recording, Sensors]:
    own = replace(options, ignore_ref=not raw.compensation_grade, mag_scale=None)
    sensors = read_sensors(raw.info, own)
    sensors = sensors.without(nan_channels(raw, sensors.good_names, skipped))
    return open_recording(raw, sensors.good_names, skipped), sensors


def _find_coils(
    raw: BaseRaw, options: SensorOptions, skipped: Sequence[str]
) -> tuple[CoilPlaces, HeaderCoils, list[str], ToneSchedule]:
    """Return the coils as found and as listed, their labels, and when they sound."""
    if (recorded := recorded_places(raw)) is not None:
        log("Reading the coils' places that the system has recorded")
        labels = [f"Coil {k + 1}" for k in range(len(recorded[1].order))]
        return *recorded, labels, ToneSchedule(False, [], [])
    numbers, frequencies = driven_coils(raw.info)
    if len(numbers) < 3:
        raise ValueError(
            f"The recording has {len(numbers) or 'no'} head-position coils in its "
            f"header, and a position needs three. Leave {arg('head_pos')} out, "
            "or start from the scanner's file with all its channels. For a wearable "
            "array, use locate_head."
        )
    check_unprocessed(raw.info)
    tones, header = read_tones(raw.info), read_header_coils(raw.info, numbers)
    log(f"Following the coils at {', '.join(f'{x:g}' for x in frequencies)} Hz")
    recording, sensors = _open_sensors(raw, options, skipped)
    schedule = find_schedule(recording, sensors.good_scale, tones)
    # This is a first guess: a coil that is not there is sought all over the helmet.
    guess = move(np.linalg.inv(recorded_pose(raw.info)), header.digitised[header.order])
    guess = np.where(np.isfinite(header.fitted), header.fitted, guess)
    return (
        fit_coil_places(recording, sensors, tones, schedule.stretches, guess),
        header,
        [f"Coil {k} ({x:g} Hz)" for k, x in zip(numbers, frequencies, strict=True)],
        schedule,
    )


def _is_weak(found: CoilPlaces) -> BoolArray:
    """Tell where the sensors' noise is much of what a dipole leaves unexplained."""
    return found.noise > (1 - found.goodness) / 3


def _check_goodness(found: CoilPlaces, gof_limit: float) -> None:
    third = np.sort(found.goodness, axis=1)[:, -3]
    if third.max() >= gof_limit:
        return
    start = (
        "At no time do three head-position coils fit with a goodness of "
        f"{gof_limit:g}; each one's best is "
        f"{listed([f'{x:.2f}' for x in found.goodness.max(axis=0)])}."
    )
    if not third.any():
        raise ValueError(
            f"{start} They were off, or their tones have been filtered out. Leave "
            f"{arg('head_pos')} out, or start from the scanner's file."
        )
    poor = (found.goodness != 0) & (found.goodness < gof_limit)
    why = "They are on, but poorly fitted: mark any noisy channels bad, or"
    if _is_weak(found)[poor].mean() > 0.5:
        why = "They are on, but weak against the noise, as on a small or distant head:"
    enough = max(np.floor(100 * np.quantile(third[third != 0], 0.05)) / 100, 0.01)
    raise ValueError(
        f"{start} {why} pass {arg('gof_limit', float(enough))} for positions that are "
        "less exact."
    )


def _warn_of_coils(
    labels: Sequence[str],
    found: CoilPlaces,
    is_good: BoolArray,
    used: BoolArray,
    coils: HeadCoils,
) -> None:
    """Name the coils that are left out for a good part of the time."""
    is_tracked, is_poor = used.any(axis=1), (found.goodness != 0) & ~is_good
    faults = {
        "off": found.goodness == 0,
        "weak": is_poor & _is_weak(found),
        "poorly fitted": is_poor & ~_is_weak(found),
        "loose": is_good & ~used & used.any(axis=0) & ~coils.is_reserve,
    }
    for fault, when in faults.items():
        remedy = f" A lower {arg('gof_limit')} takes it in." * (fault == "weak")
        for label, share in zip(labels, when[is_tracked].mean(axis=0), strict=True):
            if share > 0:
                say = warn if share > 0.02 else log
                say(
                    f"{label} is {fault} for {share:.1%} of the time, and left out."
                    + remedy
                )


def _pauses(found: CoilPlaces, poses: Poses, sfreq: float) -> list[Span]:
    """Return the pauses of coils that are switched on only now and then."""
    is_tracked, spans = poses.used.any(axis=1), found.spans
    bursts = union(list(map(tuple, spans[is_tracked].tolist())))
    silent = union(list(map(tuple, spans[~found.goodness.any(axis=1)].tolist())))
    if (
        len(bursts) < 2
        or not silent
        or np.median(np.diff(bursts)) > _LONGEST_BURST * sfreq
    ):
        return []
    usual = np.median([later[0] - x[1] for x, later in pairwise(bursts)])
    longest = min(1.5 * usual, _LONGEST_PAUSE * sfreq)
    if pauses := [(start, stop) for start, stop in silent if stop - start <= longest]:
        matrices = poses.matrices[is_tracked]
        step = brain_distance(matrices[1:], matrices[:-1]).max()
        (warn if step > _DIST_LIMIT else log)(
            f"The coils sound only every {usual / sfreq:.1f} s, and the position is "
            f"interpolated in between. The head moves by up to {1e3 * step:.1f} mm "
            "from one position to the next."
        )
    return pauses


def _corrected_pose(
    info: mne.Info, poses: FloatArray, scanner_pose: FloatArray | None
) -> FloatArray | None:
    """Warn of a header that the coils contradict; return a pose if it is untenable."""
    recorded = recorded_pose(info)
    distance = brain_distance(poses, recorded).min()
    is_supported = (
        scanner_pose is not None
        and brain_distance(scanner_pose, recorded) < _DIST_LIMIT
    )
    is_unset = np.array_equal(recorded, np.eye(4))
    start = (
        f'The head position in the header, info["dev_head_t"], is {1e3 * distance:.0f} '
        "mm or more from where the coils have the head throughout"
    )
    if distance > (_DIST_LIMIT if is_unset else _IMPLAUSIBLE) and not is_supported:
        warn(
            f"{start}, so it is wrong or was never measured. With "
            f"{arg('head_pos', CHPI)}, the coils' first position takes its place, also "
            f"as the default {arg('destination')}."
        )
        return np.array(poses[0])
    if distance > _NOTABLE:
        warn(
            f"{start}. It is still the default {arg('destination')}; "
            f"{arg('destination', MEAN)} is nearer."
        )
    return None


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
    raw: BaseRaw,
    found: CoilPlaces,
    matrices: FloatArray,
    quality: FloatArray,
    untracked: Sequence[Span],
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
    if starts[0] > 0 and not any(start == 0 for start, _ in untracked):
        openings = np.vstack([np.r_[0, rows[0, 1:]], openings])
    # As MaxFilter does, a stretch without a fit holds the last one, with goodness zero.
    lost, regained = np.reshape(untracked, (-1, 2)).T / sfreq
    before = np.maximum(np.searchsorted(seconds, lost) - 1, 0)
    held = np.c_[rows[before, 1:7], np.zeros((len(lost), 3))]
    ends = lost, np.maximum(regained - 0.002, lost)
    rows = np.vstack([rows[kept], openings, *(np.c_[x, held] for x in ends)])
    rows[:, 0] += raw.first_time
    # A .pos file has whole milliseconds, and no time twice.
    return rows[np.unique(np.round(rows[:, 0], 3), return_index=True)[1]]


def _warn_of_untracked(untracked: Sequence[Span], sfreq: float, why: str) -> None:
    if stretches := [f"{a / sfreq:.1f} to {b / sfreq:.1f} s" for a, b in untracked]:
        warn(
            f"The head's position is unknown from {listed(stretches, 5)}, where {why}. "
            f"The nearest position is held there, and the filter marks it {UNTRACKED}."
        )


def _track_coils(
    raw: BaseRaw, options: Tracking
) -> tuple[FloatArray, CoilFits, list[Span], HeadCorrections]:
    """Return the rows of a ``.pos`` file, the fits behind them, and what they imply."""
    skipped, sfreq, limits = options.skipped, raw.info["sfreq"], options.coils
    found, header, labels, schedule = _find_coils(raw, options.sensors, skipped)
    _check_goodness(found, limits.gof_limit)
    is_good = found.goodness >= limits.gof_limit
    scanners = [x.get("dist_limit", 0) for x in raw.info["hpi_results"][-1:]]
    limit = limits.dist_limit or float(max([_DIST_LIMIT, *scanners]))
    recorded = recorded_pose(raw.info)
    coils = coils_on_head(found.places, is_good, header, recorded, limit, labels)
    matrices, used = poses = follow_head(found.places, is_good, coils, limit)
    if not (tracked := np.asarray(used.any(axis=1))).any():
        raise ValueError(
            "At no time do three head-position coils keep their distances to within "
            f"{1e3 * limit:g} mm. Check the digitisation, or raise {arg('dist_limit')}."
        )
    _warn_of_coils(labels, found, is_good, used, coils)
    errors = np.linalg.norm(move(matrices, found.places) - coils.expected, axis=-1)
    offsets = coils.expected - np.nanmean(coils.expected, axis=0)
    own, misfits = used[tracked], np.where(used, errors, 0)[tracked]
    goodness = 1 - np.sum(misfits**2, axis=1) / (own @ np.nansum(offsets**2, axis=1))
    quality = np.c_[goodness, misfits.sum(axis=1) / own.sum(axis=1)]
    fitted = CoilPlaces._make(x[tracked] for x in found)
    covered = [*map(tuple, fitted.spans.tolist()), *_pauses(found, poses, sfreq)]
    untracked = subtract(find_segments(raw, skipped), covered)
    _warn_of_untracked(untracked, sfreq, "no three coils fit")
    pose = _corrected_pose(raw.info, matrices[tracked], coils.scanner_pose)
    errors[~(tracked[:, np.newaxis] & is_good)] = np.nan
    return (
        _table(raw, fitted, matrices[tracked], quality, untracked),
        CoilFits(labels, found.samples / sfreq, found.goodness, errors, used),
        untracked,
        HeadCorrections(schedule.stretches, schedule.bursts, pose),
    )


def _schedule(raw: BaseRaw, options: Tracking) -> ToneSchedule:
    """Return when the coils sound, also for a recording that has none."""
    if not has_tones(raw.info):
        return ToneSchedule(False, [], [])
    recording, sensors = _open_sensors(raw, options.sensors, options.skipped)
    return find_schedule(recording, sensors.good_scale, read_tones(raw.info))


def _positions_in_channels(raw: BaseRaw, options: Tracking) -> FloatArray | None:
    """Return the positions that MaxFilter has stored, if it has removed the tones."""
    table = read_position_channels(raw)
    if table is None or _schedule(raw, options).is_audible:
        return None
    log("Reading the head positions in the recording's own channels")
    return table


def _with_tenable_header(
    raw: BaseRaw, path: Trajectory, options: Tracking
) -> tuple[Trajectory, FloatArray | None]:
    """Replace the header's position by the first, if all positions contradict it."""
    poses = np.array([pose_matrix(row) for row in path.rows[path.n_assumed :]])
    if not len(poses) or raw.info["dev_head_t"] is None:
        return path, None
    if (
        distance := brain_distance(poses, recorded_pose(raw.info)).min()
    ) <= _IMPLAUSIBLE:
        return path, None
    start = (
        f'The head position in the header, info["dev_head_t"], is {1e3 * distance:.0f} '
        f"mm or more from all of {arg('head_pos')}."
    )
    if not options.matches_mne:
        warn(f"{start} The first of those takes its place.")
        rows = np.vstack([path.rows[[path.n_assumed]], path.rows[1:]])
        return replace(path, rows=np.c_[rows[:, :6], path.rows[:, 6:]]), poses[0]
    if not options.has_destination:
        warn(
            f"{start} The data are moved there, as in MNE, unless you pass "
            f"{arg('destination', MEAN)}."
        )
    return path, None


def _given_trajectory(
    raw: BaseRaw, head_pos: HeadPositions, options: Tracking
) -> tuple[Trajectory, HeadCorrections]:
    """Return positions from a file or an array, with what they imply for the run."""
    path, wanted = read_trajectory(head_pos, raw), options.coils.subtract_tones
    _warn_of_untracked(
        path.untracked, raw.info["sfreq"], f"{arg('head_pos')} has no fit"
    )
    path, pose = _with_tenable_header(raw, path, options)
    if wanted is False or not (schedule := _schedule(raw, options)).is_audible:
        return path, HeadCorrections(pose=pose)
    if (
        wanted is None
        and options.matches_mne
        and not isinstance(head_pos, str | os.PathLike)
    ):
        warn(
            "The tones of the head-position coils are in the data, and stay there as "
            f"they do in MNE. Pass {arg('subtract_tones', True)} to remove them."
        )
        return path, HeadCorrections(pose=pose)
    log("Subtracting the tones of the head-position coils")
    return path, HeadCorrections(schedule.stretches, schedule.bursts, pose)


def track_head(
    raw: BaseRaw, head_pos: HeadPositions, options: Tracking
) -> tuple[Trajectory, HeadCorrections]:
    """Return where the head was, from its coils or as the user has it."""
    if not is_keyword(head_pos, CHPI):
        return _given_trajectory(raw, head_pos, options)
    if (table := _positions_in_channels(raw, options)) is not None:
        return _given_trajectory(raw, table, options)
    table, coils, untracked, corrections = _track_coils(raw, options)
    if options.coils.subtract_tones is False:
        corrections = corrections._replace(with_tones=(), bursts=())
    return replace(
        read_trajectory(table, raw), coils=coils, untracked=untracked
    ), corrections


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
    gof_limit: float = CoilOptions.gof_limit,
    dist_limit: float | None = None,
    return_annotations: bool = False,
    verbose: Verbose = None,
) -> FloatArray | tuple[FloatArray, mne.Annotations]:
    """Compute the head's positions from its coils.

    The coils of Neuromag and Artemis systems are located by their tones. The places
    that CTF and KIT systems record are read. A coil that is off, loose or badly
    digitised is left out, swapped ones are put right, and a warning names each. You are
    also warned if the coils contradict the head position in the header.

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
        fit, the nearest position is held with a goodness of zero, and you are warned.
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
    sensors = SensorOptions(calibration, cross_talk)
    options = Tracking(CoilOptions(gof_limit, dist_limit), sensors)
    with call_context(verbose):
        if (table := _positions_in_channels(raw, options)) is None:
            table, _, untracked, _ = _track_coils(raw, options)
        else:
            untracked = list(read_trajectory(table, raw).untracked)
            _warn_of_untracked(untracked, raw.info["sfreq"], "there is no fit")
    if not return_annotations:
        return table
    starts, stops = np.reshape(untracked, (-1, 2)).T / raw.info["sfreq"]
    origin = raw.info["meas_date"]
    zero = 0.0 if origin is None else raw.first_time
    return table, mne.Annotations(zero + starts, stops - starts, UNTRACKED, origin)
