"""The noise covariance of the good channels, from whichever source is named."""

from dataclasses import replace
from typing import Any

import mne

from .._utils.log import log
from .._utils.types import FloatArray
from ..noise.covariance import covariance_matrix, otp_covariance, residual_covariance
from ..streaming.statistics import count_clean, measure
from .measurements import Measurements
from .setup import Setup


def _room_noise(setup: Setup, measurements: Measurements) -> FloatArray:
    """Return the empty room's covariance within the recording's own pass band."""
    room = measurements.room
    assert room is not None
    if room.recording is None:
        return room.covariances(setup.sensors)[0].cov / measurements.n_averaged
    ours, theirs = setup.coreg.info, room.recording.info
    low = (
        [ours["highpass"]]
        if ours["highpass"] > max(1.1 * theirs["highpass"], 0.4)
        else []
    )
    high = [ours["lowpass"]] if ours["lowpass"] < 0.9 * theirs["lowpass"] else []
    return (
        room.covariances(setup.sensors, low + high)[len(low)].cov
        / measurements.n_averaged
    )


def estimate_noise(
    setup: Setup, measurements: Measurements, source: Any, baseline: Any
) -> tuple[FloatArray, bool]:
    """Return the scaled noise covariance, and whether a regression estimated it.

    ``source`` is a Covariance, or the name of a way to estimate one.
    """
    sensors, recording = setup.sensors, measurements.recording
    assert recording is not None
    kind = "covariance given" if isinstance(source, mne.Covariance) else source
    log(f"Foster's inverse takes its noise from: {kind}")
    if kind == "empty_room":
        noise = _room_noise(setup, measurements)
    else:
        if kind == "otp":
            cov = otp_covariance(recording)
        elif kind == "sns":
            count_clean(recording, least=len(recording.picks) + 2)
            cov = residual_covariance(measurements.recorded[0].sample.cov)
        elif kind == "baseline":
            if baseline is None and recording.times is None:
                raise ValueError("Say when the baseline is: baseline=(tmin, tmax).")
            part = recording.between(*baseline or (None, 0.0))
            cov = measure(replace(part, label="baseline"))[0].sample.cov
        else:
            cov = covariance_matrix(source, sensors.good_names, "noise covariance")
            cov = cov / measurements.n_averaged
        matrix = sensors.to_scaled(sensors.good_names)
        noise = matrix @ cov @ matrix.T
    estimator = source.get("method") if isinstance(source, mne.Covariance) else kind
    return noise, estimator in ("otp", "sns")
