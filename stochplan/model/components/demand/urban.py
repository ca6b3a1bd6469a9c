"""Spots for the drivers who choose each site (Cui et al., equations 2c, 15 and 23)."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from scenario_gen.choice import Provider, site_shares
from stochplan.case.urban import Urban
from stochplan.errors import InputError, suggest
from stochplan.model.components.assets.stations import (
    Station,
    add_station,
    draw_charging,
    given_chargers,
    leave_unserved,
    station_sites,
    station_table,
)
from stochplan.model.components.demand.roads import CoupledRoads, add_roads
from stochplan.model.components.sites import find_buses
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import Findings, Operation


@dataclass(frozen=True)
class _Need:
    """What one provider must be able to serve in one area."""

    area: str
    charger: str
    sites: list[int]
    cars_per_spot_hour: np.ndarray
    cars_per_hour: np.ndarray
    """By period."""


def add_urban_demand(model: Builder, table: Urban) -> list[Station]:
    sites, chargers = station_sites(model), station_table(model).chargers
    buses = [site.bus for site in sites]
    roads = add_roads(model, table.roads) if table.roads else None
    providers = _providers(model, table)
    most_spots = {
        name: [
            max(min(site.terms.max_chargers, each.max_per_site), given_chargers(model, site.name)[name][1])
            for site in sites
        ]
        for name, each in chargers.items()
    }
    can_have_spots = np.any(list(most_spots.values()), axis=0)
    shares = np.zeros((len(providers), len(sites)))
    offered = can_have_spots if can_have_spots.any() else ~can_have_spots  # with none, the plan says what is short
    shares[:, offered] = model.inputs.once("choice", partial(_shares, model, table, providers, buses, offered, roads))
    needs = _needs(model, table, providers, buses, shares * table.cars_per_hour)
    # Every spot draws power, which can ease an upper voltage limit or earn a negative price. So no count is capped.
    stations = [add_station(model, site) for site in sites]
    for need in needs:
        _require(model, need, stations, most_spots[need.charger])
    _draw(model, table, stations)
    demand = pd.DataFrame(
        shares.T * table.cars_per_hour, pd.Index([site.name for site in sites], name="location"), list(providers)
    )
    demand = demand.rename_axis(columns="provider").stack().rename("cars_per_hour").reset_index()
    model.inspections.append(partial(_inspect, demand, needs, stations))
    return stations


def _providers(model: Builder, table: Urban) -> dict[str, Provider]:
    chargers = station_table(model).chargers
    for name in table.providers.keys() - chargers.keys():
        raise InputError(f"ev.providers.{name}: there is no such type in stations.chargers. {suggest(name, chargers)}")
    return {
        name: Provider(
            table.energy_per_charge_kwh / (charger.rating_kw * table.efficiency),
            **(table.providers[name].model_dump() if name in table.providers else {}),
        )
        for name, charger in chargers.items()
    }


def _shares(
    model: Builder,
    table: Urban,
    providers: dict[str, Provider],
    buses: list[int],
    offered: np.ndarray,
    roads: CoupledRoads | None,
) -> np.ndarray:
    """Providers by the sites that are `offered`."""
    appeal = np.zeros(len(buses))
    for name, amenity in table.amenities.items():
        has_it = np.isin(buses, find_buses(model.inputs, amenity.sites, f"ev.amenities.{name}.sites"))
        if not has_it.any():
            raise InputError(f"ev.amenities.{name}.sites: none is a station site. List some that are.")
        appeal += amenity.weight * has_it
    choose = partial(site_shares, list(providers.values()), appeal[offered], table.incomes)
    if roads is None:
        return choose()
    nodes, access_km = roads.node_of_buses(np.array(buses)[offered].tolist())
    return choose(
        trips=roads.trips,
        distance_km=roads.network.distance_km,
        site_nodes=nodes,
        access_km=access_km,
        near_km=table.near_km,
    )


def _needs(
    model: Builder, table: Urban, providers: dict[str, Provider], buses: list[int], cars_per_hour: np.ndarray
) -> list[_Need]:
    """A spot at an area's most chosen site is always busy, and one elsewhere in proportion to its demand."""
    areas = {"all": (list(range(len(buses))), 1.0)} if not table.areas else {}
    for name, area in table.areas.items():
        own = find_buses(model.inputs, area.sites, f"ev.areas.{name}.sites")
        areas[name] = (np.flatnonzero(np.isin(buses, own)).tolist(), area.serviceability)
        if not areas[name][0]:
            raise InputError(f"ev.areas.{name}.sites: none is a station site. List some that are.")
    for at in sorted(set(range(len(buses))) - {site for members, _ in areas.values() for site in members}):
        raise InputError(
            f"stations.sites: bus '{model.grid.buses[buses[at]].name}' is in no area. Add it to one in ev.areas."
        )
    growth = model.horizon.highest_growth("ev")
    return [
        _Need(
            area,
            name,
            members,
            demand[members] / demand[members].max() / provider.charging_time_h,
            level * demand[members].sum() * growth,
        )
        for area, (members, level) in areas.items()
        for (name, provider), demand in zip(providers.items(), cars_per_hour, strict=True)
        if demand[members].any()
    ]


def _require(model: Builder, need: _Need, stations: list[Station], most_by_site: list[float]) -> None:
    own = [stations[site] for site in need.sites]
    rule = f"ev: the {need.charger} spots in area '{need.area}' fall {{amount}} cars an hour short"
    model.plan.at_most(need.cars_per_hour, _served(need, stations), rule + "; allow more spots or sites, or build more")
    # Whole numbers meet these anyway. They keep the relaxation from opening a fraction of a station.
    largest = np.sort(need.cars_per_spot_hour * np.array(most_by_site)[need.sites])[::-1]
    fewest = np.searchsorted(np.cumsum(largest), need.cars_per_hour * (1 - 1e-9)) + (need.cars_per_hour > 0)
    if fewest.max() <= len(own) and not model.adjustments.any_plan:
        model.plan.at_most(fewest.astype(float), sum(station.is_open for station in own))


def _served(need: _Need, stations: list[Station]) -> np.ndarray:
    rates = need.cars_per_spot_hour.tolist()
    return np.sum(
        [rate * stations[site].chargers[need.charger] for site, rate in zip(need.sites, rates, strict=True)], axis=0
    )


def _draw(model: Builder, table: Urban, stations: list[Station]) -> None:
    values = model.inputs.series(table.utilisation, "ev.utilisation", lowest=0.0)
    if values.max() > 1:
        raise InputError(f"ev.utilisation: reaches {values.max():g}, but is a share of 1. Add normalise = true.")
    utilisation = model.profile("ev_utilisation", values, "ev_of_highest")
    peak_mw_per_kw = utilisation.highest / KW_PER_MW
    for station in stations:
        asked_mw = utilisation.steps * model.link(station.capacity_kw / KW_PER_MW, station.most_kw / KW_PER_MW)
        drawn_mw = asked_mw - leave_unserved(model, station.name, asked_mw)
        most_mw, hourly_mw = station.most_kw * peak_mw_per_kw, utilisation.steps * (station.most_kw / KW_PER_MW)
        draw_charging(model, station.name, station.bus, drawn_mw, most_mw, hourly_mw=hourly_mw)


def _inspect(demand: pd.DataFrame, needs: list[_Need], stations: list[Station], operation: Operation) -> Findings:
    rows = [
        {
            **place,
            "area": need.area,
            "provider": need.charger,
            "needed_cars_per_hour": needed,
            "served_cars_per_hour": served,
        }
        for need in needs
        for node, (needed, served) in enumerate(
            zip(need.cars_per_hour, operation.planned(_served(need, stations)), strict=True)
        )
        for place in operation.horizon.places(node)
    ]
    return Findings(tables={"site_demand": demand, "serviceability": pd.DataFrame(rows)})
