"""Tables in CSV and xlsx files: the one place that finds a header, a column and a number."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, zip_longest
from pathlib import Path

import numpy as np

from scenario_gen.errors import InputError, suggest
from scenario_gen.reading.cells import COMMENT, HEAD_ROWS, Rows, plain_name, read_cells
from scenario_gen.reading.numerals import has_mark, is_number, proven_marks, to_number
from scenario_gen.reading.stamps import is_stamp

EMPTY = ("", "-", "\u2013")
# Result files guard a name that a spreadsheet would take for a formula.
GUARDED = re.compile(r"'+[=+\-@\t\r]")
TOTALS = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average)\b", re.IGNORECASE)
REMARK = re.compile(
    r"(sources?|notes?|quelle)\s*:|(generated|exported|created|printed|end of|copyright)\b|©|\(?\d+ (rows|records)\b",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Table:
    """The cells of a file as text. Columns are found whatever their letter case."""

    path: Path
    columns: list[str]
    cells: list[list[str]]
    """By column."""
    lines: list[int]
    separator: str = ","
    decimal: str | None = None
    preamble: str = ""
    """What stands above the header."""

    def __len__(self) -> int:
        return len(self.lines)

    def has(self, column: str) -> bool:
        return plain_name(column) in map(plain_name, self.columns)

    def place(self, row: int) -> str:
        """The file and line of a row, to start a message with."""
        return f"{self.path}, line {self.lines[row]}"

    def find(self, column: str) -> str:
        """The full name of a column, of which the first words are enough if no other starts with them."""
        start = re.compile(re.escape(plain_name(column)) + r"(?![^\W_])")
        names = [column] if self.has(column) else [name for name in self.columns if start.match(plain_name(name))]
        names = [name for name in names if plain_name(re.split(r"[(\[]", name)[0]) == plain_name(column)] or names
        if len(names) > 1:
            raise InputError(f"{self.path}: '{column}' fits several columns. Choose from: {', '.join(names)}.")
        return self.columns[self._position(names[0] if names else column)]

    def text(self, column: str) -> list[str]:
        cells = self.cells[self._position(column)]
        return [cell[1:] if cell[:1] == "'" and GUARDED.match(cell) else cell for cell in cells]

    def numbers(self, column: str, *, allow_empty: bool = False, missing: tuple[str, ...] = ()) -> np.ndarray:
        """A column as floats. Where that is allowed, an empty cell or one of `missing` is NaN."""
        cells = self.text(column)
        mark = self.decimal or self._decimal_mark(column, cells)
        values = np.array([to_number(cell, mark) for cell in cells], dtype=float)
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            if not allow_empty or cells[row].casefold() not in EMPTY + missing:
                what = f"'{cells[row][:40]}' in '{column}' is not a number" if cells[row] else f"'{column}' is empty"
                raise InputError(f"{self.place(row)}: {what}. Write a plain number, such as 12{mark}5, without a unit.")
        return values

    def select(self, rows: list[int]) -> "Table":
        cells = [[column[row] for row in rows] for column in self.cells]
        lines = [self.lines[row] for row in rows]
        return Table(self.path, self.columns, cells, lines, self.separator, self.decimal, self.preamble)

    def _position(self, column: str) -> int:
        found = [at for at, name in enumerate(self.columns) if name == column]
        found = found or [at for at, name in enumerate(self.columns) if plain_name(name) == plain_name(column)]
        if len(found) > 1:
            raise InputError(f"{self.path}: {len(found)} columns are called '{column}'. Rename all but one.")
        if not found:
            raise InputError(f"{self.path}: there is no column '{column}'. {suggest(column, self.columns)}")
        return found[0]

    def _decimal_mark(self, column: str, cells: list[str]) -> str:
        proofs = proven_marks(cells)
        if len(proofs) > 1:
            first, second = proofs.values()
            raise InputError(
                f"{self.place(cells.index(second))}: '{column}' mixes decimal marks, as in '{first}' and '{second}'. "
                "Use one of them."
            )
        doubtful = [] if proofs else [cell for cell in cells if has_mark(cell) and is_number(cell)]
        if not proofs and not doubtful:
            return "."
        proofs = proofs or self._marks_anywhere
        if len(proofs) != 1 and self.separator == "," and not any("," in cell for cell in doubtful):
            return "."
        if len(proofs) != 1:
            raise InputError(
                f"{self.place(cells.index(doubtful[0]))}: '{doubtful[0]}' in '{column}' is ambiguous: its mark may "
                "set off decimals or thousands. Save the file without thousands marks and with another number of "
                "decimals; for a series, set decimal to '.' or ','."
            )
        return next(iter(proofs))

    @cached_property
    def _marks_anywhere(self) -> dict[str, str]:
        return proven_marks(chain.from_iterable(self.cells))


def read_table(
    path: Path,
    required: tuple[str, ...] = (),
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    hint: str | None = None,
) -> Table:
    """Read a table whose header holds the `required` columns.

    Without any, the header is the row above the data; `hint` is a column that tells it from a row of units.
    """
    sheets, separator = read_cells(path, required, sheet, encoding)
    rows = _only_sheet(path, sheets, required)
    if not rows:
        raise InputError(f"{path}: is empty. It needs a header{' with ' * bool(required)}{', '.join(required)}.")
    at, first = _named_header(rows, required) if required else _header_above_data(rows, hint)
    names = [rows[at][1][0].lstrip("# "), *rows[at][1][1:]] if at >= 0 else []
    body = [row for row in rows[first:] if not COMMENT.match(row[1][0]) and row[1] != names]
    _drop_footer(body, names, required)
    for line, cells in body if names else ():
        if len(cells) > len(names):
            raise InputError(
                f"{path}, line {line}: has {len(cells)} cells, but the header in line {rows[at][0]} has {len(names)}. "
                "Name every column, and put quotes round cells that hold the separator, such as decimal commas."
            )
    columns = [list(cells) for cells in zip_longest(names, *(cells for _, cells in body), fillvalue="")]
    row_numbers = [str(number) for number in range(len(body))]
    kept = [
        (" ".join(name.split()) or f"column {number}", cells)
        for number, (name, *cells) in enumerate(columns, 1)
        if name or (any(cells) and not (number == 1 and cells == row_numbers))
    ]
    preamble = "\n".join(" ".join(cells) for _, cells in rows[: max(at, 0)])
    lines = [line for line, _ in body]
    table = Table(path, [name for name, _ in kept], [cells for _, cells in kept], lines, separator, decimal, preamble)
    for column in required:
        table.text(column)
    return table


def _only_sheet(path: Path, sheets: dict[str, Rows], required: tuple[str, ...]) -> Rows:
    def has_data(rows: Rows) -> bool:
        if required:
            return any(_matches(cells, required) == len(required) for _, cells in rows[:HEAD_ROWS])
        return sum(len(cells) > 1 and any(map(is_number, cells)) for _, cells in rows[:HEAD_ROWS]) > 2

    names = [name for name, rows in sheets.items() if len(sheets) > 1 and has_data(rows)]
    if len(names) > 1:
        cure = "Keep one" if required else "Set sheet to one"
        raise InputError(f"{path}: several sheets hold such a table. {cure} of: {', '.join(names)}.")
    return sheets[names[0]] if names else next(iter(sheets.values()))


def _matches(cells: list[str], required: tuple[str, ...]) -> int:
    return len({plain_name(cell.lstrip("# ")) for cell in cells} & set(map(plain_name, required)))


def _named_header(rows: Rows, required: tuple[str, ...]) -> tuple[int, int]:
    """The positions of the header and of the first row of data."""
    scores = [(_matches(cells, required), not COMMENT.match(cells[0])) for _, cells in rows[:HEAD_ROWS]]
    at = scores.index(max(scores))
    return at, at + 1


def _header_above_data(rows: Rows, hint: str | None) -> tuple[int, int]:
    head = {at: cells for at, (_, cells) in enumerate(rows[:HEAD_ROWS]) if not COMMENT.match(cells[0])}
    numeric = [at for at, cells in head.items() if any(is_number(cell) for cell in cells)]
    dated = {at: [is_stamp(cell) for cell in cells].index(True) for at, cells in head.items() if _is_dated(cells)}
    if len(dated) > 0.3 * len(head):
        column = Counter(dated.values()).most_common(1)[0][0]
        data = [at for at in dated if dated[at] == column]
        # A date in a title is cut off from the data by the header.
        headers = [at for at in head if at not in dated and at not in numeric and len(head[at]) > 1]
        valued = next((at for at in data if at in numeric and len(head[at]) > 1), data[0])
        first = min(at for at in data if at > max((each for each in headers if each < valued), default=-1))
    else:
        width = Counter(len(head[at]) for at in numeric).most_common(1)[0][0] if numeric else 0
        first = next((at for at in numeric if len(head[at]) == width), 1)
    width = min((len(cells) for _, cells in rows[first : first + 5]), default=0)
    above = [at for at in range(first) if len(rows[at][1]) >= width or (at in head and at == first - 1)]
    named = [at for at in above if hint and _matches(rows[at][1], (hint,))]
    at = (named or [at for at in above if at in head] or above or [-1])[-1]
    # A row of data that is damaged must not pass for a title.
    damaged = [each for each in numeric if at < each < first and len(head[each]) >= width]
    if at in numeric and at > 0 and not named and at - 1 in head and len(head[at - 1]) >= width:
        return at - 1, at
    return at, min([first, *damaged])


def _is_dated(cells: list[str]) -> bool:
    return any(map(is_stamp, cells))


def _adds_up(body: Rows) -> bool:
    """Whether a number in the last row is the sum of several above it."""
    for *above, total in zip_longest(*(cells for _, cells in body), fillvalue=""):
        for mark in ".,":
            values = np.nan_to_num([to_number(cell, mark) for cell in above])
            if np.count_nonzero(values) > 1 and np.isclose(values.sum(), to_number(total, mark), rtol=1e-3):
                return True
    return False


def _drop_footer(body: Rows, names: list[str], required: tuple[str, ...]) -> None:
    """Remove totals and remarks from the end. What may be a damaged row of data stays, to be refused later."""
    needed = [at for at, name in enumerate(names) if _matches([name], required)]
    dated = not required and bool(body) and _is_dated(body[0][1])
    while body:
        cells = body[-1][1]
        filled = [cell for cell in cells if cell]
        incomplete = any(at >= len(cells) or not cells[at] for at in needed)
        prose = bool(re.search(r"[^\W\d]{2}.* ", filled[0])) and not any(map(is_number, filled))
        if dated:
            is_footer = not filled[0][0].isdigit() and not _is_dated(cells)
        else:
            is_footer = bool(TOTALS.match(filled[0])) and (incomplete or not required or _adds_up(body))
            is_footer = is_footer or (prose and len(filled) == 1 and (incomplete or not required))
        if not is_footer and not (REMARK.match(filled[0]) and (incomplete or not any(map(is_number, filled)))):
            return
        body.pop()
