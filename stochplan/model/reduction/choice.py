"""Which buses the power flow keeps. A poor choice costs time, since a limit that is missed is unfolded later."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np

from stochplan.grid.ac.taps import regulated_bus
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Box, Injection
from stochplan.model.reduction.flows import WholeGrid
from stochplan.parallel.cores import in_threads

# A limit that is this near counts as reached.
NEAR_LEVEL, NEAR_LOADING = 0.004, 0.03
SITES_AT_ONCE = 64


def decided_buses(model: Builder, branches: Iterable[int]) -> np.ndarray:
    """Marks the sites, the ends of branches that can change, and the limits that earlier plans have met."""
    grid, is_kept = model.grid, np.zeros(len(model.grid.buses), dtype=bool)
    is_kept[[each.bus for each in [*model.injections, *model.shunts]] + list(model.adjustments.unfolded)] = True
    watched = {*branches, *model.changers}
    for limit in (limit for limit, margin in model.adjustments.margins.items() if margin > 0):
        if limit.kind == "current":
            watched |= {index for index, branch in enumerate(grid.branches) if branch.name == limit.element}
        elif limit.kind in ("min_voltage", "max_voltage", "node"):
            is_kept[grid.bus_index(limit.element, limit.kind)] = True
    for index in watched:
        is_kept[[grid.branches[index].from_bus, grid.branches[index].to_bus]] = True
    return is_kept


def rated_buses(model: Builder) -> tuple[np.ndarray, np.ndarray]:
    """Marks the buses whose own rating can bind, and those with their neighbours, so that nothing is lumped at them."""
    ratings_mva, parent = np.array([bus.rating_mva for bus in model.grid.buses]), model.feeders.parent
    most_mva = sum((np.abs(each.power_mva) * each.profile.highest for each in model.fixed_power), np.zeros(len(parent)))
    is_rated = most_mva > (1 - 4 * NEAR_LOADING) * ratings_mva
    is_rated[[each.bus for each in model.injections if each.box != Box()]] = True
    is_rated &= np.isfinite(ratings_mva)
    has_parent = parent >= 0
    is_near = is_rated | (is_rated[parent] & has_parent)
    is_near[parent[is_rated & has_parent]] = True
    return is_rated, is_near


@dataclass
class _Room:
    """By bus, with nothing built: how far its level can move, and how much more its branch takes in MVA."""

    level: np.ndarray
    flow_mva: np.ndarray


def critical_buses(model: Builder, whole: WholeGrid) -> np.ndarray:
    """Marks the limits that fail with nothing built, and those that each site would reach first.

    The way to a failing limit is kept whole, since the dispatch may have to shed or curtail along it.
    """
    radial, rooms = whole.radial, _rooms(model, whole)
    fails = np.any([(room.level < 0) | (room.flow_mva < 0) for room in rooms.values()], axis=0)
    is_kept = radial.below(fails.astype(int)) > 0
    for sign, room in rooms.items():
        sites = [each for each in [*model.injections, *model.shunts] if _most_mva(each, sign)]
        buses, branches = _reached_first(whole, room, sites, sign)
        is_kept[[*buses, *branches, *radial.parent[branches]]] = True
    return is_kept


def _rooms(model: Builder, whole: WholeGrid) -> dict[int, _Room]:
    """For more load (1) and for more generation (-1), in the hour that leaves the least."""
    table, radial, count = model.case.grid, whole.radial, len(whole.typical_level)
    held = {
        regulated_bus(model.grid, model.feeders, index): changer.target_pu**2
        for index, changer in model.changers.items()
        if changer.in_service is None
    }
    known = np.array([*(each.bus for each in model.grid.sources), *held])

    def rooms_in(batch: tuple[int, np.ndarray]) -> dict[int, _Room]:
        middle, source_levels = whole.flows(whole.net_load_mva(*batch))[0], model.source_pu[batch[1]].T ** 2
        held_levels = np.outer([*held.values()], source_levels[0] ** 0)
        levels = radial.levels(middle, known, np.vstack([source_levels, held_levels]))
        loading, own = whole.loading(middle, levels), {}
        spare = {1: levels.min(axis=1) - table.min_voltage_pu**2, -1: table.max_voltage_pu**2 - levels.max(axis=1)}
        for sign, level in spare.items():
            highest = np.where(sign * middle.real > 0, loading, 0.0).max(axis=1)
            own[sign] = _Room(level, np.where(highest == 1, 1e-9, 1 - highest) * whole.ratings_pu)
        return own

    rooms = {sign: _Room(np.full(count, np.inf), np.full(count, np.inf)) for sign in (1, -1)}
    slices = {*whole.growth.argmin(axis=0).tolist(), *whole.growth.argmax(axis=0).tolist()}
    for _, own in in_threads(rooms_in, list(product(slices, whole.batches()))):
        for sign, room in rooms.items():
            room.level = np.minimum(room.level, own[sign].level)
            room.flow_mva = np.minimum(room.flow_mva, own[sign].flow_mva)
    for room in rooms.values():
        room.level[radial.parent < 0] = np.inf
    return rooms


def _most_mva(site: Injection, sign: int) -> complex:
    """The most that a site can draw (1) or feed in (-1)."""
    box = site.box
    p_mw, q_mvar = (box.p_max, box.q_max) if (sign == 1) == site.is_load else (-box.p_min, -box.q_min)
    return complex(max(p_mw, 0.0), max(q_mvar, 0.0))


def _reached_first(whole: WholeGrid, room: _Room, sites: list[Injection], sign: int) -> tuple[list[int], list[int]]:
    """The buses whose voltage, and those whose branch, a site reaches first, if all sites together can at all."""
    radial, count = whole.radial, len(room.level)
    assets = {each.asset: each.total_mw for each in sites}
    moves: dict[str, np.ndarray] = {asset: np.zeros((2, 2, count)) for asset in assets}
    first = np.zeros((2, len(sites)), dtype=int)
    spare = np.array(
        [room.level - NEAR_LEVEL, room.flow_mva - NEAR_LOADING * np.nan_to_num(whole.ratings_pu, posinf=0)]
    )
    for start in range(0, len(sites), SITES_AT_ONCE):
        some = sites[start : start + SITES_AT_ONCE]
        placed = np.zeros((count, len(some)), dtype=complex)
        placed[[each.bus for each in some], np.arange(len(some))] = [_most_mva(each, sign) for each in some]
        flows = radial.below(placed)
        effects = np.array([radial.nominal_level[:, None] * radial.fall(flows), np.abs(flows)])
        first[:, start : start + len(some)] = (effects / np.maximum(spare, 1e-9)[:, :, None]).argmax(axis=1)
        for site, effect in zip(some, effects.transpose(2, 0, 1), strict=True):
            together, per_mw = moves[site.asset]
            together += effect
            np.maximum(per_mw, effect / max(abs(site.box.p_max), abs(site.box.p_min), 1e-9), out=per_mw)
    most = sum(
        (np.minimum(together, min(assets[asset], 1e12) * per_mw) for asset, (together, per_mw) in moves.items()),
        np.zeros((2, count)),
    )
    buses, branches = ([bus for bus in own.tolist() if can[bus]] for own, can in zip(first, most > spare, strict=True))
    return buses, branches
