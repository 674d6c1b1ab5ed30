"""Writing files all or nothing, and never over a recording."""

import gzip
import os
import secrets
import shutil
import signal
import struct
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import IO

from mne.io.constants import FIFF

from .._utils.arguments import check_flags
from .._utils.types import PathLike
from .reading import first_split, is_fif, read_fif_header, read_recording

# Files of acquisition systems, and the companions that hold their samples or headers.
_RECORDING_ENDINGS = (
    *(".con", ".sqd", ".mrk", ".meg4", ".res4", "_meg.bin", ".edf", ".bdf", ".gdf"),
    *(".vhdr", ".vmrk", ".eeg", ".set", ".fdt", ".cnt", ".cdt"),
)
_4D_STARTS = ("c,rf", "e,rf")
_TAG = struct.Struct(">iiii")  # kind, type, size, next


def _is_unfiltered_recording(file: Path) -> bool:
    if not file.is_file() or not file.stat().st_size:
        return False
    if is_fif(file):
        info = read_fif_header(file)
        return info is not None and not any(
            entry.get("max_info", {}).get(step)
            for entry in info["proc_history"]
            for step in ("sss_info", "max_st")
        )
    file = file.resolve()
    name = file.name.lower()
    if name.endswith(_RECORDING_ENDINGS) or name.startswith(_4D_STARTS):
        return True
    if file.with_name(f"{file.parent.stem}.res4").exists():  # within a CTF data set
        return file.stem == file.parent.stem
    try:
        read_recording(file)
    except ValueError:
        return False
    return True


def _check_not_input(target: Path, inputs: Sequence[PathLike]) -> None:
    """Refuse an output that is an input under any name, or lies within one."""
    for source in map(Path, inputs):
        inside = source.is_dir() and source.resolve() in target.resolve().parents
        if inside or (target.exists() and source.exists() and target.samefile(source)):
            raise ValueError(
                f"The output {target} is part of the input {source}, which is never "
                "overwritten. Choose another name."
            )


def check_not_recording(target: Path) -> None:
    """Refuse to replace a recording that has no record of a Maxwell filter."""
    if _is_unfiltered_recording(target):
        raise FileExistsError(
            f"The output {target} looks like an input: it is a recording with no "
            "record of a Maxwell filter, and those are never overwritten. Give the "
            "output a name of its own."
        )


def check_output(
    target: Path, overwrite: bool, inputs: Sequence[PathLike] = ()
) -> None:
    """Refuse an output that cannot be written, or would replace what must stay."""
    check_flags(overwrite=overwrite)
    _check_not_input(target, inputs)
    check_not_recording(target)
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"The folder of {target} does not exist. Create {target.parent}."
        )
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Name a file.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(
            f"Cannot write {target}: its folder is read-only. Choose another."
        )
    if os.path.lexists(target) and not overwrite:
        raise FileExistsError(
            f"{target} exists. Choose another name, or pass overwrite=True."
        )


def _find_link(file: IO[bytes]) -> tuple[int, int]:
    """Return where the first name of another part stands, and its size in bytes."""
    while True:
        kind, _, size, _ = _TAG.unpack(file.read(_TAG.size))
        if kind == FIFF.FIFF_REF_FILE_NAME:
            return file.tell() - _TAG.size, size
        file.seek(size, os.SEEK_CUR)


def _link(name: str, room: int) -> bytes:
    """Return a tag with the name, and an empty tag that takes up the room left."""
    try:
        text = name.encode("latin-1")
    except UnicodeEncodeError:
        text = name.encode()
    # The name of the temporary folder alone is longer than a tag.
    spare = room - len(text) - _TAG.size
    return (
        _TAG.pack(FIFF.FIFF_REF_FILE_NAME, FIFF.FIFFT_STRING, len(text), 0)
        + text
        + _TAG.pack(FIFF.FIFF_NOP, FIFF.FIFFT_VOID, spare, 0)
        + bytes(spare)
    )


def link_by_name(parts: Sequence[Path]) -> None:
    """Make each part cite the one before by its name alone.

    MNE writes the whole path, which would be that of a temporary folder.
    """
    for previous, part in pairwise(parts):
        if part.suffix != ".gz":
            with part.open("rb+") as file:
                start, room = _find_link(file)
                file.seek(start)
                file.write(_link(previous.name, room))
            continue
        old = part.rename(part.with_name(f"unlinked-{part.name}"))
        with gzip.open(old) as source, gzip.open(part, "wb", 2) as file:
            start, room = _find_link(source)  # type: ignore[arg-type]
            source.seek(0)
            file.write(source.read(start) + _link(previous.name, room))
            source.seek(_TAG.size + room, os.SEEK_CUR)
            shutil.copyfileobj(source, file)
        old.unlink()


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and termination until the block has ended."""
    received: list[int] = []
    handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            handlers[number] = signal.signal(number, lambda n, _: received.append(n))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for pending in received[:1]:
            signal.raise_signal(pending)


def _earlier_parts(target: Path) -> list[Path]:
    """Return the continuation files that an existing split FIF file points to."""
    if not (target.exists() and target.name.endswith((".fif", ".fif.gz"))):
        return []
    try:
        files = read_recording(target).filenames[1:]
    except ValueError:
        return []
    return [target.with_name(Path(file).name) for file in files]


def _publish(moves: Sequence[tuple[Path, Path]]) -> None:
    """Rename files in turn, and put all back if one rename fails."""
    done: list[tuple[Path, Path]] = []
    try:
        for source, destination in moves:
            os.replace(source, destination)
            done.append((source, destination))
    except OSError:
        for source, destination in reversed(done):
            os.replace(destination, source)
        raise


@contextmanager
def _writing(target: Path) -> Iterator[None]:
    """Name the output, and not its draft, when the system cannot write."""
    try:
        yield
    except OSError as error:
        is_elsewhere = error.filename and ".partial-" not in str(error.filename)
        if error.errno is None or is_elsewhere:
            raise
        failure = type(error)(
            f"Cannot write {target}: {error.strerror}. Nothing was replaced; make "
            "room, or choose another place."
        )
        failure.errno = error.errno
        raise failure from error


@contextmanager
def staged(
    path: PathLike, overwrite: bool, inputs: Sequence[PathLike] = ()
) -> Iterator[Path]:
    """Yield a path to write to; publish it, and any parts beside it, on success."""
    target = Path(path).expanduser()
    for first in {target, first_split(target)}:
        check_output(first, overwrite, inputs)
    # Files would take a temporary folder's private permissions with them on Windows.
    folder = target.with_name(f".partial-{secrets.token_hex(6)}")
    with _writing(target):
        folder.mkdir()
    try:
        draft = folder / target.name
        with _writing(target):
            yield draft
        # The first file is what makes a set look complete, so the old one goes
        # before any part changes, and the new one comes last.
        drafts = sorted(
            folder.iterdir(), key=lambda x: (x != draft, x.name), reverse=True
        )
        finals = [target.with_name(x.name) for x in drafts]
        firsts = dict.fromkeys([target, first_split(target)])
        earlier = [part for first in firsts for part in _earlier_parts(first)]
        old = list(dict.fromkeys([*finals[::-1], *firsts, *earlier]))
        for final in old:
            check_output(final, overwrite, inputs)
        for file in drafts:
            with _writing(target), file.open("rb+") as handle:
                os.fsync(handle.fileno())
        aside = [x for x in old if os.path.lexists(x) and len(old) > 1]
        moves = [(x, folder / f"earlier-{x.name}") for x in aside]
        with _writing(target), _uninterrupted():
            _publish([*moves, *zip(drafts, finals, strict=True)])
    finally:
        shutil.rmtree(folder, ignore_errors=True)
