"""Reading tables of numbers as devices, people and spreadsheets save them."""

import csv
import math
import re
from array import array
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from charset_normalizer import from_bytes

from .._utils.log import listed, warn
from .._utils.types import FloatArray, IntArray, PathLike
from .reading import existing_file

# In megabytes. An hour of a motion capture has 200, and a site's calibration 0.04.
SHORT_TABLE, LONG_TABLE = 50, 5000
_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_HEAD_BYTES, _HEAD_ROWS = 2**18, 200  # from which the layout is judged
_LONGEST_LINE = 100_000  # under the csv module's limit; no row comes near it
_DELIMITERS = "\t;|, "
_PLAIN = str.maketrans("\N{MINUS SIGN}\xa0\u202f", "-  ", "\0\x1a\ufeff")
_PLAIN |= {0xFEE0 + x: x for x in range(0x21, 0x7F)}  # the wide forms of East Asia
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d+|\.)?|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average) ?:?", re.IGNORECASE)
_MISSING = ("", "nan", "na", "n/a")
_COMMENT = re.compile(r"#(?![A-Z][A-Z0-9/]+[!?]?$)")  # and no error of a spreadsheet
# A unit stands in brackets or after "/" or "in", unless it is a short one that we know.
_UNIT = (
    r"(?:\s*(?:[(\[/]|\sin\s)\s*([^)\]]*?)\s*[)\]]?|[\s_]([cmµμunp]?[mstg]|deg|rad))?"
)
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
Row = tuple[int, list[str]]  # a line's number, and its cells


def read_lines(path: PathLike, what: str, limit: int = SHORT_TABLE) -> Iterator[str]:
    """Yield the lines of a text file of up to ``limit`` megabytes."""
    file = existing_file(path, what)
    if (size := file.stat().st_size / 1e6) > limit:
        raise ValueError(
            f"{path} has {size:.0f} MB, and a {what} at most {limit}. Check that it is "
            "the right file."
        )
    with file.open("rb") as handle:
        head = handle.read(_HEAD_BYTES)
    found = from_bytes(head, threshold=1.0, cp_isolation=_ENCODINGS).best()
    problem = f"{path} is no text file, as a {what} is. Check that it is the right one."
    if found is None:
        raise ValueError(problem)
    with file.open(encoding=found.encoding, errors="replace") as text:
        while line := text.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise ValueError(problem)
            yield line.removeprefix("\ufeff")


def _count_numbers(cells: Sequence[str]) -> int:
    return sum(_NUMBER.fullmatch(cell.strip("\"'# \t\n")) is not None for cell in cells)


def _split(line: str, delimiter: str) -> list[str]:
    return line.split() if delimiter == " " else line.split(delimiter)


def _numbers_in(text: str) -> int:
    return max(_count_numbers(_split(text, mark)) for mark in _DELIMITERS)


def _is_missing(cell: str) -> bool:
    return cell.lower().lstrip("+-#") in _MISSING


def to_metres(unit: str, path: PathLike) -> float:
    """Return the size of a unit of length."""
    short = re.sub(r"met(er|re)s?$", "m", unit.lower())
    if (size := _METRES.get(re.sub("illi|enti", "", short))) is None:
        raise ValueError(f"{path} has lengths in {unit!r}. Save them in m, cm or mm.")
    return size


class Heading(NamedTuple):
    """The row above the numbers, and the column and the unit of each name needed."""

    line: int
    cells: list[str]
    columns: dict[str, int]
    units: dict[str, str]


class Columns(NamedTuple):
    """Some columns of a table, with NaN for the cells that are empty or missing."""

    lines: IntArray
    labels: list[str]
    values: FloatArray
    units: dict[str, str]


class _Numbers:
    """Gathers rows of numbers, and what they show of the decimal mark."""

    def __init__(self, path: PathLike) -> None:
        self._path, self.values, self.lines = path, array("d"), array("q")
        self._first: dict[str, tuple[int, str]] = {}
        self._unsure = {".", ","}  # these may still be thousands separators

    def _number(self, line: int, cell: str) -> float:
        if _is_missing(cell):
            return math.nan
        if _NUMBER.fullmatch(cell) and math.isfinite(
            x := float(cell.replace(",", "."))
        ):
            return x
        raise ValueError(
            f"{self._path}, line {line}: {cell[:40]!r} is not a finite number. Write "
            "numbers with no units or thousands separators."
        )

    def add(self, line: int, cells: list[str]) -> None:
        text = "".join(cells)
        for mark in [x for x in self._unsure if x in text]:
            marked = [cell for cell in cells if mark in cell]
            self._first.setdefault(mark, (line, marked[0]))
            if not all(map(_GROUPED.fullmatch, marked)):
                self._unsure.remove(mark)
        try:
            row = list(map(float, cells))
        except ValueError:
            row = [math.nan]
        if "_" in text or not math.isfinite(sum(row)):
            row = [self._number(line, cell) for cell in cells]
        self.values.extend(row)
        self.lines.append(line)

    def check_marks(self, decimal: str, is_stated: bool | None) -> None:
        """Refuse two marks, or one that is not ``decimal`` and may group thousands."""
        for mark in self._first.keys() - {decimal}:
            line, cell = max(self._first.values())
            start = f"{self._path}, line {line}: {cell!r}"
            if len(self._first) > 1 or is_stated:
                raise ValueError(
                    f"{start} is in a table that has both points and commas in its "
                    "numbers. Use one decimal mark, and no thousands separators."
                )
            if mark in self._unsure:
                remedy = (
                    "Save" if is_stated is None else f'Pass decimal="{mark}", or save'
                )
                raise ValueError(
                    f"{start} may be a decimal or a thousand and more. {remedy} the "
                    "table with more decimals, and without thousands separators."
                )


class Table:
    """A text file of rows and columns, which is read a row at a time.

    Attributes
    ----------
    head : list of Row
        Its first rows, among which are any titles and headings.
    """

    def __init__(self, path: PathLike, what: str, limit: int = SHORT_TABLE) -> None:
        self.path, self._what, self._limit = path, what, limit
        lines = list(islice(self._lines(), 2 * _HEAD_ROWS))
        counts = [
            sum(_count_numbers(_split(line, mark)) for line in lines)
            for mark in _DELIMITERS
        ]
        if not any(counts):  # a table of words
            counts = [sum(mark in line for line in lines) for mark in _DELIMITERS]
        # Labels with spaces add a few numbers, and commas may be decimal marks.
        chosen = next(k for k, x in enumerate(counts) if x >= 0.75 * max(counts))
        self._delimiter = _DELIMITERS[chosen]
        self.head = list(islice(self._rows(), _HEAD_ROWS))

    def _lines(self) -> Iterator[str]:
        for line in read_lines(self.path, self._what, self._limit):
            yield (
                line
                if line.isascii() and "\x1a" not in line
                else line.translate(_PLAIN)
            )

    def _rows(self) -> Iterator[Row]:
        lines, mark, number = self._lines(), self._delimiter, 1
        if mark == " ":  # MaxFilter's "MEG 0113" is one name
            lines = (
                re.sub(r"\bMEG (?=\d)", "MEG", " ".join(x.split())) + "\n"
                for x in lines
            )
        reader = csv.reader(lines, delimiter=mark, skipinitialspace=True)
        try:
            for cells in reader:
                below = (
                    "".join(cells).split("\n")[1:] if reader.line_num > number else ()
                )
                if any(_numbers_in(line) > 3 for line in below):
                    raise csv.Error("it opens a quote that takes in the rows below it")
                if (
                    len(cells) == 1
                ):  # a spreadsheet has put the whole line into one cell
                    cells = _split(cells[0], mark)
                if any(cells := list(map(str.strip, cells))):
                    yield number, cells
                number = reader.line_num + 1
        except csv.Error as error:
            raise ValueError(
                f"{self.path}, line {number} is no row of a table: {error}. Close the "
                "quote, or remove it."
            ) from error

    def _warn(self, lines: Sequence[int], why: str) -> None:
        if len(lines):
            which = f"line{'s' * (len(lines) > 1)} {listed([str(x) for x in lines])}"
            warn(f"{Path(self.path).name}: left out {which}, {why}.")

    def _headings(self) -> Iterator[Row]:
        """Yield each row that may be the heading, divided in every likely way."""
        # numpy.savetxt writes it as a comment, with any delimiter; but a comment may
        # also quote the true one.
        for line, cells in sorted(self.head, key=lambda row: row[1][0].startswith("#")):
            text = self._delimiter.join(cells)
            for mark in dict.fromkeys(self._delimiter + _DELIMITERS):
                own = cells if mark == self._delimiter else _split(text, mark)
                if mark == " ":  # a unit in brackets belongs to the word before it
                    own = re.sub(r"\t(?=[(\[])", " ", "\t".join(own)).split("\t")
                below = [x for k, x in self.head if k > line and x[0][:1] != "#"]
                is_marked = own[:1] == ["#"] and all(len(x) < len(own) for x in below)
                yield line, own[is_marked:]

    def find_heading(
        self, *layouts: Sequence[str], optional: Sequence[str] = ()
    ) -> Heading | None:
        """Return the row that has the lower-case names of one layout, if one has."""
        patterns = {
            name: re.compile("[ _]?".join(name.replace("_", "")) + _UNIT)
            for layout in (*layouts, optional)
            for name in layout
        }
        for line, cells in self._headings():
            words = [cell.lower().strip("#\"' ") for cell in cells]
            found = {
                name: [(k, x) for k, x in enumerate(map(pattern.fullmatch, words)) if x]
                for name, pattern in patterns.items()
            }
            for layout in (x for x in layouts if all(found[name] for name in x)):
                own = {x: found[x] for x in (*layout, *optional) if found[x]}
                for name in (x for x in own if len(own[x]) > 1):
                    raise ValueError(
                        f"{self.path} has the column {name} twice. Keep one."
                    )
                above = (
                    k
                    for k, x in self.head
                    if k < line and _count_numbers(x) >= len(layout)
                )
                self._warn(list(above), "which the column names come after")
                units = {
                    name: (x[1] or x[2] or "").replace(" ", "")
                    for name, [(_, x)] in own.items()
                }
                return Heading(line, cells, {x: own[x][0][0] for x in own}, units)
        return None

    def _is_whole(self, cells: list[str], heading: Heading) -> bool:
        """Tell whether each needed cell of a row is surely under its heading."""
        width, last = len(heading.cells), max(heading.columns.values())
        if self._delimiter != " ":
            return len(cells) > last and not any(cells[width:])
        is_in_front = last < min(len(heading.columns), width - 1, len(cells))
        return len(cells) == width or is_in_front

    def _finish(
        self, numbers: _Numbers, width: int, decimal: str | None = ""
    ) -> tuple[IntArray, FloatArray]:
        usual = "," if self._delimiter == ";" else "."
        numbers.check_marks(decimal or usual, None if decimal == "" else bool(decimal))
        return np.array(numbers.lines, int), np.array(numbers.values).reshape(-1, width)

    def read(
        self, heading: Heading, label: str | None = None, decimal: str | None = ""
    ) -> Columns:
        """Return the columns of a heading; one may be a ``label``, which stays text.

        ``decimal`` is the user's choice of the mark, where the reader offers one.
        """
        names = [x for x in heading.columns if x != label]
        picks, units = [heading.columns[x] for x in names], dict(heading.units)
        numbers, labels, comments, doubtful = _Numbers(self.path), [], [], []
        for line, cells in self._rows():
            if line <= heading.line or cells == heading.cells:
                continue
            if label and cells[0].lower().startswith("helmet:"):  # Cerca's last row
                continue
            is_whole = self._is_whole(cells, heading)
            if _COMMENT.match(cells[0]):
                if 0 in heading.columns.values() or not (
                    is_whole and _count_numbers([cells[k] for k in picks]) == len(picks)
                ):
                    comments += [line] * (_count_numbers(cells) > 3)
                    continue
                doubtful += [str(line)] * (heading.cells[0] != "#")
            if not is_whole:
                if len(cells) != 2 or _count_numbers(cells) < 2:  # Motive's lost frame
                    raise ValueError(
                        f"{self.path}, line {line} has {len(cells)} cells under "
                        f"{len(heading.cells)} headings. Complete the row, and quote "
                        "text that has spaces; with decimal commas, set columns apart "
                        "by semicolons. If the file is cut short, copy it again."
                    )
                cells += [""] * len(heading.cells)
            own = [cells[k] for k in picks]
            if not numbers.lines and not re.search(r"\d", "".join(own)):
                words = (
                    "" if _is_missing(x) else x.strip("()[] ").lower() for x in own
                )
                below = {x: y for x, y in zip(names, words, strict=True) if y}
                is_blank = not below and set(own) == {"-"}
                if is_blank or (
                    below and all(units[x] in ("", below[x]) for x in below)
                ):
                    units |= below
                    continue
            first = cells[0], cells[heading.columns[label] if label else 0]
            if any(_SUMMARY.fullmatch(x) for x in first):
                self._warn([line], "which sums up the others")
                continue
            numbers.add(line, own)
            labels += [cells[heading.columns[label]]] if label else []
        self._warn(comments, 'which "#" marks as a comment')
        if doubtful:
            warn(
                f'{Path(self.path).name}: the "#" on line {listed(doubtful)} is read '
                "as part of a label. To leave a row out, delete it."
            )
        lines, values = self._finish(numbers, len(picks), decimal)
        return Columns(lines, labels, values, units)

    def text_rows(
        self, names: Sequence[str], optional: Sequence[str] = ()
    ) -> list[tuple[int, dict[str, str]]]:
        """Return each line's number, and its cells in some columns, as text."""
        heading, found = self.require_heading(names, optional), []
        for line, cells in self._rows():
            if line <= heading.line or cells == heading.cells or cells[0][:1] == "#":
                continue
            if not self._is_whole(cells, heading):
                raise ValueError(
                    f"{self.path}, line {line} has {len(cells)} cells under "
                    f"{len(heading.cells)} headings. Complete the row, or delete it."
                )
            found.append((line, {x: cells[k] for x, k in heading.columns.items()}))
        return found

    def read_fixed(self, widths: Collection[int], has_label: bool = False) -> Columns:
        """Return a table that needs no heading; its short rows end in NaN."""
        numbers, labels, comments = _Numbers(self.path), [], []
        for line, cells in self._rows():
            if self._delimiter == "\t":  # several of them may line columns up
                cells = list(filter(None, cells))
            while not cells[-1]:
                cells.pop()
            if (is_comment := _COMMENT.match(cells[0])) or not numbers.lines:
                is_rowlike = (count := _count_numbers(cells)) >= min(widths) / 2
                comments += [line] * bool(is_comment and is_rowlike)
                if is_comment or not (is_rowlike or count == len(cells)):
                    continue
            if len(cells) not in widths:
                raise ValueError(
                    f"{self.path}, line {line} has {len(cells)} columns, and a "
                    f"{self._what} has {' or '.join(map(str, widths))}. Check that it "
                    "is the right file, and whole."
                )
            labels += cells[:has_label]
            numbers.add(line, cells[has_label:] + [""] * (max(widths) - len(cells)))
        self._warn(comments, 'which "#" marks as a comment')
        lines, values = self._finish(numbers, max(widths) - has_label)
        return Columns(lines, labels, values, {})

    def complete(self, columns: Columns) -> Columns:
        """Return the rows that lack no number, and say which are left out."""
        is_whole = np.isfinite(columns.values).all(axis=1)
        self._warn(columns.lines[~is_whole].tolist(), "where a number is missing (NaN)")
        return columns._replace(
            lines=columns.lines[is_whole], values=columns.values[is_whole]
        )

    def require_heading(
        self, names: Sequence[str], optional: Sequence[str] = ()
    ) -> Heading:
        """Return the heading that has some names, or refuse the file."""
        if (heading := self.find_heading(names, optional=optional)) is None:
            raise ValueError(
                f"{self.path} is no {self._what}: it has no heading with the columns "
                f"{', '.join(names)}."
            )
        return heading
