"""Measured charging sessions from a table, and arrival times from a table of their shares."""

import re
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd

from scenario_gen.charging import HOUR
from scenario_gen.errors import InputError
from scenario_gen.measured import Sessions
from scenario_gen.reading.clocks import SOLAR_TIME, find_zone, is_utc
from scenario_gen.reading.session_times import SessionTimes, read_session_times
from scenario_gen.reading.stamps import clock_seconds
from scenario_gen.reading.tables import Table, read_table
from scenario_gen.words import counted

MOST_KWH = 2000
# More unusable rows than this share are a wrong column or unit, not a few faults of the record.
MOST_UNUSABLE = 0.1
UNIT = re.compile(r"(?i:[km]wh)|(?<![A-Za-z])(?i:wh)(?![a-z])|Wh(?![a-z])")
KWH_PER_UNIT = {"wh": 0.001, "kwh": 1.0, "mwh": 1000.0}
# A stay beyond both of these is more likely a wrong date than a parked car.
LEAST_LONG_STAY_H, LONG_STAY_TIMES_USUAL = 48.0, 15.0
# So is one beyond both of these, where cars usually stay for days.
WEEKS_LONG_STAY_H, WEEKS_LONG_TIMES_USUAL = 336.0, 3.0
# A few sessions that lie this far from all others have a wrong date.
STRAY_DAYS, MOST_STRAY_SHARE = 90, 0.02
MOST_RISE_BY_LONG_STAYS = 0.05
MOST_LINES_NAMED = 8
# Records often round to the minute.
STAMP_ERROR_H = 1 / 60


def read_sessions(
    path: str | Path,
    *,
    arrival_column: str = "arrival",
    energy_column: str = "energy",
    departure_column: str = "departure",
    energy_unit: str | None = None,
    charger_kw: float | None = None,
    max_stay_h: float | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    local_zone: tzinfo | None = None,
) -> Sessions:
    """A session draws `charger_kw` until it has its energy, or else an even power until its departure.

    With `charger_kw` the departure is optional, and says only how long the car stays plugged in.
    `timezone` is the zone of stamps that name none. Those with a zone are moved to the wall clock of `local_zone`.
    A few unusable rows are left out, and counted in `warnings`. Stays are cut to `max_stay_h`. Without it, a few
    stays of many days are refused if they raise the most cars at once.
    """
    path = Path(path) if isinstance(path, str) else path
    table = read_table(path, sheet=sheet, decimal=decimal, encoding=encoding, hint=arrival_column)
    if not len(table):
        raise InputError(f"{path}: has no sessions. It needs a row for each, with its arrival and energy.")
    zone = find_zone(timezone) if timezone else None
    arrivals = read_session_times(table, arrival_column, "arrival_column", date_order)
    energy_kwh, problems = _energy_kwh(table, energy_column, energy_unit)
    is_empty, unread = np.zeros(len(table), dtype=bool), None
    if charger_kw:
        power_kw = np.full(len(table), float(charger_kw))
        stay_h, unread = _optional_stays_h(table, arrivals, departure_column, date_order, zone or local_zone)
    else:
        departures = read_session_times(table, departure_column, "departure_column", date_order, ", or set charger_kw")
        stay_h = _stays_h(arrivals, departures, zone or local_zone)
        is_empty = (energy_kwh == 0) & ~(stay_h > 0)
        for row in np.flatnonzero(~(stay_h > 0)).tolist():
            cause = departures.problems.get(row, "it is not after the arrival. Correct it")
            problems.setdefault(row, f"no departure: {cause}, or set charger_kw")
        power_kw = np.maximum(energy_kwh, 1e-9) / np.where(stay_h > 0, stay_h, np.nan)
    used, warnings = _usable_rows(table, problems | _strays(arrivals.written) | arrivals.problems, is_empty)
    if not used.any():
        raise InputError(f"{path}: has no usable session. Each needs an arrival, and energy or a later departure.")
    if unread:
        warnings.append(f"each car is taken to leave when it is charged, as the departures cannot be read: {unread}")
    elif charger_kw and not np.isnan(stay_h).all():
        warnings += _short_stays(table, used & ~(stay_h + STAMP_ERROR_H >= energy_kwh / power_kw), charger_kw)
    arrival = _on_wall_clock(arrivals, zone, local_zone, warnings)[used]
    if (arrivals.written[used] == arrivals.written[used].normalize()).all():
        warnings.append(
            f"'{arrivals.date_column}' has no times of day, so all charging starts at midnight. Set arrival_column to "
            "the column with the time."
        )
    dates = arrival.normalize()
    day = np.asarray((dates - dates.min()).days)
    if day.max() < 6:
        raise InputError(
            f"{path}: covers {counted(day.max() + 1, 'day')}. Give at least a week, so that it has each weekday."
        )
    arrival_h = np.asarray((arrival - dates) / HOUR)
    energy_kwh, power_kw, stay_h = energy_kwh[used], power_kw[used], stay_h[used]
    if max_stay_h is None:
        warnings += _check_long_stays(table, np.flatnonzero(used), 24 * day + arrival_h, stay_h)
    elif (stay_h > max_stay_h).any():
        stay_h = np.minimum(stay_h, max_stay_h)
        power_kw = power_kw if charger_kw else np.maximum(energy_kwh, 1e-9) / stay_h
    order = np.argsort(24 * day + arrival_h, kind="stable")
    notes = tuple(f"{path.name}: {text}" for text in warnings)
    return Sessions(dates.min(), day[order], arrival_h[order], energy_kwh[order], power_kw[order], stay_h[order], notes)


def _strays(arrivals: pd.DatetimeIndex) -> dict[int, str]:
    """The problem of each row that lies, alone or with a few others, months before or after the rest."""
    rows = np.flatnonzero(arrivals.notna())
    rows = rows[np.argsort(arrivals[rows], kind="stable")]
    days = np.diff(arrivals[rows].to_numpy().astype("datetime64[D]")).astype(int)
    stretches = np.split(rows, np.flatnonzero(days > STRAY_DAYS) + 1)
    if max(map(len, stretches)) < (1 - MOST_STRAY_SHARE) * len(rows):
        return {}
    return {
        row: f"its arrival, {arrivals[row]:%Y-%m-%d}, is more than {STRAY_DAYS} days from the others. Correct it"
        for stretch in sorted(stretches, key=len)[:-1]
        for row in stretch.tolist()
    }


def _check_long_stays(table: Table, rows: np.ndarray, start_h: np.ndarray, stay_h: np.ndarray) -> list[str]:
    """Refuse stays far beyond the usual if they decide how many cars are there at once. Else name them."""
    stay_h = np.nan_to_num(stay_h)
    usual_h = float(np.median(stay_h[stay_h > 0])) if (stay_h > 0).any() else 0.0
    is_long = stay_h > max(LEAST_LONG_STAY_H, LONG_STAY_TIMES_USUAL * usual_h)
    is_long |= stay_h > max(WEEKS_LONG_STAY_H, WEEKS_LONG_TIMES_USUAL * usual_h)
    if not is_long.any():
        return []
    with_them, without = (_most_at_once(start_h, each) for each in (stay_h, np.where(is_long, usual_h, stay_h)))
    lines = ", ".join(str(table.lines[row]) for row in rows[is_long][:MOST_LINES_NAMED])
    lines += " and more" * int(is_long.sum() > MOST_LINES_NAMED)
    found = (
        f"{counted(is_long.sum(), 'stay')} of up to {stay_h.max() / 24:.0f} days, where {usual_h:.2g} hours are usual, "
        f"in {'line' if is_long.sum() == 1 else 'lines'} {lines}"
    )
    cure = "Check their dates for a swapped day and month, or set max_stay_h to the longest stay that is real."
    if with_them > without * (1 + MOST_RISE_BY_LONG_STAYS):
        raise InputError(
            f"{table.path}: has {found}. That raises the most cars at once from {without} to {with_them}. {cure}"
        )
    return [f"has {found}, which hold chargers for that long. {cure}"]


def _most_at_once(start_h: np.ndarray, stay_h: np.ndarray) -> int:
    gone = np.searchsorted(np.sort(start_h + stay_h), np.sort(start_h), side="right")
    return int((np.arange(1, len(start_h) + 1) - gone).max())


def _energy_kwh(table: Table, column: str, unit: str | None) -> tuple[np.ndarray, dict[int, str]]:
    """Each row's energy, and the problems by row."""
    name = table.find(column, "energy_column")
    stated = UNIT.search(name)
    if not (unit := unit or (stated[0] if stated else None)):
        raise InputError(f"{table.path}: the column '{name}' names no unit. Set energy_unit to Wh, kWh or MWh.")
    energy_kwh, cells = table.numbers_or_nan(name) * KWH_PER_UNIT[unit.lower()], table.text(name)
    return energy_kwh, {
        row: f"'{cells[row][:40]}' in '{name}' is no number from 0 to {MOST_KWH:,} kWh. Check it, and energy_unit"
        for row in np.flatnonzero(~((energy_kwh >= 0) & (energy_kwh <= MOST_KWH))).tolist()
    }


def _stays_h(arrivals: SessionTimes, departures: SessionTimes, zone: tzinfo | None) -> np.ndarray:
    """The hours that pass, which across a clock change is not the difference of the stamps."""
    zone = arrivals.zone or departures.zone or zone
    start, end, latest_end = arrivals.instants(zone), departures.instants(zone), departures.instants(zone, False)
    if (start.tz is None) != (end.tz is None):
        start, end, latest_end = arrivals.written, departures.written, departures.written
    if departures.date_column == arrivals.date_column:  # an earlier time on the same date is the next day's
        is_overnight = departures.written < arrivals.written
        next_day = replace(departures, written=departures.written + pd.Timedelta(days=1))
        end = end.where(~is_overnight, next_day.instants(zone)) if is_overnight.any() else end
    return np.asarray((end.where(end > start, latest_end) - start) / HOUR)


def _optional_stays_h(
    table: Table, arrivals: SessionTimes, column: str, date_order: str | None, zone: tzinfo | None
) -> tuple[np.ndarray, str | None]:
    """The stays if the table has departures, and why they cannot be read if it seems to."""
    try:
        return _stays_h(arrivals, read_session_times(table, column, "departure_column", date_order), zone), None
    except InputError as error:
        if column != "departure":  # the user named it
            raise
        return np.full(len(table), np.nan), str(error) if table.has(column) else None


def _short_stays(table: Table, is_short: np.ndarray, charger_kw: float) -> list[str]:
    if not is_short.any():
        return []
    return [
        f"sessions with no departure, or one too early for their energy at {charger_kw:g} kW, stay until they are "
        f"charged: {is_short.sum():,} of {len(table):,}, first line {table.lines[is_short.argmax()]}. Check charger_kw."
    ]


def _usable_rows(table: Table, problems: dict[int, str], is_empty: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Which rows are sessions, and what to say of the others."""
    faulty, warnings = sorted(row for row in problems if not is_empty[row]), []
    if len(faulty) > max(2, MOST_UNUSABLE * len(table)):
        raise InputError(
            f"{table.place(faulty[0])}: {problems[faulty[0]]}. In all, {len(faulty):,} of {len(table):,} rows are "
            "unusable, which is too many to leave out."
        )
    if faulty:
        warnings.append(
            f"{len(faulty)} of {len(table):,} sessions cannot be used and {'is' if len(faulty) == 1 else 'are'} left "
            f"out, first line {table.lines[faulty[0]]}: {problems[faulty[0]]}."
        )
    if is_empty.any():
        warnings.append(
            f"events with neither energy nor a stay are left out: {is_empty.sum()}, first line "
            f"{table.lines[is_empty.argmax()]}."
        )
    return ~is_empty & ~np.isin(np.arange(len(table)), faulty), warnings


def _on_wall_clock(
    times: SessionTimes, zone: tzinfo | None, local_zone: tzinfo | None, warnings: list[str]
) -> pd.DatetimeIndex:
    instants = times.instants(zone)
    if instants.tz is None:
        if times.unclear_zone:
            warnings.append(
                f"'{times.unclear_zone}' is no certain zone, so its times are taken as local. Set timezone."
            )
        return times.written
    place = local_zone or zone or (times.place if str(times.place) != SOLAR_TIME else None)
    in_utc = is_utc(instants.tz) and (times.offset_s is None or not np.nan_to_num(times.offset_s).any())
    if in_utc and not local_zone and (place is None or is_utc(place)):
        warnings.append("UTC is taken as local time, which may shift the charging. Set time.timezone to the place's.")
    return instants.tz_convert(place).tz_localize(None) if place else times.written


def read_arrivals(path: Path, column: str, sheet: str | None = None) -> tuple[float, ...]:
    """The weights of equal bins over a day, from a table whose first column gives the start of each."""
    table = read_table(path, sheet=sheet, hint=column)
    weights = table.numbers(table.find(column))
    _refuse(table, weights < 0, "a share of arrivals cannot be negative. Correct it")
    if not weights.any():
        raise InputError(f"{path}: the column '{column}' has no arrivals. Choose another.")
    starts = np.array([clock_seconds(cell)[0] for cell in table.cells[0]])
    uneven = ~np.isclose(starts, np.arange(len(table)) * 86400 / len(table))
    _refuse(table, uneven, f"the first column must run from 00:00 through the day in {len(table)} equal steps")
    return tuple(weights.tolist())


def _refuse(table: Table, wrong: np.ndarray, problem: str) -> None:
    if wrong.any():
        raise InputError(f"{table.place(int(wrong.argmax()))}: {problem}.")
