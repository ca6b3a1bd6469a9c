"""Putting a run's result together, and into its folder."""

import contextlib
import logging
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from scenario_gen.words import counted
from stochplan.assess.assessment import Assessment
from stochplan.assess.counterfactuals import counterfactuals
from stochplan.assess.diagnosis import PENALTIES, headline
from stochplan.assess.plans import built_remedies, plan_table
from stochplan.assess.purchases import with_costs
from stochplan.assess.yearly import cost_by_future, demand_kwh_per_year, yearly_figures
from stochplan.case.held import naming_keys
from stochplan.case.schema import Case
from stochplan.errors import InputError
from stochplan.grid.formats.to_pandapower import grid_to_json
from stochplan.model.assemble import Model
from stochplan.model.given import PLAN_COLUMNS
from stochplan.report.files import csv_text, json_text, write_atomically
from stochplan.report.page import write_run_report
from stochplan.report.result import RESULT_FILE, RESULT_FORMAT, Result, load_result, read_summary
from stochplan.run.assumptions import assumptions, horizon, scenario_tree
from stochplan.run.folder import CHECKPOINT_FILE, PLANNED_GRID_FILE, clear_results, save_essentials
from stochplan.run.logs import IN_SUMMARY, begin_live_line, end_live_line
from stochplan.run.provenance import provenance, save_inputs
from stochplan.solve.backends.workers import Workers
from stochplan.solve.search import Candidate
from stochplan.solve.state import relative_gap

log = logging.getLogger("stochplan")

# The seconds that trying other plans may take, by the seconds of the run so far.
EXPLAINING_S = {10.0: 0.3, 35.0: 1.0, 70.0: 1.0, 3600.0: 50.0}


class Run:
    """One job: its ranks, its folder, and its seconds by phase from when the command was given."""

    def __init__(self, workers: Workers, folder: Path, with_exports: bool) -> None:
        """The exports are the files that no `Result` holds."""
        self.workers, self.folder, self.with_exports = workers, folder, with_exports
        self._seconds = {"start": time.monotonic() - workers.stop.started}
        self._keeps_line = False

    def keep_live_line(self) -> None:
        """Until the result is saved. Before this, each phase shows its own and erases it."""
        self._keeps_line = True
        begin_live_line(self.workers.stop.started)

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        started = time.monotonic()
        if not self._keeps_line:
            begin_live_line(self.workers.stop.started)
        log.debug(name, extra={"activity": name})
        try:
            yield
        finally:
            self._seconds[name] = self._seconds.get(name, 0.0) + time.monotonic() - started
            if not self._keeps_line:
                end_live_line()

    @property
    def seconds(self) -> dict[str, float]:
        seconds = self._seconds | {"total": time.monotonic() - self.workers.stop.started}
        return {name: round(value, 3) for name, value in seconds.items()}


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


def start_results(run: Run, model: Model, keep: bool) -> None:
    """Announce the run and save its inputs. Earlier results go only now, when the case is known to be valid."""
    declared, first, out = model.declared, model.program.first, run.folder
    log.info(
        f"{declared.case.name}: {len(declared.grid.buses)} buses, {counted(len(declared.inputs.hours), 'hour')}, "
        f"{counted(declared.case.economics.periods, 'period')}, "
        f"{counted(first.constraints.integer.sum(), 'integer decision')}, "
        f"{counted(run.workers.size, 'rank')}"
    )
    for warning in declared.inputs.warnings:
        log.warning(f"warning: {naming_keys(warning)}", extra=IN_SUMMARY)
    try:
        if not keep:
            clear_results(out, keep=())
        save_inputs(declared.case, out)
    except OSError as error:
        raise InputError(f"{out}: cannot write there ({error.strerror}). Make room, or choose another --out.") from None
    run.keep_live_line()


def save_plan(run: Run, outcome: Outcome) -> dict[str, Any]:
    """Write the plan and `result.json`, marked as stopped, so that nothing which fails later can lose them."""
    folder = run.folder
    summary, findings = _summary(outcome, run.workers), outcome.assessment.findings if outcome.assessment else ()
    with run.phase("write"):
        clear_results(folder, keep=(RESULT_FILE, CHECKPOINT_FILE, "plan.csv"))
        table = with_costs(plan_table(outcome.model, outcome.plan, findings), outcome.model, outcome.plan)
        files = {"plan.csv": csv_text(table)}
        save_essentials(
            folder, files | {RESULT_FILE: json_text(summary | {"status": "stopped", "seconds": run.seconds})}
        )
    return summary


def save_outcome(run: Run, outcome: Outcome) -> Result:
    folder, summary, assessment = run.folder, save_plan(run, outcome), outcome.assessment

    def save_summary() -> None:
        with _optional(RESULT_FILE, summary):
            write_atomically(folder / RESULT_FILE, json_text(summary | {"seconds": run.seconds}))

    with run.phase("write"):
        with _optional("the tables", summary):
            for name, table in (outcome.tables | (assessment.tables() if assessment else {})).items():
                write_atomically(folder / f"{name}.csv", csv_text(table))
                summary["tables"].append(name)
        if run.with_exports and assessment:
            with _optional(PLANNED_GRID_FILE, summary):
                write_atomically(folder / PLANNED_GRID_FILE, grid_to_json(assessment.built_grid()))
    if assessment and outcome.status != "infeasible":
        with run.phase("explain"), _optional("the comparison with doing nothing", summary):
            budget_s = float(np.interp(run.seconds["total"], list(EXPLAINING_S), list(EXPLAINING_S.values())))
            summary |= counterfactuals(assessment, run.workers, budget_s)
    save_summary()
    result = load_result(folder)
    if run.with_exports:
        with run.phase("report"), _optional("the report", summary):
            write_run_report(result)
        save_summary()
    end_live_line()
    return replace(result, summary=read_summary(folder))


def save_refusal(run: Run, case: Case, reason: str, input_warnings: list[str]) -> Result:
    """The result of a case whose rules on what may be built admit no plan at all."""
    workers, folder = run.workers, run.folder
    summary: dict[str, Any] = {"format": RESULT_FORMAT, "name": case.name, "status": "infeasible"}
    summary |= {"method": case.solve.method, "ranks": workers.size, "currency": case.currency, "costs": {}}
    summary |= dict.fromkeys(("scenarios", "cost", "lower_bound", "gap", "full_year", "ac"))
    summary |= dict.fromkeys(("investment", "investment_gap", "gap_money", "per_year", "do_nothing"))
    summary |= {"horizon": horizon(case), "assumptions": {}, "reasons": [], "figures": {}}
    summary |= {"warnings": [*reason.splitlines(), *map(naming_keys, input_warnings)], "notes": [], "tables": ["plan"]}
    summary |= {"seconds": run.seconds, "provenance": provenance(case, workers.size)}
    save_essentials(folder, {"plan.csv": ",".join([*PLAN_COLUMNS, "cost"]) + "\n", RESULT_FILE: json_text(summary)})
    with _optional("the report", summary):
        write_run_report(load_result(folder))
    end_live_line()
    return load_result(folder)


@contextlib.contextmanager
def _optional(what: str, summary: dict[str, Any]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        summary["warnings"].append(f"Could not write {what}: {error}. The plan is saved.")
        log.warning(f"warning: {summary['warnings'][-1]}", extra=IN_SUMMARY)


def cost_parts(model: Model, candidate: Candidate) -> dict[str, float]:
    parts = {name: float(costs @ candidate.plan) for name, costs in model.program.first.cost_parts.items()}
    for name, cost in candidate.operated.parts.items():
        parts[name] = parts.get(name, 0.0) + cost
    return {name: cost + 0.0 for name, cost in parts.items()}


def _summary(outcome: Outcome, workers: Workers) -> dict[str, Any]:
    model, solved, assessment, bound = outcome.model, outcome.solved, outcome.assessment, outcome.lower_bound
    case, findings = model.declared.case, assessment.findings if assessment else []
    margins, notes = (assessment.model if assessment else model).declared.adjustments.margins, list(outcome.notes)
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
        assessment, cost_parts(assessment.model, assessment.year), is_impossible, open_gap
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
        "costs": cost_parts(assessment.model, assessment.year),
    }
