"""Running a method: once on given scenarios, or in rounds of refinement until all runs are covered."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stochplan.model.program import Program
from stochplan.solve.benders import integer_rounds, solve_by_benders
from stochplan.solve.cuts import Cuts
from stochplan.solve.extensive import solve_extensive_form
from stochplan.solve.first_stage import cheapest
from stochplan.solve.hedging import solve_by_hedging
from stochplan.solve.integer_recourse import operate_with_integers, solve_with_integer_recourse
from stochplan.solve.refine import split_clusters
from stochplan.solve.scenarios import cluster_means, lower_bounding_scenarios, means_bound_from_below, similar_sets
from stochplan.solve.search import Candidate, Search, Settings, Solution
from stochplan.solve.state import State
from stochplan.solve.stop import Stopped
from stochplan.solve.team import Team

METHODS: dict[str, Callable[[Search, float], None]] = {
    "ph": solve_by_hedging,
    "benders": solve_by_benders,
    "ef": solve_extensive_form,
}
COST_TERMS = 40
LEAST_SPLITS = 160
QUICK_PLAN_SECONDS = 2.0
GRACE_SECONDS = 12.0


def new_state(program: Program, labels: np.ndarray, settings: Settings) -> State:
    count = max(COST_TERMS // len(program.slices), 8, settings.bundles)
    group = np.empty(int(labels.max()) + 1, dtype=int)
    for number, clusters in enumerate(similar_sets(cluster_means(program, labels).data, count)):
        group[clusters] = number
    return State(labels, group[labels], Cuts.none(program.first.links.size))


def solve(search: Search) -> Solution:
    """Search until the gap is met or the time ends, and evaluate the best plan on all runs."""
    if search.program.has_integer_recourse:
        return solve_with_integer_recourse(search)
    state, year = search.state, _BestOfYear()
    _choose_scenarios(search)
    try:
        if state.best_plan is None:
            state.best_plan = cheapest(search.first, search.stop, gap=0.5)
        if search.settings.refine:
            _refine(search, year)
        else:
            _solve_scenarios(search, search.gap)
        return _conclude(search, year)
    except Stopped:
        return _conclude_in_haste(search, year)


def operate(program: Program, team: Team, plan: np.ndarray, gap: float) -> Candidate:
    """A given plan's cost and outputs over all runs. `gap` matters only where that takes a search."""
    settings = Settings(gap=gap)
    search = Search(program, team, settings, new_state(program, np.arange(len(program.data)), settings), lambda: None)
    if program.has_integer_recourse:
        return operate_with_integers(search, plan)
    return search.evaluate(plan, search.year, detail=True)


@dataclass
class _BestOfYear:
    candidate: Candidate | None = None


def _choose_scenarios(search: Search) -> None:
    program, labels = search.program, search.state.labels
    if labels.max() + 1 == len(labels):
        search.state.labels = np.arange(len(labels))
        search.work_on(search.year)
    else:
        search.work_on(
            search.costing_of((lower_bounding_scenarios if search.settings.refine else cluster_means)(program, labels))
        )


def _solve_scenarios(search: Search, gap: float, earlier: np.ndarray | None = None) -> None:
    state = search.state
    if search.settings.method != "ef":
        for plan in (state.best_plan, earlier):
            if plan is not None:
                search.consider(plan)
    if not search.has_reached(gap):
        METHODS[search.settings.method](search, gap)


def _refine(search: Search, year: _BestOfYear) -> None:
    state, gap, earlier = search.state, search.gap, None
    evaluated: set[bytes] = set()
    while state.gap > search.gap:
        _solve_scenarios(search, search.gap if search.is_exact else gap, earlier)
        if search.is_exact or state.gap <= search.gap or search.incumbent is None:
            return
        earlier = search.incumbent.plan
        whole = search.evaluate(earlier, search.year, detail=True)
        if search.keep_if_best(whole):
            year.candidate = whole
        search.report("full year", search.incumbent.cost)
        if state.gap <= search.gap:
            return
        clusters = int(state.labels.max()) + 1
        _split(search, whole, search.incumbent)
        if earlier.tobytes() in evaluated and state.labels.max() + 1 == clusters:
            if gap < search.gap / 100:
                return
            gap /= 4
        gap = min(gap, 0.6 * search.gap)
        evaluated.add(earlier.tobytes())
        _choose_scenarios(search)


def _split(search: Search, whole: Candidate, reduced: Candidate) -> None:
    program, labels, scenarios = search.program, search.state.labels, search.costing.scenarios
    weights = program.weights / len(labels)
    hidden = np.bincount(labels, weights @ whole.operated.sweep.cost)
    hidden -= np.bincount(scenarios.cluster, program.weights @ reduced.operated.sweep.cost * scenarios.probability)
    gradient = np.tensordot(weights, whole.operated.sweep.data_gradient, 1)
    allowed = 0.05 * search.gap * abs(search.state.best_cost) * (1 - program.risk.weight)
    search.state.labels = split_clusters(program, labels, gradient, hidden, allowed, max(LEAST_SPLITS, len(hidden)))


def _conclude(search: Search, year: _BestOfYear) -> Solution:
    state = search.state
    assert state.best_plan is not None
    if search.incumbent is None or (search.is_exact and search.incumbent.cost > state.best_cost):
        search.consider(state.best_plan)
    if search.is_exact and search.incumbent:
        search.keep_if_best(search.incumbent)
        state.best_plan = search.incumbent.plan
        if search.costing is search.year:
            year.candidate = search.incumbent
    if year.candidate is None or year.candidate.plan is not state.best_plan:
        year.candidate = search.evaluate(state.best_plan, search.year, detail=True)
        if search.settings.refine:
            state.best_cost = year.candidate.cost
    return _solution(search, year)


def _conclude_in_haste(search: Search, year: _BestOfYear) -> Solution:
    state = search.state
    is_unproven = search.settings.refine and math.isinf(state.best_cost)
    if (is_unproven or not search.settings.refine) and len(search.tried) <= 1 and len(state.cuts):
        search.stop.grace(QUICK_PLAN_SECONDS)
        with contextlib.suppress(Stopped):
            integer_rounds(search, 0.02, most=1)
    search.stop.grace(GRACE_SECONDS)
    if state.best_plan is None:
        state.best_plan = cheapest(search.first, search.stop, gap=0.5)
    with contextlib.suppress(Stopped):
        return _conclude(search, year)
    return _solution(search, _BestOfYear())


def _solution(search: Search, year: _BestOfYear) -> Solution:
    state, refine = search.state, search.settings.refine
    assert state.best_plan is not None
    on_scenarios = search.incumbent if search.incumbent and search.incumbent.plan is state.best_plan else None
    solved = year.candidate if refine else on_scenarios
    is_conic = search.settings.solver != "highs" and len(search.program.recourses[0].cones) > 0
    holds = search.costing is search.year or (
        not is_conic and (refine or means_bound_from_below(search.program, state.labels))
    )
    claimed = float(search.first.cost @ on_scenarios.plan) + on_scenarios.operated.cost if on_scenarios else None
    bound = min(state.lower_bound, solved.cost if solved else math.inf)
    return Solution(state.best_plan, solved, year.candidate, bound, holds, claimed)
