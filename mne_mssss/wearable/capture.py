"""Reading a motion capture, and putting it on a recording's clock."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from mne.io import BaseRaw
from scipy.spatial.transform import Rotation

from .._utils.arguments import check_number, check_type
from .._utils.channels import named_channels
from .._utils.log import listed, log, warn
from .._utils.threads import call_context
from .._utils.types import BoolArray, FloatArray, PathLike, Verbose
from ..io.reading import add_filename_to_error
from ..io.tables import LONG_TABLE, Heading, Table, to_metres

_COLUMNS = ("time", "x", "y", "z", "qx", "qy", "qz", "qw")
_LARGEST_DRIFT = 2e-3  # far more than two quartz clocks differ by
_LARGEST_ROOM = 20.0  # metres
_LEAST_FRAMES = 20


@dataclass(frozen=True, eq=False)
class MotionCapture:
    """The poses of markers on the helmet, from :func:`read_motion_capture`.

    Attributes
    ----------
    times : array, shape (n_frames,)
        In seconds on the recording's clock, on which its first sample is at
        ``raw.first_time``. Cropping the recording leaves them right.
    positions : array, shape (n_frames, 3)
        In the camera's frame, in metres. They are NaN in lost frames.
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

    @property
    def is_tracked(self) -> BoolArray:
        """Which frames have a pose."""
        is_finite = np.isfinite(np.c_[self.positions, self.quaternions]).all(axis=1)
        return np.asarray(is_finite & np.any(self.quaternions, axis=1))

    def __repr__(self) -> str:
        return (
            f"<MotionCapture | {len(self.times)} frames from {self.times[0]:.2f} to "
            f"{self.times[-1]:.2f} s, {np.sum(~self.is_tracked)} lost>"
        )


def _body_columns(
    heading: Sequence[list[str]], body: str | None, path: PathLike
) -> dict[tuple[str, str], int]:
    """Return the column of each quantity and axis of one of Motive's rigid bodies."""
    *_, quantities, axes = heading
    kinds, names = next(
        ((x, y) for x, y in pairwise(heading) if "rigid body" in map(str.lower, x)),
        ([], []),
    )
    bodies: dict[str, dict[tuple[str, str], int]] = {}
    for k, (kind, name, quantity, axis) in enumerate(
        zip(kinds, names, quantities, axes, strict=False)
    ):
        if kind.lower() == "rigid body":
            bodies.setdefault(name, {})[quantity.lower(), axis.upper()] = k
    if not bodies:
        raise ValueError(
            f"{path} has no rigid body. Export it from Motive with its rigid bodies."
        )
    if body is None and len(bodies) == 1:
        return next(iter(bodies.values()))
    if body not in bodies:
        raise ValueError(
            f"{path} has the rigid bodies {listed(list(map(repr, bodies)))}. Name the "
            "one on the helmet as body."
        )
    return bodies[body]


def _read_motive(file: Table, body: str | None) -> FloatArray:
    rows, path = file.head, file.path
    first = next(cells for _, cells in rows if cells[0].lower() == "format version")
    settings = {k.lower(): x for k, x in zip(first[::2], first[1::2], strict=False)}
    starts = [k for k, (_, cells) in enumerate(rows) if cells[0].lower() == "frame"]
    if not starts or not {"rotation type", "length units"} <= settings.keys():
        raise ValueError(
            f"The heading of {path} is incomplete. Export it from Motive again."
        )
    heading = [cells for _, cells in rows[: starts[0] + 1]]
    columns, order = (
        _body_columns(heading, body, path),
        settings["rotation type"].upper(),
    )
    if order != "QUATERNION" and sorted(order) != [*"XYZ"]:
        raise ValueError(
            f"{path} has rotations of the type {order!r}. Export quaternions."
        )
    wanted = [("position", x) for x in "XYZ"]
    wanted += [("rotation", x) for x in ("XYZW" if order == "QUATERNION" else order)]
    if missing := [" ".join(x) for x in wanted if x not in columns]:
        raise ValueError(
            f"{path} lacks the body's {listed(missing)}. Export it from Motive again."
        )
    picks = {"time": 1} | {" ".join(x): columns[x] for x in wanted}
    table = file.read(Heading(*rows[starts[0]], picks, dict.fromkeys(picks, ""))).values
    table[:, 1:4] *= to_metres(settings["length units"], path)
    if order == "QUATERNION":
        return table
    quaternions, known = (
        np.full((len(table), 4), np.nan),
        np.isfinite(table).all(axis=1),
    )
    # Each of Motive's turns is about an axis that the earlier ones have turned.
    if known.any():
        quaternions[known] = Rotation.from_euler(
            order, table[known, 4:], degrees=True
        ).as_quat()
    return np.c_[table[:, :4], quaternions]


def _read_plain(file: Table) -> FloatArray:
    path, (_, _, table, units) = file.path, file.read(file.require_heading(_COLUMNS))
    table[:, 1:4] *= [to_metres(units[x] or "m", path) for x in "xyz"]
    if (unit := units["time"]) not in ("", "s", "sec", "seconds", "ms"):
        raise ValueError(f"{path} has times in {unit!r}. Save them in seconds.")
    table[:, 0] /= 1000 if unit == "ms" else 1
    return table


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
    verbose: Verbose = None,
) -> MotionCapture:
    """Read the poses of a worn array, for the ``motion`` argument of the filter.

    Parameters
    ----------
    fname : path-like
        A CSV file from OptiTrack's Motive, with quaternions or Euler angles. Or a table
        with the columns ``time, x, y, z, qx, qy, qz, qw``, in seconds and metres unless
        a heading says otherwise, as ``x (mm)`` does. A lost frame has empty cells.
    raw : Raw
        The recording that was made at the same time.
    trigger : str | None
        A channel that is high during the capture, or that pulses at its start.
    start : float | None
        In place of a trigger: when the first frame was taken, in seconds from the
        recording's first sample.
    body : str | None
        The rigid body on the helmet, if Motive has several.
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
        file = Table(fname, "motion capture", LONG_TABLE)
        is_motive = any(cells[0].lower() == "format version" for _, cells in file.head)
        table = _read_motive(file, body) if is_motive else _read_plain(file)
        with add_filename_to_error(fname):
            if not np.isfinite(table[:, 0]).all():
                raise ValueError("A frame has no time. Fill it in, or delete its row.")
            own = MotionCapture(table[:, 0] - table[:1, 0], table[:, 1:4], table[:, 4:])
        times = (
            (start or 0.0) + own.times
            if trigger is None
            else _triggered_times(raw, trigger, own.times)
        )
        given = {"trigger": trigger, "start": start, "body": body}.items()
        more = "".join(f", {name}={x!r}" for name, x in given if x is not None)
        source = f"read_motion_capture({Path(fname).name!r}, raw{more})"
        motion = replace(own, times=raw.first_time + times, source=source)
        log(f"Read {motion}")
    return motion
