"""What would happen without a plan, or without one part of it.

Each figure is the plan's own over all hours, plus the difference that a sample of hours shows.
"""

import contextlib
import time
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from stochplan.assess.assessment import Assessment
from stochplan.assess.diagnosis import PENALTIES
from stochplan.assess.plans import completed, decision_columns, without
from stochplan.assess.purchases import purchase_costs
from stochplan.assess.sampling import spread_sample
from stochplan.assess.shortfall import limit_name, limits_at, violation_cost
from stochplan.assess.yearly import Yearly, unserved_kwh, yearly_figures
from stochplan.errors import NoFeasiblePlan
from stochplan.model.assets.stations import UNSERVED_EV
from stochplan.model.existing import UNSERVED_LOAD
from stochplan.model.given import ON_BRANCHES
from stochplan.solve.backends.highs import SolverFailure
from stochplan.solve.backends.stop import Stopped
from stochplan.solve.backends.workers import Workers
from stochplan.solve.recourse.costing import Costing, Operated, expected_parts
from stochplan.solve.recourse.results import Pass

MOST_REASONS = 6
MOST_LIMITS = 2
# A station is of no use without its chargers, so they go together.
PART_OF = {"charger": "station", "plug": "station"}
FLEET = "the cars' schedules would have to be found again"
PEAKS = "its peaks would have to be found again"
NOT_ALLOWED = "the case's rules do not allow it"
HIGHWAY = "the case's rules demand stations for every trip"
IS_THE_PLAN = "it is the plan"
NO_TIME = "no time was left"


@dataclass(frozen=True)
class Trial:
    plan: np.ndarray
    operated: Operated
    yearly: Yearly


def counterfactuals(assessment: Assessment, workers: Workers, budget_s: float) -> dict[str, Any]:
    """`do_nothing` and `reasons` of `result.json`. No further reason is sought after `budget_s` of processor time."""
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
        found["do_nothing"] = trials.do_nothing()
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
        key = PART_OF.get(each.asset, each.asset), each.location if each.asset in ON_BRANCHES else None
        parts.setdefault(key, []).extend(each.columns)
    costs = purchase_costs(model, plan)
    bought = [(*key, columns, float(costs[columns].sum())) for key, columns in parts.items()]
    return sorted((part for part in bought if part[3] > 0), key=lambda part: -part[3])[:MOST_REASONS]


class _Trials:
    def __init__(self, assessment: Assessment, workers: Workers) -> None:
        self._model, self._year, self._stop = assessment.model, assessment.year, workers.stop
        self._yearly = yearly_figures(self._model, self._year.operated.results)
        program, self._scenarios = self._model.program, spread_sample(assessment)
        self._is_estimate = len(self._scenarios) < len(program.data)
        groups, tolerance = np.zeros(len(program.data), dtype=int), self._model.declared.case.solve.gap / 20
        self._costing = Costing(workers, program, self._scenarios, groups, tolerance)
        self._known: dict[bytes, Trial] = {}
        self._pass_s = 0.0
        if not self._is_estimate:
            self._keep(self._year.plan, self._year.operated)
        elif all(np.isinf(each.cap) for each in program.slices):  # a cap ties the hours, so a sample meets it anew
            results = Pass(*(each[:, self._scenarios.sample] for each in self._year.operated.results.arrays()))
            self._keep(self._year.plan, Operated(expected_parts(program, self._scenarios, results), results))

    def do_nothing(self) -> dict[str, Any]:
        """With only what the case commits to, or what follows from its rules."""
        model = self._model
        if any(each.asset == "stop" for each in model.declared.decisions) and not model.declared.given.rows:
            return {"skipped": HIGHWAY}  # proving that would take long
        chosen = [column for each in model.declared.decisions if not each.implied for column in each.columns]
        with contextlib.suppress(NoFeasiblePlan):
            nothing = completed(model, model.program.first.constraints.lower, chosen, self._stop)
            if np.allclose(nothing[decision_columns(model)], self._year.plan[decision_columns(model)]):
                return {"skipped": IS_THE_PLAN}
            return self._figures(nothing)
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
        is_affordable = smaller.tobytes() in self._known or time.thread_time() + self._pass_s / 2 < ends
        return reason | {"without": self._figures(smaller)} if is_affordable else reason

    def _figures(self, plan: np.ndarray) -> dict[str, Any]:
        first, own, other = self._model.program.first, self._trial(self._year.plan), self._trial(plan)
        costs = {name: float(each @ plan) for name, each in first.cost_parts.items()}
        for name, cost in other.operated.parts.items():
            costs[name] = (
                costs.get(name, 0.0) + cost + self._year.operated.parts.get(name, 0.0) - own.operated.parts[name]
            )
        yearly = {
            name: max(value + getattr(other.yearly, name) - getattr(own.yearly, name), 0.0)
            for name, value in asdict(self._yearly).items()
        }
        return {
            "is_estimate": self._is_estimate,
            "hours": len(self._scenarios) * self._model.declared.operation.size,
            "investment": first.investment(plan),
            "cost": sum(costs.values()),
            "penalty": sum(costs.get(name, 0.0) for name in PENALTIES),
            "costs": costs,
            "per_year": yearly,
            "limits": self._limits(own, other),
        }

    def _trial(self, plan: np.ndarray) -> Trial:
        if plan.tobytes() not in self._known:
            links, started = plan[self._model.program.first.links], time.thread_time()
            self._keep(plan, self._costing.operate(links, detail=True, needs_cuts=False))
            self._pass_s = time.thread_time() - started
        return self._known[plan.tobytes()]

    def _keep(self, plan: np.ndarray, operated: Operated) -> None:
        yearly = yearly_figures(self._model, operated.results, self._scenarios.probability)
        self._known[plan.tobytes()] = Trial(plan, operated, yearly)

    def _limits(self, own: Trial, other: Trial) -> list[str]:
        """Those that fail or bind where the other plan does worst: by broken limits, then by load, then by charging."""
        model, mine, theirs = self._model, own.operated.results, other.operated.results
        harms = [violation_cost(model, theirs) - violation_cost(model, mine)]
        harms += [
            unserved_kwh(model, theirs, kind) - unserved_kwh(model, mine, kind) for kind in (UNSERVED_LOAD, UNSERVED_EV)
        ]
        if (harm := next((each for each in harms if each.max() > 1e-3), None)) is None:
            return []
        at, scenario = np.unravel_index(harm.argmax(), harm.shape)
        broken, binding = limits_at(
            model, model.idle_operation(other.plan), int(at), int(self._scenarios.sample[scenario])
        )
        limits = dict.fromkeys([*(limit for limit, _, _ in broken), *binding])
        return [limit_name(limit).removesuffix(",") for limit in limits][:MOST_LIMITS]
