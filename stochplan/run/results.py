"""Saving a run's result into its folder, the plan first."""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from scenario_gen.words import counted
from stochplan.assess.built_grid import built_grid
from stochplan.assess.counterfactuals import counterfactuals
from stochplan.assess.plans import plan_table
from stochplan.assess.purchases import with_costs
from stochplan.case.held import naming_keys
from stochplan.case.schema import Case
from stochplan.errors import InputError
from stochplan.grid.formats.to_pandapower import grid_to_json
from stochplan.model.assemble import Model
from stochplan.model.given import PLAN_COLUMNS
from stochplan.report.files import csv_text, json_text, write_atomically
from stochplan.report.page import RUN_CHARTS, write_run_report
from stochplan.report.result import RESULT_FILE, RESULT_FORMAT, Result, load_result, read_summary
from stochplan.run.assumptions import horizon
from stochplan.run.folder import CHECKPOINT_FILE, PLANNED_GRID_FILE, clear_results, save_essentials
from stochplan.run.logs import IN_SUMMARY, end_live_line
from stochplan.run.outcome import Outcome, summary_of
from stochplan.run.phases import Run
from stochplan.run.provenance import provenance, save_inputs

log = logging.getLogger("stochplan")

# The seconds that trying other plans may take by default, by the seconds of the run so far.
EXPLAINING_S = {10.0: 0.3, 35.0: 1.0, 70.0: 1.0, 3600.0: 50.0}
# Replaying and writing an operated hour takes this long on a slow core. A run may do so for a while after its limit.
WRITING_S_PER_HOUR, WRITING_PAST_LIMIT_S = 1.5e-4, 3.0


def start_results(run: Run, model: Model, keep: bool) -> None:
    """Announce the run, save its inputs and set time aside for its results.

    Earlier results go only now, when the case is known to be valid.
    """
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
    operated_hours = len(declared.inputs.hours) * len(model.program.slices)
    run.workers.stop.leave_for_writing(max(WRITING_S_PER_HOUR * operated_hours - WRITING_PAST_LIMIT_S, 0.0))


def save_plan(run: Run, outcome: Outcome) -> dict[str, Any]:
    """Write the plan and `result.json`, marked as stopped, so that nothing which fails later can lose them."""
    folder = run.folder
    summary, findings = summary_of(outcome, run.workers), outcome.assessment.findings if outcome.assessment else ()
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
                write_atomically(
                    folder / PLANNED_GRID_FILE,
                    grid_to_json(built_grid(assessment.model.declared, assessment.operation)),
                )
    if assessment and outcome.status != "infeasible":
        with run.phase("explain"), _optional("the comparison with doing nothing", summary):
            if (budget_s := outcome.model.declared.case.solve.explain_seconds) is None:
                budget_s = float(np.interp(run.seconds["total"], list(EXPLAINING_S), list(EXPLAINING_S.values())))
            summary |= counterfactuals(assessment, run.workers, budget_s)
    save_summary()
    result = load_result(folder)
    if run.with_exports:
        with run.phase("report"), _optional("the report", summary):
            run.workers.run_all([_load_drawing] * min(run.workers.size, len(RUN_CHARTS)))
            write_run_report(result, run_all=run.workers.run_all)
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


def _load_drawing() -> None:
    """On the ranks that will draw, all at once. Otherwise each would begin only once rank 0 has done it."""
    import_module("stochplan.report.figures")


@contextlib.contextmanager
def _optional(what: str, summary: dict[str, Any]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        summary["warnings"].append(f"Could not write {what}: {error}. The plan is saved.")
        log.warning(f"warning: {summary['warnings'][-1]}", extra=IN_SUMMARY)
