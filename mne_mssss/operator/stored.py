"""Between a fitted filter and the entries of its file."""

from dataclasses import fields
from typing import Any

from .._utils.types import PathLike
from ..io.operator_file import SCHEMAS, Entry, read_operator_file, write_operator_file
from ..problem.findings import Component, Findings
from ..problem.model import Decomposition
from ..streaming.tsss import SubspaceSplit
from .fitted import FittedFilter
from .header import Header
from .record import Record

_CLASSES: dict[str, type] = {
    "State": FittedFilter,
    "Header": Header,
    "Decomposition": Decomposition,
    "Findings": Findings,
    "Component": Component,
    "Split": SubspaceSplit,
}


def _to_entries(value: Any, version: int) -> Any:
    if isinstance(value, list):
        return [_to_entries(item, version) for item in value]
    for kind, cls in _CLASSES.items():
        if isinstance(value, cls):
            # The file has the record's fields among those of the filter.
            own = vars(value) | (vars(vars(value)["record"]) if kind == "State" else {})
            names = SCHEMAS[version][kind]
            return Entry(kind, {x: _to_entries(own[x], version) for x in names})
    return value


def _from_entries(value: Any) -> Any:
    if isinstance(value, list):
        return [_from_entries(item) for item in value]
    if not isinstance(value, Entry):
        return value
    own = {name: _from_entries(x) for name, x in value.values.items()}
    if value.kind == "State":
        names = own.keys() & {x.name for x in fields(Record)}
        own["record"] = Record(**{name: own.pop(name) for name in names})
    return _CLASSES[value.kind](**own)


def write_filter(path: PathLike, fitted: FittedFilter, overwrite: bool) -> None:
    """Write a fitted filter, all or nothing."""
    # What was read from an earlier version has nothing for the later fields.
    record = fitted.record
    version = 1 if record.typed is None else 2 if record.runs is None else 3
    if any(x.components for x in fitted.findings):
        version = 4
    if record.fit_id is not None:
        version = 5
    write_operator_file(path, _to_entries(fitted, version), version, overwrite)


def read_filter(path: PathLike) -> FittedFilter:
    """Read a fitted filter, from a file of any version."""
    return _from_entries(read_operator_file(path))
