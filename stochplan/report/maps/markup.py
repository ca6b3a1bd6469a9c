"""The map as values for `map.html`. Its lines are a few long paths, and `map.js` finds what is under the pointer."""

import base64
import hashlib
from collections.abc import Iterable
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from stochplan.report.maps.grid_map import LOADINGS, SYMBOLS, GridMap, Place
from stochplan.report.maps.layout import WIDTH

# Symbols at one place stand side by side, this many radii apart.
PITCH = 2.0


def map_values(shown: GridMap) -> dict[str, Any]:
    script = resources.files(__package__).joinpath("map.js").read_text(encoding="utf-8")
    routes = [np.round(route, 2).ravel().tolist() for route in shown.routes]
    points = np.round(list(shown.layout.buses.values()), 2).tolist()
    lines = [
        {"name": name, "colour": colour, "width": width, "path": _path(routes[at] for at in members)}
        for number, (_, name, colour, width) in enumerate(LOADINGS)
        if len(members := np.flatnonzero(shown.classes == number))
    ]
    feeds = ([*place.point, *place.bus] for place in shown.places.values() if place.bus is not None)
    places = [_place(kind, place, shown) for (kind, _), place in shown.places.items()]
    figures = {
        "buses": _columns(shown.buses, "voltage_kv", "min_voltage_pu", "max_voltage_pu") | {"point": points},
        "branches": _columns(shown.branches, "peak_current_a", "rating_a", "peak_loading") | {"route": routes},
        "places": places,
        "lineWidth": shown.line_width,
    }
    return {
        "width": WIDTH,
        "height": round(shown.layout.height),
        "is_tree": shown.layout.is_tree,
        "line_width": round(shown.line_width, 2),
        "lines": lines,
        "roads": _path(shown.layout.roads.reshape(-1, 4).tolist()),
        "feeds": _path(feeds),
        "dots": "".join(f"M{x:g} {y:g}h0" for x, y in points),
        "symbols": {
            kind: {"name": SYMBOLS[kind][0], "colour": SYMBOLS[kind][1], "path": _path([np.ravel(SYMBOLS[kind][2])])}
            for kind in shown.kinds
        },
        "places": places,
        "figures": figures,
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }


def symbol_offsets(place: Place) -> np.ndarray:
    """Sideways from the place, in radii."""
    return (np.arange(len(place.symbols)) - (len(place.symbols) - 1) / 2) * PITCH


def _place(kind: str, place: Place, shown: GridMap) -> dict[str, Any]:
    radius, elements = shown.symbol_radius, {"bus": shown.buses, "branch": shown.branches}.get(kind)
    symbols = [
        (name, round(offset * radius, 1), round(float(size) * radius, 1))
        for (name, size), offset in zip(place.symbols.items(), symbol_offsets(place).tolist(), strict=True)
    ]
    return {
        "kind": kind,
        "name": place.name,
        "index": None if elements is None else int(elements.index.get_loc(place.name)),
        "point": place.point.round(2).tolist(),
        "symbols": symbols,
        "built": place.built,
        "tag": place.tag,
        "ring": round(max([6.0, *(abs(offset) + 1.4 * size + 1.5 for _, offset, size in symbols)]), 1),
    }


def _columns(table: pd.DataFrame, *names: str) -> dict[str, list[Any]]:
    known = table[list(names)].astype(object).where(np.isfinite(table[list(names)].to_numpy(dtype=float)), None)
    return {"name": table.index.tolist(), **known.to_dict("list")}


def _path(routes: Iterable[Iterable[float]]) -> str:
    return "".join("M" + " ".join(f"{each:.6g}" for each in route) for route in routes)
