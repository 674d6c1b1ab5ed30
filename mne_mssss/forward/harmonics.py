"""The fields of spherical and prolate spheroidal harmonics.

Both have potentials of the form

    V = f(a) p(z / a) (x + iy)^m,

where a is the radius or the major semi-axis through the point, and p the m-th
derivative of a Legendre polynomial. Nothing in it divides by sin θ, so points
on the axis need no special case.

Internal spherical harmonics are needed at every head position, and have a faster way.
The potentials I_l^m = (l − m)! P_l^m(cos θ) e^(imφ) / r^(l+1) are polynomials in
cos θ, 1 / r and x + iy. Their gradients are those of the next order:

    ∂z I_l^m = −I_(l+1)^m,    (∂x ± i ∂y) I_l^m = ± I_(l+1)^(m±1).
"""

from collections.abc import Callable, Sequence
from functools import cache
from math import factorial

import numpy as np
from numpy.polynomial.chebyshev import chebmulx, chebvander
from numpy.polynomial.polynomial import polyvander
from scipy import sparse
from scipy.special import hyp2f1

from .._utils.linalg import EPS
from .._utils.types import FloatArray
from .coils import Coils
from .head import Spheroid
from .patterns import n_harmonics

MU_0 = 4e-7 * np.pi

# From a column of degrees l and one m, to f and df/da at every point.
Radial = Callable[[np.ndarray, int], tuple[FloatArray, FloatArray]]
_POINTS_AT_ONCE = 8
_N_TERMS = 100  # of a spheroidal series: enough for most sensors around a head


def _legendre(order: int, m: int, x: FloatArray) -> FloatArray:
    """Return the normalised P_l^m(x) / (1 − x²)^(m/2), a row for each l ≤ order."""
    p = np.zeros((order + 1, len(x)))
    if m > order:
        return p
    k = np.arange(1, m + 1)
    p[m] = (-1) ** m * np.sqrt(np.prod((2 * k + 1) / (2 * k)) / (4 * np.pi))
    previous = np.inf
    for degree in range(m + 1, order + 1):
        factor = np.sqrt((4 * degree**2 - 1) / (degree**2 - m**2))
        p[degree] = factor * (x * p[degree - 1] - p[max(degree - 2, 0)] / previous)
        previous = factor
    return p


def separable_fields(
    points: FloatArray,
    normals: FloatArray,
    a: tuple[FloatArray, FloatArray],
    radial: Radial,
    order: int,
) -> FloatArray:
    """Return −μ₀ n·∇V for every real harmonic, ordered by l and then m.

    Parameters
    ----------
    points, normals : array, shape (n_points, 3)
    a : tuple of array, shape (n_points,)
        The radial coordinate, and its derivative along the normals.
    radial : callable
    order : int

    Returns
    -------
    fields : array, shape (n_points, (order + 1)² − 1)
    """
    size, d_size = a
    eta = points[:, 2] / size
    d_eta = (normals[:, 2] - eta * d_size) / size
    w, d_w = (v[:, 0] + 1j * v[:, 1] for v in (points, normals))
    power, d_power = np.ones_like(w), np.zeros_like(w)
    fields = np.empty((n_harmonics(order), len(points)))
    p_next = _legendre(order, 0, eta)
    for m in range(order + 1):
        p, p_next = p_next, _legendre(order, m + 1, eta)
        first = max(m, 1)
        degree = np.arange(first, order + 1)[:, np.newaxis]
        f, d_f = radial(degree, m)
        d_p = -np.sqrt((degree - m) * (degree + m + 1)) * p_next[first:]
        value = f * p[first:]
        slope = d_f * d_size * p[first:] + f * d_p * d_eta
        middle = (degree * (degree + 1) - 1).ravel()
        cosine = slope * power.real + value * d_power.real
        if m == 0:
            fields[middle] = cosine
        else:
            sine = slope * power.imag + value * d_power.imag
            # Signs and norms are MNE's, so that multipole moments agree.
            fields[middle + m] = np.sqrt(2) * cosine
            fields[middle - m] = -np.sqrt(2) * sine
        power, d_power = power * w, (m + 1) * power * d_w
    return -MU_0 * fields.T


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


def _hypergeometric(
    alpha: FloatArray, beta: FloatArray, gamma: FloatArray, powers: FloatArray
) -> FloatArray:
    """Return ₂F₁(α, β; γ; t) for columns of parameters, given the rows t⁰, t¹, t², ….

    One product sums the series at all points, many times faster than SciPy, which
    is called only where the series has not converged, close to a focus.
    """
    k = np.arange(len(powers) - 1)
    terms = np.cumprod((alpha + k) * (beta + k) / ((gamma + k) * (k + 1)), axis=1)
    sums = 1 + terms @ powers[1:]
    rows, at = np.nonzero(np.abs(terms[:, -1:]) * powers[-1] > EPS * np.abs(sums))
    sums[rows, at] = hyp2f1(*(x[rows, 0] for x in (alpha, beta, gamma)), powers[1, at])
    return np.asarray(sums)


def spheroidal_basis(
    coils: Coils, spheroid: Spheroid, order: int, internal: bool = True
) -> FloatArray:
    """Return the fields of Q_l^m(a/c) Y_lm, or of P_l^m(a/c) Y_lm if external.

    The Legendre functions are written as a power of a times a hypergeometric
    series in (c/a)². That form has no cancellation at high order, and at c = 0
    it is the spherical basis exactly. Internal fields are singular on the line
    between the foci.

    Returns
    -------
    basis : array, shape (n_channels, (order + 1)² − 1)
    """
    points = (coils.points - spheroid.centre) @ spheroid.axes
    normals = coils.normals @ spheroid.axes
    c = spheroid.focus
    to_foci = np.array([points - [0, 0, c], points + [0, 0, c]])  # noqa: RUF005
    distances = np.linalg.norm(to_foci, axis=-1)
    a = distances.mean(axis=0)
    d_a = np.mean(np.sum(to_foci * normals, axis=-1) / distances, axis=0)
    t = (c / a) ** 2
    powers = np.vander(t, _N_TERMS, increasing=True).T

    def radial(degree: np.ndarray, m: int) -> tuple[FloatArray, FloatArray]:
        n = -degree - 1 if internal else degree
        alpha, beta, gamma = (m - n) / 2, (m - n + 1) / 2, 0.5 - n
        series = _hypergeometric(alpha, beta, gamma, powers)
        factor = alpha * beta / gamma
        # Where the series is a constant, its derivative's series need not end.
        shift = factor != 0
        d_series = _hypergeometric(alpha + shift, beta + shift, gamma + 1, powers)
        d_series *= factor
        power = a ** (n - m).astype(float)
        return power * series, power / a * ((n - m) * series - 2 * t * d_series)

    return coils.weights @ separable_fields(points, normals, (a, d_a), radial, order)
