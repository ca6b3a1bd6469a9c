"""The limits of the substations, and the capacity that a plan adds to them."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stochplan.case.remedies import Substation
from stochplan.errors import InputError, suggest
from stochplan.grid.network import Grid
from stochplan.model.components.assets.stations import Station
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import MOST_MARGIN, Limit, Operation
from stochplan.model.core.stage import Expr
from stochplan.model.formulations.network import Network, SteppedLimit, limit_current

MOST_KVA_IN_A_GIVEN_PLAN = 1e7


@dataclass(frozen=True)
class SizedStation(Station):
    """A station that picks one of several ranges of size."""

    sizes: list[tuple[Expr, Expr]]
    """For each range: whether it is picked, and the capacity in kVA if so."""
    is_remote: bool
    """Whether it stands where there is no substation, so that the common surplus does not apply."""


def limit_substations(model: Builder, network: Network, stations: list[Station]) -> None:
    table, grid = model.case.substation, model.grid
    names = [grid.buses[source.bus].name for source in grid.sources]
    if table:
        _check_names(table, names if table.per == "source" else [station.name for station in stations])
        for station in stations if table.per == "station" else ():
            _expand(model, table, station.name, station.bus, [station], 0.0)
    for index, (source, name, supply) in enumerate(zip(grid.sources, names, network.supplies, strict=True)):
        behind = [station for station in stations if model.inputs.feeders.source[station.bus] == index]
        is_rated = math.isfinite(source.rating_mva)
        rating_mva = source.rating_mva + model.given.size("substation", name, "kVA", 1.0)[0] / KW_PER_MW
        limit, added_mva, most_kva = Limit("substation", name), None, 0.0
        if table and table.per == "source" and not is_rated:
            _warn_of_no_rating(model, name, bool(behind))
        if table and table.per == "source" and (behind or is_rated):
            # Beyond the largest flow that any plan can cause, capacity is of no use.
            useful_mva = max(supply.highest / (1 - MOST_MARGIN) - rating_mva, 0.0)
            added_kva, most_kva = _expand(model, table, name, source.bus, behind, useful_mva * KW_PER_MW)
            added_mva = added_kva / KW_PER_MW
        if is_rated and added_mva is not None:
            ends_mva = rating_mva + np.array([0, most_kva / KW_PER_MW])
            SteppedLimit(model, supply, limit, rating_mva + added_mva, ends_mva, any_size=True)
        else:
            limit_current(model, supply, limit, rating_mva)
        if is_rated:
            model.grid_changes.append(partial(_set_rating, index, rating_mva, added_mva))


def _expand(
    model: Builder, table: Substation, location: str, bus: int, stations: list[Station], useful_kva: float
) -> tuple[np.ndarray, float]:
    """The capacity bought up to each period, and the most that it can be, in kVA.

    Chargers beyond the surplus need it at their rating. The flows may need up to `useful_kva`.
    """
    existing_kva, given_kva = model.given.size("substation", location, "kVA", 1.0)
    chargers_kva = sum(station.useful_kw for station in stations) / _least_power_factor(model)
    most_kva = MOST_KVA_IN_A_GIVEN_PLAN if model.adjustments.any_plan else max(chargers_kva, useful_kva) + given_kva
    added = model.decide(
        "substation", location, "kVA", most_kva, integer=False, implied=True, bus=model.grid.buses[bus].name
    )
    model.invest("substation", added * table.cost_per_kva, table.life_years)
    if stations:
        _supply_chargers(model, table, location, stations, model.in_service(added), existing_kva)
    return model.in_service(added), most_kva


def _supply_chargers(
    model: Builder, table: Substation, location: str, stations: list[Station], bought_kva: Expr, existing_kva: float
) -> None:
    """The rules of Zhang et al. (13) and Cui et al. (8). Chargers that exist have their capacity already."""
    load_kva: Expr = sum(station.capacity_kva for station in stations)
    supplied_kva = sum(station.existing_kva for station in stations)
    sized = stations[0] if table.per == "station" and isinstance(stations[0], SizedStation) else None
    surplus_kva = table.surplus_kva_at.get(location, 0.0 if sized and sized.is_remote else table.surplus_kva)
    rule = f"substation at {location}: the chargers need {{amount}} kVA more"
    if table.rule == "whole":
        paid_kva = max(existing_kva, supplied_kva if supplied_kva > surplus_kva else 0.0)
        exceeded = model.plan.variable(0, 1, integer=True)
        model.plan.at_most(load_kva, bought_kva + paid_kva + max(surplus_kva - paid_kva, 0.0) * (1 - exceeded), rule)
        most_kva = sum(station.useful_kw for station in stations) / _least_power_factor(model)
        model.plan.at_most(load_kva, max(surplus_kva, paid_kva) + most_kva * exceeded)
        return
    free_kva = max(surplus_kva + existing_kva, supplied_kva)
    # The surplus of a station's own substation counts only once it is open, which tightens the relaxation.
    is_open = stations[0].is_open if len(stations) == 1 else 1.0
    model.plan.at_most(load_kva, bought_kva + free_kva * is_open, rule)
    if sized and free_kva:
        model.plan.at_most(sum(_excess_kva(model, *size, free_kva) for size in sized.sizes), bought_kva, rule)


def _least_power_factor(model: Builder) -> float:
    return min(each.power_factor for each in model.case.stations.chargers.values()) if model.case.stations else 1.0


def _excess_kva(model: Builder, is_picked: Expr, capacity_kva: Expr, surplus_kva: float) -> np.ndarray:
    """Counted by size, a relaxed plan cannot pair a large station's economy with a small one's free surplus."""
    excess_kva = model.plan.variable()
    model.plan.at_most(capacity_kva - surplus_kva * is_picked, excess_kva)
    return excess_kva


def _warn_of_no_rating(model: Builder, source: str, has_stations: bool) -> None:
    """A surplus says what the other load leaves over, so it stands in for a rating until that load grows."""
    if not has_stations or np.ptp(model.horizon.growth["load"]) > 0:
        model.inputs.warn(
            f"substation: the source '{source}' has no rating, so no capacity is bought for the grid's own load. "
            "Set grid.substation_ratings_kva."
        )


def _check_names(table: Substation, names: list[str]) -> None:
    for name in table.surplus_kva_at:
        if name not in names:
            raise InputError(f"substation.surplus_kva_at: there is no {table.per} '{name}'. {suggest(name, names)}")


def _set_rating(
    index: int, rating_mva: float, added_mva: np.ndarray | None, grid: Grid, operation: Operation, node: int
) -> Grid:
    sources = list(grid.sources)
    rating_mva += 0.0 if added_mva is None else operation.planned(added_mva)[node]
    sources[index] = replace(sources[index], rating_mva=rating_mva)
    return replace(grid, sources=tuple(sources))
