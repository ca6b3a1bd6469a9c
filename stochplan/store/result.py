"""A run's result, as its folder holds it."""

import contextlib
import json
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from stochplan.case.asset_kinds import NOT_BUILT
from stochplan.case.migrations import STORED_CASE_FILE
from stochplan.errors import InputError
from stochplan.store.files import FORMULA_START

RESULT_FORMAT = 1
RESULT_FILE = "result.json"
SWEEP_FORMAT = 1
SWEEP_FILE = "sweep.json"
CASE_FILE = STORED_CASE_FILE
REPORT_FILE = "report.html"
GEOJSON_FILE = "plan.geojson"
COULD_NOT_WRITE = "Could not write"
TEXT_COLUMNS = (
    "future",
    "asset",
    "location",
    "option",
    "bus",
    "branch",
    "from_bus",
    "to_bus",
    "fed_from",
    "element",
    "zone",
)


@dataclass(frozen=True, repr=False)
class StoredResult:
    """A plan, and what is known of it: the content of a run's folder."""

    summary: dict[str, Any]
    """The content of `result.json`."""
    tables: dict[str, pd.DataFrame]
    """Each CSV file, by its name without the ending."""
    folder: Path | None = None

    @property
    def plan(self) -> pd.DataFrame:
        return self.tables["plan"]

    @property
    def built(self) -> pd.DataFrame:
        """The plan without drivers' stops and declared peaks. It has the column `future`, which older files lack."""
        rows = self.plan[~self.plan["asset"].isin(NOT_BUILT)]
        return rows if "future" in rows else rows.assign(future="")

    @property
    def status(self) -> str:
        return str(self.summary["status"])

    @property
    def cost(self) -> float | None:
        return self.summary["cost"]

    @property
    def lower_bound(self) -> float | None:
        return self.summary["lower_bound"]

    @property
    def gap(self) -> float | None:
        return self.summary["gap"]

    @property
    def costs(self) -> pd.Series:
        """The named parts of `cost`."""
        return pd.Series(self.summary["costs"], dtype=float, name="cost")


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / RESULT_FILE
    try:
        summary = json.loads(path.read_text(encoding="utf-8"))
        version = int(summary["format"])
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give the folder of a run.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}: is damaged, or no stochplan result. Run the plan again.") from None
    if version > RESULT_FORMAT:
        raise InputError(f"{path}: has format {version}, which needs a newer stochplan. Upgrade it.")
    if "unwritten" not in summary:  # earlier versions said so only in their warnings
        failures = (text for text in summary.get("warnings", ()) if str(text).startswith(COULD_NOT_WRITE))
        summary["unwritten"] = [text.removeprefix(COULD_NOT_WRITE).partition(":")[0].strip() for text in failures]
    return dict(summary)


def read_result(folder: Path) -> StoredResult:
    summary = read_summary(folder)
    if strays := [name for name in summary["tables"] if Path(str(name)).name != name]:
        raise InputError(f"{folder / RESULT_FILE}: lists the table '{strays[0]}' outside its folder. Remove it.")
    if "horizon" not in summary:
        summary["horizon"] = _stored_horizon(folder)
    return StoredResult(
        summary, {name: read_result_table(folder / f"{name}.csv") for name in summary["tables"]}, folder
    )


def _stored_horizon(folder: Path) -> dict[str, Any] | None:
    """Early results have it only in their case."""
    with contextlib.suppress(OSError, ValueError, KeyError):
        money = tomllib.loads((folder / CASE_FILE).read_text(encoding="utf-8"))["economics"]
        return {key: money[key] for key in ("periods", "years_per_period", "discount_rate", "annualised")}
    return None


def read_result_table(path: Path) -> pd.DataFrame:
    """One of our own CSV files."""
    try:
        table = pd.read_csv(
            path,
            dtype=dict.fromkeys(TEXT_COLUMNS, str),
            keep_default_na=False,
            na_values=[""],
            float_precision="round_trip",
        )
        if "time" in table:
            table["time"] = pd.to_datetime(table["time"], format="ISO8601")
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({error}). Restore it, or run the plan again.") from None
    for name in table.columns:
        if name in TEXT_COLUMNS:
            table[name] = table[name].fillna("")
        if not pd.api.types.is_numeric_dtype(table[name]) and name != "time":
            guarded = (text for text in table[name].unique() if isinstance(text, str) and text[:1] == "'")
            if plain := {text: text[1:] for text in guarded if re.match(FORMULA_START, text[1:])}:
                table[name] = table[name].replace(plain)
    return table
