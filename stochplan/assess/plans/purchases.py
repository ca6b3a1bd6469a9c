"""What each row of a plan costs."""

import numpy as np
import pandas as pd
from scipy import sparse

from stochplan.assess.plans.solutions import decision_columns
from stochplan.model.assemble import Model

NOTABLE_OF_INVESTMENT, LEAST_NOTABLE_OF_COST = 0.05, 0.0005


def notable_money(cost: float, investment: float) -> float:
    """An amount that could change what is built. A share of the cost says little where most of that is energy."""
    return max(NOTABLE_OF_INVESTMENT * investment, LEAST_NOTABLE_OF_COST * abs(cost))


def purchase_costs(model: Model, plan: np.ndarray) -> np.ndarray:
    """By column: the present value of what a decision buys. They add up to the investment.

    What is paid beside a decision, such as a site or the removal of the old device, goes to that decision.
    """
    first = model.program.first
    costs = plan * sum((first.cost_parts[name] for name in first.purchases), np.zeros(len(plan)))
    is_decision = np.isin(np.arange(len(plan)), decision_columns(model))
    beside = np.flatnonzero(~is_decision & (costs != 0))
    if not len(beside):
        return costs
    is_built, node = is_decision & (plan > 1e-9), first.nodes
    rows, by_column = first.constraints.matrix, sparse.csc_array(first.constraints.matrix)
    for column in beside.tolist():
        # Its own decision is in the shortest row that they share. A budget's row holds them all.
        shared = [
            (node[other] != node[column], rows.indptr[row + 1] - rows.indptr[row], node[other], other)
            for row in by_column.indices[by_column.indptr[column] : by_column.indptr[column + 1]]
            for other in rows.indices[rows.indptr[row] : rows.indptr[row + 1]]
            if is_built[other]
        ]
        if shared:
            costs[min(shared)[-1]] += costs[column]
            costs[column] = 0.0
    return costs


def with_costs(table: pd.DataFrame, model: Model, plan: np.ndarray) -> pd.DataFrame:
    """A plan's table, with `cost` as its last column. That of a future's row is weighted by its probability."""
    costs, horizon = purchase_costs(model, plan), model.declared.horizon
    columns = {(each.asset, each.location, each.option): each.columns for each in model.declared.decisions}

    def cost(period: int, future: str, *what: str) -> float:
        at = horizon.future_names.index(future) if future else 0
        node = horizon.tree.nodes[at, period - 1]
        share = horizon.tree.future_probability[at] / horizon.tree.probability[node] if future else 1.0
        return round(float(costs[columns[what][node]] * share), 2) + 0.0  # type: ignore[index]

    rows = table[["period", "future", "asset", "location", "option"]].itertuples(index=False)
    return table.assign(cost=[cost(*row) for row in rows])
