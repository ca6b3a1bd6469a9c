"""How much to charge in each stay: the battery's limits, and dynamic programming over the stays.

Arrays are stays by cars, or by car. The *start* is a battery's level on arrival at its first stay. It is free, so a
schedule fits the battery if any start keeps all its levels between empty and full.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

TOLERANCE_KWH = 1e-7


@dataclass(frozen=True)
class Batteries:
    usable_kwh: np.ndarray
    trip_kwh: np.ndarray
    """What the trip after each stay takes."""

    @cached_property
    def driven_kwh(self) -> np.ndarray:
        """Up to the end of each stay's trip."""
        return np.cumsum(self.trip_kwh, axis=0)

    def starts(self, charged_kwh: np.ndarray, last_kwh: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest start that fit. `last_kwh` of the first stay fall at the end of the horizon."""
        arriving = np.cumsum(charged_kwh, axis=0) - self.driven_kwh
        fullest = np.maximum((arriving + self.trip_kwh).max(axis=0), arriving[-1] + last_kwh)
        return -np.minimum(arriving.min(axis=0), last_kwh), self.usable_kwh - fullest

    def windows(self, lowest_start: np.ndarray, highest_start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on all that is charged up to the end of each stay, for any start in this range."""
        least = self.driven_kwh - highest_start
        least[-1] = np.maximum(least[-1], self.driven_kwh[-1])
        return least, self.usable_kwh + self.driven_kwh - self.trip_kwh - lowest_start

    def fitted(self, wanted_kwh: np.ndarray, most_kwh: np.ndarray) -> np.ndarray:
        """Amounts near those wanted that add up to what is driven and fit the battery, if any up to `most_kwh` do."""
        needed = np.zeros((len(wanted_kwh) + 1, wanted_kwh.shape[1]))

        def require(at_end: np.ndarray) -> None:
            needed[-1] = at_end
            for stay in reversed(range(len(wanted_kwh))):
                needed[stay] = np.maximum(needed[stay + 1] + self.trip_kwh[stay] - most_kwh[stay], 0.0)

        require(needed[0])
        highest = self.usable_kwh
        for room_kwh, trip_kwh in zip(most_kwh, self.trip_kwh, strict=True):
            highest = np.minimum(highest + room_kwh, self.usable_kwh) - trip_kwh
        start = np.clip(np.mean(self.starts(wanted_kwh), axis=0), needed[0], highest)
        require(start)
        fitted, level, target = np.zeros_like(wanted_kwh), start, start
        for stay, trip_kwh in enumerate(self.trip_kwh):
            full = np.minimum(self.usable_kwh, start + self.driven_kwh[-1] - self.driven_kwh[stay] + trip_kwh)
            leaving = np.minimum(np.maximum(target + wanted_kwh[stay], needed[stay + 1] + trip_kwh), full)
            fitted[stay] = np.clip(leaving - level, 0.0, most_kwh[stay])
            level, target = level + fitted[stay] - trip_kwh, target + wanted_kwh[stay] - trip_kwh
        return fitted


def cheapest_amounts(
    costs: np.ndarray, least: np.ndarray, most: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whole units for each stay, so that their running sum keeps within bounds, at the least cost.

    `costs` are layers by units by stays by cars, and the bounds layers by stays by cars. With two layers, exactly one
    stay takes its cost from the second, and the bounds come from the second layer from there on. That is how one
    unit can be short, so that any total is met exactly. Returns the cost, the units, and the layer of each stay.
    """
    layers, choices, stays, cars = costs.shape
    # A car's running sums are counted from its own least one, so that the arrays are only as long as a battery.
    base = np.maximum(least.min(axis=0), 0)
    rise, widths = np.diff(base, axis=0, prepend=0), np.maximum((most.max(axis=0) - base).max(axis=1), 0) + 1
    reach = np.where(np.isfinite(costs).any(axis=(0, 3)), np.arange(choices)[:, None], 0).max(axis=0) + 1
    best, before, at = np.full((layers, 1, cars), np.inf, dtype=costs.dtype), [], np.arange(cars)
    best[0] = 0.0
    for stay, (width, count) in enumerate(zip(widths.tolist(), reach.tolist(), strict=True)):
        before.append(_shifted(best, rise[stay] + np.arange(1 - count, width)[:, None]))
        earlier = np.moveaxis(sliding_window_view(before[stay], count, axis=1)[..., ::-1], -1, 1)
        own, sums = costs[:, :count, stay, None], base[stay] + np.arange(width)[:, None]
        best = (earlier + own[0]).min(axis=1)
        if layers > 1:
            np.minimum(best[1], (earlier[0] + own[1]).min(axis=0), out=best[1])
        np.putmask(best, (sums < least[:, stay, None]) | (sums > most[:, stay, None]), np.inf)
    position, layer = best[-1].argmin(axis=0), np.full(cars, layers - 1)
    cost, units, is_short = best[-1, position, at], np.zeros((stays, cars), int), np.zeros((stays, cars), int)
    is_found = np.isfinite(cost)
    for stay, count in reversed(list(enumerate(reach.tolist()))):
        reached, own = position * is_found + np.arange(count)[::-1, None], costs[:, :count, stay]
        ways = before[stay][layer, reached, at] + own[0]
        if layers > 1:
            ways = np.vstack([ways, np.where(layer, before[stay][0, reached, at] + own[1], np.inf)])
        is_short[stay], units[stay] = np.divmod(ways.argmin(axis=0) * is_found, count)
        position, layer = position + rise[stay] - units[stay], layer - is_short[stay]
    return cost, units, is_short


def _shifted(costs: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Layers by positions by cars. Each car has positions of its own, and those beyond the array cost infinity."""
    layers, width, cars = costs.shape
    padded = np.concatenate([costs, np.full((layers, 1, cars), np.inf, dtype=costs.dtype)], axis=1)
    rows = np.where((positions < 0) | (positions > width), width, positions)
    return padded.reshape(layers, -1).take(rows * cars + np.arange(cars), axis=1)
