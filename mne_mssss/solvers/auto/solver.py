"""The filter whose covariances are learned from the recording."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from ..._utils.channels import names_where
from ..._utils.linalg import (
    eigh_descending,
    orthonormal,
    pseudo_inverse,
    to_correlation,
    whitener,
)
from ..._utils.log import listed, log, warn
from ..._utils.types import FloatArray
from ...fields.extension import extend_basis
from ...fields.patterns import Patterns
from ...fields.truncation import gain_by_depth
from ...fitting.brain import explain
from ...fitting.coregistration import Scene
from ...fitting.external import ExternalSpace
from ...fitting.findings import Findings
from ...fitting.measurements import Measurements
from ...fitting.model import SpatialModel
from ...noise.excess import factor_model
from ...streaming.statistics import SampleCovariance
from .attribution import EXTERNAL
from .learning import LearnedModel, SourcePrior, learn_covariances
from .wiener import visible_components, wiener_inverse

_SUSPECT_RATIO = 3.5
_MIN_BAND_SAMPLES = 40


def _removed_directions(scene: Scene, sample: SampleCovariance) -> FloatArray:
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
    matrix = scene.sensors.to_scaled(scene.sensors.good_names)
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
    scene: Scene, learned: LearnedModel, room: FloatArray, model: SpatialModel
) -> Findings:
    sensors = scene.sensors
    internal, leads = (
        model.patterns(scene.pose)[0][sensors.good],
        scene.leads[sensors.good],
    )
    moments = model.solve(internal, np.zeros((len(leads), 0))) @ leads
    depths, gains, _ = gain_by_depth(
        leads, internal @ moments, scene.head.depth(scene.sources.positions)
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
        suspect[alike] = noise[alike] > _SUSPECT_RATIO * np.median(noise[alike])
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
    if findings.n_independent < 5 * n_good:
        warn(
            f"The data have about {findings.n_independent:.0f} independent samples, few"
            f" for {n_good} channels, so the filter leans on its prior and may miss"
            " weak interference. Fit on a longer or less filtered recording if you"
            " can."
        )


def _brain_basis(scene: Scene, model: SpatialModel) -> tuple[Patterns, FloatArray]:
    """Return the lead fields as far as the chosen basis can express them."""
    good, options = scene.sensors.good, scene.options.bases
    if options.basis == "leadfield" and options.threshold is None:
        return scene.sources.basis, scene.leads[good]
    patterns = model.patterns(scene.pose)[0][good]
    moments = pseudo_inverse(patterns) @ scene.leads[good]
    return model.internal.combined(moments), patterns @ moments


def _band_covariances(
    scene: Scene, measurements: Measurements
) -> tuple[SampleCovariance, list[tuple[SampleCovariance, FloatArray]]]:
    """Return the whole covariance, and each band's with its empty-room patterns."""
    sensors, edges = scene.sensors, scene.options.solver.edges
    samples = [band.sample for band in measurements.statistics(sensors)]
    rooms: list[FloatArray] = [np.zeros((sensors.good.sum(), 0))] * len(samples)
    if measurements.room is not None:
        for index, room in enumerate(measurements.room.covariances(sensors, edges)):
            if np.all(
                np.diag(room.cov) > 0
            ):  # else it is above the room's Nyquist rate
                rooms[index] = factor_model(room) / np.sqrt(measurements.n_averaged)
    n_samples, sfreq = samples[0].n_samples, scene.info["sfreq"]
    whole = SampleCovariance(
        np.sum([x.cov for x in samples], axis=0),
        np.sum([x.error for x in samples], axis=0),
        n_samples,
    )
    bands = list(zip(samples, rooms, strict=True))
    strongest = max(rooms, key=lambda room: np.sum(room**2))
    for index, (low, high) in enumerate(pairwise([0, *edges, sfreq / 2])):
        if (
            edges
            and (count := 2 * (high - low) * n_samples / sfreq) < _MIN_BAND_SAMPLES
        ):
            warn(
                f"The band from {low:g} to {high:g} Hz has only {count:.0f} independent"
                " samples, so it gets the filter of the whole recording. Widen it."
            )
            bands[index] = whole, strongest
    return whole, bands


def _wiener_model(
    scene: Scene, brain: Patterns, leads: FloatArray, learned: LearnedModel
) -> tuple[SpatialModel, FloatArray]:
    """Return the filter for learned covariances, and its singular values."""
    good, shrinkage = scene.sensors.good, scene.options.solver.shrinkage
    shrinkage = 1.0 if shrinkage is None else shrinkage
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
        scene.sensors,
        internal,
        to_all @ learned.outside,
        internal(scene.destination_coils),
        partial(_solve, whiten=whiten, shrinkage=shrinkage),
    )
    return model, spectrum


def learn_models(
    scene: Scene,
    model: SpatialModel,
    external: ExternalSpace,
    measurements: Measurements,
) -> tuple[list[SpatialModel], list[Findings], FloatArray]:
    """Return a model for each band, what was found, and the first band's spectrum."""
    brain, leads = _brain_basis(scene, model)
    harmonics = external.harmonics[scene.sensors.good]
    prior = SourcePrior(leads, scene.sources.positions, harmonics, external.degrees)
    whole, bands = _band_covariances(scene, measurements)
    # Patterns named by the user, and directions that the data lack, count as
    # interference so strong that nothing along them is believed.
    blind = orthonormal(np.c_[_removed_directions(scene, whole), external.offered])
    models, findings, spectra = [], [], []
    for sample, room in bands:
        ignored = blind * np.sqrt(30 * np.trace(sample.cov))
        filled = replace(sample, cov=sample.cov + ignored @ ignored.T)
        # A pattern that both name would make the priors singular.
        is_new = extend_basis(blind, room)[1]
        learned = learn_covariances(filled, prior, np.c_[room[:, is_new], ignored])
        band, spectrum = _wiener_model(scene, brain, leads, learned)
        models.append(band)
        spectra.append(spectrum)
        findings.append(_findings(scene, learned, room, band))
        _report(findings[-1], len(leads))
    return models, findings, spectra[0]
