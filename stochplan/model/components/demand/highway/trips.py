"""Every trip with every kind of car, and the stops among which it must choose."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from scenario_gen.traffic import charging_hours, critical_stretches, delay_shares, smallest_sets
from stochplan.case.highway import Highway
from stochplan.errors import InputError
from stochplan.model.components.demand.roads import CoupledRoads

MAX_STOP_OPTIONS = 300_000
MAX_TRAVEL_HOURS = 48
TRIPS_NAMED = 8


@dataclass(frozen=True)
class Trip:
    path: list[int]
    along_km: np.ndarray
    vehicle: str
    per_day: float


class Leg(NamedTuple):
    """The way to a stop."""

    since: int | None
    """The stop before. None if there is none, or if the energy does not depend on it."""
    to: int


@dataclass
class Choice:
    """Trips that stop alike."""

    name: str
    stretches: list[tuple[int, ...]]
    """Each must hold a stop."""
    trips: list[Trip] = field(default_factory=list)
    loads: dict[Leg, dict[int, float]] = field(default_factory=lambda: defaultdict(lambda: defaultdict(float)))
    """The spots that the stop after a leg occupies in the mean hour, by the hours since departure."""

    @property
    def nodes(self) -> list[int]:
        """At which it may stop."""
        return list(dict.fromkeys(leg.to for leg in self.loads))


def find_choices(table: Highway, roads: CoupledRoads, candidates: set[int], spot_kw: float) -> list[Choice]:
    """The trips that need a stop. Raises InputError with those that no choice of stations can serve."""
    names, stranded, options = roads.network.nodes, [], 0
    choices: dict[object, Choice] = {}
    for trip in _trips(table, roads):
        car = table.vehicles[trip.vehicle]
        name = f"{names[trip.path[0]]}>{names[trip.path[-1]]} {trip.vehicle}"
        inside = critical_stretches(trip.along_km, car.range_km, table.entry_km, table.exit_km)
        stretches = [tuple(trip.path[at] for at in each if trip.path[at] in candidates) for each in inside]
        if () in stretches:
            stranded.append(_why_stranded(trip, inside[stretches.index(())], names, car.range_km))
        if stranded or not stretches:
            continue
        stretches = smallest_sets(stretches)
        nodes = set().union(*stretches)
        at_km = {node: km for node, km in zip(trip.path, trip.along_km.tolist(), strict=True) if node in nodes}
        key = (trip.vehicle, frozenset(map(frozenset, stretches)), tuple(at_km) * (table.stop_energy == "refill"))
        choice = choices.setdefault(key if table.share_stops else name, Choice(name, stretches))
        options += len(nodes) * (not choice.trips)
        if options > MAX_STOP_OPTIONS:
            raise InputError(
                f"ev: the trips have more than {MAX_STOP_OPTIONS:,} possible stops. "
                "Raise site_spacing_km, set share_stops = true, or drop the rarest trips."
            )
        choice.trips.append(trip)
        for leg, used_km in _legs(table, choice, at_km, car.range_km):
            load = trip.per_day / 24 * charging_hours(used_km, car.consumption_kwh_per_km, spot_kw, table.efficiency)
            for delay, share in delay_shares(at_km[leg.to] / table.speed_km_h):
                choice.loads[leg][delay] += load * share
    if stranded:
        more = len(stranded) - TRIPS_NAMED
        raise InputError(*stranded[:TRIPS_NAMED], *[f"ev: {more:,} more trips cannot be served."] * (more > 0))
    return list(choices.values())


def _legs(table: Highway, choice: Choice, at_km: dict[int, float], range_km: float) -> Iterator[tuple[Leg, float]]:
    """Those that end in the first stretch without a stop so far, each with the range that its stop puts back."""
    if table.stop_energy == "whole_range":
        yield from ((Leg(None, node), range_km) for node in at_km)
        return
    place = {node: at for at, node in enumerate(at_km)}
    spans = [(min(map(place.__getitem__, each)), max(map(place.__getitem__, each))) for each in choice.stretches]
    nodes = list(at_km)
    for at, since in enumerate([None, *nodes]):
        first, last = min((span for span in spans if span[0] >= at), default=(0, -1))
        since_km = -table.entry_km if since is None else at_km[since]
        yield from ((Leg(since, node), at_km[node] - since_km) for node in nodes[first : last + 1])


def overstated_energy_share(table: Highway, choices: Sequence[Choice], stops: Sequence[Collection[int]]) -> float:
    """By how much the energy of a whole range at every stop exceeds what the cars have used since they were full.

    `stops` holds the nodes at which each choice stops. A car that fills up each time has, by its last stop, taken
    the energy of all the way there.
    """
    booked_kwh = used_kwh = 0.0
    for choice, nodes in zip(choices, stops, strict=True):
        for trip in choice.trips:
            car = table.vehicles[trip.vehicle]
            at_km = [km for node, km in zip(trip.path, trip.along_km.tolist(), strict=True) if node in nodes]
            kwh_per_km = trip.per_day * car.consumption_kwh_per_km
            booked_kwh += kwh_per_km * car.range_km * len(at_km)
            used_kwh += kwh_per_km * (table.entry_km + at_km[-1]) if at_km else 0.0
    return booked_kwh / used_kwh - 1 if used_kwh else 0.0


def _trips(table: Highway, roads: CoupledRoads) -> Iterator[Trip]:
    network = roads.network
    per_day = roads.trips * (table.trips_per_day / roads.trips.sum() if table.trips_per_day else 1.0)
    shares = sum(car.share for car in table.vehicles.values())
    for origin, destination in np.argwhere(per_day > 0).tolist():
        path = network.path(origin, destination)
        along_km = np.cumsum([0.0, *(network.links_km[link] for link in pairwise(path))])
        if along_km[-1] > MAX_TRAVEL_HOURS * table.speed_km_h:
            raise InputError(
                f"ev.roads: the {along_km[-1]:,.0f} km from {network.nodes[origin]} to {network.nodes[destination]} "
                f"take more than {MAX_TRAVEL_HOURS} hours. Check km_per_unit."
            )
        for name, car in table.vehicles.items():
            yield Trip(path, along_km, name, float(per_day[origin, destination]) * car.share / shares)


def _why_stranded(trip: Trip, stretch: range, names: tuple[str, ...], range_km: float) -> str:
    start = names[trip.path[stretch.start - 1]] if stretch.start else "its start, entry_km before the network,"
    end = names[trip.path[stretch.stop]] if stretch.stop < len(trip.path) else "its end, exit_km past the network,"
    return (
        f"ev: no choice of stations serves the trip from {names[trip.path[0]]} to {names[trip.path[-1]]} by "
        f"'{trip.vehicle}': between {start} and {end} lie more than {range_km:g} km without a candidate site. "
        "Lower site_spacing_km, or allow stations there."
    )
