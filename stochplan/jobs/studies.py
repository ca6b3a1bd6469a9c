"""Studies that compare plans: the value of information, and validation out of sample."""

import json
import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stochplan.assess.assessment import Assessment
from stochplan.assess.information import mean_value_plan, perfect_information
from stochplan.assess.intervals import gap_interval, mean_interval
from stochplan.assess.plans.solutions import plan_solution, plan_table
from stochplan.assess.scenarios import STARTING_COUNT, initial_scenarios
from stochplan.case.schema import Case
from stochplan.errors import InputError, NoFeasiblePlan
from stochplan.findings import Status
from stochplan.inputs.given import read_plan
from stochplan.inputs.study import Inputs
from stochplan.jobs.running.loading import load_case
from stochplan.model.assemble import Model, build_model
from stochplan.model.components.demand_charges import PEAK
from stochplan.model.core.declarations import Adjustments
from stochplan.parallel.stop import Stopped
from stochplan.parallel.workers import Workers
from stochplan.solve.driver import new_state, operate
from stochplan.solve.partition.adapt import choose_scenarios
from stochplan.solve.search import Search
from stochplan.store.files import csv_text, json_text
from stochplan.store.folder import claimed, require_room
from stochplan.store.own_files import OwnFiles
from stochplan.store.provenance import case_fingerprint, file_hash, input_hashes, provenance
from stochplan.verify.loop import prove
from stochplan.verify.peaks import with_best_peaks
from stochplan.verify.proof import Outcome
from stochplan.verify.targets import settings_of
from stochplan.verify.verifying import Verification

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
        model = build_model(Inputs(case, workers.run_all), Adjustments(may_reshape=False))
        program, gap = model.program, case.solve.gap
        if program.blocks:
            raise InputError(
                f"{source}: fleets have no mean, so this study cannot take them. Use `stochplan validate`."
            )
        try:
            best = _solve(workers, model)
            fixed, one_plan = model, None
            if case.economics.adaptive:
                log.info("planning once for all futures")
                inputs = Inputs(load_case(case, {"economics.adaptive": False}), workers.run_all)
                fixed = build_model(inputs, Adjustments(may_reshape=False))
                one_plan = _solve(workers, fixed)
            for_mean = mean_value_plan(fixed.program, gap, workers.stop)
            if fixed is not model:
                for_mean = plan_solution(model, plan_table(fixed, for_mean), workers.stop)
            labels = initial_scenarios(model, workers).labels
            search = Search(
                program, workers, settings_of(case), new_state(program, labels, settings_of(case)), lambda: None
            )
            choose_scenarios(search)
            naive = Verification(workers).of_solved(Assessment(model, operate(program, workers, for_mean, gap)))
            naive_cost = naive.cost if search.costing is search.year else search.evaluate(for_mean).cost
            log.info(f"planning each of {len(search.costing.scenarios)} scenarios alone")
            informed = perfect_information(workers, program, search.costing.scenarios, gap)
        except Stopped:
            return {"status": Status.STOPPED}
        assert best.solved and best.assessment
        lower, upper = _bound(best), min(best.solved.cost, naive_cost)
        summary = {
            "scenarios": len(search.costing.scenarios),
            "perfect_information_cost": _range(min(informed[0], upper), min(informed[1], upper)),
            "stochastic_cost": _range(lower, upper),
            "mean_value_plan_cost": naive_cost,
            "value_of_stochastic_solution": _range(naive_cost - upper, naive_cost - lower),
            "value_of_perfect_information": _range(max(lower - informed[1], 0.0), max(upper - informed[0], 0.0)),
            "full_year_cost": {"stochastic_plan": best.assessment.year.cost, "mean_value_plan": naive.cost},
            "holds": {"stochastic_plan": best.holds, "mean_value_plan": naive.holds},
        }
        if search.costing is not search.year:
            summary["note"] = "A mean scenario has no AC power flow, so only the costs of the full year are verified."
        if not best.holds:
            summary["warnings"] = ["The stochastic plan breaks limits in hours that its scenarios miss. Use more."]
        plans = {"stochastic_plan": plan_table(best.model, best.plan), "mean_value_plan": plan_table(model, for_mean)}
        if one_plan and one_plan.solved:
            least, most = max(_bound(one_plan), lower), one_plan.solved.cost
            summary["fixed_plan_cost"] = _range(min(least, most), most)
            summary["value_of_waiting"] = _range(max(least - upper, 0.0), max(most - lower, 0.0))
            plans["fixed_plan"] = plan_table(one_plan.model, one_plan.plan)
        return _save(files, "value", summary, plans, provenance(case, workers.size), whole=best.holds)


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
                return {"status": Status.STOPPED}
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
    model = build_model(inputs, Adjustments(any_plan=True, may_reshape=False))
    table = with_best_peaks(model, table[table["asset"] != PEAK], workers)
    figures = {"cost": Verification(workers).of_plan(model, table).cost}
    if with_gap:
        best = _solve(workers, build_model(inputs, Adjustments(may_reshape=False)))
        if not best.bound_holds_for_year:
            raise InputError("A bound on k-means scenarios does not hold with hourly prices. Use --scenarios auto.")
        figures["lower_bound"] = min(_bound(best), figures["cost"])
    return figures


def _solve(workers: Workers, model: Model) -> Outcome:
    settings = settings_of(model.declared.case)
    state = new_state(model.program, initial_scenarios(model, workers).labels, settings)
    try:
        outcome = prove(model, settings, state, Verification(workers))
    except NoFeasiblePlan as error:
        raise InputError(*(f"The case has no feasible plan: {line}" for line in str(error).splitlines())) from None
    if workers.stop.reason:
        raise Stopped
    return outcome


def _bound(outcome: Outcome) -> float:
    return -math.inf if outcome.lower_bound is None else outcome.lower_bound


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
    summary = {"format": STUDY_FORMAT, "status": Status.SOLVED if whole else Status.STOPPED, **summary}
    contents = {f"{table_name}.csv": csv_text(table) for table_name, table in tables.items()}
    contents[f"{name}.json"] = json_text(summary | {"provenance": origin})
    for file_name, content in contents.items():
        files.write(file_name, content)
    files.remove(files.names - contents.keys())
    return summary
