"""The command that sets results side by side."""

from pathlib import Path
from typing import Annotated

import typer

from stochplan.cli import common
from stochplan.cli.common import EXIT_CODES, app, overrides_from, print_json


@app.command()
def compare(
    sources: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Folders of runs, or plan files.")],
    out: common.Out,
    case: Annotated[
        str | None, typer.Option("--case", metavar="CASE", help="Operate every plan on this case, also those of runs.")
    ] = None,
    with_nothing: Annotated[bool, typer.Option("--with-nothing", help="Also operate the grid as it is.")] = False,
    ranks: common.Ranks = None,
    overwrite: common.Overwrite = False,
    settings: common.Settings = None,
    as_json: common.Json = False,
) -> None:
    """Set runs or typed plans side by side. A plan file is operated on the first run's case."""
    from stochplan.jobs import compare as comparing
    from stochplan.report.text.summary import print_comparison

    comparison = comparing.compare(sources, out, case, overrides_from(settings), with_nothing, ranks, overwrite)
    print_json(comparison) if as_json else print_comparison(comparison, out)
    raise typer.Exit(EXIT_CODES[comparison["status"]])
