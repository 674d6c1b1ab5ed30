"""What the subcommands do, and how they speak to a terminal."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

FAILED, INTERRUPTED = 1, 130


def one_line(text: object) -> str:
    """Return text without line breaks or terminal control characters."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(str(text).split()))


def error_line(error: BaseException, source: object = None) -> str:
    """Describe an error in one line, naming the file that it concerns."""
    message = str(error)
    if not (
        message and isinstance(error, ValueError | OSError | RuntimeError | TypeError)
    ):
        message = f"{type(error).__name__} {message}"
    where = "" if source is None or str(source) in message else f"{source}: "
    return one_line(f"mne-mssss: error: {where}{message}")


@contextmanager
def plain_warnings(prefix: str = "") -> Iterator[None]:
    """Print each warning as one line, without its place in the source."""

    def show(message: object, *details: object, **more: object) -> None:
        print(one_line(f"mne-mssss: warning: {prefix}{message}"), file=sys.stderr)

    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".*does not conform to MNE naming conventions"
        )
        warnings.showwarning = show
        yield
