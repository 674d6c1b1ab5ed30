"""Dividing the strong patterns among the kinds of source."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..._utils.linalg import eigh_descending, ramp
from ..._utils.threads import map_work
from ..._utils.types import FloatArray
from .assignment import assign
from .background import Background
from .classes import (
    BRAIN,
    EYES,
    FAR,
    KINDS,
    NEAR,
    SENSORS,
    Family,
    Shape,
    blink_forms,
    odds,
)
from .localisation import localise, source_covariance
from .prior import MODEL_ERROR, SourcePrior, unit_trace
from .surroundings import source_set
from .timing import Timing

# The model is never exact, so its channels are far from independent witnesses. A class
# that charges this much more than another is e times less probable.
TEMPERATURE = 0.1
# Relative errors of a pattern: of a calibrated array, and of a loose cap or a poor head
# model. Sensors of unlike bandwidth bend far fields more.
_ERRORS, _FAR_ERROR = (MODEL_ERROR, 0.1), 0.3
# No pattern of ongoing activity has more than this share of its power.
_USUAL_SHARE = 0.2
# The classes' powers rise by this factor, from as many times one sensor's noise.
_POWER_STEP = 4.0
# Patterns from these shares of the brain's power on are localised together. The
# stronger they are, the more exact a shape they need.
LOCATED_SHARES = (0.02, 3.0, 100.0)


class Separation(NamedTuple):
    """The excess E, shared out.

    Attributes
    ----------
    patterns : array, shape (n_channels, n_patterns)
        Its posterior mean, without what chance has mixed in.
    shares : array, shape (n_kinds, n_patterns, n_patterns)
        Kind k has the covariance E shares[k] Eᵀ.
    sizes, in_room : array, shape (n_patterns, n_patterns)
        Quadratic forms of the log power, and of the share that the empty room has.
    """

    patterns: FloatArray
    shares: FloatArray
    sizes: FloatArray
    in_room: FloatArray


def broad_shapes(prior: SourcePrior, background: Background) -> dict[str, Shape]:
    """Return the shapes of sources that may be anywhere within their region."""
    brain = prior.brain_cov + unit_trace(background.brain)
    eyes = prior.eyes + 0.005 * prior.remote_cov  # the orbit is no sphere
    shapes = {
        "brain": Shape(BRAIN, brain, _ERRORS),
        "sensors": Shape(SENSORS, np.diag(background.noise), [1.0]),
        "body": Shape(NEAR, prior.remote_cov, [MODEL_ERROR]),
        "eyes": Shape(EYES, eyes, [0.05]),
        "room": Shape(FAR, prior.far_cov, (*_ERRORS, _FAR_ERROR)),
    }
    return {name: shape for name, shape in shapes.items() if shape.cov.any()}


def _focal_shapes(
    prior: SourcePrior,
    background: Background,
    shares: FloatArray,
    known: FloatArray,
    usual: FloatArray,
) -> Iterator[Shape]:
    """Localise all but the room; yield the sources' shapes, inside and outside."""
    excess, total = background.excess.patterns, float(np.trace(background.brain))
    far = np.c_[excess @ ramp(shares[FAR], 0.3, 0.9), known]
    values, vectors = np.linalg.eigh(shares[FAR])
    local = excess @ vectors * np.sqrt(np.interp(values, (0.1, 0.9), (1, 0)))
    powers, axes = eigh_descending(local.T @ local)
    local, near = local @ axes, prior.near
    brain = source_set(prior.leads, prior.positions).plus(prior.cortex)
    fields = brain.plus(near).fields
    found = np.ones(fields.shape[1] // 3)
    for least in total * np.array(LOCATED_SHARES):
        weights = np.interp(powers / least, (0.5, 2), (0, 1))
        if not weights.any():
            return
        # The weakest of them may hold about a tenth of the far fields' power.
        nuisance, used = far * np.sqrt(0.1 / least), weights > 0
        found = localise(fields, found > 0, local[:, used], weights[used], nuisance)
        inside, outside = np.split(found / found.sum(), [len(brain.positions)])
        for kind, sources, own, broad in (
            (BRAIN, brain, inside, unit_trace(usual)),
            (NEAR, near, outside, prior.near_cov),
        ):
            rest = 1e-3 * (own.sum() + 0.01) * broad  # those found are never quite all
            cov = source_covariance(sources.fields, own) + rest
            yield Shape(kind, cov, _ERRORS, -np.log(weights.max()))  # so it fades in


def separate(
    background: Background,
    prior: SourcePrior,
    known: FloatArray,
    room: FloatArray,
    timing: Timing,
) -> Separation:
    """Share out the excess, first by broad shapes and then by where its sources are."""
    excess = background.excess
    seen = room.T @ excess.precision @ excess.patterns
    in_room = ramp(seen.T @ seen, 0.2, 0.8)
    if not excess.patterns.size:
        return Separation(excess.patterns, np.zeros((len(KINDS), 0, 0)), *[in_room] * 2)
    least = _POWER_STEP * np.median(background.noise)
    reach = np.log(max(np.linalg.norm(excess.patterns, 2) ** 2 / least, 1))
    powers = least * _POWER_STEP ** np.arange(reach / np.log(_POWER_STEP) + 1.5)
    sizes = np.log(powers / (_USUAL_SHARE * np.trace(background.brain)))
    blinks = blink_forms(excess, timing, powers)
    families: list[Family] = []
    costs = np.zeros((0, *in_room.shape))

    def share_out(
        shapes: list[Shape], price: FloatArray | None
    ) -> tuple[Separation, FloatArray]:
        nonlocal costs
        pairs = [(shape, error) for shape in shapes for error in shape.errors]
        for family in map_work(lambda x: Family(*x, excess), pairs, "Comparing shapes"):
            charges = family.charges(powers)
            for against in odds(family.kind, sizes, timing, in_room, blinks):
                families.append(family)
                costs = np.concatenate([costs, charges + against])
        chosen, shares, price = assign(costs, TEMPERATURE, price)
        owner, size = np.divmod(chosen, len(powers))
        kinds = np.array([x.kind for x in families])[owner]
        inside = ramp(shares[kinds == BRAIN].sum(axis=0), 0.1, 0.9)
        others = [
            np.eye(len(inside)) - inside if x.kind == BRAIN else inside
            for x in families
        ]
        white = sum(
            families[k].expected(
                powers[size[owner == k]], shares[owner == k], others[k]
            )
            for k in np.unique(owner)
        )
        return Separation(
            solve_triangular(excess.whiten, white, lower=True),
            np.array([shares[kinds == kind].sum(axis=0) for kind in KINDS]),
            np.tensordot(sizes[size], shares, 1),
            in_room,
        ), price

    broad = broad_shapes(prior, background)
    first, price = share_out(list(broad.values()), None)
    focal = list(
        _focal_shapes(prior, background, first.shares, known, broad["brain"].cov)
    )
    return share_out(focal, price)[0] if focal else first
