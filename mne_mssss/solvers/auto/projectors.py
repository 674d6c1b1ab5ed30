"""The filter at unit gain, on arrays where a plain forward model needs projectors.

Source estimates never see what lies along a projector, so unit gain buys nothing there.
The patterns in which it would amplify noise most become projectors, and get the best
gains. That lowers the error at the sensors, and so leaves room for more components.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._utils.linalg import orthonormal
from ..._utils.types import FloatArray
from ...fitting.forward_bias import mend_forward_bias
from ...fitting.model import SpatialModel
from ...fitting.setup import Setup
from ..protocol import Solution
from .constants import N_SPARED
from .wiener import amplified_noise


def _main(solution: Solution) -> SpatialModel:
    return solution.bands[solution.main_band or 0]


def _spared(setup: Setup, solution: Solution) -> tuple[Solution, FloatArray]:
    """Return the solution with its noisiest patterns shrunk, and those in SI units."""
    assert solution.spectrum is not None
    model, good = _main(solution), setup.sensors.good
    ratios = solution.spectrum[: model.recon.shape[1]] ** 2
    # The rows are those of the head at its destination, as forward models have it.
    rows = np.zeros(model.recon.T.shape)
    rows[:, good] = model.solve(model.recon[good], model.external[good, :0])
    along = amplified_noise(model.recon, rows, ratios)[0][:, :N_SPARED]
    recon = model.recon - along @ (along.T @ model.recon) / (1 + ratios)
    bands = [replace(band, recon=recon) for band in solution.bands]
    projectors = (along / setup.sensors.scale[:, np.newaxis])[
        ~setup.sensors.is_reference
    ]
    return replace(solution, bands=bands), orthonormal(projectors)


def with_projectors(setup: Setup, solve: Callable[[int], Solution]) -> Solution:
    """Return the solution with the projectors that it needs, if any.

    ``solve`` takes the number of patterns along which unit gains are not needed.
    """
    solution = solve(0)
    mending = mend_forward_bias(setup, _main(solution))
    if mending.projectors is not None:
        wider, first = _spared(setup, solve(N_SPARED))
        trial = mend_forward_bias(setup, _main(wider), first)
        if trial.is_as_good_as(mending):
            solution, mending = wider, trial
    mending.report()
    return replace(solution, projectors=mending.projectors)
