"""Single hours or days solved again, to see how the model stands to each limit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np

from stochplan.model.assemble import Model
from stochplan.model.blocks import Blocks
from stochplan.model.declarations import Limit, Operation
from stochplan.model.instruments import Instruments
from stochplan.model.program import NONE, Recourse, Terms
from stochplan.solve.backends.workers import Workers
from stochplan.solve.recourse.parts import live_part, whole_part
from stochplan.solve.recourse.passes import pays_to_presolve
from stochplan.solve.recourse.solver import RecourseSolver

NOTICEABLE_SLACK = 1e-6
# A limit binds when loosening it is worth this share of its penalty.
BINDING_SHARE = 1e-7
# Far below any real price, and far above the solver's tolerance.
RESERVE_PRICE = 1e-3
# Ranks share the moments in chains, each of which starts cold. Their number does not depend on the ranks.
CHAINS, SHORTEST_CHAIN = 4, 24

_Problem = tuple[np.ndarray, np.ndarray]
"""Data and links."""
Moment = tuple[int, int]
"""A slice, and an hour or a day of it."""


@dataclass(frozen=True)
class Probe:
    """One moment. Arrays are by step."""

    values: np.ndarray
    """Steps by records."""
    broken: dict[Limit, np.ndarray]
    """The slack of each limit that is broken."""
    penalties: dict[Limit, float]
    shadow_prices: dict[Limit, float]
    """For each limit that binds: what a unit more of it would save in this moment."""
    instruments: Instruments
    solution: np.ndarray

    @cached_property
    def readings(self) -> dict[Limit, np.ndarray]:
        """The model's voltage, or its flow as a share of the rating."""
        readings: dict[Limit, np.ndarray] = {}
        for limit, by_solution in self.instruments.readings(self.solution[None]):
            reading, worst = by_solution[:, 0], np.minimum if limit.kind == "min_voltage" else np.maximum
            readings[limit] = worst(readings.get(limit, reading), reading)
        return readings


def probe(model: Model, operation: Operation, moments: Sequence[Moment], workers: Workers) -> list[Probe]:
    """The operation's plan in these moments. Where it has integer schedules, they stay."""
    if model.program.blocks:
        return [probe_one(model, operation, moment) for moment in moments]
    program, recourse = model.program, _with_least_reserves(model)
    problems = [
        (program.data[sample] * program.slices[at].scale, operation.plan[program.first.links[program.slices[at].node]])
        for at, sample in moments
    ]
    length = max(-(-len(problems) // CHAINS), SHORTEST_CHAIN)
    chains = [problems[start : start + length] for start in range(0, len(problems), length)]
    solved = workers.share_out(_solve_chains, chains, recourse, pays_to_presolve(program))
    return [_read(model, *each) for own in solved for each in own]


def probe_one(model: Model, operation: Operation, moment: Moment, adds_idle: bool = False) -> Probe:
    """`adds_idle` adds a unit of use wherever an idle block could have any, which shows the limits that keep it out."""
    program, (at, sample) = model.program, moment
    each, number = program.slices[at], at * len(program.data) + sample
    recourse = _with_schedules(_with_least_reserves(model), program.blocks, operation.schedules, number, adds_idle)
    problem = program.data[sample] * each.scale, operation.plan[program.first.links[each.node]]
    return _read(model, *next(_solutions([problem], recourse, pays_to_presolve(program) and not program.blocks)))


def _with_least_reserves(model: Model) -> Recourse:
    recourse, reserves = model.program.recourse, np.array(model.instruments.reserves, dtype=int)
    pinned = Terms(reserves, np.full(len(reserves), NONE), np.full(len(reserves), RESERVE_PRICE))
    return replace(recourse, cost_parts=recourse.cost_parts | {"reserves": pinned})


def _solve_chains(
    workers: Workers, chains: Sequence[list[_Problem]], recourse: Recourse, presolve: bool
) -> list[tuple[np.ndarray, np.ndarray]]:
    solved: list[tuple[np.ndarray, np.ndarray]] = []
    for chain in chains:
        workers.check_stop()
        solved += _solutions(chain, recourse, presolve)
    return solved


def _solutions(chain: list[_Problem], recourse: Recourse, presolve: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each with its reduced costs, and from the basis of the one before."""
    for _, same_links in groupby(chain, key=lambda problem: problem[1].tobytes() * presolve):
        data, links = map(np.array, zip(*same_links, strict=True))
        part = live_part(recourse, links[0]) if presolve else whole_part(recourse)
        solved = RecourseSolver(recourse, data.shape[1], links.shape[1], part).solve(data, links, 0.0, [])
        reduced_costs = np.full(solved.solutions.shape, np.inf)
        reduced_costs[:, part.columns] = solved.reduced_costs
        yield from zip(solved.solutions, reduced_costs, strict=True)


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
    instruments, steps = model.instruments, model.declared.operation.size
    columns, prices = instruments.slack_columns
    # A slack's reduced cost is its price less the value of loosening its limit.
    slacks, worth = solution[columns], (prices[:, None] - reduced_costs[columns]).clip(0).sum(axis=1)
    broken, penalties, shadow_prices = {}, {}, {}
    for at in np.flatnonzero(slacks.max(axis=1) > NOTICEABLE_SLACK / 10).tolist():
        limit = instruments.slacks[at][0]
        broken[limit], penalties[limit] = slacks[at], float(slacks[at].sum() * prices[at])
    for at in np.flatnonzero(worth > BINDING_SHARE * prices).tolist():
        shadow_prices[instruments.slacks[at][0]] = float(worth[at])
    values = (model.program.recourse.outputs @ solution).reshape(steps, -1)
    return Probe(values, broken, penalties, shadow_prices, instruments, solution)
