"""Measured interference patterns added to the external basis (Helle 2021)."""

import numpy as np

from .._utils.linalg import eigh_descending, orthonormal, unit_columns
from .._utils.types import BoolArray, FloatArray

# A pattern this close to the span of the others adds nothing but rounding.
_NEW_FRACTION = 1e-4


def extend_basis(
    external: FloatArray, patterns: FloatArray
) -> tuple[FloatArray, BoolArray]:
    """Return what each pattern adds to the external space, and which add any.

    Parameters
    ----------
    external : array, shape (n_channels, n_external)
    patterns : array, shape (n_channels, n_patterns)

    Returns
    -------
    added : array, shape (n_channels, n_kept)
        Orthonormal, and orthogonal to ``external`` (eq. 9).
    kept : array of bool, shape (n_patterns,)
    """
    span = orthonormal(external)
    n_external = span.shape[1]
    kept = np.zeros(patterns.shape[1], bool)
    for index, pattern in enumerate(unit_columns(patterns).T):
        for _ in range(2):  # the second pass removes the rounding of the first
            pattern = pattern - span @ (span.T @ pattern)
        if (length := np.linalg.norm(pattern)) > _NEW_FRACTION:
            span, kept[index] = np.c_[span, pattern / length], True
    return span[:, n_external:], kept


def principal_components(cov: FloatArray, count: int, known: FloatArray) -> FloatArray:
    """Return the strongest patterns of a covariance, apart from known ones."""
    span = orthonormal(known)
    rest = np.eye(len(cov)) - span @ span.T
    values, vectors = eigh_descending(rest @ cov @ rest)
    present = values[:count] > 1e-15 * np.trace(cov)
    return vectors[:, :count][:, present]
