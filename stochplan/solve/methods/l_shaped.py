"""The multi-cut L-shaped (Benders) method for the linear relaxation, with in-out stabilisation (Ben-Ameur and Neto)."""

from typing import NamedTuple

import numpy as np

from stochplan.solve.backends.highs import Infeasible
from stochplan.solve.master.problems import Bounds
from stochplan.solve.recourse.solver import is_large
from stochplan.solve.search import Search
from stochplan.solve.state import relative_gap

MOST_ROUNDS = 300
INWARD = 0.01


class _Point(NamedTuple):
    plan: np.ndarray
    cost: float


def relaxed_rounds(search: Search, gap: float) -> None:
    """Solve the linear relaxation to `gap`, from `search.relaxed_plan` if there is one."""
    step, start = 0.5, search.relaxed_plan
    centre = None if start is None else _Point(start, search.survey(start))
    for _ in range(MOST_ROUNDS):
        search.stop.check()
        optimum, bound = search.master.solve(search.state.cuts)
        search.raise_bound(bound)
        search.note_optimum(optimum)
        if search.has_reached(0.0) or (centre and relative_gap(centre.cost, bound) <= gap):
            break
        centre, step = _in_out_step(search, centre, optimum, bound, step)
        search.relaxed_plan = centre.plan
        search.report("relaxed", centre.cost)
        if not step:
            break


def best_within(search: Search, bounds: Bounds, start: np.ndarray, gap: float, rounds: int) -> np.ndarray | None:
    """A good relaxed plan within other bounds, or None once none there can beat the incumbent.

    Cuts are made a little way towards the core. At a site that is closed many duals are optimal, and this
    picks the ones that say most about opening it (Magnanti and Wong).
    """
    core = start if search.core is None else search.core

    def inward(plan: np.ndarray) -> np.ndarray:
        return np.asarray(plan + INWARD * (core - plan))

    # Where passes are dear, it is enough that these bounds are no obstacle to the proof.
    hopeless_gap = 2 * gap if is_large(search.program.recourse) else gap / 2
    centre, step = _Point(inward(start), search.survey(inward(start))), 0.5
    for _ in range(rounds):
        search.stop.check()
        best = np.clip((centre.plan - INWARD * core) / (1 - INWARD), *bounds)
        try:
            optimum, bound = search.master.solve(search.state.cuts, bounds, may_be_infeasible=True)
        except Infeasible:  # a pattern that was whole only within a tolerance
            return None
        if search.has_reached(hopeless_gap, bound):
            return None
        if not step or relative_gap(search.estimate(best), bound) <= gap:
            break
        centre, step = _in_out_step(search, centre, inward(optimum), bound, step)
    return np.asarray(best)


def _in_out_step(
    search: Search, centre: _Point | None, optimum: np.ndarray, bound: float, step: float
) -> tuple[_Point, float]:
    """Cut between the master's optimum, which jumps about, and the best point so far.

    Returns the best point and the next step, which is 0 once the optimum itself yields no cut.
    """
    if centre is None:
        return _Point(optimum, search.survey(optimum)), step
    plan = centre.plan + step * (optimum - centre.plan)
    trial = _Point(plan, search.survey(plan, centre.cost))
    centre = _Point(centre.plan, max(centre.cost, search.estimate(centre.plan)))
    is_better = trial.cost < centre.cost
    if search.estimate(optimum) > bound + 1e-9 * abs(bound):
        step = min(step * 1.25, 0.8) if is_better else max(step * 0.7, 0.2)
    else:
        step = float(step < 1)
    return trial if is_better else centre, step
