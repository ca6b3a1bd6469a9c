"""Time zones and clock changes."""

import re
from datetime import timedelta, timezone, tzinfo
from itertools import chain
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np
import pandas as pd

from scenario_gen.errors import InputError

SOLAR_TIME = "solar time"
# One zone for each common rule of when the clocks change.
CLOCK_RULES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki"),
    *("America/New_York", "Australia/Sydney", "Pacific/Auckland"),
)
LARGE_ZONES = ("America/Chicago", "America/Denver", "America/Los_Angeles", "Australia/Adelaide")


def find_zone(name: str) -> tzinfo:
    """A zone by its name, or a fixed one such as `UTC+1`."""
    if fixed := re.fullmatch(r"(?:UTC|GMT)? ?(?:([-+])(0?\d|1[0-4])(?::?([0-5]\d))?)?", name.strip(), re.IGNORECASE):
        offset = timedelta(hours=int(fixed[2] or 0), minutes=int(fixed[3] or 0))
        return timezone(-offset if fixed[1] == "-" else offset)
    try:
        return ZoneInfo(name.strip())
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"'{name}' is no time zone. Use a name such as 'Europe/Berlin', or 'UTC+1'.") from None


def is_utc(zone: tzinfo | None) -> bool:
    return str(zone) in ("UTC", "Etc/UTC", "Etc/GMT")


def solar_zone(longitude: float) -> tzinfo:
    """The whole-hour zone whose noon is nearest to the sun's."""
    return timezone(timedelta(hours=round(((longitude + 180) % 360 - 180) / 15)), SOLAR_TIME)


def standard_offset(zone: tzinfo, year: int) -> timedelta:
    """The zone's offset from UTC in winter."""
    return min(pd.Timestamp(year, month, 15, 12).tz_localize(zone).utcoffset() for month in (1, 7))


def from_standard_time(stamps: pd.DatetimeIndex, zone: tzinfo) -> pd.DatetimeIndex:
    """The instants that these stamps mean in the zone's winter time."""
    return (stamps - standard_offset(zone, stamps.min().year)).tz_localize("UTC").tz_convert(zone)


def localise(clock: pd.DatetimeIndex, zone: tzinfo) -> pd.DatetimeIndex:
    """Stamps in file order, on a clock that changes. A repeated one is summer time first; a skipped one is NaT."""
    summer = ~clock.duplicated(keep="first" if clock[0] <= clock[-1] else "last")
    return clock.tz_localize(zone, ambiguous=summer, nonexistent="NaT")


def irregularities(index: pd.DatetimeIndex) -> int:
    """How many stamps repeat another, or follow a gap of more than an hour."""
    steps = np.diff(np.sort(index.dropna().as_unit("s").asi8))
    return int(((steps == 0) | (steps > 3600)).sum())


def zone_with_offsets(utc: pd.DatetimeIndex, offset_s: np.ndarray) -> tzinfo | None:
    """A zone whose clocks change just as these offsets do, if they change."""
    changes = np.flatnonzero(np.diff(offset_s))[:50]
    if not len(changes):
        return None
    probes = [(utc[row].to_pydatetime(), offset_s[row]) for row in (0, *changes, *(changes + 1), -1)]
    for zone in map(ZoneInfo, chain(CLOCK_RULES, LARGE_ZONES, sorted(available_timezones()))):
        if all(instant.astimezone(zone).utcoffset() == timedelta(seconds=seconds) for instant, seconds in probes):
            return zone
    return None
