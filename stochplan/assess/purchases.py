"""What each row of a plan costs."""

import numpy as np
import pandas as pd
from pyomo.repn.standard_repn import generate_standard_repn
from scipy import sparse

from stochplan.model.assemble import Model
from stochplan.model.stage import columns_of


def purchase_costs(model: Model, plan: np.ndarray) -> np.ndarray:
    """By column: the present value of what a decision buys. They add up to the investment.

    What is paid beside a decision, such as a site or the removal of the old device, goes to that decision.
    """
    first, declared = model.program.first, model.declared
    costs = plan * sum((first.cost_parts[name] for name in first.purchases), np.zeros(len(plan)))
    period = np.full(len(plan), -1)
    for each in declared.decisions:
        period[each.columns] = np.arange(len(each.columns))
    beside = np.flatnonzero((period < 0) & (costs != 0))
    if not len(beside):
        return costs
    is_built, paid_in = (period >= 0) & (plan > 1e-9), _periods_of_payment(model)
    rows, by_column = first.constraints.matrix, sparse.csc_array(first.constraints.matrix)
    for column in beside.tolist():
        # Its own decision is in the shortest row that they share. A budget's row holds them all.
        shared = [
            (period[other] != paid_in.get(column), rows.indptr[row + 1] - rows.indptr[row], period[other], other)
            for row in by_column.indices[by_column.indptr[column] : by_column.indptr[column + 1]]
            for other in rows.indices[rows.indptr[row] : rows.indptr[row + 1]]
            if is_built[other]
        ]
        if shared:
            costs[min(shared)[-1]] += costs[column]
            costs[column] = 0.0
    return costs


def _periods_of_payment(model: Model) -> dict[int, int]:
    declared = model.declared
    return {
        column: at % declared.plan.size
        for at, payment in enumerate(declared.investments)
        for column in columns_of(generate_standard_repn(payment).linear_vars)
    }


def with_costs(table: pd.DataFrame, model: Model, plan: np.ndarray) -> pd.DataFrame:
    """A plan's table, with `cost` as its last column."""
    costs = purchase_costs(model, plan)
    columns = {(each.asset, each.location, each.option): each.columns for each in model.declared.decisions}
    rows = table[["period", "asset", "location", "option"]].itertuples(index=False)
    return table.assign(cost=[round(float(costs[columns[row[1:]][row[0] - 1]]), 2) + 0.0 for row in rows])
