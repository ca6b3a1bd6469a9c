"""The peaks that a plan declares for its demand charges."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd

from stochplan.assess.assessment import Assessment
from stochplan.assess.plans import completed, decision_columns, plan_solution, plan_table
from stochplan.assess.scenarios import initial_scenarios
from stochplan.model.assemble import Model
from stochplan.model.demand_charges import PEAK, peaks_kw
from stochplan.model.given import plain
from stochplan.model.stage import columns_of
from stochplan.solve.backends.stop import Stop, Stopped
from stochplan.solve.backends.workers import Workers
from stochplan.solve.driver import new_state
from stochplan.solve.search import Search
from stochplan.solve.settings import Settings
from stochplan.verify.solving import solve_model

log = logging.getLogger("stochplan")

SHARE_OF_GAP = 0.1


def with_best_peaks(model: Model, plan: pd.DataFrame, workers: Workers) -> pd.DataFrame:
    """Batteries and smart charging can lower a peak, so this is a search in which all that is built is fixed."""
    decisions, first = model.declared.decisions, model.program.first
    is_listed = "asset" in plan and any(plain(str(asset)) == PEAK for asset in plan["asset"])
    if is_listed or not any(each.asset == PEAK for each in decisions):
        return plan
    log.info("The plan lists no peaks for its demand charges. Searching for the best")
    solution, built = plan_solution(model, plan, workers.stop), [each for each in decisions if each.asset != PEAK]
    lower, upper = first.constraints.lower.copy(), first.constraints.upper.copy()
    fixed = [column for each in built for column in each.columns]
    lower[fixed] = upper[fixed] = solution[fixed]
    program = replace(
        model.program, first=replace(first, constraints=replace(first.constraints, lower=lower, upper=upper))
    )
    settings = Settings("benders", SHARE_OF_GAP * model.declared.case.solve.gap, refine=True)
    state = new_state(program, initial_scenarios(model, workers).labels, settings)
    solved = solve_model(replace(model, program=program), Search(program, workers, settings, state, lambda: None))
    if solved.solution.year is None:
        raise Stopped
    return plan_table(model, solved.solution.plan)


def with_true_peaks(assessment: Assessment, stop: Stop) -> Assessment:
    """The plan with each peak raised to what its dispatch reaches, which a search that was stopped may be short of."""
    model, year = assessment.model, assessment.year
    wanted, upper = year.plan.copy(), model.program.first.constraints.upper
    for bill in model.declared.bills:
        columns = columns_of(bill.declared_kw)
        np.maximum.at(wanted, columns, np.minimum(peaks_kw(bill, assessment.operation), upper[columns]))
    if np.allclose(wanted, year.plan, rtol=1e-6):
        return assessment
    return Assessment(model, replace(year, plan=completed(model, wanted, decision_columns(model), stop)))
