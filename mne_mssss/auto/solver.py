"""The solver whose covariances are learned from the recording."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import mne
import numpy as np
from numpy.typing import ArrayLike

from .._utils.arguments import arg, as_numbers, check_choice, check_number
from .._utils.linalg import orthonormal, pseudo_inverse
from .._utils.log import log, log_progress
from .._utils.types import FloatArray, PathLike
from ..data.statistics import find_excess
from ..fit.diagnostics import MAX_PROJECTORS
from ..fit.geometry import Geometry
from ..fit.measurements import ROOM_ADVICE, Measurements
from ..fit.model import Problem
from ..fit.options import Options
from ..fit.solvers import Solution, Solver
from ..forward.sensors import Sensors
from ..registry import FOSTER
from ..steps.episodes import Episodes
from ..steps.faults import SensorFaults
from .classification import DRIFT_RATIO, spectral_evidence
from .covariances import (
    Band,
    BandCovariances,
    HighBand,
    LabelledModel,
    LearnedModel,
    learn_covariances,
    measure_bands,
    protected_patterns,
    removed_directions,
    room_patterns,
)
from .diagnostics import (
    band_warnings,
    describe,
    has_brain,
    log_findings,
    time_locked_warnings,
)
from .electrodes import electrode_patterns
from .filter import Brain, Choice, design_filter, fixed_patterns, least_error
from .head_model import HeadModel, head_model
from .heart import with_heart_in_chest
from .labels import (
    LOCKED_SHARE,
    Waveforms,
    locked_shares,
    name_components,
    name_drifts,
    read_waveforms,
)
from .prior import SourcePrior
from .single_sources import SourceFits
from .transients import find_transients

# A pattern that the user names is given this many times the data's total power, so that
# it outweighs anything else along it.
_NAMED_POWER = 30
# A channel that is stalled for more of the time is better left out than repaired.
_MOST_STALLED = 0.2


@dataclass(frozen=True)
class _Estimator:
    """Estimates the covariances of each band of one recording.

    Attributes
    ----------
    ignored : array, shape (n_channels, n_ignored)
        Patterns named by the user, and directions that the data lack. They count as
        interference so strong that the filter reads nothing along them.
    protected : array, shape (n_channels, n_protected)
        Patterns that count as brain activity just as strong.
    electrodes : array, shape (n_channels, n_electrodes)
        The fields that go with any EOG and ECG.
    read : callable
        From rows that unmix the good channels to their waveforms.
    kept : list of str
        The labels of the artefacts that are to stay in the data.
    """

    sensors: Sensors
    prior: SourcePrior
    fits: SourceFits
    ignored: FloatArray
    protected: FloatArray
    electrodes: FloatArray
    read: Callable[[FloatArray], Waveforms]
    kept: Sequence[str]

    def _fit(self, band: Band, like: FloatArray | None = None) -> LearnedModel:
        size = np.sqrt(_NAMED_POWER * np.trace(band.sample.cov))
        named = size * self.ignored, size * self.protected
        filled = replace(band.sample, cov=band.sample.cov + sum(x @ x.T for x in named))
        room = room_patterns(replace(band, sample=filled))
        with_drift = 0.0 if band.lowest else 1 - band.drift_apart
        evidence = partial(
            spectral_evidence,
            scales=band.scales,
            with_drift=with_drift,
            electrodes=self.electrodes,
        )
        return learn_covariances(
            filled, self.prior, self.fits, *named, room, evidence, like
        )

    def _labelled(
        self, model: LearnedModel, labels: list[str], tone: float = np.inf
    ) -> LabelledModel:
        return LabelledModel(model.keeping(np.isin(labels, self.kept)), labels, tone)

    def _label(
        self, model: LearnedModel, band: Band
    ) -> tuple[LabelledModel, list[str]]:
        """Return the labelled model, and the events that interference follows."""
        if not len(model.unmix):
            return LabelledModel(model, []), []
        log_progress("Reading the waveforms of the strong sources")
        waveforms = self.read(model.unmix)
        is_drifting = is_locked = np.zeros(len(model.unmix), bool)
        if band.scales is not None:
            excess = band.scales.drift.cov - DRIFT_RATIO * band.scales.fast.cov
            is_drifting = np.sum(model.unmix @ excess * model.unmix, axis=1) > 0
        # Events at a fixed interval lock the mains too, but no response is a tone.
        locked = locked_shares(waveforms, model.is_outside & ~waveforms.are_tones)
        is_locked = is_locked | np.any([x > LOCKED_SHARE for x in locked.values()], 0)
        has_subject = has_brain(model, self.prior)
        labels = name_components(
            model, self.prior, waveforms, is_drifting, is_locked, has_subject
        )
        model = replace(model, is_high=model.is_high & waveforms.are_tones)
        tone = waveforms.lowest_peaks[model.is_high].min(initial=np.inf)
        if "heart" in labels and "heart" not in self.kept:
            pulses = np.flatnonzero(np.equal(labels, "heart"))
            model = with_heart_in_chest(model, self.prior, waveforms, pulses)
        return self._labelled(model, labels, tone), list(locked)

    def _above(self, high: HighBand, below: LearnedModel) -> LabelledModel | None:
        """Return the interference above the brain's band, if any is new there."""
        leads = self.prior.leads * below.amplitudes
        brain = leads @ leads.T
        known = brain + below.interference_plus_noise + np.diag(high.noise)
        if not find_excess(high.sample, known).patterns.size:
            return None
        # Beside the brain of the band below, a ripple is as large as it really is.
        model = self._fit(
            Band(replace(high.sample, cov=high.sample.cov + brain)), below.power
        )
        if not model.is_outside.any():
            return None
        unmix = self.sensors.for_recorded(model.unmix)
        waveforms, no = read_waveforms(None, high.recording, unmix), model.is_high
        has_subject = has_brain(below, self.prior)
        labels = name_components(model, self.prior, waveforms, no, no, has_subject)
        found = self._labelled(model, labels)
        lowest = waveforms.lowest_peaks[found.model.is_outside]
        return found._replace(lowest_tone=lowest.min()) if lowest.size else None

    def estimate(self, band: Band) -> tuple[BandCovariances, list[str]]:
        """Return a band's covariances, and warnings about them."""
        (main, events), drift = self._label(self._fit(band), band), None
        warnings = [*band.warnings, *time_locked_warnings(events)]
        if not band.lowest and not has_brain(main.model, self.prior):
            warnings.append(
                "These data hold hardly any signal from a brain above the sensors' "
                f"noise. {ROOM_ADVICE}"
            )
        if band.drift is not None:
            slow = self._fit(Band(band.drift), main.model.power)
            labels = name_drifts(slow, main.model.patterns, main.labels)
            drift = self._labelled(slow, labels)
        high = self._above(band.high, main.model) if band.high else None
        main = main._replace(model=main.model.with_noise_scaled(band.noise_factor))
        return BandCovariances(main, drift, high, band.drift_apart), warnings


def _brain(problem: Problem) -> Brain:
    """Return the lead fields as far as the chosen basis can express them."""
    geometry, model = problem.geometry, problem.model
    good = geometry.sensors.good
    if problem.internal.is_whole_brain:
        return Brain(geometry, geometry.sources.basis, geometry.leads[good])
    patterns = model.patterns(geometry.pose)[0]
    moments = pseudo_inverse(patterns) @ geometry.leads
    return Brain(geometry, model.internal.combined(moments), patterns[good] @ moments)


@dataclass(frozen=True)
class Learned(Solver):
    """Foster's inverse with a physical prior, fitted to the recording."""

    description = (
        "Foster's inverse (Foster, 1961) with covariances learned from the "
        "recording, a method of mne-mssss that has not been peer reviewed"
    )
    references = (FOSTER,)
    learns = weighs_channels = True

    shrinkage: float | None = None
    band_edges: ArrayLike | None = None
    keep: str | Sequence[str] | None = None
    protect: "mne.Dipole | PathLike | ArrayLike | None" = None
    projectors: bool | None = None
    follow_time: bool | None = None

    def __post_init__(self) -> None:
        check_number("shrinkage", self.shrinkage, 0, 1)
        for name in self._kept:
            check_choice("keep", name, ("eyes", "heart", "muscle"))
        if len(self._edges) > 15 or np.any(np.diff([0, *self._edges]) <= 0):
            raise ValueError(
                f"{arg('band_edges')} must be up to 15 rising frequencies above 0."
            )

    @property
    def learns_gains(self) -> bool:
        """Only with shrinkage: the default's patterns and gains are the geometry's."""
        return self.shrinkage is not None

    @property
    def _kept(self) -> list[str]:
        return [self.keep] if isinstance(self.keep, str) else list(self.keep or ())

    @property
    def _edges(self) -> tuple[float, ...]:
        if self.band_edges is None:
            return ()
        edges = as_numbers("band_edges", self.band_edges, "(4, 30)")
        return tuple(edges.ravel().tolist())

    def adjust(self, options: Options) -> Options:
        """Leave the choice of patterns, and the empty room, to the learned model."""
        options = options.with_defaults(bad_condition="ignore", max_rms_ratio=np.inf)
        return options.with_defaults(n_room_components=0, selection="solver")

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
        self,
        has_room: bool,
        n_protected: int,
        sensor_faults: SensorFaults,
        episodes: Episodes,
    ) -> list[str]:
        gains = f"Components were weighted with a shrinkage of {self.shrinkage or 0:g}."
        if self.shrinkage is None:
            gains = (
                "Components that held information about cortical sources passed at "
                "unit gain."
            )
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
            details.append("Transient faults of single sensors were interpolated.")
        if episodes.spans:
            details.append(
                f"Artefacts that came and went ({len(episodes.spans)}) were left out "
                "of the fit. Where they occurred, their waveforms were estimated from "
                "the directions that the filter discards, and regressed out."
            )
        return details

    def _choice(self, head: HeadModel) -> Choice:
        if self.shrinkage is not None:
            return partial(least_error, shrinkage=self.shrinkage)
        return partial(fixed_patterns, subspace=head.subspace)

    @property
    def _remedy(self) -> str:
        if self.shrinkage:
            name = arg("shrinkage")
            return f"Leave {name} out, or apply the operator to the forward model."
        return (
            "These sensors can hardly tell the rest from interference. Use more of the "
            "array if you can, and apply the operator to the forward model."
        )

    @property
    def _max_projectors(self) -> int | None:
        if self._edges:
            if self.projectors:
                log("No projectors are added, since each band would need its own")
            return None
        # Whoever asks for shrinkage expects a bias, and is not warned of it.
        return (
            MAX_PROJECTORS if self.projectors else 0 if self.shrinkage is None else None
        )

    def _fit_band(
        self,
        geometry: Geometry,
        estimator: _Estimator,
        design: Callable[[BandCovariances], Solution],
        band: Band,
        faults: FloatArray,
    ) -> Solution:
        """Return the filter of one band, and what was found in it."""
        learned, warnings = estimator.estimate(band)
        log_progress("Choosing the patterns to keep")
        solution = design(learned)
        findings = describe(geometry, band, learned, solution.main, faults)
        log_findings(findings)
        where = f" of the band from {band.lowest:g} Hz" if self._edges else ""
        warnings += band_warnings(findings, learned.main.model, estimator.prior, where)
        return replace(
            solution, findings=[findings] * len(solution.bands), warnings=warnings
        )

    def fit(self, problem: Problem) -> Solution:
        """Repair sensor faults, measure each band, and design its filter."""
        geometry = problem.geometry
        measurements = problem.measurements
        external = problem.external
        sensors = geometry.sensors
        log_progress("Computing the fields of the brain")
        head = head_model(problem, brain := _brain(problem))
        protected = protected_patterns(self.protect, geometry)
        follows_time = self.follow_time is not False
        steady, steps, faults, episodes = find_transients(
            measurements, head, follows_time
        )
        bands, total, low = measure_bands(steady, measurements, self._edges)
        lacking = removed_directions(sensors, total, bands[-1].high, external.offered)
        ignored = orthonormal(np.c_[lacking, external.offered])

        def read(rows: FloatArray) -> Waveforms:
            return read_waveforms(measurements.inst, low, sensors.for_recorded(rows))

        electrodes = sensors.to_scaled(sensors.good_names) @ electrode_patterns(low)
        named = ignored, protected, electrodes
        estimator = _Estimator(sensors, head.prior, head.fits, *named, read, self._kept)
        is_timed = follows_time and self.shrinkage is None
        design = partial(
            design_filter,
            brain,
            self._choice(head),
            may_divide=not self._edges,
            follows_eyes=is_timed and not self._edges,
        )
        repairs = faults.pattern(len(brain.leads)) * sensors.good_scale[:, np.newaxis]
        parts = [
            self._fit_band(geometry, estimator, design, band, repairs) for band in bands
        ]
        findings = [x for part in parts for x in part.findings]
        to_all = np.eye(len(sensors.good))[:, sensors.good] / sensors.good_scale
        return replace(
            parts[0],
            bands=[x for part in parts for x in part.bands],
            edges=self._edges or parts[0].edges,
            max_projectors=self._max_projectors,
            findings=findings,
            steps=[*steps, *parts[0].steps],
            protected=to_all @ protected if protected.size else None,
            details=self._details(
                measurements.room is not None, protected.shape[1], faults, episodes
            ),
            warnings=[x for part in parts for x in part.warnings],
            remedy=self._remedy,
        )
