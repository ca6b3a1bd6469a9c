"""A road network laid over the grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from scenario_gen.reading.tables import read_table
from scenario_gen.roads import RoadNetwork, gravity_trips, read_roads, read_trips
from stochplan.case.roads import Roads
from stochplan.errors import InputError
from stochplan.grid.network import Grid
from stochplan.inputs.study import Inputs
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Findings

KM_PER_DEGREE = 111.2


@dataclass(frozen=True)
class CoupledRoads:
    network: RoadNetwork
    """In the grid's coordinates."""
    trips: np.ndarray
    """From each node to each node: as the file counts them, or shares that add up to 1 by the gravity model."""
    grid: Grid
    listed: dict[int, tuple[int, float]]
    """`node_buses`: a node's bus and the kilometres to it."""

    def bus_of_nodes(self, buses: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Each node's bus and the kilometres to it: by `node_buses`, or else the nearest of `buses`."""
        if not self.listed:
            apart_km = self._straight_km(buses)
            return np.array(buses)[apart_km.argmin(axis=1)], apart_km.min(axis=1)
        nodes, (bus, own_km) = list(self.listed), np.array(list(self.listed.values())).T
        by_road_km = np.minimum(self.network.distance_km[:, nodes], self.network.distance_km[nodes].T)
        nearest = by_road_km.argmin(axis=1)
        nearest[nodes] = np.arange(len(nodes))
        for node in np.flatnonzero(np.isinf(by_road_km.min(axis=1)))[:1]:
            raise InputError(
                f"ev.roads.node_buses: no road joins '{self.network.nodes[node]}' to a node there. Add it."
            )
        return bus[nearest].astype(int), by_road_km.min(axis=1) + own_km[nearest]

    def node_of_buses(self, buses: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The nearest node of each of `buses` and the kilometres to it: by `node_buses`, or else by coordinates."""
        if not self.listed:
            apart_km = self._straight_km(buses)
            return apart_km.argmin(axis=0), apart_km.min(axis=0)
        nearest = {bus: (node, km) for node, (bus, km) in sorted(self.listed.items(), key=lambda each: -each[1][1])}
        if missing := [self.grid.buses[bus].name for bus in buses if bus not in nearest]:
            raise InputError(f"ev.roads.node_buses: has no node for bus {', '.join(missing[:8])}. Add a row for each.")
        return np.array([nearest[bus][0] for bus in buses]), np.array([nearest[bus][1] for bus in buses])

    def table(self) -> pd.DataFrame:
        network = self.network
        rows = [(network.nodes[a], network.nodes[b], *network.xy[a], *network.xy[b]) for a, b in network.roads]
        return pd.DataFrame(rows, columns=["from_node", "to_node", "x_from", "y_from", "x_to", "y_to"])

    def _straight_km(self, buses: Sequence[int]) -> np.ndarray:
        """Nodes by buses. Unless coordinates are geographic, the lengths of the roads give their scale."""
        network, node_xy, bus_xy = self.network, self.network.xy, _bus_xy(self.grid)[list(buses)]
        for node in np.flatnonzero(np.isnan(node_xy).any(axis=1))[:1]:
            raise InputError(f"ev.roads.nodes: '{network.nodes[node]}' has no x and y. Add them, or give node_buses.")
        for at in np.flatnonzero(np.isnan(bus_xy).any(axis=1))[:1]:
            raise InputError(
                f"ev.roads: bus '{self.grid.buses[buses[at]].name}' has no coordinates. "
                "Give bus_coordinates or node_buses, or leave it out of stations.sites."
            )
        _require_overlap(node_xy, _bus_xy(self.grid))
        if self.grid.geographic:
            scale = KM_PER_DEGREE * np.array([np.cos(np.radians(node_xy[:, 1].mean())), 1.0])
        else:
            start, end = np.array(list(network.links_km)).T
            drawn = np.linalg.norm(node_xy[start] - node_xy[end], axis=1).sum()
            scale = np.full(2, sum(network.links_km.values()) / (drawn or 1.0))
        return np.asarray(cdist(node_xy * scale, bus_xy * scale))


def add_roads(model: Builder, table: Roads, longest_km: float | None = None) -> CoupledRoads:
    """Read the roads once, and put them on the report's map. Roads above `longest_km` get nodes in between."""
    roads = model.inputs.once("roads", partial(_read, model.inputs, table, longest_km))
    model.grid = roads.grid
    model.inspections.append(lambda _: Findings(tables={"roads": roads.table()}))
    return roads


def _read(inputs: Inputs, table: Roads, longest_km: float | None) -> CoupledRoads:
    network = read_roads(table.links, table.nodes, table.km_per_unit)
    trips = read_trips(table.trips, network) if table.trips else gravity_trips(network, table.gravity_exponent)
    grid = _with_coordinates(inputs, table.bus_coordinates) if table.bus_coordinates else inputs.grid
    if table.fit_coordinates:
        network = replace(network, xy=_fitted(network.xy, _bus_xy(grid)))
    if longest_km:
        network = network.subdivided(longest_km)
    listed = _listed(table.node_buses, network, grid) if table.node_buses else {}
    return CoupledRoads(network, np.pad(trips, (0, len(network.nodes) - len(trips))), grid, listed)


def _bus_xy(grid: Grid) -> np.ndarray:
    return np.array([(bus.x, bus.y) for bus in grid.buses], dtype=float)


def _with_coordinates(inputs: Inputs, path: Path) -> Grid:
    table, grid = read_table(path, ("bus", "x", "y")), inputs.grid
    buses, strangers = [replace(bus, x=None, y=None) for bus in grid.buses], []
    for name, x, y in zip(table.text("bus"), table.numbers("x").tolist(), table.numbers("y").tolist(), strict=True):
        try:
            at = grid.bus_index(name, "")
        except InputError:
            strangers.append(name)
        else:
            if buses[at].x is None or buses[at].name == name:
                buses[at] = replace(buses[at], x=x, y=y)
    if strangers:
        inputs.warn(f"{path.name}: {len(strangers)} rows are for no bus in service, such as '{strangers[0]}'.")
    return replace(grid, buses=tuple(buses), geographic=False)


def _fitted(node_xy: np.ndarray, bus_xy: np.ndarray) -> np.ndarray:
    if np.isnan(node_xy).all(axis=0).any() or np.isnan(bus_xy).all(axis=0).any():
        raise InputError("ev.roads.fit_coordinates: needs x and y of nodes and of buses. Add them, or remove this key.")
    low, high = np.nanmin(node_xy, axis=0), np.nanmax(node_xy, axis=0)
    share = np.where(high > low, (node_xy - low) / np.where(high > low, high - low, 1.0), 0.5)
    return np.asarray((1 - share) * np.nanmin(bus_xy, axis=0) + share * np.nanmax(bus_xy, axis=0))


def _require_overlap(node_xy: np.ndarray, bus_xy: np.ndarray) -> None:
    """Coordinates in different units would tie every node to one bus at the edge."""
    (node_low, node_high), (bus_low, bus_high) = ((np.nanmin(xy, 0), np.nanmax(xy, 0)) for xy in (node_xy, bus_xy))
    sizes = np.linalg.norm([node_high - node_low, bus_high - bus_low], axis=1)
    apart = np.maximum(node_low - bus_high, bus_low - node_high).max()
    if apart > sizes.max() or 0 < 50 * sizes.min() < sizes.max():
        raise InputError(
            f"ev.roads: the nodes lie from {node_low.tolist()} to {node_high.tolist()}, but the buses from "
            f"{bus_low.tolist()} to {bus_high.tolist()}. Use the same coordinates, or set fit_coordinates = true."
        )


def _listed(path: Path, network: RoadNetwork, grid: Grid) -> dict[int, tuple[int, float]]:
    table, listed = read_table(path, ("node", "bus")), {}
    apart_km = table.numbers("distance_km", allow_empty=True) if table.has("distance_km") else np.zeros(len(table))
    for row, (name, bus) in enumerate(zip(table.text("node"), table.text("bus"), strict=True)):
        node = network.index(name, table.place(row))
        if node in listed or apart_km[row] < 0:
            raise InputError(f"{table.place(row)}: node '{name}' is listed twice, or at a negative distance. Mend it.")
        listed[node] = grid.bus_index(bus, table.place(row)), float(np.nan_to_num(apart_km[row]))
    if not listed:
        raise InputError(f"{path}: lists no node. Add some, or leave node_buses out.")
    return listed
