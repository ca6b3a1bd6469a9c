"""The tables of a folder that PyPSA, ding0 or eDisGo wrote, as plain rows and series."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from scenario_gen.reading.tables import Table, read_table
from scenario_gen.reading.text import read_text
from stochplan.errors import InputError
from stochplan.grid.formats.from_tables import NO, YES

Row = dict[str, Any]
"""The cells that have a value, and the row's `place` in its file."""

_BRANCH = "r x g b s_nom s_nom_opt s_max_pu num_parallel"
_PLANT = "p_set q_set sign p_nom p_nom_opt p_max_pu"
# By table: its columns of numbers.
NUMBERS = {
    "buses": "v_nom x y v_mag_pu_set v_mag_pu_min v_mag_pu_max",
    "lines": f"{_BRANCH} length",
    "transformers": f"{_BRANCH} r_pu x_pu tap_ratio tap_side tap_position phase_shift",
    "transformers_hvmv": "s_nom",
    "loads": "p_set q_set sign peak_load",
    "generators": _PLANT,
    "storage_units": _PLANT,
    "shunt_impedances": "g b sign",
    "line_types": "f_nom r_per_length x_per_length c_per_length i_nom",
    "transformer_types": "s_nom vsc vscr pfe i0 phase_shift tap_side tap_neutral tap_step",
    "links": "",
    "stores": "",
    "processes": "",
}
TEXTS = ("bus", "bus0", "bus1", "type", "control", "model", "carrier")
SWITCHES = ("active", "s_nom_extendable", "p_nom_extendable")
SERIES = (
    *("loads-p_set", "loads-q_set", "generators-p_set", "generators-q_set", "generators-p_max_pu"),
    *("storage_units-p_set", "storage_units-q_set"),
)
REFUSED_SERIES = ("buses-v_mag_pu_set", "lines-s_max_pu", "transformers-s_max_pu", "transformers-phase_shift")
# Snapshots that are only numbered are the hours from here.
FIRST_HOUR = pd.Timestamp("2023-01-01")
HOUR = pd.Timedelta(hours=1)


def pypsa_files(path: Path) -> dict[str, Path]:
    """The files that are read, by table, `buses` first. Empty unless `path` is such a folder or its buses.csv."""
    folder = path if path.is_dir() else path.parent
    for each in (folder, folder / "topology"):  # eDisGo keeps the grid in a subfolder
        present = {file.name.lower(): file for file in sorted(each.iterdir())} if each.is_dir() else {}
        if "buses.csv" in present:
            is_pypsa = re.search(r"(?i)\bv_nom\b", read_text(present["buses.csv"])[:10_000])
            names = (*NUMBERS, "snapshots", *SERIES, *REFUSED_SERIES) if is_pypsa else ()
            return {name: present[f"{name}.csv"] for name in names if f"{name}.csv" in present}
    return {}


def read_rows(files: dict[str, Path], kind: str, with_inactive: bool = False) -> dict[str, Row]:
    """The components of one kind, by name."""
    if kind not in files or len(read_text(files[kind]).strip().splitlines()) < 2:
        return {}
    required = {"buses": ("v_nom",), "line_types": ("r_per_length",), "transformer_types": ("vsc",)}
    has_two_ends = kind.startswith(("lines", "transformers", "links", "processes"))
    table = read_table(
        files[kind], required.get(kind, ("bus0", "bus1") if has_two_ends else ("bus",)), has_comments=False
    )
    # PyPSA takes the first column as the names, whatever its header.
    names = table.text("name") if table.has("name") else list(table.cells[0])
    columns: dict[str, Any] = {key: table.text(key) for key in TEXTS if table.has(key)}
    columns |= {key: table.numbers(key, allow_empty=True).tolist() for key in NUMBERS[kind].split() if table.has(key)}
    columns |= {key: _switches(table, key) for key in SWITCHES if table.has(key)}
    rows: dict[str, Row] = {}
    for at, name in enumerate(names):
        if not name or name in rows:
            raise InputError(f"{table.place(at)}: the name '{name}' is empty or taken. Give each row its own.")
        cells = {key: values[at] for key, values in columns.items() if values[at] != "" and values[at] == values[at]}
        rows[name] = cells | {"place": table.place(at)}
    return {name: row for name, row in rows.items() if with_inactive or row.get("active", True)}


def _switches(table: Table, key: str) -> list[bool | str]:
    cells = [cell.casefold() for cell in table.text(key)]
    for at, cell in enumerate(cells):
        if cell not in YES + NO:
            raise InputError(f"{table.place(at)}: {key} is '{cell}'. Write True or False.")
    return [cell and cell in YES for cell in cells]


def read_series(files: dict[str, Path]) -> dict[str, pd.DataFrame]:
    """By table, such as `loads-p_set`: the hourly means of each component that has a series."""
    if refused := [name for name in REFUSED_SERIES if name in files]:
        raise InputError(
            f"{files[refused[0]]}: this series is not modelled. Give one value in its table, and remove it."
        )
    found = {}
    for name in (name for name in SERIES if name in files):
        values, stamps = _own_csv(files[name]), _stamps(files, files[name])
        is_whole = len(values) == len(stamps) and all(map(pd.api.types.is_numeric_dtype, values.dtypes))
        if not (is_whole and np.isfinite(values.to_numpy(dtype=float)).all()):
            raise InputError(
                f"{files[name]}: needs a number for each component and snapshot. Export the network again."
            )
        found[name] = values.set_axis(stamps).resample("h").mean()
    return found


def _stamps(files: dict[str, Path], series: Path) -> pd.DatetimeIndex:
    if "snapshots" not in files:
        raise InputError(f"{series}: needs snapshots.csv beside it. Export the network again.")
    table = _own_csv(files["snapshots"]).reset_index()
    labels = next((table[name] for name in ("timestep", "snapshot", "name") if name in table), table.iloc[:, 0])
    if len(labels) == 1 or pd.api.types.is_numeric_dtype(labels):
        labels = pd.Series(pd.date_range(FIRST_HOUR, periods=len(labels), freq="h"))
    stamps = pd.DatetimeIndex(pd.to_datetime(labels, format="ISO8601", errors="coerce"))
    steps = set(stamps[1:] - stamps[:-1]) or {HOUR}
    weights = table["objective"] if "objective" in table else table.get("weightings", pd.Series([1.0]))
    if stamps.hasnans or len(steps) > 1 or not pd.Timedelta(0) < min(steps) <= HOUR or weights.nunique() > 1:
        raise InputError(
            f"{files['snapshots']}: the snapshots must be times like 2024-01-31 13:00, at even steps of at most an "
            "hour and of equal weight. Export such a network, or remove its series and give the case profiles."
        )
    return stamps


def _own_csv(path: Path) -> pd.DataFrame:
    """A table that only PyPSA writes, read as PyPSA does."""
    try:
        return pd.read_csv(path, index_col=0, float_precision="round_trip")
    except ValueError as error:
        raise InputError(f"{path}: cannot be read ({error}). Export the network again.") from None
