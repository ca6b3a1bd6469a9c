"""Time zones and clock changes."""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from scenario_gen.errors import InputError

ZONES_IN_HEADERS = {"CES?T|MES?Z": "Europe/Berlin", "EES?T": "Europe/Helsinki", "WES?T": "Europe/Lisbon"}
# One zone for each common rule of when the clocks change.
CLOCK_RULES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki"),
    *("America/New_York", "Australia/Sydney", "Pacific/Auckland"),
)


def find_zone(name: str) -> tzinfo:
    """A zone by its name, or a fixed one such as `UTC+1`."""
    if fixed := re.fullmatch(r"(?:UTC|GMT)? ?(?:([-+])(0?\d|1[0-4])(?::?([0-5]\d))?)?", name.strip(), re.IGNORECASE):
        offset = timedelta(hours=int(fixed[2] or 0), minutes=int(fixed[3] or 0))
        return timezone(-offset if fixed[1] == "-" else offset)
    try:
        return ZoneInfo(name.strip())
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"'{name}' is no time zone. Use a name such as 'Europe/Berlin', or 'UTC+1'.") from None


def stated_zone(column: str, preamble: str) -> tzinfo | None:
    """The zone in a time column's name, or in a remark such as `time in UTC` above the header."""
    remark = re.search(rf"\b{re.escape(column)} in (UTC\S*|[A-Z]\w+/[\w/]+)", preamble)
    text = remark[1] if remark else column
    for letters, zone in ZONES_IN_HEADERS.items():
        if re.search(rf"(?<![A-Za-z])({letters})(?![A-Za-z])", text):
            return ZoneInfo(zone)
    named = re.search(r"(?i:(?<![a-z])(UTC|GMT)(?![a-z]) ?([-+][\d:]+)?)|(Europe|America|Asia|Australia)/[\w/]+", text)
    return find_zone(named[0]) if named else None


def standard_offset(zone: tzinfo, year: int) -> timedelta:
    """The zone's offset from UTC in winter."""
    return min(pd.Timestamp(year, month, 15).tz_localize(zone).utcoffset() for month in (1, 7))


def localise(clock: pd.DatetimeIndex, zone: tzinfo) -> pd.DatetimeIndex:
    """Stamps in file order, on a clock that changes. A repeated one is summer time first; a skipped one is NaT."""
    summer = ~clock.duplicated(keep="first" if clock[0] <= clock[-1] else "last")
    return clock.tz_localize(zone, ambiguous=summer, nonexistent="NaT")


def irregularities(index: pd.DatetimeIndex) -> int:
    """How many stamps repeat another, or follow a gap of more than an hour."""
    steps = np.diff(np.sort(index.dropna().as_unit("s").asi8))
    return int(((steps == 0) | (steps > 3600)).sum())


def guess_clock_rule(clock: pd.DatetimeIndex, has_value: np.ndarray) -> tzinfo | None:
    """A zone whose clock changes fall just where these stamps skip or repeat an hour."""
    best, fewest = None, irregularities(clock[has_value])
    for name in CLOCK_RULES if fewest else ():
        local = localise(clock, ZoneInfo(name))[has_value]
        if not local.hasnans and irregularities(local) < fewest:
            best, fewest = ZoneInfo(name), irregularities(local)
    return best
