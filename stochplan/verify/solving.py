"""One solve of one model, up to a trimmed plan and its bound."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from stochplan.assess.assessment import Assessment
from stochplan.assess.plans.solutions import built_remedies, trimmed, without, without_dust
from stochplan.model.assemble import Model
from stochplan.model.components.supply import TIE_BREAK
from stochplan.parallel.stop import Stopped
from stochplan.solve.driver import solve
from stochplan.solve.partition.adapt import rise_in_unusual_samples
from stochplan.solve.search import Candidate, Search, Solution
from stochplan.solve.state import relative_gap

# A bound further above a cost than this is no rounding.
BOUND_TOLERANCE = 1e-5
MOST_TRIALS = 12


@dataclass(frozen=True)
class Solved:
    """What a search has found, in its own model."""

    model: Model
    solution: Solution
    scenarios: int
    is_closed: bool
    """Whether it has met its own gap."""
    has_failed: bool = False
    """Whether its bound came out above its cost, and was dropped."""

    @property
    def is_for_year(self) -> bool:
        """Whether the problem is that of all samples, and not that of a fixed set of scenarios."""
        return self.solution.solved is self.solution.year


def solve_model(model: Model, search: Search) -> Solved:
    if not (search.is_conic or model.program.blocks):
        search.tidied = lambda plan: _without_idle_remedies(model, search, plan, search.estimate(plan))
    solution = _trim(model, search, solve(search))
    if solution.solved and solution.year and not (search.is_conic or model.program.blocks):
        with contextlib.suppress(Stopped):
            solution = _drop_idle_remedies(model, search, solution)
            solution = _sweep_up(model, search, solution)
    cost = solution.solved.cost if solution.solved else math.inf
    tie_break = solution.solved.operated.parts.get(TIE_BREAK, 0.0) if solution.solved else 0.0
    has_failed = search.state.lower_bound > cost + tie_break + BOUND_TOLERANCE * max(abs(cost), 1.0)
    solution = replace(solution, lower_bound=-math.inf) if has_failed else solution
    is_closed = relative_gap(cost, solution.lower_bound) <= search.target_gap(solution.plan, cost)
    return Solved(model, solution, int(search.state.labels.max()) + 1, is_closed, has_failed)


def _trim(model: Model, search: Search, solution: Solution) -> Solution:
    year, solved, first = solution.year, solution.solved, model.program.first
    if year is None or solved is None or (search.is_conic and solved is not year):
        return solution
    try:
        plan = trimmed(model, year.plan, Assessment(model, year).operation, search.stop)
        if plan is year.plan:
            return solution
        saving = float(first.cost @ (year.plan - plan))
        smaller = Candidate(plan, year.cost - saving, year.operated)
        on_scenarios = smaller if solved is year else search.evaluate(plan)
    except Stopped:
        return solution
    if not search.keep_if_best(on_scenarios):
        return solution
    claimed_cost = solution.claimed_cost and (solution.claimed_cost - saving if solved is year else on_scenarios.cost)
    bound = min(solution.lower_bound, on_scenarios.cost)
    return replace(solution, plan=plan, solved=on_scenarios, year=smaller, claimed_cost=claimed_cost, lower_bound=bound)


def _drop_idle_remedies(model: Model, search: Search, solution: Solution) -> Solution:
    assert solution.solved
    plan = _without_idle_remedies(model, search, solution.plan, solution.solved.cost)
    return solution if plan is solution.plan else _replaced(model, search, solution, plan, solution.solved.cost)


def _without_idle_remedies(model: Model, search: Search, plan: np.ndarray, cost: float) -> np.ndarray:
    """The gap can hide a cable or a battery that does not pay. The cuts rule most out, and the rest are tried."""
    least, trials = cost if search.is_exact else None, 0
    for columns in built_remedies(model, plan):
        if trials >= MOST_TRIALS or (smaller := without(model, plan, columns, search.stop)) is None:
            continue
        if search.estimate(smaller) >= cost or search.is_dearer(smaller, cost):
            continue
        least, trials = search.evaluate(plan, search.costing).cost if least is None else least, trials + 1
        trial, saving = search.evaluate(smaller, search.costing), search.first.cost @ (plan - smaller)
        if trial.cost < least and (search.is_exact or rise_in_unusual_samples(search, plan, smaller) < saving):
            plan, least = smaller, trial.cost
    return plan


def _sweep_up(model: Model, search: Search, solution: Solution) -> Solution:
    """Drop, or else round up, sizes that nobody can buy, if the plan then still meets the gap."""
    assert solution.solved
    allowed = max(solution.solved.cost, solution.lower_bound + 0.95 * search.gap * abs(solution.lower_bound))
    for plan in without_dust(model, solution.plan, search.stop):
        if (tidy := _replaced(model, search, solution, plan, allowed)) is not solution:
            return tidy
    return solution


def _replaced(model: Model, search: Search, solution: Solution, plan: np.ndarray, most_cost: float) -> Solution:
    """The solution with another plan, if that costs at most so much."""
    year = search.evaluate(plan, search.year, detail=True)
    solved = year if solution.solved is solution.year else search.evaluate(plan)
    if solved.cost > most_cost:
        return solution
    search.state.best_plan, search.state.best_cost = plan, solved.cost
    claimed_cost = solution.claimed_cost and (solved if search.is_exact else search.evaluate(plan)).cost
    bound = min(solution.lower_bound, solved.cost)
    changed = replace(solution, plan=plan, solved=solved, year=year, claimed_cost=claimed_cost, lower_bound=bound)
    return _trim(model, search, changed)
