"""The solver whose covariances are learned from the recording."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import mne
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from .._utils.arguments import arg, as_numbers, check_choice, check_number
from .._utils.linalg import orthonormal, pseudo_inverse
from .._utils.log import log, log_progress
from .._utils.types import FloatArray, PathLike
from ..data.statistics import find_excess
from ..fit.diagnostics import MAX_PROJECTORS, dipole_contrasts
from ..fit.geometry import Geometry
from ..fit.measurements import ROOM_ADVICE, Measurements
from ..fit.model import Problem
from ..fit.options import Options
from ..fit.solvers import Solution, Solver
from ..forward.patterns import Patterns
from ..registry import FOSTER
from ..steps.episodes import Episodes, block_covariance, find_episodes
from ..steps.faults import SensorFaults, find_faults, healthy_step_covariance
from ..steps.searching import BriefArtefacts, SensorRepair
from ..steps.step import Step
from .classification import DRIFT_RATIO, episode_shapes, spectral_evidence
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
    cortical_losses,
    describe,
    has_brain,
    log_findings,
    time_locked_warnings,
)
from .filter import (
    Choice,
    FilterDesign,
    choose_informative,
    choose_shrunken,
    design_filter,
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

# A pattern that the user names is given this many times the data's total power, so that
# it outweighs anything else along it.
_NAMED_POWER = 30
# A channel that is stalled for more of the time is better left out than repaired.
_MOST_STALLED = 0.2
# The sources nearest to the sensors, whose spikes must not be taken for faults.
_N_SUPERFICIAL = 250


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
    read : callable
        From rows that unmix the recorded channels to their waveforms.
    kept : list of str
        The labels of the artefacts that are to stay in the data.
    """

    prior: SourcePrior
    ignored: FloatArray
    protected: FloatArray
    read: Callable[[FloatArray], Waveforms]
    kept: Sequence[str]

    def _fit(self, band: Band, like: FloatArray | None = None) -> LearnedModel:
        size = np.sqrt(_NAMED_POWER * np.trace(band.sample.cov))
        named = size * self.ignored, size * self.protected
        filled = replace(band.sample, cov=band.sample.cov + sum(x @ x.T for x in named))
        room = room_patterns(replace(band, sample=filled))
        with_drift = band.drift is None and not band.lowest
        evidence = partial(spectral_evidence, scales=band.scales, with_drift=with_drift)
        return learn_covariances(filled, self.prior, *named, room, evidence, like)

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
        waveforms = self.read(self.prior.geometry.sensors.for_recorded(model.unmix))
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
        unmix = self.prior.geometry.sensors.for_recorded(model.unmix)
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
        return BandCovariances(main, drift, high), warnings


def _brain_basis(problem: Problem) -> tuple[Patterns, FloatArray]:
    """Return the lead fields as far as the chosen basis can express them."""
    geometry = problem.geometry
    model = problem.model
    good = problem.geometry.sensors.good
    if problem.internal.is_whole_brain:
        return geometry.sources.basis, geometry.leads[good]
    patterns = model.patterns(geometry.pose)[0][good]
    moments = pseudo_inverse(patterns) @ geometry.leads[good]
    return model.internal.combined(moments), patterns @ moments


def _nearest_sources(geometry: Geometry) -> FloatArray:
    """Return the fields that one sensor might see almost alone, in SI units."""
    distances = KDTree(geometry.positions).query(geometry.sources.positions)[0]
    fields = geometry.leads.reshape(len(geometry.leads), -1, 3)
    chosen = fields[:, np.sort(np.argsort(distances)[:_N_SUPERFICIAL])]
    return (
        chosen.reshape(len(fields), -1) / geometry.sensors.scale[:, np.newaxis]
    ).astype(np.float32)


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

    def _choice(self, geometry: Geometry) -> Choice:
        if self.shrinkage is not None:
            return partial(choose_shrunken, shrinkage=self.shrinkage)
        contrasts = dipole_contrasts(geometry.head, geometry.coils)
        return partial(
            choose_informative, contrasts=contrasts.at(geometry.sensors.good)
        )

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
        estimator: _Estimator,
        design: FilterDesign,
        band: Band,
        faults: FloatArray,
    ) -> Solution:
        """Return the filter of one band, and what was found in it."""
        learned, warnings = estimator.estimate(band)
        log_progress("Choosing the patterns to keep")
        solution = design_filter(design, learned, may_divide=not self._edges)
        findings = describe(design.geometry, band, learned, solution.main, faults)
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
        sensors, source_fields = geometry.sensors, _nearest_sources(geometry)
        recording, faults = measurements.recording, SensorFaults()
        if recording.times is None:
            faults = find_faults(
                recording, measurements.step_statistics, source_fields[sensors.good]
            )
        log_progress("Computing the fields of the brain")
        brain, leads = _brain_basis(problem)
        protected = protected_patterns(self.protect, geometry)
        log_progress("Computing the fields of sources around the head")
        harmonics = external.harmonics[sensors.good]
        prior = SourcePrior(geometry, leads, harmonics, external.degrees)
        shapes, episodes = None, Episodes()
        if self.follow_time is not False and recording.times is None:
            log_progress("Looking for artefacts that come and go")
            shapes = episode_shapes(prior)
            episodes = find_episodes(faults.for_fitting(recording), shapes)
        steady = episodes.for_fitting(faults.for_fitting(recording))
        step_cov, is_raw = None, recording.times is None
        if is_raw:
            is_changed = bool(faults.faults or episodes.spans)
            step_cov = healthy_step_covariance(
                steady, measurements.step_statistics, is_changed
            )
        steps: list[Step] = [SensorRepair(source_fields, step_cov, not is_raw, faults)]
        if shapes is not None:
            typical, table = block_covariance(steady), episodes.table(recording.sfreq)
            steps.append(BriefArtefacts(shapes, typical, table, True, episodes))
        bands, total, low = measure_bands(steady, measurements, self._edges)
        lacking = removed_directions(sensors, total, bands[-1].high, external.offered)
        ignored = orthonormal(np.c_[lacking, external.offered])
        read = partial(read_waveforms, measurements.inst, low)
        estimator = _Estimator(prior, ignored, protected, read, self._kept)
        choice, is_stable = self._choice(geometry), self.shrinkage is None
        design = FilterDesign(geometry, brain, leads, choice, is_stable)
        repairs = faults.pattern(len(leads)) * sensors.good_scale[:, np.newaxis]
        parts = [self._fit_band(estimator, design, band, repairs) for band in bands]
        findings = [x for part in parts for x in part.findings]
        log_progress("Fitting sources to what is removed")
        losses = cortical_losses(geometry, findings, self._edges)
        to_all = np.eye(len(sensors.good))[:, sensors.good] / sensors.good_scale
        return replace(
            parts[0],
            bands=[x for part in parts for x in part.bands],
            edges=self._edges or parts[0].edges,
            max_projectors=self._max_projectors,
            findings=findings,
            steps=steps,
            protected=to_all @ protected if protected.size else None,
            details=self._details(
                measurements.room is not None, protected.shape[1], faults, episodes
            ),
            warnings=[*(x for part in parts for x in part.warnings), *losses],
            remedy=self._remedy,
        )
