"""Predicting each channel from the others, as OTP and SNS both do."""

import numpy as np

from .._utils.linalg import floored_inverse, to_correlation
from .._utils.types import FloatArray, IntArray


def residual_filter(cov: FloatArray) -> FloatArray:
    """Return the matrix that keeps what all the other channels cannot predict."""
    # One inverse holds every regression: row i of the precision matrix, scaled
    # to 1 at i, is channel i minus its best prediction.
    precision = floored_inverse(cov)
    varies = np.diag(cov) > 0
    residual = precision / np.diag(precision)[:, np.newaxis]
    return np.where(np.outer(varies, varies), residual, np.eye(len(cov)))


def local_residual_filter(cov: FloatArray, neighbours: IntArray) -> FloatArray:
    """Do as :func:`residual_filter`, predicting channel i from ``neighbours[i]``."""
    correlation, deviation = to_correlation(cov)
    rows = np.arange(len(cov))[:, np.newaxis]
    local = correlation[neighbours[:, :, np.newaxis], neighbours[:, np.newaxis]]
    local += 1e-13 * np.eye(neighbours.shape[1])
    weights = np.linalg.solve(local, correlation[rows, neighbours][..., np.newaxis])
    matrix = np.eye(len(cov))
    matrix[rows, neighbours] = -weights[..., 0]
    return matrix * deviation[:, np.newaxis] / deviation
