"""Each car's cheapest schedule at given prices, all cars at once.

Energy is counted in units that divide an hour on the slowest charger. On that lattice, with one short unit to meet
the total, dynamic programming is exact for each pattern of plugs, since the pattern's linear program has whole
vertices. Where the battery's limits or another charger's hour fall between units, rounding them outwards gives a
lower bound, and rounding them inwards a feasible schedule.
"""

from dataclasses import dataclass

import numpy as np

from stochplan.model.components.demand.fleet.battery import cheapest_amounts
from stochplan.model.components.demand.fleet.cars import CHARGING, PLUGGED, POWER, Cars
from stochplan.model.components.demand.fleet.plugging import HourPrices, cheapest_hours, stay_costs

ROUNDING = 1e-9
LEAST_UNITS_IN_A_BATTERY = 20
USUAL_UNITS, MOST_UNITS = 48, 200


@dataclass(frozen=True)
class Lattice:
    unit_kwh: float
    is_exact: bool
    """Whether nothing is ever rounded."""

    @classmethod
    def of(cls, cars: Cars, fineness: int) -> "Lattice | None":
        """The coarsest that nearly fits the chargers' hours. Each `fineness` halves it; None if that is too slow."""
        rules, largest_kwh = cars.rules, np.minimum(cars.total_kwh, cars.usable_kwh).max(initial=0.0)
        offered = rules.hour_kwh[cars.is_offered.any(axis=(0, 2))]
        slowest, binding = offered.min(initial=rules.hour_kwh.max()), cars.usable_kwh[cars.total_kwh > cars.usable_kwh]
        hours = offered if rules.whole_hours else offered[offered < largest_kwh]
        rounds_batteries = len(binding) and not rules.whole_hours
        least = int(np.ceil(slowest * LEAST_UNITS_IN_A_BATTERY / binding.min())) if rounds_batteries else 1
        least, per_unit = least * 2**fineness, max(largest_kwh, hours.max(initial=0.0)) / slowest
        splits = np.arange(least, max(least, int(USUAL_UNITS * 2**fineness / max(per_unit, 1.0))) + 1)
        units = splits[:, None] * hours / slowest
        error = (np.ceil(units - ROUNDING) / units - 1).max(axis=1, initial=0.0)
        best = int(np.maximum(error, 0.01 / 4**fineness).argmin())
        if fineness and splits[best] * per_unit > MOST_UNITS:
            return None
        return cls(float(slowest / splits[best]), bool(error[best] < ROUNDING and not rounds_batteries))


class Answers:
    """The costs of charging so many units in each stay. `is_relaxed` rounds outwards, and else all is inwards."""

    def __init__(self, cars: Cars, lattice: Lattice, prices: np.ndarray, is_relaxed: bool) -> None:
        self._cars, self._unit_kwh, self._is_relaxed = cars, lattice.unit_kwh, is_relaxed
        self._total = np.ceil(cars.total_kwh / self._unit_kwh - ROUNDING).astype(int)
        self._short = np.clip(cars.total_kwh / self._unit_kwh - self._total + 1, ROUNDING, 1.0)
        by_use = np.ascontiguousarray(cars.by_use(prices).transpose(1, 2, 4, 3, 0))
        charging = np.where(cars.can_charge.transpose(1, 3, 2, 0), 0.0, np.inf).astype(prices.dtype)
        charging += by_use[CHARGING] if cars.rules.counts_charging else 0.0
        self._prices = np.stack([by_use[PLUGGED], charging, by_use[POWER]]).reshape(3, *charging.shape[:2], -1)
        """Plugged, charging and power, by types by hours by the stays of all cars."""
        self._is_flexible = cars.is_flexible.T.ravel()
        whole_hours, hour_units = cars.rules.whole_hours, cars.rules.hour_kwh / self._unit_kwh
        largest_kwh = 2 * cars.usable_kwh if whole_hours else np.minimum(cars.usable_kwh, cars.total_kwh)
        largest = min(largest_kwh.max() / self._unit_kwh + 1, cars.longest_h * np.ceil(hour_units.max() - ROUNDING))
        self._choices = int(np.ceil(largest - ROUNDING)) + 1
        rounded = np.ceil(hour_units - ROUNDING) if is_relaxed else np.maximum(np.floor(hour_units + ROUNDING), 1)
        self._hour_units = hour_units if whole_hours else np.minimum(rounded, self._choices)
        self._prices[2] *= (self._hour_units / hour_units)[:, None, None]
        tables = [(self._whole_costs if whole_hours else self._part_costs)(kind) for kind in range(len(hour_units))]
        self._by_type = np.stack(tables).reshape(len(tables), -1, self._choices, *cars.trip_kwh.T.shape)
        self._costs = self._by_type.min(axis=0)

    def cheapest(self, rows: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> tuple[np.ndarray, ...]:
        """For these cars, with a start of the battery in this range: the cost, and each stay's units and layer."""
        cars, total = self._cars[rows], self._total[rows]
        least, most = (kwh / self._unit_kwh for kwh in cars.batteries.windows(lowest, highest))
        if cars.rules.whole_hours:
            # Where some hours fall between units, the running sum is rounded up.
            is_between = abs(self._hour_units - self._hour_units.round()) > ROUNDING
            is_mixed = self._is_relaxed & (cars.is_offered.any(axis=2) & is_between).any(axis=1)
            least, most = np.ceil(least - ROUNDING)[None], np.floor(most + ROUNDING)[None] + is_mixed
        else:
            if self._is_relaxed:
                least, most = np.floor(least + ROUNDING), np.ceil(most - ROUNDING)
            lack = np.stack([0 * total, 1 - self._short[rows]])[:, None]
            least, most = np.ceil(least + lack - ROUNDING), np.minimum(np.floor(most + lack + ROUNDING), total)
            least[:, -1] = total
        costs = np.take(self._costs, rows, axis=-1)
        cost, units, layer = cheapest_amounts(costs, least.astype(int), most.astype(int))
        needs_nothing = (total == 0) & (not cars.rules.whole_hours)
        return np.where(needs_nothing, 0.0, cost), units * ~needs_nothing, layer * ~needs_nothing

    def most_units(self) -> np.ndarray:
        return np.asarray(self._choices - 1 - np.isfinite(self._costs[0, ::-1]).argmax(axis=0))

    def charged_kwh(self, rows: np.ndarray, units: np.ndarray, layer: np.ndarray) -> np.ndarray:
        return np.asarray((units - layer * (1 - self._short[rows])) * self._unit_kwh)

    def power(self, units: np.ndarray, layer: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """For all cars: the charging that gives each stay its units, moved where that does not fit the battery.

        A `spread` above 0 levels a car's power over that share of its spare hours too.
        """
        cars, (stay, car) = self._cars, np.nonzero(units)
        kind = self._by_type[:, layer[stay, car], units[stay, car], stay, car].argmin(axis=0)
        charged_kwh, hour_kwh = self.charged_kwh(np.arange(len(cars)), units, layer), cars.rules.hour_kwh[kind]
        hours = charged_kwh[stay, car] / self._unit_kwh / self._hour_units[kind]
        whole = (np.round(hours) if cars.rules.whole_hours else np.floor(hours + ROUNDING)).astype(int)
        part = np.where((hours - whole > ROUNDING) & (not cars.rules.whole_hours), hours - whole, 0.0)
        prices = HourPrices(*self._prices[:, kind, :, stay * len(cars) + car].transpose(1, 2, 0))
        shares = cheapest_hours(prices, cars.is_flexible[car, stay], whole, part.astype(prices.power.dtype)).T
        if not cars.rules.whole_hours:
            most_kwh = np.zeros(units.shape)
            most_kwh[stay, car] = cars.hours[car, stay] * hour_kwh
            hours = cars.batteries.fitted(charged_kwh, most_kwh)[stay, car] / hour_kwh
            # The chosen hours fill from the cheapest on, and then the others.
            order = np.lexsort((np.where(shares, 0.0, prices.charging.T) + prices.power.T, ~shares))
            used = np.ceil(hours + spread[car] * (cars.hours[car, stay] - hours) - ROUNDING).clip(1)
            level = np.where(spread[car] > 0, hours / used, 1.0)[:, None]
            shares = np.clip(hours[:, None] - level * order.argsort(axis=1), 0.0, level)
            shares[shares > 1 - ROUNDING] = 1.0
        power = np.zeros(cars.can_charge.shape)
        power[car, kind, stay] = shares
        return np.asarray(power * cars.can_charge)

    def _whole_costs(self, kind: int) -> np.ndarray:
        """Hours that fall between units count as the lower, and if relaxed as either."""
        prices, units = HourPrices(*self._prices[:, kind]), self._hour_units[kind]
        most_hours = min(self._cars.longest_h, int(self._choices / units + ROUNDING))
        by_hours = stay_costs(prices, self._is_flexible, prices.power[:0], most_hours)[0]
        costs = np.full((self._choices + 1, by_hours.shape[1]), np.inf, dtype=by_hours.dtype)
        amounts = units * np.arange(most_hours + 1)
        for rounded in [np.floor(amounts + ROUNDING), np.ceil(amounts - ROUNDING)][: 1 + self._is_relaxed]:
            costs[rounded.astype(int)] = np.minimum(costs[rounded.astype(int)], by_hours)
        return costs[:-1]

    def _part_costs(self, kind: int) -> np.ndarray:
        prices, units = HourPrices(*self._prices[:, kind]), int(self._hour_units[kind])
        steps, short = np.arange(units)[:, None], np.tile(self._short, self._cars.hours.shape[1])
        parts = (np.vstack([steps[1:] + 0 * short, steps + short]) / units).astype(prices.power.dtype)
        most_hours = min(self._cars.longest_h, (self._choices - 1) // units)
        by_part = stay_costs(prices, self._is_flexible, parts, most_hours)
        by_units = by_part.reshape(2, units, most_hours + 1, -1).swapaxes(1, 2).reshape(2, -1, len(short))
        costs, count = np.full((2, self._choices + 1, len(short)), np.inf, by_part.dtype), by_units.shape[1]
        for layer in (0, 1):
            costs[layer, layer : layer + count] = by_units[layer, : self._choices + 1 - layer]
        return costs[:, :-1]
