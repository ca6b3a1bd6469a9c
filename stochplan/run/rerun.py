"""Repeating a run from its folder alone."""

import math
from pathlib import Path
from typing import Any

import pandas as pd

from stochplan.errors import InputError
from stochplan.report.result import CASE_FILE, Result, load_result
from stochplan.run import api

SAME_COST = 1e-9


def rerun(folder: Path, out: Path | None, ranks: int | None) -> tuple[Result, list[str]]:
    """The new result, and a sentence for each way in which it differs from the stored one."""
    before = load_result(folder)
    if out and out.resolve() == folder.resolve():
        raise InputError(f"{out}: is the run to repeat. Choose another --out.")
    if before.summary["method"] == "evaluate":
        now = api.evaluate(folder / CASE_FILE, before.plan, out, ranks=ranks)
    else:
        now = api.plan(folder / CASE_FILE, out, ranks=ranks)
    return now, differences(before, now)


def differences(before: Result, now: Result) -> list[str]:
    old, new = before.summary["provenance"], now.summary["provenance"]
    found = [f"input {name} has changed" for name in _changed(old["input_hashes"], new["input_hashes"])]
    for package in _changed(old["versions"], new["versions"]):
        found.append(f"{package} was {old['versions'].get(package)} and is {new['versions'].get(package)}")
    for key in ("status", "scenarios", "cost", "lower_bound"):
        if not _same(before.summary[key], now.summary[key]):
            found.append(f"{key} was {before.summary[key]} and is {now.summary[key]}")
    hours = [each.tables.get("scenario_hours", pd.DataFrame()) for each in (before, now)]
    if hours[0].shape != hours[1].shape or not hours[0].round(9).equals(hours[1].round(9)):
        found.append("the scenarios differ")
    keys = ["period", "asset", "location", "option"]
    built, rebuilt = (each.plan.groupby(keys)["quantity"].sum().to_dict() for each in (before, now))
    for key in _changed(built, rebuilt):
        period, asset, location, option = key
        what = f"{asset} {option}".strip()
        found.append(
            f"{what} at {location} in period {period} was {built.get(key, 0):g} and is {rebuilt.get(key, 0):g}"
        )
    return found


def _changed(before: dict[Any, Any], now: dict[Any, Any]) -> list[Any]:
    return [key for key in before | now if not _same(before.get(key), now.get(key))]


def _same(before: Any, now: Any) -> bool:
    if isinstance(before, int | float) and isinstance(now, int | float):
        return math.isclose(before, now, rel_tol=SAME_COST)
    return bool(before == now)
