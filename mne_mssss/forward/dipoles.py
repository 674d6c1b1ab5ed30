"""Lead fields of current dipoles in a sphere, and of magnetic dipoles."""

from collections.abc import Callable, Iterable
from functools import partial, wraps

import numpy as np

from .._utils.log import map_work
from .._utils.types import FloatArray
from .coils import Coils

_MU_0_OVER_4PI = 1e-7
_SOURCES_AT_ONCE = 24  # keeps the work arrays in the processor's cache
Formula = Callable[[Coils, FloatArray], FloatArray]


def current_dipole_basis(
    coils: Coils, positions: FloatArray, centre: FloatArray
) -> FloatArray:
    """Return Sarvas's field for unit dipoles along x, y and z at each position.

    With a = r − r₀ and F = |a| (|r| |a| + a·r), the field along n is
    (μ₀/4π) Q · r₀ × (n / F − r (n·∇F) / F²).

    Returns
    -------
    basis : array, shape (n_channels, 3 * n_positions)
    """
    points = coils.points - centre
    r = np.linalg.norm(points, axis=1, keepdims=True)
    r_n = np.sum(points * coils.normals, axis=1, keepdims=True)
    along_n = [coils.weights.multiply(axis).tocsr() for axis in coils.normals.T]
    along_r = [coils.weights.multiply(axis).tocsr() for axis in points.T]
    parts = []
    for first in range(0, len(positions), _SOURCES_AT_ONCE):
        r0 = positions[first : first + _SOURCES_AT_ONCE] - centre
        a_r = r**2 - points @ r0.T
        a = np.sqrt(2 * a_r - r**2 + np.sum(r0**2, axis=1))
        inverse_f = 1 / (a * (r * a + a_r))
        shared = a + 2 * r + a_r / a
        d_f = (a**2 / r + a + shared) * r_n - shared * (coils.normals @ r0.T)
        d_f *= inverse_f**2
        pairs = zip(along_n, along_r, strict=True)
        lever = np.stack([wn @ inverse_f - wr @ d_f for wn, wr in pairs], axis=-1)
        parts.append(np.cross(r0, lever).reshape(len(lever), -1))
    return _MU_0_OVER_4PI * np.hstack(parts)


def _offsets(coils: Coils, positions: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return r, shape (3, n_points, n_positions), from each source, and |r|²."""
    r = (
        np.ascontiguousarray(coils.points.T)[..., np.newaxis]
        - np.ascontiguousarray(np.transpose(positions))[:, np.newaxis]
    )
    return r, np.einsum("kps,kps->ps", r, r)


def _as_read(coils: Coils, fields: Iterable[FloatArray]) -> FloatArray:
    """Return the readings of the fields of x, y and z, source by source."""
    readings = np.stack([coils.weights @ field for field in fields], axis=-1)
    return _MU_0_OVER_4PI * readings.reshape(len(readings), -1)


def _in_parts(formula: Formula) -> Formula:
    """Evaluate a formula for a few sources at a time, on several threads."""

    @wraps(formula)
    def in_parts(coils: Coils, positions: FloatArray) -> FloatArray:
        if len(positions) < 2 * _SOURCES_AT_ONCE:
            return formula(coils, positions)
        parts = np.array_split(positions, len(positions) // _SOURCES_AT_ONCE + 1)
        return np.hstack(map_work(partial(formula, coils), parts, "Computing fields"))

    return in_parts


@_in_parts
def magnetic_dipole_basis(coils: Coils, positions: FloatArray) -> FloatArray:
    """Return the field of unit magnetic dipoles along x, y and z (eq. 3.11).

    Returns
    -------
    basis : array, shape (n_channels, 3 * n_positions)
    """
    r, squares = _offsets(coils, positions)
    normals = coils.normals.T[..., np.newaxis]
    falloff = 1 / (squares * np.sqrt(squares))
    along = 3 * np.sum(r * normals, axis=0) / squares
    return _as_read(coils, (along * r - normals) * falloff)


def magnetic_dipole_slopes(coils: Coils, position: FloatArray) -> FloatArray:
    """Return the fields of unit magnetic dipoles at one place, and their derivatives.

    Returns
    -------
    basis : array, shape (n_channels, 12)
        Those along x, y and z, and then how these three change as the place moves
        along each axis.
    """
    r, n = np.ascontiguousarray((coils.points - position).T), coils.normals.T
    inverse = 1 / np.einsum("kp,kp->p", r, r)
    falloff = _MU_0_OVER_4PI * inverse * np.sqrt(inverse)
    along = np.einsum("kp,kp->p", r, n) * inverse
    # The derivative is symmetric, a rᵀ + r aᵀ, with a multiple of the identity added.
    a = (7.5 * along * r - 3 * n) * (inverse * falloff)
    values = np.empty((9, len(along)))
    values[:3] = (3 * along * r - n) * falloff
    values[3:6] = 2 * a * r - 3 * along * falloff
    for k in range(3):
        values[6 + k] = a[k - 2] * r[k - 1] + a[k - 1] * r[k - 2]
    return (coils.weights @ values.T)[:, [0, 1, 2, 3, 8, 7, 8, 4, 6, 7, 6, 5]]


@_in_parts
def current_element_basis(coils: Coils, positions: FloatArray) -> FloatArray:
    """Return the Biot–Savart field of unit current elements along x, y and z.

    Returns
    -------
    basis : array, shape (n_channels, 3 * n_positions)
    """
    r, squares = _offsets(coils, positions)
    r /= squares * np.sqrt(squares)
    n = coils.normals.T[..., np.newaxis]
    return _as_read(
        coils, [r[k - 2] * n[k - 1] - r[k - 1] * n[k - 2] for k in range(3)]
    )
