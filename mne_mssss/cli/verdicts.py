"""How each job of a command went, and the table of their verdicts."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..io.writing import as_text, kind_by_contents, staged
from ..quality.check import Verdict
from ..study.outputs import Job

TABLE_NAME = "maxwell_check.csv"
TABLE = kind_by_contents("table of verdicts", rb"(\xef\xbb\xbf)?file,verdict,")
_COLUMNS = ("file", "verdict", "kept", "remainder", "reasons", "warnings", "detail")


@dataclass(frozen=True)
class Outcome:
    """How a job went: the line that says what went wrong, or what was found."""

    problem: str | None = None
    verdict: Verdict | None = None
    warnings: Sequence[str] = ()


def _row(job: Job, outcome: Outcome) -> list[str]:
    verdict, warnings = outcome.verdict, as_text(" ".join(outcome.warnings))
    name = as_text(job.source)
    if verdict is None:
        return [name, "error", "", "", as_text(outcome.problem), warnings, ""]
    figures = verdict.kept, verdict.remainder, verdict.detail
    kept, remainder, detail = (f"{x:.3f}" for x in figures)
    word, why = "pass" if verdict.ok else "fail", as_text(" ".join(verdict.reasons))
    return [name, word, kept, remainder, why, warnings, detail]


def write_table(
    path: Path,
    rows: Sequence[tuple[Job, Outcome]],
    overwrite: bool,
    protected: Sequence[Path],
) -> None:
    """Write a row for each file, all or nothing."""
    with (
        staged(path, overwrite, TABLE, protected) as draft,
        draft.open("w", newline="", encoding="utf-8-sig") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(_COLUMNS)
        writer.writerows(_row(*row) for row in rows)
