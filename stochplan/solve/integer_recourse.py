"""Programs whose second stage has integers, where cuts alone cannot give a plan's cost."""

from dataclasses import replace

import numpy as np

from stochplan.solve import highs
from stochplan.solve.extensive import extensive_form, operated_by, solve_extensive_form
from stochplan.solve.search import Candidate, Search, Solution
from stochplan.solve.stop import Stopped


def solve_with_integer_recourse(search: Search) -> Solution:
    search.work_on(search.year)
    solve_extensive_form(search, search.gap)
    best = search.incumbent
    assert best
    return Solution(best.plan, best, best, min(search.state.lower_bound, best.cost), True, best.cost)


def operate_with_integers(search: Search, plan: np.ndarray) -> Candidate:
    scenarios = search.year.scenarios
    form = extensive_form(search.program, scenarios)
    lower, upper = form.constraints.lower.copy(), form.constraints.upper.copy()
    lower[: len(plan)] = upper[: len(plan)] = plan
    solver = highs.load(replace(form.constraints, lower=lower, upper=upper), form.cost, integer=True)
    result = highs.solve_mip(solver, search.gap, search.stop)
    if not result.solutions:
        raise Stopped
    operated = operated_by(search.program, scenarios, form, result.solutions[-1])
    return Candidate(plan, float(search.first.cost @ plan) + operated.cost, operated)
