"""Progress and threads."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from time import monotonic
from typing import TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
from mne.utils import ProgressBar
from threadpoolctl import ThreadpoolController

from .log import log, log_level, shows
from .types import Verbose

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each worker holds its own blocks, so more would break the memory bound.
_MAX_WORKERS = 4
_QUIET_SECONDS = 2.0

shows_progress = ContextVar("shows_progress", default=True)
# When the outermost call began, and when it last told how far it is.
_clock: ContextVar[list[float] | None] = ContextVar("clock", default=None)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """Hold BLAS at one thread while any caller is inside.

    BLAS threads spin while they wait, which collapses when processes share
    cores. Blocks of data go to ordinary threads instead, as many as BLAS had.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limits = ExitStack()
        self.n_workers = 1

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                allowed = [pool["num_threads"] for pool in _blas().info()]
                self.n_workers = min([*allowed, _MAX_WORKERS]) if allowed else 1
                self._limits.enter_context(_blas().limit(limits=1))
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.close()


_serial_blas = _SerialBlas()


@contextmanager
def call_context(verbose: Verbose = None) -> Iterator[None]:
    """Set the log level and the thread policy for one public call."""
    token = _clock.set(_clock.get() or [monotonic()] * 2)
    try:
        with log_level(verbose), _serial_blas:
            yield
    finally:
        _clock.reset(token)


def log_progress(step: str) -> None:
    """Log the step that a fit has reached, if it has long said nothing."""
    if (clock := _clock.get()) and (now := monotonic()) - clock[1] > _QUIET_SECONDS:
        clock[1] = now
        log(f"{step}, after {now - clock[0]:.0f} s")


class Progress:
    """MNE's progress bar, shown only once a job has proved to be long."""

    def __init__(self, total: int, label: str) -> None:
        self._total, self._label = total, label
        self._start = monotonic()
        self._bar: ProgressBar | None = None
        self._wanted = shows(logging.INFO) and shows_progress.get()

    def update(self, done: int) -> None:
        """Show that ``done`` of the total are finished."""
        is_long = monotonic() - self._start > _QUIET_SECONDS
        if self._bar is None and self._wanted and is_long:
            self._bar = ProgressBar(self._total, mesg=self._label)
        if self._bar is not None:
            self._bar.update(done)


def share_work(
    work: Callable[[Iterator[Item]], Result], items: Sequence[Item], label: str
) -> list[Result]:
    """Give each thread a consecutive share of the items; return their results.

    Shares are consecutive so that neighbouring blocks can reuse each other's
    windows. An error or Ctrl-C stops every thread at its next item.
    """
    with call_context():
        n_workers = max(1, min(_serial_blas.n_workers, len(items) // 2))
        stop, done = threading.Event(), [0] * n_workers

        def share(worker: int) -> Iterator[Item]:
            first, last = (len(items) * k // n_workers for k in (worker, worker + 1))
            for item in items[first:last]:
                if stop.is_set():
                    return
                yield item
                done[worker] += 1

        progress = Progress(len(items), label)
        with ThreadPoolExecutor(n_workers) as pool:
            try:
                jobs = [
                    pool.submit(copy_context().run, work, share(k))
                    for k in range(n_workers)
                ]
                while True:
                    finished, pending = wait(jobs, 0.2, FIRST_EXCEPTION)
                    progress.update(sum(done))
                    if not pending or any(job.exception() for job in finished):
                        break
            finally:
                stop.set()
        return [job.result() for job in jobs]


def map_work(
    work: Callable[[Item], Result], items: Sequence[Item], label: str
) -> list[Result]:
    """Return the result for each item, in order, from several threads."""
    shares = share_work(lambda share: list(map(work, share)), items, label)
    return [result for share in shares for result in share]
