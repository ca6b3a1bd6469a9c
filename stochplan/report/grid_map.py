"""The grid as a map: what is built where, and how hard each branch works."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from stochplan.report.result import Result
from stochplan.report.style import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY, new_figure
from stochplan.report.words import label

MARKS = {
    "charger": ("s", BLUE),
    "pv": ("o", ORANGE),
    "wind": ("^", SKY),
    "storage": ("D", GREEN),
    "capacitor": ("h", PURPLE),
}
BRANCH_MARKS = {
    "protection": ("X", PURPLE),
    "reinforcement": ("P", "black"),
    "tap_changer": ("v", RED),
    "regulator": ("d", RED),
}
MOST_LABELS = 45
LOADING = LinearSegmentedColormap.from_list("loading", [(0, "#b9c0ca"), (0.5, "#6f7885"), (0.75, ORANGE), (1, RED)])


def grid_map(result: Result) -> Figure | None:
    if "bus_voltages" not in result.tables:
        return None
    buses = result.tables["bus_voltages"].drop_duplicates("bus").set_index("bus")
    places, is_placed = layout(buses)
    figure, axes = new_figure(11, 5.6)
    if "roads" in result.tables and is_placed:
        roads = result.tables["roads"][["x_from", "y_from", "x_to", "y_to"]].to_numpy(dtype=float).reshape(-1, 2, 2)
        axes.add_collection(LineCollection(list(roads), colors="#efe3c6", linewidths=5, label="road", zorder=0))
    how = {"from_bus": "first", "to_bus": "first", "peak_loading": "max"}
    branches = result.tables["branch_loading"].groupby("branch").agg(how)
    ends = np.stack([places.loc[branches[end]].to_numpy() for end in ("from_bus", "to_bus")], axis=1)
    lines = LineCollection(list(ends), cmap=LOADING.with_extremes(bad="#b9c0ca"), linewidths=2.2, zorder=1)
    lines.set(array=np.ma.masked_invalid(100 * branches["peak_loading"].to_numpy(dtype=float)), clim=(0, 100))
    axes.add_collection(lines)
    if branches["peak_loading"].notna().any():
        figure.colorbar(lines, shrink=0.6, pad=0.01, label="worst loading in AC, %")
    axes.scatter(places["x"], places["y"], s=7, color=GREY, zorder=2)
    sources = places[buses["fed_from"] == ""]
    axes.scatter(sources["x"], sources["y"], s=130, marker="*", color="black", label="substation", zorder=3)
    _mark_investments(figure, result, places, pd.DataFrame(ends.mean(axis=1), branches.index))
    named = places if len(places) <= MOST_LABELS else places[places.index.isin(result.plan.get("bus", []))]
    for name, place in named.head(MOST_LABELS).iterrows():
        axes.annotate(str(name), tuple(place), xytext=(5, -10), textcoords="offset points", fontsize=7, color="#444")
    if result.summary["geographic"]:
        axes.set_aspect(1 / np.cos(np.radians(places["y"].mean())), adjustable="datalim")
    axes.axis("off")
    legend = figure.legend(loc="outside upper center", ncols=8)
    for handle in legend.legend_handles:
        getattr(handle, "set_sizes", lambda _: None)([55])
    return figure


def layout(buses: pd.DataFrame) -> tuple[pd.DataFrame, bool]:
    """Where to draw each bus, and whether that is where its coordinates put it."""
    is_placed = bool(buses[["x", "y"]].notna().any(axis=None))
    return _placed(buses) if is_placed else _tree_layout(buses), is_placed


def plan_geojson(result: Result) -> dict[str, Any] | None:
    """Each row of the plan as a point at its bus, where coordinates are longitude and latitude."""
    if not result.summary.get("geographic") or "bus_voltages" not in result.tables:
        return None
    places = result.tables["bus_voltages"].drop_duplicates("bus").set_index("bus")[["x", "y"]].dropna()
    features = []
    for row in result.plan.to_dict("records"):
        point = (
            {"type": "Point", "coordinates": list(places.loc[row["bus"]])} if row.get("bus") in places.index else None
        )
        features.append(
            {"type": "Feature", "geometry": point, "properties": {k: v for k, v in row.items() if pd.notna(v)}}
        )
    return {"type": "FeatureCollection", "format": 1, "features": features}


def _mark_investments(figure: Figure, result: Result, places: pd.DataFrame, middles: pd.DataFrame) -> None:
    axes, plan = figure.axes[0], result.plan
    size_kw = plan["size_kw"].astype(float).fillna(plan["quantity"].astype(float))
    for asset, (marker, colour) in (MARKS | BRANCH_MARKS).items():
        rows = plan["asset"] == asset
        if not rows.any():
            continue
        sizes = size_kw[rows].groupby(plan["bus" if asset in MARKS else "location"][rows]).sum()
        at = (places if asset in MARKS else middles).loc[sizes.index].to_numpy()
        area = 40 + 260 * sizes / max(size_kw[plan["asset"].isin(MARKS)].max(), sizes.max()) if asset in MARKS else 70
        name = "station" if asset == "charger" else label(asset)
        axes.scatter(
            at[:, 0], at[:, 1], s=area, marker=marker, color=colour, edgecolor="white", alpha=0.85, label=name, zorder=4
        )


def _placed(buses: pd.DataFrame) -> pd.DataFrame:
    """A bus without coordinates stands at the nearest one that feeds it."""
    places = buses[["x", "y"]].copy()
    for _ in range(len(buses)):
        filled = places.fillna(places.reindex(buses["fed_from"]).set_axis(places.index))
        if filled.equals(places):
            break
        places = filled
    return places.fillna(places.mean())


def _tree_layout(buses: pd.DataFrame) -> pd.DataFrame:
    """Feeders run to the right, the longest straight on, and each lateral gets a row of its own."""
    children: dict[str, list[str]] = {}
    for name, parent in buses["fed_from"].items():
        children.setdefault(parent, []).append(name)
    order = list(children.get("", []))
    for name in order:
        order += children.get(name, [])
    reach: dict[str, int] = {}
    for name in reversed(order):
        reach[name] = 1 + max((reach[child] for child in children.get(name, [])), default=0)
    places, row, pending = {}, 0, [(name, 0) for name in reversed(children.get("", []))]
    while pending:
        name, depth = pending.pop()
        places[name] = (depth, -row)
        row += name not in children
        pending += [(child, depth + 1) for child in sorted(children.get(name, []), key=reach.__getitem__)]
    return pd.DataFrame.from_dict(places, orient="index", columns=["x", "y"]).reindex(buses.index).astype(float)
