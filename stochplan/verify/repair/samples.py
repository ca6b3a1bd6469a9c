"""The second stage of one plan, one sample at a time: with any whole steps, and with rows of its own."""

from dataclasses import dataclass, replace

import highspy
import numpy as np
from scipy import sparse

from stochplan.model.core.constraints import Constraints
from stochplan.model.core.program import Recourse, with_one
from stochplan.solve.backends import highs

# The nodes of one search, and the simplex iterations of all searches of a problem. Both keep results repeatable.
MOST_NODES, MOST_ITERATIONS = 1000, 100_000
MOST_TANGENT_ROUNDS = 12
# A cone gets another tangent while its squared current is short by this share.
CONE_TOLERANCE = 1e-5
LP_OPTIONS = {"solver": "simplex", "presolve": "off", "simplex_dual_edge_weight_strategy": 1}
MIP_OPTIONS = {"mip_rel_gap": 1e-7, "mip_max_nodes": MOST_NODES, "mip_feasibility_tolerance": 1e-8}


@dataclass(frozen=True)
class Row:
    """`lower <= weights @ outputs[columns] <= upper`. A soft row may be exceeded, at a high price."""

    columns: np.ndarray
    weights: np.ndarray
    lower: float
    upper: float
    is_soft: bool = False


@dataclass(frozen=True)
class Answer:
    solution: np.ndarray | None
    """With the input columns. None if there is none."""
    bound: float
    """No solution costs less."""
    excess: float = 0.0
    """By how much it misses its soft rows."""


class SampleProblem:
    def __init__(
        self, recourse: Recourse, data_size: int, soft_price: float = 0.0, shut: np.ndarray | None = None
    ) -> None:
        """The columns in `shut` are held at 0."""
        limits, self._recourse = recourse.constraints, recourse
        self._own = own = len(limits.lower) - len(recourse.input_datum)
        self._by_input, self._costs = limits.matrix[:, own:], recourse.cost_matrix(data_size)
        self._lower, self._upper = np.append(limits.lower[:own], 0.0), np.append(limits.upper[:own], np.inf)
        self._is_shut = np.isin(np.arange(own + 1), [] if shut is None else shut)
        self._iterations, self._soft_price, self._is_integer = 0, soft_price, np.append(limits.integer[:own], False)
        self._freed = 0
        matrix = sparse.hstack([limits.matrix[:, :own], sparse.csr_array((len(limits.row_lower), 1))], format="csr")
        self._places, self._place = np.unique(recourse.products[:, :2].astype(int), axis=0, return_inverse=True)
        self._constants = np.array([matrix[row, column] for row, column in self._places.tolist()])
        problem = Constraints(matrix, limits.row_lower, limits.row_upper, self._lower, self._upper, self._is_integer)
        options = MIP_OPTIONS | highs.PLAIN_BRANCHING if self._is_integer.any() else LP_OPTIONS
        self._highs = highs.load(problem, np.zeros(own + 1), integer=True, **options)

    def solve(self, data: np.ndarray, links: np.ndarray, rows: list[Row], fits_cones: bool = False) -> Answer:
        """With `fits_cones`, tangents are added until the solution lies on or above every cone."""
        inputs = self._recourse.inputs(data[None], links[None])[0]
        constant = self._pose(data, inputs)
        for row in rows:
            self._add(row, inputs)
        answer = self._run(inputs, constant)
        for _ in range(MOST_TANGENT_ROUNDS * fits_cones):
            if answer.solution is None or not self._add_tangents(answer.solution):
                break
            closer = self._run(inputs, constant)
            answer = replace(closer, bound=max(closer.bound, answer.bound))
        return answer

    def _pose(self, data: np.ndarray, inputs: np.ndarray) -> float:
        """Returns the cost of the inputs."""
        solver, recourse, limits = self._highs, self._recourse, self._recourse.constraints
        rows, columns = np.arange(len(limits.row_lower), dtype=np.int32), np.arange(self._own + 1, dtype=np.int32)
        self._retire_rows()
        taken, costs = self._by_input @ inputs, self._costs @ with_one(data[None])[0]
        self._upper[recourse.bounded] = np.maximum(recourse.bounds @ inputs, self._lower[recourse.bounded])
        solver.changeRowsBounds(len(rows), rows, limits.row_lower - taken, limits.row_upper - taken)
        solver.changeColsBounds(len(columns), columns, self._lower, np.where(self._is_shut, 0.0, self._upper))
        solver.changeColsCost(len(columns), columns, np.append(costs[: self._own], self._soft_price))
        factors = inputs[recourse.products[:, 2].astype(int) - self._own] * recourse.products[:, 3]
        values = self._constants + np.bincount(self._place.ravel(), factors, len(self._places))
        for (row, column), value in zip(self._places.tolist(), values.tolist(), strict=True):
            solver.changeCoeff(row, column, value)
        return float(costs[self._own :] @ inputs)

    def _retire_rows(self) -> None:
        """Deleting a row that binds would lose the basis. So a sample's rows are first freed, and deleted one later."""
        solver, first = self._highs, len(self._recourse.constraints.row_lower)
        if self._freed:
            solver.deleteRows(self._freed, np.arange(first, first + self._freed, dtype=np.int32))
        rows = np.arange(first, solver.getNumRow(), dtype=np.int32)
        self._freed = len(rows)
        if self._freed:
            solver.changeRowsBounds(len(rows), rows, np.full(len(rows), -np.inf), np.full(len(rows), np.inf))

    def _add(self, row: Row, inputs: np.ndarray) -> None:
        outputs, weights = self._recourse.outputs, np.zeros(len(self._recourse.constraints.lower))
        starts, ends = outputs.indptr[row.columns], outputs.indptr[row.columns + 1]
        counts = ends - starts
        entries = np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)
        np.add.at(weights, outputs.indices[entries], outputs.data[entries] * np.repeat(row.weights, counts))
        constant, own = weights[self._own :] @ inputs, np.append(weights[: self._own], -float(row.is_soft))
        used = np.flatnonzero(np.abs(own) > 1e-9).astype(np.int32)
        self._highs.addRow(row.lower - constant, row.upper - constant, len(used), used, own[used])

    def _run(self, inputs: np.ndarray, constant: float) -> Answer:
        solver = self._highs
        if self._is_integer.any():
            if self._iterations > MOST_ITERATIONS:
                return Answer(None, -np.inf)
            solver.run()
            self._iterations += solver.getInfo().simplex_iteration_count
            info, is_infeasible = solver.getInfo(), solver.getModelStatus() == highs.INFEASIBLE
            bound = np.inf if is_infeasible else info.mip_dual_bound if np.isfinite(info.mip_dual_bound) else -np.inf
            if info.primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
                return Answer(None, bound + constant)
        else:
            try:
                highs.solve_lp(solver, may_be_infeasible=True)
            except highs.SolverFailure as failure:
                return Answer(None, np.inf if isinstance(failure, highs.Infeasible) else -np.inf)
            bound = solver.getInfo().objective_function_value
        values = np.clip(solver.getSolution().col_value, self._lower, self._upper)
        values = np.where(self._is_integer, values.round(), values)
        return Answer(np.append(values[:-1], inputs), bound + constant, float(values[-1]))

    def _add_tangents(self, solution: np.ndarray) -> bool:
        cones = self._recourse.cones
        current_squared, level, p, q = solution[cones].T
        current = (p + 1j * q) / np.maximum(level, 0.1)
        is_short = (level > 0.1) & (np.abs(current) ** 2 * level * (1 - CONE_TOLERANCE) > current_squared + 1e-7)
        for columns, at in zip(cones[is_short].astype(np.int32), current[is_short].tolist(), strict=True):
            self._highs.addRow(-np.inf, 0.0, 4, columns, np.array([-1.0, -(abs(at) ** 2), 2 * at.real, 2 * at.imag]))
        return bool(is_short.any())
