"""Assignments that fit capacities which are given and tight, as in a plan that lists its spots but no stops."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from stochplan.model.core.constraints import Constraints
from stochplan.parallel.stop import Stop
from stochplan.solve.backends import highs
from stochplan.solve.master.assignments import WHOLE

PROPAGATION_PASSES = 8
# The room worth keeping at a capacity: one dive for each of these shares of the largest assignment.
ROOM_SHARES = (0.03, 0.1, 0.01, 0.2, 0.06, 0.02, 0.4, 0.15, 0.045, 0.005, 0.3, 0.08)
# The first bit of room is worth the most, as with a logarithmic barrier.
ROOM_PIECES = np.array([0.03, 0.12, 0.5, 2.0])
ROOM_REWARD = 0.1


def packed(limits: Constraints, assignments: np.ndarray, stop: Stop) -> np.ndarray | None:
    """A whole solution, or None if none turns up."""
    is_free = (_implied_upper(limits) > WHOLE**2) | (limits.lower != 0)
    matrix = limits.matrix[:, is_free]
    rows = np.flatnonzero((matrix != 0).sum(axis=1))
    columns = (each[is_free] for each in (limits.lower, limits.upper, limits.integer))
    rest = Constraints(matrix[rows], limits.row_lower[rows], limits.row_upper[rows], *columns)
    found = _pack(rest, assignments[is_free], stop)
    if found is None:
        return None
    solution = np.zeros(len(is_free))
    solution[is_free] = found
    return solution


def _implied_upper(limits: Constraints) -> np.ndarray:
    """Upper bounds that single rows imply. They find the assignments to sites that have no capacity."""
    matrix, upper = sparse.vstack([limits.matrix, -limits.matrix], format="coo"), limits.upper.copy()
    (rows, columns), weights = matrix.coords, matrix.data
    for _ in range(PROPAGATION_PASSES):
        least = np.bincount(
            rows, weights * np.where(weights > 0, limits.lower[columns], upper[columns]), matrix.shape[0]
        )
        spare = (np.append(limits.row_upper, -limits.row_lower) - least)[rows]
        bounds = (weights > 0) & np.isfinite(spare)
        np.minimum.at(upper, columns[bounds], limits.lower[columns[bounds]] + spare[bounds] / weights[bounds])
    return upper


def _pack(limits: Constraints, assignments: np.ndarray, stop: Stop) -> np.ndarray | None:
    """Make the largest split assignment whole, again and again.

    The relaxation makes room for it by moving the smallest ones that it can, and is rewarded for keeping some room
    at every capacity.
    """
    matrix, is_equation = abs(limits.matrix), limits.row_lower == limits.row_upper
    sums = matrix[np.flatnonzero(is_equation & (matrix @ assignments > 0))].sum(axis=0)
    size, is_load = sums * assignments, (sums > 0) & ~limits.integer
    rows = np.flatnonzero(~is_equation & (matrix @ is_load > 0))
    if not len(rows):
        return None
    room = sparse.csr_array(((matrix @ is_load)[rows], (rows, np.arange(len(rows)))), (len(is_equation), len(rows)))
    for share in ROOM_SHARES:
        unit = share * size.max()
        roomy = replace(
            limits,
            matrix=sparse.hstack([limits.matrix, *[room * unit] * len(ROOM_PIECES)], format="csr"),
            lower=np.append(limits.lower, np.zeros(len(rows) * len(ROOM_PIECES))),
            upper=np.append(limits.upper, np.repeat(ROOM_PIECES, len(rows))),
            integer=np.append(limits.integer, np.zeros(len(rows) * len(ROOM_PIECES), dtype=bool)),
        )
        cost = np.append(np.zeros(len(size)), np.repeat(-ROOM_REWARD / ROOM_PIECES, len(rows)))
        solver = highs.load(roomy, cost)
        if (solution := _dive(solver, limits.integer, assignments, size / unit, stop)) is not None:
            return solution
    return None


def _dive(solver: Any, integer: np.ndarray, assignments: np.ndarray, size: np.ndarray, stop: Stop) -> np.ndarray | None:
    """The other integers come first, since they set the capacities."""
    columns = np.arange(len(size), dtype=np.int32)

    def solve() -> np.ndarray | None:
        stop.check()
        return np.array(solver.getSolution().col_value[: len(size)]) if highs.try_lp(solver) else None

    def fix(which: np.ndarray, values: np.ndarray) -> None:
        solver.changeColsBounds(len(which), which, values, values)

    solution = solve()
    for group, rounded in ((integer & ~assignments, np.ceil), (assignments, np.round)):
        while solution is not None and (split := group & (np.abs(solution - np.round(solution)) > WHOLE)).any():
            if group is assignments:
                solver.changeColsCost(len(columns), columns, size**2 * (1 - 2 * np.round(solution)))
            pick = columns[[np.argmax(np.where(split, size + WHOLE * solution, -np.inf))]]
            nearest = rounded(solution[pick])
            for value in (nearest, nearest + np.sign(solution[pick] - nearest)):
                fix(pick, value)
                if (solution := solve()) is not None:
                    break
        if solution is not None:
            fix(columns[group], np.round(solution[group]))
    return solution
