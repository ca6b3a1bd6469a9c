"""The integer master, as subtrees that the ranks share. Their number does not depend on the ranks."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from stochplan.model.core.program import FirstStage
from stochplan.parallel.stop import Stop, Stopped
from stochplan.parallel.workers import Workers, in_dealt_order
from stochplan.solve.backends import highs
from stochplan.solve.master.counts import KEEP_COUNTS, with_counts
from stochplan.solve.master.first_stage import cleaned, money_unit
from stochplan.solve.master.problems import Bounds, add_cuts, master_constraints
from stochplan.solve.recourse.cuts import CostToGo, Cuts

# With fewer free integers, the root takes most of the time, and a split would only double it.
SPLIT_FROM_INTEGERS = 30
FRACTIONAL = 0.05


@dataclass(frozen=True)
class IntegerMaster:
    first: FirstStage
    thetas: CostToGo
    cuts: Cuts
    gap: float
    start: np.ndarray | None = None
    enough_bound: float = math.inf
    """A search ends when it has proven this much."""
    most_nodes: int | None = None
    counts: sparse.csr_array | None = None
    """Sums of columns that are whole in every plan."""

    def solve(self, workers: Workers, relaxed: np.ndarray | None = None) -> tuple[list[np.ndarray], float]:
        """Integer plans, the best first, and a lower bound. The tree is split where `relaxed` is dearest to round."""
        limits = self.first.constraints
        subtrees = [(limits.lower, limits.upper)] if relaxed is None else self._subtrees(relaxed)
        if len(subtrees) == 1:
            results = [self._search(workers, subtrees[0], listens=False)]
        else:
            results = in_dealt_order(workers.each(_search_own, self, subtrees))
        if all(each.is_infeasible for each in results) and not self.most_nodes:
            raise highs.SolverFailure("HiGHS found no solution of a master problem that has one")
        cost = np.concatenate([self.first.cost / money_unit(self.first), self.thetas.weight])
        solutions = sorted(
            (each for result in results for each in reversed(result.solutions)),
            key=lambda each: cost @ each[: len(cost)],
        )
        bound = min((each.bound for each in results if not each.is_infeasible), default=-math.inf)
        return [cleaned(self.first, each) for each in solutions], bound * money_unit(self.first)

    def _subtrees(self, relaxed: np.ndarray) -> list[Bounds]:
        limits = self.first.constraints
        is_free = limits.integer & (limits.lower < relaxed) & (relaxed < limits.upper)
        off = np.abs(relaxed - np.round(relaxed)) * is_free
        if (limits.integer & (limits.lower < limits.upper)).sum() < SPLIT_FROM_INTEGERS or off.max() < FRACTIONAL:
            return [(limits.lower, limits.upper)]
        column = np.argmax((off >= FRACTIONAL) * off * (np.abs(self.first.cost) + 1))
        lower, upper = limits.lower.copy(), limits.upper.copy()
        lower[column], upper[column] = np.ceil(relaxed[column]), np.floor(relaxed[column])
        return [(lower, limits.upper), (limits.lower, upper)]

    def _search(self, workers: Workers, bounds: Bounds, listens: bool) -> highs.MipResult:
        first, start, unit = self.first, self.start, money_unit(self.first)
        first = replace(first, constraints=replace(first.constraints, lower=bounds[0], upper=bounds[1]))
        options = highs.PLAIN_BRANCHING if first.constraints.integer.sum() <= highs.FEW_INTEGERS else {}
        options = options | ({"mip_max_nodes": self.most_nodes} if self.most_nodes else {})
        limits, cost = master_constraints(first, self.thetas), np.concatenate([first.cost / unit, self.thetas.weight])
        counts = sparse.csr_array((0, len(first.cost))) if self.counts is None else self.counts
        if counts.shape[0]:
            limits, options = with_counts(limits, counts), options | KEEP_COUNTS
        solver = highs.load(limits, np.append(cost, np.zeros(counts.shape[0])), integer=True, **options)
        add_cuts(solver, first, self.thetas, self.cuts)
        if start is not None and ((bounds[0] <= start) & (start <= bounds[1])).all():
            terms = self.cuts.terms(start[first.links], self.thetas) / unit + 1e-7
            start = np.concatenate([start, terms, counts @ start])
        else:
            start = None
        cancelled: list[bool] = []

        def listen(_: highs.MipResult) -> None:
            try:
                workers.check_stop()
            except Stopped:
                cancelled.append(True)

        def is_enough(result: highs.MipResult) -> bool:
            return bool(cancelled) or result.bound * unit >= self.enough_bound

        # Only rank 0 knows of the grace after a stop, so the others wait for its word.
        stop = workers.stop if workers.rank == 0 else Stop()
        return highs.solve_mip(
            solver, self.gap, stop, start=start, is_enough=is_enough, watch=listen if listens else None
        )


def _search_own(workers: Workers, master: IntegerMaster, subtrees: list[Bounds]) -> list[highs.MipResult]:
    return [master._search(workers, bounds, listens=True) for bounds in subtrees[workers.rank :: workers.size]]
