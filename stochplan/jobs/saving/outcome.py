"""What a job has found, and the content of `result.json` that says so."""

from dataclasses import asdict
from typing import Any

import numpy as np

from stochplan.assess.assessment import Assessment
from stochplan.assess.diagnosis import PENALTIES, headline
from stochplan.assess.yearly import cost_by_future, cost_parts, demand_kwh_per_year, yearly_figures
from stochplan.case.held import naming_keys
from stochplan.findings import Finding, OpenGap, Severity, Status, Topic
from stochplan.jobs.saving.assumptions import assumptions, horizon, scenario_tree
from stochplan.parallel.workers import Workers
from stochplan.report.text.warnings import UNSERVED, unserved_severity
from stochplan.solve.state import relative_gap
from stochplan.store.provenance import provenance
from stochplan.store.result import RESULT_FORMAT
from stochplan.verify.proof import Outcome

OPEN_GAPS = {
    OpenGap.SEARCH: "The gap would close no further: the search has found neither a better plan nor a higher bound.",
    OpenGap.MODEL_ERROR: (
        "The gap would close no further: verified in AC, this plan costs more than the best plan of the optimistic "
        "model, and that model cannot be brought closer. A cheaper plan may exist, by at most the gap."
    ),
    OpenGap.NO_PLAN_HOLDS: (
        "No plan was found that holds in every hour, and none is proven impossible. This one comes closest. Raise "
        "ac.rounds, use --scenarios auto, or offer more to build."
    ),
    OpenGap.NUMERICS: "The bound came out above the cost, so the solver's numbers failed and nothing is proven.",
}


def summary_of(outcome: Outcome, workers: Workers) -> dict[str, Any]:
    model, solved, assessment, bound = outcome.model, outcome.solved, outcome.assessment, outcome.lower_bound
    case, findings = model.declared.case, assessment.findings if assessment else []
    margins = (assessment.model if assessment else model).declared.adjustments.margins
    notes = [*_notes(outcome, workers), *outcome.notes, *(text for each in findings for text in each.notes)]
    is_impossible = outcome.status == Status.INFEASIBLE
    investment = model.program.first.investment(outcome.plan)
    excess = max(solved.cost - bound, 0.0) if solved and bound is not None and not is_impossible else None
    open_gap = (np.inf if excess is None else excess) if outcome.open_gap == OpenGap.INTERRUPTED else 0.0
    first_words = assessment and headline(
        assessment, cost_parts(assessment.model, assessment.year), is_impossible, open_gap
    )
    summary = {
        "format": RESULT_FORMAT,
        "name": case.name,
        "status": outcome.status,
        "headline": first_words,
        "stopped_by": workers.stop.reason,
        "open_gap": outcome.open_gap,
        "holds": outcome.holds if outcome.is_verified else None,
        "bound_is_for": None
        if bound is None
        else "every plan"
        if model.declared.is_optimistic
        else case.grid.power_flow,
        "method": outcome.method,
        "ranks": workers.size,
        "scenarios": outcome.scenarios,
        "currency": case.currency + (" a year" if case.economics.annualised else ""),
        "cost": solved and solved.cost,
        "lower_bound": bound,
        "gap": relative_gap(solved.cost, bound) if solved and bound is not None else None,
        "target_gap": case.solve.gap if outcome.status != Status.EVALUATED else None,
        "target_investment_gap": case.solve.target_investment_gap if outcome.status != Status.EVALUATED else None,
        "investment": investment,
        "investment_gap": excess / investment if excess is not None and investment > 0 else None,
        "gap_money": excess,
        "claimed_cost": outcome.claimed_cost,
        "costs": cost_parts(model, solved) if solved else {},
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
        "loosened_limits": [],
        "limits": {"min_voltage_pu": case.grid.min_voltage_pu, "max_voltage_pu": case.grid.max_voltage_pu},
        "power_flow": case.grid.power_flow,
        "geographic": model.declared.grid.geographic,
        "figures": {name: value for each in findings for name, value in each.figures.items()},
        "notes": notes,
        "tables": ["plan"],
        "unwritten": [],
        "parallel_seconds": round(workers.parallel_seconds, 3),
        "seconds_by_rank": workers.busy_seconds.round(3).tolist(),
        "provenance": provenance(case, workers.size),
    }
    warnings = [_weighed(warning, summary) for each in findings for warning in each.warnings]
    warnings += [Finding(Topic.HEADLINE, Severity.SERIOUS, first_words)] if first_words else []
    summary |= warning_keys([*warnings, *input_findings(model.declared.inputs.warnings)])
    return _without_cost(summary) if is_impossible else summary


def warning_keys(warnings: list[Finding]) -> dict[str, Any]:
    """`warnings` and `findings` of `result.json`."""
    return {"warnings": [each.text for each in warnings], "findings": [each._asdict() for each in warnings]}


def input_findings(texts: list[str]) -> list[Finding]:
    return [Finding(Topic.INPUT, Severity.NOTABLE, naming_keys(text)) for text in texts]


def _weighed(warning: Finding, summary: dict[str, Any]) -> Finding:
    """Unserved energy weighs by its share of the demand."""
    if warning.topic not in UNSERVED:
        return warning
    return warning._replace(severity=unserved_severity(warning.topic, summary))


def _notes(outcome: Outcome, workers: Workers) -> list[str]:
    declared, notes = outcome.model.declared, []
    if outcome.open_gap == OpenGap.INTERRUPTED:
        notes.append(f"Stopped by {workers.stop.reason}. --resume continues.")
    elif outcome.open_gap and outcome.status == Status.SOLVED:
        notes.append("The gap is met, but not the default target of 1% of the investment.")
    notes += [OPEN_GAPS[outcome.open_gap]] if outcome.open_gap in OPEN_GAPS else []
    if outcome.assessment and not outcome.is_verified:
        notes.append("No time was left to verify this plan. Its cost is the model's, and it may not hold in AC.")
    if outcome.method != "evaluate" and not outcome.bound_holds_for_year:
        notes.append(
            "No bound is proven for the full year: the one on these scenarios does not carry over. "
            "Use --scenarios auto with HiGHS."
        )
    if outcome.lower_bound is not None and not declared.is_optimistic:
        notes.append(
            f"The bound is for the plans of the '{declared.case.grid.power_flow}' model, which approximates AC."
        )
    return notes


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
        "costs": cost_parts(assessment.model, assessment.year),
    }
