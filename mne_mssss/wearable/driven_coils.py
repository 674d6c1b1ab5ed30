"""What each channel reads of coils whose voltages were recorded, or are sine waves."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from mne.io import BaseRaw
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike
from scipy.signal import welch

from .._utils.arguments import as_numbers
from .._utils.channels import named_channels
from .._utils.log import listed, warn
from .._utils.threads import map_work
from .._utils.types import BoolArray, FloatArray, IntArray
from ..data.recording import Recording
from ..data.spans import evenly, true_spans
from ..forward.sensors import is_squid

_LEAST_SECONDS, _LEAST_PERIODS, _LEAST_BEATS = 1.0, 4, 2
_N_DRIFT_TERMS, _N_RESIDUALS = 4, 12
_CROSS_TALK = 0.02  # a drive channel picks up less than this of another's voltage
# In T. An OPM's response falls short of linear by about the square of the field over
# this width.
_WIDTH = 12e-9
_LONGEST_LAG = 0.015  # seconds
_N_BINS = 8  # on either side of a coil's frequency, in which its noise is measured
_MOST_OVER_NEARBY = 10.0
MOST_COILS = 100  # a board has 16, and a head up to a dozen
# A pulse is stray if it is this many times shorter, longer or closer than the others.
_STRAY, _MOST_STRAY = 1.4, 3


class Amplitudes(NamedTuple):
    """Each channel's reading per volt, in the windows in which a coil sounds.

    Attributes
    ----------
    coils, times, volts : array, shape (n_measurements,)
        The last is the coil's peak voltage.
    spreads : array, shape (n_measurements,)
        The variance of a value, for white noise of unit variance.
    values : complex array, shape (n_measurements, n_channels)
        Their phase is the lag.
    noise, nearby, distortions : array, shape (n_measurements, n_channels)
        The power that the coils do not explain; that of white noise as dense as it is
        near the coil's frequency; and the variance that a nonlinear response may add to
        a value. That is infinite where a channel is clipped.
    residuals : array, shape (n_measurements, n_samples, n_channels)
        A few samples of what the coils do not explain.
    """

    coils: IntArray
    times: FloatArray
    volts: FloatArray
    spreads: FloatArray
    values: np.ndarray
    noise: FloatArray
    nearby: FloatArray
    distortions: FloatArray
    residuals: FloatArray

    @property
    def variances(self) -> FloatArray:
        """Those of the values."""
        # Most noise is the room's, which the fits allow for: that of all frequencies is
        # the steadier guide, unless mains or another line outweighs what is nearby.
        noise = np.minimum(self.noise, _MOST_OVER_NEARBY * self.nearby)
        return self.spreads[:, np.newaxis] * noise + self.distortions


def read_drives(
    raw: BaseRaw, drive: str | Sequence[str], trigger: str | None, n_coils: int | None
) -> FloatArray:
    """Return each coil's voltage, from a channel each, or from one and a trigger."""
    names = [drive] if isinstance(drive, str) else list(drive)
    check_count(len(names))
    drives = np.nan_to_num(
        raw.get_data(named_channels(raw.info, names, "drive channel"))
    )
    drives -= np.median(drives, axis=1, keepdims=True)
    if not drives.any():
        raise ValueError(
            f"The drive channels {listed(names)} are flat. Name those that hold the "
            "coils' voltages."
        )
    if trigger is None and n_coils in (None, len(names)):
        return np.asarray(drives)
    if trigger is None or len(names) > 1 or n_coils is None:
        raise ValueError(
            f"There are {n_coils} coils. Pass as drive a channel for each, or one "
            "channel together with a trigger that is high while a coil is on."
        )
    return drives * read_gates(raw, trigger, n_coils)


def check_count(n_coils: int) -> None:
    """Refuse far more coils than anybody has."""
    if n_coils > MOST_COILS:
        raise ValueError(
            f"There are {n_coils} coils, and the limit is {MOST_COILS}. Check that "
            "each row, frequency or channel is one coil."
        )


def read_frequencies(frequencies: ArrayLike | None, sfreq: float) -> FloatArray:
    """Check the frequencies of coils that run at once."""
    hertz = np.ravel(as_numbers("frequencies", frequencies, "(8, 11, 14)"))
    if len(set(hertz)) < len(hertz) or not np.all((hertz > 0) & (hertz < sfreq / 2)):
        raise ValueError(
            "frequencies must all differ, and lie between 0 and half the sampling rate."
        )
    return hertz


def _without_strays(pulses: IntArray, n_coils: int) -> IntArray:
    """Return pulses less a few that stand out, if whole rounds are then left."""
    if not 0 < (count := len(pulses) % n_coils) <= _MOST_STRAY or count == len(pulses):
        return pulses
    # A trigger that drops for a moment makes two pulses of one.
    pauses, own = pulses[1:, 0] - pulses[:-1, 1], pulses.copy()
    for k in np.flatnonzero(pauses < 0.1 * np.median(pauses))[::-1][:count]:
        own[k, 1] = own[k + 1, 1]
        own = np.delete(own, k + 1, axis=0)
    while len(own) % n_coils:
        lengths, gaps = (
            np.log(x / np.median(x))
            for x in (np.diff(own)[:, 0] + 1, np.diff(own[:, 0]))
        )
        # One that splits a coil's turn leaves both intervals short, and their sum
        # usual.
        turns = np.exp(gaps[1:]) + np.exp(gaps[:-1])
        between = np.log(2 / turns) * (np.abs(turns - 1) < 0.1)
        odd = np.maximum(
            np.abs(lengths),
            np.r_[abs(gaps[0]), between, abs(gaps[-1])]
            / np.r_[2, np.ones(len(between)), 2],
        )
        if odd.max() < np.log(_STRAY):
            return pulses
        own = np.delete(own, odd.argmax(), axis=0)
    return own


def read_gates(raw: BaseRaw, trigger: str, n_coils: int) -> BoolArray:
    """Return each coil's turns, by a trigger that rises as the next starts."""
    picks = named_channels(raw.info, [trigger], "trigger")
    marks = np.nan_to_num(raw.get_data(picks)[0])
    marks = marks - marks.min()
    # A digital trigger may count the coils, and an analogue one is noisy.
    is_digital = np.array_equal(marks, marks.round())
    every = np.reshape(
        true_spans(marks > (0 if is_digital else marks.max() / 2)), (-1, 2)
    )
    if not len(pulses := _without_strays(every, n_coils)) or len(pulses) % n_coils:
        raise ValueError(
            f"The trigger {trigger} has {len(pulses)} pulses, which are no whole "
            f"number of rounds of {n_coils} coils. Crop the recording to whole rounds."
        )
    if len(strays := np.setdiff1d(every[:, 0], pulses[:, 0]) / raw.info["sfreq"]):
        times = listed([f"{x:.2f}" for x in strays])
        warn(
            f"The trigger {trigger} has a stray pulse at {times} s, which is left out."
        )
    gates = np.zeros((n_coils, raw.n_times), bool)
    for k, (start, stop) in enumerate(pairwise([*pulses[:, 0], raw.n_times])):
        gates[k % n_coils, start:stop] = True
    return gates


def window_length(
    frequencies: FloatArray, sfreq: float, least: float = _LEAST_SECONDS
) -> int:
    """Return a window that tells these frequencies from each other and from drift."""
    gaps = np.diff(np.unique(frequencies))
    seconds = (
        _LEAST_PERIODS / frequencies.min(),
        _LEAST_BEATS / gaps.min(initial=np.inf),
    )
    return round(sfreq * max(least, *seconds))


def drive_frequencies(drives: FloatArray, sfreq: float) -> FloatArray:
    """Return each drive's strongest frequency, to an eighth of a hertz."""
    length = min(round(8 * sfreq), drives.shape[1])
    frequencies, power = welch(drives, sfreq, "boxcar", length, length // 2)
    strongest = frequencies[1:][power[:, 1:].argmax(axis=1)]
    return np.where(drives.any(axis=1), strongest, strongest.max())


def _regress(
    data: FloatArray, waves: FloatArray
) -> tuple[np.ndarray, FloatArray, FloatArray]:
    """Return complex amplitudes, their variances for unit noise, and the residual.

    ``waves`` has the shape (2, n_coils, n_times): in phase, and a quarter period ahead.
    """
    count, n_times = waves.shape[1:]
    design = np.c_[
        waves.reshape(-1, n_times).T,
        legvander(np.linspace(-1, 1, n_times), _N_DRIFT_TERMS - 1),
    ]
    inverse = np.linalg.pinv(design, 1e-8)
    fitted = inverse @ data.T
    spreads = np.sum(inverse[:count] ** 2, axis=1)
    return (
        fitted[:count] + 1j * fitted[count : 2 * count],
        spreads,
        data.T - design @ fitted,
    )


def _noise_near(residual: FloatArray, cycles: FloatArray) -> FloatArray:
    """Return the noise around some frequencies, in cycles a sample; mains is none."""
    taper = np.hanning(len(residual) + 2)[1:-1, np.newaxis]
    power = np.abs(np.fft.rfft(taper * residual, axis=0)) ** 2 / np.sum(taper**2)
    bins = np.round(cycles * len(residual)).astype(int)
    near = (power[max(k - _N_BINS, 1) : k + _N_BINS + 1] for k in bins)
    return np.array([np.median(x, axis=0) for x in near]) / np.log(2)


def _in_window(
    data: FloatArray, waves: FloatArray, cycles: FloatArray
) -> tuple[np.ndarray, ...]:
    """Return what one window tells, with a row for each coil."""
    values, spreads, residual = _regress(data, waves)
    peaks = (np.abs(values).T @ np.abs(waves[0])).max(axis=1)
    at_rail = (data == data.max(axis=1, keepdims=True)) | (
        data == data.min(axis=1, keepdims=True)
    )
    is_clipped = np.mean(at_rail[:, 1:] & (np.diff(data) == 0), axis=1) > 0.02
    some = residual[np.linspace(0, len(residual) - 1, _N_RESIDUALS).astype(int)]
    shared = np.mean(residual**2, axis=0), np.where(is_clipped, np.inf, peaks), some
    own = np.abs(waves[0]).max(axis=1), np.mean(waves[0] ** 2, axis=1), spreads, values
    each = (np.broadcast_to(x, (len(values), *x.shape)) for x in shared)
    return *own, _noise_near(residual, cycles), *each


def measure_amplitudes(
    recording: Recording,
    frequencies: FloatArray,
    drives: FloatArray | None = None,
    length: int = 0,
    exactly: int = 0,
) -> Amplitudes:
    """Regress each window on the drives, or on sine waves, and on their quadratures.

    A window has at least ``length`` samples, unless ``exactly`` says how many.
    """
    sfreq, is_together = recording.sfreq, drives is None
    if drives is not None:
        sounding = np.abs(drives) > 0.1 * np.abs(drives).max(axis=1, keepdims=True)
        is_together = np.mean(sounding.sum(axis=0) > 1) > 0.05
    length = exactly or max(
        length,
        window_length(
            frequencies if is_together else frequencies.min(keepdims=True), sfreq
        ),
    )
    least = 2 * sfreq / frequencies.min()
    spans = [(a, b) for a, b in evenly(recording.clean, length) if b - a > least]
    if not spans:
        raise ValueError(
            f"The recording has no {least / sfreq:.2g} s outside BAD annotations. Pass "
            "a longer one."
        )
    is_on = np.ones((len(spans), len(frequencies)), bool)
    if drives is not None:
        sizes = np.array([drives[:, a:b].std(axis=1) for a, b in spans])
        floor, top = 3 * np.quantile(sizes, 0.1, axis=0), sizes.max(axis=0)
        is_on = sizes > np.where(top > floor, floor, 0) + 1e-3 * top
        is_on &= (
            sizes > _CROSS_TALK * sizes.max(axis=1, keepdims=True) * top / top.max()
        )

    def measure(index: int) -> tuple[np.ndarray, ...]:
        (start, stop), coils = spans[index], np.flatnonzero(is_on[index])
        steps = 2 * np.pi * frequencies[coils, np.newaxis] / sfreq
        if drives is None:
            waves = np.array(
                [
                    np.sin(steps * np.arange(start, stop)),
                    np.cos(steps * np.arange(start, stop)),
                ]
            )
        else:
            waves = np.array(
                [
                    own := drives[coils, start:stop],
                    np.gradient(own, axis=1) / np.sin(steps),
                ]
            )
        times = np.full(len(coils), (start + stop) / 2 / sfreq)
        return (
            coils,
            times,
            *_in_window(recording.good(start, stop), waves, frequencies[coils] / sfreq),
        )

    found = map_work(
        measure, np.flatnonzero(is_on.any(axis=1)).tolist(), "Measuring the coils"
    )
    coils, times, volts, powers, spreads, values, nearby, noise, peaks, residuals = map(
        np.concatenate, zip(*found, strict=True)
    )
    usual = np.quantile(noise, 0.25, axis=0) + 1e-40
    for own in np.equal.outer(np.unique(coils), coils):  # few bins may be low by chance
        nearby[own] = np.maximum(nearby[own], np.median(nearby[own], axis=0) + 1e-40)
    # A cubic distortion lowers the amplitude by three times what it leaves unexplained.
    distortions = 9 * np.maximum(noise - 10 * usual, 0) / powers[:, np.newaxis]
    is_opm = [not is_squid(recording.info["chs"][k]) for k in recording.picks]
    distortions += (np.abs(values) ** 2 + 1e-60) * np.where(
        is_opm, peaks / _WIDTH, 0
    ) ** 4
    return Amplitudes(
        coils,
        times,
        volts,
        spreads,
        values,
        np.maximum(noise, usual),
        nearby,
        distortions,
        residuals,
    )


def common_phases(values: np.ndarray, noise: FloatArray) -> np.ndarray:
    """Return one coil's values, turned so that all windows have one phase and sign.

    All sensors lag alike, nearly, and a generator's phase is not known.
    """
    squares = values**2 / (np.abs(values) ** 2 + 100 * noise)
    values = values * np.exp(-0.5j * np.angle(squares.sum(axis=1, keepdims=True)))
    loudest = values.real[np.argmax(np.sum(values.real**2, axis=1))]
    return np.asarray(values * np.sign(values.real @ loudest)[:, np.newaxis])


def without_lags(found: Amplitudes, frequencies: FloatArray) -> FloatArray:
    """Return real amplitudes, with each channel's own lag taken out."""
    turns = 2j * np.pi * frequencies[found.coils, np.newaxis]
    squares = found.values**2 / (found.variances + 1e-4 * np.abs(found.values) ** 2)
    # Half a period more would only flip the sign, so the least such lag is taken.
    longest = min(_LONGEST_LAG, 0.4 / frequencies.min())
    lags = np.linspace(
        longest - min(2 * _LONGEST_LAG, 0.5 / frequencies.min()), longest, 301
    )
    best = lags[np.real(np.exp(2 * turns * lags).T @ squares).argmax(axis=0)]
    return np.real(found.values * np.exp(turns * best))
