"""The commands that read and write cases without solving them."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stochplan.cli import common
from stochplan.cli.common import app, overrides_from, print_facts
from stochplan.jobs.api import with_shortcuts

if TYPE_CHECKING:
    from stochplan.case.schema import Case


def _load(case: str, settings: list[str] | None, scenarios: str | None = None) -> "Case":
    from stochplan.jobs.running.loading import load_case

    return load_case(case, with_shortcuts(overrides_from(settings), scenarios=scenarios))


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    example: Annotated[
        str, typer.Option("--example", metavar="NAME", help="The bundled case to start from.")
    ] = "joint",
    as_json: common.Json = False,
) -> None:
    """Write a commented case with its data, to edit."""
    from stochplan.jobs.prepare import write_example

    case, *data = write_example(example, folder)
    print_facts({"case": str(case), "data": [str(each) for each in data], "next": f"stochplan check {case}"}, as_json)


@app.command()
def check(case: common.CaseArgument, settings: common.Settings = None, as_json: common.Json = False) -> None:
    """Validate a case, and say what was understood."""
    loaded = _load(case, settings)
    from stochplan.jobs.prepare import describe_case

    print_facts(describe_case(loaded), as_json)


@app.command()
def scenarios(
    case: common.CaseArgument,
    out: common.Out,
    scenarios: common.ScenarioCount = None,
    overwrite: common.Overwrite = False,
    settings: common.Settings = None,
    as_json: common.Json = False,
) -> None:
    """Write the scenario set as CSV. For auto, that is the set which the search starts from."""
    from stochplan.jobs.prepare import write_scenarios

    print_facts(write_scenarios(_load(case, settings, scenarios), out, overwrite), as_json)


@app.command()
def export(
    case: common.CaseArgument,
    file: Annotated[Path, typer.Argument(metavar="FILE.mps")],
    scenarios: common.ScenarioCount = None,
    overwrite: common.Overwrite = False,
    settings: common.Settings = None,
    as_json: common.Json = False,
) -> None:
    """Write the extensive form for any solver. Its objective is the cost."""
    from stochplan.jobs.prepare import export_extensive_form

    print_facts(export_extensive_form(_load(case, settings, scenarios), file, overwrite), as_json)
