"""Generators that hold a voltage, as generators of fixed reactive power."""

import warnings
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from scenario_gen.words import listed
from stochplan.errors import InputError
from stochplan.grid.ac.power_flow import power_by_bus
from stochplan.grid.network import Grid
from stochplan.grid.topology import find_feeders


def hold_voltages(grid: Grid, setpoints_pu: dict[int, float]) -> Grid:
    """Give the generators at these positions the reactive power that holds their voltage in the base case."""
    slack = {source.bus for source in grid.sources}
    holders = [at for at in setpoints_pu if grid.generators[at].bus not in slack]
    if not holders:
        return grid
    names = listed(grid.generators[at].name for at in holders)
    missing_mvar = _missing_mvar(grid, {grid.generators[at].bus: setpoints_pu[at] for at in holders})
    if missing_mvar is None:
        raise InputError(
            f"{grid.name}: no power flow holds the voltages that the generators {names} ask for. "
            "Give them a fixed reactive power (an sgen, or a bus of type 1)."
        )
    generators, sharing = list(grid.generators), Counter(grid.generators[at].bus for at in holders)
    for at in holders:
        unit = generators[at]
        extra = 1j * float(missing_mvar[unit.bus]) / sharing[unit.bus]
        generators[at] = replace(unit, power_mva=unit.power_mva + extra, rated_mva=unit.rated_mva + extra)
    note = (
        f"{grid.name}: the generators {names} control their voltage. "
        "They are read as feeding in the reactive power of the base case instead."
    )
    return replace(grid, generators=tuple(generators), warnings=(*grid.warnings, note))


def _missing_mvar(grid: Grid, held_pu: dict[int, float]) -> np.ndarray | None:
    """Newton-Raphson in polar form, since power-grid-model's sources and loads cannot express a PV bus."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    admittance = _admittance_matrix(grid)
    wanted = power_by_bus(grid, grid.generators) - power_by_bus(grid, grid.loads)
    magnitude, angle = _start(grid)
    magnitude[list(held_pu)] = list(held_pu.values())
    turning = np.setdiff1d(np.arange(len(grid.buses)), [source.bus for source in grid.sources])
    floating = np.setdiff1d(turning, list(held_pu))
    with warnings.catch_warnings(action="ignore"):
        for _ in range(30):
            voltage = magnitude * np.exp(1j * angle)
            current = admittance @ voltage
            excess = voltage * current.conj() - wanted
            error = np.concatenate([excess.real[turning], excess.imag[floating]])
            if np.abs(error).max() < 1e-7:
                return excess.imag
            u, i, unit = (sparse.diags_array(each) for each in (voltage, current, voltage / magnitude))
            by_angle = (1j * u @ (i - admittance @ u).conj()).tocsr()[:, turning]
            by_magnitude = (u @ (admittance @ unit).conj() + i.conj() @ unit).tocsr()[:, floating]
            both = sparse.hstack([by_angle, by_magnitude], format="csr")
            step = spsolve(sparse.vstack([both.real[turning], both.imag[floating]], format="csc"), error)
            angle[turning] -= step[: len(turning)]
            magnitude[floating] -= step[len(turning) :]
    return None


def _start(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    magnitude, angle = np.ones(len(grid.buses)), np.zeros(len(grid.buses))
    for source in grid.sources:
        magnitude[source.bus], angle[source.bus] = source.voltage_pu, source.angle_rad
    feeders = find_feeders(grid)
    for bus in feeders.order:
        if feeders.parent[bus] >= 0:
            branch = grid.branches[feeders.branch[bus]]
            angle[bus] = angle[feeders.parent[bus]] + (-1 if branch.to_bus == bus else 1) * branch.shift_rad
    return magnitude, angle


def _admittance_matrix(grid: Grid) -> Any:
    from scipy import sparse

    entries = [(at, at, bus.shunt_pu) for at, bus in enumerate(grid.buses)]
    for branch in grid.branches:
        start, end, series = branch.from_bus, branch.to_bus, 1 / branch.impedance_pu
        tap, own = branch.ratio * np.exp(1j * branch.shift_rad), series + branch.shunt_pu / 2
        entries += [(start, start, own / branch.ratio**2), (end, end, own)]
        entries += [(start, end, -series / tap.conjugate()), (end, start, -series / tap)]
    rows, columns, values = zip(*entries, strict=True)
    return sparse.csr_array((values, (rows, columns)))
