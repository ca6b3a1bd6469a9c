"""Capacitor banks, in whole units."""

from dataclasses import replace
from functools import partial

import numpy as np

from stochplan.case.remedies import CapacitorSite
from stochplan.grid.network import Grid
from stochplan.model.assets.sizes import Size, add_sizes
from stochplan.model.builder import KW_PER_MW, Builder
from stochplan.model.declarations import Box, Injection, Operation, SwitchedBank
from stochplan.model.sites import find_sites

ASSET = "capacitor"


def add_capacitors(model: Builder) -> None:
    """The model takes their power at nominal voltage. In AC it goes with the square of the voltage."""
    table = model.case.capacitors
    if table is None:
        return
    given = model.given.locations(ASSET)
    for site in find_sites(model.inputs, table.sites, table.at, table, CapacitorSite, "capacitors", given):
        size = Size("kvar", table.unit_kvar, 0.0, site.terms.max_units * table.unit_kvar, site.terms.cost_per_kvar)
        built = add_sizes(model, ASSET, site.name, [size], site.terms.site_cost, site.terms.life_years)
        rating_mvar, most_mvar = built.in_service[0] / KW_PER_MW, built.most[0] / KW_PER_MW
        if table.switched:
            on_mvar = model.operation.variable(0.0, model.link(rating_mvar, most_mvar, partial(_peak_mvar, site.name)))
            model.switched_banks.append(SwitchedBank(site.name, site.bus, table.unit_kvar))
        else:
            on_mvar = model.link(rating_mvar, most_mvar)
            model.grid_changes.append(partial(_add_shunt, site.bus, rating_mvar))
        model.shunts.append(Injection(ASSET, site.name, site.bus, 0.0, on_mvar, Box(q_max=most_mvar)))
        model.record("capacitor_kvar", site.name, on_mvar * KW_PER_MW)


def _peak_mvar(site: str, operation: Operation) -> np.ndarray:
    return operation.peak_by_node(operation.recorded("capacitor_kvar", site)) / KW_PER_MW


def _add_shunt(bus: int, rating_mvar: np.ndarray, grid: Grid, operation: Operation, node: int) -> Grid:
    buses = list(grid.buses)
    buses[bus] = replace(buses[bus], shunt_pu=buses[bus].shunt_pu + 1j * operation.planned(rating_mvar)[node])
    return replace(grid, buses=tuple(buses))
