"""Passing the pipeline's calls of MNE on to this package."""

import functools
import hashlib
import inspect
import os
import pickle
from collections.abc import Callable
from functools import partial
from html import escape
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any

import mne
import mne.preprocessing
import numpy as np
from mne.io import BaseRaw

from .. import __version__
from .._utils.arguments import BARE, EDITS, in_python, is_keyword, spelled
from .._utils.channels import meg_names
from .._utils.log import listed, log, warn
from .._utils.threads import call_context
from .._utils.types import FloatArray
from ..data.lazy import on_disk
from ..filtering import maxwell_filter_extended
from ..fit.bad_channels import Found, find_bad_channels_maxwell
from ..fit.diagnostics import UNCORRECTED
from ..fit.options import Options, resolve_options, uses_empty_room
from ..fit.run import prepare_run
from ..fit.visit import VisitFit
from ..forward.poses import MEAN
from ..movement.tracking import compute_head_pos
from ..operator.maxwell_operator import (
    MaxwellOperator,
    fitted_of,
    read_maxwell_operator,
)
from ..quality.check import as_checked, verdict_on
from ..quality.report import verdict_html
from .step import (
    FINDING_BADS,
    KEY,
    TRACKING,
    MaxwellStep,
    forward_step,
    hooked_step,
    maxwell_step,
    missing_internals,
    passing_warnings_on,
    wrap_steps,
)

_TRIED = "1.10"
# What the pipeline passes itself, and the setting for each.
_OWN_SETTINGS = {
    "calibration": "mf_cal_fname",
    "cross_talk": "mf_ctc_fname",
    "st_duration": "mf_st_duration",
    "st_correlation": "mf_st_correlation",
    "destination": "mf_destination",
    "head_pos": "mf_mc",
    "gof_limit": "mf_mc_gof_limit",
    "dist_limit": "mf_mc_dist_limit",
    "auto_bad": "find_noisy_channels_meg",
    "extended_proj": "mf_esss",
    "ext_order": "mf_ext_order",
    "coord_frame": "mf_head_origin",
}
_SHRINKING = ("foster", "iterative", "orthogonal")
_DEFAULT_ORDERS = {"int_order": 8, "ext_order": 3}
_SETTINGS = _OWN_SETTINGS | {"int_order": "mf_int_order", "origin": "mf_head_origin"}
_last_fit: dict[bytes, tuple[VisitFit, Options]] = {}


class _Request:
    """The user's arguments, on their way to the pipeline's call of MNE.

    Workers do not run the config file, but they do unpickle this, which sets up
    the hook there. Without the hook MNE rejects the argument, so plain SSS can
    never run in its place. The pipeline's cache hashes the same pickle.
    """

    def __init__(self, arguments: dict[str, Any], fingerprint: str) -> None:
        self.arguments, self.fingerprint = arguments, fingerprint
        _install_hooks()

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any], str]]:
        return _Request, (self.arguments, self.fingerprint)

    def __repr__(self) -> str:
        return f"<mne-mssss {self.arguments}>"


def _hook(
    module: ModuleType,
    name: str,
    ours: Callable[..., Any],
    applies: Callable[[Any], bool],
) -> None:
    """Make one of MNE's functions pass some of its calls on."""
    original = getattr(module, name)
    if getattr(original, "_passes_on_to_mssss", False):
        return

    @functools.wraps(original)
    def hooked(*args: Any, **kwargs: Any) -> Any:
        return (ours if applies(kwargs) else original)(*args, **kwargs)

    hooked.__module__ = module.__name__  # where pickle will find it
    # Unlike inspect.signature, getfullargspec does not look through a wrapper.
    vars(hooked)["__signature__"] = inspect.signature(original)
    hooked._passes_on_to_mssss = True  # type: ignore[attr-defined]
    setattr(module, name, hooked)


def _install_hooks() -> None:
    in_preprocessing = partial(_hook, mne.preprocessing)
    in_preprocessing("maxwell_filter", _filter, lambda kwargs: KEY in kwargs)
    in_preprocessing(
        "find_bad_channels_maxwell",
        _find_bads,
        lambda _: hooked_step.get() == FINDING_BADS,
    )
    _hook(
        mne, "make_forward_solution", _forward, lambda _: forward_step.get() is not None
    )
    # MNE's three steps are one here, so the first two only hand the recording on.
    steps: dict[str, Callable[..., Any]] = {
        "compute_chpi_amplitudes": lambda raw, *_, **__: raw,
        "compute_chpi_locs": lambda info, chpi_amplitudes, *_, **__: chpi_amplitudes,
        "compute_head_pos": _head_positions,
    }
    for name, ours in steps.items():
        _hook(mne.chpi, name, ours, lambda _: hooked_step.get() == TRACKING)


def _as_setting(name: str, value: object, others: str = "configure") -> str:
    """Spell an argument as the config file has it; ``others`` takes those it lacks."""
    if name == "restore":
        return 'configure(protect="source.dip"), with a dipole at its place'
    if name in (*EDITS, "motion"):
        return f"{in_python(name, value)} (in Python)"
    if name == "head_pos" and value is not BARE:
        value = True
    if name == "destination" and is_keyword(value, MEAN):
        value = "twa"
    is_extra = others != "configure" and name in _DEFAULT_ORDERS
    if name in _SETTINGS and not is_extra:
        return in_python(_SETTINGS[name], value)
    if others != "configure":
        return in_python(f'{others}["{name}"]', value)
    return f"configure({in_python(name, ... if value is BARE else value)})"


def _of_user(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments without those that the pipeline passes unasked."""
    unasked: dict[str, Any] = dict(_DEFAULT_ORDERS)
    if is_keyword(arguments.get("origin", "auto"), "auto"):
        unasked["coord_frame"] = "head"
    return {k: x for k, x in arguments.items() if k not in unasked or x != unasked[k]}


def _find_bads(raw: mne.io.BaseRaw, **kwargs: Any) -> Found:
    spelling = partial(_as_setting, others="find_bad_channels_extra_kws")
    if raw.info["dev_head_t"] is None:
        kwargs = _of_user(kwargs)
    with passing_warnings_on(), spelled(spelling):
        return find_bad_channels_maxwell(raw, **kwargs)


def _head_positions(
    info: mne.Info,
    chpi_locs: BaseRaw,
    dist_limit: float = 0.005,
    gof_limit: float = 0.98,
    *_: Any,
    **__: Any,
) -> FloatArray:
    """Stand in for MNE's function, whose other arguments steer only its own fit."""
    with passing_warnings_on(), spelled(_as_setting):
        return compute_head_pos(chpi_locs, gof_limit=gof_limit, dist_limit=dist_limit)


def _filter(raw: mne.io.BaseRaw, **kwargs: Any) -> mne.io.BaseRaw:
    request = kwargs.pop(KEY)
    # Small arrays cannot support the pipeline's defaults, and some files have no head.
    arguments = _of_user(kwargs) | request.arguments
    if (step := maxwell_step.get()) is None:
        return maxwell_filter_extended(raw, **arguments)
    arguments.setdefault("subtract_tones", False)  # that is for mf_filter_chpi to say
    with (
        passing_warnings_on(),
        call_context(arguments.pop("verbose", None)),
        spelled(_as_setting),
    ):
        head_pos = arguments.pop("head_pos", None)
        common, options = _fit_of(step, arguments)
        if step.is_room:
            clean, op = common.filter_room(raw, preload=True)
        else:
            clean, op = common.filter_run(prepare_run(raw, head_pos, options), True)
            _report_verdict(step, raw, op)
        op.save(step.operator_file, overwrite=True)
    return clean


def _fit_of(step: MaxwellStep, arguments: dict[str, Any]) -> tuple[VisitFit, Options]:
    """Fit to all the runs of the visit, unless this process has just done so."""
    key = pickle.dumps(step.cfg)
    if key not in _last_fit:
        _last_fit.clear()
        runs = [x for x in step.visit() if not x.is_room]
        if "empty_room" not in arguments and uses_empty_room(arguments):
            rooms = [on_disk(x.read()) for x in step.visit() if x.is_room]
            if not rooms:
                log("No empty room: there is none, or process_empty_room is off")
            arguments["empty_room"] = rooms[0] if rooms else None
        options = resolve_options(arguments)
        prepared = [prepare_run(on_disk(x.read()), x.head_pos(), options) for x in runs]
        _last_fit[key] = VisitFit(prepared, options), options
    return _last_fit[key]


def _shrinking_operator(step: MaxwellStep, info: mne.Info) -> Path | None:
    """Return the file of the filter that made some data, if it scales fields down."""
    made_by = " ".join(entry.get("creator", "") for entry in info["proc_history"])
    for file in step.saved_operators():
        if (op := read_maxwell_operator(file)).fit_id in made_by:
            record = fitted_of(op, all_bands=True).record
            given = record.parameters
            shrinks = given["solver"] in _SHRINKING or given.get("shrinkage")
            if given.get("band_edges") and shrinks:
                raise ValueError(
                    "This filter shrinks each band in another way, so no one forward "
                    "model fits its data. Leave shrinkage or band_edges out of "
                    "configure(), or set run_source_estimation = False."
                )
            is_biased = any(x.startswith(UNCORRECTED) for x in record.warnings)
            return (
                file if (shrinks or is_biased) and not given.get("band_edges") else None
            )
    return None


def _forward(info: mne.Info, **kwargs: Any) -> mne.Forward:
    """Return a forward model that has been through the same filter as the data."""
    step, make = forward_step.get(), mne.forward.make_forward_solution  # not hooked
    assert step is not None
    if (file := _shrinking_operator(step, info)) is None:
        return make(info, **kwargs)
    # The filter mixes all MEG channels, of which the analysis may use one type.
    whole = mne.io.read_info(step.filtered_beside(file))
    names = {*info["ch_names"], *meg_names(whole)}
    whole = mne.pick_info(
        whole, mne.pick_channels(whole["ch_names"], list(names), ordered=False)
    )
    whole["dev_head_t"], whole["bads"] = info["dev_head_t"], list(info["bads"])
    with passing_warnings_on(), spelled(_as_setting):
        forward = read_maxwell_operator(file).apply(make(whole, **kwargs))
    return mne.pick_channels_forward(forward, info["ch_names"], ordered=False)


def _report_verdict(step: MaxwellStep, raw: BaseRaw, op: MaxwellOperator) -> None:
    verdict = verdict_on(*as_checked(op, raw))
    for reason in verdict.reasons:
        warn(f"The filter does not pass its check on {step.label}. {reason}")
    page = verdict_html(verdict, verdict.warnings)
    with step.report() as report:
        title, section = escape(step.label), "Maxwell filter check"
        report.add_html(page, title, section=section, tags=("sss",), replace=True)


def _check_pipeline() -> None:
    """Refuse a pipeline that lacks what we need, and warn of one that was not tried."""
    remedy = f'Run: pip install "mne-bids-pipeline=={_TRIED}.*"'
    try:
        found = metadata.version("mne-bids-pipeline")
    except metadata.PackageNotFoundError:
        raise RuntimeError(f"MNE-BIDS-Pipeline is not installed. {remedy}") from None
    if missing := missing_internals():
        raise RuntimeError(
            f"mne-mssss cannot work with MNE-BIDS-Pipeline {found}, which lacks "
            f"{listed(missing)}. {remedy}"
        )
    if found.split(".")[:2] != _TRIED.split("."):
        warn(
            f"mne-mssss has been tried with MNE-BIDS-Pipeline {_TRIED}, and the "
            f"version installed is {found}. It has what the step needs; check in the "
            'first report that there is a "Maxwell filter check".'
        )


def _hashable(name: str, value: Any, digest: Any) -> Any:
    """Return a value that hashes the same in every run; digest the files it names."""
    if isinstance(value, list | tuple):
        return type(value)(_hashable(name, item, digest) for item in value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, str | os.PathLike):
        path = Path(value).expanduser()
        if (isinstance(value, os.PathLike) or path.suffix) and path.is_file():
            digest.update(f"{path.stat().st_size} {path.stat().st_mtime_ns}".encode())
            return str(path.resolve())
        return os.fspath(value)
    if value is None or isinstance(value, int | float):
        return value
    raise TypeError(
        f"{name} must be numbers, text or a path in a pipeline's config, not "
        f"{type(value).__name__}. Save it to a file, and pass the path."
    )


def configure(method: str = "auto", **kwargs: Any) -> dict[str, Any]:
    """Return the ``mf_extra_kws`` that make the pipeline use this package's filter.

    The runs of each visit are filtered as by :func:`~mne_mssss.maxwell_filter_runs`.
    Each run's operator is saved beside its data, and its verdict goes in the report.
    After a filter that shrinks, the operator is applied to the forward model too.

    Parameters
    ----------
    method : str
        The preset. ``"esss"``, ``"foster"`` and ``"auto"`` get the data set's empty
        room if ``process_empty_room`` is on; pass ``empty_room=None`` to do without.
    **kwargs
        More arguments of :func:`~mne_mssss.maxwell_filter_extended`, as numbers, text
        or paths. Those that the pipeline has a setting for are refused, except
        ``origin`` and ``int_order``, of which it allows only one, and
        ``auto_bad=False``.

    Returns
    -------
    mf_extra_kws : dict
        Assign it to that name in the config file.
    """
    _check_pipeline()
    for name in kwargs.keys() & _OWN_SETTINGS.keys():
        if name == "auto_bad" and not kwargs[name]:
            continue
        raise ValueError(
            f"The pipeline passes {name} itself. Set {_OWN_SETTINGS[name]}."
        )
    if kwargs.get("st_only"):
        raise ValueError("The pipeline expects filtered data. Leave st_only out.")
    digest = hashlib.sha256(__version__.encode())
    given = sorted((kwargs | {"method": method}).items())
    arguments = {name: _hashable(name, value, digest) for name, value in given}
    resolve_options({"empty_room": "the data set's"} | arguments)
    request = _Request(arguments, digest.hexdigest())
    wrap_steps(request)
    return {KEY: request}
