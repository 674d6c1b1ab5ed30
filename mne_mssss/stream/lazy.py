"""Returning the result, loaded or as a Raw that is filtered as it is read."""

import inspect
import logging
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import mne
import numpy as np
from mne.io import BaseRaw
from mne.utils import logger

from .._utils.log import log
from .._utils.mne_private import ComputedRaw, read_samples, source_files, with_data
from .._utils.threads import Progress, call_context
from .._utils.types import FloatArray, Inst, PathLike, Span
from ..io.writing import link_by_name, staged
from .spans import BLOCK_SAMPLES, Recent, blocks, some_of
from .stream import Plan, Stream, render

_BLOCKS_IN_MEMORY = 2
_N_TRIALS = 4


class BlockReader:
    """Computes blocks as they are asked for, and keeps those that will be again."""

    def __init__(self, plan: Plan) -> None:
        self._stream, self._blocks = Stream(plan), Recent(_BLOCKS_IN_MEMORY)
        self._on_disk: dict[int, FloatArray] = {}
        self._last_partial_read: Span | None = None
        self._lock = threading.Lock()
        self.progress: Progress | None = None

    def __reduce__(self) -> tuple[type, tuple[Plan]]:
        return BlockReader, (self._stream.plan,)

    def __deepcopy__(self, memo: dict[int, object]) -> "BlockReader":
        return BlockReader(self._stream.plan)  # a plan never changes

    def _compute(self, start: int, stop: int) -> FloatArray:
        out = np.empty((self._stream.plan.n_channels, stop - start))
        plan = self._stream.plan
        with call_context():
            self._stream.fill(out, start, stop)
            if plan.monitor is not None and stop == plan.recording.n_times:
                plan.monitor.check()
        return out

    def try_out(self) -> None:
        """Filter a few stretches now, so that the call itself can warn of growth."""
        plan = self._stream.plan
        if plan.monitor is None:
            return
        spans = blocks(plan.recording.segments, plan.bands.block_samples)
        for start, stop in some_of(spans, _N_TRIALS):
            with suppress(ValueError):  # bad samples are refused if they are read
                out = np.empty((plan.n_channels, stop - start))
                self._stream.fill(out, start, stop)
        plan.monitor.check()

    def _block(self, span: Span) -> FloatArray:
        if span[0] in self._on_disk:
            return self._on_disk[span[0]]
        return self._blocks.get(span[0], partial(self._compute, *span))

    def _keep_on_disk(self, spans: list[Span]) -> None:
        """Put blocks in a file without a name, which goes when they do."""
        # Without room for it the blocks are computed again, which is only slower.
        with suppress(OSError), tempfile.TemporaryFile() as file:
            for span in spans:
                file.write(self._block(span).data)
            file.flush()
            values, n = np.memmap(file, float, "r"), self._stream.plan.n_channels
            parts = np.split(values, [n * (x - spans[0][0]) for x, _ in spans[1:]])
            self._on_disk = {
                span[0]: part.reshape(n, -1)
                for span, part in zip(spans, parts, strict=True)
            }

    def __call__(
        self, start: int, stop: int, n_channels: int
    ) -> Iterator[tuple[int, FloatArray]]:
        """Yield the stretch in blocks, each with its offset from ``start``."""
        plan = self._stream.plan
        size = plan.bands.block_samples
        end = min(-(-stop // size) * size, plan.recording.n_times)
        spans = blocks([(start - start % size, end)], size)
        # resample(), describe() and users' loops read one channel after another,
        # and each read would filter all of them.
        if len(spans) > _BLOCKS_IN_MEMORY and 4 * n_channels < plan.n_channels:
            with self._lock:
                is_kept = all(first in self._on_disk for first, _ in spans)
                if self._last_partial_read == (start, stop) and not is_kept:
                    self._keep_on_disk(spans)
                self._last_partial_read = start, stop
        for first, last in spans:
            with self._lock:
                block = self._block((first, last))
            if self.progress is not None:
                self.progress.update(last)
            yield max(first - start, 0), block[:, max(start - first, 0) : stop - first]


class FilteredRaw(ComputedRaw, BaseRaw):  # spectra look for it among direct bases
    """A Raw that filters its source as it is read."""

    def save(self, *args: Any, **kwargs: Any) -> list[Path]:
        """Save as any Raw does, but all or nothing, and never over the source."""
        options = inspect.signature(BaseRaw.save).bind(self, *args, **kwargs).arguments
        del options["self"]
        return write_raw(self, options.pop("fname"), [], **options)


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


def write_raw(
    raw: FilteredRaw,
    fname: PathLike,
    protected: Sequence[PathLike],
    overwrite: bool = False,
    **options: Any,
) -> list[Path]:
    """Filter into a file, and return the names of its parts."""
    reader = raw.block_readers()[0]
    reader.progress = Progress(int(raw.n_times), "Filtering")
    try:
        with staged(fname, overwrite, [*protected, *source_files(raw)]) as draft:
            log(f"Writing {fname}")
            with _without_mention_of(draft.parent):
                parts = BaseRaw.save(raw, draft, **options)
            link_by_name(parts)
    finally:
        reader.progress = None
    return [(draft.parent.parent / part.name).absolute() for part in parts]


def readable(inst: Inst, preload: bool) -> Inst:
    """Return data that can be read now, and that stay the same if read later."""
    if not preload and not isinstance(inst, BaseRaw):
        raise ValueError("preload=False is for Raw. Leave it out for other data.")
    if isinstance(inst, mne.BaseEpochs) and not inst.preload:
        return inst.copy().load_data()
    return inst if preload else inst.copy()


def run_plan(inst: Inst, plan: Plan, info: mne.Info, preload: bool) -> Inst:
    """Carry out a plan now, or on demand, under the given info."""
    if not preload:
        reader = BlockReader(plan)
        reader.try_out()
        return FilteredRaw(inst, info, reader)
    data = render(plan)
    if isinstance(inst, mne.BaseEpochs):
        data = data.reshape(len(data), len(inst), -1).swapaxes(0, 1).copy()
    return with_data(inst, data, info)


@dataclass(frozen=True)
class _FileReader:
    """Reads samples that lie one after another, each with all channels."""

    file: IO[bytes]
    n_channels: int
    lock: threading.Lock

    def __deepcopy__(self, memo: dict[int, object]) -> "_FileReader":
        return self

    def __del__(self) -> None:
        self.file.close()

    def __call__(
        self, start: int, stop: int, _: int
    ) -> Iterator[tuple[int, FloatArray]]:
        with self.lock:
            self.file.seek(8 * self.n_channels * start)
            values = self.file.read(8 * self.n_channels * (stop - start))
        yield 0, np.frombuffer(values).reshape(-1, self.n_channels).T


def on_disk(raw: BaseRaw) -> BaseRaw:
    """Return a Raw whose samples are in a file without a name, and not in memory."""
    file = tempfile.TemporaryFile()  # noqa: SIM115  (the reader closes it)
    reader = _FileReader(file, raw.info["nchan"], threading.Lock())
    for span in blocks([(0, raw.n_times)], BLOCK_SAMPLES):
        file.write(read_samples(raw, *span).T.tobytes())
    return ComputedRaw(raw, raw.info, reader)
