"""Programs whose second stage has integers, where cuts alone cannot give a plan's cost.

Every cost here is that of a whole schedule, and every bound that of a relaxation or of branch and bound.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np

from stochplan.errors import InputError
from stochplan.model.program import Program
from stochplan.solve.block_search import BlockSearch
from stochplan.solve.first_stage import cheapest, cleaned
from stochplan.solve.integer_bundles import Bundle, Bundles, candidate
from stochplan.solve.integer_hedging import STARTS, IntegerHedging, keep
from stochplan.solve.search import Candidate, Search, Solution
from stochplan.solve.stop import Stopped

HASTE_SECONDS = 12.0
HASTY_GAP = 0.5
# Larger bundles are split further, since their relaxations take far more than their share of time.
MOST_BUNDLE_ROWS = 12_000


def solve_with_integer_recourse(search: Search) -> Solution:
    """Hedge if there are bundles. The joint relaxation, and then the extensive form, close what gap is left."""
    state, count = search.state, _bundle_count(search)
    # A checkpoint holds a plan but not its schedules, so its cost has to be earned again.
    earlier, state.best_cost = state.best_plan if math.isfinite(state.best_cost) else None, math.inf
    search.incumbent, hedging, whole = None, None, None
    try:
        nothing = cheapest(search.first, search.stop, gap=HASTY_GAP)
        state.best_plan = nothing if state.best_plan is None else state.best_plan
        if count > 1:
            hedging = IntegerHedging(search, count)
            hedging.run()
        if state.gap > search.gap:
            whole = _Whole(search)
            if hedging and (links := whole.relaxed_links()) is not None:
                hedging.grow_from(links)
            whole.solve(None if hedging else earlier)
    except Stopped:
        search.stop.grace(HASTE_SECONDS)
        if state.best_plan is None:
            state.best_plan = cheapest(search.first, search.stop, gap=HASTY_GAP)
        with contextlib.suppress(Stopped):
            if search.incumbent is None and whole:
                whole.block_search.finish_in_haste()
            elif search.incumbent is None and hedging and state.consensus is not None:
                hedging.commit(STARTS[0] * state.consensus, HASTY_GAP)
    best = search.incumbent
    assert state.best_plan is not None
    return Solution(state.best_plan, best, best, min(state.lower_bound, state.best_cost), True, best and best.cost)


def operate_with_integers(search: Search, plan: np.ndarray) -> Candidate:
    """The best schedules that a bounded search finds, run by run where nothing ties the runs together."""
    count = 1 if _ties_runs(search.program) else len(search.program.data)
    return Bundles(search.team, search.program, count).operate(plan, search.gap)


def _ties_runs(program: Program) -> bool:
    return bool(program.risk.weight) or any(math.isfinite(each.cap) for each in program.slices)


def _bundle_count(search: Search) -> int:
    settings, program = search.settings, search.program
    if settings.method == "benders":
        raise InputError(
            "solve.method: Benders cuts cannot price a second stage with integers, such as a fleet's schedules. "
            "Use --method ph or --method ef."
        )
    runs = len(program.data)
    rows = len(program.recourses[0].constraints.row_upper) * len(program.slices)
    count = min(max(settings.bundles, math.ceil(runs * rows / MOST_BUNDLE_ROWS)), runs)
    if settings.method != "ph" or not program.first.links.size:
        count = 1
    if count > 1 and _ties_runs(program):
        raise InputError(
            "solve.method: risk aversion and a CO2 cap tie the scenarios together, which hedging cannot split when "
            "they have integers. Use --method ef."
        )
    return count


class _Whole:
    """All runs in one program, on rank 0."""

    def __init__(self, search: Search) -> None:
        self._search, self._runs = search, np.arange(len(search.program.data))
        self._bundle = Bundle(search.program, self._runs, search.stop)
        self.block_search = BlockSearch(self._bundle.problem, search.gap, search.stop, self._report)
        self._is_restricted = False

    def relaxed_links(self) -> np.ndarray | None:
        """Those that hedging would agree on in the end. Raises the bound to the relaxation's cost."""
        self.block_search.relax()
        relaxed = self.block_search.relaxed
        return None if relaxed is None else np.maximum(relaxed.solution[self._bundle.links], 0.0)

    def solve(self, earlier: np.ndarray | None) -> None:
        search, problem, links = self._search, self._bundle.problem, self._bundle.links
        unrestricted = self.block_search
        if search.settings.solver != "highs":
            return self._solve_with_other()
        if earlier is not None:
            self._is_restricted = True
            self._run(
                BlockSearch(problem.within(links, earlier[links], problem.constraints.upper[links]), *self._terms)
            )
            self._is_restricted = False
        if search.state.gap > search.gap:
            self._run(unrestricted)

    @property
    def _terms(self) -> tuple:
        return self._search.gap, self._search.stop, self._report

    def _run(self, block_search: BlockSearch) -> None:
        self.block_search, best = block_search, self._search.incumbent
        block_search.bound = max(block_search.bound, self._search.state.lower_bound)
        if best:
            block_search.offer(self._solution_of(best))
        block_search.run(to_the_end=not self._is_restricted)

    def _solution_of(self, best: Candidate) -> np.ndarray:
        form = self._bundle.form
        solution = np.zeros(len(form.cost))
        for (at, run), start in np.ndenumerate(form.starts):
            recourse = self._search.program.recourses[run % len(self._search.program.recourses)]
            own = best.operated.solutions[at, run][: -len(recourse.input_datum)]
            solution[start : start + len(own)] = own
        solution[: len(best.plan)] = best.plan
        return solution

    def _solve_with_other(self) -> None:
        from stochplan.solve.other_solvers import solve_with

        search, form, unit = self._search, self._bundle.form, self._bundle.problem.unit
        result = solve_with(search.settings.solver, replace(form, cost=form.cost / unit), search.gap, search.stop)
        solution = self._bundle.problem.cleaned(result.solutions[-1]) if result.solutions else None
        self._take(result.bound * unit, solution, "extensive")

    def _report(self, block_search: BlockSearch, phase: str) -> None:
        is_better = block_search.cost < self._search.state.best_cost
        bound = -math.inf if self._is_restricted else block_search.bound
        self._take(bound, block_search.solution if is_better else None, phase)

    def _take(self, bound: float, solution: np.ndarray | None, phase: str) -> None:
        search = self._search
        search.raise_bound(bound)
        if solution is not None:
            plan = cleaned(search.first, solution)
            keep(search, candidate(search.program, plan, [self._runs], [self._bundle.operated(solution)]))
        search.report(phase)
