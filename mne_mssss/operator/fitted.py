"""The fitted filter: its matrices, its record, and what it writes into a header."""

import copy
import hashlib
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy import sparse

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
from ..fit.model import Decomposition
from ..forward.patterns import harmonic_azimuths, harmonic_degrees, n_harmonics
from ..movement.compensation import Movement
from ..options import TimeOptions
from ..stream.tsss import SubspaceSplit, TemporalStep
from ..wearable.motion import MotionArtefact

_LONGEST_SHOWN = 48
PROJECTOR_NAME = "Maxwell filter"
_POSITION_KINDS = (
    *(getattr(FIFF, f"FIFFV_QUAT_{number}") for number in range(1, 7)),
    FIFF.FIFFV_HPI_G,
    FIFF.FIFFV_HPI_ERR,
    FIFF.FIFFV_HPI_MOV,
)


@dataclass(frozen=True)
class Component:
    """One strong source that ``method="auto"`` found, in the brain or outside.

    Attributes
    ----------
    kind : str
        ``"brain"``, or one of the kinds of :class:`Findings`.
    pattern : array, shape (n_channels,)
        Its field at its rms strength, as the channels record it: in SI units, with a
        row for each of the operator's ``ch_names``. Zero on bad channels.
    strength : float
        Its rms over the good channels around the head, in T.
    brain_probability : float
        How probable the model finds it that this is brain activity.
    is_removed : bool
        Whether the filter is set against it.
    """

    kind: str
    pattern: FloatArray
    strength: float
    brain_probability: float
    is_removed: bool

    def __repr__(self) -> str:
        return (
            f"<Component | {self.kind}, {1e15 * self.strength:.0f} fT, brain with "
            f"{self.brain_probability:.0%}, {'removed' if self.is_removed else 'kept'}>"
        )


@dataclass(frozen=True)
class Findings:
    """What ``method="auto"`` found in one frequency band.

    Attributes
    ----------
    patterns : array, shape (n_channels, n_components)
        The field of each interference component at its rms strength, in SI units,
        with a row for each of the operator's ``ch_names``. Zero on bad channels.
    strengths : array, shape (n_components,)
        Each component's rms over the good channels around the head, in T.
        Gradiometer readings are divided by ``mag_scale``.
    kinds : list of str
        What each probably is: ``"external"`` (a far field), ``"empty room"``,
        ``"heart"``, ``"eyes"``, ``"muscle"``, ``"metal"``, ``"near source"``,
        ``"movement"``, ``"coils"``, ``"sensor"``, or ``"unknown"``. Repaired faults
        are one ``"sensor"`` component. Files from 0.2 may have ``"artefact"`` too.
    noise : array, shape (n_channels,)
        Each sensor's own rms noise, in SI units. NaN on bad channels.
    suspect_channels : list of str
        Channels with over 3.5 times the median noise of their type and axis.
    depths : array, shape (n_depths,)
        Depths under the scalp, in metres.
    gains : array, shape (n_depths,)
        The median gain of the filter for a source at each depth, before any edit.
    n_independent : float
        The estimated number of independent samples.
    components : list of Component
        Those that :meth:`MaxwellOperator.edit` can put back or take out: first what
        the fit removed and then what it kept, the strongest first. Empty in files
        from before 0.3.
    """

    patterns: FloatArray
    strengths: FloatArray
    kinds: list[str]
    noise: FloatArray
    suspect_channels: list[str]
    depths: FloatArray
    gains: FloatArray
    n_independent: float
    components: Sequence[Component] = ()

    @property
    def removed(self) -> dict[str, float]:
        """The rms of each kind in T, the strongest first; far fields are ``"room"``."""
        powers: dict[str, float] = {}
        for kind, strength in zip(self.kinds, self.strengths, strict=True):
            name = "room" if kind in ("external", "empty room") else kind
            powers[name] = powers.get(name, 0.0) + float(strength) ** 2
        return {x: powers[x] ** 0.5 for x in sorted(powers, key=lambda x: -powers[x])}


def serializable(value: object) -> Any:
    """Reduce an argument to numbers and text, or else to the name of its type."""
    if isinstance(value, np.ndarray | np.generic) and value.size <= _LONGEST_SHOWN:
        return value.tolist()
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple | set) and len(value) <= _LONGEST_SHOWN:
        return [serializable(item) for item in value]
    return f"<{type(value).__name__}>"


def digest(*parts: object) -> str:
    """Return twelve hexadecimal digits that identify some arrays and texts."""
    hashed = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        hashed.update(np.asarray(part).tobytes() if is_array else str(part).encode())
    return hashed.hexdigest()[:12]


def is_placeholder(value: object) -> bool:
    """Tell whether a plain value names only the type of something in it."""
    if isinstance(value, list):
        return any(map(is_placeholder, value))
    return isinstance(value, str) and value.startswith("<") and value.endswith(">")


@dataclass(frozen=True)
class Record:
    """What was asked of a filter, and what its fit chose and said. It is only shown.

    Attributes
    ----------
    parameters : dict
        Every argument, as a plain value.
    user_specified : list of str | None
        Those that were not left at their defaults. None in files of version 1.
    details : list of str
        Sentences for a methods paragraph, with the values that the fit chose.
    warnings : list of str
        Those of the call that made it.
    runs : list of float | None
        The seconds of each run, if it was fitted for runs that are to be joined. None
        in files before version 3.

    """

    parameters: dict[str, Any]
    versions: dict[str, str]
    user_specified: list[str] | None = None
    details: Sequence[str] = ()
    warnings: Sequence[str] = ()
    runs: Sequence[float] | None = None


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


@dataclass(frozen=True)
class FittedFilter:
    """A filter for one run, with the record of how it came about.

    Attributes
    ----------
    bands : list of Decomposition
    unmix_at_destination : list of array | None
        For each band, the internal moments of a head that is at the destination.
    all_names : list of str
        Every channel of the recording, MEG or not.
    pose : array, shape (4, 4) | None
        The device-to-head matrix that the input is expected to have.
    geometry : dict of array
        Points and shapes for figures, in the head frame.
    fit_id : str
        What tells this fit from any other, in the header of its outputs.
    time : TimeOptions
    follows_head : bool
        Whether its run is compensated for movement.
    ignore_ref, keep
        As the user gave them, for a check to model the same channels and signals.
    user_patterns : array, shape (n_channels, n_patterns) | None
        What the user has named as interference, in SI units.
    file_version : int | None
        That of the file that it was read from, until it is edited.
    main_band : int | None
        The band that stands for all, if the solver has added the others unasked.
    source_fields : array | None
        Brain fields that are no sensor's fault; None if faults are not repaired.
    split : SubspaceSplit | None
        The coordinates of tSSS, if that was asked for.
    protected : array, shape (n_channels, n_patterns) | None
        The fields that tSSS must spare, in SI units.
    as_fitted : Decomposition | None
        The main band for the head position of the findings, if that is not ``pose``.
    movement : Movement | None
        The filter along its run's head positions. It is not stored.
    step_cov, typical_cov : array, shape (n_good, n_good) | None
        The covariances of the changes between samples, and of the steady signal. A
        live filter finds sensor faults by the first, and brief artefacts by the second.
    episode_shapes : array, shape (2, n_good, n_good) | None
        The covariances that tell brain activity from brief artefacts. None if those
        are not subtracted.
    episodes : array, shape (n_episodes, 3) | None
        The start and end of each in its run, in seconds, and its rms field in T.
    subtracts_motion : bool
        Whether it was fitted to data without their movement artefact.
    motion : MotionArtefact | None
        That artefact. It is not stored.
    """

    header: Header
    good: BoolArray
    scale: FloatArray
    decoupler: FloatArray | None
    bands: list[Decomposition]
    unmix_at_destination: list[FloatArray] | None
    edges: list[float]
    all_names: list[str]
    sfreq: float
    highpass: float
    pose: FloatArray | None
    rank: int
    origins: FloatArray
    condition_number: float
    spectrum: FloatArray
    geometry: dict[str, FloatArray]
    findings: list[Findings]
    record: Record
    fit_id: str
    time: TimeOptions
    follows_head: bool
    ignore_ref: bool | None
    keep: str | Sequence[str] | None
    user_patterns: FloatArray | None = None
    file_version: int | None = None
    main_band: int | None = None
    source_fields: FloatArray | None = None
    split: SubspaceSplit | None = None
    protected: FloatArray | None = None
    as_fitted: Decomposition | None = None
    movement: Movement | None = None
    step_cov: FloatArray | None = None
    typical_cov: FloatArray | None = None
    episode_shapes: FloatArray | None = None
    episodes: FloatArray | None = None
    subtracts_motion: bool = False
    motion: MotionArtefact | None = None

    @property
    def main(self) -> Decomposition:
        """The band that stands for all, or else the first."""
        return self.bands[self.main_band or 0]

    @property
    def kept_patterns(self) -> FloatArray:
        """The fields that pass in its widest band, at the head's recorded position."""
        band = max(self.bands, key=lambda x: x.recon.shape[1])
        return band.patterns[:, : band.recon.shape[1]]

    def as_recorded(self, patterns: FloatArray) -> FloatArray:
        """Return fields as the good channels record them, with their cross-talk."""
        good = self.good
        if self.decoupler is None:
            return patterns[good]
        decoupler = sparse.csc_array(self.decoupler).toarray()[np.ix_(good, good)]
        return np.linalg.solve(decoupler, patterns[good])

    def recorded_findings(self) -> Findings | None:
        """Return the first findings, with patterns as the channels record them."""
        if not self.findings or self.decoupler is None:
            return copy.deepcopy(next(iter(self.findings), None))
        found = copy.deepcopy(self.findings[0])
        to_all = np.eye(len(self.good))[:, self.good]
        matrix = to_all @ self.as_recorded(np.eye(len(self.good)))
        components = [replace(x, pattern=matrix @ x.pattern) for x in found.components]
        return replace(found, patterns=matrix @ found.patterns, components=components)

    def warned(self, warnings: Sequence[str]) -> "FittedFilter":
        """Return it with more warnings in its record."""
        every = list(dict.fromkeys([*self.record.warnings, *warnings]))
        return replace(self, record=replace(self.record, warnings=every))

    def with_time(self, **changes: Any) -> "FittedFilter":
        """Return it with other options for the run over time."""
        return replace(self, time=replace(self.time, **changes))

    def at_rest(self) -> "FittedFilter":
        """Return it without movement compensation."""
        return replace(self, follows_head=False, movement=None)

    @property
    def lacks_tsss(self) -> bool:
        """Whether it had a tSSS that its file, of an early version, does not hold."""
        return self.time.st_duration is not None and self.file_version in (1, 2)

    @property
    def is_meg(self) -> BoolArray:
        """Which of its channels lie around the head, and are no references."""
        return np.array([ch["kind"] == FIFF.FIFFV_MEG_CH for ch in self.header.chs])

    @property
    def names(self) -> list[str]:
        """The channels that it writes."""
        return [ch["ch_name"] for ch in self.header.chs]


def one_band(fitted: FittedFilter, index: int) -> FittedFilter:
    """Return the filter that has one band's filter throughout."""
    one, moved = slice(index, index + 1), fitted.unmix_at_destination
    rank = min(fitted.rank, fitted.bands[index].recon.shape[1])
    if index != (fitted.main_band or 0):
        fitted = replace(fitted, as_fitted=None)
    bands, findings = fitted.bands[one], fitted.findings[one]
    fitted = replace(fitted, bands=bands, findings=findings, edges=[], main_band=None)
    fitted = replace(fitted, unmix_at_destination=moved and moved[one], movement=None)
    return replace(fitted, header=fitted.header.with_rank(rank), rank=rank)
