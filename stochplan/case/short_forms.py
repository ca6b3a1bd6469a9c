"""Short forms as the tables that they stand for, so that an override can set a key inside one."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, get_args, get_origin

import pandas as pd

from stochplan.case.base import SERIES_SOURCES, Series, Table
from stochplan.case.objects import ARRAYS, HOURS_PER_DAY, LISTS, alternatives
from stochplan.case.schema import Case


def as_table(value: Any, key: Sequence[str], set_inside: Collection[str], is_from_python: bool) -> dict[str, Any]:
    """The table for the `value` at `key`, or for its default if that is None.

    A short form gives way where the keys that are `set_inside` it are an alternative to it.
    """
    kinds, default = _schema_at(key)
    if Series in kinds:
        return {} if set(set_inside) & set(SERIES_SOURCES) else _series(value, default, is_from_python)
    if any(get_origin(kind) is dict for kind in kinds):
        if isinstance(value, pd.Series):
            return {str(name): inner for name, inner in value.items()}
        if isinstance(value, LISTS):  # of equal weights
            return dict.fromkeys(map(str, value), 1.0)
    return {"file": value} if isinstance(value, ARRAYS) else {}


def _series(value: Any, default: Any, is_from_python: bool) -> dict[str, Any]:
    if value is None:
        return default.model_dump(exclude_defaults=True) if isinstance(default, Series) else {}
    if isinstance(value, (*ARRAYS, Path)):
        return {"file": value}
    if isinstance(value, LISTS):
        return {"file" if is_from_python and len(value) != HOURS_PER_DAY else "daily": list(value)}
    table = Series.long_form(value)
    return table if isinstance(table, dict) else {"value": value}


def _schema_at(key: Sequence[str]) -> tuple[list[Any], Any]:
    """The types that a key allows, and its default."""
    kinds: list[Any] = [Case]
    default = None
    for name in key:
        tables = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Table)]
        fields = [table.model_fields[name] for table in tables if name in table.model_fields]
        inner = [each.annotation for each in fields] + [get_args(kind)[1] for kind in kinds if get_origin(kind) is dict]
        kinds, default = [kind for each in inner for kind in alternatives(each)], fields[0].default if fields else None
    return kinds, default
