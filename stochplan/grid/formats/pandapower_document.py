"""A net in pandapower's JSON, edited row by row. What is not edited stays as it is, and nothing is imported."""

import json
from dataclasses import dataclass
from typing import Any

TEXT = (
    "name",
    "type",
    "zone",
    "geo",
    "std_type",
    "et",
    "tap_side",
    "tap_changer_type",
    "tap2_side",
    "tap2_changer_type",
)


@dataclass
class _Table:
    dtypes: dict[str, str]
    """By column, in their order."""
    rows: dict[Any, dict[str, Any]]
    next_index: int


class Document:
    """`entries` are the net's tables and settings by name, as parsed JSON."""

    def __init__(self, entries: dict[str, Any]) -> None:
        self._entries, self._tables = entries, dict[str, _Table]()

    def row(self, kind: str, index: Any) -> dict[str, Any]:
        """The cells that have a value."""
        return {column: cell for column, cell in self._table(kind).rows[index].items() if cell is not None}

    def update(self, kind: str, index: Any, cells: dict[str, Any]) -> None:
        table = self._table(kind)
        for column, cell in cells.items():
            dtype = table.dtypes.setdefault(column, _dtype(column, cell))
            if isinstance(cell, str) and not dtype.startswith(("object", "str")):
                table.dtypes[column] = "object"
            elif isinstance(cell, float) and "int" in dtype.lower() and not cell.is_integer():
                table.dtypes[column] = "float64"
        table.rows[index].update(cells)

    def add(self, kind: str, cells: dict[str, Any]) -> int:
        """A new row, after the highest index. Returns its own."""
        table = self._table(kind)
        index, table.next_index = table.next_index, table.next_index + 1
        table.rows[index] = {}
        self.update(kind, index, cells)
        return index

    def entries(self) -> dict[str, Any]:
        marks = {"_module": "pandas.core.frame", "_class": "DataFrame", "orient": "split"}
        edited = {kind: self._entries.get(kind, marks) | _frame(table) for kind, table in self._tables.items()}
        return self._entries | edited

    def text(self) -> str:
        """For `pandapower.from_json`."""
        net = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": self.entries()}
        return json.dumps(net, indent=2) + "\n"

    def _table(self, kind: str) -> _Table:
        if kind not in self._tables:
            frame = self._entries.get(kind, {"_object": '{"columns": [], "index": [], "data": []}'})
            split, known = json.loads(frame["_object"]), frame.get("dtype") or {}
            rows = {
                index: dict(zip(split["columns"], cells, strict=True))
                for index, cells in zip(split["index"], split["data"], strict=False)
            }
            dtypes = {column: known.get(column, "object") for column in split["columns"]}
            self._tables[kind] = _Table(dtypes, rows, max(rows, default=-1) + 1)
        return self._tables[kind]


def _frame(table: _Table) -> dict[str, Any]:
    """NumPy's whole numbers and booleans cannot be empty, so an empty cell turns them into floats, and false."""
    dtypes = {
        column: "float64"
        if dtype.startswith(("int", "uint")) and any(row.get(column) is None for row in table.rows.values())
        else dtype
        for column, dtype in table.dtypes.items()
    }
    data = [
        [bool(row.get(column)) if dtype == "bool" else row.get(column) for column, dtype in dtypes.items()]
        for row in table.rows.values()
    ]
    return {"_object": json.dumps({"columns": list(dtypes), "index": list(table.rows), "data": data}), "dtype": dtypes}


def _dtype(column: str, cell: Any) -> str:
    if column in TEXT or isinstance(cell, str):
        return "object"
    if column.endswith("bus") or column in ("parallel", "element"):
        return "uint32"
    return "bool" if isinstance(cell, bool) else "float64"
