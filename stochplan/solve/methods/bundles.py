"""The subproblems of progressive hedging: bundles of scenarios, each with its second stage held as cuts."""

from dataclasses import replace

import numpy as np

from stochplan.model.core.program import FirstStage
from stochplan.solve.master.first_stage import money_unit
from stochplan.solve.master.problems import CutModel, master_constraints
from stochplan.solve.master.proximal import with_distances
from stochplan.solve.recourse.cuts import CostToGo, Cuts

# The proximal term's breakpoints, as shares of each link's range.
BREAKPOINTS = np.array([0.0, 0.002, 0.008, 0.025, 0.07, 0.18, 0.45, 1.0])


def link_ranges(first: FirstStage) -> np.ndarray:
    return np.maximum(first.constraints.upper[first.links.ravel()], 1e-6)


class Bundle:
    """`cost + multipliers @ links + rho / 2 (links - consensus)^2`, with the square as secants."""

    def __init__(self, first: FirstStage, thetas: CostToGo, own: np.ndarray, probability: float) -> None:
        """`own` marks the bundle's cost terms."""
        self._first, self._own, self._unit = first, own, money_unit(first)
        self._links, self._cuts = first.links.ravel().astype(np.int32), Cuts.none(first.links.size)
        self._upper = first.constraints.upper.copy()
        base = master_constraints(first, thetas)
        is_shared = np.arange(len(own)) >= len(own) - thetas.shared
        lower = base.lower.copy()
        lower[len(first.constraints.lower) :][~own] = 0.0
        base = replace(base, lower=lower)
        cost = np.concatenate([first.cost / self._unit, thetas.weight * own / np.where(is_shared, 1.0, probability)])
        points = np.outer(link_ranges(first), BREAKPOINTS)
        self._middles = np.tile((points[:, 1:] + points[:, :-1]) / 2, 2)
        self._pieces = (len(cost) + np.arange(self._middles.size)).astype(np.int32)
        self._rows = (len(base.row_upper) + np.arange(len(self._links))).astype(np.int32)
        with_square = with_distances(base, self._links, np.diff(points), None)
        self._proximal = CutModel(first, thetas, with_square, np.append(cost, 0 * self._middles))
        self._lagrangian = CutModel(first, thetas, base, cost)

    def learn(self, cuts: Cuts) -> None:
        self._cuts += cuts[self._own[cuts.owner]]

    def allow(self, columns: np.ndarray, upper: np.ndarray) -> None:
        """Bounds that only the proximal problem keeps to."""
        self._upper[columns] = upper

    def solve(self, multipliers: np.ndarray, consensus: np.ndarray | None, rho: np.ndarray) -> np.ndarray:
        """The bundle's first-stage solution."""
        self._price(self._proximal, multipliers)
        if consensus is not None:
            solver, slopes = self._proximal.highs, (rho[:, None] * self._middles).ravel() / self._unit
            solver.changeColsCost(len(self._pieces), self._pieces, slopes)
            solver.changeRowsBounds(len(self._rows), self._rows, consensus, consensus)
        return self._proximal.solve(self._cuts, (self._first.constraints.lower, self._upper))[0]

    def bound(self, multipliers: np.ndarray) -> tuple[np.ndarray, float]:
        """The optimum without the square, and its cost. If the multipliers cancel, the mean cost is a bound."""
        self._price(self._lagrangian, multipliers)
        return self._lagrangian.solve(self._cuts)

    def _price(self, model: CutModel, multipliers: np.ndarray) -> None:
        cost = (self._first.cost[self._links] + multipliers) / self._unit
        model.highs.changeColsCost(len(self._links), self._links, cost)
