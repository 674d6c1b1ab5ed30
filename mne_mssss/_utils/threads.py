"""The threads of a call, and the context in which it runs."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from .log import Progress, log_level, timed
from .types import Verbose

Item = TypeVar("Item")
Result = TypeVar("Result")
# Each worker holds its own blocks, so more would break the memory bound.
_MAX_WORKERS = 4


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
    with log_level(verbose), timed(), _serial_blas:
        yield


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
        progress = Progress(len(items), label)

        def share(worker: int) -> Iterator[Item]:
            first, last = (len(items) * k // n_workers for k in (worker, worker + 1))
            for item in items[first:last]:
                if stop.is_set():
                    return
                yield item
                done[worker] += 1
                if n_workers == 1:
                    progress.update(done[0])

        if n_workers == 1:
            return [work(share(0))]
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
