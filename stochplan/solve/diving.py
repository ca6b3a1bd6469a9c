"""From a fractional solution to a whole one: round a share of the blocks up, solve again, and repeat."""

import math

import numpy as np

from stochplan.model.program import NONE
from stochplan.solve.blocked import WHOLE, Blocked, Relaxation, Relaxed
from stochplan.solve.stop import Stop

SHARE_PER_ROUND = 0.3
ROUNDS_PER_LEVEL = 4
SHARE_KEPT_PER_LEVEL = 0.5
# Of a typical cost. Without a nudge towards 0, integers that cost nothing come to rest at any fraction.
NUDGE = 1e-4
CHEAP_SHARE = 0.3


def dive(problem: Blocked, tolerance: float, random: np.random.Generator, stop: Stop) -> np.ndarray | None:
    """A solution of the rows, whole unless the dive met a dead end. None if even the relaxation has none.

    After every few rounds, some of the blocks that are whole so far are fixed, and the program shrinks.
    """
    is_nudged = problem.constraints.integer & (problem.block > NONE)
    cost = problem.cost + NUDGE * problem.unit * is_nudged * random.uniform(1, 2, len(problem.cost))
    solution, place, turn = np.zeros(len(cost)), np.arange(len(cost)), None
    own = solution.copy()
    while True:
        kept, problem = problem.reduced(own)
        solution[place], place = own, place[kept]
        level = _Level(problem, cost[place], stop)
        if level.present is None:
            return None if turn is None else solution
        if turn is None:
            turn = np.zeros(len(cost), dtype=int)
            turn[place] = _turns(problem, level.present.solution)
        reached = level.descend(turn[place], tolerance)
        solution[place] = own = level.present.solution.copy()
        if reached is None:
            return solution
        is_fractional = problem.fractional(own)
        blocks, is_due = np.unique(problem.block), turn[place] <= reached
        chosen = np.setdiff1d(blocks[random.random(len(blocks)) < SHARE_KEPT_PER_LEVEL], [NONE])
        is_chosen = np.isin(problem.block, np.setdiff1d(chosen, problem.block[is_fractional & is_due]))
        is_whole = (problem.block > NONE) & ~np.isin(problem.block, problem.block[is_fractional])
        fixed = problem.constraints.integer & is_chosen & (is_whole | is_due)
        lower, upper = (np.where(fixed, np.round(own), bound) for bound in (level.lower, level.upper))
        problem = problem.within(np.arange(len(own)), lower, upper)


class _Level:
    def __init__(self, problem: Blocked, cost: np.ndarray, stop: Stop) -> None:
        self._problem, self._stop = problem, stop
        self._relaxation = Relaxation(problem.constraints, cost, problem.unit)
        self.lower, self.upper = problem.constraints.lower.copy(), problem.constraints.upper.copy()
        self.present = self._relaxation.solve(stop)

    def descend(self, turn: np.ndarray, tolerance: float) -> int | None:
        """A few rounds. Returns the turn that has fractions now, or None at the end, be it a dead one.

        A round that costs more than `tolerance` is taken back and halved, down to one column, which is then
        tried both ways.
        """
        most, rounds = math.inf, 0
        while self.present and len(columns := _next_columns(self._problem, turn, self.present.solution)):
            is_shared = self._problem.block[columns[0]] == NONE
            if rounds >= ROUNDS_PER_LEVEL and not is_shared:
                return int(turn[columns[0]])
            columns = columns[: int(min(most, math.ceil(SHARE_PER_ROUND * len(columns))))]
            values = self.present.solution[columns]
            raised = self._attempt(columns, np.ceil(values), self.lower)
            if raised and raised.cost <= self.present.cost + tolerance:
                self.present, most, rounds = raised, 2 * most, rounds + (not is_shared)
                continue
            self._take_back()
            most = max(len(columns) // 2, 1)
            if len(columns) == 1:
                best = self._attempt(columns, np.floor(values), self.upper)
                if raised and (not best or raised.cost < best.cost):
                    self._take_back()
                    best = self._attempt(columns, np.ceil(values), self.lower)
                if not best:
                    break
                self.present, rounds = best, rounds + (not is_shared)
        return None

    def _attempt(self, columns: np.ndarray, bounds: np.ndarray, side: np.ndarray) -> Relaxed | None:
        self._before = (columns, self.lower[columns], self.upper[columns])
        side[columns] = bounds
        self._relaxation.set_bounds(columns, self.lower[columns], self.upper[columns])
        return self._relaxation.solve(self._stop)

    def _take_back(self) -> None:
        columns, lower, upper = self._before
        self.lower[columns], self.upper[columns] = lower, upper
        self._relaxation.set_bounds(columns, lower, upper)


def _turns(problem: Blocked, solution: np.ndarray) -> np.ndarray:
    """Dear shared columns go first, so that the blocks can fill them. Cheap ones just follow the blocks."""
    is_shared = problem.constraints.integer & (problem.block == NONE)
    dearest = problem.cost[is_shared & (solution > WHOLE)].max(initial=0.0)
    is_cheap = is_shared & (problem.cost < CHEAP_SHARE * dearest)
    return np.where(is_cheap, problem.turn.max(initial=0) + 1, problem.turn)


def _next_columns(problem: Blocked, turn: np.ndarray, solution: np.ndarray) -> np.ndarray:
    """Of the earliest turn with fractions, one column for each block. Those nearest to the next integer lead."""
    columns = np.flatnonzero(problem.fractional(solution))
    columns = columns[turn[columns] == turn[columns].min(initial=2**31)]
    columns = columns[np.argsort(-np.round(solution[columns] % 1 / WHOLE), kind="stable")]
    return columns[np.sort(np.unique(problem.block[columns], return_index=True)[1])]
