"""Batteries, sized in kW and kWh, that end each scenario as full as they began it."""

from functools import partial

import numpy as np

from stochplan.case.storage import Storage, StorageSite
from stochplan.errors import InputError
from stochplan.model.components.assets import adds
from stochplan.model.components.assets.sizes import Size, add_sizes
from stochplan.model.components.assets.stations import existing_station
from stochplan.model.components.sites import Site, find_sites
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import Box, Findings, Injection, Operation

SIMULTANEOUS_KW = 0.1


@adds("storage")
def add_storage(model: Builder) -> None:
    table = model.case.storage
    if table is None:
        return
    if model.operation.size < 2:
        raise InputError("storage: cycles within a scenario, which is one hour here. Set scenarios.length_hours = 24.")
    given = model.given.locations("storage")
    sites = find_sites(model.inputs, table.sites, table.at, table, StorageSite, "storage", given)
    if table.at_stations:
        sites = [site for site in sites if site.name in given or _stations_at(model, site)]
        if not sites:
            raise InputError("storage.at_stations: none of storage.sites is a station site. List some that are.")
    for site in sites:
        _add_battery(model, table, site)
    model.inspections.append(_count_both_directions)


def _add_battery(model: Builder, table: Storage, site: Site[StorageSite]) -> None:
    terms, stage, usable_share = site.terms, model.operation, 1 - table.min_soc
    cycle_steps = model.case.scenarios.length_hours
    sizes = [
        Size("kW", table.unit_kw, terms.min_kw, terms.max_kw, terms.cost_per_kw),
        Size("kWh", table.unit_kwh, terms.min_kwh, terms.max_kwh, terms.cost_per_kwh),
    ]
    built = add_sizes(model, "storage", site.name, sizes, terms.site_cost, terms.life_years)
    if table.at_stations and not model.given.at("storage", site.name):
        is_open = sum(_stations_at(model, site))
        for added, most in zip(built.added, built.most, strict=True):
            model.plan.at_most(model.in_service(added), most * is_open, f"storage at {site.name}: there is no station")
    (power_kw, energy_kwh), (most_mw, most_mwh) = built.in_service, np.divide(built.most, KW_PER_MW).tolist()
    power_mw = model.link(
        power_kw / KW_PER_MW, most_mw, partial(_power_needed_mw, site.name), any_size=not table.unit_kw
    )
    energy_mwh = model.link(
        energy_kwh / KW_PER_MW,
        most_mwh,
        partial(_energy_needed_mwh, site.name, cycle_steps, usable_share),
        any_size=not table.unit_kwh,
    )
    charge_mw, discharge_mw = stage.variable(), stage.variable()
    stage.at_most(charge_mw + discharge_mw, power_mw)
    usable_mwh = stage.variable()
    one_way = table.round_trip_efficiency**0.5
    before_mwh = np.roll(usable_mwh.reshape(-1, cycle_steps), 1, axis=1).ravel()
    stage.equal(usable_mwh, before_mwh + one_way * charge_mw - discharge_mw / one_way)
    # Whoever keeps to one direction in a step meets these anyway. They deny a converter without cells any use.
    stage.at_most(one_way * charge_mw + before_mwh, energy_mwh * usable_share)
    stage.at_most(discharge_mw / one_way, before_mwh)
    if model.adjustments.is_exact:
        charges = stage.variable(0.0, 1.0, integer=True)
        stage.at_most(charge_mw, most_mw * charges)
        stage.at_most(discharge_mw, most_mw * (1 - charges))
    stage.cost("storage_wear", discharge_mw * model.price("upkeep") * (table.wear_cost_per_kwh * KW_PER_MW))
    box, magnitudes = Box(-most_mw, most_mw), (charge_mw + discharge_mw, None)
    model.inject(Injection("storage", site.name, site.bus, discharge_mw - charge_mw, 0.0, box, magnitudes=magnitudes))
    model.record("storage_charge_kw", site.name, charge_mw * KW_PER_MW)
    model.record("storage_level_kwh", site.name, usable_mwh * KW_PER_MW)
    model.amendments.append(partial(_cycle_from_empty, site.name, cycle_steps, energy_kwh * table.min_soc))


def _stations_at(model: Builder, site: Site[StorageSite]) -> list[np.ndarray]:
    """For each station at the site's bus: whether it is open in each period."""
    return [
        model.in_service(each.variables) + existing_station(model, each.location)
        for each in model.decisions
        if each.asset == "station" and each.details["bus"] == site.name
    ]


def _power_needed_mw(site: str, operation: Operation) -> np.ndarray:
    both_kw = 2 * operation.recorded("storage_charge_kw", site) + operation.recorded("storage_kw", site)
    return operation.peak_by_node(both_kw) / KW_PER_MW


def _energy_needed_mwh(site: str, steps: int, usable_share: float, operation: Operation) -> np.ndarray:
    level_kwh = operation.recorded("storage_level_kwh", site)
    swing_kwh = np.ptp(level_kwh.reshape(len(level_kwh), -1, steps), axis=2)
    return operation.peak_by_node(swing_kwh) / usable_share / KW_PER_MW


def _cycle_from_empty(site: str, steps: int, unused_kwh: np.ndarray, operation: Operation) -> None:
    """Energy that stays in the cells through a whole scenario does nothing, so the trimmed plan has no room for it."""
    level_kwh = operation.recorded("storage_level_kwh", site)
    idle_kwh = np.repeat(level_kwh.reshape(len(level_kwh), -1, steps).min(axis=2), steps, axis=1)
    level_kwh += operation.planned(unused_kwh)[operation.horizon.node, None] - idle_kwh


def in_both_directions(records: list[tuple[str, str]], values: np.ndarray) -> np.ndarray:
    """Marks the rows of records in which a battery charges and discharges at once, which would waste energy."""
    net, charge = (
        [at for at, (name, _) in enumerate(records) if name == each] for each in ("storage_kw", "storage_charge_kw")
    )
    return np.asarray((values[..., charge] + np.minimum(values[..., net], 0.0) > SIMULTANEOUS_KW).any(axis=-1))


def _count_both_directions(operation: Operation) -> Findings:
    hours = int(in_both_directions(operation.records, operation.values).sum())
    return Findings(figures={"hours_charging_and_discharging": hours})
