"""What a pool of chargers turns away, for every number of them at once.

If each car takes the first free charger in a fixed order, the first n chargers serve exactly the cars that n alone
would (ordered hunting, as in Kosten's overflow model). So one pass over the sessions gives the losses of every count.
"""

from dataclasses import dataclass, replace
from heapq import heappop, heappush
from itertools import pairwise

import numpy as np
import pandas as pd

from scenario_gen.charging import TIME_TOLERANCE_H, ChargingSessions

# A curve keeps a count only where its loss has fallen to this share, and joins those by chords.
LOSS_STEP = 0.85
NEWTON_STEPS = 12
CHANCE_DEVIATIONS = 1.0


@dataclass(frozen=True)
class Losses:
    """Streams by the count of chargers, from 0 to the count that loses none."""

    kwh: np.ndarray
    """Weighted by what losing it costs, if the sessions have a column `weight_kwh`."""
    cars: np.ndarray

    @classmethod
    def of(cls, streams: list[ChargingSessions]) -> "Losses":
        table, place = _placed(streams)
        counts, is_counted = int(place.max(initial=-1)) + 2, (table["plug_in_h"] >= 0).to_numpy()
        cell = (table["stream"].to_numpy() * counts + place)[is_counted]

        def beyond(weights: np.ndarray | None) -> np.ndarray:
            carried = np.bincount(cell, weights, len(streams) * counts).reshape(len(streams), counts)
            return np.cumsum(carried[:, ::-1], axis=1)[:, ::-1].astype(float)

        return cls(beyond(table.get("weight_kwh", table["energy_kwh"]).to_numpy()[is_counted]), beyond(None))

    def less_chance(self) -> "Losses":
        """For cars that share some of their chargers with others, and so may by chance lose fewer than on their own."""
        kept = (1 - (1 + CHANCE_DEVIATIONS * np.sqrt(self.cars)) / np.maximum(self.cars, 1)).clip(0)
        kept[:, 0] = 1.0
        return Losses(self.kwh * kept, self.cars * kept)

    @property
    def most_cars(self) -> int:
        """That are ever plugged in at once."""
        return self.kwh.shape[1] - 1


def loads_by_place_kw(streams: list[ChargingSessions]) -> list[list[np.ndarray]]:
    """For each stream and each charger of their pool, in the order of hunting: its hourly load."""
    table, place = _placed(streams)
    return [
        [
            replace(own, table=table[(table["stream"] == at) & (place == number)]).demand_kw.to_numpy()
            for number in range(place.max(initial=-1) + 1)
        ]
        for at, own in enumerate(streams)
    ]


def _placed(streams: list[ChargingSessions]) -> tuple[pd.DataFrame, np.ndarray]:
    """The sessions of a pool in order of arrival, with a column `stream`, and the charger that each takes."""
    table = pd.concat([each.table.assign(stream=at) for at, each in enumerate(streams)])
    table = table.sort_values("plug_in_h", kind="stable")
    return table, _first_free(table["plug_in_h"].to_numpy(), table["unplug_h"].to_numpy())


def _first_free(plug_in_h: np.ndarray, unplug_h: np.ndarray) -> np.ndarray:
    """Each car's charger. The cars are in order of arrival."""
    cars = np.arange(len(plug_in_h))
    gone_before = np.maximum(np.searchsorted(plug_in_h + TIME_TOLERANCE_H, unplug_h), cars + 1)
    # A car's number is its arrival, and the complement of that its departure.
    events = np.append(~cars, cars)[np.argsort(np.append(gone_before, cars), kind="stable")]
    free, places = list(range(np.cumsum(np.where(events < 0, -1, 1)).max(initial=0))), [0] * len(cars)
    for event in events.tolist():
        if event < 0:
            heappush(free, places[~event])
        else:
            places[event] = heappop(free)
    return np.array(places, dtype=int)


def notable_counts(lost: np.ndarray) -> np.ndarray:
    """The counts that trace a falling curve closely."""
    counts = [0]
    for count in range(1, len(lost)):
        if lost[counts[-1]] and (
            lost[count] <= LOSS_STEP * lost[counts[-1]] or not lost[min(count + 1, len(lost) - 1)]
        ):
            counts.append(count)
    return np.array(counts)


def queueing_part(lost_share: np.ndarray, demand_kw: np.ndarray, beyond_kw: np.ndarray) -> np.ndarray:
    """For each count, the share of every hour's demand that must be lost to give `lost_share` in all.

    An hour loses `beyond_kw` (counts by hours) in any case, since its mean is more than the chargers can give.
    """
    share = lost_share.copy()
    for _ in range(NEWTON_STEPS):
        queued_kw = share[:, None] * demand_kw
        excess_kwh = np.maximum(queued_kw, beyond_kw).sum(axis=1) - lost_share * demand_kw.sum()
        slope = (queued_kw >= beyond_kw) @ demand_kw
        share = np.maximum(share - np.divide(excess_kwh, slope, out=0 * share, where=slope > 0), 0.0)
    return share


def convex_pieces(counts: np.ndarray, lost: np.ndarray) -> list[tuple[float, float]]:
    """The falling lines of the highest convex function below these points, each as its value at 0 and its slope."""
    hull: list[tuple[float, float]] = []
    for point in zip(counts.tolist(), lost.tolist(), strict=True):
        while len(hull) > 1 and _slope(hull[-2], hull[-1]) >= _slope(hull[-1], point):
            hull.pop()
        hull.append(point)
    slopes = [(start, _slope(start, end)) for start, end in pairwise(hull)]
    return [(value - slope * count, slope) for (count, value), slope in slopes if slope < 0]


def _slope(start: tuple[float, float], end: tuple[float, float]) -> float:
    return (end[1] - start[1]) / (end[0] - start[0])
