"""The filter's arguments: sorted into groups, and checked once.

The arguments of ``maxwell_filter_extended`` are the fields of the groups in
``Options``, and those of each basis and solver. Each part gets only its own group.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from difflib import get_close_matches
from typing import Any

import mne
import numpy as np
from mne.io import BaseRaw
from numpy.typing import ArrayLike

from .._utils.arguments import (
    arg,
    as_numbers,
    check_choice,
    check_count,
    check_flags,
)
from .._utils.types import (
    Destination,
    FieldPatterns,
    HeadPositions,
    Noise,
    PathLike,
)
from ..forward.head import Anatomy
from ..forward.sensors import DEFAULT_MAG_SCALE, SensorOptions
from ..movement.tracking import CoilOptions, Tracking
from ..registry import BASES, DEFAULT_METHOD, EXTERNAL_BASES, PRESETS, SOLVERS
from ..steps.recorded import check_motion
from ..steps.tsss import TimeOptions
from ..wearable.capture import MotionCapture

MAX_ORDER = 20
# Of the channels: a basis that is nearly square fits noise as well as fields.
MAX_FILL = 0.85
# With any of these the filter is one that MNE does not have.
_BEYOND_MNE = ("empty_room", "ext_patterns", "motion", "bem", "subject")
_CHOSEN = {"basis": BASES, "ext_basis": EXTERNAL_BASES, "solver": SOLVERS}


@dataclass(frozen=True)
class ExpansionOptions:
    """The arguments that every basis takes."""

    origin: ArrayLike | str = "auto"
    int_order: Any = None
    ext_order: int | None = None
    coord_frame: str | None = None
    regularize: str | None = "in"
    bad_condition: str | None = None
    forward: mne.Forward | PathLike | None = None

    def __post_init__(self) -> None:
        check_choice("coord_frame", self.coord_frame, (None, "head", "meg"))
        check_choice("regularize", self.regularize, ("in", "in_argmax", None))
        reactions = (None, "error", "warning", "info", "ignore")
        check_choice("bad_condition", self.bad_condition, reactions)
        check_count("ext_order", self.ext_order, 0, MAX_ORDER)
        for order in self.int_order if np.ndim(self.int_order) else [self.int_order]:
            check_count("int_order", order, 1, MAX_ORDER)

    @property
    def origins(self) -> np.ndarray | None:
        """The user's origins, shape (n_origins, 3), or None for "auto"."""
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

    empty_room: BaseRaw | Noise | None = None
    n_room_components: int | None = None
    room_bands: ArrayLike | None = None
    n_band_components: int | None = None
    extended_proj: Sequence[mne.Projection] = ()
    ext_patterns: "FieldPatterns | None" = None

    def __post_init__(self) -> None:
        check_count("n_room_components", self.n_room_components, 0, 100)
        check_count("n_band_components", self.n_band_components, 1, 100)
        for name in ("n_room_components", "room_bands"):
            if getattr(self, name) is not None and self.empty_room is None:
                raise ValueError(
                    f"{arg(name)} needs a recording passed as {arg('empty_room', ...)}."
                )
        if self.n_band_components is not None and not self.bands:
            raise ValueError(
                f"{arg('n_band_components')} needs {arg('room_bands', ...)}."
            )
        if any(not 0 < low < high for low, high in self.bands):
            raise ValueError(
                f"Each of {arg('room_bands')} needs 0 < low < high, in Hz."
            )

    @property
    def bands(self) -> list[tuple[float, float]]:
        """The bands of eSSS′, in Hz."""
        if self.room_bands is None:
            return []
        bands = np.atleast_2d(
            as_numbers("room_bands", self.room_bands, "[(16.8, 18.8)]")
        )
        if bands.shape[1:] != (2,):
            raise ValueError(
                f"{arg('room_bands')} must be pairs, such as [(16.8, 18.8)]."
            )
        return [(low, high) for low, high in bands.tolist()]


@dataclass(frozen=True)
class MovementOptions:
    """Where the head was, and where it is to be. Each run has its own ``head_pos``."""

    head_pos: HeadPositions | None = None
    destination: Destination | None = None
    motion: MotionCapture | None = None

    def __post_init__(self) -> None:
        check_motion(self.motion, self.head_pos)


@dataclass(frozen=True)
class HeaderOptions:
    """The arguments that complete a recording's header."""

    bads: Sequence[str | int] | None = None
    dev_head_t: Destination | None = None
    dig: PathLike | None = None


@dataclass(frozen=True)
class Defaults:
    """How arguments that were left out are chosen. A solver may adjust these.

    Attributes
    ----------
    orders : tuple of int
        The internal and the external order, where the array supports them.
    max_fill : float
        Orders are lowered if they give more patterns than this share of the channels.
    max_rms_ratio : float
        The external order is lowered if the output's rms exceeds the input's by more.
    bad_condition : str
        With ``"error"`` the basis must be well conditioned and smaller than the array.
    mag_scale : float | None
        None is one over the gradiometers' baseline.
    n_room_components : int
        Zero if the solver uses the empty room itself.
    spheroid : ``"skull"`` | ``"sensors"``
        What a spheroid is fitted to.
    selection : ``"basis"`` | ``"solver"``
        Which of the two makes the final choice among the brain's patterns.
    """

    orders: tuple[int, int] = (8, 3)
    max_fill: float = 1.0
    max_rms_ratio: float = 1.05
    bad_condition: str = "error"
    mag_scale: float | None = DEFAULT_MAG_SCALE
    n_room_components: int = 8  # as in Helle et al. (2021)
    spheroid: str = "skull"
    selection: str = "basis"


@dataclass(frozen=True)
class Options:
    """Everything that was asked of one filter.

    Attributes
    ----------
    basis, ext_basis, solver : Basis or Solver
        The parts from the registry, each with its own arguments.
    matches_mne : bool
        Whether MNE's numbers are promised. A fit withdraws that if MNE would refuse
        the recording.
    arguments : dict
        For the record: every argument, with its default if it was left out.
    user_specified : list of str
        For the record: those that are not at their defaults.
    """

    method: str
    basis: Any
    ext_basis: Any
    solver: Any
    sensors: SensorOptions
    anatomy: Anatomy
    expansion: ExpansionOptions
    extension: ExtensionOptions
    time: TimeOptions
    movement: MovementOptions
    coils: CoilOptions
    header: HeaderOptions
    matches_mne: bool
    arguments: dict[str, Any]
    user_specified: list[str]
    defaults: Defaults = Defaults()

    @property
    def is_sss(self) -> bool:
        """Whether the parts are those that MNE has: spherical, and least squares."""
        sss = PRESETS[DEFAULT_METHOD]
        is_spherical = type(self.basis) is BASES[sss.basis]
        return is_spherical and type(self.solver) is SOLVERS[sss.solver]

    @property
    def tracking(self) -> Tracking:
        """What following a run's head, or its helmet, needs of these."""
        rest = self.movement.destination is not None, self.matches_mne
        return Tracking(self.coils, self.sensors, self.time.skipped, *rest)

    def with_defaults(self, **changes: Any) -> "Options":
        """Return the options with other choices for what was left out."""
        return replace(self, defaults=replace(self.defaults, **changes))


_GROUPS = {
    x.name: x.type
    for x in fields(Options)
    if is_dataclass(x.type) and x.name != "defaults"
}


def _names(group: Any) -> set[str]:
    return {x.name for x in fields(group)}


def default_arguments() -> dict[str, Any]:
    """Return every argument of the filter, with its default."""
    groups = *_GROUPS.values(), *BASES.values(), *SOLVERS.values()
    own = {x.name: x.default for group in groups for x in fields(group)}
    return {"method": DEFAULT_METHOD} | dict.fromkeys(_CHOSEN) | own


def _filled(group: Any, arguments: Mapping[str, Any]) -> Any:
    """Return a group with the values that were given for it."""
    values = {}
    for one in (x for x in fields(group) if x.name in arguments):
        values[one.name] = value = arguments[one.name]
        if one.type is bool or (one.type == bool | None and value is not None):
            check_flags(**{one.name: value})
            values[one.name] = bool(value)
    return group(**values)


def _is_default(value: object, default: object) -> bool:
    if isinstance(value, list | tuple) and all(isinstance(x, str) for x in value):
        return tuple(value) == default
    return value is default or (np.isscalar(value) and value == default)


def _refuse_foreign(kind: str, name: str, arguments: Mapping[str, Any]) -> None:
    """Refuse the arguments that only other bases, or other solvers, would use."""
    registry = _CHOSEN[kind]
    for argument in sorted(arguments.keys() - _names(registry[name])):
        owners = [x for x, part in registry.items() if argument in _names(part)]
        if owners and arguments[argument] is not None:
            methods = [x for x, row in PRESETS.items() if getattr(row, kind) in owners]
            ways = [arg("method", x) for x in methods]
            ways += [arg(kind, x) for x in owners]
            raise ValueError(
                f"{arg(argument)} has no meaning for the {name} {kind}. Leave it out, "
                f"or pass {' or '.join(ways)}."
            )


def _check_together(options: Options, basis_name: str) -> None:
    expansion, extension, basis = options.expansion, options.extension, options.basis
    several = np.ndim(expansion.int_order) > 0
    counts = {len(expansion.int_order)} if several else set()
    counts |= set() if expansion.origins is None else {len(expansion.origins)}
    if basis.n_origins == (1, 1) and (several or counts - {1}):
        raise ValueError(
            f"The {basis_name} basis has one origin and one order. For several, pass "
            f"{arg('method', 'msss')} or {arg('basis', 'multi')}."
        )
    if len(counts) > 1:
        raise ValueError(
            f"{arg('int_order')} must be one number, or one for each origin."
        )
    least, most = basis.n_origins
    if not least <= max(counts, default=least) <= most:
        raise ValueError(
            f"The {basis_name} basis takes {least} to {most} origins, not "
            f"{max(counts)}. Leave {arg('origin')} out to have them fitted to the head."
        )
    has_patterns = extension.extended_proj or extension.ext_patterns is not None
    has_source = has_patterns or extension.empty_room is not None
    if PRESETS[options.method].needs_room and not has_source:
        raise ValueError(
            f"{arg('method', options.method)} learns the interference from an empty "
            f"room. Pass its recording or its covariance as {arg('empty_room', ...)}."
        )


def resolve_options(arguments: Mapping[str, Any]) -> Options:
    """Fill in the parts that ``method`` names, and check all arguments."""
    defaults = default_arguments()
    for name in arguments.keys() - defaults:
        close = get_close_matches(name, defaults, 1)
        hint = "".join(f" Did you mean {x}?" for x in close)
        raise TypeError(f"Unknown argument {name!r}.{hint}")
    check_choice("method", method := arguments.get("method", DEFAULT_METHOD), PRESETS)
    preset, names = PRESETS[method], {}
    for kind, registry in _CHOSEN.items():
        given = arguments.get(kind)
        names[kind] = getattr(preset, kind) if given is None else given
        check_choice(kind, names[kind], registry)
    for kind in ("basis", "solver"):
        _refuse_foreign(kind, names[kind], arguments)
    groups = _GROUPS | {kind: x[names[kind]] for kind, x in _CHOSEN.items()}
    options = Options(
        method=method,
        matches_mne=preset.matches_mne
        and (names["basis"], names["solver"], names["ext_basis"]) == preset[:3]
        and all(arguments.get(name) is None for name in _BEYOND_MNE),
        arguments={**defaults, **arguments, **names},
        user_specified=[
            x for x in arguments if not _is_default(arguments[x], defaults[x])
        ],
        **{name: _filled(group, arguments) for name, group in groups.items()},
    )
    options = options.basis.adjust(options.solver.adjust(options))
    _check_together(options, names["basis"])
    return options


def uses_empty_room(arguments: Mapping[str, Any]) -> bool:
    """Tell whether a filter would use an empty room, short of becoming eSSS by it."""
    options = resolve_options({**arguments, "empty_room": "any"})
    extension = options.extension
    return (
        PRESETS[options.method].needs_room
        or (extension.n_room_components is not None or bool(extension.bands))
        or not options.defaults.n_room_components
    )
