"""A plan's cost: operating it over every hour, and correcting the model until it agrees with AC on that plan.

`plan` and `evaluate` both end here, from the case's own limits, so they give a plan the same cost.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import pandas as pd

from scenario_gen.words import counted
from stochplan.assess.assessment import Assessment
from stochplan.assess.margins import Correction, Margins, correct
from stochplan.assess.plans import plan_solution
from stochplan.assess.reuse import operate_again
from stochplan.assess.unfolding import buses_to_unfold
from stochplan.model.assemble import Model, build_model
from stochplan.run.results import Run
from stochplan.solve.backends.highs import SolverFailure

log = logging.getLogger("stochplan")


@dataclass
class Settled:
    assessment: Assessment
    margins: Margins
    """Those of the assessment's model, and any further ones that AC still asks for."""

    @property
    def unfolded(self) -> frozenset[int]:
        return self.assessment.model.declared.adjustments.unfolded


def settle(
    run: Run,
    model: Model,
    plan: pd.DataFrame,
    operated: Callable[[Assessment], None],
    earlier: Assessment | None = None,
) -> Settled:
    """`model` has no margins, and allows any plan. `operated` gets each pass over the hours before its AC check.

    `earlier` is the same plan in another model, which may save solving most hours again.
    """
    return settle_from(run, _operate(run, model, plan, earlier), plan, operated)


def settle_from(
    run: Run, assessment: Assessment, plan: pd.DataFrame, operated: Callable[[Assessment], None]
) -> Settled:
    """The same from a pass that was made without any adjustment."""
    inputs, tightenings, loosenings = assessment.model.declared.inputs, 0, 0
    while True:
        operated(assessment)
        adjustments = replace(assessment.model.declared.adjustments, any_plan=True)
        if buses := buses_to_unfold(assessment, run.workers.stop):
            log.info(
                f"The dispatch meets limits in folded parts of the grid. Operating again with {len(buses)} more buses"
            )
            adjustments = replace(adjustments, unfolded=adjustments.unfolded | buses)
        else:
            margins, correction, rounds = dict(adjustments.margins), check(run, assessment), inputs.case.ac.rounds
            # Taking back room that was given is part of giving it, so it has rounds of its own.
            tighter = correction.tighter if tightenings < rounds * (1 + bool(loosenings)) else {}
            looser = correction.looser if loosenings < rounds else {}
            if not (tighter or looser):
                return Settled(assessment, margins | correction.tighter)
            log.info(f"The AC check tightens {counted(len(tighter), 'limit')} and gives room at {len(looser)}")
            tightenings, loosenings = tightenings + bool(tighter), loosenings + bool(looser)
            adjustments = replace(adjustments, margins=margins | tighter | looser)
        with run.phase("prepare"):
            model = build_model(inputs, adjustments)
        assessment = _operate(run, model, plan, assessment)


def _operate(run: Run, model: Model, plan: pd.DataFrame, earlier: Assessment | None) -> Assessment:
    with run.phase("evaluate"):
        solution = plan_solution(model, plan, run.workers.stop)
        return Assessment(model, operate_again(model, run.workers, solution, earlier))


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
