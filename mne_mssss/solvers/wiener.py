"""Foster's inverse in coordinates where brain and disturbance are uncorrelated."""

import numpy as np

from .._linalg import eigh_descending
from .._types import FloatArray

# Below this signal-to-disturbance ratio a component would come out at under 1 %
# of its size. Dropping it costs nothing and leaves the output a definite rank.
_MIN_RATIO = 0.01


def visible_components(white_brain: FloatArray) -> FloatArray:
    """Return the mixtures of brain patterns that stand out from the disturbance.

    Parameters
    ----------
    white_brain : array, shape (n_channels, n_patterns)
        A square root of the brain's covariance, whitened by the disturbance's.

    Returns
    -------
    weights : array, shape (n_patterns, n_components)
        Orthonormal columns, the best seen first.
    """
    ratios, vectors = eigh_descending(white_brain @ white_brain.T)
    count = max(1, int(np.sum(ratios > max(_MIN_RATIO, 1e-13 * ratios[0]))))
    return white_brain.T @ vectors[:, :count] / np.sqrt(ratios[:count])


def wiener_inverse(
    brain: FloatArray, whiten: FloatArray, shrinkage: float
) -> FloatArray:
    """Return (Sᵀ Q⁻¹ S + μ I)⁻¹ Sᵀ Q⁻¹ for moments of unit variance.

    A component with signal-to-disturbance ratio λ gets the gain λ / (λ + μ): the
    least squared error at μ = 1, and unit gain at μ = 0.
    """
    u, s, vt = np.linalg.svd(whiten @ brain, full_matrices=False)
    return (vt.T * (s / (s**2 + shrinkage))) @ u.T @ whiten
