"""Where strong patterns come from, by sparse Bayesian learning."""

from collections.abc import Iterator

import numpy as np

from ..._utils.linalg import eigh_descending, unit_columns, whitener
from ..._utils.types import BoolArray, FloatArray, IntArray
from .prior import MODEL_ERROR

# A sensor 2 cm from a source misreads it by this share if it is misplaced by 1 mm.
LOCAL_ERROR = 0.1
_N_STEPS = 16
# To save time, each step drops about the weakest quarter of more sources than this.
_MANY = 500
_MOST_DIRECTIONS, _AT_ONCE = 320, 400


def localise(
    sources: FloatArray,
    allowed: BoolArray,
    patterns: FloatArray,
    weights: FloatArray,
    nuisance: FloatArray,
) -> FloatArray:
    """Return the few source powers that explain some patterns, whatever their sizes.

    Brain and surroundings compete in one fit. Each alone could imitate the other.

    Parameters
    ----------
    sources : array, shape (n_channels, 3 * n_sources)
    allowed : array of bool, shape (n_sources,)
    patterns : array, shape (n_channels, n_patterns)
    weights : array, shape (n_patterns,)
        How much each counts.
    nuisance : array, shape (n_channels, n_nuisance)
        As much of these may be mixed into a pattern of unit length.

    Returns
    -------
    powers : array, shape (n_sources,)
    """
    n, active = len(sources), np.flatnonzero(allowed)
    noise = MODEL_ERROR**2 / n
    # Under an error that is the same on all channels, sources just outside the skull
    # would be found above any shallow dipole, to fit the nearest sensors' errors.
    local = LOCAL_ERROR**2 * unit_columns(patterns) ** 2 @ (weights / weights.sum())
    damp = whitener(np.diag(1 + local / noise) + nuisance @ nuisance.T / noise)[1]
    targets = unit_columns(damp @ patterns) * np.sqrt(weights / weights.sum())

    def blocks() -> Iterator[tuple[IntArray, FloatArray]]:
        """Yield a few of the active sources at a time: copies of all would be large."""
        for part in np.array_split(np.arange(len(active)), 1 + len(active) // _AT_ONCE):
            yield (
                part,
                sources[:, (3 * active[part, np.newaxis] + np.arange(3)).ravel()],
            )

    def covariance(power: FloatArray) -> FloatArray:
        roots = (x * np.repeat(np.sqrt(power[part]), 3) for part, x in blocks())
        return damp @ sum(x @ x.T for x in roots) @ damp.T

    spread = covariance(np.ones(len(active)))
    power = np.full(len(active), 1 / np.trace(spread))
    if n > _MOST_DIRECTIONS:  # the others hold little but noise
        spread += len(active) * targets @ targets.T
        axes = eigh_descending(spread)[1][:, :_MOST_DIRECTIONS].T
        sources, targets = axes @ damp @ sources, axes @ targets
        damp = np.eye(n := _MOST_DIRECTIONS)
    for _ in range(_N_STEPS):
        whiten = whitener(covariance(power) + noise * np.eye(n))[1]
        rows, seen = whiten @ damp, (whiten @ targets).T
        observed, expected = np.empty((2, len(active)))
        for part, fields in blocks():
            white = rows @ fields
            for sums, x in ((observed, seen @ white), (expected, white)):
                sums[part] = np.einsum("ij,ij->j", x, x).reshape(-1, 3).sum(axis=1)
        power *= observed / np.maximum(expected, 1e-300)  # MacKay's update
        shares = power * expected
        least = np.quantile(shares, 0.25) if len(shares) > _MANY else 0.0
        # They fade out: the later steps would magnify any jump.
        least = max(least / 1.5, 1e-5 * shares.max())
        power *= np.interp(shares, (least, 2 * least), (0, 1))
        power, active = power[power > 0], active[power > 0]
    powers = np.zeros(len(allowed))
    powers[active] = power
    return powers


def source_covariance(fields: FloatArray, powers: FloatArray) -> FloatArray:
    """Return the covariance of independent sources with three patterns each."""
    used = np.repeat(powers > 0, 3)
    root = fields[:, used] * np.repeat(np.sqrt(powers), 3)[used]
    return root @ root.T
