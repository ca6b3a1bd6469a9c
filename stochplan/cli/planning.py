"""The commands that solve."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stochplan.cli import common
from stochplan.cli.common import EXIT_CODES, app, overrides_from, print_json
from stochplan.jobs import api
from stochplan.progress.logs import expect_summary

if TYPE_CHECKING:
    from stochplan.report.result import Result


@app.command()
def plan(
    case: common.CaseArgument,
    out: common.Out,
    method: common.Method = None,
    scenarios: common.ScenarioCount = None,
    gap: common.Gap = None,
    investment_gap: common.InvestmentGap = None,
    time_limit: common.TimeLimit = None,
    ranks: common.Ranks = None,
    solver: common.Solver = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue from the folder's checkpoint, if it has one.")
    ] = False,
    start_from: Annotated[
        Path | None, typer.Option("--start-from", metavar="DIR", help="Start from this run's plan and clusters.")
    ] = None,
    overwrite: common.Overwrite = False,
    settings: common.Settings = None,
    as_json: common.Json = False,
) -> None:
    """Choose what to build, prove it against every hour, and check it in AC."""
    if not as_json:
        expect_summary()
    overrides = api.with_shortcuts(overrides_from(settings), method, scenarios, gap, solver, investment_gap)
    result = api.plan(
        case,
        out,
        overrides=overrides,
        time_limit_s=time_limit,
        ranks=ranks,
        resume=resume,
        overwrite=overwrite,
        start_from=start_from,
    )
    _show(result, as_json)


@app.command()
def evaluate(
    case: common.CaseArgument,
    plan: Annotated[Path, typer.Option("--plan", metavar="FILE", help="A plan.csv, ours or your own.")],
    out: common.Out,
    ranks: common.Ranks = None,
    overwrite: common.Overwrite = False,
    settings: common.Settings = None,
    as_json: common.Json = False,
) -> None:
    """Operate a given plan over every hour, and check it in AC."""
    if not as_json:
        expect_summary()
    _show(api.evaluate(case, plan, out, overrides=overrides_from(settings), ranks=ranks, overwrite=overwrite), as_json)


def _show(result: "Result", as_json: bool) -> None:
    if as_json:
        print_json(result.summary)
    else:
        from stochplan.report.text.summary import print_summary

        print_summary(result)
    raise typer.Exit(EXIT_CODES[result.status])
