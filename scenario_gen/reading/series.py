"""Hourly series from files."""

import re
from collections.abc import Mapping
from datetime import timedelta, tzinfo
from datetime import timezone as fixed_zone
from pathlib import Path

import numpy as np
import pandas as pd

from scenario_gen.alignment import standard_time, typical_year
from scenario_gen.errors import InputError, suggest
from scenario_gen.hourly import FILLS, Samples, hourly_means, steps_in_minutes
from scenario_gen.reading.clocks import (
    find_zone,
    guess_clock_rule,
    irregularities,
    localise,
    standard_offset,
    stated_zone,
)
from scenario_gen.reading.numerals import is_number
from scenario_gen.reading.stamps import ORDERS, Stamps, is_stamp
from scenario_gen.reading.tables import Table, read_table
from scenario_gen.reading.time_columns import END_NAME, read_times

MISSING = ("n/a", "na", "n/e", "nan", "null", "none", "#n/a", "#nv", "--", "?")
MISSING_CODES = (-999.0, -999.9, -9999.0, -99999.0)
CHOICES = {"decimal": (".", ","), "date_order": ORDERS, "stamps": ("start", "end"), "fill_gaps": FILLS}


def read_series(
    path: str | Path,
    column: str | None = None,
    *,
    where: Mapping[str, str] | None = None,
    timezone: str | None = None,
    time_column: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    stamps: str | None = None,
    fill_gaps: str | None = None,
) -> pd.Series:
    """One column of a CSV or xlsx file as hourly means, indexed by the start of each hour.

    `where` keeps the rows with the given values. `timezone` is the zone of stamps that name none; the index has
    a zone if one is known. `decimal` ("." or ",") and `date_order` ("dmy", "mdy" or "ymd") settle what the file
    leaves open. `stamps` says whether they mark the "start" or the "end" of a step. Gaps are refused unless
    `fill_gaps` is "interpolate", "previous_day" or "zero". `attrs["warnings"]` lists what was assumed.
    """
    for key, value in zip(CHOICES, (decimal, date_order, stamps, fill_gaps), strict=True):
        if value is not None and value not in CHOICES[key]:
            raise InputError(f"{path}: {key} cannot be '{value}'. Use {' or '.join(map(repr, CHOICES[key]))}.")
    zone = find_zone(timezone) if timezone else None
    table = read_table(Path(path), sheet=sheet, decimal=decimal, encoding=encoding, hint=column)
    if not len(table):
        raise InputError(f"{path}: has no rows of data. It needs a time and a value in each.")
    table = _filtered(table, where or {})
    times, time_columns = read_times(table, time_column, date_order)
    name = _value_column(table, column, [*time_columns, *map(table.find, where or ())])
    values = table.numbers(name, allow_empty=True, missing=MISSING)
    values[np.isin(values, MISSING_CODES)] = np.nan
    if np.isnan(values).all():
        raise InputError(f"{path}: the column '{name}' has no values. Choose another.")
    warnings: list[str] = []
    own_zone = stated_zone(time_columns[0], table.preamble)
    index = _instants(table, times, ~np.isnan(values), own_zone or zone, warnings)
    if index.tz is not None and zone:
        index = index.tz_convert(zone)
    samples = _samples(table, name, index, values, warnings)
    steps = steps_in_minutes(samples)
    if _marks_ends(samples, steps, stamps, times.end_of_step or any(map(END_NAME.search, time_columns))):
        samples.minutes = samples.minutes - steps
    if steps.min() < 60 and re.search(r"(?<![/a-z])(?<!per.)[kmg]?wh(?![a-z])", name.lower()):
        warnings.append(
            f"'{name}' looks like energy per step, but is averaged. For power, scale by {60 // steps.min()}."
        )
    series = hourly_means(samples, steps, fill_gaps).rename(name)
    if index.tz is not None:
        winter = fixed_zone(standard_offset(index.tz, index.min().year))
        series = series.tz_localize(winter).tz_convert(index.tz)
    series.attrs["warnings"] = [f"{Path(path).name}: {text}" for text in warnings]
    return series


def _filtered(table: Table, where: Mapping[str, str]) -> Table:
    for key, value in where.items():
        cells, wanted = table.text(table.find(key)), str(value).strip()
        rows = [row for row, cell in enumerate(cells) if cell.casefold() == wanted.casefold()]
        if not rows:
            raise InputError(f"{table.path}: no row has '{wanted}' in '{key}'. {suggest(wanted, dict.fromkeys(cells))}")
        table = table.select(rows)
    return table


def _value_column(table: Table, column: str | None, taken: list[str]) -> str:
    if column:
        return table.find(column)
    others = {name: cells for name, cells in zip(table.columns, table.cells, strict=True) if name not in taken}
    names = [name for name, cells in others.items() if any(map(is_number, cells)) and not all(map(is_stamp, cells))]
    names = names or list(others)
    if len(names) != 1:
        cure = f"Set column to one of: {', '.join(names[:20])}" if names else "Add one beside the time"
        raise InputError(f"{table.path}: has {len(names)} columns of values. {cure}.")
    return table.find(names[0])


def _instants(
    table: Table, times: Stamps, has_value: np.ndarray, zone: tzinfo | None, warnings: list[str]
) -> pd.DatetimeIndex:
    """The stamps with their zone, or else in standard time. An hour that the clock skips is NaT."""
    clock = times.clock
    if times.offset_s is not None:
        utc = (clock - pd.to_timedelta(times.offset_s, unit="s")).tz_localize("UTC")
        if np.abs(times.offset_s).max() > 14 * 3600:
            raise InputError(
                f"{table.place(int(np.abs(times.offset_s).argmax()))}: no zone has this offset. Correct it."
            )
        return utc.tz_convert(fixed_zone(timedelta(seconds=times.offset_s.min())))
    if len(clock) == 8760 and irregularities(clock) and (typical := typical_year(clock)) is not None:
        warnings.append(f"its months come from different years, so it is read as the typical year {typical[0].year}.")
        clock = typical
    if zone is None:
        if rule := guess_clock_rule(clock, has_value):
            warnings.append("its stamps follow summer time, and are moved to standard time. Set timezone to confirm.")
            return standard_time(localise(clock, rule), None)
        return clock
    local = localise(clock, zone)
    if (local.isna() & has_value).any() or irregularities(local[has_value]) > irregularities(clock[has_value]):
        if clock.has_duplicates and (local.isna() & has_value).any():
            row = int((local.isna() & has_value).argmax())
            raise InputError(f"{table.place(row)}: {clock[row]} does not exist in {zone}. Correct it, or timezone.")
        if (local.isna() & has_value).any() or not irregularities(clock[has_value]):
            warnings.append(f"its stamps do not change with the clocks of {zone}, so they are read as standard time.")
            return clock.tz_localize(fixed_zone(standard_offset(zone, clock[0].year))).tz_convert(zone)
    return local


def _samples(table: Table, name: str, index: pd.DatetimeIndex, values: np.ndarray, warnings: list[str]) -> Samples:
    rows = np.flatnonzero(index.notna())
    seconds = standard_time(index[rows], None).as_unit("s").asi8
    minutes = (seconds + 30) // 60
    if (uneven := np.abs(seconds - 60 * minutes) > 5).any():
        raise InputError(f"{table.place(rows[uneven.argmax()])}: is not on a whole minute. Average to minutes first.")
    order = np.argsort(minutes, kind="stable")
    rows, minutes = rows[order], minutes[order]
    repeats = np.flatnonzero(np.diff(minutes) == 0) + 1
    for at in repeats:
        one, other = rows[at - 1], rows[at]
        if not np.array_equal(values[one], values[other], equal_nan=True):
            keys = [
                f"{key}={cells[one]}"
                for key, cells in zip(table.columns, table.cells, strict=True)
                if key != name and cells[one] != cells[other] and len(set(cells)) <= len(cells) / 2
            ]
            cure = f"Pick one series with where, such as {keys[0]}" if keys else "Remove one, or check timezone"
            raise InputError(
                f"{table.place(other)}: repeats the time {index[other]} of line {table.lines[one]} with another "
                f"value. {cure}."
            )
    if len(repeats):
        warnings.append(
            f"{len(repeats)} rows repeat another and count once, first line {table.lines[rows[repeats[0]]]}."
        )
    rows, minutes = np.delete(rows, repeats), np.delete(minutes, repeats)
    return Samples(table.path, minutes, values[rows], np.array(table.lines)[rows], warnings)


def _marks_ends(samples: Samples, steps: np.ndarray, stamps: str | None, says_so: bool) -> bool:
    if stamps or says_so:
        return stamps != "start"
    if steps[0] < 60 and samples.minutes[0] % 1440 == steps[0] and samples.minutes[-1] % 1440 == 0:
        raise InputError(
            f"{samples.path}: starts one step after midnight and ends at midnight, so its stamps may mark the end "
            "of each step. Set stamps to end or start."
        )
    return False
