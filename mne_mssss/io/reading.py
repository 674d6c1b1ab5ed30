"""Reading MNE's files whole, with the true cause of a failure, and their BIDS names."""

import gzip
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

import mne
from mne.io import BaseRaw

from .._utils.channels import find_names, names_where
from .._utils.log import capture_mne_warnings, listed, log, warn
from .._utils.types import PathLike

# Every FIF file begins with a tag of kind 100, its identity.
_FIF_START = (100).to_bytes(4, "big") + (31).to_bytes(4, "big")
_CONTENTS = {
    "raw": "a continuous recording",
    "epochs": "epochs",
    "evoked": "evoked responses",
    "cov": "a covariance",
    "forward": "a forward solution",
    "inverse": "an inverse operator",
    "ica": "an ICA",
    "src": "a source space",
    "transform": "a transform",
    "events": "events",
    "proj": "projectors",
    "dipoles": "dipoles",
    "bem surfaces": "surfaces",
}


Contents = TypeVar("Contents")
_NAME = re.compile(r"(sub-[^\W_]+(?:_[a-z]+-[^_.]+)*)_meg(\.\w+)*")
# In BIDS's order of entities these come after "proc".
_LATER = ("space", "recording", "split", "desc")


def existing_file(path: PathLike, what: str) -> Path:
    """Return the path, or say which input is missing or empty."""
    file = Path(path).expanduser()
    if not file.exists():
        raise FileNotFoundError(f"The {what} {file} does not exist. Check the path.")
    if file.is_file() and not file.stat().st_size:
        raise ValueError(
            f"The {what} {file} is empty (0 bytes). Copy it again from its source."
        )
    return file


@contextmanager
def add_filename_to_error(source: object) -> Iterator[None]:
    """If the source is a path, name it in any refusal that does not already."""
    try:
        yield
    except (ValueError, RuntimeError) as error:
        if isinstance(source, str | os.PathLike):
            file = Path(source).expanduser()
            if str(file) not in str(error):
                error.args = (f"{file}: {error}",)
        raise


def is_fif(file: Path) -> bool:
    """Tell from its first bytes whether a file is FIF, compressed or not."""
    for opener in (open, gzip.open):
        try:
            with opener(file, "rb") as handle:
                if handle.read(len(_FIF_START)) == _FIF_START:
                    return True
        except (OSError, EOFError):
            pass
    return False


def _why_unreadable(file: Path, kind: str, error: Exception) -> str:
    if isinstance(error, PermissionError):
        return "permission is denied. Ask for the right to read it."
    if missing := re.search("next file (.+) does not exist", str(error)):
        return (
            f"it is split, and its part {missing[1]} is missing. Put all parts in one "
            "folder, under the names that they were saved with."
        )
    if file.name.startswith("._"):
        return f"it holds only what macOS knows of {file.name[2:]}. Name that file."
    if is_fif(file):
        with capture_mne_warnings():
            found = mne.what(file)
            # MNE reads any damaged recording as a file of no evoked responses.
            found = None if found == "evoked" and not mne.read_evokeds(file) else found
        if found in _CONTENTS and found != kind:
            return (
                f"it holds {_CONTENTS[found]}, not {_CONTENTS[kind]}. Name a file "
                "that does."
            )
    elif file.is_dir() and not file.suffix:
        return "it is a folder. Name the files in it."
    elif file.name.lower().endswith((".fif", ".fif.gz")):
        return "it is no FIF file, or its start is damaged. Copy it again."
    return f"{error}. If it is truncated or damaged, copy it again from its source."


def _read_whole(
    path: PathLike, what: str, kind: str, read: Callable[[Path], Contents]
) -> Contents:
    file = existing_file(path, what)
    try:
        # MNE reads a truncated FIF file as a shorter one, and only warns.
        with capture_mne_warnings() as caught:
            result = read(file)
    except Exception as error:  # each of MNE's readers fails in its own way
        why = _why_unreadable(file, kind, error)
        raise ValueError(f"Cannot read the {what} {file}: {why}") from error
    for warning in caught:
        if any(sign in str(warning.message) for sign in ("Invalid tag", "truncated")):
            raise ValueError(
                f"The {what} {file} is truncated. Copy it again from its source."
            )
    return result


def read_recording(path: PathLike, what: str = "recording") -> mne.io.BaseRaw:
    """Open any recording that MNE reads, without loading it."""

    def read(file: Path) -> mne.io.BaseRaw:
        if file.name.lower().endswith((".fif", ".fif.gz")):
            return mne.io.read_raw_fif(file, allow_maxshield="yes")
        raw = mne.io.read_raw(file)
        raw.get_data(start=raw.n_times - 1)
        return raw

    return _read_whole(path, what, "raw", read)


def _read_dip(file: Path) -> Any:
    if file.suffix == ".bdip" or is_fif(file):
        return mne.read_dipole(file)
    text = file.read_text(encoding="utf-8-sig", errors="replace")
    with tempfile.TemporaryDirectory() as folder:  # MNE fails on an empty line
        copy, lines = Path(folder, "copy.dip"), filter(str.strip, text.splitlines())
        copy.write_text("\n".join(lines), encoding="ascii", errors="replace")
        return mne.read_dipole(copy)


def read_dipoles(path: PathLike) -> mne.Dipole:
    """Read a ``.dip`` or ``.bdip`` file."""
    found = _read_whole(path, "dipole file", "dipoles", _read_dip)
    if not isinstance(found, mne.Dipole):
        raise ValueError(f"{path} holds no fitted dipoles. Name a .dip or .bdip file.")
    # MNE takes any frame for the head's.
    content = Path(path).expanduser().read_bytes()
    frame = re.search(rb'CoordinateSystem\s+"(\w+)"', content)
    if frame and frame[1].lower() != b"head":
        raise ValueError(
            f"The dipoles of {path} are in {frame[1].decode()} coordinates. Export "
            "them in head coordinates."
        )
    return found


def _read_trans(file: Path) -> mne.Transform:
    if file.suffix:
        return mne.read_trans(file)
    with tempfile.TemporaryDirectory() as folder:  # MNE cannot do without one
        return mne.read_trans(shutil.copyfile(file, Path(folder, "copy-trans.fif")))


def read_file(path: PathLike, kind: str, what: str = "") -> Any:
    """Read one of the kinds of file that :func:`mne.what` names."""
    default, read = {
        "cov": ("covariance", mne.read_cov),
        "forward": ("forward solution", mne.read_forward_solution),
        "proj": ("projector file", mne.read_proj),
        "transform": ("trans file", _read_trans),
        "bem surfaces": ("BEM file", mne.read_bem_surfaces),
    }[kind]
    return _read_whole(path, what or default, kind, read)


def read_fif_header(file: Path) -> mne.Info | None:
    """Return the measurement info of a FIF file of any kind, if it has one."""
    try:
        with capture_mne_warnings():
            return mne.io.read_info(file)
    except Exception:  # MNE's tag reader raises many kinds
        return None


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
            f"Cannot read the BIDS side files of {file}: {error}. Correct them, or "
            "copy the recording out of the dataset and name its bad channels."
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
