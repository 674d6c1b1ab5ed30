"""The fitted filter: its matrices, its steps and its record."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mne.io.constants import FIFF
from scipy import sparse

from .._utils.types import BoolArray, FloatArray
from ..spatial.model import Decomposition, SubspaceSplit
from ..steps.compensation import Movement
from ..steps.tsss import TimeOptions
from ..wearable.motion import MotionArtefact
from .findings import Findings
from .header import Header
from .record import Record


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
