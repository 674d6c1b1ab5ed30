"""Fitting sensors to the fields of known coils.

A channel reads v · B(p) of each coil, where v is its gain times its direction, and the
channels of one sensor share p. All are fitted at once in the coils' frame, with the
coils' own small errors. The header is a prior, through a rigid move that is fitted too,
and the data tell how far it is to be trusted.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from .._utils.linalg import unit_columns
from .._utils.types import BoolArray, FloatArray, IntArray
from ..data.spans import blocks
from ..forward.coils import move
from ..forward.dipoles import dipole_spans, scan_dipoles
from ..forward.poses import rigid_fit
from ..forward.sensor_table import turned_axes
from .known_coils import KnownCoils

_REACH, _GRID, _CLEARANCE = 0.3, 0.015, 0.015  # of the search, in metres
_N_STARTS, _N_LOCAL_STEPS, _LONGEST_STEP = 4, 25, 0.02
_N_ROUNDS = 14
_MODEL_ERROR = 0.002  # of a coil's field at a sensor, which no parameter explains
_ROBUST = 3.0  # standard deviations from which a misfit counts less
# First guesses of how far a header is off: metres, radians, and a share of the gain.
# The same follows for the coils, in metres and as a share of their moments, and
# for the room's interference at their frequency, against white noise of its power.
_SPREADS = {
    "place": 0.004,
    "direction": 0.07,
    "gain": 0.08,
    "coil": 3e-4,
    "moment": 0.005,
    "room": 2.0,
}
_NO_PRIOR = 1e-3  # the weight of a header that the data contradict, or of none
_CONTRADICTED = 60.0  # in χ²


class CoilReadings(NamedTuple):
    """Each channel's reading of each coil, and its standard error; infinite for none.

    ``sensors`` says which sensor a channel belongs to.
    """

    values: FloatArray
    errors: FloatArray
    sensors: IntArray


class Bursts(NamedTuple):
    """The channels' readings of each coil at each of its strengths.

    Attributes
    ----------
    coils, spreads : array, shape (n_bursts,)
        Which coil, and how much of the room's patterns its readings may hold.
    values, errors : array, shape (n_channels, n_bursts)
        Readings per volt, and their standard errors apart from the room.
    patterns : array, shape (n_channels, n_patterns)
    """

    coils: IntArray
    values: FloatArray
    errors: FloatArray
    patterns: FloatArray
    spreads: FloatArray

    def by_coil(self, n_coils: int) -> tuple[FloatArray, FloatArray]:
        """Return one reading of each coil, and its error with the room as noise."""
        room = np.outer(np.linalg.norm(self.patterns, axis=1), self.spreads)
        weights, of_coil = (
            np.hypot(self.errors, room) ** -2,
            np.equal.outer(self.coils, range(n_coils)),
        )
        totals = weights @ of_coil
        with np.errstate(divide="ignore"):
            return (weights * self.values) @ of_coil / (totals + 1e-300), totals**-0.5


def _by_sensor(values: FloatArray, sensors: IntArray) -> FloatArray:
    sums = np.zeros((sensors.max() + 1, *values.shape[1:]))
    np.add.at(sums, sensors, values)
    return sums


def _weights(readings: CoilReadings, share: float = 0.01) -> FloatArray:
    return 1 / np.hypot(readings.errors, share * readings.values)


def _vectors(
    coils: KnownCoils, readings: CoilReadings, places: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the best v at some places, the weighted misfits, and the fields' basis."""
    weights = _weights(readings)
    design = coils.fields(places)[readings.sensors] * weights[..., np.newaxis]
    inverse, target = np.linalg.pinv(design), readings.values * weights
    vectors = np.einsum("cik,ck->ci", inverse, target)
    return vectors, target - np.einsum("cki,ci->ck", design, vectors), design @ inverse


def _descend(
    coils: KnownCoils, readings: CoilReadings, places: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Move each sensor by itself to its nearest optimum; return the places and χ²."""
    sensors, places = readings.sensors, places.copy()
    vectors, misfits, fitted = _vectors(coils, readings, places)
    costs, damping = (
        _by_sensor(np.sum(misfits**2, axis=1), sensors),
        np.ones(len(places)),
    )
    for _ in range(_N_LOCAL_STEPS):
        slopes = np.einsum(
            "ckij,ci,ck->ckj",
            coils.slopes(places)[sensors],
            vectors,
            _weights(readings),
        )
        slopes -= fitted @ slopes  # v follows the place
        normal = _by_sensor(slopes.swapaxes(1, 2) @ slopes, sensors) + 1e-6 * np.eye(3)
        steps = np.linalg.solve(
            normal,
            _by_sensor(slopes.swapaxes(1, 2) @ misfits[..., np.newaxis], sensors),
        )[..., 0]
        steps *= (
            damping / np.maximum(np.linalg.norm(steps, axis=1) / _LONGEST_STEP, 1)
        )[:, np.newaxis]
        trial = _by_sensor(
            np.sum(_vectors(coils, readings, places + steps)[1] ** 2, axis=1), sensors
        )
        is_better = trial < costs
        places[is_better] += steps[is_better]
        costs, damping = (
            np.minimum(costs, trial),
            np.where(is_better, np.minimum(2 * damping, 1), damping / 4),
        )
        vectors, misfits, fitted = _vectors(coils, readings, places)
    return places, costs


def fit_apart(
    coils: KnownCoils, readings: CoilReadings
) -> tuple[FloatArray, FloatArray]:
    """Return each sensor's place and χ², from a search with no prior."""
    axis = np.arange(-_REACH, _REACH, _GRID * (1 if coils.are_dipoles else 4))
    grid = np.stack(np.meshgrid(axis, axis, axis), -1).reshape(-1, 3)
    if coils.are_dipoles:
        grid = grid[np.linalg.norm(grid, axis=1) < 1.1 * _REACH] + coils.table[
            :, :3
        ].mean(axis=0)
        grid = grid[cdist(grid, coils.table[:, :3]).min(axis=1) > _CLEARANCE]
    if (plane := coils.plane) is not None:
        grid = grid[(grid - plane[0]) @ plane[1] < 0]
    # Each coil counts by its typical reading, which one set of weights allows.
    is_read = np.isfinite(readings.errors)
    sizes = np.median(np.abs(readings.values), axis=0) + 1e-30
    scale = is_read.any(axis=0) / sizes
    targets = unit_columns((readings.values * is_read * scale).T + 1e-30)
    scores = np.empty((readings.sensors.max() + 1, len(grid)))
    for start, stop in blocks([(0, len(grid))], 4000):
        fields = coils.fields(grid[start:stop]).swapaxes(1, 2) * scale
        along = scan_dipoles(dipole_spans(fields), targets)
        scores[:, start:stop] = _by_sensor(along.T, readings.sensors)
    found = []
    for _ in range(_N_STARTS):
        starts = grid[scores.argmax(axis=1)]
        scores[cdist(starts, grid) < 2.5 * _GRID] = 0
        found.append(_descend(coils, readings, starts))
    places, costs = map(np.array, zip(*found, strict=True))
    if plane is not None:
        places -= (
            2
            * np.maximum((places - plane[0]) @ plane[1], 0)[..., np.newaxis]
            * plane[1]
        )
    best, rows = costs.argmin(axis=0), np.arange(costs.shape[1])
    return places[best, rows], costs[best, rows]


class StatedSensors(NamedTuple):
    """Each sensor's place and each channel's direction, or NaN."""

    places: FloatArray
    directions: FloatArray


def _align(
    coils: KnownCoils, readings: CoilReadings, places: FloatArray, header: StatedSensors
) -> tuple[FloatArray, FloatArray, float]:
    """Return the places on their true side, the move to the header, and a sign.

    The sign is that of the drive. With a flat board, only the header can tell it, and
    on which side the sensors are.
    """
    known, sides, found = np.isfinite(header.places[:, 0]), [places], []
    if (plane := coils.plane) is not None:
        sides.append(places - 2 * np.outer((places - plane[0]) @ plane[1], plane[1]))
    for side in sides:
        used = known
        for _ in range(5):  # each fit leaves out the sensors that the last one missed
            pose = rigid_fit(side[used], header.places[used])[0]
            misses = np.linalg.norm(move(pose, side) - header.places, axis=1)
            used = misses <= 2 * np.median(misses[known])
        directions = (
            unit_columns(_vectors(coils, readings, side)[0].T).T @ pose[:3, :3].T
        )
        agreement = float(np.nanmedian(np.sum(directions * header.directions, axis=1)))
        found.append(
            (np.median(misses[known]), side, pose, float(np.copysign(1, agreement)))
        )
    return min(found, key=lambda x: x[0])[1:]


@dataclass
class SensorFit:
    """The joint fit, in the coils' frame; ``pose`` leads from there to the header's."""

    coils: KnownCoils
    readings: CoilReadings
    bursts: Bursts
    header: StatedSensors
    places: FloatArray
    vectors: FloatArray
    pose: FloatArray
    is_trusted: BoolArray  # of each sensor's place in the header
    is_aligned: BoolArray  # of each channel's direction and gain

    def __post_init__(self) -> None:
        self.spreads, self._noise = dict(_SPREADS), 1.0
        self._shifts, self._moments = (
            np.zeros((len(self.coils.table), 3)),
            np.zeros(len(self.coils.table)),
        )
        self._room = np.zeros((len(self.bursts.coils), self.bursts.patterns.shape[1]))
        sizes = [
            x.size for x in (self.places, self.vectors, self._shifts, self._moments)
        ]
        self._starts = np.cumsum([0, *sizes, self._room.size, 6])
        self.covariance: FloatArray = np.zeros((self._starts[-1],) * 2)

    def _rows(self, *parts: tuple[int, IntArray, FloatArray]) -> sparse.csr_array:
        """Return rows of the Jacobian, from each group's items and their slopes."""
        columns = [
            self._starts[group]
            + x.shape[1] * items[:, np.newaxis]
            + np.arange(x.shape[1])
            for group, items, x in parts
        ]
        values = np.hstack([x for *_, x in parts])
        pointers = values.shape[1] * np.arange(len(values) + 1)
        return sparse.csr_array(
            (values.ravel(), np.hstack(columns).ravel(), pointers),
            (len(values), self._starts[-1]),
        )

    def _as_built(self) -> KnownCoils:
        table = self.coils.table.copy()
        table[:, 3 * self.coils.are_dipoles :] *= 1 + self._moments[:, np.newaxis]
        table[:, :3] += self._shifts
        return KnownCoils(table)

    def predicted(self) -> FloatArray:
        """Return what each channel should read of each coil."""
        fields = self._as_built().fields(self.places)[self.readings.sensors]
        return np.asarray(np.einsum("cki,ci->ck", fields, self.vectors))

    def _of_data(self) -> tuple[sparse.csr_array, FloatArray]:
        built, sensors, bursts = self._as_built(), self.readings.sensors, self.bursts
        channels, items = np.indices(bursts.values.shape).reshape(2, -1)
        at = sensors[channels], (coils := bursts.coils[items])
        fields, vectors = built.fields(self.places)[at], self.vectors[channels]
        slopes = np.einsum("mij,mi->mj", built.slopes(self.places)[at], vectors)
        predicted, room = (
            np.sum(fields * vectors, axis=1),
            bursts.patterns[channels] * bursts.spreads[items, np.newaxis],
        )
        errors = self._noise * np.hypot(
            bursts.errors.ravel(), _MODEL_ERROR * np.linalg.norm(fields, axis=1)
        )
        misfits = (
            bursts.values.ravel() - predicted - np.sum(room * self._room[items], axis=1)
        ) / errors
        weights = 1 / np.hypot(1, misfits / _ROBUST)
        rows = self._rows(
            (0, sensors[channels], slopes),
            (1, channels, fields),
            (2, coils, -slopes * self.coils.are_dipoles),
            (3, coils, (predicted / (1 + self._moments[coils]))[:, np.newaxis]),
            (4, items, room),
        )
        return sparse.csr_array(
            rows * (weights / errors)[:, np.newaxis]
        ), misfits * weights

    def _of_priors(self) -> dict[str, tuple[sparse.csr_array, FloatArray, FloatArray]]:
        """Return, for each kind, its Jacobian, its misfits, and their weights."""
        turn, found = self.pose[:3, :3], {}
        directions = np.nan_to_num(self.header.directions)
        frames = np.array(
            [
                turned_axes(np.zeros(6), x if x.any() else np.eye(3)[2])
                for x in directions
            ]
        )
        for name, group, values, targets, axes, is_known in (
            (
                "place",
                0,
                self.places,
                np.nan_to_num(self.header.places) - self.pose[:3, 3],
                np.tile(np.eye(3), (len(self.places), 1, 1)),
                self.is_trusted,
            ),
            ("direction", 1, self.vectors, directions, frames[:, :2], self.is_aligned),
            ("gain", 1, self.vectors, directions, frames[:, 2:], self.is_aligned),
        ):
            items, along = (
                np.arange(len(values)).repeat(axes.shape[1]),
                axes.reshape(-1, 3),
            )
            turned = (values @ turn.T)[items]
            by_pose = np.c_[np.cross(turned, along), along * (name == "place")]
            rows = self._rows((group, items, along @ turn), (5, 0 * items, by_pose))
            misfits = (
                np.sum(along * (targets[items] - turned), axis=1) * is_known[items]
            )
            found[name] = rows, misfits, np.where(is_known[items], 1.0, _NO_PRIOR)
        coils = np.arange(len(self._moments))
        ones = np.ones((len(coils), 1))
        found["coil"] = (
            self._rows((2, coils.repeat(3), np.tile(np.eye(3), (len(coils), 1)))),
            -self._shifts.ravel(),
            np.ones(self._shifts.size),
        )
        found["moment"] = self._rows((3, coils, ones)), -self._moments, ones[:, 0]
        rooms, count = np.arange(len(self._room)), self._room.shape[1]
        found["room"] = (
            self._rows(
                (4, rooms.repeat(count), np.tile(np.eye(count), (len(rooms), 1)))
            ),
            -self._room.ravel(),
            np.ones(self._room.size),
        )
        return found

    def improve(self, learns: bool) -> None:
        """Take one Gauss–Newton step, and learn the spreads by the evidence update."""
        data, misfits = self._of_data()
        parts = {"data": (data, misfits, np.isfinite(self.bursts.errors).ravel())}
        for name, (rows, own, weights) in self._of_priors().items():
            scale = (
                weights
                / self.spreads[name]
                / np.hypot(1, own / self.spreads[name] / (2 * _ROBUST))
            )
            parts[name] = (
                sparse.csr_array(rows * scale[:, np.newaxis]),
                own * scale,
                weights == 1,
            )
        jacobian = sparse.vstack([x[0] for x in parts.values()], format="csr")
        normal = (jacobian.T @ jacobian).toarray()
        normal[np.diag_indices_from(normal)] *= 1 + 1e-10
        normal[-6:, -6:] += np.eye(6)
        if not self.is_trusted.any():  # the coils' frame is then the device's
            normal[-6:, -6:] += 1e16 * np.eye(6)
        factor = cho_factor(normal, check_finite=False)
        step = cho_solve(factor, jacobian.T @ np.hstack([x[1] for x in parts.values()]))
        if learns:
            self.covariance = cho_solve(factor, np.eye(len(normal)), check_finite=False)
            for name, (rows, own, counts) in parts.items():
                free = (
                    np.sum(counts)
                    - (rows[counts].T @ rows[counts] * self.covariance).sum()
                )
                ratio = np.sqrt(
                    (np.sum((own - rows @ step)[counts] ** 2) + 2) / (free + 2)
                )
                if name == "data":
                    self._noise *= ratio
                else:
                    self.spreads[name] *= ratio
        places, vectors, shifts, moments, room, pose = np.split(
            step, self._starts[1:-1]
        )
        places = places.reshape(-1, 3)
        self.places = self.places + places / np.maximum(
            np.linalg.norm(places, axis=1, keepdims=True) / _LONGEST_STEP, 1
        )
        self.vectors = self.vectors + vectors.reshape(-1, 3)
        self._shifts += shifts.reshape(-1, 3)
        self._moments += moments
        self._room += room.reshape(self._room.shape)
        self.pose[:3, :3] = (
            Rotation.from_rotvec(pose[:3]).as_matrix() @ self.pose[:3, :3]
        )
        self.pose[:3, 3] += pose[3:]

    def uncertainties(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return each channel's expected error of place, of direction, and of gain."""
        of_places = (
            np.diag(self.covariance)[: self.places.size].reshape(-1, 3).sum(axis=1)
        )
        rows = self._starts[1] + np.arange(self.vectors.size).reshape(-1, 3)
        own = self.covariance[rows[:, :, np.newaxis], rows[:, np.newaxis]]
        squares = np.sum(self.vectors**2, axis=1) + 1e-30
        along = np.einsum("ci,cij,cj->c", self.vectors, own, self.vectors) / squares
        across = np.einsum("cii->c", own) - along
        return (
            of_places[self.readings.sensors] ** 0.5,
            (across / squares) ** 0.5,
            (along / squares) ** 0.5,
        )


def fit_sensors(
    coils: KnownCoils, bursts: Bursts, sensors: IntArray, header: StatedSensors
) -> SensorFit:
    """Find the sensors without the header, and then refine them with it."""
    readings = CoilReadings(*bursts.by_coil(len(coils.table)), sensors)
    places, costs = fit_apart(coils, readings)
    is_trusted = np.isfinite(header.places[:, 0])
    pose: FloatArray = np.eye(4)
    is_trusted &= is_trusted.sum() >= 4
    if is_trusted.any():
        places, pose, sign = _align(coils, readings, places, header)
        coils = KnownCoils(
            coils.table
            * np.where(np.arange(coils.table.shape[1]) < 3 * coils.are_dipoles, 1, sign)
        )
        stated = np.where(
            is_trusted[:, np.newaxis], move(np.linalg.inv(pose), header.places), places
        )
        # A header that is merely inexact lies in the basin of an equally good optimum.
        nearby, nearby_costs = _descend(coils, readings, stated)
        scale = max(
            np.median(costs / np.bincount(readings.sensors)) / len(coils.table), 1
        )
        spread = max(
            np.median(np.linalg.norm(nearby - stated, axis=1)), _SPREADS["place"]
        )
        at_header = _by_sensor(
            np.sum(_vectors(coils, readings, stated)[1] ** 2, axis=1), readings.sensors
        )
        is_far = np.linalg.norm(nearby - stated, axis=1) > 5 * spread
        is_trusted &= np.where(
            is_far, at_header, nearby_costs
        ) < costs + _CONTRADICTED * scale * np.where(is_far, 10, 1)
        places = np.where(is_trusted[:, np.newaxis], stated, places)
    vectors = _vectors(coils, readings, places)[0]
    cosines = np.sum(
        unit_columns(vectors.T).T @ pose[:3, :3].T * header.directions, axis=1
    )
    is_aligned = is_trusted[readings.sensors] & (cosines > 0.7)
    fit = SensorFit(
        coils, readings, bursts, header, places, vectors, pose, is_trusted, is_aligned
    )
    for turn in range(_N_ROUNDS):
        fit.improve(learns=turn >= _N_ROUNDS // 2)
    return fit
