"""Many small linear programs with one matrix, solved at once by the dual simplex method (bunching).

A call of HiGHS costs as much as dozens of pivots, and similar hours are only a few apart. So all start from one
tableau, and each keeps its own pivots as updates of rank one. A solution counts only if it passes the conditions of
optimality on the matrix itself.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

MOST_PIVOTS = 48
# The few problems that are left then go to HiGHS.
LEAST_OPEN = 3
LEAST_PIVOT, FEASIBLE, TIE, ROUND_OFF = 1e-7, 1e-9, 1e-10, 1e-13
# That of HiGHS.
TOLERANCE = 1e-7


class Bunch(NamedTuple):
    """Variables by problems. The variables are the columns, and then the rows' activities."""

    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Vertices(NamedTuple):
    """Problems by variables. The reduced cost of a row's activity is the row's dual."""

    values: np.ndarray
    reduced_costs: np.ndarray
    is_optimal: np.ndarray


def solve_bunch(matrix: sparse.csr_array, bunch: Bunch, basic: np.ndarray, is_at_upper: np.ndarray) -> Vertices:
    """From a basis that is optimal for a problem like these: its variables, and which others are at an upper bound."""
    equations = sparse.hstack([matrix, -sparse.eye_array(matrix.shape[0])], format="csc")
    inverse = splu(equations[:, basic]).solve(np.eye(len(basic)))
    cost, lower, upper = bunch

    def reduced_at(basic_costs: np.ndarray) -> np.ndarray:
        priced = np.flatnonzero(basic_costs.any(axis=1))
        return np.asarray(cost - equations.T @ (inverse[priced].T @ basic_costs[priced]))

    # Each nonbasic variable starts at the bound that its reduced cost prefers.
    reduced_costs = reduced_at(cost[basic])
    is_indifferent = np.abs(reduced_costs) <= TOLERANCE
    is_high = np.where(is_indifferent, is_at_upper[:, None], reduced_costs < 0)
    values = np.where(is_high, upper, lower)
    values[basic] = 0.0
    is_bounded = np.isfinite(values)
    values[~is_bounded] = 0.0

    # A free variable never leaves the basis, and a fixed one never enters.
    is_free = np.isinf(lower[basic, 0]) & np.isinf(upper[basic, 0])
    rows, columns = basic[~is_free], np.setdiff1d(np.flatnonzero((lower < upper).any(axis=1)), basic)
    values[rows] = -inverse[~is_free] @ (equations @ values)
    tableaus = _Tableaus(
        -inverse[~is_free] @ equations[:, columns],
        _Side.of(rows, values, bunch),
        _Side.of(columns, values, bunch),
        reduced_costs[columns].T,
        (np.where(is_high[columns], -1.0, 1.0) * is_bounded[columns]).T,
    )
    tableaus.solve(np.flatnonzero((is_bounded | is_indifferent).all(axis=0)))

    tableaus.write_values(values)
    values[basic[is_free]] = -inverse[is_free] @ (equations @ values)
    reduced_costs = reduced_at(cost[basic] - tableaus.reduced_costs(len(values))[basic])
    for each in (values, reduced_costs):
        each[np.abs(each) < ROUND_OFF] = 0.0
    return Vertices(values.T.copy(), reduced_costs.T.copy(), _is_optimal(equations, bunch, values, reduced_costs))


def _is_optimal(equations: sparse.csc_array, bunch: Bunch, values: np.ndarray, reduced_costs: np.ndarray) -> np.ndarray:
    above, below = values - bunch.lower, bunch.upper - values
    is_right = np.minimum(above, below) >= -TOLERANCE
    is_right &= ((reduced_costs <= TOLERANCE) | (above <= 0)) & ((reduced_costs >= -TOLERANCE) | (below <= 0))
    return np.asarray(is_right.all(axis=0) & (np.abs(equations @ values) <= TOLERANCE).all(axis=0))


class _Side(NamedTuple):
    """Basic or nonbasic variables, as problems by positions."""

    variable: np.ndarray
    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, variables: np.ndarray, values: np.ndarray, bunch: Bunch) -> "_Side":
        own = (each[variables].T.copy() for each in (values, bunch.lower, bunch.upper))
        return cls(np.tile(variables, (values.shape[1], 1)), *own)


class _Tableaus:
    """Basic values follow the nonbasic ones by a tableau. A pivot exchanges the variables at two positions."""

    def __init__(
        self, first: np.ndarray, basic: _Side, other: _Side, reduced_costs: np.ndarray, way: np.ndarray
    ) -> None:
        """`way` is the sign of the move that each nonbasic variable can make."""
        self._by_row, self._by_column = np.ascontiguousarray(first), np.ascontiguousarray(first.T)
        self._basic, self._other, self._reduced_costs = basic, other, reduced_costs.copy()
        self._way = np.ascontiguousarray(way) * (other.lower < other.upper)
        self._columns, self._rows = (np.empty((MOST_PIVOTS, len(way), size)) for size in first.shape)
        """Each pivot takes the product of its column and its row from the tableau."""

    def solve(self, problems: np.ndarray) -> None:
        """Those that are dual feasible. Some may be left unsolved."""
        for done in range(MOST_PIVOTS):
            if len(problems) < LEAST_OPEN or not self._by_row.size:
                return
            problems = self._pivot(problems, done)

    def _pivot(self, problems: np.ndarray, done: int) -> np.ndarray:
        """Mend the worst bound of each, and return those that had one which could be mended."""
        basic, other = self._basic, self._other
        value = basic.value[problems]
        lack = np.clip(value, basic.lower[problems], basic.upper[problems]) - value
        leaving = np.abs(lack).argmax(axis=1)
        lack = lack[np.arange(len(problems)), leaving]
        problems, leaving, lack = (each[np.abs(lack) > FEASIBLE] for each in (problems, leaving, lack))
        row = self._by_row[leaving] - _summed(self._columns[:done, problems, leaving], self._rows[:done, problems])
        gain = row * self._way[problems] * np.sign(lack)[:, None]
        # Of entries that tie in the ratio test, the largest wins.
        merit = gain * (gain > LEAST_PIVOT) / (np.abs(self._reduced_costs[problems]) + TIE)
        entering = merit.argmax(axis=1)
        if not (goes_on := merit[np.arange(len(problems)), entering] > 0).all():
            problems, leaving, lack, row, entering = (
                each[goes_on] for each in (problems, leaving, lack, row, entering)
            )
        column = self._by_column[entering] - _summed(
            self._rows[:done, problems, entering], self._columns[:done, problems]
        )
        at = np.arange(len(problems))
        entry = row[at, entering]
        basic.value[problems] += column * (lack / entry)[:, None]
        other.value[problems, entering] += lack / entry
        for own, others in zip(basic, other, strict=True):
            own[problems, leaving], others[problems, entering] = others[problems, entering], own[problems, leaving]
        lower, upper = other.lower[problems, entering], other.upper[problems, entering]
        other.value[problems, entering] = np.where(lack > 0, lower, upper)
        self._way[problems, entering] = np.sign(lack) * (lower < upper)
        column[at, leaving] += 1
        row[at, entering] -= 1
        row /= entry[:, None]
        self._reduced_costs[problems] -= self._reduced_costs[problems, entering][:, None] * row
        self._columns[done, problems], self._rows[done, problems] = column, row
        return problems

    def write_values(self, values: np.ndarray) -> None:
        for side in (self._basic, self._other):
            np.put_along_axis(values, side.variable.T, side.value.T, axis=0)

    def reduced_costs(self, variables: int) -> np.ndarray:
        reduced_costs = np.zeros((variables, len(self._way)))
        np.put_along_axis(reduced_costs, self._other.variable.T, self._reduced_costs.T, axis=0)
        return reduced_costs


def _summed(weights: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Over the pivots, for each problem."""
    return np.asarray(np.einsum("kp,kpv->pv", weights, vectors))
