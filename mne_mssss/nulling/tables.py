"""Tables of fluxgate readings."""

import csv
import re
from dataclasses import dataclass

import numpy as np

from .._types import FloatArray, PathLike
from ..io.text import parse_numbers, read_lines
from ..options import check_choice

_LENGTHS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_FIELDS = {
    "t": 1.0,
    "mt": 1e-3,
    "ut": 1e-6,
    "nt": 1e-9,
    "pt": 1e-12,
    "g": 1e-4,
    "mg": 1e-7,
}
_LAYOUTS = (("x", "y", "z", "bx", "by", "bz"), ("x", "y", "z", "nx", "ny", "nz", "b"))
_HEADING = re.compile(
    r"(b[ _]?[xyz]|n[ _]?[xyz]|[xyzb])(?:[\s_/(\[]+(?:in\s+)?([^\s)\]]+)[\s)\]]*)?"
)

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Readings:
    """Measured components of a field.

    Attributes
    ----------
    positions : array, shape (n_readings, 3)
        In metres.
    directions : array, shape (n_readings, 3)
        The unit vector along which each was measured.
    values : array, shape (n_readings,)
        In T.
    """

    positions: FloatArray
    directions: FloatArray
    values: FloatArray


def _cells(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _find_header(
    lines: list[tuple[int, str]], path: PathLike
) -> tuple[dict[str, tuple[int, str | None]], str, list[Row]]:
    """Return each needed column's index and unit, the delimiter, and all rows."""
    for at, (number, line) in enumerate(lines):
        for delimiter in "\t;,|":
            matches = [
                _HEADING.fullmatch(cell.lower()) for cell in _cells(line, delimiter)
            ]
            found = [
                (re.sub("[ _]", "", m[1]), (i, m[2]))
                for i, m in enumerate(matches)
                if m
            ]
            names = [name for name, _ in found]
            for layout in _LAYOUTS:
                if not set(layout) <= set(names):
                    continue
                if twice := [name for name in layout if names.count(name) > 1]:
                    raise ValueError(
                        f"{path}, line {number}: {twice[0]} heads two columns. Keep"
                        " one."
                    )
                rows = [(n, _cells(text, delimiter)) for n, text in lines[at:]]
                columns = dict(found)
                return (
                    {name: columns[name] for name in layout},
                    delimiter,
                    [r for r in rows if any(r[1])],
                )
    raise ValueError(
        f"{path} has no row of column names. It needs x, y, z and either Bx, By, Bz or "
        'nx, ny, nz, B, with units as in "x (mm)" and "Bx (nT)", set apart by commas, '
        "semicolons or tabs."
    )


def _unit_size(
    name: str, stated: str | None, default: str | None, path: PathLike
) -> float:
    if name.startswith("n"):
        return 1.0
    is_field = name.startswith("b")
    sizes, option = (_FIELDS, "field_unit") if is_field else (_LENGTHS, "length_unit")
    units = {re.sub("[µμ]", "u", x.lower()) for x in (stated, default) if x}
    if len(units) != 1 or not units <= set(sizes):
        problem = f"the unit {' and '.join(sorted(units))}" if units else "no unit"
        raise ValueError(
            f"Column {name} of {path} has {problem}. Give it one of"
            f" {'T, mT, µT, nT, pT, G, mG' if is_field else 'm, cm, mm'}, in its"
            f" heading or as {option}=."
        )
    return sizes[units.pop()]


def _decimal_mark(rows: list[Row], delimiter: str, path: PathLike) -> str:
    """Return the table's decimal mark, if its numbers show it."""
    marked = {
        mark: [(n, cell) for n, cells in rows for cell in cells if mark in cell]
        for mark in ".,"
    }
    if marked["."] and marked[","]:
        number, cell = min(marked.values(), key=len)[0]
        raise ValueError(
            f"{path}, line {number}: {cell!r} is in a table that has both points and "
            "commas in its numbers. Use one decimal mark, and no thousands separators."
        )
    mark = "," if marked[","] else "."
    grouped = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
    expected = {";": ",", ",": "."}.get(delimiter, ".")
    if (
        mark != expected
        and marked[mark]
        and all(grouped.fullmatch(x) for _, x in marked[mark])
    ):
        number, cell = marked[mark][0]
        raise ValueError(
            f"{path}, line {number}: {cell!r} may be a decimal or a thousand and more. "
            f'Pass decimal="{mark}", or save the table without thousands separators.'
        )
    return mark


def read_field_table(
    fname: PathLike,
    *,
    length_unit: str | None = None,
    field_unit: str | None = None,
    decimal: str | None = None,
) -> Readings:
    """Read fluxgate readings from a CSV or TSV file.

    The columns are ``x, y, z`` and either ``Bx, By, Bz`` or, for one component in
    each row, ``nx, ny, nz, B``. They may come in any order, among others. Units stand
    in the headings, as in ``Bx (nT)``, or in the row under them. Lines above the
    headings are skipped.

    Parameters
    ----------
    fname : path-like
        The file.
    length_unit : ``"m"`` | ``"cm"`` | ``"mm"`` | None
        For a file that does not state it.
    field_unit : ``"T"`` | ``"mT"`` | ``"uT"`` | ``"nT"`` | ``"pT"`` | None
        For a file that does not state it.
    decimal : ``"."`` | ``","`` | None
        The decimal mark, for a file whose numbers leave it in doubt.

    Returns
    -------
    readings : Readings
        In SI units.
    """
    check_choice("decimal", decimal, (".", ",", None))
    lines = read_lines(fname, "field table")
    columns, delimiter, rows = _find_header(lines, fname)
    width, needed = len(rows.pop(0)[1]), max(i for i, _ in columns.values())
    for number, cells in rows:
        if len(cells) <= needed or any(cells[width:]):
            raise ValueError(
                f"{fname}, line {number} has {len(cells)} cells under {width} headings."
                " Complete the row; with decimal commas, set columns apart by"
                " semicolons."
            )
    rows = [(number, [cells[i] for i, _ in columns.values()]) for number, cells in rows]
    units = [unit for _, unit in columns.values()]
    if rows and not any(re.search(r"\d", cell) for cell in rows[0][1]):
        below = [cell.strip("()[] ").lower() for cell in rows[0][1]]
        if all(unit in (None, word) for unit, word in zip(units, below, strict=True)):
            units, rows = list(below), rows[1:]
    if not rows:
        raise ValueError(f"{fname} has no readings under its headings.")
    sizes = [
        _unit_size(
            name, unit, field_unit if name.startswith("b") else length_unit, fname
        )
        for name, unit in zip(columns, units, strict=True)
    ]
    swap = (
        str.maketrans(",.", ".,")
        if (decimal or _decimal_mark(rows, delimiter, fname)) == ","
        else {}
    )
    table = np.array(sizes) * np.array(
        [
            parse_numbers([x.translate(swap) for x in cells], f"{fname}, line {n}")
            for n, cells in rows
        ]
    )
    if "bx" in columns:
        directions = np.tile(np.eye(3), (len(table), 1))
        return Readings(
            np.repeat(table[:, :3], 3, axis=0), directions, table[:, 3:].ravel()
        )
    lengths = np.linalg.norm(table[:, 3:6], axis=1, keepdims=True)
    if not lengths.all():
        raise ValueError(
            f"{fname}, line {rows[lengths.argmin()][0]}: nx, ny, nz are all zero."
        )
    return Readings(table[:, :3], table[:, 3:6] / lengths, table[:, 6])
