"""What would happen without a plan, or without one part of it. Each other plan is verified in full, or left out."""

import contextlib
import time
from dataclasses import asdict
from typing import Any

import numpy as np

from stochplan.assess.assessment import Assessment
from stochplan.assess.diagnosis import PENALTIES
from stochplan.assess.plans.purchases import purchase_costs
from stochplan.assess.plans.solutions import completed, decision_columns, plan_table, without
from stochplan.assess.shortfalls.shortfall import limit_name, limits_at, violation_cost
from stochplan.assess.yearly import cost_parts, unserved_kwh, yearly_figures
from stochplan.case.asset_kinds import KINDS, ON_BRANCHES
from stochplan.errors import NoFeasiblePlan
from stochplan.model.components.assets.stations import UNSERVED_EV
from stochplan.model.components.existing import UNSERVED_LOAD
from stochplan.parallel.stop import Stopped
from stochplan.parallel.workers import Workers
from stochplan.solve.backends.highs import SolverFailure
from stochplan.verify.targets import verifying_seconds
from stochplan.verify.verifying import Verification

MOST_REASONS = 6
MOST_LIMITS = 2
FLEET = "the cars' schedules would have to be found again"
PEAKS = "its peaks would have to be found again"
NOT_ALLOWED = "the case's rules do not allow it"
HIGHWAY = "the case's rules demand stations for every trip"
IS_THE_PLAN = "it is the plan"
NO_TIME = "no time was left"
TOO_LONG = "it would take longer than solve.explain_seconds"


# Doing nothing is the main comparison, so it may take this long, or this share of the run.
FREE_S, FREE_SHARE = 2.0, 0.25


def counterfactuals(assessment: Assessment, workers: Workers, budget_s: float, run_s: float) -> dict[str, Any]:
    """`do_nothing` and `reasons` of `result.json`, after a run of `run_s`.

    No further reason is sought after `budget_s` of processor time.
    """
    found: dict[str, Any] = {"do_nothing": {"skipped": NO_TIME}, "reasons": []}
    if assessment.model.program.blocks:
        return found | {"do_nothing": {"skipped": FLEET}}
    if assessment.model.declared.case.energy.demand_charges:
        return found | {"do_nothing": {"skipped": PEAKS}}
    if workers.stop.is_due or workers.stop.reason:
        is_empty = not assessment.year.plan[decision_columns(assessment.model)].any()
        return found | {"do_nothing": {"skipped": IS_THE_PLAN if is_empty else NO_TIME}}
    ends = time.thread_time() + budget_s
    try:
        trials = _Trials(assessment, workers)
        found["do_nothing"] = trials.do_nothing(max(budget_s, FREE_S, FREE_SHARE * run_s))
        for part in _main_parts(assessment):
            found["reasons"].append(trials.reason(*part, ends))
    except Stopped:
        pass
    except SolverFailure:  # no explanation is worth the loss of the plan
        if "skipped" in found["do_nothing"]:
            found["do_nothing"] = {"skipped": "the solver failed on it"}
    return found


def _main_parts(assessment: Assessment) -> list[tuple[str, str | None, list[int], float]]:
    """The asset, place, columns and cost of the dearest parts. Sites share their work, so they count as one part."""
    model, plan = assessment.model, assessment.year.plan
    parts: dict[tuple[str, str | None], list[int]] = {}
    for each in model.declared.decisions:
        key = KINDS[each.asset].part_of or each.asset, each.location if each.asset in ON_BRANCHES else None
        parts.setdefault(key, []).extend(each.columns)
    costs = purchase_costs(model, plan)
    bought = [(*key, columns, float(costs[columns].sum())) for key, columns in parts.items()]
    return sorted((part for part in bought if part[3] > 0), key=lambda part: -part[3])[:MOST_REASONS]


class _Trials:
    def __init__(self, assessment: Assessment, workers: Workers) -> None:
        self._model, self._year, self._stop = assessment.model, assessment.year, workers.stop
        self._verification, self._known = Verification(workers), dict[bytes, dict[str, Any]]()
        self.pass_s = verifying_seconds(self._model)
        """What the last plan took, or at first an estimate."""

    def do_nothing(self, budget_s: float) -> dict[str, Any]:
        """With only what the case commits to, or what follows from its rules."""
        model = self._model
        if any(each.asset == "stop" for each in model.declared.decisions) and not model.declared.given.rows:
            return {"skipped": HIGHWAY}  # proving that would take long
        chosen = [column for each in model.declared.decisions if not each.implied for column in each.columns]
        with contextlib.suppress(NoFeasiblePlan):
            nothing = completed(model, model.program.first.constraints.lower, chosen, self._stop)
            if np.allclose(nothing[decision_columns(model)], self._year.plan[decision_columns(model)]):
                return {"skipped": IS_THE_PLAN}
            return self._figures(nothing) if self.pass_s <= budget_s else {"skipped": TOO_LONG}
        return {"skipped": NOT_ALLOWED}

    def reason(self, asset: str, location: str | None, columns: list[int], cost: float, ends: float) -> dict[str, Any]:
        """It holds neither `required_by` nor `without` if finding them would take until after `ends`."""
        plan, lower = self._year.plan, self._model.program.first.constraints.lower
        reason = {"asset": asset, "location": location, "cost": cost}
        if (plan[columns] <= lower[columns]).all():
            return reason | {"required_by": "given.committed"}
        if time.thread_time() > ends:
            return reason
        smaller = without(self._model, plan, columns, self._stop)
        required = cost if smaller is None else float(purchase_costs(self._model, smaller)[columns].sum())
        if smaller is None or required >= cost * (1 - 1e-9):  # it stays, or only moves to other sites
            return reason | {"required_by": "rules"}
        if required > 0:
            reason["required_cost"] = required
        is_affordable = smaller.tobytes() in self._known or time.thread_time() + self.pass_s / 2 < ends
        return reason | {"without": self._figures(smaller)} if is_affordable else reason

    def _figures(self, plan: np.ndarray) -> dict[str, Any]:
        if plan.tobytes() not in self._known:
            started, model = time.thread_time(), self._model
            other = self._verification.of_plan(model, plan_table(model, plan)).assessment
            costs = cost_parts(other.model, other.year)
            self._known[plan.tobytes()] = {
                "is_estimate": False,
                "hours": len(model.declared.inputs.hours),
                "investment": model.program.first.investment(plan),
                "cost": other.year.cost,
                "penalty": sum(costs.get(name, 0.0) for name in PENALTIES),
                "costs": costs,
                "per_year": asdict(yearly_figures(other.model, other.year.operated.results)),
                "limits": self._limits(other),
            }
            self.pass_s = time.thread_time() - started
        return self._known[plan.tobytes()]

    def _limits(self, other: Assessment) -> list[str]:
        """Those that fail or bind where the other plan does worst: by broken limits, then by load, then by charging."""
        mine, theirs = (self._model, self._year.operated.results), (other.model, other.year.operated.results)
        harms = [violation_cost(*theirs) - violation_cost(*mine)]
        harms += [unserved_kwh(*theirs, kind) - unserved_kwh(*mine, kind) for kind in (UNSERVED_LOAD, UNSERVED_EV)]
        if (harm := next((each for each in harms if each.max() > 1e-3), None)) is None:
            return []
        at, sample = np.unravel_index(harm.argmax(), harm.shape)
        broken, binding = limits_at(other.model, other.operation, int(at), int(sample))
        limits = dict.fromkeys([*(limit for limit, _, _ in broken), *binding])
        return [limit_name(limit).removesuffix(",") for limit in limits][:MOST_LIMITS]
