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
from stochplan.run.phases import Run
from stochplan.run.results import save_outcome, save_refusal, start_results
from stochplan.run.resume import Saved
from stochplan.run.rounds import plan_in_rounds, with_first_room
from stochplan.run.scenarios import initial_scenarios, scenario_tables
from stochplan.run.starting_from import EarlierRun
from stochplan.solve.backends.workers import Workers
from stochplan.solve.driver import new_state
from stochplan.solve.settings import LEAST_GAP, Settings

log = logging.getLogger("stochplan")


def plan_case(
    workers: Workers,
    source: CaseSource,
    overrides: Mapping[str, Any],
    out: Path,
    resume: bool,
    overwrite: bool,
    with_exports: bool,
    start_from: Path | None = None,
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
        if saved:
            log.info(f"Resuming from {out / CHECKPOINT_FILE}")
        # A checkpoint is further on than any start, so a job that is queued again can keep both flags.
        earlier = EarlierRun.read(start_from) if start_from and not saved else None
        with run.phase("prepare"):
            model = build_model(Inputs(case, workers.run_all), saved.adjustments if saved else None)
            model = model if saved else with_first_room(model, workers)
            if earlier:
                (scenarios, state), ac_round = earlier.start(model, settings, workers), 0
            elif saved:
                scenarios = initial_scenarios(model, workers)
                state, ac_round = saved.state_for(model, settings, workers.stop), saved.notes["ac_rounds"]
            else:
                scenarios = initial_scenarios(model, workers)
                state, ac_round = new_state(model.program, scenarios.labels, settings), 0
        start_results(run, model, keep=bool(saved))
        try:
            outcome = plan_in_rounds(run, model, settings, state, ac_round)
        except NoFeasiblePlan as error:
            return save_refusal(run, case, str(error), model.declared.inputs.warnings)
        outcome.notes += earlier.notes if earlier else []
        outcome.tables["convergence"] = pd.DataFrame(state.history or {"iteration": []})
        outcome.tables |= scenario_tables(scenarios, state.labels)
        return save_outcome(run, outcome)


def settings_of(case: Case) -> Settings:
    if case.solve.solver != "highs":
        from stochplan.solve.backends.other_solvers import find_solver

        find_solver(case.solve.solver)
    table, is_auto = case.solve, case.scenarios.count == "auto"
    return Settings(table.method, table.gap, is_auto, table.solver, table.bundles, table.target_investment_gap)


def _is_finished(out: Path, case: Case, saved: Saved | None) -> bool:
    summary = read_summary(out)
    if saved is None and summary["status"] != "stopped":
        raise InputError(
            f"{out}: holds a result but no checkpoint to resume. Add --overwrite, or choose another --out."
        )
    if "closest_plan" in summary:
        return True
    if summary["status"] not in ("solved", "infeasible") or summary["gap"] is None:
        return False
    # Format 1 states no investment, and a run that was finished in it stays so unless it is asked for more.
    if "investment" not in summary and case.solve.investment_gap is None:
        return bool(summary["gap"] <= max(case.solve.gap, LEAST_GAP))
    return bool(summary["gap"] <= settings_of(case).target_gap(summary["cost"], summary.get("investment", 0.0)))
