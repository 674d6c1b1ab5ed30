"""What a filter writes into a recording's header."""

import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from .. import __version__
from .._utils.arguments import check_type
from .._utils.channels import (
    as_projectors,
    find_names,
    meg_names,
    position_rows,
    touches_meg,
)
from .._utils.mne_private import history_entry, set_info
from .._utils.types import DATA_TYPES, BoolArray, Data, FloatArray, IntArray
from ..forward.patterns import harmonic_azimuths, harmonic_degrees, n_harmonics
from ..forward.poses import recorded_pose
from ..steps.tsss import TemporalStep

PROJECTOR_NAME = "Maxwell filter"
_POSITION_KINDS = (
    *(getattr(FIFF, f"FIFFV_QUAT_{number}") for number in range(1, 7)),
    FIFF.FIFFV_HPI_G,
    FIFF.FIFFV_HPI_ERR,
    FIFF.FIFFV_HPI_MOV,
)


def _maxfilter_order(used: BoolArray) -> BoolArray:
    """Reorder from m = −l … l to MaxFilter's m = 0, 1, −1, 2, −2 … in each order."""
    m = harmonic_azimuths(len(used))
    return used[np.lexsort((m < 0, np.abs(m), harmonic_degrees(len(used))))]


def _leading_flags(rank: int) -> tuple[int, BoolArray]:
    order = int(np.sqrt(rank))
    return order, np.arange(n_harmonics(order)) < rank


def component_flags(
    order: int | None,
    kept: IntArray,
    rank: int,
    external: BoolArray,
    extended: BoolArray,
) -> tuple[int, IntArray]:
    """Return ``in_order`` and ``components``, from which MNE reads the rank.

    A basis that is no single set of harmonics has no ``order``. It gets the
    smallest one that has room for its rank.
    """
    if order is not None and len(kept) == rank:
        internal = _maxfilter_order(np.isin(np.arange(n_harmonics(order)), kept))
    else:
        order, internal = _leading_flags(rank)
    return order, np.r_[internal, _maxfilter_order(external), extended].astype(np.int32)


@dataclass(frozen=True)
class Header:
    """The changes that a filter makes to an Info.

    Attributes
    ----------
    chs : list of dict
        Name, kind, unit, coil type and location of each channel written.
    unusable : list of str
        Channels that are passed through and marked bad.
    max_info : dict
        MaxFilter's record of the processing.
    destination : array, shape (4, 4) | None
        The new device-to-head matrix, if the head is moved.
    projectors : array, shape (n_channels, n_projectors) | None
        Patterns for MNE to project out of data and forward models. It subtracts their
        number from the rank in ``max_info``.
    is_projected : bool
        Whether the filter has applied them.
    kept_bads : list of str
        Channels that are reconstructed, and marked bad all the same.
    gains : array, shape (n_channels,) | None
        Those of a sensor calibration, which has also given the channels' locations.
    wrong_pose : array, shape (4, 4) | None
        A device-to-head matrix that cannot be true, and is not passed on.
    """

    method: str
    chs: list[dict[str, Any]]
    unusable: list[str]
    max_info: dict[str, Any]
    destination: FloatArray | None
    projectors: FloatArray | None = None
    is_projected: bool = False
    kept_bads: Sequence[str] = ()
    gains: FloatArray | None = None
    wrong_pose: FloatArray | None = None

    @property
    def is_calibrated(self) -> bool:
        """Whether the channels' axes are those of a fine calibration."""
        return bool(self.max_info["sss_cal"])

    def projs(self, names: Sequence[str]) -> list[mne.Projection]:
        """Return the projectors, for channels of these names."""
        if self.projectors is None:
            return []
        rows = find_names([ch["ch_name"] for ch in self.chs], names)
        used = (rows >= 0) & [ch["kind"] == FIFF.FIFFV_MEG_CH for ch in self.chs]
        columns = [names[row] for row in rows[used]]
        return as_projectors(
            self.projectors[used], columns, PROJECTOR_NAME, self.is_projected
        )

    def with_rank(self, rank: int) -> "Header":
        """Return the header of a filter like this one, but of another rank."""
        spatial = self.max_info["sss_info"]
        outside = spatial["components"][n_harmonics(spatial["in_order"]) :]
        rank += 0 if self.projectors is None else self.projectors.shape[1]
        order, flags = _leading_flags(rank)
        components = np.r_[flags, outside].astype(np.int32)
        spatial = spatial | {"in_order": order, "nfree": rank, "components": components}
        return replace(self, max_info=self.max_info | {"sss_info": spatial})

    def with_tsss(self, temporal: TemporalStep | None, sfreq: float) -> "Header":
        """Return the header of a run with this temporal step, or with none."""
        step = {}
        if temporal is not None:
            only, limit = temporal.options.st_only, temporal.options.st_correlation
            step["job"] = FIFF.FIFFV_SSS_JOB_TPROJ if only else FIFF.FIFFV_SSS_JOB_ST
            step |= {"subspcorr": float(limit), "buflen": temporal.length / sfreq}
        return replace(self, max_info=self.max_info | {"max_st": step})

    def applied_to(self, info: mne.Info, fit_id: str, add_positions: bool) -> mne.Info:
        """Return a copy of the info as it is after filtering."""
        info = info.copy()
        rows = find_names([ch["ch_name"] for ch in self.chs], info["ch_names"])
        written = {info["ch_names"][row] for row in rows if row >= 0}
        for ch, row in zip(self.chs, rows, strict=True):
            if row >= 0:
                info["chs"][row].update(coil_type=ch["coil_type"], loc=ch["loc"].copy())
        creator = f"mne-mssss v{__version__} ({self.method}), fit {fit_id}"
        entry = history_entry(copy.deepcopy(self.max_info), creator)
        set_info(info, maxshield=False, proc_history=[entry, *info["proc_history"]])
        bads = list(info["bads"])
        if self.max_info["sss_info"]:
            meg = meg_names(info)
            bads = [name for name in bads if name not in written.intersection(meg)]
            others = [p for p in info["projs"] if not touches_meg(p, meg)]
            set_info(info, projs=others + self.projs(info["ch_names"]))
            if not any(ch["kind"] == FIFF.FIFFV_REF_MEG_CH for ch in self.chs):
                # Unfiltered references can no longer compensate filtered channels.
                set_info(info, comps=[])
            if self.destination is not None:
                moved = self.destination.copy()
                info["dev_head_t"] = mne.Transform("meg", "head", moved)
        if self.wrong_pose is not None and np.allclose(
            recorded_pose(info), self.wrong_pose, rtol=0, atol=1e-6
        ):
            info["dev_head_t"] = None
        marked = find_names([*self.unusable, *self.kept_bads], info["ch_names"])
        passed = marked[marked >= 0]
        info["bads"] = list(dict.fromkeys(bads + [info["ch_names"][r] for r in passed]))
        if add_positions and position_rows(info) is None:
            set_info(info, chs=[*info["chs"], *_position_channels(info)])
        return info


def get_fit_id(inst: Data | mne.Info) -> str:
    """Return which fit some filtered data came from.

    Runs that were filtered in one call, or by one operator, have the same identifier.
    It is part of the header, so it survives saving, epoching and anonymising.

    Parameters
    ----------
    inst : Raw | Epochs | Evoked | Info
        The filtered data. Of joined data, MNE keeps only the first run's header.

    Returns
    -------
    fit_id : str
        The :attr:`MaxwellOperator.fit_id` of the filter.

    Examples
    --------
    >>> import mne_mssss as ms
    >>> raw = ms.simulation.simulate_recording(ms.simulation.make_opm_array(), 4).raw
    >>> runs = [raw.copy().crop(0, 2), raw.copy().crop(2)]
    >>> cleans = ms.maxwell_filter_runs(runs, method="msss", verbose=False)
    >>> len({ms.get_fit_id(clean) for clean in cleans})
    1
    """
    check_type(inst, (*DATA_TYPES, mne.Info), "Raw, Epochs, Evoked or Info")
    for entry in getattr(inst, "info", inst)["proc_history"]:
        if found := re.fullmatch(r"mne-mssss .*, fit (\w+)", entry.get("creator", "")):
            return found[1]
    raise ValueError(
        "The header names no fit: these data are unfiltered, or were filtered by "
        "another program or by an earlier mne-mssss. Filter the recording again."
    )


def _position_channels(info: mne.Info) -> list[dict[str, Any]]:
    names = [f"CHPI{index:03d}" for index in range(len(_POSITION_KINDS))]
    if taken := sorted(set(names) & set(info["ch_names"])):
        raise ValueError(
            f"The recording already has the head-position channels {', '.join(taken)}. "
            "Drop them before compensating for movement."
        )
    return [
        {
            "ch_name": name,
            "kind": kind,
            "logno": number,
            "scanno": info["nchan"] + number,
            "range": 1.0,
            "cal": 1e-4,
            "unit": FIFF.FIFF_UNIT_NONE,
            "unit_mul": -1,
            "coil_type": FIFF.FIFFV_COIL_NONE,
            "coord_frame": FIFF.FIFFV_COORD_UNKNOWN,
            "loc": np.zeros(12),
        }
        for number, (name, kind) in enumerate(
            zip(names, _POSITION_KINDS, strict=True), 1
        )
    ]
