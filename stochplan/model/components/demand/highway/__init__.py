"""Fast charging along highways (Zhang et al.): the plan says where every trip stops."""

from collections import defaultdict
from functools import partial

import numpy as np
import pandas as pd

from scenario_gen.traffic import critical_hours, default_departures
from stochplan.case.highway import Highway
from stochplan.errors import InputError
from stochplan.inputs.study import Inputs
from stochplan.model.components.assets.stations import (
    Station,
    draw_charging,
    given_chargers,
    leave_unserved,
    station_table,
)
from stochplan.model.components.demand.highway.service import Offered, add_sized_station, report_service
from stochplan.model.components.demand.highway.sites import road_sites
from stochplan.model.components.demand.highway.trips import Choice, Leg, find_choices, overstated_energy_share
from stochplan.model.components.demand.roads import add_roads
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import Findings, Operation


def add_highway_demand(model: Builder, table: Highway) -> list[Station]:
    inputs, chargers = model.inputs, station_table(model).chargers
    if len(chargers) > 1:
        raise InputError("stations.chargers: highway demand has one charging time for each car. Keep one type.")
    spot_kw = next(iter(chargers.values())).rating_kw
    roads = add_roads(model, table.roads, table.site_spacing_km)
    sites = road_sites(model, table, roads)
    for site in sites.values():  # what exists where no trip can stop has nothing to do, but is no error
        given_chargers(model, site.name)
        model.given.take(model.given.at("substation", site.name))
    choices = inputs.once("highway choices", partial(find_choices, table, roads, set(sites), spot_kw))
    if not choices:
        inputs.warn("Every trip is within the range of every car, so no station is needed.")
        return []
    delays = 1 + max(delay for choice in choices for loads in choice.loads.values() for delay in loads)
    traffic = np.column_stack([np.roll(_departures(inputs, table), delay) for delay in range(delays)])
    peaks = inputs.once("highway peaks", partial(critical_hours, traffic))
    stops = [_choose_stops(model, choice, roads.network.nodes) for choice in choices]
    passing = defaultdict(list)
    for choice, stop in zip(choices, stops, strict=True):
        ways = defaultdict(list)
        for leg, is_taken in _take_legs(model, table, choice, stop).items():
            ways[leg.to].append((is_taken, choice.loads[leg]))
        for node, own in ways.items():
            passing[node].append((stop[node], own))
    stations: list[tuple[Station, Offered]] = []
    for node in sorted(passing):
        offered = Offered.of(model, [ways for _, ways in passing[node]], delays)
        station = add_sized_station(model, table, sites[node], offered, peaks, node in roads.network.added)
        for stops_here, _ in passing[node]:
            model.plan.at_most(stops_here, station.is_open, f"stop at {station.name}: there is no station")
        stations.append((station, offered))
    _draw_power(model, stations, traffic, spot_kw)
    model.inspections.append(partial(report_service, table.service_level, stations, traffic))
    model.inspections.append(partial(_report_stops, choices, stops, roads.network.nodes))
    model.inspections.append(partial(_report_energy, table, choices, stops))
    return [station for station, _ in stations]


def _departures(inputs: Inputs, table: Highway) -> np.ndarray:
    """In each hour, relative to the mean hour."""
    if table.departures is None:
        values = default_departures(inputs.wall_hours)
    else:
        values = inputs.series(table.departures, "ev.departures", lowest=0.0)
    if not values.any():
        raise InputError("ev.departures: is 0 in every hour of the study. Give some hour a weight.")
    return np.asarray(values / values.mean())


def _choose_stops(model: Builder, choice: Choice, names: tuple[str, ...]) -> dict[int, np.ndarray]:
    """Equation 9. Stops are not built, so each period chooses its own."""
    stops = {node: model.decide("stop", names[node], choice.name, np.inf, implied=True) for node in choice.nodes}
    for variable in np.ravel(list(stops.values())):
        variable.setub(1.0)
    for stretch in choice.stretches:
        where = ", ".join(names[node] for node in stretch)
        rule = f"trip {choice.name}: runs empty without a stop at {'one of ' * (len(stretch) > 1)}{where}"
        model.plan.at_most(1.0, sum(stops[node] for node in stretch), rule)
    return stops


def _take_legs(model: Builder, table: Highway, choice: Choice, stops: dict[int, np.ndarray]) -> dict[Leg, np.ndarray]:
    """A flow of one car along the legs, which whole stops leave only one way."""
    if table.stop_energy == "whole_range":
        return {leg: stops[leg.to] for leg in choice.loads}
    arriving, leaving = defaultdict(list), defaultdict(list)
    for leg in choice.loads:
        arriving[leg.to].append(leg)
    taken = {
        leg: stops[leg.to] if len(arriving[leg.to]) == 1 else model.plan.variable(0.0, 1.0) for leg in choice.loads
    }
    for leg, is_taken in taken.items():
        leaving[leg.since].append(is_taken)
    rule = f"trip {choice.name}: has a stop that it does not need. Delete it, or all stops"
    for node, legs in arriving.items():
        if len(legs) > 1:
            model.plan.equal(stops[node], sum(taken[leg] for leg in legs), rule)
    for since, own in leaving.items():
        model.plan.equal(sum(own), 1.0 if since is None else stops[since], rule)
    return taken


def _draw_power(model: Builder, stations: list[tuple[Station, Offered]], traffic: np.ndarray, spot_kw: float) -> None:
    """Equations 21 and 22. The grid sees only the sum at each bus, which keeps the links few."""
    profiles = [model.profile(f"ev_traffic:{delay}h", values, "ev") for delay, values in enumerate(traffic.T)]
    spot_mw = spot_kw / KW_PER_MW
    for bus in sorted({station.bus for station, _ in stations}):
        own = [(station, offered) for station, offered in stations if station.bus == bus]
        most = spot_mw * sum((offered.most for _, offered in own), np.zeros(len(profiles)))
        demand_mw = sum(
            profiles[delay].steps * model.link(spot_mw * sum(each.by_delay[delay] for _, each in own), most[delay])
            for delay in np.flatnonzero(most)
        )
        name, served_mw = model.grid.buses[bus].name, model.operation.variable()
        model.operation.equal(served_mw + leave_unserved(model, name), demand_mw)
        capacity_mw = sum(station.most_kw for station, _ in own) / KW_PER_MW
        hourly_mw = sum(profile.steps * float(each) for profile, each in zip(profiles, most, strict=True))
        most_mw = min(capacity_mw, most.sum() * profiles[0].highest)
        draw_charging(model, name, bus, served_mw, most_mw, hourly_mw=hourly_mw)


def _report_energy(
    table: Highway, choices: list[Choice], stops: list[dict[int, np.ndarray]], operation: Operation
) -> Findings:
    """For the last period's stops."""
    nodes = [{node for node, each in stop.items() if operation.planned(each)[-1] > 0.5} for stop in stops]
    share = overstated_energy_share(table, choices, nodes) if table.stop_energy == "whole_range" else 0.0
    return Findings(figures={"stop_energy_overstated_share": share})


def _report_stops(
    choices: list[Choice], stops: list[dict[int, np.ndarray]], names: tuple[str, ...], operation: Operation
) -> Findings:
    rows = [
        (*place.values(), names[trip.path[0]], names[trip.path[-1]], trip.vehicle, trip.per_day, names[node], km)
        for choice, stop in zip(choices, stops, strict=True)
        for trip in choice.trips
        for node, km in zip(trip.path, trip.along_km.tolist(), strict=True)
        if node in stop
        for chosen_at in np.flatnonzero(operation.planned(stop[node]) > 0.5).tolist()
        for place in operation.horizon.places(chosen_at)
    ]
    columns = [
        *operation.horizon.places(0)[0],
        "origin",
        "destination",
        "vehicle",
        "trips_per_day",
        "location",
        "after_km",
    ]
    return Findings(tables={"stops": pd.DataFrame(rows, columns=columns).sort_values("period", kind="stable")})
