"""The matrix of a filter: for each frequency band, and for any head position."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._utils.types import BoolArray, FloatArray, IntArray
from .model import Decomposition, SpatialModel, SubspaceSplit


@dataclass(frozen=True)
class MovingModel:
    """A filter that can be solved at any position of the head.

    Attributes
    ----------
    least_squares : SpatialModel
        The basis with least squares, for tSSS.
    bands : list of SpatialModel
    kept : array of int | None
        The harmonics in use at rest, if they are chosen anew at each position.
    centre : array, shape (3,) | None
        The middle of the brain, if the filter may be interpolated between positions.
    destination, fitted_pose : array, shape (4, 4)
        Where the head is taken to, and where it was while the filter was fitted.
    interp : str
        How the filter passes from one position to the next.
    matches_mne : bool
        Whether the result is to be MNE's, even where a better one is known.
    """

    least_squares: SpatialModel
    bands: Sequence[SpatialModel]
    kept: IntArray | None
    centre: FloatArray | None
    destination: FloatArray
    fitted_pose: FloatArray
    interp: str
    matches_mne: bool

    def to_destination(self, pose: FloatArray) -> "MovingModel":
        """Return the model that takes the head to another position."""
        least_squares, *bands = (
            x.redirected(self.destination, pose)
            for x in (self.least_squares, *self.bands)
        )
        return replace(self, least_squares=least_squares, bands=bands, destination=pose)


@dataclass(frozen=True, kw_only=True)
class FilterMatrix:
    """What the steps of a filter work around.

    Attributes
    ----------
    names : list of str
        The channels that it writes, of which the ``good`` ones are read.
    bands : list of Decomposition
        For a head at rest, between the frequencies ``edges``.
    main_band : int | None
        The band that stands for all, if the solver has added the others unasked.
    split : SubspaceSplit | None
        The coordinates of tSSS, if that was asked for.
    protected : array, shape (n_channels, n_patterns) | None
        The fields that every step must spare, in SI units.
    model : MovingModel | None
        None in files before version 7, and in those of a basis or a solver from
        outside the package.
    """

    names: list[str]
    good: BoolArray
    scale: FloatArray
    decoupler: FloatArray | None
    sfreq: float
    bands: list[Decomposition]
    edges: list[float]
    main_band: int | None = None
    split: SubspaceSplit | None = None
    protected: FloatArray | None = None
    model: MovingModel | None = None

    @property
    def main(self) -> Decomposition:
        """The band that stands for all, or else the first."""
        return self.bands[self.main_band or 0]

    @property
    def matches_mne(self) -> bool:
        """Whether its result is to be MNE's. Without a model that is not known."""
        return self.model is not None and self.model.matches_mne

    @property
    def kept_fields(self) -> FloatArray:
        """The fields that pass in its widest band, as the good channels record them."""
        band = max(self.bands, key=lambda x: x.recon.shape[1])
        return self.as_recorded(band.patterns[:, : band.recon.shape[1]])

    @property
    def removed_fields(self) -> FloatArray:
        """Those that its main band is fitted against. "auto" has them at their size."""
        return self.as_recorded(self.main.patterns[:, self.main.recon.shape[1] :])

    def as_recorded(self, patterns: FloatArray) -> FloatArray:
        """Return fields as the good channels record them, with their cross-talk."""
        good = self.good
        if self.decoupler is None:
            return patterns[good]
        decoupler = sparse.csc_array(self.decoupler).toarray()[np.ix_(good, good)]
        return np.linalg.solve(decoupler, patterns[good])
