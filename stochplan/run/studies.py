"""Studies that compare plans: the value of information, and validation out of sample."""

import json
import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stochplan.assess.information import mean_value_plan, perfect_information
from stochplan.assess.intervals import gap_interval, mean_interval
from stochplan.assess.plans import plan_solution, plan_table
from stochplan.assess.scenarios import STARTING_COUNT, initial_scenarios
from stochplan.case.schema import Case
from stochplan.errors import InputError, NoFeasiblePlan
from stochplan.model.assemble import Model, build_model
from stochplan.model.declarations import Adjustments
from stochplan.model.demand_charges import PEAK
from stochplan.model.given import read_plan
from stochplan.model.inputs import Inputs
from stochplan.report.files import csv_text, json_text
from stochplan.report.own_files import OwnFiles
from stochplan.run.folder import claimed, require_room
from stochplan.run.loading import load_case
from stochplan.run.provenance import case_fingerprint, file_hash, input_hashes, provenance
from stochplan.solve.backends.stop import Stopped
from stochplan.solve.backends.workers import Workers
from stochplan.solve.driver import new_state, operate, solve
from stochplan.solve.search import Search, Solution
from stochplan.verify.peaks import with_best_peaks
from stochplan.verify.targets import settings_of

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
    with claimed(out, "value") as files:
        names = ["value.json", "stochastic_plan.csv", "mean_value_plan.csv"]
        require_room(files, names + ["fixed_plan.csv"] * case.economics.adaptive, overwrite)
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
        return _save(files, "value", summary, plans, provenance(case, workers.size))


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
    """A plan's cost on fresh draws, each with a new seed and the next of the `variants` in turn.

    The intervals count each variant as one observation, or each draw if there are no variants.
    """
    if draws < max(2, len(variants)) or draws % len(variants) or not 0 < confidence < 1:
        raise InputError(
            f"--draws should be 2 or more and a multiple of the {len(variants)} variants, and --confidence in (0, 1)."
        )
    case, table, rows = load_case(source, overrides), read_plan(plan), []
    if case.risk.weight:
        raise InputError(f"{source}: the intervals are for expected costs. Add --set risk=none.")
    years = [load_case(source, {**overrides, **variant}) for variant in variants]
    fingerprints = [case_fingerprint(each) for each in years]
    with claimed(out, "validation") as files:
        require_room(files, ("validation.json", "draws.csv"), overwrite)
        origin = provenance(case, workers.size) | _hashes_of_all(years) | {"plan_hash": file_hash(plan)}
        try:
            for draw, seed in enumerate(np.random.SeedSequence(case.seed).generate_state(draws).tolist()):
                at = draw % len(variants)
                figures = _replicate(
                    workers, load_case(source, {**overrides, **variants[at], "seed": seed}), table, with_gap
                )
                # Draws of one year share its weather and load, so together they are one observation.
                observation = fingerprints.index(fingerprints[at]) if len(variants) > 1 else draw
                named = {key: each if isinstance(each, str) else json.dumps(each) for key, each in variants[at].items()}
                rows.append({"draw": draw, "seed": seed, **figures, "observation": observation} | named)
                log.info(f"draw {draw + 1} of {draws}: the plan costs {figures['cost']:,.0f}")
        except Stopped:
            if len(rows) < 2:
                return {"status": "stopped"}
        drawn = pd.DataFrame(rows)
        if np.ptp(drawn["cost"]) <= 1e-9 * abs(drawn["cost"][0]):
            drawn["observation"] = 0
        return _save(files, "validation", _intervals(drawn, confidence), {"draws": drawn}, origin, len(rows) == draws)


def _hashes_of_all(years: list[Case]) -> dict[str, Any]:
    """The hashes of every year's files. Where two years have different files of one name, the later gets a number."""
    hashes: dict[str, str] = {}
    for number, year in enumerate(years):
        for name, digest in input_hashes(year).items():
            hashes[name if hashes.get(name, digest) == digest else f"{name} (observation {number})"] = digest
    return {"input_hashes": hashes}


def _intervals(drawn: pd.DataFrame, confidence: float) -> dict[str, Any]:
    """The intervals over the means of the observations. A single observation gives none."""
    means = drawn.filter(["observation", "cost", "lower_bound"]).groupby("observation").mean()
    costs, is_known = means["cost"].tolist(), len(means) > 1
    summary: dict[str, Any] = {"draws": len(drawn), "observations": len(means), "confidence": confidence}
    summary["mean_cost"] = float(np.mean(costs))
    summary["cost_interval"] = _range(*mean_interval(costs, confidence)) if is_known else _range(-math.inf, math.inf)
    if "lower_bound" in means:
        low, high = gap_interval(costs, means["lower_bound"].tolist(), confidence) if is_known else (0.0, math.inf)
        summary |= {"gap_interval": _range(low, high), "relative_gap_at_most": high / abs(summary["mean_cost"] or 1)}
    if not is_known:
        summary["warnings"] = [
            "The draws are one observation, which gives no interval: nothing in this case is random, or all its years "
            "are the same. Give other years by --vary."
        ]
    return summary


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
    files: OwnFiles,
    name: str,
    summary: dict[str, Any],
    tables: dict[str, pd.DataFrame],
    origin: dict[str, Any],
    whole: bool = True,
) -> dict[str, Any]:
    summary = {"format": STUDY_FORMAT, "status": "solved" if whole else "stopped", **summary}
    contents = {f"{table_name}.csv": csv_text(table) for table_name, table in tables.items()}
    contents[f"{name}.json"] = json_text(summary | {"provenance": origin})
    for file_name, content in contents.items():
        files.write(file_name, content)
    files.remove(files.names - contents.keys())
    return summary
