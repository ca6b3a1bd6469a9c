"""Charging stations: sites, their chargers and their connection lines."""

import math
from dataclasses import dataclass

import numpy as np

from stochplan.case.assets import Stations, StationSite
from stochplan.errors import InputError
from stochplan.model.builder import KW_PER_MW, Builder
from stochplan.model.declarations import Box, Injection
from stochplan.model.shapes import reactive_ratio
from stochplan.model.sites import Site, find_sites
from stochplan.model.stage import Expr

UNSERVED_EV = "unserved_ev"


@dataclass(frozen=True)
class Station:
    """A candidate station. The arrays hold what is in service in each period."""

    name: str
    bus: int
    is_open: np.ndarray
    chargers: dict[str, np.ndarray]
    capacity_kw: np.ndarray
    most_kw: float


def station_table(model: Builder) -> Stations:
    assert model.case.stations
    return model.case.stations


def station_sites(model: Builder) -> list[Site[StationSite]]:
    table = station_table(model)
    return find_sites(model.inputs, table.sites, table.at, table, StationSite, "stations")


def add_station(model: Builder, site: Site[StationSite], useful_kw: float = math.inf) -> Station:
    """A station with its costs. No best plan has a whole charger more than `useful_kw` there."""
    table, terms, bus_name = station_table(model), site.terms, model.grid.buses[site.bus].name
    if model.adjustments.any_plan:
        useful_kw = math.inf
    opened = model.decide("station", site.name, "", 1, implied=True, bus=bus_name)
    is_open = np.cumsum(opened)
    chargers, added_kw, price = {}, 0.0, 0.0
    most_kw = 0.0
    for name, charger in table.chargers.items():
        most = min(charger.max_per_site, terms.max_chargers, np.ceil(useful_kw / charger.rating_kw))
        added = model.decide("charger", site.name, name, most, bus=bus_name, unit_kw=charger.rating_kw)
        chargers[name] = np.cumsum(added)
        model.plan.at_most(chargers[name], most * is_open, f"charger {name} at {site.name}: there is no station")
        added_kw = added_kw + charger.rating_kw * added
        price = price + (charger.cost + terms.extra_cost_per_charger) * added
        most_kw += most * charger.rating_kw
    largest_kw = max(charger.rating_kw for charger in table.chargers.values())
    most_kw = min(most_kw, terms.max_chargers * largest_kw, useful_kw + largest_kw)
    capacity_kw = np.cumsum(added_kw)
    if len(chargers) > 1:
        rule = f"stations.max_chargers: {site.name} has {{amount}} chargers too many"
        model.plan.at_most(sum(chargers.values()), terms.max_chargers * is_open, rule)
        model.plan.at_most(capacity_kw / KW_PER_MW, most_kw / KW_PER_MW * is_open)
    model.invest("stations", terms.cost * opened)
    model.invest("chargers", price)
    if table.upkeep_share_per_year:
        model.maintain("station_upkeep", np.cumsum(terms.cost * opened + price) * table.upkeep_share_per_year)
    if per_kva := table.connection_cost_per_kva_km * terms.connection_km:
        model.invest("connection_lines", per_kva * (terms.connection_base_kva * opened + added_kw))
    return Station(site.name, site.bus, is_open, chargers, capacity_kw, most_kw)


def draw_charging(model: Builder, location: str, bus: int, power_mw: Expr, most_mw: float, total_mw: float) -> None:
    """Charging power at a bus, for demand models that do not tell the types of charger apart."""
    factors = {charger.power_factor for charger in station_table(model).chargers.values()}
    if len(factors) > 1:
        raise InputError("stations.chargers: only fleet demand tells power factors apart. Give all types the same.")
    ratio = reactive_ratio(factors.pop())
    reactive = power_mw * ratio if ratio else 0.0
    box = Box(0.0, most_mw, 0.0, most_mw * ratio)
    model.inject(Injection("ev", location, bus, power_mw, reactive, box, is_load=True, total_mw=total_mw))


def leave_unserved(model: Builder, location: str, most_mw: Expr = np.inf) -> np.ndarray:
    """Charging power that is asked for and not delivered, at its price."""
    assert model.case.ev
    unserved_mw = model.operation.variable(0.0, most_mw)
    model.operation.cost(UNSERVED_EV, unserved_mw * (model.case.ev.unserved_cost_per_kwh * KW_PER_MW))
    model.record(f"{UNSERVED_EV}_kw", location, unserved_mw * KW_PER_MW)
    return unserved_mw
