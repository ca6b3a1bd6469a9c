"""Hourly series from files."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd

from scenario_gen.alignment import standard_time, typical_year
from scenario_gen.errors import InputError, suggest
from scenario_gen.hourly import FILLS, Samples, check_span, hourly_means, step_lengths, steps_in_minutes
from scenario_gen.reading.clocks import find_zone, from_standard_time, irregularities
from scenario_gen.reading.dates import ORDERS
from scenario_gen.reading.day_rows import VALUE, one_row_per_step
from scenario_gen.reading.instants import Instants, Timeline
from scenario_gen.reading.meters import ENERGY_NAME, hourly_rises, looks_like_readings
from scenario_gen.reading.numerals import is_number
from scenario_gen.reading.stamps import Stamps, is_stamp
from scenario_gen.reading.stated_zones import StatedZone, is_mean_before_stamp, stated_zone
from scenario_gen.reading.tables import MISSING, Table, read_table
from scenario_gen.reading.time_columns import names_an_end, read_times

MISSING_CODES = (-999.0, -999.9, -9999.0, -99999.0)
CHOICES = {
    "decimal": (".", ","),
    "date_order": ORDERS,
    "stamps": ("start", "end"),
    "fill_gaps": FILLS,
    "clock": ("wall", "standard"),
}


@dataclass(frozen=True)
class Reading:
    """How to read a file with a time column. `read_series` describes each setting."""

    where: Mapping[str, str] | None = None
    timezone: str | None = None
    time_column: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    stamps: str | None = None
    fill_gaps: str | None = None
    clock: str | None = None
    meter_readings: bool | None = None
    local_zone: tzinfo | None = None

    def table(self, path: Path, hint: str | None) -> Table:
        """The rows of the file that `where` keeps."""
        for key, choices in CHOICES.items():
            if (value := getattr(self, key)) is not None and value not in choices:
                raise InputError(f"{path}: {key} cannot be '{value}'. Use {' or '.join(map(repr, choices))}.")
        table = read_table(path, sheet=self.sheet, decimal=self.decimal, encoding=self.encoding, hint=hint)
        if not len(table):
            raise InputError(f"{path}: has no rows of data. It needs a time and a value in each.")
        for key, value in (self.where or {}).items():
            cells, wanted = table.text(table.find(key)), str(value).strip()
            rows = [row for row, cell in enumerate(cells) if cell.casefold() == wanted.casefold()]
            if not rows:
                raise InputError(f"{path}: no row has '{wanted}' in '{key}'. {suggest(wanted, dict.fromkeys(cells))}")
            table = table.select(rows)
        return table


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
    clock: str | None = None,
    meter_readings: bool | None = None,
    local_zone: tzinfo | None = None,
) -> pd.Series:
    """One column of a table as hourly means, indexed by the start of each hour.

    `where` keeps the rows with the given values. `timezone` is the zone of stamps that name none; the index has
    a zone if one is known. `clock` says whether they follow its summer time ("wall") or not ("standard").
    Stamps with no zone at all follow the clock of `local_zone`, and come back in standard time.
    `decimal` ("." or ",") and `date_order` ("dmy", "mdy" or "ymd") settle what the file leaves open. `stamps` says
    whether they mark the "start" or the "end" of a step, and `meter_readings` whether the values are running totals.
    Gaps are refused unless `fill_gaps` is "interpolate", "previous_day" or "zero".

    `attrs` has the `warnings` on what was assumed; `clock_rule`, a zone whose summer time the stamps showed; `place`,
    the zone of the site if the file gives it; and `is_dated`, which is false if the year was assumed.
    """
    layout = (where, timezone, time_column, sheet, decimal, date_order, encoding)
    reading = Reading(*layout, stamps, fill_gaps, clock, meter_readings, local_zone)
    table = reading.table(Path(path), column)
    if (steps := one_row_per_step(table)) is not None:
        if not len(steps):
            raise InputError(f"{path}: has a column for each time of day, but no values in them. Fill them in.")
        table, column = steps, column or VALUE
    series = column_as_series(table, column, reading)
    if not stamps and is_mean_before_stamp(table, str(series.name)):
        series.attrs["warnings"].append(
            f"{table.path.name}: Open-Meteo's radiation is the mean of the step before its stamp, and is moved back "
            "to that step. Set stamps to end to confirm."
        )
    return series


def column_as_series(table: Table, column: str | None, reading: Reading) -> pd.Series:
    """What `read_series` returns, from a table that is already read."""
    zone = find_zone(reading.timezone) if reading.timezone else None
    times, time_columns = read_times(table, reading.time_column, reading.date_order)
    name = _value_column(table, column, [*time_columns, *map(table.find, reading.where or ())])
    values = table.numbers(name, allow_empty=True, missing=MISSING)
    values[np.isin(values, MISSING_CODES)] = np.nan
    if np.isnan(values).all():
        raise InputError(f"{table.path}: the column '{name}' has no values. Choose another.")
    warnings: list[str] = []
    if len(rows := _rows_at_own_step(values)) < len(values):
        warnings.append(f"'{name}' has a value only in one row of {rows[1] - rows[0]}, which is taken as its step.")
        table, times, values = table.select(rows.tolist()), times.select(rows), values[rows]
    stated = stated_zone(table, time_columns, name)
    on_meter: list[str] = []
    is_meter = reading.meter_readings
    if is_meter is None:
        is_meter = looks_like_readings(name, times.clock.as_unit("s").asi8, values, on_meter)
    says_ends = times.end_of_step or any(map(names_an_end, time_columns)) or is_mean_before_stamp(table, name)
    ends = not is_meter and (reading.stamps == "end" or (says_ends and not reading.stamps))
    timeline = _dated(Timeline(table, times, _since_start(times, ends), ~np.isnan(values), warnings))
    instants = _instants(timeline, stated, zone, reading)
    if not (is_meter or says_ends or reading.stamps):
        _question_ends(timeline, instants)
    index = instants.index.tz_convert(zone) if instants.index.tz is not None and zone else instants.index
    warnings += on_meter
    samples, seconds = _samples(timeline, name, replace(instants, index=index), values, is_meter)
    samples = hourly_rises(samples, seconds, reading.fill_gaps) if is_meter else samples
    steps = steps_in_minutes(samples)
    if steps.min() < 60 and ENERGY_NAME.search(name) and not on_meter:
        warnings.append(
            f"'{name}' looks like energy per step, but is averaged. For power, scale by {60 // steps.min()}."
        )
    series = hourly_means(samples, steps, reading.fill_gaps).rename(name)
    if index.tz is not None:
        series.index = from_standard_time(series.index, index.tz)
    series.attrs["warnings"] = [f"{table.path.name}: {text}" for text in warnings]
    is_named = index.tz is not None and index.tz.utcoffset(None) is None
    series.attrs |= {"clock_rule": None if is_named else instants.clock_rule, "is_dated": timeline.stamps.is_dated}
    series.attrs["place"] = stated.place if index.tz is not None and not zone else None
    return series


def _value_column(table: Table, column: str | None, taken: list[str]) -> str:
    if column:
        return table.find(column)
    others = {name: cells for name, cells in zip(table.labels, table.cells, strict=True) if name not in taken}
    names = [name for name, cells in others.items() if any(map(is_number, cells)) and not all(map(is_stamp, cells))]
    names = [name for name in names if "utc" not in name.lower() or "offset" not in name.lower()] or list(others)
    if len(names) != 1:
        cure = f"Set column to one of: {', '.join(names[:20])}" if names else "Add one beside the time"
        raise InputError(f"{table.path}: has {len(names)} columns of values. {cure}.")
    return table.find(names[0])


def _rows_at_own_step(values: np.ndarray) -> np.ndarray:
    """All rows, or every n-th if the column has a longer step than its table and is empty in between."""
    filled = np.flatnonzero(~np.isnan(values))
    stride = int(np.gcd.reduce(np.diff(filled))) if len(filled) > 3 else 1
    is_regular = stride > 1 and np.median(np.diff(filled)) == stride
    return np.arange(filled[0] % stride, len(values), stride) if is_regular else np.arange(len(values))


def _question_ends(timeline: Timeline, as_starts: Instants) -> None:
    """Stamps from one step after midnight to midnight may end their steps, though nothing says so."""
    minutes = np.unique(timeline.stamps.minutes)
    if len(minutes) > 1 and minutes[-1] % 1440 == 0 and (step := minutes[1] - minutes[0]) == minutes[0] % 1440:
        doubt = "starts one step after midnight and ends at midnight, so its stamps may mark the end of each step."
        if step < 60 or as_starts.index.hasnans or irregularities(as_starts.index):
            raise InputError(f"{timeline.table.path}: {doubt} Set stamps to end or start.")
        # Hours in UTC that are written in Central European Time look the same.
        timeline.warnings.append(f"{doubt} They are read as starts. Set stamps to end or start.")


def _since_start(times: Stamps, ends: bool) -> pd.TimedeltaIndex:
    minutes, rows = np.unique(times.minutes, return_inverse=True)
    steps = step_lengths(-minutes[::-1])[::-1] if ends else np.zeros(len(minutes))
    return pd.to_timedelta(steps[rows], unit="m")


def _dated(timeline: Timeline) -> Timeline:
    """Puts a typical year on one calendar, and says where the year is assumed."""
    starts, stamps = timeline.starts, timeline.stamps
    is_mixed = len(starts) == 8760 and stamps.offset_s is None and irregularities(starts)
    if is_mixed and (typical := typical_year(starts)) is not None:
        timeline.warnings.append(
            f"its months come from different years, so it is read as the typical year {typical[0].year}."
        )
        return replace(timeline, stamps=Stamps(typical + timeline.since_start, is_dated=False))
    if not stamps.is_dated:
        timeline.warnings.append(
            f"names no year, so it is read from {starts.min():%A, %d %B %Y}. Its weekdays may not meet the study's."
        )
    return timeline


def _instants(timeline: Timeline, stated: StatedZone, zone: tzinfo | None, reading: Reading) -> Instants:
    offset_s = stated.offset_s if timeline.stamps.offset_s is None else timeline.stamps.offset_s
    if offset_s is not None and np.isnan(offset_s).any():
        return timeline.partly_at_offsets(offset_s, stated.zone or zone)
    if offset_s is not None:
        if reading.clock:
            timeline.warnings.append("clock has no effect, since each stamp states its offset. Remove it.")
        return timeline.at_offsets(offset_s)
    if own := stated.zone or zone:
        clock = reading.clock or ("wall" if stated.is_wall_clock else None)
        return timeline.in_zone(own, clock, stated.place or zone)
    if unclear := timeline.stamps.unclear_zone or stated.unclear:
        timeline.warnings.append(f"'{unclear}' is no certain zone, so its stamps are taken as local. Set timezone.")
    return timeline.without_zone(reading.local_zone, reading.clock)


def _samples(
    timeline: Timeline, name: str, instants: Instants, values: np.ndarray, is_meter: bool
) -> tuple[Samples, np.ndarray]:
    """The values in time order, each time once, and their times in seconds."""
    table, exists = timeline.table, instants.index.notna()
    if not exists.any():
        raise InputError(f"{table.path}: covers no whole hour. Give a longer series.")
    index, rows = instants.index[exists], instants.rows[exists]
    seconds = standard_time(index, None).as_unit("s").asi8
    minutes = (seconds + 30) // 60
    if not is_meter and (uneven := np.abs(seconds - 60 * minutes) > 5).any():
        raise InputError(f"{table.place(rows[uneven.argmax()])}: is not on a whole minute. Average to minutes first.")
    keys = seconds if is_meter else minutes
    order = np.lexsort((np.isnan(values[rows]), keys))
    index, rows, seconds, minutes = index[order], rows[order], seconds[order], minutes[order]
    repeats = np.flatnonzero(np.diff(keys[order]) == 0) + 1
    filled = repeats[~np.isnan(values[rows[repeats]])]
    for at in filled[values[rows[filled]] != values[rows[filled - 1]]]:
        raise _repeated_time(table, name, rows[at - 1], rows[at], index[at])
    if len(filled):
        timeline.warnings.append(
            f"{len(filled)} rows repeat another and count once, first line {table.lines[rows[filled[0]]]}."
        )
    rows, seconds, minutes = (np.delete(each, repeats) for each in (rows, seconds, minutes))
    samples = Samples(table.path, minutes, values[rows], np.array(table.lines)[rows], timeline.warnings)
    check_span(samples)
    return samples, seconds


def _repeated_time(table: Table, name: str, one: int, other: int, time: pd.Timestamp) -> InputError:
    keys = [
        f"{key}={cells[one]}"
        for key, cells in zip(table.labels, table.cells, strict=True)
        if key != name and cells[one] != cells[other] and len(set(cells)) <= len(cells) / 2
        if not is_stamp(cells[one])
    ]
    cure = f"Pick one series with where, such as {keys[0]}" if keys else "Remove one, or check timezone"
    return InputError(
        f"{table.place(other)}: repeats the time {time} of line {table.lines[one]} with another value. {cure}."
    )
