"""The main job."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from stochplan.case.files import CaseSource
from stochplan.case.schema import Case
from stochplan.errors import InputError, NoFeasiblePlan
from stochplan.model.assemble import build_model
from stochplan.model.inputs import Inputs
from stochplan.report.result import RESULT_FILE, Result, load_result, read_summary
from stochplan.run.folder import CHECKPOINT_FILE, claimed, require_unused
from stochplan.run.loading import load_case
from stochplan.run.results import Run, save_outcome, save_refusal, start_results
from stochplan.run.resume import Saved
from stochplan.run.rounds import plan_in_rounds, with_first_room
from stochplan.run.scenarios import initial_scenarios, scenario_tables
from stochplan.solve.backends.workers import Workers
from stochplan.solve.driver import new_state
from stochplan.solve.search import Settings

log = logging.getLogger("stochplan")


def plan_case(
    workers: Workers,
    source: CaseSource,
    overrides: Mapping[str, Any],
    out: Path,
    resume: bool,
    overwrite: bool,
    with_exports: bool,
) -> Result:
    run, case = Run(workers, out, with_exports), load_case(source, overrides)
    if resume and overwrite:
        raise InputError("--resume continues a run and --overwrite replaces it. Give one of the two.")
    settings = settings_of(case)
    with claimed(out):
        if not overwrite:
            require_unused(out, resume)
        saved = Saved.read(out / CHECKPOINT_FILE, case) if resume and (out / CHECKPOINT_FILE).exists() else None
        if resume and (out / RESULT_FILE).exists() and _is_finished(out, case, saved):
            log.info(f"{out} already holds this run, finished")
            return load_result(out)
        with run.phase("prepare"):
            model = build_model(Inputs(case), saved.adjustments if saved else None)
            model = model if saved else with_first_room(model, workers.stop)
            scenarios = initial_scenarios(model, workers)
            if saved:
                state, ac_round = saved.state_for(model, settings, workers.stop), saved.notes["ac_rounds"]
            else:
                state, ac_round = new_state(model.program, scenarios.labels, settings), 0
        start_results(run, model, keep=bool(saved))
        try:
            outcome = plan_in_rounds(run, model, settings, state, ac_round)
        except NoFeasiblePlan as error:
            return save_refusal(run, case, str(error), model.declared.inputs.warnings)
        outcome.tables["convergence"] = pd.DataFrame(state.history or {"iteration": []})
        outcome.tables |= scenario_tables(scenarios, state.labels)
        return save_outcome(run, outcome)


def settings_of(case: Case) -> Settings:
    if case.solve.solver != "highs":
        from stochplan.solve.backends.other_solvers import find_solver

        find_solver(case.solve.solver)
    return Settings(
        case.solve.method, case.solve.gap, case.scenarios.count == "auto", case.solve.solver, case.solve.bundles
    )


def _is_finished(out: Path, case: Case, saved: Saved | None) -> bool:
    summary = read_summary(out)
    if saved is None and summary["status"] != "stopped":
        raise InputError(
            f"{out}: holds a result but no checkpoint to resume. Add --overwrite, or choose another --out."
        )
    if "closest_plan" in summary:
        return True
    gap = summary["gap"]
    return summary["status"] in ("solved", "infeasible") and gap is not None and gap <= max(case.solve.gap, 1e-7)
