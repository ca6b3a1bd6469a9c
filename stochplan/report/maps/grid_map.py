"""What the map of a plan shows: what is built where, and how hard each branch works."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stochplan.case.asset_kind import Shape
from stochplan.case.asset_kinds import AT_SITES, KINDS, ON_BRANCHES
from stochplan.report.maps.layout import Layout, layout
from stochplan.report.maps.strain import most_loaded, worst_buses
from stochplan.report.text.words import number
from stochplan.store.result import StoredResult

# Each class of loading: where it starts, its name, its colour, and its width against the others.
LOADINGS = (
    (-np.inf, "under 50% or unrated", "#a9b1bd", 1.0),
    (0.5, "50 to 75%", "#59626f", 1.3),
    (0.75, "75 to 90%", "#e69f00", 1.7),
    (0.9, "90 to 100%", "#d55e00", 2.0),
    (1.0005, "over 100%", "#a00040", 2.4),
)
SQUARE, DIAMOND = ((-1, -1), (1, -1), (1, 1), (-1, 1)), ((0, -1.3), (1.3, 0), (0, 1.3), (-1.3, 0))
TRIANGLE = ((0, -1.3), (1.25, 1), (-1.25, 1))
PLUS = tuple(
    (x * cos - y * sin, x * sin + y * cos)
    for cos, sin in ((1, 0), (0, 1), (-1, 0), (0, -1))
    for x, y in ((-0.45, -1.25), (0.45, -1.25), (0.45, -0.45))
)


def _round_shape(corners: int, *radii: float) -> tuple[tuple[float, float], ...]:
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    return tuple(
        zip(np.resize(radii, corners) * np.sin(angles), -np.resize(radii, corners) * np.cos(angles), strict=True)
    )


# With y downwards.
OUTLINES: dict[Shape, tuple[tuple[float, float], ...]] = {
    "square": SQUARE,
    "circle": _round_shape(20, 1.1),
    "triangle": TRIANGLE,
    "hanging triangle": tuple((x, -y) for x, y in TRIANGLE),
    "diamond": DIAMOND,
    "slim diamond": tuple((0.7 * x, 1.1 * y) for x, y in DIAMOND),
    "pentagon": _round_shape(5, 1.2),
    "hexagon": _round_shape(6, 1.2),
    "plus": PLUS,
    "cross": tuple(((x - y) * 0.707, (x + y) * 0.707) for x, y in PLUS),
}
# By kind of mark: its name, its colour and its outline.
SYMBOLS = {"source": ("substation", "#000000", _round_shape(10, 1.7, 0.7))} | {
    name: (kind.symbol.legend, kind.symbol.colour, OUTLINES[kind.symbol.shape])
    for name, kind in KINDS.items()
    if kind.symbol
}


@dataclass(frozen=True)
class Place:
    """A bus, a branch or a road node with something to show."""

    name: str
    point: np.ndarray
    symbols: dict[str, float]
    """The size of each kind, from 0 to 1."""
    built: list[str]
    tag: str = ""
    """Its mark in the lists of the most loaded lines and the worst buses."""
    bus: np.ndarray | None = None
    """For a road node: the point of the bus that feeds it."""


@dataclass(frozen=True)
class GridMap:
    layout: Layout
    buses: pd.DataFrame
    branches: pd.DataFrame
    routes: list[list[np.ndarray]]
    classes: np.ndarray
    """By branch, as the routes are: an index into `LOADINGS`."""
    places: dict[tuple[str, str], Place]
    """By `bus`, `branch` or `node`, and name."""

    @property
    def kinds(self) -> list[str]:
        shown = {kind for place in self.places.values() for kind in place.symbols}
        return [kind for kind in SYMBOLS if kind in shown]

    @property
    def line_width(self) -> float:
        return float(np.clip(22 / np.sqrt(len(self.buses)), 0.9, 2.2))

    @property
    def symbol_radius(self) -> float:
        return float(np.clip(50 / np.sqrt(len(self.places)), 3.5, 8.0))


def grid_map(result: StoredResult, buses: pd.DataFrame, branches: pd.DataFrame) -> GridMap:
    """`buses` and `branches` are those of `strain`."""
    is_meshed = len(branches) > (buses["fed_from"] != "").sum()
    drawn = layout(buses, result.summary["geographic"], result.tables.get("roads"), is_meshed)
    routes = [drawn.route(*ends) for ends in zip(branches["from_bus"], branches["to_bus"], strict=True)]
    classes = np.searchsorted([each[0] for each in LOADINGS], branches["peak_loading"].fillna(0), side="right") - 1
    tags = {("bus", name): tag for name, tag in worst_buses(buses)["mark"].items()}
    tags |= {("branch", name): tag for name, tag in most_loaded(branches)["mark"].items()}
    places: dict[tuple[str, str], Place] = {}

    def place(kind: str, name: str, bus: str = "") -> Place:
        if (kind, name) not in places:
            if kind == "branch":
                point = np.mean(routes[branches.index.get_loc(name)][-2:], axis=0)
            else:
                point = (drawn.buses if kind == "bus" else drawn.road_nodes)[name]
            fed_at = drawn.buses[bus] if kind == "node" else None
            places[kind, name] = Place(name, point, {}, [], tags.get((kind, name), ""), fed_at)
        return places[kind, name]

    for name in buses.index[buses["fed_from"] == ""]:
        place("bus", name).symbols["source"] = 1.0
    for key in tags:
        place(*key)
    # Only highway demand has stops, and only its stations are named after road nodes.
    road_nodes = drawn.road_nodes if "stops" in result.tables else {}
    sizes_kw: dict[tuple[tuple[str, str], str], float] = {}
    for row in result.built.query("future == ''").to_dict("records"):
        asset, location = row["asset"], row["location"]
        branch = row["branch"] if isinstance(row.get("branch"), str) and row["branch"] else location
        key = ("branch", branch) if asset in ON_BRANCHES else ("bus", row["bus"])
        if asset in AT_SITES and location in road_nodes:
            key = ("node", location)
        place(*key, row["bus"]).built.append(_describe(row))
        if (symbol := KINDS[asset].part_of or asset) in SYMBOLS:
            sizes_kw[key, symbol] = sizes_kw.get((key, symbol), 0.0) + np.nan_to_num(row["size_kw"])
    largest_kw = max(sizes_kw.values(), default=0.0)
    for (key, symbol), kw in sizes_kw.items():
        places[key].symbols[symbol] = 0.55 + 0.45 * np.sqrt(kw / largest_kw) if kw else 0.7
    return GridMap(drawn, buses, branches, routes, classes, places)


def plan_geojson(result: StoredResult) -> dict[str, Any] | None:
    """Each row of the plan as a point at its bus or road node, where coordinates are longitude and latitude."""
    if not result.summary.get("geographic") or "bus_voltages" not in result.tables:
        return None
    buses = result.tables["bus_voltages"].dropna(subset=["x", "y"])
    points, nodes = {bus: [x, y] for bus, x, y in buses[["bus", "x", "y"]].to_numpy()}, dict[str, list[float]]()
    for end in ("from", "to") if "stops" in result.tables else ():
        ends = result.tables["roads"][[f"{end}_node", f"x_{end}", f"y_{end}"]].dropna()
        nodes |= {node: [x, y] for node, x, y in ends.to_numpy()}
    features = []
    for row in result.plan.query("asset != 'peak'").to_dict("records"):
        at_node = nodes.get(row["location"]) if row["asset"] in AT_SITES else None
        point = at_node or points.get(row.get("bus"))
        geometry = point and {"type": "Point", "coordinates": point}
        features.append(
            {"type": "Feature", "geometry": geometry, "properties": {k: v for k, v in row.items() if pd.notna(v)}}
        )
    return {"type": "FeatureCollection", "format": 1, "features": features}


def _describe(row: dict[str, Any]) -> str:
    what = f"{row['asset'].replace('_', ' ')} {row['option']}".strip()
    count = "" if row["quantity"] == 1 else f" \N{MULTIPLICATION SIGN} {row['quantity']:,.6g}"
    cost = f", cost {number(row['cost'])}" if "cost" in row else ""
    return f"Period {row['period']}: {what}{count}{cost}"
