"""One large mixed-integer program, solved a few blocks at a time.

The linear relaxation gives the bound. A dive makes its solution whole, which is then improved by solving
neighbourhoods. Branch and bound comes last.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import highspy
import numpy as np

from stochplan.model.program import NONE, Constraints
from stochplan.solve import highs
from stochplan.solve.blocked import WHOLE, Blocked, Relaxation, Relaxed
from stochplan.solve.diving import dive
from stochplan.solve.projection import shaped
from stochplan.solve.state import relative_gap
from stochplan.solve.stop import Stop

BATCH_COLUMNS = 40_000
MOST_INTEGERS_TO_BRANCH_ON = 800
TIE_BREAK = 5.0
MOST_NODES = 30
MOST_FAILURES = 4
REPORT_SECONDS = 5.0


class BlockSearch:
    """`solution`, `cost` and `bound` stay valid when a stop ends the work."""

    def __init__(
        self, problem: Blocked, gap: float, stop: Stop, report: Callable[["BlockSearch", str], None] | None = None
    ) -> None:
        self.problem, self.gap, self.stop, self._report = problem, gap, stop, report
        self.solution: np.ndarray | None = None
        self.cost, self.bound = math.inf, -math.inf
        self.relaxed: Relaxed | None = None
        self._unfinished: np.ndarray | None = None
        self._random = np.random.default_rng(0)

    @property
    def is_done(self) -> bool:
        return relative_gap(self.cost, self.bound) <= self.gap

    def run(self, *, to_the_end: bool) -> None:
        """Reach the gap; or, unless `to_the_end`, give up where that would take a long branch and bound."""
        problem = self.problem
        if problem.constraints.integer.sum() > MOST_INTEGERS_TO_BRANCH_ON and len(problem.sizes):
            self.relax()
            self._round(self._without_unused())
            if to_the_end and not self.is_done and problem.only_tightens.any():
                self._relax(problem.constraints)
                self._round(problem, is_tight=True)
        elif not self.is_done:
            self._branch(100 * MOST_NODES)
        if not self.is_done and (to_the_end or self.solution is None):
            self._branch(2**31 - 1, is_any_enough=not to_the_end)

    def relax(self) -> None:
        """Solve the first relaxation, unless that is done."""
        if self.relaxed is None:
            self._relax(self.problem.loosened().constraints)

    def finish_in_haste(self) -> None:
        """After a stop: any whole solution, from the work that was under way."""
        if self.solution is None and self._unfinished is not None:
            self.gap = 0.5
            self._make_whole(self.problem.loosened(), self._unfinished)

    def offer(self, solution: np.ndarray) -> None:
        """Keep the blocks of a whole solution, and choose the other columns anew."""
        self._settle(solution, "start")

    def _relax(self, constraints: Constraints) -> None:
        self.relaxed = Relaxation(constraints, self.problem.cost, self.problem.unit).solve(self.stop)
        if self.relaxed:
            self.bound = max(self.bound, self.relaxed.cost)
            self._tell("relaxed")

    def _without_unused(self) -> Blocked:
        """Without the investments that the relaxation has no use for. What depends on them then falls away."""
        problem, limits = self.problem, self.problem.constraints
        if self.relaxed is None:
            return problem
        is_unused = limits.integer & (problem.block == NONE) & (problem.cost > 0) & (self.relaxed.solution < WHOLE)
        unused = np.flatnonzero(is_unused)
        return problem.within(unused, limits.lower[unused], limits.lower[unused])

    def _round(self, problem: Blocked, is_tight: bool = False) -> None:
        if self.relaxed and not self.is_done:
            self._unfinished = self.relaxed.solution.copy()
            self._make_whole(problem if is_tight else problem.loosened(), self._unfinished)
            self._improve(problem)

    def _make_whole(self, problem: Blocked, solution: np.ndarray) -> None:
        """Where a large relaxation leaves most blocks undecided, their early turns are rounded on their own first."""
        everything = np.arange(len(problem.sizes))
        undecided = np.unique(problem.block[problem.is_early & problem.fractional(solution)])
        is_shaped = problem.sizes.sum() > BATCH_COLUMNS and len(undecided) > len(everything) / 2
        shapes = shaped(problem, solution, self._random, self.stop) if is_shaped else []
        if not any(self._dive(each, everything, solution, upwards=True) for each in shapes):
            self._dive(problem, everything, solution)
        self._settle(solution, "rounded")

    def _improve(self, problem: Blocked) -> None:
        """Each neighbourhood starts with the blocks that cost most beyond the relaxation, by its prices."""
        failures, in_block = 0, problem.block > NONE
        while not self.is_done and self.solution is not None and self.relaxed and failures < MOST_FAILURES:
            excess = self.relaxed.reduced_costs * (self.solution - self.relaxed.solution)
            regret = np.bincount(problem.block[in_block], excess[in_block]) * self._random.random(len(problem.sizes))
            size = min(problem.sizes.sum(), BATCH_COLUMNS) * self._random.uniform(0.15, 0.6)
            worst = np.argsort(-regret, kind="stable")[: (regret > 1e-6 * problem.unit).sum()]
            worst = self._first_of(worst, size / 3)
            others = self._random.permutation(np.setdiff1d(np.arange(len(regret)), worst))
            solution = self.solution.copy()
            self._dive(problem, self._first_of(np.append(worst, others), size), solution)
            failures = 0 if self._settle(solution, "improved") else failures + 1

    def _dive(self, problem: Blocked, blocks: np.ndarray, solution: np.ndarray, upwards: bool = False) -> bool:
        columns, part = problem.part(blocks, solution)
        tolerance = self._tolerance(solution) * max(len(blocks) / len(problem.sizes), 0.25) / 2
        # Equal hours and equal cars make these programs so degenerate that the simplex method stalls on them.
        noise = TIE_BREAK * tolerance / len(columns) * self._random.random(len(columns))
        part = replace(part, cost=part.cost + noise * (part.constraints.integer & (part.block != NONE)))
        if (found := dive(part, tolerance, self._random, self.stop, upwards)) is not None:
            solution[columns] = found
        return found is not None

    def _settle(self, solution: np.ndarray, phase: str) -> bool:
        """Solve what a dive left fractional, and choose the first stage anew. Returns whether that was progress."""
        problem = self.problem
        left = problem.block[problem.fractional(solution) & (problem.block != NONE)]
        is_open = (problem.block == NONE) | np.isin(problem.block, left) | ((problem.block < NONE) & (len(left) > 0))
        found = self._solve_holding(problem.constraints.integer & ~is_open, solution)
        return found is not None and self._keep(found, phase)

    def _branch(self, most_nodes: int, is_any_enough: bool = False) -> None:
        problem, unit, last = self.problem, self.problem.unit, time.monotonic()

        def take(result: highs.MipResult) -> None:
            self.bound = max(self.bound, result.bound * unit)
            if result.solutions:
                self._keep(result.solutions[-1], None)
            self._tell("branching")

        def watch(result: highs.MipResult) -> None:
            nonlocal last
            if time.monotonic() - last > REPORT_SECONDS:
                last = time.monotonic()
                take(result)

        def is_enough(result: highs.MipResult) -> bool:
            gap = relative_gap(min(self.cost, result.cost * unit), max(self.bound, result.bound * unit))
            return gap <= self.gap or (is_any_enough and bool(result.solutions))

        solver = self._load(problem.constraints, most_nodes)
        take(highs.solve_mip(solver, self.gap, self.stop, start=self.solution, is_enough=is_enough, watch=watch))
        if not self.is_done:
            self.stop.check()

    def _solve_holding(self, is_held: np.ndarray, solution: np.ndarray) -> np.ndarray | None:
        """A short branch and bound on the other columns."""
        unit, tolerance, held = self.problem.unit, self._tolerance(solution) / 10, np.round(solution[is_held])
        limits = self.problem.within(np.flatnonzero(is_held), held, held).constraints

        def is_enough(result: highs.MipResult) -> bool:
            is_close = (result.cost - result.bound) * unit <= tolerance
            return is_close or relative_gap(result.cost * unit, self.bound) <= self.gap

        self.stop.check()
        solver = self._load(limits, MOST_NODES)
        result = highs.solve_mip(solver, 0.0, self.stop, is_enough=is_enough)
        return result.solutions[-1] if result.solutions else None

    def _load(self, limits: Constraints, most_nodes: int) -> highspy.Highs:
        # At the usual tolerance, a slack just below 0 earns a noticeable share of its high price.
        options = {"mip_max_nodes": most_nodes, "mip_feasibility_tolerance": 1e-9}
        return highs.load(limits, self.problem.cost / self.problem.unit, integer=True, **options)

    def _first_of(self, blocks: np.ndarray, columns: float) -> np.ndarray:
        """As many as reach that number of columns."""
        return blocks[: np.searchsorted(np.cumsum(self.problem.sizes[blocks]), columns) + 1]

    def _tolerance(self, solution: np.ndarray) -> float:
        return self.gap * abs(float(self.problem.cost @ solution)) / 2

    def _keep(self, solution: np.ndarray, phase: str | None) -> bool:
        """Returns whether it gained enough to count as progress."""
        solution = self.problem.cleaned(solution)
        cost, before = float(self.problem.cost @ solution), self.cost
        if not self.problem.holds(solution):
            return False
        if cost < before - 1e-9 * abs(cost):
            self.solution, self.cost = solution, cost
            if phase:
                self._tell(phase)
        return before - cost > 0.02 * (cost - self.bound)

    def _tell(self, phase: str) -> None:
        if self._report:
            self._report(self, phase)
