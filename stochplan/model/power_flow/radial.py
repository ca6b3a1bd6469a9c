"""The branch flow model of a radial grid (Baran and Wu), in squared voltages: `lindistflow`, `distflow` and `socp`."""

from dataclasses import replace
from functools import partial

import numpy as np

from stochplan.grid.topology import require_radial
from stochplan.model.builder import Builder
from stochplan.model.declarations import Box
from stochplan.model.power_flow.balance import Balance
from stochplan.model.power_flow.conductors import Copy, copy_radial_flows, spill
from stochplan.model.power_flow.hourly import HourlyPower
from stochplan.model.power_flow.losses import Flow, Span, conic_flows, lossless_flows, secant_flows
from stochplan.model.power_flow.lossless import Lossless
from stochplan.model.power_flow.network import Current, Network, backward_part
from stochplan.model.power_flow.taps import Taps
from stochplan.model.power_flow.tree import Tree
from stochplan.model.power_flow.voltages import Voltages
from stochplan.model.stage import Expr, spread

FLOWS = {"lindistflow": lossless_flows, "distflow": secant_flows, "socp": conic_flows}
# A flow's pieces need not reach further past its branch's highest rating than this.
RANGE_PER_RATING = 1.15
# Nor past this many times the flow whose drop from the source spans the voltage band, which changers can double.
VOLTAGE_BANDS = 3.0


def add_radial_flow(model: Builder, balance: Balance, voltages: Voltages) -> Network:
    require_radial(model.grid, model.feeders, model.case.grid.power_flow)
    return _RadialFlow(model, balance, voltages).network()


class _RadialFlow:
    """Dictionaries are by receiving bus, and their lists by the options of its branch."""

    def __init__(self, model: Builder, balance: Balance, voltages: Voltages) -> None:
        self._model, self._balance, self._voltages = model, balance, voltages
        self._has_losses = model.case.grid.power_flow != "lindistflow"
        self._tree = tree = Tree(model, balance)
        self._taps = Taps(model, voltages, balance.grid)
        self._copies: dict[int, list[Copy]] = {}
        if model.branch_choices:
            hourly = HourlyPower(model, tree.shunt_mva)
            self._copies = copy_radial_flows(model, hourly, tree.remainders(self._has_losses))
        self._existing_mva, self._must_run_mw = self._existing_flows()
        self._spans = {bus: self._span(bus) for bus in tree.buses}
        given = [[copy.total for copy in self._copies[bus]] if bus in self._copies else None for bus in tree.buses]
        flows = FLOWS[model.case.grid.power_flow](model, list(self._spans.values()), given)
        self._flows: dict[int, list[Flow]] = dict(zip(tree.buses, flows, strict=True))
        self._lossless = Lossless(model, tree, voltages, self._taps, self._copies)

    def network(self) -> Network:
        model, tree, leaving = self._model, self._tree, self._leaving_power()
        losses_mw: Expr = spread(0.0, model.operation.size)
        for bus in tree.buses:
            self._balance_power(bus, *leaving[bus])
            self._drop_voltage(bus)
            losses_mw = losses_mw + self._lost(bus)[0]
        for bus in np.flatnonzero(tree.branch_conductance).tolist():
            losses_mw = losses_mw + float(tree.branch_conductance[bus]) * self._voltages.level[bus]
        if model.folding:
            losses_mw = losses_mw + model.combine((each.real.sum(), own) for each, own in model.folding.losses.terms)
        if self._has_losses:
            self._lossless.cap_voltages()
        if model.case.grid.voltage_cost_per_pu2:
            self._voltages.price_deviation(model, self._levels_with_losses_put_back() if self._has_losses else None)
        currents = {int(tree.feeders.branch[bus]): self._current(bus) for bus in tree.buses}
        supplies = [
            self._guarded(source.bus, Current(*leaving[source.bus], tree.boxes[source.bus]))
            for source in model.grid.sources
        ]
        return Network(currents, supplies, losses_mw, self._has_losses)

    def _leaving_power(self) -> list[tuple[Expr, Expr]]:
        """What each bus gives to its own load, its shunts, the losses folded into it and the branches that it feeds."""
        model, tree = self._model, self._tree
        leaving = [
            (p_mw + float(shunt.real) * level, q_mvar - float(shunt.imag) * level)
            for (p_mw, q_mvar), shunt, level in zip(
                self._balance.with_shunts(), tree.shunt, self._voltages.level, strict=True
            )
        ]
        for bus, (p_mw, q_mvar) in enumerate(leaving):
            if model.folding and (terms := model.folding.losses.terms):
                leaving[bus] = (
                    p_mw + model.combine((lost[bus].real, profile) for lost, profile in terms),
                    q_mvar + model.combine((lost[bus].imag, profile) for lost, profile in terms),
                )
        for bus, flows in self._flows.items():
            p_mw, q_mvar = leaving[tree.parent[bus]]
            leaving[tree.parent[bus]] = (sum((f.p for f in flows), p_mw), sum((f.q for f in flows), q_mvar))
        return leaving

    def _balance_power(self, bus: int, leaving_mw: Expr, leaving_mvar: Expr) -> None:
        """Power balance: `P - r l = p + sum of P below`, and the same for Q with x."""
        lost_mw, lost_mvar = self._lost(bus)
        if bus in self._copies:
            lost_mw, lost_mvar = (lost + spill(self._model, self._spans[bus].name) for lost in (lost_mw, lost_mvar))
        self._model.operation.equal(sum(flow.p for flow in self._flows[bus]) - lost_mw, leaving_mw)
        self._model.operation.equal(sum(flow.q for flow in self._flows[bus]) - lost_mvar, leaving_mvar)

    def _drop_voltage(self, bus: int) -> None:
        """Voltage drop: `v_j = v_i - 2 (r P + x Q) + (r^2 + x^2) l`."""
        drop = sum(
            2 * (z.real * flow.p + z.imag * flow.q) - (z.real**2 + z.imag**2) * flow.current_squared
            for z, flow in self._conductors(bus)
        )
        self._model.operation.equal(self._receiving_level(bus), self._spans[bus].sending_level - drop)

    def _conductors(self, bus: int) -> list[tuple[complex, Flow]]:
        return list(zip(map(complex, self._tree.impedances(bus)), self._flows[bus], strict=True))

    def _lost(self, bus: int) -> tuple[Expr, Expr]:
        conductors = self._conductors(bus)
        return (
            sum(z.real * flow.current_squared for z, flow in conductors),
            sum(z.imag * flow.current_squared for z, flow in conductors),
        )

    def _receiving_level(self, bus: int) -> Expr:
        level = self._voltages.level[bus] + self._taps.shift(int(self._tree.feeders.branch[bus]), bus)
        return float(self._tree.receiving_scale[bus]) * level

    def _current(self, bus: int) -> Current:
        span, flows, box = self._spans[bus], self._flows[bus], self._tree.boxes[bus]
        low = float(np.sqrt(span.lowest_level))
        voltage = (span.sending_level + span.lowest_level) / (2 * low)
        own = [Current(flow.p, flow.q, box, voltage, low, flow.excess) for flow in flows]
        if bus not in self._copies:
            return self._guarded(bus, own[0])
        p, q = sum(flow.p for flow in flows), sum(flow.q for flow in flows)
        excess = flows[0].excess and (sum(flow.excess[0] for flow in flows if flow.excess), flows[0].excess[1])
        return self._guarded(bus, Current(p, q, box, voltage, low, excess, tuple(own)))

    def _guarded(self, bus: int, current: Current) -> Current:
        if not (self._has_losses and self._must_run_mw[bus] > 0):
            return current
        return replace(current, without_losses=partial(self._reverse_current, bus, current))

    def _reverse_current(self, bus: int, current: Current) -> Current:
        """The lossless flow at the far end, where a reverse flow starts."""
        reverse = Current(*self._lossless.flow(bus), backward_part(current.box))
        if self._tree.parent[bus] >= 0:
            high = self._model.case.grid.max_voltage_pu * float(np.sqrt(self._tree.receiving_scale[bus]))
            voltage = (self._receiving_level(bus) + high**2) / (2 * high)
            reverse = replace(reverse, voltage=voltage, lowest_voltage=current.lowest_voltage)
        own = [replace(reverse, p=copy.lossless[0], q=copy.lossless[1]) for copy in self._copies.get(bus, ())]
        return replace(reverse, by_option=tuple(own))

    def _existing_flows(self) -> tuple[np.ndarray, np.ndarray]:
        """The most that reaches each bus with nothing built, and the generation below it that cannot be turned down."""
        model, below = self._model, self._tree.feeders.downstream_sum
        existing_mva = {True: np.zeros(len(model.grid.buses)), False: np.zeros(len(model.grid.buses))}
        must_run_mw = np.zeros(len(model.grid.buses))
        for power in model.fixed_power:
            existing_mva[power.is_load] += np.abs(below(power.power_mva)) * power.profile.highest
            if power.is_load or not model.case.generation.curtailable:
                must_run_mw += np.maximum(power.power_mva.real * (-1 if power.is_load else 1), 0.0)
        return np.maximum(existing_mva[True], existing_mva[False]), below(must_run_mw)

    def _span(self, bus: int) -> Span:
        model, tree, limits = self._model, self._tree, self._model.case.grid
        index, parent, box = int(tree.feeders.branch[bus]), int(tree.parent[bus]), tree.boxes[bus]
        branch, scale, choice = (
            model.grid.branches[index],
            float(tree.sending_scale[bus]),
            model.branch_choices.get(index),
        )
        typical = scale * max(abs(self._balance.typical.voltage_pu[parent]) ** 2, float(tree.lowest_levels[parent]))
        lowest, shift = scale * float(tree.lowest_levels[parent]), self._taps.shift(index, parent)
        if isinstance(shift, np.ndarray):  # the changer comes before the impedance
            typical, lowest = model.changers[index].target_pu ** 2, limits.min_voltage_pu**2
        furthest = RANGE_PER_RATING * model.highest_ratings_pu.get(index, branch.rating_pu)
        band = (limits.max_voltage_pu**2 - limits.min_voltage_pu**2) * (2 if model.changers else 1)
        return Span(
            name=branch.name,
            resistance=abs(branch.impedance_pu.real),
            options=[
                (abs(z.real), in_service)
                for z, in_service in zip(tree.impedances(bus), choice.in_service if choice else [1.0], strict=True)
            ],
            box=Box(*np.clip(box, -furthest, furthest).tolist()),
            sending_level=scale * (self._voltages.level[parent] + shift),
            typical_level=typical,
            lowest_level=lowest,
            can_overload=bool(np.abs(box).max() * 1.3 > branch.rating_pu) or branch.is_transformer,
            existing_size=float(self._existing_mva[bus]),
            furthest=VOLTAGE_BANDS * band / abs(tree.path_impedance[bus]),
        )

    def _levels_with_losses_put_back(self) -> list[Expr]:
        """Squared voltages that invented losses cannot lower. Losses count as carried by the worst conductor."""
        stage, tree = self._model.operation, self._tree
        lost_p: list[Expr] = [0.0] * len(tree.parent)
        lost_q, taken = lost_p.copy(), lost_p.copy()
        for bus in reversed(tree.buses):
            for lost, own in zip((lost_p, lost_q), self._lost(bus), strict=True):
                lost[bus] = stage.define(lost[bus] + own)
                lost[tree.parent[bus]] = lost[tree.parent[bus]] + lost[bus]
        for bus in tree.buses:
            r, x = float(tree.worst_z[bus].real), float(tree.worst_z[bus].imag)
            regained = sum(abs(z) ** 2 * flow.current_squared for z, flow in self._conductors(bus))
            above = float(tree.sending_scale[bus]) * taken[tree.parent[bus]]
            drop = 2 * (r * lost_p[bus] + x * lost_q[bus]) - regained
            taken[bus] = stage.define((above + drop) / float(tree.receiving_scale[bus]))
        return [level + more for level, more in zip(self._voltages.level, taken, strict=True)]
