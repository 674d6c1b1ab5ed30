"""Telling brain sources from interference among strong components.

The excess covariance E Eᵀ fixes its sources' patterns only up to a rotation of
the columns of E. Here the rotation is the one that makes each pattern most
probable as a brain field, an external field or a sensor artefact. Geometry alone
cannot do this, since a 2 % calibration error on strong interference outweighs
the brain; that the sources are uncorrelated in time supplies the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ..._utils.types import BoolArray, FloatArray, IntArray
from .constants import CALIBRATION_ERRORS, MAX_ROTATED, N_SWEEPS

BRAIN, EXTERNAL, ARTEFACT = range(3)


@dataclass(frozen=True)
class _Priors:
    """Zero-mean Gaussian priors on a pattern's shape, in the excess's coordinates."""

    precisions: FloatArray  # (n_priors, r, r)
    volumes: FloatArray  # log det / n_channels
    kinds: IntArray

    def cost(self, lengths: FloatArray) -> FloatArray:
        """Return −2 log p / n_channels from aᵀ K⁻¹ a, with the scale left free."""
        return np.log(np.maximum(lengths, 1e-300)) + self.volumes[:, np.newaxis]

    def lengths(self, columns: FloatArray) -> FloatArray:
        """Return aᵀ K⁻¹ a, shape (n_priors, n_columns)."""
        return np.einsum("ij,pij->pj", columns, self.precisions @ columns)

    def marginal(self, count: int, n_channels: int) -> "_Priors":
        """Return the priors when any amount of the later columns may be mixed in."""
        own, rest = (
            self.precisions[:, :count, :count],
            self.precisions[:, count:, count:],
        )
        cross = self.precisions[:, count:, :count]
        volumes = self.volumes * n_channels + np.linalg.slogdet(rest)[1]
        return _Priors(
            own - cross.transpose(0, 2, 1) @ np.linalg.solve(rest, cross),
            volumes / (n_channels - rest.shape[1]),
            self.kinds,
        )


def with_calibration_error(cov: FloatArray, error: float) -> FloatArray:
    """Return a covariance at unit trace, with a relative error on every channel.

    The error is the same on all, since a gradiometer leaks the uniform field
    about as much as a magnetometer misreads it.
    """
    return cov / np.trace(cov) + error**2 / len(cov) * np.eye(len(cov))


def _priors(patterns: FloatArray, shapes: Sequence[tuple[int, FloatArray]]) -> _Priors:
    n = len(patterns)
    precisions, volumes, kinds = [patterns.T @ patterns * n], [-np.log(n)], [ARTEFACT]
    for kind, cov in shapes:
        for error in CALIBRATION_ERRORS:
            root = np.linalg.cholesky(with_calibration_error(cov, error))
            white = solve_triangular(root, patterns, lower=True)
            precisions.append(white.T @ white)
            volumes.append(2 * np.log(np.diag(root)).sum() / n)
            kinds.append(kind)
    return _Priors(np.array(precisions), np.array(volumes), np.array(kinds))


def _best_turn(priors: _Priors, pair: FloatArray) -> float:
    """Return the angle for two columns, from their (n_priors, 2, 2) precisions."""
    ii, ij, jj = pair[:, 0, :1], pair[:, 0, 1:], pair[:, 1, 1:]
    # A strong column makes the minimum too sharp for a grid, so the candidates
    # are the exact minima under each prior, and the angles halfway between.
    exact = 0.5 * np.arctan(2 * ij / (ii - jj + 1e-300)).ravel()
    angles = np.r_[0.0, np.add.outer(exact, exact).ravel() / 2]
    for _ in range(2):
        c, s = np.cos(angles), np.sin(angles)
        first = c * c * ii + 2 * c * s * ij + s * s * jj
        second = s * s * ii - 2 * c * s * ij + c * c * jj
        costs = priors.cost(first), priors.cost(second)
        at = np.argmin(costs[0].min(axis=0) + costs[1].min(axis=0))
        p, q, best = costs[0][:, at].argmin(), costs[1][:, at].argmin(), angles[at]
        # Bounding each log by its tangent gives a better angle in closed form.
        y = 2 * (ij[p, 0] / first[p, at] - ij[q, 0] / second[q, at])
        x = (ii - jj)[p, 0] / first[p, at] - (ii - jj)[q, 0] / second[q, at]
        angles = np.array([best, 0.5 * np.arctan2(-y, -x)])
    return float(best)


def _climb(priors: _Priors, start: FloatArray) -> FloatArray:
    """Turn pairs of columns so as to make them more probable."""
    count = len(start)
    rotation, precisions = start.copy(), start.T @ priors.precisions @ start
    for _ in range(N_SWEEPS):
        for pair in map(list, combinations(range(min(count, MAX_ROTATED)), 2)):
            angle = _best_turn(priors, precisions[:, pair][:, :, pair])
            c, s = np.cos(angle), np.sin(angle)
            turn = np.array([[c, -s], [s, c]])
            rotation[:, pair] = rotation[:, pair] @ turn
            precisions[:, :, pair] = precisions[:, :, pair] @ turn
            precisions[:, pair] = turn.T @ precisions[:, pair]
    return rotation


def _rotate(priors: _Priors) -> FloatArray:
    """Return the more probable rotation from two starts.

    As found, the columns are in order of strength, which keeps sources of unlike
    strength apart. Ordered by how brain-like they are, weak ones come apart too.
    """
    by_likeness = np.linalg.eigh(priors.precisions[priors.kinds == BRAIN][1])[1][
        :, ::-1
    ]
    rotations = [
        _climb(priors, start) for start in (np.eye(len(by_likeness)), by_likeness)
    ]
    return min(
        rotations, key=lambda x: priors.cost(priors.lengths(x)).min(axis=0).sum()
    )


def _undo_chance(
    forms: FloatArray, is_brain: BoolArray, n_samples: float
) -> FloatArray:
    """Return Δ, where Δ[i, j] of pattern i is to be added to pattern j.

    In a finite recording independent sources are correlated by about 1/√n_samples,
    which mixes that much of each into the other's pattern. Δ minimises the priors'
    quadratic ``forms``, one for each j, plus n_samples (Δ[i, j] + Δ[j, i])².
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
    change = np.zeros(free.shape)
    change[i, j] = -np.linalg.solve(hessian, forms[j, i, j])
    return change


def attribute(
    excess: FloatArray,
    known: FloatArray,
    shapes: Sequence[tuple[int, FloatArray]],
    n_samples: float,
) -> tuple[FloatArray, IntArray]:
    """Split an excess covariance into sources, and name the kind of each.

    Parameters
    ----------
    excess : array, shape (n_channels, n_sources)
        A square root of the excess covariance.
    known : array, shape (n_channels, n_known)
        Interference patterns that were measured without a subject.
    shapes : list of tuple
        A kind, and a covariance that gives a usual shape of its patterns.
    n_samples : float
        The number of independent samples.

    Returns
    -------
    patterns : array, shape (n_channels, n_sources)
        Each source's field at its rms amplitude.
    kinds : array, shape (n_sources,)
        BRAIN, EXTERNAL or ARTEFACT.
    """
    n_channels, count = excess.shape
    if not count:
        return excess, np.zeros(0, int)
    patterns = np.c_[excess, known]
    priors = _priors(patterns, shapes)
    apart = priors.marginal(count, n_channels)
    rotation = _rotate(apart)
    lengths = apart.lengths(rotation)
    choice = apart.cost(lengths).argmin(axis=0)
    is_brain = np.r_[priors.kinds[choice] == BRAIN, np.zeros(known.shape[1], bool)]
    mixing = block_diag(rotation, np.eye(known.shape[1]))
    forms = mixing.T @ priors.precisions[choice] @ mixing
    forms *= n_channels / lengths[choice, np.arange(count)][:, np.newaxis, np.newaxis]
    change = _undo_chance(forms, is_brain, n_samples)
    return patterns @ mixing @ (np.eye(*change.shape) + change), priors.kinds[choice]
