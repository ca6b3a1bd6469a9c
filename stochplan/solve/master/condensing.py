"""A smaller LP with the same solutions, for a master that is solved many thousand times.

A warm solve takes time in proportion to the rows and columns, and most of a first stage's only restate its decisions.
HiGHS's own presolve would lose the basis.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from stochplan.model.core.constraints import Constraints


@dataclass(frozen=True)
class Condensed:
    """The original columns are `expansion @ values + offset`."""

    limits: Constraints
    kept: np.ndarray
    """The original column of each, in order. The integer ones all stay."""
    expansion: sparse.csr_array
    offset: np.ndarray

    def expanded(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self.expansion @ values + self.offset)


def condensed(limits: Constraints) -> Condensed:
    """Without the continuous columns that are fixed or that one equation defines, and the rows that bounds imply.

    `limits` must have a solution.
    """
    limits = _with_lone_entries_as_bounds(limits)
    is_fixed = ~limits.integer & (limits.lower == limits.upper)
    rows, defined, pivots = _definitions(limits, ~limits.integer & ~is_fixed)
    kept = np.setdiff1d(np.flatnonzero(~is_fixed), defined)
    offset = np.where(is_fixed, limits.lower, 0.0)
    matrix, taken = limits.matrix[:, kept], limits.matrix @ offset
    row_lower, row_upper = limits.row_lower - taken, limits.row_upper - taken
    offset[defined] = row_upper[rows] / pivots
    # What is left of an equation holds its column's bounds.
    ends = row_upper[rows] - pivots * np.array([limits.lower[defined], limits.upper[defined]])
    row_lower[rows], row_upper[rows] = ends.min(axis=0), ends.max(axis=0)
    columns = sparse.eye_array(len(offset), format="csc")
    expansion = columns[:, kept] - columns[:, defined] @ sparse.diags_array(1 / pivots) @ matrix[rows]
    smaller = Constraints(matrix, row_lower, row_upper, limits.lower[kept], limits.upper[kept], limits.integer[kept])
    return Condensed(_without_implied_rows(smaller), kept, sparse.csr_array(expansion), offset)


def _with_lone_entries_as_bounds(limits: Constraints) -> Constraints:
    entries, lower, upper = limits.matrix.tocoo(), limits.lower.copy(), limits.upper.copy()
    is_lone = (np.diff(limits.matrix.indptr) == 1)[entries.row] & ~limits.integer[entries.col] & (entries.data != 0)
    rows, columns = entries.row[is_lone], entries.col[is_lone]
    ends = np.array([limits.row_lower[rows], limits.row_upper[rows]]) / entries.data[is_lone]
    np.maximum.at(lower, columns, ends.min(axis=0))
    np.minimum.at(upper, columns, ends.max(axis=0))
    bounded = replace(limits, lower=np.minimum(lower, upper), upper=upper)  # rounding may have crossed them
    return _with_rows(bounded, np.setdiff1d(np.arange(len(limits.row_upper)), rows))


def _definitions(limits: Constraints, may_go: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Equations, for each a column that no other row uses, and its entry."""
    entries = limits.matrix.tocoo()
    may_go = may_go & (np.bincount(entries.col, minlength=len(may_go)) == 1)
    found = np.flatnonzero(
        may_go[entries.col] & (limits.row_lower == limits.row_upper)[entries.row] & (entries.data != 0)
    )
    found = found[np.unique(entries.row[found], return_index=True)[1]]
    return entries.row[found], entries.col[found], entries.data[found]


def _without_implied_rows(limits: Constraints) -> Constraints:
    rising, falling = limits.matrix.maximum(0), limits.matrix.minimum(0)
    least, most = rising @ limits.lower + falling @ limits.upper, rising @ limits.upper + falling @ limits.lower
    return _with_rows(limits, np.flatnonzero(~((least >= limits.row_lower) & (most <= limits.row_upper))))


def _with_rows(limits: Constraints, rows: np.ndarray) -> Constraints:
    return replace(
        limits, matrix=limits.matrix[rows], row_lower=limits.row_lower[rows], row_upper=limits.row_upper[rows]
    )
