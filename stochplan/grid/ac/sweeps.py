"""The AC power flow of a radial grid by backward and forward sweeps, for many cases at once."""

from typing import NamedTuple

import numpy as np

from stochplan.grid.network import Grid
from stochplan.grid.radial import Radial
from stochplan.grid.topology import Feeders

TOLERANCE_PU, MOST_SWEEPS = 1e-8, 16
# So many values stay in a core's cache through a sweep.
CHUNK_VALUES, LEAST_CHUNK = 16_000, 16


class Drawn(NamedTuple):
    """Complex power at nominal voltage, as cases by buses, by how it follows the voltage."""

    constant_mva: np.ndarray
    impedance_mva: np.ndarray | None
    current_mva: np.ndarray | None


class Flows(NamedTuple):
    """Cases by buses, by branches and by sources. A case that has not converged is NaN."""

    voltage_pu: np.ndarray
    from_mva: np.ndarray
    """What enters each branch at its from-bus, and below at its to-bus."""
    to_mva: np.ndarray
    source_mva: np.ndarray


def sweep(grid: Grid, feeders: Feeders, drawn: Drawn, source_pu: np.ndarray) -> Flows:
    """`source_pu` is cases by sources. Near a collapse the sweeps slow down, and are given up."""
    referred, cases = _Referred(grid, feeders), len(source_pu)
    flows = Flows(*(np.empty((cases, len(each)), complex) for each in (grid.buses, *[grid.branches] * 2, grid.sources)))
    source_pu = source_pu * np.exp(1j * np.array([source.angle_rad for source in grid.sources]))
    size = max(CHUNK_VALUES // len(grid.buses), LEAST_CHUNK)
    with np.errstate(all="ignore"):
        for rows in (slice(start, start + size) for start in range(0, cases, size)):
            voltage, current = referred.solve(drawn, source_pu, rows)
            flows.voltage_pu[rows] = (voltage * referred.nominal_pu).T
            flows.from_mva[rows], flows.to_mva[rows] = referred.branch_power(voltage, current)
            flows.source_mva[rows] = (voltage[referred.sources] * current[referred.sources].conj()).T
    return flows


class _Referred:
    """The grid as its sources see it, without ideal transformers. Arrays are buses by cases."""

    def __init__(self, grid: Grid, feeders: Feeders) -> None:
        self._radial = radial = Radial(grid, feeders)
        self.sources = [source.bus for source in grid.sources]
        shift_rad = np.array([*(branch.shift_rad for branch in grid.branches), 0.0])[feeders.branch]
        angle_rad = radial.above(np.where(radial.is_turned, shift_rad, -shift_rad))
        self.nominal_pu = (np.sqrt(radial.nominal_level) * np.exp(1j * angle_rad))[:, None]
        """The voltages without any flow, if the sources are at 1."""
        level = radial.nominal_level * radial.receiving_scale
        self._z, self._shunt = (radial.z / level)[:, None], (radial.shunt * radial.nominal_level)[:, None]
        self._fed = np.argsort(feeders.branch, kind="stable")[len(self.sources) :]
        """By branch: the bus that it feeds."""
        self._half_shunt = (radial.half_shunt * level)[self._fed, None]

    def solve(self, drawn: Drawn, source_pu: np.ndarray, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """The voltages, and the current that reaches each bus."""
        radial, level = self._radial, self._radial.nominal_level[:, None]
        power, admittance = np.ascontiguousarray(drawn.constant_mva[rows].T.conj()), self._shunt
        if drawn.impedance_mva is not None:
            admittance = admittance + drawn.impedance_mva[rows].T.conj() * level
        voltage = flat = source_pu[rows].T[radial.feeders.source]
        for _ in range(MOST_SWEEPS):
            squared = voltage.real**2 + voltage.imag**2
            per_volt = power * (1 / squared) + admittance
            if drawn.current_mva is not None:
                per_volt += drawn.current_mva[rows].T.conj() * np.sqrt(level / squared)
            current = radial.below(per_volt * voltage)
            before, voltage = voltage, flat - radial.above(self._z * current)
            change = np.abs((voltage - before).view(float))
            if change.max() <= TOLERANCE_PU:
                return voltage, current
        voltage[:, ~(change.reshape(len(change), -1, 2) <= TOLERANCE_PU).all(axis=(0, 2))] = np.nan
        return voltage, current

    def branch_power(self, voltage: np.ndarray, current: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What enters the branches at their from-buses and at their to-buses, as cases by branches."""
        sending, receiving, series = voltage[self._radial.parent[self._fed]], voltage[self._fed], current[self._fed]
        from_mva = sending * (self._half_shunt * sending + series).conj()
        to_mva = receiving * (self._half_shunt * receiving - series).conj()
        turned = self._radial.is_turned[self._fed]
        from_mva[turned], to_mva[turned] = to_mva[turned], from_mva[turned]
        return from_mva.T, to_mva.T
