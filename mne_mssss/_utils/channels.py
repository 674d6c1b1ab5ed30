"""Matching channels by name, and what has been done to them already."""

from collections.abc import Sequence

import mne
import numpy as np
from mne.io.constants import FIFF

from .log import listed
from .types import Channels, FloatArray, IntArray


def find_names(wanted: Sequence[str], available: Sequence[str]) -> IntArray:
    """Return where each wanted name is, or -1; "MEG 0113" matches "MEG0113"."""
    exact = {name: index for index, name in enumerate(available)}
    taken = set(wanted)
    loose = {n.replace(" ", ""): i for n, i in exact.items() if n not in taken}
    found = [exact.get(n, loose.get(n.replace(" ", ""), -1)) for n in wanted]
    return np.array(found, int)


def names_where(names: Sequence[str], mask: np.ndarray) -> list[str]:
    """Return the names at which the mask is true."""
    return [name for name, chosen in zip(names, mask, strict=True) if chosen]


def meg_picks(info: mne.Info, references: bool = False) -> IntArray:
    """Return the MEG channels around the head, or the reference sensors.

    ``mne.pick_types`` writes to the info, so threads that share one cannot use it.
    """
    kind = FIFF.FIFFV_REF_MEG_CH if references else FIFF.FIFFV_MEG_CH
    return np.flatnonzero([ch["kind"] == kind for ch in info["chs"]])


def named_channels(info: mne.Info, names: Sequence[str], what: str) -> IntArray:
    """Return where some channels are, or say which the recording has instead."""
    if (rows := find_names(names, info["ch_names"])).min(initial=0) < 0:
        others = np.delete(info["ch_names"], meg_picks(info)).tolist()
        raise ValueError(
            f"The recording lacks the {what} {listed(names_where(names, rows < 0))}. "
            f"Its channels that are not MEG are: {listed(others, 20) or 'none'}."
        )
    return rows


def position_rows(info: mne.Info) -> IntArray | None:
    """Return the nine channels in which a head position is stored, if they are there.

    MaxFilter numbers them from CHPI001, and MNE from CHPI000.
    """
    for first in (0, 1):
        rows = find_names([f"CHPI{first + k:03d}" for k in range(9)], info["ch_names"])
        if rows.min() >= 0:
            return rows
    return None


def touches_meg(proj: mne.Projection, names: list[str]) -> bool:
    """Tell whether a projector acts on any of the named channels."""
    return bool(np.any(find_names(proj["data"]["col_names"], names) >= 0))


def meg_names(info: mne.Info) -> list[str]:
    """Return the names of the MEG channels around the head."""
    picks = meg_picks(info)
    return [info["ch_names"][pick] for pick in picks]


def applied_projectors(
    info: mne.Info | mne.Covariance, names: Sequence[str] | None = None
) -> list[mne.Projection]:
    """Return the projectors that have acted on the named channels, or on any MEG."""
    names = meg_names(info) if names is None else list(names)
    return [x for x in info["projs"] if x["active"] and touches_meg(x, names)]


def projected_patterns(
    info: mne.Info | mne.Covariance, names: Sequence[str]
) -> FloatArray:
    """Return the patterns of which such projectors have changed the amount.

    They are in SI units, with a row for each name. A filter that is blind to them gives
    the same result as on the data before the projection.
    """
    columns: list[FloatArray] = [np.zeros((len(names), 0))]
    for proj in applied_projectors(info, names):
        rows = find_names(names, proj["data"]["col_names"])
        columns.append(proj["data"]["data"].T[rows] * (rows >= 0)[:, np.newaxis])
    return np.hstack(columns)


def check_unprocessed(
    info: mne.Info,
    spatial: bool = True,
    temporal: bool = False,
    what: str = "recording",
) -> None:
    """Refuse to take a step twice."""
    for entry in info["proc_history"]:
        done = entry.get("max_info", {})
        if (spatial and done.get("sss_info")) or (temporal and done.get("max_st")):
            raise RuntimeError(
                f"Maxwell filtering has already been applied to the {what}, and "
                "cannot be applied twice. Start from the unfiltered file."
            )


def meg_channels(info: mne.Info) -> Channels:
    """Return the MEG channels, reference sensors included."""
    kinds = (FIFF.FIFFV_MEG_CH, FIFF.FIFFV_REF_MEG_CH)
    return [ch for ch in info["chs"] if ch["kind"] in kinds]


def as_projectors(
    patterns: FloatArray, names: Sequence[str], label: str, active: bool
) -> list[mne.Projection]:
    """Return a numbered projector for each column."""
    shape = {"nrow": 1, "ncol": len(names), "row_names": None}
    return [
        mne.Projection(
            data=shape | {"col_names": list(names), "data": vector[np.newaxis]},
            desc=f"{label} {number}",
            active=active,
        )
        for number, vector in enumerate(patterns.T, start=1)
    ]


def named_columns(
    values: object, *layouts: list[str]
) -> tuple[FloatArray, list[str]] | None:
    """Return patterns as columns, with the first list of names that fits their rows."""
    array = np.asarray(values)
    if array.dtype.kind in "fiu" and array.ndim in (1, 2):
        for names in (x for x in layouts if len(x) == len(array)):
            return array.reshape(len(names), -1), names
    return None
