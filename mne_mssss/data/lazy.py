"""Raws whose samples are computed as they are read."""

import inspect
import tempfile
import threading
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import mne
import numpy as np
from mne.io import BaseRaw

from .._utils.arguments import check_flags
from .._utils.mne_private import ComputedRaw, read_samples, source_files, with_data
from .._utils.threads import share_work
from .._utils.types import FloatArray, Inst, Read, Span
from ..io.fif import write_draft
from ..io.writing import all_or_nothing, final_name
from .recording import BLOCK_SAMPLES
from .spans import blocks


@dataclass(frozen=True)
class Reader:
    """The samples of a Raw that is computed on demand, by a function of a stretch."""

    read: Read

    def __deepcopy__(self, memo: dict[int, object]) -> "Reader":
        return self  # a copy of the Raw is not to copy the recording behind it

    def __call__(
        self, start: int, stop: int, n_channels: int
    ) -> Iterator[tuple[int, FloatArray]]:
        """Yield all channels in blocks, each with its offset from ``start``."""
        for first, last in blocks([(start, stop)], 4 * BLOCK_SAMPLES):
            yield first - start, self.read(first, last)


def computed_raw(
    source: BaseRaw, info: mne.Info, read: Read, n_times: int | None = None
) -> BaseRaw:
    """Return a Raw with the times and annotations of a source, and other samples."""
    return ComputedRaw(source, info, Reader(read), n_times)


def changed_raw(raw: BaseRaw, read: Read, preload: bool, label: str) -> BaseRaw:
    """Return a recording with other samples, computed now or on demand."""
    if not preload:
        return computed_raw(raw, raw.info.copy(), read)
    data = np.empty((raw.info["nchan"], raw.n_times))

    def work(spans: Iterator[Span]) -> None:
        for start, stop in spans:
            data[:, start:stop] = read(start, stop)

    share_work(work, blocks([(0, int(raw.n_times))], 2 * BLOCK_SAMPLES), label)
    return with_data(raw, data, raw.info.copy())


class FilteredRaw(ComputedRaw, BaseRaw):  # spectra look for it among direct bases
    """A Raw that filters its source as it is read."""

    def save(self, *args: Any, **kwargs: Any) -> list[Path]:
        """Save as any Raw does, but all or nothing, and never over the source."""
        options = inspect.signature(BaseRaw.save).bind(self, *args, **kwargs).arguments
        del options["self"]
        overwrite = options.pop("overwrite", False)
        with all_or_nothing(overwrite, source_files(self)) as drafts:
            parts = write_draft(self, drafts, **options)
        return [(part.parent.parent / final_name(part)).absolute() for part in parts]


def readable(inst: Inst, preload: bool) -> Inst:
    """Return data that can be read now, and that stay the same if read later."""
    check_flags(preload=preload)
    if not preload and not isinstance(inst, BaseRaw):
        raise ValueError("preload=False is for Raw. Leave it out for other data.")
    if isinstance(inst, mne.BaseEpochs) and not inst.preload:
        return inst.copy().load_data()
    return inst if preload else inst.copy()


def _read_file(
    file: IO[bytes], lock: threading.Lock, n_channels: int, start: int, stop: int
) -> FloatArray:
    with lock:
        file.seek(8 * n_channels * start)
        values = file.read(8 * n_channels * (stop - start))
    return np.frombuffer(values).reshape(-1, n_channels).T


def on_disk(raw: BaseRaw) -> BaseRaw:
    """Return a Raw whose samples are in a file without a name, and not in memory."""
    file = tempfile.TemporaryFile()  # noqa: SIM115  (closed with its reader)
    read = partial(_read_file, file, threading.Lock(), raw.info["nchan"])
    weakref.finalize(read, file.close)
    for span in blocks([(0, raw.n_times)], BLOCK_SAMPLES):
        file.write(read_samples(raw, *span).T.tobytes())
    return computed_raw(raw, raw.info, read)
