"""Compensating one run for the movement of its head."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice, pairwise

import numpy as np
from mne.transforms import quat_to_rot
from scipy.linalg import cho_solve
from scipy.spatial.distance import cdist

from .._utils.log import log, warn
from .._utils.threads import map_work
from .._utils.types import FloatArray, IntArray, Span
from ..data.recording import Recording, signal_and_offsets
from ..data.statistics import without_offsets
from ..forward.poses import pose_matrix
from ..movement.trajectory import Trajectory
from ..spatial.matrix import MovingModel
from ..spatial.model import SpatialModel

# Measured where interpolation is least sure, before those positions join the solved.
_LARGEST_ERROR = 0.008
# Fields change over about the distance from the cortex to a sensor, in metres. This
# steers only which positions are solved first, and how many it takes.
_SMOOTHNESS = 0.04
_LEVER = 0.08  # m: turning the head moves the cortex as at this radius
_AT_ONCE, _MOST_CANDIDATES, _MOST_SOLVED = 4, 5000, 1000
# Harmonics are solved in many small steps. Two threads at it spend longer handing over
# Python's lock than they save, so one solves while the others filter.
_solving = threading.Lock()
_POSITIONS_AT_ONCE = 32
# From rows of a trajectory to the matrices that give the moments at those positions.
MovingFilter = Callable[[FloatArray], Iterable[FloatArray]]
_N_POSES_TRIED = 4


def _solved(bands: Sequence[SpatialModel], row: FloatArray) -> FloatArray:
    return np.vstack([band.unmix_at(pose_matrix(row)) for band in bands])


def _solved_at(bands: Sequence[SpatialModel], rows: FloatArray) -> list[FloatArray]:
    """Solve the filter anew at every position, as MNE does."""
    with _solving:
        return [_solved(bands, row) for row in rows]


def _coordinates(rows: FloatArray, centre: FloatArray) -> FloatArray:
    """Return points whose distances tell how far the brain moves among the sensors."""
    rotations = quat_to_rot(rows[:, :3])
    middle = np.einsum("pji,pj->pi", rotations, centre - rows[:, 3:6])
    turns = _LEVER / np.sqrt(3) * rotations.reshape(len(rows), 9)
    return np.c_[middle, turns] / _SMOOTHNESS


def _kernel(first: FloatArray, second: FloatArray) -> FloatArray:
    return np.exp(-0.5 * cdist(first, second, "sqeuclidean"))


def _interpolate(
    centre: FloatArray,
    anchors: FloatArray,
    root: FloatArray,
    matrices: FloatArray,
    rows: FloatArray,
) -> FloatArray:
    """Interpolate between the filters of a few positions, as a Gaussian process.

    ``root`` is the Cholesky factor of the kernel of those ``anchors``. Any sum of
    filters removes what each of them removes, so no interference leaks.
    """
    weights = cho_solve((root, True), _kernel(anchors, _coordinates(rows, centre))).T
    weights[:, 0] += 1 - weights.sum(axis=1)  # the first is the process's mean
    return np.tensordot(weights, matrices, 1)


def _candidates(rows: FloatArray) -> IntArray:
    """Return a position from each cell of the finest grid that leaves few enough."""
    size, lengths = 1e-8, np.repeat([2 * _LEVER, 1], 3)  # a quaternion is half an angle
    factors = np.random.default_rng(0).integers(2**62, size=6)
    while True:
        keys = np.floor(rows[:, :6] * (lengths / size)).astype(np.int64) @ factors
        if len(chosen := np.unique(keys, return_index=True)[1]) <= _MOST_CANDIDATES:
            return np.sort(chosen)
        size = max(1.5 * size, 2e-4)


def _least_sure(points: FloatArray) -> Iterator[tuple[int, FloatArray]]:
    """Yield points, each the least predictable from those before: pivoted Cholesky.

    Each comes with its row of the factor.
    """
    factor = np.zeros((min(len(points), _MOST_SOLVED), len(points)))
    variance = np.ones(len(points))
    index = int(np.linalg.norm(points - points.mean(axis=0), axis=1).argmin())
    for count in range(len(factor)):
        column = _kernel(points[[index]], points)[0]
        column -= factor[:count, index] @ factor[:count]
        factor[count] = column / np.sqrt(variance[index])
        variance -= factor[count] ** 2
        yield index, factor[: count + 1, index]
        index = int(variance.argmax())
        if variance[index] < 1e-9:  # the same position, to a micrometre
            return


def _error(bands: Sequence[SpatialModel], guess: FloatArray, true: FloatArray) -> float:
    """Return the relative error of the output, for brain fields or for sensor noise."""
    errors, top = [], 0
    for band in bands:
        scale, good = band.sensors.good_scale, band.sensors.good
        own = slice(top, top := top + band.recon.shape[1])
        pair = [band.recon @ (x[own] / scale) for x in (guess - true, true)]
        for inputs in (np.eye(len(scale)), band.recon[good]):
            miss, size = (np.linalg.norm(x @ inputs) for x in pair)
            errors.append(miss / size)
    return float(max(errors))


def interpolated(
    bands: Sequence[SpatialModel], trajectory: Trajectory, centre: FloatArray
) -> MovingFilter:
    """Solve at more and more positions, until the others can be interpolated."""
    rows = trajectory.rows[_candidates(trajectory.rows)]
    points = _coordinates(rows, centre)
    pivots, chosen = _least_sure(points), list[int]()
    root, matrices, found = np.zeros((0, 0)), list[FloatArray](), None
    while batch := list(islice(pivots, max(1, len(chosen) // 40) * _AT_ONCE)):
        new = [index for index, _ in batch]
        solved = map_work(partial(_solved, bands), list(rows[new]), "Solving")
        is_met = found is not None and all(
            _error(bands, *pair) < _LARGEST_ERROR
            for pair in zip(found(rows[new]), solved, strict=True)
        )
        chosen, matrices = [*chosen, *new], matrices + solved
        root = np.pad(root, (0, len(batch)))
        for _, row in batch:
            root[len(row) - 1, : len(row)] = row
        found = partial(_interpolate, centre, points[chosen], root, np.array(matrices))
        if is_met:
            break
    if found is None or len(chosen) >= _MOST_SOLVED:
        return partial(_solved_at, bands)
    log(f"The filter is solved at {len(chosen)} positions, and interpolated between")
    return found


def position_weights(
    trajectory: Trajectory, interp: str, start: int, stop: int
) -> Iterator[tuple[int, Span, FloatArray]]:
    """Yield each position that bears on a stretch, where it does, and its weights."""
    samples, at = trajectory.samples, np.arange(start, stop)
    current = trajectory.index_at(at)
    first, last = int(current[0]), int(current[-1])
    rise = np.zeros(len(at))
    if interp != "zero":
        following = np.minimum(current + 1, len(samples) - 1)
        gaps = samples[following] - samples[current]
        np.divide(at - samples[current], gaps, out=rise, where=gaps > 0)
        rise = rise if interp == "linear" else np.sin(np.pi / 2 * rise) ** 2
    limits = np.searchsorted(current, np.arange(first - 1, last + 3)).tolist()
    for offset, index in enumerate(range(first, last + 1 + bool(rise[-1]))):
        begin, middle, end = limits[offset : offset + 3]
        begin = middle if interp == "zero" else begin
        weights = np.concatenate([rise[begin:middle], 1 - rise[middle:end]])
        yield index, (start + begin, start + end), weights


class Follower:
    """Applies a moving filter, remembering the positions that blocks share."""

    def __init__(self, movement: "Movement") -> None:
        self._filter, self._movement = movement.filter, movement
        recons = [
            x.recon / x.sensors.scale[:, np.newaxis] for x in movement.model.bands
        ]
        self.recon = np.hstack(recons)
        self._limits = np.cumsum([0, *(x.shape[1] for x in recons)]).tolist()
        self._known: dict[int, FloatArray] = {}

    def _matrices(self, indices: list[int]) -> list[FloatArray]:
        if new := [index for index in indices if index not in self._known]:
            matrices = self._filter(self._movement.trajectory.rows[new])
            found = dict(zip(new, matrices, strict=True)) | self._known
            self._known = {index: found[index] for index in indices}
        return [self._known[index] for index in indices]

    def moments(self, bands: Sequence[FloatArray], start: int, stop: int) -> FloatArray:
        """Return the moments of a stretch's bands, blended between the positions."""
        path, interp = self._movement.trajectory, self._movement.model.interp
        shares = list(position_weights(path, interp, start, stop))
        moments = np.zeros((self.recon.shape[1], stop - start))
        rows = [slice(*pair) for pair in pairwise(self._limits)]
        for first in range(0, len(shares), _POSITIONS_AT_ONCE):
            some = shares[first : first + _POSITIONS_AT_ONCE]
            matrices = self._matrices([index for index, *_ in some])
            for unmix, (_, span, weights) in zip(matrices, some, strict=True):
                at = slice(span[0] - start, span[1] - start)
                for band, own in zip(bands, rows, strict=True):
                    part = unmix[own] @ band[:, at]
                    part *= weights
                    moments[own, at] += part
        return moments


@dataclass(frozen=True)
class Movement:
    """A run's head positions, and a filter that can be solved at any of them."""

    trajectory: Trajectory
    model: MovingModel

    @cached_property
    def filter(self) -> MovingFilter:
        """The filter at any of the positions."""
        if self.model.centre is None:
            return partial(_solved_at, self.model.bands)
        return interpolated(self.model.bands, self.trajectory, self.model.centre)

    def positions(self, start: int, stop: int) -> FloatArray:
        """Return the nine head-position channels of a stretch."""
        return self.trajectory.rows[self.trajectory.index_at(np.arange(start, stop))].T

    def _warn_of_offsets(self, recording: Recording) -> None:
        """Warn if constant offsets, seen from a moving head, rival the signal."""
        try:
            signal, offsets = signal_and_offsets(recording)
        except ValueError:  # bad samples are refused if they are read
            return
        samples = np.linspace(0, recording.n_times - 1, _N_POSES_TRIED)
        rows = self.trajectory.rows[np.unique(self.trajectory.index_at(samples))]
        model = self.model.bands[0]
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
        shifts = self.trajectory.rows[:, 3:6] - self.model.destination[:3, 3]
        log(
            f"Compensating for movement: {len(shifts)} head positions, up to "
            f"{1e3 * np.linalg.norm(shifts, axis=1).max():.1f} mm from the destination"
        )
        Follower(self)  # solves it once, and not by every thread
        if self.model.matches_mne:
            self._warn_of_offsets(recording)
            return recording
        log("Removing each channel's offset first")
        return without_offsets(recording)
