"""Charging stations: sites, their chargers and their connection lines."""

import math
from dataclasses import dataclass

import numpy as np

from stochplan.case.assets import Stations, StationSite
from stochplan.errors import InputError
from stochplan.model.components.sites import Site, find_sites
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import Box, Injection
from stochplan.model.core.shapes import reactive_ratio
from stochplan.model.core.stage import Expr

UNSERVED_EV = "unserved_ev"
# The part of that which finds no free charger.
TURNED_AWAY = "turned_away"


@dataclass(frozen=True)
class Station:
    """A candidate station. The arrays hold what is in service at each node."""

    name: str
    bus: int
    is_open: np.ndarray
    chargers: dict[str, np.ndarray]
    capacity_kw: np.ndarray
    capacity_kva: np.ndarray
    most_kw: float
    """The most that any plan can have."""
    useful_kw: float
    """The most that this model lets a plan have, which is less where more could not pay."""
    existing_kva: float
    most_by_type: dict[str, float]
    """The most chargers that this model lets a plan have."""

    def most_chargers(self, types: list[str]) -> float:
        return sum(self.most_by_type[name] for name in types)


def station_table(model: Builder) -> Stations:
    assert model.case.stations
    return model.case.stations


def station_sites(model: Builder) -> list[Site[StationSite]]:
    table, given = station_table(model), model.given.locations("station", "charger")
    return find_sites(model.inputs, table.sites, table.at, table, StationSite, "stations", given)


def existing_station(model: Builder, location: str) -> float:
    """1 if a station is there already, which its chargers imply."""
    rows = model.given.at("station", location) + model.given.at("charger", location)
    return float(any(row.is_existing for row in rows))


def given_chargers(model: Builder, location: str) -> dict[str, tuple[float, float]]:
    """By type: how many exist, and how many exist or are committed."""
    chargers = station_table(model).chargers
    model.given.take(model.given.at("station", location))
    return {name: model.given.count("charger", location, name, len(chargers) == 1) for name in chargers}


def add_station(
    model: Builder, site: Site[StationSite], needed_kw: float = math.inf, most_cars: float = math.inf
) -> Station:
    """A station with its costs. Capacity beyond `needed_kw`, and a charger beyond `most_cars`, must be of no use.

    A plan with a whole new charger more than that then gets no dearer without its latest one, so it is left out.
    """
    table, terms, bus_name = station_table(model), site.terms, model.grid.buses[site.bus].name
    given, exists = given_chargers(model, site.name), existing_station(model, site.name)
    given_kw = sum(count * table.chargers[name].rating_kw for name, (_, count) in given.items())
    most_chargers = max(terms.max_chargers, sum(count for _, count in given.values()))
    needed_kw, most_cars = (math.inf, math.inf) if model.adjustments.any_plan else (needed_kw, most_cars)
    opened = model.decide("station", site.name, "", 1 - exists, implied=True, bus=bus_name)
    is_open = model.in_service(opened) + exists
    chargers, added_kw, added_kva, price = {}, 0.0, 0.0, 0.0
    most_kw = existing_kw = existing_kva = existing_price = 0.0
    most_by_type = {}
    for name, charger in table.chargers.items():
        (existing, decided), unit_price = given[name], charger.cost + terms.extra_cost_per_charger
        allowed = max(min(charger.max_per_site, most_chargers), decided)
        most = most_by_type[name] = min(allowed, decided + np.ceil(needed_kw / charger.rating_kw), decided + most_cars)
        added = model.decide("charger", site.name, name, most - existing, bus=bus_name, unit_kw=charger.rating_kw)
        chargers[name] = model.in_service(added) + existing
        model.plan.at_most(chargers[name], most * is_open, f"charger {name} at {site.name}: there is no station")
        added_kw = added_kw + charger.rating_kw * added
        added_kva = added_kva + charger.rating_kw / charger.power_factor * added
        price = price + unit_price * added
        model.invest("chargers", unit_price * added, charger.life_years)
        most_kw += allowed * charger.rating_kw
        existing_kw += existing * charger.rating_kw
        existing_kva += existing * charger.rating_kw / charger.power_factor
        existing_price += existing * unit_price
    largest_kw = max(charger.rating_kw for charger in table.chargers.values())
    most_kw = min(most_kw, most_chargers * largest_kw)
    useful_kw = min(most_kw, given_kw + needed_kw + largest_kw)
    capacity_kw, capacity_kva = model.in_service(added_kw) + existing_kw, model.in_service(added_kva) + existing_kva
    if len(chargers) > 1:
        rule = f"stations.max_chargers: {site.name} has {{amount}} chargers too many"
        model.plan.at_most(sum(chargers.values()), most_chargers * is_open, rule)
        model.plan.at_most(capacity_kw / KW_PER_MW, useful_kw / KW_PER_MW * is_open)
    model.invest("stations", terms.cost * opened, terms.life_years)
    if table.upkeep_share_per_year:
        worth = terms.cost * is_open + model.in_service(price) + existing_price
        model.maintain("station_upkeep", worth * table.upkeep_share_per_year)
    if per_kva := table.connection_cost_per_kva_km * terms.connection_km:
        model.invest("connection_lines", per_kva * (terms.connection_base_kva * opened + added_kva), terms.life_years)
    return Station(
        site.name,
        site.bus,
        is_open,
        chargers,
        capacity_kw,
        capacity_kva,
        most_kw,
        useful_kw,
        existing_kva,
        most_by_type,
    )


def draw_charging(
    model: Builder,
    location: str,
    bus: int,
    power_mw: Expr,
    most_mw: float,
    total_mw: float = np.inf,
    *,
    hourly_mw: Expr | None = None,
    hourly_total_mw: Expr | None = None,
) -> None:
    """Charging power at a bus, for demand models that do not tell the types of charger apart.

    `hourly_mw` and `hourly_total_mw` are bounds like `most_mw` and `total_mw` that follow the hour.
    """
    factors = {charger.power_factor for charger in station_table(model).chargers.values()}
    if len(factors) > 1:
        raise InputError("stations.chargers: only fleet demand tells power factors apart. Give all types the same.")
    ratio = reactive_ratio(factors.pop())
    reactive = power_mw * ratio if ratio else 0.0
    box, hourly_mw = Box(0.0, most_mw, 0.0, most_mw * ratio), most_mw if hourly_mw is None else hourly_mw
    hourly = (0.0, hourly_mw, 0.0, hourly_mw * ratio)
    model.inject(Injection("ev", location, bus, power_mw, reactive, box, True, total_mw, hourly, hourly_total_mw))


def leave_unserved(model: Builder, location: str, most_mw: Expr = np.inf) -> np.ndarray:
    """Charging power that is asked for and not delivered, at its price."""
    assert model.case.ev
    unserved_mw = model.operation.variable(0.0, most_mw)
    model.operation.cost(UNSERVED_EV, unserved_mw * (model.case.ev.unserved_cost_per_kwh * KW_PER_MW))
    model.record(f"{UNSERVED_EV}_kw", location, unserved_mw * KW_PER_MW)
    return unserved_mw
