"""The AC power flow, for many cases at once."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stochplan.case.hours import Load
from stochplan.grid.ac.newton import newton_raphson
from stochplan.grid.ac.sweeps import Drawn, sweep
from stochplan.grid.circuits import circulating_shunts, fullest_current_pu
from stochplan.grid.network import Grid, Unit
from stochplan.grid.topology import find_feeders


@dataclass(frozen=True)
class AcResult:
    """One row per case. A case that did not converge is NaN."""

    voltage_pu: np.ndarray
    """Complex, by bus."""
    current_pu: np.ndarray
    """By branch: that of the end which is nearer to its rated current, referred to the to-bus."""
    power_mva: np.ndarray
    """Complex, by branch: what enters at its from-bus."""
    losses_mw: np.ndarray
    """In lines and transformers."""
    source_mva: np.ndarray
    """Complex, by source."""

    @property
    def converged(self) -> np.ndarray:
        return np.isfinite(self.losses_mw)


def power_by_bus(grid: Grid, units: tuple[Unit, ...]) -> np.ndarray:
    total = np.zeros(len(grid.buses), dtype=complex)
    np.add.at(total, np.array([unit.bus for unit in units], dtype=int), [unit.power_mva for unit in units])
    return total


@dataclass(frozen=True)
class Loading:
    """What changes from one power flow to the next. Each array has a row for each case."""

    load_mva: np.ndarray
    """Complex, by bus, at nominal voltage."""
    injection_mva: np.ndarray
    """Complex, by bus, whatever the voltage."""
    impedance_share: float = 0.0
    """Of the loads, as is `current_share`."""
    current_share: float = 0.0
    source_pu: np.ndarray | None = None
    """By source, in place of the grid's own voltages."""
    capacitors_mvar: np.ndarray | None = None
    """By bus, at nominal voltage: those that are switched on."""

    def __len__(self) -> int:
        return len(self.load_mva)

    def __getitem__(self, cases: np.ndarray | slice) -> "Loading":
        arrays: dict[str, Any] = {key: each[cases] for key, each in vars(self).items() if isinstance(each, np.ndarray)}
        return replace(self, **arrays)

    @property
    def drawn(self) -> Drawn:
        load_mva, by_impedance, by_current = self.load_mva, self.impedance_share, self.current_share
        impedance_mva = load_mva * by_impedance if by_impedance else None
        if self.capacitors_mvar is not None:
            impedance_mva = load_mva * by_impedance - 1j * self.capacitors_mvar
        constant_mva = load_mva * (1 - by_impedance - by_current) - self.injection_mva
        return Drawn(constant_mva, impedance_mva, load_mva * by_current if by_current else None)

    def net_load_mva(self, voltage_pu: np.ndarray) -> np.ndarray:
        """What the loads draw at these voltage magnitudes, less the injections."""
        return np.asarray(self.load_mva * zip_factor(self, voltage_pu) - self.injection_mva)


def zip_factor(loads: Load | Loading, voltage_pu: np.ndarray) -> np.ndarray:
    """What a load draws at a voltage, as a share of what it draws at 1 p.u."""
    return 1 + loads.impedance_share * (voltage_pu**2 - 1) + loads.current_share * (voltage_pu - 1)


def base_loading(grid: Grid) -> Loading:
    """The grid's own loads and generation."""
    return Loading(power_by_bus(grid, grid.loads)[None], power_by_bus(grid, grid.generators)[None])


def solve_base_case(grid: Grid) -> AcResult:
    return solve_ac(grid, base_loading(grid))


def solve_ac(grid: Grid, loading: Loading) -> AcResult:
    """With the taps where the grid has them. Newton-Raphson takes the cases that the far faster sweeps cannot."""
    drawn, feeders = loading.drawn, find_feeders(grid)
    source_pu = [source.voltage_pu for source in grid.sources] if loading.source_pu is None else loading.source_pu
    source_pu = np.broadcast_to(source_pu, (len(loading), len(grid.sources)))
    flows = newton_raphson(grid, drawn, source_pu) if feeders.ties else sweep(grid, feeders, drawn, source_pu)
    if not feeders.ties and len(rest := np.flatnonzero(np.isnan(flows.voltage_pu[:, 0]))):
        for values, found in zip(flows, newton_raphson(grid, loading[rest].drawn, source_pu[rest]), strict=True):
            values[rest] = found
    magnitude_pu = np.abs(flows.voltage_pu)
    starts, ends = np.array([(each.from_bus, each.to_bus) for each in grid.branches], dtype=int).reshape(-1, 2).T
    weights = np.array([each.end_weights for each in grid.branches]).reshape(-1, 2).T
    with np.errstate(invalid="ignore", divide="ignore"):
        at_start = np.abs(flows.from_mva) / magnitude_pu[:, starts] * weights[0]
        at_end = np.abs(flows.to_mva) / magnitude_pu[:, ends] * weights[1]
    losses_mw = flows.from_mva.real.sum(axis=1) + flows.to_mva.real.sum(axis=1) + 0 * magnitude_pu[:, 0]
    current_pu = np.maximum(at_start, at_end)
    for at, (circuits, branch) in enumerate(zip(grid.circuits, grid.branches, strict=False)):
        if len(circuits) > 1 and (shunts := circulating_shunts(circuits, branch)):
            voltage_pu = flows.voltage_pu[:, branch.to_bus]
            with np.errstate(invalid="ignore"):
                delivered_pu = np.conj(-flows.to_mva[:, at] / voltage_pu) - shunts[branch.to_bus] * voltage_pu
            current_pu[:, at] = fullest_current_pu(circuits, voltage_pu, delivered_pu)
            losses_mw += sum(shunt.real * magnitude_pu[:, bus] ** 2 for bus, shunt in shunts.items())
    return AcResult(flows.voltage_pu, current_pu, flows.from_mva, losses_mw, flows.source_mva)
