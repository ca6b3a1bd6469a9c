"""The operating point about which the power flows are written."""

from dataclasses import dataclass

import numpy as np

from stochplan.grid.ac.power_flow import Loading, zip_factor
from stochplan.grid.ac.taps import solve_with_taps, tap_controls, with_taps
from stochplan.grid.network import Grid
from stochplan.model.core.builder import Builder


@dataclass(frozen=True)
class TypicalPoint:
    """The AC power flow with the loads halfway from their mean to their peak and nothing built. By bus, complex."""

    voltage_pu: np.ndarray
    net_load_mva: np.ndarray
    load_mva: np.ndarray
    """At nominal voltage."""
    grid: Grid
    """With every changer that can move, where it is at this point."""


def typical_point(model: Builder) -> TypicalPoint:
    table = model.case.load
    grid = model.grid.with_branches({index: each.branch for index, each in model.changers.items()})
    load, generation = np.zeros((2, len(grid.buses)), dtype=complex)
    for power in model.fixed_power:
        if power.is_load:
            load += power.power_mva * (power.profile.mean + power.profile.highest) / 2
        else:
            generation += power.power_mva * power.profile.mean
    shares = 0.5 ** np.arange(8)[:, None]  # a grid that collapses at that load must shed some anyway
    source_pu = np.tile(model.source_pu.mean(axis=0), (len(shares), 1))
    loading = Loading(shares * load, shares * generation, table.impedance_share, table.current_share, source_pu)
    existing = [index for index, changer in model.changers.items() if changer.in_service is None]
    controls = tap_controls(grid, model.feeders, existing)
    target_pu = np.array([model.changers[each.branch].target_pu for each in controls])
    solved, positions = solve_with_taps(grid, loading, controls, target_pu)
    usable = np.nan_to_num(np.abs(solved.voltage_pu).min(axis=1)) > model.case.grid.min_voltage_pu - 0.1
    at = int(np.argmax(usable if usable.any() else solved.converged))
    voltage = np.nan_to_num(solved.voltage_pu[at], nan=1.0)
    net_load = (load * zip_factor(table, np.abs(voltage)) - generation) * shares[at]
    return TypicalPoint(voltage, net_load, load * shares[at], with_taps(grid, controls, positions[at]))
