"""The formulas that estimate moments. An operator's file names them.

Each ``solve`` function takes the internal and the external patterns, and returns the
rows for both.
"""

from collections.abc import Callable

import numpy as np

from .._utils.linalg import (
    column_norms,
    pinv,
    pseudo_inverse,
    svd,
)
from .._utils.types import FloatArray, IntArray

# From internal and external patterns at the good channels, to the matrix that
# estimates the moments of both.
Solve = Callable[[FloatArray, FloatArray], FloatArray]
# With shrinkage, components keep at least half their size or are dropped. That costs
# about 0.1 dB, and spares tools that whiten the data but not the forward model, such
# as mne.fit_dipole, from taking a shrunken component for a precise zero.
MIN_GAIN = 0.5
# The λ from which that gain gives less error than dropping the component.
BREAK_EVEN = MIN_GAIN / (2 - MIN_GAIN)
Gains = Callable[[FloatArray], FloatArray]


def least_squares(internal: FloatArray, external: FloatArray) -> FloatArray:
    """Solve by the pseudo-inverse."""
    return pseudo_inverse(np.c_[internal, external])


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


def solve_iterative(
    internal: FloatArray, external: FloatArray, degrees: IntArray, n_sweeps: int
) -> FloatArray:
    """Solve both bases order by order."""
    return iterative_inverse(np.c_[internal, external], degrees, n_sweeps)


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


def solve_foster(
    internal: FloatArray, external: FloatArray, moments: FloatArray, noise: FloatArray
) -> FloatArray:
    """Solve both bases, given the roots of the two covariances."""
    return foster_inverse(np.c_[internal, external], moments, noise)


def solve_minimum(
    internal: FloatArray, external: FloatArray, ratio: float
) -> FloatArray:
    """Solve both bases, given only the ratio of noise to signal."""
    return minimum_information_inverse(np.c_[internal, external], ratio)


def shrunken_gains(ratios: FloatArray, shrinkage: float) -> FloatArray:
    """Return λ / (λ + μ), which errs least at μ = 1, but no less than one half."""
    # The floor fades out below break-even, where a moved head can put a component.
    taper = ratios / np.maximum(ratios, BREAK_EVEN * shrinkage)
    return np.maximum(ratios / (ratios + shrinkage), MIN_GAIN * taper)


def unit_gains(ratios: FloatArray, least: float) -> FloatArray:
    """Return one, except under a ratio; files of version 7 name this formula."""
    return np.minimum(ratios / least, 1.0)


def bounded_gains(ratios: FloatArray, least: float) -> FloatArray:
    """Return one, or under a ratio so much less that the error stays bounded.

    That is λ / ``least``, but no less than √λ: a component then keeps the variance that
    it would have without interference. Were it silent, whitening would magnify it.
    """
    return np.minimum(np.maximum(ratios / least, np.sqrt(ratios)), 1.0)


def wiener_inverse(brain: FloatArray, whiten: FloatArray, gains: Gains) -> FloatArray:
    """Return (Sᵀ Q⁻¹ S)⁻¹ Sᵀ Q⁻¹ for moments of unit variance, times the gains."""
    u, s, vt = svd(whiten @ brain)
    return (vt.T * (gains(s**2) / s)) @ u.T @ whiten


def solve_wiener(
    internal: FloatArray, external: FloatArray, whiten: FloatArray, gains: Gains
) -> FloatArray:
    """Return the rows for the internal moments, and then for the external ones."""
    unmix = wiener_inverse(internal, whiten, gains)
    rest = whiten - whiten @ internal @ unmix
    return np.vstack([unmix, (whiten @ external).T @ rest])
