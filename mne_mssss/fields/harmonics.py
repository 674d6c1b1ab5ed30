"""The fields of potentials that separate into a radial and an angular part.

Spherical and prolate spheroidal harmonics share the form

    V = f(a) p(z / a) (x + iy)^m,

where a is the radius or the major semi-axis through the point, and p the m-th
derivative of a Legendre polynomial. Nothing in it divides by sin θ, so points
on the axis need no special case.
"""

from collections.abc import Callable

import numpy as np

from .._utils.types import FloatArray
from .patterns import n_harmonics

MU_0 = 4e-7 * np.pi

# From a column of degrees l and one m, to f and df/da at every point.
Radial = Callable[[np.ndarray, int], tuple[FloatArray, FloatArray]]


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
