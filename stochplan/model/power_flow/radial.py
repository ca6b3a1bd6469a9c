"""The branch flow model of a radial grid, in squared voltages: `lindistflow`, `distflow` and `socp`."""

import numpy as np

from stochplan.grid.topology import require_radial
from stochplan.model.builder import Builder
from stochplan.model.declarations import Box
from stochplan.model.power_flow.balance import Balance
from stochplan.model.power_flow.losses import Flow, Span, conic_flows, lossless_flows, secant_flows
from stochplan.model.power_flow.network import Current, Network
from stochplan.model.power_flow.voltages import Voltages
from stochplan.model.stage import Expr, spread

FLOWS = {"lindistflow": lossless_flows, "distflow": secant_flows, "socp": conic_flows}
# A flow's pieces need not reach further past its branch's rating than this.
RANGE_PER_RATING = 1.15
# Nor past this many times the flow whose drop from the source spans the whole voltage band.
VOLTAGE_BANDS = 3.0


class _Tree:
    """The grid by receiving bus: `z[bus]` belongs to the branch that feeds the bus."""

    def __init__(self, model: Builder) -> None:
        grid, self.feeders = model.grid, model.inputs.feeders
        count = len(grid.buses)
        self.buses = [bus for bus in self.feeders.order if self.feeders.parent[bus] >= 0]
        self.z = np.zeros(count, dtype=complex)
        self.sending_scale, self.receiving_scale = np.ones((2, count))
        self.shunt = np.array([bus.shunt_pu for bus in grid.buses], dtype=complex)
        self.branch_conductance = np.zeros(count)
        for bus in self.buses:
            branch = grid.branches[self.feeders.branch[bus]]
            self.z[bus] = branch.impedance_pu
            (self.receiving_scale if branch.from_bus == bus else self.sending_scale)[bus] = branch.ratio**-2
            for end, scale in ((branch.from_bus, branch.ratio**-2), (branch.to_bus, 1.0)):
                self.shunt[end] += branch.shunt_pu / 2 * scale
                self.branch_conductance[end] += branch.shunt_pu.real / 2 * scale
        self.below = self.feeders.downstream_sum(np.eye(count))
        self.shunt_below = self.below @ self.shunt.conj()
        # Without losses, the squared voltages are `unloaded - Re(drop @ conj(net load))`.
        self.drop = np.zeros((count, count), dtype=complex)
        self.unloaded = np.zeros(count)
        for source in grid.sources:
            self.unloaded[source.bus] = source.voltage_pu**2
        for bus in self.buses:
            parent, scale = self.feeders.parent[bus], self.sending_scale[bus]
            self.unloaded[bus] = scale * self.unloaded[parent] / self.receiving_scale[bus]
            self.drop[bus] = (scale * self.drop[parent] + 2 * self.z[bus] * self.below[bus]) / self.receiving_scale[bus]
        self.unloaded -= (self.drop @ (self.shunt * self.unloaded)).real


def add_radial_flow(model: Builder, balance: Balance, voltages: Voltages) -> Network:
    grid, stage, kind = model.grid, model.operation, model.case.grid.power_flow
    require_radial(grid, model.inputs.feeders, kind)
    tree, parent = _Tree(model), model.inputs.feeders.parent
    boxes = _flow_boxes(tree, balance, model.case.grid.min_voltage_pu**2)
    lowest = _lowest_levels(model, tree, boxes)
    spans = [_span(model, tree, bus, boxes[bus], balance, voltages, lowest) for bus in tree.buses]
    flows = dict(zip(tree.buses, FLOWS[kind](model, spans), strict=True))
    leaving = [
        (p_mw + float(shunt.real) * level, q_mvar - float(shunt.imag) * level)
        for (p_mw, q_mvar), shunt, level in zip(balance.drawn, tree.shunt, voltages.level, strict=True)
    ]
    for bus, flow in flows.items():
        leaving[parent[bus]] = (leaving[parent[bus]][0] + flow.p, leaving[parent[bus]][1] + flow.q)
    losses_mw: Expr = spread(0.0, stage.size)
    currents: dict[int, Current] = {}
    for (bus, flow), span in zip(flows.items(), spans, strict=True):
        r, x, squared = float(tree.z[bus].real), float(tree.z[bus].imag), flow.current_squared
        stage.equal(flow.p - r * squared, leaving[bus][0])
        stage.equal(flow.q - x * squared, leaving[bus][1])
        drop = 2 * (r * flow.p + x * flow.q) - (r**2 + x**2) * squared
        stage.equal(float(tree.receiving_scale[bus]) * voltages.level[bus], span.sending_level - drop)
        losses_mw = losses_mw + r * squared
        low = float(np.sqrt(span.lowest_level))
        voltage = (span.sending_level + span.lowest_level) / (2 * low)
        currents[model.inputs.feeders.branch[bus]] = Current(flow.p, flow.q, boxes[bus], voltage, low, flow.excess)
    for bus in np.flatnonzero(tree.branch_conductance).tolist():
        losses_mw = losses_mw + float(tree.branch_conductance[bus]) * voltages.level[bus]
    if kind != "lindistflow":
        _cap_lossless_voltages(model, tree, balance, voltages)
    if model.case.grid.voltage_cost_per_pu2:
        voltages.price_deviation(
            model, None if kind == "lindistflow" else _lossless_levels(model, tree, flows, voltages)
        )
    return Network(
        currents=[currents[index] for index in range(len(grid.branches))],
        source_mw=[leaving[source.bus][0] for source in grid.sources],
        source_mvar=[leaving[source.bus][1] for source in grid.sources],
        source_boxes=[boxes[source.bus] for source in grid.sources],
        losses_mw=losses_mw,
        can_invent_losses=kind != "lindistflow",
    )


def _flow_boxes(tree: _Tree, balance: Balance, lowest_level: float) -> list[Box]:
    """The range of the power that reaches each bus, with room for shunts and losses."""
    boxes = np.array(balance.boxes(tree.below))
    shunts = tree.shunt_below * 1.2
    boxes += np.array(
        [np.minimum(shunts.real, 0), np.maximum(shunts.real, 0), np.minimum(shunts.imag, 0), np.maximum(shunts.imag, 0)]
    ).T
    size = np.hypot(np.abs(boxes[:, :2]).max(axis=1), np.abs(boxes[:, 2:]).max(axis=1))
    lost = tree.below @ (tree.z * size**2) / lowest_level
    # No feasible dispatch loses more than this share, since the voltage would collapse first.
    boxes[:, 1] += np.minimum(lost.real, 0.2 * size)
    boxes[:, 3] += np.clip(lost.imag, 0, 0.3 * size)
    return [Box(*corners) for corners in boxes.tolist()]


def _lowest_levels(model: Builder, tree: _Tree, boxes: list[Box]) -> np.ndarray:
    lowest = tree.unloaded.copy()
    for bus in tree.buses:
        drop = 2 * (tree.z[bus].real * boxes[bus].p_max + tree.z[bus].imag * boxes[bus].q_max)
        level = (tree.sending_scale[bus] * lowest[tree.feeders.parent[bus]] - drop) / tree.receiving_scale[bus]
        lowest[bus] = max(level, model.case.grid.min_voltage_pu**2)
    return lowest


def _span(
    model: Builder, tree: _Tree, bus: int, box: Box, balance: Balance, voltages: Voltages, lowest: np.ndarray
) -> Span:
    branch = model.grid.branches[tree.feeders.branch[bus]]
    parent, scale = tree.feeders.parent[bus], float(tree.sending_scale[bus])
    limits, existing_mva = model.case.grid, {True: 0.0, False: 0.0}
    for power in model.fixed_power:
        existing_mva[power.is_load] += abs(power.power_mva @ tree.below[bus]) * power.profile.highest
    furthest = np.inf if model.case.reinforcement else RANGE_PER_RATING * branch.rating_pu
    return Span(
        name=branch.name,
        resistance=abs(branch.impedance_pu.real),
        box=Box(*np.clip(box, -furthest, furthest).tolist()),
        sending_level=scale * voltages.level[parent],
        typical_level=scale * max(abs(balance.typical_voltage[parent]) ** 2, float(lowest[parent])),
        lowest_level=scale * float(lowest[parent]),
        can_overload=bool(np.abs(box).max() * 1.3 > branch.rating_pu) or branch.is_transformer,
        existing_size=max(existing_mva[True], existing_mva[False]),
        furthest=VOLTAGE_BANDS * (limits.max_voltage_pu**2 - limits.min_voltage_pu**2) / abs(tree.drop[bus, bus]),
    )


def _lossless_levels(model: Builder, tree: _Tree, flows: dict[int, Flow], voltages: Voltages) -> list[Expr]:
    """The squared voltages, with what the losses take from each put back."""
    stage, parent = model.operation, tree.feeders.parent
    lost_p: list[Expr] = [0.0] * len(parent)
    lost_q, taken = lost_p.copy(), lost_p.copy()
    for bus in reversed(tree.buses):
        for lost, part in ((lost_p, tree.z[bus].real), (lost_q, tree.z[bus].imag)):
            lost[bus] = stage.define(lost[bus] + float(part) * flows[bus].current_squared)
            lost[parent[bus]] = lost[parent[bus]] + lost[bus]
    for bus in tree.buses:
        r, x = float(tree.z[bus].real), float(tree.z[bus].imag)
        drop = 2 * (r * lost_p[bus] + x * lost_q[bus]) - (r**2 + x**2) * flows[bus].current_squared
        taken[bus] = stage.define(
            (float(tree.sending_scale[bus]) * taken[parent[bus]] + drop) / float(tree.receiving_scale[bus])
        )
    return [level + more for level, more in zip(voltages.level, taken, strict=True)]


def _cap_lossless_voltages(model: Builder, tree: _Tree, balance: Balance, voltages: Voltages) -> None:
    """Put the upper limit on the voltage without losses too, so that inventing losses cannot meet it.

    This is Gan and Low's condition for an exact relaxation. It is needed only where the voltage can peak.
    """
    highest = tree.unloaded - balance.extremes(tree.drop.real, tree.drop.imag)[0]
    existing = tree.unloaded - balance.extremes(tree.drop.real, tree.drop.imag, fixed_only=True)[0]
    is_peak = (existing > existing[tree.feeders.parent]) | (tree.feeders.parent[tree.feeders.parent] < 0)
    is_peak[[tree.feeders.parent[bus] for bus in tree.buses if existing[bus] > existing[tree.feeders.parent[bus]]]] = (
        False
    )
    feeding = {each.bus for each in model.injections if not each.is_load and each.box.p_max > 0}
    for bus in tree.buses:
        if highest[bus] <= voltages.ceiling[bus] or not (bus in feeding or is_peak[bus]):
            continue
        level: Expr = float(tree.unloaded[bus])
        for power in model.fixed_power:
            effect = float((tree.drop[bus] @ power.power_mva.conj()).real)
            level = level + (-effect if power.is_load else effect) * power.profile.steps
        for each in model.injections:
            effect_pq = complex(tree.drop[bus, each.bus]) * (-1 if each.is_load else 1)
            if effect_pq and (each.is_load or each.box != Box()):
                level = level + effect_pq.real * each.p_mw + effect_pq.imag * each.q_mvar
        model.operation.at_most(level, voltages.ceiling[bus] + voltages.over[bus])
