"""The profiles that SimBench attaches to a pandapower net."""

import numpy as np
import pandas as pd

from stochplan.errors import InputError
from stochplan.grid.formats.pandapower_files import Net

# By kind of element: the tables that hold its profiles, and the endings of those for active and reactive power.
PROFILES = {
    "load": (("load",), ("_pload", "_qload")),
    "sgen": (("powerplants", "renewables"), ("",)),
    "gen": (("powerplants", "renewables"), ("",)),
    "storage": (("storage",), ("",)),
}
ZONE = "Europe/Berlin"
HOUR = pd.Timedelta(hours=1)


def attach_profiles(net: Net, name: str) -> pd.DataFrame | None:
    """The hourly factors that the net's elements follow. Each such element's row gets its `profile_columns`."""
    factors: dict[str, np.ndarray] = {}
    for kind, (tables, endings) in PROFILES.items() if net.profiles else ():
        known = {column: values for table in tables for column, values in net.profiles.get(table, {}).items()}
        for index, row in net.in_service(kind).items():
            columns = [f"{row['profile']}{ending}" for ending in endings] if row.get("profile") else []
            if missing := [column for column in columns if column not in known]:
                raise InputError(
                    f"{name}: {kind} {index} follows the profile '{missing[0]}', which net.profiles lacks. "
                    f"Add it to net.profiles['{tables[-1]}'], or empty the element's profile."
                )
            # Batteries have profiles with the same names as the plants beside them.
            row["profile_columns"] = [f"storage {column}" if kind == "storage" else column for column in columns]
            factors |= {key: known[column] for key, column in zip(row["profile_columns"], columns, strict=True)}
    if not factors:
        return None
    try:
        table = pd.DataFrame({key: np.asarray(values, dtype=float) for key, values in factors.items()}, _stamps(net))
        if table.isna().any(axis=None):
            raise ValueError(f"'{table.isna().any().idxmax()}' has a gap")
    except (ValueError, KeyError, TypeError, IndexError, StopIteration) as error:
        raise InputError(
            f"{name}: net.profiles cannot be read ({error}). Give all its tables the same rows, at even steps of at "
            "most an hour, with a column 'time'. Or delete net.profiles, and give the case profiles."
        ) from None
    return table.resample("h").mean()


def _stamps(net: Net) -> pd.DatetimeIndex:
    """The rows are consecutive steps. SimBench stamps them by the German wall clock."""
    times = next(table["time"] for table in net.profiles.values() if "time" in table and len(table))
    is_german = isinstance(times.iloc[0], str) and "." in times.iloc[0][:3]
    unit = "ms" if pd.api.types.is_numeric_dtype(times) else None  # as pandas writes times to JSON
    first, second, last = pd.DatetimeIndex(pd.to_datetime(times.iloc[[0, 1, -1]], dayfirst=is_german, unit=unit))
    stamps = pd.date_range(first if first.tz else first.tz_localize(ZONE), periods=len(times), freq=second - first)
    if (
        not pd.Timedelta(0) < second - first <= HOUR
        or abs(stamps[-1].tz_localize(None) - last.tz_localize(None)) > HOUR
    ):
        raise ValueError("its times are uneven, or more than an hour apart")
    return stamps.tz_convert(ZONE)
