"""What the commands share: options, output and exit codes."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from stochplan.case.settings import parse_settings
from stochplan.parallel.environment import is_first_rank

EXIT_CODES = {"solved": 0, "evaluated": 0, "stopped": 3, "infeasible": 4}

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

CaseArgument = Annotated[str, typer.Argument(metavar="CASE", help="A TOML file, or example:NAME.")]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the results.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the case; repeatable.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on stdout.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what this command wrote there before.")]
Ranks = Annotated[int | None, typer.Option("--ranks", metavar="N", help="Start this many MPI ranks.")]
Method = Annotated[
    str | None,
    typer.Option("--method", metavar="ph|benders|ef", help="The algorithm; ph unless the case says otherwise."),
]
ScenarioCount = Annotated[
    str | None,
    typer.Option("--scenarios", metavar="N|all|auto|typical_days", help="auto unless the case says otherwise."),
]
Gap = Annotated[
    float | None, typer.Option("--gap", help="The relative gap to reach; 0.005 unless the case says otherwise.")
]
InvestmentGap = Annotated[
    float | None,
    typer.Option("--investment-gap", help="The gap to reach as a share of the investment; 0.01 unless --gap is given."),
]
Solver = Annotated[
    str | None,
    typer.Option("--solver", metavar="NAME", help="A Pyomo solver for the extensive form, in place of HiGHS."),
]
TimeLimit = Annotated[
    float | None, typer.Option("--time-limit", metavar="S", help="Stop after so many seconds, and save the best plan.")
]


def _print_version(asked: bool) -> None:
    if asked:
        from stochplan.identity import VERSION, code_hash

        print(f"stochplan {VERSION} (code {code_hash()})")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Plan EV charging, renewables and grid upgrades under uncertainty."""


def overrides_from(settings: list[str] | None) -> dict[str, Any]:
    return parse_settings(settings or [])


def print_json(content: Any) -> None:
    from stochplan.store.files import json_text

    print(json_text(content), end="")


def print_facts(facts: dict[str, Any], as_json: bool) -> None:
    """One JSON object, or one line for each fact and the warnings on stderr."""
    if as_json:
        print_json(facts)
        return
    for key, value in facts.items():
        if key == "warnings":
            for warning in value:
                print(f"warning: {warning}", file=sys.stderr)
        elif isinstance(value, dict):
            print(f"{key}:{'' if value else ' none'}")
            for name, inner in value.items():
                print(f"  {name}: {_text(inner)}")
        else:
            print(f"{key}: {_text(value)}")


def complain(status: str, problems: list[str]) -> None:
    if not is_first_rank():
        return
    for problem in problems:
        print(f"error: {problem}", file=sys.stderr)
    if "--json" in sys.argv:
        print_json({"status": status, "errors": problems})


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_text(inner)}" for key, inner in value.items())
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1e4 else f"{round(value, 9) + 0.0:.6g}"
    return "-" if value is None else str(value)
