"""All that is learned from one recording, band by band."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._utils.linalg import orthonormal
from ..._utils.threads import milestone
from ..._utils.types import FloatArray
from ...problem.findings import Findings
from ...problem.model import SpatialModel
from ...problem.setup import Setup
from ...streaming.brain_band import low_band, noise_factor, top_frequency
from ...streaming.recording import Recording
from ..protocol import Problem
from .covariances import above, by_frequency, by_time_scale, removed_directions
from .learner import BandModel, Learner
from .prior import SourcePrior
from .reporting import (
    describe,
    list_components,
    report,
    warn_if_in_doubt,
    warn_if_no_brain,
)
from .waveforms import read_waveforms


class Lessons(NamedTuple):
    """What was learned from a recording.

    Attributes
    ----------
    bands : list of BandModel
        The user's bands; or the brain's band, and its drifts if they need their own.
    high : BandModel | None
        The interference that occurs only above those.
    high_noise : array, shape (n_channels,) | float
        The sensors' variance up there.
    """

    bands: list[BandModel]
    high: BandModel | None
    high_noise: FloatArray | float

    def findings(
        self, setup: Setup, model: SpatialModel, faults: FloatArray, band: str = ""
    ) -> Findings:
        """Describe and report them, for the filter of the first band."""
        results = [*self.bands, *([self.high] if self.high else [])]
        components = [
            component
            for x in results
            for component in list_components(setup, x.model, x.names)
            if component.is_removed or x is results[0]
        ]
        main = self.bands[0].model
        main = replace(main, noise=main.noise + self.high_noise)
        findings = describe(setup, main, model, components, faults)
        report(findings, int(setup.sensors.good.sum()))
        warn_if_in_doubt(findings, self.bands[0].notable, band)
        return findings


def learn(
    problem: Problem,
    recording: Recording,
    leads: FloatArray,
    edges: Sequence[float],
    kept: Sequence[str],
    protected: FloatArray,
) -> Lessons:
    """Learn the covariances in the user's bands, or else in the brain's."""
    setup, external, sensors = (
        problem.setup,
        problem.external,
        problem.setup.sensors,
    )
    # The user's top band is given an octave.
    edge = max([top_frequency(recording), *(2 * x for x in edges)])
    low, high = low_band(recording, edge), above(recording, sensors, edge)
    room = problem.measurements.room
    measurements = replace(problem.measurements, room=room and room.under(edge))
    if edges:
        bands, whole = by_frequency(low, measurements, sensors, edges)
        scales = None
    else:
        bands, scales = by_time_scale(low, measurements, sensors)
        whole = bands[-1].sample
    milestone("Computing the fields of sources around the head")
    learner = Learner(
        prior=SourcePrior(
            setup, leads, external.harmonics[sensors.good], external.degrees
        ),
        ignored=orthonormal(
            np.c_[
                removed_directions(setup, whole, high, external.offered),
                external.offered,
            ]
        ),
        protected=protected,
        scales=scales,
        read=partial(read_waveforms, measurements.inst, low),
        kept=kept,
    )
    if edges:
        results = [learner.learn(band) for band in bands]
        top = results[-1]
        warn_if_no_brain(results[0].model, learner.prior)
    else:
        top = learner.learn(bands[-1], with_drift=len(bands) == 1)
        warn_if_no_brain(top.model, learner.prior)
        factor = noise_factor(recording.info, np.inf if high is None else edge)
        results = [top._replace(model=top.model.with_noise_scaled(factor))]
        results += [learner.learn_drift(band, top) for band in bands[:-1]]
    if high is None:
        return Lessons(results, None, 0.0)
    return Lessons(results, learner.learn_high(high, top.model), high.noise)
