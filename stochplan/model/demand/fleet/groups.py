"""Cars that are counted and not told apart: those with the same itineraries, and stays with the same need.

`n` cars that must each charge `k` of some hours can do so exactly if the hours' counts are at most `n` and
add up to `k n`: dealing those hours out in turn then gives no car the same hour twice.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core import quicksum

from stochplan.model.demand.fleet.itineraries import Itinerary, Visit
from stochplan.model.demand.fleet.usage import INTERVALS, PLUGS, SERVICE, SWITCHING, Schedule, Usage
from stochplan.model.stage import Stage, columns_of

# A bus, a charger, some hours, and how many of them each car charges.
Pool = tuple[str, str, tuple[int, ...], int]


@dataclass
class GroupColumns:
    """Where the counts stand in a solution."""

    groups: list[tuple[list[int], tuple[Itinerary, ...], list[int]]] = field(default_factory=list)
    """The cars, their itineraries, and how many take each."""
    intervals: dict[Visit, tuple[list[Visit], list[int]]] = field(default_factory=dict)
    """For a flexible stay, the parts of it that drivers may plug in for, and how many take each."""
    pools: dict[Pool, list[int]] = field(default_factory=dict)

    def schedules(self, solution: np.ndarray) -> dict[int, Schedule]:
        """Of the cars that are served."""
        schedules: dict[int, Schedule] = {}
        visitors: dict[Visit, list[int]] = defaultdict(list)
        pooled: dict[Pool, list[int]] = defaultdict(list)

        def dealt(choices: Any, columns: list[int]) -> list[Any]:
            return [each for each, column in zip(choices, columns, strict=True) for _ in range(round(solution[column]))]

        for cars, itineraries, columns in self.groups:
            for car, itinerary in zip(cars, dealt(itineraries, columns), strict=False):
                schedules[car] = {}
                for visit in itinerary:
                    visitors[visit].append(car)
        for visit, cars in visitors.items():
            taken = dealt(*self.intervals[visit]) if visit in self.intervals else [visit] * len(cars)
            for car, own in zip(cars, taken, strict=True):
                schedules[car] |= dict.fromkeys(own.hours, (own.charger, 0.0))
                for hours, count in own.parts:
                    pooled[own.bus, own.charger, hours, count].append(car)
        for pool, cars in pooled.items():
            for at, hour in enumerate(dealt(pool[2], self.pools[pool])):
                schedules[cars[at % len(cars)]][hour] = (pool[1], 1.0)
        return schedules


def add_groups(
    stage: Stage, usage: Usage, groups: list[tuple[list[int], tuple[Itinerary, ...]]], is_cooperative: bool
) -> tuple[list[Any], GroupColumns]:
    """Returns how many cars of each group are not served."""
    columns, unserved = GroupColumns(), []
    visitors: dict[Visit, list[Any]] = defaultdict(list)
    for cars, itineraries in groups:
        with stage.block():
            unserved.append(stage.whole(len(cars), SERVICE)[0])
            counts = stage.whole(len(cars), PLUGS, len(itineraries))
        stage.equal(quicksum(counts) + unserved[-1], len(cars))
        columns.groups.append((cars, itineraries, columns_of(counts)))
        for itinerary, count in zip(itineraries, counts, strict=True):
            for visit in itinerary:
                visitors[visit].append(count)
    most = sum(len(cars) for cars, _ in groups)
    plugged: dict[Visit, list[Any]] = defaultdict(list)
    for visit, terms in visitors.items():
        if is_cooperative and not visit.is_overnight:
            shorter = _intervals(visit)
            with stage.block(is_shared=True):
                counts = stage.whole(most, INTERVALS, len(shorter))
            stage.equal(quicksum(counts), quicksum(terms))
            columns.intervals[visit] = (shorter, columns_of(counts))
            for each, count in zip(shorter, counts, strict=True):
                plugged[each].append(count)
        else:
            plugged[visit] += terms
    columns.pools = _add_pools(stage, usage, plugged, most)
    return unserved, columns


def _intervals(visit: Visit) -> list[Visit]:
    count, size = visit.parts[0][1], len(visit.hours)
    spans = [visit.hours[start:end] for start in range(size) for end in range(start + count, size + 1)]
    # A car that is plugged in for longer than its one hour only holds a plug.
    return [visit._replace(hours=span, parts=((span, count),)) for span in spans if count > 1 or len(span) == 1]


def _add_pools(stage: Stage, usage: Usage, plugged: dict[Visit, list[Any]], most: int) -> dict[Pool, list[int]]:
    pooled: dict[Pool, list[Any]] = defaultdict(list)
    for visit, terms in plugged.items():
        cars = stage.total(terms)
        usage.add(visit.bus, visit.charger, "plugged", visit.hours, [cars] * len(visit.hours))
        for hours, count in visit.parts:
            pooled[visit.bus, visit.charger, hours, count].append(cars)
    columns = {}
    for pool, terms in pooled.items():
        (bus, charger, hours, count), cars = pool, stage.total(terms)
        if count == len(hours):
            charging = np.full(count, cars, dtype=object)
        else:
            with stage.block(is_shared=True):
                charging = stage.whole(most, SWITCHING, len(hours))
            stage.equal(quicksum(charging), count * cars)
            for variable in charging if count > 1 else ():
                stage.at_most(variable, cars)
        usage.add(bus, charger, "charging", hours, charging)
        usage.add(bus, charger, "power", hours, charging)
        columns[pool] = columns_of(charging)
    return columns
