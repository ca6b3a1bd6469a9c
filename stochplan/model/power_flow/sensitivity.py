"""The AC equations, linearised about an operating point (Mukherjee and Sossan). Any topology.

Eliminating the voltages and currents would give the papers' sensitivity coefficients. They stay, since
that keeps the rows sparse. Each voltage is split into its parts along and across its operating value.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from stochplan.grid.network import Grid
from stochplan.model.builder import Builder
from stochplan.model.declarations import Box
from stochplan.model.power_flow.balance import Balance
from stochplan.model.power_flow.network import Current, Network
from stochplan.model.power_flow.voltages import Voltages
from stochplan.model.stage import Expr

# Room for what the ranges leave out: the operating point's own losses and shunts.
RANGE_MARGIN = 1.15


@dataclass(frozen=True)
class _Phasor:
    real: Expr
    imag: Expr

    def __add__(self, other: "_Phasor") -> "_Phasor":
        return _Phasor(self.real + other.real, self.imag + other.imag)

    def times(self, factor: complex) -> "_Phasor":
        a, b = float(factor.real), float(factor.imag)
        return _Phasor(a * self.real - b * self.imag, b * self.real + a * self.imag)

    def conjugate(self) -> "_Phasor":
        return _Phasor(self.real, -self.imag)


def add_sensitivity_flow(model: Builder, balance: Balance, voltages: Voltages) -> Network:
    grid, stage = model.grid, model.operation
    magnitude = np.abs(balance.typical_voltage)
    turn = balance.typical_voltage / magnitude
    sources = [source.bus for source in grid.sources]
    voltage = [
        _Phasor(level, 0.0 if bus in sources else stage.variable(-np.inf)) for bus, level in enumerate(voltages.level)
    ]
    leaving = []
    for bus, (p_mw, q_mvar) in enumerate(balance.drawn):
        # The load's current conj(S / V), to first order.
        change = _Phasor(voltage[bus].real - float(magnitude[bus]), voltage[bus].imag).conjugate()
        load = _Phasor(p_mw, -q_mvar).times(1 / magnitude[bus])
        load += change.times(-balance.typical_mva[bus].conjugate() / magnitude[bus] ** 2)
        leaving.append(load + voltage[bus].times(grid.buses[bus].shunt_pu))
    boxes, source_boxes = _current_boxes(grid, balance, turn)
    currents = []
    for branch, box in zip(grid.branches, boxes, strict=True):
        start, end = branch.from_bus, branch.to_bus
        through = turn[start] / turn[end] / (branch.ratio * np.exp(1j * branch.shift_rad))
        sending = voltage[start].times(through)
        current = _Phasor(stage.variable(-np.inf), stage.variable(-np.inf))
        receiving = voltage[end] + current.times(branch.impedance_pu)
        stage.equal(sending.real, receiving.real)
        stage.equal(sending.imag, receiving.imag)
        leaving[start] += (current + sending.times(branch.shunt_pu / 2)).times(through.conjugate())
        leaving[end] += current.times(-1 + 0j) + voltage[end].times(branch.shunt_pu / 2)
        currents.append(Current(current.real, -current.imag, box))
    for bus in set(range(len(grid.buses))) - set(sources):
        stage.equal(leaving[bus].real, 0.0)
        stage.equal(leaving[bus].imag, 0.0)
    supplied = [leaving[source.bus].conjugate().times(complex(source.voltage_pu)) for source in grid.sources]
    losses_mw = sum(power.real for power in supplied) - sum(p_mw for p_mw, _ in balance.drawn)
    return Network(currents, [s.real for s in supplied], [s.imag for s in supplied], source_boxes, losses_mw, False)


def _current_boxes(grid: Grid, balance: Balance, turn: np.ndarray) -> tuple[list[Box], list[Box]]:
    """The range of the conjugate current of each branch and source, from how the grid shares out load currents."""
    buses, branches = len(grid.buses), np.arange(len(grid.branches))
    start, end = (np.array([getattr(each, key) for each in grid.branches], dtype=int) for key in ("from_bus", "to_bus"))
    ratio = np.array([each.ratio * np.exp(1j * each.shift_rad) for each in grid.branches])
    entries = np.concatenate([turn[start] / turn[end] / ratio, -np.ones(len(branches))])
    incidence = sparse.csc_array(
        (entries, (np.tile(branches, 2), np.concatenate([start, end]))), (len(branches), buses)
    )
    to_current = (
        sparse.diags_array(1 / np.array([each.impedance_pu for each in grid.branches], dtype=complex)) @ incidence
    )
    sources = [source.bus for source in grid.sources]
    free = np.setdiff1d(np.arange(buses), sources)
    admittance = (incidence.conj().T @ to_current).tocsc()
    response = np.zeros((buses, buses), dtype=complex)
    response[np.ix_(free, free)] = -splu(admittance[free][:, free].tocsc()).solve(np.eye(len(free), dtype=complex))
    shares = np.vstack([to_current @ response, admittance[sources] @ response + np.eye(buses)[sources]]).conj()
    shares = shares / np.abs(balance.typical_voltage) * RANGE_MARGIN
    low_p, high_p = balance.extremes(shares.real, -shares.imag)
    low_q, high_q = balance.extremes(shares.imag, shares.real)
    # What flows with no load at all: charging currents, and what unequal taps or sources drive round loops.
    typical = np.abs(balance.typical_voltage)
    flowing = np.concatenate([to_current @ typical, admittance[sources] @ typical]).conj()
    idle = flowing - shares @ balance.typical_mva / RANGE_MARGIN
    ends = [low_p + np.minimum(idle.real, 0), high_p + np.maximum(idle.real, 0)]
    ends += [low_q + np.minimum(idle.imag, 0), high_q + np.maximum(idle.imag, 0)]
    boxes = [Box(*corners) for corners in np.array(ends).T.tolist()]
    return boxes[: len(branches)], boxes[len(branches) :]
