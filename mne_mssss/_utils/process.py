"""Setting up a process that does long jobs, and stopping it cleanly."""

import ctypes
import io
import platform
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

_M_ARENA_MAX = -8  # an option of glibc's mallopt


def share_one_heap() -> None:
    """Let every thread reuse the memory that another has freed.

    glibc gives each thread a heap of its own, which keeps up to 64 MB when it ends.
    """
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def tolerate_console() -> None:
    """Let a character that the console lacks be printed as its code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


@contextmanager
def stopping_cleanly(handler: Any = signal.default_int_handler) -> Iterator[None]:
    """Treat termination and a closed terminal like Ctrl-C, which removes drafts."""
    names = [x for x in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, x)]
    if threading.current_thread() is not threading.main_thread():
        names = []  # only that one can take signals
    # Under nohup, a closed terminal is to be ignored.
    before = {
        number: signal.signal(number, handler)
        for number in map(partial(getattr, signal), names)
        if signal.getsignal(number) is not signal.SIG_IGN
    }
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


def one_line(text: object) -> str:
    """Return text without line breaks or terminal control characters."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(str(text).split()))
