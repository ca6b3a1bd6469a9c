"""The ratings of lines and transformers, and their reinforcement from a catalogue."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stochplan.case.assets import Reinforcement
from stochplan.errors import InputError
from stochplan.grid.network import Branch, Grid
from stochplan.model.assets.steps import Steps, add_steps, weighted
from stochplan.model.builder import KW_PER_MW, Builder
from stochplan.model.declarations import Limit, Operation
from stochplan.model.power_flow.network import Network, SteppedLimit, limit_current


@dataclass(frozen=True)
class _Option:
    name: str
    branch: Branch
    cost: float


def limit_branches(model: Builder, network: Network) -> None:
    """Keep every current within its rating, which the plan may raise."""
    table, grid = model.case.reinforcement, model.grid
    named = table and table.branches and [grid.branch_index(name, "reinforcement.branches") for name in table.branches]
    for index, (branch, current) in enumerate(zip(grid.branches, network.currents, strict=True)):
        limit = Limit("current", branch.name)
        can_overload = current.highest > branch.rating_pu * (1 - model.margin(limit))
        options = _options(grid, index, table) if table and (not named or index in named) else []
        if named and index in named and not options:
            raise InputError(
                f"reinforcement.branches: nothing in the catalogue is rated above '{branch.name}'. "
                "Give the branch a rating, or add a larger conductor or transformer."
            )
        if options and (can_overload or model.adjustments.any_plan):
            _reinforce(model, network, index, limit, [_Option("", branch, 0.0), *options])
        elif can_overload:
            limit_current(model, current, limit, branch.rating_pu)


def _options(grid: Grid, index: int, table: Reinforcement) -> list[_Option]:
    branch, options = grid.branches[index], []
    if math.isinf(branch.rating_pu):
        return []
    if branch.is_transformer:
        for name, transformer in table.transformers.items():
            rating = transformer.rating_kva / KW_PER_MW
            impedance = branch.impedance_pu * branch.rating_pu / rating
            options.append(_Option(name, replace(branch, rating_pu=rating, impedance_pu=impedance), transformer.cost))
    else:
        km = branch.length_km or 1.0
        pu_per_ohm_km = km / grid.buses[branch.to_bus].voltage_kv ** 2
        for name, conductor in table.conductors.items():
            impedance = complex(
                conductor.r_ohm_per_km * pu_per_ohm_km if conductor.r_ohm_per_km else branch.impedance_pu.real,
                conductor.x_ohm_per_km * pu_per_ohm_km if conductor.x_ohm_per_km else branch.impedance_pu.imag,
            )
            rating = conductor.rating_a / grid.amperes_per_pu(index)
            new = replace(branch, rating_pu=rating, impedance_pu=impedance)
            options.append(_Option(name, new, conductor.cost_per_km * km))
    return [option for option in options if option.branch.rating_pu > branch.rating_pu * 1.0001]


def _reinforce(model: Builder, network: Network, index: int, limit: Limit, options: list[_Option]) -> None:
    bus = model.grid.buses[options[0].branch.to_bus].name
    steps = add_steps(model, "reinforcement", limit.element, [option.name for option in options[1:]], bus)
    model.invest("reinforcement", weighted([option.cost for option in options], steps.installed))
    ratings_pu = np.array([option.branch.rating_pu for option in options])
    SteppedLimit(model, network.currents[index], limit, weighted(ratings_pu, steps.in_service), ratings_pu)
    model.grid_changes.append(partial(_replace_branch, index, options, steps))


def _replace_branch(
    index: int, options: list[_Option], steps: Steps, grid: Grid, operation: Operation, period: int
) -> Grid:
    new = options[steps.chosen(operation)[period]].branch
    branches = list(grid.branches)
    branches[index] = replace(branches[index], rating_pu=new.rating_pu, impedance_pu=new.impedance_pu)
    return replace(grid, branches=tuple(branches))
