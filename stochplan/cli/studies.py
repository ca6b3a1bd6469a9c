"""The commands that run many plans."""

from pathlib import Path
from typing import Annotated, Any

import typer

from stochplan.cli import common
from stochplan.cli.common import EXIT_CODES, app, overrides_from, print_facts, print_json
from stochplan.jobs.api import with_shortcuts
from stochplan.jobs.running.launch import Job, run_job
from stochplan.parallel.environment import is_first_rank

VARY = "A key and its values; repeat it for every combination."
OTHER_RESULT = 5
# The first of these that any point has decides a sweep's exit code.
SWEEP_EXIT_CODES = {"stopped": 3, "pending": 3, "failed": 2, "infeasible": 4}


@app.command()
def sweep(
    case: common.CaseArgument,
    vary: Annotated[list[str], typer.Option("--vary", metavar="KEY=A,B,C", help=VARY)],
    out: common.Out,
    index: Annotated[int | None, typer.Option("--index", metavar="I", help="Plan only this point, from 0.")] = None,
    count: Annotated[bool, typer.Option("--count", help="Only print the number of points.")] = False,
    collect: Annotated[bool, typer.Option("--collect", help="Only write the table and the page.")] = False,
    method: common.Method = None,
    scenarios: common.ScenarioCount = None,
    gap: common.Gap = None,
    time_limit: common.TimeLimit = None,
    ranks: common.Ranks = None,
    solver: common.Solver = None,
    overwrite: common.Overwrite = False,
    settings: common.Settings = None,
    as_json: common.Json = False,
) -> None:
    """Plan once for each value, and make a table. Points that are done are skipped; the time limit is for each."""
    from stochplan.errors import InputError
    from stochplan.jobs import sweep as sweeping
    from stochplan.report.html.page import write_report

    points = sweeping.parse_points(vary)
    if count:
        print_json({"points": len(points)}) if as_json else print(len(points))
        return
    if index is not None and not 0 <= index < len(points):
        raise InputError(f"--index {index}: the points are numbered 0 to {len(points) - 1}.")
    chosen = points if index is None else [points[index]]
    overrides = with_shortcuts(overrides_from(settings), method, scenarios, gap, solver)
    if not collect:
        sweeping.run_points(case, chosen, out, overrides, time_limit_s=time_limit, ranks=ranks, overwrite=overwrite)
    sweeping.require_one_case(case, chosen, out, overrides)
    table = sweeping.point_table(points, out) if index is None else sweeping.point_table(chosen, out, index)
    if index is None and is_first_rank():
        sweeping.save_table(table, list(points[0].texts), out)
        write_report(out)
    if as_json:
        print_json({"points": table.to_dict("records")})
    else:
        shown = ["index", *points[0].texts, "status", "cost", "gap", "full_year_cost", "seconds"]
        print(
            table[[name for name in shown if name in table]].to_string(
                index=False, na_rep="-", float_format="{:.8g}".format
            )
        )
        print(f"Files in {out}")
    raise typer.Exit(next((code for status, code in SWEEP_EXIT_CODES.items() if status in set(table["status"])), 0))


@app.command()
def rerun(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run.")],
    out: Annotated[Path | None, typer.Option("--out", metavar="DIR", help="Keep the new run here.")] = None,
    ranks: common.Ranks = None,
    as_json: common.Json = False,
) -> None:
    """Repeat a run from its folder, and report any difference. Another result gives exit code 5."""
    from stochplan.jobs.rerun import rerun as repeat

    result, causes, changes = repeat(folder, out, ranks)
    differences = causes + changes
    if as_json:
        print_json({"status": result.status, "same": not differences, "differences": differences})
    else:
        print("\n  ".join(["Differences:", *differences]) if differences else "No difference.")
    raise typer.Exit(OTHER_RESULT if changes and not result.summary.get("stopped_by") else EXIT_CODES[result.status])


@app.command()
def value(
    case: common.CaseArgument,
    out: common.Out,
    scenarios: Annotated[str | None, typer.Option("--scenarios", metavar="N|all", help="40 for auto.")] = None,
    gap: common.Gap = None,
    ranks: common.Ranks = None,
    overwrite: common.Overwrite = False,
    settings: common.Settings = None,
    as_json: common.Json = False,
) -> None:
    """Bound the value of the stochastic solution, of perfect information and of waiting."""
    overrides = with_shortcuts(overrides_from(settings), scenarios=scenarios, gap=gap)
    _study(
        "studies:value_study",
        {"source": case, "overrides": overrides, "out": out, "overwrite": overwrite},
        ranks,
        as_json,
    )


@app.command()
def validate(
    case: common.CaseArgument,
    plan: Annotated[Path, typer.Option("--plan", metavar="FILE", help="The plan to test.")],
    out: common.Out,
    draws: Annotated[int, typer.Option("--draws", metavar="N", help="How many fresh years to draw.")] = 10,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            "--vary", metavar="KEY=A,B,C", help="Other years' files; the draws take them in turn, several keys in step."
        ),
    ] = None,
    confidence: Annotated[float, typer.Option("--confidence", help="Of the intervals.")] = 0.95,
    cost_only: Annotated[bool, typer.Option("--cost-only", help="Skip the gap, which plans each draw anew.")] = False,
    scenarios: common.ScenarioCount = None,
    gap: common.Gap = None,
    ranks: common.Ranks = None,
    overwrite: common.Overwrite = False,
    settings: common.Settings = None,
    as_json: common.Json = False,
) -> None:
    """Test a plan out of sample: confidence intervals for its cost and for its optimality gap."""
    from stochplan.errors import InputError
    from stochplan.jobs.sweep import parse_points

    columns = [parse_points([variation]) for variation in vary or []]
    if len({len(column) for column in columns}) > 1:
        raise InputError("--vary: give every key the same number of values, one for each year.")
    variants = [
        {key: each for point in year for key, each in point.overrides.items()} for year in zip(*columns, strict=True)
    ]
    arguments = {"source": case, "plan": plan, "out": out, "overwrite": overwrite, "variants": variants or [{}]}
    arguments |= {"draws": draws, "confidence": confidence, "with_gap": not cost_only}
    arguments["overrides"] = with_shortcuts(overrides_from(settings), scenarios=scenarios, gap=gap)
    _study("studies:validation_study", arguments, ranks, as_json)


@app.command()
def hosting(
    case: common.CaseArgument,
    out: common.Out,
    plan: Annotated[
        Path | None, typer.Option("--plan", metavar="FILE", help="Build and operate this plan first.")
    ] = None,
    bus: Annotated[list[str] | None, typer.Option("--bus", metavar="NAME", help="Only this bus; repeatable.")] = None,
    period: Annotated[int | None, typer.Option("--period", metavar="N", help="Only this period's hours.")] = None,
    power_factor: Annotated[
        float, typer.Option("--power-factor", help="Below 1, the added load or generation draws reactive power.")
    ] = 1.0,
    ranks: common.Ranks = None,
    overwrite: common.Overwrite = False,
    settings: common.Settings = None,
    as_json: common.Json = False,
) -> None:
    """Find how much more load and generation each bus takes in every hour, in AC, and draw a map."""
    arguments: dict[str, Any] = {
        "source": case,
        "overrides": overrides_from(settings),
        "plan": plan,
        "buses": bus or [],
    }
    arguments |= {"period": period, "power_factor": power_factor, "out": out, "overwrite": overwrite}
    _study("hosting:hosting_study", arguments, ranks, as_json)


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run or a sweep.")],
    figures: Annotated[
        str | None, typer.Option("--figures", metavar="pdf|svg|png", help="Also save each figure.")
    ] = None,
    as_json: common.Json = False,
) -> None:
    """Write report.html again from the result files."""
    from stochplan.report.html.page import write_report

    print_facts({"files": [str(path) for path in write_report(folder, figures)]}, as_json)


def _study(name: str, arguments: dict[str, Any], ranks: int | None, as_json: bool) -> None:
    summary = run_job(Job(f"stochplan.jobs.{name}", arguments), ranks)
    print_facts({key: value for key, value in summary.items() if as_json or key != "format"}, as_json)
    raise typer.Exit(EXIT_CODES[summary["status"]])
