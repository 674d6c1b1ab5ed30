"""Telling brain sources from interference among strong components.

The excess covariance E Eᵀ fixes its sources' patterns only up to a rotation of
the columns of E. Here the rotation is the one that makes each pattern most
probable as a brain field, a far or near field or a sensor artefact, and each
waveform's spectrum most distinct. Geometry alone cannot do this, since a 2 %
calibration error on strong interference outweighs the brain.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ..._utils.linalg import orthonormal, svd
from ..._utils.types import FloatArray, IntArray
from ...noise.excess import Excess
from .chance import Spectra, undo_chance
from .constants import CALIBRATION_ERRORS, LOCAL_ERROR, ROOM_BY_CHANCE, SPECTRAL_WEIGHT
from .rotation import BRAIN, Priors, best_rotation
from .timing import Timing


class Shape(NamedTuple):
    """A usual shape of the patterns of one kind.

    ``doubt`` is the cost, for each factor e, of being stronger than is usual.
    """

    kind: int
    cov: FloatArray
    errors: Sequence[float] = CALIBRATION_ERRORS
    doubt: float = 0.0


def with_calibration_error(cov: FloatArray, error: float) -> FloatArray:
    """Return a covariance at unit trace, with a relative error on every channel.

    Part of it follows each channel's own signal. The rest is the same on all, since
    a gradiometer leaks the uniform field about as much as a magnetometer misreads it.
    """
    cov = cov / np.trace(cov)
    return cov + error**2 * np.diag(
        LOCAL_ERROR * np.diag(cov) + (1 - LOCAL_ERROR) / len(cov)
    )


def _precisions(
    patterns: FloatArray, shapes: Sequence[Shape]
) -> tuple[FloatArray, FloatArray, IntArray]:
    """Return Aᵀ K⁻¹ A and log det K for each shape and error, and whose each is."""
    precisions, volumes, owners = [], [], []
    for index, shape in enumerate(shapes):
        for error in shape.errors:
            root = np.linalg.cholesky(with_calibration_error(shape.cov, error))
            white = solve_triangular(root, patterns, lower=True, check_finite=False)
            precisions.append(white.T @ white)
            volumes.append(2 * np.log(np.diag(root)).sum())
            owners.append(index)
    return np.array(precisions), np.array(volumes), np.array(owners)


def _marginal(
    precisions: FloatArray, volumes: FloatArray, count: int
) -> tuple[FloatArray, FloatArray]:
    """Return both for the first columns, if any amount of the rest may be mixed in."""
    own, rest = precisions[:, :count, :count], precisions[:, count:, count:]
    cross = precisions[:, count:, :count]
    own = own - cross.transpose(0, 2, 1) @ np.linalg.solve(rest, cross)
    return own, volumes + np.linalg.slogdet(rest)[1]


class Attribution(NamedTuple):
    """Sources: their rms fields, what each is most like, and how nearly.

    ``margins`` are the odds for the brain over the best of the other kinds.
    """

    patterns: FloatArray
    kinds: IntArray
    shapes: list[Shape]
    rotation: FloatArray
    errors: FloatArray
    margins: FloatArray


def attribute(
    excess: Excess,
    known: FloatArray,
    shapes: Sequence[Shape],
    usual_power: float,
    timing: Timing,
    eyes: FloatArray,
    start: FloatArray | None = None,
) -> Attribution:
    """Split an excess covariance into sources, and name the kind of each.

    Parameters
    ----------
    excess : Excess
    known : array, shape (n_channels, n_known)
        Interference patterns that were measured without a subject.
    shapes : list of Shape
        The first is the brain's.
    usual_power : float
        Beyond this a source is in doubt.
    timing : Timing
    eyes : array, shape (n_channels, n_patterns)
        Orthonormal patterns that hold the fields of the eyes.
    start : array, shape (n_sources, n_sources) | None
        An earlier rotation to improve on.
    """
    n_channels, count = excess.patterns.shape
    if not count:
        none, empty = np.zeros(0, int), np.zeros(0)
        return Attribution(excess.patterns, none, [], np.zeros((0, 0)), empty, empty)
    patterns = np.c_[excess.patterns, known]
    precisions, volumes, owners = _precisions(patterns, shapes)
    apart, volumes = _marginal(precisions, volumes, count)
    # Chance mixes so much of a loud room into every pattern that it would hide both
    # the pattern's size and its likeness to the eyes.
    loud, sizes, _ = svd(known)
    by_chance = sizes**2 / excess.n_independent_strong
    loud = loud[:, by_chance > ROOM_BY_CHANCE * usual_power]
    own, eyes = (x - loud @ (loud.T @ x) for x in (excess.patterns, eyes))
    powers, of_eyes = own.T @ own / usual_power, orthonormal(eyes).T @ own
    priors = Priors(
        np.array(
            [
                *apart,
                powers,
                timing.unlike_brain,
                timing.slow,
                of_eyes.T @ of_eyes / usual_power,
                *timing.shares,
            ]
        ),
        volumes / (n_channels - known.shape[1]),
        np.array([shape.kind for shape in shapes])[owners],
        np.array([shape.doubt for shape in shapes])[owners],
        SPECTRAL_WEIGHT * timing.counts / n_channels,
    )
    rotation = best_rotation(priors, start)
    lengths = priors.lengths(rotation)
    costs, inside = priors.cost(lengths), priors.kinds == BRAIN
    choice, margins = costs.argmin(axis=0), costs[~inside].min(0) - costs[inside].min(0)
    is_brain = np.r_[priors.kinds[choice] == BRAIN, np.zeros(known.shape[1], bool)]
    mixing = block_diag(rotation, np.eye(known.shape[1]))
    forms = mixing.T @ precisions[choice] @ mixing
    forms *= n_channels / lengths[choice, np.arange(count)][:, np.newaxis, np.newaxis]
    spectra = Spectra(
        rotation.T @ timing.shares @ rotation, timing.counts, lengths[len(apart)]
    )
    change = undo_chance(forms, is_brain, excess.n_independent_strong, spectra)
    found = patterns @ mixing @ (np.eye(*change.shape) + change)
    chosen = [shapes[k] for k in owners[choice]]
    errors = np.concatenate([shape.errors for shape in shapes])[choice]
    return Attribution(found, priors.kinds[choice], chosen, rotation, errors, margins)
