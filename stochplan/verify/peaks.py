"""The peaks that a plan declares for its demand charges."""

import logging
from dataclasses import replace

import pandas as pd

from stochplan.assess.plans.solutions import plan_solution, plan_table
from stochplan.assess.scenarios import initial_scenarios
from stochplan.inputs.given import plain
from stochplan.model.assemble import Model
from stochplan.model.components.demand_charges import PEAK
from stochplan.parallel.stop import Stopped
from stochplan.parallel.workers import Workers
from stochplan.solve.driver import new_state
from stochplan.solve.search import Search
from stochplan.solve.settings import Settings
from stochplan.verify.solving import solve_model
from stochplan.verify.verifying import Verification, divisions

log = logging.getLogger("stochplan")

SHARE_OF_GAP = 0.1


def with_best_peaks(model: Model, plan: pd.DataFrame, workers: Workers) -> pd.DataFrame:
    """Batteries and smart charging can lower a peak, so this is a search in which all that is built is fixed."""
    is_listed = "asset" in plan and any(plain(str(asset)) == PEAK for asset in plan["asset"])
    if is_listed or not any(each.asset == PEAK for each in model.declared.decisions):
        return plan
    log.info("The plan lists no peaks for its demand charges. Searching for the best")
    verification = Verification(workers)
    tried = divisions(model) if model.declared.has_borders else (None,)
    found = [_best_peaks(verification.model_of(model, plan, evenness), plan, workers) for evenness in tried]
    return min(found, key=lambda each: each[0])[1]


def _best_peaks(model: Model, plan: pd.DataFrame, workers: Workers) -> tuple[float, pd.DataFrame]:
    """The least cost, and the plan with the peaks that give it."""
    solution, first = plan_solution(model, plan, workers.stop), model.program.first
    built = [each for each in model.declared.decisions if each.asset != PEAK]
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
    return solved.solution.year.cost, plan_table(model, solved.solution.plan)
