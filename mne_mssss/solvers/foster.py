"""Foster's inverse (McPherson 2025, §4.2)."""

import numpy as np

from .._linalg import EPS, column_norms
from .._types import FloatArray


def foster_inverse(
    basis: FloatArray, moment_root: FloatArray, noise_root: FloatArray
) -> FloatArray:
    """Return B = X Sᵀ (S X Sᵀ + N)⁺ (eq. 4.14).

    Parameters
    ----------
    basis : array, shape (n_channels, n_patterns)
    moment_root : array, shape (n_patterns, k)
        F, with X = F Fᵀ.
    noise_root : array, shape (n_channels, j)
        M, with N = M Mᵀ.
    """
    # Aᵀ (A Aᵀ)⁺ = A⁺ for A = [S F, M], which avoids squaring the condition
    # number: interference can be 10⁵ times the noise.
    joint = np.c_[basis @ moment_root, noise_root]
    inverse = np.linalg.pinv(joint, EPS * max(joint.shape))
    return moment_root @ inverse[: moment_root.shape[1]]


def minimum_information_inverse(basis: FloatArray, ratio: float) -> FloatArray:
    """Return B = Sᵀ (S Sᵀ + r² I)⁺ for unit-length columns (eq. 4.19)."""
    moment_root = np.diag(1 / column_norms(basis))
    return foster_inverse(basis, moment_root, ratio * np.eye(len(basis)))
