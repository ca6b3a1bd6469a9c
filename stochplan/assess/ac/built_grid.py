"""The grid that a plan leaves, for export."""

from dataclasses import replace

import numpy as np

from stochplan.assess.ac.replay import PlannedGrid
from stochplan.grid.ac.power_flow import base_loading
from stochplan.grid.ac.taps import solve_with_taps
from stochplan.grid.formats.into_pandapower import planned_net_json
from stochplan.grid.formats.to_pandapower import TapSetting, grid_to_json
from stochplan.grid.network import Bus, Grid, Unit
from stochplan.grid.sources import source_net
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import Box, Operation


def planned_grid_json(model: Builder, operation: Operation) -> str:
    """The user's own net with the plan applied, or for a grid of another format a new net."""
    grid, taps = _built_grid(model, operation)
    net = source_net(model.case.grid.source, model.inputs.grid)
    return planned_net_json(net, model.inputs.grid, grid, taps) if net else grid_to_json(grid, taps)


def _built_grid(model: Builder, operation: Operation) -> tuple[Grid, dict[int, TapSetting]]:
    """The last period's grid, in the future that grows most, at its nominal loads.

    Each new site is a unit at the peak of its dispatch. Taps that move are at the step that these loads call for.
    """
    planned = PlannedGrid(model, operation, model.horizon.highest_leaf)
    sources = zip(planned.grid.sources, model.source_pu.mean(axis=0).tolist(), strict=True)
    grid = replace(
        planned.grid,
        buses=_with_banks(model, operation, planned.grid),
        sources=tuple(replace(each, voltage_pu=mean_pu) for each, mean_pu in sources),
        loads=(*_grown_loads(model, planned.grid), *_sites(model, operation, is_load=True)),
        generators=(*planned.grid.generators, *_sites(model, operation, is_load=False)),
    )
    positions = solve_with_taps(grid, base_loading(grid), planned.controls, planned.target_pu)[1]
    taps = {}
    for control, step in zip(planned.controls, positions[0].tolist(), strict=True):
        branch = grid.branches[control.branch]
        assert branch.tap
        taps[control.branch] = TapSetting(branch.tap, branch.to_bus if branch.tap.at_to_bus else branch.from_bus, step)
    return grid, taps


def _grown_loads(model: Builder, grid: Grid) -> list[Unit]:
    """With the peak of the charging at home."""
    load_growth, ev_growth = (model.horizon.highest_growth(kind)[model.horizon.highest_leaf] for kind in ("load", "ev"))
    loads = [replace(load, power_mva=load.power_mva * (load_growth * model.case.load.scale)) for load in grid.loads]
    for homes in (each for each in model.fixed_power if each.is_charging):
        peak_mva = homes.power_mva * homes.profile.values.max() * ev_growth
        for bus in np.flatnonzero(peak_mva).tolist():
            loads.append(Unit(f"ev {grid.buses[bus].name} homes", bus, peak_mva[bus], peak_mva[bus]))
    return loads


def _sites(model: Builder, operation: Operation, is_load: bool) -> list[Unit]:
    steered = {(each.asset, each.location): each for each in model.injections if each.box != Box()}
    return [
        Unit(f"{asset} {location}", each.bus, complex(peak_mw), complex(peak_mw))
        for (asset, location), each in steered.items()
        if each.is_load == is_load and (peak_mw := _last_peak(operation, f"{asset}_kw", location) / KW_PER_MW) > 1e-6
    ]


def _with_banks(model: Builder, operation: Operation, grid: Grid) -> tuple[Bus, ...]:
    buses = list(grid.buses)
    for bank in model.switched_banks:
        peak_mvar = _last_peak(operation, "capacitor_kvar", bank.location) / KW_PER_MW
        buses[bank.bus] = replace(buses[bank.bus], shunt_pu=buses[bank.bus].shunt_pu + 1j * peak_mvar)
    return tuple(buses)


def _last_peak(operation: Operation, quantity: str, location: str) -> float:
    return float(operation.peak_by_node(operation.recorded(quantity, location))[operation.horizon.highest_leaf])
