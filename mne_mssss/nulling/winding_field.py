"""The field of a winding with thousands of segments, at thousands of points.

From afar, the segments within a box act like a few current elements on a grid in
it. The wire is divided into ever smaller boxes for the points that are near.
"""

import magpylib
import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.constants import mu_0

from .._utils.types import FloatArray

_N_NODES = 6
# In half-diagonals from a box's centre. The error there is about (2 × this)^−nodes.
_FAR = 3.0
_FEW_SEGMENTS = 40
_PAIRS_AT_ONCE = 200_000  # of a source and a point; bounds the memory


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
