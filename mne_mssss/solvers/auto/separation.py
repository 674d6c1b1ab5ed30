"""Dividing the strong components into brain and interference."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._utils.linalg import orthonormal, unit_columns
from ..._utils.types import BoolArray, FloatArray
from ...noise.excess import Excess
from .attribution import Attribution, Shape, attribute
from .constants import (
    BROAD_DOUBT,
    CALIBRATION_ERRORS,
    DIPOLE_SHARE,
    DOMINANT_SHARE,
    EXACT_SHARE,
    EYE_REST,
    FAR_ERRORS,
    FOCAL_DOUBT,
    FOCAL_REST,
    HUGE_SHARE,
    LARGEST_CURRENT,
    LOCATED_SHARE,
    N_EYE_SOURCES,
    ONE_SIDED,
    ROOM_ERRORS,
)
from .localisation import dipole_shares, localise, source_covariance
from .prior import SourcePrior, unit_trace
from .rotation import ARTEFACT, BRAIN, EXTERNAL, EYES, NEAR
from .surroundings import implants, source_set
from .timing import Timing


def currents_needed(patterns: FloatArray, prior: SourcePrior) -> FloatArray:
    """Return the rms moment with which a well-placed dipole would make each pattern."""
    best = np.quantile(np.sum(prior.leads**2, axis=0), 0.9)
    return np.sqrt(np.sum(patterns**2, axis=0) / best)


def beyond_cortex(patterns: FloatArray, prior: SourcePrior, total: float) -> BoolArray:
    """Tell which patterns are too strong for cortex, and far above the rest."""
    is_dominant = np.sum(patterns**2, axis=0) > HUGE_SHARE * total
    return is_dominant & (currents_needed(patterns, prior) > LARGEST_CURRENT)


def _focal_shapes(
    prior: SourcePrior,
    usual: FloatArray,
    patterns: FloatArray,
    nuisance: FloatArray,
    total: float,
) -> list[Shape]:
    """Localise patterns; return the shapes of their sources, inside and outside."""
    brain = source_set(prior.leads, prior.positions).plus(prior.conductor)
    is_dominant = np.sum(patterns**2, axis=0) > EXACT_SHARE * total
    is_huge = beyond_cortex(patterns, prior, total).any()
    near = prior.near.plus(implants(prior.setup)) if is_huge else prior.near
    fields = brain.plus(near).fields
    fits = [localise(fields, patterns, nuisance)]
    # The strongest have the most exact patterns, and need the most exact priors.
    if is_dominant.any() and not is_dominant.all():
        active, again = fits[0] > 0, np.zeros(len(fits[0]))
        again[active] = localise(
            fields[:, np.repeat(active, 3)], patterns[:, is_dominant], nuisance
        )
        fits.append(again)
    return [
        Shape(
            kind,
            unit_trace(source_covariance(sources.fields, own)) + FOCAL_REST * broad,
            doubt=doubt,
        )
        for inside, outside in (np.split(x, [len(brain.positions)]) for x in fits)
        for kind, sources, own, broad, doubt in (
            (BRAIN, brain, inside, unit_trace(usual), FOCAL_DOUBT),
            (NEAR, near, outside, prior.near_cov, 0.0),
        )
        if own.any()
    ]


def _confined_to_eyes(timing: Timing, found: Attribution) -> Timing:
    """Let only the few strongest waveforms among those taken for the eyes be theirs.

    A share of one strong blink would otherwise make any weak component look like one.
    """
    is_eye = found.kinds == EYES
    patterns = found.patterns[:, np.flatnonzero(is_eye)]
    strongest = np.linalg.eigh(patterns.T @ patterns)[1][:, -N_EYE_SOURCES:]
    span = found.rotation[:, is_eye] @ strongest
    onto = span @ span.T
    return replace(timing, slow=onto @ timing.slow @ onto + onto - np.eye(len(onto)))


def _is_one_sided(patterns: FloatArray, prior: SourcePrior) -> BoolArray:
    """Tell which patterns lie more to one side than those of two eyes can."""
    head, sensors = prior.setup.coreg.head, prior.setup.sensors
    right = np.eye(3)[0] if head.axes is None else head.axes[:, 0]
    is_right = np.zeros(len(sensors.good))
    is_right[~sensors.is_reference] = (
        prior.setup.coreg.positions - head.centre
    ) @ right > 0
    powers = np.c_[unit_columns(patterns) ** 2, np.diag(prior.eyes)]
    *shares, usual = is_right[sensors.good] @ powers
    return np.abs(np.array(shares) - usual) > ONE_SIDED


def _may_be_superficial(
    found: Attribution, others: BoolArray, known: FloatArray, prior: SourcePrior
) -> BoolArray:
    """Tell which of some components fit no prior well, but do fit one dipole.

    Few sensors see a source just under them, so no broad prior expects its pattern.
    """
    is_loose = (found.kinds == ARTEFACT) | (found.errors > CALIBRATION_ERRORS[-1])
    is_loose |= (found.kinds == EYES) & _is_one_sided(found.patterns, prior)
    if is_loose.any():
        brain = source_set(prior.leads, prior.positions).plus(prior.cortex)
        shares = dipole_shares(brain.fields, np.c_[found.patterns[:, others], known])
        is_loose[others] &= shares[: others.sum()] > DIPOLE_SHARE
    return is_loose


def separate(
    excess: Excess,
    known: FloatArray,
    room: FloatArray,
    prior: SourcePrior,
    background: tuple[FloatArray, FloatArray],
    timing: Timing,
) -> tuple[Attribution, BoolArray]:
    """Name the kind of each component, first by broad priors and then by where it is.

    The second result tells which ones the broad priors had put outside the brain.

    ``background`` is the covariance of the ongoing brain activity, and each sensor's
    noise.
    """
    brain, noise = background
    usual, total = prior.brain_cov + unit_trace(brain), float(np.trace(brain))
    others = [
        Shape(ARTEFACT, np.eye(len(noise)), [0.0]),
        Shape(ARTEFACT, np.diag(noise), CALIBRATION_ERRORS[-1:]),
        Shape(NEAR, prior.near_cov, CALIBRATION_ERRORS[1:2]),
        Shape(NEAR, prior.remote_cov),
        Shape(
            EYES,
            prior.eyes + EYE_REST * (usual + prior.remote_cov),
            CALIBRATION_ERRORS[1:],
        ),
    ]
    if prior.degrees.size:
        others.append(Shape(EXTERNAL, prior.far_cov, FAR_ERRORS))
    if room.size:
        span = orthonormal(room)
        others.append(Shape(EXTERNAL, span @ span.T, ROOM_ERRORS))
    name = partial(
        attribute,
        excess,
        known,
        usual_power=DOMINANT_SHARE * total,
        eyes=prior.eye_span,
    )
    first = name([Shape(BRAIN, usual), *others], timing=timing)
    timing = _confined_to_eyes(timing, first)
    if np.sum(first.kinds == EYES) > N_EYE_SOURCES:
        first = name([Shape(BRAIN, usual), *others], timing=timing)
    patterns, kinds = first.patterns, first.kinds
    is_local = np.isin(kinds, (BRAIN, NEAR))
    is_local |= _may_be_superficial(first, ~is_local, known, prior)
    located = patterns[
        :, is_local & (np.sum(patterns**2, axis=0) > LOCATED_SHARE * total)
    ]
    if not located.size:
        return first, kinds != BRAIN
    focal = _focal_shapes(
        prior, usual, located, np.c_[patterns[:, ~is_local], known], total
    )
    broad = Shape(BRAIN, usual, doubt=BROAD_DOUBT)
    second = name([broad, *others, *focal], timing=timing, start=first.rotation)
    shares = (first.rotation[:, kinds != BRAIN].T @ second.rotation) ** 2
    return second, shares.sum(axis=0) > 0.5
