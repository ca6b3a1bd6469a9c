"""Progressive hedging (Rockafellar and Wets) on bundles of scenarios, for the linear relaxation.

An iteration solves every bundle's proximal problem, updates the consensus and the multipliers, and operates each
bundle at its own solution, which gives it new cuts. Every few iterations the multipliers give a Lagrangian bound
(Gade et al.), and the consensus is operated. The same cuts, pooled in one master, sharpen that bound.

Of many assignments, the proximal problems may use only those that the pooled master has used, which makes them
far smaller and leaves both bounds valid.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from stochplan.model.core.program import FirstStage
from stochplan.parallel.workers import Workers
from stochplan.solve.master.assignments import find_assignments
from stochplan.solve.master.first_stage import money_unit
from stochplan.solve.methods.bundles import Bundle, link_ranges
from stochplan.solve.methods.l_shaped import relaxed_rounds
from stochplan.solve.recourse.cuts import CostToGo, Cuts
from stochplan.solve.search import Search
from stochplan.solve.state import relative_gap

MOST_ITERATIONS = 150
ITERATIONS_PER_CHECK, CHECKS_PER_OWN_BOUND = 2, 3
# Hedging has stalled if so many checks leave this share of its gap.
STALL_CHECKS, STALL_SHARE = 5, 0.6
# Clusters only steer. On them, it ends within so many gaps, once a check raises the bound by this share of one.
SETTLED_GAPS, SETTLED_RISE = 4, 0.25
RHO_SHARE = 2.0
# Residual balancing (He, Yang and Wang): rho moves by a step when one residual is so many times the other.
RHO_STEP, IMBALANCE, RHO_RANGE = 1.5, 3.0, (1e-3, 1e2)


def relax_by_hedging(search: Search, gap: float) -> None:
    """Cuts alone finish what hedging cannot: a cap that joins the bundles, or a gap finer than its secants."""
    if not (search.first.links.size and _Hedging(search).converge(gap)):
        relaxed_rounds(search, gap)


def bundle_of_groups(search: Search) -> np.ndarray:
    """Neighbouring groups are alike, so this deals them out."""
    return np.arange(search.thetas.groups) % min(search.settings.bundles, search.thetas.groups)


def first_rho(first: FirstStage) -> np.ndarray:
    """The same for all links once each is scaled to its range: a share of what building everything costs."""
    return RHO_SHARE * max(first.cost_of_everything, money_unit(first)) / first.links.size / link_ranges(first) ** 2


def balanced_rho(rho: float, primal: float, dual: float) -> float:
    if max(primal, dual) <= IMBALANCE * min(primal, dual):
        return rho
    return float(np.clip(rho * RHO_STEP ** (1 if primal > dual else -1), *RHO_RANGE))


def in_order(answers: Sequence[Mapping[int, tuple]]) -> list[np.ndarray]:
    """From each rank's results by subproblem, an array of all subproblems for each part of a result."""
    results = {number: result for answer in answers for number, result in answer.items()}
    return [np.array(part) for part in zip(*(results[number] for number in sorted(results)), strict=True)]


class _Hedging:
    def __init__(self, search: Search) -> None:
        state, first, thetas, costing = search.state, search.first, search.thetas, search.costing
        self._search, self._bundle = search, bundle_of_groups(search)
        self._probability = np.bincount(self._bundle[costing.group], costing.scenarios.probability)
        bundles, by_owner = len(self._probability), np.tile(self._bundle, len(search.program.slices))
        own = [np.append(by_owner == bundle, ~thetas.is_cap[len(by_owner) :]) for bundle in range(bundles)]
        if state.multipliers is None or state.multipliers.shape != (bundles, first.links.size):
            state.multipliers = np.zeros((bundles, first.links.size))
        if state.consensus is not None and state.consensus.ndim > 1:  # that of futures
            state.consensus = None
        self._rho = first_rho(first)
        search.workers.each(_start, first, thetas, own, self._probability, state.multipliers, state.consensus)
        self._assignments = np.flatnonzero(find_assignments(first))
        self._is_used = np.zeros(len(self._assignments), dtype=bool)
        self._sent = 0

    def converge(self, gap: float) -> bool:
        """Iterate until the best consensus is within `gap` of the bound, and say whether it got there."""
        search, state = self._search, self._search.state
        best = math.inf if search.relaxed_plan is None else search.survey(search.relaxed_plan)
        self._pooled_bound()
        gaps, last_bound = list[float](), -math.inf
        for iteration in range(1, MOST_ITERATIONS + 1):
            search.stop.check()
            consensus, figures = self._iterate(best - state.lower_bound)
            if iteration % ITERATIONS_PER_CHECK:
                search.report("hedging", search.estimate(consensus), **figures)
                continue
            bound = self._pooled_bound()
            if search.relaxed_plan is not None:
                best = search.estimate(search.relaxed_plan)
            # A cost that may end the phase is solved for. Any other only steers.
            if (cost := search.survey(consensus, min(best, bound + gap * abs(bound)))) < best:
                best, search.relaxed_plan = cost, consensus
            gaps.append(relative_gap(best, bound))
            is_done = search.has_reached(0.0) or (gaps[-1] <= gap and self._is_confirmed(cost, best, bound, gap))
            is_settled = gaps[-1] <= SETTLED_GAPS * gap and relative_gap(bound, last_bound) <= SETTLED_RISE * gap
            is_done, last_bound = is_done or (is_settled and not search.is_exact), bound
            has_stalled = len(gaps) > STALL_CHECKS and gaps[-1] > STALL_SHARE * gaps[-1 - STALL_CHECKS]
            if is_done or has_stalled or len(gaps) % CHECKS_PER_OWN_BOUND == 0:
                figures["hedging_bound"] = self._own_bound()
            search.report("hedging", cost, **figures)
            if is_done or has_stalled:
                return is_done
        return False

    def _is_confirmed(self, cost: float, best: float, bound: float, gap: float) -> bool:
        assert self._search.relaxed_plan is not None
        return cost == best or relative_gap(self._search.survey(self._search.relaxed_plan), bound) <= gap

    def _iterate(self, open_gap: float) -> tuple[np.ndarray, dict[str, float]]:
        """The bundles' mean plan, and the residuals as shares of the links' ranges."""
        search, state, first = self._search, self._search.state, self._search.first
        answers = search.workers.each(_step, self._news(), state.rho * self._rho, self._assignments, self._is_used)
        plans, multipliers, consensus = in_order(answers)
        before, state.consensus, state.multipliers = state.consensus, consensus[0], multipliers
        search.explore(plans, self._bundle, open_gap)
        apart = (plans[:, first.links.ravel()] - state.consensus) / link_ranges(first)
        moved = 0 * state.consensus if before is None else (state.consensus - before) / link_ranges(first)
        primal, dual = math.sqrt(self._probability @ (apart**2).mean(axis=1)), math.sqrt((moved**2).mean())
        figures = {"primal_residual": primal, "dual_residual": dual, "rho": state.rho}
        if before is not None:
            state.rho = balanced_rho(state.rho, primal, dual)
        return self._probability @ plans, figures

    def _own_bound(self) -> float:
        search, multipliers = self._search, self._search.state.multipliers
        assert multipliers is not None
        plans, costs = in_order(
            search.workers.each(_bounds, self._news(), multipliers - self._probability @ multipliers)
        )
        search.recall(plans, self._bundle)
        search.raise_bound(bound := float(self._probability @ costs))
        return bound

    def _pooled_bound(self) -> float:
        search = self._search
        optimum, bound = search.master.solve(search.state.cuts)
        search.raise_bound(bound)
        search.note_optimum(optimum)
        self._is_used |= optimum[self._assignments] > 0
        if search.relaxed_plan is not None:
            search.recall((optimum + search.relaxed_plan) / 2)
        return bound

    def _news(self) -> Cuts:
        cuts = self._search.state.cuts
        news, self._sent = cuts[self._sent :], len(cuts)
        return news


def _start(
    workers: Workers,
    first: FirstStage,
    thetas: CostToGo,
    own: list[np.ndarray],
    probability: np.ndarray,
    multipliers: np.ndarray,
    consensus: np.ndarray | None,
) -> None:
    from stochplan.solve.backends.sppy import start_hedging

    def make(bundle: int) -> Bundle:
        return Bundle(first, thetas, own[bundle], probability[bundle])

    paths, hedged = np.zeros((len(own), 1), dtype=int), np.tile(first.links.ravel(), (len(own), 1, 1))
    workers.forget("hedging")
    hedging = workers.memory["hedging"] = start_hedging(workers.comm, make, paths, hedged, probability)
    if hedging:
        hedging.restore(multipliers, consensus)


def _step(
    workers: Workers, news: Cuts, rho: np.ndarray, assignments: np.ndarray, is_used: np.ndarray
) -> dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    hedging = workers.memory["hedging"]
    if hedging is None:
        return {}
    hedging.set_rho(rho)
    for bundle in hedging.subproblems.values():
        bundle.learn(news)
        bundle.allow(assignments, is_used.astype(float))
    return dict(hedging.step())


def _bounds(workers: Workers, news: Cuts, multipliers: np.ndarray) -> dict[int, tuple[np.ndarray, float]]:
    bundles = workers.memory["hedging"].subproblems if workers.memory["hedging"] else {}
    for bundle in bundles.values():
        bundle.learn(news)
    return {number: bundle.bound(multipliers[number]) for number, bundle in bundles.items()}
