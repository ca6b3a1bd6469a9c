"""Parts of the second stage that are enough to solve: what a plan leaves switched on, and what its dispatch uses."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from stochplan.model.program import Recourse, with_one

ZERO = 1e-12
NEARLY_TIGHT = 1e-6


@dataclass(frozen=True)
class Part:
    """Own columns and rows. A solution on them is checked against the spare ones, whose columns stay at 0."""

    columns: np.ndarray
    rows: np.ndarray
    spare_columns: np.ndarray
    spare_rows: np.ndarray

    @property
    def has_spares(self) -> bool:
        return len(self.spare_columns) + len(self.spare_rows) > 0


def whole_part(recourse: Recourse) -> Part:
    rows, columns = recourse.constraints.matrix.shape
    none = np.zeros(0, dtype=int)
    return Part(np.arange(columns - len(recourse.input_datum)), np.arange(rows), none, none)


def usage(recourse: Recourse, part: Part, solutions: np.ndarray, reduced_costs: np.ndarray) -> np.ndarray:
    """Marks each column that any of these solutions uses or could for free, and then each row that one meets."""
    limits, is_used = recourse.constraints, (np.abs(solutions) > ZERO).any(axis=0)
    is_used[part.columns] |= (np.abs(reduced_costs) < ZERO).any(axis=0)
    return np.append(is_used, (limits.matrix @ solutions.T).max(axis=1) > limits.row_upper - NEARLY_TIGHT)


def used_part(recourse: Recourse, part: Part, is_used: np.ndarray) -> Part:
    """Sifting: of `part`, what `usage` marks and what cannot be spared."""
    limits = recourse.constraints
    is_column, is_row = np.split(is_used, [len(limits.lower)])
    is_column, is_row = (
        (is_column | (limits.lower != 0))[part.columns],
        (is_row | np.isfinite(limits.row_lower))[part.rows],
    )
    return Part(part.columns[is_column], part.rows[is_row], part.columns[~is_column], part.rows[~is_row])


def live_part(recourse: Recourse, links: np.ndarray) -> Part:
    """What is left at these links, whatever the data.

    A column whose bounds are 0 goes, and so does one that an equation then holds at 0, with the rows that are empty.
    The optimum stays. Its duals say nothing of the parts that are gone, so they give no cut.
    """
    limits, inputs = recourse.constraints, len(recourse.input_datum)
    own = len(limits.lower) - inputs
    datum = np.unique(recourse.input_datum, return_inverse=True)[1]
    by_datum = sparse.csr_array((with_one(links[None])[0, recourse.input_link], (np.arange(inputs), datum)))

    def vanishes(on_inputs: sparse.csr_array) -> np.ndarray:
        return np.asarray(abs(on_inputs @ by_datum).sum(axis=1) < ZERO)

    is_live = np.ones(own, dtype=bool)
    is_live[recourse.bounded] = ~(vanishes(recourse.bounds) & (limits.lower[recourse.bounded] == 0))
    has_no_input, entries = vanishes(limits.matrix[:, own:]), (limits.matrix[:, :own] != 0).astype(float)
    is_homogeneous = has_no_input & (limits.row_lower == 0) & (limits.row_upper == 0)
    while len(rows := np.flatnonzero(is_homogeneous & (entries @ is_live == 1))):
        is_live[entries[rows].indices] = False
    return replace(whole_part(recourse), columns=np.flatnonzero(is_live), rows=np.flatnonzero(entries @ is_live))
