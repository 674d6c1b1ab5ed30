"""The files that a command reads and writes."""

import csv
import glob
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._utils.log import listed, warn
from .._utils.mne_private import source_files
from ..io.bids import derivative_stem, is_in_dataset
from ..io.reading import existing_file, read_recording
from ..io.writing import check_not_recording, staged
from ..movement.trajectory import asks_for_coils
from ..quality.check import Verdict
from .terminal import one_line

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
    if len(files) == 1 and asks_for_coils(files[0]):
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
            is_keyword = word in _KEYWORDS.get(name, ()) and not Path(word).is_file()
            if isinstance(word, str) and word.lower() != "none" and not is_keyword:
                files.append(existing_file(word, what))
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
