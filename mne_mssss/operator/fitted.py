"""The fitted filter: its matrix, its steps and its record."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from mne.io.constants import FIFF

from .._utils.types import BoolArray, FloatArray
from ..data.fingerprint import Fingerprint
from ..movement.trajectory import Trajectory
from ..spatial.matrix import FilterMatrix
from ..spatial.model import Decomposition
from ..steps.recorded import MovementCompensation
from ..steps.searching import TemporalProjection
from ..steps.step import Step
from .findings import Findings
from .header import Header
from .record import Record, digest

Kind = TypeVar("Kind", bound=Step)


@dataclass(frozen=True, kw_only=True)
class FittedFilter(FilterMatrix):
    """A filter for one run, with the record of how it came about.

    Attributes
    ----------
    steps : list of Step
        All that it does over time.
    fingerprint : Fingerprint | None
        That of its own recording, as the user passed it.
    skipped : list of str
        The annotations that break a recording.
    unmix_at_destination : list of array | None
        For each band, the internal moments of a head that is at the destination.
    all_names : list of str
        Every channel of the recording, MEG or not.
    pose : array, shape (4, 4) | None
        The device-to-head matrix that the input is expected to have.
    geometry : dict of array
        Points and shapes for figures, in the head frame.
    fit_id : str
        What tells this filter from any other, in the header of its outputs.
    ignore_ref, keep
        As the user gave them, for a check to model the same channels and signals.
    user_patterns : array, shape (n_channels, n_patterns) | None
        What the user has named as interference, in SI units.
    as_fitted : Decomposition | None
        The main band for the head position of the findings, if that is not ``pose``.
    """

    header: Header
    steps: Sequence[Step]
    fingerprint: Fingerprint | None = None
    skipped: Sequence[str]
    unmix_at_destination: list[FloatArray] | None
    all_names: list[str]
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
    ignore_ref: bool | None
    keep: str | Sequence[str] | None
    user_patterns: FloatArray | None = None
    as_fitted: Decomposition | None = None

    def step(self, kind: type[Kind]) -> Kind | None:
        """Return its step of a kind, if it has one."""
        return next((x for x in self.steps if isinstance(x, kind)), None)

    @property
    def trajectory(self) -> Trajectory | None:
        """The head's path, if it follows one."""
        step = self.step(MovementCompensation)
        return None if step is None else step.trajectory

    @property
    def st_duration(self) -> float | None:
        """The length of its tSSS windows, if it has any."""
        step = self.step(TemporalProjection)
        return None if step is None else step.options.st_duration

    @property
    def is_temporal_only(self) -> bool:
        """Whether it applies tSSS and no matrix."""
        step = self.step(TemporalProjection)
        return step is not None and step.options.st_only

    @property
    def is_meg(self) -> BoolArray:
        """Which of its channels lie around the head, and are no references."""
        return np.array([ch["kind"] == FIFF.FIFFV_MEG_CH for ch in self.header.chs])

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

    def changed(self, call: str, sentence: str) -> "FittedFilter":
        """Return it with a change of the user's in its record and its identifier."""
        changes, details = (
            [*self.record.changes, call],
            [*self.record.details, sentence],
        )
        record = replace(self.record, changes=changes, details=details)
        return replace(self, record=record, fit_id=digest(self.fit_id, sentence))

    def without(self, name: str) -> "FittedFilter":
        """Return it without one of its steps."""
        if len(steps := [x for x in self.steps if x.name != name]) == len(self.steps):
            return self
        sentence = f'The step "{name}" was then left out.'
        return replace(self, steps=steps).changed(f"without({name!r})", sentence)

    def one_band(self, index: int) -> "FittedFilter":
        """Return the filter that has one band's matrix throughout."""
        one, moved, model = (
            slice(index, index + 1),
            self.unmix_at_destination,
            self.model,
        )
        rank = min(self.rank, self.bands[index].recon.shape[1])
        return replace(
            self,
            bands=self.bands[one],
            findings=self.findings[one],
            edges=[],
            main_band=None,
            as_fitted=self.as_fitted if index == (self.main_band or 0) else None,
            unmix_at_destination=moved and moved[one],
            model=model and replace(model, bands=model.bands[one]),
            header=self.header.with_rank(rank),
            rank=rank,
        )
