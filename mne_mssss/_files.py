"""Reading recordings whole, and writing files all or nothing."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mne

from ._log import silenced
from ._text import existing_file
from ._types import PathLike


def _read_whole(path: PathLike, what: str, read: Callable[[Path], Any]) -> Any:
    file = existing_file(path, what)
    remedy = "If it is truncated or damaged, copy it again from its source."
    try:
        # MNE reads a truncated FIF file as a shorter one, and only warns.
        with silenced() as caught:
            result = read(file)
    except Exception as error:  # each of MNE's readers fails in its own way
        raise ValueError(f"Cannot read the {what} {file}: {error}. {remedy}") from error
    for warning in caught:
        if any(sign in str(warning.message) for sign in ("Invalid tag", "truncated")):
            raise ValueError(
                f"The {what} {file} is truncated. Copy it again from its source."
            )
    return result


def read_recording(path: PathLike) -> mne.io.BaseRaw:
    """Open any recording that MNE reads, without loading it."""

    def read(file: Path) -> mne.io.BaseRaw:
        if file.name.lower().endswith((".fif", ".fif.gz")):
            return mne.io.read_raw_fif(file, allow_maxshield="yes")
        raw = mne.io.read_raw(file)
        raw.get_data(start=raw.n_times - 1)
        return raw

    return _read_whole(path, "recording", read)


def read_covariance(path: PathLike) -> mne.Covariance:
    """Read a covariance file."""
    return _read_whole(path, "covariance", mne.read_cov)


def read_forward(path: PathLike) -> mne.Forward:
    """Read a forward-solution file."""
    return _read_whole(path, "forward solution", mne.read_forward_solution)


def _check_not_input(target: Path, inputs: Sequence[PathLike]) -> None:
    """Refuse an output that is an input under any name, or lies within one."""
    for source in map(Path, inputs):
        inside = source.is_dir() and source.resolve() in target.resolve().parents
        if inside or (target.exists() and source.exists() and target.samefile(source)):
            raise ValueError(
                f"The output {target} is part of the input {source}, which is never "
                "overwritten. Choose another name."
            )


def check_output(
    target: Path, overwrite: bool, inputs: Sequence[PathLike] = ()
) -> None:
    """Refuse an output that cannot be written, or would replace what must stay."""
    _check_not_input(target, inputs)
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"The folder {target.parent} does not exist. Create it."
        )
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Name a file.")
    if os.path.lexists(target) and not overwrite:
        raise FileExistsError(
            f"{target} exists. Choose another name, or pass overwrite=True "
            "(--overwrite on the command line)."
        )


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
def staged(
    path: PathLike, overwrite: bool, inputs: Sequence[PathLike] = ()
) -> Iterator[Path]:
    """Yield a path to write to; publish it, and any parts beside it, on success."""
    target = Path(path).expanduser()
    check_output(target, overwrite, inputs)
    folder = Path(tempfile.mkdtemp(prefix=".partial-", dir=target.parent))
    try:
        draft = folder / target.name
        yield draft
        # The first file is what makes a set look complete, so the old one goes
        # before any part changes, and the new one comes last.
        drafts = sorted(
            folder.iterdir(), key=lambda x: (x != draft, x.name), reverse=True
        )
        finals = [target.with_name(x.name) for x in drafts]
        old = list(dict.fromkeys([*finals[::-1], target, *_earlier_parts(finals[-1])]))
        for final in old:
            check_output(final, overwrite, inputs)
        for file in drafts:
            with file.open("rb+") as handle:
                os.fsync(handle.fileno())
        aside = [x for x in old if os.path.lexists(x) and len(old) > 1]
        moves = [(x, folder / f"earlier-{x.name}") for x in aside]
        with _uninterrupted():
            _publish([*moves, *zip(drafts, finals, strict=True)])
    finally:
        shutil.rmtree(folder, ignore_errors=True)
