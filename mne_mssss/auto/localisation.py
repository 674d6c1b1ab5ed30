"""Finding the few sources, in the brain or around it, that explain strong patterns."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._utils.linalg import eigh_descending, gram, product, unit_columns, whitener
from .._utils.threads import map_work
from .._utils.types import FloatArray, IntArray
from ..forward.patterns import MODEL_ERROR
from .prior import SourceSet

# A sensor 2 cm from a source misreads it by this share if it is misplaced by 1 mm.
LOCAL_ERROR = 0.1
_N_STEPS = 16
# To save time, each step keeps this share of the sources, until so many are left. The
# counts are fixed, since a step more or less would be a cliff. Half as many would lose
# cortex, whose power is spread over many sources.
_KEPT_SHARE, _MANY = 0.75, 1000
_MOST_DIRECTIONS = 320  # the others hold little but noise
_AT_ONCE = 200


def _parts(indices: IntArray) -> list[IntArray]:
    """Return a few of the sources at a time: copies of all would be large."""
    return np.array_split(indices, 1 + len(indices) // _AT_ONCE)


def _as_seen(
    sets: Sequence[SourceSet], active: IntArray, rows: FloatArray | None = None
) -> FloatArray:
    """Return some sources' fields along some rows, shape (n_active, 3, n_rows)."""
    n = len(sets[0].fields)
    seen = np.empty((len(active), 3, n if rows is None else len(rows)))
    starts = np.cumsum([0, *(len(x.positions) for x in sets)])
    owners = np.searchsorted(starts, active, "right") - 1

    def fill(part: IntArray) -> None:
        owner = owners[part[0]]
        columns = 3 * (active[part, np.newaxis] - starts[owner]) + np.arange(3)
        fields = sets[owner].fields.take(columns.ravel(), axis=1).T
        fields = fields if rows is None else fields @ rows.T
        seen[part] = fields.reshape(len(part), 3, -1)

    parts = [x for k in np.unique(owners) for x in _parts(np.flatnonzero(owners == k))]
    map_work(fill, parts, "Localising")
    return seen


def _directions(
    fields: FloatArray, damp: FloatArray, targets: FloatArray
) -> FloatArray:
    """Return orthonormal rows that hold the targets and nearly all of the fields."""
    spread = product(product(damp, gram(fields.reshape(-1, len(damp)).T)), damp.T)
    axes = eigh_descending(spread / np.trace(spread) + targets @ targets.T)[1]
    return axes[:, :_MOST_DIRECTIONS].T


def _covariance(fields: FloatArray, power: FloatArray, part: IntArray) -> FloatArray:
    root = fields[part] * np.sqrt(power[part, np.newaxis, np.newaxis])
    return (root := root.reshape(-1, fields.shape[2])).T @ root


def _shares(
    fields: FloatArray, whiten: FloatArray, targets: FloatArray, part: IntArray
) -> FloatArray:
    """Return each source's observed and expected share of the targets."""
    white = fields[part].reshape(-1, len(whiten)) @ whiten.T
    both = (x.reshape(len(part), -1) for x in (white @ targets, white))
    return np.array([np.einsum("ij,ij->i", x, x) for x in both])


def localise(
    sets: Sequence[SourceSet],
    allowed: FloatArray,
    patterns: FloatArray,
    weights: FloatArray,
    nuisance: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Return the few source powers that explain some patterns, whatever their sizes.

    Brain and surroundings compete in one fit. Each alone could imitate the other.

    Parameters
    ----------
    sets : list of SourceSet
    allowed : array, shape (n_sources,)
        From 0 to 1 how far each source takes part, for all the sets in turn.
    patterns : array, shape (n_channels, n_patterns)
    weights : array, shape (n_patterns,)
        How much each counts.
    nuisance : array, shape (n_channels, n_nuisance)
        As much of these may be mixed into a pattern of unit length.

    Returns
    -------
    powers : array, shape (n_sources,)
    allowed : array, shape (n_sources,)
        For a further fit. It falls to zero as a source comes near to being dropped.
    """
    noise, chosen = MODEL_ERROR**2 / len(patterns), np.flatnonzero(allowed)
    # Under an error that is the same on all channels, sources just outside the skull
    # would be found above any shallow dipole, to fit the nearest sensors' errors.
    local = LOCAL_ERROR**2 * unit_columns(patterns) ** 2 @ (weights / weights.sum())
    damp = whitener(np.diag(1 + local / noise) + nuisance @ nuisance.T / noise)[1]
    targets = unit_columns(damp @ patterns) * np.sqrt(weights / weights.sum())
    if len(damp) > _MOST_DIRECTIONS:
        # One in a few of many sources shows their directions as well as all would.
        some = _as_seen(sets, chosen[:: 1 + len(chosen) // 1500])
        rows = _directions(some, damp, targets)
        damp, targets = rows @ damp, rows @ targets
    fields = _as_seen(sets, chosen, damp)
    power = allowed[chosen].copy()
    power /= np.einsum("i,ijk,ijk", power, fields, fields)
    for step in range(1, _N_STEPS + 1):
        parts = _parts(active := np.flatnonzero(power))
        cov = noise * np.eye(len(damp))
        for some in map_work(partial(_covariance, fields, power), parts, "Localising"):
            cov += some
        whiten = whitener(cov)[1]
        work = partial(_shares, fields, whiten, whiten @ targets)
        observed, expected = np.hstack(map_work(work, parts, "Localising"))
        power[active] *= observed / np.maximum(expected, 1e-300)  # MacKay's update
        shares = power[active] * expected
        count = max(int(allowed.sum() * _KEPT_SHARE**step), _MANY)
        least = np.sort(shares)[-count - 1] if len(shares) > count else 0.0
        # Weak sources are tapered, since the later steps would magnify any jump.
        least = max(least, 1e-5 * shares.max())
        power[active] *= np.interp(shares, (least, 2 * least), (0, 1))
    powers, left = np.zeros((2, len(allowed)))
    powers[chosen] = power
    left[chosen[active]] = np.interp(shares, (least, 10 * least), (0, 1))
    return powers, left


def source_covariance(sources: SourceSet, powers: FloatArray) -> FloatArray:
    """Return the covariance of independent sources with three patterns each."""
    used = np.repeat(powers > 0, 3)
    return gram(sources.fields[:, used] * np.repeat(np.sqrt(powers), 3)[used])
