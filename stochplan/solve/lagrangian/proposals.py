"""Integer plans from the pooled cuts: the best of all, and good ones near a relaxed plan."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stochplan.solve.backends import highs
from stochplan.solve.lagrangian.hedging import Hedging
from stochplan.solve.master.problems import Bounds
from stochplan.solve.master.proximal import with_distances
from stochplan.solve.master.subtrees import IntegerMaster
from stochplan.solve.search import Search
from stochplan.solve.state import relative_gap

MOST_NODES, MOST_PROBES = 2000, 25
INSURANCE_SHARE = 0.5
DIVE_STIFFNESS = 2.0
# Links are rounded together if they cost this share of the dearest. Up to such a fraction, they are rounded down.
DEAR_SHARE, DOWN_FRACTION, LAST_DOWN_FRACTION, TRACE = 0.4, 0.35, 0.1, 0.05
# A link that was rounded down goes up after all once it is paid so many times its cost.
REGRET = 4.0
# The dive ends when rounding the rest up would cost about this share of the gap.
NEGLIGIBLE_SHARE = 0.15
# What leaving the relaxed plan costs, as a share of each link's cost: within a short way, and beyond it.
DISTANCE_SHARES, SHORT_WAY = np.array([0.02, 0.3]), 0.02


def probed(hedging: Hedging, propose: Callable[[], np.ndarray | None]) -> np.ndarray | None:
    """Propose plans until one stands a probe. Cuts from around a relaxed plan miss every cliff."""
    search = hedging.search
    for _ in range(MOST_PROBES):
        if (plan := propose()) is None or search.has_reached(search.gap):
            break
        expected = search.estimate(plan)
        hedging.probe(plan)
        if relative_gap(search.estimate(plan), expected) <= search.gap / 4:
            break
    return plan


def best_by_cuts(search: Search) -> np.ndarray | None:
    """Raises the bound to that of the integer master."""
    start = search.incumbent.plan if search.incumbent else None
    arguments = (search.gap / 10, start, search.enough_bound(0.0), MOST_NODES)
    plans, bound = IntegerMaster(search.first, search.thetas, search.state.cuts, *arguments).solve(search.workers)
    search.raise_bound(bound)
    return plans[0] if plans else None


def near(hedging: Hedging, bounds: Bounds) -> np.ndarray | None:
    """A whole plan near the relaxed one. Far from there the cuts know little, so distance has a price."""
    search, first, centre = hedging.search, hedging.first, hedging.plan
    limits, links = first.constraints, first.links.ravel()
    widths = np.outer(hedging.link_size, [SHORT_WAY, np.inf])
    wider = with_distances(replace(limits, lower=bounds[0], upper=bounds[1]), links, widths, centre[links])
    prices = np.outer(hedging.link_cost, np.tile(DISTANCE_SHARES, 2))
    # Where less of a link saves next to nothing, it is not worth the risk.
    insurance = search.gap * abs(search.estimate(centre)) * INSURANCE_SHARE / max(hedging.is_copied_link.sum(), 1)
    prices[:, 2:] += (hedging.is_copied_link * insurance / np.maximum(centre[links], 1e-3 * hedging.link_size))[:, None]
    cost = np.append(first.cost, prices)
    stabilised = replace(first, constraints=wider, cost_parts={"": cost})
    master = IntegerMaster(stabilised, search.thetas, search.state.cuts, search.gap / 20, most_nodes=MOST_NODES // 10)
    plans = master.solve(search.workers)[0]
    return plans[0][: len(limits.lower)] if plans else None


def dive(hedging: Hedging, bounds: Bounds, steps: int, most_cost: float) -> np.ndarray | None:
    """Round the links that limit blocks a few at a time, the dearest first, and let hedging move the others.

    None once the cuts show that no plan within the bounds costs as little as `most_cost`.
    """
    links, cost = hedging.first.links.ravel(), hedging.link_cost
    is_open, rounded_down, held = ~hedging.is_copied_link, np.zeros(0, dtype=int), bounds
    while True:
        for _ in range(steps):
            hedging.step(held, DIVE_STIFFNESS)
        hedging.cut(steps)
        if hedging.search.master.solve(hedging.search.state.cuts, bounds)[1] > most_cost:
            return None
        now, paid = hedging.plan[links], hedging.by_link(hedging.now.capacity)
        regretted = rounded_down[paid[rounded_down] > REGRET * cost[rounded_down]]
        left = np.flatnonzero(is_open & (now > TRACE))
        if not len(regretted) and cost[left].sum() / 2 <= NEGLIGIBLE_SHARE * hedging.search.gap * (cost @ now):
            return np.asarray(np.ceil(now - TRACE))
        dear = left[cost[left] >= DEAR_SHARE * cost[left].max(initial=0.0)]
        is_last = len(dear) <= 2  # no others of their kind could make up for them
        whole = np.ceil(now - (LAST_DOWN_FRACTION if is_last else DOWN_FRACTION))
        chosen = dear[np.argsort(np.abs(whole - now)[dear], kind="stable")][: None if is_last else (len(dear) + 1) // 2]
        lower, upper = held[0].copy(), held[1].copy()
        lower[links[regretted]], upper[links[regretted]] = now[regretted] + 1, bounds[1][links[regretted]]
        lower[links[chosen]] = upper[links[chosen]] = whole[chosen]
        is_open[chosen], rounded_down = False, chosen[whole[chosen] < now[chosen]]
        held = (lower, upper) if _has_solution(hedging.search, lower, upper) else held


def _has_solution(search: Search, lower: np.ndarray, upper: np.ndarray) -> bool:
    limits = replace(search.first.constraints, lower=lower, upper=upper)
    return bool((lower <= upper).all() and highs.solve_mip(highs.load(limits, 0 * lower), 0.0, search.stop).solutions)
