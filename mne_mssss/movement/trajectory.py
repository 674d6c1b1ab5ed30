"""The head's positions over a recording."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io import BaseRaw

from .._utils.arguments import arg, is_keyword
from .._utils.channels import position_rows
from .._utils.log import log
from .._utils.types import (
    BoolArray,
    FloatArray,
    HeadPositions,
    IntArray,
    PathLike,
    Span,
)
from ..data.recording import BLOCK_SAMPLES
from ..data.spans import blocks, cropped, true_spans, union
from ..forward.poses import brain_distance, pose_matrix, pose_row, recorded_pose
from ..io.reading import add_filename_to_error
from ..io.tables import LONG_TABLE, Table

CHPI = "chpi"  # as head_pos
# Fewer positions are steps that a user has set. Programs give one a second at least.
_LEAST_TRACKED, _GAP_SECONDS, _JUMP = 5, 2.0, 0.005
_CHANNEL_SECONDS = 0.01  # MaxFilter's shortest step between positions


def read_head_positions(path: PathLike) -> FloatArray:
    """Read a MaxFilter ``.pos`` table, with or without its header."""
    file = Table(path, "head-position file", LONG_TABLE)
    for _, cells in file.head:
        names = re.findall(r"\b(time|q[1-6])\b", " ".join(cells).lower())
        is_first = re.match(r"\W*time", " ".join(cells).lower())
        if len(names) == 7 and not (is_first and names[1:] == sorted(names[1:])):
            raise ValueError(
                f"The columns of {path} are not in MaxFilter's order. Put the time "
                "first, and then q1 to q6."
            )
    if not len(table := file.complete(file.read_fixed([10])).values):
        raise ValueError(f"{path} holds no head positions. Check the file.")
    return table


class CoilFits(NamedTuple):
    """How each coil has fitted, in arrays of shape (n_windows, n_coils).

    ``errors`` are the distances from the digitised places, and NaN where unknown.
    """

    labels: Sequence[str]
    seconds: FloatArray
    goodness: FloatArray
    errors: FloatArray
    used: BoolArray


def read_position_channels(raw: BaseRaw) -> FloatArray | None:
    """Return the positions in MaxFilter's nine channels, if those hold any."""
    if (rows := position_rows(raw.info)) is None:
        return None
    parts, step = [], max(1, round(_CHANNEL_SECONDS * raw.info["sfreq"]))
    for start, stop in blocks(
        [(0, int(raw.n_times))], step * (1 + BLOCK_SAMPLES // step)
    ):
        times = raw.first_time + np.arange(start, stop, step) / raw.info["sfreq"]
        parts.append(np.c_[times, raw.get_data(rows, start, stop)[:, ::step].T])
    table = np.nan_to_num(np.vstack(parts))
    changes = np.r_[True, np.diff(table[:, 1:8], axis=0).any(axis=1)]
    changes[:: round(1 / _CHANNEL_SECONDS)] = True  # a still head leaves no gap
    return table[changes] if table[:, 1:7].any() else None


def _hold_over_failures(table: FloatArray, info: mne.Info) -> BoolArray:
    """Give rows of zeros the position before them; return the rows that have no fit."""
    is_rated = bool(np.any(table[:, 7] > 0))
    is_empty = np.asarray(~table[:, 1:8].any(axis=1))
    # Zeros are a position where the two frames coincide, as in some simulations.
    is_empty &= is_rated or not np.array_equal(recorded_pose(info), np.eye(4))
    if len(table) and is_empty.all():
        raise ValueError(
            f"Every row of {arg('head_pos')} is zero, so no fit has succeeded. Compute "
            f"the positions again, or pass {arg('head_pos', CHPI)}."
        )
    valid = np.flatnonzero(~is_empty)
    before = np.searchsorted(valid, np.flatnonzero(is_empty)) - 1
    table[is_empty, 1:7] = table[valid[before.clip(0)], 1:7]
    failed = is_empty | (is_rated & (table[:, 7] == 0))
    # A single first row without a goodness is the header's position.
    failed[:1] &= is_empty[:1] | failed[1:2].any()
    return failed


def _gaps(table: FloatArray, samples: IntArray, raw: BaseRaw) -> list[Span]:
    """Return where a table that follows the head says nothing for long.

    A gap is harmless if the head is found where it was left. At the end, nothing tells.
    """
    if len(samples) < _LEAST_TRACKED:
        return []
    usual = np.quantile(np.diff(samples), 0.9, method="lower")
    longest = max(_GAP_SECONDS * raw.info["sfreq"], 3 * usual)
    limits, gaps = np.r_[0, samples, raw.n_times].clip(0, raw.n_times).tolist(), []
    for k in np.flatnonzero(np.diff(limits) > longest).tolist():
        before = pose_matrix(table[k - 1, 1:]) if k else recorded_pose(raw.info)
        if k == len(table) or brain_distance(before, pose_matrix(table[k, 1:])) > _JUMP:
            gaps.append((limits[k] + bool(k) * int(usual), limits[k + 1]))
    return gaps


@dataclass(frozen=True)
class Trajectory:
    """Head positions, each in force from its sample until the next.

    Attributes
    ----------
    samples : array, shape (n_positions,)
        Increasing, and starting at or before 0.
    rows : array, shape (n_positions, 9)
        Quaternion, translation, goodness of fit, error and velocity.
    coils : CoilFits | None
        If the positions were computed here, what they rest on.
    untracked : list of Span
        The stretches that have no good fit.
    n_assumed : int
        One if the first position is the header's, and otherwise zero.
    """

    samples: IntArray
    rows: FloatArray
    coils: CoilFits | None = None
    untracked: Sequence[Span] = ()
    n_assumed: int = 0

    def index_at(self, sample: Any) -> Any:
        """Return which position is in force at one sample or many."""
        return np.searchsorted(self.samples, sample, "right") - 1

    def as_table(self, raw: BaseRaw) -> FloatArray:
        """Return the rows of a ``.pos`` file."""
        return np.c_[raw.first_time + self.samples / raw.info["sfreq"], self.rows]

    def reframed(self, frame: FloatArray) -> "Trajectory":
        """Return the positions for another device frame."""
        if np.array_equal(frame, np.eye(4)):
            return self
        rows, back = self.rows.copy(), np.linalg.inv(frame)
        rows[:, :6] = [pose_row(pose_matrix(row) @ back) for row in rows]
        return replace(self, rows=rows)

    def cropped(self, first: int, length: int) -> "Trajectory":
        """Return the positions for a part of the recording."""
        untracked = cropped(self.untracked, first, length)
        return replace(self, samples=self.samples - first, untracked=untracked)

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


def read_trajectory(head_pos: HeadPositions, raw: mne.io.BaseRaw) -> Trajectory:
    """Check head positions and put them on the recording's samples."""
    if is_keyword(head_pos, CHPI):
        raise ValueError(
            f"{arg('head_pos', CHPI)} is for the filter. Here, pass the result of "
            "compute_head_pos."
        )
    if isinstance(head_pos, str | os.PathLike):
        with add_filename_to_error(head_pos):
            return read_trajectory(read_head_positions(head_pos), raw)
    table = np.array(head_pos, float)
    if table.ndim != 2 or table.shape[1] != 10 or not np.isfinite(table[:, :7]).all():
        raise ValueError(
            f"{arg('head_pos')} must be a .pos file or a finite array of shape (n, "
            "10), as mne.chpi.compute_head_pos returns; this one has shape "
            f"{table.shape}."
        )
    if np.any(np.diff(table[:, 0]) <= 0):
        raise ValueError(
            f"The times in {arg('head_pos')} must increase. Sort the rows by time."
        )
    if np.any(np.linalg.norm(table[:, 1:4], axis=1) > 1 + 1e-4):
        raise ValueError(
            f"Columns 1 to 3 of {arg('head_pos')} must be quaternions, not angles."
        )
    if np.any(np.linalg.norm(table[:, 4:7], axis=1) > 1):
        raise ValueError(
            f"{arg('head_pos')} moves the head by over 1 m. Its translations must be "
            "in metres: divide millimetres by 1000."
        )
    sfreq = raw.info["sfreq"]
    samples = np.round((table[:, 0] - raw.first_time) * sfreq).astype(int)
    if len(samples) and samples[0] >= raw.n_times:
        raise ValueError(
            f"{arg('head_pos')} starts at {table[0, 0]:.3f} s, after the recording "
            "ends. Its times count from the start of acquisition; pass this run's "
            "positions."
        )
    if len(samples) > 1 and samples[-1] < 0:
        raise ValueError(
            f"{arg('head_pos')} ends at {table[-1, 0]:.3f} s, before the recording "
            f"starts at {raw.first_time:.3f} s. Its times count from the start of "
            "acquisition; pass this run's positions."
        )
    if np.any(samples < 0) or np.any(samples >= raw.n_times):
        log("Using the head positions that bear on the recorded stretch")
    # MaxFilter rounds times to 1 ms, so a position that early is at the start.
    samples[(samples < 0) & (samples >= -np.ceil(1e-3 * sfreq))] = 0
    limits = np.r_[samples, raw.n_times].clip(0, raw.n_times).tolist()
    failed = true_spans(_hold_over_failures(table, raw.info))
    untracked = [(limits[a], limits[b]) for a, b in failed if limits[a] < limits[b]]
    untracked = union([*untracked, *_gaps(table, samples, raw)])
    rows, n_assumed = table[:, 1:], int(not len(samples) or samples[0] > 0)
    if n_assumed:
        start = np.r_[pose_row(recorded_pose(raw.info)), np.zeros(3)]
        samples, rows = np.r_[0, samples], np.vstack([start, rows])
    # Of positions on one sample the last holds. One on either side of the run is
    # kept, for its first and final samples to be interpolated from.
    keep = np.r_[np.diff(samples) > 0, True] & np.r_[True, samples[:-1] < raw.n_times]
    keep &= np.r_[samples[1:] > 0, True]
    return Trajectory(samples[keep], rows[keep], None, untracked, n_assumed)


def at_rest(raw: BaseRaw) -> Trajectory:
    """Return the trajectory of a head that stays where the recording's info has it."""
    return read_trajectory(np.zeros((0, 10)), raw)


def join_trajectories(
    spans: Sequence[Span], trajectories: Sequence[Trajectory]
) -> Trajectory:
    """Return the head's positions over runs that are joined at these samples."""
    samples, rows = [], []
    for (start, stop), own in zip(spans, trajectories, strict=True):
        within = own.samples < stop - start
        samples.append(start + own.samples[within].clip(0))
        rows.append(own.rows[within])
    return Trajectory(np.concatenate(samples), np.vstack(rows))
