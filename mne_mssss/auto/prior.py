"""The physical prior: the sources that may be there, and the power of each."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._utils.linalg import gram, orthonormal, product, unit_columns
from .._utils.log import log_progress
from .._utils.types import BoolArray, FloatArray, IntArray
from ..data.statistics import Excess, SampleCovariance, find_excess, private_variance
from ..fit.geometry import Geometry, spread_out
from ..forward.dipoles import (
    Formula,
    by_source,
    current_dipole_basis,
    current_element_basis,
    dipole_spans,
    magnetic_dipole_basis,
)
from ..forward.head import Head, surface_normals
from ..forward.helmet import fit_helmet_sphere
from ..forward.patterns import MODEL_ERROR

# This many sources on the scalp lie about 2 cm apart.
_N_SCALP_SOURCES = 400
# Copies of the scalp at these sizes fill the face and neck, and reach out to the chest.
# The outer ones get this fraction of the points, since their fields are smoother.
_SHELLS = ((0.6, 2), (0.8, 1), (1.2, 1), (1.4, 2), (1.7, 3), (2.2, 8), (3.0, 16))
# Nearer than this to a sensor, a source is no more than that sensor's own noise. The
# skull is as thick.
CLEARANCE = 0.004
_PASSING = (0.07, 0.4)  # metres from the helmet, of things that pass it
_PER_BOARD = 8  # consecutive channels, about; the groups may start anywhere
# A gyral crown's field changes within millimetres. This many dipoles on the skull lie
# about as far apart as their layers, in metres.
_N_CORTEX_SOURCES, _LAYER_GAP = 1200, 0.008
# The widths of patches of the skull, from a gyrus to a lobe.
_PATCH_WIDTHS = (0.005, 0.015, 0.04)
# The template's right eye from the centre of its skull, in units of the skull's radius,
# and how far a subject's may be from there.
_EYE, _EYE_SPREAD = (0.4, 0.8, -0.75), 0.12
# A sphere misses a real head's fields by a fifth to a half, so a tenth in power.
_SHAPE_ERROR = 0.1
# External power that is always assumed, as a share of the brain's for each order, so
# that a far source which the fitted data lacked is still suppressed.
_AMBIENT_FLOOR = 0.1
# That share is of what the head's sensors see, taken as at least this much of what the
# references see: ideal gradiometers would see nothing.
_LEAST_SEEN = 1e-3
# Power of each external order over the one before, for a source twice as far away
# as the sensors.
_FAR_FALLOFF = 0.25
# Metres over which source power varies: about what an array resolves.
_SMOOTHING = 0.008
# Samples' worth of pull towards the mean power, so that no region is ever shut out.
_PRIOR_SAMPLES = 0.3
# The first steps scale the whole brain, since local powers mean nothing before that;
# the likelihood has stopped rising well before the last.
_N_GLOBAL_STEPS, _N_STEPS, _N_SCALING_STEPS = 3, 18, 6
# An array of more channels is fitted in a subspace, where the brain gets these axes.
MANY_CHANNELS, _N_AXES = 450, 250


@dataclass(frozen=True)
class SourceSet:
    """Places with three field patterns each, scaled to unit power together.

    Attributes
    ----------
    fields : array, shape (n_channels, 3 * n_sources)
        In single precision, since they are most of a fit's memory.
    positions : array, shape (n_sources, 3)
    is_magnet : array of bool, shape (n_sources,)
        Whether each is a magnetic dipole, and not a current.
    """

    fields: FloatArray
    positions: FloatArray
    is_magnet: BoolArray


def source_set(
    fields: FloatArray, positions: FloatArray, is_magnet: BoolArray | bool = False
) -> SourceSet:
    """Scale some sources' fields in place, so that none is favoured for being near."""
    powers = np.einsum("ij,ij->j", fields, fields).reshape(-1, 3).sum(axis=1)
    fields /= np.repeat(np.sqrt(np.where(powers > 0, powers, 1.0)), 3)
    return SourceSet(
        fields.astype(np.float32), positions, np.full(len(positions), is_magnet)
    )


def _read(formula: Formula, geometry: Geometry, positions: FloatArray) -> FloatArray:
    good = geometry.sensors.good
    fields = formula(geometry.coils.simplified(), positions)
    return fields if good.all() else fields[good]


def _places(head: Head, sensors: FloatArray) -> FloatArray:
    """Return points on the scalp, within the face and neck, and all around them."""
    scalp = head.scalp[spread_out(head.scalp, _N_SCALP_SOURCES)]
    radii = scalp - head.centre
    shells = [
        head.centre + factor * radii[: _N_SCALP_SOURCES // share]
        for factor, share in _SHELLS
    ]
    points = np.vstack([scalp, *shells])
    is_outside = head.height(points) > 0
    is_outside &= KDTree(head.skull).query(points)[0] > head.error + CLEARANCE
    return points[is_outside & (KDTree(sensors).query(points)[0] > CLEARANCE)]


def _around(geometry: Geometry, places: FloatArray) -> SourceSet:
    fields = [
        _read(x, geometry, places)
        for x in (current_element_basis, magnetic_dipole_basis)
    ]
    is_magnet = np.repeat([False, True], len(places))
    return source_set(np.hstack(fields), np.r_[places, places], is_magnet)


def surroundings(geometry: Geometry) -> SourceSet:
    """Return a current and a magnet for each place outside the skull."""
    return _around(geometry, _places(geometry.head, geometry.coils.points))


def remote_fields(geometry: Geometry) -> FloatArray:
    """Return a few that lie far from every sensor: in the jaw, neck and chest."""
    places = _places(geometry.head, geometry.coils.points)
    distances = KDTree(geometry.positions).query(places)[0]
    places = places[distances >= np.quantile(distances, 0.7)]
    return _around(geometry, places[spread_out(places, len(places) // 3)]).fields


def volume_currents(geometry: Geometry) -> SourceSet:
    """Return what a head's true shape may add to the fields in a sphere.

    Volume currents act as elements on the skull, along its normal (Geselowitz). Each
    place has these over three widths.
    """
    head = geometry.head
    chosen = spread_out(head.skull, _N_SCALP_SOURCES)
    points = head.skull[chosen]
    normals = surface_normals(head.skull, head.triangles)[chosen]
    fields = _read(current_element_basis, geometry, points)
    along = np.sum(fields.reshape(len(fields), -1, 3) * normals, axis=-1)
    places = points[: len(points) // 2]
    squares = np.sum((points[:, np.newaxis] - places) ** 2, axis=-1)
    patches = np.exp(-squares[..., np.newaxis] / (2 * np.square(_PATCH_WIDTHS)))
    return source_set(unit_columns(along @ patches.reshape(len(points), -1)), places)


def cortex(geometry: Geometry) -> SourceSet:
    """Return dipoles just under the skull, and as far out as the true one may lie."""
    head, places = geometry.head, geometry.head.skull
    if len(places) < _N_CORTEX_SOURCES:
        places = np.vstack([places, places[head.triangles].mean(axis=1)])
    places = places[spread_out(places, _N_CORTEX_SOURCES)]
    outward = unit_columns((places - head.centre).T).T
    heights = np.arange(-_LAYER_GAP, head.error, _LAYER_GAP)
    places = np.vstack([places + height * outward for height in heights])
    places = places[KDTree(geometry.positions).query(places)[0] > 2 * CLEARANCE]
    in_sphere = partial(current_dipole_basis, centre=geometry.origins.middle)
    return source_set(_read(in_sphere, geometry, places), places)


def in_head(head: Head, points: FloatArray) -> FloatArray:
    """Place points that are given from the skull's centre, in units of its radius."""
    return head.centre + head.radius * (
        points if head.axes is None else points @ head.axes.T
    )


def eye_fields(geometry: Geometry, centre: FloatArray) -> FloatArray:
    """Return fields of both eyes together, for any likely place and volume currents.

    Blinks and vertical glances are mirror images in the two. Sideways glances are not.
    """
    head = geometry.head
    right = np.array(_EYE) + _EYE_SPREAD * np.r_[[np.zeros(3)], np.eye(3), -np.eye(3)]
    left, in_sphere = right * [-1, 1, 1], partial(current_dipole_basis, centre=centre)
    axes = np.eye(3) if head.axes is None else head.axes
    parts = []
    for formula in (current_element_basis, in_sphere):
        pair = [_read(formula, geometry, in_head(head, x)) for x in (right, left)]
        one, other = (x.reshape(-1, len(right), 3) @ axes for x in pair)
        parts += [one + other, 0.3 * (one - other)]
    return np.hstack([part.reshape(len(part), -1) for part in parts])


def unit_trace(cov: FloatArray) -> FloatArray:
    """Return a covariance's shape."""
    return cov / np.trace(cov)


@dataclass(frozen=True)
class SourcePrior:
    """Every kind of source, as the good channels see it.

    Attributes
    ----------
    leads : array, shape (n_channels, 3 * n_sources)
        The brain, for 1 A m.
    external : array, shape (n_channels, n_external)
    degrees : array, shape (n_external,)
    """

    geometry: Geometry
    leads: FloatArray
    external: FloatArray
    degrees: IntArray

    @property
    def positions(self) -> FloatArray:
        """Where the brain's sources are."""
        return self.geometry.sources.positions

    @cached_property
    def near(self) -> SourceSet:
        """The sources around the skull."""
        return surroundings(self.geometry)

    @cached_property
    def near_spans(self) -> tuple[FloatArray, FloatArray]:
        """The uniform fields, and orthonormal rows for each of them without those."""
        uniform = orthonormal(self.external[:, self.degrees == 1]).astype(np.float32)
        fields = self.near.fields - uniform @ (uniform.T @ self.near.fields)
        return uniform, dipole_spans(by_source(fields), loading=1e-4)

    @cached_property
    def near_cov(self) -> FloatArray:
        """Their covariance, if all are equally strong."""
        return unit_trace(gram(self.near.fields))

    @cached_property
    def remote_cov(self) -> FloatArray:
        """The same for those far from every sensor, as in the jaw, neck and chest."""
        distances = KDTree(self.geometry.positions).query(self.near.positions)[0]
        is_remote = distances >= np.quantile(distances, 0.7)
        fields = self.near.fields[:, np.repeat(is_remote, 3)]
        return unit_trace(gram(fields))

    @cached_property
    def passing_cov(self) -> FloatArray:
        """The same for magnets and currents around the array, as of a passing hand."""
        centre, radius = fit_helmet_sphere(self.geometry.positions)
        ways = unit_columns(
            np.random.default_rng(0).standard_normal((3, _N_SCALP_SOURCES))
        ).T
        places = (
            centre + ways * (radius + np.geomspace(*_PASSING, len(ways)))[:, np.newaxis]
        )
        formulas = magnetic_dipole_basis, current_element_basis
        fields = np.hstack([_read(x, self.geometry, places) for x in formulas])
        return unit_trace(gram(source_set(fields, np.r_[places, places]).fields))

    @cached_property
    def wiring_cov(self) -> FloatArray:
        """The same for noise that channels share through a board or a power supply."""
        sensors = self.geometry.sensors
        # A channel keeps its number when the channels are reordered or saved.
        order = np.lexsort([sensors.names, [ch["logno"] for ch in sensors.chs]])
        places = np.argsort(order)[sensors.good]
        return np.clip(1 - abs(places[:, np.newaxis] - places) / _PER_BOARD, 0, 1)

    @cached_property
    def cortex(self) -> SourceSet:
        """The outermost cortex, which the lead fields may miss."""
        return cortex(self.geometry)

    @cached_property
    def eyes(self) -> FloatArray:
        """The covariance of the fields of both eyes."""
        fields = eye_fields(self.geometry, self.geometry.origins.middle)
        return unit_trace(fields @ fields.T)

    @cached_property
    def brain_cov(self) -> FloatArray:
        """The covariance of a brain that is equally active everywhere."""
        roots = self.leads, volume_currents(self.geometry).fields, self.cortex.fields
        inside, currents, crowns = (unit_trace(gram(x)) for x in roots)
        return inside + _SHAPE_ERROR * (currents + 2 * crowns) / 3

    @cached_property
    def orders(self) -> tuple[IntArray, list[FloatArray]]:
        """The external orders, and the harmonics of each at unit power."""
        degrees = np.unique(self.degrees)
        roots = [self.external[:, self.degrees == degree] for degree in degrees]
        return degrees, [root / np.linalg.norm(root) for root in roots]

    @cached_property
    def ambient_floors(self) -> FloatArray:
        """The least power of each of those orders, over the brain's."""
        sensors, (degrees, roots) = self.geometry.sensors, self.orders
        seen = [np.sum(x[~sensors.is_reference[sensors.good]] ** 2) for x in roots]
        return _AMBIENT_FLOOR**degrees / np.maximum(seen, _LEAST_SEEN)

    @cached_property
    def far_cov(self) -> FloatArray:
        """The covariance of a far source; zero without external harmonics."""
        n = len(self.leads)
        pairs = zip(*self.orders, strict=True)
        return sum((_FAR_FALLOFF**k * x @ x.T for k, x in pairs), np.zeros((n, n)))


class _Regions:
    """Source power as a sum of overlapping blobs, one around each source."""

    def __init__(self, prior: SourcePrior) -> None:
        squares = cdist(prior.positions, prior.positions, "sqeuclidean")
        blobs = np.exp(-squares / (2 * _SMOOTHING**2))
        self.blobs = blobs / blobs.sum(axis=1, keepdims=True)

    def amplitudes(self, power: FloatArray) -> FloatArray:
        return np.repeat(np.sqrt(self.blobs @ power), 3)

    def total(self, per_lead: FloatArray) -> FloatArray:
        """Sum quantities over the lead fields of each blob."""
        return per_lead.reshape(len(per_lead), -1, 3).sum(axis=-1) @ self.blobs


def _starting_power(cov: FloatArray, brain: FloatArray) -> float:
    """Match the prior to the middle of the spectrum, below any interference.

    Both covariances are in units of each channel's noise.
    """
    measured, expected = (np.linalg.eigvalsh(x)[::-1] for x in (cov, brain))
    rank = min(np.sum(measured > 1e-3), np.sum(expected > 1e-9 * expected[0]))
    middle = slice(rank // 10, rank // 5 + 1)
    return float(np.median(measured[middle] / expected[middle]) / 2)


def leading_axes(cov: FloatArray, patterns: FloatArray, count: int) -> FloatArray:
    """Return an orthonormal basis of some patterns and a covariance's leading axes."""
    # Two steps of subspace iteration are enough: the last axes hold next to nothing.
    axes = np.random.default_rng(0).standard_normal((len(cov), count))
    for _ in range(2):
        axes = np.linalg.qr(product(cov, axes))[0]
    return np.linalg.qr(np.c_[patterns, axes])[0]


class _Subspace(NamedTuple):
    """Virtual channels, which span the brain's fields and the interference."""

    rows: FloatArray
    sample: SampleCovariance
    leads: FloatArray


class Background(NamedTuple):
    """What is there all the time and everywhere, and what the data hold beyond it."""

    power: FloatArray
    amplitudes: FloatArray
    brain: FloatArray
    noise: FloatArray
    harmonics: FloatArray
    excess: Excess


def fit_background(
    sample: SampleCovariance,
    prior: SourcePrior,
    known: FloatArray,
    like: FloatArray | None,
) -> Background:
    """Fit the powers by fixed-point maximum likelihood."""
    regions, (degrees, roots) = _Regions(prior), prior.orders
    noise = first_noise = private_variance(sample.cov)
    power = np.ones(len(prior.positions)) if like is None else like
    ambient, squares = np.zeros(len(degrees)), prior.leads**2
    scale = np.outer(noise, noise) ** -0.5
    shape = scale * gram(prior.leads * regions.amplitudes(power))
    power = power * _starting_power(scale * sample.cov, shape)
    n_global, n_steps = (
        (_N_GLOBAL_STEPS, _N_STEPS) if like is None else (_N_SCALING_STEPS,) * 2
    )
    subspace = None
    for step in range(n_steps + 1):
        count = f"round {step + 1} of {n_steps + 1}"
        log_progress(f"Fitting the brain and the noise: {count}")
        amplitudes = regions.amplitudes(power)
        own = squares @ amplitudes**2
        ambient = np.maximum(ambient, own.sum() * prior.ambient_floors)
        harmonics = [root * np.sqrt(x) for root, x in zip(roots, ambient, strict=True)]
        steady = np.hstack([known, *harmonics])
        diagonal = noise + MODEL_ERROR**2 * own
        # Only the sensors' noise needs all channels, and it settles in a few rounds.
        if subspace is None or step in (_N_STEPS // 2, n_steps - 1, n_steps):
            brain = gram(prior.leads * amplitudes)
            excess = find_excess(sample, brain + steady @ steady.T + np.diag(diagonal))
            if step == n_steps:
                break
            leads, seen = prior.leads, roots
            noise = np.maximum(noise * np.divide(*excess.shares()), 1e-3 * first_noise)
        else:
            rows, leads = subspace.rows, subspace.leads
            root = np.c_[leads * amplitudes, rows @ steady, rows * np.sqrt(diagonal)]
            excess = find_excess(subspace.sample, gram(root))
            seen = [rows @ x for x in roots]
        if not step and len(noise) > MANY_CHANNELS:
            unit = first_noise[:, np.newaxis] ** -0.5
            patterns = unit * np.c_[excess.patterns, steady]
            rows = (unit * leading_axes(shape, patterns, _N_AXES)).T
            subspace = _Subspace(rows, sample.transformed(rows), product(rows, leads))
        # Each power is scaled by its observed over its expected share (MacKay).
        observed, expected = power * regions.total(excess.shares(leads))
        if step < n_global:
            power = power * observed.sum() / expected.sum()
        else:
            pull = _PRIOR_SAMPLES / excess.n_independent
            mean = power @ observed / expected.sum()
            power = (power * observed + pull * mean) / (expected + pull)
        ambient *= [np.divide(*excess.shares(x).sum(axis=1)) for x in seen]
    steady = np.hstack([known[:, :0], *harmonics])
    return Background(power, amplitudes, brain, noise, steady, excess)
