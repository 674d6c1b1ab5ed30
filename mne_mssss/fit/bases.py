"""The internal bases: spherical, multi-origin, spheroidal and lead-field."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Protocol

import numpy as np

from .._utils.arguments import arg, check_number
from .._utils.linalg import column_norms
from .._utils.log import log
from .._utils.types import FloatArray
from ..forward.harmonics import spherical_basis, spheroidal_basis
from ..forward.head import Spheroid
from ..forward.patterns import (
    Patterns,
    best_count,
    brain_ordering,
    errors_by_count,
    noise_gain,
    principal_patterns,
    select_informative,
    side_by_side,
)
from ..forward.spheres import MAX_ORIGINS, cover_brain, measure_spheres
from ..registry import MCPHERSON, MSSS, Reference
from .geometry import Geometry, Origins
from .options import ExpansionOptions, Options

_PAPER_THRESHOLD = 0.005
# Bad channels may raise the noise this many times before patterns are given up.
_MAX_NOISE_RISE = 2.0
_REGULARISED = {
    "in": "regularised to 98 % of the peak information (Nenonen et al., 2007)",
    "in_argmax": "regularised to the peak information (Nenonen et al., 2007)",
    None: "without regularisation",
}
_DEFAULT_ORDER = 8  # of each origin, as in the paper
# About as many patterns as two spheres give, for regularisation to choose from.
_ORDER_TO_REDUCE = 10


@dataclass(frozen=True)
class InternalSpace:
    """An internal basis, and what a report can say of it.

    Attributes
    ----------
    order : int | None
        The order, if the columns are one set of harmonics.
    spectrum : array | None
        Relative singular values, if the columns are the leading singular vectors.
    is_whole_brain : bool
        Whether the columns merely summarise the lead fields, with no cut asked for.
    details : list of str
        Sentences with the values used, and any departure from the cited works.
    radii, spheroid : array, Spheroid | None
        The regions within which the expansion holds.
    """

    basis: Patterns
    origins: FloatArray
    order: int | None = None
    spectrum: FloatArray | None = None
    radii: FloatArray | None = None
    spheroid: Spheroid | None = None
    is_whole_brain: bool = False
    details: tuple[str, ...] = ()
    warnings: Sequence[str] = ()


class Basis(Protocol):
    """An internal basis: a frozen dataclass whose fields are its own arguments.

    Attributes
    ----------
    description, references
        What a methods paragraph says of it, and the works that this cites.
    n_origins : tuple of int
        The fewest and the most origins that it takes.
    has_region : bool
        Whether spheres or a spheroid show where it holds.
    """

    description: ClassVar[str]
    references: ClassVar[tuple[Reference, ...]] = ()
    n_origins: ClassVar[tuple[int, int]] = (1, 1)
    has_region: ClassVar[bool] = True

    def adjust(self, options: Options) -> Options:
        """Return the options as this basis needs them, or refuse them."""
        return options

    def build(
        self, geometry: Geometry, order: int, external: FloatArray
    ) -> InternalSpace:
        """Return the patterns, given the order that suits the array.

        ``external`` holds the external harmonics at all channels.
        """

    def keeps_orders(self, options: ExpansionOptions) -> bool:
        """Tell whether the patterns are one set of harmonics, and no mixtures."""
        return False

    def centre(self, origins: Origins) -> FloatArray:
        """Return the point for the external expansion that goes with it."""
        return origins.middle


def _sss_errors(
    geometry: Geometry, order: int, external: FloatArray, brain: FloatArray
) -> FloatArray:
    """Return the noise and the distortion of regularised SSS on this array."""
    origin = geometry.origins.default
    internal = spherical_basis(
        geometry.coils, origin, order, axes=geometry.origins.axes
    )
    internal = internal[:, : max(1, len(external) - external.shape[1])]
    kept = select_informative(internal, external, 0.98)
    return errors_by_count(internal[:, kept], external, brain)[:, -1]


def _supported_count(
    geometry: Geometry, patterns: FloatArray, external: FloatArray
) -> int:
    """Return how many of the leading patterns the good channels can still estimate."""
    good = geometry.sensors.good
    usable = patterns[:, : max(1, good.sum() - external.shape[1] - 1)]
    noise, _ = errors_by_count(usable[good], external[good], geometry.leads[good])
    limit = (_MAX_NOISE_RISE * noise_gain(patterns, external)) ** 2 * len(patterns)
    return max(1, int(np.sum(noise <= limit)))


def reduced(
    geometry: Geometry,
    full: InternalSpace,
    order: int,
    external: FloatArray,
    threshold: float | None = None,
    normalise: bool = True,
) -> InternalSpace:
    """Keep the part of a redundant basis that the array can support.

    The choice is made for the whole array, bad channels included, so that runs with
    different bad channels share one subspace.
    """
    options, is_final = geometry.expansion, geometry.defaults.selection == "basis"
    warnings = []
    patterns = full.basis(geometry.coils)
    sizes = 1 / column_norms(patterns) if normalise else np.ones(patterns.shape[1])
    weights, spectrum = principal_patterns(patterns, sizes)
    if threshold is not None or options.regularize is None:
        threshold = _PAPER_THRESHOLD if threshold is None else threshold
        count = int(np.sum(spectrum >= threshold))
        cut = f"{count} singular vectors were kept, down to {threshold:g} of the first."
    else:
        brain = geometry.leads
        weights = weights[:, spectrum > _PAPER_THRESHOLD]
        mixing, spectrum = brain_ordering(patterns @ weights, external, brain)
        weights = weights @ mixing
        errors = errors_by_count(patterns @ weights, external, brain)
        count = best_count(errors, _sss_errors(geometry, order, external, brain))
        if is_final and not geometry.sensors.good.all():
            wanted = count
            count = _supported_count(geometry, patterns @ weights[:, :count], external)
            if count < wanted:
                warnings.append(
                    f"With so many bad channels the array supports only {count} of its "
                    f"{wanted} patterns. Before joining this run to others, filter "
                    "them with the same bad channels."
                )
        cut = (
            f"Singular vectors down to {_PAPER_THRESHOLD:g} of the first were reduced "
            f"to the {count} mixtures that best carry the brain's lead fields; this "
            "regularisation is particular to mne-mssss, and not part of the published "
            "method."
        )
    is_told = is_final or not full.is_whole_brain
    full = replace(full, details=(*full.details, cut)) if is_told else full
    basis = full.basis.combined(weights[:, :count])
    return replace(full, basis=basis, order=None, spectrum=spectrum, warnings=warnings)


@dataclass(frozen=True)
class Spherical(Basis):
    """Vector spherical harmonics about one origin."""

    description = "vector spherical harmonics"
    references = (
        Reference(
            "Nenonen et al., 2007",
            "Nenonen J, Taulu S, Kajola M, Ahonen A (2007). Total information "
            "extracted from MEG measurements. Int Congr Ser 1300, 245–248. "
            "doi:10.1016/j.ics.2007.01.058",
        ),
    )

    def adjust(self, options: Options) -> Options:
        """Refuse lead fields that nothing would use."""
        if (
            options.expansion.forward is not None
            and options.defaults.selection == "basis"
        ):
            raise ValueError(
                f"{arg('forward', ...)} has no meaning for the spherical basis. Pass "
                f"{arg('basis', 'leadfield')}, or give it to Foster's inverse as "
                f"{arg('prior', ...)}."
            )
        return options

    def build(
        self, geometry: Geometry, order: int, external: FloatArray
    ) -> InternalSpace:
        """Return every harmonic up to the order; regularisation comes later."""
        origin, axes = geometry.origins.single, geometry.origins.axes
        fields = partial(spherical_basis, origin=origin, order=order, axes=axes)
        choice = _REGULARISED[geometry.expansion.regularize]
        details = (f"The internal order was {order}, {choice}.",)
        return InternalSpace(Patterns(fields), origin[None], order, details=details)

    def keeps_orders(self, options: ExpansionOptions) -> bool:
        """Harmonics are dropped whole."""
        return True

    def centre(self, origins: Origins) -> FloatArray:
        """Both expansions share the origin."""
        return origins.single

    def outside(self, geometry: Geometry, centre: FloatArray, order: int) -> FloatArray:
        """Return the external harmonics."""
        return spherical_basis(
            geometry.coils, centre, order, False, geometry.origins.axes
        )


@dataclass(frozen=True)
class MultiOrigin(Basis):
    """Spherical harmonics about the centres of spheres that cover the brain."""

    description = (
        "spherical harmonics about several origins "
        "(McPherson et al., 2025; McPherson, 2025)"
    )
    references = (MSSS, MCPHERSON)
    n_origins = (2, MAX_ORIGINS)

    threshold: float | None = None

    def __post_init__(self) -> None:
        check_number("threshold", self.threshold, 0, 1)

    def build(
        self, geometry: Geometry, order: int, external: FloatArray
    ) -> InternalSpace:
        """Return the leading mixtures of all the origins' harmonics."""
        own_orders = geometry.expansion.int_order
        given = geometry.origins.user_specified
        if given is None:
            spheres = cover_brain(
                geometry.head, geometry.positions, max(2, np.size(own_orders))
            )
        else:
            spheres = measure_spheres(given, geometry.head, geometry.positions)
        origins, axes = spheres.origins, geometry.origins.axes
        own_orders = _DEFAULT_ORDER if own_orders is None else own_orders
        orders = np.broadcast_to(own_orders, len(origins)).tolist()
        pairs = zip(origins, orders, strict=True)
        basis = partial(spherical_basis, axes=axes)
        parts = [partial(basis, origin=x, order=k) for x, k in pairs]
        fields = partial(side_by_side, [*parts])
        details = (f"The internal orders were {' and '.join(map(str, orders))}.",)
        full = InternalSpace(
            Patterns(fields), origins, radii=spheres.radii, details=details
        )
        return reduced(geometry, full, order, external, self.threshold)


@dataclass(frozen=True)
class Spheroidal(Basis):
    """Harmonics of the prolate spheroid that fits the brain."""

    description = "prolate spheroidal harmonics (McPherson, 2025)"
    references = (MCPHERSON,)

    def build(
        self, geometry: Geometry, order: int, external: FloatArray
    ) -> InternalSpace:
        """Return the harmonics, or their best mixtures if they are regularised."""
        spheroid, is_unmixed = geometry.spheroid, self.keeps_orders(geometry.expansion)
        own = geometry.expansion.int_order or (
            order if is_unmixed else _ORDER_TO_REDUCE
        )
        patterns = Patterns(partial(spheroidal_basis, spheroid=spheroid, order=own))
        details = (
            f"The internal order was {own}, on a spheroid with semi-axes of "
            f"{1e3 * spheroid.major:.1f} and {1e3 * spheroid.minor:.1f} mm.",
        )
        centre = spheroid.centre[np.newaxis]
        full = InternalSpace(patterns, centre, own, spheroid=spheroid, details=details)
        return full if is_unmixed else reduced(geometry, full, order, external)

    def keeps_orders(self, options: ExpansionOptions) -> bool:
        """Regularisation mixes them."""
        return options.regularize is None

    def outside(self, geometry: Geometry, centre: FloatArray, order: int) -> FloatArray:
        """Return the external harmonics."""
        return spheroidal_basis(geometry.coils, geometry.spheroid, order, False)


@dataclass(frozen=True)
class LeadField(Basis):
    """The fields of sources that fill the brain."""

    description = "the lead fields of sources in the brain"
    has_region = False

    threshold: float | None = None

    def __post_init__(self) -> None:
        check_number("threshold", self.threshold, 0, 1)

    def build(
        self, geometry: Geometry, order: int, external: FloatArray
    ) -> InternalSpace:
        """Return the leading mixtures of the lead fields."""
        if geometry.expansion.int_order is not None:
            log(f"{arg('int_order')} does not limit a lead-field basis")
        is_sphere = geometry.expansion.forward is None
        source = "a spherical conductor" if is_sphere else "a forward model"
        full = InternalSpace(
            geometry.sources.basis,
            geometry.origins.middle[np.newaxis],
            is_whole_brain=self.threshold is None,
            details=(
                f"Lead fields for {len(geometry.sources.positions)} places came from "
                f"{source}.",
            ),
        )
        return reduced(geometry, full, order, external, self.threshold, normalise=False)
