"""``mne-mssss filter``."""

import logging
import math
import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import mne
from mne.utils import logger
from threadpoolctl import threadpool_limits

from .._utils.arguments import Spelling, check_count, spelled
from .._utils.channels import find_names, names_where
from .._utils.log import listed, log, log_level, warn
from .._utils.mne_private import source_files
from .._utils.threads import call_context, shows_progress
from ..fit.measurements import Run
from ..fit.run import apply_fit, fit_run, prepare_run
from ..fit.visit import WHY_TOGETHER, Visit, VisitFit, read_visit
from ..io.bids import first_split, is_bids_name, read_with_side_files
from ..io.reading import add_filename_to_error, read_projectors, read_recording
from ..io.writing import check_output, staged
from ..options import Options, resolve_options
from ..quality.check import Verdict, verdict_on
from ..quality.report import fill_report
from ..stream.lazy import write_raw
from .jobs import (
    TABLE_NAME,
    Job,
    Outcome,
    expanded,
    later_parts,
    plan_jobs,
    positions_for,
    side_files,
    split_bytes,
    write_table,
)
from .terminal import FAILED, error_line, one_line, plain_warnings, tolerate_console

_MOST_JOBS = 61 if sys.platform == "win32" else 1024  # Windows waits for no more


@dataclass(frozen=True)
class Settings:
    """What all the files of one command have in common."""

    options: Options
    bads: list[str]
    check: bool
    overwrite: bool
    split_size: int
    quiet: bool
    protected: list[Path]
    spelling: Spelling
    several: bool
    # For runs that share one fit: the fit, and each run as it is to be filtered.
    common: VisitFit | None = None
    runs: Mapping[Job, Run] = field(default_factory=dict)


def _mark_bads(raw: mne.io.BaseRaw, settings: Settings) -> None:
    rows = find_names(settings.bads, raw.ch_names)
    if unknown := names_where(settings.bads, rows < 0):
        raise ValueError(f"--bads names {listed(unknown)}, which the recording lacks.")
    named = [raw.ch_names[row] for row in rows]
    raw.info["bads"] = list(dict.fromkeys(raw.info["bads"] + named))


def _check_split_size(raw: mne.io.BaseRaw, size: int) -> None:
    buffer = 4 * raw.info["nchan"] * raw.buffer_size_sec * raw.info["sfreq"]
    if size < (least := 2**20 + buffer + 2000 * raw.info["nchan"]):
        raise ValueError(
            f"--split-size is too small for this recording. Give at least "
            f"{math.ceil(least / 2**20)}MB."
        )


def open_input(job: Job, settings: Settings) -> Run:
    """Return a job's recording, prepared, if the outputs can be written."""
    for target in {*job.targets, first_split(job.output)}:
        check_output(target, settings.overwrite, settings.protected)
    raw = read_with_side_files(job.source)
    _check_split_size(raw, settings.split_size)
    _mark_bads(raw, settings)
    with call_context():
        return prepare_run(raw, job.head_pos, settings.options)


def filter_file(job: Job, settings: Settings, warnings: list[str]) -> Verdict | None:
    """Write one recording's outputs; return its verdict, if it was checked."""
    run = settings.runs.get(job) or open_input(job, settings)
    with call_context():
        if settings.common is None:
            clean, operator = apply_fit(
                fit_run(run, settings.options), run, preload=False
            )
        else:
            clean, operator = settings.common.filter_run(run, preload=False)
    raw = run.inst
    protected = settings.protected + source_files(raw)
    first, *_ = write_raw(
        clean,
        job.output,
        protected,
        settings.overwrite,
        split_size=settings.split_size,
        split_naming="bids" if is_bids_name(job.output) else "neuromag",
    )
    del clean  # its memory is free for the check
    if job.positions is not None and run.trajectory is not None:
        with staged(job.positions, settings.overwrite, protected) as draft:
            mne.chpi.write_head_pos(draft, run.trajectory.as_table(raw))
    if job.operator is not None:
        with staged(job.operator, settings.overwrite, protected) as draft:
            operator.save(draft)
    verdict = verdict_on(raw, operator) if settings.check or job.report else None
    if job.report is not None and verdict is not None:
        with log_level("warning"):
            report = mne.Report(title="Maxwell filter")
            fill_report(
                report, (raw, read_recording(first)), operator, verdict, warnings
            )
            with staged(job.report, settings.overwrite, protected) as draft:
                report.save(draft, open_browser=False)
    written = [job.output.with_name(first.name), *job.targets[1:]]
    log(one_line(f"Wrote {listed([str(target) for target in written])}"))
    return verdict


def _filter_options(flags: dict[str, Any]) -> Options:
    """Turn flags into the options of the filter; head positions go with each job."""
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
        arguments["extended_proj"] = read_projectors(arguments["extended_proj"])
    return resolve_options(arguments)


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Treat a request to terminate like Ctrl-C, so that drafts are removed."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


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
    for number, job in enumerate(jobs, 1):
        prefix = f"{job.source}: "
        with (
            _logging(prefix, settings),
            plain_warnings(prefix),
            add_filename_to_error(job.source),
        ):
            log(f"This is run {number}")
            runs[job] = open_input(job, settings)
    # Nothing else is printed meanwhile, so a bar has its line.
    with _logging("", replace(settings, several=False)), call_context():
        common = VisitFit(list(runs.values()), settings.options)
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


def _start_worker(n_threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent passes it on
    threadpool_limits(n_threads)
    tolerate_console()


def _attempt_in_worker(job: Job, settings: Settings) -> Outcome:
    try:
        with _stopping_cleanly():
            return _attempt(job, settings)
    except KeyboardInterrupt:
        os._exit(FAILED)  # or the pool would hand this worker the next file


def _attempt_all(
    jobs: list[Job], settings: Settings, n_jobs: int
) -> Iterator[tuple[Job, Outcome]]:
    if n_jobs == 1:
        yield from ((job, _attempt(job, settings)) for job in jobs)
        return
    n_threads = max(1, (os.cpu_count() or 1) // n_jobs)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(n_jobs, context, _start_worker, (n_threads,)) as pool:
        try:
            futures = {pool.submit(_attempt_in_worker, x, settings): x for x in jobs}
            for future in as_completed(futures):
                job = futures[future]
                if error := future.exception():
                    yield job, Outcome(error_line(error, job.source))
                else:
                    yield job, future.result()
        except KeyboardInterrupt:
            for worker in multiprocessing.active_children():
                worker.terminate()
            raise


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
    sources = [Path(name) for name in expanded(flags.pop("inputs"))]
    if "head_pos" in flags:
        flags["head_pos"] = expanded(flags["head_pos"])
    outputs = [flags.pop(x) for x in ("output", "report", "operator", "save_head_pos")]
    _, report, operator, saved_positions = outputs
    n_jobs = flags.pop("jobs")
    check_count("--jobs", n_jobs, 1, 1024)
    own = {k: flags.pop(k) for k in ("bads", "check", "overwrite", "quiet")}
    own["split_size"] = split_bytes(flags.pop("split_size"))
    together = flags.pop("together")
    options, positions = _filter_options(flags), flags.get("head_pos", [])
    if options.time.st_only and (report or operator):
        raise ValueError(
            "--st-only applies no spatial filter, so there is nothing for --operator "
            "or --report to hold. Leave one of them out."
        )
    if saved_positions and not positions:
        raise ValueError("--save-head-pos needs positions. Add --head-pos chpi.")
    # A wildcard also catches the later files of split recordings.
    later = {part.resolve() for source in sources for part in later_parts(source)}
    protected = [*sources, *later, *side_files(flags)]
    sources = [x for x in sources if x.resolve() not in later]
    jobs = plan_jobs(sources, outputs, positions_for(len(sources), positions, together))
    settings = Settings(
        options, protected=protected, spelling=spelling, several=len(jobs) > 1, **own
    )
    has_table = settings.check and settings.several
    table = jobs[0].output.with_name(TABLE_NAME) if has_table else None
    if table is not None:
        check_output(table, settings.overwrite, protected)
    outcomes = {}
    with _stopping_cleanly():
        if together:
            settings = _with_one_fit(jobs, settings)
        elif settings.several and options.solver.learns:
            _warn_of_separate_fits(jobs)
        for job, outcome in _attempt_all(
            jobs, settings, min(n_jobs, len(jobs), _MOST_JOBS)
        ):
            outcomes[job] = outcome
            _announce(job, outcome, settings)
    if table is not None:
        write_table(
            table, [(x, outcomes[x]) for x in jobs], settings.overwrite, protected
        )
        print(one_line(f"Wrote {table}"))
    return FAILED if any(x.problem for x in outcomes.values()) else 0
