"""Series of different years and zones on one calendar."""

from datetime import tzinfo

import numpy as np
import pandas as pd

from scenario_gen.errors import InputError
from scenario_gen.reading.clocks import find_zone, standard_offset

TYPICAL_YEAR = 2023


def standard_time(index: pd.DatetimeIndex, timezone: str | tzinfo | None) -> pd.DatetimeIndex:
    """Stamps in the winter time of `timezone`, or else of their own zone. Those without a zone stay as they are."""
    if index.tz is None:
        return index
    zone = find_zone(timezone) if isinstance(timezone, str) else timezone or index.tz
    return index.tz_convert("UTC").tz_localize(None) + standard_offset(zone, index.min().year)


def align(series: pd.Series, hours: pd.DatetimeIndex, timezone: str | tzinfo | None, source: str) -> np.ndarray:
    """The values of an hourly `series` in the study's `hours`, which are in standard time.

    An hour that the series has is taken as it is. Any other comes from the same month, day and hour: the study's
    first year from the series' first, and so on, starting again when they run out. A missing 29 February repeats
    the 28th. Weekdays are not matched.
    """
    own = standard_time(series.index, timezone).floor("h")
    rows = own.get_indexer(hours)
    if (rows < 0).any():
        order = np.argsort(_day_and_hour(own), kind="stable")
        keys, wanted = _day_and_hour(own)[order], _day_and_hour(hours)
        wanted = np.where((wanted // 100 == 229) & ~np.isin(wanted, keys), wanted - 100, wanted)
        first = np.searchsorted(keys, wanted)
        years = np.searchsorted(keys, wanted, side="right") - first
        if not years.all():
            raise InputError(
                f"{source}: runs from {own[0]} to {own[-1]} in standard time, so it has nothing for "
                f"{(years == 0).sum()} hours of the study, first {hours[years.argmin()]:%d %B %H:%M}. "
                "Give a whole year, or shorten the study with time.start and time.hours."
            )
        year = hours.year.to_numpy() - hours[0].year - (_day_and_hour(hours) < _day_and_hour(hours[:1]))
        rows = np.where(rows < 0, order[first + year % years], rows)
    return series.to_numpy(dtype=float)[rows]


def typical_year(index: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """One common year for stamps that run through its hours in order, whatever their own years."""
    hours = pd.date_range(f"{TYPICAL_YEAR}-01-01", periods=8760, freq="h", tz=index.tz, name="time")
    return hours if np.array_equal(_day_and_hour(index), _day_and_hour(hours)) else None


def _day_and_hour(index: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray(index.month * 10000 + index.day * 100 + index.hour)
