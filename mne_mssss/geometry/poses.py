"""Where the head is, relative to the sensors, over time."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import Transform, invert_transform, quat_to_rot, rot_to_quat

from .._utils.log import log, warn
from .._utils.types import FloatArray, IntArray, PathLike
from ..io.reading import (
    blaming,
    existing_file,
    is_fif,
    read_fif_header,
    read_recording,
    read_transform,
)
from ..io.text import decimal_mark, parse_numbers, read_lines, read_numeric_rows

# The tolerant reader holds each number as text, which an hour of cHPI would swell.
_LONG_TABLE_BYTES = 1_000_000


def pose_matrix(row: FloatArray) -> FloatArray:
    """Return the device-to-head matrix of a quaternion and a translation."""
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = quat_to_rot(row[:3]), row[3:6]
    return pose


def pose_row(pose: FloatArray) -> FloatArray:
    """Return the quaternion and translation of a device-to-head matrix."""
    return np.r_[rot_to_quat(pose[:3, :3]), pose[:3, 3]]


def rigid(pose: FloatArray) -> FloatArray:
    """Return an exact rotation in place of one stored in single precision."""
    return pose_matrix(pose_row(pose))


def recorded_pose(info: mne.Info) -> FloatArray:
    """Return the recording's device-to-head matrix, or the identity."""
    if info["dev_head_t"] is None:
        return np.eye(4)
    return _checked(info["dev_head_t"]["trans"], 'info["dev_head_t"]')


def _checked(pose: FloatArray, name: str) -> FloatArray:
    rotation = pose[:3, :3]
    if not (
        np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-2)
        and np.linalg.det(rotation) > 0
        and np.linalg.norm(pose[:3, 3]) < 5
    ):
        raise ValueError(
            f"{name} is not a rotation with a translation in metres. Divide a "
            "translation in millimetres by 1000, and remove any scaling or mirroring."
        )
    return np.array(pose, float)


def _read_destination_file(path: PathLike) -> mne.Info | Transform:
    what = "destination file"
    file = existing_file(path, what)
    if not is_fif(file):
        return read_recording(file, what).info
    # A recording's first transform need not be the head's position: CTF's is not.
    if (info := read_fif_header(file)) is not None:
        return info
    transform = read_transform(file, what)
    is_reversed = transform["to"] == FIFF.FIFFV_COORD_DEVICE
    return invert_transform(transform) if is_reversed else transform


def read_destination(destination: Any) -> FloatArray:
    """Return the device-to-head matrix that ``destination`` stands for."""
    if isinstance(destination, str | os.PathLike):
        with blaming(destination):
            return read_destination(_read_destination_file(destination))
    destination = getattr(destination, "info", destination)
    if isinstance(destination, mne.Info):
        if destination["dev_head_t"] is None:
            raise ValueError(
                "The destination holds no head position. Name a subject's run."
            )
        destination = destination["dev_head_t"]
    if isinstance(destination, Transform):
        frames = (destination["from"], destination["to"])
        if frames != (FIFF.FIFFV_COORD_DEVICE, FIFF.FIFFV_COORD_HEAD):
            raise ValueError(
                f"destination goes from {destination.from_str} to "
                f"{destination.to_str}. Pass a device-to-head transform, such as "
                'another run\'s info["dev_head_t"].'
            )
        return _checked(destination["trans"], "destination")
    if np.shape(destination) != (3,):
        raise ValueError(
            "destination must be three coordinates in metres, a Transform, or a "
            "recording: its path, its Raw or its Info."
        )
    pose = np.eye(4)
    pose[:3, 3] = destination
    if not np.linalg.norm(pose[:3, 3]) < 1:
        raise ValueError(
            f"destination {destination} is not in metres. Divide millimetres by 1000."
        )
    return pose


def _check_columns(header: Iterable[str], path: PathLike) -> None:
    for line in header:
        names = re.findall(r"\b(time|q[1-6])\b", line.lower())
        in_order = re.match(r"\W*time\W.*q1.*q2.*q3.*q4.*q5.*q6", line.lower())
        if len(names) == 7 and not in_order:
            raise ValueError(
                f"The columns of {path} are not in MaxFilter's order. Put the time "
                "first, and then q1 to q6."
            )


def _read_plain_table(path: PathLike) -> tuple[str, FloatArray] | None:
    """Return the first line and the numbers of a long table as MaxFilter writes it."""
    file = existing_file(path, "head-position file")
    if not file.is_file() or file.stat().st_size < _LONG_TABLE_BYTES:
        return None
    with suppress(ValueError), file.open(encoding="ascii") as text:
        if "q1" not in (first := text.readline()).lower():
            text.seek(0)
        table = np.loadtxt(text, comments=None, ndmin=2)
        return (first, table) if table.shape[1] == 10 else None
    return None


def read_head_positions(path: PathLike) -> FloatArray:
    """Read a MaxFilter ``.pos`` table, with or without its header."""
    if (plain := _read_plain_table(path)) is not None:
        _check_columns(plain[:1], path)
        return plain[1]
    remedy = "Check that the file is a whole .pos file."
    rows, delimiter = read_numeric_rows(path, "head-position file", (10,), remedy)
    if not rows:
        raise ValueError(f"{path} holds no head positions. Check the file.")
    _check_columns(read_lines(path, "head-position file")[: rows[0][0] - 1], path)
    decimal = decimal_mark(rows, delimiter, path)
    return np.array([parse_numbers(row, decimal, path) for row in rows])


@dataclass(frozen=True)
class Trajectory:
    """Head positions, each in force from its sample until the next.

    Attributes
    ----------
    samples : array, shape (n_positions,)
        Increasing, and starting at or before 0.
    rows : array, shape (n_positions, 9)
        Quaternion, translation, goodness of fit, error and velocity.
    """

    samples: IntArray
    rows: FloatArray

    def index_at(self, sample: Any) -> Any:
        """Return which position is in force at one sample or many."""
        return np.searchsorted(self.samples, sample, "right") - 1

    def mean_pose(self, start: int, stop: int) -> FloatArray:
        """Return the time-averaged pose over a stretch."""
        durations = np.diff(np.clip(np.r_[self.samples, stop], start, stop))
        rows, weights = self.rows[durations > 0], durations[durations > 0]
        # The mean rotation is the main axis of the unit quaternions.
        real = np.sqrt(np.maximum(1 - np.sum(rows[:, :3] ** 2, axis=1), 0))
        quats = np.c_[real, rows[:, :3]]
        mean = np.linalg.eigh((quats.T * weights) @ quats)[1][:, -1]
        shift = np.average(rows[:, 3:6], axis=0, weights=weights)
        return pose_matrix(np.r_[np.copysign(1.0, mean[0]) * mean[1:], shift])


def read_trajectory(head_pos: Any, raw: mne.io.BaseRaw) -> Trajectory:
    """Check head positions and put them on the recording's samples."""
    if isinstance(head_pos, str | os.PathLike):
        head_pos = read_head_positions(head_pos)
    table = np.array(head_pos, float)
    if table.ndim != 2 or table.shape[1] != 10 or not np.isfinite(table[:, :7]).all():
        raise ValueError(
            "head_pos must be a .pos file or a finite array of shape (n, 10), as "
            f"mne.chpi.compute_head_pos returns; this one has shape {table.shape}."
        )
    if np.any(np.diff(table[:, 0]) <= 0):
        raise ValueError("The times in head_pos must increase. Sort the rows by time.")
    if np.any(np.linalg.norm(table[:, 1:4], axis=1) > 1 + 1e-4):
        raise ValueError("Columns 1 to 3 of head_pos must be quaternions, not angles.")
    if np.any(np.linalg.norm(table[:, 4:7], axis=1) > 1):
        raise ValueError(
            "head_pos moves the head by over 1 m. Its translations must be in "
            "metres: divide millimetres by 1000."
        )
    sfreq = raw.info["sfreq"]
    samples = np.round((table[:, 0] - raw.first_time) * sfreq).astype(int)
    if len(samples) and samples[0] >= raw.n_times:
        raise ValueError(
            f"head_pos starts at {table[0, 0]:.3f} s, after the recording ends. Its "
            "times count from the start of acquisition; pass this run's positions."
        )
    if len(samples) > 1 and samples[-1] < 0:
        warn(
            f"head_pos ends at {table[-1, 0]:.3f} s, before the recording starts at "
            f"{raw.first_time:.3f} s, so its last position holds throughout. Its "
            "times must count from the start of acquisition."
        )
    if np.any(samples < 0) or np.any(samples >= raw.n_times):
        log("Using the head positions that bear on the recorded stretch")
    # MaxFilter rounds times to 1 ms, so a position that early is at the start.
    samples[(samples < 0) & (samples >= -np.ceil(1e-3 * sfreq))] = 0
    rows = table[:, 1:]
    if not len(samples) or samples[0] > 0:
        start = np.r_[pose_row(recorded_pose(raw.info)), np.zeros(3)]
        samples, rows = np.r_[0, samples], np.vstack([start, rows])
    # Of positions on one sample the last holds. One on either side of the run is
    # kept, for its first and final samples to be interpolated from.
    keep = np.r_[np.diff(samples) > 0, True] & np.r_[True, samples[:-1] < raw.n_times]
    keep &= np.r_[samples[1:] > 0, True]
    return Trajectory(samples[keep], rows[keep])
