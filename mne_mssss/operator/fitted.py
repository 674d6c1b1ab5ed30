"""What a fit ends in, and a MaxwellOperator holds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from mne.io.constants import FIFF
from scipy import sparse

from .._utils.types import BoolArray, FloatArray
from ..movement.compensation import Movement
from ..problem.findings import Findings
from ..problem.model import Decomposition
from ..streaming.stream import SpatialFilter
from ..streaming.tsss import SubspaceSplit
from .header import Header
from .record import Record, digest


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
        The filter along its run's head positions. This alone is not stored.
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
    main_band: int | None = None
    source_fields: FloatArray | None = None
    split: SubspaceSplit | None = None
    protected: FloatArray | None = None
    as_fitted: Decomposition | None = None
    movement: Movement | None = None

    @property
    def main(self) -> Decomposition:
        """The band that stands for all, or else the first."""
        return self.bands[self.main_band or 0]

    @property
    def fit_id(self) -> str:
        """What tells this fit from any other, in the header of its outputs."""
        return self.record.fit_id or digest(self.main.unmix)

    def as_recorded(self, patterns: FloatArray) -> FloatArray:
        """Return fields as the good channels record them, with their cross-talk."""
        good = self.good
        if self.decoupler is None:
            return patterns[good]
        decoupler = sparse.csc_array(self.decoupler).toarray()[np.ix_(good, good)]
        return np.linalg.solve(decoupler, patterns[good])

    def warned(self, warnings: Sequence[str]) -> "FittedFilter":
        """Return it with more warnings in its record."""
        every = list(dict.fromkeys([*self.record.warnings, *warnings]))
        return replace(self, record=replace(self.record, warnings=every))

    def with_parameters(self, **changes: object) -> "FittedFilter":
        """Return it with other arguments for the run over time."""
        record = replace(self.record, parameters=self.record.parameters | changes)
        movement = None if record.parameters["head_pos"] is None else self.movement
        return replace(self, record=record, movement=movement)

    @property
    def is_meg(self) -> BoolArray:
        """Which of its channels lie around the head, and are no references."""
        return np.array([ch["kind"] == FIFF.FIFFV_MEG_CH for ch in self.header.chs])

    @property
    def names(self) -> list[str]:
        """The channels that it writes."""
        return [ch["ch_name"] for ch in self.header.chs]


def channel_noise_gains(
    spatial_filter: SpatialFilter, scale: FloatArray, good: BoolArray
) -> FloatArray:
    """Return each output channel's power, for white input of unit power (eq. 2.36)."""
    matrix = spatial_filter.recon @ spatial_filter.unmix
    return np.sum((scale[:, np.newaxis] * matrix / scale[good]) ** 2, axis=1)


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
