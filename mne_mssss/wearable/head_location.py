"""Locating the head in a wearable array, by coils on the head."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import mne
import numpy as np
from mne.io import BaseRaw
from mne.io.constants import FIFF
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from .._utils.arguments import check_number, check_type, is_keyword
from .._utils.channels import check_unprocessed
from .._utils.log import listed, log, warn
from .._utils.threads import call_context
from .._utils.types import BoolArray, FloatArray, Verbose
from ..data.recording import constant_channels, nan_channels, open_recording
from ..forward.coils import move
from ..forward.dipoles import magnetic_dipole_slopes
from ..forward.poses import BRAIN_POINTS, brain_distance, rigid_fit
from ..forward.sensors import SensorOptions, Sensors, read_sensors
from ..io.reading import read_digitisation
from ..movement.coils import CoilFields
from ..movement.matching import digitised_coils
from ..movement.point_sets import assignments
from .driven_coils import (
    MOST_COILS,
    check_count,
    common_phases,
    drive_frequencies,
    measure_amplitudes,
    read_drives,
    read_frequencies,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIDUCIALS = "fiducials"
_GRID, _NEAREST = 0.009, 0.004  # of the search, in metres
_N_STARTS, _MOST_STEPS, _LONGEST_STEP = 6, 30, 0.004
# A sensor's errors of position in metres, and of gain and direction as a share.
_PLACE_ERROR, _FIELD_ERROR = 0.001, 0.03
_STRAY = 0.01  # the field of a coil's leads and of eddy currents, against its own rms
_DIGITISED_ERROR = 0.0008  # metres, on each axis
_BLOCK_SECONDS, _AUDIBLE = 4.0, 30.0
_MOST_POSES = 8
# In χ²: the cost of leaving a coil out, and the least lead of an unambiguous match.
_LEFT_OUT, _CLEAR = 16.0, 8.0
_SLIP, _MOST_UNCERTAIN, _DIFFERENT = 0.002, 0.0017, 0.01  # metres
_ROUGH = 0.003
_REMEDY = (
    "Calibrate the sensors, check the digitisation, or spread more coils around the "
    "head."
)


@dataclass(frozen=True, eq=False)
class HeadLocation:
    """Where the head is in the array, from :func:`locate_head`.

    Attributes
    ----------
    dev_head_t : Transform
        For ``raw.info["dev_head_t"]``.
    uncertainty : float
        The expected error of points in the brain, in metres. Under 0.0017 is good.
    goodness : array, shape (n_coils,)
        The share of each coil's weighted field that a dipole explains.
    distances : array, shape (n_coils,)
        From each coil to its digitised point, or to the nearest free one, in metres.
    used : array of bool, shape (n_coils,)
        The coils on which the result rests.
    positions, digitised, sensors : array, shape (n, 3)
        The coils as found, the digitised points, and the sensors, in the head frame.
    times, slip : array, shape (n_times,)
        How far the coils have typically moved since they first sounded, in metres.
    """

    dev_head_t: mne.Transform
    uncertainty: float
    goodness: FloatArray
    distances: FloatArray
    used: BoolArray
    positions: FloatArray
    digitised: FloatArray
    sensors: FloatArray
    times: FloatArray
    slip: FloatArray

    def plot(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Draw the coils and the sensors from three sides, and the helmet's slip.

        Parameters
        ----------
        axes : array of Axes | None
            Two rows of two.
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : Figure
            Each coil that was found should lie in the circle of a digitised point.
        """
        from ..forward.plots import plot_location

        return plot_location(vars(self), axes, show)

    def __repr__(self) -> str:
        return (
            f"<HeadLocation | {self.used.sum()} of {len(self.used)} coils, to "
            f"{1e3 * self.uncertainty:.1f} mm; goodness "
            f"{listed([f'{x:.3f}' for x in self.goodness])}; "
            f"{listed([f'{1e3 * x:.1f}' for x in self.distances])} mm from their "
            "digitised points>"
        )


class _Dipole(NamedTuple):
    place: FloatArray
    covariance: FloatArray
    goodness: float
    cost: float


class _Coil(NamedTuple):
    """A coil's fit, a function to fit it from another start, and its (time, shift)s."""

    dipole: _Dipole
    refit: Callable[[FloatArray], _Dipole] | None
    shifts: FloatArray


_OFF = _Coil(
    _Dipole(np.full(3, np.nan), np.eye(3), 0.0, np.inf), None, np.zeros((0, 2))
)


def _first_variance(field: FloatArray, noise: FloatArray) -> FloatArray:
    """Guess the errors before a fit: a share that rises to a third at the peak."""
    shares = _FIELD_ERROR + np.abs(field) / np.abs(field).max() / 3
    return noise + (shares * field) ** 2 + _FIELD_ERROR**2 * np.median(field**2)


class _CoilFinder:
    """Fits magnetic dipoles, trusting least the sensors that are nearest to them."""

    def __init__(self, sensors: Sensors, info: mne.Info) -> None:
        self._sensors, self._array = sensors, CoilFields(sensors, info, _GRID, _NEAREST)
        self._centres = np.array([ch["loc"][:3] for ch in sensors.chs])[sensors.good]

    def refine(
        self, field: FloatArray, noise: FloatArray, place: FloatArray
    ) -> _Dipole:
        """Return the nearest optimum; the weights follow the fitted field."""
        noise = noise + _STRAY**2 * np.mean(field**2)
        variance = _first_variance(field, noise)
        for turn in range(_MOST_STEPS):
            patterns = magnetic_dipole_slopes(self._sensors.actual, place)[
                self._sensors.good
            ].T
            white, target = map(self._array.whitening(variance), (patterns, field))
            moment = np.linalg.lstsq(white[:3].T, target, rcond=None)[0]
            design = np.vstack(
                [
                    white[:3] * np.linalg.norm(moment),
                    moment @ white[3:].reshape(3, 3, -1),
                ]
            )
            misfit, inverse = target - moment @ white[:3], np.linalg.pinv(design.T)
            step = inverse[3:] @ misfit * (turn > 1)  # the weights settle first
            place = place + step / max(np.linalg.norm(step) / _LONGEST_STEP, 1)
            slopes = np.sum((moment @ patterns[3:].reshape(3, 3, -1)) ** 2, axis=0)
            # A dipole's field is a third of its slope times the distance.
            reach = _FIELD_ERROR * np.linalg.norm(self._centres - place, axis=1) / 3
            slopes *= self._sensors.on_scalp  # those in a Dewar are known well
            used, variance = variance, noise + slopes * (_PLACE_ERROR**2 + reach**2) / 3
            # A sensor that is dead or far off must not pull the coil.
            typical = np.median(misfit**2) + 1e-30
            variance *= np.maximum((misfit**2 * used / variance) / (30 * typical), 1)
            if turn > 1 and np.linalg.norm(step) < 2e-5:
                break
        n_free = len(field) - 6 - self._array.room.shape[1]
        spread = float(misfit @ misfit) / max(n_free, 1)
        cost = len(field) * np.log(spread + 1e-300) + np.sum(np.log(used))
        goodness = 1 - (misfit @ misfit) / (target @ target)
        return _Dipole(
            place, spread * inverse[3:] @ inverse[3:].T, float(goodness), float(cost)
        )

    def search(self, field: FloatArray, noise: FloatArray) -> _Dipole:
        """Return the likeliest of the optima near the best places on a grid."""
        whiten = self._array.whitening(_first_variance(field, noise))
        starts = self._array.search(whiten(field[np.newaxis]), whiten, _N_STARTS)
        found = [self.refine(field, noise, start) for (start,) in starts]
        return min(found, key=lambda x: x.cost)


def _follow(
    finder: _CoilFinder,
    values: np.ndarray,
    noise: FloatArray,
    nearby: FloatArray,
    times: FloatArray,
) -> _Coil:
    """Return a coil where it first was, and how it has moved since.

    ``noise`` weights the values, and that ``nearby`` in frequency tells if it is on.
    """
    if not len(times):
        return _OFF
    fields = common_phases(values, noise).real
    loudness = np.sum(fields**2, axis=1)
    is_on = (np.sum(fields**2 / nearby, axis=1) > _AUDIBLE * fields.shape[1]) & (
        loudness > 0.25 * np.quantile(loudness, 0.9)
    )
    if not is_on.any():
        return _OFF
    fields, weights, times = fields[is_on], 1 / noise[is_on], times[is_on]
    numbers = (times - times[0]) // _BLOCK_SECONDS

    def mean(rows: BoolArray) -> tuple[FloatArray, FloatArray]:
        own = np.median(weights[rows], axis=1)
        return np.average(fields[rows], 0, own), 1 / weights[rows].sum(axis=0)

    groups = [numbers == k for k in np.unique(numbers)]
    first = finder.search(*mean(groups[0]))
    places = [first.place]
    for rows in groups[1:]:
        places.append(finder.refine(*mean(rows), places[-1]).place)
    shifts = np.linalg.norm(np.subtract(places, first.place), axis=1)
    still = np.any(np.array(groups)[shifts < _SLIP / 2], axis=0)
    refit = partial(finder.refine, *mean(still))
    return _Coil(
        refit(first.place), refit, np.c_[[times[x].mean() for x in groups], shifts]
    )


class _Match(NamedTuple):
    cost: float
    coils: list[int]
    points: list[int]
    pose: FloatArray
    uncertainty: float
    dipoles: Sequence[_Dipole]


def _weighted_pose(
    dipoles: Sequence[_Dipole],
    points: FloatArray,
    pose: FloatArray,
    error: float = _DIGITISED_ERROR,
) -> tuple[float, FloatArray, float]:
    """Refine a pose by the coils' covariances; return its χ² and its expected error."""

    def slopes(places: FloatArray) -> FloatArray:
        return np.dstack(
            [
                np.cross(np.eye(3), places[:, np.newaxis]).swapaxes(1, 2),
                np.tile(np.eye(3), (len(places), 1, 1)),
            ]
        )

    pose = pose.copy()
    covariances = (
        pose[:3, :3] @ np.array([x.covariance for x in dipoles]) @ pose[:3, :3].T
    )
    whiteners = np.linalg.inv(np.linalg.cholesky(covariances + error**2 * np.eye(3)))
    places = move(pose, np.array([x.place for x in dipoles]))
    design, misfits = (
        (whiteners @ slopes(places)).reshape(-1, 6),
        (whiteners @ (points - places)[..., np.newaxis]).ravel(),
    )
    inverse = np.linalg.pinv(design)
    step, change = inverse @ misfits, np.eye(4)
    change[:3, :3], change[:3, 3] = Rotation.from_rotvec(step[:3]).as_matrix(), step[3:]
    cost = float(np.sum((misfits - design @ step) ** 2))
    variance = np.sum((slopes(BRAIN_POINTS) @ inverse) ** 2) / len(BRAIN_POINTS)
    return (
        cost,
        change @ pose,
        float(np.sqrt(variance)),
    )


def _matches(
    dipoles: Sequence[_Dipole], gof_limit: float, points: FloatArray
) -> list[_Match]:
    """Return the assignments of coils to digitised points that fit, the best first."""
    good, found = [k for k, x in enumerate(dipoles) if x.goodness >= gof_limit], []
    places = np.array([x.place for x in dipoles])
    for rows, columns in assignments(places[good], points, _DIFFERENT):
        coils = [good[k] for k in rows]
        pose = rigid_fit(places[coils], points[columns])[0]
        cost, pose, error = _weighted_pose(
            [dipoles[k] for k in coils], points[columns], pose
        )
        cost += _LEFT_OUT * (len(dipoles) - len(coils))
        found.append(_Match(cost, coils, columns, pose, error, dipoles))
    return sorted(found, key=lambda x: x.cost)


def _upright_matches(
    coils: Sequence[_Coil], gof_limit: float, points: FloatArray, sensors: FloatArray
) -> list[_Match]:
    """Try each likely pose with the optima that suit it, since those decide its cost.

    Coils in one plane also fit a head that is upside down, with its sensors below it.
    """

    def upright(dipoles: Sequence[_Dipole]) -> list[_Match]:
        found = _matches(dipoles, gof_limit, points)
        return [x for x in found if move(x.pose, sensors)[:, 2].mean() > 0]

    tried: list[FloatArray] = []
    for match in upright([coil.dipole for coil in coils]):
        if all(brain_distance(match.pose, x) > _DIFFERENT for x in tried):
            tried.append(match.pose)
    found = []
    for pose in tried[:_MOST_POSES]:
        expected = move(np.linalg.inv(pose), points)
        own = [_near_points(coil, expected) for coil in coils]
        good = [x.place for x in own if x.goodness >= gof_limit]
        # The search may have missed a coil, which then lies at a point that is left.
        left = expected[
            cdist(expected, np.reshape(good, (-1, 3))).min(1, initial=1) > _DIFFERENT
        ]
        for k, coil in enumerate(coils):
            if coil.refit and own[k].goodness < gof_limit and len(left) <= _MOST_POSES:
                own[k] = max([own[k], *map(coil.refit, left)], key=lambda x: x.goodness)
        found += upright(own)
    return sorted(found, key=lambda x: x.cost)


def _match(
    coils: Sequence[_Coil], gof_limit: float, points: FloatArray, sensors: FloatArray
) -> _Match:
    """Return the one assignment of coils to digitised points that fits."""
    found, mirrored = (
        _upright_matches(coils, gof_limit, points * [side, 1, 1], sensors)
        for side in (1, -1)
    )
    if mirrored and (not found or mirrored[0].cost < found[0].cost - _CLEAR):
        raise ValueError(
            "The coils fit the mirror image of their digitised points, and not those "
            "themselves. Either the sensors' positions are mirrored, as after a "
            "calibration on the wrong side of a flat board, or left and right are "
            "swapped in the digitisation. Put that right first."
        )
    if not found:
        raise ValueError(
            "No three coils lie as far apart as any three digitised points do, to "
            f"within {1e3 * _DIFFERENT:g} mm. Check that the digitisation is this "
            "visit's, and that the sensors' positions are right."
        )
    best, *others = found
    for other in others:
        is_other = any(
            k != dict(zip(other.coils, other.points, strict=True)).get(x, k)
            for x, k in zip(best.coils, best.points, strict=True)
        )
        apart = brain_distance(other.pose, best.pose)
        if is_other and other.cost < best.cost + _CLEAR and apart > _DIFFERENT:
            raise ValueError(
                "The coils fit their digitised points in two ways, which put the brain "
                f"{1e3 * apart:.0f} mm apart, since they lie too symmetrically. Place "
                "them at unequal distances from each other, or add a coil."
            )
    # Points that fit worse than expected were digitised worse, and the weights follow.
    own, error = [best.dipoles[k] for k in best.coils], _DIGITISED_ERROR
    fit_with = partial(_weighted_pose, own, points[best.points], best.pose)
    while (fit := fit_with(error))[0] > 3 * len(own) - 6:
        error *= 1.1
    n_good = sum(x.goodness >= gof_limit for x in best.dipoles)
    # Any three points fit some three coils roughly, so that is no evidence.
    if fit[2] > _ROUGH and len(own) < min(n_good, len(points)):
        raise ValueError(
            f"Only {len(own)} coils fit digitised points, and those leave the head's "
            f"position uncertain by {1e3 * fit[2]:.1f} mm, so they may be matched to "
            f"the wrong ones. {_REMEDY}"
        )
    return best._replace(pose=fit[1], uncertainty=fit[2])


def _near_points(coil: _Coil, points: FloatArray) -> _Dipole:
    """Return the optimum near a digitised point, if it is about as good as the best.

    Under radial sensors a coil has several optima, a centimetre apart.
    """
    if coil.refit is None:
        return coil.dipole
    nearest = points[cdist([coil.dipole.place], points).argmin()]
    other = coil.refit(nearest)
    distances = cdist([other.place, coil.dipole.place], [nearest])[:, 0]
    is_as_good = 1 - other.goodness < 3 * (1 - coil.dipole.goodness)
    return other if is_as_good and distances[0] < distances[1] else coil.dipole


def _fiducials(info: mne.Info) -> FloatArray:
    on_head = FIFF.FIFFV_POINT_CARDINAL, FIFF.FIFFV_COORD_HEAD
    points = [
        x["r"] for x in info["dig"] or () if (x["kind"], x["coord_frame"]) == on_head
    ]
    if len(points) != 3:
        raise ValueError(
            f"The recording has {len(points)} of the three fiducials. Give it a "
            "montage with the nasion and both ears, or pass those points as dig."
        )
    return np.array(points, float)


def _digitised_points(dig: Any) -> FloatArray:
    if isinstance(dig, str | os.PathLike):
        return _digitised_points(read_digitisation(dig))
    if isinstance(dig, mne.channels.DigMontage):
        dig = {"dig": mne.channels.transform_to_head(dig).dig}
    if isinstance(dig := getattr(dig, "info", dig), dict):
        dig = list(digitised_coils(dig["dig"]).values())
    points = (
        np.array(dig, float).reshape(-1, 3)
        if np.size(dig) % 3 == 0
        else np.zeros((0, 3))
    )
    if not (3 <= len(points) <= MOST_COILS and np.abs(points).max() < 0.5):
        raise ValueError(
            f"The head is located by 3 to {MOST_COILS} digitised coils, in metres in "
            f"the head frame, and there are {len(points)}. Pass them as dig, or the "
            "recording or montage that has them as its hpi points. If the coils sit on "
            f'the nasion and the ears, pass dig="{FIDUCIALS}".'
        )
    return points


def _warn_of(head: HeadLocation, labels: Sequence[str], gof_limit: float) -> None:
    for label, goodness, distance, is_used in zip(
        labels, head.goodness, head.distances, head.used, strict=True
    ):
        if not is_used:
            why = f"it lies {1e3 * distance:.0f} mm from any free digitised point"
            if goodness < gof_limit:
                why = (
                    f"its goodness of fit is {goodness:.2f}"
                    if goodness
                    else "it is off"
                )
            warn(f"{label} is left out: {why}.")
    if head.uncertainty > _MOST_UNCERTAIN:
        warn(
            f"The head's position is uncertain by {1e3 * head.uncertainty:.1f} mm, and "
            f"may be off by twice that. {_REMEDY}"
        )
    if head.slip.max(initial=0) > _SLIP:
        warn(
            f"The helmet has slipped by up to {1e3 * head.slip.max():.1f} mm, first at "
            f"{head.times[np.argmax(head.slip > _SLIP)]:.0f} s. The result is the "
            "head's position before that; crop the recording to locate it afterwards."
        )


def locate_head(
    raw: BaseRaw,
    *,
    frequencies: ArrayLike | None = None,
    drive: Sequence[str] | None = None,
    dig: Any = None,
    calibration: Any = None,
    gof_limit: float = 0.9,
    verbose: Verbose = None,
) -> HeadLocation:
    """Find the device-to-head transform from coils on the head.

    The header's own transform plays no part. A coil that is off, fits poorly or was
    badly digitised is left out, with a warning. Coils that are left on show whether the
    helmet slips. It refuses a pose that is ambiguous, and
    coils that fit only the mirror image of the head.

    Parameters
    ----------
    raw : Raw
        Unfiltered data with the coils on. They are not modified.
    frequencies : array-like | None
        Those of coils that run at once, in Hz.
    drive : list of str | None
        In their place: the channel with each coil's voltage. They may run in turn.
    dig : Raw | Info | DigMontage | path-like | array, shape (n_points, 3) | None
        The digitised coils, in any order: the ``hpi`` points of a recording or a
        montage, or points in the head frame. None takes the recording's own, and
        ``"fiducials"`` its nasion and ears, for coils that sit on those.
    calibration : SensorCalibration | path-like | None
        The sensors' calibration, if it has not been applied to ``raw``.
    gof_limit : float
        The share of a coil's weighted field that a dipole must explain.
    verbose : bool | str | int | None
        MNE's log level for this call.

    Returns
    -------
    head : HeadLocation
        Its ``dev_head_t`` holds for the sensors' positions that were used here.

    Examples
    --------
    >>> import mne_mssss as ms
    >>> raw = ms.simulation.simulate_recording(ms.simulation.make_opm_array(), 1).raw
    >>> ms.locate_head(raw)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    ValueError: Pass either frequencies, ...
    """
    check_type(raw, (BaseRaw,), "a Raw")
    check_number("gof_limit", gof_limit, 0, 1, above=True)
    if (frequencies is None) == (drive is None):
        raise ValueError(
            "Pass either frequencies, for coils that run at once, or drive, the "
            "channels with their voltages."
        )
    check_unprocessed(raw.info)
    with call_context(verbose):
        drives = None if drive is None else read_drives(raw, drive, None, None)
        if drives is None:
            check_count(len(hertz := read_frequencies(frequencies, raw.info["sfreq"])))
        else:
            hertz = drive_frequencies(drives, raw.info["sfreq"])
        if len(hertz) < 3:
            raise ValueError(
                "A head is located by at least three coils, and there are "
                f"{len(hertz)}."
            )
        labels = [
            f"Coil {k} ({x})"
            for k, x in enumerate(drive or [f"{x:g} Hz" for x in hertz], 1)
        ]
        dig = _fiducials(raw.info) if is_keyword(dig, FIDUCIALS) else dig
        points, info = _digitised_points(raw if dig is None else dig), raw.info.copy()
        info["dev_head_t"] = None
        sensors = read_sensors(
            info, SensorOptions(calibration, ignore_ref=not raw.compensation_grade)
        )
        names = sensors.good_names
        sensors = sensors.without(
            [*nan_channels(raw, names, ()), *constant_channels(raw, names, ())]
        )
        found, finder = (
            measure_amplitudes(open_recording(raw, sensors.good_names), hertz, drives),
            _CoilFinder(sensors, info),
        )
        values, noise = (
            found.values * sensors.good_scale,
            np.minimum(found.variances, 1) * sensors.good_scale**2,
        )
        nearby = found.spreads[:, np.newaxis] * found.nearby + found.distortions
        nearby = np.minimum(noise, nearby * sensors.good_scale**2)
        coils = [
            _follow(finder, values[x], noise[x], nearby[x], found.times[x])
            for x in np.equal.outer(range(len(hertz)), found.coils)
        ]
        goodness = np.array([coil.dipole.goodness for coil in coils])
        if np.sum(goodness >= gof_limit) < 3:
            raise ValueError(
                f"Fewer than three coils fit with a goodness of {gof_limit:g}: they "
                f"have {listed([f'{x:.2f}' for x in goodness])}, and 0 is off. Check "
                "the frequencies or the drive channels, and the sensors' positions."
            )
        match = _match(coils, gof_limit, points, sensors.positions)
        goodness = np.array([x.goodness for x in match.dipoles])
        places = move(match.pose, np.array([x.place for x in match.dipoles]))
        free = np.delete(points, match.points, axis=0)
        distances = cdist(places, free if len(free) else points).min(axis=1)
        distances[match.coils] = np.linalg.norm(
            places[match.coils] - points[match.points], axis=1
        )
        count = min(len(coils[k].shifts) for k in match.coils)
        times, slip = np.median(
            [coils[k].shifts[:count] for k in match.coils], axis=0
        ).T
        head = HeadLocation(
            mne.Transform("meg", "head", match.pose),
            match.uncertainty,
            goodness,
            distances,
            np.isin(range(len(hertz)), match.coils),
            places,
            points,
            move(match.pose, sensors.positions),
            times,
            slip,
        )
        log(repr(head))
        _warn_of(head, labels, gof_limit)
    return head
