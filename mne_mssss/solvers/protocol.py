"""What a solver is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

from .._utils.references import Reference
from .._utils.types import FloatArray, IntArray
from ..bases.protocol import InternalSpace
from ..faults.detection import Damage
from ..geometry.sensors import USUAL_MAG_SCALE
from ..problem.external import ExternalSpace
from ..problem.findings import Findings
from ..problem.forward_bias import Mending
from ..problem.measurements import Measurements
from ..problem.model import SpatialModel
from ..problem.setup import Setup


@dataclass(frozen=True)
class Problem:
    """What a solver is given.

    Attributes
    ----------
    model : SpatialModel
        Both bases, solved by least squares.
    harmonics : array of int
        Which columns of the internal basis regularisation has kept in it.
    """

    setup: Setup
    model: SpatialModel
    harmonics: IntArray
    internal: InternalSpace
    external: ExternalSpace
    measurements: Measurements


@dataclass(frozen=True)
class Solution:
    """What a solver returns.

    Attributes
    ----------
    bands : list of SpatialModel
        One for each frequency band.
    spectrum : array | None
        Singular values, if the solver has made internal patterns of its own.
    projectors : array, shape (n_channels, n_projectors) | None
        Orthonormal patterns, in SI units, that go into the output's info for MNE to
        take out of forward models.
    is_projected : bool
        Whether the output holds nothing of them already.
    forward_bias : callable | None
        Measures how well a plain forward model fits, and may find projectors for it.
    edges : list of float
        The frequencies between the bands.
    main_band : int | None
        The band that stands for the whole filter, if the others were not asked for.
    source_fields : array, shape (n_channels, 3 * n_sources) | None
        If set, the sensors' faults are repaired first, and these fields are no fault.
    protected : array, shape (n_channels, n_patterns) | None
        The fields that tSSS must spare, in SI units.
    damage : Damage | None
        The faults of the recording that was fitted.
    details : list of str
        Sentences with the values used, and any departure from the cited works.
    """

    bands: Sequence[SpatialModel]
    findings: Sequence[Findings] = ()
    spectrum: FloatArray | None = None
    projectors: FloatArray | None = None
    is_projected: bool = False
    forward_bias: Callable[[Setup, SpatialModel], Mending] | None = None
    edges: Sequence[float] = ()
    main_band: int | None = None
    source_fields: FloatArray | None = None
    protected: FloatArray | None = None
    damage: Damage | None = None
    details: Sequence[str] = ()


class Solver(Protocol):
    """A way to estimate moments: a frozen dataclass whose fields are its arguments.

    Attributes
    ----------
    description, references
        What a methods paragraph says of it, and the works that this cites.
    matches_mne : bool
        Whether MNE has it too.
    usual_orders : tuple of int
        The internal and external orders, where they are left out and fit the array.
    usual_mag_scale : float | None
        Where ``mag_scale`` is left out. None is one over the gradiometers' baseline.
    chooses_patterns : bool
        Whether it makes its own choice among the brain's patterns.
    projects : bool
        Whether it only projects. Then nothing is regularised, and a spheroid is fitted
        to the array and not to the brain.
    """

    description: ClassVar[str]
    references: ClassVar[tuple[Reference, ...]] = ()
    matches_mne: ClassVar[bool] = False
    usual_orders: ClassVar[tuple[int, int]] = (8, 3)
    usual_mag_scale: ClassVar[float | None] = USUAL_MAG_SCALE
    chooses_patterns: ClassVar[bool] = False
    projects: ClassVar[bool] = False

    @property
    def inverts_basis(self) -> bool:
        """Whether the basis must be well conditioned, and smaller than the array."""
        return True

    @property
    def learns(self) -> bool:
        """Whether it reads the samples, which are of the head at its mean position."""
        return False

    @property
    def models_room(self) -> bool:
        """Whether it uses an empty room itself, which then extends no basis unasked."""
        return False

    def screen(self, measurements: Measurements) -> Measurements:
        """Take as bad the channels of which its own measurements know nothing."""
        return measurements

    def fit(self, problem: Problem) -> Solution:
        """Return the filter."""
