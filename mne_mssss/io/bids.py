"""Recordings in a BIDS dataset: their names, and what their side files say."""

import re
from importlib.util import find_spec
from pathlib import Path

import mne
import numpy as np
from mne.io import BaseRaw

from .._utils.channels import find_names, names_where
from .._utils.log import capture_mne_warnings, listed, log, warn
from .._utils.types import PathLike
from .reading import is_fif, read_recording

_SITE_FILES = {"calibration": "calibration_meg.dat", "cross_talk": "crosstalk_meg.fif"}
_SIDE_FILE = re.compile(
    r"sub-.*(_acq-(calibration|crosstalk)_meg\.\w+|_(markers|headshape)\.\w+|\.json|\.tsv)"
)
_NAME = re.compile(r"(sub-[^\W_]+(?:_[a-z]+-[^_.]+)*)_meg(\.\w+)*")


# In BIDS's order of entities these come after "proc".
_LATER = ("space", "recording", "split", "desc")


def is_bids_name(path: Path) -> bool:
    """Tell whether a file is named as BIDS names a MEG recording."""
    return _NAME.fullmatch(path.name) is not None


def dataset_root(path: Path) -> Path | None:
    """Return the dataset in whose subject's or session's folder a file lies."""
    roots = path.absolute().parents[2:4]
    return next((x for x in roots if (x / "dataset_description.json").is_file()), None)


def is_in_dataset(path: Path) -> bool:
    """Tell whether a recording lies in a BIDS dataset."""
    return is_bids_name(path) and dataset_root(path) is not None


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


def is_side_file(path: Path) -> bool:
    """Tell whether BIDS keeps a file of this name beside its recordings."""
    return _SIDE_FILE.fullmatch(path.name) is not None


def find_sidecar(source: Path, ending: str) -> Path | None:
    """Return the nearest file with this ending, such as events.tsv, that applies."""
    own, root = {f"{k}-{x}" for k, x in _entities(source).items()}, dataset_root(source)
    for folder in source.absolute().parents:
        found = [
            x
            for x in sorted(folder.glob(f"*{ending}"))
            if own >= set(x.name.split("_")[:-1]) and x.name.split("_")[-1] == ending
        ]
        if found or folder == root:
            return max(found, key=lambda x: len(x.name), default=None)
    return None


def site_files(source: Path) -> dict[str, Path]:
    """Return the fine calibration and cross-talk that a dataset has for a recording."""
    if not is_in_dataset(source):
        return {}
    visit = _stem({k: x for k, x in _entities(source).items() if k in ("sub", "ses")})
    files = {k: source.with_name(f"{visit}_acq-{x}") for k, x in _SITE_FILES.items()}
    return {name: file for name, file in files.items() if file.is_file()}


def _as_described(raw: BaseRaw, file: Path) -> BaseRaw:
    """Return a recording as mne-bids reads it, with what its side files say."""
    import mne_bids

    if file.suffix == ".bin":  # mne-bids lacks FIL's format, whose reader does the rest
        events, described = find_sidecar(file, "events.tsv"), raw.copy()
        if events is not None:
            found = mne_bids.events_file_to_annotation_kwargs(events)
            keys = "onset", "duration", "description"
            described.set_annotations(mne.Annotations(*(found[key] for key in keys)))
        return described
    path = mne_bids.get_bids_path_from_fname(file.absolute(), check=False)
    if not file.suffix:  # a folder of 4D's
        path.update(extension=".pdf")
    more = {"allow_maxshield": "yes"} if is_fif(file) else None
    return mne_bids.read_raw_bids(path, more, verbose="error")


def _take_side_files(raw: BaseRaw, file: Path) -> None:
    try:
        with capture_mne_warnings():
            described = _as_described(raw, file)
    except Exception as error:  # each side file's reader fails in its own way
        raise ValueError(
            f"Cannot read the BIDS side files of {file}: {error}. Correct them, or "
            "copy the recording out of the dataset and name its bad channels."
        ) from error
    # mne-bids may have renamed the channels, but never reorders the file's own.
    names = described.ch_names
    if (find_names(raw.ch_names, names) >= 0).all() or len(names) != len(raw.ch_names):
        names = raw.ch_names
    is_bad = find_names(names, described.info["bads"]) >= 0
    raw.info["bads"] = names_where(raw.ch_names, is_bad)
    raw.info["line_freq"] = described.info["line_freq"] or raw.info["line_freq"]
    log(f"Bad channels in the BIDS side files: {listed(raw.info['bads']) or 'none'}")
    own, events = raw.annotations, described.annotations
    onsets, step = (
        events.onset - described.first_time + raw.first_time,
        1 / raw.info["sfreq"],
    )
    is_new = [
        not np.any((np.abs(own.onset - onset) < step) & (own.description == label))
        for onset, label in zip(onsets, events.description, strict=True)
    ]
    if any(is_new):
        own.append(onsets[is_new], events.duration[is_new], events.description[is_new])
        log(f"Events in the BIDS side files: {sum(is_new)}")


def read_with_side_files(path: PathLike, what: str = "recording") -> BaseRaw:
    """Open a recording; in BIDS, with its bad channels, events and line frequency."""
    raw, file = read_recording(path, what), Path(path).expanduser()
    if not is_in_dataset(file):
        return raw
    if find_spec("mne_bids") is None:
        warn(
            f"{file} lies in a BIDS dataset, whose bad channels and events cannot be "
            "read without mne-bids. Run: pip install mne-bids"
        )
    else:
        _take_side_files(raw, file)
    return raw
