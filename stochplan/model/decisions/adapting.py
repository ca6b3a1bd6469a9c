"""What changes when investments adapt to the future."""

from itertools import combinations

import numpy as np
from pyomo.core import quicksum
from pyomo.repn.standard_repn import generate_standard_repn

from stochplan.inputs.time_axis import HOURS_PER_YEAR
from stochplan.model.core.builder import Builder
from stochplan.model.core.compile import cost_factor
from stochplan.model.core.program import RISK_PREMIUM
from stochplan.model.core.stage import columns_of, spread

LEAST_VISIBLE_SHARE = 0.005
# Stands in for the missing upper bound of a column that others define.
MOST_UNITS = 1e5


def warn_of_blind_tree(model: Builder) -> None:
    horizon, tree = model.horizon, model.horizon.tree
    if model.case.economics.adaptive and not tree.branches:
        model.inputs.warn("economics.adaptive: has no effect, since no two futures differ before the last period.")
    seen = np.array([each for name, each in horizon.growth.items() if name != "ev_of_highest"]).T
    seen = seen.reshape(*tree.nodes.shape, -1)
    for nodes in (pair for pair in combinations(range(1, len(tree)), 2) if len(set(tree.parent[list(pair)])) == 1):
        one, other = (tree.futures(node)[0] for node in nodes)
        period = int(tree.period[nodes[0]])
        if np.allclose(seen[one, period - 1], seen[other, period - 1], rtol=LEAST_VISIBLE_SHARE, atol=0):
            model.inputs.warn(
                f"futures: '{horizon.future_names[one]}' and '{horizon.future_names[other]}' differ by less than "
                f"{LEAST_VISIBLE_SHARE:.1%} in period {period}, yet the plan tells them apart after it. If nobody "
                "could, give them the same factors there."
            )
            return


def put_investments_at_risk(model: Builder) -> None:
    """A future's outcome includes what is built for it.

    Each node's operation pays what the node spends beyond its period's mean. That leaves the expected cost as it is.
    """
    tree, risk = model.horizon.tree, model.case.risk
    if not (risk.weight and risk.outcome == "future" and tree.branches):
        return
    parts = (cost_factor(model, name) * quicksum(amounts) for name, amounts in model.plan.costs.items())
    form = generate_standard_repn(quicksum(parts))
    node = np.array(model.plan.positions)[columns_of(form.linear_vars)]
    per_hour = np.array(form.linear_coefs) / (tree.probability * model.horizon.yearly_worth[tree.period])[node]
    per_hour /= HOURS_PER_YEAR
    terms = per_hour * np.array(form.linear_vars, dtype=object)
    spent = np.array([quicksum(terms[node == each]) for each in range(len(tree))], dtype=object)
    mean = (tree.period[:, None] == tree.period) * tree.probability @ spent
    most = float(np.abs(per_hour) @ [MOST_UNITS if each.ub is None else each.ub for each in form.linear_vars])
    model.operation.cost(RISK_PREMIUM, model.link(spent - mean + spread(0 * model.one, len(tree)), most, least=-most))
