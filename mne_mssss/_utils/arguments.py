"""Checking an argument, and naming it in a message as the interface in use has it.

A message calls :func:`arg` for each argument that it names. The command line then
reads ``--st-duration 10``, where Python has ``st_duration=10``.
"""

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any

BARE = object()  # the value of an argument that is merely named
EDITS = ("restore", "remove")  # arguments of a fitted operator, and not of the fit
Spelling = Callable[[str, object], str]


def in_python(name: str, value: object) -> str:
    """Spell an argument as in a call. The value ``...`` is left for the user."""
    if value is BARE:
        return name
    if name in EDITS:
        return f"op.edit({name}={value!r}).apply(raw)"
    text = f'"{value}"' if isinstance(value, str) else repr(value)
    return f"{name}={'' if value is ... else text}"


_spelling: ContextVar[Spelling] = ContextVar("spelling", default=in_python)


def arg(name: str, value: object = BARE) -> str:
    """Return an argument of the filter, and any value, in the user's own terms."""
    return _spelling.get()(name, value)


@contextmanager
def spelled(spelling: Spelling) -> Iterator[None]:
    """Have the messages of a call name arguments in another way."""
    token = _spelling.set(spelling)
    try:
        yield
    finally:
        _spelling.reset(token)


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that is none of the choices."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        allowed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"Unknown {arg(name)} {value!r}. Choose one of {allowed}.")


def check_number(
    name: str, value: object, low: float, high: float = math.inf, *, above: bool = False
) -> None:
    """Refuse anything but None or a number from ``low`` (or ``above``) to ``high``."""
    if value is None:
        return
    is_flag = isinstance(value, bool)
    number = float(value) if isinstance(value, Real) and not is_flag else math.nan
    if not (math.isfinite(number) and low <= number <= high) or (
        above and value == low
    ):
        limits = f"above {low:g}" if above else f"of at least {low:g}"
        limits += f" and at most {high:g}" if high < math.inf else ""
        raise ValueError(f"{arg(name)} must be a number {limits}, not {value!r}.")


def check_count(name: str, value: Any, low: int, high: int) -> None:
    """Refuse anything but None or a whole number within the limits."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if value is not None and not (whole and low <= int(value) <= high):
        raise ValueError(
            f"{arg(name)} must be a whole number from {low} to {high}, not {value!r}."
        )


def check_type(inst: object, types: tuple[type, ...], names: str) -> None:
    """Refuse anything but some of MNE's objects."""
    if not isinstance(inst, types):
        raise TypeError(
            f"Expected {names}, not {type(inst).__name__}. Read a file first, for "
            "example with mne.io.read_raw."
        )


def is_keyword(value: object, *words: str) -> bool:
    """Tell whether an argument is one of some words. "./chpi" names a file."""
    return isinstance(value, str) and value in words


def check_flags(**flags: object) -> None:
    """Refuse anything but True and False, or 1 and 0: "no" would count as true."""
    for name, value in flags.items():
        is_bool = type(value).__name__ in ("bool", "bool_")  # NumPy's too
        if not (is_bool or (isinstance(value, Integral) and value in (0, 1))):
            raise TypeError(f"{arg(name)} must be True or False, not {value!r}.")


def as_numbers(name: str, value: object, example: str) -> Any:
    """Return an array of finite numbers."""
    import numpy as np  # the command line starts without it

    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise ValueError(f"{arg(name)} must be finite numbers, such as {example}.")
    return array
