"""Calibrating wearable sensors from a run with known coils."""

from collections.abc import Sequence

import numpy as np
from mne.io import BaseRaw
from mne.io.constants import FIFF
from numpy.typing import ArrayLike

from .._utils.arguments import check_number, check_type
from .._utils.channels import (
    applied_projectors,
    check_unprocessed,
    meg_channels,
    names_where,
)
from .._utils.linalg import svd
from .._utils.log import listed, log, warn
from .._utils.threads import call_context
from .._utils.types import BoolArray, Channels, FloatArray, IntArray, PathLike, Verbose
from ..data.recording import nan_channels, open_recording
from ..forward.coils import move
from ..forward.sensor_table import MOST_ERROR, SensorCalibration, check_uncalibrated
from ..forward.sensors import has_pose, sensor_numbers
from .driven_coils import (
    Amplitudes,
    check_count,
    drive_frequencies,
    measure_amplitudes,
    read_drives,
    without_lags,
)
from .known_coils import read_known_coils
from .sensor_fit import Bursts, SensorFit, StatedSensors, fit_sensors
from .undriven_coils import measure_undriven, sine_drives

_LEAST_READINGS, _LEAST_SNR = 6, 5.0
_MOST_UNCERTAIN = 0.01  # metres
# A sensor's range setting changes its gain by up to 9. Data in V or fT need far less.
_MOST_GAIN, _OTHER_UNIT = 20.0, 1e-8
_MOST_PATTERNS = 8


def _interference(found: Amplitudes) -> tuple[FloatArray, FloatArray]:
    """Return the room's patterns at their sizes, and each channel's own noise power."""
    powers = found.noise.max(axis=1)  # the windows without distortion
    samples = np.vstack(found.residuals[powers <= np.median(powers)])
    _, sizes, patterns = svd(samples)
    count = min(
        int(np.sum(sizes > 5 * np.median(sizes))), _MOST_PATTERNS, len(sizes) // 6
    )
    own = samples - samples @ patterns[:count].T @ patterns[:count]
    return patterns[:count].T * sizes[:count] / len(samples) ** 0.5, np.mean(
        own**2, axis=0
    ) + 1e-40


def _bursts(found: Amplitudes, frequencies: FloatArray) -> Bursts:
    """Return each channel's reading per volt, of each coil at each of its strengths."""
    patterns, noise = _interference(found)
    levels = np.c_[found.coils, np.round(np.log2(found.volts))]
    kinds, which = np.unique(levels, axis=0, return_inverse=True)
    # All channels get the same weights, or the room's patterns would not stay theirs.
    weights = np.equal.outer(range(len(kinds)), which.ravel()) / found.spreads
    spreads = 1 / weights.sum(axis=1)
    weights *= spreads[:, np.newaxis]
    distortions = (weights @ np.minimum(found.distortions, 1) ** 0.5) ** 2
    errors = np.sqrt(np.outer(spreads, noise) + distortions)
    errors[errors > 1e-6] = np.inf
    values = weights @ without_lags(found, frequencies)
    return Bursts(kinds[:, 0].astype(int), values.T, errors.T, patterns, spreads**0.5)


def _audible(bursts: Bursts, n_coils: int) -> tuple[Bursts, BoolArray]:
    """Return the bursts without silent coils or dead channels, and those alive."""
    values, errors = bursts.by_coil(n_coils)
    is_clear = np.abs(values) > _LEAST_SNR * errors
    is_silent, is_alive = (
        is_clear.mean(axis=0) < 0.1,
        is_clear.sum(axis=1) >= _LEAST_READINGS,
    )
    if not is_alive.any():
        raise ValueError(
            f"No MEG channel reads {_LEAST_READINGS} coils clearly. Check that this is "
            "the calibration run, and that drive names the coils' voltages."
        )
    if is_silent.any():
        numbers = listed([str(k + 1) for k in np.flatnonzero(is_silent)])
        warn(f"No sensor reads coil {numbers}, which is left out.")
    errors = np.where(is_silent[bursts.coils], np.inf, bursts.errors)
    return bursts._replace(
        values=bursts.values[is_alive],
        errors=errors[is_alive],
        patterns=bursts.patterns[is_alive],
    ), is_alive


def _stated(chs: Channels, sensors: IntArray) -> StatedSensors:
    locs = np.array([ch["loc"] if has_pose(ch) else np.full(12, np.nan) for ch in chs])
    places = np.full((sensors.max() + 1, 3), np.nan)
    for sensor in np.unique(sensors[np.isfinite(locs[:, 0])]):
        places[sensor] = np.nanmean(locs[sensors == sensor, :3], axis=0)
    return StatedSensors(
        places, locs[:, 9:] / np.linalg.norm(locs[:, 9:], axis=1, keepdims=True)
    )


def _results(fit: SensorFit, chs: Channels) -> FloatArray:
    """Return a row for each channel, with the fields of a SensorCalibration."""
    sensors, (values, errors, _) = fit.readings.sensors, fit.readings
    # The axes of one sensor keep the small distances that the header gives them.
    offsets = np.nan_to_num(
        np.array([ch["loc"][:3] for ch in chs]) - fit.header.places[sensors]
    )
    offsets *= np.c_[[has_pose(ch) for ch in chs]]
    sizes, is_read = np.linalg.norm(fit.vectors, axis=1), np.isfinite(errors)
    misses, totals = (
        np.linalg.norm(x * is_read, axis=1) for x in (values - fit.predicted(), values)
    )
    return np.c_[
        move(fit.pose, fit.places)[sensors] + offsets,
        fit.vectors @ fit.pose[:3, :3].T / sizes[:, np.newaxis],
        1 / sizes,
        misses / totals,
        np.transpose(fit.uncertainties()),
    ]


def calibrate_sensors(
    raw: BaseRaw,
    coils: str | PathLike | ArrayLike,
    *,
    drive: str | Sequence[str] | None = None,
    frequencies: ArrayLike | None = None,
    volts: float = 1.0,
    trigger: str | None = None,
    radius: float | None = None,
    verbose: Verbose = None,
) -> SensorCalibration:
    """Find each sensor's position, and each axis's direction and gain, by known coils.

    Sensors may lag, saturate on the strongest fields, or be dead. Where the coils are
    need not be known. Positions in the header serve as a prior, and give the result its
    frame. Without them it is in the coils' frame, and the sensors are taken to lie on
    the negative side of a flat board: on the other, the result is their mirror image.

    Parameters
    ----------
    raw : Raw
        The calibration run, without a subject. It is not modified.
    coils : ``"halo"`` | array | path-like
        QuSpin's HALO, or a row for each coil. Six columns are a dipole's place in
        metres and its moment in A m² per volt; a file has them under the heading
        ``x, y, z, mx, my, mz``. 8, 15 or 24 columns are the terms of a coil's field per
        volt, in the order and the units of :class:`nulling.FieldModel`.
    drive : str | list of str | None
        The channel with each coil's voltage, or one channel for all. Coils that run at
        once need different frequencies.
    frequencies : array-like | None
        If the voltages were not recorded: that of each coil in Hz, or one for all with
        a ``trigger``. Each coil must keep one strength, and the header needs rough
        positions.
    volts : float
        With ``frequencies``: the peak voltage of each coil.
    trigger : str | None
        With one drive channel or frequency: the channel that rises whenever the next
        coil starts. The coils run in their order, for any number of rounds.
    radius : float | None
        That of the HALO's outer circle of coils, in metres. None is 0.12.
    verbose : bool | str | int | None
        MNE's log level for this call.

    Returns
    -------
    calibration : SensorCalibration
        A warning names the channels that have failed.

    References
    ----------
    - Hill et al. (2025), dipoles: https://doi.org/10.1162/imag_a_00535
    - Iivanainen et al. (2022), harmonics: https://doi.org/10.3390/s22083059

    Examples
    --------
    >>> import mne_mssss as ms
    >>> raw = ms.simulation.simulate_recording(ms.simulation.make_opm_array(), 1).raw
    >>> ms.calibrate_sensors(raw, "halo", drive="drive")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    ValueError: The recording lacks the drive channel drive. ...
    """
    check_type(raw, (BaseRaw,), "a Raw")
    known, chs = read_known_coils(coils, radius), meg_channels(raw.info)
    check_count(len(known.table))
    check_number("volts", volts, 0, above=True)
    if (frequencies is None) == (drive is None):
        raise ValueError(
            "Pass either drive, the channels with the coils' voltages, or frequencies, "
            "if those were not recorded."
        )
    check_unprocessed(raw.info)
    check_uncalibrated(raw.info)
    if (
        not chs
        or any(ch["unit"] != FIFF.FIFF_UNIT_T for ch in chs)
        or applied_projectors(raw.info)
    ):
        raise ValueError(
            "A calibration needs magnetometers, with no projector applied. Pass the "
            "run as it was recorded, and set its channel types with set_channel_types."
        )
    with call_context(verbose):
        names, count = [ch["ch_name"] for ch in chs], len(known.table)
        is_used = ~np.isin(names, [*raw.info["bads"], *nan_channels(raw, names, ())])
        recording = open_recording(raw, names_where(names, is_used))
        if drive is not None:
            drives = read_drives(raw, drive, trigger, count)
            hertz = drive_frequencies(drives, raw.info["sfreq"])
            found = measure_amplitudes(recording, hertz, drives)
        else:
            hertz, gated = sine_drives(raw, frequencies, trigger, count)
            found = measure_undriven(recording, known, hertz, gated, volts)
        bursts, is_used[is_used.copy()] = _audible(_bursts(found, hertz), count)
        used = [ch for ch, chosen in zip(chs, is_used, strict=True) if chosen]
        sensors = sensor_numbers(used)
        fit = fit_sensors(known, bursts, sensors, _stated(used, sensors))
        table = np.full((len(names), 11), np.nan)
        table[is_used] = _results(fit, used)
        if np.nanmedian(table[:, 7]) > MOST_ERROR:
            raise ValueError(
                f"The fit misses {np.nanmedian(table[:, 7]):.0%} of a typical sensor's "
                "readings, so the coils are not as described. Check their order "
                "against the drives', their places and their polarities."
            )
        table[table[:, 8] > _MOST_UNCERTAIN, :3] = np.nan
        result = SensorCalibration(names, table[:, :3], table[:, 3:6], *table[:, 6:].T)
        _tell(result, fit, names_where(names, is_used), raw.info["bads"])
    return result


def _tell(
    result: SensorCalibration, fit: SensorFit, used: list[str], bads: list[str]
) -> None:
    log(repr(result))
    if failed := [x for x in result.failed if x not in bads]:
        warn(
            f"The calibration has failed for {listed(failed, 20)}: they are dead, "
            "saturated, or not explained by the coils. They will be marked bad."
        )
    is_stated = np.isfinite(fit.header.directions[:, 0]) & fit.is_trusted.any()
    if moved := [
        x
        for x in names_where(used, is_stated & ~fit.is_aligned)
        if x not in result.failed
    ]:
        warn(
            f"{listed(moved)} are far from where the header has them, or point another "
            "way. They are fitted without it; check their slots and polarities."
        )
    start = f"The typical gain is {(gain := np.nanmedian(result.gains)):.3g}."
    remedy = "the units of the drive and of the coils' moments"
    if _OTHER_UNIT < gain < 1 / _MOST_GAIN or gain > _MOST_GAIN:
        raise ValueError(f"{start} No sensor is off by so much. Check {remedy}.")
    if not 0.7 < gain < 1.4:
        warn(f"{start} Unless the data are known to be off by so much, check {remedy}.")
