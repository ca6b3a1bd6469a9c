"""A column of stamps: which order its dates have, which offsets it states, and whether it runs up to 24:00."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd

from scenario_gen.errors import InputError
from scenario_gen.reading.dates import FIRST_YEAR, LAST_YEAR, ORDERS, UNCLEAR_ZONES, parse_clock, parse_day

WORD = r"[^\W\d_]{3,10}\.?"
# Where the day ends in a stamp. A year of stamps has few days and few times of day, and each is parsed once.
DAY = (
    r"\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{1,4}\.?|(?:19|20)\d\d[01]\d[0-3]\d"
    rf"|\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?{WORD}[-/, ]*(?:\d{{4}}|\d\d?)|{WORD}[-/ ]\d\d?(?:st|nd|rd|th)?,?[-/ ]\d{{4}}"
)
STAMP = re.compile(rf"(?:[^\W\d_]{{2,10}}\.?,? )??({DAY})(?:[T\s,:_]+|(?<=\d{{8}})|$)(.*)", re.IGNORECASE)
# A hyphen without spaces may also start an offset, which only the whole column tells.
END_OF_INTERVAL = re.compile(
    r"\s*(?:[\u2013/]|-\s|\s(?:to|bis)\s|(?<=[ap]m)-|-(?=\d+[-/.:]\d+[-/.:]|\d\d?[.h]))\s*\w.*", re.IGNORECASE
)
NO_ZONE = "this stamp names no zone, though others do. Add it, or set timezone"
Place = Callable[[int], str]


@dataclass(frozen=True)
class Stamps:
    clock: pd.DatetimeIndex
    """As written, without a zone."""
    offset_s: np.ndarray | None = None
    """From UTC, if any stamp states it. It is NaN for those that do not."""
    end_of_step: bool = False
    """Whether the days run up to 24:00 and have no 00:00."""
    midnight: pd.DatetimeIndex | None = None
    """The day of each row, if the file numbers the periods of a day."""
    is_dated: bool = True
    """Whether the file gives the year."""
    unclear_zone: str = ""
    """Letters in the stamps that name several zones."""

    @property
    def minutes(self) -> np.ndarray:
        """Since 1970, as written."""
        return np.asarray((self.clock.as_unit("s").asi8 + 30) // 60)

    def select(self, rows: np.ndarray) -> "Stamps":
        offset_s, midnight = (None if each is None else each[rows] for each in (self.offset_s, self.midnight))
        return replace(self, clock=self.clock[rows], offset_s=offset_s, midnight=midnight)


def is_stamp(cell: str) -> bool:
    return bool(STAMP.fullmatch(cell)) and not re.fullmatch(r"\d+[.,]\d+|\d{1,3}(\.\d{3})+(,\d+)?", cell)


def why_no_stamp(cell: str) -> str | None:
    """The problem and its cure, if no order of day and month makes the cell a time."""
    if not is_stamp(cell) and re.fullmatch(r"\d{5,}([.,]\d+)?", cell) and _serial_stamps([cell]):
        return None
    if not (match := STAMP.fullmatch(cell)):
        return f"'{cell}' is no date and time. Write it like 2024-01-31 13:00"
    if not any(parse_day(match[1], order) for order in ORDERS):
        return _odd_year(match[1]) or f"'{match[1]}' is no date. Correct it"
    if np.isnan(clock_seconds(match[2] or "0")[0]):
        return f"'{match[2]}' is no time of day. Write it like 13:00"
    return None


def _odd_year(day: str) -> str | None:
    year = re.search(r"(?<!\d)\d{4}(?!\d)", day)
    if year and not FIRST_YEAR <= int(year[0]) <= LAST_YEAR:
        return f"'{day}' is in the year {year[0]}. Write a year from {FIRST_YEAR} to {LAST_YEAR} in full"
    return None


def parse_stamps(cells: list[str], place: Place, date_order: str | None = None) -> Stamps:
    """The start of an interval counts. Plain numbers are Unix time or a spreadsheet's days."""
    if not is_stamp(cells[0]) and (serial := _serial_stamps(cells)):
        return serial
    parts = []
    for row, cell in enumerate(cells):
        if not (match := STAMP.fullmatch(cell)):
            raise InputError(f"{place(row)}: '{cell}' is no date and time. Write it like 2024-01-31 13:00.")
        parts.append(match.groups())
    starts = {time: END_OF_INTERVAL.sub("", time) for time in {time for _, time in parts}}
    days, times = [day for day, _ in parts], [starts[time] for _, time in parts]
    day_numbers = _days_since_1970(days, place, date_order)
    if any(text.upper().endswith("CDT") for text in starts.values()):  # which settles what CST means
        times = [re.sub("(?i)CST$", "-06:00", text) for text in times]
    clocks = {text: parse_clock(text or "0") for text in dict.fromkeys(times)}
    for text, clock in clocks.items():
        if np.isnan(clock[0]):
            raise InputError(f"{place(times.index(text))}: '{text}' is no time of day. Write it like 13:00.")
    seconds, offsets = np.array([clocks[text] for text in times]).T
    stamps = pd.to_datetime((day_numbers * 86400 + seconds.round()).astype("int64"), unit="s")
    stated = ~np.isnan(offsets)
    # In 00:00-01:00, 01:00-02:00 and so on, what looks like an offset is the end of an interval.
    are_intervals = all(re.fullmatch(r"[\d.h]+(:\d\d)? ?-[\d:]+", text) for text in clocks)
    ends = bool(seconds.max() == 86400 and seconds.min() > 0)
    if not stated.any() or (are_intervals and ((-offsets - seconds) % 86400 <= 3600).all()):
        unclear = next((name.upper() for name in UNCLEAR_ZONES if name in times[0].lower()), "")
        return Stamps(stamps, None, ends, unclear_zone=unclear)
    return Stamps(stamps, offsets, ends)


@lru_cache(maxsize=131072)
def clock_seconds(text: str) -> tuple[float, float]:
    """Of a time of day or the start of an interval: the seconds since midnight and ahead of UTC, or NaN for either."""
    return parse_clock(END_OF_INTERVAL.sub("", text))


def _serial_stamps(cells: list[str]) -> Stamps | None:
    try:
        values = np.array([cell.replace(",", ".") for cell in cells], dtype=float)
    except ValueError:
        return None
    if ((values > 20_000) & (values < 80_000)).all():
        return Stamps(pd.to_datetime(values, unit="D", origin="1899-12-30").round("min"))
    for per_second in (1, 1000):
        if ((values > 3e8 * per_second) & (values < 4e9 * per_second)).all():
            return Stamps(pd.to_datetime((values / per_second).astype("int64"), unit="s"), np.zeros(len(values)))
    return None


def _days_since_1970(days: list[str], place: Place, date_order: str | None) -> np.ndarray:
    """In the one order of day, month and year that fits all of them."""
    codes, unique = pd.factorize(np.array(days, dtype=object))
    readings = {
        order: np.array([parse_day(day, order) for day in unique], dtype="datetime64[D]")
        for order in ([date_order] if date_order else ORDERS)
    }
    if not (valid := {order: each for order, each in readings.items() if not np.isnat(each).any()}):
        day = unique[min(map(np.isnat, readings.values()), key=np.count_nonzero).argmax()]
        problem = _odd_year(day) or f"'{day}' is no date in the order of the others. Correct it, or date_order"
        raise InputError(f"{place(days.index(day))}: {problem}.")
    # With two digits for the year, a wrong order scatters the days over decades.
    shortest = min(map(np.ptp, valid.values()))
    valid = {order: each for order, each in valid.items() if np.ptp(each) < shortest + 360}
    chosen, *others = [valid["dmy"]] if "dmy" in valid and all("." in day for day in unique) else valid.values()
    for other in others:
        for at in np.flatnonzero(other != chosen):
            raise InputError(
                f"{place(days.index(unique[at]))}: the date '{unique[at]}' is ambiguous: {chosen[at]} or {other[at]}. "
                f"Set date_order to {' or '.join(valid)}."
            )
    return np.asarray(chosen.astype("int64")[codes])
