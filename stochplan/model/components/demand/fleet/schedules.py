"""Each car's plug and charge schedule as tables."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from scenario_gen.words import listed
from stochplan.case.assets import Charger
from stochplan.case.fleet import Fleet
from stochplan.findings import Finding, Severity, Topic
from stochplan.model.components.assets.stations import Station
from stochplan.model.components.demand.fleet.cars import PLUGGED, POWER
from stochplan.model.components.demand.fleet.fleets import Fleets
from stochplan.model.core.declarations import Findings, Operation

MOST_NAMED = 8


@dataclass(frozen=True)
class Schedules:
    table: Fleet
    fleets: Fleets
    chargers: dict[str, Charger]
    sites: list[str]
    most_chargers: list[int]
    steps: int
    stations: list[Station] = field(default_factory=list)

    def peak(self, use: int, kind: int, site: int, operation: Operation) -> np.ndarray:
        """By period: the most cars that are plugged in, or charging, at once."""
        assert operation.schedules is not None
        fleets, (in_slice, car) = self.fleets, np.nonzero(self.fleets.is_present)
        block, stay = np.nonzero(fleets.site[car] == site)
        at, hour = np.nonzero(fleets.cars.by_use(operation.schedules)[block, use, kind, stay] > 0.5)
        counts = np.zeros(operation.values.shape[:2])
        np.add.at(counts, (in_slice[block[at]], self._hour(car[block[at]], stay[at], hour)), 1)
        return operation.peak_by_node(counts)

    def findings(self, operation: Operation) -> Findings:
        hourly, cars = self._tables(operation)
        warnings, lost = [], cars[~cars["served"]]
        if len(lost):
            names = ", ".join(lost["car"].drop_duplicates()[:MOST_NAMED])
            text = (
                f"{len(lost)} of {len(cars)} cars, counted in each scenario, are not served; the first are {names}. "
                "Their energy costs less at ev.unserved_cost_per_kwh than serving it, or the chargers and the grid "
                f"have no room for them.{self._full_sites(operation)} See fleet_cars.csv."
            )
            warnings.append(Finding(Topic.CARS, Severity.NOTABLE, text))
        stays = [
            (sample + 1, car.name, stay.bus, *stay.on_wall_clock(self.steps), stay.trip_kwh, car.battery_kwh)
            for sample, car in zip(self.fleets.sample.tolist(), self.fleets.listed, strict=True)
            for stay in car.stays
        ]
        columns = ["scenario", "car", "bus", "arrive_h", "depart_h", "trip_kwh", "battery_kwh"]
        tables = {"fleet_schedule": hourly, "fleet_cars": cars, "fleet_stays": pd.DataFrame(stays, columns=columns)}
        return Findings(warnings, {"cars_unserved": len(lost)}, tables)

    def _full_sites(self, operation: Operation) -> str:
        full = [
            name
            for name, station, most in zip(self.sites, self.stations, self.most_chargers, strict=True)
            if most <= sum(counts := [operation.planned(each)[-1] for each in station.chargers.values()])
            or all(count >= each.max_per_site for count, each in zip(counts, self.chargers.values(), strict=True))
        ]
        return f" stations.max_chargers or max_per_site allow no more at {listed(full, 4)}." if full else ""

    def _hour(self, car: np.ndarray, stay: np.ndarray, hour: np.ndarray) -> np.ndarray:
        """An hour of a stay as one of the input."""
        return np.asarray(self.fleets.sample[car] * self.steps + (self.fleets.start_h[car, stay] + hour) % self.steps)

    def _tables(self, operation: Operation) -> tuple[pd.DataFrame, pd.DataFrame]:
        assert operation.schedules is not None
        fleets, horizon, (in_slice, car) = self.fleets, operation.horizon, np.nonzero(self.fleets.is_present)
        cars = fleets.cars[car]
        uses, is_served = cars.by_use(operation.schedules), ~cars.lost_kwh(operation.schedules).any(axis=1)
        battery_kwh = np.array([each.battery_kwh for each in fleets.listed])[car]
        start_kwh, level_kwh = self._levels_kwh(car, uses[:, POWER])
        ratings_kw = np.array([each.rating_kw for each in self.chargers.values()])
        lead = pd.DataFrame(
            {
                "period": horizon.period[in_slice] + 1,
                "future": np.array(horizon.future_names, dtype=object)[horizon.future[in_slice]],
                "scenario": fleets.sample[car] + 1,
                "car": np.array([each.name for each in fleets.listed], dtype=object)[car],
            }
        )
        found = np.array(np.nonzero(uses[:, PLUGGED] > 0.5))
        block, kind, stay, hour = found[:, np.lexsort((self._hour(car[found[0]], *found[2:]), found[0]))]
        hourly = lead.iloc[block].assign(
            time=operation.hours[self._hour(car[block], stay, hour)],
            bus=np.array(self.sites, dtype=object)[fleets.site[car[block], stay]],
            charger=np.array(list(self.chargers), dtype=object)[kind],
            charge_kw=uses[block, POWER, kind, stay, hour] * ratings_kw[kind],
            soc=self.table.min_soc + level_kwh[block, stay, hour] / battery_kwh[block],
        )
        by_car = lead.assign(
            served=is_served,
            start_soc=np.where(is_served, self.table.min_soc + start_kwh / battery_kwh, np.nan),
            trips_kwh=cars.total_kwh,
            charged_kwh=uses[:, POWER].sum(axis=(2, 3)) @ ratings_kw,
        )
        return hourly.reset_index(drop=True), by_car

    def _levels_kwh(self, car: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the lowest start that will do: the level as the horizon starts, and after each hour of each stay."""
        cars, start_h, rows = self.fleets.cars[car], self.fleets.start_h[car], np.arange(len(car))
        so_far = np.einsum("ctsh,t->csh", power, cars.rules.hour_kwh).cumsum(axis=2)
        change = so_far[:, :, -1] - cars.trip_kwh
        start = cars.starts(power)[0]
        level = (start[:, None] + change.cumsum(axis=1) - change)[:, :, None] + so_far
        is_last = np.arange(cars.longest_h) < cars.last_hours[:, None]
        last = (cars.hours > 0).sum(axis=1) - 1
        on_road_h = np.maximum(start_h[:, 0] + self.steps - (start_h + cars.hours)[rows, last], 1)
        opening = np.where(start_h[:, 0] > 0, start_h[:, 0] / on_road_h, 0.0) * cars.trip_kwh[rows, last]
        at_start = np.where(cars.last_hours > 0, level[rows, 0, cars.last_hours - 1], start + opening)
        level[:, 0] += is_last * change.sum(axis=1)[:, None]
        return at_start, level
