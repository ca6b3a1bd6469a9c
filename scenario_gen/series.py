"""Hourly series from files."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from scenario_gen.tables import read_table


def read_series(
    path: str | Path, column: str | None = None, *, where: Mapping[str, str] | None = None, timezone: str | None = None
) -> pd.Series:
    """One column as hourly means, indexed by the start of each hour."""
    table = read_table(Path(path))
    series = pd.Series(table.numbers(column or table.columns[-1]), pd.to_datetime(table.text(table.columns[0])))
    for key, value in (where or {}).items():
        series = series[[cell == value for cell in table.text(key)]]
    return (series.tz_localize(timezone) if timezone else series).resample("h").mean()
