"""pandas tables and pandapower nets as the files that our readers take back exactly."""

import copy
import re
from datetime import date, time, tzinfo
from typing import Any

import numpy as np
import pandas as pd

from stochplan.case.held import HeldFile, file_stem, hold
from stochplan.errors import InputError

# Columns of numbers that tell the time, such as Unix stamps or the year of year, month, day and hour.
TIME_IN_NUMBERS = re.compile(r"(?<![a-z])(year|yr|time|date|datetime|timestamp|epoch)(?![a-z])", re.IGNORECASE)
# Stamps as numbers, a spreadsheet's days or Unix time, are above this. An index that starts below it only counts.
LEAST_SERIAL_STAMP = 20_000
UNREAD_ENTRIES = ("converged", "OPF_converged")
STAMP_AS_TEXT = re.compile(r"\d[-/.:]\d")


def is_net(value: Any) -> bool:
    """Known without importing pandapower, which takes seconds."""
    return any(each.__name__ == "pandapowerNet" for each in type(value).__mro__)


def net_file(net: Any, key: str) -> HeldFile:
    """Without results, so that a power flow between two runs does not make it another grid."""
    import pandapower

    bare = copy.copy(net)
    for name in [name for name in bare if name.startswith("res_") or name in UNREAD_ENTRIES]:
        del bare[name]
    try:
        text = pandapower.to_json(bare)
    except Exception as error:  # pandapower raises anything at an object that it cannot save
        raise InputError(f"{key}: pandapower cannot save this net ({error!r}). Remove what it names.") from None
    name = f"{file_stem(key)}.json"
    return hold(name, {name: text.encode()})


def grid_folder(tables: dict[str, pd.DataFrame], key: str) -> HeldFile:
    stem = file_stem(key)
    return hold(stem, {f"{stem}/{name}.csv": _csv(as_table(table, key)) for name, table in tables.items()})


def table_file(table: pd.DataFrame, key: str) -> HeldFile:
    name = f"{file_stem(key)}.csv"
    return hold(name, {name: _csv(table)})


def hourly_file(values: pd.DataFrame, key: str, first_hour: pd.Timestamp) -> HeldFile:
    """A table without times, as the hours from `first_hour` on."""
    name = f"{file_stem(key)}.csv"
    hours = pd.DataFrame({"time": pd.date_range(first_hour, periods=len(values), freq="h")})
    return hold(name, {name: _csv(pd.concat([hours, values], axis=1))}, unstamped=values)


def as_table(value: Any, key: str) -> pd.DataFrame:
    """A DataFrame, Series or array with text for column names, and with an index that means something as columns."""
    if isinstance(value, np.ndarray) and value.ndim > 2:
        raise InputError(f"{key}: has {value.ndim} dimensions. Give one value, or one row, for each hour or item.")
    if isinstance(value, list | tuple | range | pd.Index) or (isinstance(value, np.ndarray) and not value.dtype.names):
        value = pd.Series(value) if not isinstance(value, np.ndarray) or value.ndim == 1 else value
    if isinstance(value, pd.Series):
        value = value.to_frame(value.name if isinstance(value.name, str) else "value")
    table = pd.DataFrame(value).infer_objects()
    table.columns = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in table.columns]
    levels = {}
    for at, name in enumerate(table.index.names):
        level = table.index.get_level_values(at)
        name = "time" if name is None and _holds_times(level) else name
        if name is not None and str(name) not in table.columns:
            levels[str(name)] = level
    return pd.concat([pd.DataFrame(levels), table.reset_index(drop=True)], axis=1)


def as_series_table(value: Any, key: str) -> pd.DataFrame:
    """The same, but without an index that only counts, such as the hours 0 to 23 that `groupby` leaves."""
    index = value.index if isinstance(value, pd.Series | pd.DataFrame) else None
    only_counts = index is not None and pd.api.types.is_numeric_dtype(index) and not index.min() > LEAST_SERIAL_STAMP
    return as_table(value.reset_index(drop=True) if only_counts else value, key)


def has_times(table: pd.DataFrame) -> bool:
    is_named = table.shape[1] > 1 and any(map(TIME_IN_NUMBERS.search, table.columns))
    return is_named or any(_holds_times(pd.Index(column)) for _, column in table.items())


def zone_name(table: pd.DataFrame) -> str | None:
    """The zone of the table's first stamps that have one. A fixed offset needs no name: each stamp carries it."""
    zone: tzinfo | None = next((each.tz for each in table.dtypes if isinstance(each, pd.DatetimeTZDtype)), None)
    of_dateutil = getattr(zone, "_filename", "").partition("zoneinfo/")[2]
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or of_dateutil or None


def _holds_times(values: pd.Index) -> bool:
    first = next(iter(values.dropna()), None)
    return isinstance(first, date | time | pd.Period) or (isinstance(first, str) and bool(STAMP_AS_TEXT.search(first)))


def _csv(table: pd.DataFrame) -> bytes:
    return str(table.astype(object).map(_cell).to_csv(index=False, lineterminator="\n")).encode()


def _cell(value: Any) -> str:
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, float | np.floating):
        # Every digit is kept. Without its ".0", a bus's number that pandas made a float is still its name.
        return "" if np.isnan(value) else repr(float(value)).removesuffix(".0")
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, pd.Period):
        value = value.start_time
    return value.isoformat() if isinstance(value, date | time) else str(value)
