"""The net load of each bus: as an expression, as a range, and at a typical operating point."""

from collections.abc import Callable

import numpy as np

from stochplan.grid.ac import zip_factor
from stochplan.model.builder import Builder
from stochplan.model.declarations import Box, Injection
from stochplan.model.power_flow.typical import typical_point
from stochplan.model.power_flow.voltages import Voltages
from stochplan.model.stage import Expr


class Balance:
    def __init__(self, model: Builder, voltages: Voltages) -> None:
        self._model = model
        self.grid = model.grid.with_branches({index: each.branch for index, each in model.changers.items()})
        """With every changer that can move."""
        self.typical = typical_point(model)
        self.drawn = [self._fixed_part(bus, voltages) for bus in range(len(model.grid.buses))]
        """The active and reactive net load of each bus, by step."""
        for injection in model.injections:
            sign = 1.0 if injection.is_load else -1.0
            p_mw, q_mvar = self.drawn[injection.bus]
            self.drawn[injection.bus] = (p_mw + sign * injection.p_mw, q_mvar + sign * injection.q_mvar)
        self._own_boxes = self.boxes(lambda power: power, with_shunts=False)

    def box(self, bus: int) -> Box:
        return self._own_boxes[bus]

    def boxes(self, flows: Callable[[np.ndarray], np.ndarray], *, with_shunts: bool = True) -> list[Box]:
        """The ranges of flows that are linear in the buses' net loads. `flows` maps columns of the one to the other."""
        p_min, p_max = self.extremes(lambda power: flows(power).real, with_shunts=with_shunts)
        q_min, q_max = self.extremes(lambda power: flows(power).imag, with_shunts=with_shunts)
        return [Box(*corners) for corners in np.array([p_min, p_max, q_min, q_max]).T.tolist()]

    def extremes(
        self, effect: Callable[[np.ndarray], np.ndarray], *, fixed_only: bool = False, with_shunts: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on a linear `effect` of the buses' complex net loads, over all hours and plans.

        Any load may be shed and any generator turned down, so each counts from 0.
        """
        model, buses = self._model, len(self._model.grid.buses)
        low, high = np.zeros((2, len(effect(np.zeros((buses, 1), dtype=complex)))))
        for power in model.fixed_power:
            weight = effect(power.power_mva[:, None] * (1 if power.is_load else -1))
            ends = np.array([0.0, power.profile.lowest, power.profile.highest]) * weight
            low, high = low + ends.min(axis=1), high + ends.max(axis=1)
        assets: dict[str, list[Injection]] = {}
        for injection in [] if fixed_only else model.injections + model.shunts * with_shunts:
            if injection.box != Box():
                assets.setdefault(injection.asset, []).append(injection)
        for members in assets.values():
            placed = np.zeros((buses, len(members)), dtype=complex)
            placed[[each.bus for each in members], np.arange(len(members))] = 1
            boxes = np.array([each.box for each in members]) * (1 if members[0].is_load else -1)
            active, reactive = effect(placed)[:, :, None] * boxes[:, :2], effect(1j * placed)[:, :, None] * boxes[:, 2:]
            size_mw = np.abs(boxes[:, :2]).max(axis=1)
            low -= _within_total(-(active.min(axis=2) + reactive.min(axis=2)), size_mw, members[0].total_mw)
            high += _within_total(active.max(axis=2) + reactive.max(axis=2), size_mw, members[0].total_mw)
        return low, high

    def with_shunts(self) -> list[tuple[Expr, Expr]]:
        """`drawn`, and the power of the admittances that the plan adds."""
        drawn = list(self.drawn)
        for each in self._model.shunts:
            drawn[each.bus] = (drawn[each.bus][0] - each.p_mw, drawn[each.bus][1] - each.q_mvar)
        return drawn

    def _fixed_part(self, bus: int, voltages: Voltages) -> tuple[Expr, Expr]:
        """ZIP loads are linearised in both their profile and the voltage, about the typical point."""
        model, table, typical_pu = self._model, self._model.case.load, np.abs(self.typical.voltage_pu[bus])
        terms = [
            (complex(power.power_mva[bus] * (zip_factor(table, typical_pu) if power.is_load else -1)), power.profile)
            for power in model.fixed_power
        ]
        p_mw = model.combine((own.real, profile) for own, profile in terms)
        q_mvar = model.combine((own.imag, profile) for own, profile in terms)
        slope = 2 * table.impedance_share * typical_pu + table.current_share
        if per_level := complex(
            self.typical.load_mva[bus] * slope / (voltages.exponent * typical_pu ** (voltages.exponent - 1))
        ):
            change = voltages.level[bus] - float(typical_pu**voltages.exponent)
            p_mw, q_mvar = p_mw + per_level.real * change, q_mvar + per_level.imag * change
        return p_mw, q_mvar


def _within_total(effects: np.ndarray, size_mw: np.ndarray, total_mw: float) -> np.ndarray:
    """The largest sum of the members' effects (rows by members) if together they have at most `total_mw`."""
    plain = effects.sum(axis=1)
    if not np.isfinite(total_mw):
        return plain
    return np.minimum(plain, total_mw * (effects / np.maximum(size_mw, 1e-9)).max(axis=1))
