"""The map as a figure, for a file of its own."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from stochplan.report.maps.grid_map import LOADINGS, SYMBOLS, GridMap
from stochplan.report.maps.layout import WIDTH, Layout
from stochplan.report.maps.markup import symbol_offsets
from stochplan.report.style import GREY, new_figure

MOST_LABELS = 45
POINTS_PER_UNIT = 0.72


def map_figure(shown: GridMap) -> Figure:
    drawn = shown.layout
    figure, axes = new_figure(WIDTH / 100, drawn.height / 100 + 0.6)
    if len(drawn.roads):
        axes.add_collection(LineCollection(list(drawn.roads), colors="#efe3c6", linewidths=5, label="road", zorder=0))
    feeds = [(place.point, place.bus) for place in shown.places.values() if place.bus is not None]
    axes.add_collection(LineCollection(np.reshape(feeds, (-1, 2, 2)).tolist(), colors=GREY, lw=0.6, linestyles=":"))
    for number, (_, name, colour, width) in enumerate(LOADINGS):
        if routes := [np.array(shown.routes[at]) for at in np.flatnonzero(shown.classes == number)]:
            width_pt = width * shown.line_width * POINTS_PER_UNIT
            axes.add_collection(LineCollection(routes, colors=colour, linewidths=width_pt, label=name, zorder=1))
    x, y = np.transpose(list(drawn.buses.values()))
    axes.scatter(x, y, s=1.5 * shown.line_width**2, color=GREY, lw=0, zorder=2)
    radius = shown.symbol_radius
    for kind in shown.kinds:
        x, y, size = np.transpose(
            [
                (place.point[0] + offset * radius, place.point[1], size)
                for place in shown.places.values()
                for (own, size), offset in zip(place.symbols.items(), symbol_offsets(place), strict=True)
                if own == kind
            ]
        )
        name, colour, outline = SYMBOLS[kind]
        marker, area = np.array([*outline, outline[0]]) * (1, -1), (2.4 * size * radius * POINTS_PER_UNIT) ** 2
        axes.scatter(x, y, s=area, marker=marker, color=colour, edgecolor="white", lw=0.5, label=name, zorder=3)
    built = {place.name: place.point for (kind, _), place in shown.places.items() if kind != "branch"}
    name_points(axes, (drawn.buses if len(drawn.buses) <= MOST_LABELS else {}) | built)
    for place in (each for each in shown.places.values() if each.tag):
        x, y = place.point
        axes.annotate(place.tag, (x, y), (5, 6), textcoords="offset points", size=7, color="#a00040", weight="bold")
    frame(axes, drawn)
    figure.legend(loc="outside upper center", ncols=7)
    return figure


def name_points(axes: Axes, points: dict[str, np.ndarray]) -> None:
    """Unless they are too many to read."""
    for name, (x, y) in points.items() if len(points) <= MOST_LABELS else ():
        axes.annotate(name, (x, y), xytext=(5, -11), textcoords="offset points", fontsize=7, color="#444")


def frame(axes: Axes, drawn: Layout) -> None:
    axes.autoscale()
    axes.invert_yaxis()
    axes.set_aspect("auto" if drawn.is_tree else "equal")
    axes.axis("off")
