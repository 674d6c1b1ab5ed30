"""The messages of a call, and its progress."""

import logging
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic

import mne
import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
from mne.utils import ProgressBar, logger

from .types import Verbose

# MNE's level and Python's warning filters belong to the whole process. Threads that
# each save and restore them would restore one another's changes.
_lock = threading.RLock()
_own_level: ContextVar[int | None] = ContextVar("level", default=None)
_captured: ContextVar[tuple[list[str], ...]] = ContextVar("captured", default=())
_said: ContextVar[set[str] | None] = ContextVar("said", default=None)

_QUIET_SECONDS = 2.0

shows_progress = ContextVar("shows_progress", default=True)
# When the outermost call began, and when it last told how far it is.
_clock: ContextVar[list[float] | None] = ContextVar("clock", default=None)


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
    """Set the level for this thread's messages, and put MNE's back afterwards.

    Within the outermost such block, no message is shown twice.
    """
    said = _said.set(set() if _said.get() is None else _said.get())
    with _lock:
        level = _own_level.set(_shared.enter(verbose))
    try:
        yield
    finally:
        _said.reset(said)
        with _lock:
            _own_level.reset(level)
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
def capture_warnings() -> Iterator[list[str]]:
    """Collect the text of each warning for a record. They are shown as usual."""
    texts: list[str] = []
    token = _captured.set((*_captured.get(), texts))
    try:
        yield texts
    finally:
        _captured.reset(token)


def _is_new(message: str) -> bool:
    if (said := _said.get()) is None:
        return True
    is_new = message not in said
    said.add(message)
    return is_new


def shows(level: int) -> bool:
    """Tell whether this thread's messages of a level are wanted."""
    with _lock:
        return (logger.level if (own := _own_level.get()) is None else own) <= level


def log(message: str) -> None:
    """Report a step or a choice through MNE's logger."""
    with _lock:
        if shows(logging.INFO) and _is_new(message):
            # A console that is not UTF-8 would turn a degree sign into a traceback.
            encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
            logger.info("    %s", message.encode(encoding, "replace").decode(encoding))


def warn(*messages: str) -> None:
    """Give each message as a warning of MNE's, pointing at the caller's line."""
    for message in messages:
        with _lock:
            for texts in _captured.get():
                texts += [message] * (message not in texts)
            if shows(logging.WARNING) and _is_new(message):
                mne.utils.warn(message, ignore_namespaces=("mne", "mne_mssss"))


def listed(names: Sequence[str], most: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def millimetres(point: Iterable[float], digits: int = 1) -> str:
    """Format a position, given in metres, for a message."""
    return "(" + ", ".join(f"{1e3 * x:.{digits}f}" for x in point) + ") mm"


@contextmanager
def timed() -> Iterator[None]:
    """Start the clock of :func:`log_progress`, unless an outer call has."""
    token = _clock.set(_clock.get() or [monotonic()] * 2)
    try:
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
