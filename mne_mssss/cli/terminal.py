"""How the subcommands speak to a terminal."""

import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from .._utils.arguments import BARE, EDITS, in_python
from .._utils.process import one_line

FAILED, CHECK_FAILED, INTERRUPTED = 1, 3, 130  # 2 is a wrong command line


def as_flag(flags: Mapping[str, str], name: str, value: object) -> str:
    """Spell an argument by its flag, if it has one."""
    if name in EDITS and value is not BARE:
        return f"mne-mssss apply OPERATOR IN OUT --{name} {value}"
    if name not in flags:
        return f"{in_python(name, value)} (in Python)"
    if value is BARE or value is ... or isinstance(value, bool):
        return flags.get(f"{name}={value}", flags[name])
    return f"{flags[name]} {value}" if value else f'{flags[name]} ""'


def error_line(
    error: BaseException, source: object = None, unless: Sequence[object] = ()
) -> str:
    """Describe an error in one line.

    It begins with ``source``, unless it names that file already or one of the others.
    """
    message = str(error)
    if isinstance(error, MemoryError):
        message = "Out of memory. Shorten --st-duration, or lower --jobs."
    elif not (
        message and isinstance(error, ValueError | OSError | RuntimeError | TypeError)
    ):
        message = f"{type(error).__name__} {message}"
    is_named = source is None or any(str(x) in message for x in (source, *unless))
    where = "" if is_named else f"{source}: "
    return one_line(f"mne-mssss: error: {where}{message}")


@contextmanager
def plain_warnings(prefix: str = "", seen: list[str] | None = None) -> Iterator[None]:
    """Print each warning as one line, and note it in ``seen``."""

    def show(message: object, *details: object, **more: object) -> None:
        line = f"mne-mssss: warning: {prefix}{message}"
        print(one_line(line), file=sys.stderr)
        if seen is not None:
            seen.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", RuntimeWarning)
        warnings.filterwarnings("ignore", ".*does not conform to MNE naming")
        warnings.showwarning = show
        yield
