"""Reading tables of numbers as people and spreadsheets save them."""

import codecs
import csv
import math
import re
import unicodedata
from collections.abc import Collection, Sequence

import numpy as np

from .._utils.log import listed, warn
from .._utils.types import FloatArray, PathLike
from .reading import existing_file

_LONGEST_LINE = 100_000  # under the csv module's limit; no row comes near it

Row = tuple[int, list[str]]  # a line's number, and its cells


def read_lines(path: PathLike, what: str) -> list[str]:
    """Return every line of a text file, in whichever common encoding it has."""
    content = existing_file(path, what).read_bytes()
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Only digits and the micro sign carry meaning in these tables, and the
        # Western code pages agree on those.
        text = content.decode("latin-1")
    text = unicodedata.normalize("NFKC", text).rstrip("\x1a")
    return re.split(r"\r\n|\r|\n", text)


def to_number(word: str) -> float | None:
    """Return the finite number that a word spells, or None."""
    try:
        value = float(word.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None
    return value if math.isfinite(value) and "_" not in word else None


def count_numbers(text: str) -> int:
    """Count the words of a line that are numbers, whatever sets them apart."""
    return sum(to_number(word) is not None for word in re.split(r"[\s,;|\"'#]+", text))


def warn_of_skipped(numbers: Sequence[int], path: PathLike, why: str) -> None:
    """Say which lines looked like rows of the table, and were left out."""
    if numbers:
        warn(
            f"{path}: left out line{'s' * (len(numbers) > 1)} "
            f"{listed([str(x) for x in numbers])}, {why}."
        )


def decimal_mark(rows: Sequence[Row], delimiter: str, path: PathLike) -> str:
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
    if (
        mark != ("," if delimiter == ";" else ".")
        and marked[mark]
        and all(grouped.fullmatch(x) for _, x in marked[mark])
    ):
        number, cell = marked[mark][0]
        raise ValueError(
            f"{path}, line {number}: {cell!r} may be a decimal or a thousand and more. "
            f'Pass decimal="{mark}", or save the table without thousands separators.'
        )
    return mark


def parse_numbers(row: Row, decimal: str, path: PathLike) -> list[float]:
    """Convert cells to numbers, naming the first that is none."""
    swap = str.maketrans(",.", ".,") if decimal == "," else {}
    numbers = []
    for word in row[1]:
        if (number := to_number(word.translate(swap))) is None:
            raise ValueError(
                f"{path}, line {row[0]}: {word[:40]!r} is not a finite number. Write "
                "numbers with no units or thousands separators."
            )
        numbers.append(number)
    return numbers


def is_missing(cell: str) -> bool:
    """Tell whether a cell is one of the usual marks of a failed reading."""
    return cell.strip().lower().lstrip("+-#") in ("nan", "na", "n/a")


def without_missing(rows: Sequence[Row], path: PathLike) -> list[Row]:
    """Leave out the rows that lack a number, and say so."""
    lacking = [number for number, cells in rows if any(map(is_missing, cells))]
    warn_of_skipped(lacking, path, "where a number is missing (NaN)")
    left_out = set(lacking)
    return [row for row in rows if row[0] not in left_out]


def _words(line: str, delimiter: str) -> list[str]:
    """Split a line at a delimiter and at spaces; an empty cell is an empty word."""
    reader = csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True)
    cells = next(reader)
    while cells and not cells[-1].strip():
        cells.pop()
    words = [word for cell in cells for word in cell.split() or [""]]
    # Spaces line columns up, and so may tabs.
    return list(filter(None, words)) if delimiter in " \t" else words


def read_numeric_rows(
    path: PathLike, what: str, widths: Collection[int], remedy: str
) -> tuple[list[Row], str]:
    """Return the rows of a table with fixed columns, and what sets them apart.

    Titles, headings and comments are left out. "MEG 0113" counts as one cell.
    """
    rows: list[Row] = []
    commented, delimiter = [], " "
    for number, line in enumerate(read_lines(path, what), start=1):
        line = re.sub(r"\bMEG +(?=\d)", "MEG", line[:_LONGEST_LINE])
        words = re.findall(r"[^\s,;|\"]+", line)
        is_rowlike = count_numbers(line) >= min(widths) / 2
        if line.lstrip(" \t\"'").startswith("#"):
            commented += [number] * is_rowlike
        elif is_rowlike or (words and (rows or count_numbers(line) == len(words))):
            options = {mark: _words(line, mark) for mark in "\t;,| " if mark in line}
            fitting = [mark for mark, words in options.items() if len(words) in widths]
            if not fitting:
                count = max(map(len, options.values()), default=1)
                raise ValueError(
                    f"{path}, line {number} has {count} columns, and a {what} has "
                    f"{' or '.join(map(str, widths))}. {remedy}"
                )
            delimiter = fitting[0]
            rows.append((number, options[delimiter]))
    warn_of_skipped(commented, path, 'which "#" marks as a comment')
    return rows, delimiter


def read_cells(path: PathLike, what: str) -> tuple[list[Row], str]:
    """Return the cells of every line that has any, and what sets them apart."""
    lines = [(k, x) for k, x in enumerate(read_lines(path, what), 1) if x.strip()]
    lines = [
        (k, x[:_LONGEST_LINE]) for k, x in lines if not x.lower().startswith("sep=")
    ]
    # A comma may be the decimal mark, so any other delimiter that most lines have wins.
    some = [line for _, line in lines[:200]]
    marks = [x for x in "\t;|," if 2 * sum(x in line for line in some) > len(some)]
    delimiter, rows = (marks or [" "])[0], []
    for number, line in lines:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        cells = [x.strip() for x in cells if x or delimiter != " "]
        if any(cells):
            rows.append((number, cells))
    return rows, delimiter


def numeric_columns(
    rows: Sequence[Row], columns: Sequence[int], delimiter: str, path: PathLike
) -> FloatArray:
    """Return some columns as numbers, with NaN for cells that are empty or missing."""
    picked = []
    for number, cells in rows:
        if len(cells) <= max(columns) and (
            len(cells) > 2 or to_number(cells[0]) is None
        ):
            raise ValueError(
                f"{path}, line {number} has only {len(cells)} cells. If the file is "
                "cut short, copy it again."
            )
        own = [cells[k] if k < len(cells) else "" for k in columns]
        picked.append((number, ["" if is_missing(x) else x for x in own]))
    decimal, table = (
        decimal_mark(picked, delimiter, path),
        np.full((len(rows), len(columns)), np.nan),
    )
    for values, (number, own) in zip(table, picked, strict=True):
        values[list(map(bool, own))] = parse_numbers(
            (number, list(filter(None, own))), decimal, path
        )
    return table


def split_unit(heading: str) -> tuple[str, str]:
    """Return a column's name and any unit, in lower case: "X (mm)" is x and mm."""
    match = re.fullmatch(
        r"#?\s*(.*?)(?:\s*[(\[](.*)[)\]]|[_ ](mm|cm|m|ms|s))?", heading.lower()
    )
    return (match[1], match[2] or match[3] or "") if match else (heading, "")


def find_heading(
    rows: Sequence[Row], names: Sequence[str], path: PathLike, what: str
) -> tuple[dict[str, tuple[int, str]], list[Row]]:
    """Return the column and unit of each name in a table's heading, and its rows."""
    for index, (_, cells) in enumerate(rows):
        # NumPy sets a "#" before a heading, which spaces would make a column.
        is_marked = cells[0] == "#" and len(rows[-1][1]) < len(cells)
        found = [split_unit(cell) for cell in cells[is_marked:]]
        if set(names) <= {name for name, _ in found}:
            if twice := [x for x in names if [name for name, _ in found].count(x) > 1]:
                raise ValueError(f"{path} has the column {twice[0]} twice. Delete one.")
            body = [row for row in rows[index + 1 :] if row[1] != cells]
            marked = [
                k for k, own in body if re.match(r"#(?![A-Z0-9/]+[!?]?$)", own[0])
            ]
            warn_of_skipped(
                [
                    k
                    for k, own in body
                    if k in marked and count_numbers(" ".join(own)) > 3
                ],
                path,
                'which "#" marks as a comment',
            )
            return {name: (k, unit) for k, (name, unit) in enumerate(found)}, [
                x for x in body if x[0] not in marked
            ]
    raise ValueError(
        f"{path} is no {what}: it has no heading with the columns {', '.join(names)}."
    )


def to_metres(unit: str, path: PathLike) -> float:
    """Return the size of a unit of length."""
    short = (
        re.sub(r"met(er|re)s?$", "m", unit.lower())
        .replace("milli", "m")
        .replace("centi", "c")
    )
    if (size := {"m": 1.0, "cm": 1e-2, "mm": 1e-3}.get(short)) is None:
        raise ValueError(f"{path} has lengths in {unit!r}. Save them in m, cm or mm.")
    return size
