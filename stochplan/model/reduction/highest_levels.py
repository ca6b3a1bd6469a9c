"""The highest squared voltages that any plan can give a grid, hour by hour. At them, a flow loses least."""

import numpy as np

from stochplan.grid.ac.taps import regulated_bus, voltage_gains
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Box
from stochplan.model.formulations.hourly import steered_parts
from stochplan.model.reduction.flows import WholeGrid


class HighestLevels:
    def __init__(self, model: Builder, whole: WholeGrid) -> None:
        self._model, self._radial = model, whole.radial
        self._buses: list[int] = []
        self._feeds: list[tuple[complex, np.ndarray]] = []
        for injection in (each for each in [*model.injections, *model.shunts] if each.box != Box()):
            for part in (part for part in steered_parts(model, injection) if part.kind[1] < 0):
                self._buses.append(injection.bus)
                self._feeds.append((1j if part.kind[0] else 1, part.most))
        self._series = {weights.tobytes(): model.by_slice(weights) for _, weights in self._feeds}
        self._is_chosen = np.isin(model.feeders.branch, list(model.branch_choices))
        self._held = {regulated_bus(model.grid, model.feeders, index): each for index, each in model.changers.items()}

    def levels(self, at: int, hours: np.ndarray, net_load_mva: np.ndarray) -> np.ndarray:
        """Buses by hours: without losses, with all that can be fed in, and with no drop in what can be reinforced."""
        model, radial, table = self._model, self._radial, self._model.case.grid
        net_load_mva, shape = net_load_mva.copy(), (len(model.horizon.period), len(model.inputs.hours))
        for bus, (unit, weights) in zip(self._buses, self._feeds, strict=True):
            net_load_mva[bus] -= unit * np.broadcast_to(self._series[weights.tobytes()], shape)[at, hours]
        flows_mva = radial.below(net_load_mva)
        chosen = flows_mva[self._is_chosen]
        flows_mva[self._is_chosen] = np.minimum(chosen.real, 0) + 1j * np.minimum(chosen.imag, 0)
        known, known_levels = [each.bus for each in model.grid.sources], list(model.source_pu[hours].T ** 2)
        levels = radial.levels(flows_mva, np.array(known), np.array(known_levels))
        for bus, changer in self._held.items():
            gains = voltage_gains(changer.branch, bus)
            held = (changer.target_pu * (1 + np.abs(np.diff(gains)).max() / 2)) ** 2
            unregulated = levels[bus] * (gains.min() ** 2 if changer.in_service is None else 1.0)
            known.append(bus)
            known_levels.append(np.maximum(held if changer.holds_target else table.max_voltage_pu**2, unregulated))
        if self._held:
            levels = radial.levels(flows_mva, np.array(known), np.array(known_levels))
        is_source = (radial.parent < 0)[:, None]
        return np.where(is_source, levels, levels.clip(table.min_voltage_pu**2, table.max_voltage_pu**2))
