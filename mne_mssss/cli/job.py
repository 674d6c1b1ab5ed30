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

from .._utils.arguments import Spelling, arg, spelled
from .._utils.log import listed, log, log_level, shows_progress
from .._utils.process import one_line
from .._utils.threads import call_context
from ..data.lazy import FilteredRaw
from ..fit.measurements import Run
from ..fit.options import Options, resolve_options
from ..fit.run import apply_fit, fit_run, prepare_run, with_header
from ..fit.visit import VisitFit
from ..io.bids import read_with_side_files, site_files
from ..operator.applying import as_matched, prepare_data, run_filter
from ..operator.maxwell_operator import (
    MaxwellOperator,
    fitted_of,
)
from ..quality.check import Verdict
from ..study.outputs import Job, Output, write_outputs
from ..wearable.capture import MotionCapture, read_motion_capture
from .terminal import error_line, plain_warnings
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
    fitted = fitted_of(operator, all_bands=True)
    if settings.common is not None:  # those of the fit were given before this job
        warnings += [x for x in fitted.record.warnings if x not in warnings]
    output = Output(raw, clean, operator, warnings)
    del clean  # its memory is free for the check
    rules = settings.overwrite, settings.protected, settings.split_size
    parts, verdict = write_outputs(job, output, *rules, settings.check)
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
