"""Finding the time in a table, whether it has one column, several or none."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from scenario_gen.errors import InputError
from scenario_gen.reading.stamps import Stamps, clock_seconds, is_stamp, parse_stamps
from scenario_gen.reading.tables import Table

TYPICAL_YEAR = 2023
LEAP_YEAR = 2024
TIME_NAME = re.compile(r"time|date|datum|zeit|stamp|epoch|fecha", re.IGNORECASE)
HOUR_NAME = re.compile(r"\b(hour|hr|hh|he|stunde|heure|hora|ora|uur)s?\b", re.IGNORECASE)
PERIOD_NAME = re.compile(r"per[ií]od|période|interval|slot|quarter|half.?hour|\b(sp|tp|isp|ptu|mtu|block)\b", re.I)
END_NAME = re.compile(r"^(?!.*(start|from|von|begin)).*(?<![a-z])(end|ending|ende|bis|to|he)(?![a-z])", re.IGNORECASE)
DATE_PARTS = ("year|yr|yyyy|jahr|año|ano|année", "month|mo|mm|monat|mes|mês|mois", "day|dy|dd|tag|d[ií]a|jour")
WITHOUT_YEAR = re.compile(r"(\d\d?)([/.-])(\d\d?)\.?(?=\s+\d\d?:\d\d)")
STEPS_MIN = (60, 30, 15, 10, 5)


def words_of(name: str) -> str:
    """`HourEnding` and `hour_ending` as two words."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", name)


def names_an_end(column: str) -> bool:
    return bool(END_NAME.search(words_of(column)))


def holds_dates(cells: list[str]) -> bool:
    return sum(map(is_stamp, cells[:100])) > len(cells[:100]) / 2


def holds_times_of_day(cells: list[str]) -> bool:
    times = [cell for cell in cells[:100] if ":" in cell and clock_seconds(cell)[0] >= 0 and not is_stamp(cell)]
    return len(times) > len(cells[:100]) / 2


def bare_dates(cells: list[str]) -> list[str] | None:
    """The cells without a midnight that a spreadsheet added, or None if any has a time of its own."""
    day_of = {cell: re.sub(r"[T ]+(0?0:00(:00(\.0+)?)?|12:00(:00)? AM)$", "", cell) for cell in dict.fromkeys(cells)}
    return None if any(":" in day for day in day_of.values()) else [day_of[cell] for cell in cells]


def period_minutes(highest: int) -> int | None:
    """The step at which a day of 23 to 25 hours has this many periods."""
    return next((step for step in STEPS_MIN if 23 * 60 <= highest * step <= 25 * 60), None)


def read_times(table: Table, column: str | None, date_order: str | None) -> tuple[Stamps, list[str]]:
    """The stamps, and the columns that hold them."""
    dated = sorted(table.columns_where(holds_dates), key=names_an_end)
    year, month, day = (_called(table, names) for names in DATE_PARTS)
    if column:
        used = [table.find(column)]
        used = [dated[0], *used] if dated and holds_times_of_day(table.text(used[0])) else used
    elif not dated and month and day:
        return _from_parts(table, year, month, day)
    elif not dated and year and (day_of_year := _called(table, "doy|day.?of.?year")):
        return _from_day_of_year(table, year, day_of_year)
    else:
        used = [*dated, *(name for name in table.labels if TIME_NAME.search(name))][:1]
    if not dated and (counted := _undated_year(table, used)):
        return counted
    if not used:
        raise InputError(
            f"{table.path}: has no time column, and its {len(table):,} rows are not the 8,760 hours of a year. Add one "
            f"with stamps like 2024-01-31 13:00, or set time_column. The columns are: {', '.join(table.columns[:12])}."
        )
    if all(map(WITHOUT_YEAR.match, table.text(used[0]))):
        return _without_year(table, used[0], date_order), used[:1]
    return _with_time_of_day(table, table.text(used[0]), used[:1], used[1:], date_order)


def _called(table: Table, names: str) -> str | None:
    return next((name for name in table.labels if re.fullmatch(names, name, re.IGNORECASE)), None)


def _from_parts(table: Table, year: str | None, month: str, day: str) -> tuple[Stamps, list[str]]:
    days = [f"{each:0>2}-{other:0>2}" for each, other in zip(table.text(month), table.text(day), strict=True)]
    years = table.text(year) if year else [str(LEAP_YEAR if "02-29" in days else TYPICAL_YEAR)] * len(days)
    cells = list(map("-".join, zip(years, days, strict=True)))
    stamps, used = _with_time_of_day(table, cells, [name for name in (year, month, day) if name], [], "ymd")
    return replace(stamps, is_dated=bool(year)), used


def _from_day_of_year(table: Table, year: str, day: str) -> tuple[Stamps, list[str]]:
    cells = [f"{each} {other}" for each, other in zip(table.text(year), table.text(day), strict=True)]
    dates = pd.to_datetime(cells, format="%Y %j", errors="coerce")
    if dates.hasnans:
        raise InputError(f"{table.place(int(dates.isna().argmax()))}: '{year}' and '{day}' give no date. Correct them.")
    return _with_time_of_day(table, list(dates.strftime("%Y-%m-%d")), [year, day], [], "ymd")


def _without_year(table: Table, column: str, date_order: str | None) -> Stamps:
    """Stamps such as `01/31 13:00`, as building simulations write them."""
    year = LEAP_YEAR if any(re.match(r"0?2\D29|29\D0?2", cell) for cell in table.text(column)) else TYPICAL_YEAR
    cells = [WITHOUT_YEAR.sub(rf"\1\2\3\g<2>{year}", cell, count=1) for cell in table.text(column)]
    return replace(parse_stamps(cells, table.place, date_order), is_dated=False)


def _undated_year(table: Table, time_columns: list[str]) -> tuple[Stamps, list[str]] | None:
    """Rows that fill a year, and have no time but their number."""
    counters = table.columns_where(_counts_rows)
    for year, days in ((TYPICAL_YEAR, 365), (LEAP_YEAR, 366)):
        for step in STEPS_MIN:
            if len(table) * step == days * 1440 and set(time_columns) <= set(counters):
                stamps = pd.date_range(f"{year}-01-01", periods=len(table), freq=f"{step}min")
                return Stamps(stamps, is_dated=False), counters if len(counters) < len(table.columns) else []
    return None


def _counts_rows(cells: list[str]) -> bool:
    return cells[0] in ("0", "1") and all(cell == str(row) for row, cell in enumerate(cells, int(cells[0])))


def _with_time_of_day(
    table: Table, cells: list[str], used: list[str], chosen: list[str], date_order: str | None
) -> tuple[Stamps, list[str]]:
    days = bare_dates(cells)
    if days is None or len(set(days)) == len(days):
        return parse_stamps(cells, table.place, date_order), used
    others = chosen or sorted((name for name in table.labels if name not in used), key=names_an_end)
    clocks = chosen or sorted(set(table.columns_where(holds_times_of_day)) & set(others), key=others.index)
    hours = [name for name in others if HOUR_NAME.search(words_of(name))]
    minute = _called(table, "minutes?|min|mi|minuto")
    if not clocks and not (hours and minute) and (numbered := _numbered_periods(table, others, days)):
        name, numbers, step, ends = numbered
        midnight = parse_stamps(days, table.place, date_order).clock
        minutes, used = numbers * step, [*used, name]
        if step == 60 and (part := _part_of_the_hour(table, [each for each in others if each != name])):
            count = part[1].max()
            minutes, used = minutes + (part[1] - (count if ends else 1)) * 60 // count, [*used, part[0]]
        return Stamps(midnight + pd.to_timedelta(minutes, unit="m"), None, ends, midnight), used
    own = (clocks or hours or [name for name in others if TIME_NAME.search(name)])[:1]
    if not own:
        return parse_stamps(cells, table.place, date_order), used
    times = table.text(own[0])
    if all(map(str.isdecimal, times)) and max(map(len, times)) == 4:  # 0100 that has lost its zero
        times = [cell.zfill(4) for cell in times]
    if minute and not clocks:
        own, times = [*own, minute], [f"{hour}:{at:0>2}" for hour, at in zip(times, table.text(minute), strict=True)]
    if "" in times:
        raise InputError(f"{table.place(times.index(''))}: '{own[0]}' is empty. Write the time of day, like 13:00.")
    return parse_stamps(list(map(" ".join, zip(days, times, strict=True))), table.place, date_order), used + own


def _part_of_the_hour(table: Table, names: list[str]) -> tuple[str, np.ndarray] | None:
    """The column that numbers the halves, quarters or twelfths of each hour from 1, and its numbers."""
    for name in filter(PERIOD_NAME.search, names):
        if set(table.text(name)) in [{str(part + 1) for part in range(60 // step)} for step in STEPS_MIN[1:]]:
            return name, np.array(table.text(name), dtype=int)
    return None


def _numbered_periods(table: Table, names: list[str], days: list[str]) -> tuple[str, np.ndarray, int, bool] | None:
    """The column that numbers each day's periods, its numbers, their minutes, and whether they count from 1."""
    for name in names:
        words = words_of(name)
        is_period = bool(PERIOD_NAME.search(words))
        if not (is_period or HOUR_NAME.search(words) or TIME_NAME.search(words)):
            continue
        # Markets mark the repeated hour as 2X or 2*.
        found = [re.fullmatch(r"(\d{1,3})(?:\.0)? ?[X*AB]?", cell, re.IGNORECASE) for cell in table.text(name)]
        if not all(found):
            continue
        numbers = np.array([int(match[1]) for match in found if match])
        from_one = bool(numbers.min() > 0 and (is_period or numbers.max() > 23 or len(numbers) >= 23))
        step = period_minutes(numbers.max() + (not from_one)) or (60 if not is_period and numbers.max() < 24 else None)
        if step:
            for row in np.flatnonzero(numbers[1:-1] * step == 25 * 60) + 1:
                if days[row - 1] == days[row] == days[row + 1]:  # hour 25 in mid-day repeats the one before it
                    numbers[row] = numbers[row - 1]
            return name, numbers, step, from_one
    return None
