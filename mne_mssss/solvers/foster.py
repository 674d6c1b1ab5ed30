"""Foster's inverse (McPherson 2025, §4.2)."""

import numpy as np

from .._utils.linalg import column_norms, pinv, unit_columns, whitener
from .._utils.types import FloatArray

_MISFIT_RATIO = 10  # times the sensors' own noise power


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
    inverse = pinv(joint)
    return moment_root @ inverse[: moment_root.shape[1]]


def minimum_information_inverse(basis: FloatArray, ratio: float) -> FloatArray:
    """Return B = Sᵀ (S Sᵀ + r² I)⁺ for unit-length columns (eq. 4.19)."""
    moment_root = np.diag(1 / column_norms(basis))
    return foster_inverse(basis, moment_root, ratio * np.eye(len(basis)))


def complete_noise(
    variances: FloatArray, basis: FloatArray, cov: FloatArray
) -> FloatArray:
    """Return N from the sensors' own noise, and the data that the basis misses.

    In φ = S x + η, interference that calibration errors put outside the basis is
    noise, though no channel has it to itself. Left out of N, it would be fitted by
    the channels that seem quietest, and leak more than with least squares.
    """
    variances = np.maximum(variances, 1e-14 * np.diag(cov).max())  # noiseless data
    outside = np.linalg.qr(unit_columns(basis), "complete")[0][:, basis.shape[1] :]
    if not outside.size:
        return np.diag(variances)
    root, inverse = whitener(outside.T * variances @ outside)
    ratios, vectors = np.linalg.eigh(inverse @ outside.T @ cov @ outside @ inverse.T)
    strong = ratios > _MISFIT_RATIO
    misfit = outside @ root @ vectors[:, strong] * np.sqrt(ratios[strong] - 1)
    return np.diag(variances) + misfit @ misfit.T
