"""All that a fit needs of one head in one helmet, which the next fit may share.

The runs of a visit, and a second call with other arguments, have the same geometry. Its
fields take a quarter of a fit's time, so those of the latest geometry are remembered.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._utils.types import FloatArray
from ..fit.model import Problem
from ..operator.record import digest
from .classification import episode_shapes
from .filter import Brain
from .prior import SourcePrior
from .single_sources import SourceFits
from .subspace import Subspace, output_subspace


@dataclass(frozen=True)
class HeadModel:
    """The sources in and around a head, and what follows from them alone."""

    brain: Brain
    prior: SourcePrior

    @cached_property
    def fits(self) -> SourceFits:
        """The fits of single sources."""
        return SourceFits(self.prior.geometry)

    @cached_property
    def subspace(self) -> Subspace:
        """The patterns of the default's output."""
        return output_subspace(self.brain.geometry, self.brain.fields)

    @cached_property
    def episode_shapes(self) -> FloatArray:
        """The covariances that tell the brain's bursts from brief artefacts."""
        return episode_shapes(self.prior)


_latest: dict[str, HeadModel] = {}


def head_model(problem: Problem, brain: Brain) -> HeadModel:
    """Return the model for a fit: that of the fit before, if nothing in it differs."""
    geometry, external = problem.geometry, problem.external
    sensors, head = geometry.sensors, geometry.head
    harmonics = external.harmonics[sensors.good]
    key = digest(
        [
            (ch["ch_name"], ch["logno"], ch["kind"], ch["coil_type"])
            for ch in sensors.chs
        ],
        (head.error, head.axes is None),
        *(sensors.good, sensors.scale, brain.leads, harmonics, head.scalp, head.skull),
        *(geometry.origins.middle, geometry.sources.positions, geometry.positions),
        *(geometry.destination_coils.points, geometry.destination_coils.normals),
        np.eye(3) if head.axes is None else head.axes,
    )
    if (model := _latest.get(key)) is None:
        _latest.clear()
        prior = SourcePrior(geometry, brain.leads, harmonics, external.degrees)
        model = _latest[key] = HeadModel(brain, prior)
    return model
