"""Progressive hedging on bundles of scenarios, each with its second stage held as cuts.

Each iteration updates the consensus and the multipliers, solves every bundle's proximal problem, and then
operates each bundle at its own solution. The cuts from that also feed one pooled master, whose optimum is
the lower bound, and which takes over to make the plan integer. Of many assignments, the bundles may use
only those that the pooled master has used, which makes their problems far smaller and leaves the bound valid.
"""

from dataclasses import replace

import numpy as np

from stochplan.model.program import FirstStage
from stochplan.solve.backends import highs
from stochplan.solve.backends.workers import Workers
from stochplan.solve.master.assignments import find_assignments
from stochplan.solve.master.first_stage import money_unit
from stochplan.solve.master.problems import add_cuts, master_constraints
from stochplan.solve.master.proximal import with_distances
from stochplan.solve.methods.l_shaped import relaxed_rounds, warm_up
from stochplan.solve.recourse.cuts import CostToGo, Cuts
from stochplan.solve.search import Search

MOST_ITERATIONS = 40
STALL_ITERATIONS = 4
# The proximal term's breakpoints, as shares of each link's range.
BREAKPOINTS = np.array([0.0, 0.004, 0.012, 0.03, 0.07, 0.15, 0.3, 0.55, 1.0])
RHO_SHARE = 2.0


class Bundle:
    """One subproblem: `cost + multipliers @ links + rho / 2 (links - consensus)^2`, the square by secants."""

    def __init__(
        self, first: FirstStage, thetas: CostToGo, own: np.ndarray, probability: float, rho: np.ndarray
    ) -> None:
        self._first, self._thetas, self._own, self._unit = first, thetas, own, money_unit(first)
        self._links = first.links.ravel().astype(np.int32)
        base, count = master_constraints(first, thetas), len(self._links)
        is_shared = np.arange(len(own)) >= len(own) - thetas.shared
        lower = base.lower.copy()
        lower[len(first.constraints.lower) :][~own] = 0.0
        cost = np.concatenate([first.cost / self._unit, thetas.weight * own / np.where(is_shared, 1.0, probability)])
        points = np.outer(link_ranges(first), BREAKPOINTS)
        slopes = np.tile(rho[:, None] / 2 * (points[:, 1:] + points[:, :-1]) / self._unit, 2).ravel()
        self._rows = (len(base.row_upper) + np.arange(count)).astype(np.int32)
        lp = with_distances(replace(base, lower=lower), self._links, np.diff(points), None)
        self._highs = highs.load(lp, np.append(cost, slopes))

    def learn(self, cuts: Cuts) -> None:
        add_cuts(self._highs, self._first, self._thetas, cuts[self._own[cuts.owner]])

    def allow(self, columns: np.ndarray, upper: np.ndarray) -> None:
        lower = self._first.constraints.lower[columns]
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper)

    def solve(self, multipliers: np.ndarray, consensus: np.ndarray | None) -> np.ndarray:
        """The bundle's first-stage solution."""
        count = len(self._links)
        self._highs.changeColsCost(count, self._links, (self._first.cost[self._links] + multipliers) / self._unit)
        if consensus is not None:
            self._highs.changeRowsBounds(count, self._rows, consensus, consensus)
        highs.solve_lp(self._highs)
        limits = self._first.constraints
        return np.clip(self._highs.getSolution().col_value[: len(limits.lower)], limits.lower, limits.upper)


def link_ranges(first: FirstStage) -> np.ndarray:
    return np.maximum(first.constraints.upper[first.links.ravel()], 1e-6)


def relax_by_hedging(search: Search, gap: float) -> None:
    if not search.state.has_hedged and search.first.links.size:
        warm_up(search, gap)
        hedge(search, 3 * gap)
        search.state.has_hedged = True
    relaxed_rounds(search, gap)


def hedge(search: Search, gap: float) -> None:
    state, first, thetas, workers = search.state, search.first, search.thetas, search.workers
    bundles = min(search.settings.bundles, thetas.groups)
    bundle_of_group = np.arange(thetas.groups) % bundles  # neighbouring groups are alike, so this deals them out
    probability = np.bincount(bundle_of_group[search.costing.group], search.costing.scenarios.probability)
    by_owner = np.tile(bundle_of_group, len(search.program.slices))
    own = [np.append(by_owner == bundle, ~thetas.is_cap[len(by_owner) :]) for bundle in range(bundles)]
    if state.multipliers is None or len(state.multipliers) != bundles:
        state.multipliers, state.consensus = np.zeros((bundles, first.links.size)), None
    workers.each(_start, first, thetas, own, probability, _rho(search), state.multipliers, state.consensus)
    news, bounds = state.cuts, []
    assignments = np.flatnonzero(find_assignments(first))
    is_used = search.master.solve(state.cuts)[0][assignments] > 0 if len(assignments) else np.zeros(0, dtype=bool)
    for _ in range(MOST_ITERATIONS):
        search.stop.check()
        answers = [answer for answer in workers.each(_step, news, assignments, is_used) if answer]
        solved = {bundle: result for answer in answers for bundle, result in answer[0].items()}
        plans, state.multipliers = (np.array([solved[bundle][part] for bundle in range(bundles)]) for part in (0, 1))
        state.consensus, search.relaxed_plan = answers[0][1], probability @ plans
        news = search.costing.explore(plans[:, first.links], bundle_of_group)
        search.learn(news)
        optimum, bound = search.master.solve(state.cuts)
        is_used |= optimum[assignments] > 0
        bounds.append(bound)
        search.raise_bound(bound)
        estimate = search.estimate(search.relaxed_plan)
        search.report("hedging", estimate)
        has_stalled = len(bounds) > STALL_ITERATIONS and bounds[-1] - bounds[-1 - STALL_ITERATIONS] < gap * abs(
            bounds[-1]
        )
        if has_stalled or search.has_reached(gap):
            break


def _rho(search: Search) -> np.ndarray:
    """The same for all links once each is scaled to its range: a share of what building everything costs."""
    first = search.first
    return RHO_SHARE * max(first.cost_of_everything, money_unit(first)) / first.links.size / link_ranges(first) ** 2


def _start(
    workers: Workers,
    first: FirstStage,
    thetas: CostToGo,
    own: list[np.ndarray],
    probability: np.ndarray,
    rho: np.ndarray,
    multipliers: np.ndarray,
    consensus: np.ndarray | None,
) -> None:
    from stochplan.solve.backends.sppy import start_hedging

    def make(bundle: int) -> Bundle:
        return Bundle(first, thetas, own[bundle], probability[bundle], rho)

    workers.memory["hedging"] = start_hedging(
        workers.comm, make, first.links.ravel(), probability, rho, multipliers, consensus
    )


def _step(
    workers: Workers, news: Cuts, assignments: np.ndarray, is_used: np.ndarray
) -> tuple[dict[int, tuple[np.ndarray, np.ndarray]], np.ndarray] | None:
    hedging = workers.memory["hedging"]
    if hedging is None:
        return None
    for bundle in hedging.subproblems.values():
        bundle.learn(news)
        if len(assignments):
            bundle.allow(assignments, is_used.astype(float))
    return hedging.step()
