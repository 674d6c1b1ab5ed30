"""Fine calibration and cross-talk."""

import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from mne.io.constants import FIFF

from .._utils.channels import find_names, names_where
from .._utils.linalg import unit_columns
from .._utils.log import capture_mne_warnings, listed, warn
from .._utils.mne_private import read_cross_talk
from .._utils.types import FloatArray, IntArray, PathLike
from ..io.reading import existing_file
from ..io.tables import Table
from .coils import Coils, channel_coils, point_coils

_PLANAR_COILS = range(FIFF.FIFFV_COIL_VV_PLANAR_W, FIFF.FIFFV_COIL_VV_PLANAR_T4 + 1)
# In metres. Tables give positions to a tenth of a millimetre.
_SAME_PLACE = 5e-4


@dataclass(frozen=True)
class FineCalibration:
    """The calibrated sensors, and the record of them for the file's header."""

    coils: Coils
    locs: FloatArray
    record: dict[str, Any]


def read_calibration(path: PathLike) -> dict[str, Any]:
    """Read a fine-calibration table, in any common encoding, into MNE's dict."""
    table = Table(path, "fine-calibration file").read_fixed([14, 16], has_label=True)
    # A spreadsheet turns the channel 0113 into 113.0.
    numbers = [re.fullmatch(r"(\d+)([.,]0*)?", name) for name in table.labels]
    names = [
        f"MEG{int(x[1]):04d}" if x else name
        for x, name in zip(numbers, table.labels, strict=True)
    ]
    counts = np.isfinite(table.values).cumprod(axis=1).sum(axis=1)
    for line in table.lines[~np.isin(counts, (13, 15))]:
        raise ValueError(f"{path}, line {line} lacks a number. Use the site's file.")
    rows = [row[:count] for row, count in zip(table.values, counts, strict=True)]
    if len(set(names)) < len(names) or not names:
        raise ValueError(
            f"{path} must list each channel once, and lists "
            f"{'some twice' if names else 'none'}. Use the site's sss_cal.dat."
        )
    locs = np.array([row[:12] for row in rows])
    return {"ch_names": names, "locs": locs, "imb_cals": [row[12:] for row in rows]}


def _calibration_table(source: Any) -> dict[str, Any]:
    if not isinstance(source, dict):
        return read_calibration(source)
    if "cal_chans" not in source:
        if not {"ch_names", "locs", "imb_cals"} <= set(source):
            raise ValueError(
                "A calibration dict needs ch_names, locs and imb_cals, as "
                "mne.preprocessing.read_fine_calibration returns them."
            )
        return source
    # As stored at acquisition: a gain, the imbalances, then the location.
    values = np.asarray(source["cal_corrs"], float)
    return {
        "ch_names": [f"MEG{number:04d}" for number, _ in source["cal_chans"]],
        "locs": values[:, -12:],
        "imb_cals": [
            row[1:-12] if coil in _PLANAR_COILS else row[:1]
            for row, (_, coil) in zip(values, source["cal_chans"], strict=True)
        ],
    }


def _match(
    names: Sequence[str], available: Sequence[str], recorded: Sequence[str], what: str
) -> IntArray:
    """Return the rows of the named channels, in a table for the recorded ones."""
    rows = find_names(names, available)
    stems = [name.split("-")[0] for name in names]  # CTF appends a serial number
    if (rows < 0).any() and len(set(stems)) == len(stems):
        rows = find_names(stems, [name.split("-")[0] for name in available])
    if (rows < 0).any():
        raise ValueError(
            f"The {what} lacks the channels {listed(names_where(names, rows < 0))}. "
            "It is cut short or from another system; pass this system's file."
        )
    spare = names_where(available, ~np.isin(np.arange(len(available)), rows))
    if absent := names_where(spare, find_names(spare, recorded) < 0):
        warn(
            f"The {what} has channels that are not in the data: {listed(absent)}. "
            "Mark channels bad instead of dropping them, and check that the file is "
            "this system's."
        )
    return rows


def _calibrated_axes(nominal: FloatArray, measured: FloatArray) -> FloatArray:
    """Return the unit rows ex, ey and ez of one coil."""
    nominal = nominal / np.linalg.norm(nominal, axis=1, keepdims=True)
    measured = measured / np.linalg.norm(measured, axis=1, keepdims=True)
    if np.abs(measured[:2] @ measured[2]).max() <= 1e-5:
        return measured
    # Some files turn only ez. The shortest such turn is two reflections.
    turned = nominal
    for mirror in (nominal[2], nominal[2] + measured[2]):
        turned = turned - 2 * np.outer(turned @ mirror, mirror) / (mirror @ mirror)
    return turned / np.linalg.norm(turned, axis=1, keepdims=True)


def fine_calibration(
    source: Any,
    chs: Sequence[dict[str, Any]],
    recorded: Sequence[str],
    mag_scale: float,
) -> FineCalibration:
    """Model the sensors as the calibration describes them."""
    table = _calibration_table(source)
    rows = _match(
        [ch["ch_name"] for ch in chs], table["ch_names"], recorded, "fine calibration"
    )
    measured = np.array(table["locs"], float)[rows]
    terms = [np.atleast_1d(table["imb_cals"][row]) for row in rows]
    locs = np.array([ch["loc"] for ch in chs])
    shifts = np.linalg.norm(measured[:, :3] - locs[:, :3], axis=1)
    if not (shift := np.median(shifts)) < 0.01:
        raise ValueError(
            f"The fine calibration puts the sensors {1e3 * shift:.0f} mm from where "
            "the recording has them. It is from another system, or not in metres; "
            "pass this system's file."
        )
    if moved := names_where([ch["ch_name"] for ch in chs], shifts > _SAME_PLACE):
        warn(
            f"The fine calibration has other positions for {listed(moved)}, by up to "
            f"{1e3 * shifts.max():.1f} mm. As in MaxFilter, only its axes and gains "
            'are used. For its positions, put them into info["chs"][i]["loc"][:3].'
        )
    nominal = locs.copy()
    for loc, row in zip(locs, measured, strict=True):
        loc[3:] = _calibrated_axes(loc[3:].reshape(3, 3), row[3:].reshape(3, 3)).ravel()
        if not np.allclose(
            loc[3:9], unit_columns(row[3:9].reshape(2, 3).T).T.ravel(), 0, 1e-12
        ):
            row[3:9] = loc[3:9]  # only replaced axes are recorded as unit vectors
    is_grad = np.array([ch["unit"] == FIFF.FIFF_UNIT_T_M for ch in chs])
    first = np.array([term[0] for term in terms])
    gains = np.where(is_grad, 1.0, first)
    if not (np.isfinite(locs).all() and np.all(np.abs(gains) > 0.1)):
        raise ValueError(
            "The fine calibration has a magnetometer gain near zero or an empty "
            "orientation. Check that the file is this system's, and undamaged."
        )
    coils = channel_coils([ch | {"loc": x} for ch, x in zip(chs, locs, strict=True)])
    coils = coils.mixed(np.diag(1 / gains))
    # An unbalanced gradiometer also reads the field along its nominal axes.
    # Imbalances are stated in the units in which magnetometers are scaled.
    imbalance = np.zeros((3, len(chs)))
    for index in np.flatnonzero(is_grad):
        imbalance[: len(terms[index]), index] = mag_scale * terms[index]
    for axis in np.flatnonzero(imbalance.any(axis=1)):
        points = point_coils(locs[:, :3], nominal[:, 3 * axis + 3 : 3 * axis + 6])
        coils = coils.plus(points.mixed(np.diag(imbalance[axis])))

    numbers = [table["ch_names"][row].removeprefix("MEG").strip() for row in rows]
    channels = [
        [int(number) if number.isdecimal() else index, ch["coil_type"]]
        for index, (number, ch) in enumerate(zip(numbers, chs, strict=True))
    ]
    order = np.argsort(rows)
    record = {
        "cal_corrs": np.c_[gains, np.where(is_grad, first, 0.0), measured][order],
        "cal_chans": np.array(channels, int)[order],
    }
    return FineCalibration(coils, locs, record)


def cross_talk(
    source: Any, names: Sequence[str], recorded: Sequence[str]
) -> tuple[FloatArray, dict[str, Any]]:
    """Return the matrix that undoes cross-talk, and its record for the header."""
    if isinstance(source, dict):
        record = copy.deepcopy(source)
    else:
        file = existing_file(source, "cross-talk file")
        try:
            with capture_mne_warnings():
                record = read_cross_talk(file)
        except Exception as error:  # MNE's tag reader raises many kinds
            raise ValueError(
                f"{file} is not a whole cross-talk file ({error}). Pass the site's "
                "ct_sparse.fif."
            ) from error
        # A header holds the transpose of what the file holds.
        record["decoupler"] = record["decoupler"].T.tocsc()
    available = record.get("ch_names") or record.get("proj_items_chs")
    if available is None or "decoupler" not in record:
        raise ValueError(
            'A cross-talk dict needs ch_names and decoupler, as info["cross_talk"] '
            "has them. Pass that, or the path of ct_sparse.fif."
        )
    rows = _match(names, available, recorded, "cross-talk matrix")
    return record["decoupler"].toarray().T[np.ix_(rows, rows)], record
