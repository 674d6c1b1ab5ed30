"""Which channels the filter uses, and how each of them sees a field."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial.distance import cdist

from .._utils.arguments import arg, check_number
from .._utils.channels import find_names, meg_picks, names_where
from .._utils.log import listed, log
from .._utils.mne_private import coil_definitions, compensator
from .._utils.types import BoolArray, CalibrationInput, Channels, FloatArray, IntArray
from ..io.reading import add_filename_to_error
from .calibration import cross_talk, fine_calibration
from .coils import Coils, channel_coils
from .helmet import is_below, is_on_helmet
from .sensor_table import (
    SensorCalibration,
    as_sensor_calibration,
    gains_of,
    placed_info,
)

DEFAULT_MAG_SCALE = 100.0
# The low half of a coil type names the coil; the high half is the CTF grade.
_COIL_BITS = 0xFFFF
# MNE numbers the coils of cryogenic systems in these ranges, and OPMs after.
_SQUID_COILS = {FIFF.FIFFV_COIL_NM_122, *range(3000, 8000), *range(9000, 9200)}
_MIN_CHANNELS = 10
# As in "OPM002 X", "G2-DU-Y", "00:01-BZ_CL" and "LF1[X]".
_AXIS = re.compile(r"(?<![a-z])b?([xyz])(?![a-z])", re.IGNORECASE)
# In metres: the axes of one sensor lie closer together than two sensors can.
_ONE_SENSOR = 0.006
# Fewer channels than this have no median that a faulty one would not move.
_LEAST_ALIKE = 5


@dataclass(frozen=True)
class SensorOptions:
    """The arguments of the filter that describe the sensors."""

    calibration: CalibrationInput | SensorCalibration = None
    cross_talk: CalibrationInput = None
    ignore_ref: bool | None = None
    mag_scale: float | str | None = None
    keep_bads: bool = False
    auto_bad: bool | None = None
    bad_limit: float | None = None

    def __post_init__(self) -> None:
        check_number("bad_limit", self.bad_limit, 1, above=True)
        if self.bad_limit is not None and not self.auto_bad:
            raise ValueError(f"{arg('bad_limit')} needs {arg('auto_bad', True)}.")
        if not isinstance(self.mag_scale, str) or self.mag_scale != "auto":
            check_number("mag_scale", self.mag_scale, 0, above=True)

    @cached_property
    def table(self) -> SensorCalibration | None:
        """The calibration, if it is one of each sensor's position, axes and gain."""
        return as_sensor_calibration(self.calibration)


IDEAL = SensorOptions(calibration=False, cross_talk=False)


@dataclass(frozen=True)
class Sensors:
    """The channels that the filter writes, of which the good ones are read.

    Coils give *scaled* readings: SI readings times ``scale``, which puts T and
    T/m on one footing. ``nominal`` are the ideal sensors that the output stands
    for, and ``actual`` the calibrated ones that recorded the input. ``warnings`` say
    which channels a filter does not treat as the others. ``gains`` are those of a
    calibration that has also placed the sensors.
    """

    chs: list[dict[str, Any]]
    good: BoolArray
    scale: FloatArray
    nominal: Coils
    actual: Coils
    decoupler: FloatArray | None
    unusable: list[str]
    sees_uniform: bool
    records: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    gains: FloatArray | None = None

    @property
    def names(self) -> list[str]:
        """Names of all channels written."""
        return [ch["ch_name"] for ch in self.chs]

    @property
    def good_names(self) -> list[str]:
        """Names of the channels read."""
        return names_where(self.names, self.good)

    @property
    def good_scale(self) -> FloatArray:
        """The scale of the channels read."""
        return self.scale[self.good]

    @property
    def is_reference(self) -> BoolArray:
        """Which channels are reference sensors."""
        return np.array([ch["kind"] == FIFF.FIFFV_REF_MEG_CH for ch in self.chs])

    @property
    def positions(self) -> FloatArray:
        """Device positions of the sensors around the head."""
        return np.array([ch["loc"][:3] for ch in self.chs])[~self.is_reference]

    @property
    def on_scalp(self) -> bool:
        """Whether the sensors can touch the head, having no Dewar."""
        return not any(map(is_squid, self.chs))

    def for_recorded(self, matrix: FloatArray) -> FloatArray:
        """Turn a matrix for scaled, decoupled readings into one for recorded data."""
        matrix = matrix * self.scale[self.good]
        if self.decoupler is None:
            return matrix
        return matrix @ self.decoupler[np.ix_(self.good, self.good)]

    def to_scaled(self, names: Sequence[str]) -> FloatArray:
        """Return the matrix from the named channels to scaled, decoupled readings."""
        pick = np.eye(len(names))[find_names(self.good_names, names)]
        return self.for_recorded(np.eye(len(pick))) @ pick

    def without(self, names: Sequence[str], why: str = "") -> "Sensors":
        """Return the sensors with more channels taken as bad, and any warning why."""
        good = self.good & np.array([name not in names for name in self.names])
        if good.sum() < _MIN_CHANNELS:
            raise ValueError(
                f"Only {good.sum()} good MEG channels remain, and Maxwell filtering "
                f"needs at least {_MIN_CHANNELS}. Check which are marked bad or flat."
            )
        said = [f"{why}: {listed(names)}"] if why and names else []
        return replace(self, good=good, warnings=(*self.warnings, *said))


def is_squid(ch: dict[str, Any]) -> bool:
    """Tell whether a channel lies in a Dewar."""
    return (ch["coil_type"] & _COIL_BITS) in _SQUID_COILS


def has_pose(ch: dict[str, Any]) -> bool:
    """Tell whether a channel has a position and an orientation."""
    loc = ch["loc"]
    return bool(np.isfinite(loc).all() and loc[:3].any() and loc[9:].any())


def _around_head(info: mne.Info) -> IntArray:
    """Return the MEG channels that have a place on the helmet."""
    chs, meg = info["chs"], meg_picks(info)
    if not len(meg):
        raise ValueError(
            "The recording has no MEG channels. Filter before picking other types, "
            "or set the channel types with set_channel_types."
        )
    if len(meg) < _MIN_CHANNELS:
        raise ValueError(
            f"The recording has only {len(meg)} MEG channels, and Maxwell filtering "
            f"needs at least {_MIN_CHANNELS}. Filter before picking channels; for so "
            "few sensors, see mne.preprocessing.regress_artifact."
        )
    placed = np.array([pick for pick in meg if has_pose(chs[pick])], int)
    if len(placed) < _MIN_CHANNELS:
        raise ValueError(
            f"Only {len(placed)} of {len(meg)} MEG channels have a position and an "
            f"orientation, and Maxwell filtering needs {_MIN_CHANNELS}. Fill in "
            'info["chs"][i]["loc"], or read the recording with its positions file.'
        )
    positions = np.array([chs[pick]["loc"][:3] for pick in placed])
    size = np.median(np.linalg.norm(positions - np.median(positions, axis=0), axis=1))
    if not 0.002 < size < 0.5:
        raise ValueError(
            f"The sensors lie about {size:.3g} m from their centre, which fits no "
            'head. Positions in info["chs"][i]["loc"][:3] must be in metres: divide '
            "millimetres by 1000."
        )
    in_dewar = np.array([is_squid(chs[pick]) for pick in placed])
    return placed if in_dewar.all() else placed[in_dewar | is_on_helmet(positions)]


def _pick_usable(
    info: mne.Info, ignore_ref: bool | None
) -> tuple[IntArray, IntArray, list[str]]:
    """Return the channels to filter, the references among them, and the unusable."""
    chs, picks = info["chs"], _around_head(info)
    off_head = np.setdiff1d(meg_picks(info), picks)
    refs = meg_picks(info, references=True)
    if any(chs[pick]["coil_type"] == FIFF.FIFFV_COIL_KIT_REF_MAG for pick in refs):
        if ignore_ref is False:
            raise ValueError(
                "KIT reference sensors have no usable geometry. Leave "
                f"{arg('ignore_ref')} out, or set it to True."
            )
        log("Passing the KIT reference sensors through: their geometry is unknown")
        refs = refs[:0]
    others = off_head if ignore_ref else np.r_[off_head, refs]
    used = np.array([k for k in others if has_pose(chs[k]) and not ignore_ref], int)
    if ignore_ref is None and len(own := np.intersect1d(used, off_head)):
        # Sensors on the neck, back or limbs have a signal of their own to keep.
        helmet, far = (np.array([chs[k]["loc"][:3] for k in x]) for x in (picks, own))
        used = np.setdiff1d(used, own[is_below(helmet, far)])
    unusable = [info["ch_names"][k] for k in np.setdiff1d(others, used)]
    return np.union1d(picks, used), used, unusable


def _placement_warnings(
    info: mne.Info, refs: IntArray, unusable: list[str]
) -> Iterator[str]:
    far = [info["ch_names"][k] for k in np.intersect1d(refs, meg_picks(info))]
    if far := [name for name in far if name not in info["bads"]]:
        yield (
            f"{listed(far)} lie far from the helmet, so they are used as reference "
            "sensors. If their positions are wrong, mark them bad."
        )
    if unusable:
        yield (
            f"{listed(unusable)} have no position on the head. They are passed "
            "through unfiltered and marked bad."
        )


def _mag_scale(
    value: float | str | None, chs: list[dict[str, Any]], default: float | None
) -> float:
    grads = [ch for ch in chs if ch["unit"] == FIFF.FIFF_UNIT_T_M]
    if value is not None and value != "auto":
        return float(value)
    if value is None and default is not None:
        return default
    if len(grads) in (0, len(chs)):
        return DEFAULT_MAG_SCALE
    baselines = {coil["base"] for coil in coil_definitions(grads)}
    if len(baselines) == 1 and min(baselines) > 0:
        return float(1 / baselines.pop())
    if value is None:
        return DEFAULT_MAG_SCALE
    raise ValueError(
        f"{arg('mag_scale', 'auto')} needs gradiometers of one baseline, and these "
        f"have {sorted(baselines)} m. Pass a number, such as 100."
    )


def _compensation(info: mne.Info, picks: IntArray) -> FloatArray | None:
    if not (grade := info.compensation_grade):
        return None
    remedy = f"Keep the reference channels and leave {arg('ignore_ref')} out, or call "
    remedy += "raw.apply_gradient_compensation(0) first."
    if not any(info["chs"][pick]["kind"] == FIFF.FIFFV_REF_MEG_CH for pick in picks):
        raise RuntimeError(
            f"The data are at compensation grade {grade}, which cannot be modelled "
            f"without the reference sensors. {remedy}"
        )
    log(f"Modelling compensation grade {grade}")
    return compensator(info, grade)[np.ix_(picks, picks)]


def _choose_source(value: object, info: mne.Info, key: str) -> Any:
    """Resolve None and True to the copy that the recording carries in ``key``."""
    if value is None or value is True:
        if value and not info.get(key):
            raise RuntimeError(
                f'True asks for info["{key}"], which this recording lacks. Pass '
                "the path of the site's file instead."
            )
        return info.get(key) or None
    if value is not False and not isinstance(value, str | os.PathLike | dict):
        raise TypeError(
            f"The {key.replace('_', ' ')} must be a path, a dict, a bool or None, "
            f"not {type(value).__name__}."
        )
    return value or None


def read_sensors(
    info: mne.Info,
    options: SensorOptions,
    default_mag_scale: float | None = DEFAULT_MAG_SCALE,
) -> Sensors:
    """Describe the MEG channels. A default scale of None stands for "auto"."""
    if (table := options.table) is not None:
        info, options = placed_info(table, info), replace(options, calibration=False)
    picks, refs, unusable = _pick_usable(info, options.ignore_ref)
    chs = [ch | {"loc": ch["loc"].copy()} for ch in map(info["chs"].__getitem__, picks)]
    for ch, pick in zip(chs, picks, strict=True):
        if pick in refs:
            ch["kind"] = FIFF.FIFFV_REF_MEG_CH
        # Large Vectorview magnetometers were long recorded under the types of the
        # small ones; their calibration factor gives them away.
        old_types = (FIFF.FIFFV_COIL_VV_MAG_T1, FIFF.FIFFV_COIL_VV_MAG_T2)
        if ch["coil_type"] in old_types and ch["cal"] > 3e-11:
            ch["coil_type"] = FIFF.FIFFV_COIL_VV_MAG_T3
    grads = np.array([ch["unit"] == FIFF.FIFF_UNIT_T_M for ch in chs])
    mag_scale = _mag_scale(options.mag_scale, chs, default_mag_scale)
    scale = np.where(grads, 1.0, mag_scale)
    nominal = actual = channel_coils(chs)

    records: dict[str, Any] = {"sss_cal": {}, "sss_ctc": {}}
    if source := _choose_source(options.calibration, info, "fine_calibration"):
        stated_in = DEFAULT_MAG_SCALE if options.mag_scale is None else mag_scale
        with add_filename_to_error(source):
            fine = fine_calibration(source, chs, info["ch_names"], stated_in)
        actual, records["sss_cal"] = fine.coils, fine.record
        chs = [ch | {"loc": loc} for ch, loc in zip(chs, fine.locs, strict=True)]
        log("Using fine calibration")
    gains = None
    if table is not None:
        gains = gains_of(table, [ch["ch_name"] for ch in chs])
        actual = nominal.mixed(np.diag(1 / gains))
        log("Using the sensors' calibrated positions, axes and gains")
    decoupler = None
    if source := _choose_source(options.cross_talk, info, "cross_talk"):
        names = [ch["ch_name"] for ch in chs]
        with add_filename_to_error(source):
            decoupler, records["sss_ctc"] = cross_talk(source, names, info["ch_names"])
        log("Correcting cross-talk")

    uniform = np.linalg.norm(actual.weights @ actual.normals, axis=1)
    sees_uniform = bool(np.any(uniform > 1e-6 * abs(actual.weights).sum(axis=1)))
    mixing = np.diag(scale)
    if (compensation := _compensation(info, picks)) is not None:
        mixing = mixing @ compensation
    sensors = Sensors(
        chs=chs,
        good=np.ones(len(chs), bool),
        scale=scale,
        nominal=nominal.mixed(mixing),
        actual=actual.mixed(mixing),
        decoupler=decoupler,
        unusable=unusable,
        sees_uniform=sees_uniform,
        records=records,
        warnings=tuple(_placement_warnings(info, refs, unusable)),
        gains=gains,
    )
    return sensors.without(info["bads"])


def check_same_grade(chs: Sequence[dict[str, Any]], info: mne.Info, what: str) -> None:
    """Refuse CTF fields at another compensation grade than the filter's."""
    ours, theirs = (
        {ch["coil_type"] >> 16 for ch in group if ch["kind"] == FIFF.FIFFV_MEG_CH}
        for group in (chs, info["chs"])
    )
    if ours != theirs:
        raise ValueError(
            f"The {what} is at compensation grade {max(theirs)}, and the filter at "
            f"{max(ours)}. Call apply_gradient_compensation({max(ours)}) on the data "
            "first, and compute any forward solution from their info."
        )


def _without_axis(name: str) -> str:
    """Return a channel's name less its axis; the serial in "G2-1X-Y" stays whole."""
    for found in list(_AXIS.finditer(name))[-1:]:
        return name[: found.start()] + name[found.end() :]
    return name


def sensor_numbers(chs: Channels) -> IntArray:
    """Return a number for each channel, equal for the axes of one sensor.

    They are known by their positions, or where they have none, by their names.
    """
    places = np.array(
        [ch["loc"][:3] if has_pose(ch) else np.full(3, np.nan) for ch in chs]
    )
    stems = np.array([_without_axis(ch["ch_name"]) for ch in chs])
    is_placed = np.isfinite(places[:, 0])
    is_same = np.where(
        np.outer(is_placed, is_placed),
        cdist(places, places) < _ONE_SENSOR / 2,
        stems[:, np.newaxis] == stems,
    )
    return np.unique(is_same.argmax(axis=1), return_inverse=True)[1]


def channel_kinds(chs: Channels) -> IntArray:
    """Return a number for each channel, equal for those of one coil type and axis.

    An OPM's axes differ in noise by design, the one along its laser beam the most. An
    axis is known by the channel's name, or else by its turn among its sensor's.
    """
    places = np.array([ch["loc"][:3] for ch in chs])
    turns = np.tril(cdist(places, places) < _ONE_SENSOR, -1).sum(axis=1)
    axes = [
        "" if is_squid(ch) else [turn, *_AXIS.findall(ch["ch_name"].lower())][-1]
        for ch, turn in zip(chs, turns, strict=True)
    ]
    kinds = [(ch["coil_type"], axis) for ch, axis in zip(chs, axes, strict=True)]
    commonest = {kind[0]: kind for kind in sorted(kinds, key=kinds.count)}
    kinds = [x if kinds.count(x) >= _LEAST_ALIKE else commonest[x[0]] for x in kinds]
    return np.array([kinds.index(kind) for kind in kinds])
