"""Cars that charge where they park (Mukherjee and Sossan), with a schedule for each.

The second stage holds only what the cars draw in all. Their resources are each use of each type of charger at each
site in each hour, then the energy that is lost in each hour, and last a spare one for slots that mean nothing.
"""

from functools import partial

import numpy as np

from stochplan.case.fleet import Fleet
from stochplan.errors import InputError
from stochplan.inputs.horizon import horizon_years
from stochplan.inputs.time_axis import HOURS_PER_YEAR
from stochplan.model.components.assets.stations import (
    UNSERVED_EV,
    Station,
    add_station,
    given_chargers,
    station_sites,
    station_table,
)
from stochplan.model.components.demand.fleet.cars import CHARGING, PLUGGED, POWER
from stochplan.model.components.demand.fleet.fleets import Fleets, load_fleets
from stochplan.model.components.demand.fleet.local import existing_generation_kw, most_at_full_power, self_consumption
from stochplan.model.components.demand.fleet.pricing import FleetBlocks
from stochplan.model.components.demand.fleet.schedules import Schedules
from stochplan.model.core.blocks import Resources
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import Box, Injection
from stochplan.model.core.program import NONE
from stochplan.model.core.shapes import reactive_ratio
from stochplan.model.core.stage import Expr, columns_of

MOST_PLUGS_IN_A_GIVEN_PLAN = 100_000


def add_fleet_demand(model: Builder, table: Fleet) -> list[Station]:
    fleets, types = model.inputs.once("fleets", partial(load_fleets, model, table)), station_table(model).chargers
    sites, stage = station_sites(model), model.operation
    schedules = Schedules(
        table, fleets, types, [s.name for s in sites], [s.terms.max_chargers for s in sites], stage.size
    )
    link, column = np.full((2, fleets.cars.rules.uses, len(types), len(sites), stage.size), NONE)
    sizes_kva = np.array([each.rating_kw * complex(1, reactive_ratio(each.power_factor)) for each in types.values()])
    stations, drawn_kw = schedules.stations, {}
    for at, (site, parked) in enumerate(zip(sites, fleets.most_parked.tolist(), strict=True)):
        stations.append(add_station(model, site))
        for kind in range(len(types)):
            for use, number in _add_links(model, table, stations[-1], schedules, kind, at).items():
                link[use, kind, at] = number
        at_full_power = [stage.variable(0.0, parked) for _ in types]
        column[POWER, :, at] = [columns_of(each) for each in at_full_power]
        drawn_kw[site.bus] = _draw_power(model, stations[-1], at_full_power, sizes_kva, parked)
    lost_kwh = stage.variable()
    stage.cost(UNSERVED_EV, lost_kwh * table.unserved_cost_per_kwh)
    model.record(f"{UNSERVED_EV}_kw", "fleet", lost_kwh)
    _price_charging(model, table, drawn_kw)
    model.after_assets.append(partial(_offer_blocks, model, fleets, sizes_kva, link, column, columns_of(lost_kwh)))
    model.inspections += [schedules.findings, partial(self_consumption, model, table)]
    return stations


def _add_links(
    model: Builder, table: Fleet, station: Station, schedules: Schedules, kind: int, site: int
) -> dict[int, int]:
    """The numbers of the links that limit the cars on one type of charger at one site, by use."""
    name, charger = list(station_table(model).chargers.items())[kind]
    plugs, most = station.chargers[name], max(charger.max_per_site, given_chargers(model, station.name)[name][1])
    links = {}
    if table.ports == "multi":
        links[CHARGING] = len(model.links)
        model.link(plugs, most, partial(schedules.peak, CHARGING, kind, site))
        existing, given = model.given.count("plug", station.name, name, len(station.chargers) == 1)
        # A plug beyond one for each parked car stays idle.
        parked = float(schedules.fleets.most_parked[site])
        most = max(MOST_PLUGS_IN_A_GIVEN_PLAN if model.adjustments.any_plan else parked, given)
        plugs = _add_plugs(model, station, name, existing, most, charger.cost * table.plug_cost_share)
    links[PLUGGED] = len(model.links)
    model.link(plugs, most, partial(schedules.peak, PLUGGED, kind, site))
    return links


def _add_plugs(model: Builder, station: Station, charger: str, existing: float, most: float, cost: float) -> np.ndarray:
    added = model.decide("plug", station.name, charger, most - existing, bus=station.name)
    model.invest("plugs", added * cost, station_table(model).chargers[charger].life_years)
    if share := station_table(model).upkeep_share_per_year:
        model.maintain("station_upkeep", (model.in_service(added) + existing) * (cost * share))
    return model.in_service(added) + existing


def _draw_power(
    model: Builder, station: Station, at_full_power: list[np.ndarray], sizes_kva: np.ndarray, parked: float
) -> Expr:
    """Returns the power in kW."""
    p_kw, q_kvar = (
        sum(size * cars for size, cars in zip(sizes.tolist(), at_full_power, strict=True))
        for sizes in (sizes_kva.real, sizes_kva.imag)
    )
    most_mw = min(station.most_kw, parked * float(sizes_kva.real.max())) / KW_PER_MW
    box = Box(0.0, most_mw, 0.0, most_mw * float((sizes_kva.imag / sizes_kva.real).max()))
    model.inject(Injection("ev", station.name, station.bus, p_kw / KW_PER_MW, q_kvar / KW_PER_MW, box, is_load=True))
    return p_kw


def _offer_blocks(
    model: Builder, fleets: Fleets, sizes_kva: np.ndarray, link: np.ndarray, column: np.ndarray, lost: list[int]
) -> None:
    """`link` and `column` are uses by types by sites by hours."""
    cars, steps, shape = fleets.cars, model.operation.size, link.shape
    samples, spare = len(model.inputs.hours) // steps, link.size + steps
    most = np.full((len(fleets.is_present), samples, *shape), np.inf)
    for at, each in enumerate(station_sites(model) if cars.rules.whole_hours else ()):
        by_hour = most_at_full_power(model, each.bus, sizes_kva, int(fleets.most_parked[at]))
        most[:, :, POWER, :, at] = by_hour.reshape(len(most), samples, steps, -1).swapaxes(2, 3)
    use, kind, site, _ = np.indices(shape)
    rating = sizes_kva.real[kind] / sizes_kva.real.min()
    typical_kwh = np.median(np.minimum(cars.total_kwh, cars.usable_kwh)) or np.inf
    step = np.minimum(np.inf if cars.rules.whole_hours else typical_kwh / cars.rules.hour_kwh[kind], 1.0)

    def flat(values: np.ndarray, for_lost: list[int] | float, for_spare: float) -> np.ndarray:
        return np.concatenate([np.broadcast_to(values, shape).ravel(), np.broadcast_to(for_lost, steps), [for_spare]])

    resources = Resources(
        flat(link, NONE, NONE),
        flat(column, lost, NONE),
        np.pad(most.reshape(-1, link.size), ((0, 0), (0, steps + 1)), constant_values=np.inf),
        flat(rating * (use == POWER), 0.0, 0.0),
        flat(np.maximum(fleets.most_parked[site], 1.0) / np.where(use == POWER, rating, 1.0), 1.0, 1.0),
        flat(np.where(use == POWER, step, 1.0), 1.0, 1.0),
    )
    hour = (fleets.start_h[:, :, None] + np.arange(cars.longest_h)) % steps
    slots = np.arange(link.size, dtype=np.int32).reshape(shape)[:, :, fleets.site[:, :, None], hour]
    slots = np.where(cars.can_charge[:, None], np.moveaxis(slots, 2, 0), spare).reshape(len(cars), -1)
    slots = np.hstack([slots, link.size + (fleets.start_h + cars.hours) % steps]).astype(np.int32)
    in_slice, car = np.nonzero(fleets.is_present)
    model.blocks = FleetBlocks(cars, slots, car, in_slice * samples + fleets.sample[car], resources)


def _price_charging(model: Builder, table: Fleet, drawn_kw: dict[int, Expr]) -> None:
    stage, money = model.operation, model.case.economics
    if table.tariff_per_kwh:
        tariff = model.inputs.series(table.tariff_per_kwh, "ev.tariff_per_kwh")
        stage.cost(
            "ev_energy", model.profile("tariff_per_kwh", tariff, "energy", is_price=True).steps * sum(drawn_kw.values())
        )
    if not (table.pv_weight or table.changed("pv_offset_kw")):
        return
    generation_kw = existing_generation_kw(model)
    if not generation_kw[:, list(drawn_kw)].any():
        raise InputError(
            "ev.pv_weight: rewards charging from the grid's own generators, but no station site has one. "
            "Add them to the grid, or remove pv_weight and pv_offset_kw. New PV pays through energy.price_per_kwh."
        )
    # The term counts once for the horizon, like capital, and not in every year.
    samples = horizon_years(money) * HOURS_PER_YEAR / stage.size
    for bus, power_kw in drawn_kw.items():
        name = f"pv_mismatch_per_kw:{model.grid.buses[bus].name}"
        mismatch = model.profile(name, 1 / (generation_kw[:, bus] + table.pv_offset_kw), is_price=True).steps
        stage.cost("pv_mismatch", mismatch * power_kw * (table.pv_weight / samples))
