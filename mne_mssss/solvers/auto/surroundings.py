"""Sources near the head but outside the brain: eyes, muscles, metal, coils, cables."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..._utils.linalg import unit_columns
from ..._utils.threads import map_work
from ..._utils.types import BoolArray, FloatArray
from ...fields.dipoles import (
    current_dipole_basis,
    current_element_basis,
    magnetic_dipole_basis,
)
from ...geometry.head import Head
from ...geometry.shapes import surface_normals
from ...problem.brain import spread_out
from ...problem.coregistration import Coregistration
from ...problem.setup import Setup

# This many sources on the scalp lie about 2 cm apart.
_N_SCALP_SOURCES = 400
# Copies of the scalp at these sizes fill the face and neck, and reach out to the chest.
# The outer ones get this fraction of the points, since their fields are smoother.
_SHELLS = ((0.6, 2), (0.8, 1), (1.2, 1), (1.4, 2), (1.7, 3), (2.2, 8), (3.0, 16))
# Nearer than this to a sensor, a source is no more than that sensor's own noise. The
# skull is as thick.
CLEARANCE = 0.004
# A gyral crown's field changes within millimetres. This many dipoles on the skull lie
# about as far apart as their layers, in metres.
_N_CORTEX_SOURCES, _LAYER_GAP = 1200, 0.008
# The widths of patches of the skull, from a gyrus to a lobe.
_PATCH_WIDTHS = (0.005, 0.015, 0.04)
# The template's right eye from the centre of its skull, in units of the skull's radius,
# and how far a subject's may be from there.
_EYE, _EYE_SPREAD = (0.4, 0.8, -0.75), 0.12


@dataclass(frozen=True)
class SourceSet:
    """Places with three field patterns each, scaled to unit power together.

    Attributes
    ----------
    fields : array, shape (n_channels, 3 * n_sources)
    positions : array, shape (n_sources, 3)
    is_magnet : array of bool, shape (n_sources,)
        Whether each is a magnetic dipole, and not a current.
    """

    fields: FloatArray
    positions: FloatArray
    is_magnet: BoolArray

    def plus(self, other: "SourceSet") -> "SourceSet":
        """Return both sets as one."""
        return SourceSet(
            np.c_[self.fields, other.fields],
            np.r_[self.positions, other.positions],
            np.r_[self.is_magnet, other.is_magnet],
        )


def source_set(
    fields: FloatArray, positions: FloatArray, is_magnet: bool = False
) -> SourceSet:
    """Scale the fields of some sources, so that none is favoured for being near."""
    powers = np.sum(fields**2, axis=0).reshape(-1, 3).sum(axis=1)
    scaled = fields / np.repeat(np.sqrt(np.where(powers > 0, powers, 1.0)), 3)
    return SourceSet(scaled, positions, np.full(len(positions), is_magnet))


def _read(formula: Any, coreg: Coregistration, positions: FloatArray) -> FloatArray:
    parts = np.array_split(positions, len(positions) // 24 + 1)  # to stay in the cache
    fields = map_work(partial(formula, coreg.coils), parts, "Computing fields")
    return np.hstack(fields)[coreg.sensors.good]


def _places(head: Head, sensors: FloatArray) -> FloatArray:
    """Return points on the scalp, within the face and neck, and all around them."""
    scalp = head.scalp[spread_out(head.scalp, _N_SCALP_SOURCES)]
    radii = scalp - head.centre
    shells = [
        head.centre + factor * radii[: _N_SCALP_SOURCES // share]
        for factor, share in _SHELLS
    ]
    points = np.vstack([scalp, *shells])
    local, skull = points - head.centre, head.skull - head.centre
    beneath = KDTree(unit_columns(skull.T).T).query(local)[1]
    is_outside = np.linalg.norm(local, axis=1) > np.linalg.norm(skull[beneath], axis=1)
    is_outside &= KDTree(head.skull).query(points)[0] > head.error + CLEARANCE
    return points[is_outside & (KDTree(sensors).query(points)[0] > CLEARANCE)]


def surroundings(setup: Setup) -> SourceSet:
    """Return a current and a magnet for each place outside the skull."""
    places = _places(setup.coreg.head, setup.coreg.coils.points)
    currents = source_set(_read(current_element_basis, setup.coreg, places), places)
    return currents.plus(
        source_set(_read(magnetic_dipole_basis, setup.coreg, places), places, True)
    )


def volume_currents(setup: Setup) -> SourceSet:
    """Return what a head's true shape may add to the fields in a sphere.

    Volume currents act as elements on the skull, along its normal (Geselowitz). Each
    place has these over three widths.
    """
    head = setup.coreg.head
    chosen = spread_out(head.skull, _N_SCALP_SOURCES)
    points, normals = (
        head.skull[chosen],
        surface_normals(head.skull, head.triangles)[chosen],
    )
    fields = _read(current_element_basis, setup.coreg, points)
    along = np.sum(fields.reshape(len(fields), -1, 3) * normals, axis=-1)
    places = points[: len(points) // 2]
    squares = np.sum((points[:, np.newaxis] - places) ** 2, axis=-1)
    patches = np.exp(-squares[..., np.newaxis] / (2 * np.square(_PATCH_WIDTHS)))
    return source_set(unit_columns(along @ patches.reshape(len(points), -1)), places)


def cortex(setup: Setup) -> SourceSet:
    """Return dipoles just under the skull, and as far out as the true one may lie."""
    head, places = setup.coreg.head, setup.coreg.head.skull
    if len(places) < _N_CORTEX_SOURCES:
        places = np.vstack([places, places[head.triangles].mean(axis=1)])
    places = places[spread_out(places, _N_CORTEX_SOURCES)]
    outward = unit_columns((places - head.centre).T).T
    heights = np.arange(-_LAYER_GAP, head.error, _LAYER_GAP)
    places = np.vstack([places + height * outward for height in heights])
    places = places[KDTree(setup.coreg.positions).query(places)[0] > 2 * CLEARANCE]
    fields = current_dipole_basis(setup.coreg.coils, places, setup.origins.middle)
    return source_set(fields[setup.sensors.good], places)


def in_head(head: Head, points: FloatArray) -> FloatArray:
    """Place points that are given from the skull's centre, in units of its radius."""
    radius = np.linalg.norm(head.skull - head.centre, axis=1).mean()
    return head.centre + radius * (
        points if head.axes is None else points @ head.axes.T
    )


def eye_fields(coreg: Coregistration, centre: FloatArray) -> FloatArray:
    """Return fields of both eyes together, for any likely place and volume currents.

    Blinks and vertical glances are mirror images in the two. Sideways glances are not.
    """
    head = coreg.head
    right = np.array(_EYE) + _EYE_SPREAD * np.vstack(
        [np.zeros(3), np.eye(3), -np.eye(3)]
    )
    in_sphere = partial(current_dipole_basis, centre=centre)
    axes = np.eye(3) if head.axes is None else head.axes
    parts = []
    for formula in (current_element_basis, in_sphere):
        one, other = (
            _read(formula, coreg, in_head(head, right * [side, 1, 1])).reshape(
                -1, len(right), 3
            )
            @ axes
            for side in (1, -1)
        )
        parts += [one + other, 0.3 * (one - other)]
    return np.hstack([part.reshape(len(part), -1) for part in parts])
