"""The files that a command reads and writes."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._utils.log import listed
from .._utils.mne_private import source_files
from ..io.bids import derivative_stem, is_in_dataset
from ..io.protection import check_not_recording
from ..io.reading import existing_file, read_recording
from ..quality.verdict import Verdict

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


def _usual_names(source: Path) -> list[str]:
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
            for given, name in zip(outputs, _usual_names(source), strict=True)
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
