"""Where each bus, branch and road stands on a map."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from stochplan.report.maps.tree_layout import tree_layout

WIDTH, MOST_HEIGHT, LEAST_HEIGHT, MARGIN = 1100.0, 720.0, 220.0, 45.0
WIDEST_CELL, TALLEST_CELL = 130.0, 36.0
# Projected coordinates count metres from far away. A sketch starts near 0.
LEAST_PROJECTED = 10_000
LEAST_CORRELATION = 0.9


@dataclass(frozen=True)
class Layout:
    """Points are x and y in a frame of `WIDTH` by `height`, with y downwards."""

    buses: dict[str, np.ndarray]
    corners: dict[tuple[str, str], np.ndarray]
    """By a feeding and a fed bus: where the branch between them turns."""
    road_nodes: dict[str, np.ndarray]
    roads: np.ndarray
    height: float
    is_tree: bool

    def route(self, start: str, end: str) -> list[np.ndarray]:
        if (end, start) in self.corners:
            start, end = end, start
        return [self.buses[start], *self.corners.get((start, end), ()), self.buses[end]]


def layout(buses: pd.DataFrame, geographic: bool, roads: pd.DataFrame | None = None, is_meshed: bool = False) -> Layout:
    """`buses` are by name, with `x`, `y`, `fed_from` and `distance_km`.

    Coordinates count if they are real, or if roads or loops need them. Otherwise the grid is drawn as a tree.
    """
    parents, xy = buses.index.get_indexer(buses["fed_from"]), buses[["x", "y"]].to_numpy(dtype=float)
    known = ~np.isnan(xy).any(axis=1)
    if not known.any() or not np.ptp(xy[known], axis=0).any():
        return _as_tree(buses, parents)
    if geographic or is_meshed or roads is not None or _is_to_scale(xy, parents, buses["distance_km"].to_numpy()):
        return _as_placed(buses, _filled(xy, parents), geographic, roads)
    return _as_tree(buses, parents)


def _is_to_scale(xy: np.ndarray, parents: np.ndarray, distance_km: np.ndarray) -> bool:
    """Whether the coordinates are projected, or agree with the lengths of the lines."""
    if np.nanmax(np.abs(xy)) >= LEAST_PROJECTED:
        return True
    drawn, length_km = np.linalg.norm(xy - xy[parents], axis=1), distance_km - distance_km[parents]
    both = np.c_[drawn, length_km][(parents >= 0) & ~np.isnan(drawn) & (length_km > 0)]
    return len(both) > 3 and bool((both.std(axis=0) > 1e-6).all() and np.corrcoef(both.T)[0, 1] > LEAST_CORRELATION)


def _filled(xy: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """A bus without coordinates stands at the nearest one that feeds it."""
    stands_at = np.where(np.isnan(xy).any(axis=1) & (parents >= 0), parents, np.arange(len(xy)))
    for _ in range(len(xy).bit_length()):
        stands_at = stands_at[stands_at]
    return np.where(np.isnan(xy[stands_at]), np.nanmean(xy, axis=0), xy[stands_at])


def _as_placed(buses: pd.DataFrame, xy: np.ndarray, geographic: bool, roads: pd.DataFrame | None) -> Layout:
    ends, names = np.zeros((0, 2)), []
    if roads is not None:
        roads = roads.dropna()
        ends = roads[["x_from", "y_from", "x_to", "y_to"]].to_numpy(dtype=float).reshape(-1, 2)
        names = roads[["from_node", "to_node"]].to_numpy().ravel().tolist()
    points = np.vstack([xy, ends]) * (np.cos(np.radians(xy[:, 1].mean())) if geographic else 1.0, -1.0)
    scale = _room() / np.maximum(np.ptp(points, axis=0), 1e-12)
    points, height = _centred(points * scale.min())
    nodes = points[len(xy) :]
    by_name = dict(zip(buses.index, points, strict=False))
    return Layout(by_name, {}, dict(zip(names, nodes, strict=True)), nodes.reshape(-1, 2, 2), height, False)


def _as_tree(buses: pd.DataFrame, parents: np.ndarray) -> Layout:
    cells, corners = tree_layout(parents.tolist())
    points = np.vstack([cells, *corners.values()])
    spans = np.maximum(np.ptp(points, axis=0), 1)
    if spans[1] > 1.5 * spans[0]:
        points, spans = points[:, ::-1], spans[::-1]
    points, height = _centred(points * np.minimum(_room() / spans, (WIDEST_CELL, TALLEST_CELL)))
    names = buses.index.tolist()
    pairs = [(names[parents[bus]], names[bus]) for bus in corners]
    turns = dict(zip(pairs, points[len(cells) :].reshape(-1, 2, 2), strict=True))
    return Layout(dict(zip(names, points, strict=False)), turns, {}, np.zeros((0, 2, 2)), height, True)


def _room() -> np.ndarray:
    return np.array([WIDTH, MOST_HEIGHT]) - 2 * MARGIN


def _centred(points: np.ndarray) -> tuple[np.ndarray, float]:
    height = max(float(np.ptp(points[:, 1])) + 2 * MARGIN, LEAST_HEIGHT)
    return points - (points.min(axis=0) + points.max(axis=0)) / 2 + (WIDTH / 2, height / 2), height
