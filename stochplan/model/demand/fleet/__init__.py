"""Cars that charge where they park (Mukherjee and Sossan), with a schedule for each."""

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import quicksum

from stochplan.case.fleet import Fleet
from stochplan.errors import InputError
from stochplan.model.assets.stations import (
    Station,
    add_station,
    given_chargers,
    leave_unserved,
    station_sites,
    station_table,
)
from stochplan.model.builder import KW_PER_MW, Builder
from stochplan.model.declarations import Box, Injection
from stochplan.model.demand.fleet.cars import add_cars
from stochplan.model.demand.fleet.fleets import Fleets, load_fleets
from stochplan.model.demand.fleet.groups import add_groups
from stochplan.model.demand.fleet.itineraries import list_itineraries
from stochplan.model.demand.fleet.journeys import Journey
from stochplan.model.demand.fleet.local import existing_generation_kw, keep_to_headroom, self_consumption
from stochplan.model.demand.fleet.schedules import Schedules
from stochplan.model.demand.fleet.usage import Usage
from stochplan.model.economics import annuity_factor
from stochplan.model.program import HOURS_PER_YEAR
from stochplan.model.shapes import reactive_ratio
from stochplan.model.stage import Expr

MOST_PLUGS_IN_A_GIVEN_PLAN = 100_000


def add_fleet_demand(model: Builder, table: Fleet) -> list[Station]:
    model.differs_by_run = True
    fleets = model.inputs.once("fleets", partial(load_fleets, model, table))
    usage = Usage(model.operation.size)
    _add_cars(model, table, fleets.journeys[model.run], usage)
    schedules = Schedules(table, fleets, station_table(model).chargers, model.notes_by_run)
    stations, drawn_kw = [], {}
    for site in station_sites(model):
        stations.append(add_station(model, site))
        drawn_kw[site.bus] = _add_site(model, table, fleets, stations[-1], usage, schedules)
    _price_charging(model, table, drawn_kw)
    model.inspections += [schedules.findings, partial(self_consumption, model, table)]
    return stations


def _add_cars(model: Builder, table: Fleet, journeys: list[Journey], usage: Usage) -> None:
    """In groups where their itineraries can be listed, and else one by one."""
    stage, may_group = model.operation, table.power == "on_off" and not _spare_charging_could_pay(model, table)
    members: dict[tuple, list[int]] = defaultdict(list)
    alone = []
    for car, journey in enumerate(journeys):
        if may_group and (itineraries := list_itineraries(journey)):
            members[itineraries].append(car)
        else:
            alone.append(car)
    added = dict(zip(alone, add_cars(stage, usage, table, [journeys[car] for car in alone]), strict=True))
    unserved = [(journeys[car], is_unserved) for car, (is_unserved, _) in added.items()]
    groups = [(cars, itineraries) for itineraries, cars in members.items()]
    counts, grouped = add_groups(stage, usage, groups, table.drivers == "cooperative")
    for (cars, _), count in zip(groups, counts, strict=True):
        # A group's cars differ by less than an hour of charging. Those that need least are the first to be left out.
        cars.sort(key=lambda car: -journeys[car].total_kwh)
        shares = stage.variable(0, 1, size=len(cars)) if len(cars) > 1 else [count]
        if len(cars) > 1:
            stage.equal(quicksum(shares), count)
        unserved += [(journeys[car], share) for car, share in zip(cars, shares, strict=True)]
    _price_unserved(model, unserved)
    model.notes["fleet"] = {car: columns for car, (_, columns) in added.items()}, grouped


def _spare_charging_could_pay(model: Builder, table: Fleet) -> bool:
    """Through a negative price, or by taking up generation that the grid cannot carry away."""
    energy = model.case.energy
    prices = {
        "energy.price_per_kwh": energy.price_per_kwh,
        "energy.export_price_per_kwh": energy.export_price_per_kwh,
        "ev.tariff_per_kwh": table.tariff_per_kwh,
    }
    is_negative = any(series and model.inputs.series(series, key).min() < 0 for key, series in prices.items())
    return is_negative or (not model.case.generation.curtailable and bool(existing_generation_kw(model).any()))


def _add_site(
    model: Builder, table: Fleet, fleets: Fleets, station: Station, usage: Usage, schedules: Schedules
) -> Expr:
    """Fit the cars at a bus to its plugs and chargers. Returns their power in kW."""
    stage, types, parked = model.operation, station_table(model).chargers, fleets.most_parked[station.name]
    at_full_power = {}
    for name, charger in types.items():
        plugs, most = station.chargers[name], max(charger.max_per_site, given_chargers(model, station.name)[name][1])
        if table.ports == "multi":
            chargers = model.link(plugs, most, partial(schedules.peak, "charging", station.name, name))
            _limit_count(model, usage.by_hour(station.name, name, "charging"), chargers)
            existing, given = model.given.count("plug", station.name, name, len(types) == 1)
            # A plug beyond one for each parked car stays idle.
            most = max(MOST_PLUGS_IN_A_GIVEN_PLAN if model.adjustments.any_plan else parked, given)
            plugs = _add_plugs(model, station, name, existing, most, charger.cost * table.plug_cost_share)
        linked = model.link(plugs, most, partial(schedules.peak, "plugged", station.name, name))
        _limit_count(model, usage.by_hour(station.name, name, "plugged"), linked)
        powers = usage.by_hour(station.name, name, "power")
        at_full_power[name] = stage.variable(0.0, np.array([float(parked if each else 0) for each in powers]))
        for total, each in zip(at_full_power[name], powers, strict=True):
            stage.equal(total, quicksum(each))
        if table.ports == "single":  # implied by whole plugs, but fractions of them could each charge at full power
            stage.at_most(at_full_power[name], linked)
    sizes = {name: each.rating_kw * complex(1, reactive_ratio(each.power_factor)) for name, each in types.items()}
    p_kw, q_kvar = (
        sum(getattr(size, part) * at_full_power[name] for name, size in sizes.items()) for part in ("real", "imag")
    )
    # The first stage may depend on these bounds, so they are those of all runs.
    most_mw = min(station.most_kw, parked * max(size.real for size in sizes.values())) / KW_PER_MW
    box = Box(0.0, most_mw, 0.0, most_mw * max(size.imag / size.real for size in sizes.values()))
    model.inject(Injection("ev", station.name, station.bus, p_kw / KW_PER_MW, q_kvar / KW_PER_MW, box, is_load=True))
    if table.power == "on_off":
        model.after_assets.append(partial(keep_to_headroom, model, station.bus, at_full_power, sizes))
    return p_kw


def _add_plugs(model: Builder, station: Station, charger: str, existing: float, most: float, cost: float) -> np.ndarray:
    added = model.decide("plug", station.name, charger, most - existing, bus=station.name)
    model.invest("plugs", added * cost)
    if share := station_table(model).upkeep_share_per_year:
        model.maintain("station_upkeep", (np.cumsum(added) + existing) * (cost * share))
    return np.cumsum(added) + existing


def _limit_count(model: Builder, by_hour: list[list[Any]], most: np.ndarray) -> None:
    """An hour needs no row if another has all of its variables."""
    sets = [frozenset(map(id, variables)) for variables in by_hour]
    for hour, own in enumerate(sets):
        if own and not any(own < other or (own == other and at < hour) for at, other in enumerate(sets)):
            model.operation.at_most(quicksum(by_hour[hour]), most[hour])


def _price_unserved(model: Builder, cars: list[tuple[Journey, Any]]) -> None:
    """Each trip of a car that is not served counts in the hour when it would start."""
    steps = model.operation.size
    lost_kwh: list[list[Expr]] = [[] for _ in range(steps)]
    for journey, is_unserved in cars:
        for stay in journey.stays:
            lost_kwh[stay.end_h % steps].append(stay.trip_kwh * is_unserved)
    for unserved_mw, amounts in zip(leave_unserved(model, "fleet"), lost_kwh, strict=True):
        model.operation.equal(unserved_mw * KW_PER_MW, quicksum(amounts))


def _price_charging(model: Builder, table: Fleet, drawn_kw: dict[int, Expr]) -> None:
    stage, money = model.operation, model.case.economics
    if table.tariff_per_kwh:
        tariff = model.inputs.series(table.tariff_per_kwh, "ev.tariff_per_kwh")
        stage.cost("ev_energy", model.profile("tariff_per_kwh", tariff, is_price=True).steps * sum(drawn_kw.values()))
    if not (table.pv_weight or table.changed("pv_offset_kw")):
        return
    generation_kw = existing_generation_kw(model)
    if not generation_kw[:, list(drawn_kw)].any():
        raise InputError(
            "ev.pv_weight: rewards charging from the grid's own generators, but no station site has one. "
            "Add them to the grid, or remove pv_weight and pv_offset_kw. New PV pays through energy.price_per_kwh."
        )
    # The term counts once for each period, like capital, and not in every year.
    runs = annuity_factor(money.discount_rate, money.years_per_period) * HOURS_PER_YEAR / stage.size
    own_kw = generation_kw[model.run * stage.size :][: stage.size]
    for bus, power_kw in drawn_kw.items():
        stage.cost("pv_mismatch", power_kw * (table.pv_weight / runs / (own_kw[:, bus] + table.pv_offset_kw)))
