"""Charging demand fitted from a table of sessions, and arrival times from a table of their shares."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from scenario_gen.errors import InputError
from scenario_gen.ev import add_charges
from scenario_gen.reading.stamps import clock_seconds, parse_stamps
from scenario_gen.reading.tables import Table, read_table

KWH_PER_UNIT = {"wh": 0.001, "kwh": 1.0, "mwh": 1000.0}
# A run of empty days that chance would bring about less often than this is a gap in the record.
GAP_CHANCE = 0.001


@dataclass(frozen=True)
class Sessions:
    """Measured sessions, and how often they happen."""

    arrival_h: np.ndarray
    """The time of day."""
    energy_kwh: np.ndarray
    power_kw: np.ndarray
    on_weekend: np.ndarray
    per_day: tuple[float, float]
    """On a weekday and on a day of the weekend, counting only days with data."""
    days_without_data: int

    @property
    def mean_per_day(self) -> float:
        return (5 * self.per_day[0] + 2 * self.per_day[1]) / 7


def read_sessions(
    path: Path,
    *,
    arrival_column: str = "arrival",
    energy_column: str = "energy",
    departure_column: str = "departure",
    energy_unit: str | None = None,
    charger_kw: float | None = None,
    date_order: str | None = None,
) -> Sessions:
    """A session draws `charger_kw` until it has its energy, or else an even power until its departure."""
    table = read_table(path, hint=arrival_column)
    if not len(table):
        raise InputError(f"{path}: has no sessions. It needs a row for each, with its arrival and energy.")
    arrival = parse_stamps(table.text(table.find(arrival_column)), table.place, date_order).clock
    name = table.find(energy_column)
    stated = re.search(r"(?<![a-z])[km]?wh(?![a-z])", name.lower())
    if not (unit := energy_unit or (stated and stated[0])):
        raise InputError(f"{path}: the column '{name}' names no unit. Set energy_unit to Wh, kWh or MWh.")
    energy_kwh = table.numbers(name) * KWH_PER_UNIT[unit.lower()]
    _refuse(table, (energy_kwh < 0) | (energy_kwh > 2000), f"'{name}' is outside 0 to 2,000 kWh. Check it and its unit")
    if charger_kw:
        power_kw = np.full(len(table), charger_kw)
    else:
        departure = parse_stamps(table.text(table.find(departure_column)), table.place, date_order).clock
        stay_h = np.asarray((departure - arrival) / pd.Timedelta(hours=1))
        _refuse(table, stay_h <= 0, "the departure is not after the arrival. Correct it, or set charger_kw")
        power_kw = np.maximum(energy_kwh, 1e-9) / stay_h
    counts = pd.Series(1, arrival).sort_index().resample("D").sum()
    if len(counts) < 7:
        raise InputError(f"{path}: covers {len(counts)} days. Give at least a week, to tell weekdays from weekends.")
    (weekday, lost), (weekend, more_lost) = (
        _daily_rate(counts[(counts.index.dayofweek >= 5) == kind].to_numpy()) for kind in (False, True)
    )
    arrival_h = np.asarray((arrival - arrival.normalize()) / pd.Timedelta(hours=1))
    return Sessions(arrival_h, energy_kwh, power_kw, arrival.dayofweek >= 5, (weekday, weekend), lost + more_lost)


def resample_sessions(
    sessions: Sessions, per_day: float, *, seed: int | Sequence[int], start: pd.Timestamp, days: int
) -> pd.Series:
    """Hourly kW. Each day draws a Poisson number of whole sessions from the measured days of its kind."""
    rng = np.random.default_rng(seed)
    pools = [np.flatnonzero(sessions.on_weekend == kind) for kind in (False, True)]
    hours = pd.date_range(start.normalize(), periods=24 * days, freq="h")
    demand_kw = np.zeros(len(hours))
    for day, weekday in enumerate(hours[::24].dayofweek):
        kind = int(weekday >= 5)
        if count := rng.poisson(sessions.per_day[kind] * per_day / sessions.mean_per_day):
            drawn = rng.choice(pools[kind], count)
            start_h = 24 * day + sessions.arrival_h[drawn]
            add_charges(demand_kw, start_h, sessions.energy_kwh[drawn], sessions.power_kw[drawn])
    return pd.Series(demand_kw, hours, name="ev_kw")


def read_arrivals(path: Path, column: str) -> tuple[float, ...]:
    """The weights of equal bins over a day, from a table whose first column gives the start of each."""
    table = read_table(path, hint=column)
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
