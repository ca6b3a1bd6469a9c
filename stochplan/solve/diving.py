"""From a fractional solution to a whole one: round a share of the blocks, solve again, and repeat."""

import math

import numpy as np

from stochplan.model.program import NONE
from stochplan.solve.blocked import WHOLE, Blocked, Relaxation, Relaxed
from stochplan.solve.stop import Stop

LEAST_SHARE_PER_ROUND = 0.3
ROUNDS_PER_LEVEL = 4
SHARE_KEPT_PER_LEVEL = 0.5
CHEAP_SHARE = 0.3


def dive(
    problem: Blocked, tolerance: float, random: np.random.Generator, stop: Stop, upwards: bool = False
) -> np.ndarray | None:
    """A solution of the rows, whole unless the dive met a dead end. None if even the relaxation has none.

    After every few rounds, some of the blocks that are whole so far are fixed, and the program shrinks.
    `upwards` takes any fraction of an early turn as a need, and rounds it up.
    """
    columns = len(problem.cost)
    solution, place, turn = np.zeros(columns), np.arange(columns), None
    own = solution.copy()
    while True:
        kept, problem = problem.reduced(own)
        solution[place], place = own, place[kept]
        level = _Level(problem, stop)
        if level.present is None:
            return None if turn is None else solution
        if turn is None:
            turn = np.zeros(columns, dtype=int)
            turn[place] = _turns(problem, level.present.solution, tolerance)
        reached = level.descend(turn[place], tolerance, upwards)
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
    def __init__(self, problem: Blocked, stop: Stop) -> None:
        self._problem, self._stop = problem, stop
        self._relaxation = Relaxation(problem.constraints, problem.cost, problem.unit)
        self.lower, self.upper = problem.constraints.lower.copy(), problem.constraints.upper.copy()
        self.present = self._relaxation.solve(stop)

    def descend(self, turn: np.ndarray, tolerance: float, upwards: bool) -> int | None:
        """A few rounds. Returns the turn that has fractions now, or None at the end, be it a dead one.

        A round that costs more than `tolerance` is taken back and halved, down to one column, which is then
        tried both ways.
        """
        most, rounds, share = math.inf, 0, LEAST_SHARE_PER_ROUND
        while self.present:
            columns, is_up = _next_columns(self._problem, turn, self.present.solution, upwards)
            if not len(columns):
                break
            is_shared = self._problem.block[columns[0]] == NONE
            if rounds >= ROUNDS_PER_LEVEL and not is_shared:
                return int(turn[columns[0]])
            count = int(min(most, math.ceil(share * len(columns))))
            columns, is_up, before = columns[:count], is_up[:count], self.present
            first = self._attempt(columns, before.solution[columns], is_up)
            if first and first.cost <= before.cost + tolerance:
                is_cheap = first.cost <= before.cost + tolerance / 5
                share = min(2 * share, 1.0) if is_cheap and not is_shared else LEAST_SHARE_PER_ROUND
                self.present, most, rounds = first, 2 * most, rounds + (not is_shared)
                continue
            self._take_back()
            most = max(count // 2, 1)
            if count == 1:
                best = self._attempt(columns, before.solution[columns], ~is_up)
                if first and (not best or first.cost < best.cost):
                    self._take_back()
                    best = self._attempt(columns, before.solution[columns], is_up)
                if not best:
                    break
                self.present, rounds = best, rounds + (not is_shared)
        return None

    def _attempt(self, columns: np.ndarray, values: np.ndarray, is_up: np.ndarray) -> Relaxed | None:
        self._before = (columns, self.lower[columns], self.upper[columns])
        self.lower[columns[is_up]], self.upper[columns[~is_up]] = np.ceil(values[is_up]), np.floor(values[~is_up])
        self._relaxation.set_bounds(columns, self.lower[columns], self.upper[columns])
        return self._relaxation.solve(self._stop)

    def _take_back(self) -> None:
        columns, lower, upper = self._before
        self.lower[columns], self.upper[columns] = lower, upper
        self._relaxation.set_bounds(columns, lower, upper)


def _turns(problem: Blocked, solution: np.ndarray, tolerance: float) -> np.ndarray:
    """Dear shared columns go first, so that the blocks can fill them. Cheap ones just follow the blocks."""
    is_shared = problem.constraints.integer & (problem.block == NONE)
    in_use = problem.cost[is_shared & (solution > WHOLE)]
    is_cheap = is_shared & ((problem.cost < CHEAP_SHARE * in_use.max(initial=0.0)) | (in_use.sum() < tolerance))
    return np.where(is_cheap, problem.turn.max(initial=0) + 1, problem.turn)


def _next_columns(
    problem: Blocked, turn: np.ndarray, solution: np.ndarray, upwards: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Of the earliest turn with fractions: each block's largest, and whether to round it up. The surest lead."""
    columns = np.flatnonzero(problem.fractional(solution))
    columns = columns[turn[columns] == turn[columns].min(initial=2**31)]
    columns = columns[np.argsort(-np.round(solution[columns] % 1 / WHOLE), kind="stable")]
    blocks, largest, member = np.unique(problem.block[columns], return_index=True, return_inverse=True)
    fractions = solution[columns] % 1
    is_up = (np.bincount(member, fractions) >= 0.5) | (blocks == NONE) | (upwards & problem.is_early[columns[largest]])
    order = np.argsort(np.where(is_up, 1 - fractions[largest], fractions[largest]), kind="stable")
    return columns[largest[order]], is_up[order]
