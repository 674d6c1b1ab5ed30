"""The filter whose covariances are learned from the recording."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import mne
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ..._utils.arguments import arg
from ..._utils.checks import as_numbers, check_choice, check_flag, check_number
from ..._utils.log import log, warn
from ..._utils.references import FOSTER
from ..._utils.threads import milestone
from ..._utils.types import FloatArray, PathLike
from ...faults.detection import Damage, find_damage
from ...problem.contrasts import dipole_contrasts
from ...problem.forward_bias import measure_forward_bias, mend_forward_bias
from ...problem.measurements import Measurements
from ...problem.setup import Setup
from ..protocol import Problem, Solution, Solver
from .filters import ToFilter, as_learned, brain_basis, wiener_model
from .lessons import Lessons, learn
from .projectors import choose_clean, with_projectors
from .protection import protected_patterns
from .side_bands import side_filters
from .source_fits import cortical_losses
from .subspace import stable_brain
from .wiener import Choice, choose_informative, choose_shrunken

# A channel that is stalled for more of the time is better left out than repaired.
_MOST_STALLED = 0.2
# The sources nearest to the sensors, whose spikes must not be taken for faults.
_N_SUPERFICIAL = 250


def _nearest_sources(setup: Setup) -> FloatArray:
    """Return the fields that one sensor might see almost alone, in SI units."""
    distances = KDTree(setup.coreg.positions).query(setup.sources.positions)[0]
    fields = setup.leads.reshape(len(setup.leads), -1, 3)
    chosen = fields[:, np.sort(np.argsort(distances)[:_N_SUPERFICIAL])]
    return (
        chosen.reshape(len(fields), -1) / setup.sensors.scale[:, np.newaxis]
    ).astype(np.float32)


@dataclass(frozen=True)
class Learned(Solver):
    """Foster's inverse with a physical prior, fitted to the recording."""

    description = (
        "Foster's inverse (Foster, 1961) with covariances learned from the "
        "recording, a method of mne-mssss that has not been peer reviewed"
    )
    references = (FOSTER,)
    chooses_patterns = learns = models_room = True
    inverts_basis = False

    shrinkage: float | None = None
    band_edges: ArrayLike | None = None
    keep: str | Sequence[str] | None = None
    protect: "mne.Dipole | PathLike | ArrayLike | None" = None
    projectors: bool | None = None

    def __post_init__(self) -> None:
        check_number("shrinkage", self.shrinkage, 0, 1)
        check_flag("projectors", self.projectors)
        for name in self._kept:
            check_choice("keep", name, ("eyes", "heart", "muscle"))
        if len(self._edges) > 15 or np.any(np.diff([0, *self._edges]) <= 0):
            raise ValueError(
                f"{arg('band_edges')} must be up to 15 rising frequencies above 0."
            )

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

    def screen(self, measurements: Measurements) -> Measurements:
        """Leave out the channels that are flat, or stalled for too long to repair."""
        nyquist = measurements.recording.sfreq / 2
        if self._edges and self._edges[-1] >= nyquist:
            raise ValueError(
                f"{arg('band_edges')} must be below {nyquist:g} Hz, the Nyquist rate."
            )
        stalled = measurements.survey.stalled_share
        is_stalled = stalled > np.median(stalled) + _MOST_STALLED
        return measurements.without_flat(measurements.survey.variance, is_stalled)

    def _details(self, has_room: bool, n_protected: int, damage: Damage) -> list[str]:
        gains = f"Components were weighted with a shrinkage of {self.shrinkage or 0:g}."
        if self.shrinkage is None:
            which = (
                "stood out from the disturbance"
                if self.projectors
                else "held information about cortical sources"
            )
            gains = f"Components that {which} passed at unit gain."
        details = [
            gains,
            f"{'An' if has_room else 'No'} empty-room measurement informed the fit.",
        ]
        if self._kept:
            details.append(f"Signals of the {' and '.join(self._kept)} were kept.")
        if n_protected:
            details.append(
                f"Field patterns named beforehand ({n_protected}) passed at unit gain."
            )
        if damage.faults:
            details.append("Passing faults of single sensors were interpolated.")
        return details

    def _choice(self, setup: Setup) -> Choice:
        milestone("Choosing the patterns to keep")
        if self.shrinkage is not None:
            return partial(choose_shrunken, shrinkage=self.shrinkage)
        if self.projectors:
            return choose_clean
        contrasts = dipole_contrasts(setup.coreg.head, setup.coreg.coils)
        return partial(choose_informative, contrasts=contrasts.at(setup.sensors.good))

    def _in_users_bands(
        self, setup: Setup, to_filter: ToFilter, lessons: Lessons, faults: FloatArray
    ) -> Solution:
        if self.projectors:
            log("No projectors are added, since each band would need its own")
        choose, models, spectra, findings = self._choice(setup), [], [], []
        for band, lowest in zip(lessons.bands, [0, *self._edges], strict=True):
            is_top = band is lessons.bands[-1]
            own = (
                lessons._replace(bands=[band]) if is_top else Lessons([band], None, 0.0)
            )
            learned = (
                band.model.also_against(own.high.model.interference)
                if own.high
                else band.model
            )
            model, spectrum, _ = to_filter(learned, choose)
            models.append(model)
            spectra.append(spectrum)
            where = f" of the band from {lowest:g} Hz"
            findings.append(own.findings(setup, model, faults, where))
        return Solution(
            models, findings=findings, spectrum=spectra[0], edges=self._edges
        )

    def _in_own_bands(
        self, setup: Setup, to_filter: ToFilter, lessons: Lessons, faults: FloatArray
    ) -> Solution:
        def solve(choose: Choice) -> Solution:
            return side_filters(
                setup, lambda x: to_filter(x, choose), lessons.bands, lessons.high
            )

        if self.projectors and self.shrinkage is None:
            solution = with_projectors(setup, solve)
        else:
            solution = solve(self._choice(setup))
            if self.projectors or self.shrinkage is None:
                bias = mend_forward_bias if self.projectors else measure_forward_bias
                solution = replace(solution, forward_bias=bias)
        found = lessons.findings(setup, solution.bands[solution.main_band or 0], faults)
        return replace(solution, findings=[found] * len(solution.bands))

    def fit(self, problem: Problem) -> Solution:
        """Return a model for each band, and what was found."""
        setup, measurements = problem.setup, problem.measurements
        sensors = setup.sensors
        source_fields = _nearest_sources(setup)
        recording, damage = measurements.recording, Damage()
        if recording.times is None:
            damage = find_damage(
                recording, measurements.survey, source_fields[sensors.good]
            )
            recording = damage.for_fitting(recording)
        milestone("Computing the fields of the brain")
        brain, leads = brain_basis(problem)
        protected = protected_patterns(self.protect, setup)
        faults = damage.pattern(len(leads)) * sensors.scale[sensors.good, np.newaxis]
        is_default = self.shrinkage is None and not self.projectors
        model_brain = stable_brain if is_default else as_learned
        solution = (self._in_users_bands if self._edges else self._in_own_bands)(
            setup,
            partial(wiener_model, setup, brain, leads, model_brain=model_brain),
            learn(problem, recording, leads, self._edges, self._kept, protected),
            faults,
        )
        milestone("Fitting sources to what is removed")
        for message in cortical_losses(setup.coreg, solution.findings, self._edges):
            warn(message)
        everywhere = np.eye(len(sensors.good))[:, sensors.good] / sensors.good_scale
        return replace(
            solution,
            protected=everywhere @ protected if protected.size else None,
            details=self._details(
                measurements.room is not None, protected.shape[1], damage
            ),
            source_fields=source_fields,
            damage=damage,
        )
