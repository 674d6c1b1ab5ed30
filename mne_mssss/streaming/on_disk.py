"""Moving a loaded recording out of memory."""

import tempfile
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np
from mne.io import BaseRaw

from .._utils.mne_private import ComputedRaw, read_samples
from .._utils.types import FloatArray
from .spans import BLOCK_SAMPLES, blocks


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
