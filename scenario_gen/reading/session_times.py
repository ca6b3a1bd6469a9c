"""When sessions begin and end, from one column or from a date beside a time."""

import re
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pandas as pd

from scenario_gen.errors import InputError
from scenario_gen.reading.stamps import NO_ZONE, parse_stamps, why_no_stamp
from scenario_gen.reading.stated_zones import stated_zone
from scenario_gen.reading.tables import Table
from scenario_gen.reading.time_columns import bare_dates, holds_dates, holds_times_of_day, names_an_end

DATE_OR_TIME = re.compile(r"date|time|day|datum|uhrzeit|zeit|heure|fecha|hora|[\W_]", re.IGNORECASE)


@dataclass(frozen=True)
class SessionTimes:
    """One time for each row, or NaT."""

    written: pd.DatetimeIndex
    offset_s: np.ndarray | None
    zone: tzinfo | None
    """The zone that the file states for these stamps."""
    place: tzinfo | None
    unclear_zone: str
    problems: dict[int, str]
    """By row: why it has no time."""
    date_column: str
    without_zone: str = ""
    """The place of the first stamp that states no offset, if others do."""

    def instants(self, zone: tzinfo | None, summer_first: bool = True) -> pd.DatetimeIndex:
        """With a zone, if the file or `zone` gives one. `summer_first` settles the hour that the clocks repeat."""
        zone, is_summer = self.zone or zone, np.full(len(self.written), summer_first)
        local = self.written.tz_localize(zone, ambiguous=is_summer, nonexistent=pd.Timedelta(hours=1))
        if self.offset_s is None:
            return local
        utc = (self.written - pd.to_timedelta(self.offset_s, unit="s")).tz_localize("UTC")
        if self.without_zone and not zone:
            raise InputError(f"{self.without_zone}: {NO_ZONE}.")
        return utc.where(utc.notna(), local.tz_convert("UTC")) if zone else utc


def read_session_times(table: Table, column: str, key: str, date_order: str | None, cure: str = "") -> SessionTimes:
    """The times in `column`, which the setting `key` names. `cure` is another way out if there are none."""
    names, cells = _cells(table, column, key)
    reasons = {cell: why_no_stamp(cell) for cell in dict.fromkeys(cells)}
    problems = {row: f"{reason}" for row, cell in enumerate(cells) if (reason := reasons[cell])}
    rows = [row for row in range(len(cells)) if row not in problems]
    if not rows:
        raise InputError(f"{table.place(0)}: {problems[0]}{cure}.")
    stamps = parse_stamps([cells[row] for row in rows], lambda at: table.place(rows[at]), date_order)
    stated = stated_zone(table, names)
    offset_s = stated.offset_s
    if stamps.offset_s is not None:
        offset_s = pd.Series(stamps.offset_s, rows).reindex(range(len(cells))).to_numpy()
    zoneless = [] if offset_s is None else [row for row in rows if np.isnan(offset_s[row])]
    written = pd.DatetimeIndex(pd.Series(stamps.clock, rows).reindex(range(len(cells))))
    unclear = stamps.unclear_zone or stated.unclear
    first = table.place(zoneless[0]) if zoneless else ""
    return SessionTimes(written, offset_s, stated.zone, stated.place, unclear, problems, names[0], first)


def _cells(table: Table, column: str, key: str) -> tuple[list[str], list[str]]:
    """The columns that hold the time, the date's first, and each row's stamp."""
    dates, times = table.columns_where(holds_dates), table.columns_where(holds_times_of_day)
    pair = [name for name in (*dates, *times) if _stem(name) == _stem(column)]
    name = pair[0] if len(pair) == 2 and not table.has(column) else table.find(column, key)
    date: str | None
    time: str | None
    if name in times:
        date, time = _partner(table, name, dates, -1) or (dates[0] if len(dates) == 1 else None), name
    else:
        date, time = name, _partner(table, name, times, 1) if bare_dates(table.text(name)) else None
    if not (date and time):
        return [name], table.text(name)
    days = bare_dates(table.text(date)) or table.text(date)
    cells = [f"{day} {clock}" if day and clock else "" for day, clock in zip(days, table.text(time), strict=True)]
    return [date, time], cells


def _stem(name: str) -> str:
    """What is left of `Start Date` and `start_time` alike."""
    return DATE_OR_TIME.sub("", re.sub(r"\(.*\)", "", name)).casefold()


def _partner(table: Table, name: str, candidates: list[str], side: int) -> str | None:
    """The other half of a date and a time: the column that is named alike, or else the one beside it."""
    at = table.labels.index(name)
    alike = [each for each in candidates if _stem(each) == _stem(name)]
    beside = [
        each
        for each in candidates
        if table.labels.index(each) == at + side
        and names_an_end(each) == names_an_end(name)
        and not re.search("dur|dauer", each, re.IGNORECASE)
    ]
    return next(iter(alike or beside), None)
