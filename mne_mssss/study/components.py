"""A visit's table of components, in which the user overrules the filter.

Each row holds its component's field pattern. So after a new fit an edit goes to the
component with that pattern, whatever its number; if there is none, it is kept and told.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._utils.linalg import unit_columns
from .._utils.types import FloatArray
from ..fit.visit import VisitFit
from ..io.derivatives import as_tsv
from ..io.tables import Table
from ..io.writing import OutputKind, staged
from ..operator.findings import Component

_COLUMNS = (
    *("component", "type", "status", "status_description"),
    *("status_as_fitted", "brain_probability", "rms_ft", "pattern"),
)
_STATUS, _NONE = ("good", "bad"), "n/a"
_SAME_PATTERN = 0.95  # a cosine
_TABLE = OutputKind("table of components", lambda _: True)  # it is read first
Row = dict[str, str]


def _encoded(pattern: FloatArray, scale: FloatArray) -> str:
    """Return a byte for each channel, as text that cannot pass for a number."""
    own = pattern * scale
    return "p" + np.round(127 * own / np.abs(own).max()).astype(np.int8).tobytes().hex()


def _decoded(text: str) -> FloatArray:
    return np.frombuffer(bytes.fromhex(text[1:]), np.int8).astype(float)


def read_edits(file: Path) -> list[Row]:
    """Return the rows of a table that the user has changed or remarked on."""
    if not file.exists():
        return []
    table = Table(file, "table of components")
    rows, edits = table.text_rows(_COLUMNS), []
    for line, row in rows:
        for name in ("status", "status_as_fitted", "pattern"):
            row[name] = row[name].lower()
        if row["status"] not in _STATUS:
            raise ValueError(
                f"{file}, line {line}: the status is {row['status']!r}. Write good to "
                "keep a component, or bad to remove it."
            )
        is_whole = re.fullmatch("p([0-9a-f]{2})+", row["pattern"])
        if not is_whole or row["status_as_fitted"] not in _STATUS:
            raise ValueError(
                f"{file}, line {line}: the pattern or the status_as_fitted has been "
                "changed. Put it back, or delete the row."
            )
        is_noted = row["status_description"] not in ("", _NONE)
        edits += [row] * (is_noted or row["status"] != row["status_as_fitted"])
    return edits


def edits_key(edits: Sequence[Row]) -> list[list[str]]:
    """Return what of some edits decides the result."""
    own = (x for x in edits if x["status"] != x["status_as_fitted"])
    return sorted([x["pattern"], x["status"]] for x in own)


class _Overruled(NamedTuple):
    """The components to restore and to remove, and any word on edits that fit none."""

    restore: list[int]
    remove: list[int]
    problems: list[str]
    rows: list[Row]


def _owner(edit: Row, rows: Sequence[Row]) -> Row | None:
    """Return the row of the one component that has an edit's pattern."""
    own, patterns = _decoded(edit["pattern"]), [_decoded(x["pattern"]) for x in rows]
    if not rows or len(own) != len(patterns[0]):
        return None
    cosines = np.abs(
        unit_columns(own[:, None]).T @ unit_columns(np.transpose(patterns))
    )[0]
    is_clear = cosines.max() > 0.9999 or np.sum(cosines > _SAME_PATTERN) == 1
    return rows[cosines.argmax()] if is_clear else None


def _overrule(
    components: Sequence[Component], scale: FloatArray, edits: Sequence[Row], name: str
) -> _Overruled:
    """Carry the user's edits over to a fit's components; ``name`` is their table's."""
    rows = [
        {
            "component": str(k),
            "type": x.kind,
            "status": _STATUS[x.is_removed],
            "status_description": _NONE,
            "status_as_fitted": _STATUS[x.is_removed],
            "brain_probability": f"{x.brain_probability:.2f}",
            "rms_ft": f"{1e15 * x.strength:.0f}",
            "pattern": _encoded(x.pattern, scale),
        }
        for k, x in enumerate(components)
    ]
    strays, taken = [], []
    for edit in edits:
        note = " ".join(edit["status_description"].split()) or _NONE
        is_changed = edit["status"] != edit["status_as_fitted"]
        if (row := _owner(edit, rows)) is None or row["component"] in taken:
            strays.append(
                {x: edit[x] for x in _COLUMNS}
                | {"component": _NONE, "status_description": note}
            )
            continue
        taken.append(row["component"])
        if is_changed and edit["status"] == row["status"] and note == _NONE:
            note = "Set by the user; the fit now agrees"
        row["status_description"] = note
        row["status"] = edit["status"] if is_changed else row["status"]
    restore, remove = (
        [
            k
            for k, x in enumerate(rows)
            if x["status_as_fitted"] != x["status"] == status
        ]
        for status in _STATUS
    )
    lost = [
        f"{x['type']}, {x['rms_ft']} fT"
        for x in strays
        if x["status"] != x["status_as_fitted"]
    ]
    problems = [
        f"Your edit of a component ({'; '.join(lost)}) was not applied, since the new "
        f"fit has none with its pattern. Judge the new components in {name}, and "
        "delete its rows without a number."
    ] * bool(lost)
    return _Overruled(restore, remove, problems, rows + strays)


def apply_table(fit: VisitFit, file: Path) -> list[str]:
    """Give a fit the edits of its table, write that anew, and return any problems."""
    if not ((edits := read_edits(file)) or fit.components):
        return []
    found = _overrule(fit.components, fit.scale, edits, file.name)
    fit.edits = found.restore, found.remove
    with staged(file, True, _TABLE) as draft:
        draft.write_text(as_tsv(_COLUMNS, found.rows), "utf-8")
    return found.problems
