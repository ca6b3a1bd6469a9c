"""Charging demand fitted from a table of sessions, and arrival times from a table of their shares."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd

from scenario_gen.charging import HOUR, ChargingSessions, add_charges, session_table
from scenario_gen.errors import InputError
from scenario_gen.reading.clocks import SOLAR_TIME, find_zone, is_utc
from scenario_gen.reading.session_times import SessionTimes, read_session_times
from scenario_gen.reading.stamps import clock_seconds
from scenario_gen.reading.tables import Table, read_table
from scenario_gen.wall_clock import in_standard_time, summer_shift_h
from scenario_gen.words import counted

MOST_KWH = 2000
# More unusable rows than this share are a wrong column or unit, not a few faults of the record.
MOST_UNUSABLE = 0.1
UNIT = re.compile(r"(?i:[km]wh)|(?<![A-Za-z])(?i:wh)(?![a-z])|Wh(?![a-z])")
KWH_PER_UNIT = {"wh": 0.001, "kwh": 1.0, "mwh": 1000.0}
# A run of empty days that chance would bring about less often than this is a gap in the record.
GAP_CHANCE = 0.001
# Records often round to the minute.
STAMP_ERROR_H = 1 / 60


@dataclass(frozen=True)
class Sessions:
    """Measured sessions, and how often they happen."""

    arrival_h: np.ndarray
    """The time of day on the wall clock."""
    energy_kwh: np.ndarray
    power_kw: np.ndarray
    stay_h: np.ndarray
    """Until the recorded departure, or NaN without one."""
    on_weekend: np.ndarray
    per_day: tuple[float, float]
    """On a weekday and on a day of the weekend, counting only days with data."""
    days_without_data: int
    warnings: tuple[str, ...] = ()

    @property
    def mean_per_day(self) -> float:
        return (5 * self.per_day[0] + 2 * self.per_day[1]) / 7


def read_sessions(
    path: str | Path,
    *,
    arrival_column: str = "arrival",
    energy_column: str = "energy",
    departure_column: str = "departure",
    energy_unit: str | None = None,
    charger_kw: float | None = None,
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
    A few unusable rows are left out, and counted in `warnings`.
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
    used, warnings = _usable_rows(table, problems | arrivals.problems, is_empty)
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
    counts = pd.Series(1, arrival).sort_index().resample("D").sum()
    if len(counts) < 7:
        raise InputError(
            f"{path}: covers {counted(len(counts), 'day')}. Give at least a week, to tell weekdays from weekends."
        )
    (weekday, lost), (weekend, more_lost) = (
        _daily_rate(counts[(counts.index.dayofweek >= 5) == kind].to_numpy()) for kind in (False, True)
    )
    arrival_h = np.asarray((arrival - arrival.normalize()) / HOUR)
    notes = tuple(f"{path.name}: {text}" for text in warnings)
    on_weekend = arrival.dayofweek >= 5
    return Sessions(
        arrival_h,
        energy_kwh[used],
        power_kw[used],
        stay_h[used],
        on_weekend,
        (weekday, weekend),
        lost + more_lost,
        notes,
    )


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


def resample_sessions(
    sessions: Sessions,
    per_day: float,
    *,
    seed: int | Sequence[int],
    start: pd.Timestamp,
    days: int,
    zone: tzinfo | None = None,
) -> pd.Series:
    """Hourly kW in the standard time of `zone`.

    Each day draws a Poisson number of whole sessions from the measured days of its kind, at their wall-clock times.
    """
    hours = pd.date_range(start.normalize(), periods=24 * days, freq="h")
    demand_kw = np.zeros(len(hours))
    for start_h, drawn in _draw_days(sessions, per_day, seed, hours, zone):
        add_charges(demand_kw, start_h, sessions.energy_kwh[drawn], sessions.power_kw[drawn])
    return pd.Series(demand_kw, hours, name="ev_kw")


def draw_sessions(
    sessions: Sessions,
    per_day: float,
    *,
    seed: int | Sequence[int],
    start: pd.Timestamp,
    days: int,
    zone: tzinfo | None = None,
) -> ChargingSessions:
    """The sessions behind `resample_sessions` with the same arguments. Each stays as long as its record says."""
    hours = pd.date_range(start.normalize(), periods=24 * days, freq="h")
    start_h, drawn = map(np.concatenate, zip(*_draw_days(sessions, per_day, seed, hours, zone), strict=True))
    table = session_table(start_h, sessions.stay_h[drawn], sessions.energy_kwh[drawn], sessions.power_kw[drawn])
    return ChargingSessions.wrapped(table, hours, zone)


def _draw_days(
    sessions: Sessions, per_day: float, seed: int | Sequence[int], hours: pd.DatetimeIndex, zone: tzinfo | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each day, when its sessions begin, and which of the measured ones they are."""
    rng, shift_h = np.random.default_rng(seed), summer_shift_h(hours, zone)
    pools = [np.flatnonzero(sessions.on_weekend == kind) for kind in (False, True)]
    for day, weekday in enumerate(hours[::24].dayofweek):
        kind = int(weekday >= 5)
        count = rng.poisson(sessions.per_day[kind] * per_day / sessions.mean_per_day)
        drawn = rng.choice(pools[kind], count) if count else np.zeros(0, dtype=int)
        yield in_standard_time(24 * day + sessions.arrival_h[drawn], shift_h), drawn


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


def _daily_rate(counts: np.ndarray) -> tuple[float, int]:
    """Sessions per day with data, and the number of days without."""
    edges = np.diff(np.concatenate([[0], counts == 0, [0]]))
    runs = np.flatnonzero(edges < 0) - np.flatnonzero(edges > 0)
    lost = 0
    while True:  # leaving out a gap raises the rate, which may reveal a shorter one
        rate = counts.sum() / (len(counts) - lost)
        found = int(runs[np.exp(-rate * runs) < GAP_CHANCE].sum())
        if found == lost:
            return float(rate), lost
        lost = found


def _refuse(table: Table, wrong: np.ndarray, problem: str) -> None:
    if wrong.any():
        raise InputError(f"{table.place(int(wrong.argmax()))}: {problem}.")
