"""What a solver is, and the three that need no data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Protocol

import numpy as np

from .._utils.arguments import check_count
from .._utils.linalg import column_norms, svd, unit_columns
from .._utils.types import FloatArray
from ..forward.patterns import (
    Patterns,
    harmonic_degrees,
    principal_patterns,
    projected_fields,
)
from ..forward.sensors import Sensors
from ..operator.findings import Findings
from ..registry import Reference
from ..spatial.inverses import solve_iterative
from ..spatial.model import SpatialModel
from ..steps.step import Step
from .diagnostics import MAX_PROJECTORS
from .measurements import Measurements
from .model import Problem
from .options import MAX_FILL, Options

# Below this share, a pattern's part outside the external space is lost in rounding.
_LEAST_VISIBLE = 1e-6


@dataclass(frozen=True)
class Solution:
    """What a solver returns.

    Attributes
    ----------
    bands : list of SpatialModel
        One for each frequency band.
    edges : list of float
        The frequencies between the bands.
    main_band : int | None
        The band that stands for the whole filter, if the others were not asked for.
    spectrum : array | None
        Singular values, if the solver has made internal patterns of its own.
    projectors : array, shape (n_channels, n_projectors) | None
        Orthonormal patterns, in SI units, that go into the output's info for MNE to
        take out of forward models.
    is_projected : bool
        Whether the output holds nothing of them already.
    max_projectors : int | None
        How many projectors may be added for an uncorrected forward model. With 0 its
        bias is only measured, and with None not even that.
    findings : list of Findings
        For each band, the components into which the solver has divided the data.
    steps : list of Step
        What is to be done over time, before the matrix.
    protected : array, shape (n_channels, n_patterns) | None
        The fields that every step must spare, in SI units.
    details : list of str
        Sentences with the values used, and any departure from the cited works.
    warnings : list of str
    remedy : str | None
        What to advise if the filter turns out to lose brain signal.
    """

    bands: Sequence[SpatialModel]
    edges: Sequence[float] = ()
    main_band: int | None = None
    spectrum: FloatArray | None = None
    projectors: FloatArray | None = None
    is_projected: bool = False
    max_projectors: int | None = None
    findings: Sequence[Findings] = ()
    steps: Sequence[Step] = ()
    protected: FloatArray | None = None
    details: Sequence[str] = ()
    warnings: Sequence[str] = ()
    remedy: str | None = None

    @property
    def main(self) -> SpatialModel:
        """The band that stands for all, or else the first."""
        return self.bands[self.main_band or 0]


class Solver(Protocol):
    """A way to estimate moments: a frozen dataclass whose fields are its arguments.

    ``description`` is what a methods paragraph says of it, citing ``references``.
    """

    description: ClassVar[str]
    references: ClassVar[tuple[Reference, ...]] = ()
    # Whether it gives a noisy channel little weight, and mends one that stalls.
    weighs_channels: ClassVar[bool] = False

    @property
    def learns(self) -> bool:
        """Whether it reads the samples, which are of the head at its mean position."""
        return False

    @property
    def learns_gains(self) -> bool:
        """Whether the data set its gains, by which separate fits can be told apart."""
        return self.learns

    def adjust(self, options: Options) -> Options:
        """Return the options with the defaults that suit this solver."""
        return options

    def screen(self, measurements: Measurements) -> Measurements:
        """Take as bad the channels of which its own measurements know nothing."""
        return measurements

    def fit(self, problem: Problem) -> Solution:
        """Return the filter. Warnings are returned in it, and not given."""


@dataclass(frozen=True)
class LeastSquares(Solver):
    """The pseudo-inverse of both bases together."""

    description = "least squares"

    def fit(self, problem: Problem) -> Solution:
        """Return the model as it is."""
        return Solution([problem.model])


@dataclass(frozen=True)
class Iterative(Solver):
    """Sweeps over the orders, which need no more channels than one order has."""

    description = "fitting one order at a time (Holmes et al., 2023)"
    references = (
        Reference(
            "Holmes et al., 2023",
            "Holmes N, Bowtell R, Brookes MJ, Taulu S (2023). An iterative "
            "implementation of the signal space separation method for "
            "magnetoencephalography systems with low channel counts. Sensors 23, 6537. "
            "doi:10.3390/s23146537",
        ),
    )
    n_sweeps: int | None = None
    projectors: bool | None = None

    def __post_init__(self) -> None:
        check_count("n_sweeps", self.n_sweeps, 1, 10_000)

    def adjust(self, options: Options) -> Options:
        """Weigh the sensor types by their geometry, so that sweeps converge fast."""
        return options.with_defaults(bad_condition="ignore", mag_scale=None)

    def fit(self, problem: Problem) -> Solution:
        """Group the patterns by order; measured ones go with the first."""
        kept, external = problem.harmonics, problem.external
        n_added = external.patterns.shape[1] - len(external.degrees)
        inner = harmonic_degrees(kept[-1] + 1)[kept]
        degrees = np.r_[inner, external.degrees, [1] * n_added]
        n_sweeps = self.n_sweeps or 10
        solve = partial(solve_iterative, degrees=degrees, n_sweeps=n_sweeps)
        details = [f"There were {n_sweeps} sweeps."]
        most = MAX_PROJECTORS if self.projectors else 0
        bands = [replace(problem.model, solve=solve)]
        return Solution(bands, max_projectors=most, details=details)


def _by_sensor_type(patterns: FloatArray, sensors: Sensors) -> list[FloatArray]:
    """Return orthonormal bases of the patterns on each type of sensor; references last.

    MNE's projectors are orthogonal in SI units, and the filter's on one scale. Only
    those that stay within one type of sensor are both.
    """
    around_head = ~sensors.is_reference
    groups = [around_head & (sensors.scale == x) for x in np.unique(sensors.scale)]
    # The plain SVD leaves out what a type does not see, such as a uniform field.
    spans = []
    for rows in (*groups, sensors.is_reference):
        u, singular, _ = svd(unit_columns(patterns) * rows[:, np.newaxis])
        spans.append(u[:, singular > _LEAST_VISIBLE] * rows[:, np.newaxis])
    return spans


@dataclass(frozen=True)
class Orthogonal(Solver):
    """The external space is projected out, and the rest onto the internal one.

    That amplifies no noise, but takes from each brain pattern its external part.
    """

    description = (
        "orthogonal projection, as in adaptive multipole models (Tierney et al., 2024)"
    )
    references = (
        Reference(
            "Tierney et al., 2024",
            "Tierney TM, Seedat Z, St Pier K, Mellor S, Barnes GR (2024). Adaptive "
            "multipole models of optically pumped magnetometer data. Hum Brain Mapp "
            "45, e26596. doi:10.1002/hbm.26596",
        ),
    )
    projectors: bool | None = None

    def adjust(self, options: Options) -> Options:
        """Keep every harmonic, as the paper does, of a spheroid within the array."""
        unregularised = replace(options.expansion, regularize=None)
        if options.basis.keeps_orders(unregularised):
            options = replace(options, expansion=unregularised)
        # A full basis would leave tSSS no residual to look at.
        return options.with_defaults(
            orders=(9, 2), max_fill=MAX_FILL, bad_condition="ignore", spheroid="sensors"
        )

    def fit(self, problem: Problem) -> Solution:
        """Make the two spaces orthogonal; least squares is then the projection."""
        model, geometry = problem.model, problem.geometry
        spans = _by_sensor_type(model.external, geometry.sensors)
        outside = np.hstack(spans)
        whole = model.internal(geometry.coils)
        weights = principal_patterns(whole, 1 / column_norms(whole))[0]
        principal = model.internal.combined(weights)
        fields = partial(projected_fields, patterns=principal, outside=outside)
        _, singular, vt = svd(fields(geometry.coils))
        visible = singular > _LEAST_VISIBLE
        internal = Patterns(fields, vt[visible].T / singular[visible])
        recon = internal(geometry.destination_coils)
        band = replace(model, internal=internal, external=outside, recon=recon)
        details = ["The harmonics were computed exactly, and so differ from SPM's."]
        used = np.hstack(spans[:-1]) if self.projectors else None
        remedy = "MNE allows for this in source estimates, but not at the sensors."
        return Solution(
            [band], projectors=used, is_projected=True, details=details, remedy=remedy
        )
