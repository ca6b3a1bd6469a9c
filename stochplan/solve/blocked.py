"""An extensive form that knows its blocks, and the small problems that remain when most of them are held."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from stochplan.model.blocks import LAST_EARLY_TURN, hints
from stochplan.model.program import NONE, Constraints, Program
from stochplan.solve import highs
from stochplan.solve.extensive import ExtensiveForm, recourse_of
from stochplan.solve.first_stage import money_unit
from stochplan.solve.scenarios import Scenarios
from stochplan.solve.stop import Stop

WHOLE = 1e-6
PENALTY_UNITS = 1000
FEASIBLE = 1e-5
# Past this many rows the interior point method beats the simplex method on these degenerate programs.
MOST_SIMPLEX_ROWS = 20_000
MOST_WARM_ITERATIONS = 5000


@dataclass(frozen=True)
class Relaxed:
    solution: np.ndarray
    cost: float
    reduced_costs: np.ndarray


@dataclass(frozen=True)
class Blocked:
    constraints: Constraints
    cost: np.ndarray
    unit: float
    """The solver counts money in this."""
    block: np.ndarray
    """By column; NONE outside any, and below that for a block that serves many others."""
    turn: np.ndarray
    """By column; the first stage has turn 0."""
    only_tightens: np.ndarray
    """By row."""
    first_columns: int = 0
    """How many columns the first stage has. They come first."""

    @classmethod
    def of(cls, program: Program, scenarios: Scenarios, form: ExtensiveForm) -> "Blocked":
        block, only_tightens = np.full(len(form.cost), NONE), np.zeros(len(form.constraints.row_upper), dtype=bool)
        turn, row = np.zeros_like(block), len(program.first.constraints.row_upper)
        for (_, scenario), start in np.ndenumerate(form.starts):
            own, turns, rows = hints(recourse_of(program, scenarios, scenario))
            block[start : start + len(own)] = own + (own > NONE) * (block.max() + 1) + (own < NONE) * (block.min() + 1)
            turn[start : start + len(own)] = turns
            only_tightens[row : row + len(rows)] = rows
            row += len(rows)
        return cls(
            form.constraints, form.cost, money_unit(program.first), block, turn, only_tightens, len(program.first.cost)
        )

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of columns in each block."""
        return np.bincount(self.block[self.block > NONE])

    @cached_property
    def is_early(self) -> np.ndarray:
        """The integers that shape a block."""
        return self.constraints.integer & (self.block > NONE) & (self.turn <= LAST_EARLY_TURN)

    @cached_property
    def _by_column(self) -> sparse.csc_array:
        return sparse.csc_array(self.constraints.matrix)

    def within(self, columns: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> "Blocked":
        low, high = self.constraints.lower.copy(), self.constraints.upper.copy()
        low[columns], high[columns] = lower, upper
        return replace(self, constraints=replace(self.constraints, lower=low, upper=high))

    def loosened(self) -> "Blocked":
        """Without the rows that only tighten."""
        return self._rows(~self.only_tightens)

    def _rows(self, is_kept: np.ndarray) -> "Blocked":
        limits, rows = self.constraints, np.flatnonzero(is_kept)
        limits = replace(
            limits, matrix=limits.matrix[rows], row_lower=limits.row_lower[rows], row_upper=limits.row_upper[rows]
        )
        return replace(self, constraints=limits, only_tightens=self.only_tightens[rows])

    def fractional(self, solution: np.ndarray) -> np.ndarray:
        return self.constraints.integer & (np.abs(solution - np.round(solution)) > WHOLE)

    def cleaned(self, solution: np.ndarray) -> np.ndarray:
        """Whole and within bounds. A slack just below 0 would earn a noticeable share of its high price."""
        limits = self.constraints
        return np.clip(np.where(limits.integer, np.round(solution), solution), limits.lower, limits.upper)

    def holds(self, solution: np.ndarray) -> bool:
        limits, activity = self.constraints, self.constraints.matrix @ solution
        excess = np.maximum(activity - limits.row_upper, limits.row_lower - activity)
        return bool((excess <= FEASIBLE * (1 + abs(limits.matrix) @ np.abs(solution))).all())

    def part(self, blocks: np.ndarray, solution: np.ndarray) -> tuple[np.ndarray, "Blocked"]:
        """The columns of these blocks and the shared ones, and their problem while the rest stay at `solution`."""
        return self.only((self.block <= NONE) | np.isin(self.block, blocks), solution)

    def reduced(self, solution: np.ndarray) -> tuple[np.ndarray, "Blocked"]:
        """The columns that the bounds and rows leave a choice, and their problem. `solution` receives the others."""
        limits = self.constraints
        lower, upper = limits.lower.copy(), limits.upper.copy()
        rising, falling = limits.matrix.maximum(0), limits.matrix.minimum(0)
        rising.eliminate_zeros()
        falling.eliminate_zeros()
        count = -1
        while count != (count := int((lower == upper).sum())):
            # A row that only just holds with every column at its best leaves them no choice.
            at_top = (rising @ lower + falling @ upper >= limits.row_upper - 1e-10).astype(float)
            at_bottom = (rising @ upper + falling @ lower <= limits.row_lower + 1e-10).astype(float)
            upper = np.where(at_top @ rising - at_bottom @ falling > 0, lower, upper)
            lower = np.where(at_bottom @ rising - at_top @ falling > 0, upper, lower)
        solution[lower == upper] = lower[lower == upper]
        can_bind = (rising @ upper + falling @ lower > limits.row_upper) | (
            rising @ lower + falling @ upper < limits.row_lower
        )
        return self.within(np.arange(len(lower)), lower, upper)._rows(can_bind).only(lower < upper, solution)

    def only(self, is_free: np.ndarray, solution: np.ndarray) -> tuple[np.ndarray, "Blocked"]:
        """These columns, and their problem while the rest stay at `solution`."""
        limits, columns = self.constraints, np.flatnonzero(is_free)
        matrix = sparse.csr_array(self._by_column[:, columns])
        rows = np.flatnonzero(np.diff(matrix.indptr))
        held = (limits.matrix @ np.where(is_free, 0.0, solution))[rows]
        own = (each[columns] for each in (limits.lower, limits.upper, limits.integer))
        limits = Constraints(matrix[rows], limits.row_lower[rows] - held, limits.row_upper[rows] - held, *own)
        cost, block, turn = (each[columns] for each in (self.cost, self.block, self.turn))
        return columns, Blocked(
            limits, cost, self.unit, block, turn, self.only_tightens[rows], int(is_free[: self.first_columns].sum())
        )


class Relaxation:
    """A linear program that can be stopped, and solved again from its basis."""

    def __init__(self, constraints: Constraints, cost: np.ndarray, unit: float) -> None:
        self._unit, self._is_large = unit, len(constraints.row_upper) > MOST_SIMPLEX_ROWS
        self.highs = highs.load(constraints, cost / unit)
        is_penalty = (cost > PENALTY_UNITS * unit) & (constraints.lower == 0) & ~constraints.integer
        self._penalties, self._penalty_upper = np.flatnonzero(is_penalty), constraints.upper[is_penalty]

    def set_costs(self, columns: np.ndarray, costs: np.ndarray) -> None:
        self.highs.changeColsCost(len(columns), columns.astype(np.int32), costs / self._unit)

    def set_bounds(self, columns: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self.highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper)

    def solve(self, stop: Stop) -> Relaxed | None:
        """None if there is no solution."""
        if len(self._penalties) and not self.highs.getBasis().valid:
            # Most slacks stay at 0. Without them presolve removes far more, and the basis is then a good start.
            zeros = np.zeros(len(self._penalties))
            self.set_bounds(self._penalties, zeros, zeros)
            try:
                if self._run(stop) is None:
                    self.highs.clearSolver()
            finally:
                self.set_bounds(self._penalties, zeros, self._penalty_upper)
        return self._run(stop)

    def _run(self, stop: Stop) -> Relaxed | None:
        solver = self.highs

        def interrupt(event: Any) -> None:
            event.data_in.user_interrupt = stop.is_due

        events = (solver.cbSimplexInterrupt, solver.cbIpmInterrupt)
        for each in events:
            each.subscribe(interrupt)
        try:
            methods = ["ipm", "simplex"] if self._is_large and not solver.getBasis().valid else ["simplex", "ipm"]
            is_limited = self._is_large and methods[0] == "simplex"
            for method in methods:
                stop.check()
                solver.setOptionValue("solver", method)
                solver.setOptionValue("simplex_iteration_limit", MOST_WARM_ITERATIONS if is_limited else 2**31 - 1)
                solver.run()
                is_limited = False
                if solver.getModelStatus() in (highs.OPTIMAL, *highs.INFEASIBLE):
                    break
                solver.clearSolver()
            else:
                stop.check()
                highs.solve_lp(solver)
        finally:
            for each in events:
                each.unsubscribe(interrupt)
        if solver.getModelStatus() != highs.OPTIMAL:
            return None
        found, cost = solver.getSolution(), solver.getInfo().objective_function_value * self._unit
        return Relaxed(np.array(found.col_value), cost, np.array(found.col_dual) * self._unit)
