"""A plan's cost: operating it in every hour, and passing that through the verifiers."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from stochplan.assess.assessment import Assessment
from stochplan.assess.plans.solutions import completed, decision_columns, plan_solution, plan_table
from stochplan.model.assemble import Model, shared_model
from stochplan.model.components.demand_charges import peaks_kw
from stochplan.model.components.tariff import Tariff
from stochplan.model.core.declarations import MOST_MARGIN, Adjustments, CarRules, LeastChargers, Limit, Schedule
from stochplan.model.core.stage import columns_of
from stochplan.parallel.stop import Stop
from stochplan.parallel.workers import Workers
from stochplan.solve.driver import operate
from stochplan.verify.targets import is_notable, is_short
from stochplan.verify.verdict import Verdict, Verifier
from stochplan.verify.verifiers.ac import check_limits, check_losses
from stochplan.verify.verifiers.cars import check_cars
from stochplan.verify.verifiers.reduction import check_reduction

log = logging.getLogger("stochplan")

# A margin that would grow by less than this factor has not turned the search from its plan.
STALLED = 1.01
GROUP_STEP, MOST_GROUP_FACTOR = 4, 16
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
        verdict = self._of_operated(self._operate(self.model_of(model, plan), plan))
        # A fleet's schedules cannot be mended sample by sample, so they are found again within tighter limits.
        for _ in range(model.declared.case.ac.rounds if model.program.blocks else 0):
            if not verdict.margins:
                break
            adjustments = verdict.assessment.model.declared.adjustments
            tighter = replace(adjustments, margins=with_margins(adjustments, verdict))
            verdict = self._of_operated(self._operate(self._model(model, tighter), plan))
        return verdict

    def of_solved(self, solved: Assessment) -> Verdict:
        """The same for a plan that a search has just operated. A long pass is used again if its model is as good."""
        model, own = solved.model, solved.model.declared.adjustments
        if model.program.blocks:
            return self._of_operated(solved, may_refine=False)
        solved = _with_true_peaks(solved, self.workers.stop)
        is_due, rules = self.workers.stop.reason is not None, _rules_of(model, solved.year.plan)
        if not is_short(model) and rules == own.cars == CarRules() and (is_due or not own.margins):
            return self._of_operated(solved, may_refine=not is_due)
        plain = Adjustments(any_plan=True, may_reshape=own.may_reshape)
        plain, plan = plain if is_short(model) else plain.joined(own), plan_table(model, solved.year.plan)
        return self.of_plan(self._model(model, replace(plain, cars=rules)), plan)

    def model_of(self, model: Model, plan: pd.DataFrame, evenness: float | None = None) -> Model:
        """The model with the load of the sessions, as they are replayed on this plan's chargers."""
        own = model.declared.adjustments
        rules = replace(_rules_of(model, plan_solution(model, plan, self.workers.stop)), evenness=evenness)
        return model if rules == own.cars else self._model(model, replace(own, cars=rules, any_plan=True, excluded=()))

    def _of_operated(self, relaxed: Assessment, may_refine: bool = True) -> Verdict:
        """Where a verifier refines the operation, the plan is operated again and all of them start anew."""
        own = refined = relaxed.model.declared.adjustments
        assessment, holds, margins = self._with_closed_borders(relaxed), True, dict[Limit, float]()
        least_chargers, modelled_cost = LeastChargers(), assessment.year.cost
        schedule: Schedule | None = None
        for verifier in VERIFIERS:
            with self.phase("ac"):
                check = verifier(assessment, self.workers)
            assessment, holds, margins = check.assessment, holds and check.holds, {**margins, **check.margins}
            refined, least_chargers = refined.joined(check.refined or own), least_chargers | check.least_chargers
            schedule = check.schedule or schedule
            if may_refine and not relaxed.model.program.blocks and refined.operation != own.operation:
                return self._again(relaxed, refined)
        if ac := assessment.ac:
            log.info(
                f"AC check: {ac.summary['hours_in_violation']} of {ac.summary['hours']:,} hours in violation, "
                f"voltage error {ac.summary['max_voltage_error_pu']:.5f} p.u., cost {assessment.year.cost:,.0f}"
            )
        verdict = Verdict(assessment, holds, refined, margins, least_chargers, relaxed, modelled_cost)
        return self._as_cars_follow(verdict, schedule, may_refine) if schedule else verdict

    def _as_cars_follow(self, verdict: Verdict, schedule: Schedule, may_refine: bool) -> Verdict:
        """With the cars' own schedule. If that costs notably more, they are shifted in more groups instead."""
        model, relaxed = verdict.assessment.model, verdict.relaxed
        own, plan = model.declared.adjustments, plan_table(relaxed.model, relaxed.year.plan)
        fixed = replace(own, cars=replace(own.cars, schedule=schedule), any_plan=True, excluded=())
        followed = self._of_operated(self._operate(self._model(model, fixed), plan), may_refine=False)
        is_dearer = is_notable(followed.cost - verdict.cost, verdict.assessment)
        if may_refine and is_dearer and own.group_factor < MOST_GROUP_FACTOR:
            return self._again(relaxed, replace(verdict.refined, group_factor=GROUP_STEP * own.group_factor))
        return replace(verdict, assessment=followed.assessment, holds=followed.holds)

    def _again(self, relaxed: Assessment, refined: Adjustments) -> Verdict:
        log.info(f"Operating again, with {refined.described_beside(relaxed.model.declared.adjustments)}")
        closer = self._model(relaxed.model, replace(refined, any_plan=True, excluded=()))
        return self._of_operated(self._operate(closer, plan_table(relaxed.model, relaxed.year.plan)))

    def _with_closed_borders(self, relaxed: Assessment) -> Assessment:
        """The plan with the cheapest division of the stays that cross a border, of those that are tried."""
        if not relaxed.model.declared.has_borders:
            return relaxed
        plan, tried = plan_table(relaxed.model, relaxed.year.plan), list[Assessment]()
        for evenness in divisions(relaxed.model):
            tried.append(self._operate(self.model_of(relaxed.model, plan, evenness), plan))
            if not is_notable(tried[-1].year.cost - relaxed.year.cost, relaxed):
                break
        return min(tried, key=lambda each: each.year.cost)

    def _model(self, like: Model, adjustments: Adjustments) -> Model:
        with self.phase("prepare"):
            return shared_model(like.declared.inputs, adjustments)

    def _operate(self, model: Model, plan: pd.DataFrame) -> Assessment:
        with self.phase("evaluate"):
            solution = plan_solution(model, plan, self.workers.stop)
            assessment = Assessment(
                model, operate(model.program, self.workers, solution, model.declared.case.solve.gap)
            )
        self.operated(assessment)
        return assessment


def _with_true_peaks(assessment: Assessment, stop: Stop) -> Assessment:
    """The plan with each peak raised to what its dispatch reaches, which a search that was stopped may be short of."""
    model, year = assessment.model, assessment.year
    wanted, upper = year.plan.copy(), model.program.first.constraints.upper
    for bill in model.declared.bills:
        columns = columns_of(bill.declared_kw)
        np.maximum.at(wanted, columns, np.minimum(peaks_kw(bill, assessment.operation), upper[columns]))
    if np.allclose(wanted, year.plan, rtol=1e-6):
        return assessment
    return Assessment(model, replace(year, plan=completed(model, wanted, decision_columns(model), stop)))


def divisions(model: Model) -> tuple[float, ...]:
    """The values of `CarRules.evenness` to try. At a flat price, all give the same."""
    return (0.0, 1.0, 0.5) if np.ptp(Tariff.of(model.declared).import_per_kwh) else (0.0,)


def _rules_of(model: Model, plan: np.ndarray) -> CarRules:
    """Those that admit every real operation of this plan."""
    return CarRules(chargers=model.declared.chargers_to_replay(model.idle_operation(plan)))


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
