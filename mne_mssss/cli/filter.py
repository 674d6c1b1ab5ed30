"""``mne-mssss filter`` and ``mne-mssss apply``: their work on all the inputs."""

import sys
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from .._utils.arguments import Spelling, check_count, spelled
from .._utils.log import listed, log, log_level
from .._utils.process import one_line
from .._utils.threads import call_context
from ..fit.grouping import Visit, group_visits, read_visit
from ..fit.measurements import Run
from ..fit.options import resolve_options
from ..fit.visit import VisitFit
from ..forward.poses import MEAN
from ..io.reading import (
    add_filename_to_error,
    read_file,
    read_recording,
)
from ..io.writing import check_output
from ..operator.maxwell_operator import (
    read_maxwell_operator,
)
from ..study.outputs import Job
from ..study.workers import do_jobs
from .files import (
    expanded,
    find_inputs,
    plan_jobs,
    positions_for,
    side_files,
    split_bytes,
)
from .job import (
    Settings,
    attempt,
    check_outputs,
    logging_after,
    options_for,
    prepared_run,
)
from .terminal import CHECK_FAILED, FAILED, error_line, plain_warnings
from .verdicts import TABLE, TABLE_NAME, Outcome, write_table


def filter_arguments(flags: dict[str, Any], reads_files: bool = True) -> dict[str, Any]:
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
    for name in (
        arguments.keys() & {"extended_proj", "ext_patterns"} if reads_files else ()
    ):
        arguments[name] = read_file(arguments[name], "proj")
    return arguments


def _with_one_fit(jobs: list[Job], settings: Settings) -> Settings:
    """Fit one filter to the runs of a visit. One that cannot be read is left out."""
    runs: dict[Job, Run] = {}
    with logging_after("", settings):
        options = options_for(jobs[0], settings)
    for job in jobs:
        prefix = f"{job.source}: "
        with (
            suppress(*() if settings.together else (Exception,)),  # told in its turn
            logging_after(prefix, settings),
            plain_warnings(prefix),
            add_filename_to_error(job.source),
        ):
            runs[job] = prepared_run(job, settings, options)
            log(f"This is run {len(runs)}")
    if len(runs) < 2 and not settings.together:
        return settings
    with logging_after("", settings), call_context():
        common = VisitFit(list(runs.values()), options)
    return replace(settings, common=common, runs=runs)


def _can_write(job: Job, settings: Settings) -> bool:
    with suppress(ValueError, OSError):
        check_outputs(job, settings)
        return True
    return False


def _attempt_visit(
    jobs: list[Job], settings: Settings, n_jobs: int = 1
) -> Iterator[tuple[Job, Outcome]]:
    """Do the jobs of one visit. Runs that were written earlier still share its fit."""
    is_shared = len(jobs) > 1 or settings.together
    if is_shared and any(_can_write(job, settings) for job in jobs):
        try:
            with spelled(settings.spelling), plain_warnings():
                settings = _with_one_fit(jobs, settings)
        except Exception as error:
            problem = error_line(error)
            if not settings.together:
                names = listed([str(job.source) for job in jobs])
                problem = one_line(
                    f"{problem} These were taken as one visit: {names}. If they are "
                    "not, add --apart."
                )
            yield from ((job, Outcome(problem)) for job in jobs)
            return
    yield from do_jobs(partial(attempt, settings=settings), jobs, n_jobs)


def _whole_visit(jobs: list[Job], settings: Settings) -> list[tuple[Job, Outcome]]:
    return list(_attempt_visit(jobs, settings))


def _attempt_all(
    visits: list[list[Job]], settings: Settings, n_jobs: int
) -> Iterator[tuple[Job, Outcome]]:
    """Share the visits among the workers, or else the runs of the only one."""
    if n_jobs == 1 or len(visits) == 1:
        for jobs in visits:
            yield from _attempt_visit(jobs, settings, n_jobs)
        return
    for _, done in do_jobs(partial(_whole_visit, settings=settings), visits, n_jobs):
        yield from done


def _find_visits(jobs: list[Job], settings: Settings) -> list[list[Job]]:
    """Sort the inputs into visits, and say how."""
    known: dict[Job, Visit] = {}
    for job in jobs:
        # An input that cannot be read is reported in its turn.
        with suppress(*() if settings.together else (Exception,)), log_level("error"):
            known[job] = read_visit(read_recording(job.source), job.source)
    visits = group_visits(known, settings.together)
    with logging_after("", settings):
        for number, own in enumerate(visits, 1):
            names = ", ".join(str(job.source) for job in own)
            log(f"Visit {number} of {len(visits)}, with one fit: {names}")
    return [*visits, *([job] for job in jobs if job not in known)]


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
    own["capture"] = {
        k: flags.pop(f"motion_{k}") for k in ("trigger", "start", "body", "euler")
    }
    saved = [Path(flags.pop("saved")).expanduser()] if "saved" in flags else []
    for file in saved:
        edits = {name: flags.pop(name) for name in ("restore", "remove")}
        own["operator"] = read_maxwell_operator(file)
        if any(edits.values()):
            own["operator"] = own["operator"].edit(**edits)
    together, apart = (flags.pop(x, False) for x in ("together", "apart"))
    own["together"], captures = together, flags.pop("motion")
    if (sum(own["capture"][k] is not None for k in ("trigger", "start")) == 1) != bool(
        captures
    ):
        raise ValueError(
            "--motion goes with one of --motion-trigger and --motion-start."
        )
    arguments, positions = filter_arguments(flags), flags.get("head_pos", [])
    if together:
        arguments.setdefault("destination", MEAN)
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
    jobs = plan_jobs(sources, outputs, positions_for(sources, positions))
    paired = positions_for(sources, captures, "--motion")
    jobs = [replace(job, motion=x) for job, x in zip(jobs, paired, strict=True)]
    settings = Settings(
        arguments, protected=protected, spelling=spelling, several=len(jobs) > 1, **own
    )
    has_table = settings.check and settings.several
    table = Path(outputs[0]).expanduser() / TABLE_NAME if has_table else None
    if table is not None:
        check_output(table, settings.overwrite, TABLE, protected)
    outcomes, visits = dict[Job, Outcome](), [[job] for job in jobs]
    is_learned = options.solver.learns and not options.time.st_only
    if together or (settings.several and is_learned and not apart):
        visits = _find_visits(jobs, settings)
    try:
        for job, outcome in _attempt_all(visits, settings, n_jobs):
            if outcome.problem is None or outcome not in outcomes.values():
                _announce(job, outcome, settings)
            outcomes[job] = outcome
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
    if any(x.problem for x in outcomes.values()):
        return FAILED
    verdicts = [x.verdict for x in outcomes.values() if settings.check]
    return CHECK_FAILED if any(x is not None and not x.ok for x in verdicts) else 0
