"""``mne-mssss filter``: its work on each recording, alone or in several processes."""

import csv
import logging
import math
import multiprocessing
import os
import re
import signal
import sys
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import mne
from mne.utils import logger
from threadpoolctl import threadpool_limits

from .. import __version__
from .._utils.arguments import Spelling, arg, check_count, spelled
from .._utils.channels import find_names
from .._utils.log import listed, log, log_level, shows_progress, warn
from .._utils.mne_private import set_info, source_files
from .._utils.threads import call_context
from ..data.lazy import FilteredRaw
from ..fit.measurements import Run
from ..fit.options import Options, resolve_options
from ..fit.run import apply_fit, fit_run, prepare_run
from ..fit.visit import WHY_TOGETHER, Visit, VisitFit, read_visit
from ..forward.poses import read_destination
from ..io.bids import (
    is_bids_name,
    read_with_side_files,
    site_files,
)
from ..io.derivatives import describe_dataset, write_sidecars
from ..io.fif import write_draft
from ..io.reading import (
    add_filename_to_error,
    read_digitisation,
    read_file,
    read_recording,
)
from ..io.writing import (
    STOP_SIGNALS,
    all_or_nothing,
    check_output,
    kind_by_contents,
    staged,
)
from ..operator.file import OPERATOR
from ..operator.maxwell_operator import MaxwellOperator
from ..quality.check import Verdict, verdict_on
from ..quality.report import fill_report
from ..wearable.capture import read_motion_capture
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
    share_one_heap,
    tolerate_console,
)

TABLE_NAME = "maxwell_check.csv"
_TABLE = kind_by_contents("table of verdicts", rb"(\xef\xbb\xbf)?file,verdict,")
# New columns go last, for programs that read by position.
_COLUMNS = ("file", "verdict", "kept", "remainder", "reasons", "warnings", "detail")
_MOST_JOBS = 61 if sys.platform == "win32" else 1024  # Windows waits for no more


@dataclass(frozen=True)
class Outcome:
    """How a job went: the line that says what went wrong, or what was found."""

    problem: str | None = None
    verdict: Verdict | None = None
    warnings: Sequence[str] = ()


def _as_text(text: object) -> str:
    """Keep a spreadsheet from running a name or a message as a formula."""
    line = one_line(text)
    return f"'{line}" if line.startswith(("=", "+", "-", "@")) else line


def _row(job: Job, outcome: Outcome) -> list[str]:
    verdict, warnings = outcome.verdict, _as_text(" ".join(outcome.warnings))
    name = _as_text(job.source)
    if verdict is None:
        return [name, "error", "", "", _as_text(outcome.problem), warnings, ""]
    figures = verdict.kept, verdict.remainder, verdict.detail
    kept, remainder, detail = (f"{x:.3f}" for x in figures)
    word, why = "pass" if verdict.ok else "fail", _as_text(" ".join(verdict.reasons))
    return [name, word, kept, remainder, why, warnings, detail]


def write_table(
    path: Path,
    rows: Sequence[tuple[Job, Outcome]],
    overwrite: bool,
    protected: Sequence[Path],
) -> None:
    """Write a row for each file, all or nothing."""
    with (
        staged(path, overwrite, _TABLE, protected) as draft,
        draft.open("w", newline="", encoding="utf-8-sig") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(_COLUMNS)
        writer.writerows(_row(*row) for row in rows)


@dataclass(frozen=True)
class Settings:
    """What all the files of one command have in common."""

    arguments: dict[str, Any]
    bads: list[str]
    check: bool
    overwrite: bool
    split_size: int
    quiet: bool
    protected: list[Path]
    spelling: Spelling
    several: bool
    # The flags that say how to read a motion capture, and where the head is.
    capture: Mapping[str, Any]
    head: Mapping[str, str | None]
    # For runs that share one fit: the fit, and each run as it is to be filtered.
    common: VisitFit | None = None
    runs: Mapping[Job, Run] = field(default_factory=dict)


def _named_channels(words: Sequence[str], names: list[str]) -> list[str]:
    """Return channels by their names, or by MaxFilter's numbers: 113 is MEG 0113."""
    numbers = {
        int(x[1]): x[0] for x in (re.fullmatch(r"MEG ?(\d+)", y) for y in names) if x
    }
    found, unknown = [], []
    for word, row in zip(words, find_names(words, names), strict=True):
        parts = re.split(r"[ ,]+", word.strip(" ,"))
        if row >= 0:
            found.append(names[row])
        elif all(x.isdecimal() and int(x) in numbers for x in parts):
            found += [numbers[int(x)] for x in parts]
        else:
            unknown.append(word)
    if unknown:
        raise ValueError(f"--bads names {listed(unknown)}, which the recording lacks.")
    return found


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


def open_input(job: Job, settings: Settings, options: Options) -> Run:
    """Return a job's recording, prepared, if the outputs can be written."""
    job.check_outputs(settings.overwrite, settings.protected)
    raw = read_with_side_files(job.source)
    _check_split_size(raw, settings.split_size)
    named = _named_channels(settings.bads, raw.ch_names)
    raw.info["bads"] = list(dict.fromkeys(raw.info["bads"] + named))
    if (file := settings.head["dig"]) is not None:
        set_info(
            raw.info, dig=mne.channels.transform_to_head(read_digitisation(file)).dig
        )
    if (file := settings.head["dev_head_t"]) is not None:
        raw.info["dev_head_t"] = mne.Transform("meg", "head", read_destination(file))
    with call_context():
        motion = (
            None
            if job.motion is None
            else read_motion_capture(job.motion, raw, **settings.capture)
        )
        return prepare_run(raw, job.head_pos, options, motion=motion)


def _filtered(job: Job, settings: Settings) -> tuple[Run, FilteredRaw, MaxwellOperator]:
    with call_context():
        if settings.common is not None:
            return (run := settings.runs[job]), *settings.common.filter_run(run, False)
        run = open_input(job, settings, options := _options_for(job, settings))
        return run, *apply_fit(fit_run(run, options), run, False)


def filter_file(job: Job, settings: Settings, warnings: list[str]) -> Verdict | None:
    """Write all of one recording's outputs, or none; return any verdict on it."""
    run, clean, operator = _filtered(job, settings)
    raw, naming = run.inst, "bids" if is_bids_name(job.output) else "neuromag"
    with all_or_nothing(
        settings.overwrite, settings.protected + source_files(raw)
    ) as drafts:
        first, *_ = write_draft(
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
        write_sidecars(drafts, job.source, job.output, clean, step)
        del clean  # its memory is free for the check
        if job.positions is not None and run.trajectory is not None:
            with drafts.add(job.positions, POSITIONS) as draft:
                mne.chpi.write_head_pos(draft, run.trajectory.as_table(raw))
        if job.operator is not None:
            with drafts.add(job.operator, OPERATOR) as draft:
                operator.save(draft)
        verdict = verdict_on(raw, operator) if settings.check or job.report else None
        if job.report is not None and verdict is not None:
            with log_level("warning"):
                report = mne.Report(title="Maxwell filter")
                fill_report(
                    report, (raw, read_recording(first)), operator, verdict, warnings
                )
                with drafts.add(job.report, REPORT) as draft:
                    report.save(draft, open_browser=False)
    written = [job.output.with_name(first.name), *job.targets[1:]]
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
def _stopping_cleanly() -> Iterator[None]:
    """Treat termination and a closed terminal like Ctrl-C, which removes drafts."""
    # Under nohup, a closed terminal is to be ignored.
    numbers = [x for x in STOP_SIGNALS if signal.getsignal(x) is not signal.SIG_IGN]
    before = {x: signal.signal(x, signal.default_int_handler) for x in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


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
            runs[job] = open_input(job, settings, options)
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


def _start_worker(n_threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent passes it on
    threadpool_limits(n_threads)
    share_one_heap()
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
    sources, named = find_inputs(flags.pop("inputs"))
    outputs = [flags.pop(x) for x in ("output", "report", "operator", "save_head_pos")]
    _, report, operator, saved_positions = outputs
    n_jobs = flags.pop("jobs")
    check_count("--jobs", n_jobs, 1, 1024)
    own = {k: flags.pop(k) for k in ("bads", "check", "overwrite", "quiet")}
    own["split_size"] = split_bytes(flags.pop("split_size"))
    own["capture"] = {k: flags.pop(f"motion_{k}") for k in ("trigger", "start", "body")}
    own["head"] = {k: flags.pop(k) for k in ("dev_head_t", "dig")}
    together, captures = flags.pop("together"), flags.pop("motion")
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
        *named,
        *sources,
        *side_files(
            flags
            | own["head"]
            | {"head_pos": expanded(positions), "motion": expanded(captures)}
        ),
    ]
    jobs = plan_jobs(sources, outputs, positions_for(sources, positions, together))
    paired = positions_for(sources, captures, together, "--motion")
    jobs = [replace(job, motion=x) for job, x in zip(jobs, paired, strict=True)]
    settings = Settings(
        arguments, protected=protected, spelling=spelling, several=len(jobs) > 1, **own
    )
    has_table = settings.check and settings.several
    table = jobs[0].output.with_name(TABLE_NAME) if has_table else None
    if table is not None:
        check_output(table, settings.overwrite, _TABLE, protected)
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
            if outcome.problem is None:
                describe_dataset(job.source, job.output)
    if table is not None:
        write_table(
            table, [(x, outcomes[x]) for x in jobs], settings.overwrite, protected
        )
        print(one_line(f"Wrote {table}"))
    return FAILED if any(x.problem for x in outcomes.values()) else 0
