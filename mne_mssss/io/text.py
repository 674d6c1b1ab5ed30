"""Reading text files as people save them."""

import codecs
import math
import re
import unicodedata

from .._types import PathLike
from .reading import existing_file


def read_lines(path: PathLike, what: str) -> list[tuple[int, str]]:
    """Return the numbered lines that are neither blank nor comments."""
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
    lines = enumerate(re.split(r"\r\n|\r|\n", text), start=1)
    return [
        (number, line)
        for number, line in lines
        if line.strip().strip(",; \t") and not line.lstrip().startswith("#")
    ]


def to_number(word: str) -> float | None:
    """Return the finite number that a word spells, or None."""
    try:
        value = float(word.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def parse_numbers(words: list[str], where: str) -> list[float]:
    """Convert words to numbers, naming the first that is none."""
    numbers = []
    for word in words:
        if (number := to_number(word)) is None:
            raise ValueError(
                f"{where}: {word[:40]!r} is not a finite number. Write numbers with "
                "a decimal point, and no units or thousands separators."
            )
        numbers.append(number)
    return numbers
