"""Road networks and trip tables, from TNTP or CSV files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from scenario_gen.errors import InputError, suggest
from scenario_gen.reading.tables import Table, read_table
from scenario_gen.reading.text import read_text
from scenario_gen.words import counted

MAX_NODES = 3000
MAX_LINKS = 100_000
TIE_BREAK_KM = 1e-7


@dataclass(frozen=True)
class RoadNetwork:
    """Nodes, and the length of each directed link between their positions."""

    nodes: tuple[str, ...]
    links_km: dict[tuple[int, int], float]
    xy: np.ndarray
    """Nodes by 2; NaN where unknown."""
    weight: np.ndarray
    """The mass of each node in a gravity model; NaN where unknown."""
    end_only: frozenset[int] = frozenset()
    """Nodes where a trip may start or end, but which it may not pass."""
    added: range = range(0)
    """The nodes that `subdivided` has put on long roads."""

    def index(self, name: str, place: str) -> int:
        """The position of a node. `place` starts the message if there is none."""
        if name not in self._positions:
            raise InputError(f"{place}: the roads have no node '{name}'. {suggest(name, self.nodes)}")
        return self._positions[name]

    @property
    def roads(self) -> list[tuple[int, int]]:
        """The links, with a two-way road only once."""
        return [(start, end) for start, end in self.links_km if start < end or (end, start) not in self.links_km]

    @cached_property
    def distance_km(self) -> np.ndarray:
        """The shortest distance from each node to each node; infinite where there is no way."""
        distance = dijkstra(self._graph(0.0), indices=range(len(self.nodes)))[:, self._arrival]
        np.fill_diagonal(distance, 0.0)
        return np.asarray(distance)

    def path(self, origin: int, destination: int) -> list[int]:
        """The nodes of the shortest path, which must exist. Both directions break a tie in the same way."""
        nodes, at = [destination], self._arrival[destination]
        while nodes[-1] != origin:
            at = int(self._before[origin, at])
            nodes.append(at)
        return nodes[::-1]

    def subdivided(self, longest_km: float) -> "RoadNetwork":
        """With evenly spaced nodes on each longer road, named `A~B.1`, `A~B.2` and so on. The old ones stay first."""
        nodes, xy = list(self.nodes), list(self.xy)
        links: dict[tuple[int, int], float] = {}
        for start, end in self.roads:
            lengths = [self.links_km[pair] for pair in ((start, end), (end, start)) if pair in self.links_km]
            pieces = max(np.ceil(max(lengths) / longest_km - 1e-9), 1)
            if len(nodes) + pieces - 1 > MAX_NODES:
                raise InputError(f"A node every {longest_km:g} km makes more than {MAX_NODES}. Space them wider.")
            chain = [start, *range(len(nodes), len(nodes) + int(pieces) - 1), end]
            for step in range(1, int(pieces)):
                nodes.append(f"{self.nodes[start]}~{self.nodes[end]}.{step}")
                xy.append(self.xy[start] + (self.xy[end] - self.xy[start]) * step / pieces)
            for length, direction in zip(lengths, (chain, chain[::-1]), strict=False):
                links |= dict.fromkeys(pairwise(direction), float(length / pieces))
        weight = np.pad(self.weight, (0, len(nodes) - len(self.nodes)))
        return RoadNetwork(tuple(nodes), links, np.array(xy), weight, self.end_only, range(len(self.nodes), len(nodes)))

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.nodes)}

    @cached_property
    def _arrival(self) -> list[int]:
        """A node that cannot be passed is reached at a copy of itself, which no link leaves."""
        return [at + len(self.nodes) * (at in self.end_only) for at in range(len(self.nodes))]

    @cached_property
    def _before(self) -> np.ndarray:
        graph = self._graph(TIE_BREAK_KM)
        return np.asarray(dijkstra(graph, indices=range(len(self.nodes)), return_predecessors=True)[1])

    def _graph(self, jitter_km: float) -> sparse.csr_array:
        ends, size = np.array(list(self.links_km), dtype=np.int32), 2 * len(self.nodes)
        road = np.unique(np.sort(ends), axis=0, return_inverse=True)[1].ravel()
        lengths = np.array(list(self.links_km.values())) + jitter_km * np.random.default_rng(0).random(len(ends))[road]
        where = (ends[:, 0], np.array(self._arrival, dtype=np.int32)[ends[:, 1]])
        return sparse.csr_array((lengths, where), shape=(size, size))


def read_roads(links: Path, nodes: Path | None = None, km_per_unit: float = 1.0) -> RoadNetwork:
    """Read a TNTP network, or a table with `from_node`, `to_node`, `length` and optionally `one_way`.

    `nodes` is a TNTP node file, or a table with `node` and optionally `x`, `y` and `weight`.
    """
    table, first_through = _tntp_links(links) if _is_tntp(links) else (_csv_links(links), 1)
    ends = list(zip(table.text("from_node"), table.text("to_node"), strict=True))
    node_table = None if nodes is None else _node_table(nodes)
    names = node_table.text("node") if node_table else sorted({name for pair in ends for name in pair}, key=_natural)
    if not ends or len(ends) > MAX_LINKS or len(names) > MAX_NODES:
        raise InputError(
            f"{links}: has {len(ends)} links on {len(names)} nodes. Give from 1 to {MAX_LINKS:,} links on at most "
            f"{MAX_NODES:,} nodes."
        )
    x, y, weight = (
        node_table.numbers(key, allow_empty=True) if node_table and node_table.has(key) else np.full(len(names), np.nan)
        for key in ("x", "y", "weight")
    )
    if node_table:
        _refuse_negative(node_table, "weight", weight)
    end_only = frozenset(at for at, name in enumerate(names) if name.isdecimal() and 0 < int(name) < first_through)
    network = RoadNetwork(tuple(names), {}, np.column_stack([x, y]), weight, end_only)
    lengths = _refuse_negative(table, "length", table.numbers("length")) * km_per_unit
    for row, (pair, is_one_way) in enumerate(zip(ends, _one_way(table), strict=True)):
        start, end = (network.index(name, table.place(row)) for name in pair)
        if start == end or "" in pair:
            raise InputError(f"{table.place(row)}: a link needs two different nodes. Correct or remove it.")
        for link in [(start, end), (end, start)][: 2 - is_one_way]:
            network.links_km[link] = min(network.links_km.get(link, np.inf), float(lengths[row]))
    return network


def read_trips(path: Path, network: RoadNetwork) -> np.ndarray:
    """Trips from each node to each node: a TNTP file, or a table with `origin`, `destination` and `trips`."""
    table = _tntp_trips(path) if _is_tntp(path) else read_table(path, ("origin", "destination", "trips"))
    counts = _refuse_negative(table, "trips", table.numbers("trips"))
    trips = np.zeros((len(network.nodes), len(network.nodes)))
    for row, names in enumerate(zip(table.text("origin"), table.text("destination"), strict=True)):
        pair = tuple(network.index(name, table.place(row)) for name in names)
        if counts[row] and np.isinf(network.distance_km[pair]):
            raise InputError(f"{table.place(row)}: no road leads from {names[0]} to {names[1]}. Add the missing link.")
        trips[pair] += counts[row]
    if not trips.any():
        raise InputError(f"{path}: holds no trips. Add some.")
    return trips


def gravity_trips(network: RoadNetwork, exponent: float = 1.5) -> np.ndarray:
    """The share of all trips from each node to each node: the product of their weights over distance ** exponent."""
    distance, weight = network.distance_km, np.nan_to_num(network.weight)
    is_trip = np.isfinite(distance) & (distance > 0)
    trips = is_trip * np.outer(weight, weight) / np.where(is_trip, distance, 1.0) ** exponent
    if not trips.any():
        raise InputError("The gravity model needs two connected nodes with a weight. Add that column, or a trips file.")
    return np.asarray(trips / trips.sum())


def _natural(name: str) -> tuple[int, str]:
    return len(name) if name.isdecimal() else 99, name


def _refuse_negative(table: Table, column: str, values: np.ndarray) -> np.ndarray:
    for row in np.flatnonzero(values < 0)[:1]:
        raise InputError(f"{table.place(row)}: {column} cannot be {values[row]:g}. Correct it.")
    return values


def _csv_links(path: Path) -> Table:
    return read_table(path, ("from_node", "to_node", "length"))


def _one_way(table: Table) -> list[bool]:
    cells = [cell.casefold() for cell in table.text("one_way")] if table.has("one_way") else [""] * len(table)
    for row, cell in enumerate(cells):
        if cell not in ("1", "1.0", "true", "yes", "0", "0.0", "false", "no", ""):
            raise InputError(f"{table.place(row)}: one_way is '{cell}'. Write 1 or 0.")
    return [cell in ("1", "1.0", "true", "yes") for cell in cells]


def _node_table(path: Path) -> Table:
    if _is_tntp(path):
        rows = [(line, cells) for line, cells in _tntp_rows(path) if cells[0].casefold() != "node"]
        table = _as_table(path, ["node", "x", "y"], rows)
    else:
        table = read_table(path, ("node",))
    seen: set[str] = set()
    for row, name in enumerate(table.text("node")):
        if not name or name in seen:
            raise InputError(f"{table.place(row)}: the node name '{name}' is empty or taken. Give each node its own.")
        seen.add(name)
    if not seen:
        raise InputError(f"{path}: lists no node. Add them, or leave the file out.")
    return table


def _is_tntp(path: Path) -> bool:
    return path.suffix.lower() == ".tntp" or (path.suffix.lower() == ".txt" and "<END OF METADATA>" in read_text(path))


def _tntp_rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    for line, text in enumerate(read_text(path).split("\n"), 1):
        cells = text.partition("~")[0].replace(";", " ").replace(":", " : ").split()
        if cells and not cells[0].startswith("<"):
            yield line, cells


def _tntp_count(path: Path, name: str) -> float | None:
    found = re.search(rf"<{name}>\s*(\d+\.?\d*(?:e[-+]?\d+)?)", read_text(path), re.IGNORECASE)
    return float(found[1]) if found else None


def _as_table(path: Path, columns: list[str], rows: list[tuple[int, list[str]]]) -> Table:
    for line, cells in rows:
        if len(cells) < len(columns):
            raise InputError(f"{path}, line {line}: has {counted(len(cells), 'value')}. It needs {', '.join(columns)}.")
    by_column = [[cells[at] for _, cells in rows] for at in range(len(columns))]
    return Table(path, columns, by_column, [line for line, _ in rows], decimal=".")


def _tntp_links(path: Path) -> tuple[Table, float]:
    """The links, each one way, and the number of the first node that a trip may pass."""
    rows = list(_tntp_rows(path))
    table = _as_table(path, ["from_node", "to_node", "capacity", "length"], rows)
    if (stated := _tntp_count(path, "NUMBER OF LINKS")) not in (None, len(rows)):
        raise InputError(f"{path}: states {stated:g} links but holds {len(rows)}. Correct the one or the other.")
    table = Table(path, [*table.columns, "one_way"], [*table.cells, ["1"] * len(rows)], table.lines, decimal=".")
    return table, _tntp_count(path, "FIRST THRU NODE") or 1


def _tntp_trips(path: Path) -> Table:
    origin, rows = None, []
    for line, cells in _tntp_rows(path):
        if cells[0].casefold() == "origin" and len(cells) == 2:
            origin = cells[1]
        elif origin is None or len(cells) % 3 or set(cells[1::3]) != {":"}:
            raise InputError(f"{path}, line {line}: should be 'Origin N', or after that 'destination : trips;'.")
        else:
            rows += [(line, [origin, *pair]) for pair in zip(cells[::3], cells[2::3], strict=True)]
    table = _as_table(path, ["origin", "destination", "trips"], rows)
    stated, total = _tntp_count(path, "TOTAL OD FLOW"), table.numbers("trips").sum()
    if stated and abs(total - stated) > 0.001 * stated:
        raise InputError(f"{path}: states {stated:,.0f} trips but holds {total:,.0f}. Correct the one or the other.")
    return table
