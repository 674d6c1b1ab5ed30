"""A second opinion on each strong component, from one source that may lie anywhere.

The classification has sums over a grid, and penalties for waveforms and sizes. A coil
on the skin can fall between its points, and a lesion above an eye can have a blink's
waveform. The fits here know only the field, and overrule it where they are decisive.
"""

from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._utils.linalg import gram, orthonormal, svd, unit_columns
from .._utils.threads import map_work
from .._utils.types import FloatArray
from ..fit.geometry import Geometry, spread_out
from ..forward.coils import move
from ..forward.dipoles import (
    Formula,
    by_source,
    current_dipole_basis,
    current_element_basis,
    dipole_spans,
    magnetic_dipole_basis,
    scan_dipoles,
)
from ..forward.harmonics import spherical_basis
from .classification import BRAIN, KEPT_FROM, NEAR, UNCERTAIN_RANGE, Classification
from .localisation import LOCAL_ERROR
from .prior import CLEARANCE, eye_fields

# The searches start from copies of the skull at these sizes, with so many points each.
_INSIDE = ((0.9, 300), (0.7, 100), (0.4, 20))
_OUTSIDE = ((1.2, 300), (1.6, 100), (3, 40))
# They go on in steps of so many metres, unless the best start explains under half.
_STEPS = (0.008, 0.004, 0.004, 0.002, 0.001, 0.001)
_NEIGHBOURS = np.array(list(product((-1, 0, 1), repeat=3)))
# Each channel errs by a share of its own reading, and by this one of their rms.
_COMMON_ERROR = 0.03
# The misfits over which a source ceases to be credible. A sphere misses a real head's
# field by far more than the formula of a magnet or a wire misses theirs.
_DIPOLE_MISFIT, _ARTEFACT_MISFIT = (0.2, 0.3), (0.03, 0.06)
# The other side's misfit over the source's own, between which the source comes to win.
# Cortex in doubt is kept, so it needs less.
_DIPOLE_ADVANTAGE, _ARTEFACT_ADVANTAGE = (1.0, 1.4), (3.0, 6.0)
# Components are mixed with each other, unless one is under this share in size.
_MIXED_FROM = 0.3
# From this cosine two are one source, found both in the drifts and above them.
_SAME_PATTERN = 0.99
# Under this many times one sensor's rms noise, a pattern is too rough to tell.
LEAST_SIZE = 4.0
# The eyes and the room have eight patterns each, against a dipole's two, so any field
# leaves them about this many times less.
_N_EYE_PATTERNS, _SPREAD_HANDICAP = 8, 1.5


class SourceFit(NamedTuple):
    """The best source of one kind, its field, and the share of power that it leaves."""

    misfit: float
    place: FloatArray
    field: FloatArray


class Target:
    """A pattern to be fitted, in units of each channel's error, beside some others."""

    def __init__(self, pattern: FloatArray, others: FloatArray) -> None:
        errors = LOCAL_ERROR**2 * pattern**2 + _COMMON_ERROR**2 * np.mean(pattern**2)
        self.peak, self._weights = (
            np.abs(pattern).argmax(),
            errors[:, np.newaxis] ** -0.5,
        )
        self._others = orthonormal(self._weights * others)
        self.unit = unit_columns(self.seen(pattern[:, np.newaxis]))[:, 0]

    def seen(self, fields: FloatArray) -> FloatArray:
        """Return fields in those units, without what the others could explain."""
        fields = self._weights * fields
        return fields - self._others @ (self._others.T @ fields)

    def misfit(self, fields: FloatArray) -> float:
        """Return the share of its power that no mixture of some fields explains."""
        return float(1 - np.sum((self.unit @ orthonormal(self.seen(fields))) ** 2))


def beside(patterns: FloatArray, column: int) -> Target:
    """Return one of some patterns, beside those that may be mixed into it."""
    sizes, directions = np.linalg.norm(patterns, axis=0), unit_columns(patterns)
    is_mixed = sizes > _MIXED_FROM * sizes[column]
    is_mixed &= np.abs(directions[:, column] @ directions) < _SAME_PATTERN
    return Target(patterns[:, column], patterns[:, is_mixed])


class _Search:
    """Fits of one kind of source, on one side of the skull."""

    def __init__(self, sources: "SourceFits", formula: Formula, inside: bool) -> None:
        self._sources, self._formula, self._inside = sources, formula, inside
        shells = (x * sources.skull[:n] for x, n in (_INSIDE if inside else _OUTSIDE))
        self._start = self._fields(
            sources.geometry.head.centre + np.vstack(list(shells))
        )

    def _fields(self, places: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return those of the places where such a source can be, and their fields."""
        sources, geometry = self._sources, self._sources.geometry
        is_inside = geometry.head.height(places) <= geometry.head.error
        is_clear = sources.sensors.query(places)[0] > CLEARANCE
        places = places[(is_inside == self._inside) & is_clear]
        return places, self._formula(sources.coils, places)[geometry.sensors.good]

    def best(self, target: Target) -> SourceFit:
        """Return the source that explains the most."""
        geometry, (places, fields) = self._sources.geometry, self._start
        if not self._inside:  # a field from the skin changes within the grid's spacing
            more = self._fields(
                self._sources.channels[target.peak] + 0.012 * _NEIGHBOURS
            )
            places, fields = np.r_[places, more[0]], np.c_[fields, more[1]]
        for step in (*_STEPS, 0):
            seen = by_source(target.seen(fields))
            goodness = scan_dipoles(dipole_spans(seen), target.unit)
            place = places[best := goodness.argmax()]
            if not step or goodness[best] < 0.5:
                break
            # Fields change more slowly the farther out their source is.
            reach = step * max(1.0, geometry.head.height(place[np.newaxis])[0] / 0.02)
            places, fields = self._fields(place + reach * _NEIGHBOURS)
        moment = np.linalg.lstsq(seen[best].T, target.unit, rcond=1e-3)[0]
        field = by_source(fields)[best].T @ moment
        return SourceFit(max(1 - float(goodness[best]), 1e-6), place, field)


class Opinion(NamedTuple):
    """How far, from 0 to 1, a source wins against the other side's best ``rival``."""

    weight: float
    source: SourceFit
    rival: float = 1.0


class SourceFits:
    """Single sources inside and outside one head, as its good channels see them."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, local = geometry, geometry.head.skull - geometry.head.centre
        self.skull = local[spread_out(local, _INSIDE[0][1])]
        self.sensors = KDTree(geometry.coils.points)
        self.coils, sensors = geometry.coils.simplified(), geometry.sensors
        self.channels = move(
            geometry.pose, np.array([ch["loc"][:3] for ch in sensors.chs])
        )[sensors.good]
        in_sphere = partial(current_dipole_basis, centre=geometry.head.centre)
        self._dipole = _Search(self, in_sphere, inside=True)

    @cached_property
    def _artefacts(self) -> list[_Search]:
        formulas = current_element_basis, magnetic_dipole_basis
        return [_Search(self, formula, inside=False) for formula in formulas]

    @cached_property
    def _eyes_and_room(self) -> list[FloatArray]:
        """The fields of both eyes, and uniform fields with their gradients."""
        geometry = self.geometry
        eyes = svd(eye_fields(geometry, geometry.head.centre))[0][:, :_N_EYE_PATTERNS]
        room = spherical_basis(geometry.coils, geometry.head.centre, 2, internal=False)
        return [eyes, room[geometry.sensors.good]]

    def _artefact(self, target: Target) -> SourceFit:
        return min((x.best(target) for x in self._artefacts), key=lambda x: x.misfit)

    def as_cortex(self, target: Target) -> Opinion:
        """Tell how far a dipole in the brain explains a pattern best."""
        dipole, head = self._dipole.best(target), self.geometry.head
        weight = np.interp(dipole.misfit, _DIPOLE_MISFIT, (1, 0))
        # A dipole that is pressed against its limit stands for a source beyond it.
        height = head.height(dipole.place[np.newaxis])[0]
        if not (weight := weight * np.interp(height / head.error, (0, 0.6), (1, 0))):
            return Opinion(0.0, dipole)
        spread = _SPREAD_HANDICAP * min(map(target.misfit, self._eyes_and_room))
        rival = min(self._artefact(target).misfit, spread)
        weight *= np.interp(rival / dipole.misfit, _DIPOLE_ADVANTAGE, (0, 1))
        return Opinion(float(weight), dipole, rival)

    def as_artefact(self, target: Target) -> Opinion:
        """Tell how far a magnet or a wire outside the skull explains a pattern best."""
        source = self._artefact(target)
        if not (weight := np.interp(source.misfit, _ARTEFACT_MISFIT, (1, 0))):
            return Opinion(0.0, source)
        rival = self._dipole.best(target).misfit
        weight *= np.interp(rival / source.misfit, _ARTEFACT_ADVANTAGE, (0, 1))
        return Opinion(float(weight), source, rival)


def _moved(shares: FloatArray, mixtures: FloatArray, kind: int) -> FloatArray:
    """Return the shares after some mixtures, each of length up to 1, change kind."""
    values, vectors = np.linalg.eigh(gram(mixtures))
    values = values.clip(0, 1)
    rest = (vectors * np.sqrt(1 - values)) @ vectors.T
    shares = rest @ shares @ rest
    shares[kind] += (vectors * values) @ vectors.T
    return shares


def second_opinion(
    found: Classification,
    axes: FloatArray,
    fits: SourceFits,
    noise: float,
    brain: float,
) -> Classification:
    """Return a classification as single sources correct it; itself if they agree.

    ``axes`` divide its patterns into components. ``noise`` is one sensor's variance,
    and ``brain`` the power of all ongoing activity.
    """
    patterns, sizes = (
        found.patterns @ axes,
        np.linalg.norm(found.patterns @ axes, axis=0),
    )
    posterior = np.diag(axes.T @ found.shares[BRAIN] @ axes)
    # A component can be both: one that is mostly removed may still be kept in part.
    is_removed, is_kept = posterior < KEPT_FROM, posterior > UNCERTAIN_RANGE[0]
    # Cortex cannot be in the empty room. An artefact that is weaker than the brain does
    # little harm, and its pattern is too rough to be sure of.
    to_restore = np.interp(sizes / (LEAST_SIZE * np.sqrt(noise)), (1, 1.5), (0, 1))
    to_restore *= is_removed * (1 - np.diag(axes.T @ found.in_room @ axes)).clip(0)
    to_remove = is_kept * np.interp(sizes / np.sqrt(brain), (0.8, 1.2), (0, 1))

    def restored(column: int) -> FloatArray:
        """Return the mixture that changes sides, at the root of its weight."""
        target = beside(patterns[:, is_removed], int(np.sum(is_removed[:column])))
        weight = to_restore[column] * fits.as_cortex(target).weight
        return np.asarray(axes[:, column] * np.sqrt(weight))

    def removed(column: int) -> FloatArray:
        opinion = fits.as_artefact(beside(patterns, column))
        mixed = np.flatnonzero(sizes > _MIXED_FROM * sizes[column])
        amounts = np.linalg.lstsq(patterns[:, mixed], opinion.source.field, None)[0]
        own = unit_columns(axes[:, mixed] @ (amounts * is_kept[mixed])[:, np.newaxis])
        return np.asarray(own[:, 0] * np.sqrt(to_remove[column] * opinion.weight))

    for mixture, worth, kind in (
        (restored, to_restore, BRAIN),
        (removed, to_remove, NEAR),
    ):
        tested = np.flatnonzero(worth).tolist()
        mixtures = np.transpose(map_work(mixture, tested, "Fitting sources"))
        if mixtures.any():
            found = found._replace(shares=_moved(found.shares, mixtures, kind))
    return found
