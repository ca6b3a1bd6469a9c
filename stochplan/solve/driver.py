"""The outline of the algorithm.

1. Solve the linear relaxation on clusters of the samples, by progressive hedging or the L-shaped method.
2. Split the clusters that mislead, and go back to 1 until they do so little.
3. Find an integer plan, and a bound that proves it on what is known.
4. Operate that plan on every sample. If the gap is still open, split again and go back to 1.

On a given set of scenarios, steps 1 and 3 are all. The extensive form does both at once.
Where investments adapt to the future, hedging first gives each future these steps of its own (`futures/hedging.py`).
"""

import contextlib
import logging
import math
from copy import deepcopy
from dataclasses import replace
from itertools import chain

import numpy as np

from stochplan.errors import InputError
from stochplan.model.core.program import Program
from stochplan.parallel.stop import Stop, Stopped
from stochplan.parallel.workers import Workers
from stochplan.solve.futures.hedging import can_hedge_futures, hedged_plans
from stochplan.solve.futures.subproblem import Steps
from stochplan.solve.lagrangian import operate_by_prices, solve_by_prices
from stochplan.solve.master.first_stage import cheapest
from stochplan.solve.master.integer import integer_rounds, quick_plan, round_once
from stochplan.solve.methods.extensive import solve_extensive_form
from stochplan.solve.methods.hedging import relax_by_hedging
from stochplan.solve.methods.l_shaped import relaxed_rounds
from stochplan.solve.partition.adapt import by_prices, choose_scenarios, cost_groups, learn_from_year, probe_pool, split
from stochplan.solve.partition.scenarios import coarsened, means_bound_from_below
from stochplan.solve.recourse.cuts import Cuts
from stochplan.solve.scouting import pays_to_scout, scout
from stochplan.solve.search import Candidate, Search, Solution
from stochplan.solve.settings import Settings
from stochplan.solve.starting import start_at
from stochplan.solve.state import State, relative_gap

log = logging.getLogger("stochplan")

RELAXATIONS = {"ph": relax_by_hedging, "benders": relaxed_rounds}
# Before each split, the relaxation is solved to so many times the gap.
RELAXED_GAPS = (8, 2, 2)
LEAST_STEERING_GAP = 0.002
# Up to this many scenarios in a group, a pass over them is no dearer than it is worth.
SMALL_GROUP = 4
TRACE = 0.3
TARGET_REVISIONS = 4
MISS_MARGIN, LEAST_SHARE_FOR_MISSES = 2.0, 0.5
NEARLY_PROVEN_GAPS = 2.0
QUICK_PLAN_SECONDS = 2.0


def new_state(program: Program, labels: np.ndarray, settings: Settings) -> State:
    if settings.refine and settings.method != "ef" and labels.max() + 1 < len(labels):
        labels = by_prices(program, labels)
    return State(labels, cost_groups(program, labels, settings), Cuts.none(program.first.links.size))


def solve(search: Search) -> Solution:
    """Search until the gap is met or the time ends, and evaluate the best plan on all samples."""
    if search.program.blocks:
        return solve_by_prices(search)
    state = search.state
    choose_scenarios(search)
    if search.is_conic and not search.is_exact:
        raise InputError(
            f"--scenarios auto: cannot refine on the true cones that {search.settings.solver} solves. "
            "Give --scenarios a number or all, or leave --solver out."
        )
    in_reserve: list[Solution] = []
    if search.settings.method != "ef":
        search.when_time_is_short = lambda at_work: in_reserve.append(_reserve_plan(search, at_work))
    try:
        if state.best_plan is None:
            state.best_plan = cheapest(search.first, search.stop, gap=0.5)
        return _conclude(search) if can_hedge_futures(search) and _hedge_futures(search) else _prove(search)
    except Stopped:
        if not in_reserve or search.best_year is not None:
            return _conclude_after_stop(search)
    finally:
        search.when_time_is_short = None
    reserve = in_reserve[0]
    assert reserve.solved
    search.stop.grace()
    search.keep_if_best(reserve.solved)
    return replace(reserve, lower_bound=min(state.lower_bound, reserve.solved.cost))


def _reserve_plan(search: Search, at_work: Search) -> Solution:
    """The plan that a stop would give now, with its cost over all samples.

    This works on copies, so a search that ends within its time limit after all finds what it would without one.
    """
    log.info("The time limit is near, so a first plan is costed over all hours")
    with search.workers.apart():
        side = Search(search.program, search.workers, search.settings, deepcopy(search.state), lambda: None)
        choose_scenarios(side)
        side.relaxed_plan, side.state.best_plan = at_work.relaxed_plan, at_work.state.best_plan
        side.stop, plan = Stop(QUICK_PLAN_SECONDS), None
        if len(side.state.cuts) and math.isinf(at_work.state.best_cost):
            with contextlib.suppress(Stopped):
                plan = quick_plan(side)
        side.stop = search.stop
        side.stop.grace()
        try:
            side.state.best_plan = side.state.best_plan if plan is None else plan
            return _conclude(side)
        finally:
            side.stop.grace(0.0)


def _prove(search: Search) -> Solution:
    if search.settings.refine:
        _refine(search)
    else:
        _solve_scenarios(search, 1.0)
    return _conclude(search)


def operate(program: Program, workers: Workers, plan: np.ndarray, gap: float) -> Candidate:
    """A given plan's cost and outputs over all samples. `gap` matters only where that takes a search."""
    settings = Settings(gap=gap)
    search = Search(
        program, workers, settings, new_state(program, np.arange(len(program.data)), settings), lambda: None
    )
    if program.blocks:
        return operate_by_prices(search, plan)
    return search.evaluate(plan, search.year, detail=True)


def _hedge_futures(search: Search) -> bool:
    """Says whether that proves a plan. If not, the pooled cuts go on from its best plan and its bound."""
    state = search.state
    assert state.best_plan is not None
    # After a correction of the limits, the plan and the bound at hand are often enough.
    is_corrected = math.isfinite(state.lower_bound) and math.isinf(state.best_cost)
    earlier = [(state.best_plan, state.lower_bound)] * is_corrected
    for plan, estimate in chain(
        earlier, hedged_plans(search, Steps(new_state, _relax_alone, _solve_scenarios, _round))
    ):
        if search.is_exact:
            search.consider(plan)
        elif estimate < state.best_cost:
            search.survey(plan)
            _operate_all_samples(search, plan if math.isfinite(state.best_cost) else search.tidied(plan))
        search.report("full year", estimate)
        if search.is_proven():
            return True
    return search.is_proven()


def _relax_alone(search: Search) -> None:
    if search.settings.refine:
        _refine_relaxation(search)
    if search.is_exact:
        _relax(search, search.gap / 2)


def _round(search: Search) -> None:
    _relax(search, search.gap / 2)
    round_once(search)


def _relax(search: Search, gap: float) -> None:
    assert search.state.best_plan is not None
    if search.relaxed_plan is None and pays_to_scout(search):
        scout(search, RELAXATIONS[search.settings.method])
    if search.is_exact or not len(search.state.cuts):
        search.consider(search.state.best_plan)
    if not (search.has_reached(search.gap) or _is_above_relaxation(search)):
        _warm_up(search, gap)
        RELAXATIONS[search.settings.method](search, gap)


def _is_above_relaxation(search: Search) -> bool:
    """Whether branching has taken the bound so far that no relaxation of finer clusters will raise it."""
    if search.relaxed_plan is None or math.isinf(bound := search.state.lower_bound):
        return False
    return search.gap < relative_gap(bound, search.estimate(search.relaxed_plan)) < math.inf


def _warm_up(search: Search, gap: float) -> None:
    """Find the region of the optimum on the groups' means, whose cuts hold for the scenarios too."""
    costing = search.costing
    if search.relaxed_plan is not None or len(costing.scenarios) <= SMALL_GROUP * search.thetas.groups:
        return
    coarse = coarsened(costing.scenarios, costing.group, search.program.is_price)
    if len(coarse) * 2 > len(costing.scenarios):
        return
    search.costing = search.costing_of(coarse)
    try:
        RELAXATIONS[search.settings.method](search, max(4 * gap, 0.005))
    finally:
        search.costing = costing


def _solve_scenarios(search: Search, share: float, earlier: np.ndarray | None = None) -> None:
    """To this share of the gap. Where that depends on the investment, it is known only once there is a plan."""
    for _ in range(TARGET_REVISIONS):
        gap = share * search.gap
        if search.settings.method == "ef":
            solve_extensive_form(search, gap)
        else:
            if earlier is not None:
                search.consider(earlier)
            _relax(search, gap / 2)
            integer_rounds(search, share)
        if share * search.gap >= gap or search.has_reached(share * search.gap):
            return


def _refine_relaxation(search: Search) -> None:
    """Split clusters at relaxed plans first, since an integer plan for clusters that mislead is wasted."""
    program = search.program
    # Where every trial is a pass over all samples, a rough one is not worth it.
    for gaps in RELAXED_GAPS[0 if means_bound_from_below(program.data, search.state.labels, program.is_price) else 1 :]:
        if search.is_exact or search.settings.method == "ef":
            return
        _relax(search, gaps * max(search.gap, LEAST_STEERING_GAP))
        if search.relaxed_plan is None:
            return
        if search.year.can_recall:
            plan, year = search.relaxed_plan, None
            expected = search.estimate(plan)
            probe_pool(search, plan)
            cost = search.estimate(plan)
        else:
            plan = _without_traces(search, search.relaxed_plan)
            expected, year = search.evaluate(plan, search.costing).cost, search.evaluate(plan, search.year, detail=True)
            cost = year.cost
        search.report("full year", cost)
        is_faithful = relative_gap(cost, expected) <= (4 if year else 1) * search.gap and gaps < RELAXED_GAPS[0]
        if year or not is_faithful:
            split(search, plan, year, regroup=not search.state.has_regrouped)
        if is_faithful:
            return


def _without_traces(search: Search, plan: np.ndarray) -> np.ndarray:
    """A relaxed plan with its switches off where they are nearly so. Each that is on slows every solve."""
    switches = search.first.links[:, ~np.isnan(search.first.interior)]
    plan = plan.copy()
    plan[switches] *= plan[switches] > TRACE
    return plan


def _refine(search: Search) -> None:
    state, share = search.state, 0.9 if search.settings.method != "ef" else 0.8
    earlier = state.best_plan if state.has_refined else None
    if earlier is not None and not state.iteration and search.settings.method != "ef":  # from another run
        start_at(search, earlier, _relax, share * search.gap)
    if not state.has_refined:
        _refine_relaxation(search)
        state.has_refined = True
    evaluated, probed = set[bytes](), set[bytes]()
    while not search.is_proven():
        _solve_scenarios(search, 1.0 if search.is_exact else share, earlier)
        if search.is_exact or search.is_proven() or search.incumbent is None:
            return
        earlier, expected = search.incumbent.plan, search.incumbent.cost
        if _is_refuted_by_pool(search, earlier, probed):
            continue
        earlier = earlier if evaluated else search.tidied(earlier)
        year = _operate_all_samples(search, earlier)
        search.report("full year", expected)
        if search.is_proven():
            return
        if search.year.can_recall and search.settings.method != "ef":
            learn_from_year(search, year)
            # The pool will misjudge the next plan about as much as it still does this one, and passes are dear.
            missed = relative_gap(year.cost, search.estimate(earlier)) / search.gap
            share = min(share, max(1 - MISS_MARGIN * missed, LEAST_SHARE_FOR_MISSES))
            # A first plan that is nearly proven needs more branching, which finer clusters would only slow.
            if not evaluated and share + missed < 1 and state.gap < NEARLY_PROVEN_GAPS * search.gap:
                evaluated.add(earlier.tobytes())
                search.rank_offers()
                continue
        if not split(search, earlier, year) or earlier.tobytes() in evaluated:
            if share < 0.01:
                return
            share /= 2
        evaluated.add(earlier.tobytes())


def _operate_all_samples(search: Search, plan: np.ndarray) -> Candidate:
    """The first such pass goes on past a stop, since it gives the run a plan with a cost."""
    if math.isinf(search.state.best_cost):
        search.preview(plan)
    search.stop.grace(0.0 if math.isfinite(search.state.best_cost) else math.inf)
    year = search.evaluate(plan, search.year, detail=True)
    search.stop.grace(0.0)
    if search.keep_if_best(year):
        search.best_year = year
    return year


def _is_refuted_by_pool(search: Search, plan: np.ndarray, probed: set[bytes]) -> bool:
    """Whether a few more samples show that a pass over all would not prove this plan."""
    if search.settings.method == "ef" or not search.year.can_recall or plan.tobytes() in probed:
        return False
    probed.add(plan.tobytes())
    probe_pool(search, plan)
    search.rank_offers()
    return not search.has_reached(0.95 * search.gap)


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


def _conclude_after_stop(search: Search) -> Solution:
    state = search.state
    has_plan = math.isfinite(state.best_cost) if search.settings.refine else len(search.tried) > 1
    has_plan |= search.has_scouted
    search.stop.grace(QUICK_PLAN_SECONDS)
    plan = quick_plan(search) if not has_plan and search.settings.method != "ef" and len(state.cuts) else None
    search.stop.grace()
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
