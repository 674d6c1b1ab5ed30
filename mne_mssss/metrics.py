"""Measures of a basis or of a filter's effect, on arrays.

Channels are rows throughout. Put magnetometers and gradiometers on one scale
first, or pass one type at a time.
"""

import numpy as np
from numpy.typing import ArrayLike

from ._utils.linalg import condition_number as basis_condition
from ._utils.linalg import orthonormal, unit_columns
from ._utils.types import FloatArray

__all__ = [
    "condition_number",
    "pairwise_angle_norm",
    "pairwise_angles",
    "reconstruction_noise",
    "shielding_factor",
    "signal_to_noise",
    "spectral_shielding_factor",
    "subspace_angles",
]


def _matrices(*values: ArrayLike, same_shape: bool = False) -> list[FloatArray]:
    arrays = [np.asarray(value, float) for value in values]
    if not all(a.ndim in (1, 2) and a.size and np.isfinite(a).all() for a in arrays):
        raise ValueError(
            "Pass finite arrays of shape (n_channels, n), such as get_data()."
        )
    arrays = [array.reshape(len(array), -1) for array in arrays]
    if len({array.shape if same_shape else len(array) for array in arrays}) > 1:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise ValueError(f"The shapes {shapes} do not match. Pass the same channels.")
    return arrays


def _ratio(top: ArrayLike, bottom: ArrayLike) -> FloatArray:
    with np.errstate(divide="ignore"):
        return np.divide(top, bottom)


def shielding_factor(before: ArrayLike, after: ArrayLike) -> float:
    """Return the ratio of the signal vector's norms, averaged over time.

    This is eq. 12 of Helle et al. (2021), who take the magnetometers during the
    largest swing of the interference.

    Parameters
    ----------
    before, after : array, shape (n_channels, n_times)
        The data before and after filtering.

    Returns
    -------
    factor : float
        The shielding factor.

    References
    ----------
    - Helle et al. (2021): https://doi.org/10.1109/TBME.2020.3040373

    Examples
    --------
    >>> from mne_mssss import metrics
    >>> metrics.shielding_factor([[6.0], [8.0]], [[0.0], [2.0]])
    5.0
    """
    norms = [
        np.linalg.norm(x, axis=0) for x in _matrices(before, after, same_shape=True)
    ]
    return float(np.mean(_ratio(*norms)))


def spectral_shielding_factor(
    before: ArrayLike, after: ArrayLike, sfreq: float, frequency: float
) -> float:
    """Return the ratio of the amplitudes at one frequency (Helle 2021, eq. 13).

    Parameters
    ----------
    before, after : array, shape (n_channels, n_times)
        The data before and after filtering.
    sfreq : float
        The sampling rate in Hz.
    frequency : float
        The interference's frequency in Hz.

    Returns
    -------
    factor : float
        The shielding factor, which signals at other frequencies do not affect.
    """
    arrays = _matrices(before, after, same_shape=True)
    if not 0 < frequency < sfreq / 2:
        raise ValueError(f"frequency must be between 0 and {sfreq / 2:g} Hz.")
    samples = np.arange(arrays[0].shape[1])
    probe = np.hanning(len(samples)) * np.exp(-2j * np.pi * frequency * samples / sfreq)
    sizes = [
        np.linalg.norm((x - x.mean(axis=1, keepdims=True)) @ probe) for x in arrays
    ]
    return float(_ratio(*sizes))


def condition_number(basis: ArrayLike) -> float:
    """Return the condition number of a basis with its columns at unit length.

    Parameters
    ----------
    basis : array, shape (n_channels, n_patterns)
        Field patterns.

    Returns
    -------
    condition : float
        Infinite if there are more patterns than channels.

    Examples
    --------
    >>> from mne_mssss import metrics
    >>> metrics.condition_number([[1, 0], [0, 50]])
    1.0
    """
    return basis_condition(_matrices(basis)[0])


def subspace_angles(vectors: ArrayLike, basis: ArrayLike) -> FloatArray:
    """Return the angle between each vector and the span of a basis.

    The angles go to zero for any nearly square basis, so small ones alone do not
    show that a basis is good.

    Parameters
    ----------
    vectors : array, shape (n_channels, n_vectors)
        Samples of data, or the columns of another basis.
    basis : array, shape (n_channels, n_patterns)
        Field patterns.

    Returns
    -------
    angles : array, shape (n_vectors,)
        In degrees.

    Examples
    --------
    >>> from mne_mssss import metrics
    >>> metrics.subspace_angles([[1], [1]], [[1], [0]]).round()
    array([45.])
    """
    columns, patterns = _matrices(vectors, basis)
    span = orthonormal(patterns, rtol=1e-13)
    inside = span.T @ columns
    outside = np.linalg.norm(columns - span @ inside, axis=0)
    return np.degrees(np.arctan2(outside, np.linalg.norm(inside, axis=0)))


def pairwise_angles(basis: ArrayLike) -> FloatArray:
    """Return the angle between every two columns of a basis.

    Parameters
    ----------
    basis : array, shape (n_channels, n_patterns)
        Field patterns.

    Returns
    -------
    angles : array, shape (n_patterns, n_patterns)
        In radians, from 0 to π/2.
    """
    columns = unit_columns(_matrices(basis)[0])
    angles = np.arccos(np.abs(columns.T @ columns).clip(max=1))
    np.fill_diagonal(angles, 0.0)
    return angles


def pairwise_angle_norm(basis: ArrayLike) -> float:
    """Return the Frobenius norm of :func:`pairwise_angles` (McPherson 2025, eq. 3.10).

    Parameters
    ----------
    basis : array, shape (n_channels, n_patterns)
        Field patterns.

    Returns
    -------
    norm : float
        At most (π/2) √(n (n − 1)) for n patterns.
    """
    return float(np.linalg.norm(pairwise_angles(basis)))


def signal_to_noise(signal: ArrayLike, noise: ArrayLike) -> float:
    """Return the ratio of the mean variances (McPherson 2025, eq. 4.24).

    Parameters
    ----------
    signal, noise : array, shape (n_channels, n_times)
        A stretch with the response, and one of baseline. Their lengths may differ.

    Returns
    -------
    snr : float
        A ratio of powers.

    References
    ----------
    - McPherson (2025), dissertation, University of Washington.

    Examples
    --------
    >>> from mne_mssss import metrics
    >>> metrics.signal_to_noise([[2, -2]], [[1, -1]])
    4.0
    """
    return float(_ratio(*(x.var(axis=1).mean() for x in _matrices(signal, noise))))


def reconstruction_noise(before: ArrayLike, after: ArrayLike) -> float:
    """Return how much a filter amplifies noise (McPherson 2025, eq. 2.36).

    Parameters
    ----------
    before, after : array, shape (n_channels, n_times)
        Sensor noise alone, before and after filtering.

    Returns
    -------
    gain : float
        The ratio of the norms.
    """
    first, second = _matrices(before, after, same_shape=True)
    return float(_ratio(np.linalg.norm(second), np.linalg.norm(first)))
