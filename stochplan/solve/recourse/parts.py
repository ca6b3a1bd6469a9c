"""Parts of the second stage that are enough to solve: what a plan leaves switched on, and what its dispatch uses."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from stochplan.model.core.program import Recourse, with_one
from stochplan.solve.recourse.idle import Idle, idle_part
from stochplan.solve.recourse.substitution import Substitution, substitute

ZERO = 1e-12
NEARLY_TIGHT = 1e-6


@dataclass(frozen=True)
class Part:
    """Own columns and rows. A solution on them is checked against the spare ones, whose columns stay at 0."""

    columns: np.ndarray
    rows: np.ndarray
    spare_columns: np.ndarray
    spare_rows: np.ndarray
    substitution: Substitution | None = None
    """Its columns follow from the own ones, and are checked against their bounds."""
    idle: Idle | None = None
    """What is switched off, if the gradients in the links are to hold for it too."""

    @property
    def has_spares(self) -> bool:
        return len(self.spare_columns) + len(self.spare_rows) > 0 or self.substitution is not None


def whole_part(recourse: Recourse) -> Part:
    rows, columns = recourse.constraints.matrix.shape
    none = np.zeros(0, dtype=int)
    return Part(np.arange(columns - len(recourse.input_datum)), np.arange(rows), none, none)


def usage(recourse: Recourse, part: Part, solutions: np.ndarray, reduced_costs: np.ndarray) -> np.ndarray:
    """Marks the columns that any of these solutions uses or could for free, the rows that one meets, and the columns
    that a bound holds in one.
    """
    limits, is_used = recourse.constraints, (np.abs(solutions) > ZERO).any(axis=0)
    is_used[part.columns] |= (np.abs(reduced_costs) < ZERO).any(axis=0)
    is_met = (limits.matrix @ solutions.T).max(axis=1) > limits.row_upper - NEARLY_TIGHT
    is_held = np.zeros(len(is_used), dtype=bool)
    is_held[part.columns] = (np.abs(reduced_costs) > ZERO).any(axis=0)
    inputs = solutions[:, len(limits.lower) - len(recourse.input_datum) :]
    is_held[recourse.bounded] |= (inputs @ recourse.bounds.T < ZERO).any(axis=0)  # shut, whatever its reduced cost
    return np.concatenate([is_used, is_met, is_held])


def with_all_held(recourse: Recourse, is_used: np.ndarray) -> np.ndarray:
    """The same `usage`, by slice, but such that no column is substituted."""
    return is_used | (np.arange(is_used.shape[1]) >= sum(recourse.constraints.matrix.shape))


def is_within_bounds(recourse: Recourse, solutions: np.ndarray, columns: np.ndarray, tolerance: float) -> np.ndarray:
    """For each solution, in these columns."""
    limits, values = recourse.constraints, solutions[:, columns]
    is_among = np.isin(recourse.bounded, columns)
    bounded, inputs = recourse.bounded[is_among], solutions[:, len(limits.lower) - len(recourse.input_datum) :]
    ceilings = np.maximum(inputs @ recourse.bounds[is_among].T, limits.lower[bounded])
    is_inside = (values >= limits.lower[columns] - tolerance) & (values <= limits.upper[columns] + tolerance)
    return np.asarray(is_inside.all(axis=1) & (solutions[:, bounded] <= ceilings + tolerance).all(axis=1))


def used_part(recourse: Recourse, part: Part, is_used: np.ndarray) -> Part:
    """Sifting: of `part`, what `usage` marks and what cannot be spared, less the columns that no bound holds."""
    limits = recourse.constraints
    is_column, is_row, is_held = np.split(is_used, [len(limits.lower), sum(limits.matrix.shape)])
    is_column, is_row = (
        (is_column | (limits.lower != 0))[part.columns],
        (is_row | np.isfinite(limits.row_lower))[part.rows],
    )
    columns, rows = part.columns[is_column], part.rows[is_row]
    used = Part(columns, rows, part.columns[~is_column], part.rows[~is_row], idle=part.idle)
    may_go = ~is_held
    for terms in (*recourse.cost_parts.values(), recourse.capped):
        may_go[terms.column] = False
    if not len((gone := substitute(limits, rows, columns, may_go)).columns):
        return used
    return replace(
        used, columns=np.setdiff1d(columns, gone.columns), rows=np.setdiff1d(rows, gone.rows), substitution=gone
    )


def live_part(recourse: Recourse, links: np.ndarray, interior: np.ndarray | None = None) -> Part:
    """What is left at these links, whatever the data.

    A column whose bounds are 0 goes, and so does one that an equation then holds at 0, with the rows that are empty.
    The optimum stays. Its duals give a cut only with the `interior` of the switches, from which to price what is gone.
    """
    limits, inputs = recourse.constraints, len(recourse.input_datum)
    own = len(limits.lower) - inputs
    datum = np.unique(recourse.input_datum, return_inverse=True)[1]
    by_datum = sparse.csr_array((with_one(links[None])[0, recourse.input_link], (np.arange(inputs), datum)))

    def vanishes(on_inputs: sparse.csr_array) -> np.ndarray:
        return np.asarray(abs(on_inputs @ by_datum).sum(axis=1) < ZERO)

    is_live = np.ones(own, dtype=bool)
    is_shut = vanishes(recourse.bounds) & (limits.lower[recourse.bounded] == 0)
    is_live[recourse.bounded], definitions = ~is_shut, []
    has_no_input, entries = vanishes(limits.matrix[:, own:]), (limits.matrix[:, :own] != 0).astype(float)
    is_homogeneous = has_no_input & (limits.row_lower == 0) & (limits.row_upper == 0)
    while len(rows := np.flatnonzero(is_homogeneous & (entries @ is_live == 1))):
        is_live[entries[rows].indices] = False
        definitions.append(rows)
    part = replace(whole_part(recourse), columns=np.flatnonzero(is_live), rows=np.flatnonzero(entries @ is_live))
    if interior is None:
        return part
    rows, towards = (
        np.setdiff1d(np.flatnonzero(is_homogeneous), part.rows),
        np.where(np.isnan(interior), links, interior),
    )
    return replace(part, idle=idle_part(recourse, is_shut, definitions, rows, towards))
