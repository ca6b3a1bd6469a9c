"""The master problem: the first stage, with the second stage held as cuts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from stochplan.model.program import Constraints, FirstStage
from stochplan.solve.backends import highs
from stochplan.solve.backends.stop import Stop
from stochplan.solve.master.first_stage import cleaned, money_unit
from stochplan.solve.recourse.cuts import CostToGo, Cuts

IDLE_ROUNDS = 12
# On a small master with dense cuts, plain branching beats HiGHS's sub-MIPs and restarts two to three times over.
SMALL_MASTER_INTEGERS = 500
SMALL_MASTER: dict[str, bool | int] = {
    "mip_allow_restart": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 1,
}
Bounds = tuple[np.ndarray, np.ndarray]


def master_constraints(first: FirstStage, thetas: CostToGo) -> Constraints:
    """The first stage, and after its columns one for each cost term."""
    limits, terms = first.constraints, len(thetas.weight)
    return replace(
        limits,
        matrix=sparse.hstack([limits.matrix, sparse.csr_array((len(limits.row_upper), terms))], format="csr"),
        lower=np.concatenate([limits.lower, np.where(thetas.is_cap, 0.0, -np.inf)]),
        upper=np.concatenate([limits.upper, np.full(terms, np.inf)]),
        integer=np.concatenate([limits.integer, np.zeros(terms, dtype=bool)]),
    )


def add_cuts(solver: object, first: FirstStage, thetas: CostToGo, cuts: Cuts) -> None:
    unit, columns = money_unit(first), len(first.constraints.lower)
    links = first.links.ravel()
    to_columns = sparse.csr_array((np.ones(len(links)), (np.arange(len(links)), links)), (len(links), columns))
    on_links = sparse.csr_array(-cuts.slope / unit) @ to_columns
    matrix = sparse.hstack([on_links, sparse.csr_array(thetas.covers[cuts.owner].astype(float))], format="csr")
    highs.add_rows(solver, matrix, cuts.constant / unit, np.full(len(cuts), np.inf))


class RelaxedMaster:
    """The linear relaxation, kept warm. Cuts that stay slack leave it, and return when violated."""

    def __init__(self, first: FirstStage, thetas: CostToGo) -> None:
        self._first, self._thetas, self._unit = first, thetas, money_unit(first)
        self._highs = highs.load(
            master_constraints(first, thetas), np.concatenate([first.cost / self._unit, thetas.weight])
        )
        self._held, self._idle = np.zeros((2, 0), dtype=int)
        self._seen = 0
        self.binding = np.zeros(0, dtype=int)
        """The cuts that hold up the last optimum."""

    def solve(self, cuts: Cuts, bounds: Bounds | None = None) -> tuple[np.ndarray, float]:
        """The optimum over all `cuts`, a pool that only ever grows, and its cost."""
        lower, upper = bounds or (self._first.constraints.lower, self._first.constraints.upper)
        self._highs.changeColsBounds(len(lower), np.arange(len(lower), dtype=np.int32), lower, upper)
        first, fixed_rows = self._first, len(self._first.constraints.row_upper)
        entering, self._seen = np.arange(self._seen, len(cuts)), len(cuts)
        while True:
            add_cuts(self._highs, first, self._thetas, cuts[entering])
            self._held, self._idle = np.append(self._held, entering), np.append(self._idle, 0 * entering)
            highs.solve_lp(self._highs)
            solution = self._highs.getSolution()
            plan, terms = np.split(np.array(solution.col_value), [len(first.constraints.lower)])
            tightest = np.setdiff1d(cuts.tightest(plan[first.links], 1), self._held)
            allowed = self._thetas.covers[cuts.owner[tightest]] @ terms
            entering = tightest[cuts[tightest].at(plan[first.links]) / self._unit > allowed + 1e-6]
            if not len(entering):
                break
        bound = self._highs.getObjectiveValue() * self._unit
        is_slack = np.array(solution.row_value)[fixed_rows:] > cuts.constant[self._held] / self._unit + 1e-6
        self._idle = np.where(is_slack, self._idle + 1, 0)
        self.binding = self._held[~is_slack]
        stale = self._idle > IDLE_ROUNDS
        if stale.mean() > 0.25:
            self._highs.deleteRows(int(stale.sum()), (fixed_rows + np.flatnonzero(stale)).astype(np.int32))
            self._held, self._idle = self._held[~stale], self._idle[~stale]
        return np.clip(plan, lower, upper), bound


def solve_integer_master(
    first: FirstStage,
    thetas: CostToGo,
    cuts: Cuts,
    gap: float,
    stop: Stop,
    start: np.ndarray | None,
    is_enough: Callable[[float], bool],
    most_nodes: int | None = None,
) -> tuple[list[np.ndarray], float]:
    """Integer plans, the best first, and a lower bound, which `is_enough` may settle for."""
    unit = money_unit(first)
    options = SMALL_MASTER if first.constraints.integer.sum() <= SMALL_MASTER_INTEGERS else {}
    options = options | ({"mip_max_nodes": most_nodes} if most_nodes else {})
    cost = np.concatenate([first.cost / unit, thetas.weight])
    solver = highs.load(master_constraints(first, thetas), cost, integer=True, **options)
    add_cuts(solver, first, thetas, cuts)
    if start is not None:
        start = np.concatenate([start, cuts.terms(start[first.links], thetas) / unit + 1e-7])
    result = highs.solve_mip(solver, gap, stop, start=start, is_enough=lambda got: is_enough(got.bound * unit))
    if result.is_infeasible and not most_nodes:
        raise highs.SolverFailure("HiGHS found no solution of a master problem that has one")
    return [cleaned(first, solution) for solution in reversed(result.solutions)], result.bound * unit
