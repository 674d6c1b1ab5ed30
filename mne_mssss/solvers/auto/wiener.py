"""Foster's inverse in coordinates where brain and disturbance are uncorrelated."""

import numpy as np

from ..._utils.linalg import eigh_descending, svd
from ..._utils.types import FloatArray
from .constants import BREAK_EVEN, MIN_GAIN, MIN_RATIO


def visible_components(
    white_brain: FloatArray, shrinkage: float
) -> tuple[FloatArray, FloatArray]:
    """Return the mixtures of brain patterns that stand out from the disturbance.

    Parameters
    ----------
    white_brain : array, shape (n_channels, n_patterns)
        A square root of the brain's covariance, whitened by the disturbance's.
    shrinkage : float
        As for :func:`wiener_inverse`.

    Returns
    -------
    weights : array, shape (n_patterns, n_components)
        Orthonormal columns, the best seen first.
    spectrum : array, shape (n_channels,)
        All singular values.
    """
    ratios, vectors = eigh_descending(white_brain @ white_brain.T)
    least = max(BREAK_EVEN * shrinkage, MIN_RATIO, 1e-13 * ratios[0])
    count = max(1, int(np.sum(ratios > least)))
    spectrum = np.sqrt(np.maximum(ratios, 0.0))
    return white_brain.T @ vectors[:, :count] / spectrum[:count], spectrum


def wiener_inverse(
    brain: FloatArray, whiten: FloatArray, shrinkage: float
) -> FloatArray:
    """Return (Sᵀ Q⁻¹ S + μ I)⁻¹ Sᵀ Q⁻¹ for moments of unit variance.

    A component with signal-to-disturbance ratio λ gets the gain λ / (λ + μ): the
    least squared error at μ = 1, and unit gain at μ = 0. No gain is under one half.
    """
    u, s, vt = svd(whiten @ brain)
    gain = s**2 / (s**2 + shrinkage)
    # The floor fades out below break-even, where a moved head can put a component.
    fade = s**2 / np.maximum(s**2, BREAK_EVEN * shrinkage)
    return (vt.T * (np.maximum(gain, MIN_GAIN * fade) / s)) @ u.T @ whiten
