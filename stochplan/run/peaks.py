"""The peaks to declare for a given plan that lists none."""

import logging
from dataclasses import replace

import pandas as pd

from stochplan.assess.plans import plan_solution, plan_table
from stochplan.model.assemble import Model
from stochplan.model.demand_charges import PEAK
from stochplan.model.given import plain
from stochplan.run.scenarios import initial_scenarios
from stochplan.run.solving import solve_model
from stochplan.solve.backends.stop import Stopped
from stochplan.solve.backends.workers import Workers
from stochplan.solve.driver import new_state
from stochplan.solve.search import Search
from stochplan.solve.settings import Settings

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
    outcome = solve_model(replace(model, program=program), Search(program, workers, settings, state, lambda: None))
    if outcome.assessment is None:
        raise Stopped
    return plan_table(model, outcome.plan)
