"""Many second-stage problems on one live HiGHS model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from stochplan.model.program import Recourse, with_one
from stochplan.solve import highs


@dataclass(frozen=True)
class Solved:
    """One row per problem."""

    solutions: np.ndarray
    reduced_costs: np.ndarray
    link_gradient: np.ndarray
    data_gradient: np.ndarray


class RecourseSolver:
    """Solves the linear relaxation. Only bounds and prices change between problems."""

    def __init__(self, recourse: Recourse, data_size: int, link_count: int) -> None:
        self.recourse, self._data_size = recourse, data_size
        columns, inputs = len(recourse.constraints.lower), len(recourse.input_datum)
        self._first_input = columns - inputs
        self._varying = np.concatenate([recourse.bounded, self._first_input + np.arange(inputs)]).astype(np.int32)
        self._highs = highs.load(
            recourse.constraints, np.zeros(columns), presolve="off", simplex_dual_edge_weight_strategy=0
        )
        self._cap_price: float | None = None

        def summing(index: np.ndarray, size: int) -> sparse.csr_array:
            return sparse.csr_array((np.ones(inputs), (np.arange(inputs), index % (size + 1))), (inputs, size + 1))[
                :, :-1
            ]

        self._to_links = summing(recourse.input_link, link_count)
        to_data = sparse.vstack([sparse.eye_array(data_size), recourse.mixes[:, :-1]], format="csr")
        self._to_data = summing(recourse.input_datum, to_data.shape[0]) @ to_data

    def solve(self, data: np.ndarray, links: np.ndarray, cap_price: float, basis: Any) -> tuple[Solved, Any]:
        """Solve one problem per row, each from the basis of the one before and the first from `basis`.

        Returns the first one's basis too. Nothing else carries over between calls, so the results do not
        depend on what else a rank has solved.
        """
        recourse, solver = self.recourse, self._highs
        self._set_cap_price(cap_price)
        inputs = recourse.inputs(data, links)
        floor = np.broadcast_to(recourse.constraints.lower[recourse.bounded], (len(data), len(recourse.bounded)))
        lower = np.hstack([floor, inputs])
        upper = np.hstack([np.maximum(inputs @ recourse.bounds.T, floor), inputs])
        costs = np.ascontiguousarray(with_one(data) @ self._prices.T)
        solutions, reduced = np.empty((2, len(data), len(recourse.constraints.lower)))
        solver.clearSolver()
        if basis is not None:
            solver.setBasis(basis)
        for row in range(len(data)):
            solver.changeColsBounds(len(self._varying), self._varying, lower[row], upper[row])
            if len(self._priced):
                solver.changeColsCost(len(self._priced), self._priced, costs[row])
            highs.solve_lp(solver)
            solution = solver.getSolution()
            solutions[row], reduced[row] = solution.col_value, solution.col_dual
            if row == 0:
                basis = solver.getBasis()
        by_input = reduced[:, self._first_input :] + np.minimum(reduced[:, recourse.bounded], 0.0) @ recourse.bounds
        link_gradient = (by_input * recourse.input_data(data)) @ self._to_links
        data_gradient = (by_input * with_one(links)[:, recourse.input_link]) @ self._to_data
        data_gradient += (solutions[:, self._priced] @ self._prices)[:, :-1]
        return Solved(solutions, reduced, link_gradient, data_gradient), basis

    def _set_cap_price(self, cap_price: float) -> None:
        if cap_price == self._cap_price:
            return
        self._cap_price = cap_price
        costs = self.recourse.cost_matrix(self._data_size, cap_price)
        self._priced = np.unique(costs[:, :-1].nonzero()[0]).astype(np.int32)
        self._prices = costs[self._priced]
        constant = costs[:, [self._data_size]].toarray().ravel()
        self._highs.changeColsCost(len(constant), np.arange(len(constant), dtype=np.int32), constant)
