"""The Python objects in pandapower's files, read as plain data.

A file marks an object with `_module` and `_class`, and pandapower's reader imports that module before it checks it.
So no mark ever reaches that reader: tables and numbers are built here, and any other object stays inert.
"""

import io
import json
import re
from typing import Any

import pandas as pd

from stochplan.errors import InputError

PLAIN_DTYPE = re.compile(r"(u?int|float)\d+|bool(ean)?|object|str(ing)?", re.IGNORECASE)
NUMBER_CLASS = re.compile(r"(u?int|float)\d*")
# Tables without which, in silence, the grid would be another one.
ESSENTIAL_TABLES = ("bus", "line", "trafo", "trafo3w", "switch", "ext_grid", "load", "sgen", "gen")


class _Inert(dict[str, Any]):
    """An object in a table's cell, such as a controller, as its JSON. pandapower's conversion wants a `__dict__`."""


def is_marked(value: Any) -> bool:
    return isinstance(value, dict) and "_module" in value and "_class" in value


def refuse_objects_as_tables(label: str, entries: dict[str, Any]) -> None:
    for kind in ESSENTIAL_TABLES:
        if is_marked(entry := entries.get(kind, {})) and entry["_class"] not in ("DataFrame", "GeoDataFrame"):
            raise InputError(
                f"{label}: '{kind}' is no table, but names the Python object {entry['_module']}.{entry['_class']}, "
                "which is not loaded. Save the grid again with pandapower.to_json."
            )


def plain_data(value: Any) -> Any:
    """Parsed JSON with its tables as DataFrames and its NumPy values as Python's. Other objects become None."""
    if isinstance(value, list):
        return [plain_data(each) for each in value]
    if not is_marked(value):
        return {key: plain_data(each) for key, each in value.items()} if isinstance(value, dict) else value
    kind, content = str(value["_class"]), value.get("_object")
    if kind == "DataFrame":
        return _table(value)
    if kind == "GeoDataFrame":
        features = json.loads(value["_object"])["features"]
        return pd.DataFrame([each["properties"] for each in features], [int(each["id"]) for each in features])
    if NUMBER_CLASS.fullmatch(kind):
        return (float if kind.startswith("float") else int)(value["_object"])
    if kind in ("bool", "bool_"):
        return content in (True, "true")
    return plain_data(content) if isinstance(content, list) else None


def without_objects(sheet: pd.DataFrame) -> pd.DataFrame:
    """A workbook's sheet, with JSON's null in each cell that marks an object."""

    def inert(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        unescaped = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), cell)
        return "null" if '"_module"' in unescaped else cell

    return sheet.apply(lambda column: column if pd.api.types.is_numeric_dtype(column) else column.map(inert))


def _table(marked: dict[str, Any]) -> pd.DataFrame:
    dtypes = marked["dtype"] if isinstance(marked.get("dtype"), dict) else {}
    table = pd.read_json(
        io.StringIO(marked["_object"]),
        orient=marked.get("orient"),
        dtype={column: name for column, name in dtypes.items() if PLAIN_DTYPE.fullmatch(name)} or True,
        precise_float=True,
        convert_axes=False,
    )
    for name, column in table.select_dtypes(object).items():
        if any(map(is_marked, column)):
            table[name] = [_Inert(cell) if is_marked(cell) else cell for cell in column]
    is_numbered = all(str(label).isdecimal() for label in table.index)
    return table.set_axis(table.index.astype("int64")) if is_numbered else table
