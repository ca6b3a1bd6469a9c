"""Free yes-or-no choices that only have to cover something, such as where each trip stops.

A first stage may hold thousands. Its linear relaxation leaves nearly all of them whole, so keeping those and
searching among the rest finds a good plan in a fraction of the time that the full search needs for its root.
"""

from dataclasses import replace

import numpy as np

from stochplan.model.core.constraints import Constraints
from stochplan.model.core.program import FirstStage

FEWEST = 100
WHOLE = 1e-6


def find_assignments(first: FirstStage, fewest: int = FEWEST) -> np.ndarray:
    """Marks the binaries without a cost in rows `sum >= 1`. It marks none if there are too few."""
    limits = first.constraints
    is_free_binary = limits.integer & (limits.upper <= 1) & (first.cost == 0)
    rows = limits.matrix[np.flatnonzero((limits.row_upper == -1) & np.isinf(limits.row_lower))]
    covers = rows[np.flatnonzero((rows == -1).astype(int) @ is_free_binary == np.diff(rows.indptr))]
    marked = np.isin(np.arange(len(limits.lower)), covers.indices)
    return marked if marked.sum() >= fewest else np.zeros_like(marked)


def settled(limits: Constraints, columns: np.ndarray, relaxed: np.ndarray) -> Constraints:
    """With those of the marked `columns` fixed that are whole in a relaxed solution."""
    whole = np.round(relaxed)
    fixed = columns & (np.abs(relaxed - whole) <= WHOLE)
    return replace(limits, lower=np.where(fixed, whole, limits.lower), upper=np.where(fixed, whole, limits.upper))
