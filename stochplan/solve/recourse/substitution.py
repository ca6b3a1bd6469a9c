"""Gaussian elimination of columns whose bounds are not expected to bind, such as most flows and voltages."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from stochplan.model.core.constraints import Constraints

# A pivot is at least this share of 1 and of each entry in its row, and adds at most so many entries (Markowitz).
LEAST_PIVOT, MOST_FILL = 0.5, 10


@dataclass(frozen=True)
class Substitution:
    limits: Constraints
    """In the original shape. `rows` and `columns` are empty."""
    rows: np.ndarray
    columns: np.ndarray
    steps: list[tuple[np.ndarray, sparse.csr_array]]
    """Columns, and their values from those that were left at that step, followed by a 1."""

    def fill_in(self, solutions: np.ndarray) -> None:
        values = np.ones((solutions.shape[1] + 1, len(solutions)))
        values[:-1] = solutions.T
        for columns, definitions in reversed(self.steps):
            values[columns] = definitions @ values
        solutions[:, self.columns] = values[self.columns].T


def substitute(limits: Constraints, rows: np.ndarray, columns: np.ndarray, may_go: np.ndarray) -> Substitution:
    """Of the LP in these `rows` and `columns`. Those that `may_go` marks must cost nothing."""
    height, width = limits.matrix.shape
    is_row, is_column = np.isin(np.arange(height), rows), np.isin(np.arange(width + 1), columns)
    is_equation = limits.row_lower == limits.row_upper
    constant = np.where(is_equation, limits.row_upper, 0.0)
    matrix = sparse.csr_array(_only(is_row) @ sparse.hstack([limits.matrix, sparse.csr_array(-constant[:, None])]))
    steps, pivot_rows = [], [rows[:0]]
    while len((pivots := _pivots(sparse.csr_array(matrix @ _only(is_column)), is_equation, may_go))[0]):
        own_rows, own_columns, entries = pivots
        is_row[own_rows] = False
        staying = _only(~np.isin(np.arange(width + 1), own_columns))
        definitions = sparse.csr_array(sparse.diags_array(-1 / entries) @ matrix[own_rows] @ staying)
        matrix = sparse.csr_array(_only(is_row) @ (matrix @ staying + matrix[:, own_columns] @ definitions))
        steps.append((own_columns, definitions))
        pivot_rows.append(own_rows)
    shift = constant + matrix[:, [width]].toarray().ravel()
    left = replace(
        limits, matrix=matrix[:, :width], row_lower=limits.row_lower - shift, row_upper=limits.row_upper - shift
    )
    gone = np.concatenate([columns[:0], *(each for each, _ in steps)])
    return Substitution(left, np.concatenate(pivot_rows), gone, steps)


def _only(is_kept: np.ndarray) -> sparse.dia_array:
    return sparse.diags_array(is_kept.astype(float))


def _pivots(
    matrix: sparse.csr_array, is_equation: np.ndarray, may_go: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows, columns and entries that can all be used at once, since no such row has another's column."""
    entries = matrix.tocoo()
    row, column, size = entries.row, entries.col, np.abs(entries.data)
    fill = (np.bincount(row)[row] - 2) * (np.bincount(column)[column] - 2) - 2
    largest = np.ones(len(is_equation))
    np.maximum.at(largest, row, size)
    is_stable = size >= LEAST_PIVOT * largest[row]
    found = np.flatnonzero(is_equation[row] & may_go[column] & is_stable & (fill <= MOST_FILL))
    # In the order of a feeder, each pivot would wait for the one before.
    found = np.random.default_rng(0).permutation(found)
    found = found[np.argsort(fill[found], kind="stable")]
    for index in (column, row):
        found = found[np.sort(np.unique(index[found], return_index=True)[1])]
    meetings = matrix[row[found]][:, column[found]].tocoo()
    found = np.delete(found, np.maximum(meetings.row, meetings.col)[meetings.row != meetings.col])
    return row[found], column[found], entries.data[found]
