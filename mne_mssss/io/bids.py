"""Recordings in a BIDS dataset: their side files, and the names of their outputs."""

import re
from importlib.util import find_spec
from pathlib import Path

from mne.io import BaseRaw

from .._utils.channels import find_names, names_where
from .._utils.log import capture_mne_warnings, listed, log, warn
from .._utils.types import PathLike
from .reading import read_recording

_NAME = re.compile(r"(sub-[^\W_]+(?:_[a-z]+-[^_.]+)*)_meg(\.\w+)*")
# In BIDS's order of entities these come after "proc".
_LATER = ("space", "recording", "split", "desc")


def is_bids_name(path: Path) -> bool:
    """Tell whether a file is named as BIDS names a MEG recording."""
    return _NAME.fullmatch(path.name) is not None


def is_in_dataset(path: Path) -> bool:
    """Tell whether a recording lies in a subject's or a session's folder of BIDS."""
    roots = path.absolute().parents[2:4]
    return is_bids_name(path) and any(
        (root / "dataset_description.json").is_file() for root in roots
    )


def _entities(path: Path) -> dict[str, str]:
    stem = path.name.rpartition("_meg")[0]
    return {key: value for key, value in (x.split("-", 1) for x in stem.split("_"))}


def subject_and_session(path: Path) -> tuple[str, str | None]:
    """Return the labels in a BIDS name that tell its visit."""
    return _entities(path)["sub"], _entities(path).get("ses")


def _stem(entities: dict[str, str]) -> str:
    keys = sorted(entities, key=lambda x: _LATER.index(x) if x in _LATER else -1)
    return "_".join(f"{key}-{entities[key]}" for key in keys)


def derivative_stem(source: Path) -> str:
    """Return how the names of a recording's outputs begin."""
    entities = _entities(source)
    entities.pop("split", None)
    return _stem(entities | {"proc": entities.get("proc", "") + "sss"})


def first_split(path: Path) -> Path:
    """Return the name that a file's first part has if BIDS's way splits it."""
    if not is_bids_name(path):
        return path
    stem, _, ending = path.name.rpartition("_meg")
    return path.with_name(f"{stem}_split-01_meg{ending}")


def _take_side_files(raw: BaseRaw, file: Path) -> None:
    import mne_bids

    is_fif = file.name.endswith((".fif", ".fif.gz"))
    try:
        with capture_mne_warnings():
            path = mne_bids.get_bids_path_from_fname(file.absolute(), check=False)
            more = {"allow_maxshield": "yes"} if is_fif else None
            described = mne_bids.read_raw_bids(path, more, verbose="error").info
    except Exception as error:  # each side file's reader fails in its own way
        raise ValueError(
            f"Cannot read the BIDS side files of {file}: {error}. Mend them, or copy "
            "the recording out of the dataset and name its bad channels."
        ) from error
    # mne-bids may have renamed the channels, but never reorders the file's own.
    names = described["ch_names"]
    if (find_names(raw.ch_names, names) >= 0).all() or len(names) != len(raw.ch_names):
        names = raw.ch_names
    is_bad = find_names(names, described["bads"]) >= 0
    raw.info["bads"] = names_where(raw.ch_names, is_bad)
    raw.info["line_freq"] = described["line_freq"] or raw.info["line_freq"]
    log(f"Bad channels in the BIDS side files: {listed(raw.info['bads']) or 'none'}")


def read_with_side_files(path: PathLike, what: str = "recording") -> BaseRaw:
    """Open a recording; in a BIDS dataset, with its bad channels and line frequency."""
    raw, file = read_recording(path, what), Path(path).expanduser()
    if not is_in_dataset(file):
        return raw
    if find_spec("mne_bids") is None:
        warn(
            f"{file} lies in a BIDS dataset, whose bad channels cannot be read "
            "without mne-bids. Run: pip install mne-bids"
        )
    else:
        _take_side_files(raw, file)
    return raw
