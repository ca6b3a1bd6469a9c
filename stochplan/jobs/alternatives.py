"""The job of finding how much a plan can differ from a run's, and still cost little more."""

import contextlib
import json
import logging
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from scenario_gen.words import counted
from stochplan.assess.assessment import Assessment
from stochplan.assess.plans.purchases import notable_money
from stochplan.assess.plans.solutions import decision_columns, plan_solution, plan_table
from stochplan.assess.plans.totals import Total, Totals
from stochplan.errors import InputError, suggest
from stochplan.inputs.given import read_plan
from stochplan.jobs.earlier.reopening import FinishedRun
from stochplan.model.assemble import Model
from stochplan.parallel.stop import Stopped
from stochplan.parallel.workers import Workers
from stochplan.report.text.alternatives import ALTERNATIVES_FILE, ALTERNATIVES_FORMAT, Alternatives
from stochplan.solve.alternatives import ROUNDING, End, Found, Ranging, operate_all_samples
from stochplan.solve.search import Candidate, Search
from stochplan.solve.settings import Settings
from stochplan.store.files import csv_text, json_text
from stochplan.store.folder import CHECKPOINT_FILE, claimed, require_room
from stochplan.store.own_files import OwnFiles
from stochplan.store.provenance import provenance
from stochplan.store.result import RESULT_FILE, SWEEP_FILE
from stochplan.verify.verifying import Verification

log = logging.getLogger("stochplan")

MOST_DEFAULT_MARGIN = 0.01
# The gap that decides which cuts and duals are worth keeping, as a share of the margin.
GAP_SHARE = 0.1
# Costs that differ by less than this share of the margin are not worth a note.
NOTABLE_SHARE = 0.01
TABLE_FILES = ("alternatives.csv", "alternative_sites.csv")


def find_alternatives(
    workers: Workers,
    folder: Path,
    out: Path | None,
    margin: float | None,
    margin_money: float | None,
    assets: Sequence[str],
    overwrite: bool,
) -> Alternatives:
    _check_margins(margin, margin_money)
    run = FinishedRun.read(folder)
    stated_cost = run.summary["full_year"]["cost"]
    money = margin_money or (margin * abs(stated_cost) if margin else _default_margin_money(run.summary))
    if out:
        _require_room(out, overwrite)
    settings = Settings("benders", GAP_SHARE * money / max(abs(stated_cost), 1.0), refine=True)
    model, state = run.reopen(settings)
    totals = Totals(model)
    ranged = _chosen(totals.by_asset(), assets, folder)
    search = Search(replace(model.program, first=totals.first), workers, settings, state, lambda: None)
    with claimed(out, "alternatives") if out else contextlib.nullcontext() as own:
        log.info(
            f"{run.case.name}: plans within {money:,.0f} of the run's cost, from {counted(len(state.cuts), 'cut')}"
        )
        reference = _reference(run, model, totals, search)
        sites = [each for each in totals.by_site(reference.plan) if not assets or each.asset in assets]
        ranges = [(total, End(total.weights, total.step), End(-total.weights, total.step)) for total in ranged]
        needs = [(total, End(total.weights, total.step, only_zero=True)) for total in sites]
        ends = [end for _, least, most in ranges for end in (least, most)] + [end for _, end in needs]
        ranging = Ranging(search, ends, reference, money, decision_columns(model), partial(_true_cost, model, workers))
        ranging.close_ends(partial(_log_progress, ends, ranging, set()))
        is_closed, files = all(end.is_closed for end in ends), _PlanFiles(model, own)
        summary = {
            "format": ALTERNATIVES_FORMAT,
            "name": run.case.name,
            "status": "solved" if is_closed else "stopped",
            "stopped_by": None if is_closed else workers.stop.reason,
            "currency": run.summary["currency"],
            "cost": reference.cost,
            "margin": money / max(abs(stated_cost), 1.0),
            "margin_money": money,
            "investment": run.summary.get("investment"),
            "most_cost": reference.cost + money,
            "ranges": [_range_row(*each, reference, files) for each in ranges],
            "sites": [_site_row(*each, files) for each in needs],
            "notes": _notes(run, model, ranging, money, is_closed),
            "plans": list(files.tables),
            "provenance": provenance(run.case, workers.size),
        }
        result = Alternatives(json.loads(json_text(summary)), files.tables, out)
        if own:
            _save(result, own)
    return result


def _default_margin_money(summary: dict[str, Any]) -> float:
    cost = summary["full_year"]["cost"]
    most = MOST_DEFAULT_MARGIN * abs(cost)
    if summary.get("investment") is None:
        return float(most)
    return float(min(most, max(notable_money(cost, summary["investment"]), summary["gap_money"] or 0.0)))


def _check_margins(margin: float | None, margin_money: float | None) -> None:
    if margin is not None and margin_money is not None:
        raise InputError("--margin is a share of the cost, and --margin-money an amount. Give one of the two.")
    if margin is not None and not 0 < margin < 1:
        raise InputError(f"--margin {margin:g}: should be a share of the cost above 0 and below 1. For 1%, give 0.01.")
    if margin_money is not None and not 0 < margin_money < math.inf:
        raise InputError(f"--margin-money {margin_money:g}: should be an amount above 0, in the case's currency.")


def _require_room(out: Path, overwrite: bool) -> None:
    if any((out / name).exists() for name in (RESULT_FILE, CHECKPOINT_FILE, SWEEP_FILE)):
        raise InputError(f"{out}: holds a run or a sweep, whose files stay as they are. Choose another --out.")
    require_room(OwnFiles(out, "alternatives"), (ALTERNATIVES_FILE, *TABLE_FILES), overwrite)


def _chosen(totals: list[Total], assets: Sequence[str], folder: Path) -> list[Total]:
    offered = [total.asset for total in totals]
    if not offered:
        raise InputError(f"{folder}: its case offers nothing to build, so it has only one plan. Add an asset to it.")
    if unknown := [name for name in assets if name not in offered]:
        raise InputError(
            f"--asset {unknown[0]}: the case of {folder} has no such asset. {suggest(unknown[0], offered)}"
        )
    return [total for total in totals if not assets or total.asset in assets]


def _reference(run: FinishedRun, model: Model, totals: Totals, search: Search) -> Found:
    """The run's plan, at its verified cost."""
    path = run.folder / "plan.csv"
    try:
        year = operate_all_samples(search, totals.extended(plan_solution(model, read_plan(path), search.stop)))
        cost = _true_cost(model, search.workers, year)
    except Stopped:
        raise InputError(
            f"{path}: stopped by {search.stop.reason} before this plan was costed. Run it again with more time."
        ) from None
    if math.isinf(cost):
        raise InputError(
            f"{path}: breaks a limit, so its cost holds a penalty and is no measure for "
            "other plans. Finish the run with --resume, or plan again with a higher ac.rounds."
        )
    return Found(year.plan, cost)


def _true_cost(model: Model, workers: Workers, year: Candidate) -> float:
    """Infinite if the plan does not hold. The columns of the totals come after the model's own."""
    own = replace(year, plan=year.plan[: len(model.program.first.cost)])
    verdict = Verification(workers).of_solved(Assessment(model, own))
    return verdict.cost if verdict.holds else math.inf


def _log_progress(ends: list[End], ranging: Ranging, said: set[str]) -> None:
    closed = sum(end.is_closed for end in ends)
    line = f"{closed} of {len(ends)} limits and sites settled, {counted(len(ranging.plans) - 1, 'other plan')} found"
    if line not in said:
        said.add(line)
        log.info(line)


class _PlanFiles:
    def __init__(self, model: Model, own: OwnFiles | None) -> None:
        self._model, self._own, self.tables = model, own, dict[str, pd.DataFrame]()

    def add(self, found: Found, *words: str) -> str:
        """Returns the file's name. Locations are the user's, and may differ only in signs that no name can hold."""
        stem = re.sub(r"[^a-z0-9_]+", "-", "-".join(words).lower()).strip("-")[:100]
        name = f"{stem}.csv"
        while name in self.tables or (self._own and self._own.is_foreign(name)):
            stem += f"-{len(self.tables)}"
            name = f"{stem}.csv"
        self.tables[name] = plan_table(self._model, found.plan)
        return name


def _range_row(total: Total, least: End, most: End, reference: Found, files: _PlanFiles) -> dict[str, Any]:
    row: dict[str, Any] = {"asset": total.asset, "unit": total.unit, "run": _tidy(total.weights @ reference.plan)}
    for side, sign, end in (("least", 1, least), ("most", -1, most)):
        assert end.best
        row |= {f"{side}_proven": _tidy(sign * end.proven), f"{side}_found": _tidy(sign * end.found)}
        row |= {f"{side}_settled": end.is_closed, f"{side}_cost": end.best.cost}
        row[f"{side}_plan"] = files.add(end.best, side, total.asset, total.unit)
    return row


def _site_row(total: Total, end: End, files: _PlanFiles) -> dict[str, Any]:
    assert end.best and total.location is not None
    row = {"asset": total.asset, "location": total.location}
    if end.found > ROUNDING:
        return row | {"verdict": "needed" if end.is_closed else "open", "cost_without": None, "plan": None}
    name = files.add(end.best, "without", total.asset, total.location)
    return row | {"verdict": "avoidable", "cost_without": end.best.cost, "plan": name}


def _tidy(total: float) -> float:
    return round(float(total), 6) + 0.0


def _notes(run: FinishedRun, model: Model, ranging: Ranging, money: float, is_closed: bool) -> list[str]:
    cost, stated_cost, notes = ranging.plans[0].cost, run.summary["full_year"]["cost"], []
    if abs(cost - stated_cost) > NOTABLE_SHARE * money:
        notes.append(
            f"The run states a cost of {stated_cost:,.0f}. Verified again, as all plans here are, "
            f"its plan.csv costs {cost:,.0f}. The margin counts from that."
        )
    if model.declared.horizon.tree.branches:
        notes.append(
            "The plan differs by future. Totals are means over the futures, and a site counts if any uses it, "
            "so it may not be needed now."
        )
    if run.case.scenarios.count not in ("auto", "all"):
        notes.append("The run chose its plan on a fixed set of scenarios. All costs and proofs here are for all hours.")
    if (saving := cost - min(each.cost for each in ranging.plans)) > NOTABLE_SHARE * money:
        notes.append(
            f"A plan was found that costs {saving:,.0f} less than the run's. A closer run would narrow the ranges."
        )
    if ranging.has_met_unsound_plan and not is_closed:
        notes.append("Some plans stay within the margin only until they are verified. They do not count as found.")
    if ranging.has_failed:
        notes.append("The solver's numbers failed for some limits, which are left open.")
    return notes


def _save(result: Alternatives, files: OwnFiles) -> None:
    tables = result.plans | dict(zip(TABLE_FILES, (result.ranges, result.sites), strict=True))
    for name, table in tables.items():
        files.write(name, csv_text(table))
    files.write(ALTERNATIVES_FILE, json_text(result.summary))
    files.remove(files.names - {ALTERNATIVES_FILE, *tables})
