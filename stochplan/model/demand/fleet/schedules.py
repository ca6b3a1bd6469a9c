"""Each car's plug and charge schedule, read from a solution."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from scenario_gen.commuters import Car
from stochplan.case.assets import Charger
from stochplan.case.fleet import Fleet
from stochplan.model.declarations import Findings, Operation
from stochplan.model.demand.fleet.fleets import Fleets
from stochplan.model.demand.fleet.journeys import Journey
from stochplan.model.demand.fleet.usage import Schedule

MOST_NAMED = 8


@dataclass
class Schedules:
    table: Fleet
    fleets: Fleets
    chargers: dict[str, Charger]
    notes_by_run: list[dict[str, Any]]
    _read: tuple[Operation, pd.DataFrame, pd.DataFrame] | None = field(default=None, init=False)

    def peak(self, what: str, bus: str, charger: str, operation: Operation) -> np.ndarray:
        """By period: the most cars that are `plugged` or `charging` at once."""
        hourly = self._tables(operation)[0]
        own = hourly[(hourly["bus"] == bus) & (hourly["charger"] == charger)]
        counts = np.zeros(operation.values.shape[:2])
        np.add.at(counts, (own["slice"], own["hour"]), own["charge_kw"] > 0 if what == "charging" else 1)
        return operation.peak_by_period(counts)

    def findings(self, operation: Operation) -> Findings:
        hourly, cars = self._tables(operation)
        horizon, warnings = operation.horizon, []

        def placed(rows: pd.DataFrame) -> pd.DataFrame:
            at = rows["slice"].to_numpy()
            when = {"period": horizon.period[at] + 1, "future": np.array(horizon.future_names)[horizon.future[at]]}
            return pd.DataFrame(when).join(rows.drop(columns="slice"))

        lost = cars[~cars["served"]]
        if len(lost):
            names = ", ".join(lost["car"].drop_duplicates()[:MOST_NAMED])
            warnings.append(
                f"{len(lost)} of {len(cars)} cars, counted in each scenario, are not served; the first are {names}. "
                "Their energy costs less at ev.unserved_cost_per_kwh than serving it, or the chargers and the grid "
                "have no room for them. See fleet_cars.csv."
            )
        steps = len(operation.hours) // len(self.fleets.cars)
        stays = [
            (run + 1, car.name, stay.bus, *stay.on_wall_clock(steps), stay.trip_kwh, car.battery_kwh)
            for run, fleet in enumerate(self.fleets.cars)
            for car in fleet
            for stay in car.stays
        ]
        columns = ["scenario", "car", "bus", "arrive_h", "depart_h", "trip_kwh", "battery_kwh"]
        tables = {
            "fleet_schedule": placed(hourly.assign(hour=operation.hours[hourly["hour"]])).rename(
                columns={"hour": "time"}
            ),
            "fleet_cars": placed(cars),
            "fleet_stays": pd.DataFrame(stays, columns=columns),
        }
        return Findings(warnings, {"cars_unserved": len(lost)}, tables)

    def _tables(self, operation: Operation) -> tuple[pd.DataFrame, pd.DataFrame]:
        if self._read is None or self._read[0] is not operation:
            hourly, cars = [], []
            for (at, run), solution in sorted(operation.solutions.items()):
                singles, grouped = self.notes_by_run[run]["fleet"]
                schedules = grouped.schedules(solution) | {car: own.schedule(solution) for car, own in singles.items()}
                for number, (car, journey) in enumerate(
                    zip(self.fleets.cars[run], self.fleets.journeys[run], strict=True)
                ):
                    is_served = schedules.get(number) is not None
                    start_soc, rows = self._hours_of(car, journey, schedules[number]) if is_served else (np.nan, [])
                    hourly += [(at, run + 1, car.name, run * journey.horizon_h + hour, *rest) for hour, *rest in rows]
                    charged_kwh = sum(row[3] for row in rows)
                    cars.append((at, run + 1, car.name, is_served, start_soc, journey.total_kwh, charged_kwh))
            lead = ["slice", "scenario", "car"]
            self._read = (
                operation,
                pd.DataFrame(hourly, columns=[*lead, "hour", "bus", "charger", "charge_kw", "soc"]).astype(
                    {"slice": int, "hour": int}
                ),
                pd.DataFrame(cars, columns=[*lead, "served", "start_soc", "trips_kwh", "charged_kwh"]),
            )
        return self._read[1:]

    def _hours_of(self, car: Car, journey: Journey, schedule: Schedule) -> tuple[float, list[tuple]]:
        """The lowest start that will do, and the hours on a plug with the state of charge at their end."""
        rows, level_kwh = [], -journey.opening_kwh
        lowest_kwh = level_kwh
        for leg in journey.legs:
            stay, hours = car.stays[leg.stay], [hour for hour in leg.hours if hour in schedule]
            if hours and self.table.drivers == "cooperative" and not stay.is_overnight:
                charging = [hour for hour in hours if schedule[hour][1]]
                hours = list(range(charging[0], charging[-1] + 1))
            for hour in hours:
                charger, share = schedule[hour]
                charge_kw = share * self.chargers[charger].rating_kw
                level_kwh += charge_kw * self.table.efficiency
                rows.append((hour, stay.bus, charger, charge_kw, level_kwh))
            level_kwh -= leg.trip_kwh
            lowest_kwh = min(lowest_kwh, level_kwh)
        start_soc = self.table.min_soc - lowest_kwh / car.battery_kwh
        return start_soc, [(*row[:-1], start_soc + row[-1] / car.battery_kwh) for row in rows]
