"""The net load of each bus: as an expression, as a range, and at a typical operating point."""

from collections.abc import Callable

import numpy as np

from stochplan.grid.ac.power_flow import zip_factor
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Box, Injection
from stochplan.model.core.stage import Expr
from stochplan.model.formulations.typical import typical_point
from stochplan.model.formulations.voltage_response import shunt_power, zip_response
from stochplan.model.formulations.voltages import Voltages


class Balance:
    def __init__(self, model: Builder) -> None:
        self._model = model
        self.grid = model.grid.with_branches({index: each.branch for index, each in model.changers.items()})
        """With every changer that can move."""
        self.typical = typical_point(model)
        self.drawn = [self._fixed_part(bus) for bus in range(len(model.grid.buses))]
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
        self, effect: Callable[[np.ndarray], np.ndarray], *, with_shunts: bool = True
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
        for injection in [*model.injections, *model.shunts * with_shunts]:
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

    def follow_voltages(self, voltages: Voltages) -> None:
        """Add to `drawn` what ZIP loads take beyond their nominal power."""
        response = zip_response(self._model, voltages) if self._model.is_optimistic else self._linear_response(voltages)
        for bus, (p_mw, q_mvar) in response.items():
            self.drawn[bus] = (self.drawn[bus][0] + p_mw, self.drawn[bus][1] + q_mvar)

    def with_shunts(self, voltages: Voltages) -> list[tuple[Expr, Expr]]:
        """`drawn`, and the power of the admittances that the plan adds. Linearised models take that at 1 p.u."""
        model, drawn = self._model, list(self.drawn)
        for each in model.shunts:
            p_mw, q_mvar = shunt_power(model, voltages, each) if model.is_optimistic else (each.p_mw, each.q_mvar)
            drawn[each.bus] = (drawn[each.bus][0] - p_mw, drawn[each.bus][1] - q_mvar)
        return drawn

    def _fixed_part(self, bus: int) -> tuple[Expr, Expr]:
        terms = [(each.power_mva[bus] * (1 if each.is_load else -1), each.profile) for each in self._model.fixed_power]
        return (
            self._model.combine((own.real, profile) for own, profile in terms),
            self._model.combine((own.imag, profile) for own, profile in terms),
        )

    def _linear_response(self, voltages: Voltages) -> dict[int, tuple[Expr, Expr]]:
        """ZIP loads, linearised in both their profile and the voltage about the typical point."""
        model, table, exponent, response = self._model, self._model.case.load, voltages.exponent, {}
        for bus in np.flatnonzero(self.typical.load_mva * (table.impedance_share + table.current_share)).tolist():
            typical_pu = abs(self.typical.voltage_pu[bus])
            more = float(zip_factor(table, np.asarray(typical_pu))) - 1
            terms = [(each.power_mva[bus] * more, each.profile) for each in model.fixed_power if each.is_load]
            slope = (
                (2 * table.impedance_share * typical_pu + table.current_share) / exponent / typical_pu ** (exponent - 1)
            )
            per_level, change = (
                complex(self.typical.load_mva[bus] * slope),
                voltages.level[bus] - float(typical_pu**exponent),
            )
            response[bus] = (
                model.combine((own.real, profile) for own, profile in terms) + per_level.real * change,
                model.combine((own.imag, profile) for own, profile in terms) + per_level.imag * change,
            )
        return response


def _within_total(effects: np.ndarray, size_mw: np.ndarray, total_mw: float) -> np.ndarray:
    """The largest sum of the members' effects (rows by members) if together they have at most `total_mw`."""
    plain = effects.sum(axis=1)
    if not np.isfinite(total_mw):
        return plain
    return np.minimum(plain, total_mw * (effects / np.maximum(size_mw, 1e-9)).max(axis=1))
