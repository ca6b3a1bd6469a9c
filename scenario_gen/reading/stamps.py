"""Dates and times as people write them."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import lru_cache

import numpy as np
import pandas as pd

from scenario_gen.errors import InputError

# English, German, French, Spanish and Portuguese.
MONTHS = (
    *("jan|jän|ene", "feb|fév|fev", "mar|mär|mrz", "apr|avr|abr", "may|mai", "jun|juin"),
    *("jul|juil", "aug|aoû|aou|ago", "sep|set", "oct|okt|out", "nov", "dec|dez|déc|dic"),
)
OFFSETS_H: dict[str, float] = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1}
OFFSETS_H |= {"cet": 1, "mez": 1, "cest": 2, "mesz": 2}
OFFSETS_H |= {"eet": 2, "eest": 3, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
OFFSETS_H |= {"cdt": -5, "akst": -9, "akdt": -8, "hst": -10, "jst": 9, "awst": 8, "acst": 9.5, "acdt": 10.5}
OFFSETS_H |= {"aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
# Each of these is the name of several zones.
UNCLEAR_ZONES = ("cst", "ist", "ast")
WORD = r"[^\W\d_]{3,10}\.?"
DAY = (
    r"\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{1,4}\.?|(?:19|20)\d\d[01]\d[0-3]\d"
    rf"|\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?{WORD}[-/, ]*(?:\d{{4}}|\d\d?)|{WORD} \d\d?(?:st|nd|rd|th)?,? \d{{4}}"
)
STAMP = re.compile(rf"(?:[^\W\d_]{{2,10}}\.?,? )??({DAY})(?:[T\s,:_]+|(?<=\d{{8}})|$)(.*)", re.IGNORECASE)
CLOCK = re.compile(
    r"(?:(\d\d?)[:.h](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?|(\d\d)(\d\d)(\d\d)?|(\d\d?))\s*(?:([ap])\.?m\.?|uhr|h)?"
    r"(?:\s*\(?([a-z]{1,4})?(?:([-+])(\d\d?):?(\d\d)?)?\)?)"
    r"(?:(?:\s*[-\u2013/]\s*|\s+(?:to|bis)\s+)\d.*|\[.*\])?",
    re.IGNORECASE,
)
UNIX_DAY = date(1970, 1, 1).toordinal()
EXCEL_DAY = date(1899, 12, 30).toordinal()
FIRST_YEAR, LAST_YEAR = 1900, 2200
ORDERS = ("dmy", "mdy", "ymd")
Place = Callable[[int], str]


@dataclass(frozen=True)
class Stamps:
    clock: pd.DatetimeIndex
    """As written, without a zone."""
    offset_s: np.ndarray | None = None
    """From UTC, if the stamps state it."""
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
    if not any(_ordinal(match[1], order) for order in ORDERS):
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
    days, times = map(list, zip(*parts, strict=True))
    ordinals = _ordinals(days, place, date_order)
    if any(text.upper().endswith("CDT") for text in times):  # which settles what CST means
        times = [re.sub("(?i)CST$", "-06:00", text) for text in times]
    clocks = {text: clock_seconds(text or "0") for text in dict.fromkeys(times)}
    for text, clock in clocks.items():
        if np.isnan(clock[0]):
            raise InputError(f"{place(times.index(text))}: '{text}' is no time of day. Write it like 13:00.")
    seconds, offsets = np.array([clocks[text] for text in times]).T
    stamps = pd.to_datetime(((ordinals - UNIX_DAY) * 86400 + seconds.round()).astype("int64"), unit="s")
    stated = ~np.isnan(offsets)
    # In 00:00-01:00, 01:00-02:00 and so on, what looks like an offset is the end of an interval.
    are_intervals = all(re.fullmatch(r"[\d.h]+(:\d\d)? ?-[\d:]+", text) for text in clocks)
    ends = bool(seconds.max() == 86400 and seconds.min() > 0)
    if not stated.any() or (are_intervals and ((-offsets - seconds) % 86400 <= 3600).all()):
        unclear = next((name.upper() for name in UNCLEAR_ZONES if name in times[0].lower()), "")
        return Stamps(stamps, None, ends, unclear_zone=unclear)
    if not stated.all():
        raise InputError(f"{place(int(stated.argmin()))}: this stamp names no zone, though others do. Add it.")
    return Stamps(stamps, offsets, ends)


@lru_cache(maxsize=4096)
def clock_seconds(text: str) -> tuple[float, float]:
    """Seconds since midnight, and the offset from UTC. Each is NaN where the text gives none."""
    if not (match := CLOCK.fullmatch(text)):
        return np.nan, np.nan
    hour, minute = int(match[1] or match[4] or match[7]), int(match[2] or match[5] or 0)
    second = float((match[3] or match[6] or "0").replace(",", "."))
    half, zone, sign = (match[8] or "").lower(), (match[9] or "").lower(), match[10]
    zone = "" if zone in (*UNCLEAR_ZONES, "dst") else zone  # ERCOT marks the repeated hour with DST
    if minute > 59 or second > 60 or (half and hour > 12) or (zone and zone not in OFFSETS_H):
        return np.nan, np.nan
    seconds = (hour % 12 + 12 * (half == "p") if half else hour) * 3600 + minute * 60 + second
    offset = OFFSETS_H[zone] * 3600 if zone else np.nan
    if sign:
        offset = (1 if sign == "+" else -1) * (int(match[11]) * 3600 + int(match[12] or 0) * 60)
    return seconds if seconds <= 86400 else np.nan, offset


def _serial_stamps(cells: list[str]) -> Stamps | None:
    try:
        values = np.array([cell.replace(",", ".") for cell in cells], dtype=float)
    except ValueError:
        return None
    if ((values > 20_000) & (values < 80_000)).all():
        minutes = ((values + EXCEL_DAY - UNIX_DAY) * 1440).round()
        return Stamps(pd.to_datetime(minutes.astype("int64"), unit="m"))
    for per_second in (1, 1000):
        if ((values > 3e8 * per_second) & (values < 4e9 * per_second)).all():
            return Stamps(pd.to_datetime((values / per_second).astype("int64"), unit="s"), np.zeros(len(values)))
    return None


def _ordinals(days: list[str], place: Place, date_order: str | None) -> np.ndarray:
    unique = list(dict.fromkeys(days))
    readings = {order: [_ordinal(day, order) for day in unique] for order in ([date_order] if date_order else ORDERS)}
    valid = {order: each for order, each in readings.items() if all(each)}
    if not valid:
        day = unique[min(readings.values(), key=lambda each: each.count(0)).index(0)]
        problem = _odd_year(day) or f"'{day}' is no date in the order of the others. Correct it, or date_order"
        raise InputError(f"{place(days.index(day))}: {problem}.")
    # With two digits for the year, a wrong order scatters the days over decades.
    shortest = min(max(each) - min(each) for each in valid.values())
    valid = {order: each for order, each in valid.items() if max(each) - min(each) < shortest + 360}
    if "dmy" in valid and all("." in day for day in unique):
        valid = {"dmy": valid["dmy"]}
    chosen, *others = valid.values()
    for other in others:
        for day, one, another in zip(unique, chosen, other, strict=True):
            if one != another:
                raise InputError(
                    f"{place(days.index(day))}: the date '{day}' is ambiguous: {date.fromordinal(one)} or "
                    f"{date.fromordinal(another)}. Set date_order to {' or '.join(valid)}."
                )
    ordinal = dict(zip(unique, chosen, strict=True))
    return np.array([ordinal[day] for day in days])


@lru_cache(maxsize=4096)
def _ordinal(day: str, order: str) -> int:
    """The day's number, or 0. A month's name, or a year of four digits in front, overrules the order."""
    parts = [day[:4], day[4:6], day[6:]] if day.isdigit() else re.findall(r"\d+", day)
    if word := re.search(WORD, day):
        months = [str(number) for number, names in enumerate(MONTHS, 1) if re.match(names, word[0].lower())]
        parts, order = [parts[0], *months[:1], *parts[1:]], "dmy"
    if len(parts[0]) == 4:
        order = "ymd"
    with suppress(ValueError):
        fields = dict(zip(order, parts, strict=True))
        year = int(fields["y"])
        year += 0 if len(fields["y"]) != 2 else 2000 if year < 70 else 1900
        if FIRST_YEAR <= year <= LAST_YEAR and len(fields["d"]) <= 2:
            return date(year, int(fields["m"]), int(fields["d"])).toordinal()
    return 0
