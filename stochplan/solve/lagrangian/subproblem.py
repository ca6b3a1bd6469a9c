"""The linear rest of one subproblem, with its own copies of the links and of what the blocks use."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from stochplan.model.core.blocks import Divisible
from stochplan.model.core.constraints import Constraints
from stochplan.model.core.program import NONE, FirstStage, Program, RiskAversion
from stochplan.solve.backends import highs
from stochplan.solve.master.first_stage import money_unit
from stochplan.solve.master.proximal import pieces, with_distances
from stochplan.solve.partition.scenarios import every_sample
from stochplan.solve.recourse.costing import Operated
from stochplan.solve.recourse.extensive_form import extensive_form, operated_by

# The proximal term's breakpoints, as shares of each quantity's size. The last piece has no end.
BREAKPOINTS = np.array([0.0, 0.001, 0.004, 0.015, 0.05, 0.2, 1.0])


class Pull(NamedTuple):
    """A copy earns `up` for each unit above `centre` and pays `down` for each below, less `rho / 2` times the square.

    Arrays are by quantity: the resources, and then the links. With an infinite `rho`, a copy stays at its centre.
    """

    centre: np.ndarray
    up: np.ndarray
    down: np.ndarray
    rho: np.ndarray


class Reply(NamedTuple):
    """The cost is at least `constant + marginal @ quantities` everywhere, and just that at `copy`."""

    copy: np.ndarray
    marginal: np.ndarray
    constant: np.ndarray


def quantity_sizes(program: Program) -> np.ndarray:
    assert program.blocks
    ranges = program.first.constraints.upper[program.first.links].max(axis=0)
    return np.append(program.blocks.resources.size, np.maximum(ranges, 1e-6))


class Subproblem:
    """Costs are present values, weighted by the subproblem's probability. `copied` lists the quantities with a copy."""

    def __init__(self, program: Program, number: int, copied: np.ndarray) -> None:
        assert program.blocks
        (at, sample), resources = divmod(number, len(program.data)), program.blocks.resources
        self._program, self._copied, self._unit = _alone(program, at, sample), copied, money_unit(program.first)
        self._form = form = extensive_form(self._program, every_sample(self._program))
        self._cost, limits = form.cost * program.weights[at] / len(program.data), form.constraints
        own = np.where(resources.column == NONE, NONE, form.starts[0, 0] + resources.column)
        columns = np.append(own, self._program.first.links[0])
        upper = limits.upper.copy()
        upper[own[own != NONE]] = np.minimum(upper[own], resources.most[number])[own != NONE]
        upper[np.setdiff1d(columns[columns != NONE], columns[copied])] = 0.0
        self._columns = columns[copied]
        self._middles, self._widths = pieces(np.outer(quantity_sizes(program)[copied], BREAKPOINTS))
        self._limits = replace(limits, upper=upper)
        lp = with_distances(self._limits, self._columns, self._widths, np.zeros(len(copied)))
        self._rows = np.arange(len(limits.row_upper), len(lp.row_upper), dtype=np.int32)
        self._pieces = np.arange(len(upper), len(lp.upper), dtype=np.int32)
        cost = np.append(self._cost / self._unit, np.zeros(len(self._pieces)))
        self._highs = highs.load(lp, cost, simplex_dual_edge_weight_strategy=0)
        self._solution = np.zeros(0)

    def solve(self, pull: Pull) -> Reply:
        solver, (centre, up, down, rho) = self._highs, (each[self._copied] for each in pull)
        is_free = np.isfinite(rho)[:, None]
        slopes = np.where(is_free, rho[:, None], 0.0) * self._middles
        costs = np.hstack([slopes - up[:, None], slopes + down[:, None]]) * is_free / self._unit
        widths = np.tile(np.where(is_free, self._widths, 0.0), 2).ravel()
        solver.changeColsCost(len(self._pieces), self._pieces, costs.ravel())
        solver.changeColsBounds(len(self._pieces), self._pieces, np.zeros(len(widths)), widths)
        solver.changeRowsBounds(len(self._rows), self._rows, centre, centre)
        highs.solve_lp(solver)
        return self._reply(solver.getSolution(), slice(len(self._limits.row_upper), None), pull.centre)

    def fill(
        self, free: Divisible, uses: sparse.csr_array, fixed: np.ndarray, seconds: float
    ) -> tuple[np.ndarray, Reply] | None:
        """The best point of a linear set, where the quantities are `fixed + uses @ point`, if it is found in time."""
        limits, own, count = self._limits, free.constraints, len(self._columns)
        copies = sparse.csr_array((np.ones(count), (np.arange(count), self._columns)), (count, len(self._cost)))
        lp = Constraints(
            sparse.block_array(
                [[copies, -uses[self._copied]], [limits.matrix, None], [None, own.matrix]], format="csr"
            ),
            np.concatenate([fixed[self._copied], limits.row_lower, own.row_lower]),
            np.concatenate([fixed[self._copied], limits.row_upper, own.row_upper]),
            *(np.append(getattr(limits, key), getattr(own, key)) for key in ("lower", "upper", "integer")),
        )
        solver = highs.load(lp, np.append(self._cost, free.cost) / self._unit, time_limit=max(seconds, 0.01))
        if not highs.try_lp(solver):
            return None
        found = solver.getSolution()
        point = np.clip(found.col_value[len(self._cost) :], own.lower, own.upper)
        return point, self._reply(found, slice(count), fixed)

    def _reply(self, found: Any, rows: slice, quantities: np.ndarray) -> Reply:
        """`rows` are those that tie the copies."""
        self._solution = np.array(found.col_value[: len(self._cost)])
        copy, marginal = quantities.copy(), np.zeros(len(quantities))
        copy[self._copied] = self._solution[self._columns]
        # A copy at its lower bound may have any price below its true marginal cost, which says most.
        beyond = np.maximum(np.array(found.col_dual[: len(self._cost)])[self._columns], 0.0)
        beyond *= copy[self._copied] <= self._limits.lower[self._columns]
        marginal[self._copied] = (np.array(found.row_dual[rows]) + beyond) * self._unit
        return Reply(copy, marginal, self._cost @ self._solution - marginal @ copy)

    def operated(self) -> Operated:
        """The last solution, as the operation of a program that has only this subproblem."""
        return operated_by(self._program, every_sample(self._program), self._form, self._solution)


def _alone(program: Program, at: int, sample: int) -> Program:
    """One sample of one slice without its blocks. The first stage is only the links, and costs nothing."""
    first, each = program.first, program.slices[at]
    columns = np.append(0, first.links[each.node])
    limits = Constraints(
        sparse.csr_array((0, len(columns))),
        np.zeros(0),
        np.zeros(0),
        first.constraints.lower[columns],
        first.constraints.upper[columns],
        np.zeros(len(columns), dtype=bool),
    )
    bare = FirstStage(limits, {}, np.arange(1, len(columns))[None], first.interior, {})
    only = replace(each, node=0, probability=1.0, worth=1.0)
    return replace(program, first=bare, slices=(only,), data=program.data[[sample]], risk=RiskAversion(), blocks=None)
