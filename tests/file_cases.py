"""Helpers for the tests of clocks and file readers. All their data are synthetic."""

from pathlib import Path

import pandas as pd

from stochplan.case.files import load_case
from stochplan.case.schema import Case
from stochplan.inputs.study import Inputs
from stochplan.model.assemble import build_model

FILES = Path(__file__).parent / "fixtures" / "files"
HOUR = pd.Timedelta(hours=1)
STATIONS = {"sites": ["B2"], "chargers": {"ac": {"rating_kw": 11, "cost": 1000}}}


def write(folder, lines, name="file.csv"):
    (folder / name).write_text("\n".join(map(str, lines)) + "\n", encoding="utf-8")
    return folder / name


def rows(*columns):
    return [",".join(map(str, cells)) for cells in zip(*columns, strict=True)]


def inputs_of(**tables):
    return Inputs(Case.model_validate({"format": 1, "grid": {"source": "example:four_bus"}} | tables))


def hours_of(inputs):
    """What `scenario_hours.csv` holds, and the warnings."""
    return build_model(inputs).data, inputs.warnings


def hours_of_file(case, **overrides):
    """The same for a case among the fixtures. `__` stands for a dot in a key."""
    changes = {key.replace("__", "."): str(to) if isinstance(to, Path) else to for key, to in overrides.items()}
    return hours_of(Inputs(load_case(FILES / case, changes)))


def busy_hours(values):
    """The hours of the day with any value."""
    return sorted(set(values.index.hour[values > 1e-6]))


def says(warnings, *words):
    return any(all(word in warning for word in words) for warning in warnings)
