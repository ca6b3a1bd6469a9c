"""Monte-Carlo charging demand from each car's state of charge (de Lima et al.)."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pandas as pd

from scenario_gen.errors import InputError
from scenario_gen.reading.clocks import find_zone
from scenario_gen.wall_clock import in_standard_time, summer_shift_h

# Assumed relative numbers of arrivals in each hour of the day: a commuting peak, and a broad weekend.
WEEKDAY_ARRIVALS = (4, 2, 1, 1, 3, 10, 26, 52, 56, 48, 50, 58, 66, 64, 66, 78, 88, 96, 84, 58, 40, 27, 15, 7)
WEEKEND_ARRIVALS = (8, 4, 2, 1, 2, 4, 10, 22, 38, 58, 76, 86, 90, 86, 80, 78, 74, 70, 62, 50, 38, 28, 20, 13)
SOC_BINS = 10
# Cars drive for so long before the first day, so that it is like any other.
SETTLING_DAYS = 120


@dataclass(frozen=True)
class VehicleType:
    """One kind of car. `share` is relative to the other kinds."""

    battery_kwh: float
    share: float = 1.0
    consumption_kwh_per_km: float = 0.165
    charger_kw: float = 50.0


@dataclass(frozen=True)
class EvDemand:
    """A simulated fleet. Battery energy balances: `charged_kwh = driven_kwh + stored_change_kwh`."""

    demand_kw: pd.Series
    """Mean power drawn from the grid in each hour."""
    soc: pd.DataFrame
    """The share of charges that `start` and `end` in each tenth of the state of charge."""
    charges: int
    charged_kwh: float
    driven_kwh: float
    stored_change_kwh: float
    soc_range: tuple[float, float]
    """The lowest and highest state of charge of any car."""


def simulate_ev_demand(
    cars: int,
    *,
    seed: int | Sequence[int] = 0,
    start: str | pd.Timestamp = "2023-01-01",
    days: int = 365,
    vehicles: Sequence[VehicleType] = (VehicleType(40.0), VehicleType(60.0)),
    daily_distance_km: tuple[float, float] = (10.0, 200.0),
    reserve_soc: float = 0.1,
    efficiency: float = 0.92,
    weekday_arrivals: Sequence[float] = WEEKDAY_ARRIVALS,
    weekend_arrivals: Sequence[float] = WEEKEND_ARRIVALS,
    timezone: str | tzinfo | None = None,
) -> EvDemand:
    """Drive every car every day, and charge it whenever the day's trip would eat into its reserve.

    The distance is uniform, and so is the target state of charge, between the trip's need and full.
    The arrival weights cover a day in equal bins, any number of them. A charge that outlasts the last
    day continues on the first, so no energy is lost. The batteries and distances are the paper's.
    Drivers arrive by the wall clock of `timezone`, and the result is in its standard time.
    """
    _check_range(vehicles, daily_distance_km[1])
    rng = np.random.default_rng(seed)
    shares = np.cumsum([vehicle.share for vehicle in vehicles])
    kind = np.searchsorted(shares / shares[-1], (np.arange(cars) + 0.5) / max(cars, 1))
    battery_kwh, kwh_per_km, charger_kw = np.array(
        [(each.battery_kwh, each.consumption_kwh_per_km, each.charger_kw) for each in vehicles]
    )[kind].T
    soc = rng.uniform(0.2, 1.0, cars)
    settling = rng.spawn(1)[0]
    for _ in range(SETTLING_DAYS):
        used = settling.uniform(*daily_distance_km, cars) * kwh_per_km / battery_kwh
        need = np.minimum(used + reserve_soc, 1.0)
        soc = np.where(soc < need, settling.uniform(need, 1.0), soc) - used
    first_soc = soc.copy()
    dates = pd.date_range(pd.Timestamp(start).normalize(), periods=days, freq="D")
    hours = pd.date_range(dates[0], periods=24 * days, freq="h")
    shift_h = summer_shift_h(hours, find_zone(timezone) if isinstance(timezone, str) else timezone)
    demand_kw = np.zeros(len(hours))
    counts = np.zeros((2, SOC_BINS))
    charged_kwh = driven_kwh = 0.0
    lowest, highest = 1.0, 0.0
    for day, weekday in enumerate(dates.dayofweek):
        trip_kwh = rng.uniform(*daily_distance_km, cars) * kwh_per_km
        need = np.minimum(trip_kwh / battery_kwh + reserve_soc, 1.0)
        low = np.flatnonzero(soc < need)
        target = rng.uniform(need[low], 1.0)
        energy_kwh = (target - soc[low]) * battery_kwh[low]
        arrival_h = draw_hours(rng, weekend_arrivals if weekday >= 5 else weekday_arrivals, len(low))
        add_charges(
            demand_kw, in_standard_time(24 * day + arrival_h, shift_h), energy_kwh / efficiency, charger_kw[low]
        )
        for row, values in enumerate((soc[low], target)):
            counts[row] += np.histogram(values, SOC_BINS, (0.0, 1.0))[0]
        soc[low] = target
        highest = soc.max(initial=highest)
        soc -= trip_kwh / battery_kwh
        lowest = soc.min(initial=lowest)
        charged_kwh += energy_kwh.sum()
        driven_kwh += trip_kwh.sum()
    charges = int(counts[0].sum())
    bins = pd.Index(np.arange(1, SOC_BINS + 1) / SOC_BINS, name="soc_up_to")
    return EvDemand(
        demand_kw=pd.Series(demand_kw, hours, name="ev_kw"),
        soc=pd.DataFrame(counts.T / max(charges, 1), bins, ["start", "end"]),
        charges=charges,
        charged_kwh=float(charged_kwh),
        driven_kwh=float(driven_kwh),
        stored_change_kwh=float((soc - first_soc) @ battery_kwh),
        soc_range=(float(lowest), float(highest)),
    )


def draw_hours(rng: np.random.Generator, weights: Sequence[float], count: int) -> np.ndarray:
    """Times of day in hours, from the weights of equal bins that cover the day."""
    share = np.asarray(weights, dtype=float)
    bins = rng.choice(len(share), count, p=share / share.sum())
    return (bins + rng.random(count)) * 24 / len(share)


def add_charges(demand_kw: np.ndarray, start_h: np.ndarray, energy_kwh: np.ndarray, power_kw: np.ndarray) -> None:
    """Add charges of constant power to hourly means, in place, wrapping round the end."""
    if not len(start_h):
        return
    first = int(start_h.min())
    end_h = start_h + energy_kwh / power_kw
    span = int(end_h.max()) - first + 2
    steps_kw = np.zeros(span)
    for time_h, sign in ((start_h - first, 1.0), (end_h - first, -1.0)):
        hour = time_h.astype(int)
        late_kw = power_kw * (time_h - hour)
        steps_kw += sign * (np.bincount(hour, power_kw - late_kw, span) + np.bincount(hour + 1, late_kw, span))
    np.add.at(demand_kw, (first + np.arange(span)) % len(demand_kw), np.maximum(np.cumsum(steps_kw), 0.0))


def _check_range(vehicles: Sequence[VehicleType], longest_km: float) -> None:
    for vehicle in vehicles:
        range_km = vehicle.battery_kwh / vehicle.consumption_kwh_per_km
        if range_km < longest_km:
            raise InputError(
                f"A car with {vehicle.battery_kwh:g} kWh drives {range_km:.0f} km, but the longest day is "
                f"{longest_km:g} km. Give it a larger battery_kwh, or shorten daily_distance_km."
            )
