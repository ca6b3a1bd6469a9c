"""The AC equations, linearised about an operating point (Mukherjee and Sossan). Any topology.

Eliminating the voltages and currents would give the papers' sensitivity coefficients. They stay, since
that keeps the rows sparse. Each voltage is split into its parts along and across its operating value.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from stochplan.grid.network import Grid
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Box
from stochplan.model.core.stage import Expr
from stochplan.model.formulations.balance import Balance
from stochplan.model.formulations.conductors import spill, within
from stochplan.model.formulations.hourly import HourlyPower
from stochplan.model.formulations.network import Current, Network
from stochplan.model.formulations.taps import Taps
from stochplan.model.formulations.voltages import Voltages

# Room for what the ranges leave out: the operating point's own losses and shunts.
RANGE_MARGIN = 1.15
# Losses, shunts and voltages part a current from the power below its branch by at most this share of its peak.
CURRENT_MARGIN = 0.3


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
    grid, stage = balance.typical.grid, model.operation
    typical, taps = balance.typical.voltage_pu, Taps(model, voltages, grid)
    magnitude = np.abs(typical)
    turn = typical / magnitude
    sources = [source.bus for source in grid.sources]
    voltage = [
        _Phasor(level, 0.0 if bus in sources else stage.variable(-np.inf)) for bus, level in enumerate(voltages.level)
    ]
    leaving = []
    balance.follow_voltages(voltages)
    for bus, (p_mw, q_mvar) in enumerate(balance.with_shunts(voltages)):
        # The load's current conj(S / V), to first order.
        change = _Phasor(voltage[bus].real - float(magnitude[bus]), voltage[bus].imag).conjugate()
        load = _Phasor(p_mw, -q_mvar).times(1 / magnitude[bus])
        load += change.times(-balance.typical.net_load_mva[bus].conjugate() / magnitude[bus] ** 2)
        leaving.append(load + voltage[bus].times(grid.buses[bus].shunt_pu))
    boxes, source_boxes, typical_supply = _current_boxes(grid, balance, turn)
    conductors, currents = _Conductors(model, grid, boxes, source_boxes), []
    for index in taps.controls:
        branch = grid.branches[index]
        most_drop = abs(branch.impedance_pu) * boxes[index].most_mva * max(branch.ratio, 1.0)
        taps.prepare(index, (-most_drop, most_drop))
    taps.add_laws()
    for index, branch in enumerate(grid.branches):
        start, end = branch.from_bus, branch.to_bus
        through = turn[start] / turn[end] / (branch.ratio * np.exp(1j * branch.shift_rad))
        shifts = [_Phasor(taps.shift(index, bus), 0.0) for bus in (start, end)]
        sending, receiving = (voltage[start] + shifts[0]).times(through), voltage[end] + shifts[1]
        current, drop, limited = conductors.carry(index)
        stage.equal(sending.real, (receiving + drop).real)
        stage.equal(sending.imag, (receiving + drop).imag)
        leaving[start] += (current + sending.times(branch.shunt_pu / 2)).times(through.conjugate())
        leaving[end] += current.times(-1 + 0j) + receiving.times(branch.shunt_pu / 2)
        if index in taps.by_branch:  # a changer keeps the power, so the current at its bus goes with its ratio
            usual = (magnitude[start] * through - magnitude[end]) / branch.impedance_pu
            leaving[start] += shifts[0].times(usual * through.conjugate() / magnitude[start])
            leaving[end] += shifts[1].times(-usual / magnitude[end])
        currents.append(limited)
    for bus in set(range(len(grid.buses))) - set(sources):
        stage.equal(leaving[bus].real, 0.0)
        stage.equal(leaving[bus].imag, 0.0)
    supplies = []
    for bus, box, usual in zip(sources, source_boxes, typical_supply, strict=True):
        rise = _Phasor(voltage[bus].real - float(magnitude[bus]), 0.0)
        power = leaving[bus].conjugate().times(complex(magnitude[bus])) + rise.times(usual)
        supplies.append(Current(power.real, power.imag, box))
    losses_mw = sum(supply.p for supply in supplies) - sum(p_mw for p_mw, _ in balance.drawn)
    return Network(dict(enumerate(currents)), supplies, losses_mw)


class _Conductors:
    """The current in each branch, and the voltage that it drops. With a choice, each option has its own current."""

    def __init__(self, model: Builder, grid: Grid, boxes: list[Box], source_boxes: list[Box]) -> None:
        self._model, self._grid, self._boxes = model, grid, boxes
        feeders, self._in_loop = model.feeders, set()
        for index in feeders.ties:
            left, right = (
                set(feeders.path(bus)) for bus in (grid.branches[index].from_bus, grid.branches[index].to_bus)
            )
            self._in_loop |= {index, *feeders.branch[list(left ^ right)].tolist()}
        # Other impedances or taps share the loads out anew, so a branch in a loop may then carry them all.
        self._most_pu = float(
            sum(box.most_mva for box in source_boxes) + max((box.most_mva for box in boxes), default=0.0)
        )
        if self._in_loop & {*model.branch_choices, *model.changers}:
            for index in self._in_loop - {-1}:
                boxes[index] = Box(-self._most_pu, self._most_pu, -self._most_pu, self._most_pu)
        self._hourly = HourlyPower(model, np.zeros(len(grid.buses))) if model.branch_choices else None

    def carry(self, index: int) -> tuple[_Phasor, _Phasor, Current]:
        stage, impedance, box = self._model.operation, self._grid.branches[index].impedance_pu, self._boxes[index]
        if (choice := self._model.branch_choices.get(index)) is None:
            current = _Phasor(stage.variable(-np.inf), stage.variable(-np.inf))
            return current, current.times(impedance), Current(current.real, -current.imag, box)
        p, q = (within(self._model, choice, *self._range(index, axis)) for axis in (0, 1))
        own = [Current(stage.define(real), stage.define(imag), box) for real, imag in zip(p, q, strict=True)]
        phasors = [_Phasor(each.p, -each.q) for each in own]
        tap_factor = impedance / choice.options[0].impedance_pu
        drops = [
            each.times(option.impedance_pu * tap_factor) for each, option in zip(phasors, choice.options, strict=True)
        ]
        current = sum(phasors, _Phasor(*(spill(self._model, self._grid.branches[index].name) for _ in range(2))))
        return current, sum(drops[1:], drops[0]), Current(current.real, -current.imag, box, by_option=tuple(own))

    def _range(self, index: int, axis: int) -> tuple[float | np.ndarray, float | np.ndarray]:
        """Bounds on one part of the conjugate current. Outside loops they follow the power below the branch."""
        if index in self._in_loop or self._hourly is None:
            return -self._most_pu, self._most_pu
        branch, hourly = self._grid.branches[index], self._hourly
        is_forward = self._model.feeders.branch[branch.to_bus] == index
        bus = branch.to_bus if is_forward else branch.from_bus
        low, high = (hourly.known(bus, axis) + sign * hourly.most[axis, sign][bus] for sign in (-1, 1))
        low[0] -= CURRENT_MARGIN * self._boxes[index].most_mva
        high[0] += CURRENT_MARGIN * self._boxes[index].most_mva
        return (low, high) if is_forward else (-high * branch.ratio, -low * branch.ratio)


def _current_boxes(grid: Grid, balance: Balance, turn: np.ndarray) -> tuple[list[Box], list[Box], np.ndarray]:
    """The range of the conjugate current of each branch and source, and the sources' at the typical point."""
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
    factors = splu(admittance[free][:, free].tocsc())
    to_flows = sparse.vstack([to_current, admittance[sources]], format="csr")

    def flows(power_mva: np.ndarray) -> np.ndarray:
        """The conjugate currents that columns of net loads cause."""
        drawn = (power_mva / np.abs(balance.typical.voltage_pu)[:, None]).conj()
        voltage = np.zeros(drawn.shape, dtype=complex)
        voltage[free] = -factors.solve(drawn[free])
        currents = to_flows @ voltage
        currents[len(branches) :] += drawn[sources]
        return np.asarray(currents.conj())

    # What flows with no load at all: charging currents, and what unequal taps or sources drive round loops.
    typical = np.abs(balance.typical.voltage_pu)
    flowing = np.concatenate([to_current @ typical, admittance[sources] @ typical]).conj()
    idle = flowing - flows(balance.typical.net_load_mva[:, None])[:, 0]
    idle_ends = [limit(part, 0) for part in (idle.real, idle.imag) for limit in (np.minimum, np.maximum)]
    ends = np.array(balance.boxes(lambda power: RANGE_MARGIN * flows(power))) + np.array(idle_ends).T
    boxes = [Box(*corners) for corners in ends.tolist()]
    own = balance.typical.net_load_mva[sources] / typical[sources]
    return boxes[: len(branches)], boxes[len(branches) :], flowing[len(branches) :] + own
