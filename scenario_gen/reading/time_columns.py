"""Finding the time in a table, whether it has one column or several."""

import re

from scenario_gen.errors import InputError
from scenario_gen.reading.stamps import Stamps, clock_seconds, is_stamp, parse_stamps
from scenario_gen.reading.tables import Table

TIME_NAME = re.compile(r"time|date|datum|zeit|stamp|epoch|fecha", re.IGNORECASE)
HOUR_NAME = re.compile(r"(hour|hr|he|stunde|heure|hora)(?![a-z])", re.IGNORECASE)
END_NAME = re.compile(r"^(?!.*(start|from|von|begin)).*(?<![a-z])(end|ending|ende|bis|to|he)(?![a-z])", re.IGNORECASE)


def read_times(table: Table, column: str | None, date_order: str | None) -> tuple[Stamps, list[str]]:
    """The stamps, and the columns that hold them."""
    sample = {name: cells[:100] for name, cells in zip(table.columns, table.cells, strict=True)}
    dated = [name for name, cells in sample.items() if sum(map(is_stamp, cells)) > len(cells) / 2]
    if not column and not dated and all(map(table.has, ("year", "month", "day"))):
        used = [table.find(name) for name in ("year", "month", "day")]
        cells = ["-".join(parts) for parts in zip(*map(table.text, used), strict=True)]
    else:
        candidates = sorted(dated, key=lambda name: bool(END_NAME.search(name)))
        candidates += [name for name in table.columns if TIME_NAME.search(name)]
        if not column and not candidates:
            raise InputError(
                f"{table.path}: has no time column. Add one with stamps like 2024-01-31 13:00, or set time_column. "
                f"The columns are: {', '.join(table.columns[:12])}."
            )
        used = [table.find(column) if column else candidates[0]]
        cells = table.text(used[0])
    days = [re.sub(r"[T ]00:00(:00)?$", "", cell) for cell in dict.fromkeys(cells)]
    if len(days) < len(cells) and not any(":" in day for day in days):
        clock_columns, clocks = _time_of_day(table, {name: sample[name] for name in sample if name not in used})
        if clock_columns:
            day_of = dict(zip(dict.fromkeys(cells), days, strict=True))
            cells = [f"{day_of[cell]} {clock}" for cell, clock in zip(cells, clocks, strict=True)]
            used += clock_columns
    return parse_stamps(cells, table.place, date_order), used


def _time_of_day(table: Table, sample: dict[str, list[str]]) -> tuple[list[str], list[str]]:
    for name, cells in sample.items():
        if all(":" in cell and clock_seconds(cell)[0] >= 0 for cell in cells[:5]):
            return [name], table.text(name)
    for name in filter(HOUR_NAME.match, sample):
        if not table.has("minute"):
            return [name], table.text(name)
        pairs = zip(table.text(name), table.text("minute"), strict=True)
        return [name, table.find("minute")], [f"{hour}:{minute:0>2}" for hour, minute in pairs]
    return [], []
