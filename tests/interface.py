"""The public interface as text. Run this to add what is new to the released one."""

import inspect
import json
from pathlib import Path

import mne_mssss as ms
from mne_mssss import nulling
from mne_mssss.cli.parser import _make_parser

FILE = Path(__file__).parent / "data/released-interface.json"


def arguments(member):
    """Return each argument with its default; a star marks those that need a keyword."""
    if not callable(member) or member is ms.MaxwellOperator:
        return []
    return [
        "*" * (x.kind == x.KEYWORD_ONLY)
        + x.name
        + ("" if x.default is x.empty else f"={x.default!r}")
        for x in inspect.signature(member).parameters.values()
        if x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL)
    ]


def members(module, prefix=""):
    for name in module.__all__:
        if inspect.ismodule(member := getattr(module, name)):
            yield from members(member, f"{name}.")
            continue
        yield prefix + name, member
        for own, x in vars(member).items() if inspect.isclass(member) else ():
            if own[0] != "_" and (inspect.isfunction(x) or isinstance(x, property)):
                yield f"{prefix}{name}.{own}", x


def current():
    """Return the arguments of each public name, and what each flag takes."""
    found = {k: arguments(x) for k, x in (*members(ms), *members(nulling, "nulling."))}
    for command, parser in _make_parser()[0]._actions[-1].choices.items():
        for action in parser._actions:
            for flag in action.option_strings:
                takes = type(action).__name__, action.nargs, action.default, action.dest
                found[f"{command} {flag}"] = list(map(str, takes))
    return found


if __name__ == "__main__":
    rows = (f"{json.dumps(k)}: {json.dumps(x)}" for k, x in current().items())
    FILE.write_text("{\n" + ",\n".join(rows) + "\n}\n")
