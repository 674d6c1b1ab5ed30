"""The fields of internal spherical harmonics, fast enough for every head position.

The potentials I_l^m = (l − m)! P_l^m(cos θ) e^(imφ) / r^(l+1) are polynomials in
cos θ, 1 / r and x + iy. Their gradients are those of the next order:

    ∂z I_l^m = −I_(l+1)^m,    (∂x ± i ∂y) I_l^m = ± I_(l+1)^(m±1).
"""

from collections.abc import Sequence
from functools import cache
from math import factorial

import numpy as np
from numpy.polynomial.chebyshev import chebmulx, chebvander
from numpy.polynomial.polynomial import polyvander
from scipy import sparse

from .._utils.types import FloatArray
from .harmonics import MU_0
from .patterns import n_harmonics

_POINTS_AT_ONCE = 8


@cache
def _legendre_series(order: int) -> Sequence[FloatArray]:
    """Return, for each m, the Chebyshev series of (l − m)! P_l^m / sin^m θ, l ≥ m."""
    series = [np.zeros((size, size)) for size in range(order + 1, 0, -1)]
    for m, terms in enumerate(series):
        terms[0, 0] = np.prod(1.0 - 2 * np.arange(1, m + 1))
        for row, degree in enumerate(range(m + 1, order + 1), 1):
            terms[row, : row + 1] = (2 * degree - 1) * chebmulx(terms[row - 1, :row])
            if row > 1:
                terms[row] -= ((degree - 1) ** 2 - m**2) * terms[row - 2]
    return series


def _summed_potentials(
    points: FloatArray, weights: FloatArray, order: int
) -> FloatArray:
    """Return weighted sums of I_l^m for 0 ≤ m ≤ l ≤ order, over groups of points.

    Parameters
    ----------
    points : array, shape (3, n_points, n_groups)
    weights : array, shape (n_points, n_groups)

    Returns
    -------
    sums : array, shape (2 * n_terms, n_groups)
        The real and the imaginary part of each term, by m and then by l.
    """
    # Few and large operations let other threads run meanwhile.
    x, y, z = points.reshape(3, -1)
    inverse = 1 / np.sqrt(x * x + y * y + z * z)
    polar = chebvander(z * inverse, order).T
    radial = polyvander(inverse, order).T
    step, turned = (x + 1j * y) * inverse**2, weights.ravel() * inverse + 0j
    sums = []
    for series in _legendre_series(order):
        size = len(series)
        real = series @ polar[:size]
        real *= radial[:size]
        parts = np.array([turned.real, turned.imag])
        pair = (values.reshape(-1, *weights.shape) for values in (real, parts))
        sums.append(np.einsum("lpg,cpg->lcg", *pair))
        turned *= step
    return np.concatenate(sums).reshape(-1, weights.shape[1])


@cache
def _gradients(order: int) -> sparse.csr_array:
    """Return the matrix from x, y and z times the potentials to MNE's real fields."""
    count = (order + 2) * (order + 3) // 2
    matrix = np.zeros((n_harmonics(order), 3, count, 2))
    for degree in range(1, order + 1):
        first, middle = (degree + 1) * (degree + 2) // 2, degree * (degree + 1) - 1
        for m in range(degree + 1):
            # Each row makes a complex term from its real and imaginary parts.
            term = np.zeros((3, count, 2), complex)
            term[2, first + m] = -1, -1j
            term[:2, first + m + 1] = np.outer([0.5, -0.5j], [1, 1j])
            lower = (1, 1j) if m else (-1, 1j)  # I^(−1) is minus the conjugate of I^1
            term[:2, first + abs(m - 1)] -= np.outer([0.5, 0.5j], lower)
            size = (2 * degree + 1) / (4 * np.pi) * (2 if m else 1)
            term *= np.sqrt(size / (factorial(degree - m) * factorial(degree + m)))
            matrix[middle - m] = -term.imag
            matrix[middle + m] = term.real
    by_m = np.argsort(np.tril_indices(order + 2)[1], kind="stable")
    return sparse.csr_array(-MU_0 * matrix[:, :, by_m].reshape(len(matrix), -1))


def irregular_fields(
    points: FloatArray, normals: FloatArray, weights: sparse.csr_array, order: int
) -> FloatArray:
    """Return weighted sums of −μ₀ n·∇V, shape (n_channels, (order + 1)² − 1)."""
    # The points of a coil mostly share a normal, so they are summed before it applies.
    normals, count = normals.take(weights.indices, axis=0), weights.nnz
    is_start = np.zeros(count, bool)
    is_start[np.flatnonzero(normals[1:] != normals[:-1]) // 3 + 1] = True
    is_start[weights.indptr[:-1]] = True
    since = np.arange(count) - np.maximum.accumulate(is_start * np.arange(count))
    starts = np.flatnonzero(since % _POINTS_AT_ONCE == 0)
    sizes = np.diff(starts, append=count)
    places = np.arange(sizes.max())[:, np.newaxis]
    members = starts + np.minimum(places, sizes - 1)  # filled up with weights of zero
    sums = _summed_potentials(
        points.T[:, weights.indices[members]],
        weights.data[members] * (places < sizes),
        order + 1,
    )
    along = np.ascontiguousarray(normals[starts].T)[:, np.newaxis] * sums
    fields = (_gradients(order) @ along.reshape(-1, len(starts))).T
    if len(starts) == weights.shape[0]:
        return fields
    firsts = np.searchsorted(starts, weights.indptr)
    groups = np.arange(len(starts))
    return sparse.csr_array((np.ones(len(starts)), groups, firsts)) @ fields
