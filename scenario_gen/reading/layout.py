"""Which rows of a file are the header and the data, and which are titles, totals and remarks."""

import re
from bisect import bisect
from collections import Counter
from itertools import pairwise, zip_longest
from pathlib import Path

import numpy as np

from scenario_gen.errors import InputError
from scenario_gen.reading.cells import COMMENT, HEAD_ROWS, Rows, plain_name
from scenario_gen.reading.numerals import is_number, to_number
from scenario_gen.reading.stamps import is_stamp

TOTALS = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average)\b", re.IGNORECASE)
NO_UNIT = re.compile(r"-?|[(\[].*[)\]]")
UNIT = re.compile(rf"{NO_UNIT.pattern}|[^\w\s].?|[kMG]?(W|Wh|var|VA)|EUR|USD|GBP|[^\s(\[]+/\S+")
REMARK = re.compile(
    r"(sources?|notes?|quelle)\s*:|(generated|exported|created|printed|end of|copyright)\b|©|\(?\d+ (rows|records)\b",
    re.IGNORECASE,
)


def only_sheet(path: Path, sheets: dict[str, Rows], required: tuple[str, ...]) -> Rows:
    """The rows of the one sheet that holds such a table."""

    def has_data(rows: Rows) -> bool:
        if required:
            return any(_matches(cells, required) == len(required) for _, cells in rows[:HEAD_ROWS])
        return sum(len(cells) > 1 and any(map(is_number, cells)) for _, cells in rows[:HEAD_ROWS]) > 2

    names = [name for name, rows in sheets.items() if len(sheets) > 1 and has_data(rows)]
    if len(names) > 1:
        cure = "Keep one" if required else "Set sheet to one"
        raise InputError(f"{path}: several sheets hold such a table. {cure} of: {', '.join(names)}.")
    return sheets[names[0]] if names else next(iter(sheets.values()))


def refuse_nem(path: Path, rows: Rows) -> None:
    """Australian meter files look like tables, but are records of several kinds, each with cells of its own."""
    for (_, cells), (_, below) in pairwise(rows[:HEAD_ROWS]):
        is_head = cells[0] == "100" and "".join(cells[1:2]).upper() in ("NEM12", "NEM13")
        if is_head or ((cells[0], below[0]) == ("200", "300") and len(below) > len(cells) + 24):
            raise InputError(
                f"{path}: is meter data in AEMO's format {cells[1].upper() if is_head else 'NEM12'}, which is not "
                "read. Convert it to a table with a time and a value in each row."
            )


def _matches(cells: list[str], required: tuple[str, ...]) -> int:
    return len({plain_name(cell.lstrip("# ")) for cell in cells} & set(map(plain_name, required)))


def named_header(rows: Rows, required: tuple[str, ...]) -> tuple[int, int]:
    """The positions of the header and of the first row of data."""
    scores = [(_matches(cells, required), not COMMENT.match(cells[0])) for _, cells in rows[:HEAD_ROWS]]
    at = scores.index(max(scores))
    return at, at + 1


def header_above_data(rows: Rows, hint: str | None) -> tuple[int, int]:
    """The positions of the header, or -1, and of the first row of data, found from where dates and numbers begin."""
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
        fitting = [at for at in numeric if len(head[at]) == width]
        # One row of numbers between two of names describes the site.
        is_site = len(fitting) > 2 and fitting[0] + 1 not in numeric and len(head.get(fitting[0] + 1, ())) == width
        # A header may number its columns after naming the first.
        is_header = len(fitting) > 1 and [is_number(head[at][0]) for at in fitting[:2]] == [False, True] and width > 23
        first = fitting[is_site or is_header] if fitting else 1
    width = min((len(cells) for _, cells in rows[first : first + 5]), default=0)
    above = [at for at in range(first) if len(rows[at][1]) >= width or (at in head and at == first - 1)]
    named = [at for at in above if hint and _matches(rows[at][1], (hint,))]
    of_names = [at for at in above if at in head and not _are_units(head[at])]
    at = (named or of_names or [at for at in above if at in head] or above or [-1])[-1]
    # A row of data that is damaged must not pass for a title.
    damaged = [each for each in numeric if at < each < first and len(head[each]) >= width]
    if at in numeric and at > 0 and not named and at - 1 in head and len(head[at - 1]) >= width:
        return at - 1, at
    return at, min([first, *damaged])


def _are_units(cells: list[str]) -> bool:
    """Whether a row holds only units. The time has none, which tells it from a header such as `Date/Time,kWh`."""
    return all(map(UNIT.fullmatch, cells)) and any(map(NO_UNIT.fullmatch, cells))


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


def drop_footer(body: Rows, names: list[str], required: tuple[str, ...]) -> None:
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


def without_block_titles(body: Rows, names: list[str], rule_lines: list[int]) -> Rows:
    """The rows of data, in a file whose blocks each start with titles and a rule or the header."""
    dates = [at for at, cell in enumerate(body[0][1]) if is_stamp(cell)] if body else []
    kept, in_titles, block = [], False, len(rule_lines)
    for line, cells in reversed(body):
        in_titles = in_titles or cells == names or bisect(rule_lines, line) != block
        block = bisect(rule_lines, line)
        if in_titles and cells != names:
            telling = cells[dates[0] : dates[0] + 1] if dates else cells
            in_titles = not any(is_stamp(cell) or cell[:1].isdigit() for cell in telling)
        if not in_titles:
            kept.append((line, cells))
    return kept[::-1]


def without_comments(body: Rows) -> Rows:
    """In a first column of names, `#` before a digit is a number sign, as in `#1 Garage`, and starts no comment."""
    body = [row for row in body if not COMMENT.match(row[1][0])]
    plain = [row for row in body if not re.match(r"#\d", row[1][0])]
    if len(plain) == len(body) or (plain and all(cells[0][:1].isdigit() for _, cells in plain[:HEAD_ROWS])):
        return plain
    return [row for row in body if len(row[1]) > 1 or not row[1][0].startswith("#")]
