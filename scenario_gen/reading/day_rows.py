"""Tables with a day in each row and a column for each time of day."""

import re
from dataclasses import replace

import numpy as np

from scenario_gen.reading.stamps import clock_seconds
from scenario_gen.reading.tables import EMPTY, Table
from scenario_gen.reading.time_columns import HOUR_NAME, bare_dates, holds_dates, holds_times_of_day, period_minutes

VALUE = "value"
NUMBERED = re.compile(r"([^\W\d]*[ _.-]?[^\W\d]*)[ _.-]?(\d{1,3})(?:\s?[hx*ab]|\s*-\s*\d\d?h?)?", re.IGNORECASE)
FEWEST_COLUMNS = 23


def one_row_per_step(table: Table) -> Table | None:
    """The table with a row for each filled cell, and the column `value`. None if it has another layout."""
    heading, times = _clock_columns(table) or _numbered_columns(table) or ("", {})
    others = [at for at in range(len(table.columns)) if at not in times]
    if not times or any(_tells_the_time(table.columns[at], table.cells[at]) for at in others):
        return None
    filled = [(row, at) for row in range(len(table)) for at in times if table.cells[at][row] not in EMPTY]
    cells = [
        [times[at] for _, at in filled],
        [table.cells[at][row] for row, at in filled],
        *([table.cells[at][row] for row, _ in filled] for at in others),
    ]
    columns = [heading, VALUE, *(table.columns[at] for at in others)]
    return replace(table, columns=columns, cells=cells, lines=[table.lines[row] for row, _ in filled])


def _tells_the_time(name: str, cells: list[str]) -> bool:
    if holds_dates(cells):
        return bare_dates(cells) is None
    return holds_times_of_day(cells) or bool(HOUR_NAME.fullmatch(name))


def _clock_columns(table: Table) -> tuple[str, dict[int, str]] | None:
    """Columns such as `00:30`, `kWh 00:30`, `1 AM` or `00:00-00:30`."""
    pattern = re.compile(r"\d\d?(:\d\d(:\d\d)?( ?[ap]m\b)?| ?[ap]m\b)", re.IGNORECASE)
    found = {at: pattern.search(name) for at, name in enumerate(table.columns)}
    seconds = {at: clock_seconds(match[0])[0] for at, match in found.items() if match}
    if len(seconds) < FEWEST_COLUMNS or np.isnan(list(seconds.values())).any():
        return None
    first, last = min(seconds), max(seconds)
    if not seconds[last] and seconds[first] < 12 * 3600:  # a midnight after the evening ends the day
        seconds[last] = 86400
    heading = pattern.sub("", table.columns[first]) if seconds[first] else ""
    return f"time {heading}".strip(), {
        at: f"{each // 3600:02.0f}:{each // 60 % 60:02.0f}" for at, each in seconds.items()
    }


def _numbered_columns(table: Table) -> tuple[str, dict[int, str]] | None:
    """Columns such as `1`, `H01` or `HE 24`, all with the same letters."""
    groups: dict[str, dict[int, str]] = {}
    for at, name in enumerate(table.columns):
        if match := NUMBERED.fullmatch(name):
            groups.setdefault(match[1].strip().lower(), {})[at] = str(int(match[2]))
    numbers = max(groups.values(), key=len, default={})
    return ("period", numbers) if period_minutes(len(set(numbers.values()))) else None
