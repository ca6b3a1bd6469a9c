"""The branch flow model of a radial grid (Baran and Wu), in squared voltages: `lindistflow`, `distflow` and `socp`."""

from dataclasses import replace

import numpy as np

from stochplan.grid.topology import require_radial
from stochplan.model.components.existing import UNSERVED_LOAD
from stochplan.model.components.tariff import Tariff
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Box
from stochplan.model.core.stage import Expr, spread
from stochplan.model.formulations.balance import Balance
from stochplan.model.formulations.conductors import copy_radial_flows, spill
from stochplan.model.formulations.hourly import HourlyPower
from stochplan.model.formulations.loss_caps import cap_losses
from stochplan.model.formulations.losses import Flow, Option, Span, conic_flows, lossless_flows, piecewise_flows
from stochplan.model.formulations.network import Current, Network
from stochplan.model.formulations.taps import Taps
from stochplan.model.formulations.tree import Tree
from stochplan.model.formulations.voltages import Voltages

FLOWS = {"lindistflow": lossless_flows, "distflow": piecewise_flows, "socp": conic_flows}
# A flow's pieces need not reach further past its branch's highest rating than this.
RANGE_PER_RATING = 1.15
# Nor past this many times the flow whose drop from the source spans the voltage band, which changers can double.
VOLTAGE_BANDS = 3.0
EXACT_TANGENTS = 6
ROOMY_LOADING = 0.8


def add_radial_flow(model: Builder, balance: Balance, voltages: Voltages) -> Network:
    require_radial(model.grid, model.feeders, model.case.grid.power_flow)
    return _RadialFlow(model, balance, voltages).network()


class _RadialFlow:
    """Dictionaries are by receiving bus, and their lists by the options of its branch."""

    def __init__(self, model: Builder, balance: Balance, voltages: Voltages) -> None:
        self._model, self._balance, self._voltages = model, balance, voltages
        self._tree, self._taps = tree, _ = Tree(model, balance), Taps(model, voltages, balance.grid)
        self._can_rise_too_far = tree.narrow_levels(voltages, self._taps)
        self._taps.add_laws()
        balance.follow_voltages(voltages)
        self._copies: dict[int, list[tuple[Expr, Expr]]] = {}
        if model.branch_choices:
            hourly = HourlyPower(model, tree.shunt_mva)
            self._copies = copy_radial_flows(model, hourly, tree.remainders(model.is_optimistic))
        self._existing_mva, self._mean_mva = self._existing_flows()
        self._spans = {bus: self._span(bus) for bus in tree.buses}
        flows = FLOWS[model.case.grid.power_flow](model, list(self._spans.values()))
        self._flows: dict[int, list[Flow]] = dict(zip(tree.buses, flows, strict=True))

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
        if model.is_optimistic and tree.buses and self._can_losses_pay():
            cap_losses(model, tree, self._spans, self._flows)
        currents = {int(tree.feeders.branch[bus]): self._current(bus) for bus in tree.buses}
        supplies = [Current(*leaving[source.bus], tree.boxes[source.bus]) for source in model.grid.sources]
        return Network(currents, supplies, losses_mw)

    def _can_losses_pay(self) -> bool:
        """Whether a dispatch could gain by higher losses: through a price, a lower voltage or a lower reverse flow."""
        model, case, tree = self._model, self._model.case, self._tree
        ratings_pu = {bus: model.grid.branches[tree.feeders.branch[bus]].rating_pu for bus in tree.buses}
        ratings_pu |= {source.bus: source.rating_mva for source in model.grid.sources}
        reverse_mva = {
            bus: tree.boxes[bus]._replace(p_max=0.0).most_mva * (tree.boxes[bus].p_min < 0) for bus in ratings_pu
        }
        has_devices = case.protection is not None and any(reverse_mva.values())
        return bool(
            self._can_rise_too_far
            or any(reverse_mva[bus] > case.grid.min_voltage_pu * rating_pu for bus, rating_pu in ratings_pu.items())
            or has_devices
            or Tariff.of(model).is_ever_negative
            or case.grid.voltage_cost_per_pu2
            or case.load.impedance_share
            or case.load.current_share
            or model.adjustments.is_exact
        )

    def _leaving_power(self) -> list[tuple[Expr, Expr]]:
        """What each bus gives to its own load, its shunts, the losses folded into it and the branches that it feeds."""
        model, tree = self._model, self._tree
        leaving = [
            (p_mw + float(shunt.real) * level, q_mvar - float(shunt.imag) * level)
            for (p_mw, q_mvar), shunt, level in zip(
                self._balance.with_shunts(self._voltages), tree.shunt, self._voltages.level, strict=True
            )
        ]
        if model.folding and (terms := model.folding.losses.terms):
            shed_mw = {each.bus: each.p_mw for each in model.injections if each.asset == UNSERVED_LOAD}
            for bus, (p_mw, q_mvar) in enumerate(leaving):
                spared = complex(model.folding.losses.per_load[bus])
                leaving[bus] = (
                    p_mw
                    + model.combine((lost[bus].real, own) for lost, own in terms)
                    - spared.real * shed_mw.get(bus, 0),
                    q_mvar
                    + model.combine((lost[bus].imag, own) for lost, own in terms)
                    - spared.imag * shed_mw.get(bus, 0),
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
        level = self._voltages.level[bus] + self._taps.shift(int(self._tree.feeders.branch[bus]), bus)
        receiving_level = float(self._tree.receiving_scale[bus]) * level
        self._model.operation.equal(receiving_level, self._spans[bus].sending_level - drop)

    def _conductors(self, bus: int) -> list[tuple[complex, Flow]]:
        return list(zip(map(complex, self._tree.impedances(bus)), self._flows[bus], strict=True))

    def _lost(self, bus: int) -> tuple[Expr, Expr]:
        conductors = self._conductors(bus)
        return (
            sum(z.real * flow.current_squared for z, flow in conductors),
            sum(z.imag * flow.current_squared for z, flow in conductors),
        )

    def _current(self, bus: int) -> Current:
        """Through a fixed ratio the currents at both ends are in proportion, so one stands for both."""
        tree, parent, sent = self._tree, int(self._tree.parent[bus]), [(each.p, each.q) for each in self._flows[bus]]
        if (index := int(tree.feeders.branch[bus])) not in self._taps.by_branch:
            weight = tree.series_weight(bus)
            current = self._at_end(bus, parent, sent, weight / float(tree.sending_scale[bus]) ** 0.5)
            has_room = self._existing_mva[bus] * weight < ROOMY_LOADING * self._model.grid.branches[index].rating_pu
            is_plain = self._model.is_optimistic and len(sent) == 1
            return (
                replace(current, squared=self._flows[bus][0].current_squared * weight**2)
                if is_plain and has_room
                else current
            )
        received = [
            (each.p - z.real * each.current_squared, each.q - z.imag * each.current_squared)
            for z, each in self._conductors(bus)
        ]
        ends = zip((parent, bus), (sent, received), tree.end_weights(bus), strict=True)
        first, *others = (self._at_end(bus, *end) for end in ends if end[2])
        return replace(first, other_end=next(iter(others), None))

    def _at_end(self, bus: int, end: int, powers: list[tuple[Expr, Expr]], weight: float) -> Current:
        """The voltage is the tangent to the root of the level, in the middle of its range. The exact model has more."""
        low, high = self._voltages.ends(end)
        middle_pu = (low * high) ** 0.25
        voltage, lowest, highest = (
            (level + middle_pu**2) / (2 * middle_pu * weight) for level in (self._voltages.within[end], low, high)
        )
        if self._model.adjustments.is_exact and low < high:
            tangent, voltage = voltage, self._model.operation.variable(-np.inf)
            self._model.operation.at_most(voltage, tangent)
            for at_pu in np.linspace(low**0.5, high**0.5, EXACT_TANGENTS).tolist():
                self._model.operation.at_most(voltage, (self._voltages.within[end] + at_pu**2) / (2 * at_pu * weight))
        own = [Current(p, q, self._tree.boxes[bus], voltage, lowest, highest) for p, q in powers]
        total = replace(own[0], p=sum(each.p for each in own), q=sum(each.q for each in own))
        return replace(total, by_option=tuple(own)) if bus in self._copies else own[0]

    def _existing_flows(self) -> tuple[np.ndarray, np.ndarray]:
        """The most and the mean that reach each bus with nothing built."""
        model, below = self._model, self._tree.feeders.downstream_sum
        existing_mva = {True: np.zeros(len(model.grid.buses)), False: np.zeros(len(model.grid.buses))}
        mean_mva = below(self._tree.shunt_mva)
        for power in model.fixed_power:
            existing_mva[power.is_load] += np.abs(below(power.power_mva)) * power.profile.highest
            mean_mva += below(power.power_mva) * power.profile.mean * (1 if power.is_load else -1)
        return np.maximum(existing_mva[True], existing_mva[False]), mean_mva

    def _span(self, bus: int) -> Span:
        model, tree, limits = self._model, self._tree, self._model.case.grid
        index, parent, scale = int(tree.feeders.branch[bus]), int(tree.parent[bus]), float(tree.sending_scale[bus])
        branch, choice, shift = (
            model.grid.branches[index],
            model.branch_choices.get(index),
            self._taps.shift(index, parent),
        )
        sending_level, within = (
            scale * (each[parent] + shift) for each in (self._voltages.level, self._voltages.within)
        )
        low, high = (scale * end for end in self._voltages.ends(parent))
        if isinstance(shift, np.ndarray):  # the changer comes before the impedance
            gains, drop, behind = self._taps.by_branch[index].law.gains, tree.drop(bus), tree.receiving_scale[bus]
            low = float(max(low * gains.min(), behind * (self._voltages.low[bus] + drop[0])))
            high = max(float(min(high * gains.max(), behind * (self._voltages.high[bus] + drop[1]))), low)
        resistances = [abs(z.real) for z in tree.impedances(bus)]
        options = [Option(resistances[0], 1.0, sending_level)]
        if choice:
            above = [model.operation.variable(0.0, (high - low) * each) for each in choice.in_service]
            beyond = spill(model, branch.name) if isinstance(shift, np.ndarray) else 0.0
            model.operation.equal(low + sum(above) + beyond, within)
            levels = [low * in_service + own for in_service, own in zip(choice.in_service, above, strict=True)]
            options = list(map(Option, resistances, choice.in_service, levels, self._copies[bus]))
        furthest = RANGE_PER_RATING * model.highest_ratings_pu.get(index, branch.rating_pu)
        band = (limits.max_voltage_pu**2 - limits.min_voltage_pu**2) * (2 if model.changers else 1)
        return Span(
            name=branch.name,
            options=options,
            box=Box(*np.clip(tree.boxes[bus], -furthest, furthest).tolist()),
            sending_level=sending_level,
            lowest_level=low,
            highest_level=high,
            mean_mva=complex(self._mean_mva[bus]),
            existing_size=float(self._existing_mva[bus]),
            furthest=VOLTAGE_BANDS * band / abs(tree.path_impedance[bus]),
        )
