"""Loading a case that may hold Python objects."""

from collections.abc import Mapping
from datetime import timezone
from pathlib import Path
from typing import Any

import pandas as pd

from scenario_gen.reading.clocks import standard_offset
from stochplan.case import files
from stochplan.case.held import HeldFile, errors_naming_keys
from stochplan.case.object_files import hourly_file
from stochplan.case.objects import without_objects
from stochplan.case.schema import Case

# Series without times start here until the study's hours are known. A load without times makes this their start.
PROVISIONAL_START = pd.Timestamp("2023-01-01")


def load_case(source: files.CaseSource, overrides: Mapping[str, Any] | None = None) -> Case:
    """Read and validate a case file, `example:NAME` or a dict like a case file, or change a case.

    `overrides` maps dotted keys to values. The value None removes a key or a table. In a dict and in `overrides`,
    a pandapower net, a Series, a DataFrame or an array can stand wherever a file can. The case keeps a copy of each.
    Values without times count from the study's first hour, but 24 of them are the hours of every day.
    """

    def is_from_python(key: str) -> bool:
        overridden = (each.replace('"', "") for each in overrides or ())
        return isinstance(source, Mapping) or any(f"{key}.".startswith(f"{each}.") for each in overridden)

    with errors_naming_keys():
        case = files.load_case(source, overrides, lambda raw: without_objects(raw, PROVISIONAL_START, is_from_python))
        if case is source or not any(map(_is_unstamped, case.files)):
            return case
        if isinstance(source, Case):  # its load may be stamped for a start that the overrides have removed
            case = _counted_from(case, PROVISIONAL_START)
        return _counted_from(case, _first_hour(case))


def _is_unstamped(path: Path) -> bool:
    return isinstance(path, HeldFile) and path.unstamped is not None


def _first_hour(case: Case) -> pd.Timestamp:
    """With its offset from UTC if the study has a zone, so that no clock change skips or repeats a value."""
    from stochplan.inputs.study import Inputs

    inputs = Inputs(case)
    first, zone = inputs.calendar[0], inputs.zone
    return first.tz_localize(timezone(standard_offset(zone, first.year))) if zone else first


def _counted_from(case: Case, first_hour: pd.Timestamp) -> Case:
    stamped: dict[Path, Path] = {
        path: hourly_file(path.unstamped, path.stem, first_hour)
        for path in case.files
        if isinstance(path, HeldFile) and _is_unstamped(path)
    }
    return files.load_case(files.case_content(case, lambda path: stamped.get(path, path)))
