"""The main job."""

import logging
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from stochplan.assess.scenarios import initial_scenarios, scenario_tables
from stochplan.case.files import CaseSource
from stochplan.case.schema import Case
from stochplan.errors import InputError, NoFeasiblePlan
from stochplan.findings import Status
from stochplan.jobs.earlier.starting_from import EarlierRun
from stochplan.jobs.running.loading import load_case
from stochplan.jobs.running.phases import Run
from stochplan.jobs.saving.results import RUN_FILES, first_model, save_outcome, save_plan, save_refusal, start_results
from stochplan.parallel.workers import Workers
from stochplan.report.html.page import write_run_report
from stochplan.report.result import Result, load_result
from stochplan.solve.driver import new_state
from stochplan.solve.settings import LEAST_GAP
from stochplan.store.checkpoints import Checkpointer, Saved, own_copies_cure, require_same_inputs
from stochplan.store.folder import CHECKPOINT_FILE, PLANNED_GRID_FILE, claimed, require_room
from stochplan.store.own_files import OwnFiles
from stochplan.store.provenance import case_fingerprint, changed_keys
from stochplan.store.result import CASE_FILE, GEOJSON_FILE, REPORT_FILE, RESULT_FILE, read_summary
from stochplan.store.stored_inputs import INPUTS_FOLDER
from stochplan.verify.loop import prove
from stochplan.verify.targets import settings_of
from stochplan.verify.verifying import Verification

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
    try:
        case = load_case(source, overrides)
    except InputError as error:  # an input may have been a file of the run that this one replaced
        raise InputError(*error.problems, *[own_copies_cure(out)] * (resume and (out / CASE_FILE).exists())) from None
    if resume and overwrite:
        raise InputError("--resume continues a run and --overwrite replaces it. Give one of the two.")
    settings = settings_of(case)
    with claimed(out, "run") as files:
        run = Run(workers, files, with_exports)
        saved = Saved.read(out / CHECKPOINT_FILE, case) if resume and (out / CHECKPOINT_FILE).exists() else None
        require_room(files, RUN_FILES, overwrite, resume, can_resume=True)
        if resume and (out / RESULT_FILE).exists() and _is_finished(files, case, saved):
            log.info(f"{out} already holds this run, finished")
            result = load_result(out)
            if not all(_is_written(out / name) for name in {REPORT_FILE} | files.names & {GEOJSON_FILE}):
                write_run_report(result, files, run_all=workers.run_all)
            return result
        if saved:
            log.info(f"Resuming from {out / CHECKPOINT_FILE}")
        # A checkpoint is further on than any start, so a job that is queued again can keep both flags.
        earlier = EarlierRun.read(start_from) if start_from and not saved else None
        with run.phase("prepare"):
            model = first_model(run, case, saved.adjustments if saved else None)
            if earlier:
                scenarios, state = earlier.start(model, settings, workers)
            else:
                scenarios = initial_scenarios(model, workers)
                state = (
                    saved.state_for(model, scenarios.labels, settings, workers.stop)
                    if saved
                    else new_state(model.program, scenarios.labels, settings)
                )
        start_results(run, model, keep=bool(saved))
        try:
            verification, checkpointer = Verification(workers, run.phase), Checkpointer(files)
            outcome = prove(model, settings, state, verification, checkpointer.save, partial(save_plan, run))
        except NoFeasiblePlan as error:
            return save_refusal(run, model.declared.case, str(error), model.declared.inputs.warnings)
        outcome.notes += earlier.notes if earlier else []
        outcome.tables["convergence"] = pd.DataFrame(state.history or {"iteration": []})
        outcome.tables |= scenario_tables(scenarios, state.labels)
        return save_outcome(run, outcome)


def _is_written(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def _is_finished(files: OwnFiles, case: Case, saved: Saved | None) -> bool:
    """Whether the folder's run has met the case's targets, and lacks no file but those of its report."""
    out, summary = files.folder, read_summary(files.folder)
    if summary["method"] == "evaluate":
        raise InputError(
            f"{out}: holds an evaluation, and no plan to resume. Add --overwrite, or choose another --out."
        )
    if saved is None:
        require_same_inputs(out / RESULT_FILE, case_fingerprint(load_case(out / CASE_FILE)), case)
    needed = [f"{name}.csv" for name in summary["tables"]] + [CASE_FILE]
    needed += [name for name in files.names if name == PLANNED_GRID_FILE or name.startswith(INPUTS_FOLDER)]
    if summary["unwritten"] or not all(_is_written(out / name) for name in needed):
        return False
    if changed_keys(case_fingerprint(load_case(out / CASE_FILE)), case_fingerprint(case)):  # a default has changed
        return False
    if summary["status"] == Status.INFEASIBLE:
        return True
    if summary["status"] != Status.SOLVED or summary["gap"] is None:
        return False
    # Format 1 states no investment, and a run that was finished in it stays so unless it is asked for more.
    if "investment" not in summary and case.solve.investment_gap is None:
        return bool(summary["gap"] <= max(case.solve.gap, LEAST_GAP))
    return bool(summary["gap"] <= settings_of(case).target_gap(summary["cost"], summary.get("investment", 0.0)))
