"""Returning the result, loaded or as a Raw that is filtered as it is read."""

import inspect
import logging
import tempfile
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, Any

import mne
import numpy as np
from mne.io import BaseRaw
from mne.utils import logger

from .._utils.log import log, warn
from .._utils.mne_private import ComputedRaw, read_samples, source_files, with_data
from .._utils.threads import Progress, call_context, share_work
from .._utils.types import FloatArray, Inst, PathLike, Span
from ..io.writing import link_by_name, staged
from .recording import computed_raw
from .spans import BLOCK_SAMPLES, blocks, some_of
from .stream import Plan, Stream

_BLOCKS_IN_MEMORY = 2
_N_TRIALS = 4  # blocks that are filtered at once, for the call itself to warn


def _filtered_block(stream: Stream, start: int, stop: int) -> FloatArray:
    plan = stream.plan
    out = np.empty((plan.n_channels, stop - start))
    with call_context():
        stream.fill(out, start, stop)
        if plan.monitor is not None and stop == plan.recording.n_times:
            warn(*plan.monitor.new_warnings())
    return out


class CachingReader:
    """A reader that filters whole blocks, and keeps those that will be read again."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._lock = plan, threading.Lock()
        self._read = lru_cache(_BLOCKS_IN_MEMORY)(
            partial(_filtered_block, Stream(plan))
        )
        self._on_disk: dict[Span, FloatArray] = {}
        self._last_partial_read: Span | None = None
        self.progress: Progress | None = None

    def __reduce__(self) -> tuple[type, tuple[Plan]]:
        return CachingReader, (self._plan,)

    def __deepcopy__(self, memo: dict[int, object]) -> "CachingReader":
        return CachingReader(self._plan)  # a plan never changes

    def _block(self, span: Span) -> FloatArray:
        return self._on_disk[span] if span in self._on_disk else self._read(*span)

    def _keep_on_disk(self, spans: list[Span]) -> None:
        """Put blocks in a file without a name, which goes when they do."""
        # Without room for it the blocks are computed again, which is only slower.
        with suppress(OSError), tempfile.TemporaryFile() as file:
            for span in spans:
                file.write(self._block(span).data)
            file.flush()
            values, n = np.memmap(file, float, "r"), self._plan.n_channels
            parts = np.split(values, [n * (x - spans[0][0]) for x, _ in spans[1:]])
            self._on_disk = {
                span: x.reshape(n, -1) for span, x in zip(spans, parts, strict=True)
            }

    def __call__(
        self, start: int, stop: int, n_channels: int
    ) -> Iterator[tuple[int, FloatArray]]:
        """Yield the stretch in blocks, each with its offset from ``start``."""
        size = self._plan.bands.block_samples
        end = min(-(-stop // size) * size, self._plan.recording.n_times)
        spans = blocks([(start - start % size, end)], size)
        # resample(), describe() and users' loops read one channel after another,
        # and each read would filter all of them.
        if len(spans) > _BLOCKS_IN_MEMORY and 4 * n_channels < self._plan.n_channels:
            with self._lock:
                is_kept = self._on_disk.keys() >= set(spans)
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
    readers = list(filter(None, raw.readers()[:1]))
    for reader in readers:
        reader.progress = Progress(int(raw.n_times), "Filtering")
    try:
        with staged(fname, overwrite, [*protected, *source_files(raw)]) as draft:
            log(f"Writing {fname}")
            with _without_mention_of(draft.parent):
                parts = BaseRaw.save(raw, draft, **options)
            link_by_name(parts)
    finally:
        for reader in readers:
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
    everything, size = [(0, plan.recording.n_times)], plan.bands.block_samples
    data: FloatArray = np.empty((plan.n_channels, plan.recording.n_times * preload))

    def work(spans: Iterator[Span]) -> None:
        stream = Stream(plan)
        for start, stop in spans:
            stream.fill(data[:, start:stop], start, stop)

    if preload:
        share_work(work, blocks(everything, size), "Filtering")
    else:
        stream = Stream(plan)
        for start, stop in some_of(blocks(plan.recording.segments, size), _N_TRIALS):
            with suppress(ValueError):  # bad samples are refused if they are read
                stream.fill(np.empty((plan.n_channels, stop - start)), start, stop)
    if plan.monitor is not None:
        warn(*plan.monitor.new_warnings())
    if not preload:
        return FilteredRaw(inst, info, CachingReader(plan))
    if isinstance(inst, mne.BaseEpochs):
        data = data.reshape(len(data), len(inst), -1).swapaxes(0, 1).copy()
    return with_data(inst, data, info)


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
