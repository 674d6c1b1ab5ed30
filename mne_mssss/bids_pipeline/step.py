"""Every use of MNE-BIDS-Pipeline's internals.

The pipeline tells MNE's functions nothing about the run. So four of its steps are
wrapped, and note what they were called with.
"""

import functools
import glob
import hashlib
import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields, replace
from html import escape
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import mne

from .. import __version__
from .._utils.log import capture_warnings
from .._utils.types import FloatArray
from ..study.components import edits_key, read_edits
from ..study.session import SessionOptions, find_session

KEY = "mne_mssss"
_ROOM = (None, "noise")
_MAXFILTER = "steps.preprocessing._03_maxfilter"
_HEAD_POS = "steps.preprocessing._02_head_pos"
_DATA_QUALITY = "steps.preprocessing._01_data_quality"
_FORWARD = "steps.source._04_make_forward"
# The functions that are called or wrapped here, and arguments that each must take.
_NEEDED = {
    (_MAXFILTER, "run_maxwell_filter"): "cfg exec_params subject session run task",
    (_MAXFILTER, "get_config_maxwell_filter"): "config subject session",
    (_MAXFILTER, "get_input_fnames_maxwell_filter"): "cfg subject session run task",
    (_MAXFILTER, "_get_run_rest_noise_path"): "kind mf_reference_run mf_reference_task",
    (_DATA_QUALITY, "assess_data_quality"): "",
    (_HEAD_POS, "run_head_pos"): "cfg",
    (_FORWARD, "run_forward"): "cfg",
    ("_config_utils", "get_runs_tasks"): "config subject session",
    ("_import_data", "import_er_data"): "bids_path_er_in bids_path_ref_in "
    "bids_path_er_bads_in bids_path_ref_bads_in prepare_maxwell_filter",
    ("_import_data", "import_experimental_data"): "bids_path_in bids_path_bads_in "
    "data_is_rest",
    (_MAXFILTER, "read_raw_bids"): "",
    ("_import_data", "read_raw_bids"): "",
    ("_report", "_open_report"): "",
    ("_logging", "gen_log_kwargs"): "message subject session run task",
}

maxwell_step: ContextVar["MaxwellStep | None"] = ContextVar("step", default=None)
hooked_step = ContextVar("hooked_step", default="")
forward_step: ContextVar["MaxwellStep | None"] = ContextVar("forward", default=None)
FINDING_BADS, TRACKING, MODELLING = "assess_data_quality", "run_head_pos", "run_forward"
_TITLES = {
    FINDING_BADS: "Bad channels",
    TRACKING: "Head positions",
    MODELLING: "Forward model",
    "": "Maxwell filter",
}
# The warnings of each of our functions that the running step has called.
_heard: ContextVar[list[list[str]] | None] = ContextVar("heard", default=None)


def _internal(module: str) -> Any:
    return import_module(f"mne_bids_pipeline.{module}")


def readers() -> list[Any]:
    """Return the modules in which the Maxwell step reads recordings."""
    return [_internal(_MAXFILTER), _internal("_import_data")]


def missing_internals() -> list[str]:
    """Return the functions and arguments that the installed pipeline lacks."""
    missing = []
    for (module, name), arguments in _NEEDED.items():
        try:
            takes = inspect.signature(getattr(_internal(module), name)).parameters
        except (ImportError, AttributeError):
            missing.append(f"{module}.{name}")
            continue
        if not any(x.kind is x.VAR_KEYWORD for x in takes.values()):
            missing += [f"{name}({x}=)" for x in arguments.split() if x not in takes]
    return missing


def _fingerprint(path: Path, method: str) -> str:
    if method == "mtime" or path.is_dir():
        return str(path.stat().st_mtime_ns)
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _with_companions(path: Any) -> list[Path]:
    """Return a file, and for a recording also its other parts and its sidecars."""
    file = Path(getattr(path, "fpath", path))
    if getattr(path, "suffix", None) not in (None, "meg"):
        return [file]
    stem = re.sub(r"(_split-\d+)?_meg$", "", file.name.partition(".")[0])
    alike = file.parent.glob(f"{glob.escape(stem)}_*")
    own = [x for x in alike if "_run-" not in x.name[len(stem) :]]
    return sorted({file, *own, *(x for folder in own for x in folder.rglob("*"))})


@dataclass(frozen=True)
class MaxwellStep:
    """One call of the pipeline's Maxwell step."""

    cfg: SimpleNamespace
    exec_params: SimpleNamespace
    subject: str
    session: str | None
    run: str | None
    task: str | None

    @property
    def is_room(self) -> bool:
        """Whether it is that of the empty room."""
        return (self.run, self.task) == _ROOM

    @property
    def label(self) -> str:
        """The task and the run."""
        return ", ".join(f"{k} {x}" for k in ("task", "run") if (x := getattr(self, k)))

    def visit(self) -> list["MaxwellStep"]:
        """Return the steps of all the visit's recordings, the reference run first."""
        reference = (self.cfg.mf_reference_run, self.cfg.mf_reference_task)
        found = sorted(self.cfg.mssss_runs, key=lambda x: tuple(x) != reference)
        return [replace(self, run=run, task=task) for run, task in found]

    def _files(self) -> dict[str, Any]:
        cfg = self.cfg
        visit = {"cfg": cfg, "subject": self.subject, "session": self.session}
        shared = _internal(_MAXFILTER).get_input_fnames_maxwell_filter(
            **visit, run=cfg.mf_reference_run, task=cfg.mf_reference_task
        )
        # That function would want the reference run filtered before it names the rest.
        raw = self.call(
            _internal(_MAXFILTER)._get_run_rest_noise_path,
            kind="orig",
            mf_reference_run=cfg.mf_reference_run,
            mf_reference_task=cfg.mf_reference_task,
        )[f"raw_task-{self.task}_run-{self.run}"]
        files = dict(raw=raw, reference=shared["raw_ref_run"], bads=shared["bads_tsv"])
        if cfg.mf_mc and not self.is_room:
            files["positions"] = raw.copy().update(
                suffix="headpos", extension=".txt", root=cfg.deriv_root, check=False
            )
        return files

    def fingerprints(self) -> list[tuple[str, str]]:
        """Return something that changes with any file that the visit's fit reads."""
        paths = [x for step in self.visit() for x in step._files().values()]
        files = {x for path in paths for x in _with_companions(path)}
        given = dict(self.cfg.mf_extra_kws[KEY].arguments)
        for step in (x for x in self.visit() if not x.is_room):
            files |= set(step.raw_file.parent.parent.glob("motion/*"))
            session = find_session(
                step.raw_file.parent, SessionOptions.taken_from(given.copy())
            )
            files |= set(filter(None, session))
        method, edits = (
            self.exec_params.memory_file_method,
            edits_key(read_edits(self.components_file)),
        )
        found = [
            (x.name, _fingerprint(x, method)) for x in sorted(files) if x.is_file()
        ]
        return [*found, ("edits", str(edits))]

    @property
    def raw_file(self) -> Path:
        """The recording in the data set."""
        return Path(self._files()["raw"].fpath)

    @property
    def components_file(self) -> Path:
        """The visit's table of components."""
        visit = f"sub-{self.subject}" + (f"_ses-{self.session}" if self.session else "")
        return self.operator_file.with_name(f"{visit}_proc-sss_components.tsv")

    @property
    def operator_file(self) -> Path:
        """Where the operator goes: beside the filtered run."""
        path = self._files()["raw"].copy()
        path.update(subject=self.subject, session=self.session, check=False)
        path.update(root=self.cfg.deriv_root, processing="sss", split=None, check=False)
        path.update(suffix="maxwell", extension=".h5", check=False)
        return Path(path.fpath)

    def saved_operators(self) -> list[Path]:
        """Return the files of the visit's operators, that of the empty room last."""
        folder = Path(self.cfg.deriv_root, f"sub-{self.subject}")
        folder /= f"ses-{self.session}" if self.session else ""
        files = folder.glob("meg/*_proc-sss*_maxwell.h5")
        return sorted(files, key=lambda x: ("_task-noise" in x.name, x.name))

    @staticmethod
    def filtered_beside(operator: Path) -> Path:
        """Return the first file of the run that an operator has filtered."""
        stem = glob.escape(operator.name.removesuffix("_maxwell.h5"))
        return min(operator.parent.glob(f"{stem}*_raw.fif"))

    def call(self, function: Callable[..., Any], **arguments: Any) -> Any:
        """Call a function with what it takes of this step, which differs by version."""
        takes = inspect.signature(function).parameters
        known = {k: x for k, x in vars(self).items() if k in takes}
        return function(**known, **arguments)

    def read(self) -> mne.io.BaseRaw:
        """Return the recording as the pipeline passes it to the filter."""
        files, importer, cfg = self._files(), _internal("_import_data"), self.cfg
        if self.is_room:
            raw = self.call(
                importer.import_er_data,
                bids_path_er_in=files["raw"],
                bids_path_ref_in=files["reference"],
                bids_path_er_bads_in=files["bads"],
                bids_path_ref_bads_in=files["bads"],
                prepare_maxwell_filter=True,
            )
        else:
            raw = self.call(
                importer.import_experimental_data,
                bids_path_in=files["raw"],
                bids_path_bads_in=files["bads"],
                data_is_rest=(self.run, self.task) == (None, "rest"),
            )
        if cfg.mf_mc if cfg.mf_filter_chpi is None else cfg.mf_filter_chpi:
            mne.chpi.filter_chpi(
                raw, t_window=cfg.mf_mc_t_window, allow_line_only=self.is_room
            )
        return raw

    def head_pos(self) -> FloatArray | None:
        """Return the run's head positions, if movement is compensated."""
        path = self._files().get("positions")
        return None if path is None else mne.chpi.read_head_pos(path)

    def report(self) -> Any:
        """Return a context in which the subject's report is open."""
        return self.call(_internal("_report")._open_report)


@contextmanager
def _set(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def passing_warnings_on() -> Iterator[None]:
    """Keep our warnings for the running step, whatever MNE's log level is."""
    with capture_warnings() as texts:
        if (heard := _heard.get()) is not None:
            heard.append(texts)
        yield


@contextmanager
def _telling(step: MaxwellStep, title: str) -> Iterator[None]:
    """Put the warnings of a step into the pipeline's log, and then into its report."""
    heard: list[list[str]] = []
    try:
        with _set(_heard, heard):
            yield
    finally:  # they may explain an error
        texts, logging = (
            dict.fromkeys(x for own in heard for x in own),
            _internal("_logging"),
        )
        for text in texts:
            logging.logger.warning(**step.call(logging.gen_log_kwargs, message=text))
    if heard:  # or else the step was cached, and the report has them already
        page = "".join(f"<li>{escape(text)}</li>" for text in texts) or "<li>None</li>"
        name = escape(f"{title}: {step.label}")
        with step.report() as report:
            report.add_html(
                f"<ul>{page}</ul>",
                name,
                section="Warnings of mne-mssss",
                tags=("sss",),
                replace=True,
            )


@functools.cache
def _originals() -> dict[str, Any]:
    """Return the pipeline's own functions, as they were before we replaced any."""
    return vars(_internal(_MAXFILTER)) | {
        "assess_data_quality": _internal(_DATA_QUALITY).assess_data_quality,
        "run_head_pos": _internal(_HEAD_POS).run_head_pos,
        "run_forward": _internal(_FORWARD).run_forward,
    }


def _get_config(*, config: Any, subject: str, session: str | None) -> Any:
    names = {"config": config, "subject": subject, "session": session}
    cfg = _originals()["get_config_maxwell_filter"](**names)
    if KEY in cfg.mf_extra_kws:
        cfg.mssss_runs = _internal("_config_utils").get_runs_tasks(**names)
    return cfg


def _run_maxwell_filter(**arguments: Any) -> Any:
    original = _originals()["run_maxwell_filter"]
    if KEY not in arguments["cfg"].mf_extra_kws:
        return original(**arguments)
    step = MaxwellStep(**arguments)
    # The cache hashes cfg, and knows only the files of this one run.
    step.cfg.mssss_files = step.fingerprints()
    with _set(maxwell_step, step), _telling(step, _TITLES[""]):
        return original(**arguments, force_run=not step.operator_file.exists())


@dataclass(frozen=True)
class _HookedStep:
    """The pipeline's step. Sending it to a worker sends the request that hooks MNE."""

    name: str
    request: object

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(_originals()[self.name])

    def __call__(self, **arguments: Any) -> Any:
        if self.name != FINDING_BADS:
            arguments["cfg"].mssss_version = __version__  # so that MNE's are not reused
        given: dict[str, Any] = {"run": None, "task": None} | arguments
        step = MaxwellStep(**{x.name: given[x.name] for x in fields(MaxwellStep)})
        with (
            _set(hooked_step, self.name),
            _set(forward_step, step if self.name == MODELLING else None),
            _telling(step, _TITLES[self.name]),
        ):
            return _originals()[self.name](**arguments)


def wrap_steps(request: object) -> None:
    """Put our wrappers in place of the pipeline's steps."""
    for ours, name in (
        (_get_config, "get_config_maxwell_filter"),
        (_run_maxwell_filter, "run_maxwell_filter"),
    ):
        vars(ours)["__signature__"] = inspect.signature(_originals()[name])
    _internal(_MAXFILTER).get_config_maxwell_filter = _get_config
    _internal(_MAXFILTER).run_maxwell_filter = _run_maxwell_filter
    _internal(_DATA_QUALITY).assess_data_quality = _HookedStep(FINDING_BADS, request)
    _internal(_HEAD_POS).run_head_pos = _HookedStep(TRACKING, request)
    _internal(_FORWARD).run_forward = _HookedStep(MODELLING, request)
