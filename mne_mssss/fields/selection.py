"""Choosing the internal patterns that carry the most information.

The criterion is that of Nenonen et al. (2007), with the constants that MNE uses
to reproduce MaxFilter's choice.
"""

from functools import cache

import numpy as np
from scipy.linalg import blas

from .._utils.linalg import TRUSTED_GRAM, column_norms, gram_inverse_root
from .._utils.types import FloatArray, IntArray
from .patterns import harmonic_azimuths, harmonic_degrees

_CURRENT_DENSITY = 5.91107375632e-07  # A/m²/√Hz: 100 fT at 13 cm
_BRAIN_RADIUS = 0.08
_SENSOR_NOISE = 5e-13 / 20  # T/m/√Hz, as calibrated against MaxFilter


def harmonic_power(count: int) -> FloatArray:
    """Return the power that random currents on a sphere put in each moment."""
    degree = harmonic_degrees(count)
    power = _CURRENT_DENSITY**2 * _BRAIN_RADIUS ** (2 * degree + 4)
    return power * degree / ((2 * degree + 1) ** 2 * (degree + 1))


@cache
def _signal(count: int) -> FloatArray:
    """Return the rms of each moment over that of the sensors' noise."""
    power = harmonic_power(count) / _SENSOR_NOISE**2
    power[harmonic_azimuths(count) == 0] /= 2  # as MaxFilter normalises them
    return np.sqrt(power)


def select_informative(
    internal: FloatArray, external: FloatArray, fraction: float
) -> IntArray:
    """Drop the noisiest harmonics until the information nears its peak.

    Parameters
    ----------
    internal, external : array, shape (n_channels, n_patterns)
    fraction : float
        Stop at the first set that has this share of the peak information.

    Returns
    -------
    kept : array of int
    """
    count = internal.shape[1]
    basis = np.c_[external, internal]
    duals = gram_inverse_root(basis.T @ basis, TRUSTED_GRAM)
    if duals is None:
        norms = column_norms(basis)
        corner = np.asarray(np.linalg.qr(basis / norms, mode="r"))[-count:, -count:]
        duals = np.linalg.inv(corner).T / norms[-count:]
    return select_by_duals(duals[-count:, -count:].T, fraction)


def select_by_duals(duals: FloatArray, fraction: float) -> IntArray:
    """Do as :func:`select_informative`, given the internal corner of R⁻¹.

    With S = QR, the rows of R⁻¹ are those of S⁺ up to a rotation, and their lengths
    are the noise in each moment.
    """
    count = len(duals)
    # At unit signal, the squared length of a row is one over its signal-to-noise ratio.
    duals = np.asfortranarray(duals / _signal(count)[:, np.newaxis])
    dropped, information, most = list[int](), list[float](), 0.0
    is_kept = np.ones(count, bool)
    while len(dropped) < count:
        noise = np.einsum("ij,ij->i", duals, duals)
        information.append(float(np.log1p(1 / noise[is_kept]).sum()))
        most = max(most, information[-1])
        if len(information) > 11 and max(information[-2:]) < 0.95 * most:
            break
        dropped.append(worst := int((noise * is_kept).argmax()))
        is_kept[worst], row = False, duals[worst].copy()
        # Dropping a column projects its dual vector out of the others'.
        duals = blas.dger(
            -1 / noise[worst], duals @ row, row, a=duals, overwrite_a=True
        )
    is_kept[dropped[np.argmax(np.array(information) >= fraction * most) :]] = True
    return np.flatnonzero(is_kept)
