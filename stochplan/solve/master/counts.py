"""How many units of one price a plan buys in all, wherever they stand.

Among many sites that are alike, branching on one only moves the fraction to the next. Branching on the count does not.
"""

from typing import Any

import numpy as np
from scipy import sparse

from stochplan.model.core.constraints import Constraints
from stochplan.model.core.program import FirstStage

FEWEST_SITES = 3
# Presolve would substitute the counts out again.
KEEP_COUNTS: dict[str, Any] = {"presolve": "off"}


def unit_counts(first: FirstStage) -> sparse.csr_array:
    """Rows that add up integer columns of one price, the dearest first."""
    limits, groups = first.constraints, []
    for cost in (first.cost_parts[name] for name in first.purchases):
        is_unit = limits.integer & (cost > 0)
        groups += [(price, is_unit & (cost == price)) for price in np.unique(cost[is_unit]).tolist()]
    rows = [members for _, members in sorted(groups, key=lambda each: -each[0]) if members.sum() >= FEWEST_SITES]
    return sparse.csr_array(np.reshape(rows, (-1, len(limits.lower))).astype(float))


def with_counts(limits: Constraints, counts: sparse.csr_array) -> Constraints:
    """With an integer column for each count, after all others. A count may be negated."""
    number, columns = counts.shape
    sums = sparse.hstack([counts, sparse.csr_array((number, len(limits.lower) - columns))])
    added, taken, lower, upper = counts.maximum(0), counts.minimum(0), limits.lower[:columns], limits.upper[:columns]
    return Constraints(
        sparse.block_array([[limits.matrix, None], [sums, -sparse.eye_array(number)]], format="csr"),
        np.append(limits.row_lower, np.zeros(number)),
        np.append(limits.row_upper, np.zeros(number)),
        np.append(limits.lower, added @ lower + taken @ upper),
        np.append(limits.upper, added @ upper + taken @ lower),
        np.append(limits.integer, np.ones(number, dtype=bool)),
    )
