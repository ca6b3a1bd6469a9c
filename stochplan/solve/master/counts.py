"""How many units of one price a plan buys in all, wherever they stand.

Among many sites that are alike, branching on one only moves the fraction to the next. Branching on the count does not.
"""

import numpy as np
from scipy import sparse

from stochplan.model.program import FirstStage

FEWEST_SITES = 3


def unit_counts(first: FirstStage) -> sparse.csr_array:
    """Rows that add up integer columns of one price, the dearest first."""
    limits, groups = first.constraints, []
    for cost in (first.cost_parts[name] for name in first.purchases):
        is_unit = limits.integer & (cost > 0)
        groups += [(price, is_unit & (cost == price)) for price in np.unique(cost[is_unit]).tolist()]
    rows = [members for _, members in sorted(groups, key=lambda each: -each[0]) if members.sum() >= FEWEST_SITES]
    return sparse.csr_array(np.reshape(rows, (-1, len(limits.lower))).astype(float))
