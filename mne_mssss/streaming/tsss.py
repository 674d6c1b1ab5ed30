"""Waveforms common to the internal signal and the residual (Taulu 2006)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._utils.linalg import EPS, svd, to_correlation
from .._utils.types import FloatArray

# A Gram matrix squares the condition number; beyond this one it is not trusted.
_MAX_GRAM_CONDITION = 1e10


@dataclass(frozen=True)
class SubspaceSplit:
    """Coordinates of the internal signal and of the residual.

    Attributes
    ----------
    coordinates : array, shape (n_internal + n_residual, n_good)
        Neither part holds the external signal, which would spoil a Gram matrix.
    internal, residual : array, shape (n_good, n_internal or n_residual)
        From each part's coordinates back to the sensors.
    """

    coordinates: FloatArray
    internal: FloatArray
    residual: FloatArray


@dataclass(frozen=True)
class Piece:
    """Part of a window in a split's coordinates, with its Gram matrix."""

    signals: FloatArray
    gram: FloatArray


def make_piece(subspace_split: SubspaceSplit, data: FloatArray) -> Piece:
    """Return a piece that the windows on both sides of it can share."""
    signals = subspace_split.coordinates @ data
    return Piece(signals, signals @ signals.T)


def _whiten(gram: FloatArray) -> FloatArray | None:
    correlation, deviation = to_correlation(gram)
    try:
        values, vectors = np.linalg.eigh(correlation)
    except np.linalg.LinAlgError:
        return None
    if values[0] <= values[-1] / _MAX_GRAM_CONDITION:
        return None
    return (vectors / np.sqrt(values)).T / deviation


def _time_basis(signals: FloatArray, n_channels: int) -> FloatArray:
    """Return orthonormal waveforms, with the rank rule that MNE applies."""
    u, s, _ = svd(signals.T)
    return u[:, s > EPS * max(n_channels, len(u)) * s[0]]


def common_waveforms_exact(
    internal: FloatArray, residual: FloatArray, limit: float, n_channels: int
) -> FloatArray:
    """Return the residual's waveforms that correlate by ``limit`` or more.

    Returns
    -------
    waveforms : array, shape (n_common, n_times)
        Orthonormal rows.
    """
    inner, outer = (_time_basis(x, n_channels) for x in (internal, residual))
    _, correlations, vt = svd(inner.T @ outer)
    return vt[correlations >= limit] @ outer.T


def common_waveforms(
    subspace_split: SubspaceSplit, pieces: Sequence[Piece], limit: float
) -> FloatArray:
    """Do as :func:`common_waveforms_exact`, from Gram matrices where that is safe."""
    n_channels, k = subspace_split.internal.shape
    gram = np.sum([piece.gram for piece in pieces], axis=0)
    inner, outer = _whiten(gram[:k, :k]), _whiten(gram[k:, k:])
    if inner is None or outer is None:
        signals = np.hstack([piece.signals for piece in pieces])
        # The triangular factors give the singular values that the sensors see.
        internal = np.linalg.qr(subspace_split.internal, mode="r") @ signals[:k]
        residual = np.linalg.qr(subspace_split.residual, mode="r") @ signals[k:]
        return common_waveforms_exact(internal, residual, limit, n_channels)
    cross = inner @ gram[:k, k:] @ outer.T
    _, correlations, vt = svd(cross)
    weights = vt[correlations >= limit] @ outer
    return np.hstack([weights @ piece.signals[k:] for piece in pieces])
