"""What equipment with a limited life costs if the plan takes it out again."""

import math

import numpy as np

from stochplan.inputs.horizon import part_factor, share_of_life
from stochplan.model.core.builder import REPLACEMENTS, RESIDUAL_VALUE, Builder
from stochplan.model.core.stage import Expr


def invest_until_removed(
    model: Builder, part: str, price: float, life_years: float | None, installed: np.ndarray, removed: np.ndarray
) -> None:
    """Pay for one piece of equipment, which is `installed` and `removed` at most once in any future, by node.

    `Builder.invest` prices its use up to the horizon. Once it is taken out it is not renewed, and has no value left.
    """
    model.invest(part, price * installed, life_years)
    if not life_years:
        return
    horizon, money, tree = model.horizon, model.case.economics, model.horizon.tree
    growth = horizon.growth.get(part, horizon.growth["none"]).reshape(tree.nodes.shape)
    to_horizon = share_of_life(money, life_years) - 1
    for node in range(1, len(tree)):
        futures, earlier = tree.futures(node), tree.path(node)[:-1]
        for period, bought_then in enumerate(_by_purchase(model, installed[earlier], removed[node], node)):
            worth = tree.future_probability[futures] @ growth[futures, period] * horizon.investment_worth[period]
            paid = price * float(worth) * part_factor(money, part, False) * bought_then
            lives = math.ceil((len(earlier) - period) * money.years_per_period / life_years - 1e-9)
            renewals = sum((1 + money.discount_rate) ** (-life_years * number) for number in range(1, lives))
            for name, share in (
                (REPLACEMENTS, renewals - max(to_horizon[period], 0.0)),
                (RESIDUAL_VALUE, -min(to_horizon[period], 0.0)),
            ):
                if share:
                    model.plan.cost(name, float(share) * paid)


def _by_purchase(model: Builder, installed: np.ndarray, removed: Expr, node: int) -> list[Expr]:
    """A removal at a node, split by the earlier period in which the equipment was installed."""
    if len(installed) == 1:
        return [removed]
    parts = model.plan.variable(0.0, 1.0, size=len(installed), at=node)
    model.plan.equal(parts.sum(), removed)
    model.plan.at_most(parts, installed)
    return list(parts)
