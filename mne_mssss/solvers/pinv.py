"""Least squares."""

import numpy as np

from .._linalg import column_norms, pinv, singular_values, unit_columns
from .._types import FloatArray


def pseudo_inverse(basis: FloatArray) -> FloatArray:
    """Return S⁺, shape (n_patterns, n_channels), for columns of any scale."""
    norms = column_norms(basis)
    return pinv(basis / norms) / norms[:, np.newaxis]


def condition_number(basis: FloatArray) -> float:
    """Return the condition number with the columns at unit length."""
    if basis.shape[1] > basis.shape[0]:
        return np.inf
    singular = singular_values(unit_columns(basis))
    return float(singular[0] / singular[-1]) if singular[-1] > 0 else np.inf
