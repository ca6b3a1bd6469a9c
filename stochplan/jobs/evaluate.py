"""The job of operating a plan that is given."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from stochplan.assess.assessment import Assessment
from stochplan.assess.plans.solutions import plan_solution
from stochplan.case.files import CaseSource
from stochplan.errors import InputError
from stochplan.findings import Status
from stochplan.inputs.given import read_plan
from stochplan.jobs.running.loading import load_case
from stochplan.jobs.running.phases import Run
from stochplan.jobs.saving.results import RUN_FILES, first_model, save_outcome, save_plan, start_results
from stochplan.model.core.declarations import Adjustments
from stochplan.parallel.stop import Stopped
from stochplan.parallel.workers import Workers
from stochplan.report.result import Result
from stochplan.store.files import csv_text
from stochplan.store.folder import claimed, require_room, save_essentials
from stochplan.verify.peaks import with_best_peaks
from stochplan.verify.proof import Outcome
from stochplan.verify.verifying import Verification


def evaluate_plan(
    workers: Workers,
    source: CaseSource,
    overrides: Mapping[str, Any],
    plan: Path | pd.DataFrame,
    out: Path,
    overwrite: bool,
    with_exports: bool,
) -> Result:
    case = load_case(source, overrides)
    table = read_plan(plan) if isinstance(plan, Path) else plan
    with claimed(out, "run") as files:
        require_room(files, RUN_FILES, overwrite)
        run = Run(workers, files, with_exports)
        with run.phase("prepare"):
            model = first_model(run, case, Adjustments(any_plan=True))
        try:
            table = with_best_peaks(model, table, workers)
            solution = plan_solution(model, table, workers.stop)
        except Stopped:
            raise InputError(f"Stopped by {workers.stop.reason} before the plan was read. Run it again.") from None
        start_results(run, model, keep=False)
        # The plan may have been that of the run which this one has just replaced.
        save_essentials(files, {"plan.csv": csv_text(table)})
        samples = len(model.program.data)
        outcome = Outcome(model, solution, Status.STOPPED, "evaluate", samples, None, None)

        def take(assessment: Assessment) -> None:
            outcome.model, outcome.plan = assessment.model, assessment.year.plan
            outcome.solved, outcome.assessment = assessment.year, assessment

        def save(assessment: Assessment) -> None:
            take(assessment)
            save_plan(run, outcome)

        with contextlib.suppress(Stopped):
            verdict = Verification(workers, run.phase, save).of_plan(model, table)
            take(verdict.assessment)
            outcome.status, outcome.is_verified, outcome.holds = Status.EVALUATED, True, verdict.holds
        return save_outcome(run, outcome)
