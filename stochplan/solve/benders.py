"""Multi-cut Benders rounds: first on relaxed investments, stabilised, and then on integer ones."""

import numpy as np

from stochplan.solve.master import solve_integer_master
from stochplan.solve.search import Search
from stochplan.solve.state import relative_gap

MOST_RELAXED_ROUNDS = 300
CANDIDATES_PER_ROUND = 3
CUTS_NEAR_RELAXATION = 6


def solve_by_benders(search: Search, gap: float) -> None:
    relaxed_rounds(search, gap / 3)
    integer_rounds(search, gap)


def relaxed_rounds(search: Search, gap: float) -> None:
    """In-out stabilisation: cut between the master's optimum, which jumps about, and the best point so far."""
    centre = search.evaluate(search.relaxed_plan) if search.relaxed_plan is not None else None
    step = 0.5
    for _ in range(MOST_RELAXED_ROUNDS):
        search.stop.check()
        optimum, bound = search.master.solve(search.state.cuts)
        search.raise_bound(bound)
        if search.has_reached(0.0) or (centre and relative_gap(centre.cost, bound) <= gap):
            break
        trial = search.evaluate(optimum if centre is None else centre.plan + step * (optimum - centre.plan))
        # On clusters, cuts from the whole year may know of more cost than the scenarios show.
        trial = type(trial)(trial.plan, max(trial.cost, search.estimate(trial.plan)), trial.operated)
        cuts_off = search.estimate(optimum) > bound + 1e-9 * abs(bound)
        if centre is None or trial.cost < centre.cost:
            centre, step = trial, min(step * 1.25, 0.8) if cuts_off else 1.0
        elif step == 1.0 and not cuts_off:
            break
        else:
            step = max(step * 0.7, 0.2) if cuts_off else 1.0
        search.relaxed_plan = centre.plan
        search.report("relaxed", centre.cost)


def integer_rounds(search: Search, gap: float, most: int | None = None) -> None:
    """Solve the integer master and evaluate its plans, until the gap is met or nothing new turns up."""
    state, first = search.state, search.first
    master_gap, rounds = 0.6 * gap, 0
    anchor = search.relaxed_plan if search.relaxed_plan is not None else state.best_plan
    assert anchor is not None
    while not search.has_reached(gap) and rounds != most:
        search.stop.check()
        rounds += 1
        chosen = [state.cuts.tightest(anchor[first.links], CUTS_NEAR_RELAXATION)]
        chosen += [state.cuts.tightest(plan[first.links], 1) for plan in search.tried.values()]
        plans, bound = solve_integer_master(
            first,
            search.owners,
            state.cuts[np.unique(np.concatenate(chosen))],
            master_gap,
            search.stop,
            search.incumbent.plan if search.incumbent else None,
            lambda bound, _: search.has_reached(gap, bound),
        )
        search.raise_bound(bound)
        fresh = 0
        for plan in plans:
            if fresh == CANDIDATES_PER_ROUND or (fresh and search.has_reached(gap)):
                break
            if not fresh or search.incumbent is None or search.estimate(plan) < search.incumbent.cost:
                fresh += search.consider(plan)
        search.report("integer", np.nan if search.is_exact or not search.incumbent else search.incumbent.cost)
        if not fresh:
            if master_gap < gap / 50:
                return
            master_gap /= 4
