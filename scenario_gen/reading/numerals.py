"""Numbers as people write them, parsed by Babel."""

import math
import re
from collections.abc import Iterable
from functools import cache, lru_cache

from babel import Locale
from babel.numbers import parse_decimal

# A locale for each decimal mark. The other mark sets off thousands in it.
LOCALES = {".": "en", ",": "de"}
MINUS_SIGNS = str.maketrans("\u2212\u2013", "--")
NEUTRAL_THOUSANDS_MARK = re.compile(r"[ '\u2019\u00a0\u202f\u2009](?<=\d.)(?=\d{3}(?!\d))")


class StoredNumber(str):
    """A number from a spreadsheet, whose decimal mark is therefore a point."""


@lru_cache(maxsize=65536, typed=True)
def to_number(cell: str, mark: str) -> float:
    """The value of a cell under this decimal mark, or NaN if it is no finite number."""
    plain = NEUTRAL_THOUSANDS_MARK.sub("", cell if cell.isascii() else cell.translate(MINUS_SIGNS)).removeprefix("+")
    try:
        value = float(parse_decimal(plain, _locale("." if isinstance(cell, StoredNumber) else mark), strict=True))
    except (ValueError, ArithmeticError):
        return math.nan
    return value if math.isfinite(value) and "_" not in cell else math.nan  # Python would read the name 1_2 as 12


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return any(not math.isnan(to_number(cell, mark)) for mark in LOCALES)


def has_mark(cell: str) -> bool:
    """Whether the value depends on the decimal mark."""
    return ("." in cell or "," in cell) and not isinstance(cell, StoredNumber)


def first_proof(cells: Iterable[str]) -> tuple[str, str] | None:
    """The first cell that is a number under one decimal mark alone: that mark, and the cell."""
    for cell in dict.fromkeys(filter(has_mark, cells)):
        if len(marks := [mark for mark in LOCALES if not math.isnan(to_number(cell, mark))]) == 1:
            return marks[0], cell
    return None


@cache
def _locale(mark: str) -> Locale:
    return Locale(LOCALES[mark])
