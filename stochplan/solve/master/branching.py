"""Branch and cut on a master with few cost terms.

The pooled master has many terms, and a node's LP pivots once for each whose cut changes. Here the terms are added up
into a few. A node gets the sum of their highest cuts only where it needs it, so it sees all cuts and stays small.
"""

import heapq
import math
from dataclasses import dataclass, field
from itertools import count

import numpy as np
from scipy import sparse

from stochplan.model.program import Constraints
from stochplan.solve.backends import highs
from stochplan.solve.master.counts import unit_counts
from stochplan.solve.master.first_stage import money_unit
from stochplan.solve.master.problems import WARM_LP
from stochplan.solve.master.subtrees import with_counts
from stochplan.solve.search import Search

SUMS = 8
WHOLE = 1e-6
# A node is solved to this share of the gap.
NODE_SHARE = 0.25
MOST_CUT_ROUNDS = 200
# Cuts leave the LP once so many of them have been slack for so many nodes.
STALE_CUTS, IDLE_NODES = 60, 30
NODES_PER_PLUNGE = 200


@dataclass(frozen=True)
class Branched:
    plans: list[np.ndarray]
    """The best first."""
    bound: float
    is_complete: bool


@dataclass(order=True)
class _Node:
    bound: float
    number: int
    lower: np.ndarray = field(compare=False)
    """Of the integer columns, as is `upper`."""
    upper: np.ndarray = field(compare=False)
    solution: np.ndarray | None = field(compare=False)
    """None if the node is cut off."""


def branch_and_cut(search: Search, limits: Constraints, gap: float, enough_bound: float, most_nodes: int) -> Branched:
    """To `gap`, leaving out all that costs `enough_bound` or more. The pool adds its cuts at each whole plan."""
    return _Tree(search, _SummedMaster(search, limits, NODE_SHARE * gap), gap, enough_bound).search(most_nodes)


class _SummedMaster:
    """Its columns are the first stage's, the sums of terms, and the counts of units."""

    def __init__(self, search: Search, limits: Constraints, tolerance: float) -> None:
        first, thetas, slices = search.first, search.thetas, len(search.program.slices)
        self._search, self._tolerance, self._unit = search, tolerance, money_unit(first)
        per_slice, plain = min(max(SUMS // slices, 1), thetas.groups), len(thetas.weight) - thetas.shared
        total = np.append(np.arange(plain) * per_slice // thetas.groups, slices * per_slice + np.arange(thetas.shared))
        self._adding = sparse.csr_array((np.ones(len(total)), (total, np.arange(len(total)))))
        one_term = np.unique(total, return_index=True)[1]
        self._covers, self._weight = (thetas.covers[one_term] @ self._adding.T > 0) * 1.0, thetas.weight[one_term]
        self._sums = len(limits.lower) + np.arange(len(one_term))
        counts = unit_counts(first)
        counts = counts[np.flatnonzero(counts @ ~limits.integer == 0)]
        padded = Constraints(
            sparse.hstack([limits.matrix, sparse.csr_array((len(limits.row_upper), len(one_term)))], format="csr"),
            limits.row_lower,
            limits.row_upper,
            np.append(limits.lower, np.where(thetas.is_cap[one_term], 0.0, -np.inf)),
            np.append(limits.upper, np.full(len(one_term), np.inf)),
            np.append(limits.integer, np.zeros(len(one_term), dtype=bool)),
        )
        self.limits = with_counts(padded, counts)
        self.integers = np.flatnonzero(self.limits.integer).astype(np.int32)
        cost = np.concatenate([first.cost / self._unit, self._weight, np.zeros(counts.shape[0])])
        # A count settles many columns at once, so it looks dearer than one of them.
        per_count = 3 * (counts @ first.cost) / np.maximum(counts.sum(axis=1), 1)
        self.prices = np.abs(np.concatenate([first.cost, 0 * self._weight, per_count]))[self.integers] + self._unit
        self._highs, self._idle = highs.load(self.limits, cost, presolve="off", **WARM_LP), np.zeros(0, dtype=int)
        self._cuts = search.state.cuts[:0]
        start = first.constraints.lower if search.relaxed_plan is None else search.relaxed_plan
        self._add_cuts(np.concatenate([start, np.full(len(one_term), -1e30)]), 0.0)

    def solve(self, lower: np.ndarray, upper: np.ndarray, cutoff: float) -> tuple[float, np.ndarray | None]:
        """A bound within these limits on the integers, and the solution unless that bound reaches `cutoff`."""
        solver = self._highs
        solver.changeColsBounds(len(self.integers), self.integers, lower, upper)
        for _ in range(MOST_CUT_ROUNDS):
            try:
                highs.solve_lp(solver, may_be_infeasible=True)
            except highs.Infeasible:
                return math.inf, None
            if (bound := solver.getObjectiveValue() * self._unit) >= cutoff:
                return bound, None
            solution = solver.getSolution()
            values = np.array(solution.col_value)
            if not self._add_cuts(values, max(self._tolerance * abs(bound), 1e-6 * self._unit * len(self._sums))):
                self._drop_stale_cuts(np.array(solution.row_dual)[len(self.limits.row_upper) :])
                break
        return bound, values

    def _add_cuts(self, values: np.ndarray, allowed: float) -> bool:
        """Says whether the sums were too low by more than `allowed` in all."""
        if len(self._cuts) != len(pooled := self._search.state.cuts):
            self._cuts = pooled[np.argsort(pooled.owner, kind="stable")]
            self._owners, self._starts, self._place = np.unique(
                self._cuts.owner, return_index=True, return_inverse=True
            )
            self._adding_known = self._adding[:, self._owners].toarray()
        cuts, links = self._cuts, self._search.first.links.ravel()
        heights = cuts.at(values[links])
        highest = np.maximum.reduceat(heights, self._starts)
        excess = self._adding_known @ highest - self._covers @ values[self._sums] * self._unit
        excess = np.maximum(excess, 0.0) * self._adding_known.any(axis=1)
        if self._weight @ excess <= allowed and allowed:
            return False
        tops = np.flatnonzero(heights == highest[self._place])
        tops = tops[np.searchsorted(self._place[tops], np.arange(len(highest)))]
        short = np.flatnonzero(excess > allowed / len(excess) / 2)
        adding, rows = self._adding_known[short] / self._unit, np.zeros((len(short), len(self.limits.lower)))
        rows[:, links], rows[:, self._sums] = -adding @ cuts.slope[tops], self._covers[short]
        highs.add_rows(self._highs, sparse.csr_array(rows), adding @ cuts.constant[tops], np.full(len(short), np.inf))
        self._idle = np.append(self._idle, 0 * short)
        return True

    def _drop_stale_cuts(self, duals: np.ndarray) -> None:
        self._idle = np.where(duals == 0, self._idle + 1, 0)
        if len(stale := np.flatnonzero(self._idle > IDLE_NODES)) > STALE_CUTS:
            self._highs.deleteRows(len(stale), (len(self.limits.row_upper) + stale).astype(np.int32))
            self._idle = np.delete(self._idle, stale)


class _Tree:
    """Best bound first, with a plunge now and then. It branches by pseudo-costs (Bénichou et al.)."""

    def __init__(self, search: Search, master: _SummedMaster, gap: float, enough_bound: float) -> None:
        self._search, self._master, self._gap, self._cutoff = search, master, gap, enough_bound
        self._numbers, self._nodes = count(), 0
        self._gains, self._branchings = np.zeros((2, 2, len(master.integers)))
        self._plans: list[tuple[float, np.ndarray]] = []
        self._closed_bound = math.inf

    def search(self, most_nodes: int) -> Branched:
        limits, integers = self._master.limits, self._master.integers
        heap = self._solved(limits.lower[integers], limits.upper[integers], -math.inf)
        plunge, next_plunge = list[_Node](), 0
        while (heap or plunge) and self._nodes < most_nodes and not self._search.stop.is_due:
            is_plunging = bool(plunge) or self._nodes >= next_plunge
            node = plunge.pop() if plunge else heapq.heappop(heap)
            children = sorted(self._children(node))
            if is_plunging:
                plunge, children, next_plunge = children[:1], children[1:], self._nodes + NODES_PER_PLUNGE
            for child in children:
                heapq.heappush(heap, child)
        bound = min([self._closed_bound, *(node.bound for node in heap + plunge)])
        plans = [plan for _, plan in sorted(self._plans, key=lambda each: each[0])]
        return Branched(plans, bound, bound >= self._cutoff or not (heap or plunge))

    def _children(self, node: _Node) -> list[_Node]:
        assert node.solution is not None
        if node.bound >= self._cutoff:
            self._closed_bound = min(self._closed_bound, node.bound)
            return []
        values = node.solution[self._master.integers]
        distance = np.array([values - np.floor(values), np.ceil(values) - values])
        if not (is_open := distance.min(axis=0) > WHOLE).any():
            return self._accept(node)
        per_unit = np.where(self._branchings > 0, self._gains / np.maximum(self._branchings, 1), self._master.prices)
        column = np.argmax(is_open * np.maximum(per_unit * distance, 1e-7 * abs(node.bound) + 1e-9).prod(axis=0))
        is_picked, children = np.arange(len(values)) == column, []
        below, above = (
            np.where(is_picked, np.floor(values), node.upper),
            np.where(is_picked, np.ceil(values), node.lower),
        )
        for side, bounds in enumerate(((node.lower, below), (above, node.upper))):
            children += self._solved(*bounds, node.bound)
            if math.isfinite(self._last_bound):
                self._gains[side, column] += (self._last_bound - node.bound) / distance[side, column]
                self._branchings[side, column] += 1
        return children

    def _accept(self, node: _Node) -> list[_Node]:
        """A whole plan, unless the pool shows that the cuts have misjudged it."""
        assert node.solution is not None
        search, integers = self._search, self._master.integers
        solution = node.solution.copy()
        solution[integers] = np.round(solution[integers])
        plan = solution[: len(search.first.cost)]
        if search.recall(plan) > self._gap * abs(node.bound):
            return self._solved(node.lower, node.upper, node.bound)
        self._plans.append((cost := search.estimate(plan), plan))
        self._closed_bound = min(self._closed_bound, node.bound)
        self._cutoff = min(self._cutoff, max(cost - self._gap * abs(cost), node.bound))
        return []

    def _solved(self, lower: np.ndarray, upper: np.ndarray, least: float) -> list[_Node]:
        """The node, unless it is cut off."""
        bound, solution = self._master.solve(lower, upper, self._cutoff)
        self._nodes, self._last_bound = self._nodes + 1, max(bound, least)
        if solution is None:
            self._closed_bound = min(self._closed_bound, self._last_bound)
            return []
        return [_Node(self._last_bound, next(self._numbers), lower, upper, solution)]
