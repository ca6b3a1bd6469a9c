"""The Python interface to whole jobs."""

import tempfile
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stochplan.jobs.running.launch import Job, run_job
from stochplan.parallel.environment import given_ranks

if TYPE_CHECKING:
    import pandas as pd

    from stochplan.case.files import CaseSource
    from stochplan.report.result import Result
    from stochplan.report.text.alternatives import Alternatives


def plan(
    case: "CaseSource",
    out: str | Path | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    method: str | None = None,
    scenarios: int | str | None = None,
    gap: float | None = None,
    solver: str | None = None,
    time_limit_s: float | None = None,
    ranks: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    investment_gap: float | None = None,
    start_from: str | Path | None = None,
) -> "Result":
    """Find the best plan for a case: a file, `example:NAME`, a dict or a `Case`, as `load_case` takes them.

    `overrides` maps dotted keys of the case to values, and `method`, `scenarios`, `gap`, `investment_gap` and `solver`
    are short for five of them. Without `out`, no files are kept. Raises `InputError` for bad input; a run that
    stops early, or finds the case impossible, says so in `Result.status`.

    `start_from` is the folder of an earlier run, whose plan and clusters the search starts from.
    """
    overrides = with_shortcuts(overrides, method, scenarios, gap, solver, investment_gap)
    arguments: dict[str, Any] = {"source": case, "overrides": overrides, "resume": resume, "overwrite": overwrite}
    arguments["start_from"] = None if start_from is None else Path(start_from)
    return _run("plan:plan_case", arguments, out, time_limit_s, ranks)


def evaluate(
    case: "CaseSource",
    plan: "str | Path | pd.DataFrame",
    out: str | Path | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    ranks: int | None = None,
    overwrite: bool = False,
) -> "Result":
    """Operate a given plan, a file or a table like `Result.plan`, over every hour, and check it in AC."""
    table = Path(plan) if isinstance(plan, str | Path) else plan
    arguments = {"source": case, "overrides": dict(overrides or {}), "plan": table, "overwrite": overwrite}
    return _run("evaluate:evaluate_plan", arguments, out, None, ranks)


def alternatives(
    run: str | Path,
    out: str | Path | None = None,
    *,
    margin: float | None = None,
    margin_money: float | None = None,
    assets: str | Sequence[str] = (),
    time_limit_s: float | None = None,
    ranks: int | None = None,
    overwrite: bool = False,
) -> "Alternatives":
    """How little and how much of each asset a plan near a run's cost can have, and which sites it needs.

    `run` is the folder of a finished `plan`, and is only read. A plan may cost `margin` more, as a share of the run's
    cost, or `margin_money`. The default is 1% of the cost, or less if little is built. `assets` picks some by their
    names in the plan. Without `out`, no files are written. The plans that are found are not checked in AC.
    """
    arguments: dict[str, Any] = {"folder": Path(run), "out": None if out is None else Path(out), "overwrite": overwrite}
    arguments |= {"margin": margin, "margin_money": margin_money}
    arguments["assets"] = [assets] if isinstance(assets, str) else list(assets)
    result: Alternatives = run_job(Job("stochplan.jobs.alternatives:find_alternatives", arguments, time_limit_s), ranks)
    return result


def with_shortcuts(
    overrides: Mapping[str, Any] | None,
    method: str | None = None,
    scenarios: int | str | None = None,
    gap: float | None = None,
    solver: str | None = None,
    investment_gap: float | None = None,
) -> dict[str, Any]:
    """The overrides, with those that have an argument of their own. Another solver means the extensive form."""
    method = method or ("ef" if solver not in (None, "highs") else None)
    shortcuts = {"solve.method": method, "scenarios.count": scenarios, "solve.gap": gap, "solve.solver": solver}
    shortcuts["solve.investment_gap"] = investment_gap
    return dict(overrides or {}) | {key: value for key, value in shortcuts.items() if value is not None}


def _run(
    name: str, arguments: dict[str, Any], out: str | Path | None, time_limit_s: float | None, ranks: int | None
) -> "Result":
    if ranks and given_ranks() == 1 and not _is_plain([arguments["source"], arguments["overrides"]]):
        # Ranks that we start get the objects' files, since they may not know the classes of a notebook.
        from stochplan.jobs.running.loading import load_case

        arguments |= {"source": load_case(arguments["source"], arguments["overrides"]), "overrides": {}}
    with tempfile.TemporaryDirectory(prefix="stochplan-") if out is None else nullcontext(out) as folder:
        arguments |= {"out": Path(folder), "with_exports": out is not None}
        result: Result = run_job(Job(f"stochplan.jobs.{name}", arguments, time_limit_s), ranks)
    return replace(result, folder=None) if out is None else result


def _is_plain(value: Any) -> bool:
    if type(value) in (dict, list):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str | Path | int | float | None)
