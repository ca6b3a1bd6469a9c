"""One stage of the Pyomo model. Variables and expressions are arrays: by node of the tree, or by time step."""

from typing import Any, TypeAlias

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.numvalue import as_numeric, is_constant

# A number, a Pyomo expression, or a NumPy array of either.
Expr: TypeAlias = Any


class Stage:
    """A Pyomo block that takes whole arrays of variables, rows and costs at a time."""

    def __init__(self, block: pyo.Block, size: int) -> None:
        self.size = size
        self._block = block  # its components hold it only weakly
        block.variables = self.variables = pyo.VarList()
        block.rows = self.rows = pyo.ConstraintList()
        self.costs: dict[str, list[Expr]] = {}
        self.rules: dict[int, str] = {}
        self.positions: list[int] = []
        """By column: its node or step."""
        self.varying_bounds: list[tuple[pyo.Var, Expr]] = []

    def variable(
        self, lower: Expr = 0.0, upper: Expr = np.inf, *, integer: bool = False, size: int | None = None, at: int = 0
    ) -> np.ndarray:
        """New variables. In the second stage, `upper` may be an expression in data and links.

        With a `size`, they are not one for each node or step, but all belong to the one numbered `at`.
        """
        made = np.empty(self.size if size is None else size, dtype=object)
        for number, (low, high) in enumerate(zip(spread(lower, len(made)), spread(upper, len(made)), strict=True)):
            made[number] = variable = self.variables.add()
            self.positions.append(number if size is None else at)
            if integer:
                variable.domain = pyo.Integers
            variable.setlb(float(low))
            if is_constant(high):
                variable.setub(float(high))
            else:
                self.varying_bounds.append((variable, high))
        return made

    def define(self, value: Expr, lower: float = -np.inf, upper: float = np.inf) -> np.ndarray:
        """Variables that equal `value`, which keeps the rows that use it short."""
        made = self.variable(lower, upper)
        self.equal(made, value)
        return made

    def shortened(self, value: Expr) -> Expr:
        """`value` if it is a variable or a number, and else a variable that equals it."""
        first = spread(value, 1)[0]
        return value if is_constant(first) or first.is_variable_type() else self.define(value)

    def at_most(self, left: Expr, right: Expr, rule: str | None = None) -> None:
        """Rows `left <= right`. `rule` explains them to a user whose case cannot meet them."""
        self._add(left - right, None, rule)

    def equal(self, left: Expr, right: Expr, rule: str | None = None) -> None:
        """`rule` explains a `left` that is too high."""
        self._add(left - right, 0.0, rule)

    def cost(self, part: str, amounts: Expr) -> None:
        self.costs.setdefault(part, []).extend(np.ravel(amounts) if isinstance(amounts, np.ndarray) else [amounts])

    def _add(self, bodies: Expr, lower: float | None, rule: str | None) -> None:
        for body in bodies.ravel() if isinstance(bodies, np.ndarray) else [bodies]:
            if rule:
                self.rules[len(self.rows)] = rule
            self.rows.add((lower, as_numeric(body), 0.0))


def lone_stage() -> Stage:
    """A stage that belongs to no model."""
    return Stage(pyo.ConcreteModel(), 1)


def spread(value: Expr, size: int) -> np.ndarray:
    """An array of `size` values: `value` itself if it is one already."""
    if isinstance(value, np.ndarray):
        return value
    repeated = np.empty(size, dtype=object)
    repeated.fill(value)
    return repeated


def columns_of(variables: np.ndarray) -> list[int]:
    """Where these variables stand in their stage's matrix."""
    return [variable.index() - 1 for variable in variables]
