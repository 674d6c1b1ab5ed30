"""What the subcommands do, and how they speak to a terminal."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .flags import Speller

FAILED, INTERRUPTED = 1, 130


def one_line(text: object) -> str:
    """Return text without line breaks or terminal control characters."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(str(text).split()))


def error_line(
    error: BaseException,
    spell: Speller,
    source: object = None,
    unless: Sequence[object] = (),
) -> str:
    """Describe an error in one line.

    It begins with ``source``, unless it names that file already or one of the others.
    """
    message = str(error)
    if isinstance(error, MemoryError):
        message = "Out of memory. Shorten st_duration, or lower --jobs."
    elif not (
        message and isinstance(error, ValueError | OSError | RuntimeError | TypeError)
    ):
        message = f"{type(error).__name__} {message}"
    is_named = source is None or any(str(x) in message for x in (source, *unless))
    where = "" if is_named else f"{source}: "
    return one_line(f"mne-mssss: error: {where}{spell(message)}")


@contextmanager
def plain_warnings(
    spell: Speller, prefix: str = "", seen: list[str] | None = None
) -> Iterator[None]:
    """Print each warning as one line, and note it in ``seen``."""

    def show(message: object, *details: object, **more: object) -> None:
        line = f"mne-mssss: warning: {prefix}{spell(str(message))}"
        print(one_line(line), file=sys.stderr)
        if seen is not None:
            seen.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", RuntimeWarning)
        warnings.filterwarnings(
            "ignore", ".*does not conform to MNE naming conventions"
        )
        warnings.showwarning = show
        yield
