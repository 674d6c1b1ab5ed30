"""Choosing the internal patterns that carry the most information.

The criterion is that of Nenonen et al. (2007), with the constants that MNE uses
to reproduce MaxFilter's choice.
"""

import numpy as np

from .._utils.linalg import column_norms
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
    norms = column_norms(basis)
    # With S = QR, the rows of R⁻¹ are those of S⁺ up to a rotation, and their
    # lengths are the noise in each moment.
    corner = np.asarray(np.linalg.qr(basis / norms, mode="r"))[-count:, -count:]
    duals = np.linalg.inv(corner) / norms[-count:, np.newaxis]
    signal = harmonic_power(count) / _SENSOR_NOISE**2
    signal[harmonic_azimuths(count) == 0] /= 2  # as MaxFilter normalises them
    kept, dropped, information = np.arange(count), [], []
    while len(kept):
        noise = np.einsum("ij,ij->i", duals, duals)
        snr = signal[kept] / noise
        information.append(np.log2(1 + snr).sum())
        if len(information) > 11 and max(information[-2:]) < 0.95 * max(information):
            break
        worst = int(np.argmin(snr))
        dropped.append(kept[worst])
        # Dropping a column projects its dual vector out of the others'.
        duals = duals - np.outer(duals @ duals[worst], duals[worst] / noise[worst])
        duals, kept = np.delete(duals, worst, axis=0), np.delete(kept, worst)
    n_dropped = np.argmax(np.array(information) >= fraction * max(information))
    return np.setdiff1d(np.arange(count), dropped[:n_dropped])
