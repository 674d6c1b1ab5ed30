"""Filters of their own for drifts and head-position coils, where one will not do.

Every pattern that is taken out costs some brain signal, so those that occur only far
below or above the brain's frequencies are taken out only there. All bands have the
same internal patterns, which keeps the rank what it is.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._utils.linalg import whitener
from ..._utils.log import log
from ..._utils.types import FloatArray
from ...fitting.model import SpatialModel
from ...fitting.setup import Setup
from ...streaming.time_scales import DRIFT_EDGE
from ..protocol import Solution
from .constants import COIL_EDGE, ONE_FILTER_LOSS
from .filters import solve_wiener
from .learner import BandModel
from .learning import LearnedModel
from .wiener import Gains, unit_gains


def _error(model: SpatialModel, internal: FloatArray, disturbance: FloatArray) -> float:
    """Return the power of the error, for moments of unit variance."""
    matrix = internal @ model.solve(internal, internal[:, :0])
    return float(
        np.sum((matrix @ internal - internal) ** 2)
        + np.sum(matrix @ disturbance * matrix)
    )


def side_filters(
    setup: Setup,
    to_filter: Callable[[LearnedModel], tuple[SpatialModel, FloatArray, Gains]],
    results: Sequence[BandModel],
    shrinkage: float | None,
) -> Solution:
    """Return the filters for the main band's model, and the drifts' if there is one."""
    learned, good = results[0].model, setup.sensors.good
    is_coil = np.array(results[0].names[: len(learned.kinds)], str) == "coils"
    quiet = replace(learned, interference=learned.interference * ~is_coil)
    model, spectrum, main_gains = to_filter(quiet)
    # Unit gain on a pattern that drifts bury would let them all through.
    side_gains = partial(unit_gains, least=1.0) if shrinkage is None else main_gains
    internal = model.patterns(setup.coreg.pose)[0][good]
    external = np.hstack([learned.steady, *(x.model.interference for x in results)])

    def against(disturbance: FloatArray, gains: Gains = side_gains) -> SpatialModel:
        solve = partial(solve_wiener, whiten=whitener(disturbance)[1], gains=gains)
        return replace(
            model, solve=solve, external=np.eye(len(good))[:, good] @ external
        )

    def error(designed_for: FloatArray, actual: FloatArray) -> float:
        return _error(against(designed_for), internal, actual)

    main, bands, edges = quiet.disturbance, [], []
    allowed = ONE_FILTER_LOSS * (least := error(main, main))
    has_coils = is_coil.any() and error(learned.disturbance, main) > least + allowed
    main = main if has_coils else learned.disturbance
    for drift in (x.model for x in results[1:]):
        ratio = float(drift.power.sum() / learned.power.sum())
        # Few samples of drift show only some of the interference.
        slow = drift.disturbance / ratio + learned.interference @ learned.interference.T
        joint = (main + ratio * slow) / (1 + ratio)
        if error(joint, main) < error(main, main) + allowed:
            main = joint
        elif ratio * (error(main, slow) - error(slow, slow)) > allowed:
            log(f"Drifts under {DRIFT_EDGE:g} Hz get a filter of their own")
            bands, edges = [against(slow)], [DRIFT_EDGE]
    main_band = len(bands)
    bands.append(against(main, main_gains))
    if has_coils:
        bands.append(against(learned.disturbance))
        edges.append(round(COIL_EDGE * results[0].lowest_tone))
        log(f"Head-position coils are removed only above {edges[-1]} Hz")
    return Solution(
        bands, spectrum=spectrum, edges=edges, main_band=main_band if edges else None
    )
