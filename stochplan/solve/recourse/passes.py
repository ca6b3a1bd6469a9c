"""One pass over a set of scenarios, shared out over the ranks."""

import time
import weakref
from itertools import count

import numpy as np

from stochplan.model.core.program import Program
from stochplan.parallel.workers import Workers
from stochplan.solve.partition.scenarios import Scenarios
from stochplan.solve.recourse.chains import (
    Request,
    count_sifted,
    find_usage,
    hold_program,
    hold_scenarios,
    solve_chains,
)
from stochplan.solve.recourse.parts import with_all_held
from stochplan.solve.recourse.results import Pass
from stochplan.solve.recourse.solver import is_large

# From so many scenarios, it pays to find out first which rows and columns they use.
SIFTING_FROM = 1500
# Columns are substituted only if more than this share of a trial then keeps their bounds.
LEAST_SUBSTITUTED = 0.8


def pays_to_presolve(program: Program) -> bool:
    return program.first.has_switches and is_large(program.recourse)


class Passes:
    """Rank 0's handle on a set of scenarios that all ranks hold."""

    _keys = count()

    def __init__(self, workers: Workers, program: Program, scenarios: Scenarios) -> None:
        self.workers, self.program, self.scenarios = workers, program, scenarios
        if workers.memory.get("shared program") is not program:
            workers.each(hold_program, program)
            workers.memory["shared program"] = program
        self.seconds_per_scenario: list[float] = []
        """In each pass so far."""
        self._key = f"scenarios {next(self._keys)}"
        # Garbage is collected at any moment, also within a task, so the ranks hear of it only now.
        unused = workers.memory.setdefault("unused scenarios", [])
        workers.each(hold_scenarios, self._key, scenarios.data, [unused.pop() for _ in range(len(unused))])
        weakref.finalize(self, unused.append, self._key)

    def solve(
        self,
        links: np.ndarray,
        point: np.ndarray | None = None,
        cap_prices: np.ndarray | None = None,
        detail: bool = False,
        presolve: bool = False,
        with_duals: bool = False,
        only: np.ndarray | None = None,
    ) -> Pass:
        """Solve every scenario at `links[point[scenario]]`. A slice whose cap price is NaN is left out.

        `presolve` takes one point, and leaves out what it switches off. The gradients in the links then hold
        only `with_duals`.
        `only` marks the scenarios to solve, and the others get results of 0.
        """
        slices, started, is_used = len(self.program.slices), time.monotonic(), None
        cap_prices = np.zeros(slices) if cap_prices is None else cap_prices
        twin = self._twins(cap_prices)
        cap_prices = np.where(twin == np.arange(slices), cap_prices, np.nan)
        request = Request(links, point, cap_prices, detail, presolve, with_duals, only)
        if len(self.scenarios) >= SIFTING_FROM and point is None:
            is_used = self._usage(request)
        answers = self.workers.each(solve_chains, self._key, request, is_used)
        solved = len(self.scenarios) if only is None else int(only.sum())
        self.seconds_per_scenario.append((time.monotonic() - started) / solved)
        pieces = [piece for answer in answers for piece in answer]
        answers.clear()
        shapes = [((slices, len(self.scenarios), *each.shape[1:]), each.dtype) for each in pieces[0][2].arrays()]
        whole = Pass(*(np.zeros(*shape) for shape in shapes))
        while pieces:
            at, rows, piece = pieces.pop()
            for target, values in zip(whole.arrays(), piece.arrays(), strict=True):
                target[np.ix_(twin == at, rows)] = values
        return whole

    def _usage(self, request: Request) -> np.ndarray | None:
        """None if sifting does not pay. In a degenerate problem, the solution of a part may not hold for the rest."""
        found = np.any(self.workers.each(find_usage, self._key, request), axis=0)
        for is_used, least_share in ((found, LEAST_SUBSTITUTED), (with_all_held(self.program.recourse, found), 0.5)):
            sifted, tried = np.sum(self.workers.each(count_sifted, self._key, request, is_used), axis=0)
            if sifted > least_share * tried:
                return np.asarray(is_used)
        return None

    def _twins(self, cap_prices: np.ndarray) -> np.ndarray:
        """For each slice, the first that poses the same problems, as futures do before they part."""
        keys = [
            (each.node, each.scale.tobytes(), price.tobytes())
            for each, price in zip(self.program.slices, cap_prices, strict=True)
        ]
        return np.array([keys.index(key) for key in keys])
