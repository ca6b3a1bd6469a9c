"""Capacitor banks, in whole units."""

from dataclasses import replace
from functools import partial

import numpy as np

from stochplan.case.remedies import CapacitorSite
from stochplan.grid.network import Grid
from stochplan.model.components.assets import adds
from stochplan.model.components.assets.sizes import Size, add_sizes
from stochplan.model.components.sites import find_sites
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import Operation, Shunt, SwitchedBank
from stochplan.model.core.stage import Expr

ASSET = "capacitor"


@adds("capacitor")
def add_capacitors(model: Builder) -> None:
    table = model.case.capacitors
    if table is None:
        return
    given = model.given.locations(ASSET)
    for site in find_sites(model.inputs, table.sites, table.at, table, CapacitorSite, "capacitors", given):
        size = Size("kvar", table.unit_kvar, 0.0, site.terms.max_units * table.unit_kvar, site.terms.cost_per_kvar)
        built = add_sizes(model, ASSET, site.name, [size], site.terms.site_cost, site.terms.life_years)
        rating_mvar, most_mvar = built.in_service[0] / KW_PER_MW, built.most[0] / KW_PER_MW
        if table.switched:
            most_on_mvar = model.link(rating_mvar, most_mvar, partial(_peak_mvar, site.name))
            amounts = _switched(model, most_on_mvar, most_mvar, table.unit_kvar / KW_PER_MW)
            model.switched_banks.append(SwitchedBank(site.name, site.bus, table.unit_kvar))
        else:
            amounts = [(model.link(rating_mvar, most_mvar), most_mvar)]
            model.grid_changes.append(partial(_add_shunt, site.bus, rating_mvar))
        model.shunts.append(Shunt.of(ASSET, site.name, site.bus, 1j, amounts, is_planned=not table.switched))
        model.record("capacitor_kvar", site.name, model.shunts[-1].q_mvar * KW_PER_MW)


def _switched(model: Builder, rating_mvar: Expr, most_mvar: float, unit_mvar: float) -> list[tuple[Expr, float]]:
    """The parts of what is switched on, each with its most. The exact model has the binary digits of the units."""
    stage = model.operation
    if not model.adjustments.is_exact:
        return [(stage.variable(0.0, rating_mvar), most_mvar)]
    sizes_mvar = [unit_mvar * 2**digit for digit in range(max(round(most_mvar / unit_mvar), 1).bit_length())]
    amounts = [(size_mvar * stage.variable(0.0, 1.0, integer=True), size_mvar) for size_mvar in sizes_mvar]
    stage.at_most(sum(amount for amount, _ in amounts), rating_mvar)
    return amounts


def _peak_mvar(site: str, operation: Operation) -> np.ndarray:
    return operation.peak_by_node(operation.recorded("capacitor_kvar", site)) / KW_PER_MW


def _add_shunt(bus: int, rating_mvar: np.ndarray, grid: Grid, operation: Operation, node: int) -> Grid:
    buses = list(grid.buses)
    buses[bus] = replace(buses[bus], shunt_pu=buses[bus].shunt_pu + 1j * operation.planned(rating_mvar)[node])
    return replace(grid, buses=tuple(buses))
