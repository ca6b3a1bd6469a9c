"""The job of setting runs and typed plans side by side."""

import hashlib
import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from stochplan.case.files import case_content
from stochplan.errors import InputError
from stochplan.grid.sources import companion_files
from stochplan.inputs.given import PLAN_COLUMNS, read_plan
from stochplan.jobs import api
from stochplan.jobs.running.launch import on_first_rank
from stochplan.jobs.running.loading import load_case
from stochplan.parallel.environment import is_first_rank
from stochplan.report.html.page import write_report
from stochplan.report.result import Result, load_result
from stochplan.report.text.answer import has_plan, whole_cost
from stochplan.report.text.comparison import (
    COMPARISON_FILE,
    COMPARISON_FORMAT,
    builds_of,
    comparison_tables,
    figures_of,
    shares_a_basis,
)
from stochplan.store.files import csv_text, json_text
from stochplan.store.folder import claimed, require_room
from stochplan.store.result import CASE_FILE, REPORT_FILE, RESULT_FILE, SWEEP_FILE

log = logging.getLogger("stochplan")

NOTHING = "nothing"
NOT_SET = "not set"


@dataclass(frozen=True)
class _Entry:
    """A run as it is stored, or a plan that is still to be operated."""

    source: Path | None
    result: Result | None = None
    plan: pd.DataFrame | None = None


def compare(
    sources: Sequence[Path],
    out: Path,
    case: str | None,
    overrides: Mapping[str, Any],
    with_nothing: bool,
    ranks: int | None,
    overwrite: bool,
) -> dict[str, Any]:
    """Plans are operated on `case`, or else on the first run's. With `case` or `overrides`, those of runs are too."""
    if len(sources) + with_nothing < 2:
        raise InputError("compare: needs two runs or plans. Name another, or add --with-nothing.")
    entries = [_read(source, operates_all=bool(case or overrides)) for source in sources]
    entries += [_Entry(None, plan=pd.DataFrame(columns=list(PLAN_COLUMNS)))] * with_nothing
    named = dict(zip(_names(entries), entries, strict=True))
    runs = [source for source in sources if source.is_dir()]
    if not (case or runs):
        raise InputError(f"{sources[0]}: a plan file does not say which case it is for. Add --case, or name a run too.")
    new_runs = [name for name, each in named.items() if each.result is None]
    on_first_rank(_reserve_room, out, new_runs, runs, overwrite)
    results = {}
    for name, entry in named.items():
        if entry.result is None:
            log.info(f"operating {name}")
        try:
            results[name] = entry.result or api.evaluate(
                case or runs[0] / CASE_FILE, entry.plan, out / name, overrides=overrides, ranks=ranks, overwrite=True
            )
        except InputError as error:
            raise (error if entry.source else InputError(*(f"--with-nothing: {p}" for p in error.problems))) from None
        if entry.result is None and results[name].status == "stopped":
            break
    is_whole = all(named[name].result or each.status != "stopped" for name, each in results.items())
    comparison = _comparison(results, out, "evaluated" if is_whole else "stopped")
    if is_first_rank():
        with claimed(out, "compare") as files:
            for name, table in comparison_tables(comparison).items():
                files.write(f"{name}.csv", csv_text(table))
            files.write(COMPARISON_FILE, json_text(comparison))
            write_report(out)
    return comparison


def _read(source: Path, operates_all: bool) -> _Entry:
    if not source.exists():
        raise InputError(f"{source}: is not there. Give the folder of a run, or a plan file.")
    if not source.is_dir():
        return _Entry(source, plan=read_plan(source))
    if (source / SWEEP_FILE).exists():
        raise InputError(f"{source}: is a sweep. Name the folders of its points.")
    result = load_result(source)
    if operates_all and not has_plan(result.summary):
        raise InputError(f"{source}: holds no costed plan. Finish the run with --resume, or leave it out.")
    return _Entry(source, plan=read_plan(source / "plan.csv")) if operates_all else _Entry(source, result)


def _names(entries: list[_Entry]) -> list[str]:
    """Each after its folder or file. Those that would be the same get their parent's name, or else a number."""

    def name(source: Path | None, with_parent: bool) -> str:
        if source is None:
            return NOTHING
        path = Path(os.path.normpath(source.absolute()))
        return f"{path.parent.name}-" * with_parent + (path.name if path.is_dir() else path.stem)

    short, names = [name(each.source, False) for each in entries], list[str]()
    for entry, own in zip(entries, short, strict=True):
        names.append(name(entry.source, short.count(own) > 1))
        while names[-1] in names[:-1]:
            names[-1] += f"-{len(names)}"
    return names


def _reserve_room(out: Path, new_runs: list[str], runs: list[Path], overwrite: bool) -> None:
    """`new_runs` are the folders within `out` into which plans will be operated."""
    if (out / RESULT_FILE).exists() or (out / SWEEP_FILE).exists():
        raise InputError(f"{out}: holds a run or a sweep, whose report would be lost. Choose another --out.")
    if taken := {(out / name).resolve() for name in new_runs} & {each.resolve() for each in runs}:
        raise InputError(f"{min(taken)}: is one of the runs to compare, and would be replaced. Choose another --out.")
    results = [f"{name}/{RESULT_FILE}" for name in new_runs]
    with claimed(out, "compare") as files:
        require_room(files, [COMPARISON_FILE, "compare.csv", "compare_plans.csv", REPORT_FILE, *results], overwrite)
        for name in results:
            files.adopt(name)


def _comparison(results: dict[str, Result], out: Path, status: str) -> dict[str, Any]:
    runs = [
        figures_of(name, each) | {"folder": os.path.relpath(Path(each.folder or "").resolve(), out.resolve())}
        for name, each in results.items()
    ]
    warnings, cases = [], []
    if not shares_a_basis(runs):
        warnings.append("The costs differ in currency, horizon or discount rate. Add --case to cost all plans alike.")
    for name, result in results.items():
        summary = result.summary
        if not has_plan(summary):
            warnings.append(f"{name}: has no costed plan.")
        elif summary["cost"] is not None and whole_cost(summary) is summary:
            warnings.append(f"{name}: its cost is that on its scenarios, not over all hours.")
        if summary.get("headline"):
            warnings.append(f"{name}: {summary['headline']}")
        try:
            cases.append(case_content(load_case(Path(result.folder or "") / CASE_FILE), _file_text))
        except InputError as error:
            warnings.append(f"{name}: its case cannot be read, so the cases are not compared. {error.problems[0]}")
    problems = [{key: value for key, value in case.items() if key not in ("name", "solve")} for case in cases]
    return {
        "format": COMPARISON_FORMAT,
        "status": status,
        "runs": runs,
        "builds": builds_of(results),
        "differences": _differences(problems, "") if len(cases) == len(runs) else {},
        "warnings": warnings + ["Stopped before every plan was operated."] * (status == "stopped"),
    }


def _file_text(path: Path) -> str:
    digest = hashlib.sha256(b"".join(each.read_bytes() for each in companion_files(path)))
    return f"{path.name} ({digest.hexdigest()[:7]})"


def _differences(values: list[Any], key: str) -> dict[str, list[str]]:
    """By dotted key: each case's value, where they are not all the same."""
    if all(each == values[0] for each in values):
        return {}
    if not all(isinstance(each, dict) for each in values):
        return {key: [NOT_SET if each is None else "set" if isinstance(each, dict) else str(each) for each in values]}
    found: dict[str, list[str]] = {}
    for name in dict.fromkeys(name for each in values for name in each):
        found |= _differences([each.get(name) for each in values], f"{key}.{name}".lstrip("."))
    return found
