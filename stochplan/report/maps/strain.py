"""Where the grid works hardest under a plan."""

from typing import Any

import pandas as pd

from stochplan.store.result import StoredResult

LISTED = 5


def branch_extremes(result: StoredResult) -> pd.DataFrame:
    """By branch: its row of the period and future in which it is most loaded, or else carries most."""
    table = result.tables["branch_loading"]
    worst_first = table.sort_values(["peak_loading", "peak_current_a"], ascending=False, kind="stable")
    return worst_first.drop_duplicates("branch").set_index("branch")


def bus_extremes(result: StoredResult) -> pd.DataFrame:
    """By bus: its place, its range of voltage over all periods and futures, and how near that comes to a limit."""
    table, limits = result.tables["bus_voltages"], result.summary["limits"]
    buses, by_bus = table.drop_duplicates("bus").set_index("bus"), table.groupby("bus")
    buses = buses.assign(min_voltage_pu=by_bus["min_voltage_pu"].min(), max_voltage_pu=by_bus["max_voltage_pu"].max())
    below, above = (
        buses["min_voltage_pu"] - limits["min_voltage_pu"],
        limits["max_voltage_pu"] - buses["max_voltage_pu"],
    )
    return buses.assign(room_pu=below.clip(upper=above))


def most_loaded(branches: pd.DataFrame) -> pd.DataFrame:
    """With the `mark` of each on the map. Where no branch has a rating, those with the highest current."""
    rated = branches.dropna(subset="peak_loading")
    listed = (rated if len(rated) else branches.dropna(subset="peak_current_a")).head(LISTED)
    return listed.assign(mark=[f"L{rank + 1}" for rank in range(len(listed))])


def worst_buses(buses: pd.DataFrame) -> pd.DataFrame:
    """Those nearest to a voltage limit, with the `mark` of each. A source has no limit."""
    listed = buses[buses["fed_from"] != ""].dropna(subset="room_pu").nsmallest(LISTED, "room_pu")
    return listed.assign(mark=[f"V{rank + 1}" for rank in range(len(listed))])


def device_changes(result: StoredResult) -> list[dict[str, Any]]:
    """One row for each device that a branch has in any period or future, with its highest current."""
    if (table := result.tables.get("protection")) is None:
        return []
    rows = []
    for _, same in table.groupby(["branch", "type", "new_rating_a"], sort=False, dropna=False):
        first = same[same["period"] == same["period"].min()]
        futures = ", ".join(name for name in first.get("future", ()) if name)
        rows.append(first.iloc[0].to_dict() | {"futures": futures, "peak_current_a": same["peak_current_a"].max()})
    return rows
