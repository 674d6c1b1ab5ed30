"""Messages through MNE's logger, from any number of threads."""

import logging
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import mne
from mne.utils import logger

from .types import Verbose


class Message(NamedTuple):
    """A text that was held back, and ``log`` or ``warn`` to send it with."""

    send: Callable[[str], None]
    text: str


# MNE's level and Python's warning filters belong to the whole process. Threads that
# each save and restore them would restore one another's changes.
_lock = threading.RLock()
_own_level: ContextVar[int | None] = ContextVar("level", default=None)
_held: ContextVar[list[Message] | None] = ContextVar("held", default=None)
_noted: ContextVar[tuple[list[str], ...]] = ContextVar("noted", default=())


class _SharedLevel:
    """MNE's log level: the most talkative that any call in progress asks for."""

    def __init__(self) -> None:
        self._requests: dict[int, list[int]] = {}
        self._resting, self._disturbed = logging.NOTSET, False

    def enter(self, verbose: Verbose) -> int:
        if not self._requests:
            self._resting, self._disturbed = logger.level, False
        level = self._resting if (outer := _own_level.get()) is None else outer
        if verbose is not None:
            with mne.use_log_level(verbose):
                level = logger.level
        self._requests.setdefault(threading.get_ident(), []).append(level)
        self._disturbed |= level != self._resting or len(self._requests) > 1
        self.apply()
        return level

    def leave(self) -> None:
        own = self._requests[threading.get_ident()]
        own.pop()
        if not own:
            del self._requests[threading.get_ident()]
        self.apply()

    def apply(self) -> None:
        if self._disturbed:
            levels = [own[-1] for own in self._requests.values()]
            logger.setLevel(min(levels, default=self._resting))


_shared = _SharedLevel()


@contextmanager
def log_level(verbose: Verbose) -> Iterator[None]:
    """Set the level for this thread's messages, and put MNE's back afterwards."""
    with _lock:
        token = _own_level.set(_shared.enter(verbose))
    try:
        yield
    finally:
        with _lock:
            _own_level.reset(token)
            _shared.leave()


@contextmanager
def capture_mne_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect the warnings of a brief call to MNE. Other threads' messages wait."""
    with (
        _lock,
        mne.use_log_level("warning"),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        assert caught is not None
        yield caught


@contextmanager
def held_back() -> Iterator[list[Message]]:
    """Collect our own messages, which the caller may or may not send."""
    messages: list[Message] = []
    held, noted = _held.set(messages), _noted.set(())
    try:
        yield messages
    finally:
        _held.reset(held)
        _noted.reset(noted)


@contextmanager
def capture_warnings() -> Iterator[list[str]]:
    """Collect the text of each warning, whether or not the log level shows it."""
    texts: list[str] = []
    token = _noted.set((*_noted.get(), texts))
    try:
        yield texts
    finally:
        _noted.reset(token)


def shows(level: int) -> bool:
    """Tell whether this thread's messages of a level are wanted."""
    with _lock:
        return (logger.level if (own := _own_level.get()) is None else own) <= level


def log(message: str) -> None:
    """Report a step or a choice through MNE's logger."""
    if (held := _held.get()) is not None:
        held.append(Message(log, message))
    elif shows(logging.INFO):
        # A console that is not UTF-8 would turn a degree sign into a traceback.
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        with _lock:
            logger.info("    %s", message.encode(encoding, "replace").decode(encoding))


def warn(message: str) -> None:
    """Warn through MNE, pointing at the caller's line."""
    for texts in _noted.get():
        if message not in texts:
            texts.append(message)
    if (held := _held.get()) is not None:
        held.append(Message(warn, message))
    elif shows(logging.WARNING):
        with _lock:
            mne.utils.warn(message, ignore_namespaces=("mne", "mne_mssss"))


def listed(names: Sequence[str], most: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def millimetres(point: Iterable[float], digits: int = 1) -> str:
    """Format a position, given in metres, for a message."""
    return "(" + ", ".join(f"{1e3 * x:.{digits}f}" for x in point) + ") mm"
