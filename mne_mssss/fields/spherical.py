"""Vector spherical harmonics, about one origin or several."""

from collections.abc import Sequence

import numpy as np

from .._utils.types import FloatArray
from ..geometry.coils import Coils
from .harmonics import separable_fields
from .irregular import irregular_fields


def spherical_basis(
    coils: Coils,
    origin: FloatArray,
    order: int,
    internal: bool = True,
    axes: FloatArray | None = None,
) -> FloatArray:
    """Return the fields of Y_lm / r^(l+1), or of r^l Y_lm for external sources.

    The columns of ``axes`` are the expansion's x, y and z.

    Returns
    -------
    basis : array, shape (n_channels, (order + 1)² − 1)
    """
    points, normals = coils.points - origin, coils.normals
    if axes is not None:
        points, normals = points @ axes, normals @ axes
    if internal:
        return irregular_fields(points, normals, coils.weights, order)
    # External fields are regular at the origin, and this takes their limit.
    points[~points.any(axis=1), 2] = 1e-13
    r = np.linalg.norm(points, axis=1)
    d_r = np.sum(points * normals, axis=1) / r
    powers = np.vander(r, order + 1, increasing=True).T

    def radial(degree: np.ndarray, m: int) -> tuple[FloatArray, FloatArray]:
        f = powers[(degree - m).ravel()]
        return f, (degree - m) * f / r

    fields = separable_fields(points, normals, (r, d_r), radial, order)
    return coils.weights @ fields


def multi_origin_basis(
    coils: Coils,
    origins: FloatArray,
    orders: Sequence[int],
    axes: FloatArray | None = None,
) -> FloatArray:
    """Return the internal bases of several origins side by side (eq. 3.2)."""
    pairs = zip(origins, orders, strict=True)
    return np.hstack([spherical_basis(coils, *pair, axes=axes) for pair in pairs])
