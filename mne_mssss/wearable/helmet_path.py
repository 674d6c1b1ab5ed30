"""The helmet's path through the room, and the room's field as the helmet meets it."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.linalg import solveh_banded
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.optimize import least_squares
from scipy.signal import correlate, correlation_lags
from scipy.spatial.transform import Rotation

from .._utils.linalg import svd, unit_columns
from .._utils.types import BoolArray, FloatArray
from ..data.spans import spread_indices
from ..forward.coils import vector_coils
from ..forward.patterns import n_harmonics
from ..forward.room import term_fields
from .capture import MotionCapture

ORDER = 7  # magnetised walls 1.5 m away need so many harmonics, and more gain nothing
# The harmonics up to order 2, which any array measures well, serve to find the timing.
N_MEASURED = 8
_PROBE_RADIUS = 0.1
_LONGEST_BRIDGED = 0.5  # seconds without a pose that interpolation still serves
# Movement is compared with the field by their changes over this many seconds, after
# smoothing over that many, since the room's own interference is faster.
_INTERVAL, _SMOOTHING = 0.4, 0.15
_MOST_COMPARED = 800
_NEAR = 0.25  # seconds from the stated start, within which its error is no surprise
_FRAMES_AT_ONCE = 2000


def _smoothed(values: FloatArray, is_known: BoolArray) -> FloatArray:
    """Return the likeliest course of evenly sampled columns, given the camera's jitter.

    This is Whittaker's smoother, whose penalty on second differences is chosen by
    maximum likelihood. It also bridges lost frames.
    """
    bends = np.diff(values, 2, axis=0)[is_known[2:] & is_known[1:-1] & is_known[:-2]]
    if len(bends) < 10 or not bends.any():
        return values
    power = np.sum(np.abs(np.fft.rfft(bends, axis=0)[1:]) ** 2, axis=1)
    jitter = (2 * np.sin(np.pi * np.fft.rfftfreq(len(bends))[1:])) ** 4

    def cost(penalty: float) -> float:
        spectrum = 1 + penalty * jitter
        return float(np.log(np.mean(power / spectrum)) + np.mean(np.log(spectrum)))

    penalty, ones = min(np.logspace(-3, 6, 37), key=cost), np.ones(len(values) - 2)
    bands = np.zeros((3, len(values)))
    bands[0, 2:], bands[1, 1:] = penalty, -2 * penalty * np.convolve(ones, [1, 1])
    weights = np.where(is_known, 1, 1e-9)
    bands[2] = penalty * np.convolve(ones, [1, 4, 1]) + weights
    return np.asarray(solveh_banded(bands, weights[:, np.newaxis] * values))


@dataclass(frozen=True)
class HelmetPath:
    """The markers' pose at any time: a cubic spline through the ``times`` tracked."""

    times: FloatArray
    knots: FloatArray
    coefficients: FloatArray
    middle: float
    duration: float

    @classmethod
    def of(cls, motion: MotionCapture) -> "HelmetPath":
        """Return the path without the camera's jitter and false frames."""
        known = motion.is_tracked
        times, quats = motion.times[known], motion.quaternions[known]
        # q and −q are one rotation, and a camera may switch between them.
        flips = np.cumsum(np.r_[False, np.sum(quats[1:] * quats[:-1], axis=1) < 0])
        values = np.c_[quats * (-1.0) ** flips[:, np.newaxis], motion.positions[known]]
        values[:, 4:] -= np.median(values[:, 4:], axis=0)
        # A marker that is taken for another makes the pose jump for some frames.
        jumps = np.abs(values - median_filter(values, (15, 1), mode="nearest"))
        usual = np.quantile(np.abs(np.diff(values, axis=0)), 0.95, axis=0)
        is_true = np.all(jumps <= 10 * usual + 1e-3, axis=1)
        times, values = times[is_true], values[is_true]
        step = np.mean((steps := np.diff(times))[steps < 1.5 * np.median(steps)])
        frames = np.linspace(times[0], times[-1], round(np.ptp(times) / step) + 1)
        after = np.searchsorted(times, frames).clip(1, len(times) - 1)
        is_known = (
            np.minimum(times[after] - frames, frames - times[after - 1]) < 0.6 * step
        )
        even = np.array([np.interp(frames, times, x) for x in values.T]).T
        parts = [_smoothed(x, is_known) for x in np.split(even, [4], axis=1)]
        spline = make_interp_spline(frames, np.hstack(parts))
        return cls(
            times, spline.t, spline.c, float(frames.mean()), float(np.ptp(frames))
        )

    def covers(self, times: FloatArray, bridged: float = _LONGEST_BRIDGED) -> BoolArray:
        """Tell at which times the pose is known, or bridged over a short gap."""
        after = np.searchsorted(self.times, times)
        gaps = np.r_[np.inf, np.diff(self.times), np.inf]
        return gaps[after] < bridged

    def at(self, times: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the rotation matrices and the positions."""
        spline = BSpline.construct_fast(self.knots, self.coefficients, 3)
        values = spline(times.clip(*self.times[[0, -1]]))
        return Rotation.from_quat(values[:, :4]).as_matrix(), values[:, 4:]


def _monomials(points: FloatArray, order: int) -> FloatArray:
    x, y, z = (np.polynomial.polynomial.polyvander(v, order - 1).T for v in points.T)
    powers = [k for k in product(range(order), repeat=3) if sum(k) < order]
    return np.array([x[i] * y[j] * z[k] for i, j, k in powers]).T


@cache
def _tables(order: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return probes around the helmet, and two matrices.

    One turns the probes' fields into terms. The other holds each term's field as a
    polynomial, in the shape (n_monomials, 3, n_terms).
    """
    points = np.random.default_rng(0).standard_normal((400, 3))
    fields = term_fields(vector_coils(points), np.zeros(3), order).reshape(
        len(points), -1
    )
    polynomials = np.linalg.lstsq(_monomials(points, order), fields, rcond=None)[0]
    probes = _PROBE_RADIUS * unit_columns(points[: n_harmonics(order) // 2 + 2].T).T
    at_probes = term_fields(vector_coils(probes), np.zeros(3), order)
    return (
        probes,
        np.linalg.pinv(at_probes),
        polynomials.reshape(len(polynomials), 3, -1),
    )


@dataclass(frozen=True)
class Mounting:
    """How the markers sit on the helmet, and how the camera's clock runs.

    Attributes
    ----------
    parameters : array, shape (8,)
        The rotation vector from the device's axes to the markers'; the helmet's centre
        in the markers' frame; and the camera's lead in seconds at the middle of the
        capture, and its change from there to the end.
    """

    path: HelmetPath
    parameters: FloatArray

    def camera_times(self, times: FloatArray) -> FloatArray:
        """Return the capture's stated times at which the recording's were taken."""
        lead, drift = self.parameters[6:]
        return (
            times + lead + drift * 2 * (times - self.path.middle) / self.path.duration
        )

    def terms(self, times: FloatArray, room: FloatArray) -> FloatArray:
        """Return the terms of room fields in the device frame, about its centre.

        ``room`` has a column of terms for each field, in the room's frame. The result
        has the shape (n_times, n_terms, n_fields).
        """
        order = round(np.sqrt(len(room) + 1)) - 1
        probes, to_terms, polynomials = _tables(order)
        mount, parts = Rotation.from_rotvec(self.parameters[:3]).as_matrix(), []
        coefficients = (polynomials @ room).reshape(len(polynomials), -1)
        for start in range(0, len(times), _FRAMES_AT_ONCE):
            turns, shifts = self.path.at(
                self.camera_times(times[start : start + _FRAMES_AT_ONCE])
            )
            points = (probes @ mount.T + self.parameters[3:6]) @ turns.swapaxes(1, 2)
            monomials = _monomials(
                (points + shifts[:, np.newaxis]).reshape(-1, 3), order
            )
            fields = (monomials @ coefficients).reshape(len(turns), len(probes), 3, -1)
            fields = (turns @ mount).swapaxes(1, 2)[:, np.newaxis] @ fields
            parts.append(to_terms @ fields.reshape(len(turns), 3 * len(probes), -1))
        return np.vstack(parts)


def _whitened(values: FloatArray) -> FloatArray:
    """Return orthonormal columns for the larger directions of some columns."""
    u, sizes, _ = svd(values - values.mean(axis=0))
    return u[:, sizes > 0.03 * sizes[0]]


def _changes(values: FloatArray, rate: float) -> FloatArray:
    smooth = uniform_filter1d(values, 2 * round(_SMOOTHING * rate / 2) + 1, axis=0)
    step = round(_INTERVAL * rate)
    return np.asarray(smooth[step:] - smooth[:-step])


def _likely_leads(
    path: HelmetPath, times: FloatArray, changes: FloatArray, rate: float
) -> list[float]:
    """Return the best lead near the stated timing, and the best of all.

    The measure is the sum of the squared canonical correlations between the changes of
    the pose and those of the field, which needs no knowledge of the mounting.
    """
    frames = np.arange(0, path.duration, 1 / rate) + path.middle - path.duration / 2
    turns, shifts = path.at(frames)
    poses = _changes(np.c_[turns.reshape(-1, 9), shifts / (3 * _PROBE_RADIUS)], rate)
    if not (poses.any() and changes.any()):
        return [0.0]
    pairs = product(_whitened(poses).T, _whitened(changes).T)
    scores = np.sum([correlate(x, y, method="fft") ** 2 for x, y in pairs], axis=0)
    leads = frames[0] - times[0] + correlation_lags(len(poses), len(changes)) / rate
    near = np.where(np.abs(leads) < _NEAR, scores, 0)
    return list(
        dict.fromkeys(
            [leads[near.argmax()] if near.any() else 0.0, leads[scores.argmax()]]
        )
    )


def _fit_mounting(
    start: Mounting,
    times: FloatArray,
    changes: FloatArray,
    weights: FloatArray,
    interval: float,
) -> tuple[float, Mounting, FloatArray]:
    """Return the share of the field's changes left unexplained, and the fit."""
    covered = [start.path.covers(start.camera_times(times + x)) for x in (0, interval)]
    rows = np.flatnonzero(np.all(covered, axis=0) & changes.any(axis=1))
    if len(rows) < 2 * interval * len(times) / np.ptp(times):
        return 1.0, start, np.zeros(N_MEASURED)
    rows = rows[spread_indices(len(rows), _MOST_COMPARED)]
    both, target = (
        np.r_[times[rows], times[rows] + interval],
        (changes[rows] @ weights.T).ravel(),
    )
    target = target / (size := np.linalg.norm(target))

    def solve(parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        before, after = np.split(
            Mounting(start.path, parameters).terms(both, np.eye(N_MEASURED)), 2
        )
        design = (weights @ (after - before)).reshape(-1, N_MEASURED)
        room = np.linalg.lstsq(design, target, rcond=1e-4)[0]
        return target - design @ room, size * room

    def misfits(parameters: FloatArray) -> FloatArray:
        # What the movement leaves open stays near its start.
        return np.r_[solve(parameters)[0], 0.01 * (parameters - start.parameters)[3:]]

    guesses = [
        np.r_[x, start.parameters[3:]] for x in Rotation.create_group("O").as_rotvec()
    ]
    guesses.sort(key=lambda x: np.sum(misfits(x) ** 2))
    fits = [least_squares(misfits, x, ftol=1e-3, max_nfev=15) for x in guesses[:2]]
    best = min(fits, key=lambda x: x.cost).x
    left, room = solve(best)
    return float(left @ left), replace(start, parameters=best), room


def find_mounting(
    path: HelmetPath,
    times: FloatArray,
    measured: FloatArray,
    is_clean: BoolArray,
    weights: FloatArray,
) -> tuple[float, Mounting, FloatArray]:
    """Return the share of the slow field that the path explains, and how it does.

    ``measured`` are the terms up to order 2 at evenly spaced times, and ``weights``
    turns them into coordinates of equal size at the sensors. The last result is the
    room's field in those terms.
    """
    rate = 1 / (times[1] - times[0])
    changes, step = _changes(measured, rate), round(_INTERVAL * rate)
    changes *= _changes(np.cumsum(~is_clean, dtype=float)[:, np.newaxis], rate) < 1e-6
    # A door that swings once must not outweigh all the movement.
    sizes = np.linalg.norm(changes @ weights.T, axis=1, keepdims=True)
    changes /= np.maximum(sizes / (np.quantile(sizes, 0.95) + 1e-30), 1)
    every = max(1, round(rate * _SMOOTHING / 4))
    leads = _likely_leads(path, times, changes[::every] @ weights.T, rate / every)
    fits = [
        _fit_mounting(
            Mounting(path, np.r_[np.zeros(6), x, 0]),
            times[:-step],
            changes,
            weights,
            step / rate,
        )
        for x in leads
    ]
    # A rhythmic movement fits at many leads, and then the stated one is to be trusted.
    left, mounting, room = fits[-1] if fits[-1][0] < fits[0][0] / 2 else fits[0]
    return 1 - left, mounting, room
