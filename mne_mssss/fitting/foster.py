"""Gathering the two covariances that Foster's inverse needs."""

import os
from dataclasses import replace
from functools import partial
from typing import Any

import mne
import numpy as np
from scipy.linalg import block_diag

from .._utils.checks import check_choice
from .._utils.linalg import covariance_root, floored_inverse, pseudo_inverse
from .._utils.log import log, warn
from .._utils.types import FloatArray
from ..io.reading import read_covariance
from ..noise.covariance import covariance_matrix, otp_covariance, residual_covariance
from ..solvers.foster import complete_noise, foster_inverse, minimum_information_inverse
from ..streaming.statistics import count_clean, measure
from .brain import dipole_sources, forward_sources
from .coregistration import Scene
from .measurements import Measurements
from .model import SpatialModel
from .options import SolverOptions


def noise_source(options: SolverOptions, has_room: bool) -> Any:
    """Return a Covariance, or the name of the way to estimate one."""
    source = options.noise_cov
    if source is None:
        if options.baseline is not None:
            return "baseline"
        return "empty_room" if has_room else "otp"
    if isinstance(source, os.PathLike) or (
        isinstance(source, str) and ".fif" in source
    ):
        return read_covariance(source)
    if not isinstance(source, mne.Covariance):
        check_choice("noise_cov", source, ("otp", "sns", "baseline", "a Covariance"))
    return source


def _room_noise(scene: Scene, measurements: Measurements) -> FloatArray:
    """Return the empty room's covariance within the recording's own pass band."""
    room = measurements.room
    assert room is not None
    if room.recording is None:
        return room.covariances(scene.sensors)[0].cov / measurements.n_averaged
    ours, theirs = scene.info, room.recording.info
    low = (
        [ours["highpass"]]
        if ours["highpass"] > max(1.1 * theirs["highpass"], 0.4)
        else []
    )
    high = [ours["lowpass"]] if ours["lowpass"] < 0.9 * theirs["lowpass"] else []
    return (
        room.covariances(scene.sensors, low + high)[len(low)].cov
        / measurements.n_averaged
    )


def _noise(scene: Scene, measurements: Measurements) -> tuple[FloatArray, bool]:
    """Return the scaled noise covariance, and whether a regression estimated it."""
    sensors, options, source = scene.sensors, scene.options.solver, measurements.noise
    recording = measurements.recording
    assert recording is not None
    kind = "covariance given" if isinstance(source, mne.Covariance) else source
    log(f"Foster's inverse takes its noise from: {kind}")
    if kind == "empty_room":
        noise = _room_noise(scene, measurements)
    else:
        if kind == "otp":
            cov = otp_covariance(recording)
        elif kind == "sns":
            count_clean(recording, least=len(recording.picks) + 2)
            cov = residual_covariance(measurements.recorded[0].sample.cov)
        elif kind == "baseline":
            if options.baseline is None and recording.times is None:
                raise ValueError("Say when the baseline is: baseline=(tmin, tmax).")
            part = recording.between(*options.baseline or (None, 0.0))
            cov = measure(replace(part, label="baseline"))[0].sample.cov
        else:
            cov = covariance_matrix(source, sensors.good_names, "noise covariance")
            cov = cov / measurements.n_averaged
        matrix = sensors.to_scaled(sensors.good_names)
        noise = matrix @ cov @ matrix.T
    if options.noise_diag:
        noise = np.diag(np.diag(noise))
    estimator = source.get("method") if isinstance(source, mne.Covariance) else kind
    return noise, estimator in ("otp", "sns")


def _prior_root(
    scene: Scene, inverse: FloatArray, power: FloatArray, noise: FloatArray
) -> FloatArray:
    """Return the moments of known sources (eq. 4.18), at the data's strength."""
    prior = scene.options.solver.prior
    if isinstance(prior, mne.Dipole):
        sources = dipole_sources(prior, scene)
    else:
        sources = forward_sources(prior, scene).basis
    root = inverse @ sources(scene.coils)[scene.sensors.good]
    expected = root @ root.T
    # The least-squares match of a · expected to the data's excess over the noise,
    # where the noise is white.
    weight = floored_inverse(noise + 1e-6 * np.diag(np.diag(power)))
    expected_w, excess_w = weight @ expected, weight @ (power - noise)
    strength = np.sum(expected_w * excess_w.T) / np.sum(expected_w * expected_w.T)
    if not strength > 0:
        raise ValueError(
            "The data hold nothing above the noise where the prior expects sources. "
            "Check the prior's positions, and that the noise holds no signal."
        )
    return covariance_root(strength * expected)


def _solve(
    internal: FloatArray, external: FloatArray, moments: FloatArray, noise: FloatArray
) -> FloatArray:
    return foster_inverse(np.c_[internal, external], moments, noise)


def _solve_minimum(
    internal: FloatArray, external: FloatArray, ratio: float
) -> FloatArray:
    return minimum_information_inverse(np.c_[internal, external], ratio)


def with_foster(
    scene: Scene, model: SpatialModel, measurements: Measurements
) -> SpatialModel:
    """Give a least-squares model Foster's inverse as its solver."""
    options, good = scene.options.solver, scene.sensors.good
    if options.noise_ratio is not None:
        return replace(model, solve=partial(_solve_minimum, ratio=options.noise_ratio))
    internal = model.patterns(scene.pose)[0]
    k = internal.shape[1]
    basis = np.c_[internal, model.external][good]
    inverse = pseudo_inverse(basis)
    data = measurements.statistics(scene.sensors)[0]
    noise, by_regression = _noise(scene, measurements)
    if by_regression and options.noise_diag is None:
        noise = complete_noise(np.diag(noise), basis, data.sample.cov)
    power = inverse @ data.sample.cov @ inverse.T  # eq. 4.17
    moment_noise = inverse[:k] @ noise @ inverse[:k].T
    if not by_regression and np.any(noise):
        ratio = np.sum(floored_inverse(moment_noise) * power[:k, :k]) / k
        if ratio < 1.5 and options.prior is None:
            warn(
                f"The noise given is as large as the signal (the data have {ratio:.2g} "
                "times its power), so Foster's inverse will shrink brain signals by "
                'half or more. Pass a covariance of noise alone, or noise_cov="otp".'
            )
    root = covariance_root(power)
    if options.prior is not None:
        known = _prior_root(scene, inverse[:k], power[:k, :k], moment_noise)
        outside = covariance_root(power[k:, k:]) if len(power) > k else np.zeros((0, 0))
        root = block_diag(known, outside)
    solve = partial(_solve, moments=root, noise=covariance_root(noise))
    # An offset would undo the user's baseline correction.
    mean = None if measurements.baseline_corrected else inverse @ data.mean
    return replace(model, solve=solve, mean=mean)
