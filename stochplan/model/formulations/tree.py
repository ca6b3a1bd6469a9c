"""A radial grid by receiving bus, and bounds on its flows and voltages that hold for every plan."""

from functools import cached_property

import numpy as np

from stochplan.grid.radial import Radial
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Box
from stochplan.model.formulations.balance import Balance
from stochplan.model.formulations.taps import Taps
from stochplan.model.formulations.voltages import Voltages

# The squared voltage of any bus stays this close to its limits, as far as the bounds on flows are concerned.
LEVEL_HEADROOM = 0.05
# Capacitors and ZIP loads pass their nominal power by less than this.
FLOW_HEADROOM = 1.15
LEVEL_ROUNDING = 1e-5


class Tree(Radial):
    def __init__(self, model: Builder, balance: Balance) -> None:
        super().__init__(model.grid, model.feeders)
        self._model, self._balance, count = model, balance, len(model.grid.buses)
        self.worst_z, self.best_z = np.zeros((2, count), dtype=complex)
        """The highest and the lowest resistance and reactance of any conductor. `z` is that of the existing one."""
        for bus in self.buses:
            options = self.impedances(bus)
            self.worst_z[bus] = complex(max(z.real for z in options), max(z.imag for z in options))
            self.best_z[bus] = complex(min(z.real for z in options), min(z.imag for z in options))
        self.inner_size = np.zeros(count, dtype=complex)
        """A bound on the active and the reactive losses in the folded parts that each bus feeds."""
        if model.folding:
            self.inner_size = self.below(model.folding.losses.most_mva)
            self.branch_conductance = model.folding.branch_conductance
        nominal = self._from_sources(model.source_pu.mean(axis=0) ** 2, np.zeros(count))
        self.shunt_mva = self.shunt.conj() * nominal
        """What the shunts draw at the voltages of a grid without any flow."""
        self._level_range = (
            LEVEL_HEADROOM + np.abs(np.subtract.outer([*nominal, 1.0], np.square(self._limits_pu))).max()
        )

    def impedances(self, bus: int) -> list[complex]:
        index = int(self.feeders.branch[bus])
        choice = self._model.branch_choices.get(index)
        return [each.impedance_pu for each in (choice.options if choice else [self._model.grid.branches[index]])]

    @cached_property
    def _before_losses(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By bus: the corners of its box without the losses, the largest flow in that, and the most lost below."""
        boxes = np.array(self._balance.boxes(self.feeders.downstream_sum))
        shunts = self.feeders.downstream_sum(self.shunt.conj()) * 1.2
        boxes += np.array(
            [limit(part, 0) for part in (shunts.real, shunts.imag) for limit in (np.minimum, np.maximum)]
        ).T
        boxes[:, [1, 3]] += np.array([self.inner_size.real, self.inner_size.imag]).T
        size = np.hypot(np.abs(boxes[:, :2]).max(axis=1), np.abs(boxes[:, 2:]).max(axis=1))
        return boxes, size, self.feeders.downstream_sum(self.worst_z * size**2) / self._limits_pu[0] ** 2

    @cached_property
    def boxes(self) -> list[Box]:
        """The range of the power that reaches each bus, with room for shunts and losses."""
        boxes, size, lost = (each.copy() for each in self._before_losses)
        # No feasible dispatch loses more than this share, since the voltage would collapse first.
        boxes[:, 1] += np.minimum(lost.real, 0.2 * size)
        boxes[:, 3] += np.clip(lost.imag, 0, 0.3 * size)
        return [Box(*corners) for corners in boxes.tolist()]

    def remainders(self, has_losses: bool) -> list[Box]:
        """The range of what a flow holds beyond data and steered power: losses, and what goes with the voltage."""
        _, most_mva, lost = self._before_losses
        load, varying = self._model.case.load, np.abs(self.shunt.real) + 1j * np.abs(self.shunt.imag)
        for power in (power for power in self._model.fixed_power if power.is_load):
            size = (np.abs(power.power_mva.real) + 1j * np.abs(power.power_mva.imag)) * power.profile.highest
            varying += size * (load.impedance_share + load.current_share)
        for shunt in self._model.shunts:
            varying[shunt.bus] += complex(np.abs(shunt.box[:2]).max(), np.abs(shunt.box[2:]).max())
        varying = self.feeders.downstream_sum(varying) * self._level_range + self.inner_size
        # Losses upstream carry those downstream.
        lost_p, lost_q = (
            has_losses * np.minimum(2 * np.abs(part) + 0.01 * most_mva, most_mva) for part in (lost.real, lost.imag)
        )
        is_capacitive = self.feeders.downstream_sum(self.best_z.imag < 0)
        ends = [-varying.real, varying.real + lost_p, -varying.imag - lost_q * is_capacitive, varying.imag + lost_q]
        return [Box(*corners) for corners in np.array(ends).T.tolist()]

    def drop(self, bus: int) -> tuple[float, float]:
        """The least and the most that a bus's branch takes from its squared voltage."""
        box, impedances = self.boxes[bus], np.array(self.impedances(bus))[:, None]
        active, reactive = impedances.real * box[:2], impedances.imag * box[2:]
        least, most = (
            (active.min(axis=1) + reactive.min(axis=1)).min(),
            (active.max(axis=1) + reactive.max(axis=1)).max(),
        )
        scale = 2 * FLOW_HEADROOM / self.receiving_scale[bus]
        return float(scale * least), float(scale * most)

    def narrow_levels(self, voltages: Voltages, taps: Taps) -> bool:
        """Give `voltages` and `taps` their ranges, from the sources out. Says whether a voltage can be too high."""
        can_exceed = False
        for bus in self.buses:
            index, drop = int(self.feeders.branch[bus]), self.drop(bus)
            low, high = np.array(voltages.ends(self.parent[bus])) * self.sending_scale[bus] / self.receiving_scale[bus]
            low, high = (
                taps.prepare(index, drop).regulated if index in taps.controls else (low - drop[1], high - drop[0])
            )
            can_exceed |= bool(high > voltages.high[bus])
            voltages.narrow(bus, low - LEVEL_ROUNDING, high + LEVEL_ROUNDING)
        return can_exceed

    def end_weights(self, bus: int) -> tuple[float, float]:
        """The factors that make the currents at a branch's sending and receiving ends comparable with its rating."""
        weights = self._model.grid.branches[self.feeders.branch[bus]].end_weights
        return weights[::-1] if self.is_turned[bus] else weights

    def series_weight(self, bus: int) -> float:
        """The same for the current in its impedance, with its changer where the grid has it."""
        sending, receiving = self.end_weights(bus)
        return float(max(sending * self.sending_scale[bus] ** 0.5, receiving * self.receiving_scale[bus] ** 0.5)) or 1.0

    def _from_sources(self, source_levels: np.ndarray | float, drop: np.ndarray | None) -> np.ndarray:
        """Squared voltages from those of the sources and the drop in each branch."""
        drop = np.zeros(len(self.parent)) if drop is None else drop
        levels = np.zeros(drop.shape)
        levels[[source.bus for source in self._model.grid.sources]] = source_levels
        for bus in self.buses:
            levels[bus] = (self.sending_scale[bus] * levels[self.parent[bus]] - drop[bus]) / self.receiving_scale[bus]
        return levels

    @property
    def _limits_pu(self) -> tuple[float, float]:
        return self._model.case.grid.min_voltage_pu, self._model.case.grid.max_voltage_pu

    @cached_property
    def path_impedance(self) -> np.ndarray:
        """Twice the least impedance from each bus's source, as it acts on the bus's squared voltage."""
        return -self._from_sources(0.0, 2 * self.best_z.real) - 1j * self._from_sources(0.0, 2 * self.best_z.imag)
