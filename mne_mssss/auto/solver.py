"""The solver whose covariances are learned from the recording."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import mne
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from .._utils.arguments import arg, as_numbers, check_choice, check_flag, check_number
from .._utils.linalg import orthonormal
from .._utils.log import log, warn
from .._utils.threads import log_progress
from .._utils.types import FloatArray, PathLike
from ..channels.faults import SensorFaults, find_faults
from ..fit.diagnostics import dipole_contrasts, measure_forward_bias, mend_forward_bias
from ..fit.geometry import Setup
from ..fit.measurements import Measurements
from ..fit.model import SpatialModel
from ..fit.solvers import Problem, Solution, Solver
from ..operator.fitted import Findings
from ..registry import FOSTER
from ..stream.bands import low_band, noise_factor, top_frequency
from ..stream.recording import Recording
from ..stream.statistics import TimeScales, find_excess
from .classification import spectral_evidence
from .covariances import (
    Band,
    BandModel,
    HighBand,
    LearnedModel,
    above,
    by_frequency,
    by_time_scale,
    learn_covariances,
    protected_patterns,
    removed_directions,
    room_patterns,
)
from .diagnostics import (
    cortical_losses,
    describe,
    has_brain,
    list_components,
    notable_strength,
    report,
    warn_if_beyond_cortex,
    warn_if_locked,
    warn_if_no_brain,
    warn_if_uncertain,
)
from .filter import (
    Choice,
    ToFilter,
    as_learned,
    brain_basis,
    choose_clean,
    choose_informative,
    choose_shrunken,
    side_filters,
    stable_brain,
    wiener_model,
    with_projectors,
)
from .labels import (
    LOCKED_SHARE,
    Waveforms,
    locked_shares,
    name_components,
    name_drifts,
    read_waveforms,
)
from .prior import SourcePrior

# Times all the data's power: a pattern that the user names outweighs anything along it.
_OVERWHELMING = 30
# Drift over the rest, as when sensors move. Even deep sleep stays well under it.
_DRIFT_RATIO = 10.0
# A channel that is stalled for more of the time is better left out than repaired.
_MOST_STALLED = 0.2
# The sources nearest to the sensors, whose spikes must not be taken for faults.
_N_SUPERFICIAL = 250


@dataclass(frozen=True)
class Learner:
    """What the bands of one recording share.

    Attributes
    ----------
    ignored : array, shape (n_channels, n_ignored)
        Patterns named by the user, and directions that the data lack. They count as
        interference so strong that nothing along them is believed.
    protected : array, shape (n_channels, n_protected)
        Patterns that count as brain activity just as strong.
    read : callable
        From rows that unmix the recorded channels to their waveforms.
    kept : list of str
        The names of what is to pass.
    """

    prior: SourcePrior
    ignored: FloatArray
    protected: FloatArray
    scales: TimeScales | None
    read: Callable[[FloatArray], Waveforms]
    kept: Sequence[str]

    def _fit(
        self,
        band: Band,
        scales: TimeScales | None = None,
        with_drift: bool = False,
        like: FloatArray | None = None,
    ) -> LearnedModel:
        size = np.sqrt(_OVERWHELMING * np.trace(band.sample.cov))
        named = size * self.ignored, size * self.protected
        filled = replace(band.sample, cov=band.sample.cov + sum(x @ x.T for x in named))
        room = room_patterns(replace(band, sample=filled))
        evidence = partial(spectral_evidence, scales=scales, with_drift=with_drift)
        return learn_covariances(filled, self.prior, *named, room, evidence, like)

    def _named(
        self, model: LearnedModel, names: list[str], tone: float = np.inf
    ) -> BandModel:
        notable = notable_strength(model, self.prior)
        return BandModel(model.keeping(np.isin(names, self.kept)), names, tone, notable)

    def learn(self, band: Band, with_drift: bool = True) -> BandModel:
        """Learn one band's covariances, and name what is to be removed."""
        model = self._fit(band, self.scales, with_drift)
        warn_if_beyond_cortex(model, self.prior)
        if not len(model.unmix):
            return BandModel(model, [])
        log_progress("Reading the waveforms of the strong sources")
        waveforms = self.read(self.prior.setup.sensors.for_recorded(model.unmix))
        is_drifting = is_locked = np.zeros(len(model.unmix), bool)
        if self.scales is not None:
            excess = self.scales.drift.cov - _DRIFT_RATIO * self.scales.fast.cov
            is_drifting = np.sum(model.unmix @ excess * model.unmix, axis=1) > 0
        # Events at a fixed interval lock the mains too, but no response is a tone.
        locked = locked_shares(waveforms, model.is_outside & ~waveforms.are_tones)
        warn_if_locked(locked)
        is_locked = is_locked | np.any([x > LOCKED_SHARE for x in locked.values()], 0)
        has_subject = has_brain(model, self.prior)
        names = name_components(
            model, self.prior, waveforms, is_drifting, is_locked, has_subject
        )
        model = replace(model, is_high=model.is_high & waveforms.are_tones)
        tone = waveforms.lowest_peaks[model.is_high].min(initial=np.inf)
        return self._named(model, names, tone)

    def learn_drift(self, band: Band, fast: BandModel) -> BandModel:
        """Learn the drifts; each takes the name of the faster pattern most like it."""
        model = self._fit(band, like=fast.model.power)
        return self._named(model, name_drifts(model, fast.model.patterns, fast.names))

    def learn_high(self, high: HighBand, below: LearnedModel) -> BandModel | None:
        """Learn the interference above the brain's band, if any is new there."""
        leads = self.prior.leads * below.amplitudes
        brain = leads @ leads.T
        known = brain + below.interference_plus_noise + np.diag(high.noise)
        if not find_excess(high.sample, known).patterns.size:
            return None
        # Beside the brain of the band below, a ripple is as large as it really is.
        band = Band(replace(high.sample, cov=high.sample.cov + brain), None)
        model = self._fit(band, like=below.power)
        if not model.is_outside.any():
            return None
        unmix = self.prior.setup.sensors.for_recorded(model.unmix)
        waveforms, no = read_waveforms(None, high.recording, unmix), model.is_high
        has_subject = has_brain(below, self.prior)
        names = name_components(model, self.prior, waveforms, no, no, has_subject)
        found = self._named(model, names)
        lowest = waveforms.lowest_peaks[found.model.is_outside]
        return found._replace(lowest_tone=lowest.min()) if lowest.size else None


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
        warn_if_uncertain(findings, self.bands[0].notable, band)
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
    log_progress("Computing the fields of sources around the head")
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
        stalled = measurements.step_statistics.stalled_share
        is_stalled = stalled > np.median(stalled) + _MOST_STALLED
        return measurements.without_flat(
            measurements.step_statistics.variance, is_stalled
        )

    def _details(
        self, has_room: bool, n_protected: int, sensor_faults: SensorFaults
    ) -> list[str]:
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
        if sensor_faults.faults:
            details.append("Passing faults of single sensors were interpolated.")
        return details

    def _choice(self, setup: Setup) -> Choice:
        log_progress("Choosing the patterns to keep")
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
        recording, sensor_faults = measurements.recording, SensorFaults()
        if recording.times is None:
            sensor_faults = find_faults(
                recording, measurements.step_statistics, source_fields[sensors.good]
            )
            recording = sensor_faults.for_fitting(recording)
        log_progress("Computing the fields of the brain")
        brain, leads = brain_basis(problem)
        protected = protected_patterns(self.protect, setup)
        faults = (
            sensor_faults.pattern(len(leads)) * sensors.scale[sensors.good, np.newaxis]
        )
        is_default = self.shrinkage is None and not self.projectors
        model_brain = stable_brain if is_default else as_learned
        solution = (self._in_users_bands if self._edges else self._in_own_bands)(
            setup,
            partial(wiener_model, setup, brain, leads, model_brain=model_brain),
            learn(problem, recording, leads, self._edges, self._kept, protected),
            faults,
        )
        log_progress("Fitting sources to what is removed")
        for message in cortical_losses(setup.coreg, solution.findings, self._edges):
            warn(message)
        everywhere = np.eye(len(sensors.good))[:, sensors.good] / sensors.good_scale
        return replace(
            solution,
            protected=everywhere @ protected if protected.size else None,
            details=self._details(
                measurements.room is not None, protected.shape[1], sensor_faults
            ),
            source_fields=source_fields,
            sensor_faults=sensor_faults,
        )
