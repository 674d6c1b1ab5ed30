"""Where strong patterns come from, by sparse Bayesian learning."""

import numpy as np

from ..._utils.linalg import orthonormal, pseudo_inverse, unit_columns, whitener
from ..._utils.types import FloatArray
from .constants import MODEL_ERROR, N_LOCALISING_STEPS, NEGLIGIBLE_SOURCE


def localise(
    sources: FloatArray, patterns: FloatArray, nuisance: FloatArray
) -> FloatArray:
    """Return the few source powers that explain some patterns, of unit power each.

    Brain and surroundings compete in one fit. Each alone could imitate the other.

    Parameters
    ----------
    sources : array, shape (n_channels, 3 * n_sources)
    patterns : array, shape (n_channels, n_patterns)
    nuisance : array, shape (n_channels, n_nuisance)
        Any amount of these may be mixed into the patterns.

    Returns
    -------
    powers : array, shape (n_sources,)
    """
    span = orthonormal(nuisance)
    rest = np.linalg.qr(span, "complete")[0][:, span.shape[1] :]
    fields, targets = rest.T @ sources, unit_columns(rest.T @ patterns)
    n, active = len(fields), np.arange(sources.shape[1] // 3)
    power = np.full(len(active), targets.shape[1] / np.sum(fields**2))
    noise = floor = MODEL_ERROR**2 * targets.shape[1] / n
    for _ in range(N_LOCALISING_STEPS):
        root = fields * np.repeat(np.sqrt(power), 3)
        whiten = whitener(root @ root.T + noise * np.eye(n))[1]
        white, solved = whiten @ fields, whiten @ targets
        observed, expected = (
            np.sum(x**2, axis=0).reshape(-1, 3).sum(axis=1)
            for x in (solved.T @ white, white)
        )
        power *= observed / np.maximum(expected, 1e-300)
        noise = max(noise * np.sum((whiten.T @ solved) ** 2) / np.sum(whiten**2), floor)
        shares = power * expected
        most = max(len(shares) * 2 // 3, min(len(shares), n))
        keep = shares >= max(
            np.sort(shares)[-most], min(NEGLIGIBLE_SOURCE, shares.max())
        )
        fields, power, active = fields[:, np.repeat(keep, 3)], power[keep], active[keep]
    powers = np.zeros(sources.shape[1] // 3)
    powers[active] = power
    return powers


def source_covariance(fields: FloatArray, powers: FloatArray) -> FloatArray:
    """Return the covariance of independent sources with three patterns each."""
    used = np.repeat(powers > 0, 3)
    root = fields[:, used] * np.repeat(np.sqrt(powers), 3)[used]
    return root @ root.T


def dipole_shares(sources: FloatArray, patterns: FloatArray) -> FloatArray:
    """Return how much of each pattern one source explains, given all the others."""
    span = orthonormal(patterns)
    rest = (sources - span @ (span.T @ sources)).T.reshape(-1, 3, len(sources))
    # The rows of the inverse are what each pattern has that the others lack.
    own = unit_columns(pseudo_inverse(patterns).T)
    along = (sources.T @ own).reshape(len(rest), 3, -1)
    gram = rest @ rest.transpose(0, 2, 1) + 1e-4 * np.eye(3)
    odds = np.sum(along * np.linalg.solve(gram, along), axis=1).max(axis=0)
    return odds / (1 + odds)
