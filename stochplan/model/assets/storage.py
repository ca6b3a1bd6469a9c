"""Batteries, sized in kW and kWh, that end each scenario as full as they began it."""

from functools import partial

import numpy as np

from stochplan.case.storage import Storage, StorageSite
from stochplan.errors import InputError
from stochplan.model.builder import KW_PER_MW, Builder
from stochplan.model.declarations import Box, Findings, Injection, Operation
from stochplan.model.sites import Site, find_sites

SIMULTANEOUS_KW = 0.1


def add_storage(model: Builder) -> None:
    table = model.case.storage
    if table is None:
        return
    if model.operation.size < 2:
        raise InputError("storage: cycles within a scenario, which is one hour here. Set scenarios.length_hours = 24.")
    sites = find_sites(model.inputs, table.sites, table.at, table, StorageSite, "storage")
    if table.at_stations:
        sites = [site for site in sites if _stations_at(model, site)]
        if not sites:
            raise InputError("storage.at_stations: none of storage.sites is a station site. List some that are.")
    for site in sites:
        power_mw = _size(model, table, site, "kW", site.terms.max_kw, site.terms.cost_per_kw)
        energy_mwh = _size(model, table, site, "kWh", site.terms.max_kwh, site.terms.cost_per_kwh)
        charge_mw, discharge_mw = model.operation.variable(), model.operation.variable()
        model.operation.at_most(charge_mw + discharge_mw, power_mw)
        usable_mwh = model.operation.variable(0.0, energy_mwh * (1 - table.min_soc))
        one_way = table.round_trip_efficiency**0.5
        model.operation.equal(usable_mwh, np.roll(usable_mwh, 1) + one_way * charge_mw - discharge_mw / one_way)
        model.operation.cost("storage_wear", discharge_mw * (table.wear_cost_per_kwh * KW_PER_MW))
        most_mw = site.terms.max_kw / KW_PER_MW
        model.inject(Injection("storage", site.name, site.bus, discharge_mw - charge_mw, 0.0, Box(-most_mw, most_mw)))
        model.record("storage_charge_kw", site.name, charge_mw * KW_PER_MW)
        model.record("storage_level_kwh", site.name, (usable_mwh + energy_mwh * table.min_soc) * KW_PER_MW)
    model.inspections.append(partial(_check_one_direction, [site.name for site in sites]))


def _stations_at(model: Builder, site: Site[StorageSite]) -> list[np.ndarray]:
    return [each.variables for each in model.decisions if each.asset == "station" and each.details["bus"] == site.name]


def _size(model: Builder, table: Storage, site: Site[StorageSite], unit: str, most: float, price: float) -> np.ndarray:
    built = model.decide("storage", site.name, unit, most, integer=False, bus=site.name)
    model.invest("storage", built * price)
    if table.at_stations:
        is_open = np.cumsum(sum(_stations_at(model, site)))
        model.plan.at_most(np.cumsum(built), most * is_open, f"storage at {site.name}: there is no station")
    return model.link(np.cumsum(built) / KW_PER_MW, most / KW_PER_MW)


def _check_one_direction(sites: list[str], operation: Operation) -> Findings:
    """Charging and discharging at once wastes energy, which can pay at negative prices or under congestion."""
    both = np.zeros(operation.values.shape[:2], dtype=bool)
    for site in sites:
        charge_kw = operation.recorded("storage_charge_kw", site)
        both |= np.minimum(charge_kw, operation.recorded("storage_kw", site) + charge_kw) > SIMULTANEOUS_KW
    warning = (
        f"Batteries charge and discharge within the same hour in {both.sum()} hours, to waste energy. "
        "Raise storage.wear_cost_per_kwh if they must not."
    )
    return Findings([warning] if both.any() else [], {"hours_charging_and_discharging": int(both.sum())})
