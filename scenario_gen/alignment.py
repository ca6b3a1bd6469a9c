"""Series of different years and zones on one calendar."""

from collections.abc import Callable
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd

from scenario_gen.errors import InputError
from scenario_gen.reading.clocks import find_zone, standard_offset
from scenario_gen.reading.time_columns import TYPICAL_YEAR
from scenario_gen.wall_clock import wall_time
from scenario_gen.words import counted

SPILL_H = 14 * 24


def standard_time(index: pd.DatetimeIndex, timezone: str | tzinfo | None) -> pd.DatetimeIndex:
    """Stamps in the winter time of `timezone`, or else of their own zone. Those without a zone stay as they are."""
    if index.tz is None:
        return index
    zone = find_zone(timezone) if isinstance(timezone, str) else timezone or index.tz
    return index.tz_convert("UTC").tz_localize(None) + standard_offset(zone, index.min().year)


def align(
    series: pd.Series,
    hours: pd.DatetimeIndex,
    timezone: str | tzinfo | None,
    source: str,
    *,
    by_weekday: bool = False,
    clock_rule: tzinfo | None = None,
    warn: Callable[[str], None] = lambda _: None,
) -> np.ndarray:
    """The values of an hourly `series` in the study's `hours`, which are in standard time.

    An hour that the series has is taken as it is. Any other comes from the same month, day and hour: the study's
    first year from the series' first, and so on, starting again when they run out. A missing 29 February repeats
    the 28th. With `by_weekday` it comes from the nearest day that is the same weekday, at the same hour on the wall
    clock of `clock_rule`.
    """
    own = standard_time(series.index, timezone).floor("h")
    rows = own.get_indexer(hours)
    if (borrowed := rows < 0).any():
        rows = np.where(borrowed, _same_date(own, hours), rows)
        if (rows < 0).sum() == 1 and len(own) >= 24 and (rows[0] < 0 or rows[-1] < 0) and len(rows) > 1:
            # Whole days of summer time end an hour before those of standard time do.
            edge, beside = (0, rows[1] + 23) if rows[0] < 0 else (-1, rows[-2] - 23)
            if 0 <= beside < len(own):
                rows[edge], borrowed[edge] = beside, False
                warn(
                    f"{Path(source).name}: lacks {hours[edge]:%d %B %H:%M} standard time, so the nearest day gives it."
                )
        if (rows < 0).any():
            raise InputError(
                f"{source}: runs from {own[0]} to {own[-1]} in standard time, so it has nothing for "
                f"{counted((rows < 0).sum(), 'hour')} of the study, first {hours[rows.argmin()]:%d %B %H:%M}. "
                "Give a whole year, or shorten the study with time.start and time.hours."
            )
    if by_weekday and borrowed.any():
        matched = _same_weekday(own, own[rows], hours, clock_rule)
        if (matched[borrowed] < 0).any():
            warn(
                f"{Path(source).name}: is from {own[0].year}, and too short to be moved by some days, so its weekdays "
                "do not meet the study's. Give a week or more, or set time.start to its own dates."
            )
        else:
            rows = np.where(borrowed, matched, rows)
    if unused := _unused_years(own, rows):
        warn(f"{Path(source).name}: {unused}")
    return series.to_numpy(dtype=float)[rows]


def _unused_years(own: pd.DatetimeIndex, rows: np.ndarray) -> str | None:
    """Which years of a series of several the study takes in these `rows`, and how to take all, if it leaves any out."""
    held, taken = own.year.value_counts().sort_index(), own.year[rows].value_counts().sort_index()
    # Another zone or other weekdays take up to some days from a neighbouring year.
    years, used = held.index[held > SPILL_H], taken.index[taken >= min(SPILL_H, taken.max())]
    if len(own) <= 366 * 24 + SPILL_H or years.isin(used).all():
        return None
    first = own[0].round("D")
    return (
        f"covers {years[0]} to {years[-1]}, but the study uses only {', '.join(map(str, used))}. To use all, set "
        f"time.start = {first:%Y-%m-%d} and time.hours = {len(own) // 24 * 24}."
    )


def _same_date(own: pd.DatetimeIndex, hours: pd.DatetimeIndex) -> np.ndarray:
    """For each hour, a row of `own` with its month, day and hour, or -1."""
    order = np.argsort(_day_and_hour(own), kind="stable")
    keys, wanted = _day_and_hour(own)[order], _day_and_hour(hours)
    wanted = np.where((wanted // 100 == 229) & ~np.isin(wanted, keys), wanted - 100, wanted)
    first = np.searchsorted(keys, wanted)
    years = np.searchsorted(keys, wanted, side="right") - first
    year = hours.year.to_numpy() - hours[0].year - (_day_and_hour(hours) < _day_and_hour(hours[:1]))
    return np.where(years > 0, order[np.minimum(first + year % np.maximum(years, 1), len(own) - 1)], -1)


def _same_weekday(
    own: pd.DatetimeIndex, same_date: pd.DatetimeIndex, hours: pd.DatetimeIndex, clock_rule: tzinfo | None
) -> np.ndarray:
    """For each hour, the row of `own` near `same_date` that has its weekday and its hour on the wall clock, or -1."""
    days = (hours.dayofweek - same_date.dayofweek + 3) % 7 - 3
    wanted = (same_date + pd.to_timedelta(days, unit="D") + (wall_time(hours, clock_rule) - hours)).floor("h")
    row_at = pd.Series(np.arange(len(own)), wall_time(own, clock_rule).floor("h"))
    row_at = row_at[~row_at.index.duplicated()]
    rows = np.full(len(hours), -1)
    for weeks in (0, 1, -1):  # a week further in at the series' ends, and where its clock skips the hour
        rows = np.where(rows < 0, row_at.reindex(wanted + pd.Timedelta(weeks=weeks), fill_value=-1), rows)
    return rows


def typical_year(index: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """One common year for stamps that run through its hours in order, whatever their own years."""
    hours = pd.date_range(f"{TYPICAL_YEAR}-01-01", periods=8760, freq="h", tz=index.tz, name="time")
    return hours if np.array_equal(_day_and_hour(index), _day_and_hour(hours)) else None


def _day_and_hour(index: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray(index.month * 10000 + index.day * 100 + index.hour)
