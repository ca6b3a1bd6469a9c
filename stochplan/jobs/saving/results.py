"""Saving a run's result into its folder, the plan first."""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from scenario_gen.words import counted
from stochplan.assess.ac.built_grid import planned_grid_json
from stochplan.assess.plans.purchases import with_costs
from stochplan.assess.plans.solutions import plan_table
from stochplan.case.held import naming_keys
from stochplan.case.schema import Case
from stochplan.errors import InputError
from stochplan.findings import Finding, Severity, Status, Topic
from stochplan.inputs.given import PLAN_COLUMNS
from stochplan.inputs.study import Inputs
from stochplan.jobs.running.phases import Run
from stochplan.jobs.saving.assumptions import horizon
from stochplan.jobs.saving.outcome import input_findings, summary_of, warning_keys
from stochplan.model.assemble import Model, build_model
from stochplan.model.core.declarations import Adjustments
from stochplan.progress.logs import IN_SUMMARY, end_live_line
from stochplan.report.html.page import RUN_CHARTS, write_run_report
from stochplan.report.result import Result, load_result
from stochplan.store.files import csv_text, json_text
from stochplan.store.folder import CHECKPOINT_FILE, PLANNED_GRID_FILE, save_essentials
from stochplan.store.provenance import provenance
from stochplan.store.result import (
    CASE_FILE,
    COULD_NOT_WRITE,
    GEOJSON_FILE,
    REPORT_FILE,
    RESULT_FILE,
    RESULT_FORMAT,
    read_summary,
)
from stochplan.store.stored_inputs import INPUTS_FOLDER, inputs_among, store_inputs, with_private_copies
from stochplan.verify.counterfactuals import counterfactuals
from stochplan.verify.proof import Outcome

log = logging.getLogger("stochplan")

# The seconds that trying other plans may take by default, by the seconds of the run so far.
EXPLAINING_S = {10.0: 0.3, 35.0: 1.0, 70.0: 1.0, 3600.0: 50.0}
# Replaying and writing an operated hour takes this long on a slow core. A run may do so for a while after its limit.
WRITING_S_PER_HOUR, WRITING_PAST_LIMIT_S = 1.5e-4, 3.0
# What nearly every run writes. A name that is taken is refused before the work, and not after it.
RUN_FILES = (
    *(RESULT_FILE, CHECKPOINT_FILE, CASE_FILE, PLANNED_GRID_FILE, REPORT_FILE, "plan.csv", "dispatch.csv"),
    *("site_operation.csv", "bus_voltages.csv", "branch_loading.csv", "unserved.csv", "ac_violations.csv"),
    *("convergence.csv", "scenarios.csv", "scenario_hours.csv"),
)


def first_model(run: Run, case: Case, adjustments: Adjustments | None) -> Model:
    """The model of a case. It reads from private copies any input that belongs to the run which it will replace."""
    model = build_model(Inputs(case, run.workers.run_all), adjustments)
    run.files.require_free([GEOJSON_FILE] * model.declared.grid.geographic)
    if replaced := inputs_among(case, run.files):  # only now, so that messages have named the user's own paths
        return build_model(Inputs(with_private_copies(case, replaced), run.workers.run_all), adjustments)
    return model


def start_results(run: Run, model: Model, keep: bool) -> None:
    """Announce the run, save its inputs and set time aside for its results.

    Unless it is to `keep` them, earlier results go now, when the case is known to be valid and its inputs are copied.
    """
    declared, first, out = model.declared, model.program.first, run.files.folder
    log.info(
        f"{declared.case.name}: {len(declared.grid.buses)} buses, {counted(len(declared.inputs.hours), 'hour')}, "
        f"{counted(declared.case.economics.periods, 'period')}, "
        f"{counted(first.constraints.integer.sum(), 'integer decision')}, "
        f"{counted(run.workers.size, 'rank')}"
    )
    for warning in declared.inputs.warnings:
        log.warning(f"warning: {naming_keys(warning)}", extra=IN_SUMMARY)
    try:
        # The summary goes first, so that a part of a run never passes for the whole.
        store_inputs(declared.case, run.files, () if keep else (RESULT_FILE, CHECKPOINT_FILE, *run.files.names))
    except OSError as error:
        raise InputError(f"{out}: cannot write there ({error.strerror}). Make room, or choose another --out.") from None
    run.keep_live_line()
    operated_hours = len(declared.inputs.hours) * len(model.program.slices)
    run.workers.stop.leave_for_writing(max(WRITING_S_PER_HOUR * operated_hours - WRITING_PAST_LIMIT_S, 0.0))


def save_plan(run: Run, outcome: Outcome) -> dict[str, Any]:
    """Write the plan and `result.json`, marked as stopped, so that nothing which fails later can lose them."""
    summary, findings = summary_of(outcome, run.workers), outcome.assessment.findings if outcome.assessment else ()
    with run.phase("write"):
        table = with_costs(plan_table(outcome.model, outcome.plan, findings), outcome.model, outcome.plan)
        stopped = summary | {"status": Status.STOPPED, "seconds": run.seconds}
        save_essentials(run.files, {"plan.csv": csv_text(table), RESULT_FILE: json_text(stopped)})
        current = (RESULT_FILE, CHECKPOINT_FILE, CASE_FILE, "plan.csv", INPUTS_FOLDER)
        with contextlib.suppress(OSError):  # the summary lists none of them
            run.files.remove([name for name in run.files.names if not name.startswith(current)])
    return summary


def save_outcome(run: Run, outcome: Outcome) -> Result:
    files, summary, assessment = run.files, save_plan(run, outcome), outcome.assessment
    with run.phase("write"):
        with _optional("the tables", summary):
            for name, table in (outcome.tables | (assessment.tables() if assessment else {})).items():
                files.write(f"{name}.csv", csv_text(table))
                summary["tables"].append(name)
        if run.with_exports and assessment:
            with _optional(PLANNED_GRID_FILE, summary):
                files.write(PLANNED_GRID_FILE, planned_grid_json(assessment.model.declared, assessment.operation))
    if assessment and outcome.is_verified and outcome.status != Status.INFEASIBLE:
        with run.phase("explain"), _optional("the comparison with doing nothing", summary):
            if (budget_s := outcome.model.declared.case.solve.explain_seconds) is None:
                budget_s = float(np.interp(run.seconds["total"], list(EXPLAINING_S), list(EXPLAINING_S.values())))
            summary |= counterfactuals(assessment, run.workers, budget_s, run.seconds["total"])
    return _save_summary_and_report(run, summary)


def save_refusal(run: Run, case: Case, reason: str, input_warnings: list[str]) -> Result:
    """The result of a case whose rules on what may be built admit no plan at all."""
    workers = run.workers
    summary: dict[str, Any] = {"format": RESULT_FORMAT, "name": case.name, "status": Status.INFEASIBLE}
    summary |= {"method": case.solve.method, "ranks": workers.size, "currency": case.currency, "costs": {}}
    summary |= {"holds": False, "open_gap": None}
    summary |= dict.fromkeys(("scenarios", "cost", "lower_bound", "gap", "full_year", "ac"))
    summary |= dict.fromkeys(("investment", "investment_gap", "gap_money", "per_year", "do_nothing"))
    summary |= {"horizon": horizon(case), "assumptions": {}, "reasons": [], "figures": {}, "unwritten": []}
    broken = [Finding(Topic.BROKEN_LIMIT, Severity.SERIOUS, text) for text in reason.splitlines()]
    summary |= warning_keys([*broken, *input_findings(input_warnings)]) | {"notes": [], "tables": ["plan"]}
    summary |= {"seconds": run.seconds, "provenance": provenance(case, workers.size)}
    empty_plan = ",".join([*PLAN_COLUMNS, "cost"]) + "\n"
    save_essentials(run.files, {"plan.csv": empty_plan, RESULT_FILE: json_text(summary)})
    return _save_summary_and_report(run, summary)


def _save_summary_and_report(run: Run, summary: dict[str, Any]) -> Result:
    files = run.files

    def save_summary() -> None:
        with _optional(RESULT_FILE, summary):
            files.write(RESULT_FILE, json_text(summary | {"seconds": run.seconds}))

    save_summary()
    result = load_result(files.folder)
    if run.with_exports:
        with run.phase("report"), _optional("the report", summary):
            run.workers.run_all([_load_drawing] * min(run.workers.size, len(RUN_CHARTS)))
            write_run_report(result, files, run_all=run.workers.run_all)
        save_summary()
    end_live_line()
    return replace(result, summary=read_summary(files.folder))


def _load_drawing() -> None:
    """On the ranks that will draw, all at once. Otherwise each would begin only once rank 0 has done it."""
    import_module("stochplan.report.html.figures")


@contextlib.contextmanager
def _optional(what: str, summary: dict[str, Any]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        summary["unwritten"].append(what)
        again = "--overwrite" if summary["method"] == "evaluate" else "--resume"
        cause = str(error).removesuffix(".")
        text = f"{COULD_NOT_WRITE} {what}: {cause}. The plan is saved, and {again} writes the rest."
        for key, entries in warning_keys([Finding(Topic.UNWRITTEN, Severity.NOTABLE, text)]).items():
            summary[key] += entries
        log.warning(f"warning: {text}", extra=IN_SUMMARY)
