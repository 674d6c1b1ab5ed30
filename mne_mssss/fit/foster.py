"""Foster's inverse (McPherson 2025, §4.2)."""

import os
from dataclasses import dataclass, replace
from functools import cached_property, partial

import mne
import numpy as np
from scipy.linalg import block_diag

from .._utils.arguments import arg, check_choice, check_number
from .._utils.channels import projected_patterns
from .._utils.linalg import (
    covariance_root,
    floored_inverse,
    orthonormal,
    pseudo_inverse,
    unit_columns,
    whitener,
)
from .._utils.types import Baseline, FloatArray, Noise, Prior
from ..data.bands import low_band, noise_factor, top_frequency
from ..data.recording import Recording, count_clean
from ..data.statistics import SampleCovariance, measure, private_variance
from ..io.reading import add_filename_to_error, read_file
from ..registry import FOSTER, FOSTER_FOR_MEG, MCPHERSON, OTP, SNS
from ..spatial.inverses import solve_foster, solve_minimum
from .denoising import covariance_matrix, otp_covariance, residual_covariance
from .diagnostics import MAX_PROJECTORS
from .geometry import Geometry, dipole_sources, forward_sources
from .measurements import ROOM_ADVICE, Measurements, drop_unmeasured
from .model import Problem
from .options import Options
from .solvers import Solution, Solver

_MISFIT_RATIO = 10  # times the sensors' own noise power
_NOISE_SOURCES = {
    "otp": "oversampled temporal projection (OTP; Larson & Taulu, 2018)",
    "sns": "sensor noise suppression (SNS; de Cheveigné & Simon, 2008)",
    "baseline": "the baseline",
    "empty_room": "the empty room",
    "given": "a separate measurement",
}


def _check_projectors(cov: mne.Covariance, recording: Recording) -> None:
    """Refuse a covariance without patterns that the data still have."""
    missing, known = (
        projected_patterns(x, recording.names) for x in (cov, recording.info)
    )
    span, missing = orthonormal(known), unit_columns(missing)
    if np.any(np.linalg.norm(missing - span @ (span.T @ missing), axis=0) > 0.1):
        raise ValueError(
            "The noise covariance was computed after projectors were applied that "
            "these data have not had, so their interference would be taken for signal. "
            f"Compute it with proj=False, or pass {arg('noise_cov', 'otp')}."
        )


def _room_noise(
    geometry: Geometry, measurements: Measurements, edge: float
) -> FloatArray:
    """Return the empty room's covariance within the recording's own pass band."""
    assert measurements.room is not None
    room = measurements.room.under(edge)
    if room.recording is None:
        return room.covariances(geometry.sensors)[0].cov / measurements.n_averaged
    ours, theirs = geometry.info, room.recording.info
    is_higher = ours["highpass"] > max(1.1 * theirs["highpass"], 0.4)
    low = [ours["highpass"]] if is_higher else []
    is_lower = ours["lowpass"] < 0.9 * min(theirs["lowpass"], room.recording.sfreq / 2)
    high = [ours["lowpass"]] if is_lower else []
    band = room.covariances(geometry.sensors, low + high)[len(low)]
    return band.cov / measurements.n_averaged


def _baseline(recording: Recording, baseline: Baseline | None) -> Recording:
    if baseline is None and recording.times is None:
        raise ValueError(
            "Say when the baseline is: give its start and end as "
            f"{arg('baseline', ...)}."
        )
    return replace(recording.between(*baseline or (None, 0.0)), label="baseline")


def estimate_covariances(
    geometry: Geometry,
    measurements: Measurements,
    source: str | mne.Covariance,
    baseline: Baseline | None,
) -> tuple[SampleCovariance, FloatArray, bool]:
    """Return the scaled statistics of the data, their noise, and if that is regressed.

    ``source`` is a Covariance, or the name of a way to estimate one. Both results are
    of the brain's band, unless the noise is a Covariance, which has no bands.
    """
    sensors = geometry.sensors
    recording = measurements.recording
    room = measurements.room
    is_given = isinstance(source, mne.Covariance)

    quiet = _baseline(recording, baseline) if source == "baseline" else recording
    is_room = source == "empty_room"
    has_bands = bool(room and room.recording) if is_room else not is_given
    edge = top_frequency(quiet) if has_bands else np.inf
    low = low_band(recording, edge)
    data = measurements.statistics if low is recording else measure(low)[0]
    matrix = sensors.to_scaled(sensors.good_names)
    if source == "empty_room":
        noise = _room_noise(geometry, measurements, edge)
    else:
        if is_given:
            _check_projectors(source, recording)
            cov = covariance_matrix(source, sensors.good_names, "noise covariance")
            cov = cov / measurements.n_averaged
        elif source == "otp":
            cov = otp_covariance(low)
        elif source == "sns":
            count_clean(recording, least=len(recording.picks) + 2)
            cov = residual_covariance(data.cov, recording)
        else:
            cov = measure(low_band(quiet, edge))[0].cov
        noise = matrix @ cov @ matrix.T
    data = data.transformed(matrix)
    name = source if isinstance(source, str) else source.get("method")
    by_regression = name in ("otp", "sns")
    if has_bands and (share := noise_factor(recording.info, edge) - 1) > 0:
        own = np.diag(noise) if by_regression else private_variance(noise)
        lost = share * np.diag(own)
        noise = noise + lost
        data = replace(data, cov=data.cov + lost)
    return data, noise, by_regression


def complete_noise(
    variances: FloatArray, basis: FloatArray, cov: FloatArray
) -> FloatArray:
    """Return N from the sensors' own noise, and the data that the basis misses.

    In φ = S x + η, interference that calibration errors put outside the basis is
    noise, though no channel has it to itself. Left out of N, it would be fitted by
    the channels that seem quietest, and leak more than with least squares.
    """
    variances = np.maximum(variances, 1e-14 * np.diag(cov).max())  # noiseless data
    outside = np.linalg.qr(unit_columns(basis), "complete")[0][:, basis.shape[1] :]
    if not outside.size:
        return np.diag(variances)
    root, inverse = whitener(outside.T * variances @ outside)
    ratios, vectors = np.linalg.eigh(inverse @ outside.T @ cov @ outside @ inverse.T)
    strong = ratios > _MISFIT_RATIO
    misfit = outside @ root @ vectors[:, strong] * np.sqrt(ratios[strong] - 1)
    return np.diag(variances) + misfit @ misfit.T


def _prior_root(
    prior: Prior,
    geometry: Geometry,
    inverse: FloatArray,
    power: FloatArray,
    noise: FloatArray,
) -> FloatArray:
    """Return the moments of known sources (eq. 4.18), at the data's strength."""
    if isinstance(prior, mne.Dipole):
        sources = dipole_sources(prior, geometry)
    else:
        sources = forward_sources(prior, geometry).basis
    root = inverse @ sources(geometry.coils)[geometry.sensors.good]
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


@dataclass(frozen=True)
class Foster(Solver):
    """The linear estimate with the least error, given the two covariances."""

    description = (
        "Foster's inverse (Foster, 1961; McPherson, 2025; McPherson et al., 2026)"
    )
    references = (FOSTER, FOSTER_FOR_MEG, MCPHERSON, OTP, SNS)

    noise_cov: Noise | None = None
    noise_diag: bool | None = None
    baseline: Baseline | None = None
    noise_ratio: float | None = None
    prior: Prior | None = None
    projectors: bool | None = None

    def __post_init__(self) -> None:
        check_number("noise_ratio", self.noise_ratio, 0)
        if self.noise_cov is not None and not self._has_covariance:
            check_choice(
                "noise_cov", self.noise_cov, ("otp", "sns", "baseline", "a Covariance")
            )
        own = ("noise_cov", "noise_diag", "baseline", "prior")
        given = [name for name in own if getattr(self, name) is not None]
        if self.noise_ratio is not None and given:
            raise ValueError(
                f"{arg('noise_ratio')} stands in for both covariances. Leave "
                f"{arg(given[0])} out."
            )
        if self.baseline is not None and self.noise_cov not in (None, "baseline"):
            raise ValueError(
                f"{arg('baseline')} and {arg('noise_cov')} both give the noise. Pass "
                "one."
            )

    @property
    def _has_covariance(self) -> bool:
        cov = self.noise_cov
        is_named = isinstance(cov, str) and ".fif" in cov
        return is_named or isinstance(cov, os.PathLike | mne.Covariance)

    @cached_property
    def _covariance(self) -> mne.Covariance:
        cov = self.noise_cov
        return cov if isinstance(cov, mne.Covariance) else read_file(str(cov), "cov")

    @property
    def learns(self) -> bool:
        """The minimum-information form needs no data."""
        return self.noise_ratio is None

    def adjust(self, options: Options) -> Options:
        """Take an empty room as the noise, unless something else is the noise."""
        if not self.learns:  # this form does not mind a basis larger than the array
            return options.with_defaults(bad_condition="ignore")
        if self.noise_cov is None and self.baseline is None:
            return options.with_defaults(n_room_components=0)
        return options

    def screen(self, measurements: Measurements) -> Measurements:
        """Leave out the channels that are flat, or that the noise covariance lacks."""
        if not self.learns:
            return measurements
        if self._has_covariance:
            with add_filename_to_error(self.noise_cov):
                known = self._covariance["names"], self._covariance["bads"]
                good = drop_unmeasured(measurements.sensors, *known, "noise covariance")
            measurements = replace(measurements, sensors=good)
        return measurements.without_flat(np.diag(measurements.statistics.cov))

    def _noise_source(self, measurements: Measurements) -> str | mne.Covariance:
        if self._has_covariance:
            return self._covariance
        if self.noise_cov is not None or self.baseline is not None:
            return self.noise_cov or "baseline"
        return "otp" if measurements.room is None else "empty_room"

    def _details(self, source: str | mne.Covariance, by_regression: bool) -> list[str]:
        origin = _NOISE_SOURCES[source if isinstance(source, str) else "given"]
        moments = "the recording" if self.prior is None else "known sources"
        details = [
            f"The moments' covariance came from {moments}, and that of the noise "
            f"from {origin}."
        ]
        if self.baseline is not None:
            times = ["the edge" if x is None else f"{x:g} s" for x in self.baseline]
            details.append(f"The baseline ran from {times[0]} to {times[1]}.")
        if self.noise_diag:
            details.append("Only the diagonal of the noise covariance was used.")
        elif by_regression and self.noise_diag is None:
            details.append(
                "Unlike in the published method, its diagonal was used, plus the "
                f"patterns outside the basis with over {_MISFIT_RATIO} times that "
                "power."
            )
        return details

    def fit(self, problem: Problem) -> Solution:
        """Gather the covariances of the moments and of the noise."""
        geometry = problem.geometry
        model = problem.model
        measurements = problem.measurements
        most, warnings = MAX_PROJECTORS if self.projectors else 0, []
        if self.noise_ratio is not None:
            solve = partial(solve_minimum, ratio=self.noise_ratio)
            form = f"The minimum-information form had r = {self.noise_ratio:g}."
            bands = [replace(model, solve=solve)]
            return Solution(bands, max_projectors=most, details=[form])
        good = geometry.sensors.good
        internal = model.patterns(geometry.pose)[0]
        k = internal.shape[1]
        basis = np.c_[internal, model.external][good]
        inverse = pseudo_inverse(basis)
        source = self._noise_source(measurements)
        data, noise, by_regression = estimate_covariances(
            geometry, measurements, source, self.baseline
        )
        if self.noise_diag:
            noise = np.diag(np.diag(noise))
        if by_regression and self.noise_diag is None:
            noise = complete_noise(np.diag(noise), basis, data.cov)
        power = inverse @ data.cov @ inverse.T  # eq. 4.17
        moment_noise = inverse[:k] @ noise @ inverse[:k].T
        if not by_regression and np.any(noise):
            ratio = np.sum(floored_inverse(moment_noise) * power[:k, :k]) / k
            if ratio < 1.5 and self.prior is None:
                warnings.append(
                    "The noise given is as large as the signal (the data have "
                    f"{ratio:.2g} times its power), so Foster's inverse will shrink "
                    "brain signals by half or more. Pass a covariance of noise alone, "
                    f"or {arg('noise_cov', 'otp')}. {ROOM_ADVICE}"
                )
        root = covariance_root(power)
        if self.prior is not None:
            known = _prior_root(
                self.prior, geometry, inverse[:k], power[:k, :k], moment_noise
            )
            outside = (
                covariance_root(power[k:, k:]) if len(power) > k else np.zeros((0, 0))
            )
            root = block_diag(known, outside)
        solve = partial(solve_foster, moments=root, noise=covariance_root(noise))
        # An offset would undo the user's baseline correction.
        assert data.mean is not None
        mean = None if measurements.baseline_corrected else inverse @ data.mean
        details = self._details(source, by_regression)
        bands = [replace(model, solve=solve, mean=mean)]
        return Solution(bands, max_projectors=most, details=details, warnings=warnings)
