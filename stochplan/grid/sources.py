"""Reading a grid from any source, and applying a case's settings to it."""

import hashlib
import math
from dataclasses import replace
from pathlib import Path

from scenario_gen.words import listed
from stochplan.case.grid import GridTable
from stochplan.errors import InputError
from stochplan.grid.circuits import with_circuits
from stochplan.grid.coordinates import fit_the_globe
from stochplan.grid.formats.draft import PLACEHOLDER_MVA, rating_warnings
from stochplan.grid.formats.from_matpower import read_matpower
from stochplan.grid.formats.from_pandapower import convert_net
from stochplan.grid.formats.from_pypsa import read_pypsa
from stochplan.grid.formats.from_simbench import read_simbench, simbench_net
from stochplan.grid.formats.from_tables import read_grid_tables, table_files
from stochplan.grid.formats.pandapower_files import Net, named_net, plain_net, read_excel_net, read_json_net
from stochplan.grid.formats.pypsa_tables import pypsa_files
from stochplan.grid.network import Circuit, Grid

NET_READERS = {".json": read_json_net, ".xlsx": read_excel_net}
KINDS = (
    "Give pandapower JSON or Excel, a MATPOWER .m file, a folder with buses.csv and lines.csv, one of PyPSA's, "
    "pandapower:NAME or simbench:CODE."
)


def read_grid(source: str | Path) -> Grid:
    """A grid from a path, `pandapower:NAME` or `simbench:CODE`."""
    scheme, _, name = str(source).partition(":")
    if scheme == "pandapower":
        return convert_net(named_net(name.strip()), str(source)).finish()
    if scheme == "simbench":
        return read_simbench(name.strip())
    path = Path(source)
    if not path.exists():
        raise InputError(f"{path}: there is no such file. {KINDS}")
    if _is_tables(path):
        return read_pypsa(files) if _is_grid_folder(path) and (files := pypsa_files(path)) else read_grid_tables(path)
    if path.suffix.lower() == ".m":
        return read_matpower(path)
    if path.suffix.lower() not in NET_READERS:
        raise InputError(f"{path}: this kind of file is not read as a grid. {KINDS}")
    grid = convert_net(NET_READERS[path.suffix.lower()](path), path.name).finish()
    return replace(grid, file_digest=_digest(path))


def source_net(source: str | Path, grid: Grid) -> Net | None:
    """The pandapower net that a grid was read from, or None for another format.

    It is read again, since a grid goes to every rank and a net with profiles is large.
    """
    scheme, _, name = str(source).partition(":")
    if scheme == "pandapower":
        return named_net(name.strip())
    if scheme == "simbench":
        return plain_net(simbench_net(name.strip()))
    if not grid.file_digest:
        return None
    if _digest(path := Path(source)) != grid.file_digest:
        raise InputError(f"{path}: has changed since the run read it. Put the earlier file back.")
    return NET_READERS[path.suffix.lower()](path)


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _is_tables(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() == ".csv"


def _is_grid_folder(path: Path) -> bool:
    return path.is_dir() or path.name.lower() == "buses.csv"


def case_grid(table: GridTable) -> Grid:
    """The case's grid, with its ratings and source voltage."""
    grid = read_grid(table.source)
    outdated = rating_warnings(grid.name, grid.branches)
    grid = _with_line_ratings(grid, table)
    buses, sources = list(grid.buses), list(grid.sources)
    for name, rating_kva in table.node_ratings_kva.items():
        index = grid.bus_index(name, "grid.node_ratings_kva")
        buses[index] = replace(buses[index], rating_mva=rating_kva / 1000)
    for name, rating_kva in table.substation_ratings_kva.items():
        index = source_index(grid, name, "grid.substation_ratings_kva")
        sources[index] = replace(sources[index], rating_mva=rating_kva / 1000)
    if isinstance(table.source_voltage_pu, float):
        sources = [replace(source, voltage_pu=table.source_voltage_pu) for source in sources]
    warnings = [text for text in grid.warnings if text not in outdated] + rating_warnings(grid.name, grid.branches)
    grid = replace(grid, buses=tuple(buses), sources=tuple(sources))
    warnings += unenforced_limits(grid, table.min_voltage_pu, table.max_voltage_pu)
    if table.coordinates == "degrees" and not fit_the_globe(buses):
        raise InputError(
            f"grid.coordinates: {grid.name} has x beyond 180 or y beyond 90, so they are no degrees. Remove it."
        )
    geographic = grid.geographic if table.coordinates is None else table.coordinates == "degrees"
    return replace(grid, geographic=geographic, warnings=tuple(warnings))


def _with_line_ratings(grid: Grid, table: GridTable) -> Grid:
    """A rating is that of one circuit's conductor. It leaves the breakers as they are."""
    ratings_a = {
        (index, at): table.default_line_rating_a
        for index, circuits in enumerate(grid.circuits)
        for at, each in enumerate(circuits)
        if table.default_line_rating_a and math.isinf(each.branch.rating_pu) and not each.branch.is_transformer
    }
    for name, rating_a in table.line_ratings_a.items():
        index, at = grid.circuit_index(name, "grid.line_ratings_a")
        named = grid.circuits[index][at]
        is_route = name.strip().casefold() not in (each.casefold() for each in (named.name, *named.branch.aliases))
        for number, each in enumerate(grid.circuits[index]):
            if is_route or number == at or each.name.startswith(f"{named.name} #"):
                ratings_a[index, number] = rating_a
    changed: dict[int, list[Circuit]] = {}
    for (index, at), rating_a in ratings_a.items():
        circuits = changed.setdefault(index, list(grid.circuits[index]))
        branch = circuits[at].branch
        rating_pu = rating_a / 1000 * math.sqrt(3) * grid.buses[branch.to_bus].voltage_kv
        circuits[at] = replace(circuits[at], branch=replace(branch, rating_pu=rating_pu))
    return with_circuits(grid, changed)


def unenforced_limits(grid: Grid, min_voltage_pu: float, max_voltage_pu: float) -> list[str]:
    """Warnings of the limits in the grid's file that are tighter than those which apply."""
    sources = {source.bus for source in grid.sources}
    fed = [bus for at, bus in enumerate(grid.buses) if at not in sources]
    tighter = [
        bus for bus in fed if bus.stated_limits_pu[0] > min_voltage_pu or bus.stated_limits_pu[1] < max_voltage_pu
    ]
    warnings = []
    if tighter:
        low, high = max(bus.stated_limits_pu[0] for bus in tighter), min(bus.stated_limits_pu[1] for bus in tighter)
        warnings.append(
            f"{grid.name}: min_vm_pu and max_vm_pu, as tight as {low:g} and {high:g}, are not enforced at "
            f"{listed((bus.name for bus in tighter), 4)}. Set grid.min_voltage_pu and grid.max_voltage_pu."
        )
    for source in grid.sources:
        if 0 < source.stated_limit_mw < PLACEHOLDER_MVA and math.isinf(source.rating_mva):
            warnings.append(
                f"{grid.name}: max_p_mw = {source.stated_limit_mw:g} is not enforced at the source "
                f"'{grid.buses[source.bus].name}'. Set grid.substation_ratings_kva."
            )
    return warnings


def source_index(grid: Grid, name: str, place: str) -> int:
    """The position in `Grid.sources` of the source at a named bus."""
    buses = [source.bus for source in grid.sources]
    bus = grid.bus_index(name, place)
    if bus not in buses:
        names = ", ".join(grid.buses[each].name for each in buses)
        raise InputError(f"{place}: bus '{name}' is no source. The sources are at: {names}.")
    return buses.index(bus)


def companion_files(path: Path) -> list[Path]:
    """The files that are read when a case points to `path`."""
    files = (list(pypsa_files(path).values()) or table_files(path)) if _is_grid_folder(path) else [path]
    return [file for file in files if file.exists()]
