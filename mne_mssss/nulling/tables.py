"""Tables of fluxgate readings."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from .._utils.arguments import check_choice
from .._utils.log import listed, warn
from .._utils.types import FloatArray, PathLike
from ..io.text import (
    Row,
    count_numbers,
    decimal_mark,
    parse_numbers,
    read_lines,
    warn_of_skipped,
    without_missing,
)

_LAYOUTS = (("x", "y", "z", "bx", "by", "bz"), ("x", "y", "z", "nx", "ny", "nz", "b"))
_HEADING = re.compile(
    r"(b[ _]?[xyz]|n[ _]?[xyz]|[xyzb])(?:[\s_/(\[]+(?:in\s+)?([^\s)\]]+)[\s)\]]*)?"
)

_DELIMITERS = "\t;,| "

Columns = dict[str, tuple[int, str | None]]  # each needed column's index and unit
_LENGTHS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_FIELDS = dict(t=1.0, mt=1e-3, ut=1e-6, nt=1e-9, pt=1e-12, g=1e-4, mg=1e-7)


def _records(
    lines: list[str], first: int, delimiter: str, path: PathLike
) -> Iterator[tuple[Row, int]]:
    """Yield the rows from a line on, each with the index of the line after it."""
    prepared = (
        (line.replace("\t", " ").strip() if delimiter == " " else line.rstrip(" "))
        + "\n"
        for line in islice(lines, first, None)
    )
    reader = csv.reader(prepared, delimiter=delimiter, skipinitialspace=True)
    number = first + 1
    try:
        for cells in reader:
            yield (number, [cell.strip() for cell in cells]), first + reader.line_num
            number = first + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {number} is no row of a table ({error}). Check its quotes."
        ) from error


def _columns(cells: list[str], where: str) -> Columns | None:
    """Return the needed columns, if the cells are their headings."""
    matches = [_HEADING.fullmatch(cell.lower().lstrip("# ")) for cell in cells]
    found = [(re.sub("[ _]", "", m[1]), (i, m[2])) for i, m in enumerate(matches) if m]
    names = [name for name, _ in found]
    for layout in _LAYOUTS:
        if set(layout) <= set(names):
            if twice := [name for name in layout if names.count(name) > 1]:
                raise ValueError(f"{where}: {twice[0]} heads two columns. Keep one.")
            return {name: dict(found)[name] for name in layout}
    return None


def _find_header(lines: list[str], path: PathLike) -> tuple[Row, int, str]:
    """Return the headings, the index of the line after them, and their delimiter."""
    # numpy.savetxt writes the headings as a comment, but a comment may also quote them.
    for at in sorted(
        range(len(lines)), key=lambda i: lines[i].lstrip().startswith("#")
    ):
        if not re.search("[xX]", lines[at]):
            continue
        for delimiter in _DELIMITERS:
            (number, cells), after = next(_records(lines, at, delimiter, path))
            if delimiter == " ":  # a unit in brackets belongs to the word before it
                joined = re.sub(r"\t(?=[(\[])", " ", "\t".join(cells))
                cells = joined.split("\t")
            if _columns(cells, f"{path}, line {number}"):
                return (number, cells), after, delimiter
    raise ValueError(
        f"{path} has no row of column names. It needs x, y, z and either Bx, By, Bz or "
        'nx, ny, nz, B, with units as in "x (mm)" and "Bx (nT)", set apart by commas, '
        "semicolons, tabs or spaces."
    )


def read_cells(path: PathLike) -> tuple[Columns, list[Row], str]:
    """Return the needed columns, their cells in every row, and the delimiter."""
    lines = read_lines(path, "field table")
    (header_line, headings), after, delimiter = _find_header(lines, path)
    above = [k + 1 for k in range(header_line - 1) if _is_all_numbers(lines[k])]
    warn_of_skipped(above, path, "which the column names come after")
    first = next((x for x in lines[after:] if _is_rowlike(x) and "#" not in x), "")
    if delimiter not in first:  # numpy.savetxt does not match the two
        delimiter = next((x for x in _DELIMITERS if x in first), delimiter)
    rows = [row for row, _ in _records(lines, after, delimiter, path) if any(row[1])]
    widths = {len(cells) for _, cells in rows if not cells[0].startswith("#")}
    if headings[0] == "#" and widths == {len(headings) - 1}:
        headings = headings[1:]  # the mark of a comment, and no column
    columns = _columns(headings, str(path))
    assert columns is not None
    needed = [index for index, _ in columns.values()]

    def is_whole(cells: list[str]) -> bool:
        if delimiter == " ":  # where one more word would shift the columns
            is_last_needed = max(needed) == len(headings) - 1
            if min(needed) > 0 or is_last_needed or max(needed) >= len(needed):
                return len(cells) == len(headings)
            return len(cells) > max(needed)
        return len(cells) > max(needed) and not any(cells[len(headings) :])

    kept, labelled, skipped = [], [], []
    for number, cells in rows:
        if any(_is_rowlike(x) for cell in cells for x in cell.split("\n")[1:]):
            raise ValueError(
                f"{path}, line {number} opens a quote that takes in the rows below "
                "it. Close the quote, or remove it."
            )
        if cells[0].startswith("#"):
            if not (
                is_whole(cells)
                and all(count_numbers(cells[i]) and "#" not in cells[i] for i in needed)
            ):
                skipped += [number] * _is_rowlike(" ".join(cells))
                continue
            labelled += [number] * (headings[0] != "#")
        if not is_whole(cells):
            raise ValueError(
                f"{path}, line {number} has {len(cells)} cells under {len(headings)} "
                "headings. Complete the row, and quote text that has spaces; with "
                "decimal commas, set columns apart by semicolons."
            )
        kept.append((number, [cells[index] for index in needed]))
    warn_of_skipped(skipped, path, 'which "#" marks as a comment')
    if labelled:
        warn(
            f'{path}: the "#" on line {listed([str(x) for x in labelled])} is read as '
            "part of a label. To leave a reading out, delete its row."
        )
    return columns, kept, delimiter


def _is_rowlike(line: str) -> bool:
    return count_numbers(line) >= len(_LAYOUTS[0]) - 1


def _is_all_numbers(line: str) -> bool:
    return _is_rowlike(line) and len(re.findall(r"[A-Za-z]{2,}", line)) < 2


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


def read_field_table(
    fname: PathLike,
    *,
    length_unit: str | None = None,
    field_unit: str | None = None,
    decimal: str | None = None,
) -> Readings:
    """Read fluxgate readings from a CSV, TSV or space-separated file.

    The columns are ``x, y, z`` and either ``Bx, By, Bz`` or, for one component in
    each row, ``nx, ny, nz, B``. They may come in any order, among others. Units stand
    in the headings, as in ``Bx (nT)``, or in the row under them. Lines above the
    headings are skipped, and so are comments, which start with ``#``. A line that is
    skipped but looks like a reading is named in a warning, and so is one with NaN.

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
    columns, rows, delimiter = read_cells(fname)
    units = [unit for _, unit in columns.values()]
    rows = without_missing(rows, fname)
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
    mark = decimal or decimal_mark(rows, delimiter, fname)
    table = np.array(sizes) * np.array([parse_numbers(x, mark, fname) for x in rows])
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
