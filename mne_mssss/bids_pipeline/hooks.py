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
from typing import Any, NamedTuple

import mne
import mne.preprocessing
import mne_bids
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
from ..fit.measurements import Run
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
from ..quality.check import verdict_on
from ..quality.methods import methods_paragraph
from ..quality.report import methods_html, verdict_html
from ..study.components import apply_table
from ..study.session import (
    Session,
    SessionOptions,
    find_motion,
    find_session,
    measure_session,
    read_run_motion,
)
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
    readers,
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


class _Fitted(NamedTuple):
    """A visit's fit, with its wearable session, and any word on the user's edits."""

    fit: VisitFit
    options: Options
    session: Session
    problems: list[str]


_last_fit: dict[bytes, _Fitted] = {}
_last_session: dict[bytes, Session] = {}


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
    for module in readers():
        _hook(
            module, "read_raw_bids", _read_located, lambda _: bool(maxwell_step.get())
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
    if name in EDITS and value is not BARE:
        status = "good" if name == "restore" else "bad"
        return f"set the status of {value} to {status} in the visit's components.tsv"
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
        SessionOptions.taken_from(arguments)  # no visit is known here
        return maxwell_filter_extended(raw, **arguments)
    arguments.setdefault("subtract_tones", False)  # that is for mf_filter_chpi to say
    with (
        passing_warnings_on(),
        call_context(arguments.pop("verbose", None)),
        spelled(_as_setting),
    ):
        head_pos = arguments.pop("head_pos", None)
        wearable = SessionOptions.taken_from(arguments)
        common, options, session, problems = _fit_of(step, arguments, wearable)
        if step.is_room:
            clean, op = common.filter_room(raw, preload=True)
        else:
            run = _prepared(step, raw, head_pos, options, wearable)
            clean, op = common.filter_run(run, True)
            warn(*problems)
            _report_run(step, run.inst, clean, op, session)
        op.save(step.operator_file, overwrite=True)
    return clean


def _session_of(step: MaxwellStep) -> Session:
    """Return a visit's wearable session, unless this process has just measured it."""
    if (key := pickle.dumps(step.cfg)) not in _last_session:
        _last_session.clear()
        given = dict(step.cfg.mf_extra_kws[KEY].arguments)
        wearable, first = SessionOptions.taken_from(given), step.visit()[0].raw_file
        files = find_session(first.parent, wearable)
        with passing_warnings_on(), spelled(_as_setting):
            _last_session[key] = measure_session(files, wearable, first)
    return _last_session[key]


def _read_located(*args: Any, **kwargs: Any) -> BaseRaw:
    """Read a run with the head where its coils put it, as the pipeline needs."""
    raw, step = mne_bids.read_raw_bids(*args, **kwargs), maxwell_step.get()
    assert step is not None
    is_room = "task-noise" in Path(raw.filenames[0] or "").name
    if not is_room and (head := _session_of(step).head) is not None:
        raw.info["dev_head_t"] = head.dev_head_t
    return raw


def _prepared(
    step: MaxwellStep,
    raw: BaseRaw,
    head_pos: Any,
    options: Options,
    wearable: SessionOptions,
) -> Run:
    """Return a run after the steps before the fit, with any capture that BIDS has."""
    motion, file = None, find_motion(step.raw_file)
    if file is not None and head_pos is None:
        motion = read_run_motion(step.raw_file, file, raw, wearable)
    return prepare_run(raw, head_pos, options, motion=motion)


def _fit_of(
    step: MaxwellStep, arguments: dict[str, Any], wearable: SessionOptions
) -> _Fitted:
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
        session = _session_of(step)
        options = resolve_options(arguments | session.arguments)
        fit = VisitFit(
            [
                _prepared(x, on_disk(x.read()), x.head_pos(), options, wearable)
                for x in runs
            ],
            options,
        )
        _last_fit[key] = _Fitted(
            fit, options, session, apply_table(fit, step.components_file)
        )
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


def _report_run(
    step: MaxwellStep,
    raw: BaseRaw,
    clean: BaseRaw,
    op: MaxwellOperator,
    session: Session,
) -> None:
    verdict = verdict_on(raw, fitted_of(op, all_bands=True))
    for reason in verdict.reasons:
        warn(f"The filter does not pass its check on {step.label}. {reason}")
    page = verdict_html(verdict, verdict.warnings)
    text, references = methods_paragraph(op, clean.info["proc_history"][0]["max_info"])
    methods = methods_html(" ".join([*session.sentences, text]), references)
    with step.report() as report:
        for html, part in ((page, "check"), (methods, "methods")):
            own = {
                "section": f"Maxwell filter {part}",
                "tags": ("sss",),
                "replace": True,
            }
            report.add_html(html, escape(step.label), **own)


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
        ``auto_bad=False``. Those of :func:`~mne_mssss.filter_study` for wearable
        sessions are taken too.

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
    SessionOptions.taken_from(of_filter := arguments.copy())
    resolve_options({"empty_room": "the data set's"} | of_filter)
    request = _Request(arguments, digest.hexdigest())
    wrap_steps(request)
    return {KEY: request}
