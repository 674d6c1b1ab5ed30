"""The fields of internal spherical harmonics, fast enough for every head position.

The potentials I_l^m = (l − m)! P_l^m(cos θ) e^(imφ) / r^(l+1) follow from one another
by a recurrence in x, y and z. Their gradients are those of the next order:

    ∂z I_l^m = −I_(l+1)^m,    (∂x ± i ∂y) I_l^m = ± I_(l+1)^(m±1).
"""

from functools import cache
from math import factorial

import numpy as np
from scipy import sparse

from .._utils.types import FloatArray, IntArray
from .harmonics import MU_0
from .patterns import n_harmonics


def _summed_potentials(
    points: FloatArray, weights: FloatArray, starts: IntArray, order: int
) -> FloatArray:
    """Return weighted sums of I_l^m for 0 ≤ m ≤ l ≤ order, over runs of points.

    Returns
    -------
    sums : array, shape (2 * n_terms, n_runs)
        The real and the imaginary part of each term in turn.
    """
    inverse = 1 / np.einsum("pk,pk->p", points, points)
    x, y, z = np.ascontiguousarray(points.T) * inverse
    # Only the last three orders are held, which keeps them in the processor's cache.
    before, last, now = np.empty((3, order + 1, 2, len(points)))
    last[0, 0], last[0, 1] = weights * np.sqrt(inverse), 0.0
    sums = [np.add.reduceat(last[:1], starts, axis=-1)]
    for degree in range(1, order + 1):
        np.multiply(last[:degree], (2 * degree - 1) * z, out=now[:degree])
        factors = (degree - 1) ** 2 - np.arange(degree - 1) ** 2
        before[: degree - 1] *= np.outer(factors, inverse)[:, np.newaxis]
        now[: degree - 1] -= before[: degree - 1]
        real, imag = (1 - 2 * degree) * last[degree - 1]
        now[degree] = x * real - y * imag, x * imag + y * real
        sums.append(np.add.reduceat(now[: degree + 1], starts, axis=-1))
        before, last, now = last, now, before
    return np.concatenate(sums).reshape(-1, len(starts))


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
    return sparse.csr_array(-MU_0 * matrix.reshape(len(matrix), -1))


def irregular_fields(
    points: FloatArray, normals: FloatArray, weights: sparse.csr_array, order: int
) -> FloatArray:
    """Return weighted sums of −μ₀ n·∇V, shape (n_channels, (order + 1)² − 1)."""
    points, normals = (x.take(weights.indices, axis=0) for x in (points, normals))
    # The points of a coil mostly share a normal, so they are summed before it applies.
    is_start = np.ones(len(points), bool)
    is_start[1:] = (normals[1:] != normals[:-1]) @ np.ones(3, bool)
    is_start[weights.indptr[:-1]] = True
    starts = np.flatnonzero(is_start)
    sums = _summed_potentials(points, weights.data, starts, order + 1)
    along = normals[starts].T[:, np.newaxis] * sums
    fields = (_gradients(order) @ along.reshape(-1, len(starts))).T
    if len(starts) == weights.shape[0]:
        return fields
    return np.add.reduceat(fields, np.searchsorted(starts, weights.indptr[:-1]))
