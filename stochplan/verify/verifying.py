"""A plan's cost: operating it in every hour, and passing that through the verifiers."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from stochplan.assess.assessment import Assessment
from stochplan.assess.plans import plan_solution, plan_table
from stochplan.model.assemble import Model, shared_model
from stochplan.model.declarations import MOST_MARGIN, Adjustments, LeastChargers, Limit
from stochplan.model.inputs import Inputs
from stochplan.solve.backends.workers import Workers
from stochplan.solve.driver import operate
from stochplan.verify.ac import check_limits, check_losses
from stochplan.verify.cars import check_cars
from stochplan.verify.peaks import with_true_peaks
from stochplan.verify.reduction import check_reduction
from stochplan.verify.targets import is_short
from stochplan.verify.verdict import Verdict, Verifier

log = logging.getLogger("stochplan")

# A margin that would grow by less than this factor has not turned the search from its plan.
STALLED = 1.01
VERIFIERS: tuple[Verifier, ...] = (check_reduction, check_losses, check_limits, check_cars)


@dataclass(frozen=True)
class Verification:
    workers: Workers
    phase: Callable[[str], AbstractContextManager[None]] = lambda _: nullcontext()
    """Times a part of the work under a name."""
    operated: Callable[[Assessment], None] = lambda _: None
    """Gets each pass over the hours before it is verified."""

    def of_plan(self, model: Model, plan: pd.DataFrame) -> Verdict:
        """`model` must allow any plan. The verdict depends on nothing but that model and the plan."""
        verdict = self.of_operated(self._operate(model, plan))
        # A fleet's schedules cannot be mended sample by sample, so they are found again within tighter limits.
        for _ in range(model.declared.case.ac.rounds if model.program.blocks else 0):
            if not verdict.margins:
                break
            adjustments = verdict.assessment.model.declared.adjustments
            tighter = replace(adjustments, margins=with_margins(adjustments, verdict))
            verdict = self.of_operated(self._operate(self._model(model.declared.inputs, tighter), plan))
        return verdict

    def of_solved(self, solved: Assessment) -> Verdict:
        """The same for a plan that a search has just operated. A long pass is used again if its model is as good."""
        model, adjustments = solved.model, solved.model.declared.adjustments
        if model.program.blocks:
            return self.of_operated(solved, may_operate=False)
        solved = with_true_peaks(solved, self.workers.stop)
        is_due = self.workers.stop.reason is not None
        if not is_short(model) and (is_due or not adjustments.margins):
            return self.of_operated(solved, may_operate=not is_due)
        plain = self._model(model.declared.inputs, Adjustments(any_plan=True, may_fold=adjustments.may_fold))
        return self.of_plan(plain, plan_table(model, solved.year.plan))

    def of_operated(self, relaxed: Assessment, may_operate: bool = True) -> Verdict:
        """Where a verifier refines the operation, the plan is operated again and all of them start anew."""
        own = refined = relaxed.model.declared.adjustments
        assessment, holds, margins = relaxed, True, dict[Limit, float]()
        least_chargers = LeastChargers()
        unavoidable: np.ndarray | float = 0.0
        for verifier in VERIFIERS:
            with self.phase("ac"):
                check = verifier(assessment, self.workers)
            assessment, holds, margins = check.assessment, holds and check.holds, {**margins, **check.margins}
            refined, unavoidable = refined.joined(check.refined or own), unavoidable + check.unavoidable
            least_chargers |= check.least_chargers
            if may_operate and not relaxed.model.program.blocks and refined.operation != own.operation:
                log.info(f"Operating again, with {refined.described_beside(own)}")
                closer = self._model(relaxed.model.declared.inputs, replace(refined, any_plan=True, excluded=()))
                return self.of_operated(self._operate(closer, plan_table(relaxed.model, relaxed.year.plan)))
        if ac := assessment.ac:
            log.info(
                f"AC check: {ac.summary['hours_in_violation']} of {ac.summary['hours']:,} hours in violation, "
                f"voltage error {ac.summary['max_voltage_error_pu']:.5f} p.u., cost {assessment.year.cost:,.0f}"
            )
        return Verdict(assessment, holds, refined, margins, relaxed, least_chargers, unavoidable)

    def _model(self, inputs: Inputs, adjustments: Adjustments) -> Model:
        with self.phase("prepare"):
            return shared_model(inputs, adjustments)

    def _operate(self, model: Model, plan: pd.DataFrame) -> Assessment:
        with self.phase("evaluate"):
            solution = plan_solution(model, plan, self.workers.stop)
            assessment = Assessment(
                model, operate(model.program, self.workers, solution, model.declared.case.solve.gap)
            )
        self.operated(assessment)
        return assessment


def with_margins(adjustments: Adjustments, verdict: Verdict) -> dict[Limit, float]:
    """The margins of a model, raised to what a plan that it chose has missed.

    That plan was verified either in this model, or in one without margins.
    """
    own, margins = verdict.relaxed.model.declared.adjustments.margins, dict(adjustments.margins)
    for limit, missed in verdict.margins.items():
        before = margins.get(limit, 0.0)
        wanted = own.get(limit, 0.0) + missed
        margins[limit] = min(wanted if wanted > before * STALLED else before + missed, MOST_MARGIN)
    return margins
