"""What a job has found, and the content of `result.json` that says so."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from scenario_gen.words import counted
from stochplan.assess.assessment import Assessment
from stochplan.assess.diagnosis import PENALTIES, headline
from stochplan.assess.plans import built_remedies
from stochplan.assess.yearly import cost_by_future, demand_kwh_per_year, yearly_figures
from stochplan.case.held import naming_keys
from stochplan.model.assemble import Model
from stochplan.report.result import RESULT_FORMAT
from stochplan.run.assumptions import assumptions, horizon, scenario_tree
from stochplan.run.provenance import provenance
from stochplan.solve.backends.workers import Workers
from stochplan.solve.search import Candidate
from stochplan.solve.state import relative_gap


@dataclass
class Outcome:
    """A plan, and whatever is known of it so far."""

    model: Model
    plan: np.ndarray
    status: str
    method: str
    scenarios: int
    solved: Candidate | None
    assessment: Assessment | None
    lower_bound: float | None = None
    bound_holds_for_year: bool = False
    claimed_cost: float | None = None
    notes: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


def _cost_parts(model: Model, candidate: Candidate) -> dict[str, float]:
    parts = {name: float(costs @ candidate.plan) for name, costs in model.program.first.cost_parts.items()}
    for name, cost in candidate.operated.parts.items():
        parts[name] = parts.get(name, 0.0) + cost
    return {name: cost + 0.0 for name, cost in parts.items()}


def summary_of(outcome: Outcome, workers: Workers) -> dict[str, Any]:
    model, solved, assessment, bound = outcome.model, outcome.solved, outcome.assessment, outcome.lower_bound
    case, findings = model.declared.case, assessment.findings if assessment else []
    margins, notes = (assessment.model if assessment else model).declared.adjustments.margins, list(outcome.notes)
    notes += [text for each in findings for text in each.notes]
    if tightened := sum(margin > 0 for margin in margins.values()):
        notes.append(
            f"The AC check tightened {counted(tightened, 'limit')}, where the grid carries less than the linear model "
            "assumes. The cost and the bound allow for that."
        )
    if loosened := sum(margin < 0 for margin in margins.values()):
        notes.append(
            f"The AC check showed room at {counted(loosened, 'limit')}, where the grid carries more than the linear "
            "model assumes. The cost and the bound allow for that."
        )
    if model.declared.changers and bound is not None and built_remedies(model, outcome.plan):
        notes.append(
            "The proof keeps up to half a tap step in hand. A cheaper plan may still hold in AC, if the steps happen "
            "to fall its way."
        )
    is_impossible = outcome.status == "infeasible"
    investment = model.program.first.investment(outcome.plan)
    excess = max(solved.cost - bound, 0.0) if solved and bound is not None and not is_impossible else None
    open_gap = (np.inf if excess is None else excess) if outcome.status == "stopped" and workers.stop.reason else 0.0
    first_words = assessment and headline(
        assessment, _cost_parts(assessment.model, assessment.year), is_impossible, open_gap
    )
    summary = {
        "format": RESULT_FORMAT,
        "name": case.name,
        "status": outcome.status,
        "headline": first_words,
        "stopped_by": workers.stop.reason,
        "method": outcome.method,
        "ranks": workers.size,
        "scenarios": outcome.scenarios,
        "currency": case.currency + (" a year" if case.economics.annualised else ""),
        "cost": solved and solved.cost,
        "lower_bound": bound,
        "gap": relative_gap(solved.cost, bound) if solved and bound is not None else None,
        "target_gap": case.solve.gap if outcome.status != "evaluated" else None,
        "target_investment_gap": case.solve.target_investment_gap if outcome.status != "evaluated" else None,
        "investment": investment,
        "investment_gap": excess / investment if excess is not None and investment > 0 else None,
        "gap_money": excess,
        "claimed_cost": outcome.claimed_cost,
        "costs": _cost_parts(model, solved) if solved else {},
        "full_year": _full_year(outcome),
        "per_year": _per_year(assessment) if assessment else None,
        "do_nothing": None,
        "reasons": [],
        "horizon": horizon(case),
        "futures": {name: each.probability for name, each in case.all_futures.items()},
        "cost_by_future": cost_by_future(assessment) if assessment and not is_impossible else None,
        "tree": scenario_tree(model.declared.horizon),
        "assumptions": assumptions(model.declared),
        "ac": assessment.ac.summary if assessment and assessment.ac else None,
        "tightened_limits": [
            {"limit": kind, "element": element, "margin": each} for (kind, element), each in margins.items() if each > 0
        ],
        "loosened_limits": [
            {"limit": kind, "element": element, "room": -each} for (kind, element), each in margins.items() if each < 0
        ],
        "limits": {"min_voltage_pu": case.grid.min_voltage_pu, "max_voltage_pu": case.grid.max_voltage_pu},
        "power_flow": case.grid.power_flow,
        "geographic": model.declared.grid.geographic,
        "figures": {name: value for each in findings for name, value in each.figures.items()},
        "warnings": [
            *(text for each in findings for text in each.warnings),
            *[first_words] * bool(first_words),
            *map(naming_keys, model.declared.inputs.warnings),
        ],
        "notes": notes,
        "tables": ["plan"],
        "unwritten": [],
        "parallel_seconds": round(workers.parallel_seconds, 3),
        "seconds_by_rank": workers.busy_seconds.round(3).tolist(),
        "provenance": provenance(case, workers.size),
    }
    return _without_cost(summary) if is_impossible else summary


def _without_cost(summary: dict[str, Any]) -> dict[str, Any]:
    """An impossible case has no cost. The plan that comes closest keeps its parts, apart from the penalties."""
    costs = summary["costs"]
    closest: dict[str, Any] = {"costs": {name: cost for name, cost in costs.items() if name not in PENALTIES}}
    closest |= {"penalty": sum(costs.get(name, 0.0) for name in PENALTIES)}
    unknown: dict[str, Any] = dict.fromkeys(("cost", "lower_bound", "gap")) | {"costs": {}}
    return (
        summary | unknown | {"claimed_cost": None, "full_year": summary["full_year"] | unknown, "closest_plan": closest}
    )


def _per_year(assessment: Assessment) -> dict[str, float]:
    demand = {f"{kind}_demand_kwh": kwh for kind, kwh in demand_kwh_per_year(assessment).items()}
    return demand | asdict(yearly_figures(assessment.model, assessment.year.operated.results))


def _full_year(outcome: Outcome) -> dict[str, Any]:
    assessment, hours = outcome.assessment, len(outcome.model.declared.inputs.hours)
    if assessment is None:
        return {"hours": hours, "cost": None, "unserved_kwh": None, "lower_bound": None, "gap": None}
    cost, unserved = assessment.year.cost, assessment.shortfall.unserved_kwh
    bound = min(outcome.lower_bound, cost) if outcome.lower_bound is not None and outcome.bound_holds_for_year else None
    return {
        "hours": hours,
        "cost": cost,
        "unserved_kwh": sum(unserved.values()),
        "lower_bound": bound,
        "gap": None if bound is None else relative_gap(cost, bound),
        "unserved_load_kwh": unserved["load"],
        "unserved_ev_kwh": unserved["ev"],
        "co2_t_per_year": assessment.co2_t_per_year,
        "costs": _cost_parts(assessment.model, assessment.year),
    }
