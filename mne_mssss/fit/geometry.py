"""The geometry of one fit: the sensors, the head, the origins and the lead fields."""

import os
from dataclasses import dataclass, field, replace
from functools import cached_property

import mne
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._utils.arguments import arg
from .._utils.channels import find_names, names_where
from .._utils.linalg import eigh_descending
from .._utils.log import capture_mne_warnings, listed, log, millimetres
from .._utils.mne_private import set_info
from .._utils.types import FloatArray, IntArray, PathLike
from ..forward.coils import Coils, move
from ..forward.dipoles import DipoleFields
from ..forward.head import (
    Head,
    Spheroid,
    find_head,
    fit_spheroid,
    is_digitised_in_metres,
)
from ..forward.helmet import fit_helmet_sphere, is_in_helmet
from ..forward.patterns import Patterns, explain
from ..forward.poses import MEAN, read_destination, recorded_pose, rigid
from ..forward.remapping import find_placement
from ..forward.sensors import Sensors, check_same_grade, read_sensors
from ..io.reading import add_filename_to_error, read_file
from .measurements import Run
from .options import Defaults, ExpansionOptions, Options

_N_SOURCES = 700
_REACH = 0.92  # of the inner skull's size: cortex ends some millimetres inside it
_MIN_SENSOR_DISTANCE = 0.012
_LARGEST_HELMET, _SHRINK_STEP = 0.16, 0.001  # of a semi-axis, in metres
_N_TEST_DIPOLES, _TEST_REACH = 200, 0.88
# A head that only places test dipoles need not be fitted to the last digit.
_ROUGH_FIT = 0.2


@dataclass(frozen=True)
class Sources:
    """Three field patterns for each of some places in the brain."""

    basis: Patterns
    positions: FloatArray


def _dipoles(positions: FloatArray, centre: FloatArray) -> Patterns:
    return Patterns(DipoleFields(positions, centre))


@dataclass(frozen=True)
class Origins:
    """The points about which fields are expanded, in the head frame.

    Attributes
    ----------
    user_specified : array, shape (n_origins, 3) | None
    of_mne : array, shape (3,) | None
        The origin that MNE would choose, if it has one inside the helmet.
    head : Head
    """

    user_specified: FloatArray | None
    of_mne: FloatArray | None
    head: Head

    @property
    def is_stated(self) -> bool:
        """Whether the user or MNE gives an origin."""
        return self.user_specified is not None or self.of_mne is not None

    @property
    def axes(self) -> FloatArray | None:
        """The array's own axes, where no head says which way is up.

        Which harmonics are dropped depends on the axes, and must not depend on an
        arbitrary device frame.
        """
        return None if self.is_stated else self.head.axes

    @property
    def default(self) -> FloatArray:
        """The origin for ``origin="auto"``: MNE's, or else the centre of the head."""
        return self.head.centre if self.of_mne is None else self.of_mne

    @property
    def middle(self) -> FloatArray:
        """The middle of the head, unless the user's origins say where that is."""
        given = self.user_specified
        return self.head.centre if given is None else given.mean(axis=0)

    @property
    def single(self) -> FloatArray:
        """The origin of a single expansion, or the middle of several."""
        return self.default if self.user_specified is None else self.middle


@dataclass(frozen=True)
class Geometry:
    """Where everything is while a filter is fitted.

    All positions are in the head frame, which is the device frame when the recording
    has no transform between the two.

    Attributes
    ----------
    frame : ``"head"`` | ``"meg"``
        The frame in which the user states and reads origins.
    pose, destination : array, shape (4, 4)
        The device-to-head matrices of the input and of the output.
    expansion, defaults : ExpansionOptions, Defaults
        What the bases are asked for.
    """

    info: mne.Info
    sensors: Sensors
    origins: Origins
    pose: FloatArray
    destination: FloatArray
    frame: str = "head"
    expansion: ExpansionOptions = field(default_factory=ExpansionOptions)
    defaults: Defaults = field(default_factory=Defaults)

    @property
    def head(self) -> Head:
        """The subject's head, or the best guess at it."""
        return self.origins.head

    @cached_property
    def coils(self) -> Coils:
        """The calibrated sensors."""
        return self.sensors.actual.moved(self.pose)

    @cached_property
    def destination_coils(self) -> Coils:
        """The ideal sensors that the output stands for."""
        return self.sensors.nominal.moved(self.destination)

    @cached_property
    def positions(self) -> FloatArray:
        """Where the sensors are."""
        return move(self.pose, self.sensors.positions)

    @cached_property
    def head_sources(self) -> Sources:
        """Dipoles that fill the head, in a spherical conductor."""
        places = self.head.brain_points(_N_SOURCES, _REACH)
        places = places[KDTree(self.positions).query(places)[0] > _MIN_SENSOR_DISTANCE]
        return Sources(_dipoles(places, self.origins.middle), places)

    @cached_property
    def sources(self) -> Sources:
        """The brain: the lead fields of ``forward=``, else those of the head."""
        if self.expansion.forward is None:
            return self.head_sources
        return forward_sources(self.expansion.forward, self)

    @cached_property
    def leads(self) -> FloatArray:
        """Those sources as the calibrated sensors see them."""
        return self.sources.basis(self.coils)

    @cached_property
    def spheroid(self) -> Spheroid:
        """The spheroid of the skull or the sensors, about any origin of the user's."""
        fitted, skull = None, self.head.skull
        if self.defaults.spheroid == "sensors":
            fitted = _spheroid_within(self.positions)
        fitted = fitted or fit_spheroid(skull[:: len(skull) // 600 + 1])
        if self.origins.user_specified is not None:
            fitted = replace(fitted, centre=self.origins.middle)
        # The fields are singular between the foci, so sensors must be clear of them.
        for focus in np.outer([-1, 1], fitted.focus * fitted.axes[:, 2]):
            while fitted.focus > 1e-3 and not is_in_helmet(
                self.positions, fitted.centre + 1.2 * focus
            ):
                focus *= 0.8
                minor = np.sqrt(fitted.major**2 - min(focus @ focus, fitted.focus**2))
                fitted = replace(fitted, minor=float(minor))
        return fitted

    def test_dipoles(self, step: int = 1) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the dipoles on which filters are judged, or every ``step``-th.

        Returns
        -------
        recorded, ideal : array, shape (n_channels, 3 * n_dipoles)
            Their scaled fields at the calibrated sensors, and at the destination.
        positions : array, shape (n_dipoles, 3)
        """
        places = self.head.brain_points(_N_TEST_DIPOLES, _TEST_REACH)[::step]
        fields = DipoleFields(places, self.head.centre)  # the two are often the same
        return fields(self.coils), fields(self.destination_coils), places

    def in_user_frame(self, points: FloatArray) -> FloatArray:
        """Return head-frame points in the frame that the user works in."""
        return move(np.linalg.inv(_to_head(self.info, self.frame)), points)


def _spheroid_within(positions: FloatArray) -> Spheroid | None:
    """Fit the sensors, and shrink until all lie outside; None for a mere patch."""
    fitted = fit_spheroid(positions)
    if fitted.major > _LARGEST_HELMET or not is_in_helmet(positions, fitted.centre):
        return None
    local = (positions - fitted.centre) @ fitted.axes
    while fitted.minor > _SHRINK_STEP:
        semi_axes = [fitted.minor, fitted.minor, fitted.major]
        if np.linalg.norm(local / semi_axes, axis=1).min() > 1:
            return fitted
        major, minor = fitted.major - _SHRINK_STEP, fitted.minor - _SHRINK_STEP
        fitted = replace(fitted, major=major, minor=minor)
    return None


def _to_head(info: mne.Info, frame: str) -> FloatArray:
    return np.eye(4) if frame == "head" else recorded_pose(info)


def _choose_frame(info: mne.Info, options: Options, follows_head: bool) -> str:
    """Return the frame in which origins are stated."""
    frame = options.expansion.coord_frame
    if info["dev_head_t"] is None:
        if frame == "head":
            raise ValueError(
                f'{arg("coord_frame", "head")} needs info["dev_head_t"], which this '
                f"recording lacks, as empty rooms do. Leave {arg('coord_frame')} out."
            )
        if frame is None:
            log("Working in the device frame: there is no device-to-head transform")
        frame = "meg"
    has_destination = options.movement.destination is not None
    if frame == "meg" and (has_destination or follows_head):
        remedy = f"Leave {arg('coord_frame', 'meg')} out."
        if info["dev_head_t"] is None:
            remedy = f"This recording has none: pass it as {arg('dev_head_t', ...)}."
        raise ValueError(
            f"{arg('destination' if has_destination else 'head_pos')} moves the head, "
            f'so it needs the head frame of info["dev_head_t"]. {remedy}'
        )
    return frame or "head"


def _origin_of_mne(
    info: mne.Info, options: Options, frame: str
) -> tuple[FloatArray | None, list[str]]:
    """Return the origin that MNE would fit, in the user's frame, and MNE's warnings."""
    if options.anatomy.given:
        return None, []
    if frame == "meg":
        return np.zeros(3) if options.expansion.coord_frame == "meg" else None, []
    try:
        with capture_mne_warnings() as caught:
            centre = mne.bem.fit_sphere_to_headshape(info, units="m")[1]
    except (RuntimeError, ValueError):
        return None, []
    texts = [str(x.message) for x in caught]
    return np.asarray(centre), [x for x in texts if "Estimated head radius" not in x]


def _misplaced_head(options: Options, pose: FloatArray) -> str:
    """Return the warning of an untrue transform, or refuse to move the head by it."""
    start = "The digitised head does not lie inside the sensor array"
    remedy = (
        'Check info["dev_head_t"] with mne.viz.plot_alignment, and pass the right one '
        f"as {arg('dev_head_t', ...)}."
    )
    movement = options.movement
    if movement.destination is not None or movement.head_pos is not None:
        raise ValueError(f"{start}, so it cannot be moved from there. {remedy}")
    if np.array_equal(pose, np.eye(4)):
        return f"{start}, so it is not used. Unless this is an empty room: {remedy}"
    return f"{start}, so the result has no head position. {remedy}"


def _find_origins(
    info: mne.Info, sensors: Sensors, options: Options, frame: str, pose: FloatArray
) -> tuple[Origins, list[str]]:
    """Return the origins, checked to be inside the helmet, with the head."""
    to_head, positions = _to_head(info, frame), move(pose, sensors.positions)
    if (given := options.expansion.origins) is not None:
        for origin in given[~is_in_helmet(positions, move(to_head, given))]:
            centre = move(np.linalg.inv(to_head), fit_helmet_sphere(positions)[0])
            raise ValueError(
                f"The origin {millimetres(origin)} is outside the helmet, whose centre "
                f"is at {millimetres(centre)} in the {frame} frame. Choose a point in "
                f"the head, in metres, or {arg('origin', 'auto')}."
            )
        given = move(to_head, given)
    of_mne, warnings = _origin_of_mne(info, options, frame)
    if of_mne is not None and not is_in_helmet(positions, move(to_head, of_mne)):
        warnings.append(
            f"The default origin, {millimetres(of_mne)} in the {frame} frame, is "
            "outside the helmet. The centre of the head is used instead."
        )
        of_mne = None
    of_mne = None if of_mne is None else move(to_head, of_mne)
    warnings = warnings if given is None else []
    is_spherical = options.is_sss and type(options.ext_basis) is type(options.basis)
    if is_spherical and (given is not None or of_mne is not None):
        # SSS needs a head only for test dipoles, and MNE runs it on any digitisation.
        if not is_digitised_in_metres(info):
            set_info(info := info.copy(), dig=None)
        head = find_head(info, sensors, options.anatomy, pose, _ROUGH_FIT)
    else:
        head = find_head(info, sensors, options.anatomy, pose)
        log(f"The head is {head.source}")
        if not head.is_misplaced:  # or else there is more to say
            warnings = [*warnings, *head.warnings]
    is_unused = given is not None and np.array_equal(pose, np.eye(4))
    if options.matches_mne or is_unused or not head.is_misplaced:
        return Origins(given, of_mne, head), warnings
    return Origins(given, None, head), [_misplaced_head(options, pose)]


def read_geometry(
    run: Run, options: Options, at_mean: bool
) -> tuple[Geometry, list[str]]:
    """Return the geometry of a run, and warnings about it.

    The head is where the header has it, or ``at_mean`` at its mean position.
    """
    info, target = run.info, options.movement.destination
    sensors = read_sensors(info, options.sensors, options.defaults.mag_scale)
    frame = _choose_frame(info, options, run.follows_head)
    mean = recorded = rigid(destination := recorded_pose(info))
    if run.trajectory is not None:
        mean = run.trajectory.mean_pose(0, run.inst.n_times)
    if target is not None:
        is_mean = isinstance(target, str) and target == MEAN
        destination = mean if is_mean else read_destination(target)
    pose = mean if at_mean else recorded
    origins, warnings = _find_origins(info, sensors, options, frame, pose)
    if (shift := np.linalg.norm(destination[:3, 3] - recorded[:3, 3])) > 0.025:
        warnings.append(
            f"Head position change is over 25 mm ({1e3 * shift:.1f} mm), which adds "
            "noise."
        )
    if target is not None and not options.matches_mne:
        gaps = origins.head.height(move(destination, sensors.positions))
        if np.quantile(gaps, 0.03) < -origins.head.error:
            raise ValueError(
                f"{arg('destination')} puts sensors inside the brain, where no field "
                f"can be reconstructed. Choose a position nearer to the recorded one."
            )
    asked = options.expansion, options.defaults
    return Geometry(info, sensors, origins, pose, destination, frame, *asked), warnings


def spread_out(positions: FloatArray, count: int) -> IntArray:
    """Choose points one by one, each the farthest from those before."""
    positions = np.ascontiguousarray(positions, float)

    def squares_to(point: FloatArray) -> FloatArray:
        return np.asarray(cdist(point[np.newaxis], positions, "sqeuclidean")[0])

    chosen = [int(squares_to(positions.mean(axis=0)).argmax())]
    squares = squares_to(positions[chosen[0]])
    while len(chosen) < count and squares[farthest := int(squares.argmax())] > 0:
        chosen.append(farthest)
        np.minimum(squares, squares_to(positions[farthest]), out=squares)
    return np.array(chosen)


def forward_sources(forward: mne.Forward | PathLike, geometry: Geometry) -> Sources:
    """Summarise a Forward by the three main patterns of each patch of sources."""
    if isinstance(forward, str | os.PathLike):
        with add_filename_to_error(forward):
            return forward_sources(read_file(forward, "forward"), geometry)
    if not isinstance(forward, mne.Forward):
        raise TypeError(
            f"Expected a Forward or its path, not {type(forward).__name__}."
        )
    sensors = geometry.sensors
    rows = find_names(sensors.names, forward["sol"]["row_names"])
    if np.any(missing := (rows < 0) & sensors.good & ~sensors.is_reference):
        raise ValueError(
            f"The forward solution lacks {listed(names_where(sensors.names, missing))}."
            " Compute it from this recording's info."
        )
    if geometry.info["dev_head_t"] is None:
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
    dipoles = geometry.head_sources.basis
    leads = dipoles(sensors.nominal.moved(recorded_pose(forward["info"])))
    target = patterns.reshape(len(gain), -1)
    currents = explain(leads[known], target, error=1e-3)
    remainder = np.zeros((len(leads), target.shape[1]))
    remainder[known] = target - leads[known] @ currents
    return Sources(dipoles.combined(currents, remainder), positions)


def dipole_sources(dipole: mne.Dipole, geometry: Geometry) -> Patterns:
    """Return the fields of known dipoles, in proportion to their amplitudes."""
    if not is_in_helmet(geometry.positions, dipole.pos).all():
        raise ValueError(
            "A dipole lies outside the helmet. Positions must be in "
            "metres, in the head frame."
        )
    sizes = dipole.amplitude if np.any(dipole.amplitude) else np.ones(len(dipole.pos))
    weights = np.zeros((len(sizes), 3, len(sizes)))
    each = np.arange(len(sizes))
    weights[each, :, each] = dipole.ori * sizes[:, None]
    fields = _dipoles(dipole.pos, geometry.origins.single)
    return fields.combined(weights.reshape(-1, len(sizes)))
