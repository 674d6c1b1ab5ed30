"""``mne-mssss filter``."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
from threadpoolctl import threadpool_limits

from .._log import listed, log
from .._mne_private import source_files
from .._names import find_names, names_where
from ..filtering import maxwell_filter_extended, resolve_options
from ..io.protection import check_not_recording, check_output
from ..io.reading import existing_file, read_recording
from ..io.writing import staged
from ..noise.bad_channels import find_bad_channels
from ..options import check_count
from ..processing.output import write_raw
from . import FAILED, error_line, one_line, plain_warnings


@dataclass(frozen=True)
class Settings:
    """What all the files of one command have in common."""

    arguments: dict[str, Any]
    bads: list[str]
    auto_bad: bool
    overwrite: bool
    split_size: str
    quiet: bool
    protected: list[Path]


@dataclass(frozen=True)
class Job:
    """One recording, and where its results go."""

    source: Path
    output: Path
    report: Path | None
    operator: Path | None

    @property
    def targets(self) -> list[Path]:
        """Every file that the job writes."""
        return [x for x in (self.output, self.report, self.operator) if x is not None]


def _filter_arguments(flags: dict[str, Any]) -> dict[str, Any]:
    """Turn flags into the arguments of maxwell_filter_extended."""
    arguments = dict(flags)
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
        file = existing_file(arguments["extended_proj"], "projector file")
        arguments["extended_proj"] = mne.read_proj(file, verbose="error")
    resolve_options(arguments)
    return arguments


def _target(given: str | None, source: Path, ending: str, several: bool) -> Path | None:
    if given is None:
        return None
    path = Path(given).expanduser()
    if path.is_dir():
        stem = Path(source.name.removesuffix(".gz")).stem.removesuffix("_raw")
        return path / f"{stem}{ending}"
    check_not_recording(path)
    if several:
        raise ValueError(f"With several inputs, {path} must be a folder that exists.")
    return path


def _parts(path: Path) -> list[Path]:
    """Return the later files of a split recording."""
    if path.name.endswith((".fif", ".fif.gz")):
        with suppress(ValueError, OSError):  # reported when its turn comes
            return source_files(read_recording(path))[1:]
    return []


def _plan_jobs(sources: Sequence[Path], outputs: Sequence[str | None]) -> list[Job]:
    jobs = []
    for source in sources:
        endings = ("_raw_sss.fif", "_report.html", "-maxwell.h5")
        output, report, operator = (
            _target(given, source, ending, len(sources) > 1)
            for given, ending in zip(outputs, endings, strict=True)
        )
        assert output is not None
        if not output.name.endswith((".fif", ".fif.gz")):
            raise ValueError(f"The output {output} must end in .fif, or be a folder.")
        if report is not None and report.suffix not in (".html", ".htm"):
            raise ValueError(f"The report {report} must end in .html, or be a folder.")
        jobs.append(Job(source, output, report, operator))
    names = [str(target.resolve()) for job in jobs for target in job.targets]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(
            f"{listed(twice)} would be written twice. Filter inputs of the same name "
            "into different folders."
        )
    return jobs


def _mark_bads(raw: mne.io.BaseRaw, settings: Settings) -> None:
    rows = find_names(settings.bads, raw.ch_names)
    if unknown := names_where(settings.bads, rows < 0):
        raise ValueError(f"--bads names {listed(unknown)}, which the recording lacks.")
    raw.info["bads"] = list(
        dict.fromkeys(raw.info["bads"] + [raw.ch_names[r] for r in rows])
    )
    if settings.auto_bad:
        noisy, flat = find_bad_channels(raw)
        raw.info["bads"] += noisy + flat


def _filter_file(job: Job, settings: Settings) -> None:
    for target in job.targets:
        check_output(target, settings.overwrite, settings.protected)
    raw = read_recording(job.source)
    protected = settings.protected + source_files(raw)
    _mark_bads(raw, settings)
    wants_operator = job.report is not None or job.operator is not None
    result = maxwell_filter_extended(
        raw, preload=False, return_operator=wants_operator, **settings.arguments
    )
    operator: Any
    clean, operator = result if wants_operator else (result, None)
    write_raw(
        clean, job.output, protected, settings.overwrite, split_size=settings.split_size
    )
    if job.operator is not None:
        with staged(job.operator, settings.overwrite, protected) as draft:
            operator.save(draft)
    if job.report is not None:
        from ..report import add_to_report

        report = mne.Report(title="Maxwell filter", verbose="error")
        add_to_report(report, raw, clean, operator)
        with staged(job.report, settings.overwrite, protected) as draft:
            report.save(draft, open_browser=False, verbose="error")
    log(one_line(f"Wrote {listed([str(target) for target in job.targets])}"))


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Treat a request to terminate like Ctrl-C, so that drafts are removed."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _attempt(job: Job, settings: Settings) -> str | None:
    """Do one job; return what went wrong, if anything did."""
    level = "warning" if settings.quiet else "info"
    try:
        with mne.use_log_level(level), plain_warnings(f"{job.source}: "):
            _filter_file(job, settings)
    except Exception as error:
        return error_line(error, job.source)
    return None


def _start_worker(n_threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent passes it on
    threadpool_limits(n_threads)


def _attempt_in_worker(job: Job, settings: Settings) -> str | None:
    try:
        with _stopping_cleanly():
            return _attempt(job, settings)
    except KeyboardInterrupt:
        os._exit(FAILED)  # or the pool would hand this worker the next file


def _attempt_all(
    jobs: list[Job], settings: Settings, n_jobs: int
) -> Iterator[str | None]:
    if n_jobs == 1:
        yield from (_attempt(job, settings) for job in jobs)
        return
    n_threads = max(1, (os.cpu_count() or 1) // n_jobs)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(n_jobs, context, _start_worker, (n_threads,)) as pool:
        try:
            futures = {
                pool.submit(_attempt_in_worker, job, settings): job for job in jobs
            }
            for future in as_completed(futures):
                error = future.exception()
                yield (
                    error_line(error, futures[future].source)
                    if error
                    else future.result()
                )
        except KeyboardInterrupt:
            for worker in multiprocessing.active_children():
                worker.terminate()
            raise


def run_filter(flags: dict[str, Any]) -> int:
    """Filter each input; one that fails does not stop the others."""
    sources = [Path(name).expanduser() for name in flags.pop("inputs")]
    outputs = [flags.pop(name) for name in ("output", "report", "operator")]
    n_jobs = flags.pop("jobs")
    check_count("--jobs", n_jobs, 1, 1024)
    own = {
        k: flags.pop(k)
        for k in ("bads", "auto_bad", "overwrite", "split_size", "quiet")
    }
    words = [
        x
        for value in flags.values()
        for x in (value if isinstance(value, list) else [value])
    ]
    side_files = [
        Path(x).expanduser() for x in words if isinstance(x, str) and os.path.isfile(x)
    ]
    arguments = _filter_arguments(flags)
    # A wildcard also catches the later files of split recordings.
    later = {part.resolve() for source in sources for part in _parts(source)}
    if flags.get("empty_room"):
        side_files += _parts(Path(flags["empty_room"]))
    jobs = _plan_jobs([x for x in sources if x.resolve() not in later], outputs)
    settings = Settings(arguments, protected=[*sources, *later, *side_files], **own)
    failed = False
    with _stopping_cleanly():
        for problem in _attempt_all(jobs, settings, min(n_jobs, len(jobs))):
            if problem is not None:
                print(problem, file=sys.stderr)
                failed = True
    return FAILED if failed else 0
