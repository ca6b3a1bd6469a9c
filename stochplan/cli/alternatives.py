"""The command that asks what else would cost about the same."""

from pathlib import Path
from typing import Annotated

import typer

from stochplan.cli import common
from stochplan.cli.common import EXIT_CODES, app, print_json
from stochplan.jobs import api


@app.command()
def alternatives(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a finished plan run.")],
    margin: Annotated[
        float | None,
        typer.Option(
            "--margin",
            metavar="SHARE",
            help="How much more a plan may cost; 0.01 of the run's cost, or less if little is built.",
        ),
    ] = None,
    margin_money: Annotated[
        float | None, typer.Option("--margin-money", metavar="AMOUNT", help="The same in the case's currency.")
    ] = None,
    asset: Annotated[
        list[str] | None, typer.Option("--asset", metavar="NAME", help="Only this asset of plan.csv; repeatable.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="The folder for the results; DIR/alternatives.")
    ] = None,
    time_limit: Annotated[
        float | None,
        typer.Option("--time-limit", metavar="S", help="Stop after so many seconds, and save what is known."),
    ] = None,
    ranks: common.Ranks = None,
    overwrite: common.Overwrite = False,
    as_json: common.Json = False,
) -> None:
    """Find how little and how much of each asset a plan near a run's cost can have, and which sites it needs."""
    result = api.alternatives(
        folder,
        out or folder / "alternatives",
        margin=margin,
        margin_money=margin_money,
        assets=asset or (),
        time_limit_s=time_limit,
        ranks=ranks,
        overwrite=overwrite,
    )
    print_json(result.summary) if as_json else print(result)
    raise typer.Exit(EXIT_CODES[result.status])
