"""One plan for each combination of some values."""

import contextlib
import hashlib
import itertools
import json
import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from stochplan.case.settings import parse_value
from stochplan.errors import InputError
from stochplan.findings import StopReason
from stochplan.jobs import api
from stochplan.jobs.running.loading import load_case
from stochplan.parallel.environment import given_ranks, is_first_rank
from stochplan.parallel.launcher import RanksStopped
from stochplan.store.files import csv_text, json_text
from stochplan.store.folder import claimed
from stochplan.store.own_files import OwnFiles
from stochplan.store.provenance import Fingerprint, case_fingerprint, changed_keys
from stochplan.store.result import (
    CASE_FILE,
    REPORT_FILE,
    RESULT_FILE,
    SWEEP_FILE,
    SWEEP_FORMAT,
    read_result_table,
    read_summary,
)

log = logging.getLogger("stochplan")

MAX_POINTS = 100_000
ERROR_FILE = "error.txt"
SWEEP_FILES = ("sweep.csv", SWEEP_FILE, REPORT_FILE)


@dataclass(frozen=True)
class Point:
    texts: dict[str, str]

    @property
    def overrides(self) -> dict[str, Any]:
        return {key: parse_value(text) for key, text in self.texts.items()}

    @property
    def name(self) -> str:
        """Made of the values, so that a sweep which grows finds the points that it has done."""
        label = ",".join(f"{key}={text}" for key, text in self.texts.items())
        safe = re.sub(r"[^\w.,=+-]+", "_", label, flags=re.ASCII)[:100].lstrip(".")
        return safe if safe == label else f"{safe}-{hashlib.sha256(label.encode()).hexdigest()[:8]}"


def parse_points(variations: Sequence[str]) -> list[Point]:
    """Every combination of `KEY=A,B,C` texts. The last key changes fastest."""
    values: dict[str, list[str]] = {}
    size = 1
    for variation in variations:
        key, _, listed = (part.strip() for part in variation.partition("="))
        if not key or not listed or key in values:
            raise InputError(f"--vary {variation}: write each key once, as KEY=A,B,C.")
        values[key] = list(dict.fromkeys(_split(listed)))
        size *= len(values[key])
    if size > MAX_POINTS:
        raise InputError(f"--vary: {size:,} points are more than {MAX_POINTS:,}. Split the sweep.")
    return [Point(dict(zip(values, texts, strict=True))) for texts in itertools.product(*values.values())]


def run_points(case: str, points: list[Point], out: Path, overrides: Mapping[str, Any], **options: Any) -> None:
    """Plan each point that is not done. One that fails is noted in its folder, and the rest go on."""
    if (out / RESULT_FILE).exists():
        raise InputError(f"{out}: holds a single run. Choose another --out for the sweep.")
    OwnFiles(out, "sweep").require_free(SWEEP_FILES)
    _require_one_valid(case, points, overrides)
    for number, point in enumerate(points, 1):
        folder, resume = out / point.name, not options.get("overwrite")
        log.info(f"point {number} of {len(points)}: {point.name}")
        problem = None
        try:
            result = api.plan(case, folder, overrides={**overrides, **point.overrides}, resume=resume, **options)
        except Exception as error:
            if isinstance(error, RanksStopped) or (given_ranks() > 1 and not isinstance(error, InputError)):
                raise
            problem = str(error) or repr(error)
            log.error(f"error: {problem}")
        if is_first_rank():
            _note_error(folder, problem)
        if problem is None and (reason := result.summary.get("stopped_by")) and StopReason(reason).is_signal:
            return


def require_one_case(case: str, points: list[Point], out: Path, overrides: Mapping[str, Any]) -> None:
    """Refuse points that were planned on cases which differ in more than what the sweep varies."""
    done = [each for each in points if (out / each.name / RESULT_FILE).exists()]
    done = [each for each in done if not _has_failed(out / each.name)]
    if len(done) < 2:
        return

    def stored(point: Point) -> Fingerprint:
        return case_fingerprint(load_case(out / point.name / CASE_FILE))

    def follows_from_values(one: Point, other: Point) -> list[str]:
        """The keys that change with the varied ones, as `scenarios.length_hours` does with `ev.charging`."""
        with contextlib.suppress(InputError):
            return changed_keys(
                *(case_fingerprint(load_case(case, {**overrides, **each.overrides})) for each in (one, other))
            )
        return []

    first, varied = stored(done[0]), tuple(key.replace('"', "") + "." for key in done[0].texts)
    for point in done[1:]:
        keys = {key for key in changed_keys(first, stored(point)) if not f"{key}.".startswith(varied)}
        if keys and (keys := keys - set(follows_from_values(done[0], point))):
            raise InputError(
                f"{out}: the points {done[0].name} and {point.name} were planned on different cases; these differ: "
                f"{', '.join(sorted(keys)[:8])}. Plan them again on one case with --overwrite, or give each case "
                "its own --out."
            )


def point_table(points: list[Point], out: Path, first_index: int = 0) -> pd.DataFrame:
    """The points as they stand."""
    return pd.DataFrame([_row(index, point, out / point.name) for index, point in enumerate(points, first_index)])


def save_table(table: pd.DataFrame, keys: list[str], out: Path) -> None:
    with claimed(out, "sweep") as files:
        files.require_free(SWEEP_FILES)
        files.write("sweep.csv", csv_text(table))
        files.write(SWEEP_FILE, json_text({"format": SWEEP_FORMAT, "keys": keys}))


def _split(listed: str) -> list[str]:
    """At the commas outside brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(r"\"[^\"]*\"|'[^']*'|.", listed):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts if part.strip()]


def _require_one_valid(case: str, points: list[Point], overrides: Mapping[str, Any]) -> None:
    problems = []
    for point in points:
        try:
            load_case(case, {**overrides, **point.overrides})
            return
        except InputError as error:
            problems += error.problems
    raise InputError(*list(dict.fromkeys(problems))[:20])


def _note_error(folder: Path, problem: str | None) -> None:
    files = OwnFiles(folder, "error")
    if problem is None:
        files.remove([ERROR_FILE])
    elif not files.is_foreign(ERROR_FILE):
        folder.mkdir(parents=True, exist_ok=True)
        files.write(ERROR_FILE, problem + "\n")


def _has_failed(folder: Path) -> bool:
    """An error file that is not listed counts only where there is no result, since it may be the user's."""
    is_ours = ERROR_FILE in OwnFiles(folder, "error").names
    return (folder / ERROR_FILE).exists() and (is_ours or not (folder / RESULT_FILE).exists())


def _row(index: int, point: Point, folder: Path) -> dict[str, Any]:
    values = {
        key: each if type(each) in (int, float, str) else json.dumps(each) for key, each in point.overrides.items()
    }
    row: dict[str, Any] = {"index": index, **values, "status": "pending", "folder": folder.name}
    if _has_failed(folder):
        return row | {"status": "failed", "error": (folder / ERROR_FILE).read_text().strip()}
    if not (folder / RESULT_FILE).exists():
        return row
    summary = read_summary(folder)
    year, ac = summary["full_year"] or {}, summary["ac"] or {}
    row |= {key: summary[key] for key in ("status", "cost", "lower_bound", "gap", "scenarios")}
    row |= {f"full_year_{key}": year.get(key) for key in ("cost", "gap", "unserved_kwh")}
    row |= {"ac_hours_in_violation": ac.get("hours_in_violation"), "seconds": summary["seconds"]["total"]}
    row |= {f"co2_t_per_year_{period}": t for period, t in enumerate(year.get("co2_t_per_year", []), 1)}
    row |= {f"cost_{name}": cost for name, cost in summary["costs"].items()}
    plan, chance = read_result_table(folder / "plan.csv").query("asset != 'peak'"), summary.get("futures") or {}
    expected = plan["quantity"] * (plan["future"].map(chance).fillna(1.0) if summary.get("tree") else 1)
    built = expected.groupby(plan["asset"]).sum()
    return row | {f"built_{asset}": quantity for asset, quantity in built.items()}
