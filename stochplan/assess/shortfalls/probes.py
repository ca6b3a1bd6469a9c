"""Single hours or days solved again, to see how the model stands to each limit."""

from dataclasses import dataclass, replace

import numpy as np

from stochplan.model.assemble import Model
from stochplan.model.core.blocks import Blocks
from stochplan.model.core.declarations import Limit, Operation
from stochplan.model.core.program import NONE, Recourse
from stochplan.model.core.stage import columns_of
from stochplan.solve.recourse.parts import live_part, whole_part
from stochplan.solve.recourse.passes import pays_to_presolve
from stochplan.solve.recourse.solver import RecourseSolver

NOTICEABLE_SLACK = 1e-6
# A limit binds when loosening it is worth this share of its penalty.
BINDING_SHARE = 1e-7

Moment = tuple[int, int]
"""A slice, and an hour or a day of it."""


@dataclass(frozen=True)
class Probe:
    """One moment."""

    broken: dict[Limit, np.ndarray]
    """The slack of each limit that is broken, by step."""
    penalties: dict[Limit, float]
    shadow_prices: dict[Limit, float]
    """For each limit that binds: what a unit more of it would save in this moment."""


def slack_columns(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The columns of the limits' slacks, as slacks by steps, and the price of each slack."""
    slacks = model.declared.slacks
    columns = np.array([columns_of(amount) for _, amount, _ in slacks], dtype=int)
    return columns.reshape(-1, model.declared.operation.size), np.array([price for _, _, price in slacks])


def probe_one(model: Model, operation: Operation, moment: Moment, adds_idle: bool = False) -> Probe:
    """`adds_idle` adds a unit of use wherever an idle block could have any, which shows the limits that keep it out."""
    program, (at, sample) = model.program, moment
    each, number = program.slices[at], at * len(program.data) + sample
    recourse = _with_schedules(program.recourse, program.blocks, operation.schedules, number, adds_idle)
    data, links = program.data[[sample]] * each.scale, operation.plan[program.first.links[[each.node]]]
    part = live_part(recourse, links[0]) if pays_to_presolve(program) and not program.blocks else whole_part(recourse)
    solved = RecourseSolver(recourse, data.shape[1], links.shape[1], part).solve(data, links, 0.0, [])
    reduced_costs = np.full(solved.solutions.shape[1], np.inf)
    reduced_costs[part.columns] = solved.reduced_costs[0]
    return _read(model, solved.solutions[0], reduced_costs)


def _with_schedules(
    recourse: Recourse, blocks: Blocks | None, schedules: np.ndarray | None, number: int, adds_idle: bool
) -> Recourse:
    """With what the blocks of one subproblem use fixed."""
    if blocks is None or schedules is None:
        return recourse
    own, column, limits = np.flatnonzero(blocks.subproblem == number), blocks.resources.column, recourse.constraints
    use = np.bincount(blocks.slots(own).ravel(), schedules[own].ravel(), len(column))
    if adds_idle:
        wanted, weight = (
            blocks.slots(own[(schedules[own] == blocks.idle(own)).all(axis=1)]).ravel(),
            blocks.resources.weight,
        )
        wanted = wanted[weight[wanted] > 0]
        use[wanted[weight[wanted] == weight[wanted].min(initial=np.inf)]] += 1.0
    lower, upper = limits.lower.copy(), limits.upper.copy()
    lower[column[column != NONE]] = upper[column[column != NONE]] = use[column != NONE]
    return replace(recourse, constraints=replace(limits, lower=lower, upper=upper))


def _read(model: Model, solution: np.ndarray, reduced_costs: np.ndarray) -> Probe:
    columns, prices = slack_columns(model)
    # A slack's reduced cost is its price less the value of loosening its limit.
    slacks, worth = solution[columns], (prices[:, None] - reduced_costs[columns]).clip(0).sum(axis=1)
    broken, penalties, shadow_prices = {}, {}, {}
    for at in np.flatnonzero(slacks.max(axis=1) > NOTICEABLE_SLACK / 10).tolist():
        limit = model.declared.slacks[at][0]
        broken[limit], penalties[limit] = slacks[at], float(slacks[at].sum() * prices[at])
    for at in np.flatnonzero(worth > BINDING_SHARE * prices).tolist():
        shadow_prices[model.declared.slacks[at][0]] = float(worth[at])
    return Probe(broken, penalties, shadow_prices)
