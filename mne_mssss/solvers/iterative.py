"""Iterative SSS (McPherson 2025, §2.3.4)."""

import numpy as np

from .._utils.linalg import pseudo_inverse
from .._utils.types import FloatArray, IntArray


def iterative_inverse(
    basis: FloatArray, degrees: IntArray, n_sweeps: int
) -> FloatArray:
    """Return the matrix that fits one order at a time, sweeping upwards.

    Each step fits the internal and external patterns of one order to what the
    other orders leave (eq. 2.38 to 2.40). The steps are linear, so running them
    on the identity gives the matrix for all data.

    Parameters
    ----------
    basis : array, shape (n_channels, n_patterns)
    degrees : array, shape (n_patterns,)
        The order l of each column.
    n_sweeps : int
    """
    groups = [np.flatnonzero(degrees == degree) for degree in np.unique(degrees)]
    inverses = [pseudo_inverse(basis[:, group]) for group in groups]
    moments, residual = np.zeros(basis.shape[::-1]), np.eye(len(basis))
    for _ in range(n_sweeps):
        for group, inverse in zip(groups, inverses, strict=True):
            step = inverse @ residual
            moments[group] += step
            residual -= basis[:, group] @ step
    return moments
