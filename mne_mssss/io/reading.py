"""Reading MNE's files whole, with the true cause of a failure."""

import gzip
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import mne
from mne.io import BaseRaw
from mne.io.constants import FIFF

from .._utils.log import capture_mne_warnings
from .._utils.mne_private import source_files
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
STARTS_OF_4D = ("c,rf", "hc,rf", "e,rf")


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


def fif_contents(file: Path) -> str | None:
    """Return what a FIF file holds, in the words of :func:`mne.what`, if known."""
    with capture_mne_warnings():
        found = mne.what(file)
        # MNE reads any damaged recording as a file of no evoked responses.
        is_damaged = found == "evoked" and not mne.read_evokeds(file)
    return found if found in _CONTENTS and not is_damaged else None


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
        if (found := fif_contents(file)) is not None and found != kind:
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


def _read_4d(path: Path) -> BaseRaw | None:
    """Open a 4D recording by its data file or its folder, if the path is either."""
    folder, files = (path, path.iterdir()) if path.is_dir() else (path.parent, [path])
    files = sorted(x for x in files if x.name == "0" or x.name.startswith(STARTS_OF_4D))
    if not files or not (folder / "config").is_file():
        return None
    if len(files) > 1:
        raise ValueError(
            f"it holds several 4D recordings, so name one, such as {files[0]}"
        )
    shape = folder / "hs_file"
    return mne.io.read_raw_bti(
        files[0], folder / "config", shape if shape.is_file() else None
    )


def read_recording(path: PathLike, what: str = "recording") -> mne.io.BaseRaw:
    """Open any recording that MNE reads, without loading it."""

    def read(file: Path) -> mne.io.BaseRaw:
        if file.name.lower().endswith((".fif", ".fif.gz")):
            return mne.io.read_raw_fif(file, allow_maxshield="yes")
        raw = _read_4d(file) or mne.io.read_raw(file)
        raw.get_data(start=raw.n_times - 1)
        return raw

    return _read_whole(path, what, "raw", read)


def later_parts(path: Path) -> list[Path]:
    """Return the later files of a split recording."""
    if path.is_file() and path.name.endswith((".fif", ".fif.gz")):
        with suppress(ValueError, OSError):  # reported when its turn comes
            return source_files(read_recording(path))[1:]
    return []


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


def read_digitisation(path: PathLike) -> mne.channels.DigMontage:
    """Read the digitised points of a recording, or of a FIF file of them alone."""

    def read(file: Path) -> mne.channels.DigMontage:
        info = read_fif_header(file) if is_fif(file) else read_recording(file).info
        dig = mne.channels.read_dig_fif(file).dig if info is None else info["dig"]
        return mne.channels.DigMontage(
            dig=[x for x in dig or () if x["kind"] != FIFF.FIFFV_POINT_EEG], ch_names=[]
        )

    return _read_whole(path, "digitisation", "raw", read)
