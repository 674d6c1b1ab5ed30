"""Compensating one run for the movement of its head."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._utils.log import held_back, log, warn
from .._utils.types import FloatArray, Span
from ..geometry.poses import pose_matrix
from ..problem.model import SpatialModel
from ..streaming.recording import Recording
from ..streaming.statistics import excerpt, without_offsets
from ..streaming.tsss import SubspaceSplit
from .blending import Follower, position_weights
from .following import MovingFilter, SolvedFilter, interpolated
from .trajectory import Trajectory

_N_POSES_TRIED = 4


@dataclass(frozen=True)
class Movement:
    """A run's head positions, and a filter that can be solved at any of them.

    Attributes
    ----------
    n_times : int
        The length of the run.
    plain : SpatialModel
        The basis with least squares, for tSSS.
    bands : list of SpatialModel
    centre : array, shape (3,) | None
        The middle of the brain, if the filter may be interpolated between positions.
    destination, fitted_pose : array, shape (4, 4)
        Where the head is taken to, and where it was while the filter was fitted.
    keeps_offsets : bool
        Whether the sensors' offsets stay in, as they do in MNE.
    """

    trajectory: Trajectory
    n_times: int
    interp: str
    plain: SpatialModel
    bands: Sequence[SpatialModel]
    centre: FloatArray | None
    destination: FloatArray
    fitted_pose: FloatArray
    keeps_offsets: bool

    @cached_property
    def _filters(self) -> MovingFilter:
        if self.centre is None:
            return SolvedFilter(self.bands, self.trajectory)
        return interpolated(self.bands, self.trajectory, self.centre)

    def follower(self) -> Follower:
        """Return what applies the filter along the trajectory, for one thread."""
        return Follower(self._filters, self.trajectory, self.interp)

    def positions(self, start: int, stop: int) -> FloatArray:
        """Return the nine head-position channels of a stretch."""
        return self.trajectory.rows[self.trajectory.index_at(np.arange(start, stop))].T

    def mean_pose(self, start: int, stop: int) -> FloatArray:
        """Return the time-averaged pose over a stretch."""
        return self.trajectory.mean_pose(start, stop)

    def subspace_split(self, pose: FloatArray) -> SubspaceSplit:
        """Return the coordinates in which tSSS looks for artefacts."""
        return self.plain.subspace_split(pose)

    def poses(
        self, start: int, stop: int
    ) -> Iterator[tuple[FloatArray, Span, FloatArray]]:
        """Yield each pose that bears on a stretch, where it does, and its weights."""
        for k, span, weights in position_weights(
            self.trajectory, self.interp, start, stop
        ):
            yield pose_matrix(self.trajectory.rows[k]), span, weights

    def _warn_of_offsets(self, recording: Recording) -> None:
        """Warn if constant offsets, seen from a moving head, rival the signal."""
        try:
            signal, offsets = excerpt(recording)
        except ValueError:  # bad samples are refused if they are read
            return
        samples = np.linspace(0, recording.n_times - 1, _N_POSES_TRIED)
        rows = self.trajectory.rows[np.unique(self.trajectory.index_at(samples))]
        model = self.bands[0]
        with held_back():
            matrices = [model.unmix_at(pose_matrix(row)) for row in rows]
        spurious = model.recon @ np.transpose([unmix @ offsets for unmix in matrices])
        real = model.recon @ (matrices[0] @ signal)
        if spurious.var(axis=1).sum() > real.var(axis=1).sum() / 4:
            warn(
                "Movement compensation turns the sensors' constant offsets into a "
                "signal that rivals the real one, or is larger. Subtract each "
                'channel\'s mean first, or use a method other than "sss", which then '
                "does it for you."
            )

    def prepare(self, recording: Recording) -> Recording:
        """Solve the filter, and deal with the offsets, which stay with the sensors."""
        shifts = self.trajectory.rows[:, 3:6] - self.destination[:3, 3]
        log(
            f"Compensating for movement: {len(shifts)} head positions, up to "
            f"{1e3 * np.linalg.norm(shifts, axis=1).max():.1f} mm from the destination"
        )
        self.follower()  # once, and not by every thread
        if self.keeps_offsets:
            self._warn_of_offsets(recording)
            return recording
        log("Removing each channel's offset first")
        return without_offsets(recording)
