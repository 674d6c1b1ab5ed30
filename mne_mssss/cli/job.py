"""What ``mne-mssss filter`` and ``mne-mssss apply`` do with one recording."""

import logging
import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import mne
from mne.io import BaseRaw
from mne.utils import logger

from .. import __version__
from .._utils.arguments import Spelling, arg, spelled
from .._utils.log import listed, log, log_level, shows_progress
from .._utils.mne_private import source_files
from .._utils.threads import call_context
from ..data.lazy import FilteredRaw
from ..fit.measurements import Run
from ..fit.options import Options, resolve_options
from ..fit.run import apply_fit, fit_run, prepare_run, with_header
from ..fit.visit import VisitFit
from ..io.bids import is_bids_name, read_with_side_files, site_files
from ..io.fif import write_draft
from ..io.reading import read_recording
from ..io.writing import all_or_nothing, final_name
from ..operator.applying import as_matched, prepare_data, run_filter
from ..operator.file import FRESH_OPERATOR, OPERATOR
from ..operator.maxwell_operator import (
    MaxwellOperator,
    fitted_of,
)
from ..operator.sharing import without_folders
from ..quality.check import Verdict, verdict_on
from ..quality.report import fill_report
from ..wearable.capture import MotionCapture, read_motion_capture
from .files import (
    POSITIONS,
    REPORT,
    Job,
)
from .terminal import error_line, one_line, plain_warnings
from .verdicts import Outcome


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
    # Whether the user has said which inputs are one visit, so that none may be missed.
    together: bool = False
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


def options_for(job: Job, settings: Settings) -> Options:
    """Return the options, with the dataset's calibration where no flag names one."""
    found = {
        k: x for k, x in site_files(job.source).items() if k not in settings.arguments
    }
    for name, file in found.items():
        log(one_line(f"Using {file} as {arg(name)}"))
    return resolve_options(found | settings.arguments)


def check_outputs(job: Job, settings: Settings) -> None:
    """Refuse a job if any of its files cannot be written."""
    is_edited = bool(settings.operator and fitted_of(settings.operator).record.changes)
    job.check_outputs(settings.overwrite, settings.protected, is_edited)


def _open_input(job: Job, settings: Settings) -> tuple[BaseRaw, MotionCapture | None]:
    raw = read_with_side_files(job.source)
    _check_split_size(raw, settings.split_size)
    if job.motion is None:
        return raw, None
    return raw, read_motion_capture(job.motion, raw, **settings.capture)


def prepared_run(job: Job, settings: Settings, options: Options) -> Run:
    """Return a job's recording, after the steps that come before the fit."""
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
        if settings.common is not None and job in settings.runs:
            return (run := settings.runs[job]).inst, *settings.common.filter_run(
                run, False
            )
        run = prepared_run(job, settings, options := options_for(job, settings))
        return run.inst, *apply_fit(fit_run(run, options), run, False)


def filter_file(job: Job, settings: Settings, warnings: list[str]) -> Verdict | None:
    """Write all of one recording's outputs, or none; return any verdict on it."""
    check_outputs(job, settings)
    raw, clean, operator = _filtered(job, settings)
    fitted, derivative = fitted_of(operator, all_bands=True), job.derivative
    if settings.common is not None:  # those of the fit were given before this job
        warnings += [x for x in fitted.record.warnings if x not in warnings]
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


@contextmanager
def logging_after(prefix: str, settings: Settings) -> Iterator[None]:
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


def attempt(job: Job, settings: Settings) -> Outcome:
    """Do one job, whatever goes wrong."""
    prefix, warnings = f"{job.source}: ", list[str]()
    try:
        with (
            logging_after(prefix * settings.several, settings),
            spelled(settings.spelling),
            plain_warnings(prefix, warnings),
        ):
            verdict = filter_file(job, settings, warnings)
    except Exception as error:
        others = [] if settings.several else [*job.targets, *settings.protected]
        problem = error_line(error, job.source, others)
        return Outcome(problem, warnings=warnings)
    return Outcome(None, verdict, warnings)
