"""Running a method: once on given scenarios, or in rounds of refinement until all runs are covered."""

import contextlib
import math

import numpy as np

from stochplan.errors import InputError
from stochplan.model.program import Program
from stochplan.solve.backends.stop import Stopped
from stochplan.solve.backends.workers import Workers
from stochplan.solve.master.first_stage import cheapest
from stochplan.solve.master.integer import integer_rounds, quick_plan
from stochplan.solve.methods.extensive import solve_extensive_form
from stochplan.solve.methods.hedging import relax_by_hedging
from stochplan.solve.methods.l_shaped import relax_by_benders
from stochplan.solve.partition.refine import split_clusters
from stochplan.solve.partition.scenarios import (
    cluster_means,
    coarsened,
    every_run,
    means_bound_from_below,
    similar_sets,
)
from stochplan.solve.pricing import operate_by_prices, solve_by_prices
from stochplan.solve.recourse.cuts import Cuts
from stochplan.solve.search import Candidate, Search, Settings, Solution
from stochplan.solve.state import State, relative_gap

RELAXATIONS = {"ph": relax_by_hedging, "benders": relax_by_benders}
COST_TERMS = 120
LEAST_SPLITS = 260
RELAXED_REFINEMENTS = 3
TRACE = 0.3
QUICK_PLAN_SECONDS = 2.0
GRACE_SECONDS = 12.0


def new_state(program: Program, labels: np.ndarray, settings: Settings) -> State:
    return State(labels, _run_groups(program, labels, settings), Cuts.none(program.first.links.size))


def _run_groups(program: Program, labels: np.ndarray, settings: Settings) -> np.ndarray:
    count = max(COST_TERMS // len(program.slices), 8, settings.bundles)
    group = np.empty(int(labels.max()) + 1, dtype=int)
    for number, clusters in enumerate(similar_sets(cluster_means(program, labels).data, count)):
        group[clusters] = number
    return np.asarray(group[labels])


def solve(search: Search) -> Solution:
    """Search until the gap is met or the time ends, and evaluate the best plan on all runs."""
    if search.program.blocks:
        return solve_by_prices(search)
    state = search.state
    _choose_scenarios(search)
    if search.is_conic and not search.is_exact:
        raise InputError(
            f"--scenarios auto: cannot refine on the true cones that {search.settings.solver} solves. "
            "Give --scenarios a number or all, or leave --solver out."
        )
    try:
        if state.best_plan is None:
            state.best_plan = cheapest(search.first, search.stop, gap=0.5)
        if search.settings.refine:
            _refine(search)
        else:
            _solve_scenarios(search, search.gap)
        return _conclude(search)
    except Stopped:
        return _conclude_in_haste(search)


def operate(program: Program, workers: Workers, plan: np.ndarray, gap: float) -> Candidate:
    """A given plan's cost and outputs over all runs. `gap` matters only where that takes a search."""
    settings = Settings(gap=gap)
    search = Search(
        program, workers, settings, new_state(program, np.arange(len(program.data)), settings), lambda: None
    )
    if program.blocks:
        return operate_by_prices(search, plan)
    return search.evaluate(plan, search.year, detail=True)


def _choose_scenarios(search: Search) -> None:
    program, labels = search.program, search.state.labels
    if labels.max() + 1 == len(labels):
        search.state.labels = np.arange(len(labels))
        search.work_on(search.year)
    elif search.settings.refine:
        search.work_on(search.costing_of(coarsened(every_run(program), labels, program.is_price)))
    else:
        search.work_on(search.costing_of(cluster_means(program, labels)))


def _relax(search: Search, gap: float) -> None:
    assert search.state.best_plan is not None
    if search.is_exact or not len(search.state.cuts):
        search.consider(search.state.best_plan)
    if not search.has_reached(search.gap):
        RELAXATIONS[search.settings.method](search, gap)


def _solve_scenarios(search: Search, gap: float, earlier: np.ndarray | None = None) -> None:
    if search.settings.method == "ef":
        solve_extensive_form(search, gap)
        return
    if earlier is not None:
        search.consider(earlier)
    _relax(search, gap / 2)
    integer_rounds(search, gap)


def _refine_relaxation(search: Search) -> None:
    """Split clusters at relaxed plans first, since an integer plan for clusters that mislead is wasted."""
    for _ in range(RELAXED_REFINEMENTS):
        if search.is_exact or search.settings.method == "ef":
            return
        _relax(search, 2 * search.gap)
        if search.relaxed_plan is None:
            return
        plan = _without_traces(search, search.relaxed_plan)
        reduced, whole = search.evaluate(plan, search.costing), search.evaluate(plan, search.year, detail=True)
        search.report("full year", whole.cost)
        _split(search, whole, reduced, regroup=not search.state.has_regrouped)
        if relative_gap(whole.cost, reduced.cost) <= 4 * search.gap:
            return


def _without_traces(search: Search, plan: np.ndarray) -> np.ndarray:
    """A relaxed plan with its switches off where they are nearly so. Each that is on slows every solve."""
    switches = search.first.links[:, ~np.isnan(search.first.interior)]
    plan = plan.copy()
    plan[switches] *= plan[switches] > TRACE
    return plan


def _refine(search: Search) -> None:
    state, gap = search.state, 0.8 * search.gap
    earlier = state.best_plan if state.has_refined else None
    if not state.has_refined:
        _refine_relaxation(search)
        state.has_refined = True
    evaluated: set[bytes] = set()
    while state.gap > search.gap:
        _solve_scenarios(search, search.gap if search.is_exact else gap, earlier)
        reduced = search.incumbent
        if search.is_exact or state.gap <= search.gap or reduced is None:
            return
        earlier = reduced.plan
        whole = search.evaluate(earlier, search.year, detail=True)
        if search.keep_if_best(whole):
            search.best_year = whole
        search.report("full year", reduced.cost)
        if state.gap <= search.gap:
            return
        if not _split(search, whole, reduced) or earlier.tobytes() in evaluated:
            if gap < search.gap / 100:
                return
            gap /= 2
        evaluated.add(earlier.tobytes())


def _split(search: Search, whole: Candidate, reduced: Candidate, regroup: bool = False) -> bool:
    """Go on with finer clusters. Says whether any was worth splitting."""
    program, labels, scenarios = search.program, search.state.labels, search.costing.scenarios
    weights = program.weights / len(labels)
    hidden = np.bincount(labels, weights @ whole.operated.results.cost)
    hidden -= np.bincount(scenarios.cluster, program.weights @ reduced.operated.results.cost * scenarios.probability)
    gradient = np.tensordot(weights, whole.operated.results.data_gradient, 1)
    allowed = 0.05 * search.gap * abs(whole.cost) * (1 - program.risk.weight)
    search.state.labels = split_clusters(program, labels, gradient, hidden, allowed, max(LEAST_SPLITS, len(hidden)))
    has_split = search.state.labels.max() > labels.max()
    if regroup and has_split:
        # The first clusters mix calm hours with strained ones, and so would every cut on their groups.
        search.regroup(_run_groups(program, search.state.labels, search.settings))
    _choose_scenarios(search)
    return bool(has_split)


def _conclude(search: Search) -> Solution:
    state = search.state
    assert state.best_plan is not None
    if search.incumbent is None or (search.is_exact and search.incumbent.cost > state.best_cost):
        search.consider(state.best_plan)
    if search.is_exact and search.incumbent:
        search.keep_if_best(search.incumbent)
        state.best_plan = search.incumbent.plan
        if search.costing is search.year:
            search.best_year = search.incumbent
    if search.best_year is None or search.best_year.plan is not state.best_plan:
        search.best_year = search.evaluate(state.best_plan, search.year, detail=True)
        if search.settings.refine:
            state.best_cost = search.best_year.cost
    return _solution(search)


def _conclude_in_haste(search: Search) -> Solution:
    state = search.state
    has_plan = math.isfinite(state.best_cost) if search.settings.refine else len(search.tried) > 1
    search.stop.grace(QUICK_PLAN_SECONDS)
    plan = quick_plan(search) if not has_plan and search.settings.method != "ef" and len(state.cuts) else None
    search.stop.grace(GRACE_SECONDS)
    if plan is not None:
        with contextlib.suppress(Stopped):
            search.consider(plan)
    if state.best_plan is None:
        state.best_plan = cheapest(search.first, search.stop, gap=0.5)
    with contextlib.suppress(Stopped):
        return _conclude(search)
    return _solution(search)


def _solution(search: Search) -> Solution:
    state, refine, program = search.state, search.settings.refine, search.program
    assert state.best_plan is not None
    on_scenarios = search.incumbent if search.incumbent and search.incumbent.plan is state.best_plan else None
    year = search.best_year if search.best_year and search.best_year.plan is state.best_plan else None
    solved = year if refine else on_scenarios
    holds = search.costing is search.year or (
        not search.is_conic and (refine or means_bound_from_below(program.data, state.labels, program.is_price))
    )
    claimed = float(search.first.cost @ on_scenarios.plan) + on_scenarios.operated.cost if on_scenarios else None
    bound = min(state.lower_bound, solved.cost if solved else math.inf)
    return Solution(state.best_plan, solved, year, bound, holds, claimed)
