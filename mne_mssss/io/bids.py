"""Recordings in a BIDS dataset: their names, and what their side files say."""

import json
import re
from pathlib import Path
from typing import Any

import mne
import mne_bids
import numpy as np
from mne.io import BaseRaw
from mne_bids import BIDSPath, get_entities_from_fname

from .._utils.channels import find_names, meg_names, names_where
from .._utils.log import capture_mne_warnings, listed, log
from .._utils.types import PathLike
from .reading import is_fif, read_recording

DESCRIPTION = "dataset_description.json"
_SIDE_FILE = re.compile(
    r"sub-.*(_acq-(calibration|crosstalk)_meg\.\w+|_(markers|headshape)\.\w+|\.json|\.tsv)"
)


def is_bids_name(path: Path) -> bool:
    """Tell whether a file is named as BIDS names a MEG recording."""
    return path.name.startswith("sub-") and path.name.partition(".")[0].endswith("_meg")


def is_side_file(path: Path) -> bool:
    """Tell whether BIDS keeps a file of this name beside its recordings."""
    return _SIDE_FILE.fullmatch(path.name) is not None


def entities(path: Path) -> dict[str, str]:
    """Return the labels in a BIDS name, such as that of the subject."""
    found = get_entities_from_fname(path.name, "ignore", verbose="error")
    return {name: label for name, label in found.items() if label is not None}


def split_name(path: Path, number: int) -> Path:
    """Return the name of one of a file's parts, if BIDS's way splits it."""
    stem, _, ending = path.name.rpartition("_")
    return path.with_name(f"{stem}_split-{number:02}_{ending}")


def in_dataset(file: Path) -> BIDSPath | None:
    """Return a recording's path in its dataset, if it lies in one."""
    roots = (x for x in file.absolute().parents[2:4] if (x / DESCRIPTION).is_file())
    if not is_bids_name(file) or (root := next(roots, None)) is None:
        return None
    try:
        labels = get_entities_from_fname(file.name, verbose="error")
        ending = "".join(file.suffixes) or ".pdf"  # 4D's is a folder
        kind = {"datatype": "meg", "suffix": "meg", "extension": ending}
        return BIDSPath(**labels, **kind, root=root, check=False)
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"{file} lies in a BIDS dataset, and its name is not of BIDS: {error}. "
            "Rename it, or copy it out of the dataset."
        ) from error


def find_side_file(path: BIDSPath, ending: str) -> Path | None:
    """Return the file with an ending, such as events.tsv, that mne-bids would read."""
    suffix, extension = ending.split(".")
    found = path.find_matching_sidecar(suffix, f".{extension}", on_error="ignore")
    return None if found is None else Path(found)


def read_json(file: Path) -> dict[str, Any]:
    """Return the contents of a side file."""
    try:
        return dict(json.loads(file.read_bytes()))
    except (ValueError, TypeError) as error:
        raise ValueError(f"Cannot read {file}: {error}. Correct that file.") from error


def inherited_json(path: BIDSPath, suffix: str) -> dict[str, Any]:
    """Return what all the sidecars of a recording say; the nearest one's keys win."""
    content, own = dict[str, Any](), path.entities.items()
    below = path.directory.relative_to(path.root)
    for folder in (*reversed(below.parents), below):
        files = (path.root / folder).glob(f"*{suffix}.json")
        for file in sorted(files, key=lambda x: len(x.name)):
            if file.stem.split("_")[-1] == suffix and entities(file).items() <= own:
                content |= {} if file.name.startswith(".") else read_json(file)
    return content


def site_files(source: Path) -> dict[str, Path]:
    """Return the fine calibration and cross-talk that a dataset has for a recording."""
    if (path := in_dataset(source)) is None:
        return {}
    found = path.meg_calibration_fpath, path.meg_crosstalk_fpath
    return {
        k: x for k, x in zip(("calibration", "cross_talk"), found, strict=True) if x
    }


def _as_described(raw: BaseRaw, file: Path, path: BIDSPath) -> BaseRaw:
    """Return a recording as mne-bids reads it, with what its side files say."""
    if file.suffix != ".bin":
        more = {"allow_maxshield": "yes"} if is_fif(file) else None
        return mne_bids.read_raw_bids(path, more, verbose="error")
    described = raw.copy()  # mne-bids lacks FIL's format, whose reader does the rest
    if (events := find_side_file(path, "events.tsv")) is not None:
        found = mne_bids.events_file_to_annotation_kwargs(events)
        keys = "onset", "duration", "description"
        described.set_annotations(mne.Annotations(*(found[key] for key in keys)))
    return described


def _take_side_files(raw: BaseRaw, file: Path, path: BIDSPath) -> None:
    """Take over the corrections alone: mne-bids may also drop the head's coils."""
    try:
        with capture_mne_warnings():
            described = _as_described(raw, file, path)
    except Exception as error:  # each side file's reader fails in its own way
        raise ValueError(
            f"Cannot read the BIDS side files of {file}: {error}. Correct them, or "
            "copy the recording out of the dataset and name its bad channels."
        ) from error
    is_bad = find_names(raw.ch_names, described.info["bads"]) >= 0
    raw.info["bads"] = names_where(raw.ch_names, is_bad)
    log(f"Bad channels in the BIDS side files: {listed(raw.info['bads']) or 'none'}")
    line_freq = inherited_json(path, "meg").get("PowerLineFrequency")
    if isinstance(line_freq, int | float):
        raw.info["line_freq"] = line_freq
    is_meg = find_names(meg := meg_names(raw.info), meg_names(described.info)) >= 0
    raw.set_channel_types(
        dict.fromkeys(names_where(meg, ~is_meg), "misc"), on_unit_change="ignore"
    )
    if find_side_file(path, "events.tsv") is not None:
        marks, events = raw.annotations, described.annotations
        # No table of events undoes a join.
        is_join = np.isin(marks.description, ["EDGE boundary", "BAD boundary"])
        is_join &= ~np.isin(marks.description, events.description)
        marks.delete(np.flatnonzero(~is_join))
        onsets = events.onset - described.first_time + raw.first_time
        marks.append(onsets, events.duration, events.description, events.ch_names)
        log(f"Events in the BIDS side files: {len(events)}")


def read_with_side_files(path: PathLike, what: str = "recording") -> BaseRaw:
    """Open a recording; in BIDS, with its channels, events and line frequency."""
    raw, file = read_recording(path, what), Path(path).expanduser()
    if (found := in_dataset(file)) is not None:
        _take_side_files(raw, file, found)
    return raw


def recordings_in(folder: Path) -> list[Path]:
    """Return a folder's recordings, each by its first part."""
    files = (x for x in sorted(folder.glob("sub-*_meg*")) if is_bids_name(x))
    return [
        x
        for x in files
        if not is_side_file(x) and entities(x).get("split", "1").lstrip("0") == "1"
    ]
