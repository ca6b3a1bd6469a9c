"""Sessions at a given set of chargers, car by car."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from heapq import heapreplace

import numpy as np
import pandas as pd

from scenario_gen.charging import COLUMNS, TIME_TOLERANCE_H, ChargingSessions, hourly_kw
from scenario_gen.errors import InputError

OUTCOMES = ("served", "none_free", "none_fast_enough")


@dataclass(frozen=True, eq=False)
class Replay:
    """What became of each session. The totals are of those that begin within the hours."""

    table: pd.DataFrame
    """Row by row with the sessions: `outcome` (`served`, `none_free` or `none_fast_enough`), `charger` (numbered
    from 0, the least rated first, or -1), its `rating_kw`, and the `power_kw` drawn. Both are 0 for a lost car."""
    demand_kw: pd.Series
    """The mean power of the served cars in each hour."""
    arrivals: int
    none_free: int
    """Cars that a charger could have served, had it been free."""
    none_fast_enough: int
    """Cars that no charger there can serve within their stay. Without chargers, that is all."""
    lost_kwh: float

    @property
    def lost_share(self) -> float:
        """The share of the cars that were not served."""
        return (self.none_free + self.none_fast_enough) / max(self.arrivals, 1)


def replay_sessions(sessions: ChargingSessions, chargers: Mapping[float, int]) -> Replay:
    """Serve the sessions in order of arrival. `chargers` gives the count for each rating in kW.

    A charger serves one car at a time, at the lower of its rating and the car's power, until the car unplugs, and
    only if the car then gets its energy. A car takes the least rated free charger that serves it. None waits.
    """
    ratings_kw, counts = _checked(chargers)
    plug_in_h, unplug_h, energy_kwh, power_kw = sessions.table[list(COLUMNS)].to_numpy().T
    needed_kw = energy_kwh / np.maximum(unplug_h - plug_in_h + TIME_TOLERANCE_H, TIME_TOLERANCE_H)
    least = np.searchsorted(ratings_kw, np.minimum(needed_kw, power_kw))
    charger = _assign(plug_in_h, unplug_h, least, counts)
    is_served = charger >= 0
    rating_kw = np.zeros(len(charger))
    rating_kw[is_served] = ratings_kw[np.searchsorted(np.cumsum(counts), charger[is_served], side="right")]
    drawn_kw = np.minimum(rating_kw, power_kw)
    outcome = np.where(is_served, 0, np.where(least < len(counts), 1, 2))
    is_counted = plug_in_h >= 0
    _, none_free, none_fast_enough = np.bincount(outcome[is_counted], minlength=len(OUTCOMES)).tolist()
    demand_kw = hourly_kw(len(sessions.hours), plug_in_h[is_served], energy_kwh[is_served], drawn_kw[is_served])
    table = {"outcome": pd.Categorical.from_codes(outcome, OUTCOMES), "charger": charger, "rating_kw": rating_kw}
    return Replay(
        table=pd.DataFrame(table | {"power_kw": drawn_kw}),
        demand_kw=pd.Series(demand_kw, sessions.hours, name="ev_kw"),
        arrivals=int(is_counted.sum()),
        none_free=none_free,
        none_fast_enough=none_fast_enough,
        lost_kwh=float(energy_kwh[is_counted & ~is_served].sum()),
    )


def _assign(plug_in_h: np.ndarray, unplug_h: np.ndarray, least: np.ndarray, counts: list[int]) -> np.ndarray:
    """Each car's charger, or -1. `least` is the position in `counts` of the lowest rating that serves it."""
    heaps, first = [], 0
    for count in counts:  # for each rating, its chargers by the time at which they fall free
        heaps.append([(-math.inf, first + number) for number in range(min(count, len(least)))])
        first += count
    serving = [heaps[lowest:] for lowest in range(len(heaps) + 1)]
    chargers = []
    for start_h, end_h, lowest in zip(
        (plug_in_h + TIME_TOLERANCE_H).tolist(), unplug_h.tolist(), least.tolist(), strict=True
    ):
        for heap in serving[lowest]:
            free_h, charger = heap[0]
            if free_h <= start_h:
                heapreplace(heap, (end_h, charger))
                break
        else:
            charger = -1
        chargers.append(charger)
    return np.array(chargers, dtype=int)


def _checked(chargers: Mapping[float, int]) -> tuple[np.ndarray, list[int]]:
    """The ratings that are there, in rising order, and their counts."""
    for rating_kw, count in chargers.items():
        if not rating_kw > 0:
            raise InputError(f"chargers: the rating {rating_kw} is no power. Give kW above 0.")
        if not (0 <= count < math.inf and count == int(count)):
            raise InputError(f"chargers: there are {count} of {rating_kw:g} kW. Give a whole number, 0 or more.")
    present = sorted(rating_kw for rating_kw, count in chargers.items() if count)
    return np.array(present, dtype=float), [int(chargers[rating_kw]) for rating_kw in present]
