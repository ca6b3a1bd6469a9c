"""Keeping single plans out of a model. Whoever excludes one must have a bound of its own for it."""

import numpy as np

from stochplan.model.core.builder import Builder
from stochplan.model.core.stage import Expr

Quantities = dict[tuple[str, str, str, int], int]
"""What a plan builds, by asset, location, option and node."""


def can_exclude(model: Builder) -> bool:
    """Only a plan of whole numbers has no neighbours that are arbitrarily near. Futures are hedged path by path."""
    variables = [variable for each in model.decisions for variable in each.variables]
    is_whole = all(each.is_integer() or each.lb == each.ub for each in variables)
    return is_whole and not (model.horizon.tree.branches or model.blocks)


def quantities_of(model: Builder, plan: np.ndarray) -> Quantities:
    return {
        (each.asset, each.location, each.option, node): round(plan[column])
        for each in model.decisions
        for node, column in enumerate(each.columns)
        if round(plan[column])
    }


def exclude_plans(model: Builder) -> None:
    """A row for each of `adjustments.excluded`: some decision must differ from that plan's."""
    for quantities in model.adjustments.excluded:
        differences = [
            _differs(model, variable, quantities.get((each.asset, each.location, each.option, node), 0), node)
            for each in model.decisions
            for node, variable in enumerate(each.variables)
        ]
        model.plan.at_most(model.one, sum(differences))


def _differs(model: Builder, variable: Expr, quantity: int, node: int) -> Expr:
    """An expression that can be 1 or more only where the variable is not `quantity`."""
    low, high = variable.lb, np.floor(variable.ub)
    if quantity <= low or quantity >= high:
        return variable - quantity if quantity <= low else quantity - variable
    is_above, is_below = model.plan.variable(0, 1, integer=True, size=2, at=node)
    model.plan.at_most(low + (quantity + 1 - low) * is_above, variable)
    model.plan.at_most(variable, high - (high + 1 - quantity) * is_below)
    return is_above + is_below
