"""pandapower's files and named networks as plain rows.

Importing pandapower takes seconds, so JSON of its current format is read without it. Nothing that a file names
is imported: pandapower only converts tables that are already read.
"""

import inspect
import json
import logging
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from scenario_gen.reading.text import check_file, read_text
from stochplan.errors import InputError, suggest
from stochplan.grid.formats.pandapower_document import Document
from stochplan.grid.formats.pandapower_objects import plain_data, refuse_objects_as_tables, without_objects

Row = dict[str, Any]
"""The cells that have a value."""


@dataclass(frozen=True)
class Net:
    tables: dict[str, dict[Any, Row]]
    """The rows of each table, by index."""
    frequency_hz: float
    entries: Callable[[], dict[str, Any]]
    """Gives all that the net holds, in the form of pandapower's current JSON. Objects in it stay text."""
    options: dict[str, Any] = field(default_factory=dict)
    """Those of the power flow that are saved with the net."""
    profiles: dict[str, pd.DataFrame] = field(default_factory=dict)
    """SimBench's, by table."""

    def in_service(self, kind: str) -> dict[Any, Row]:
        return {index: row for index, row in self.tables.get(kind, {}).items() if row.get("in_service", True)}


def plain_net(net: Mapping[str, Any]) -> Net:
    """The rows of a pandapowerNet."""
    tables = {
        kind: _rows(table.astype(object).where(table.notna(), None).to_dict("split"))
        for kind, table in net.items()
        if isinstance(table, pd.DataFrame) and not kind.startswith(("res_", "_"))
    }
    options, profiles = _entries(net.get("user_pf_options")), _profiles(net.get("profiles"))
    return Net(tables, float(net["f_hz"]), partial(_as_json, net), options, profiles)


def _as_json(net: Mapping[str, Any]) -> dict[str, Any]:
    from pandapower.io_utils import PPJSONEncoder

    with warnings.catch_warnings(action="ignore"):
        return dict(json.loads(json.dumps(net, cls=PPJSONEncoder))["_object"])


def read_json_net(path: Path) -> Net:
    text = read_text(path)
    try:
        content = json.loads(text)
        entries = content.get("_object", content) if isinstance(content, dict) else None
        entries = json.loads(entries) if isinstance(entries, str) else entries  # as pandapower 2.0 saved it
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON ({error}). Save it again with pandapower.to_json.") from None
    if not (isinstance(entries, dict) and "bus" in entries):
        raise InputError(f"{path}: holds no pandapower network. Save one with pandapower.to_json.")
    refuse_objects_as_tables(str(path), entries)
    is_current = str(entries.get("format_version")).startswith("3.")
    return _load(str(path), lambda: _current_format(entries) if is_current else _older_format(entries))


def read_excel_net(path: Path) -> Net:
    check_file(path)
    return _load(str(path), lambda: _workbook(path))


def named_net(name: str) -> Net:
    """A network of `pandapower.networks`, with its default arguments."""
    if bundled := _bundled_net(name):
        return bundled
    import pandapower.networks

    makers = {
        key: maker
        for key, maker in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if maker.__module__.startswith("pandapower.networks") and not key.startswith(("_", "get_", "sorted_"))
    }
    if name not in makers:
        raise InputError(f"pandapower:{name}: pandapower has no such network. {suggest(name, makers)}")
    try:
        inspect.signature(makers[name]).bind()
    except TypeError as error:
        raise InputError(
            f"pandapower:{name}: is {error}. Build it in Python, save it with pandapower.to_json, and give that file."
        ) from None
    return _load(f"pandapower:{name}", lambda: plain_net(makers[name]()))


def _bundled_net(name: str) -> Net | None:
    """The networks of our examples, straight from pandapower's files. A test holds them equal to its own."""
    files = {"case33bw": "power_system_test_case_jsons/case33bw.json", "mv_oberrhein": "mv_oberrhein.json"}
    package = find_spec("pandapower")
    if name not in files or not package or not package.origin:
        return None
    path = Path(package.origin).parent / "networks" / files[name]
    if not path.is_file():
        return None
    net = read_json_net(path)
    if name != "mv_oberrhein":
        return net
    document = Document(net.entries())  # its default scenario is "load"
    for kind, scaling in (("load", 0.6), ("sgen", 0.0)):
        for index in net.tables[kind]:
            document.update(kind, index, {"scaling": scaling})
    for index, position in zip(net.tables["trafo"], (-2, -3), strict=True):
        document.update("trafo", index, {"tap_pos": position})
    return _current_format(document.entries())


def _load(label: str, load: Callable[[], Net]) -> Net:
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            return load()
    except Exception as error:  # pandapower raises anything at a damaged file
        raise InputError(
            f"{label}: cannot be read as a pandapower network ({error!r}). Save it again with pandapower.to_json."
        ) from None
    finally:
        logger.setLevel(level)


def _workbook(path: Path) -> Net:
    """The steps of `pandapower.from_excel`, on sheets that name no object."""
    from pandapower.convert_format import convert_format
    from pandapower.file_io import _from_excel_old
    from pandapower.io_utils import from_dict_of_dfs

    sheets = pd.read_excel(path, sheet_name=None, index_col=0, engine="openpyxl")
    sheets = {name: without_objects(sheet) for name, sheet in sheets.items()}
    # pandapower 3 fails at the sheets in which earlier versions kept coordinates.
    points, _ = sheets.pop("bus_geodata", pd.DataFrame()), sheets.pop("line_geodata", None)
    if "dtypes" in sheets:
        sheets["dtypes"] = sheets["dtypes"][sheets["dtypes"]["element"].isin(sheets)]
    is_old = "parameter" in sheets.get("parameters", ())
    net = convert_format(_from_excel_old(sheets) if is_old else from_dict_of_dfs(sheets))
    if len(points):
        places = {bus: [float(point["x"]), float(point["y"])] for bus, point in points.iterrows()}
        net.bus["geo"] = [
            json.dumps({"coordinates": places[bus], "type": "Point"}) if bus in places else None
            for bus in net.bus.index
        ]
    return plain_net(net)


def _older_format(entries: dict[str, Any]) -> Net:
    from pandapower.convert_format import convert_format
    from pandapower.file_io import from_json_dict

    return plain_net(convert_format(from_json_dict({key: plain_data(entry) for key, entry in entries.items()})))


def _current_format(content: dict[str, Any]) -> Net:
    tables = {
        kind: _rows(json.loads(table["_object"]))
        for kind, table in content.items()
        if isinstance(table, dict)
        and table.get("_class") == "DataFrame"
        and table.get("orient") == "split"
        and not (kind.startswith("res_") or table.get("is_multiindex") or table.get("is_multicolumn"))
    }
    frequency = content.get("f_hz", 50.0)
    frequency_hz = float(frequency["_object"] if isinstance(frequency, dict) else frequency)
    options, profiles = (plain_data(content.get(key)) for key in ("user_pf_options", "profiles"))
    return Net(tables, frequency_hz, content.copy, _entries(options), _profiles(profiles))


def _entries(value: Any) -> dict[str, Any]:
    return dict(value) if isinstance(value, Mapping) else {}


def _profiles(value: Any) -> dict[str, pd.DataFrame]:
    return {name: table for name, table in _entries(value).items() if isinstance(table, pd.DataFrame)}


def _rows(split: dict[str, Any]) -> dict[Any, Row]:
    rows = {
        index: {
            column: cell
            for column, cell in zip(split["columns"], cells, strict=True)
            if cell is not None and not (isinstance(cell, float) and math.isnan(cell))
        }
        for index, cells in zip(split["index"], split["data"], strict=False)
    }
    return dict(sorted(rows.items())) if all(isinstance(index, int) for index in rows) else rows
