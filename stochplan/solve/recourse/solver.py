"""Many second-stage problems on one live HiGHS model."""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from stochplan.model.core.constraints import Constraints
from stochplan.model.core.program import Recourse, with_one
from stochplan.solve.backends import highs
from stochplan.solve.recourse.bunches import TOLERANCE, Bunch, Vertices, solve_bunch
from stochplan.solve.recourse.parts import Part, is_within_bounds, whole_part

FEW_ROWS = 4
# Of more, it pays to find those that have changed.
MANY_BOUNDS = 300
# Larger problems are so many pivots apart that HiGHS is faster.
LEAST_BUNCH, MOST_TABLEAU_VALUES = 16, 800_000
LARGE_ROWS_AND_COLUMNS = 5000
# A warm solve takes few pivots, so its set-up sets its time. The problem is in per unit, and needs no scaling.
OPTIONS: dict[str, Any] = {
    "solver": "simplex",
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 0,
    "dual_simplex_cost_perturbation_multiplier": 0.0,
}
# Without edge weights, HiGHS can take seconds over a problem that has no solution, and is slower on one of many rows.
MANY_ROWS = 8000
DEVEX: dict[str, Any] = {"simplex_dual_edge_weight_strategy": 1}


def is_large(recourse: Recourse) -> bool:
    return sum(recourse.constraints.matrix.shape) > LARGE_ROWS_AND_COLUMNS


@dataclass(frozen=True)
class Solved:
    """One row per problem."""

    solutions: np.ndarray
    reduced_costs: np.ndarray
    """Of the own columns that the solver holds."""
    link_gradient: np.ndarray
    data_gradient: np.ndarray
    input_gradient: np.ndarray
    is_optimal: np.ndarray
    """False where a problem needs what the solver's part spares. Its other entries are then void."""


class _Changes(NamedTuple):
    """What differs between problems, with a row for each: some columns' bounds, some rows' bounds, some costs."""

    lower: np.ndarray
    upper: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    costs: np.ndarray


class RecourseSolver:
    """Solves the linear relaxation. Only bounds and prices change between problems.

    An input that many rows use is a fixed column of the LP. The others go into their rows' bounds, since every
    column adds to the time of every solve.
    """

    def __init__(self, recourse: Recourse, data_size: int, link_count: int, part: Part | None = None) -> None:
        self.recourse, self._data_size, limits = recourse, data_size, recourse.constraints
        inputs = len(recourse.input_datum)
        self._first_input = own = len(limits.lower) - inputs
        self.part = part = part or whole_part(recourse)
        self._own, rows = part.columns, part.rows
        self._spare_rows = limits.matrix[part.spare_rows]
        limits = part.substitution.limits if part.substitution else limits
        self._spare_columns = limits.matrix[rows][:, part.spare_columns]
        self._idle_terms = limits.matrix[rows] @ part.idle.expansion if part.idle else None
        is_live = np.isin(recourse.bounded, self._own)
        self._bounded, self._bounds = np.searchsorted(self._own, recourse.bounded[is_live]), recourse.bounds[is_live]
        by_input = sparse.csc_array(limits.matrix[rows][:, own:])
        is_shared = np.diff(by_input.indptr) > FEW_ROWS
        self._shared, self._moved = np.flatnonzero(is_shared), np.flatnonzero(~is_shared)
        kept = np.concatenate([self._own, own + self._shared])
        self._varying = np.concatenate([self._bounded, np.arange(len(self._own), len(kept))]).astype(np.int32)
        self._rows = np.unique(by_input[:, self._moved].indices).astype(np.int32)
        self._in_rows = sparse.csr_array(by_input[:, self._moved])[self._rows]
        self._lp = Constraints(
            limits.matrix[rows][:, kept],
            limits.row_lower[rows],
            limits.row_upper[rows],
            limits.lower[kept],
            limits.upper[kept],
            limits.integer[kept],
        )
        self._highs = highs.load(
            self._lp, np.zeros(len(kept)), **OPTIONS | (DEVEX if part.has_spares or len(rows) > MANY_ROWS else {})
        )
        self._cap_price: float | None = None

        def summing(index: np.ndarray, size: int) -> sparse.csr_array:
            return sparse.csr_array((np.ones(inputs), (np.arange(inputs), index % (size + 1))), (inputs, size + 1))[
                :, :-1
            ]

        self._to_links = summing(recourse.input_link, link_count)
        to_data = sparse.vstack([sparse.eye_array(data_size), recourse.mixes[:, :-1]], format="csr")
        self._to_data = summing(recourse.input_datum, to_data.shape[0]) @ to_data

    @property
    def shape(self) -> tuple[int, int]:
        """That of its bases."""
        return self._lp.matrix.shape

    @property
    def _suits_bunches(self) -> bool:
        """Substitution shrinks the tableau, but leaves the problems as many pivots apart."""
        gone = len(self.part.substitution.columns) if self.part.substitution else 0
        return self.shape[0] > 0 and (self.shape[0] + gone) * (sum(self.shape) + 2 * gone) <= MOST_TABLEAU_VALUES

    def give_up_above(self, cost: float) -> None:
        """For a part with spares: a problem that has no solution gets there long before HiGHS has a proof."""
        self._highs.setOptionValue("objective_bound", cost)

    def solve(
        self,
        data: np.ndarray,
        links: np.ndarray,
        cap_price: float,
        bases: list[Any],
        between: Callable[[], None] | None = None,
    ) -> Solved:
        """Solve one problem per row. The first rows start from `bases`, and the rest from the row before.

        Each entry of `bases`, which may be None, is replaced by its row's optimal one, or one near that. Nothing else
        carries over between calls, so the results do not depend on what else a rank has solved. `between` runs before
        each call of HiGHS.
        """
        recourse, own, columns = self.recourse, len(self._own), len(self._lp.lower)
        self._set_cap_price(cap_price)
        input_data, input_links = recourse.input_data(data), with_one(links)[:, recourse.input_link]
        inputs, shape = input_data * input_links, (len(data), sum(self.shape))
        changes, found = self._changes(data, inputs), None
        self._highs.clearSolver()
        if len(bases) == 1 and len(data) >= LEAST_BUNCH and self._suits_bunches:
            found = self._solve_as_bunch(changes, bases)
        found = found or Vertices(np.zeros(shape), np.zeros(shape), np.zeros(len(data), dtype=bool))
        self._solve_in_turn(changes, bases, between, found)
        values, reduced_costs, is_optimal = found
        duals, row_duals = np.hsplit(reduced_costs, [columns])
        solutions = np.zeros((len(data), len(recourse.constraints.lower)))
        solutions[:, self._own], solutions[:, self._first_input :] = values[:, :own], inputs
        if substitution := self.part.substitution:
            substitution.fill_in(solutions)
            is_optimal &= is_within_bounds(recourse, solutions, substitution.columns, TOLERANCE)
        by_input = with_one(data) @ self._costs[self._first_input :].T
        by_input += np.minimum(duals[:, self._bounded], 0.0) @ self._bounds
        by_input[:, self._shared] += duals[:, own:]
        by_input[:, self._moved] -= row_duals[:, self._rows] @ self._in_rows
        if self.part.has_spares:
            is_optimal &= self._check_spares(data, solutions, row_duals, by_input)
        if idle := self.part.idle:
            idle_costs = with_one(data) @ self._idle_costs - row_duals @ self._idle_terms
            by_input += idle.input_gradient(idle_costs, input_data)
        link_gradient = (by_input * input_data) @ self._to_links
        data_gradient = (by_input * input_links) @ self._to_data + (solutions @ self._costs)[:, :-1]
        return Solved(solutions, duals[:, :own], link_gradient, data_gradient, by_input, is_optimal)

    def _changes(self, data: np.ndarray, inputs: np.ndarray) -> _Changes:
        floor = np.broadcast_to(self._lp.lower[self._bounded], (len(data), len(self._bounded)))
        taken = inputs[:, self._moved] @ self._in_rows.T
        changes = (
            np.hstack([floor, inputs[:, self._shared]]),
            np.hstack([np.maximum(inputs @ self._bounds.T, floor), inputs[:, self._shared]]),
            self._lp.row_lower[self._rows] - taken,
            self._lp.row_upper[self._rows] - taken,
            with_one(data) @ self._prices.T,
        )
        return _Changes(*map(np.ascontiguousarray, changes))

    def _solves(self, changes: _Changes, row: int, before: int | None = None) -> bool:
        """Pose one to HiGHS, which holds that of the row `before`. Only a part with spares may have no solution."""
        solver, columns, lower, upper = self._highs, self._varying, changes.lower[row], changes.upper[row]
        if before is not None and len(columns) > MANY_BOUNDS:
            # A column's lower bound changes only with its upper one.
            changed = np.flatnonzero(upper != changes.upper[before])
            columns, lower, upper = columns[changed], lower[changed], upper[changed]
        solver.changeColsBounds(len(columns), columns, lower, upper)
        if len(self._rows):
            solver.changeRowsBounds(len(self._rows), self._rows, changes.row_lower[row], changes.row_upper[row])
        if len(self._priced):
            solver.changeColsCost(len(self._priced), self._priced, changes.costs[row])
        if self.part.has_spares:
            return highs.try_lp(solver)
        highs.solve_lp(solver)
        return True

    def _solve_as_bunch(self, changes: _Changes, bases: list[Any]) -> Vertices | None:
        """From the optimum of their mean, whose basis goes into `bases`."""
        solver, lp, count = self._highs, self._lp, len(changes.lower)
        if bases[0] is not None:
            solver.setBasis(bases[0])
        if not self._solves(_Changes(*(each.mean(axis=0, keepdims=True) for each in changes)), 0):
            return None
        bases[0] = solver.getBasis()
        cost = np.append(self._constant_costs, np.zeros(sum(self.shape) - len(self._own)))
        lower, upper = np.append(lp.lower, lp.row_lower), np.append(lp.upper, lp.row_upper)
        bunch = Bunch(*(each[:, None].repeat(count, axis=1) for each in (cost, lower, upper)))
        bunch.cost[self._priced], rows = changes.costs.T, len(lp.lower) + self._rows
        bunch.lower[self._varying], bunch.upper[self._varying] = changes.lower.T, changes.upper.T
        bunch.lower[rows], bunch.upper[rows] = changes.row_lower.T, changes.row_upper.T
        return solve_bunch(lp.matrix, bunch, *highs.basis_marks(bases[0]))

    def _solve_in_turn(
        self, changes: _Changes, bases: list[Any], between: Callable[[], None] | None, found: Vertices
    ) -> None:
        """Fill in those that are not yet optimal."""
        solver, columns = self._highs, len(self._lp.lower)
        # HiGHS answers with lists, which NumPy takes three times as long to read.
        pack_rows, pack_columns = (struct.Struct(f"{count}d").pack_into for count in self.shape)
        rows = np.flatnonzero(~found.is_optimal).tolist()
        for before, row in zip([None, *rows], rows, strict=False):
            if between:
                between()
            if row < len(bases) and bases[row] is not None:
                solver.setBasis(bases[row])
            if not self._solves(changes, row, before):
                if bases and bases[0] is not None:  # where it gave up is far from any solution
                    solver.setBasis(bases[0])
                continue
            solution, found.is_optimal[row] = solver.getSolution(), True
            pack_columns(found.values[row], 0, *solution.col_value)
            pack_columns(found.reduced_costs[row], 0, *solution.col_dual)
            pack_rows(found.reduced_costs[row], found.reduced_costs.itemsize * columns, *solution.row_dual)
            if row < len(bases):
                bases[row] = solver.getBasis()

    def _check_spares(
        self, data: np.ndarray, solutions: np.ndarray, row_duals: np.ndarray, by_input: np.ndarray
    ) -> np.ndarray:
        """Whether each solution keeps the spare rows, and no spare column could gain. Shut ones join `by_input`."""
        recourse, spare = self.recourse, self.part.spare_columns
        excess = solutions @ self._spare_rows.T - recourse.constraints.row_upper[self.part.spare_rows]
        reduced_costs = with_one(data) @ self._costs[spare].T - row_duals @ self._spare_columns
        is_spare = np.isin(recourse.bounded, spare)
        bounded, bounds = np.searchsorted(spare, recourse.bounded[is_spare]), recourse.bounds[is_spare]
        gains = np.minimum(reduced_costs[:, bounded], 0.0)
        by_input += gains @ bounds
        reduced_costs[:, bounded] = gains * (solutions[:, self._first_input :] @ bounds.T > 0)
        return np.asarray((excess <= TOLERANCE).all(axis=1) & (reduced_costs >= -TOLERANCE).all(axis=1))

    def _set_cap_price(self, cap_price: float) -> None:
        """The LP holds the costs of its own columns. Those of the inputs are constants to it."""
        if cap_price == self._cap_price:
            return
        self._cap_price, self._costs = cap_price, self.recourse.cost_matrix(self._data_size, cap_price)
        self._idle_costs = self._costs.T @ self.part.idle.expansion if self.part.idle else None
        costs = self._costs[self._own]
        self._priced = np.unique(costs[:, :-1].nonzero()[0]).astype(np.int32)
        self._prices = costs[self._priced]
        self._constant_costs = constant = costs[:, [self._data_size]].toarray().ravel()
        self._highs.changeColsCost(len(constant), np.arange(len(constant), dtype=np.int32), constant)
