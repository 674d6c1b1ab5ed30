"""Wires, their fields, and their images in mu-metal walls.

From afar, the segments within a box act like a few current elements on a grid in
it. The wire is divided into ever smaller boxes for the points that are near.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import magpylib
import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import ArrayLike
from scipy.constants import mu_0
from scipy.spatial.transform import Rotation

from .._utils.arguments import check_count, check_number
from .._utils.types import FloatArray
from .remnant import as_points

_N_NODES = 6
# In half-diagonals from a box's centre. The error there is about (2 × this)^−nodes.
_FAR = 3.0
_FEW_SEGMENTS = 40
_PAIRS_AT_ONCE = 200_000  # of a source and a point; bounds the memory
_POINTS_AT_ONCE = 200_000
# Points times images; a bi-planar coil takes minutes for this many.
_MAX_MIRRORED_POINTS = 20_000_000


def _chunks(points: FloatArray, n_sources: int) -> list[FloatArray]:
    step = max(1, _PAIRS_AT_ONCE // n_sources)
    return [points[start : start + step] for start in range(0, len(points), step)]


def _equivalent_elements(segments: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return places and moments of elements with the segments' low-order moments."""
    along, weights = legendre.leggauss(_N_NODES)
    steps = np.diff(segments, axis=1)
    places = (segments[:, :1] + steps * (along[:, np.newaxis] + 1) / 2).reshape(-1, 3)
    moments = (steps * weights[:, np.newaxis] / 2).reshape(-1, 3)
    low, high = segments.min(axis=(0, 1)), segments.max(axis=(0, 1))
    middle, half = (low + high) / 2, (high - low) / 2
    shares, grids = np.ones((len(places), 1)), []
    for axis in range(3):
        count = _N_NODES if half[axis] > 1e-9 * half.max() else 1
        nodes = chebyshev.chebpts1(count)
        local = (places[:, axis] - middle[axis]) / (half[axis] or 1.0)
        lagrange = chebyshev.chebvander(local, count - 1) @ np.linalg.inv(
            chebyshev.chebvander(nodes, count - 1)
        )
        shares = (shares[..., np.newaxis] * lagrange[:, np.newaxis]).reshape(
            len(local), -1
        )
        grids.append(middle[axis] + half[axis] * nodes)
    grid = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1).reshape(-1, 3)
    return grid, shares.T @ moments


def _elements_field(segments: FloatArray, points: FloatArray) -> FloatArray:
    """Return Σ (μ₀/4π) q × (r − r₀) / |r − r₀|³ for the equivalent elements."""
    places, moments = _equivalent_elements(segments)
    centre, parts = places.mean(axis=0), []
    places = places - centre
    for r in _chunks(points - centre, len(places)):
        squares = np.sum(r**2, 1)[:, None] - 2 * r @ places.T + np.sum(places**2, 1)
        falloff = 1 / (squares * np.sqrt(squares))
        parts.append(
            np.cross(falloff @ moments, r) - falloff @ np.cross(moments, places)
        )
    return mu_0 / (4 * np.pi) * np.vstack(parts)


def _exact_field(segments: FloatArray, points: FloatArray) -> FloatArray:
    parts = []
    for chunk in _chunks(points, len(segments)):
        starts, ends = np.tile(segments, (len(chunk), 1, 1)).swapaxes(0, 1)
        observers = np.repeat(chunk, len(segments), axis=0)
        h = magpylib.core.current_polyline_Hfield(
            observers, starts, ends, np.ones(len(ends))
        )
        parts.append(mu_0 * h.reshape(len(chunk), -1, 3).sum(axis=1))
    return np.vstack(parts)


def _segments_field(segments: FloatArray, points: FloatArray) -> FloatArray:
    if len(segments) <= _FEW_SEGMENTS:
        return _exact_field(segments, points)
    low, high = segments.min(axis=(0, 1)), segments.max(axis=(0, 1))
    distances = np.linalg.norm(points - (low + high) / 2, axis=1)
    is_far = distances > _FAR * np.linalg.norm(high - low) / 2
    field = np.zeros(points.shape)
    if is_far.any():
        field[is_far] = _elements_field(segments, points[is_far])
    if not is_far.all():
        order = np.argsort(segments[..., np.argmax(high - low)].sum(axis=1))
        for half in np.array_split(order, 2):
            field[~is_far] += _segments_field(segments[half], points[~is_far])
    return field


def path_field(path: FloatArray, points: FloatArray) -> FloatArray:
    """Return the field of 1 A along a path, shape (n_points, 3)."""
    segments = np.stack([path[:-1], path[1:]], axis=1)
    segments = segments[np.any(path[:-1] != path[1:], axis=1)]
    return (
        _segments_field(segments, points) if len(segments) else np.zeros(points.shape)
    )


@dataclass(frozen=True)
class Walls:
    """A box of mu-metal, taken as infinitely permeable.

    Attributes
    ----------
    size : array-like, shape (3,)
        The inside lengths along x, y and z, in metres.
    centre : array-like, shape (3,)
        The middle of the room.
    order : int
        The most reflections that an image may have. Order 1 has 6 images, order 3
        has 62 and order 5 has 230.
    """

    size: ArrayLike
    centre: FloatArray | Sequence[float] = (0.0, 0.0, 0.0)
    order: int = 3

    def __post_init__(self) -> None:
        as_points(self.centre, "centre")
        if not np.all(as_points(self.size, "size") > 0):
            raise ValueError("size must be three positive lengths, in metres.")
        check_count("order", self.order, 0, 15)

    def _check_inside(self, points: FloatArray, what: str) -> None:
        if np.any(np.abs(points - self.centre) > np.divide(self.size, 2) + 1e-9):
            raise ValueError(
                f"{what} lies outside the walls. Check their size and centre."
            )

    def _check_count(self, n_points: int) -> None:
        if n_points * (n_images := len(list(self._mirrors()))) > _MAX_MIRRORED_POINTS:
            raise ValueError(
                f"{n_points} points are too many: with {n_images - 1} images in the "
                f"walls the limit is {_MAX_MIRRORED_POINTS // n_images}. Use a coarser "
                "grid, lower the walls' order, or call approximated() first."
            )

    def _mirrors(self) -> Iterator[tuple[FloatArray, FloatArray]]:
        """Yield signs and shifts: an image of the point p is at signs · p + shift."""
        for cell in product(range(-self.order, self.order + 1), repeat=3):
            if np.abs(cell).sum() <= self.order:
                signs = (-1.0) ** np.array(cell)
                yield signs, np.multiply(cell, self.size) + (1 - signs) * self.centre


@dataclass(frozen=True)
class Coil:
    """Wires that carry one current.

    Attributes
    ----------
    paths : array-like, shape (n_vertices, 3) | list of array-like
        The vertices of each wire in metres, in the current's direction. Repeat the
        first at the end to close a loop.
    turns : int
        How many times each path is wound.
    """

    paths: Any
    turns: int = 1

    def __post_init__(self) -> None:
        check_count("turns", self.turns, 1, 10**6)
        several = len(self.paths) > 0 and np.ndim(self.paths[0]) == 2
        paths = [
            as_points(x, "paths") for x in (self.paths if several else [self.paths])
        ]
        if min(map(len, paths)) < 2:
            raise ValueError("Each path needs at least two vertices.")
        object.__setattr__(self, "paths", paths)

    @property
    def length(self) -> float:
        """The length of wire in metres, all turns counted."""
        steps = [np.linalg.norm(np.diff(x, axis=0), axis=1).sum() for x in self.paths]
        return self.turns * float(np.sum(steps))

    def _free_field(self, points: FloatArray) -> FloatArray:
        """Return the field of one turn for 1 A, without walls."""
        return np.sum([path_field(path, points) for path in self.paths], axis=0)

    def field(self, points: ArrayLike, walls: Walls | None = None) -> FloatArray:
        """Return the field for a current of 1 A.

        Parameters
        ----------
        points : array-like, shape (n_points, 3)
            In metres.
        walls : Walls | None
            The mu-metal around the coil.

        Returns
        -------
        field : array, shape (n_points, 3)
            In T/A.
        """
        places, signs, shifts = as_points(points), np.ones((1, 3)), np.zeros((1, 3))
        if walls is not None:
            walls._check_count(len(places))
            walls._check_inside(np.vstack(self.paths), "The coil")
            walls._check_inside(places, "A point")
            signs, shifts = np.array(list(walls._mirrors())).swapaxes(0, 1)
        # An image's field is the coil's own at the mirrored point, mirrored back as
        # an axial vector. The currents along a wall then add, as they must.
        axial, parts = signs * signs.prod(axis=1, keepdims=True), []
        step = max(1, _POINTS_AT_ONCE // len(signs))
        for start in range(0, len(places), step):
            mirrored = (places[start : start + step, np.newaxis] - shifts) * signs
            fields = self._free_field(mirrored.reshape(-1, 3)).reshape(mirrored.shape)
            parts.append(np.sum(fields * axial, axis=1))
        return self.turns * np.vstack(parts)


@dataclass(frozen=True, kw_only=True)
class _Circle(Coil):
    """A coil with an exact field, whose path serves to draw and measure it."""

    radius: float
    centre: FloatArray
    axes: FloatArray

    def _free_field(self, points: FloatArray) -> FloatArray:
        circle = magpylib.current.Circle(
            current=1,
            diameter=2 * self.radius,
            position=self.centre,
            orientation=Rotation.from_matrix(self.axes.T),
        )
        return np.reshape(circle.getB(points), points.shape)


def _plane_axes(normal: ArrayLike) -> FloatArray:
    """Return rows u, v and n, with u horizontal: along x for a vertical normal."""
    n = as_points(normal, "normal")[0]
    if not n.any():
        raise ValueError("normal must be a direction, such as (0, 0, 1).")
    n = n / np.linalg.norm(n)
    u = np.cross([0.0, 0.0, 1.0], n) if np.any(n[:2]) else np.array([1.0, 0.0, 0.0])
    u = u / np.linalg.norm(u)
    return np.array([u, np.cross(n, u), n])


def rectangular_loop(
    width: float, height: float, centre: ArrayLike, normal: ArrayLike, turns: int = 1
) -> Coil:
    """Return a rectangular coil.

    Parameters
    ----------
    width, height : float
        In metres. The width is horizontal, or along x for a level coil.
    centre : array-like, shape (3,)
        In metres.
    normal : array-like, shape (3,)
        The direction of the field at the centre, for a positive current.
    turns : int
        The number of turns.

    Returns
    -------
    coil : Coil
        The coil.
    """
    check_number("width", width, 0, above=True)
    check_number("height", height, 0, above=True)
    corners = (
        np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]]) * [width, height] / 2
    )
    return Coil(corners @ _plane_axes(normal)[:2] + as_points(centre, "centre"), turns)


def circular_loop(
    radius: float, centre: ArrayLike, normal: ArrayLike, turns: int = 1
) -> Coil:
    """Return a circular coil.

    Parameters
    ----------
    radius : float
        In metres.
    centre : array-like, shape (3,)
        In metres.
    normal : array-like, shape (3,)
        The direction of the field at the centre, for a positive current.
    turns : int
        The number of turns.

    Returns
    -------
    coil : Coil
        The coil.
    """
    check_number("radius", radius, 0, above=True)
    middle, axes = as_points(centre, "centre")[0], _plane_axes(normal)
    angles = np.linspace(0, 2 * np.pi, 361)
    path = middle + radius * np.c_[np.cos(angles), np.sin(angles)] @ axes[:2]
    return _Circle(path, turns, radius=radius, centre=middle, axes=axes)
