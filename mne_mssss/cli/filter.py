"""``mne-mssss filter`` and ``mne-mssss apply``: their work on each recording."""

import logging
import math
import sys
from collections.abc import Iterator, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import mne
from mne.io import BaseRaw
from mne.utils import logger

from .. import __version__
from .._utils.arguments import Spelling, arg, check_count, spelled
from .._utils.log import listed, log, log_level, shows_progress, warn
from .._utils.mne_private import source_files
from .._utils.threads import call_context
from ..data.lazy import FilteredRaw
from ..fit.measurements import Run
from ..fit.options import Options, resolve_options
from ..fit.run import apply_fit, fit_run, prepare_run, with_header
from ..fit.visit import WHY_TOGETHER, Visit, VisitFit, read_visit
from ..io.bids import (
    is_bids_name,
    read_with_side_files,
    site_files,
)
from ..io.fif import write_draft
from ..io.reading import (
    add_filename_to_error,
    read_file,
    read_recording,
)
from ..io.writing import all_or_nothing, check_output, final_name
from ..operator.applying import as_matched, prepare_data, run_filter
from ..operator.file import FRESH_OPERATOR, OPERATOR
from ..operator.maxwell_operator import (
    MaxwellOperator,
    fitted_of,
    read_maxwell_operator,
)
from ..operator.sharing import without_folders
from ..quality.check import Verdict, verdict_on
from ..quality.report import fill_report
from ..wearable.capture import MotionCapture, read_motion_capture
from .files import (
    POSITIONS,
    REPORT,
    Job,
    expanded,
    find_inputs,
    plan_jobs,
    positions_for,
    side_files,
    split_bytes,
)
from .terminal import (
    FAILED,
    error_line,
    one_line,
    plain_warnings,
)
from .verdicts import TABLE, TABLE_NAME, Outcome, write_table
from .workers import do_jobs


@dataclass(frozen=True)
class Settings:
    """What all the files of one command have in common."""

    arguments: dict[str, Any]
    check: bool
    overwrite: bool
    split_size: int
    quiet: bool
    protected: list[Path]
    spelling: Spelling
    several: bool
    # The flags that say how to read a motion capture.
    capture: Mapping[str, Any]
    # A filter that is fitted already.
    operator: MaxwellOperator | None = None
    # For runs that share one fit: the fit, and each run as it is to be filtered.
    common: VisitFit | None = None
    runs: Mapping[Job, Run] = field(default_factory=dict)


def _check_split_size(raw: mne.io.BaseRaw, size: int) -> None:
    buffer = 4 * raw.info["nchan"] * raw.buffer_size_sec * raw.info["sfreq"]
    if size < (least := 2**20 + buffer + 2000 * raw.info["nchan"]):
        raise ValueError(
            f"--split-size is too small for this recording. Give at least "
            f"{math.ceil(least / 2**20)}MB."
        )


def _options_for(job: Job, settings: Settings) -> Options:
    """Return the options, with the dataset's calibration where no flag names one."""
    found = {
        k: x for k, x in site_files(job.source).items() if k not in settings.arguments
    }
    for name, file in found.items():
        log(one_line(f"Using {file} as {arg(name)}"))
    return resolve_options(found | settings.arguments)


def _open_input(job: Job, settings: Settings) -> tuple[BaseRaw, MotionCapture | None]:
    """Return a job's recording and its capture, if the outputs can be written."""
    is_edited = bool(settings.operator and fitted_of(settings.operator).record.changes)
    job.check_outputs(settings.overwrite, settings.protected, is_edited)
    raw = read_with_side_files(job.source)
    _check_split_size(raw, settings.split_size)
    if job.motion is None:
        return raw, None
    return raw, read_motion_capture(job.motion, raw, **settings.capture)


def _prepared(job: Job, settings: Settings, options: Options) -> Run:
    raw, motion = _open_input(job, settings)
    with call_context():
        return prepare_run(raw, job.head_pos, options, motion=motion)


def _filtered(
    job: Job, settings: Settings
) -> tuple[BaseRaw, FilteredRaw, MaxwellOperator]:
    """Return a job's recording as it was prepared, its output, and its operator."""
    with call_context():
        if settings.operator is not None:
            raw, motion = _open_input(job, settings)
            raw = with_header(raw, resolve_options(settings.arguments).header)
            fitted = fitted_of(settings.operator, all_bands=True)
            raw, fitted = prepare_data(fitted, raw, False, job.head_pos, motion)
            clean, fitted = run_filter(*as_matched(fitted, raw), False)
            return raw, clean, MaxwellOperator(fitted)
        if settings.common is not None:
            return (run := settings.runs[job]).inst, *settings.common.filter_run(
                run, False
            )
        run = _prepared(job, settings, options := _options_for(job, settings))
        return run.inst, *apply_fit(fit_run(run, options), run, False)


def filter_file(job: Job, settings: Settings, warnings: list[str]) -> Verdict | None:
    """Write all of one recording's outputs, or none; return any verdict on it."""
    raw, clean, operator = _filtered(job, settings)
    fitted, derivative = fitted_of(operator, all_bands=True), job.derivative
    naming = "bids" if is_bids_name(job.output) else "neuromag"
    with all_or_nothing(
        settings.overwrite, settings.protected + source_files(raw)
    ) as drafts:
        parts = write_draft(
            clean,
            drafts,
            job.output,
            split_size=settings.split_size,
            split_naming=naming,
        )
        step = {
            "Method": operator.method,
            "Version": __version__,
            "FitID": operator.fit_id,
        }
        if derivative is not None:
            with log_level("error"):
                read = read_with_side_files(job.source).annotations
            derivative.add_side_files(drafts, job.output, read, clean, step)
        del clean  # its memory is free for the check
        if job.positions is not None and fitted.trajectory is not None:
            with drafts.add(job.positions, POSITIONS) as draft:
                mne.chpi.write_head_pos(draft, fitted.trajectory.as_table(raw))
        if job.operator is not None:
            with drafts.add(
                job.operator, OPERATOR if fitted.record.changes else FRESH_OPERATOR
            ) as draft:
                operator.save(draft)
        verdict = verdict_on(raw, fitted) if settings.check or job.report else None
        if job.report is not None and verdict is not None:
            with log_level("warning"):
                report = mne.Report(title="Maxwell filter")
                files = [*settings.protected, *job.targets]
                files += [x.absolute() for x in files]
                said = [without_folders(x, files) for x in warnings]
                fill_report(
                    report, (raw, read_recording(parts[0])), operator, verdict, said
                )
                with drafts.add(job.report, REPORT) as draft:
                    report.save(draft, open_browser=False)
    parts = [job.output.with_name(final_name(x)) for x in parts]
    if derivative is not None and derivative.side_files(job.output):
        derivative.describe(parts)
    written = [parts[0], *job.targets[1:]]
    log(one_line(f"Wrote {listed([str(target) for target in written])}"))
    return verdict


def _filter_arguments(flags: dict[str, Any]) -> dict[str, Any]:
    """Turn flags into the filter's arguments; head positions go with each job."""
    arguments = {name: x for name, x in flags.items() if name != "head_pos"}
    for name, absent in (
        ("regularize", None),
        ("calibration", False),
        ("cross_talk", False),
    ):
        if str(arguments.get(name, "")).lower() == "none":
            arguments[name] = absent
    if len(arguments.get("int_order", ())) == 1:
        arguments["int_order"] = arguments["int_order"][0]
    if "extended_proj" in arguments:
        arguments["extended_proj"] = read_file(arguments["extended_proj"], "proj")
    return arguments


@contextmanager
def _logging(prefix: str, settings: Settings) -> Iterator[None]:
    """Put each line of MNE's log after a prefix."""

    def prefixed(record: logging.LogRecord) -> bool:
        lines = filter(str.strip, record.getMessage().splitlines())
        record.msg, record.args = "\n".join(one_line(prefix + x) for x in lines), ()
        return bool(record.msg)

    # A bar is redrawn in place, which needs a terminal and a line of its own.
    token = shows_progress.set(sys.stderr.isatty() and not settings.several)
    logger.addFilter(prefixed)
    try:
        with log_level("warning" if settings.quiet else "info"):
            yield
    finally:
        logger.removeFilter(prefixed)
        shows_progress.reset(token)


def _attempt(job: Job, settings: Settings) -> Outcome:
    """Do one job, whatever goes wrong."""
    prefix, warnings = f"{job.source}: ", list[str]()
    try:
        with (
            _logging(prefix * settings.several, settings),
            spelled(settings.spelling),
            plain_warnings(prefix, warnings),
        ):
            verdict = filter_file(job, settings, warnings)
    except Exception as error:
        others = [] if settings.several else [*job.targets, *settings.protected]
        problem = error_line(error, job.source, others)
        return Outcome(problem, warnings=warnings)
    return Outcome(None, verdict, warnings)


def _with_one_fit(jobs: list[Job], settings: Settings) -> Settings:
    """Fit one filter to all the inputs."""
    runs = {}
    with _logging("", settings):
        options = _options_for(jobs[0], settings)
    for number, job in enumerate(jobs, 1):
        prefix = f"{job.source}: "
        with (
            _logging(prefix, settings),
            plain_warnings(prefix),
            add_filename_to_error(job.source),
        ):
            log(f"This is run {number}")
            runs[job] = _prepared(job, settings, options)
    # Nothing else is printed meanwhile, so a bar has its line.
    with _logging("", replace(settings, several=False)), call_context():
        common = VisitFit(list(runs.values()), options)
    return replace(settings, common=common, runs=runs)


def _warn_of_separate_fits(jobs: list[Job]) -> None:
    """Warn if a filter that learns is to be fitted to runs of one visit, one by one."""
    visits: list[tuple[Job, Visit]] = []
    for job in jobs:
        with suppress(ValueError, OSError):  # reported when its turn comes
            visits.append((job, read_visit(read_recording(job.source))))
    names = [
        str(job.source)
        for job, visit in visits
        if any(other is not job and x.may_be(visit) for other, x in visits)
    ]
    if names:
        warn(
            f"Runs that seem to be of one visit are fitted apart: {listed(names)}. "
            f"{WHY_TOGETHER} To compare or join runs, give those of one visit in one "
            "command, with --together."
        )


def _announce(job: Job, outcome: Outcome, settings: Settings) -> None:
    if outcome.problem is not None:
        print(outcome.problem, file=sys.stderr)
    elif settings.check:
        lines = repr(outcome.verdict).splitlines()
        if settings.several and outcome.verdict is not None:
            brief = lines[: 1 + len(outcome.verdict.reasons)]
            lines = [one_line(f"{job.source}: {line}") for line in brief]
        print("\n".join(lines), flush=True)


def filter_files(flags: dict[str, Any], spelling: Spelling) -> int:
    """Filter each input; one that fails does not stop the others."""
    sources, named = find_inputs(flags.pop("inputs"))
    outputs = [flags.pop(x) for x in ("output", "report", "operator", "save_head_pos")]
    _, report, operator, saved_positions = outputs
    n_jobs = flags.pop("jobs")
    check_count("--jobs", n_jobs, 1, 1024)
    own = {k: flags.pop(k) for k in ("check", "overwrite", "quiet")}
    own["split_size"] = split_bytes(flags.pop("split_size"))
    own["capture"] = {k: flags.pop(f"motion_{k}") for k in ("trigger", "start", "body")}
    saved = [Path(flags.pop("saved")).expanduser()] if "saved" in flags else []
    for file in saved:
        edits = {name: flags.pop(name) for name in ("restore", "remove")}
        own["operator"] = read_maxwell_operator(file)
        if any(edits.values()):
            own["operator"] = own["operator"].edit(**edits)
    together, captures = flags.pop("together", False), flags.pop("motion")
    if (sum(own["capture"][k] is not None for k in ("trigger", "start")) == 1) != bool(
        captures
    ):
        raise ValueError(
            "--motion goes with one of --motion-trigger and --motion-start."
        )
    arguments, positions = _filter_arguments(flags), flags.get("head_pos", [])
    options = resolve_options(arguments)
    if options.time.st_only and (report or operator):
        raise ValueError(
            "--st-only applies no spatial filter, so there is nothing for --operator "
            "or --report to hold. Leave one of them out."
        )
    if saved_positions and not positions:
        raise ValueError("--save-head-pos needs positions. Add --head-pos chpi.")
    protected = [
        *saved,
        *named,
        *sources,
        *side_files(
            flags | {"head_pos": expanded(positions), "motion": expanded(captures)}
        ),
    ]
    jobs = plan_jobs(sources, outputs, positions_for(sources, positions, together))
    paired = positions_for(sources, captures, together, "--motion")
    jobs = [replace(job, motion=x) for job, x in zip(jobs, paired, strict=True)]
    settings = Settings(
        arguments, protected=protected, spelling=spelling, several=len(jobs) > 1, **own
    )
    has_table = settings.check and settings.several
    table = Path(outputs[0]).expanduser() / TABLE_NAME if has_table else None
    if table is not None:
        check_output(table, settings.overwrite, TABLE, protected)
    outcomes = {}
    if together:
        settings = _with_one_fit(jobs, settings)
    elif settings.several and options.solver.learns:
        _warn_of_separate_fits(jobs)
    try:
        for job, outcome in do_jobs(partial(_attempt, settings=settings), jobs, n_jobs):
            outcomes[job] = outcome
            _announce(job, outcome, settings)
    except BrokenExecutor:
        why = RuntimeError(
            "A worker was killed, perhaps for want of memory. Lower --jobs."
        )
        for job in [x for x in jobs if x not in outcomes]:
            outcomes[job] = Outcome(error_line(why, job.source))
            _announce(job, outcomes[job], settings)
    if table is not None:
        write_table(
            table, [(x, outcomes[x]) for x in jobs], settings.overwrite, protected
        )
        print(one_line(f"Wrote {table}"))
    return FAILED if any(x.problem for x in outcomes.values()) else 0
