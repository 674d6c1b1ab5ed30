"""The most probable rotation of a set of patterns."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm
from scipy.sparse.linalg import LinearOperator, cg

from ..._utils.types import FloatArray, IntArray
from .constants import (
    EYE_FIELD_SHARE,
    EYE_ODDS,
    EYE_SHARE,
    MAX_ROTATED,
    N_JOINT_TURNS,
    N_SWEEPS,
    NEAR_DOUBT,
    NEAR_DOUBT_RANGE,
    PURE_HISS,
    TIMING_ODDS,
)

BRAIN, EXTERNAL, ARTEFACT, NEAR, EYES = range(5)


@dataclass(frozen=True)
class Priors:
    """Zero-mean Gaussian priors on a pattern's shape, in the excess's coordinates.

    After the precisions, ``forms`` give a mixture's power over the usual; the shares
    of its waveform that are unlike a brain's, and slow; the part of that power which
    the eyes could make; and the waveform's share in each frequency band.
    """

    forms: FloatArray  # (n_priors + 4 + n_bands, r, r)
    volumes: FloatArray  # log det / n_channels
    kinds: IntArray
    doubts: FloatArray
    band_weights: FloatArray  # independent samples / n_channels

    def cost(self, lengths: FloatArray) -> FloatArray:
        """Return −2 log p / n_channels from aᵀ K⁻¹ a, with the scale left free."""
        count, logs = len(self.kinds), np.log(np.maximum(lengths, 1e-300))
        volumes, doubts, kinds = (
            x.reshape(-1, *[1] * (lengths.ndim - 1))
            for x in (self.volumes, self.doubts, self.kinds)
        )
        size, (power, unlike_brain, slow, of_eyes) = (
            logs[count],
            lengths[count : count + 4],
        )
        odds = doubts * np.maximum(size, 0)
        usual = np.clip(1 - size / NEAR_DOUBT_RANGE, 0, 1) * (unlike_brain < PURE_HISS)
        odds += (kinds == NEAR) * NEAR_DOUBT * usual
        odds += (kinds == BRAIN) * TIMING_ODDS * unlike_brain
        elsewhere = np.maximum(EYE_FIELD_SHARE - of_eyes / np.maximum(power, 1e-300), 0)
        odds += (kinds == EYES) * EYE_ODDS * (EYE_SHARE - slow + 3 * elsewhere)
        # Mixing sources of unlike spectra makes each waveform less probable.
        spectral = np.tensordot(self.band_weights, logs[count + 4 :], 1)
        return logs[:count] + volumes + odds + spectral

    def slopes(self, lengths: FloatArray, choice: IntArray) -> FloatArray:
        """Return the cost's derivative by each length, for columns of chosen priors."""
        count, slopes = len(self.kinds), np.zeros(lengths.shape)
        own, inverse = np.arange(len(choice)), 1 / np.maximum(lengths, 1e-300)
        slopes[choice, own] = inverse[choice, own]
        slopes[count + 1] = TIMING_ODDS * (self.kinds[choice] == BRAIN)
        slopes[count + 2] = -EYE_ODDS * (self.kinds[choice] == EYES)
        slopes[count + 4 :] = self.band_weights[:, np.newaxis] * inverse[count + 4 :]
        return slopes

    def total(self, rotation: FloatArray) -> float:
        """Return the cost of all columns, each under its best prior."""
        return float(self.cost(self.lengths(rotation)).min(axis=0).sum())

    def lengths(self, columns: FloatArray) -> FloatArray:
        """Return aᵀ K⁻¹ a, shape (n_forms, n_columns)."""
        return np.einsum("ij,pij->pj", columns, self.forms @ columns)


def _best_turns(
    priors: Priors, ii: FloatArray, ij: FloatArray, jj: FloatArray
) -> FloatArray:
    """Return angles for pairs of columns, from forms of shape (n_forms, n_pairs)."""
    # A strong column makes the minimum too sharp for a grid, so the candidates
    # are the exact minima under each prior.
    pairs = np.arange(ii.shape[1])
    angles = 0.5 * np.arctan(2 * ij / (ii - jj + 1e-300))
    # Where two waveforms have the same share of something, its angle is rounding.
    shares = slice(len(priors.kinds) + 1, len(priors.kinds) + 3)
    angles[shares] *= np.abs(ij[shares]) > 1e-9
    angles = np.vstack([0 * pairs, angles])
    for _ in range(3):
        c, s = np.cos(angles), np.sin(angles)
        mixed = 2 * c * s * ij[:, np.newaxis]
        first = c * c * ii[:, np.newaxis] + mixed + s * s * jj[:, np.newaxis]
        second = s * s * ii[:, np.newaxis] - mixed + c * c * jj[:, np.newaxis]
        costs = priors.cost(first), priors.cost(second)
        at = np.argmin(costs[0].min(axis=0) + costs[1].min(axis=0), axis=0)
        p, q = (cost[:, at, pairs].argmin(axis=0) for cost in costs)
        best = angles[at, pairs]
        # Bounding each log by its tangent gives a better angle in closed form.
        slopes = priors.slopes(first[:, at, pairs], p)
        slopes -= priors.slopes(second[:, at, pairs], q)
        y, x = 2 * np.sum(slopes * ij, axis=0), np.sum(slopes * (ii - jj), axis=0)
        angles = np.array([best, 0.5 * np.arctan2(-y, -x)])
    return best


def _rounds(count: int) -> Iterator[tuple[IntArray, IntArray]]:
    """Yield sets of pairs that share no column, until every pair has met."""
    for total in range(1, 2 * count - 2):
        first = np.arange(max(0, total - count + 1), (total + 1) // 2)
        yield first, total - first


def _sweep(priors: Priors, start: FloatArray) -> FloatArray:
    """Turn each pair of columns once, so as to make them more probable."""
    rotation, forms = start.copy(), start.T @ priors.forms @ start
    for i, j in _rounds(min(len(start), MAX_ROTATED)):
        angles = _best_turns(priors, forms[:, i, i], forms[:, i, j], forms[:, j, j])
        c, s = np.cos(angles), np.sin(angles)
        for x in (rotation, forms, forms.swapaxes(1, 2)):
            left, right = x[..., i], x[..., j]
            x[..., i], x[..., j] = c * left + s * right, c * right - s * left
    return rotation


def _turn_together(priors: Priors, rotation: FloatArray) -> FloatArray:
    """Take a Gauss–Newton step in all angles, each column keeping its prior.

    Pairs alone creep where a pattern must be cleared of several others at once.
    """
    count, lengths = len(rotation), priors.lengths(rotation)
    choice = priors.cost(lengths).argmin(axis=0)
    turned = rotation.T @ priors.forms @ rotation
    slopes, n_bands = priors.slopes(lengths, choice), len(priors.band_weights)
    gradient = np.einsum("pj,pji->ji", slopes, turned)
    convex = slice(len(priors.kinds) + 2)
    forms = np.tensordot(slopes[convex].T, turned[convex], 1)
    ratios = lengths[-n_bands:, :, np.newaxis] / lengths[-n_bands:, np.newaxis]
    spectral = np.tensordot(priors.band_weights, ratios + 1 / ratios - 2, 1).ravel()

    def skew(x: FloatArray) -> FloatArray:
        return (x - x.T).ravel()

    def curvature(angles: FloatArray) -> FloatArray:
        return (
            skew((forms @ angles.reshape(count, count, 1))[..., 0]) + spectral * angles
        )

    diagonals = np.einsum("jii->ji", forms)
    scales, shape = (diagonals + diagonals.T).ravel() + spectral, (count**2, count**2)
    angles = cg(
        LinearOperator(shape, curvature, dtype=float),
        -skew(gradient),
        maxiter=40,
        M=LinearOperator(shape, lambda x: x / scales, dtype=float),
    )[0].reshape(count, count)
    tried = [rotation, *(rotation @ expm(size * angles.T) for size in (1, 2))]
    return min(tried, key=priors.total)


def _climb(priors: Priors, rotation: FloatArray) -> FloatArray:
    for _ in range(N_SWEEPS):
        rotation = _sweep(priors, rotation)
        for _ in range(N_JOINT_TURNS):
            rotation = _turn_together(priors, rotation)
    return rotation


def best_rotation(priors: Priors, start: FloatArray | None) -> FloatArray:
    """Return the more probable rotation from two starts.

    As found, the columns are in order of strength, which keeps sources of unlike
    strength apart. Ordered by how brain-like they are, weak ones come apart too.
    """
    if start is None:
        brain = priors.forms[np.flatnonzero(priors.kinds == BRAIN)[1]]
        start = np.linalg.eigh(brain)[1][:, ::-1]
    rotations = [_climb(priors, x) for x in (np.eye(len(start)), start)]
    return min(rotations, key=priors.total)
