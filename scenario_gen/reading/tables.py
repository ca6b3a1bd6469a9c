"""Tables in CSV and xlsx files: the one place that finds a header, a column and a number."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress, zip_longest
from pathlib import Path

import numpy as np

from scenario_gen.errors import InputError, suggest
from scenario_gen.reading.cells import HEAD_ROWS, plain_name, read_cells
from scenario_gen.reading.layout import (
    drop_footer,
    header_above_data,
    named_header,
    only_sheet,
    refuse_nem,
    without_block_titles,
    without_comments,
)
from scenario_gen.reading.numerals import first_proof, has_mark, is_number, to_number

EMPTY = ("", "-", "\u2013")
MISSING = ("n/a", "na", "n/e", "nan", "null", "none", "#n/a", "#nv", "--", "?")
RULE = re.compile(r"[=_*~-]{4,}|```\w*")
# Result files guard a name that a spreadsheet would take for a formula.
GUARDED = re.compile(r"'+[=+\-@\t\r]")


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
    remarks: list[list[str]] = field(default_factory=list)
    """The rows that are neither header nor data: titles, units, comments and what follows the data."""

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def remark_text(self) -> str:
        return "\n".join(map(" ".join, self.remarks))

    @cached_property
    def labels(self) -> list[str]:
        """A name of its own for each column: those that share one are `Usage #1` and `Usage #2`."""
        counts, seen, labels = Counter(self.columns), Counter[str](), []
        for name in self.columns:
            seen[name] += 1
            labels.append(f"{name} #{seen[name]}" if counts[name] > 1 else name)
        return labels

    def columns_where(self, fits: Callable[[list[str]], bool]) -> list[str]:
        """The labels of the columns whose cells pass this test."""
        return [label for label, cells in zip(self.labels, self.cells, strict=True) if fits(cells)]

    def has(self, column: str) -> bool:
        return plain_name(column) in map(plain_name, self.columns)

    def place(self, row: int) -> str:
        """The file and line of a row, to start a message with."""
        return f"{self.path}, line {self.lines[row]}"

    def find(self, column: str, key: str = "column") -> str:
        """The full name of a column, of which the first words are enough if no other starts with them.

        `key` is the setting that names the column.
        """
        start = re.compile(re.escape(plain_name(column)) + r"(?![^\W_])")
        names = [column] if self.has(column) else [name for name in self.columns if start.match(plain_name(name))]
        names = [name for name in names if plain_name(re.split(r"[(\[]", name)[0]) == plain_name(column)] or names
        fitting = [label for label, name in zip(self.labels, self.columns, strict=True) if name in names]
        if len(fitting) > 1:
            raise InputError(
                f"{self.path}: '{column}' fits several columns. Set {key} to one of: {', '.join(fitting)}."
            )
        return self.labels[self._position(names[0] if names else column, "" if key == "column" else f" Set {key}.")]

    def text(self, column: str) -> list[str]:
        cells = self.cells[self._position(column)]
        return [cell[1:] if cell[:1] == "'" and GUARDED.match(cell) else cell for cell in cells]

    def numbers(self, column: str, *, allow_empty: bool = False, missing: tuple[str, ...] = ()) -> np.ndarray:
        """A column as floats. Where that is allowed, an empty cell or one of `missing` is NaN."""
        cells, values = self.text(column), self.numbers_or_nan(column)
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            if not allow_empty or cells[row].casefold() not in EMPTY + missing:
                mark = self.decimal or self._decimal_mark(column, cells)
                what = f"'{cells[row][:40]}' in '{column}' is not a number" if cells[row] else f"'{column}' is empty"
                raise InputError(f"{self.place(row)}: {what}. Write a plain number, such as 12{mark}5, without a unit.")
        return values

    def numbers_or_nan(self, column: str) -> np.ndarray:
        """A column as floats, with NaN for every cell that is no number."""
        cells = self.text(column)
        mark = self.decimal or self._decimal_mark(column, cells)
        values = np.array([to_number(cell, mark) for cell in cells], dtype=float)
        if not self.decimal and (other := first_proof(compress(cells, np.isnan(values)))):
            raise InputError(
                f"{self.place(cells.index(other[1]))}: '{column}' mixes decimal marks, as '{other[1]}' follows numbers "
                f"with '{mark}'. Use one of them."
            )
        return values

    def select(self, rows: list[int]) -> "Table":
        cells = [[column[row] for row in rows] for column in self.cells]
        lines = [self.lines[row] for row in rows]
        return replace(self, cells=cells, lines=lines)

    def _position(self, column: str, cure: str = "") -> int:
        found = [at for at, name in enumerate(self.columns) if name == column]
        found = found or [at for at, name in enumerate(self.columns) if plain_name(name) == plain_name(column)]
        found = found or [at for at, name in enumerate(self.labels) if plain_name(name) == plain_name(column)]
        if len(found) > 1:
            raise InputError(f"{self.path}: {len(found)} columns are called '{column}'. Rename all but one.")
        if not found:
            raise InputError(f"{self.path}: there is no column '{column}'. {suggest(column, self.labels)}{cure}")
        return found[0]

    def _decimal_mark(self, column: str, cells: list[str]) -> str:
        """The mark that the column's numbers prove, or else the one that the other columns agree on."""
        if proof := first_proof(cells):
            return proof[0]
        doubtful = [cell for cell in dict.fromkeys(filter(has_mark, cells)) if is_number(cell)]
        if doubtful and len(self._proven_marks) == 1:
            return next(iter(self._proven_marks))
        if not doubtful or (self.separator == "," and not any("," in cell for cell in doubtful)):
            return "."
        raise InputError(
            f"{self.place(cells.index(doubtful[0]))}: '{doubtful[0]}' in '{column}' is ambiguous: its mark may "
            "set off decimals or thousands. Save the file without thousands marks and with another number of "
            "decimals; for a series, sessions or weather, set decimal to '.' or ','."
        )

    @cached_property
    def _proven_marks(self) -> set[str]:
        of_numbers = (cells for cells in self.cells if any(map(is_number, cells[:HEAD_ROWS])))
        return {proof[0] for proof in map(first_proof, of_numbers) if proof}


def read_table(
    path: Path,
    required: tuple[str, ...] = (),
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    hint: str | None = None,
    has_comments: bool = True,
) -> Table:
    """Read a table whose header holds the `required` columns.

    Without any, the header is the row above the data; `hint` is a column that tells it from a row of units.
    `has_comments` is false for a format in which a name may start with `#`.
    """
    sheets, separator = read_cells(path, sheet, encoding)
    rows = only_sheet(path, sheets, required)
    refuse_nem(path, rows)
    rules = [line for line, cells in rows if all(map(RULE.fullmatch, cells))]
    rows = [row for row in rows if not all(map(RULE.fullmatch, row[1]))] if rules else rows
    if not rows:
        raise InputError(f"{path}: is empty. It needs a header{' with ' * bool(required)}{', '.join(required)}.")
    at, first = named_header(rows, required) if required else header_above_data(rows, hint)
    names = [rows[at][1][0].lstrip("# "), *rows[at][1][1:]] if at >= 0 else []
    body = without_comments(rows[first:]) if has_comments else rows[first:]
    body = [row for row in body if row[1] != names] if required else without_block_titles(body, names, rules)
    drop_footer(body, names, required)
    for line, cells in body if names else ():
        if len(cells) > len(names):
            raise InputError(
                f"{path}, line {line}: has {len(cells)} cells, but the header in line {rows[at][0]} has {len(names)}. "
                "Name every column, and put quotes round cells that hold the separator, such as decimal commas. A "
                "first line such as sep=; names the separator."
            )
    columns = [list(cells) for cells in zip_longest(names, *(cells for _, cells in body), fillvalue="")]
    row_numbers = [str(number) for number in range(len(body))]
    kept = [
        (" ".join(name.split()) or f"column {number}", cells)
        for number, (name, *cells) in enumerate(columns, 1)
        if name or (any(cells) and not (number == 1 and cells == row_numbers))
    ]
    lines = [line for line, _ in body]
    in_body = set(lines)
    remarks = [cells for row, (line, cells) in enumerate(rows) if row != at and line not in in_body]
    table = Table(path, [name for name, _ in kept], [cells for _, cells in kept], lines, separator, decimal, remarks)
    for column in required:
        table.text(column)
    return table
