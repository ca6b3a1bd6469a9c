"""The page and the maps of hosting capacity."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from stochplan.report.html.page import write_page
from stochplan.report.maps.figure import frame, name_points
from stochplan.report.maps.layout import layout
from stochplan.report.style import RED, new_figure
from stochplan.store.own_files import OwnFiles
from stochplan.store.result import REPORT_FILE

TIGHTEST = 15
REPORT_FILES = (REPORT_FILE, "figures/hosting_load.png", "figures/hosting_generation.png")


def write_hosting_report(
    files: OwnFiles, summary: dict[str, Any], capacity: pd.DataFrame, buses: pd.DataFrame, geographic: bool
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
    write_page(files, "hosting.html", {"summary": summary, "tightest": tightest}, list(drawings), "png")


def hosting_map(capacity_kw: pd.Series, buses: pd.DataFrame, geographic: bool) -> Figure:
    drawn, fed = layout(buses, geographic), buses[buses["fed_from"] != ""]
    places = pd.DataFrame(list(drawn.buses.values()), buses.index, ["x", "y"])
    figure, axes = new_figure(5.6, 5.0)
    routes = [np.array(drawn.route(parent, bus)) for bus, parent in fed["fed_from"].items()]
    axes.add_collection(LineCollection(routes, colors="#b9c0ca", linewidths=1.2, zorder=1))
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
    name_points(axes, drawn.buses)
    frame(axes, drawn)
    figure.legend(loc="outside upper center", ncols=2)
    return figure
