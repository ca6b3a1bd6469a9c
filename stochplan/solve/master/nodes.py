"""The nodes of branch and cut, and the lanes that solve them. The lanes are dealt out over the ranks.

The pooled master has many cost terms, and a node's LP would pivot once for each whose cut changes. Here the terms are
added up into a few. A node gets the sum of their highest cuts only where it needs it, so it sees all cuts and stays
small.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from stochplan.model.core.constraints import Constraints
from stochplan.model.core.program import FirstStage
from stochplan.solve.backends import highs
from stochplan.solve.master.condensing import condensed
from stochplan.solve.master.counts import unit_counts, with_counts
from stochplan.solve.master.first_stage import money_unit
from stochplan.solve.master.problems import WARM_LP
from stochplan.solve.recourse.cuts import CostToGo, Cuts

SUMS = 8
# By the cuts, a millionth of a cable can save more than a whole one costs.
WHOLE = 1e-10
MOST_CUT_ROUNDS = 200
# Cuts leave the LP once so many of them have been slack for so many nodes.
STALE_CUTS, IDLE_NODES = 12, 4
SOLVES_PER_TURN = 16


@dataclass(order=True, frozen=True)
class Node:
    bound: float
    lower: np.ndarray = field(compare=False)
    """Of the integer columns and then the counts of units, as is `upper`."""
    upper: np.ndarray = field(compare=False)
    solution: np.ndarray | None = field(compare=False, default=None)
    """None if it must be solved before it can be branched on."""


@dataclass(frozen=True)
class Orders:
    """What all lanes keep to in one turn. Arrays end in the integer columns and counts."""

    cutoff: float
    tolerance: float
    """The share of its cost to which a node is solved."""
    is_branched: np.ndarray
    pseudo_costs: np.ndarray
    """Of rounding one unit down, and up."""


@dataclass
class Turn:
    """What a lane has made of its nodes."""

    gains: np.ndarray
    """In the shape of the pseudo-costs, as is `branchings`."""
    branchings: np.ndarray
    leaves: list[Node] = field(default_factory=list)
    whole: list[Node] = field(default_factory=list)
    tip: Node | None = None
    """Where its plunge would go on."""
    solves: int = 0


class SummedMaster:
    """Its columns are those of the condensed first stage, the sums of terms, and the counts of units."""

    def __init__(self, first: FirstStage, thetas: CostToGo, slices: int) -> None:
        self._first = condensed(first.constraints)
        self.unit, limits, expansion = money_unit(first), self._first.limits, self._first.expansion
        links = first.links.ravel()
        self._linked = np.unique(expansion[links].indices)
        self._to_linked, self._link_offset = expansion[links][:, self._linked], self._first.offset[links]
        per_slice, plain = min(max(SUMS // slices, 1), thetas.groups), len(thetas.weight) - thetas.shared
        total = np.append(np.arange(plain) * per_slice // thetas.groups, slices * per_slice + np.arange(thetas.shared))
        self._adding = sparse.csr_array((np.ones(len(total)), (total, np.arange(len(total)))))
        one_term = np.unique(total, return_index=True)[1]
        self._covers, self._weight = (thetas.covers[one_term] @ self._adding.T > 0) * 1.0, thetas.weight[one_term]
        self._sums, self.counts = len(limits.lower) + np.arange(len(one_term)), unit_counts(first)
        padded = Constraints(
            sparse.hstack([limits.matrix, sparse.csr_array((len(limits.row_upper), len(one_term)))], format="csr"),
            limits.row_lower,
            limits.row_upper,
            np.append(limits.lower, np.where(thetas.is_cap[one_term], 0.0, -np.inf)),
            np.append(limits.upper, np.full(len(one_term), np.inf)),
            np.append(limits.integer, np.zeros(len(one_term), dtype=bool)),
        )
        self.limits = with_counts(padded, self.counts[:, self._first.kept])
        self.integers = np.flatnonzero(self.limits.integer).astype(np.int32)
        self.cost = np.concatenate([first.cost @ expansion / self.unit, self._weight, np.zeros(self.counts.shape[0])])
        self.fixed_cost, self.least_excess = float(first.cost @ self._first.offset), 1e-6 * self.unit * len(one_term)
        self._cuts = Cuts.none(len(self._linked))

    def plan(self, values: np.ndarray) -> np.ndarray:
        return self._first.expanded(values[: len(self._first.kept)])

    def below_all_cuts(self, plan: np.ndarray) -> np.ndarray:
        return np.append(plan[self._first.kept], np.full(len(self._sums), -1e30))

    def learn(self, news: Cuts) -> None:
        if len(news):
            constant = news.constant + news.slope @ self._link_offset
            cuts = self._cuts + Cuts(news.owner, constant, news.slope @ self._to_linked)
            self._cuts = cuts[np.argsort(cuts.owner, kind="stable")]
            owners, self._starts, self._place = np.unique(self._cuts.owner, return_index=True, return_inverse=True)
            self._adding_known = self._adding[:, owners].toarray()
            self._slope_by_column = np.ascontiguousarray(self._cuts.slope.T)

    def violated(self, values: np.ndarray, allowed: float) -> tuple[sparse.csr_array, np.ndarray] | None:
        """Rows and their lower bounds, if the sums are too low by more than `allowed` in all."""
        cuts, linked = self._cuts, values[self._linked]
        heights = cuts.constant + (_sparse_rows(linked[None]) @ self._slope_by_column)[0]  # most columns are 0
        highest = np.maximum.reduceat(heights, self._starts)
        excess = self._adding_known @ highest - self._covers @ values[self._sums] * self.unit
        excess = np.maximum(excess, 0.0) * self._adding_known.any(axis=1)
        if self._weight @ excess <= allowed and allowed:
            return None
        tops = np.flatnonzero(heights == highest[self._place])
        tops = tops[np.searchsorted(self._place[tops], np.arange(len(highest)))]
        short = np.flatnonzero(excess > allowed / len(excess) / 2)
        adding, rows = self._adding_known[short] / self.unit, np.zeros((len(short), len(self.limits.lower)))
        rows[:, self._linked], rows[:, self._sums] = -adding @ cuts.slope[tops], self._covers[short]
        return _sparse_rows(rows), adding @ cuts.constant[tops]


def _sparse_rows(rows: np.ndarray) -> sparse.csr_array:
    """SciPy's own conversion takes several times as long for so few."""
    row, column = rows.nonzero()
    return sparse.csr_array((rows[row, column], column, np.searchsorted(row, np.arange(len(rows) + 1))), rows.shape)


class Lane:
    """A warm LP. What it finds depends only on the nodes that it was given, and so not on the number of ranks."""

    def __init__(self, master: SummedMaster, start: np.ndarray) -> None:
        """The first cuts are those at the plan `start`."""
        self._master, self._idle = master, np.zeros(0, dtype=int)
        # A node takes so few pivots that scaling its LP would add half as much again.
        self._highs = highs.load(master.limits, master.cost, presolve="off", simplex_scale_strategy=0, **WARM_LP)
        self._add_cuts(master.below_all_cuts(start), 0.0)

    def take_turn(self, nodes: list[Node], orders: Orders) -> Turn:
        """Plunge from the first node, and wherever that ends from the best that is left."""
        turn, waiting = Turn(*np.zeros((2, *orders.pseudo_costs.shape))), list(nodes)
        while (turn.tip or waiting) and turn.solves < SOLVES_PER_TURN:
            children = sorted(self._children(turn.tip or waiting.pop(0), orders, turn))
            turn.leaves += [each for each in children if orders.cutoff <= each.bound < math.inf]
            children = [each for each in children if each.bound < orders.cutoff]
            turn.tip, waiting = children[0] if children else None, sorted(waiting + children[1:])
        turn.leaves += waiting
        return turn

    def _children(self, node: Node, orders: Orders, turn: Turn) -> list[Node]:
        if node.solution is None:
            turn.solves += 1
            return [self._solved(node, orders)]
        values = np.clip(node.solution[self._master.integers], node.lower, node.upper)
        distance = np.array([values - np.floor(values), np.ceil(values) - values])
        if not (is_open := orders.is_branched & (distance.min(axis=0) > WHOLE)).any():
            turn.whole.append(node)
            return []
        score = np.maximum(orders.pseudo_costs * distance, 1e-7 * abs(node.bound) + 1e-9).prod(axis=0)
        column = np.argmax(is_open * score)
        below, above = node.upper.copy(), node.lower.copy()
        below[column], above[column] = np.floor(values[column]), np.ceil(values[column])
        children = [self._solved(each, orders) for each in (replace(node, upper=below), replace(node, lower=above))]
        turn.solves += 2
        for side, child in enumerate(children):
            if math.isfinite(child.bound):
                turn.gains[side, column] += (child.bound - node.bound) / distance[side, column]
                turn.branchings[side, column] += 1
        return children

    def _solved(self, node: Node, orders: Orders) -> Node:
        """With its solution, unless its bound reaches the cutoff."""
        solver, master = self._highs, self._master
        solver.changeColsBounds(len(master.integers), master.integers, node.lower, node.upper)
        for _ in range(MOST_CUT_ROUNDS):
            try:
                highs.solve_lp(solver, may_be_infeasible=True)
            except highs.Infeasible:
                return replace(node, bound=math.inf, solution=None)
            bound, solution = solver.getObjectiveValue() * master.unit + master.fixed_cost, solver.getSolution()
            values = np.array(solution.col_value) if bound < orders.cutoff else None
            if values is None or not self._add_cuts(values, max(orders.tolerance * abs(bound), master.least_excess)):
                self._drop_stale_cuts(np.array(solution.row_dual[len(master.limits.row_upper) :]))
                break
        return replace(node, bound=max(bound, node.bound), solution=values)

    def _add_cuts(self, values: np.ndarray, allowed: float) -> bool:
        if found := self._master.violated(values, allowed):
            rows, lower = found
            highs.add_rows(self._highs, rows, lower, np.full(len(lower), np.inf))
            self._idle = np.append(self._idle, np.zeros(len(lower), dtype=int))
        return found is not None

    def _drop_stale_cuts(self, duals: np.ndarray) -> None:
        self._idle = np.where(duals == 0, self._idle + 1, 0)
        if len(stale := np.flatnonzero(self._idle > IDLE_NODES)) > STALE_CUTS:
            self._highs.deleteRows(len(stale), (len(self._master.limits.row_upper) + stale).astype(np.int32))
            self._idle = np.delete(self._idle, stale)
