"""Sessions at a given set of chargers, car by car."""

import math
from collections.abc import Collection, Mapping, Sequence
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
    return replay_zones(sessions, np.zeros(len(sessions), dtype=int), [({0}, chargers)])


def replay_zones(
    sessions: ChargingSessions, zone: np.ndarray, stations: Sequence[tuple[Collection[int], Mapping[float, int]]]
) -> Replay:
    """The same where each session has a `zone`, numbered from 0, and each station serves some zones.

    Of two chargers of one rating, a car takes the one that serves fewer zones.
    """
    banks = sorted(
        ((rating_kw, zones, count) for zones, chargers in stations for rating_kw, count in _checked(chargers)),
        key=lambda bank: (bank[0], len(bank[1]), sorted(bank[1])),
    )
    ratings_kw, counts = np.array([bank[0] for bank in banks], dtype=float), [bank[2] for bank in banks]
    plug_in_h, unplug_h, energy_kwh, power_kw = sessions.table[list(COLUMNS)].to_numpy().T
    needed_kw = energy_kwh / np.maximum(unplug_h - plug_in_h + TIME_TOLERANCE_H, TIME_TOLERANCE_H)
    kind = zone * (len(banks) + 1) + np.searchsorted(ratings_kw, np.minimum(needed_kw, power_kw))
    serving = [
        [at for at in range(least, len(banks)) if own in banks[at][1]]
        for own in range(zone.max(initial=0) + 1)
        for least in range(len(banks) + 1)
    ]
    charger = _assign(plug_in_h, unplug_h, kind, serving, counts)
    is_served = charger >= 0
    rating_kw = np.zeros(len(charger))
    rating_kw[is_served] = ratings_kw[np.searchsorted(np.cumsum(counts), charger[is_served], side="right")]
    drawn_kw = np.minimum(rating_kw, power_kw)
    outcome = np.where(is_served, 0, np.where(np.array(list(map(bool, serving)))[kind], 1, 2))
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


def _assign(
    plug_in_h: np.ndarray, unplug_h: np.ndarray, kind: np.ndarray, serving: list[list[int]], counts: list[int]
) -> np.ndarray:
    """Each car's charger, or -1. `serving` has, for each `kind` of car, the positions in `counts` that it may take."""
    heaps, first = [], 0
    for count in counts:  # for each bank, its chargers by the time at which they fall free
        heaps.append([(-math.inf, first + number) for number in range(min(count, len(kind)))])
        first += count
    choices = [[heaps[at] for at in banks] for banks in serving]
    chargers = []
    for start_h, end_h, own in zip(
        (plug_in_h + TIME_TOLERANCE_H).tolist(), unplug_h.tolist(), kind.tolist(), strict=True
    ):
        for heap in choices[own]:
            free_h, charger = heap[0]
            if free_h <= start_h:
                heapreplace(heap, (end_h, charger))
                break
        else:
            charger = -1
        chargers.append(charger)
    return np.array(chargers, dtype=int)


def _checked(chargers: Mapping[float, int]) -> list[tuple[float, int]]:
    """The ratings that are there, with their counts."""
    for rating_kw, count in chargers.items():
        if not rating_kw > 0:
            raise InputError(f"chargers: the rating {rating_kw} is no power. Give kW above 0.")
        if not (0 <= count < math.inf and count == int(count)):
            raise InputError(f"chargers: there are {count} of {rating_kw:g} kW. Give a whole number, 0 or more.")
    return [(rating_kw, int(count)) for rating_kw, count in chargers.items() if count]
