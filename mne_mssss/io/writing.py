"""Writing files all or nothing, and never over a recording."""

import os
import re
import secrets
import shutil
import signal
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import mne

from .._utils.arguments import arg, check_flags
from .._utils.process import one_line
from .._utils.types import PathLike
from .bids import is_bids_name, split_name
from .reading import (
    STARTS_OF_4D,
    fif_contents,
    is_fif,
    later_parts,
    read_fif_header,
    read_recording,
)

# Files of acquisition systems, and the companions that hold their samples or headers.
_RECORDING_ENDINGS = (
    *(".con", ".sqd", ".mrk", ".meg4", ".res4", "_meg.bin", ".edf", ".bdf", ".gdf"),
    *(".vhdr", ".vmrk", ".eeg", ".set", ".fdt", ".cnt", ".cdt"),
)
_BYTES_SEARCHED = 2**23  # a report's title follows its scripts
_STOPS = [
    getattr(signal, x) for x in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, x)
]


class OutputKind(NamedTuple):
    """A kind of file that we write, and how to tell an earlier one from other files."""

    description: str
    recognises: Callable[[Path], bool]


def kind_by_contents(description: str, pattern: bytes) -> OutputKind:
    """Return the kind of the files whose start matches a regular expression."""

    def recognises(file: Path) -> bool:
        with file.open("rb") as handle:
            return (
                re.match(pattern, handle.read(_BYTES_SEARCHED), re.DOTALL) is not None
            )

    return OutputKind(description, recognises)


def _is_filtered(info: mne.Info) -> bool:
    return any(
        entry.get("max_info", {}).get(step)
        for entry in info["proc_history"]
        for step in ("sss_info", "max_st")
    )


def _is_filtered_recording(file: Path) -> bool:
    info = read_fif_header(file) if is_fif(file) else None
    # A recording that is damaged, or has lost a part, has no contents that MNE knows.
    return (
        info is not None and _is_filtered(info) and fif_contents(file) in ("raw", None)
    )


RECORDING = OutputKind("filtered continuous recording", _is_filtered_recording)
# JPEG, TIFF and WebP files do not say which program has made them.
PICTURE = kind_by_contents(
    "picture of Matplotlib's",
    rb"(\x89PNG|%PDF|%!PS|<\?xml).*Matplotlib|\xff\xd8|II\*|RIFF.{4}WEBP",
)


def _is_unfiltered_recording(file: Path) -> bool:
    if not file.is_file() or not file.stat().st_size:
        return False
    if is_fif(file):
        info = read_fif_header(file)
        return info is not None and not _is_filtered(info)
    file = file.resolve()
    name = file.name.lower()
    if name.endswith(_RECORDING_ENDINGS) or name.startswith(STARTS_OF_4D):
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
    target: Path, overwrite: bool, kind: OutputKind, inputs: Sequence[PathLike] = ()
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
    if target.exists() and target.stat().st_size and not kind.recognises(target):
        raise FileExistsError(
            f"{target} exists, and is no {kind.description}. Only an earlier output of "
            "the same kind is ever replaced. Choose another name, or delete that file."
        )
    if os.path.lexists(target) and not overwrite:
        raise FileExistsError(
            f"{target} exists. Choose another name, or pass {arg('overwrite', True)}."
        )


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and termination until the block has ended."""
    received: list[int] = []
    handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in _STOPS:
            handlers[number] = signal.signal(number, lambda n, _: received.append(n))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for pending in received[:1]:
            signal.raise_signal(pending)


def _earlier_parts(target: Path) -> list[Path]:
    """Return the continuation files of an existing split FIF file.

    A file that has been renamed still points to its old parts' names, which may by now
    be another recording's. So only parts that are named after it count.
    """
    stem = re.sub(r"(_split-01_meg)?\.fif(\.gz)?$", "", target.name)
    own = re.compile(
        re.escape(stem) + r"(\.fif)?(-\d+|_split-\d+_meg)\.(fif|gz|fif\.gz)"
    )
    return [
        target.with_name(x.name) for x in later_parts(target) if own.fullmatch(x.name)
    ]


def _check_not_of_another(part: Path, firsts: Collection[Path]) -> None:
    """Refuse to replace a file with which another split recording continues."""
    if not (
        part.exists() and re.search(r"(-\d+|split-(?!01)\d+_meg)\.(fif|gz)", part.name)
    ):
        return
    others = [x for x in sorted(part.parent.glob("*.fif*")) if x not in firsts]
    for other in others:
        if part.name in (x.name for x in later_parts(other)):
            raise FileExistsError(
                f"{part} is a part of the split recording {other}, so it is not "
                "replaced. Choose another name."
            )


def hidden_name(name: str) -> str:
    """Return a draft's name. mne-bids looks for its own names in hidden folders too."""
    is_bids = name.startswith("sub-") and "~" not in name and not name.endswith(".gz")
    return "~" + name.replace("_", "~") if is_bids else name


def final_name(draft: Path) -> str:
    """Return the name under which a draft is published."""
    is_hidden = draft.name.startswith("~sub-")
    return draft.name[1:].replace("~", "_") if is_hidden else draft.name


class Drafts:
    """Outputs that are written under hidden names, to be published all at once."""

    def __init__(self, overwrite: bool, inputs: Sequence[PathLike]) -> None:
        self._overwrite, self._inputs = overwrite, inputs
        self._drafts: dict[Path, tuple[Path, OutputKind]] = {}

    @contextmanager
    def add(self, path: PathLike, kind: OutputKind) -> Iterator[Path]:
        """Yield a path to write to. Any parts beside it are published too."""
        target = Path(path).expanduser()
        for first in self._firsts(target, kind):
            check_output(first, self._overwrite, kind, self._inputs)
        # Files would take a temporary folder's private permissions along on Windows.
        folder = target.with_name(f".partial-{secrets.token_hex(10)}")
        self._drafts[target] = (draft := folder / hidden_name(target.name)), kind
        with _writing(target):
            folder.mkdir()
            yield draft

    @staticmethod
    def _firsts(target: Path, kind: OutputKind) -> list[Path]:
        is_split = kind is RECORDING and is_bids_name(target)
        return [target, split_name(target, 1)] if is_split else [target]

    def publish(self) -> None:
        """Put every output in its place, or none."""
        aside, moves = list[tuple[Path, Path]](), list[tuple[Path, Path]]()
        # The first file of the first output is what makes a set look complete, so the
        # old one goes before any other changes, and the new one comes last.
        for target, (draft, kind) in self._drafts.items():
            files = sorted(draft.parent.iterdir(), key=lambda x: (x != draft, x.name))
            finals = [target.with_name(final_name(x)) for x in files]
            firsts = self._firsts(target, kind)
            earlier = [part for first in firsts for part in _earlier_parts(first)]
            old = list(dict.fromkeys([*finals, *firsts, *earlier]))
            for final in old:
                check_output(final, self._overwrite, kind, self._inputs)
                if kind is RECORDING and final not in earlier:
                    _check_not_of_another(final, old)
            for file in files:
                with _writing(target), file.open("rb+") as handle:
                    os.fsync(handle.fileno())
            aside += [
                (x, draft.with_name(f"earlier-{hidden_name(x.name)}"))
                for x in old
                if os.path.lexists(x)
            ]
            moves += zip(files, finals, strict=True)
        if len(moves) == 1 and [x for x, _ in aside] == [moves[0][1]]:
            aside = []  # one rename replaces one file, with no moment between
        with _writing(moves[0][1]), _uninterrupted():
            _publish([*aside, *moves[::-1]])

    def discard(self) -> None:
        """Remove the hidden folders, with whatever they still hold."""
        with _uninterrupted():
            for draft, _ in self._drafts.values():
                shutil.rmtree(draft.parent, ignore_errors=True)


@contextmanager
def all_or_nothing(
    overwrite: bool, inputs: Sequence[PathLike] = ()
) -> Iterator[Drafts]:
    """Yield a set of drafts, and publish them if the block succeeds."""
    drafts = Drafts(overwrite, inputs)
    try:
        yield drafts
        drafts.publish()
    finally:
        drafts.discard()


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
            f"Cannot write {target}: {os.strerror(error.errno)}. Nothing was replaced; "
            "make room, or choose another place."
        )
        failure.errno = error.errno
        raise failure from error


@contextmanager
def staged(
    path: PathLike, overwrite: bool, kind: OutputKind, inputs: Sequence[PathLike] = ()
) -> Iterator[Path]:
    """Yield a path to write one output to, and publish it on success."""
    with all_or_nothing(overwrite, inputs) as drafts, drafts.add(path, kind) as draft:
        yield draft


def as_text(text: object) -> str:
    """Keep a spreadsheet from running a name or a message as a formula."""
    line = one_line(text)
    return f"'{line}" if line.startswith(("=", "+", "-", "@")) else line
