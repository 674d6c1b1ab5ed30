"""From learned covariances to the filter."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._utils.linalg import pseudo_inverse, whitener
from ..._utils.types import FloatArray
from ...fields.patterns import Patterns
from ...problem.brain import explain
from ...problem.model import SpatialModel
from ...problem.setup import Setup
from ..protocol import Problem
from .learning import BrainModel, LearnedModel
from .wiener import Choice, Gains, Passing, find_components, wiener_inverse

ToFilter = Callable[[LearnedModel, Choice], tuple[SpatialModel, FloatArray, Passing]]
ModelBrain = Callable[[LearnedModel, FloatArray, Choice], BrainModel]


def as_learned(learned: LearnedModel, leads: FloatArray, choose: Choice) -> BrainModel:
    """Return the brain as it was in the recording, which errs least in its trials."""
    return BrainModel(learned.amplitudes, learned.strong)


def brain_basis(problem: Problem) -> tuple[Patterns, FloatArray]:
    """Return the lead fields as far as the chosen basis can express them."""
    setup, model, good = problem.setup, problem.model, problem.setup.sensors.good
    if problem.internal.is_whole_brain:
        return setup.sources.basis, setup.leads[good]
    patterns = model.patterns(setup.coreg.pose)[0][good]
    moments = pseudo_inverse(patterns) @ setup.leads[good]
    return model.internal.combined(moments), patterns @ moments


def solve_wiener(
    internal: FloatArray, external: FloatArray, whiten: FloatArray, gains: Gains
) -> FloatArray:
    """Return the rows for the internal moments, and then for the external ones."""
    unmix = wiener_inverse(internal, whiten, gains)
    rest = whiten - whiten @ internal @ unmix
    return np.vstack([unmix, (whiten @ external).T @ rest])


def wiener_model(
    setup: Setup,
    brain: Patterns,
    leads: FloatArray,
    learned: LearnedModel,
    choose: Choice,
    model_brain: ModelBrain = as_learned,
) -> tuple[SpatialModel, FloatArray, Passing]:
    """Return the filter for learned covariances, its spectrum, and how it passes."""
    good = setup.sensors.good
    amplitudes, patterns = model_brain(learned, leads, choose)
    whiten, weighted = whitener(learned.disturbance)[1], leads * amplitudes
    components = find_components(np.c_[weighted, patterns], whiten)
    passing = choose(components)
    broad, strong = np.split(components.weights[:, : passing.rank], [weighted.shape[1]])
    # A strong source moves with the head as far as currents explain it.
    currents = explain(weighted, patterns, error=0.02)
    to_all = np.eye(len(good))[:, good]
    internal = brain.combined(
        amplitudes[:, np.newaxis] * (broad + currents @ strong),
        to_all @ (patterns - weighted @ currents) @ strong,
    )
    model = SpatialModel(
        setup.sensors,
        internal,
        to_all @ np.c_[learned.steady, learned.interference],
        internal(setup.coreg.destination_coils),
        partial(solve_wiener, whiten=whiten, gains=passing.gains),
    )
    return model, components.spectrum, passing
