"""Filtering a whole study."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from .._utils.arguments import Spelling, arg, check_count, in_python
from .._utils.log import listed, log
from .._utils.threads import call_context
from .._utils.types import PathLike, Verbose
from ..fit.options import resolve_options, uses_empty_room
from ..io.bids import DESCRIPTION, read_json
from ..io.derivatives import ignore_our_files
from ..movement.trajectory import CHPI
from .figures import Row, with_statuses
from .plan import PlannedVisit, plan_study
from .session import SessionOptions
from .summary import write_summary
from .visit import Study, do_visit, failed_row
from .workers import do_jobs, do_on_cluster

# Each visit has its own of these, and the results are files.
_OF_ONE_RUN = ("motion", "dev_head_t", "dig", "preload", "return_operator", "st_only")


def _plain(name: str, value: Any) -> Any:
    """Return a value that is written alike in every call, and holds in any folder."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(name, x) for x in value]
    if isinstance(value, str | os.PathLike):
        path = Path(value).expanduser()
        is_path = isinstance(value, os.PathLike) or path.suffix or len(path.parts) > 1
        return str(path.absolute()) if is_path and path.exists() else os.fspath(value)
    if value is None or isinstance(value, int | float):
        return value
    raise TypeError(
        f"For a study, {arg(name)} must be numbers, text or a path, and not "
        f"{type(value).__name__}. Save it to a file, and pass the path."
    )


def _check_folder(root: Path, out: Path) -> None:
    """Refuse a folder whose files could be another's."""
    is_inside = out.is_relative_to(root) and out.relative_to(root).parts[:1] != (
        "derivatives",
    )
    if is_inside or out == root / "derivatives":
        raise ValueError(
            f"The output {out} would be mixed with the data set. Name a folder of its "
            f"own, such as {root / 'derivatives' / 'mssss'}."
        )
    if (out / DESCRIPTION).is_file():
        made_by = read_json(out / DESCRIPTION).get("GeneratedBy", ())
        is_foreign = not any(x.get("Name") == "mne-mssss" for x in made_by)
    else:
        is_ours = (out / ".mne-mssss.lock").exists() or (out / ".bidsignore").exists()
        is_foreign = not is_ours and any(
            not x.name.startswith(".") for x in out.glob("*")
        )
    if is_foreign:
        raise ValueError(
            f"The folder {out} holds files that are not of mne-mssss. Name a new or an "
            "empty one."
        )


def read_study(
    bids_root: PathLike,
    out: PathLike,
    subjects: str | Sequence[str] | None,
    tasks: str | Sequence[str] | None,
    arguments: dict[str, Any],
    spelling: Spelling = in_python,
) -> tuple[Study, list[PlannedVisit]]:
    """Check a call's arguments, and return its plan."""
    given = {
        name: _plain(name, x) for name, x in ({"method": "auto"} | arguments).items()
    }
    session = SessionOptions.taken_from(given)
    if refused := [arg(x) for x in _OF_ONE_RUN if given.get(x) not in (None, False)]:
        raise ValueError(f"A study cannot take {listed(refused)}. Leave that out.")
    if given.get("head_pos") not in (None, CHPI):
        raise ValueError(
            f"For a study, {arg('head_pos')} is chpi, which follows the coils wherever "
            "they were on, or none."
        )
    room = {"empty_room": "the data set's"} if uses_empty_room(given) else {}
    resolve_options(room | given)
    root, folder = (Path(x).expanduser().resolve() for x in (bids_root, out))
    names = (
        [x] if isinstance(x, str) else list(map(str, x or ()))
        for x in (subjects, tasks)
    )
    visits = plan_study(root, session, *names)
    _check_folder(root, folder)
    return Study(folder, given, session, spelling), visits


def _do_all(
    study: Study, visits: Sequence[PlannedVisit], n_jobs: int, scheduler: str | None
) -> Iterator[tuple[PlannedVisit, list[Row] | BaseException]]:
    """Yield each visit as it ends, with its rows or with what has ended it."""
    work, left = partial(do_visit, study), {x.name: x for x in visits}
    if scheduler is not None and visits:
        yield from do_on_cluster(work, visits, scheduler)
        return
    try:
        for visit, rows in do_jobs(work, visits, n_jobs):
            yield left.pop(visit.name), rows
    except BrokenExecutor:
        why = (
            "A worker was killed, perhaps for want of memory. Lower the number of jobs."
        )
        yield from ((x, RuntimeError(why)) for x in left.values())


def summarise(study: Study, root: Path) -> list[Row]:
    """Write the table and the report of every visit that has been done in a folder."""
    # Other commands may be writing into the same folder.
    with FileLock(study.out / ".mne-mssss.lock"):
        ignore_our_files(study.out)
        files = sorted(
            [
                *study.out.glob("sub-*/meg/*_visit.json"),
                *study.out.glob("sub-*/ses-*/meg/*_visit.json"),
            ]
        )
        records = [read_json(x) for x in files]
        for record in records:
            record["rows"] = [
                x for x in record["rows"] if (root / x["filename"]).exists()
            ]
        return write_summary(study.out, [x for x in records if x["rows"]])


def run_study(
    study: Study,
    visits: Sequence[PlannedVisit],
    n_jobs: int,
    scheduler: str | None,
    only_sums_up: bool = False,
) -> list[Row]:
    """Do the visits that are not up to date, and return the rows of the whole table."""
    check_count("n_jobs", n_jobs, 1, 1024)
    study.out.mkdir(parents=True, exist_ok=True)
    with FileLock(study.out / ".mne-mssss.lock"):
        ignore_our_files(study.out)
    left = [x for x in visits if not study.is_done(x)]
    log(f"{len(visits) - len(left)} of {len(visits)} visits are up to date")
    left = [] if only_sums_up else left
    for count, (visit, rows) in enumerate(_do_all(study, left, n_jobs, scheduler), 1):
        if isinstance(rows, BaseException):
            rows = [failed_row(visit, x, str(rows)) for x in visit.runs]
            study.save_record(visit, {"key": None, "rows": rows})
        statuses = ", ".join(x["status"] for x in with_statuses(rows))
        log(f"Done {count} of {len(left)}: {visit.name} ({statuses})")
    return summarise(study, visits[0].root)


def filter_study(
    bids_root: PathLike,
    out: PathLike,
    *,
    subjects: str | Sequence[str] | None = None,
    tasks: str | Sequence[str] | None = None,
    n_jobs: int = 1,
    scheduler: str | None = None,
    verbose: Verbose = None,
    **arguments: Any,
) -> list[Row]:
    """Filter every visit of a BIDS data set, and tell whom to look at.

    Each visit gets one fit, with its empty room, fine calibration, cross-talk, head
    coils and motion captures. A run that fails is recorded, and the others go on.
    Called again, it does only the visits whose files, arguments, edits or version have
    changed.

    Parameters
    ----------
    bids_root : path-like
        The data set, which is not modified.
    out : path-like
        The folder of the derivative. It also gets ``quality.tsv`` and ``report.html``.
    subjects, tasks : str | list of str | None
        The labels of those to filter. None is all.
    n_jobs : int
        The visits to do at once, on this machine.
    scheduler : str | None
        In its place: the address of a Dask cluster that shares the file system.
    verbose : bool | str | int | None
        MNE's log level for this call.
    **arguments
        Those of :func:`maxwell_filter_runs`, as numbers, text or paths, with
        ``method="auto"`` as the default. ``head_pos=None`` does not follow the coils.
        For wearable sessions: ``calibration_task`` with ``coils``, ``drive`` and
        ``trigger``; ``head_task`` with ``frequencies`` or ``head_drive``; and
        ``motion_trigger`` and ``motion_body``.

    Returns
    -------
    rows : list of dict
        Those of ``quality.tsv``, with None for a figure that a run lacks.
        ``pandas.DataFrame(rows)`` makes a table of them.

    Examples
    --------
    >>> import mne_mssss as ms
    >>> ms.filter_study("nowhere", "out")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    ValueError: ... is no BIDS data set: ...
    """
    with call_context(verbose):
        study, visits = read_study(bids_root, out, subjects, tasks, arguments)
        return run_study(study, visits, n_jobs, scheduler)
