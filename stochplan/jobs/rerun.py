"""Repeating a run from its folder alone."""

import math
from pathlib import Path
from typing import Any

import pandas as pd

from stochplan.errors import InputError
from stochplan.jobs import api
from stochplan.report.result import Result, load_result
from stochplan.store.result import CASE_FILE

SAME_COST = 1e-9


def rerun(folder: Path, out: Path | None, ranks: int | None) -> tuple[Result, list[str], list[str]]:
    """The new result, a sentence for each change in the inputs or the code, and one for each change in the result."""
    before = load_result(folder)
    if out and out.resolve() == folder.resolve():
        raise InputError(f"{out}: is the run to repeat. Choose another --out.")
    if before.summary["method"] == "evaluate":
        now = api.evaluate(folder / CASE_FILE, before.plan, out, ranks=ranks)
    else:
        now = api.plan(folder / CASE_FILE, out, ranks=ranks)
    return now, changed_causes(before.summary["provenance"], now.summary["provenance"]), changed_results(before, now)


def changed_causes(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """From two runs' provenance. A package that only one of them lists cannot be compared."""
    found = [f"input {name} has changed" for name in _changed(old["input_hashes"], new["input_hashes"])]
    then, now = (
        {**each["versions"], **{key: each.get(key) for key in ("code_hash", "processor")}} for each in (old, new)
    )
    return found + [
        f"{key} was {then[key]} and is {now[key]}" for key in _changed(then, now) if then.get(key) and now.get(key)
    ]


def changed_results(before: Result, now: Result) -> list[str]:
    found = []
    for key in ("status", "scenarios", "cost", "lower_bound"):
        if not _same(before.summary[key], now.summary[key]):
            found.append(f"{key} was {before.summary[key]} and is {now.summary[key]}")
    hours = [each.tables.get("scenario_hours", pd.DataFrame()) for each in (before, now)]
    if hours[0].shape != hours[1].shape or not hours[0].round(9).equals(hours[1].round(9)):
        found.append("the scenarios differ")
    built, rebuilt = _quantities(before.plan), _quantities(now.plan)
    for key in _changed(built, rebuilt):
        period, asset, location, option, future = key
        what, when = f"{asset} {option}".strip(), f"period {period}" + f" of the future {future}" * bool(future)
        found.append(f"{what} at {location} in {when} was {built.get(key, 0):g} and is {rebuilt.get(key, 0):g}")
    return found


def _quantities(plan: pd.DataFrame) -> dict[Any, float]:
    rows = plan if "future" in plan else plan.assign(future="")
    return dict(rows.groupby(["period", "asset", "location", "option", "future"])["quantity"].sum().to_dict())


def _changed(before: dict[Any, Any], now: dict[Any, Any]) -> list[Any]:
    return [key for key in before | now if not _same(before.get(key), now.get(key))]


def _same(before: Any, now: Any) -> bool:
    if isinstance(before, int | float) and isinstance(now, int | float):
        return math.isclose(before, now, rel_tol=SAME_COST)
    return bool(before == now)
