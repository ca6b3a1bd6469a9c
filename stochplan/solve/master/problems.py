"""The master problem: the first stage, with the second stage held as cuts."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from stochplan.model.core.constraints import Constraints
from stochplan.model.core.program import FirstStage
from stochplan.solve.backends import highs
from stochplan.solve.master.counts import unit_counts
from stochplan.solve.master.first_stage import money_unit
from stochplan.solve.recourse.cuts import CostToGo, Cuts

IDLE_ROUNDS = 5
# Exact edge weights would be worked out anew after every change of rows.
WARM_LP: dict[str, Any] = {"simplex_dual_edge_weight_strategy": 1}
Bounds = tuple[np.ndarray, np.ndarray]


def master_constraints(first: FirstStage, thetas: CostToGo) -> Constraints:
    """The first stage, and after its columns one for each cost term."""
    limits, terms = first.constraints, len(thetas.weight)
    return replace(
        limits,
        matrix=sparse.hstack([limits.matrix, sparse.csr_array((len(limits.row_upper), terms))], format="csr"),
        lower=np.concatenate([limits.lower, np.where(thetas.is_cap, 0.0, -np.inf)]),
        upper=np.concatenate([limits.upper, np.full(terms, np.inf)]),
        integer=np.concatenate([limits.integer, np.zeros(terms, dtype=bool)]),
    )


def add_cuts(solver: object, first: FirstStage, thetas: CostToGo, cuts: Cuts) -> None:
    unit, columns = money_unit(first), len(first.constraints.lower)
    links = first.links.ravel()
    to_columns = sparse.csr_array((np.ones(len(links)), (np.arange(len(links)), links)), (len(links), columns))
    on_links = sparse.csr_array(-cuts.slope / unit) @ to_columns
    matrix = sparse.hstack([on_links, sparse.csr_array(thetas.covers[cuts.owner].astype(float))], format="csr")
    highs.add_rows(solver, matrix, cuts.constant / unit, np.full(len(cuts), np.inf))


class CutModel:
    """An LP that starts with `master_constraints`, kept warm. Slack cuts leave it, and return when violated."""

    def __init__(self, first: FirstStage, thetas: CostToGo, limits: Constraints, cost: np.ndarray) -> None:
        self._first, self._thetas, self._unit, self._fixed_rows = (
            first,
            thetas,
            money_unit(first),
            len(limits.row_upper),
        )
        self.highs = highs.load(limits, cost, **WARM_LP)
        self._held, self._idle = np.zeros((2, 0), dtype=int)
        self._seen = 0
        self.binding = np.zeros(0, dtype=int)
        """The cuts that hold up the last optimum."""

    def limit_last_rows(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """Other bounds for the rows just before the cuts."""
        rows = np.arange(self._fixed_rows - len(lower), self._fixed_rows, dtype=np.int32)
        self.highs.changeRowsBounds(len(rows), rows, lower, upper)

    def solve(
        self, cuts: Cuts, bounds: Bounds | None = None, may_be_infeasible: bool = False
    ) -> tuple[np.ndarray, float]:
        """The optimum over all `cuts`, a pool that only ever grows, and its cost."""
        first, count = self._first, len(self._first.constraints.lower)
        lower, upper = bounds or (first.constraints.lower, first.constraints.upper)
        self.highs.changeColsBounds(count, np.arange(count, dtype=np.int32), lower, upper)
        news = np.arange(self._seen, len(cuts))
        entering, self._seen = news[::-1][np.unique(cuts.owner[news][::-1], return_index=True)[1]], len(cuts)
        while True:
            add_cuts(self.highs, first, self._thetas, cuts[entering])
            self._held, self._idle = np.append(self._held, entering), np.append(self._idle, 0 * entering)
            highs.solve_lp(self.highs, may_be_infeasible)
            solution = self.highs.getSolution()
            plan, terms, _ = np.split(np.array(solution.col_value), [count, count + len(self._thetas.weight)])
            excess = cuts.at(plan[first.links]) / self._unit - (self._thetas.covers @ terms)[cuts.owner]
            excess[self._held] = 0.0
            violated = np.flatnonzero(excess > 1e-6)
            violated = violated[np.argsort(-excess[violated], kind="stable")]
            entering = violated[np.unique(cuts.owner[violated], return_index=True)[1]]
            if not len(entering):
                break
        bound = self.highs.getObjectiveValue() * self._unit
        is_slack = np.array(solution.row_value)[self._fixed_rows :] > cuts.constant[self._held] / self._unit + 1e-6
        self._idle = np.where(is_slack, self._idle + 1, 0)
        self.binding = self._held[~is_slack]
        stale = self._idle > IDLE_ROUNDS
        if stale.mean() > 0.25:
            self.highs.deleteRows(int(stale.sum()), (self._fixed_rows + np.flatnonzero(stale)).astype(np.int32))
            self._held, self._idle = self._held[~stale], self._idle[~stale]
        return np.clip(plan, lower, upper), bound


def relaxed_master(first: FirstStage, thetas: CostToGo) -> CutModel:
    """Its last rows are the `unit_counts`, which are free."""
    limits, counts = master_constraints(first, thetas), unit_counts(first)
    sums, free = (
        sparse.hstack([counts, sparse.csr_array((counts.shape[0], len(thetas.weight)))]),
        np.full(counts.shape[0], np.inf),
    )
    limits = replace(
        limits,
        matrix=sparse.vstack([limits.matrix, sums], format="csr"),
        row_lower=np.append(limits.row_lower, -free),
        row_upper=np.append(limits.row_upper, free),
    )
    return CutModel(first, thetas, limits, np.concatenate([first.cost / money_unit(first), thetas.weight]))
