"""Doing a command's jobs in several processes, which end with it, or on a cluster."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NoReturn, TypeVar

from .._utils.process import share_one_heap, stopping_cleanly, tolerate_console

Job = TypeVar("Job")
Result = TypeVar("Result")


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os.kill(os.getpid(), signal.SIGTERM)


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent passes it on
    if os.name == "posix":  # a command that is killed outright tells nobody
        threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    share_one_heap()
    tolerate_console()


def _in_worker(work: Callable[[Job], Result], job: Job) -> tuple[Job, Result]:
    try:
        with stopping_cleanly():
            return job, work(job)
    except KeyboardInterrupt:
        os._exit(1)  # or this worker would be handed the next job


def _interrupt(*_: object) -> NoReturn:
    """Let the workers remove their drafts, before joblib kills them."""
    for worker in (workers := multiprocessing.active_children()):
        worker.terminate()
    for worker in workers:
        worker.join(30)
    raise KeyboardInterrupt


def do_jobs(
    work: Callable[[Job], Result], jobs: Sequence[Job], n_jobs: int
) -> Iterator[tuple[Job, Result]]:
    """Yield each job with its result, as it ends."""
    if (n_jobs := min(n_jobs, len(jobs))) <= 1:
        yield from ((job, work(job)) for job in jobs)
        return
    from joblib import Parallel, delayed  # one job is spared its memory
    from joblib.externals.loky import get_reusable_executor

    start = {"initializer": _start_worker, "initargs": (os.getpid(),)}
    each = {"return_as": "generator_unordered", "batch_size": 1, "max_nbytes": None}
    try:
        with stopping_cleanly(_interrupt):
            parallel = Parallel(n_jobs, "loky", **start, **each)
            yield from parallel(delayed(_in_worker)(work, job) for job in jobs)
    finally:
        get_reusable_executor(reuse=True).shutdown()


def do_on_cluster(
    work: Callable[[Job], Result], jobs: Sequence[Job], scheduler: str
) -> Iterator[tuple[Job, Result | BaseException]]:
    """Yield each job with its result, or with what ended it, from a Dask cluster."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise RuntimeError(
            'A cluster needs Dask. Run: pip install "mne-mssss[cluster]"'
        ) from None
    with Client(scheduler, set_as_default=False) as client:
        futures = {client.submit(work, job, pure=False): job for job in jobs}
        for future in as_completed(futures, loop=client.loop):
            yield futures.pop(future), future.exception() or future.result()
