"""Bundles of scenarios with integer recourse, each held by one rank, and the tasks that the ranks do on them."""

import math
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from stochplan.model.program import Program
from stochplan.solve.block_search import BlockSearch
from stochplan.solve.blocked import Blocked, Relaxation, Relaxed
from stochplan.solve.costing import Operated, expected_parts
from stochplan.solve.extensive import extensive_form, operated_by
from stochplan.solve.first_stage import cleaned
from stochplan.solve.highs import SolverFailure
from stochplan.solve.scenarios import Scenarios, every_run
from stochplan.solve.search import Candidate
from stochplan.solve.stop import Stop, Stopped
from stochplan.solve.sweep import Sweep
from stochplan.solve.team import Team

MEMORY = "integer bundles"
POLL_SECONDS = 0.05
# The proximal term's breakpoints, in each link's typical disagreement. The last piece has no end.
BREAKPOINTS = np.array([0.0, 0.05, 0.15, 0.3, 0.6, 1.0, 2.0, 4.0, 8.0])


class Bundle:
    """Some runs in one extensive form, as if they were all that could happen."""

    def __init__(self, program: Program, runs: np.ndarray, stop: Stop) -> None:
        self.program, self.stop, self.probability = program, stop, len(runs) / len(program.data)
        self.scenarios = Scenarios(program.data[runs], np.full(len(runs), 1 / len(runs)), np.arange(len(runs)), runs)
        self.form = extensive_form(program, self.scenarios)
        self.problem = Blocked.of(program, self.scenarios, self.form)
        self.links = program.first.links.ravel()
        self._priced: Relaxation | None = None
        self._schedule: np.ndarray | None = None

    def priced(self, multipliers: np.ndarray, is_tight: bool = False) -> tuple[float, np.ndarray]:
        """The relaxation's least cost with these prices on the links, and its links."""
        problem = self.problem
        self._priced = self._priced or Relaxation(problem.loosened().constraints, problem.cost, problem.unit)
        relaxation = Relaxation(problem.constraints, problem.cost, problem.unit) if is_tight else self._priced
        relaxation.set_costs(self.links, problem.cost[self.links] + multipliers)
        relaxed = self._solved(relaxation)
        return relaxed.cost, relaxed.solution[self.links]

    def add_proximal_term(self, rho: np.ndarray, spread: np.ndarray) -> None:
        """`rho / 2 (links - consensus)^2`, by secants."""
        base, count, points = self.problem.loosened().constraints, len(self.links), np.outer(spread, BREAKPOINTS)
        slopes = np.tile(rho[:, None] / 2 * (points[:, 1:] + points[:, :-1]), 2).ravel()
        widths = np.diff(points)
        widths[:, -1] = np.inf
        signs = sparse.kron(sparse.eye_array(count), np.repeat([[-1.0, 1.0]], widths.shape[1], axis=1))
        picks = sparse.csr_array((np.ones(count), (np.arange(count), self.links)), (count, len(base.lower)))
        limits = replace(
            base,
            matrix=sparse.block_array([[base.matrix, None], [picks, signs]], format="csr"),
            row_lower=np.append(base.row_lower, np.full(count, -np.inf)),
            row_upper=np.append(base.row_upper, np.full(count, np.inf)),
            lower=np.append(base.lower, 0 * slopes),
            upper=np.append(base.upper, np.tile(widths, 2).ravel()),
            integer=np.zeros(len(base.lower) + len(slopes), dtype=bool),
        )
        self._rows = (len(base.row_upper) + np.arange(count)).astype(np.int32)
        self._proximal = Relaxation(limits, np.append(self.problem.cost, slopes), self.problem.unit)

    def solve(self, multipliers: np.ndarray, consensus: np.ndarray | None) -> np.ndarray:
        """A step of hedging. It must return even after a stop, since the ranks meet to average."""
        self._proximal.set_costs(self.links, self.problem.cost[self.links] + multipliers)
        if consensus is not None:
            self._proximal.highs.changeRowsBounds(len(self._rows), self._rows, consensus, consensus)
        try:
            return self._solved(self._proximal).solution[: len(self.program.first.cost)]
        except Stopped:
            return np.zeros(len(self.program.first.cost))

    def grow(self, least_links: np.ndarray, gap: float) -> np.ndarray:
        """A whole plan with at least these links, and more where this bundle's own share of the cost pays for it."""
        first, problem = self.program.first, self.problem
        cost = problem.cost * self.probability
        cost[: len(first.cost)] += first.cost * (1 - self.probability)
        problem = replace(problem, cost=cost)
        search = BlockSearch(
            problem.within(self.links, least_links, first.constraints.upper[self.links]), gap, self.stop
        )
        search.run(to_the_end=False)
        # Rounded up, the links may break a rule of the first stage, such as the budget.
        self._schedule = (
            self._searched(BlockSearch(problem, gap, self.stop)) if search.solution is None else search.solution
        )
        return cleaned(first, self._schedule)

    def operate(self, plan: np.ndarray, gap: float) -> Operated:
        """The best whole schedule that a bounded search finds for a plan."""
        search = BlockSearch(self.problem.within(np.arange(len(plan)), plan, plan), gap, self.stop)
        if self._schedule is not None:
            search.offer(self._schedule)
        return self.operated(self._searched(search))

    def operated(self, solution: np.ndarray) -> Operated:
        return operated_by(self.program, self.scenarios, self.form, solution)

    def _searched(self, search: BlockSearch) -> np.ndarray:
        search.run(to_the_end=False)
        if search.solution is None:
            raise SolverFailure("HiGHS found no schedule, although leaving all unserved is one")
        return search.solution

    def _solved(self, relaxation: Relaxation) -> Relaxed:
        if (relaxed := relaxation.solve(self.stop)) is None:
            raise SolverFailure("HiGHS found no solution of a relaxation that always has one")
        return relaxed


class Bundles:
    """Rank 0's handle. Runs are dealt out over the bundles, and bundles over the ranks as mpi-sppy has them."""

    def __init__(self, team: Team, program: Program, count: int) -> None:
        self.team, self.program = team, program
        self.runs = [np.arange(first, len(program.data), count) for first in range(count)]
        self.probability = np.array([len(runs) for runs in self.runs]) / len(program.data)
        team.each(_hold, program, self.runs)

    def __len__(self) -> int:
        return len(self.runs)

    def call(self, method: Callable[..., Any], arguments: dict[int, tuple]) -> list[Any]:
        """A method of `Bundle` on each bundle that has arguments. The results are in the order of those."""
        results = {at: result for own in self.team.each(_call, method, arguments) for at, result in own.items()}
        return [results[at] for at in arguments]

    def call_all(self, method: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self.call(method, dict.fromkeys(range(len(self)), arguments))

    def operate(self, plan: np.ndarray, gap: float) -> Candidate:
        return candidate(self.program, plan, self.runs, self.call_all(Bundle.operate, plan, gap))


def candidate(program: Program, plan: np.ndarray, runs: list[np.ndarray], operated: Iterable[Operated]) -> Candidate:
    """A plan with the schedules of all bundles."""
    operated, order = list(operated), np.argsort(np.concatenate(runs))
    arrays = zip(*(each.sweep.arrays() for each in operated), strict=True)
    sweep = Sweep(*(np.concatenate(parts, axis=1)[:, order] for parts in arrays))
    solutions = {
        (at, int(own[scenario])): solution
        for own, each in zip(runs, operated, strict=True)
        for (at, scenario), solution in each.solutions.items()
    }
    whole = Operated(expected_parts(program, every_run(program), sweep), sweep, solutions=solutions)
    return Candidate(plan, float(program.first.cost @ plan) + whole.cost, whole)


class _TaskStop(Stop):
    """Due once rank 0 has given up the task at hand. Only the main thread may ask MPI."""

    def __init__(self, team: Team) -> None:
        super().__init__()
        self._team = team
        self.begin()

    def begin(self) -> None:
        self._has_ended, self._next_poll = False, 0.0

    @property
    def seconds_left(self) -> float:
        if time.monotonic() >= self._next_poll and threading.current_thread() is threading.main_thread():
            self._next_poll = time.monotonic() + POLL_SECONDS
            try:
                self._team.check_stop()
            except Stopped:
                self._has_ended = True
        return 0.0 if self._has_ended else math.inf


def own_bundles(team: Team) -> dict[int, Bundle]:
    """At the start of a task: this rank's bundles."""
    stop, bundles = team.memory[MEMORY]
    stop.begin()
    return dict(bundles)


def _hold(team: Team, program: Program, runs: list[np.ndarray]) -> None:
    stop = _TaskStop(team)
    team.memory[MEMORY] = stop, {at: Bundle(program, runs[at], stop) for at in range(team.rank, len(runs), team.size)}


def _call(team: Team, method: Callable[..., Any], arguments: dict[int, tuple]) -> dict[int, Any]:
    return {at: method(bundle, *arguments[at]) for at, bundle in own_bundles(team).items() if at in arguments}
