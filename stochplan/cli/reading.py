"""The commands that show how a grid or a series is read."""

from pathlib import Path
from typing import Annotated, Any

import typer

from stochplan.cli import common
from stochplan.cli.common import app, print_facts


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


@app.command()
def grid(
    source: Annotated[
        str, typer.Argument(metavar="SOURCE", help="A file, a folder of tables, pandapower:NAME or simbench:CODE.")
    ],
    as_json: common.Json = False,
) -> None:
    """Read a grid, and solve its base case in AC."""
    from stochplan.grid.sources import read_grid
    from stochplan.grid.summary import describe_grid

    print_facts(describe_grid(read_grid(source)), as_json)


@app.command()
def series(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A CSV or xlsx file with a time column.")],
    column: Annotated[str | None, _option("C", "The column of values, or the first words of its name.")] = None,
    where: Annotated[list[str] | None, _option("K=V", "Keep the rows with V in column K; repeatable.")] = None,
    timezone: Annotated[str | None, _option("Z", "The zone of stamps that name none, such as Europe/Paris.")] = None,
    time_column: Annotated[str | None, _option("C", "The column of stamps; by default the first.")] = None,
    sheet: Annotated[str | None, _option("NAME", "The sheet of a workbook.")] = None,
    decimal: Annotated[str | None, _option(".|,", "The decimal mark, where the file leaves it open.")] = None,
    date_order: Annotated[str | None, _option("dmy|mdy|ymd", "The order of dates such as 01/02/2024.")] = None,
    encoding: Annotated[str | None, _option("NAME", "A legacy code page, such as cp1250.")] = None,
    stamps: Annotated[str | None, _option("start|end", "Which end of its step a stamp marks.")] = None,
    fill_gaps: Annotated[str | None, _option("HOW", "interpolate, previous_day or zero.")] = None,
    clock: Annotated[str | None, _option("wall|standard", "Whether the stamps follow summer time.")] = None,
    meter_readings: Annotated[
        bool | None,
        typer.Option("--meter-readings/--no-meter-readings", help="Whether the values are a running total."),
    ] = None,
    as_json: common.Json = False,
) -> None:
    """Read a series as hourly means, and say what was understood."""
    from scenario_gen.reading.series import read_series
    from stochplan.errors import InputError

    for condition in where or ():
        if "=" not in condition:
            raise InputError(f"--where {condition}: write it as COLUMN=VALUE, such as region=north.")
    conditions = dict(condition.split("=", 1) for condition in where or ())
    if len(conditions) < len(where or ()):
        raise InputError("--where: a column is named twice. Give each one value.")
    values = read_series(
        file,
        column,
        where=conditions,
        timezone=timezone,
        time_column=time_column,
        sheet=sheet,
        decimal=decimal,
        date_order=date_order,
        encoding=encoding,
        stamps=stamps,
        fill_gaps=fill_gaps,
        clock=clock,
        meter_readings=meter_readings,
    )
    facts = {
        "column": values.name,
        "hours": len(values),
        "mean": float(values.mean()),
        "min": float(values.min()),
        "max": float(values.max()),
        "first": values.index[0].isoformat(),
        "last": values.index[-1].isoformat(),
        "timezone": values.index.tz and str(values.index.tz),
        "warnings": values.attrs["warnings"],
    }
    print_facts(facts, as_json)
