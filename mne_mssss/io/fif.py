"""Writing a recording that is filtered as it is read, in parts if it is long."""

import gzip
import logging
import os
import shutil
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

from mne.io import BaseRaw
from mne.io.constants import FIFF
from mne.utils import logger

from .._utils.log import Progress, log
from .._utils.mne_private import ComputedRaw
from .._utils.types import PathLike
from .bids import split_name
from .writing import RECORDING, Drafts, final_name, hidden_name

_TAG = struct.Struct(">iiii")  # kind, type, size, next


def _find_link(file: IO[bytes]) -> tuple[int, int]:
    """Return where the first name of another part stands, and its size in bytes."""
    while True:
        kind, _, size, _ = _TAG.unpack(file.read(_TAG.size))
        if kind == FIFF.FIFF_REF_FILE_NAME:
            return file.tell() - _TAG.size, size
        file.seek(size, os.SEEK_CUR)


def _name_tag(name: str) -> bytes:
    try:
        text = name.encode("latin-1")
    except UnicodeEncodeError:
        text = name.encode()
    return _TAG.pack(FIFF.FIFF_REF_FILE_NAME, FIFF.FIFFT_STRING, len(text), 0) + text


def _link(name: str, room: int) -> bytes:
    """Return a tag with the name, and an empty tag that takes up the room left."""
    # The name of the temporary folder alone is longer than a tag.
    spare = room - len(tag := _name_tag(name))
    return tag + _TAG.pack(FIFF.FIFF_NOP, FIFF.FIFFT_VOID, spare, 0) + bytes(spare)


def _link_by_name(parts: Sequence[Path]) -> None:
    """Make each part cite the one before by its name alone.

    MNE writes the whole path, which would be that of a temporary folder.
    """
    for previous, part in pairwise(parts):
        if part.suffix != ".gz":
            with part.open("rb+") as file:
                start, room = _find_link(file)
                file.seek(start)
                file.write(_link(final_name(previous), room))
            continue
        old = part.rename(part.with_name(f"unlinked-{part.name}"))
        with gzip.open(old) as source, gzip.open(part, "wb", 2) as file:
            start, room = _find_link(source)  # type: ignore[arg-type]
            source.seek(0)
            file.write(source.read(start) + _link(final_name(previous), room))
            source.seek(_TAG.size + room, os.SEEK_CUR)
            shutil.copyfileobj(source, file)
        old.unlink()


def _save_hidden(
    raw: BaseRaw, draft: Path, split_naming: str = "neuromag", **options: Any
) -> list[Path]:
    """Save under hidden names, with each part citing the next one's final name."""
    parts = BaseRaw.save(raw, draft.with_name(f"{draft.name}raw.fif"), **options)
    final, later = Path(final_name(draft)), range(1, len(parts))
    names = [final.name, *(f"{final.stem}-{k}{final.suffix}" for k in later)]
    if split_naming == "bids" and later:
        names = [split_name(final, k + 1).name for k in (0, *later)]
    for (part, following), name in zip(pairwise(parts), names[1:], strict=True):
        with part.open("rb+") as file:  # that link is among a file's last tags
            start = file.seek(-1000, os.SEEK_END)
            before, _, after = file.read().rpartition(_name_tag(following.name))
            file.seek(start + len(before))
            file.write(_name_tag(name) + after)
            file.truncate()
    return [
        x.rename(x.with_name(hidden_name(name)))
        for x, name in zip(parts, names, strict=True)
    ]


@contextmanager
def _without_mention_of(folder: Path) -> Iterator[None]:
    """Drop MNE's log lines about the files in a temporary folder."""

    def is_wanted(record: logging.LogRecord) -> bool:
        return folder.name not in record.getMessage()

    logger.addFilter(is_wanted)
    try:
        yield
    finally:
        logger.removeFilter(is_wanted)


def write_draft(
    raw: ComputedRaw, drafts: Drafts, fname: PathLike, **options: Any
) -> list[Path]:
    """Filter into the draft of a file, and return the drafts of its parts."""
    readers = list(filter(None, raw.readers()[:1]))
    for reader in readers:
        reader.progress = Progress(int(raw.n_times), "Filtering")
    try:
        with drafts.add(fname, RECORDING) as draft:
            log(f"Writing {fname}")
            with _without_mention_of(draft.parent):
                save = BaseRaw.save if final_name(draft) == draft.name else _save_hidden
                parts = list(save(raw, draft, **options))
            _link_by_name(parts)
    finally:
        for reader in readers:
            reader.progress = None
    return parts
