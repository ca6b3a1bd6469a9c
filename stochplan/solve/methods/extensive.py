"""Solving the extensive form, in HiGHS or in another solver."""

import math
import time
from dataclasses import replace
from typing import Any

from stochplan.model.core.constraints import Constraints
from stochplan.solve.backends import highs
from stochplan.solve.master.first_stage import cleaned, money_unit
from stochplan.solve.partition.scenarios import every_sample
from stochplan.solve.recourse.extensive_form import extensive_form, operated_by
from stochplan.solve.search import Candidate, Search

REPORT_SECONDS = 5.0
FEW_ENTRIES = 50_000


def solve_extensive_form(
    search: Search, gap: float, first: Constraints | None = None, most_nodes: int | None = None
) -> None:
    """`first` replaces the first stage's constraints."""
    program, unit = search.program, money_unit(search.first)
    program = replace(program, first=replace(program.first, constraints=first)) if first else program
    scenarios = every_sample(program) if program.blocks else search.costing.scenarios
    form = extensive_form(program, scenarios)
    if search.settings.solver == "highs":
        # At the usual tolerance, a slack just below 0 earns a noticeable share of its high price.
        options: dict[str, Any] = {"mip_feasibility_tolerance": 1e-9} if program.blocks else {}
        is_small = form.constraints.matrix.nnz <= FEW_ENTRIES and form.constraints.integer.sum() <= highs.FEW_INTEGERS
        options |= highs.PLAIN_BRANCHING if is_small and not program.blocks else {}
        options |= {"mip_max_nodes": most_nodes} if most_nodes else {}
        solver = highs.load(form.constraints, form.cost / unit, integer=True, **options)

        def is_enough(result: highs.MipResult) -> bool:
            return program.blocks is not None and search.has_reached(gap, result.bound * unit)

        result = highs.solve_mip(solver, gap, search.stop, is_enough=is_enough, watch=_Reporter(search, unit))
    else:
        from stochplan.solve.backends.other_solvers import solve_with

        result = solve_with(search.settings.solver, replace(form, cost=form.cost / unit), gap, search.stop)
    search.raise_bound(result.bound * unit)
    if result.solutions:
        plan = cleaned(search.first, result.solutions[-1])
        if search.is_conic or program.blocks:
            operated = operated_by(program, scenarios, form, result.solutions[-1])
            search.offer(Candidate(plan, float(search.first.cost @ plan) + operated.cost, operated))
        else:
            if math.isinf(search.state.best_cost):
                search.state.best_plan = plan
            search.consider(plan)
    search.report("extensive")
    search.stop.check()


class _Reporter:
    """Logs a long solve now and then, and keeps its plan for the checkpoint."""

    def __init__(self, search: Search, unit: float) -> None:
        self._search, self._unit, self._last = search, unit, time.monotonic()

    def __call__(self, result: highs.MipResult) -> None:
        if time.monotonic() - self._last < REPORT_SECONDS:
            return
        self._last, search = time.monotonic(), self._search
        search.raise_bound(result.bound * self._unit)
        if result.solutions and math.isinf(search.state.best_cost):
            search.state.best_plan = cleaned(search.first, result.solutions[-1])
        search.report("extensive", result.cost * self._unit)
