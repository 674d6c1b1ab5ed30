"""Which points of one set are which of another, if the two differ by a rigid move.

Trying every assignment would take hours for a dozen coils. But three pairs give a pose,
and that pose gives the other pairs.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._utils.types import FloatArray, IntArray
from ..forward.coils import move
from ..forward.poses import rigid_fit

# Up to so many points, every three are tried, and so is every subset of their pairs.
MOST_EXHAUSTIVE = 7
_MOST_TRIPLES, _MOST_SEEDS, _MOST_ASSIGNMENTS = 35, 300, 20


def agreeing(moving: FloatArray, fixed: FloatArray, limit: float) -> list[list[int]]:
    """Return the likely subsets of some pairs, with three or more; the largest first.

    Of many pairs, the worst are left out one by one until the others fit, and two more.
    """
    own, found = list(range(len(moving))), list[list[int]]()
    if len(own) <= MOST_EXHAUSTIVE:
        return [
            list(x) for size in range(len(own), 2, -1) for x in combinations(own, size)
        ]
    while len(own) >= 3 and len(found) < 3:
        if (misses := rigid_fit(moving[own], fixed[own])[1]).max() < limit:
            found.append(own.copy())
        del own[misses.argmax()]
    return found


def _triples(count: int) -> list[tuple[int, ...]]:
    if count <= MOST_EXHAUSTIVE:
        return list(combinations(range(count), 3))
    rng = np.random.default_rng(0)
    return [tuple(rng.choice(count, 3, replace=False)) for _ in range(_MOST_TRIPLES)]


def _extended(few: FloatArray, many: FloatArray, limit: float) -> Iterator[IntArray]:
    """Yield for likely poses the partner of each of the fewer points, or -1."""
    own, others, tree = cdist(few, few), cdist(many, many), KDTree(many)
    np.fill_diagonal(others, np.inf)
    for a, b, c in _triples(len(few)):
        ab, ac, bc = (np.abs(others - own[x]) for x in ((a, b), (a, c), (b, c)))
        i, j = np.nonzero(ab < 2 * limit)
        errors = np.maximum(ab[i, j, np.newaxis], np.maximum(ac[i], bc[j]))
        rows, k = np.nonzero(errors < 2 * limit)
        seeds = np.c_[i[rows], j[rows], k][errors[rows, k].argsort()[:_MOST_SEEDS]]
        poses = rigid_fit(few[[a, b, c]], many[seeds])[0]
        distances, partners = tree.query(move(poses, few))
        distances[:, [a, b, c]], partners[:, [a, b, c]] = -1, seeds
        for gaps, found in zip(distances, partners, strict=True):
            # Of two that want one partner, the nearer gets it.
            order = gaps.argsort()
            first = order[np.unique(found[order], return_index=True)[1]]
            result = np.full(len(few), -1)
            result[first] = np.where(gaps[first] < 3 * limit, found[first], -1)
            yield result


def assignments(
    first: FloatArray, second: FloatArray, limit: float
) -> list[tuple[list[int], list[int]]]:
    """Return the indices of pairs that a rigid move brings within a limit."""
    if len(first) > len(second):
        return [(b, a) for a, b in assignments(second, first, limit)]
    found = {tuple(x.tolist()) for x in _extended(first, second, limit)}
    is_few = len(first) <= MOST_EXHAUSTIVE and len(second) <= MOST_EXHAUSTIVE
    likely = sorted(found, key=lambda x: (x.count(-1), x))
    pairs = set()
    for partners in map(np.array, likely if is_few else likely[:_MOST_ASSIGNMENTS]):
        rows = np.flatnonzero(partners >= 0)
        for own in agreeing(first[rows], second[partners[rows]], limit):
            pairs.add((tuple(rows[own].tolist()), tuple(partners[rows[own]].tolist())))
    return [
        (list(a), list(b))
        for a, b in sorted(pairs)
        if rigid_fit(first[list(a)], second[list(b)])[1].max() < limit
    ]
