"""The page and the maps of hosting capacity."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from stochplan.report.grid_map import MOST_LABELS, layout
from stochplan.report.page import write_page
from stochplan.report.style import RED, new_figure

TIGHTEST = 15


def write_hosting_report(
    folder: Path, summary: dict[str, Any], capacity: pd.DataFrame, buses: pd.DataFrame, geographic: bool
) -> None:
    """`report.html`, and each map as a PNG file in `figures/`."""
    by_bus, buses = capacity.set_index("bus"), buses.set_index("bus")
    drawings = [
        (
            f"hosting_{kind}",
            f"More {kind} that each bus takes",
            partial(hosting_map, by_bus[f"{kind}_kw"], buses, geographic),
        )
        for kind in ("load", "generation")
    ]
    tightest = {kind: capacity.nsmallest(TIGHTEST, f"{kind}_kw").to_dict("records") for kind in ("load", "generation")}
    write_page(folder, "hosting.html", {"summary": summary, "tightest": tightest}, list(drawings), "png")


def hosting_map(capacity_kw: pd.Series, buses: pd.DataFrame, geographic: bool) -> Figure:
    places, fed = layout(buses)[0], buses[buses["fed_from"] != ""]
    figure, axes = new_figure(5.6, 5.0)
    ends = np.stack([places.loc[fed.index].to_numpy(), places.loc[fed["fed_from"]].to_numpy()], axis=1)
    axes.add_collection(LineCollection(list(ends), colors="#b9c0ca", linewidths=1.2, zorder=1))
    size, some = float(np.clip(4000 / len(buses), 6, 70)), capacity_kw[(capacity_kw > 0) & np.isfinite(capacity_kw)]
    if len(some):
        scale = LogNorm(some.min() / 1.05, some.max() * 1.05)
        points = axes.scatter(
            "x", "y", c=some, s=size, norm=scale, zorder=2, data=places.loc[some.index], label="_capacity"
        )
        bar = figure.colorbar(points, shrink=0.7, pad=0.01, label="kW", format="{x:,.0f}")
        bar.ax.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    if len(none := capacity_kw.index[capacity_kw == 0]):
        axes.scatter("x", "y", data=places.loc[none], s=size, marker="x", color=RED, label="none", zorder=2)
    axes.scatter("x", "y", data=places.drop(fed.index), s=130, marker="*", color="black", label="substation", zorder=3)
    for name, place in places.iterrows() if len(places) <= MOST_LABELS else ():
        axes.annotate(str(name), tuple(place), xytext=(5, -10), textcoords="offset points", fontsize=7, color="#444")
    if geographic:
        axes.set_aspect(1 / np.cos(np.radians(places["y"].mean())), adjustable="datalim")
    axes.axis("off")
    figure.legend(loc="outside upper center", ncols=2)
    return figure
