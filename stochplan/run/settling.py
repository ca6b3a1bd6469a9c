"""A plan's cost: operating it over every hour, and correcting the model until it agrees with AC on that plan.

`plan` and `evaluate` both end here, from the case's own limits, so they give a plan the same cost.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from scenario_gen.words import counted
from stochplan.assess.assessment import Assessment
from stochplan.assess.margins import Correction, Margins, correct
from stochplan.assess.plans import plan_solution
from stochplan.model.assemble import Model, build_model
from stochplan.model.declarations import Adjustments
from stochplan.run.results import Run
from stochplan.solve.backends.highs import SolverFailure
from stochplan.solve.driver import operate

log = logging.getLogger("stochplan")


@dataclass
class Settled:
    assessment: Assessment
    margins: Margins
    """Those of the assessment's model, and any further ones that AC still asks for."""


def settle(run: Run, model: Model, plan: pd.DataFrame, operated: Callable[[Assessment], None]) -> Settled:
    """`model` has no margins, and allows any plan. `operated` gets each pass over the hours before its AC check."""
    case = model.declared.case
    tightenings = loosenings = 0
    solution = plan_solution(model, plan, run.workers.stop)
    while True:
        with run.phase("evaluate"):
            assessment = Assessment(model, operate(model.program, run.workers, solution, case.solve.gap))
        operated(assessment)
        margins, correction = dict(model.declared.adjustments.margins), check(run, assessment)
        # Taking back room that was given is part of giving it, so it has rounds of its own.
        tighter = correction.tighter if tightenings < case.ac.rounds * (1 + bool(loosenings)) else {}
        looser = correction.looser if loosenings < case.ac.rounds else {}
        if not (tighter or looser):
            return Settled(assessment, margins | correction.tighter)
        log.info(
            f"The AC check tightens {counted(len(tighter), 'limit')} and gives room at {len(looser)}. Operating again"
        )
        tightenings, loosenings = tightenings + bool(tighter), loosenings + bool(looser)
        with run.phase("prepare"):
            model = build_model(model.declared.inputs, Adjustments(margins | tighter | looser, any_plan=True))


def check(run: Run, assessment: Assessment) -> Correction:
    """Replay a plan in AC, if the case asks for that, and find what its model should be corrected by."""
    table = assessment.model.declared.case.ac
    if not table.check:
        return Correction()
    with run.phase("ac"):
        checked = assessment.check_ac(run.workers.stop)
        log.info(
            f"AC check: {checked.summary['hours_in_violation']} of "
            f"{counted(checked.summary['hours'], 'hour')} in violation, "
            f"voltage error {checked.summary['max_voltage_error_pu']:.5f} p.u."
        )
        try:
            return correct(assessment, checked, run.workers.stop) if table.rounds else Correction()
        except SolverFailure:  # no correction is worth the loss of the plan
            return Correction()
