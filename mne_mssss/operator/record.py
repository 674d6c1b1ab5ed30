"""The record of how a filter came about."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

_LONGEST_SHOWN = 48


def serializable(value: object) -> Any:
    """Reduce an argument to numbers and text, or else to the name of its type."""
    if isinstance(value, np.ndarray | np.generic) and value.size <= _LONGEST_SHOWN:
        return value.tolist()
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple | set) and len(value) <= _LONGEST_SHOWN:
        return [serializable(item) for item in value]
    return f"<{type(value).__name__}>"


def digest(*parts: object) -> str:
    """Return twelve hexadecimal digits that identify some arrays and texts."""
    hashed = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        hashed.update(np.asarray(part).tobytes() if is_array else str(part).encode())
    return hashed.hexdigest()[:12]


def is_placeholder(value: object) -> bool:
    """Tell whether a plain value names only the type of something in it."""
    if isinstance(value, list):
        return any(map(is_placeholder, value))
    return isinstance(value, str) and value.startswith("<") and value.endswith(">")


@dataclass(frozen=True)
class Record:
    """What was asked of a filter, and what its fit chose and said. It is only shown.

    Attributes
    ----------
    parameters : dict
        Every argument, as a plain value.
    user_specified : list of str | None
        Those that were not left at their defaults. None in files of version 1.
    details : list of str
        Sentences for a methods paragraph, with the values that the fit chose.
    warnings : list of str
        Those of the call that made it.
    runs : list of float | None
        The seconds of each run, if it was fitted for runs that are to be joined. None
        in files before version 3.
    changes : list of str
        The calls by which the user has changed the operator since.

    """

    parameters: dict[str, Any]
    versions: dict[str, str]
    user_specified: list[str] | None = None
    details: Sequence[str] = ()
    warnings: Sequence[str] = ()
    runs: Sequence[float] | None = None
    changes: Sequence[str] = ()
