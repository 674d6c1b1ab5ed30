"""Dividing the strong components into brain and interference."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._utils.types import BoolArray, FloatArray, IntArray
from ...noise.excess import Excess
from .attribution import Shape, attribute
from .constants import (
    BROAD_DOUBT,
    CALIBRATION_ERRORS,
    DOMINANT_SHARE,
    FAR_ERRORS,
    FOCAL_DOUBT,
    FOCAL_REST,
    HUGE_SHARE,
    LARGEST_CURRENT,
    LOCATED_SHARE,
)
from .localisation import localise, source_covariance
from .prior import SourcePrior, unit_trace
from .rotation import ARTEFACT, BRAIN, EXTERNAL, NEAR
from .surroundings import implants, source_set
from .timing import Timing


class Separation(NamedTuple):
    """The strong components, their kinds, and the shape of the near ones together."""

    patterns: FloatArray
    kinds: IntArray
    near_cov: FloatArray


def currents_needed(patterns: FloatArray, prior: SourcePrior) -> FloatArray:
    """Return the rms moment with which a well-placed dipole would make each pattern."""
    best = np.quantile(np.sum(prior.leads**2, axis=0), 0.9)
    return np.sqrt(np.sum(patterns**2, axis=0) / best)


def beyond_cortex(patterns: FloatArray, prior: SourcePrior, total: float) -> BoolArray:
    """Tell which patterns are too strong for cortex, in themselves and beside the rest."""
    is_dominant = np.sum(patterns**2, axis=0) > HUGE_SHARE * total
    return is_dominant & (currents_needed(patterns, prior) > LARGEST_CURRENT)


def _focal_shapes(
    prior: SourcePrior,
    usual: FloatArray,
    patterns: FloatArray,
    nuisance: FloatArray,
    is_huge: bool,
) -> list[Shape]:
    """Localise patterns; return the shapes of their sources in the brain and outside."""
    brain = source_set(prior.leads, prior.positions).plus(prior.conductor)
    near = prior.near.plus(implants(prior.setup)) if is_huge else prior.near
    powers = localise(brain.plus(near).fields, patterns, nuisance)
    inside, outside = np.split(powers, [len(brain.positions)])
    return [
        Shape(
            kind,
            unit_trace(source_covariance(sources.fields, own)) + FOCAL_REST * broad,
            doubt=doubt,
        )
        for kind, sources, own, broad, doubt in (
            (BRAIN, brain, inside, unit_trace(usual), FOCAL_DOUBT),
            (NEAR, near, outside, prior.near_cov, 0.0),
        )
        if own.any()
    ]


def separate(
    excess: Excess,
    known: FloatArray,
    prior: SourcePrior,
    background: tuple[FloatArray, FloatArray],
    timing: Timing,
) -> Separation:
    """Name the kind of each component, first by broad priors and then by where it is.

    ``background`` is the covariance of the ongoing brain activity, and each sensor's
    noise.
    """
    brain, noise = background
    usual, total = prior.brain_cov + unit_trace(brain), float(np.trace(brain))
    others = [
        Shape(ARTEFACT, np.eye(len(noise)), [0.0]),
        Shape(ARTEFACT, np.diag(noise), CALIBRATION_ERRORS[-1:]),
        Shape(NEAR, prior.near_cov),
    ]
    if prior.degrees.size:
        others.append(Shape(EXTERNAL, prior.far_cov, FAR_ERRORS))
    name = partial(
        attribute, excess, known, usual_power=DOMINANT_SHARE * total, timing=timing
    )
    patterns, kinds, rotation = name([Shape(BRAIN, usual), *others])
    is_local = np.isin(kinds, (BRAIN, NEAR))
    located = patterns[
        :, is_local & (np.sum(patterns**2, axis=0) > LOCATED_SHARE * total)
    ]
    if not located.size:
        return Separation(patterns, kinds, prior.near_cov)
    is_huge = bool(beyond_cortex(located, prior, total).any())
    focal = _focal_shapes(
        prior, usual, located, np.c_[patterns[:, ~is_local], known], is_huge
    )
    broad = Shape(BRAIN, usual, doubt=BROAD_DOUBT)
    patterns, kinds, _ = name([broad, *others, *focal], start=rotation)
    near = [shape.cov for shape in focal if shape.kind == NEAR]
    return Separation(patterns, kinds, near[0] if near else prior.near_cov)
