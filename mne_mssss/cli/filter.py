"""``mne-mssss filter``: the files that it reads and writes, and its work on each."""

import csv
import glob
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

from .._utils.arguments import Spelling, check_count, is_keyword, spelled
from .._utils.channels import find_names, names_where
from .._utils.log import call_context, listed, log, log_level, shows_progress, warn
from .._utils.mne_private import source_files
from ..fit.measurements import Run
from ..fit.run import apply_fit, fit_run, prepare_run
from ..fit.visit import WHY_TOGETHER, Visit, VisitFit, read_visit
from ..io.reading import (
    add_filename_to_error,
    derivative_stem,
    existing_file,
    first_split,
    is_bids_name,
    is_in_dataset,
    read_file,
    read_recording,
    read_with_side_files,
)
from ..io.writing import check_not_recording, check_output, staged
from ..movement.trajectory import CHPI
from ..options import Options, resolve_options
from ..quality.check import Verdict, verdict_on
from ..quality.report import fill_report
from ..stream.stream import write_raw
from .terminal import FAILED, error_line, one_line, plain_warnings, tolerate_console

_FILE_FLAGS = {
    "calibration": "fine-calibration file",
    "cross_talk": "cross-talk file",
    "head_pos": "head-position file",
    "destination": "destination file",
    "empty_room": "empty room",
    "extended_proj": "projector file",
    "noise_cov": "covariance",
    "forward": "forward solution",
    "protect": "dipole file",
    "bem": "BEM file",
    "trans": "trans file",
}
_KEYWORDS = {
    "noise_cov": ("otp", "sns", "baseline"),
    "destination": ("mean", "default"),
    "head_pos": ("chpi",),
}
TABLE_NAME = "maxwell_check.csv"
# New columns go last, for programs that read by position.
_COLUMNS = ("file", "verdict", "kept", "remainder", "reasons", "warnings", "detail")
_MOST_JOBS = 61 if sys.platform == "win32" else 1024  # Windows waits for no more


def expanded(words: Sequence[str]) -> list[str]:
    """Expand the wildcards that a shell has left, as on Windows.

    macOS puts a "._" file beside each one on a foreign disk. Those are passed over.
    """
    names = []
    for word in words:
        path = Path(word).expanduser()
        if path.exists() or not glob.has_magic(word):
            names.append(str(path) if word.startswith("~") else word)
        elif matches := sorted(glob.glob(str(path))):
            names += matches
        else:
            raise FileNotFoundError(f"No file matches {word}. Check the path.")
    return [x for x in names if not Path(x).name.startswith("._")] or names


def positions_for(count: int, words: Sequence[str], together: bool) -> list[str | None]:
    """Return the head-position file of each of so many inputs."""
    files = [None if word.lower() == "none" else word for word in words]
    if len(files) == 1 and is_keyword(files[0], CHPI):
        return files * count
    if len(files) in (0, count):
        return files or [None] * count
    if together or (count > 1 and len(files) > 1):
        raise ValueError(
            f"Give --head-pos once for each of the {count} runs, in their order. The "
            "word none stands for a run without one."
        )
    warn(
        f"There is not one --head-pos for each input, so {words[-1]} serves for all. "
        "Each recording has its own: give one for each, in their order."
    )
    return files[-1:] * count


@dataclass(frozen=True)
class Job:
    """One recording, and where its results go."""

    source: Path
    output: Path
    report: Path | None
    operator: Path | None
    head_pos: str | None
    positions: Path | None

    @property
    def targets(self) -> list[Path]:
        """Every file that the job writes."""
        files = self.output, self.report, self.operator, self.positions
        return [x for x in files if x is not None]


@dataclass(frozen=True)
class Outcome:
    """How a job went: the line that says what went wrong, or what was found."""

    problem: str | None = None
    verdict: Verdict | None = None
    warnings: Sequence[str] = ()


def side_files(arguments: dict[str, Any]) -> list[Path]:
    """Return the files that flags name, checked to be there."""
    files = []
    for name, what in _FILE_FLAGS.items():
        value = arguments.get(name)
        for word in value if name in ("bem", "head_pos") and value else [value]:
            is_path = isinstance(word, str) and word.lower() != "none"
            if is_path and not is_keyword(word, *_KEYWORDS.get(name, ())):
                files.append(existing_file(str(word), what))
    return [*files, *(part for file in files for part in later_parts(file))]


def split_bytes(size: str) -> int:
    """Return the bytes that ``--split-size`` stands for."""
    match = re.fullmatch(r"(\d*\.?\d+) ?([MG])B", size.upper())
    count = int(float(match[1]) * 2 ** {"M": 20, "G": 30}[match[2]]) if match else 0
    if not 2**20 < count <= 2**31:  # MNE keeps 1 MB of each file free
        raise ValueError(
            "--split-size must be over 1MB and at most 2GB, such as 500MB, not "
            f"{size!r}."
        )
    return count


def _default_names(source: Path) -> list[str]:
    """Return the names of the output, report, operator and positions in a folder."""
    if is_in_dataset(source):
        stem = derivative_stem(source)
        ends = "_meg.fif", "_report.html", "_maxwell.h5", "_headpos.pos"
        return [stem + x for x in ends]
    stem = Path(source.name.removesuffix(".gz")).stem.removesuffix("_raw")
    return [stem + x for x in ("_raw_sss.fif", "_report.html", "-maxwell.h5", ".pos")]


def _target(given: str | None, source: Path, name: str, several: bool) -> Path | None:
    if given is None:
        return None
    path = Path(given).expanduser()
    if path.is_dir():
        return path / name
    if not (path.exists() and source.exists() and path.samefile(source)):
        check_not_recording(path)  # OUT was forgotten
    if several:
        raise ValueError(f"With several inputs, {path} must be a folder that exists.")
    return path


def later_parts(path: Path) -> list[Path]:
    """Return the later files of a split recording."""
    if path.name.endswith((".fif", ".fif.gz")):
        with suppress(ValueError, OSError):  # reported when its turn comes
            return source_files(read_recording(path))[1:]
    return []


def plan_jobs(
    sources: Sequence[Path],
    outputs: Sequence[str | None],
    positions: Sequence[str | None],
) -> list[Job]:
    """Name the outputs of each input, from OUT and the flags that save more."""
    jobs = []
    for source, head_pos in zip(sources, positions, strict=True):
        output, report, operator, saved = (
            _target(given, source, name, len(sources) > 1)
            for given, name in zip(outputs, _default_names(source), strict=True)
        )
        assert output is not None
        if not output.name.endswith((".fif", ".fif.gz")):
            raise ValueError(f"The output {output} must end in .fif, or be a folder.")
        if report is not None and report.suffix not in (".html", ".htm"):
            raise ValueError(f"The report {report} must end in .html, or be a folder.")
        saved = None if head_pos is None else saved
        jobs.append(Job(source, output, report, operator, head_pos, saved))
    names = [str(target.resolve()) for job in jobs for target in job.targets]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(
            f"{listed(twice)} would be written twice. Filter inputs of the same name "
            "into different folders."
        )
    return jobs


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
        staged(path, overwrite, protected) as draft,
        draft.open("w", newline="", encoding="utf-8-sig") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(_COLUMNS)
        writer.writerows(_row(*row) for row in rows)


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
            clean, operator = apply_fit(fit_run(run, settings.options), run, False)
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
        arguments["extended_proj"] = read_file(arguments["extended_proj"], "proj")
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
