"""The geometry of one fit: the sensors, the head, the origins and the lead fields."""

import os
from dataclasses import dataclass, replace
from functools import cached_property

import mne
import numpy as np
from scipy.spatial import KDTree

from .._utils.arguments import arg
from .._utils.channels import find_names, names_where
from .._utils.linalg import eigh_descending
from .._utils.log import capture_mne_warnings, listed, log, millimetres, warn
from .._utils.types import Destination, FloatArray, IntArray, PathLike
from ..channels.remapping import find_placement
from ..forward.coils import Coils, move
from ..forward.dipoles import current_dipole_basis
from ..forward.head import Head, Spheroid, find_head, fit_helmet_sphere, fit_spheroid
from ..forward.patterns import Patterns
from ..forward.poses import MEAN, read_destination, recorded_pose
from ..forward.sensors import Sensors, check_same_grade
from ..io.reading import add_filename_to_error, read_forward
from ..options import Anatomy, ExpansionOptions, TimeOptions

_LARGEST_HELMET = 0.16  # a semi-axis, in metres
_SHRINK_STEP = 0.001
_N_SOURCES = 700
_REACH = 0.92  # of the inner skull's size: cortex ends some millimetres inside it
_MIN_SENSOR_DISTANCE = 0.012


def choose_frame(info: mne.Info, frame: str | None, time: TimeOptions) -> str:
    """Return the frame in which origins are stated."""
    if info["dev_head_t"] is None:
        if frame == "head":
            raise ValueError(
                f'{arg("coord_frame", "head")} needs info["dev_head_t"], which this '
                f"recording lacks, as empty rooms do. Leave {arg('coord_frame')} out."
            )
        if frame is None:
            log("Working in the device frame: there is no device-to-head transform")
        frame = "meg"
    for name in ("destination", "head_pos"):
        if frame == "meg" and getattr(time, name) is not None:
            raise ValueError(
                f'{arg(name)} moves the head, so it needs info["dev_head_t"] and the '
                f"head frame. Set the first, and leave {arg('coord_frame', 'meg')} out."
            )
    return frame or "head"


@dataclass(frozen=True)
class Coregistration:
    """Where everything is while the filter is fitted.

    All positions are in the head frame, which is the device frame when the
    recording has no transform between the two.
    """

    info: mne.Info
    sensors: Sensors
    anatomy: Anatomy
    frame: str
    pose: FloatArray
    destination: FloatArray

    @cached_property
    def destination_coils(self) -> Coils:
        """The ideal sensors that the output stands for."""
        return self.sensors.nominal.moved(self.destination)

    @cached_property
    def coils(self) -> Coils:
        """The calibrated sensors."""
        return self.sensors.actual.moved(self.pose)

    @cached_property
    def positions(self) -> FloatArray:
        """Where the sensors are."""
        return move(self.pose, self.sensors.positions)

    @cached_property
    def head(self) -> Head:
        """The subject's head, or the best guess at it."""
        return find_head(self.info, self.positions, self.sensors.on_scalp, self.anatomy)

    @cached_property
    def helmet(self) -> tuple[FloatArray, float]:
        """The centre and radius of the sphere that fits the sensors."""
        return fit_helmet_sphere(self.positions)

    def dipole_fields(self, places: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return dipoles' scaled fields as recorded, and at the destination."""
        recorded, ideal = (
            current_dipole_basis(coils, places, self.head.centre)
            for coils in (self.coils, self.destination_coils)
        )
        return recorded, ideal

    def is_inside(self, point: FloatArray) -> bool:
        """Tell whether a point lies within the helmet."""
        centre, radius = self.helmet
        gaps = np.linalg.norm(self.positions - point, axis=1)
        reach = np.linalg.norm(point - centre)
        wall = np.linalg.norm(self.positions[gaps.argmin()] - centre)
        limit = wall if gaps.min() < 0.03 else radius
        return bool(gaps.min() > 0.003 and reach < limit)

    def stated(self, points: FloatArray) -> FloatArray:
        """Return head-frame points in the frame that the user works in."""
        if self.frame == "head":
            return points
        return move(np.linalg.inv(recorded_pose(self.info)), points)

    def from_stated(self, points: FloatArray) -> FloatArray:
        """Return points of the user's frame in the head frame."""
        is_head = self.frame == "head"
        return points if is_head else move(recorded_pose(self.info), points)


def coregister(
    info: mne.Info,
    sensors: Sensors,
    anatomy: Anatomy,
    frame: str,
    pose: FloatArray,
    destination: Destination | None,
) -> Coregistration:
    """Put the head at a pose, which is also the destination "mean"."""
    target = recorded = recorded_pose(info)
    if destination is not None:
        is_mean = isinstance(destination, str) and destination == MEAN
        target = pose if is_mean else read_destination(destination)
    if (shift := np.linalg.norm(target[:3, 3] - recorded[:3, 3])) > 0.025:
        warn(
            f"Head position change is over 25 mm ({1e3 * shift:.1f} mm), which adds "
            "noise."
        )
    return Coregistration(info, sensors, anatomy, frame, pose, target)


@dataclass(frozen=True)
class Origins:
    """The user's origins and those that stand in for them, in the head frame."""

    coreg: Coregistration
    options: ExpansionOptions
    spheroid_from_sensors: bool = False

    @cached_property
    def typed(self) -> FloatArray | None:
        """The user's origins, checked to be inside the helmet."""
        if (typed := self.options.origins) is None:
            return None
        origins = self.coreg.from_stated(typed)
        for given, origin in zip(typed, origins, strict=True):
            if self.coreg.is_inside(origin):
                continue
            centre = self.coreg.stated(self.coreg.helmet[0])
            raise ValueError(
                f"The origin {millimetres(given)} is outside the helmet, whose centre "
                f"is at {millimetres(centre)} in the {self.coreg.frame} frame. Choose "
                f"a point in the head, in metres, or {arg('origin', 'auto')}."
            )
        return origins

    def _fitted_as_in_mne(self) -> FloatArray | None:
        if self.coreg.anatomy.given:
            return None
        if self.options.coord_frame == "meg":
            return self.coreg.from_stated(np.zeros(3))
        if self.coreg.frame == "meg":
            return None
        try:
            with capture_mne_warnings() as caught:
                fit = mne.bem.fit_sphere_to_headshape(self.coreg.info, units="m")
        except (RuntimeError, ValueError):
            return None
        for warning in caught:
            if "Estimated head radius" not in str(warning.message):
                warn(str(warning.message))
        return np.asarray(fit[1])

    @cached_property
    def of_mne(self) -> FloatArray | None:
        """The origin that MNE would use, if it has one inside the helmet."""
        origin = self._fitted_as_in_mne()
        if origin is None or self.coreg.is_inside(origin):
            return origin
        if self.typed is None:
            warn(
                f"The usual origin, {millimetres(self.coreg.stated(origin))} in the "
                f"{self.coreg.frame} frame, is outside the helmet. The centre of the "
                "head is used instead."
            )
        return None

    @cached_property
    def axes(self) -> FloatArray | None:
        """The array's own axes, where no head says which way is up.

        Which harmonics are dropped depends on the axes, and must not depend on an
        arbitrary device frame.
        """
        is_stated = self.typed is not None or self.of_mne is not None
        return None if is_stated else self.coreg.head.axes

    @property
    def default(self) -> FloatArray:
        """The origin for ``origin="auto"``: MNE's, or else the centre of the head."""
        return self.coreg.head.centre if self.of_mne is None else self.of_mne

    @property
    def middle(self) -> FloatArray:
        """The middle of the head, unless the user's origins say where that is."""
        return self.coreg.head.centre if self.typed is None else self.typed.mean(axis=0)

    @cached_property
    def single(self) -> FloatArray:
        """The origin of a single expansion, or the middle of several."""
        if self.typed is not None:
            return self.typed.mean(axis=0)
        origin = self.default
        stated = millimetres(self.coreg.stated(origin))
        log(f"Origin {stated} in the {self.coreg.frame} frame")
        return origin

    def _spheroid_within_sensors(self) -> Spheroid | None:
        """Fit the sensors, and shrink until all lie outside; None for a mere patch."""
        positions = self.coreg.positions
        fitted = fit_spheroid(positions)
        if fitted.major > _LARGEST_HELMET or not self.coreg.is_inside(fitted.centre):
            return None
        local = (positions - fitted.centre) @ fitted.axes
        while fitted.minor > _SHRINK_STEP:
            semi_axes = [fitted.minor, fitted.minor, fitted.major]
            if np.linalg.norm(local / semi_axes, axis=1).min() > 1:
                return fitted
            major, minor = fitted.major - _SHRINK_STEP, fitted.minor - _SHRINK_STEP
            fitted = replace(fitted, major=major, minor=minor)
        return None

    @cached_property
    def spheroid(self) -> Spheroid:
        """The spheroid of the brain or the sensors, about any origin of the user's."""
        fitted = self._spheroid_within_sensors() if self.spheroid_from_sensors else None
        if fitted is None:
            skull = self.coreg.head.skull
            fitted = fit_spheroid(skull[:: len(skull) // 600 + 1])
        if self.typed is not None:
            fitted = replace(fitted, centre=self.middle)
        for focus in np.outer([-1, 1], fitted.focus * fitted.axes[:, 2]):
            while (
                not self.coreg.is_inside(fitted.centre + 1.2 * focus)
                and fitted.focus > 1e-3
            ):
                # The fields are singular between the foci, so sensors must be clear.
                focus *= 0.8
                minor = np.sqrt(fitted.major**2 - min(focus @ focus, fitted.focus**2))
                fitted = replace(fitted, minor=float(minor))
        return fitted


@dataclass(frozen=True)
class Sources:
    """Three field patterns for each of some places in the brain."""

    basis: Patterns
    positions: FloatArray


def explain(leads: FloatArray, patterns: FloatArray, error: float) -> FloatArray:
    """Return the least currents that give the patterns to a relative ``error``."""
    gram = leads @ leads.T
    gram += error**2 * np.trace(gram) / len(gram) * np.eye(len(gram))
    return leads.T @ np.linalg.solve(gram, patterns)


class _DipoleFields:
    """Lead fields that remember their last readings, which a fit asks for often."""

    def __init__(self, positions: FloatArray, centre: FloatArray) -> None:
        self._positions, self._centre = positions, centre
        self._last: tuple[tuple[bytes, FloatArray], ...] = ()  # replaced whole: threads

    def __call__(self, coils: Coils) -> FloatArray:
        arrays = coils.points, coils.normals, coils.weights.data
        key = b"".join(x.tobytes() for x in arrays)
        if (fields := dict(self._last).get(key)) is None:
            fields = current_dipole_basis(coils, self._positions, self._centre)
            self._last = ((key, fields), *self._last[:1])
        return fields


def _dipoles(positions: FloatArray, centre: FloatArray) -> Patterns:
    return Patterns(_DipoleFields(positions, centre))


def head_sources(origins: Origins) -> Sources:
    """Fill the head with dipoles in a spherical conductor."""
    positions = origins.coreg.head.brain_points(_N_SOURCES, _REACH)
    clear = KDTree(origins.coreg.positions).query(positions)[0] > _MIN_SENSOR_DISTANCE
    return Sources(_dipoles(positions[clear], origins.middle), positions[clear])


def spread_out(positions: FloatArray, count: int) -> IntArray:
    """Choose points one by one, each the farthest from those before."""
    axes = np.ascontiguousarray(positions.T)

    def squares_to(point: FloatArray) -> FloatArray:
        return np.sum((axes - point[:, np.newaxis]) ** 2, axis=0)

    squares = squares_to(positions.mean(axis=0))
    chosen: list[int] = []
    while len(chosen) < count and (not chosen or squares.max() > 0):
        chosen.append(int(squares.argmax()))
        to_new = squares_to(positions[chosen[-1]])
        squares = np.minimum(squares, to_new) if len(chosen) > 1 else to_new
    return np.array(chosen)


def forward_sources(forward: mne.Forward | PathLike, origins: Origins) -> Sources:
    """Summarise a Forward by the three main patterns of each patch of sources."""
    if isinstance(forward, str | os.PathLike):
        with add_filename_to_error(forward):
            return forward_sources(read_forward(forward), origins)
    if not isinstance(forward, mne.Forward):
        raise TypeError(
            f"Expected a Forward or its path, not {type(forward).__name__}."
        )
    sensors = origins.coreg.sensors
    rows = find_names(sensors.names, forward["sol"]["row_names"])
    if np.any(missing := (rows < 0) & sensors.good & ~sensors.is_reference):
        raise ValueError(
            f"The forward solution lacks {listed(names_where(sensors.names, missing))}."
            " Compute it from this recording's info."
        )
    if origins.coreg.info["dev_head_t"] is None:
        raise ValueError(
            "A forward solution is in the head frame, and this recording has no "
            'info["dev_head_t"]. Copy the one that the forward was computed with.'
        )
    found = find_placement(sensors.chs, forward["info"], "the forward solution", True)
    if moved := names_where(sensors.names, found.exchanged & sensors.good):
        raise ValueError(
            f"The forward solution has {listed(moved)} turned or in other slots. "
            "Compute it from this recording's info."
        )
    check_same_grade(sensors.chs, forward["info"], "forward solution")
    known = rows >= 0
    gain = forward["sol"]["data"][rows[known]] * sensors.scale[known, np.newaxis]
    if not np.isfinite(gain).all():
        raise ValueError(
            "The forward solution has non-finite entries. Compute it again."
        )
    gain = gain.reshape(len(gain), forward["nsource"], -1)
    points = forward["source_rr"]
    positions = points[spread_out(points, _N_SOURCES)]
    patch_of = KDTree(positions).query(points)[1]
    patterns = np.zeros((len(gain), len(positions), 3))
    for patch in range(len(positions)):
        block = gain[:, patch_of == patch].reshape(len(gain), -1)
        if block.shape[1] > 3:
            block = block @ eigh_descending(block.T @ block)[1][:, :3]
        patterns[:, patch, : block.shape[1]] = block

    # A Forward knows one head position and ideal sensors. Equivalent dipoles carry
    # its fields to calibrated sensors, other positions and channels it lacks.
    dipoles = head_sources(origins).basis
    leads = dipoles(sensors.nominal.moved(recorded_pose(forward["info"])))
    target = patterns.reshape(len(gain), -1)
    currents = explain(leads[known], target, error=1e-3)
    remainder = np.zeros((len(leads), target.shape[1]))
    remainder[known] = target - leads[known] @ currents
    return Sources(dipoles.combined(currents, remainder), positions)


def dipole_sources(dipole: mne.Dipole, origins: Origins) -> Patterns:
    """Return the fields of known dipoles, in proportion to their amplitudes."""
    if not all(origins.coreg.is_inside(position) for position in dipole.pos):
        raise ValueError(
            "A dipole lies outside the helmet. Positions must be in "
            "metres, in the head frame."
        )
    sizes = dipole.amplitude if np.any(dipole.amplitude) else np.ones(len(dipole.pos))
    weights = np.zeros((len(sizes), 3, len(sizes)))
    each = np.arange(len(sizes))
    weights[each, :, each] = dipole.ori * sizes[:, None]
    fields = _dipoles(dipole.pos, origins.single)
    return fields.combined(weights.reshape(-1, len(sizes)))


@dataclass(frozen=True)
class Setup:
    """The geometry of one fit. Its parts work out only what they are asked for.

    Attributes
    ----------
    solver_chooses : bool
        Whether the solver makes the final choice of patterns, and not the basis.
    """

    coreg: Coregistration
    origins: Origins
    options: ExpansionOptions
    solver_chooses: bool = False

    @property
    def sensors(self) -> Sensors:
        """The channels."""
        return self.coreg.sensors

    @cached_property
    def sources(self) -> Sources:
        """The brain: the lead fields of ``forward=``, else those of the head."""
        if self.options.forward is None:
            return head_sources(self.origins)
        return forward_sources(self.options.forward, self.origins)

    @cached_property
    def leads(self) -> FloatArray:
        """Those sources as the calibrated sensors see them."""
        return self.sources.basis(self.coreg.coils)
