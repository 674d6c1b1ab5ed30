"""The filter whose covariances are learned from the recording."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..._utils.channels import names_where
from ..._utils.checks import as_numbers, check_number
from ..._utils.linalg import (
    eigh_descending,
    orthonormal,
    pseudo_inverse,
    to_correlation,
    whitener,
)
from ..._utils.log import listed, log, warn
from ..._utils.references import FOSTER
from ..._utils.types import FloatArray
from ...fields.extension import extend_basis
from ...fields.patterns import Patterns
from ...fields.truncation import gain_by_depth
from ...fitting.brain import explain
from ...fitting.findings import Findings
from ...fitting.measurements import Measurements
from ...fitting.model import SpatialModel
from ...fitting.needs import Needs
from ...fitting.setup import Setup
from ...noise.excess import factor_model
from ...streaming.statistics import SampleCovariance
from ..protocol import Problem, Solution, Solver
from .attribution import EXTERNAL
from .constants import (
    IGNORED_POWER,
    MIN_BAND_SAMPLES,
    SAMPLES_PER_CHANNEL,
    SUSPECT_RATIO,
)
from .learning import LearnedModel, SourcePrior, learn_covariances
from .wiener import visible_components, wiener_inverse


def _removed_directions(setup: Setup, sample: SampleCovariance) -> FloatArray:
    """Return the scaled patterns that were projected out before we got the data."""
    n = len(sample.cov)
    correlation, deviation = to_correlation(sample.cov)
    values, vectors = eigh_descending(correlation)
    # Too few samples also leave directions empty, but other ones in each half.
    half = np.linalg.eigvalsh(
        (sample.cov + sample.error) / np.outer(deviation, deviation)
    )
    logs = np.log10(np.maximum(values / values[0], 1e-17))
    rank = int(np.argmax(-np.diff(logs) * (logs[1:] < -11))) + 1
    gap = logs[rank - 1] - logs[rank]
    in_half = np.sum(half > values[0] * 10 ** (logs[rank] + gap / 2))
    if (
        logs[rank] >= -11
        or gap < 2
        or in_half < rank
        or sample.n_samples < 2 * rank + 4
    ):
        return np.zeros((n, 0))
    if n - rank > n // 4:
        raise ValueError(
            f"The data have rank {rank} on {n} channels, too low to tell brain from "
            "noise: they were filtered before, or simulated without sensor noise. "
            'Start from the unprocessed recording, or use method="sss".'
        )
    log(
        f"The data have rank {rank} on {n} channels: ignoring the {n - rank} missing"
        " directions"
    )
    # A projector is orthogonal in SI units, which fixes what it removed.
    matrix = setup.sensors.to_scaled(setup.sensors.good_names)
    return orthonormal(
        matrix @ matrix.T @ (vectors[:, rank:] / deviation[:, np.newaxis])
    )


def _solve(
    internal: FloatArray, external: FloatArray, whiten: FloatArray, shrinkage: float
) -> FloatArray:
    unmix = wiener_inverse(internal, whiten, shrinkage)
    rest = whiten - whiten @ internal @ unmix
    return np.vstack([unmix, (whiten @ external).T @ rest])


def _findings(
    setup: Setup, learned: LearnedModel, room: FloatArray, model: SpatialModel
) -> Findings:
    sensors = setup.sensors
    internal, leads = (
        model.patterns(setup.coreg.pose)[0][sensors.good],
        setup.leads[sensors.good],
    )
    moments = model.solve(internal, np.zeros((len(leads), 0))) @ leads
    depths, gains, _ = gain_by_depth(
        leads, internal @ moments, setup.coreg.head.depth(setup.sources.positions)
    )
    found = np.c_[learned.interference, room]
    kinds = ["external" if kind == EXTERNAL else "artefact" for kind in learned.kinds]
    kinds += ["empty room"] * room.shape[1]
    order = np.argsort(-np.linalg.norm(found, axis=0))
    patterns = np.zeros((len(sensors.good), len(order)))
    patterns[sensors.good] = found[:, order]
    noise = np.full(len(sensors.good), np.nan)
    noise[sensors.good] = np.sqrt(learned.noise)
    types = np.array([ch["coil_type"] for ch in sensors.chs])
    suspect = np.zeros(len(noise), bool)
    for kind in np.unique(types[sensors.good]):
        alike = (types == kind) & sensors.good
        suspect[alike] = noise[alike] > SUSPECT_RATIO * np.median(noise[alike])
    return Findings(
        patterns=patterns / sensors.scale[:, np.newaxis],
        strengths=np.sqrt(np.mean(found[:, order] ** 2, axis=0)) / sensors.scale.max(),
        kinds=[kinds[index] for index in order],
        noise=noise / sensors.scale,
        suspect_channels=names_where(sensors.names, suspect),
        depths=depths,
        gains=gains,
        n_independent=learned.n_independent,
    )


def _report(findings: Findings, n_good: int) -> None:
    log(f"Found {len(findings.kinds)} interference components")
    if findings.suspect_channels:
        log(f"Noisy channels, given little weight: {listed(findings.suspect_channels)}")
    if findings.n_independent < SAMPLES_PER_CHANNEL * n_good:
        warn(
            f"The data have about {findings.n_independent:.0f} independent samples, few"
            f" for {n_good} channels, so the filter leans on its prior and may miss"
            " weak interference. Fit on a longer or less filtered recording if you"
            " can."
        )


def _brain_basis(problem: Problem) -> tuple[Patterns, FloatArray]:
    """Return the lead fields as far as the chosen basis can express them."""
    setup, model, good = problem.setup, problem.model, problem.setup.sensors.good
    if problem.internal.is_whole_brain:
        return setup.sources.basis, setup.leads[good]
    patterns = model.patterns(setup.coreg.pose)[0][good]
    moments = pseudo_inverse(patterns) @ setup.leads[good]
    return model.internal.combined(moments), patterns @ moments


def _band_covariances(
    setup: Setup, measurements: Measurements, edges: Sequence[float]
) -> tuple[SampleCovariance, list[tuple[SampleCovariance, FloatArray]]]:
    """Return the whole covariance, and each band's with its empty-room patterns."""
    sensors = setup.sensors
    samples = [band.sample for band in measurements.statistics(sensors)]
    rooms: list[FloatArray] = [np.zeros((sensors.good.sum(), 0))] * len(samples)
    if measurements.room is not None:
        for index, room in enumerate(measurements.room.covariances(sensors, edges)):
            if np.all(
                np.diag(room.cov) > 0
            ):  # else it is above the room's Nyquist rate
                rooms[index] = factor_model(room) / np.sqrt(measurements.n_averaged)
    n_samples, sfreq = samples[0].n_samples, setup.coreg.info["sfreq"]
    whole = SampleCovariance(
        np.sum([x.cov for x in samples], axis=0),
        np.sum([x.error for x in samples], axis=0),
        n_samples,
    )
    bands = list(zip(samples, rooms, strict=True))
    strongest = max(rooms, key=lambda room: np.sum(room**2))
    for index, (low, high) in enumerate(pairwise([0, *edges, sfreq / 2])):
        if edges and (count := 2 * (high - low) * n_samples / sfreq) < MIN_BAND_SAMPLES:
            warn(
                f"The band from {low:g} to {high:g} Hz has only {count:.0f} independent"
                " samples, so it gets the filter of the whole recording. Widen it."
            )
            bands[index] = whole, strongest
    return whole, bands


def _wiener_model(
    setup: Setup,
    brain: Patterns,
    leads: FloatArray,
    learned: LearnedModel,
    shrinkage: float,
) -> tuple[SpatialModel, FloatArray]:
    """Return the filter for learned covariances, and its singular values."""
    good = setup.sensors.good
    whiten, weighted = whitener(learned.disturbance)[1], leads * learned.amplitudes
    visible, spectrum = visible_components(
        whiten @ np.c_[weighted, learned.strong], shrinkage
    )
    broad, strong = np.split(visible, [weighted.shape[1]])
    # A strong source moves with the head as far as currents explain it.
    currents = explain(weighted, learned.strong, error=0.02)
    to_all = np.eye(len(good))[:, good]
    internal = brain.combined(
        learned.amplitudes[:, np.newaxis] * (broad + currents @ strong),
        to_all @ (learned.strong - weighted @ currents) @ strong,
    )
    model = SpatialModel(
        setup.sensors,
        internal,
        to_all @ learned.outside,
        internal(setup.coreg.destination_coils),
        partial(_solve, whiten=whiten, shrinkage=shrinkage),
    )
    return model, spectrum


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

    def __post_init__(self) -> None:
        check_number("shrinkage", self.shrinkage, 0, 1)
        if len(self._edges) > 15 or np.any(np.diff([0, *self._edges]) <= 0):
            raise ValueError("band_edges must be up to 15 rising frequencies above 0.")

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
            band_edges=self._edges,
            models_room=True,
            inverts_basis=False,
            chooses_patterns=True,
        )

    def fit(self, problem: Problem) -> Solution:
        """Return a model for each band, and what was found."""
        return _learn(
            problem, self._edges, 1.0 if self.shrinkage is None else self.shrinkage
        )


def _learn(problem: Problem, edges: Sequence[float], shrinkage: float) -> Solution:
    setup, external = problem.setup, problem.external
    brain, leads = _brain_basis(problem)
    harmonics = external.harmonics[setup.sensors.good]
    prior = SourcePrior(leads, setup.sources.positions, harmonics, external.degrees)
    whole, bands = _band_covariances(setup, problem.measurements, edges)
    # Patterns named by the user, and directions that the data lack, count as
    # interference so strong that nothing along them is believed.
    blind = orthonormal(np.c_[_removed_directions(setup, whole), external.offered])
    models, findings, spectra = [], [], []
    for sample, room in bands:
        ignored = blind * np.sqrt(IGNORED_POWER * np.trace(sample.cov))
        filled = replace(sample, cov=sample.cov + ignored @ ignored.T)
        # A pattern that both name would make the priors singular.
        is_new = extend_basis(blind, room)[1]
        learned = learn_covariances(filled, prior, np.c_[room[:, is_new], ignored])
        band, spectrum = _wiener_model(setup, brain, leads, learned, shrinkage)
        models.append(band)
        spectra.append(spectrum)
        findings.append(_findings(setup, learned, room, band))
        _report(findings[-1], len(leads))
    return Solution(models, findings, spectra[0])
