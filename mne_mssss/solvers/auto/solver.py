"""The filter whose covariances are learned from the recording."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..._utils.checks import as_numbers, check_choice, check_number
from ..._utils.linalg import orthonormal
from ..._utils.references import FOSTER
from ..._utils.types import FloatArray
from ...fitting.findings import Findings
from ...fitting.model import SpatialModel
from ...fitting.needs import Needs
from ...fitting.setup import Setup
from ...noise.faults import Damage, find_damage
from ..protocol import Problem, Solution, Solver
from .constants import N_SUPERFICIAL
from .covariances import by_frequency, by_time_scale, removed_directions
from .filters import brain_basis, wiener_model
from .learner import BandModel, Learner
from .prior import SourcePrior
from .projectors import with_projectors
from .reporting import describe, report
from .side_bands import side_filters
from .waveforms import read_waveforms


def _nearest_sources(setup: Setup) -> FloatArray:
    """Return the fields that one sensor might see almost alone, in SI units."""
    distances = KDTree(setup.coreg.positions).query(setup.sources.positions)[0]
    fields = setup.leads.reshape(len(setup.leads), -1, 3)
    chosen = fields[:, np.sort(np.argsort(distances)[:N_SUPERFICIAL])]
    return (
        chosen.reshape(len(fields), -1) / setup.sensors.scale[:, np.newaxis]
    ).astype(np.float32)


def _findings(
    setup: Setup, results: Sequence[BandModel], model: SpatialModel, faults: FloatArray
) -> Findings:
    patterns = np.hstack([*(x.patterns for x in results), faults])
    names = [name for x in results for name in x.names] + ["sensor"] * faults.shape[1]
    findings = describe(setup, results[0].model, model, patterns, names)
    report(findings, int(setup.sensors.good.sum()))
    return findings


@dataclass(frozen=True)
class Learned(Solver):
    """Foster's inverse with a physical prior, fitted to the recording."""

    description = (
        "Foster's inverse (Foster, 1961) with covariances learned from the "
        "recording, a method of mne-mssss that has not been peer reviewed"
    )
    references = (FOSTER,)

    shrinkage: float | None = None
    band_edges: Any = None
    keep: Any = None

    def __post_init__(self) -> None:
        check_number("shrinkage", self.shrinkage, 0, 1)
        for name in self._kept:
            check_choice("keep", name, ("eyes", "heart", "muscle"))
        if len(self._edges) > 15 or np.any(np.diff([0, *self._edges]) <= 0):
            raise ValueError("band_edges must be up to 15 rising frequencies above 0.")

    @property
    def _kept(self) -> list[str]:
        return [self.keep] if isinstance(self.keep, str) else list(self.keep or ())

    @property
    def _edges(self) -> tuple[float, ...]:
        if self.band_edges is None:
            return ()
        return tuple(
            as_numbers("band_edges", self.band_edges, "(4, 30)").ravel().tolist()
        )

    @property
    def needs(self) -> Needs:
        """It learns everything from the data."""
        return Needs(
            data=True,
            survey=True,
            band_edges=self._edges,
            models_room=True,
            inverts_basis=False,
            chooses_patterns=True,
        )

    def _details(self, has_room: bool, damage: Damage) -> list[str]:
        details = [
            "Components that stood out from the disturbance passed at unit gain."
            if self.shrinkage is None
            else f"Components were weighted with a shrinkage of {self.shrinkage:g}.",
            f"{'An' if has_room else 'No'} empty-room measurement informed the fit.",
        ]
        if self._kept:
            details.append(f"Signals of the {' and '.join(self._kept)} were kept.")
        if damage.faults:
            details.append("Passing faults of single sensors were interpolated.")
        return details

    def fit(self, problem: Problem) -> Solution:
        """Return a model for each band, and what was found."""
        setup, measurements = problem.setup, problem.measurements
        sensors = setup.sensors
        source_fields = _nearest_sources(setup)
        recording, damage = measurements.recording, Damage()
        assert recording is not None and measurements.survey is not None
        if recording.times is None:
            damage = find_damage(
                recording, measurements.survey, source_fields[sensors.good]
            )
            recording = damage.for_fitting(recording)
        if self._edges:
            bands, whole = by_frequency(recording, measurements, sensors, self._edges)
            scales = None
        else:
            bands, scales = by_time_scale(recording, measurements, sensors)
            whole = bands[-1].sample
        brain, leads = brain_basis(problem)
        external = problem.external
        learner = Learner(
            prior=SourcePrior(
                setup, leads, external.harmonics[sensors.good], external.degrees
            ),
            ignored=orthonormal(
                np.c_[removed_directions(setup, whole), external.offered]
            ),
            scales=scales,
            read=partial(read_waveforms, measurements.inst, recording),
            kept=self._kept,
        )
        to_filter = partial(wiener_model, setup, brain, leads, shrinkage=self.shrinkage)
        faults = damage.pattern(len(leads)) * sensors.scale[sensors.good, np.newaxis]
        if self._edges:
            results = [learner.learn(band) for band in bands]
            models, spectra, _ = zip(
                *(to_filter(x.model) for x in results), strict=True
            )
            findings = [
                _findings(setup, [x], model, faults)
                for x, model in zip(results, models, strict=True)
            ]
            solution = Solution(models, findings=findings, spectrum=spectra[0])
        else:
            results = [learner.learn(bands[-1], with_drift=len(bands) == 1)]
            results += [learner.learn_drift(band, results[0]) for band in bands[:-1]]

            def solve(spared: int = 0) -> Solution:
                make = partial(to_filter, spared=spared)
                return side_filters(setup, make, results, self.shrinkage)

            is_unit_gain = self.shrinkage is None
            solution = with_projectors(setup, solve) if is_unit_gain else solve()
            main = solution.bands[solution.main_band or 0]
            found = _findings(setup, results, main, faults)
            solution = replace(solution, findings=[found] * len(solution.bands))
        return replace(
            solution,
            details=self._details(measurements.room is not None, damage),
            source_fields=source_fields,
            damage=(measurements.inst, damage),
        )
