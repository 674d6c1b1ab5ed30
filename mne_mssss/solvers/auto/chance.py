"""Undoing what chance correlations mix between brain and interference."""

from typing import NamedTuple

import numpy as np

from ..._utils.types import BoolArray, FloatArray
from .constants import MAX_ROTATED, PURE_POWERS


class Spectra(NamedTuple):
    """The sources' waveforms, by frequency band.

    Attributes
    ----------
    shares : array, shape (n_bands, n_sources, n_sources)
        Their covariances, which sum to one.
    counts : array, shape (n_bands,)
        The independent samples in each band.
    powers : array, shape (n_sources,)
        Each source's power, over the most that ongoing activity has.
    """

    shares: FloatArray
    counts: FloatArray
    powers: FloatArray


def undo_chance(
    forms: FloatArray, is_brain: BoolArray, n_samples: float, spectra: Spectra
) -> FloatArray:
    """Return Δ, where Δ[i, j] of pattern i is to be added to pattern j.

    In a finite recording independent sources are correlated by about 1/√n_samples,
    which mixes that much of each into the other's pattern. Δ minimises the priors'
    quadratic ``forms``, one for each j, plus n_samples (Δ[i, j] + Δ[j, i])².

    A brain source that stands far above the background must also be uncorrelated with
    the interference within each band, which decides where shapes cannot.
    """
    count = len(forms)
    free = is_brain[:, np.newaxis] != is_brain[:count]
    free[MAX_ROTATED:count] = False
    free[count : count + MAX_ROTATED] = True
    free[count + MAX_ROTATED :] = free[:, MAX_ROTATED:] = False
    i, j = np.nonzero(free)
    hessian = (j[:, None] == j) * forms[j[:, None], i[:, None], i]
    mirrored = (i[:, None] == j) & (j[:, None] == i)
    hessian += n_samples * (np.eye(len(i)) + mirrored)
    gradient = forms[j, i, j]

    # With band powers s, a covariance r costs (r − Δ[i, j] sⱼ − Δ[j, i] sᵢ)² / sᵢ sⱼ.
    pairs = np.flatnonzero(i < count)
    first, second = i[pairs], j[pairs]
    powers = spectra.powers[np.where(is_brain[first], first, second)]
    counts = np.outer(spectra.counts, np.interp(powers, PURE_POWERS, (0, 1)))
    shares = spectra.shares
    weights = counts / shares[:, first, first]
    hessian[pairs, pairs] += np.sum(weights * shares[:, second, second], axis=0)
    hessian[pairs] += counts.sum(axis=0)[:, np.newaxis] * mirrored[pairs]
    gradient[pairs] -= np.sum(weights * shares[:, first, second], axis=0)

    change = np.zeros(free.shape)
    change[i, j] = -np.linalg.solve(hessian, gradient)
    return change
