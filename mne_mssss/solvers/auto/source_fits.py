"""Whether a dipole in the brain explains a removed component as well as any artefact.

This is a second opinion on the classification. It knows nothing of waveforms or sizes,
and fits single sources at any place, where the classification has sums over a grid.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._utils.linalg import orthonormal, svd, unit_columns
from ..._utils.log import millimetres
from ..._utils.types import FloatArray
from ...fields.dipoles import (
    current_dipole_basis,
    current_element_basis,
    magnetic_dipole_basis,
)
from ...fields.spherical import spherical_basis
from ...geometry.coils import Coils
from ...problem.brain import spread_out
from ...problem.coregistration import Coregistration
from ...problem.findings import Findings
from .surroundings import CLEARANCE, eye_fields

Formula = Callable[[Coils, FloatArray], FloatArray]

# A dipole must explain this share of a pattern's power. A sphere misses a real head's
# field by the second share, which a source outside is spared.
_LEAST_GOODNESS, _SPHERE_ERROR = 0.92, 0.05
# The searches start from copies of the skull at these sizes, with so many points each.
_INSIDE, _OUTSIDE = (
    ((0.9, 300), (0.7, 100), (0.4, 20)),
    ((1.2, 300), (1.6, 100), (3, 40)),
)
# They go on in steps of so many metres, unless the best start explains under half.
_STEPS, _NEIGHBOURS = (
    (0.008, 0.004, 0.004, 0.002, 0.001),
    list(product((-1, 0, 1), repeat=3)),
)
# Removed components are mixed with each other, unless one is under this share in size.
_MIXED_FROM = 0.3
# From this cosine two are one source, found both in the drifts and above them.
_SAME_PATTERN = 0.99
# Under this many times one sensor's rms noise, a pattern is too rough to tell.
_LEAST_SIZE = 4.0
_N_EYE_PATTERNS = 8


class CorticalFit(NamedTuple):
    """A removed component that may be cortex.

    Attributes
    ----------
    component : int
        Its index.
    inside, outside : float
        The share of its power that the best source explains, in the skull and beyond.
    position : array, shape (3,)
        That of the dipole, in the head frame.
    """

    component: int
    inside: float
    outside: float
    position: FloatArray


class _Search:
    """Fits of one kind of source, on one side of the skull."""

    def __init__(self, sources: "SourceFits", formula: Formula, inside: bool) -> None:
        self._sources, self._formula, self._inside = sources, formula, inside
        shells = (x * sources.skull[:n] for x, n in (_INSIDE if inside else _OUTSIDE))
        self._start = self._fields(sources.coreg.head.centre + np.vstack(list(shells)))

    def _fields(self, places: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return those of the places where such a source can be, and their fields."""
        sources, coreg = self._sources, self._sources.coreg
        is_inside = sources.height(places) <= coreg.head.error
        is_clear = sources.sensors.query(places)[0] > CLEARANCE
        places = places[(is_inside == self._inside) & is_clear]
        return places, self._formula(coreg.coils, places)[coreg.sensors.good]

    def best(self, pattern: FloatArray, others: FloatArray) -> tuple[float, FloatArray]:
        """Return the goodness and the place, for a unit pattern outside some others."""
        places, fields = self._start
        for step in (*_STEPS, 0):
            rest = fields - others @ (others.T @ fields)
            rows = rest.T.reshape(len(places), 3, -1)
            along = (rows @ pattern)[..., np.newaxis]
            inverse = np.linalg.pinv(
                rows @ rows.transpose(0, 2, 1), 1e-6, hermitian=True
            )
            goodness = np.sum(along * (inverse @ along), axis=(1, 2))
            place = places[goodness.argmax()]
            if not step or goodness.max() < 0.5:
                break
            # Fields change more slowly the farther out their source is.
            reach = step * max(1.0, self._sources.height(place[np.newaxis])[0] / 0.02)
            places, fields = self._fields(place + reach * np.array(_NEIGHBOURS))
        return float(goodness.max()), place


class SourceFits:
    """Single sources inside and outside one head, as its good channels see them."""

    def __init__(self, coreg: Coregistration) -> None:
        self.coreg, local = coreg, coreg.head.skull - coreg.head.centre
        self.skull = local[spread_out(local, _INSIDE[0][1])]
        self.sensors = KDTree(coreg.coils.points)
        self._radii = np.linalg.norm(local, axis=1)
        self._directions = KDTree(unit_columns(local.T).T)
        in_sphere = partial(current_dipole_basis, centre=coreg.head.centre)
        self._dipole = _Search(self, in_sphere, inside=True)

    def height(self, points: FloatArray) -> FloatArray:
        """Return how far points lie outside the skull, along the radius."""
        local = points - self.coreg.head.centre
        beneath = self._directions.query(unit_columns(local.T).T)[1]
        return np.linalg.norm(local, axis=1) - self._radii[beneath]

    @cached_property
    def _artefacts(self) -> list[_Search]:
        formulas = current_element_basis, magnetic_dipole_basis
        return [_Search(self, formula, inside=False) for formula in formulas]

    @cached_property
    def _eyes_and_room(self) -> list[FloatArray]:
        """The fields of both eyes, and uniform fields with their gradients."""
        coreg = self.coreg
        eyes = svd(eye_fields(coreg, coreg.head.centre))[0][:, :_N_EYE_PATTERNS]
        room = spherical_basis(coreg.coils, coreg.head.centre, 2, internal=False)
        return [eyes, room[coreg.sensors.good]]

    def _fit(
        self, pattern: FloatArray, others: FloatArray
    ) -> tuple[float, float, FloatArray] | None:
        pattern = unit_columns(pattern - others @ (others.T @ pattern))[:, 0]
        inside, place = self._dipole.best(pattern, others)
        # A dipole that is pressed against its limit stands for a source beyond it.
        is_pressed = self.height(place[np.newaxis])[0] > self.coreg.head.error / 2
        if inside < _LEAST_GOODNESS or is_pressed:
            return None
        single = max(x.best(pattern, others)[0] for x in self._artefacts)
        spans = (orthonormal(np.c_[others, x]) for x in self._eyes_and_room)
        spread = max(float(np.sum((pattern @ x) ** 2)) for x in spans)
        if inside < max(single - _SPHERE_ERROR, spread):
            return None
        return inside, max(single, spread), place

    def cortical(self, findings: Findings) -> Iterator[CorticalFit]:
        """Yield the removed components that a dipole in the brain explains as well."""
        sensors, components = self.coreg.sensors, findings.components
        removed = [k for k, x in enumerate(components) if x.is_removed]
        patterns = np.reshape(
            [components[k].pattern for k in removed], (-1, len(sensors.good))
        )
        patterns = (patterns * sensors.scale).T[sensors.good]
        sizes = np.linalg.norm(patterns, axis=0)
        directions = unit_columns(patterns)
        noise = np.median((findings.noise * sensors.scale)[sensors.good])
        for column, index in enumerate(removed):
            if sizes[column] < _LEAST_SIZE * noise:
                continue
            is_mixed = sizes > _MIXED_FROM * sizes[column]
            is_mixed &= np.abs(directions[:, column] @ directions) < _SAME_PATTERN
            others = orthonormal(patterns[:, is_mixed])
            if found := self._fit(patterns[:, [column]], others):
                yield CorticalFit(index, *found)


def cortical_losses(
    coreg: Coregistration, bands: Sequence[Findings], edges: Sequence[float]
) -> Iterator[str]:
    """Yield a message for each removed component that may be brain activity.

    ``bands`` has the findings of each band between the user's ``edges``. Without
    any, only the first band is looked at.
    """
    fits = SourceFits(coreg)
    for findings, lowest in zip(bands, [0, *edges], strict=False):
        operator = f"op.at_frequency({lowest:g})" if edges else "op"
        band = f" of the band from {lowest:g} Hz" if edges else ""
        for index, inside, outside, position in fits.cortical(findings):
            one = findings.components[index]
            yield (
                f"Component {index}{band} ({one.kind}, {1e15 * one.strength:.0f} fT) "
                "was removed, but may be brain activity: a dipole in the brain at "
                f"{millimetres(coreg.stated(position), 0)} explains {inside:.0%} of "
                f"its field, and the best source outside {outside:.0%}. Look at it "
                f"with viz.plot_components({operator}, raw, {index}). To put it back: "
                f"{operator}.edit(restore={index}).rerun(raw)"
            )
