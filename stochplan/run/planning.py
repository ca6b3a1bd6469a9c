"""The main job, and its short form for a plan that is given."""

import contextlib
import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from stochplan.assess.assessment import Assessment
from stochplan.assess.plans import plan_solution, read_plan, trimmed
from stochplan.assess.shortfall import breaks_limits
from stochplan.case.files import load_case
from stochplan.case.schema import Case
from stochplan.errors import InputError, NoFeasiblePlan
from stochplan.model.assemble import Model, build_model
from stochplan.model.builder import VIOLATION
from stochplan.model.declarations import Adjustments
from stochplan.model.inputs import Inputs
from stochplan.report.result import RESULT_FILE, Result, load_result, read_summary
from stochplan.run.folder import CHECKPOINT_FILE, claimed, clear_results, require_unused
from stochplan.run.provenance import save_inputs
from stochplan.run.results import Clock, Outcome, save_outcome, save_plan, save_refusal
from stochplan.run.resume import Checkpointer, Saved
from stochplan.run.scenarios import initial_scenarios, scenario_tables
from stochplan.solve.costing import CAP_EXCESS
from stochplan.solve.driver import GRACE_SECONDS, new_state, operate, solve
from stochplan.solve.search import Candidate, Search, Settings, Solution
from stochplan.solve.state import State, relative_gap
from stochplan.solve.stop import Stopped
from stochplan.solve.team import Team

log = logging.getLogger("stochplan")

RAISED_PENALTY = 30.0
MOST_MARGIN = 0.5


def plan_case(
    team: Team,
    source: str | Path | Case,
    overrides: Mapping[str, Any],
    out: Path,
    resume: bool,
    overwrite: bool,
    with_exports: bool,
) -> Result:
    clock, case = Clock(team), load_case(source, overrides)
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
        with clock.phase("prepare"):
            model = build_model(Inputs(case), saved.adjustments if saved else None)
            scenarios = initial_scenarios(model, team)
            state = (
                saved.state_for(model, settings, team.stop)
                if saved
                else new_state(model.program, scenarios.labels, settings)
            )
        _open_folder(model, out, team, keep=bool(saved))
        try:
            outcome = _plan_and_check(
                team, model, settings, state, out, clock, saved.notes["ac_rounds"] if saved else 0
            )
        except NoFeasiblePlan as error:
            return save_refusal(team, case, out, clock, str(error))
        outcome.tables = {"convergence": pd.DataFrame(state.history or {"iteration": []})} | scenario_tables(
            scenarios, state.labels
        )
        return save_outcome(outcome, out, team, clock, with_exports)


def evaluate_plan(
    team: Team,
    source: str | Path | Case,
    overrides: Mapping[str, Any],
    plan: Path | pd.DataFrame,
    out: Path,
    overwrite: bool,
    with_exports: bool,
) -> Result:
    clock, case = Clock(team), load_case(source, overrides)
    table = read_plan(plan) if isinstance(plan, Path) else plan
    with claimed(out):
        if not overwrite:
            require_unused(out, can_resume=False)
        with clock.phase("prepare"):
            model = build_model(Inputs(case), Adjustments(any_plan=True))
        try:
            solution = plan_solution(model, table, team.stop)
        except Stopped:
            raise InputError(f"Stopped by {team.stop.reason} before the plan was read. Allow more time.") from None
        _open_folder(model, out, team, keep=False)
        outcome = Outcome(model, solution, "stopped", "evaluate", len(model.program.data), None, None)
        with contextlib.suppress(Stopped):
            for ac_round in range(case.ac.rounds + 1):
                with clock.phase("evaluate"):
                    year = operate(model.program, team, solution, case.solve.gap)
                outcome = replace(
                    outcome, model=model, status="evaluated", solved=year, assessment=Assessment(model, year)
                )
                tighter = _check_ac(outcome, out, team, clock, ac_round)
                if tighter is None:
                    break
                model = build_model(model.declared.inputs, tighter)
        return save_outcome(outcome, out, team, clock, with_exports)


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


def _open_folder(model: Model, out: Path, team: Team, keep: bool) -> None:
    declared, first = model.declared, model.program.first
    log.info(
        f"{declared.case.name}: {len(declared.grid.buses)} buses, {len(declared.inputs.hours)} hours, "
        f"{declared.plan.size} periods, {first.constraints.integer.sum()} integer decisions, {team.size} ranks"
    )
    for warning in declared.inputs.warnings:
        log.warning(f"warning: {warning}")
    try:
        if not keep:
            clear_results(out, keep=())
        save_inputs(declared.case, out)
    except OSError as error:
        raise InputError(f"{out}: cannot write there ({error.strerror}). Make room, or choose another --out.") from None


def _plan_and_check(
    team: Team, model: Model, settings: Settings, state: State, out: Path, clock: Clock, ac_round: int
) -> Outcome:
    """Solve, and solve again with a tighter model while the plan breaks limits."""
    while True:
        checkpointer = Checkpointer(out / CHECKPOINT_FILE, model, state, ac_round)
        checkpointer.save()
        with clock.phase("solve"):
            search = Search(model.program, team, settings, state, checkpointer.save_if_due)
            solution = _trim(model, search, solve(search))
        checkpointer.save()
        outcome, adjustments = _outcome(model, search, solution), model.declared.adjustments
        if outcome.status == "infeasible" and _might_build_more(model, solution) and not team.stop.reason:
            log.info("The best plan breaks a limit. Solving again with a higher price on that")
            tighter: Adjustments | None = replace(adjustments, penalty_factor=RAISED_PENALTY)
        else:
            tighter, ac_round = _check_ac(outcome, out, team, clock, ac_round), ac_round + 1
        if tighter is None:
            return outcome
        # A tighter model costs no less, so the cuts and the bound still hold. The best plan's cost does not.
        state.best_cost = math.inf
        with clock.phase("prepare"):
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
        saving = float(first.cost @ (year.plan - plan))
        if not saving:
            return solution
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
    gap = relative_gap(solution.solved.cost, solution.lower_bound) if solution.solved else math.inf
    status, notes = "solved", []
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


def _check_ac(outcome: Outcome, out: Path, team: Team, clock: Clock, ac_round: int) -> Adjustments | None:
    """Save the plan and replay it in AC. Returns a tighter model if one is called for."""
    declared, assessment = outcome.model.declared, outcome.assessment
    if assessment is None or not declared.case.ac.check:
        return None
    save_plan(outcome, out, team, clock)
    team.stop.grace(GRACE_SECONDS)
    try:
        with clock.phase("ac"):
            check = assessment.check_ac(team.stop)
    except Stopped:
        outcome.status = "stopped"
        outcome.notes.append("No time was left for the AC check.")
        return None
    finally:
        team.stop.grace(0.0)
    figures = check.summary
    log.info(
        f"AC check: {figures['hours_in_violation']} of {figures['hours']} hours in violation, "
        f"voltage error {figures['max_voltage_error_pu']:.5f} p.u."
    )
    if not check.excess or ac_round >= declared.case.ac.rounds or outcome.status == "infeasible":
        return None
    if team.stop.is_due:
        outcome.status = "stopped"
        outcome.notes.append("No time was left to tighten the model where AC breaks a limit.")
        return None
    log.info(f"Tightening {len(check.excess)} limits, and solving again")
    margins = dict(declared.adjustments.margins)
    for limit, excess in check.excess.items():
        margins[limit] = min(margins.get(limit, 0.0) + excess, MOST_MARGIN)
    return replace(declared.adjustments, margins=margins)
