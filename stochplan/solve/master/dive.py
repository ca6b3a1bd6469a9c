"""A first pattern of the coarse decisions, by diving in the relaxed master. It sees all cuts, so it is steady."""

import math

import numpy as np

from stochplan.solve.backends.highs import Infeasible
from stochplan.solve.master.problems import Bounds
from stochplan.solve.search import Search

WHOLE = 1e-4
MOST_STEPS = 60
# Beyond so many fractional decisions, those this near to a whole number are rounded together.
MANY, NEARLY_WHOLE = 12, 0.1


def dive(search: Search, coarse: np.ndarray, gap: float) -> np.ndarray | None:
    """A relaxed plan that is whole in the `coarse` columns. Each step tries both ways, and takes the cheaper."""
    limits = search.first.constraints
    bounds = (limits.lower, limits.upper)
    plan, cost = search.master.solve(search.state.cuts, bounds)
    for _ in range(MOST_STEPS):
        search.stop.check()
        off = np.abs(plan - np.round(plan)) * coarse
        if off.max(initial=0.0) <= WHOLE:
            return np.where(coarse, np.round(plan), plan)
        near = (off > WHOLE) & (off < NEARLY_WHOLE) & ((off > WHOLE).sum() > MANY)
        tries = []
        if near.sum() > 1:
            tries = [_tried(search, _narrowed(bounds, near, plan, np.round(plan) > plan), gap)]
        if not tries or tries[0][0] > cost + gap * abs(cost) / 10:
            # The largest first: opening a site that is mostly open closes the traces of its rivals.
            pick = np.arange(len(plan)) == np.argmax((off > WHOLE) * (plan % 1) * (np.abs(search.first.cost) + 1))
            tries = [_tried(search, _narrowed(bounds, pick, plan, pick & is_up), gap) for is_up in (True, False)]
        cost, plan, bounds = min(tries, key=lambda each: each[0])
        if math.isinf(cost):
            break
    return None


def _narrowed(bounds: Bounds, which: np.ndarray, plan: np.ndarray, is_up: np.ndarray) -> Bounds:
    return np.where(which & is_up, np.ceil(plan), bounds[0]), np.where(which & ~is_up, np.floor(plan), bounds[1])


def _tried(search: Search, bounds: Bounds, gap: float) -> tuple[float, np.ndarray, Bounds]:
    """The master within these bounds, with what the pool adds at its optimum."""
    try:
        plan, cost = search.master.solve(search.state.cuts, bounds, may_be_infeasible=True)
        if search.recall(plan) > gap * abs(cost) / 2:
            plan, cost = search.master.solve(search.state.cuts, bounds)
    except Infeasible:  # no plan meets them
        return math.inf, bounds[0], bounds
    return cost, plan, bounds
