"""Lead fields of current dipoles in a sphere, and of magnetic dipoles."""

import numpy as np

from .._utils.types import FloatArray
from ..geometry.coils import Coils

_MU_0_OVER_4PI = 1e-7
_SOURCES_AT_ONCE = 24  # keeps the work arrays in the processor's cache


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


def magnetic_dipole_basis(coils: Coils, positions: FloatArray) -> FloatArray:
    """Return the field of unit magnetic dipoles along x, y and z (eq. 3.11).

    Returns
    -------
    basis : array, shape (n_channels, 3 * n_positions)
    """
    r = coils.points[:, np.newaxis] - positions
    distance = np.linalg.norm(r, axis=-1, keepdims=True)
    n = coils.normals[:, np.newaxis]
    field = 3 * r * np.sum(r * n, axis=-1, keepdims=True) / distance**2 - n
    return _MU_0_OVER_4PI * coils.weights @ (field / distance**3).reshape(len(r), -1)


def current_element_basis(coils: Coils, positions: FloatArray) -> FloatArray:
    """Return the Biot–Savart field of unit current elements along x, y and z.

    Returns
    -------
    basis : array, shape (n_channels, 3 * n_positions)
    """
    r = coils.points[:, np.newaxis] - positions
    field = np.cross(r, coils.normals[:, np.newaxis])
    field /= np.linalg.norm(r, axis=-1, keepdims=True) ** 3
    return _MU_0_OVER_4PI * coils.weights @ field.reshape(len(r), -1)
