"""``mne-mssss study``."""

import sys
from collections import Counter
from typing import Any

from .._utils.arguments import Spelling, check_count
from .._utils.log import log_level
from .._utils.process import one_line
from ..study.running import read_study, run_study
from .filter import filter_arguments
from .terminal import FAILED


def run_study_command(flags: dict[str, Any], spelling: Spelling) -> int:
    """Filter a study, or print its plan."""
    places = [flags.pop(x) for x in ("bids", "output", "subjects", "tasks")]
    n_jobs, scheduler, level = (flags.pop(x) for x in ("n_jobs", "scheduler", "level"))
    is_dry, is_quiet = flags.pop("dry_run"), flags.pop("quiet")
    check_count("--jobs", n_jobs, 1, 1024)
    still = {"head_pos": None} if flags.pop("no_head_pos") else {}
    arguments = filter_arguments(flags, reads_files=False) | still
    bids, output, subjects, tasks = places
    study, visits = read_study(bids, output, subjects, tasks, arguments, spelling)
    if is_dry:
        for visit in visits:
            print(f"{visit.name}: {'up to date' if study.is_done(visit) else 'to do'}")
            print("\n".join(f"  {one_line(x)}" for x in visit.describe()))
        return 0
    with log_level("warning" if is_quiet else "info"):
        rows = run_study(study, visits, n_jobs, scheduler, level == "group")
    own = {visit.relative(x.file) for visit in visits for x in visit.runs}
    rows = [x for x in rows if x["filename"] in own]
    for row in (x for x in rows if x["status"] != "ok"):
        line = f"{row['status']}: {row['filename']}: {row['reasons']}"
        print(one_line(line), file=sys.stderr if row["status"] == "failed" else None)
    counts = Counter(x["status"] for x in rows)
    total = ", ".join(f"{counts[x]} {x}" for x in ("ok", "review", "failed"))
    print(one_line(f"Runs: {total}. See {study.out / 'report.html'}"))
    return FAILED if counts["failed"] else 0
