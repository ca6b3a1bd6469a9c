"""Python objects in a case, turned into what a case file would have in their place.

The schema says what an object means: an array is a series where a `Series` is expected, a list of buses where
`Sites` are, a table where a `File` is, and a plain list anywhere else.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from datetime import tzinfo
from pathlib import Path
from typing import Any, get_args, get_origin

import numpy as np
import pandas as pd

from stochplan.case.base import Series, Sites, Table
from stochplan.case.held import HeldFile
from stochplan.case.object_files import (
    as_series_table,
    as_table,
    grid_folder,
    has_times,
    hourly_file,
    is_net,
    net_file,
    table_file,
    zone_name,
)
from stochplan.case.schema import Case

ARRAYS = (pd.DataFrame, pd.Series, pd.Index, np.ndarray)
LISTS = (list, tuple, range)
GRID_TABLES = {"buses", "lines"}
HOURS_PER_DAY = 24
MOST_KEYS_IN_A_NAME = 3


def without_objects(
    content: dict[str, Any], first_hour: pd.Timestamp, is_from_python: Callable[[str], bool]
) -> dict[str, Any]:
    """The content of a case with held files and plain values in place of its objects.

    Series without times count from `first_hour`. A list is such a series only at a key that `is_from_python`:
    in a case file, a list of 23 is a slip.
    """
    return dict(_Converter(content, first_hour, is_from_python).convert(content, [Case], ""))


class _Converter:
    def __init__(self, content: dict[str, Any], first_hour: pd.Timestamp, is_from_python: Callable[[str], bool]):
        self._first_hour, self._is_from_python = first_hour, is_from_python
        self._keys_of_object: dict[int, list[str]] = defaultdict(list)
        self._files: dict[tuple[int, bool], HeldFile] = {}
        for key, value in _objects_in(content, ""):
            self._keys_of_object[id(value)].append(key.removesuffix(".file"))

    def convert(self, value: Any, annotations: list[Any], key: str) -> Any:
        """`annotations` are the types that the schema allows at `key`."""
        kinds = [kind for each in annotations for kind in alternatives(each)]
        if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
            return value.item()
        if is_net(value):
            return net_file(value, key)
        if Series in kinds and isinstance(value, (*ARRAYS, *LISTS, Path)):
            value = {"file": value} if self._is_data(value, key) or isinstance(value, Path) else value
        elif Sites in kinds and isinstance(value, pd.DataFrame | Path):
            value = {"file": value}
        elif isinstance(value, pd.Series) and any(get_origin(kind) is dict for kind in kinds):
            value = value.to_dict()
        if isinstance(value, Mapping):
            return self._mapping(dict(value), kinds, key)
        if isinstance(value, pd.DataFrame) or (isinstance(value, ARRAYS) and Path in kinds):
            return self._file(value, key, is_series=False)
        if isinstance(value, ARRAYS + LISTS):
            inner = [each for kind in kinds if get_origin(kind) in (tuple, list) for each in get_args(kind)]
            return [self.convert(each, inner, f"{key}.{at}") for at, each in enumerate(value)]
        return str(value) if isinstance(value, tzinfo) else value

    def _mapping(self, values: dict[Any, Any], kinds: list[Any], key: str) -> Any:
        if set(values) == GRID_TABLES and all(isinstance(each, pd.DataFrame) for each in values.values()):
            return grid_folder(values, key)
        tables = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Table)]
        source = values.get("file")
        if Sites in kinds and isinstance(source, ARRAYS + LISTS) and not isinstance(source, pd.DataFrame):
            values["buses"] = values.pop("file")
        elif self._is_data(source, f"{key}.file") and any("file" in table.model_fields for table in tables):
            values = self._with_file(values, tables, key)
        converted = {}
        for name, value in values.items():
            name = name.item() if isinstance(name, np.generic) else name
            inner = [table.model_fields[name].annotation for table in tables if name in table.model_fields]
            inner += [get_args(kind)[1] for kind in kinds if get_origin(kind) is dict]
            converted[name] = self.convert(value, inner, f"{key}.{name}".lstrip("."))
        return converted

    def _with_file(self, values: dict[str, Any], tables: list[type[Table]], key: str) -> dict[str, Any]:
        """A table of the case whose `file` is an object, with the keys beside it that the object settles."""
        source, is_series = values["file"], Series in tables
        if is_series and len(source) == HOURS_PER_DAY and not has_times(table := as_series_table(source, key)):
            column = str(values.get("column", table.columns[0] if table.shape[1] == 1 else None))
            if column in table:
                rest = {name: value for name, value in values.items() if name not in ("file", "column")}
                return rest | {"daily": table[column].tolist()}
        if any("timezone" in table.model_fields for table in tables) and (zone := zone_name(as_table(source, key))):
            values = {"timezone": zone} | values
        return values | {"file": self._file(source, key, is_series)}

    def _file(self, source: Any, key: str, is_series: bool) -> HeldFile:
        """One file for an object, however many keys take a column of it."""
        if (id(source), is_series) not in self._files:
            keys = self._keys_of_object.get(id(source), [key])
            name = "+".join(keys[:MOST_KEYS_IN_A_NAME]) + "+others" * (len(keys) > MOST_KEYS_IN_A_NAME)
            table = as_series_table(source, key) if is_series else as_table(source, key)
            is_unstamped = is_series and not has_times(table)
            file = hourly_file(table, name, self._first_hour) if is_unstamped else table_file(table, name)
            self._files[id(source), is_series] = file
        return self._files[id(source), is_series]

    def _is_data(self, value: Any, key: str) -> bool:
        return isinstance(value, ARRAYS) or (isinstance(value, LISTS) and self._is_from_python(key))


def alternatives(annotation: Any) -> Iterator[Any]:
    """The types in a union, without their annotations."""
    if get_origin(annotation) in (None, dict, tuple, list):
        yield annotation
    else:
        for inner in get_args(annotation):
            yield from alternatives(inner)


def _objects_in(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, ARRAYS):
        yield key, value
    elif isinstance(value, Mapping) and not is_net(value):
        for name, inner in value.items():
            yield from _objects_in(inner, f"{key}.{name}".lstrip("."))
