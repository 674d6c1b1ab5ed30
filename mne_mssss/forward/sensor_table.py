"""A calibration of each sensor's position, direction and gain, and SPM's table."""

import csv
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from mne.io.constants import FIFF

from .._utils.arguments import check_type
from .._utils.channels import (
    applied_projectors,
    check_unprocessed,
    find_names,
    meg_channels,
    names_where,
)
from .._utils.log import listed, log, warn
from .._utils.mne_private import stored_samples, with_data, with_info
from .._utils.types import DATA_TYPES, BoolArray, FloatArray, Inst, IntArray, PathLike
from ..io.tables import Table, to_metres
from ..io.writing import kind_by_contents, staged
from .frames import pose_for_calibrated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_ERROR = 0.1  # of a channel's readings; one that a fit misses by more has failed
_COLUMNS = ("name", "Px", "Py", "Pz", "Ox", "Oy", "Oz", "gain", "cal_error")
_UNCERTAINTIES = {"position_sd": 1e3, "angle_sd": 180 / np.pi, "gain_sd": 1.0}
CALIBRATION = kind_by_contents(
    "table of a sensor calibration", rb"name\tPx\t.*\tcal_error"
)
_MARK = "Sensors calibrated by mne-mssss."


def turned_axes(loc: FloatArray, direction: FloatArray) -> FloatArray:
    """Return a channel's three axes as rows, with the last turned to a direction."""
    candidates = np.vstack([np.nan_to_num(loc[3:6]), 0.1 * np.eye(3)])
    across = candidates - np.outer(candidates @ direction, direction)
    first = across[np.linalg.norm(across, axis=1).argmax()]
    first /= np.linalg.norm(first)
    return np.array([first, np.cross(direction, first), direction])


def check_uncalibrated(info: mne.Info) -> None:
    """Refuse data whose gains have been corrected already."""
    if _MARK in (info["description"] or ""):
        raise ValueError(
            "A sensor calibration has been applied to these data already, and its "
            "gains must not count twice. Use the data as they were recorded."
        )


@dataclass(frozen=True, eq=False)
class SensorCalibration:
    """Where each channel's sensor is, which way it points, and how much it reads.

    :func:`calibrate_sensors` and :func:`read_sensor_calibration` return one. Pass it to
    the filter as ``calibration``, or :meth:`apply` it to the data.

    Attributes
    ----------
    ch_names : list of str
        The channels.
    positions, orientations : array, shape (n_channels, 3)
        In the device frame: metres, and unit vectors. They are NaN where unknown.
    gains : array, shape (n_channels,)
        The factors by which the data are to be multiplied.
    residuals : array, shape (n_channels,)
        The share of the coils' amplitudes that the fit misses. Under 0.02 is good, and
        over 0.1 the channel has failed. NaN if unknown.
    position_sd, angle_sd, gain_sd : array, shape (n_channels,)
        The expected errors, in metres, in radians and as a share. NaN if unknown.
    """

    ch_names: list[str]
    positions: FloatArray
    orientations: FloatArray
    gains: FloatArray
    residuals: FloatArray
    position_sd: FloatArray
    angle_sd: FloatArray
    gain_sd: FloatArray

    @property
    def _is_known(self) -> BoolArray:
        is_finite = np.isfinite(
            np.c_[self.positions, self.orientations, self.gains]
        ).all(axis=1)
        return np.asarray(
            is_finite & (self.gains != 0) & ~(self.residuals > MOST_ERROR)
        )

    @property
    def failed(self) -> list[str]:
        """The channels that could not be calibrated."""
        return names_where(self.ch_names, ~self._is_known)

    def apply(self, inst: Inst) -> Inst:
        """Return a loaded copy of some data with these positions, axes and gains.

        Parameters
        ----------
        inst : Raw | Epochs | Evoked
            Unfiltered data, which are not modified.

        Returns
        -------
        calibrated : Raw | Epochs | Evoked
            Channels that failed, or that the calibration lacks, are marked bad.
        """
        check_type(inst, DATA_TYPES, "Raw, Epochs or Evoked")
        check_unprocessed(inst.info)
        info, out = placed_info(self, inst.info), inst.copy()
        if applied_projectors(info):
            raise ValueError(
                "Projectors have mixed these channels. Calibrate before applying any."
            )
        if not isinstance(out, mne.Evoked) and not out.preload:
            out.load_data(verbose="warning")
        if np.any(self.gains[self._is_known] != 1):  # a helmet's table may be improved
            info["description"] = " ".join(filter(None, [info["description"], _MARK]))
        data = out.data if isinstance(out, mne.Evoked) else stored_samples(out)
        data *= gains_of(self, inst.ch_names)[:, np.newaxis]
        return with_data(out, data, info)

    def save(self, fname: PathLike, *, overwrite: bool = False) -> None:
        """Write SPM's table, in millimetres, with the uncertainties as further columns.

        Parameters
        ----------
        fname : path-like
            By convention it ends in ``.tsv``.
        overwrite : bool
            Whether an earlier calibration may be replaced.
        """
        more = [scale * getattr(self, name) for name, scale in _UNCERTAINTIES.items()]
        table = np.c_[
            1e3 * self.positions,
            self.orientations,
            self.gains,
            self.residuals,
            np.transpose(more),
        ]
        with (
            staged(fname, overwrite, CALIBRATION) as draft,
            draft.open("w", newline="", encoding="utf-8") as file,
        ):
            writer = csv.writer(file, delimiter="\t", lineterminator="\n")
            writer.writerow([*_COLUMNS, *_UNCERTAINTIES])
            for name, row in zip(self.ch_names, table, strict=True):
                writer.writerow(
                    [name, *(f"{x:.7g}".replace("nan", "NaN") for x in row)]
                )

    def plot(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Draw the sensors with their residuals, and each channel's gain and errors.

        Parameters
        ----------
        axes : array of Axes | None
            Two rows of three.
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : Figure
            Channels that failed are crosses.
        """
        from .plots import plot_calibration

        own = {x.name: getattr(self, x.name) for x in fields(self)}
        return plot_calibration(own, self._is_known, axes, show)

    def __repr__(self) -> str:
        known = self._is_known
        typical = [
            np.median(getattr(self, x)[known]) if known.any() else np.nan
            for x in _UNCERTAINTIES
        ]
        within = (
            f", typically to {1e3 * typical[0]:.2f} mm, "
            f"{np.degrees(typical[1]):.2f}° and {typical[2]:.2%}"
        )
        return (
            f"<SensorCalibration | {known.sum()} of {len(known)} channels"
            f"{within * bool(np.isfinite(typical).all())}; failed: "
            f"{listed(self.failed) or 'none'}>"
        )


def _rows_of(names: Sequence[str], calibration: SensorCalibration) -> IntArray:
    """Return each channel's row, or -1. Cerca's recordings have "LJ [Y]" for "LJ Y"."""
    bare = (
        [re.sub(r"[][]", "", x) for x in own] for own in (names, calibration.ch_names)
    )
    return find_names(*bare)


def gains_of(calibration: SensorCalibration, names: Sequence[str]) -> FloatArray:
    """Return the factor for each named channel, and one where there is none."""
    gains = np.where(
        np.isin(calibration.ch_names, calibration.failed), 1.0, calibration.gains
    )
    return np.r_[gains, 1.0][_rows_of(names, calibration)]


def placed_info(
    calibration: SensorCalibration, header: mne.Info, keeps_pose: bool = False
) -> mne.Info:
    """Return an info with calibrated positions and axes, and failed channels bad.

    With ``keeps_pose``, its ``dev_head_t`` is known to be for those positions.
    """
    check_uncalibrated(header)
    info, failed = header.copy(), calibration.failed
    chs = meg_channels(info)
    rows = _rows_of(names := [ch["ch_name"] for ch in chs], calibration)
    if np.mean(rows < 0) > 0.5:
        raise ValueError(
            f"The sensor calibration lacks {listed(names_where(names, rows < 0))}. It "
            "is of another array, or the channels have been renamed."
        )
    for ch, row in zip(chs, rows.tolist(), strict=True):
        if row >= 0 and calibration.ch_names[row] not in failed:
            place, axes = (
                calibration.positions[row],
                turned_axes(ch["loc"], calibration.orientations[row]),
            )
            ch["loc"] = np.r_[place, axes.ravel()]
    is_meg = [ch["kind"] == FIFF.FIFFV_MEG_CH for ch in chs]
    is_new = ~np.isin(names, info["bads"])
    if lacking := names_where(names, is_new & (rows < 0) & is_meg):
        warn(f"The sensor calibration lacks {listed(lacking)}, which are marked bad.")
    if own := names_where(
        names, is_new & np.r_[np.isin(calibration.ch_names, failed), False][rows]
    ):
        log(f"The sensor calibration has failed for {listed(own)}: marking them bad")
    info["bads"] += [*lacking, *own]
    if not keeps_pose:
        info["dev_head_t"] = pose_for_calibrated(header, info)
    return info


def placed(
    inst: Any, calibration: SensorCalibration | None, keeps_pose: bool = False
) -> Any:
    """Return data, or an Info, with the sensors where any calibration has them."""
    if calibration is None:
        return inst
    return with_info(
        inst, placed_info(calibration, getattr(inst, "info", inst), keeps_pose)
    )


def _is_table(path: PathLike) -> bool:
    return Table(path, "calibration file").find_heading(("px", "ox")) is not None


def as_sensor_calibration(source: object) -> SensorCalibration | None:
    """Return the ``calibration`` argument as a table of sensors, if it is one."""
    if (
        isinstance(source, str | os.PathLike)
        and os.path.isfile(os.path.expanduser(source))
        and _is_table(source)
    ):
        return read_sensor_calibration(source)
    return source if isinstance(source, SensorCalibration) else None


def _in_metres(values: FloatArray, units: Sequence[str], path: PathLike) -> FloatArray:
    """Return positions by their units, or by their size: helmets use m and mm."""
    known = values[np.isfinite(values).all(axis=1)]
    span = np.ptp(known, axis=0).max() if len(known) > 3 else np.inf
    usual = "m" if 0.03 < span < 1.5 else "mm"
    scales = [to_metres(x or max(units) or usual, path) for x in units]
    least = 0.002 if any(units) or len(known) < 10 else 0.04
    if (
        len(known) > 3
        and not least < (span := np.ptp(known * scales, axis=0).max()) < 5
    ):
        raise ValueError(
            f"The sensors of {path} span {1e3 * span:.3g} mm. Its positions must be in "
            'millimetres or metres, or name their unit: "Px (cm)".'
        )
    return values * scales


def read_sensor_calibration(fname: PathLike) -> SensorCalibration:
    """Read a table of sensors: SPM's, :meth:`SensorCalibration.save`'s, or a helmet's.

    Parameters
    ----------
    fname : path-like
        It has the columns ``name, Px, Py, Pz, Ox, Oy, Oz``, in millimetres or metres,
        as FIL's ``positions.tsv`` and Cerca's ``HelmConfig.tsv`` do. It may have a
        ``gain``, and a ``cal_error`` as a share or in fT. If it has a ``Sensor``
        column, that names the channels. Other columns are passed over.

    Returns
    -------
    calibration : SensorCalibration
        A channel has failed if its position is NaN or its error is a share over 0.1.

    Examples
    --------
    >>> import mne_mssss as ms
    >>> with open("cal.csv", "w") as file:
    ...     print("name,Px,Py,Pz,Ox,Oy,Oz,gain,cal_error", file=file)
    ...     print("A1 Z,0,20,100,0,0,1,1.02,0.01", file=file)
    >>> ms.read_sensor_calibration("cal.csv").ch_names
    ['A1 Z']
    """
    file, wanted = Table(fname, "sensor calibration"), [x.lower() for x in _COLUMNS]
    optional = {"gain": 1.0, "cal_error": 1.0} | _UNCERTAINTIES
    # Cerca's "Name" is that of the slot, which may hold no sensor.
    label = "sensor" if file.find_heading(("sensor", "px", "layx")) else "name"
    heading = file.require_heading([label, *wanted[1:7]], optional=list(optional))
    _, names, table, units = file.read(heading, label=label)
    if label == "sensor":
        is_used = ~np.isin(np.char.lower(names), ("", "none", "nan", "n/a"))
        names, table = names_where(names, is_used), table[is_used]
    if not names or len(set(names)) < len(names) or not all(names):
        raise ValueError(
            f"{fname} must list each channel once, by name. Check its rows."
        )
    given = dict(zip([x for x in optional if x in units], table.T[6:], strict=True))
    own = {
        x: given.get(x, np.full(len(names), np.nan)) / k for x, k in optional.items()
    }
    gains, errors = own.pop("gain"), own.pop("cal_error")
    # Newer versions of SPM give an rms in fT, which says nothing without the readings.
    if units.get("cal_error") == "ft" or np.mean(errors > 1) > 0.5:
        errors = np.full(len(names), np.nan)
    lengths = np.linalg.norm(table[:, 3:6], axis=1, keepdims=True)
    return SensorCalibration(
        names,
        _in_metres(table[:, :3], [units[x] for x in wanted[1:4]], fname),
        table[:, 3:6] / np.where(lengths > 0, lengths, np.nan),
        gains if "gain" in given else np.ones(len(names)),
        errors,
        **own,
    )
