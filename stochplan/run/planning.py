"""The main job."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from stochplan.assess.assessment import Assessment
from stochplan.assess.plans import trimmed
from stochplan.assess.shortfall import breaks_limits
from stochplan.case.files import load_case
from stochplan.case.schema import Case
from stochplan.errors import InputError, NoFeasiblePlan
from stochplan.model.assemble import Model, build_model
from stochplan.model.builder import VIOLATION
from stochplan.model.declarations import Adjustments
from stochplan.model.inputs import Inputs
from stochplan.report.result import RESULT_FILE, Result, load_result, read_summary
from stochplan.run.folder import CHECKPOINT_FILE, claimed, require_unused
from stochplan.run.results import Outcome, Run, save_outcome, save_refusal, start_results
from stochplan.run.resume import Checkpointer, Saved
from stochplan.run.scenarios import initial_scenarios, scenario_tables
from stochplan.run.tightening import check_and_tighten
from stochplan.solve.costing import CAP_EXCESS
from stochplan.solve.driver import new_state, solve
from stochplan.solve.search import Candidate, Search, Settings, Solution
from stochplan.solve.state import State, relative_gap
from stochplan.solve.stop import Stopped
from stochplan.solve.team import Team

log = logging.getLogger("stochplan")

RAISED_PENALTY = 30.0
# A bound further above a cost than this is no rounding.
BOUND_TOLERANCE = 1e-5


def plan_case(
    team: Team,
    source: str | Path | Case,
    overrides: Mapping[str, Any],
    out: Path,
    resume: bool,
    overwrite: bool,
    with_exports: bool,
) -> Result:
    run, case = Run(team, out, with_exports), load_case(source, overrides)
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
            scenarios = initial_scenarios(model, team)
            if saved:
                state, ac_round = saved.state_for(model, settings, team.stop), saved.notes["ac_rounds"]
            else:
                state, ac_round = new_state(model.program, scenarios.labels, settings), 0
        start_results(run, model, keep=bool(saved))
        try:
            outcome = _plan_and_check(run, model, settings, state, ac_round)
        except NoFeasiblePlan as error:
            return save_refusal(run, case, str(error))
        outcome.tables["convergence"] = pd.DataFrame(state.history or {"iteration": []})
        outcome.tables |= scenario_tables(scenarios, state.labels)
        return save_outcome(run, outcome)


def settings_of(case: Case) -> Settings:
    if case.solve.solver != "highs":
        from stochplan.solve.other_solvers import find_solver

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
    return bool(
        summary["status"] in ("solved", "infeasible")
        and summary["gap"] is not None
        and summary["gap"] <= max(case.solve.gap, 1e-7)
    )


def _plan_and_check(run: Run, model: Model, settings: Settings, state: State, ac_round: int) -> Outcome:
    """Solve, and solve again with a tighter model while the plan breaks limits."""
    while True:
        checkpointer = Checkpointer(run.folder / CHECKPOINT_FILE, model, state, ac_round)
        checkpointer.save()
        with run.phase("solve"):
            search = Search(model.program, run.team, settings, state, checkpointer.save_if_due)
            solution = _trim(model, search, solve(search))
        checkpointer.save()
        outcome, adjustments = _outcome(model, search, solution), model.declared.adjustments
        if outcome.status == "infeasible" and _might_build_more(model, solution) and not search.stop.reason:
            log.info("The best plan breaks a limit. Solving again with a higher price on that")
            tighter: Adjustments | None = replace(adjustments, penalty_factor=RAISED_PENALTY)
        else:
            tighter, ac_round = check_and_tighten(run, outcome, ac_round), ac_round + 1
        if tighter is None:
            return outcome
        # A tighter model costs no less, so the cuts and the bound still hold. The best plan's cost does not.
        state.best_cost = math.inf
        with run.phase("prepare"):
            model = build_model(model.declared.inputs, tighter)


def _might_build_more(model: Model, solution: Solution) -> bool:
    """Whether the plan may break a limit only because that is cheaper than building what would meet it."""
    parts = solution.solved.operated.parts if solution.solved else {}
    penalty = parts.get(VIOLATION, 0.0) + parts.get(CAP_EXCESS, 0.0)
    is_raised = model.declared.adjustments.penalty_factor >= RAISED_PENALTY
    return not is_raised and penalty <= model.program.first.cost_of_everything


def _trim(model: Model, search: Search, solution: Solution) -> Solution:
    year, solved, first = solution.year, solution.solved, model.program.first
    if year is None or solved is None or (search.is_conic and solved is not year):
        return solution
    try:
        plan = trimmed(model, year.plan, Assessment(model, year).operation, search.stop)
        if plan is year.plan:
            return solution
        saving = float(first.cost @ (year.plan - plan))
        smaller = Candidate(plan, year.cost - saving, year.operated)
        on_scenarios = smaller if solved is year else search.evaluate(plan)
    except Stopped:
        return solution
    if not search.keep_if_best(on_scenarios):
        return solution
    claimed_cost = solution.claimed_cost and (solution.claimed_cost - saving if solved is year else on_scenarios.cost)
    bound = min(solution.lower_bound, on_scenarios.cost)
    return replace(solution, plan=plan, solved=on_scenarios, year=smaller, claimed_cost=claimed_cost, lower_bound=bound)


def _outcome(model: Model, search: Search, solution: Solution) -> Outcome:
    assessment = Assessment(model, solution.year) if solution.year else None
    cost, status, notes = solution.solved.cost if solution.solved else math.inf, "solved", []
    if search.state.lower_bound > cost + BOUND_TOLERANCE * max(abs(cost), 1.0):
        solution = replace(solution, lower_bound=-math.inf)
        notes.append("The bound came out above the cost, so the solver's numbers failed and nothing is proven.")
    gap = relative_gap(cost, solution.lower_bound)
    if gap > search.gap or assessment is None:
        status = "stopped"
        notes.append(
            f"Stopped by {search.stop.reason}. --resume continues."
            if search.stop.reason
            else "The gap would close no further."
        )
    elif solution.solved and breaks_limits(model, solution.solved.operated):
        status = "infeasible"
    if not solution.bound_holds_for_year:
        notes.append(
            "No bound is proven for the full year: the one on these scenarios does not carry over. "
            "Use --scenarios auto with HiGHS."
        )
    return Outcome(
        model,
        solution.plan,
        status,
        search.settings.method,
        int(search.state.labels.max()) + 1,
        solution.solved,
        assessment,
        solution.lower_bound if math.isfinite(solution.lower_bound) else None,
        solution.bound_holds_for_year,
        solution.claimed_cost,
        notes,
    )
