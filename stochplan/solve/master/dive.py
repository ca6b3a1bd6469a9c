"""A first pattern of the coarse decisions, by diving in the relaxed master. It sees all cuts, so it is steady."""

import math
from typing import NamedTuple

import numpy as np

from stochplan.solve.backends.highs import SolverFailure
from stochplan.solve.master.counts import unit_counts
from stochplan.solve.search import Search

WHOLE = 1e-4
MOST_STEPS = 80
# Rounding down looks cheap while other sites can take the fraction, so it must save this share of the unit's price.
UP_SHARE = 0.15
# Beyond so many fractional decisions, those this near to a whole number are rounded together.
MANY, NEARLY_WHOLE = 12, 0.1


class _Node(NamedTuple):
    """The arrays hold the first stage's columns, and then the counts of units."""

    cost: float
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def dive(search: Search, coarse: np.ndarray, gap: float) -> np.ndarray | None:
    """A relaxed plan that is whole in the `coarse` columns, if the dive gets there."""
    diver = _Diver(search, gap)
    try:
        return diver.dive(coarse)
    finally:
        search.master.limit_last_rows(-diver.no_limit, diver.no_limit)


class _Diver:
    def __init__(self, search: Search, gap: float) -> None:
        self._search, self._gap, self._counts = search, gap, unit_counts(search.first)
        self.no_limit = np.full(self._counts.shape[0], np.inf)

    def dive(self, coarse: np.ndarray) -> np.ndarray | None:
        """Each step tries both ways and takes the cheaper. The counts come first, and then the dearest fractions."""
        first, columns = self._search.first, len(coarse)
        is_wanted = np.append(coarse, self._counts @ coarse > 0)
        node = self._solved(
            np.append(first.constraints.lower, -self.no_limit), np.append(first.constraints.upper, self.no_limit)
        )
        for _ in range(MOST_STEPS):
            self._search.stop.check()
            if math.isinf(node.cost):
                break
            off = np.abs(node.values - np.round(node.values)) * is_wanted
            if not (is_open := off > WHOLE).any():
                return np.where(coarse, np.round(node.values[:columns]), node.values[:columns])
            if is_open[columns:].any():
                pick = columns + np.argmax(is_open[columns:])
            else:
                if (near := is_open & (off < NEARLY_WHOLE)).sum() > 1 and is_open.sum() > MANY:
                    rounded = self._narrowed(node, near, np.round(node.values) > node.values)
                    if rounded.cost <= node.cost + self._gap * abs(node.cost) / 10:
                        node = rounded
                        continue
                pick = np.argmax((is_open * (node.values % 1))[:columns] * (np.abs(first.cost) + 1))
            which = np.arange(len(off)) == pick
            node = self._cheaper_way(node, which, UP_SHARE * abs(first.cost[pick]) if pick < columns else 0.0)
        return None

    def _cheaper_way(self, node: _Node, which: np.ndarray, allowance: float) -> _Node:
        """Up, unless down saves more than the allowance."""
        up = self._narrowed(node, which, which)
        if (enough := up.cost - allowance) <= node.cost:
            return up
        down = self._narrowed(node, which, ~which, enough)
        return down if down.cost < enough else up

    def _narrowed(self, node: _Node, which: np.ndarray, is_up: np.ndarray, enough: float = math.inf) -> _Node:
        lower = np.where(which & is_up, np.ceil(node.values), node.lower)
        return self._solved(lower, np.where(which & ~is_up, np.floor(node.values), node.upper), enough)

    def _solved(self, lower: np.ndarray, upper: np.ndarray, enough: float = math.inf) -> _Node:
        """The master within these bounds, with what the pool adds at its optimum if that costs less than `enough`."""
        search, columns = self._search, self._counts.shape[1]
        search.master.limit_last_rows(lower[columns:], upper[columns:])
        bounds = lower[:columns], upper[:columns]
        try:
            plan, cost = search.master.solve(search.state.cuts, bounds, may_be_infeasible=True)
            if cost < enough and search.recall(plan) > self._gap * abs(cost) / 2:
                plan, cost = search.master.solve(search.state.cuts, bounds, may_be_infeasible=True)
        except SolverFailure:  # also a node that is feasible only within the solver's tolerance
            return _Node(math.inf, lower, lower, upper)
        return _Node(cost, np.append(plan, self._counts @ plan), lower, upper)
