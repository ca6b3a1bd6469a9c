"""Monte-Carlo charging demand from each car's state of charge (de Lima et al.)."""

import math
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from datetime import tzinfo
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from scenario_gen.charging import ChargingSessions, add_charges, session_table
from scenario_gen.errors import InputError
from scenario_gen.reading.clocks import find_zone
from scenario_gen.wall_clock import in_standard_time, shift_at_h, summer_shift_h

# Assumed relative numbers of arrivals in each hour of the day: a commuting peak, and a broad weekend.
WEEKDAY_ARRIVALS = (4, 2, 1, 1, 3, 10, 26, 52, 56, 48, 50, 58, 66, 64, 66, 78, 88, 96, 84, 58, 40, 27, 15, 7)
WEEKEND_ARRIVALS = (8, 4, 2, 1, 2, 4, 10, 22, 38, 58, 76, 86, 90, 86, 80, 78, 74, 70, 62, 50, 38, 28, 20, 13)
SOC_BINS = 10
# Cars drive for so long before the first day, so that it is like any other.
SETTLING_DAYS = 120
# A small fleet's days are added up together, and a large one's stay out of memory.
CAR_DAYS_AT_ONCE = 200_000


@dataclass(frozen=True)
class VehicleType:
    """One kind of car. `share` is relative to the other kinds.

    It unplugs when it is charged at `charger_kw`, or later if `stay_h` or `departure_hour` says so.
    """

    battery_kwh: float
    share: float = 1.0
    consumption_kwh_per_km: float = 0.165
    charger_kw: float = 50.0
    stay_h: float | None = None
    """The mean of its stays, which have a gamma distribution."""
    departure_hour: float | None = None
    """Or the time on the wall clock at which it next leaves, such as 7.5. It has a normal distribution."""
    stay_spread_h: float = 0.0
    """The standard deviation of either."""

    def __post_init__(self) -> None:
        if self.stay_h is not None and self.departure_hour is not None:
            raise InputError("A vehicle has both stay_h and departure_hour. Keep one.")
        if self.stay_h is not None and not 0 < self.stay_h < math.inf:
            raise InputError(f"A vehicle's stay_h is {self.stay_h}. Give hours above 0, or leave it out.")
        if self.departure_hour is not None and not 0 <= self.departure_hour <= 24:
            raise InputError(f"A vehicle's departure_hour is {self.departure_hour}. Give an hour from 0 to 24.")
        if not 0 <= self.stay_spread_h < math.inf:
            raise InputError(f"A vehicle's stay_spread_h is {self.stay_spread_h}. Give hours, 0 or more.")
        if self.stay_spread_h and self.stay_h is None and self.departure_hour is None:
            raise InputError("A vehicle's stay_spread_h has nothing to spread. Add stay_h or departure_hour.")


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
    _fleet: "_Fleet" = field(repr=False, compare=False)

    @cached_property
    def sessions(self) -> ChargingSessions:
        """The sessions behind `demand_kw`. Their column `vehicle` is the position of the car's kind in `vehicles`.

        They are drawn on first use, since those of a large fleet take gigabytes.
        """
        return self._fleet.sessions()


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
    hours = pd.date_range(pd.Timestamp(start).normalize(), periods=24 * days, freq="h")
    zone = find_zone(timezone) if isinstance(timezone, str) else timezone
    arrivals = (tuple(weekday_arrivals), tuple(weekend_arrivals))
    if not all(min(each, default=0) >= 0 and 0 < sum(each) < math.inf for each in arrivals):
        raise InputError("The weights of arrivals must be 0 or more, and not all 0. Correct them.")
    fleet = _Fleet(cars, seed, tuple(vehicles), daily_distance_km, reserve_soc, efficiency, arrivals, hours, zone)
    demand_kw, counts = np.zeros(len(hours)), np.zeros((2, SOC_BINS))
    charged_kwh = driven_kwh = 0.0
    lowest, highest = 1.0, 0.0
    for spell in fleet.drive():
        start_h = in_standard_time(spell.arrival_h, fleet.shift_h)
        add_charges(demand_kw, start_h, spell.charged_kwh / efficiency, fleet.charger_kw[spell.car])
        counts += [np.histogram(soc, SOC_BINS, (0.0, 1.0))[0] for soc in (spell.start_soc, spell.end_soc)]
        lowest, highest = min(lowest, spell.soc_range[0]), max(highest, spell.soc_range[1])
        charged_kwh += spell.charged_kwh.sum()
        driven_kwh += spell.driven_kwh
    charges = int(counts[0].sum())
    bins = pd.Index(np.arange(1, SOC_BINS + 1) / SOC_BINS, name="soc_up_to")
    return EvDemand(
        demand_kw=pd.Series(demand_kw, hours, name="ev_kw"),
        soc=pd.DataFrame(counts.T / max(charges, 1), bins, ["start", "end"]),
        charges=charges,
        charged_kwh=float(charged_kwh),
        driven_kwh=float(driven_kwh),
        stored_change_kwh=float((spell.last_soc - fleet.first_soc) @ fleet.battery_kwh),
        soc_range=(float(lowest), float(highest)),
        _fleet=fleet,
    )


class _Spell(NamedTuple):
    """Some days of a fleet. The first five arrays are by charge."""

    car: np.ndarray
    arrival_h: np.ndarray
    """On the wall clock, since the first midnight."""
    start_soc: np.ndarray
    end_soc: np.ndarray
    charged_kwh: np.ndarray
    last_soc: np.ndarray
    """Of all cars, after the last trip."""
    soc_range: tuple[float, float]
    driven_kwh: float


class _Fleet:
    """Cars in their steady state, which drive the same days whenever they are asked to."""

    def __init__(
        self,
        cars: int,
        seed: int | Sequence[int],
        vehicles: Sequence[VehicleType],
        daily_distance_km: tuple[float, float],
        reserve_soc: float,
        efficiency: float,
        arrivals: tuple[Sequence[float], Sequence[float]],
        hours: pd.DatetimeIndex,
        zone: tzinfo | None,
    ) -> None:
        self.vehicles, self.distance_km, self.arrivals = vehicles, daily_distance_km, arrivals
        self.reserve_soc, self.efficiency = reserve_soc, efficiency
        self.hours, self.zone, self.shift_h = hours, zone, summer_shift_h(hours, zone)
        shares = np.cumsum([vehicle.share for vehicle in vehicles])
        self.kind = np.searchsorted(shares / shares[-1], (np.arange(cars) + 0.5) / max(cars, 1))
        self.battery_kwh, self.kwh_per_km, self.charger_kw = np.array(
            [(each.battery_kwh, each.consumption_kwh_per_km, each.charger_kw) for each in vehicles], dtype=float
        )[self.kind].T
        self.rng = np.random.default_rng(seed)
        soc = self.rng.uniform(0.2, 1.0, cars)
        # Stays have a stream of their own, so that stating one changes no charge.
        settling, self.stay_rng = self.rng.spawn(2)
        for _ in range(SETTLING_DAYS):
            used = settling.uniform(*daily_distance_km, cars) * self.kwh_per_km / self.battery_kwh
            need = np.minimum(used + reserve_soc, 1.0)
            soc = np.where(soc < need, settling.uniform(need, 1.0), soc) - used
        self.first_soc = soc

    def drive(self) -> Iterator[_Spell]:
        rng, soc, is_weekend = deepcopy(self.rng), self.first_soc, self.hours[::24].dayofweek >= 5
        length = max(CAR_DAYS_AT_ONCE // max(len(soc), 1), 1)
        for first in range(0, len(is_weekend), length):
            charges, lowest, highest, driven_kwh = [], 1.0, 0.0, 0.0
            for day in range(first, min(first + length, len(is_weekend))):
                trip_kwh = rng.uniform(*self.distance_km, len(soc)) * self.kwh_per_km
                used = trip_kwh / self.battery_kwh
                need = np.minimum(used + self.reserve_soc, 1.0)
                low = np.flatnonzero(soc < need)
                morning_soc = soc.copy()
                morning_soc[low] = need[low] + (1.0 - need[low]) * rng.random(len(low))
                arrival_h = 24 * day + draw_hours(rng, self.arrivals[int(is_weekend[day])], len(low))
                charges.append((low, arrival_h, soc[low], morning_soc[low]))
                soc, driven_kwh = morning_soc - used, driven_kwh + trip_kwh.sum()
                lowest, highest = soc.min(initial=lowest), morning_soc.max(initial=highest)
            car, arrival_h, start_soc, end_soc = map(np.concatenate, zip(*charges, strict=True))
            charged_kwh = (end_soc - start_soc) * self.battery_kwh[car]
            yield _Spell(car, arrival_h, start_soc, end_soc, charged_kwh, soc, (lowest, highest), driven_kwh)

    def sessions(self) -> ChargingSessions:
        charges = ((each.car, each.arrival_h, each.charged_kwh) for each in self.drive())
        car, arrival_h, charged_kwh = map(np.concatenate, zip(*charges, strict=True))
        rng, stay_h = deepcopy(self.stay_rng), np.zeros(len(car))
        for kind, vehicle in enumerate(self.vehicles):
            own = self.kind[car] == kind
            stay_h[own] = _draw_stays_h(vehicle, arrival_h[own], self.shift_h, rng)
        start_h = in_standard_time(arrival_h, self.shift_h)
        table = session_table(start_h, stay_h, charged_kwh / self.efficiency, self.charger_kw[car])
        return ChargingSessions.wrapped(table.assign(vehicle=self.kind[car]), self.hours, self.zone)


def _draw_stays_h(
    vehicle: VehicleType, arrival_h: np.ndarray, shift_h: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """How long drivers mean to stay, who arrive at these hours of the wall clock."""
    count, spread_h = len(arrival_h), vehicle.stay_spread_h
    if vehicle.departure_hour is not None:
        wall_h = (rng.normal(vehicle.departure_hour, spread_h, count) - arrival_h) % 24
        return np.asarray(wall_h - shift_at_h(arrival_h + wall_h, shift_h) + shift_at_h(arrival_h, shift_h))
    if vehicle.stay_h and spread_h:
        return rng.gamma((vehicle.stay_h / spread_h) ** 2, spread_h**2 / vehicle.stay_h, count)
    return np.full(count, vehicle.stay_h or 0.0)


def draw_hours(rng: np.random.Generator, weights: Sequence[float], count: int) -> np.ndarray:
    """Times of day in hours, from the weights of equal bins that cover the day."""
    running = np.cumsum(weights, dtype=float)
    bins = np.searchsorted(running / running[-1], rng.random(count), side="right")
    return (bins + rng.random(count)) * 24 / len(running)


def _check_range(vehicles: Sequence[VehicleType], longest_km: float) -> None:
    for vehicle in vehicles:
        range_km = vehicle.battery_kwh / vehicle.consumption_kwh_per_km
        if range_km < longest_km:
            raise InputError(
                f"A car with {vehicle.battery_kwh:g} kWh drives {range_km:.0f} km, but the longest day is "
                f"{longest_km:g} km. Give it a larger battery_kwh, check its consumption_kwh_per_km of "
                f"{vehicle.consumption_kwh_per_km:g}, or shorten daily_distance_km."
            )
