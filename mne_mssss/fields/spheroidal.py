"""Prolate spheroidal harmonics (McPherson 2025, eq. 3.5 and 3.6)."""

import numpy as np
from scipy.special import hyp2f1

from .._utils.types import FloatArray
from ..geometry.coils import Coils
from ..geometry.shapes import Spheroid
from .harmonics import separable_fields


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

    def radial(degree: np.ndarray, m: int) -> tuple[FloatArray, FloatArray]:
        n = -degree - 1 if internal else degree
        alpha, beta, gamma = (m - n) / 2, (m - n + 1) / 2, 0.5 - n
        series = hyp2f1(alpha, beta, gamma, t)
        factor = alpha * beta / gamma
        # Where the series is a constant, its derivative's series need not end.
        shift = factor != 0
        d_series = factor * hyp2f1(alpha + shift, beta + shift, gamma + 1, t)
        power = a ** (n - m).astype(float)
        return power * series, power / a * ((n - m) * series - 2 * t * d_series)

    return coils.weights @ separable_fields(points, normals, (a, d_a), radial, order)
