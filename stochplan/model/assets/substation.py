"""The limits of the substations, and the capacity that chargers need there."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stochplan.case.assets import Substation
from stochplan.errors import InputError, suggest
from stochplan.grid.network import Grid
from stochplan.model.assets.stations import Station
from stochplan.model.builder import KW_PER_MW, Builder
from stochplan.model.declarations import Limit, Operation
from stochplan.model.power_flow.network import Network, limit_apparent_power
from stochplan.model.stage import Expr


@dataclass(frozen=True)
class SizedStation(Station):
    """A station that picks one of several ranges of size."""

    sizes: list[tuple[Expr, Expr]]
    """For each range: whether it is picked, and the capacity in kW if so."""
    is_remote: bool
    """Whether it stands where there is no substation, so that the common surplus does not apply."""


def limit_substations(model: Builder, network: Network, stations: list[Station]) -> None:
    table, grid = model.case.substation, model.grid
    names = [grid.buses[source.bus].name for source in grid.sources]
    if table:
        _check_names(table, names if table.per == "source" else [station.name for station in stations])
    for station in stations if table and table.per == "station" else ():
        _expand(model, station.name, station.bus, [station])
    for index, (source, name) in enumerate(zip(grid.sources, names, strict=True)):
        behind = [station for station in stations if model.inputs.feeders.source[station.bus] == index]
        extra_mva: Expr = 0.0
        if table and table.per == "source" and behind:
            added_mva = _expand(model, name, source.bus, behind) / KW_PER_MW
            if math.isfinite(source.rating_mva):
                most_mva = sum(station.most_kw for station in behind) / KW_PER_MW
                extra_mva = model.link(added_mva, most_mva)
                model.grid_changes.append(partial(_raise_rating, index, added_mva))
        power = (network.source_mw[index], network.source_mvar[index])
        limit_apparent_power(
            model, Limit("substation", name), power, network.source_boxes[index], source.rating_mva, extra_mva
        )


def _expand(model: Builder, location: str, bus: int, stations: list[Station]) -> np.ndarray:
    """The capacity bought for these stations up to each period, in kVA."""
    table = model.case.substation
    assert table
    most_kva = sum(station.most_kw for station in stations)
    load_kva: Expr = sum(station.capacity_kw for station in stations)
    sized = stations[0] if table.per == "station" and isinstance(stations[0], SizedStation) else None
    surplus_kva = table.surplus_kva_at.get(location, 0.0 if sized and sized.is_remote else table.surplus_kva)
    added = model.decide(
        "substation", location, "kVA", most_kva, integer=False, implied=True, bus=model.grid.buses[bus].name
    )
    bought_kva = np.cumsum(added)
    rule = f"substation at {location}: the chargers need {{amount}} kVA more"
    if table.rule == "whole":
        exceeded = model.plan.variable(0, 1, integer=True)
        model.plan.at_most(load_kva, bought_kva + surplus_kva * (1 - exceeded), rule)
        model.plan.at_most(bought_kva, most_kva * exceeded)
    else:
        # The surplus of a station's own substation counts only once it is open, which tightens the relaxation.
        is_open = stations[0].is_open if len(stations) == 1 else 1.0
        model.plan.at_most(load_kva, bought_kva + surplus_kva * is_open, rule)
        if sized and surplus_kva:
            model.plan.at_most(sum(_excess_kva(model, *size, surplus_kva) for size in sized.sizes), bought_kva, rule)
    model.invest("substation", added * table.cost_per_kva)
    return bought_kva


def _excess_kva(model: Builder, is_picked: Expr, capacity_kw: Expr, surplus_kva: float) -> np.ndarray:
    """Counted by size, a relaxed plan cannot pair a large station's economy with a small one's free surplus."""
    excess_kva = model.plan.variable()
    model.plan.at_most(capacity_kw - surplus_kva * is_picked, excess_kva)
    return excess_kva


def _check_names(table: Substation, names: list[str]) -> None:
    for name in table.surplus_kva_at:
        if name not in names:
            raise InputError(f"substation.surplus_kva_at: there is no {table.per} '{name}'. {suggest(name, names)}")


def _raise_rating(index: int, added_mva: np.ndarray, grid: Grid, operation: Operation, period: int) -> Grid:
    sources = list(grid.sources)
    rating_mva = sources[index].rating_mva + operation.planned(added_mva)[period]
    sources[index] = replace(sources[index], rating_mva=rating_mva)
    return replace(grid, sources=tuple(sources))
