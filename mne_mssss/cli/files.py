"""Which files ``mne-mssss filter`` reads, how they pair, and which it writes."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._utils.arguments import is_keyword
from .._utils.log import listed, warn
from ..io.bids import is_bids_name, is_side_file
from ..io.derivatives import find_derivative
from ..io.reading import STARTS_OF_4D, existing_file, later_parts
from ..io.writing import check_not_recording
from ..movement.trajectory import CHPI
from ..study.outputs import Job, default_names

# What is left of a name without these says which run a file is of.
_KIND_WORDS = re.compile(
    r"raw|meg|t?sss|mc|quat|hp|motion|mocap|(head)?pos|(proc|split)-.*"
)
_FILE_FLAGS = {
    "calibration": "fine-calibration file",
    "cross_talk": "cross-talk file",
    "head_pos": "head-position file",
    "destination": "destination file",
    "empty_room": "empty room",
    "extended_proj": "projector file",
    "ext_patterns": "projector file",
    "prior": "forward solution",
    "noise_cov": "covariance",
    "forward": "forward solution",
    "protect": "dipole file",
    "bem": "BEM file",
    "trans": "trans file",
    "motion": "motion capture",
    "dev_head_t": "head-position file",
    "dig": "digitisation",
}


_KEYWORDS = {
    "noise_cov": ("otp", "sns", "baseline"),
    "destination": ("mean", "default"),
    "head_pos": ("chpi",),
}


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


def find_inputs(words: Sequence[str]) -> tuple[list[Path], list[Path]]:
    """Return the recordings that some words name, and all the files among them.

    A wildcard also catches side files of BIDS, and the later files of split recordings.
    """
    named = [Path(name) for name in expanded(words)]
    later = {part.resolve() for file in named for part in later_parts(file)}
    sources = [x for x in named if x.resolve() not in later and not is_side_file(x)]
    # BIDS names a 4D recording by its folder.
    sources = [
        x.parent if x.name.startswith(STARTS_OF_4D) and is_bids_name(x.parent) else x
        for x in sources
    ]
    return sources or named, [*named, *later]


def _run_name(path: Path) -> str:
    words = re.split(r"[_. ]", Path(path.name.removesuffix(".gz")).stem.lower())
    words = [re.sub(r"-(raw|(head)?pos)$", "", x) for x in words]
    return "_" + "".join(f"{x}_" for x in words if not _KIND_WORDS.fullmatch(x))


def _namesake(source: Path, files: Sequence[str]) -> str | None:
    """Return the one file that is named after a recording, if there is one."""
    own, names = _run_name(source), {x: _run_name(Path(x)) for x in files}
    found = [x for x, name in names.items() if name == own]
    if not found and own != "_":
        found = [
            x
            for x, name in names.items()
            if name != "_" and (own in name or name in own)
        ]
    beside = [x for x in found if Path(x).absolute().parent == source.absolute().parent]
    found = beside or found
    return found[0] if len(found) == 1 else None


def positions_for(
    sources: Sequence[Path],
    words: Sequence[str],
    flag: str = "--head-pos",
) -> list[str | None]:
    """Return each input's file of positions or poses: by name, or else as typed."""
    count, files = len(sources), expanded(words)
    if not files or (len(files) == 1 and is_keyword(files[0], CHPI)):
        return [files[0] if files else None] * count
    paired = [_namesake(source, files) for source in sources]
    is_wildcard = any(
        glob.has_magic(x) and not Path(x).expanduser().exists() for x in words
    )
    if (
        None not in paired
        and len(set(paired)) == count
        and (is_wildcard or len(files) == count)
    ):
        if not is_wildcard and paired != files:
            warn(
                f"The files of {flag} are not in the inputs' order, and are "
                "paired with them by name."
            )
        return paired
    if is_wildcard and max(count, len(files)) > 1:
        alone = [
            str(x)
            for x, own in zip(sources, paired, strict=True)
            if own is None or paired.count(own) > 1
        ]
        raise ValueError(
            f"No one file of {flag} is named after {listed(alone)}. Name each as "
            f"its recording, such as run1.pos for run1_raw.fif, or give {flag} once "
            "for each input, in their order, with none for one that has no positions."
        )
    typed = [None if word.lower() == "none" else word for word in files]
    if len(files) == count:
        return typed
    raise ValueError(
        f"Each recording has its own {flag}, so give it once for each of the {count} "
        "runs, in their order. The word none stands for a run without one."
    )


def side_files(arguments: dict[str, Any]) -> list[Path]:
    """Return the files that flags name, checked to be there."""
    files = []
    for name, what in _FILE_FLAGS.items():
        value = arguments.get(name)
        for word in (
            value if name in ("bem", "head_pos", "motion") and value else [value]
        ):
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


def _target(given: str | None, source: Path, name: str, several: bool) -> Path | None:
    if given is None:
        return None
    path = Path(given).expanduser()
    if path.is_dir():
        if (derivative := find_derivative(source, path)) is not None:
            derivative.folder.mkdir(parents=True, exist_ok=True)
            path /= derivative.folder.relative_to(os.path.abspath(path))
        return path / name
    if not (path.exists() and source.exists() and path.samefile(source)):
        check_not_recording(path)  # OUT was forgotten
    if several:
        raise ValueError(f"With several inputs, {path} must be a folder that exists.")
    return path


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
            for given, name in zip(outputs, default_names(source), strict=True)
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
