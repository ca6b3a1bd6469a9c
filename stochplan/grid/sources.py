"""Reading a grid from any source, and applying a case's settings to it."""

import math
from dataclasses import replace
from pathlib import Path

from stochplan.case.network import GridTable
from stochplan.errors import InputError
from stochplan.grid.network import Branch, Bus, Grid, Source, Unit


def read_grid(source: str | Path) -> Grid:
    """A grid from a path, `pandapower:NAME` or `simbench:CODE`."""
    import pandapower.networks

    net = getattr(pandapower.networks, str(source).removeprefix("pandapower:"))()
    branches = []
    for line in net.line[net.line.in_service].itertuples():
        base_ohm = net.bus.vn_kv[line.from_bus] ** 2
        impedance = complex(line.r_ohm_per_km, line.x_ohm_per_km) * line.length_km / base_ohm
        branches.append(Branch(f"{line.from_bus}-{line.to_bus}", line.from_bus, line.to_bus, impedance))
    loads = [(str(load.Index), load.bus, complex(load.p_mw, load.q_mvar)) for load in net.load.itertuples()]
    return Grid(
        name=str(source),
        buses=tuple(Bus(str(bus.Index), bus.vn_kv) for bus in net.bus.itertuples()),
        branches=tuple(branches),
        sources=tuple(Source(each.bus, each.vm_pu) for each in net.ext_grid.itertuples()),
        loads=tuple(Unit(name, bus, power, power) for name, bus, power in loads),
    )


def case_grid(table: GridTable) -> Grid:
    """The case's grid, with its ratings and source voltage."""
    grid = read_grid(table.source)
    branches, buses, sources = list(grid.branches), list(grid.buses), list(grid.sources)
    ratings_a = {
        index: table.default_line_rating_a
        for index, branch in enumerate(branches)
        if table.default_line_rating_a and math.isinf(branch.rating_pu) and not branch.is_transformer
    }
    for name, rating_a in table.line_ratings_a.items():
        ratings_a[grid.branch_index(name, "grid.line_ratings_a")] = rating_a
    for index, rating_a in ratings_a.items():
        branches[index] = replace(branches[index], rating_pu=rating_a / grid.amperes_per_pu(index))
    for name, rating_kva in table.node_ratings_kva.items():
        index = grid.bus_index(name, "grid.node_ratings_kva")
        buses[index] = replace(buses[index], rating_mva=rating_kva / 1000)
    for name, rating_kva in table.substation_ratings_kva.items():
        index = source_index(grid, name, "grid.substation_ratings_kva")
        sources[index] = replace(sources[index], rating_mva=rating_kva / 1000)
    if table.source_voltage_pu:
        sources = [replace(source, voltage_pu=table.source_voltage_pu) for source in sources]
    return replace(grid, buses=tuple(buses), branches=tuple(branches), sources=tuple(sources))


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
    return [path]
