"""Studies that compare plans: the value of information, and validation out of sample."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stochplan.assess.information import mean_value_plan, perfect_information
from stochplan.assess.intervals import gap_interval, mean_interval
from stochplan.assess.plans import plan_solution, plan_table
from stochplan.case.schema import Case
from stochplan.errors import InputError, NoFeasiblePlan
from stochplan.model.assemble import Model, build_model
from stochplan.model.declarations import Adjustments
from stochplan.model.demand_charges import PEAK
from stochplan.model.given import read_plan
from stochplan.model.inputs import Inputs
from stochplan.report.files import csv_text, json_text, write_atomically
from stochplan.run.folder import claimed, require_unused
from stochplan.run.loading import load_case
from stochplan.run.peaks import with_best_peaks
from stochplan.run.planning import settings_of
from stochplan.run.provenance import provenance
from stochplan.run.scenarios import STARTING_COUNT, initial_scenarios
from stochplan.solve.backends.stop import Stopped
from stochplan.solve.backends.workers import Workers
from stochplan.solve.driver import new_state, operate, solve
from stochplan.solve.search import Search, Solution

log = logging.getLogger("stochplan")

STUDY_FORMAT = 1


def value_study(
    workers: Workers, source: str, overrides: Mapping[str, Any], out: Path, overwrite: bool
) -> dict[str, Any]:
    """Three costs on one scenario set: with perfect information, of the stochastic plan, and of the mean-value plan."""
    case = load_case(source, overrides)
    if case.scenarios.count == "auto":
        case = load_case(case, {"scenarios.count": STARTING_COUNT + case.scenarios.extremes})
    if case.risk.weight or case.energy.co2_cap_t_per_year:
        raise InputError(f"{source}: a single scenario has no CVaR and no mean CO2 to cap. Remove them for this study.")
    if case.energy.demand_charges:
        raise InputError(
            f"{source}: a single scenario has no monthly peak. Remove energy.demand_charges for this study."
        )
    with claimed(out):
        if not overwrite:
            require_unused(out, can_resume=False)
        model = build_model(Inputs(case, workers.run_all), Adjustments(may_fold=False))
        program, gap = model.program, case.solve.gap
        if program.blocks:
            raise InputError(
                f"{source}: fleets have no mean, so this study cannot take them. Use `stochplan validate`."
            )
        try:
            search, solution = _solve(workers, model)
            fixed, one_plan = model, None
            if case.economics.adaptive:
                log.info("planning once for all futures")
                inputs = Inputs(load_case(case, {"economics.adaptive": False}), workers.run_all)
                fixed = build_model(inputs, Adjustments(may_fold=False))
                one_plan = _solve(workers, fixed)[1]
            for_mean = mean_value_plan(fixed.program, gap, workers.stop)
            if fixed is not model:
                for_mean = plan_solution(model, plan_table(fixed, for_mean), workers.stop)
            naive, naive_year = search.evaluate(for_mean), operate(program, workers, for_mean, gap)
            log.info(f"planning each of {len(search.costing.scenarios)} scenarios alone")
            informed = perfect_information(workers, program, search.costing.scenarios, gap)
        except Stopped:
            return {"status": "stopped"}
        assert solution.solved and solution.year
        lower, upper = solution.lower_bound, min(solution.solved.cost, naive.cost)
        summary = {
            "scenarios": len(search.costing.scenarios),
            "perfect_information_cost": _range(informed[0], min(informed[1], upper)),
            "stochastic_cost": _range(lower, upper),
            "mean_value_plan_cost": naive.cost,
            "value_of_stochastic_solution": _range(naive.cost - upper, naive.cost - lower),
            "value_of_perfect_information": _range(max(lower - informed[1], 0.0), upper - informed[0]),
            "full_year_cost": {"stochastic_plan": solution.year.cost, "mean_value_plan": naive_year.cost},
        }
        if case.ac.check:
            summary["note"] = "These costs are the linear model's. `evaluate` also corrects a plan's limits by AC."
        plans = {"stochastic_plan": plan_table(model, solution.plan), "mean_value_plan": plan_table(model, naive.plan)}
        if one_plan and one_plan.solved:
            least, most = max(one_plan.lower_bound, lower), one_plan.solved.cost
            summary["fixed_plan_cost"] = _range(least, most)
            summary["value_of_waiting"] = _range(max(least - upper, 0.0), most - lower)
            plans["fixed_plan"] = plan_table(fixed, one_plan.plan)
        return _save(workers, case, out, "value", summary, plans)


def validation_study(
    workers: Workers,
    source: str,
    overrides: Mapping[str, Any],
    plan: Path,
    variants: list[dict[str, Any]],
    draws: int,
    confidence: float,
    with_gap: bool,
    out: Path,
    overwrite: bool,
) -> dict[str, Any]:
    """A plan's cost on fresh draws, each with a new seed and the next of the `variants` in turn."""
    if draws < max(2, len(variants)) or draws % len(variants) or not 0 < confidence < 1:
        raise InputError(
            f"--draws should be 2 or more and a multiple of the {len(variants)} variants, and --confidence in (0, 1)."
        )
    case, table, rows = load_case(source, overrides), read_plan(plan), []
    if case.risk.weight:
        raise InputError(f"{source}: the intervals are for expected costs. Add --set risk=none.")
    with claimed(out):
        if not overwrite:
            require_unused(out, can_resume=False)
        try:
            for draw, seed in enumerate(np.random.SeedSequence(case.seed).generate_state(draws).tolist()):
                drawn = load_case(source, {**overrides, **variants[draw % len(variants)], "seed": seed})
                rows.append({"draw": draw, "seed": seed, **_replicate(workers, drawn, table, with_gap)})
                log.info(f"draw {draw + 1} of {draws}: the plan costs {rows[-1]['cost']:,.0f}")
        except Stopped:
            if len(rows) < 2:
                return {"status": "stopped"}
        costs = [row["cost"] for row in rows]
        summary: dict[str, Any] = {"draws": len(rows), "confidence": confidence, "mean_cost": float(np.mean(costs))}
        summary["cost_interval"] = _range(*mean_interval(costs, confidence))
        if with_gap:
            low, high = gap_interval(costs, [row["lower_bound"] for row in rows], confidence)
            summary |= {
                "gap_interval": _range(low, high),
                "relative_gap_at_most": high / abs(summary["mean_cost"] or 1),
            }
        if np.ptp(costs) <= 1e-9 * abs(costs[0]):
            summary["warnings"] = [
                "Every draw costs the same: nothing in this case is random. Give other years by --vary."
            ]
        return _save(workers, case, out, "validation", summary, {"draws": pd.DataFrame(rows)}, len(rows) == draws)


def _replicate(workers: Workers, case: Case, table: pd.DataFrame, with_gap: bool) -> dict[str, float]:
    inputs = Inputs(case, workers.run_all)
    model = build_model(inputs, Adjustments(any_plan=True, may_fold=False))
    table = with_best_peaks(model, table[table["asset"] != PEAK], workers)
    figures = {"cost": operate(model.program, workers, plan_solution(model, table, workers.stop), case.solve.gap).cost}
    if with_gap:
        solution = _solve(workers, build_model(inputs, Adjustments(may_fold=False)))[1]
        if not solution.bound_holds_for_year:
            raise InputError("A bound on k-means scenarios does not hold with hourly prices. Use --scenarios auto.")
        figures["lower_bound"] = solution.lower_bound
    return figures


def _solve(workers: Workers, model: Model) -> tuple[Search, Solution]:
    settings = settings_of(model.declared.case)
    state = new_state(model.program, initial_scenarios(model, workers).labels, settings)
    search = Search(model.program, workers, settings, state, lambda: None)
    try:
        solution = solve(search)
    except NoFeasiblePlan as error:
        raise InputError(*(f"The case has no feasible plan: {line}" for line in str(error).splitlines())) from None
    if workers.stop.reason:
        raise Stopped
    return search, solution


def _range(lower: float, upper: float) -> dict[str, float]:
    return {"lower": lower, "upper": upper}


def _save(
    workers: Workers,
    case: Case,
    out: Path,
    name: str,
    summary: dict[str, Any],
    tables: dict[str, pd.DataFrame],
    whole: bool = True,
) -> dict[str, Any]:
    summary = {"format": STUDY_FORMAT, "status": "solved" if whole else "stopped", **summary}
    for table_name, table in tables.items():
        write_atomically(out / f"{table_name}.csv", csv_text(table))
    write_atomically(out / f"{name}.json", json_text(summary | {"provenance": provenance(case, workers.size)}))
    return summary
