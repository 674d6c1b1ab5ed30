"""The filter's arguments: each is declared, and checked, here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from difflib import get_close_matches
from typing import Any

import mne
import numpy as np
from mne.io import BaseRaw
from numpy.typing import ArrayLike

from ._utils.arguments import (
    arg,
    as_numbers,
    check_choice,
    check_count,
    check_flag,
    check_number,
)
from ._utils.types import (
    Bem,
    CalibrationInput,
    Destination,
    FieldPatterns,
    HeadPositions,
    Noise,
    PathLike,
)
from .registry import BASES, DEFAULT_METHOD, EXTERNAL_BASES, PRESETS, SOLVERS, Preset

MAX_ORDER = 20
DEFAULT_MAG_SCALE = 100.0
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
class SensorOptions:
    """The arguments of the filter that describe the sensors."""

    calibration: CalibrationInput = None
    cross_talk: CalibrationInput = None
    ignore_ref: bool | None = None
    mag_scale: float | str | None = None
    keep_bads: bool = False
    auto_bad: bool = False

    def __post_init__(self) -> None:
        check_flag("auto_bad", self.auto_bad)
        if not isinstance(self.mag_scale, str) or self.mag_scale != "auto":
            check_number("mag_scale", self.mag_scale, 0, above=True)


IDEAL = SensorOptions(calibration=False, cross_talk=False)


@dataclass(frozen=True)
class Anatomy:
    """The arguments that name a subject's anatomy."""

    bem: Bem | None = None
    trans: mne.Transform | PathLike | None = None
    subject: str | None = None
    subjects_dir: PathLike | None = None

    def __post_init__(self) -> None:
        if not self.given and (self.trans is not None or self.subjects_dir is not None):
            raise ValueError(
                f"{arg('trans')} and {arg('subjects_dir')} need an anatomy: "
                f"{arg('bem', ...)} or {arg('subject', ...)}."
            )

    @property
    def given(self) -> bool:
        """Whether there is any."""
        return self.bem is not None or self.subject is not None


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
class TimeOptions:
    """The arguments that concern the run over time."""

    st_duration: float | None = None
    st_correlation: float = 0.98
    st_fixed: bool = True
    st_only: bool = False
    st_overlap: bool = True
    head_pos: HeadPositions | None = None
    mc_interp: str = "hann"
    destination: Destination | None = None
    skip_by_annotation: str | Sequence[str] = ("edge", "bad_acq_skip")

    def __post_init__(self) -> None:
        check_number("st_duration", self.st_duration, 0, above=True)
        check_number("st_correlation", self.st_correlation, 0, 1, above=True)
        check_choice("mc_interp", self.mc_interp, ("hann", "cos2", "linear", "zero"))
        if self.st_only and self.st_duration is None:
            raise ValueError(
                f"{arg('st_only', True)} needs {arg('st_duration')}, such as 10 "
                "(seconds)."
            )

    @property
    def skipped(self) -> list[str]:
        """The annotations that break a recording."""
        skip = self.skip_by_annotation
        return [skip] if isinstance(skip, str) else list(skip)


_SHARED = {
    "sensors": SensorOptions,
    "anatomy": Anatomy,
    "expansion": ExpansionOptions,
    "extension": ExtensionOptions,
    "time": TimeOptions,
}


@dataclass(frozen=True)
class Options:
    """Everything that was asked of one filter.

    Attributes
    ----------
    matches_mne : bool
        Whether it is the filter that promises MNE's numbers.
    arguments : dict
        Every argument that there is, with its default if it was left out.
    typed : list of str
        Those that are not at their defaults.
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
    matches_mne: bool
    arguments: dict[str, Any]
    typed: list[str]


def _defaults(group: Any) -> dict[str, Any]:
    return {field.name: field.default for field in fields(group)}


def _is_default(value: object, default: object) -> bool:
    if isinstance(value, list | tuple) and all(isinstance(x, str) for x in value):
        return tuple(value) == default
    return value is default or (np.isscalar(value) and value == default)


def _filled(group: Any, arguments: Mapping[str, Any]) -> Any:
    return group(**{x: arguments[x] for x in _defaults(group) if x in arguments})


def _choose(arguments: Mapping[str, Any]) -> tuple[Preset, dict[str, str]]:
    """Return the preset, and the names of the parts: typed, or else the preset's."""
    check_choice("method", method := arguments.get("method", DEFAULT_METHOD), PRESETS)
    names = {}
    for kind, registry in _CHOSEN.items():
        typed = arguments.get(kind)
        names[kind] = getattr(PRESETS[method], kind) if typed is None else typed
        check_choice(kind, names[kind], registry)
    return PRESETS[method], names


def _refuse_foreign(kind: str, name: str, arguments: Mapping[str, Any]) -> None:
    """Refuse the arguments that only other bases, or other solvers, would use."""
    registry = _CHOSEN[kind]
    for argument in sorted(arguments.keys() - _defaults(registry[name])):
        owners = [x for x, part in registry.items() if argument in _defaults(part)]
        if owners and arguments[argument] is not None:
            methods = [x for x, row in PRESETS.items() if getattr(row, kind) in owners]
            ways = [arg("method", x) for x in methods]
            ways += [arg(kind, x) for x in owners]
            raise ValueError(
                f"{arg(argument)} has no meaning for the {name} {kind}. Leave it out, "
                f"or pass {' or '.join(ways)}."
            )


def _check_together(options: Options, preset: Preset, basis_name: str) -> None:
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
    uses_brain = basis.uses_brain or options.solver.chooses_patterns
    if expansion.forward is not None and not uses_brain:
        raise ValueError(
            f"{arg('forward', ...)} has no meaning for the {basis_name} basis. Pass "
            f"{arg('basis', 'leadfield')}, or give it to Foster's inverse as "
            f"{arg('prior', ...)}."
        )
    has_patterns = extension.extended_proj or extension.ext_patterns is not None
    if preset.needs_room and extension.empty_room is None and not has_patterns:
        raise ValueError(
            f"{arg('method', options.method)} learns the interference from an empty "
            f"room. Pass its recording or its covariance as {arg('empty_room', ...)}."
        )


def resolve_options(arguments: Mapping[str, Any]) -> Options:
    """Fill in the parts that ``method`` names, and check all arguments."""
    preset, names = _choose(arguments)
    everything: dict[str, Any] = {"method": DEFAULT_METHOD, **names}
    for group in (*_SHARED.values(), *BASES.values(), *SOLVERS.values()):
        everything |= _defaults(group)
    for name in arguments.keys() - everything:
        close = get_close_matches(name, everything, 1)
        hint = "".join(f" Did you mean {x}?" for x in close)
        raise TypeError(f"Unknown argument {name!r}.{hint}")
    for kind in ("basis", "solver"):
        _refuse_foreign(kind, names[kind], arguments)
    usual = everything | dict.fromkeys(names)
    typed = [x for x in arguments if not _is_default(arguments[x], usual[x])]
    everything |= {**arguments, **names}
    parts = {kind: _filled(x[names[kind]], arguments) for kind, x in _CHOSEN.items()}
    options = Options(
        method=everything["method"],
        matches_mne=preset.matches_mne
        and parts["basis"].matches_mne
        and parts["solver"].matches_mne,
        arguments=everything,
        typed=typed,
        **parts,
        **{name: _filled(group, arguments) for name, group in _SHARED.items()},
    )
    _check_together(options, preset, names["basis"])
    return options


def uses_empty_room(arguments: Mapping[str, Any]) -> bool:
    """Tell whether a filter has a use for an empty room, short of becoming eSSS."""
    preset, names = _choose(arguments)
    asked = (arguments.get(x) for x in ("n_room_components", "room_bands"))
    is_asked = any(x is not None for x in asked)
    solver = _filled(SOLVERS[names["solver"]], arguments)
    return preset.needs_room or is_asked or solver.models_room
