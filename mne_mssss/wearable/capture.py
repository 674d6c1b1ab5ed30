"""Reading a motion capture, and putting it on a recording's clock."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from mne.io import BaseRaw

from .._utils.arguments import check_number, check_type
from .._utils.channels import named_channels
from .._utils.log import log, warn
from .._utils.threads import call_context
from .._utils.types import BoolArray, FloatArray, PathLike, Verbose
from ..data.spans import true_spans
from ..io.reading import add_filename_to_error
from .capture_files import read_poses

_LARGEST_DRIFT = 2e-3  # far more than two quartz clocks differ by
_LARGEST_ROOM = 20.0  # metres
_LEAST_FRAMES = 20
# Seconds from one frame to the next, and how many frames may lack even their rows.
_LONGEST_STEP, _MOST_UNLISTED = 0.5, 1_000_000


def _are_held(poses: FloatArray) -> BoolArray:
    """Tell which finite poses only repeat an earlier one, as Motive's lost frames do.

    With few decimals a still helmet repeats its pose too, but then leaves it by the
    last digit.
    """
    steps = np.abs(np.diff(poses, axis=0))
    is_held, moves = np.r_[False, ~steps.any(axis=1)], steps.any(axis=1)
    if not moves.any():
        return np.zeros_like(is_held)
    least = np.min(steps, axis=0, where=steps > 0, initial=np.inf)
    is_jump = np.any(steps > 2.5 * least, axis=1)
    for start, stop in true_spans(is_held):
        is_lost = is_jump[stop - 1 if stop < len(poses) else start - 2]
        # A pose that is held from the first frame on was never seen.
        is_held[start - (start == 1) : stop] = is_lost
    return is_held


@dataclass(frozen=True, eq=False)
class MotionCapture:
    """The poses of markers on the helmet, from :func:`read_motion_capture`.

    Attributes
    ----------
    times : array, shape (n_frames,)
        In seconds on the recording's clock, on which its first sample is at
        ``raw.first_time``. Cropping the recording leaves them right.
    positions : array, shape (n_frames, 3)
        In the camera's frame, in metres. See ``is_tracked`` for lost frames.
    quaternions : array, shape (n_frames, 4)
        The rotations from the markers' frame to the camera's, as x, y, z and w.
    source : str
        The call that has read it, for a methods paragraph.
    """

    times: FloatArray
    positions: FloatArray
    quaternions: FloatArray
    source: str = ""

    def __post_init__(self) -> None:
        count = np.size(self.times)
        if (np.shape(self.positions), np.shape(self.quaternions)) != (
            (count, 3),
            (count, 4),
        ):
            raise ValueError(
                "A motion capture needs a position and a quaternion for each time."
            )
        if not np.all(np.diff(self.times) > 0):
            raise ValueError(
                "The times of a motion capture must increase. Sort its rows, and "
                "remove repeats."
            )
        if self.is_tracked.sum() < _LEAST_FRAMES:
            raise ValueError(
                f"The motion capture has {self.is_tracked.sum()} frames with a pose, "
                f"and needs {_LEAST_FRAMES}. Check that the helmet was tracked."
            )
        step, span = np.median(np.diff(self.times)), np.ptp(self.times)
        if step > _LONGEST_STEP:
            raise ValueError(
                f"The frames are {step:.3g} seconds apart, so their times are in "
                'another unit. In the heading, name their unit, as in "time (ms)".'
            )
        if span > step * (count + _MOST_UNLISTED):
            raise ValueError(
                f"The frames are {step:.3g} seconds apart, but their times jump by "
                f"{np.diff(self.times).max():.3g} after frame "
                f"{np.diff(self.times).argmax() + 1}. Delete the rows with wrong times."
            )
        lengths = np.linalg.norm(self.quaternions[self.is_tracked], axis=1)
        if np.median(np.abs(lengths - 1)) > 0.01:
            raise ValueError(
                "The quaternions are not of unit length. Check their columns."
            )
        if np.abs(self.positions[self.is_tracked]).max() > _LARGEST_ROOM:
            raise ValueError(
                f"The markers are over {_LARGEST_ROOM:g} m from the origin. Give "
                'positions in metres, or name their unit in the heading: "x (mm)".'
            )

    @cached_property
    def is_tracked(self) -> BoolArray:
        """Which frames have a pose: none that is empty, held, or at the origin."""
        poses = np.c_[self.positions, self.quaternions]
        is_tracked = np.isfinite(poses).all(axis=1) & np.any(self.quaternions, axis=1)
        is_tracked &= poses[:, :6].any(axis=1)
        is_tracked[is_tracked.copy()] = ~_are_held(poses[is_tracked])[
            : is_tracked.sum()
        ]
        return np.asarray(is_tracked)

    def __repr__(self) -> str:
        return (
            f"<MotionCapture | {len(self.times)} frames from {self.times[0]:.2f} to "
            f"{self.times[-1]:.2f} s, {np.sum(~self.is_tracked)} lost>"
        )


def _triggered_times(raw: BaseRaw, trigger: str, seconds: FloatArray) -> FloatArray:
    """Return the frames' times from the start of a recording, by its trigger."""
    values = raw.get_data(named_channels(raw.info, [trigger], "trigger"))[0]
    low, high = np.nanmin(values), np.nanmax(values)
    is_high = np.r_[False, values > (low + high) / 2, False]
    pulses = np.flatnonzero(np.diff(is_high)).reshape(-1, 2) / raw.info["sfreq"]
    if not len(pulses):
        raise ValueError(
            f"The trigger {trigger} never changes. Name another, or pass start."
        )
    lengths, duration = np.diff(pulses)[:, 0] - 1 / raw.info["sfreq"], seconds[-1]
    slack = _LARGEST_DRIFT * duration + 2 * max(
        np.median(np.diff(seconds)), 1 / raw.info["sfreq"]
    )
    best = np.abs(lengths - duration).argmin()
    if abs(lengths[best] - duration) < slack:
        if np.sum(np.abs(lengths - duration) < slack) > 1:
            warn(
                f"{trigger} has several pulses as long as the capture. The nearest "
                "in length is taken."
            )
        return pulses[best, 0] + seconds * lengths[best] / duration
    if is_high[1] and not is_high[-2] and lengths[0] < duration and lengths[0] > 1:
        return (
            pulses[0, 1] - duration + seconds
        )  # the capture began before the recording
    if lengths[0] > 1 and not is_high[-2]:  # a brief pulse only marks the start
        warn(
            f"{trigger} is high for {lengths[0]:.1f} s, and the capture lasts "
            f"{duration:.1f} s. It is taken to begin with the trigger; check that it "
            "is this recording's take."
        )
    return pulses[0, 0] + seconds


def read_motion_capture(
    fname: PathLike,
    raw: BaseRaw,
    *,
    trigger: str | None = None,
    start: float | None = None,
    body: str | None = None,
    euler: str | None = None,
    verbose: Verbose = None,
) -> MotionCapture:
    """Read the poses of a worn array, for the ``motion`` argument of the filter.

    Parameters
    ----------
    fname : path-like
        A CSV file from OptiTrack's Motive, or a ``_motion.tsv`` of BIDS with its side
        files. Or a table with the columns ``time, x, y, z``, and ``qx, qy, qz, qw`` or
        ``rx, ry, rz`` or ``roll, pitch, yaw``. It is in seconds and metres unless a
        heading says otherwise, as ``x (mm)`` and ``time (ns)`` do. A lost frame has
        empty cells, repeats the pose before it, or lies at the origin.
    raw : Raw
        The recording that was made at the same time.
    trigger : str | None
        A channel that is high during the capture, or that pulses at its start.
    start : float | None
        In place of a trigger: when the first frame was taken, in seconds from the
        recording's first sample.
    body : str | None
        The rigid body on the helmet, if the file has several.
    euler : str | None
        For angles about x, y and z: their order, such as ``"ZYX"``. Capitals turn about
        the body's own axes, and small letters about the room's.
    verbose : bool | str | int | None
        MNE's log level for this call.

    Returns
    -------
    motion : MotionCapture
        The filter refines its timing by the MEG data, and warns if the two disagree.

    Examples
    --------
    >>> import mne_mssss as ms
    >>> raw = ms.simulation.simulate_recording(ms.simulation.make_opm_array(), 1).raw
    >>> ms.read_motion_capture("take.csv", raw)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    ValueError: Pass either trigger, ...
    """
    check_type(raw, (BaseRaw,), "a Raw")
    if (trigger is None) == (start is None):
        raise ValueError(
            "Pass either trigger, the channel that is high during the capture, or "
            "start, the time of its first frame in the recording."
        )
    check_number("start", start, -1e6)
    with call_context(verbose):
        table = read_poses(fname, body, euler)
        with add_filename_to_error(fname):
            if not np.isfinite(table[:, 0]).all():
                raise ValueError("A frame has no time. Fill it in, or delete its row.")
            own = MotionCapture(table[:, 0] - table[:1, 0], table[:, 1:4], table[:, 4:])
        times = (
            (start or 0.0) + own.times
            if trigger is None
            else _triggered_times(raw, trigger, own.times)
        )
        given = {
            "trigger": trigger,
            "start": start,
            "body": body,
            "euler": euler,
        }.items()
        more = "".join(f", {name}={x!r}" for name, x in given if x is not None)
        source = f"read_motion_capture({Path(fname).name!r}, raw{more})"
        motion = replace(own, times=raw.first_time + times, source=source)
        log(f"Read {motion}")
    return motion
