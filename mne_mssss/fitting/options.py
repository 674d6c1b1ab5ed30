"""The filter's arguments, grouped by the part they steer and checked up front."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from difflib import get_close_matches
from typing import Any

import numpy as np

from .._utils.checks import as_numbers, check_choice, check_count, check_number
from ..geometry.anatomy import Anatomy
from ..geometry.sensors import SensorOptions
from ..geometry.spheres import MAX_ORIGINS

MAX_ORDER = 20


@dataclass(frozen=True)
class BasisOptions:
    """The arguments that shape the internal and external patterns."""

    basis: str = "spherical"
    ext_basis: str = "spherical"
    origin: Any = "auto"
    int_order: Any = None
    ext_order: int | None = None
    coord_frame: str | None = None
    regularize: str | None = "in"
    bad_condition: str | None = None
    threshold: float | None = None
    forward: Any = None

    def __post_init__(self) -> None:
        check_choice(
            "basis", self.basis, ("spherical", "multi", "spheroidal", "leadfield")
        )
        check_choice("ext_basis", self.ext_basis, ("spherical", "spheroidal"))
        check_choice("coord_frame", self.coord_frame, (None, "head", "meg"))
        check_choice("regularize", self.regularize, ("in", "in_argmax", None))
        reactions = (None, "error", "warning", "info", "ignore")
        check_choice("bad_condition", self.bad_condition, reactions)
        check_number("threshold", self.threshold, 0, 1)
        check_count("ext_order", self.ext_order, 0, MAX_ORDER)
        several = np.ndim(self.int_order) > 0
        for order in self.int_order if several else [self.int_order]:
            check_count("int_order", order, 1, MAX_ORDER)
        counts = {len(self.int_order)} if several else set()
        if self.origins is not None:
            counts.add(len(self.origins))
        if self.basis != "multi" and (several or counts - {1}):
            raise ValueError(
                f"The {self.basis} basis has one origin and one order. For several, "
                'pass method="msss" or basis="multi".'
            )
        if len(counts) > 1:
            raise ValueError("int_order must be one number, or one for each origin.")
        if self.basis == "multi" and not 2 <= max(counts, default=2) <= MAX_ORIGINS:
            raise ValueError(
                f"A multi-origin basis takes 2 to {MAX_ORIGINS} origins, not "
                f"{max(counts)}. Leave origin out to have two fitted to the head."
            )

    @property
    def origins(self) -> np.ndarray | None:
        """The origins as typed, shape (n_origins, 3), or None for "auto"."""
        if isinstance(self.origin, str) and self.origin == "auto":
            return None
        example = '(0, 0, 0.04) in metres, or "auto"'
        origins = np.atleast_2d(as_numbers("origin", self.origin, example))
        if origins.ndim != 2 or origins.shape[1] != 3:
            raise ValueError(f"Each origin needs three coordinates, such as {example}.")
        for origin in origins[np.linalg.norm(origins, axis=1) > 9]:
            raise ValueError(
                f"The origin {origin.tolist()} is metres away, so it seems to be in "
                f"millimetres. Pass it in metres: {(origin / 1e3).tolist()}."
            )
        return origins


@dataclass(frozen=True)
class ExtensionOptions:
    """The arguments that add measured patterns to the external basis."""

    empty_room: Any = None
    n_room_components: int | None = None
    room_bands: Any = None
    n_band_components: int | None = None
    extended_proj: Any = ()
    ext_patterns: Any = None

    def __post_init__(self) -> None:
        check_count("n_room_components", self.n_room_components, 0, 100)
        check_count("n_band_components", self.n_band_components, 1, 100)
        for name in ("n_room_components", "room_bands"):
            if getattr(self, name) is not None and self.empty_room is None:
                raise ValueError(f"{name} needs a recording passed as empty_room=.")
        if self.n_band_components is not None and not self.bands:
            raise ValueError("n_band_components needs room_bands=[(low, high)].")
        if any(not 0 < low < high for low, high in self.bands):
            raise ValueError("Each of room_bands needs 0 < low < high, in Hz.")

    @property
    def bands(self) -> list[tuple[float, float]]:
        """The bands of eSSS′, in Hz."""
        if self.room_bands is None:
            return []
        bands = np.atleast_2d(
            as_numbers("room_bands", self.room_bands, "[(16.8, 18.8)]")
        )
        if bands.shape[1:] != (2,):
            raise ValueError("room_bands must be pairs, such as [(16.8, 18.8)].")
        return [(low, high) for low, high in bands.tolist()]


@dataclass(frozen=True)
class SolverOptions:
    """The arguments that say how moments are estimated."""

    solver: str = "pinv"
    n_sweeps: int | None = None
    noise_cov: Any = None
    noise_diag: bool | None = None
    baseline: tuple[float | None, float | None] | None = None
    noise_ratio: float | None = None
    prior: Any = None
    shrinkage: float | None = None
    band_edges: Any = None

    def __post_init__(self) -> None:
        check_choice("solver", self.solver, ("pinv", "iterative", "foster", "learned"))
        check_count("n_sweeps", self.n_sweeps, 1, 10_000)
        check_number("noise_ratio", self.noise_ratio, 0)
        check_number("shrinkage", self.shrinkage, 0, 1)
        foster = ("noise_cov", "noise_diag", "baseline", "prior")
        for solver, method, names in (
            ("iterative", "iterative", ("n_sweeps",)),
            ("foster", "foster", (*foster, "noise_ratio")),
            ("learned", "auto", ("shrinkage", "band_edges")),
        ):
            for name in names:
                if getattr(self, name) is not None and self.solver != solver:
                    raise ValueError(
                        f"{name} has no meaning for the {self.solver} solver. Leave "
                        f'it out, or pass method="{method}" or solver="{solver}".'
                    )
        if isinstance(self.noise_cov, str) and ".fif" not in self.noise_cov:
            check_choice("noise_cov", self.noise_cov, ("otp", "sns", "baseline"))
        given = [name for name in foster if getattr(self, name) is not None]
        if self.noise_ratio is not None and given:
            raise ValueError(
                f"noise_ratio stands in for both covariances. Leave {given[0]} out."
            )
        names_baseline = (
            isinstance(self.noise_cov, str) and self.noise_cov == "baseline"
        )
        if self.baseline is not None and not (self.noise_cov is None or names_baseline):
            raise ValueError("baseline and noise_cov both give the noise. Pass one.")
        if len(self.edges) > 15 or np.any(np.diff([0, *self.edges]) <= 0):
            raise ValueError("band_edges must be up to 15 rising frequencies above 0.")

    @property
    def edges(self) -> tuple[float, ...]:
        """The frequencies at which one band ends and the next begins."""
        if self.band_edges is None:
            return ()
        return tuple(
            as_numbers("band_edges", self.band_edges, "(4, 30)").ravel().tolist()
        )


@dataclass(frozen=True)
class TimeOptions:
    """The arguments that concern the run over time."""

    st_duration: float | None = None
    st_correlation: float = 0.98
    st_fixed: bool = True
    st_only: bool = False
    st_overlap: bool = True
    head_pos: Any = None
    mc_interp: str = "hann"
    destination: Any = None
    skip_by_annotation: Any = ("edge", "bad_acq_skip")

    def __post_init__(self) -> None:
        check_number("st_duration", self.st_duration, 0, above=True)
        check_number("st_correlation", self.st_correlation, 0, 1, above=True)
        check_choice("mc_interp", self.mc_interp, ("hann", "cos2", "linear", "zero"))
        if self.st_only and self.st_duration is None:
            raise ValueError("st_only=True needs st_duration, such as 10 (seconds).")


@dataclass(frozen=True)
class Options:
    """Everything that was asked of one filter."""

    method: str
    sensors: SensorOptions
    anatomy: Anatomy
    bases: BasisOptions
    extension: ExtensionOptions
    solver: SolverOptions
    time: TimeOptions

    @property
    def is_mnes(self) -> bool:
        """Whether this is the filter that promises MNE's numbers."""
        parts = (self.method, self.bases.basis, self.solver.solver)
        return parts == ("sss", "spherical", "pinv")


def _check_parts(options: Options) -> None:
    """Refuse arguments that the chosen basis and solver would ignore."""
    bases, solver = options.bases, options.solver.solver
    if bases.threshold is not None and bases.basis not in ("multi", "leadfield"):
        raise ValueError(
            f"threshold has no meaning for the {bases.basis} basis. Leave it out, or "
            'pass basis="multi" or "leadfield".'
        )
    if bases.forward is not None and bases.basis == "spherical" and solver != "learned":
        raise ValueError(
            "forward= has no meaning for the spherical basis. Pass "
            'basis="leadfield", or give it to Foster\'s inverse as prior=.'
        )


_GROUPS = (
    SensorOptions,
    Anatomy,
    BasisOptions,
    ExtensionOptions,
    SolverOptions,
    TimeOptions,
)


def group_arguments(method: str, arguments: Mapping[str, Any]) -> Options:
    """Sort keyword arguments into their groups, which check them."""
    names = [[field.name for field in fields(group)] for group in _GROUPS]
    known = [name for group in names for name in group]
    for name in set(arguments) - set(known):
        hint = "".join(f" Did you mean {x}?" for x in get_close_matches(name, known, 1))
        raise TypeError(f"Unknown argument {name!r}.{hint}")
    if not isinstance(scale := arguments.get("mag_scale"), str) or scale != "auto":
        check_number('mag_scale, unless "auto",', scale, 0, above=True)
    groups = [
        group(**{name: arguments[name] for name in own if name in arguments})
        for group, own in zip(_GROUPS, names, strict=True)
    ]
    options = Options(method, *groups)
    _check_parts(options)
    return options
