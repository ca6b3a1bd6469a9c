"""The law of a tap changer. It adds a *boost* to the level of the bus that it regulates.

The optimistic model relaxes the steps. A changer that holds a set point may then leave its bus anywhere within half a
step of it, which is all that holds for every plan. The exact model chooses a whole step.
"""

from dataclasses import dataclass

import numpy as np

from stochplan.grid.ac.taps import HYSTERESIS_PU, TapControl, tap_controls, voltage_gains
from stochplan.grid.network import Grid
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Changer, Limit, TapModel
from stochplan.model.core.stage import Expr
from stochplan.model.formulations.voltages import Voltages

TAP_STEP = "tap_step"
"""A record: the position that the dispatch has chosen, counted from 1, or else 0."""
# A step moves the voltage by a little more than its ratio, since it changes the currents too.
STEP_OVERSHOOT = 1.03
Range = tuple[float, float]


@dataclass(frozen=True)
class Tap:
    """A changer in the power flow's measure of voltage. Its ranges hold in every plan that keeps the limits."""

    changer: Changer
    law: TapModel
    at_bus: int
    band: Range
    """The levels at which a changer that holds its set point stays where it is."""
    unregulated: Range
    """The level of its bus, less the boost."""
    base: Range
    """The level on which its ratio acts."""

    @classmethod
    def of(cls, model: Builder, voltages: Voltages, grid: Grid, control: TapControl, drop: Range) -> "Tap":
        """`drop` is what the branch takes from the level of the regulated bus."""
        branch, changer, exponent = grid.branches[control.branch], model.changers[control.branch], voltages.exponent
        assert branch.tap
        gains_pu = voltage_gains(branch, control.bus)
        transfer = branch.ratio ** (-exponent if control.bus == branch.to_bus else exponent)
        low, high = (transfer * end for end in voltages.ends(branch.from_bus + branch.to_bus - control.bus))
        half_step_pu = float(np.abs(np.diff(gains_pu)).max() / gains_pu.min()) / 2 * changer.target_pu
        half_step_pu = STEP_OVERSHOOT * half_step_pu + HYSTERESIS_PU
        band = (changer.target_pu - half_step_pu) ** exponent, (changer.target_pu + half_step_pu) ** exponent
        at_bus, unregulated = (
            branch.to_bus if branch.tap.at_to_bus else branch.from_bus,
            (low - drop[1], high - drop[0]),
        )
        law = TapModel(control, gains_pu**exponent, transfer)
        return cls(changer, law, at_bus, band, unregulated, unregulated if at_bus == control.bus else (low, high))

    def at_gain(self, gain: float) -> Range:
        """The level of its bus with the changer at this gain."""
        if self.base is self.unregulated:
            return gain * self.base[0], gain * self.base[1]
        boosts = [(gain - 1) * end for end in self.base]
        return self.unregulated[0] + min(boosts), self.unregulated[1] + max(boosts)

    @property
    def regulated(self) -> Range:
        """The level of its bus, whether or not the plan builds it."""
        bottom, top = self.at_gain(self.law.gains.min()), self.at_gain(self.law.gains.max())
        low, high = bottom[0], top[1]
        if self.changer.holds_target:
            low, high = min(self.band[0], top[0]), max(self.band[1], bottom[1])
        if self.changer.in_service is None:
            return low, high
        return min(low, self.unregulated[0]), max(high, self.unregulated[1])


class Taps:
    def __init__(self, model: Builder, voltages: Voltages, grid: Grid) -> None:
        """`grid` has each changer at the position about which the power flow is written."""
        self._model, self._voltages, self._grid = model, voltages, grid
        self.controls = {each.branch: each for each in tap_controls(grid, model.feeders, list(model.changers))}
        """By branch, from the sources outwards."""
        self.by_branch: dict[int, Tap] = {}
        self._boosts: dict[int, Expr] = {}

    def prepare(self, branch: int, drop: Range) -> Tap:
        """Call for each of `controls` in turn, once the range of the level before the changer is known."""
        self.by_branch[branch] = Tap.of(self._model, self._voltages, self._grid, self.controls[branch], drop)
        return self.by_branch[branch]

    def add_laws(self) -> None:
        model, level = self._model, self._voltages.level
        for index in self.controls:
            tap, name = self.by_branch[index], self._grid.branches[index].name
            boost = self._boosts[index] = model.operation.variable(-np.inf)
            is_behind = tap.at_bus == tap.law.control.bus
            base = level[tap.at_bus] - boost if is_behind else tap.law.transfer * level[tap.at_bus]
            step = (self._whole_steps if model.adjustments.is_exact else self._relaxed_steps)(tap, boost, base)
            for quantity, value in (("tap_boost", boost), ("tap_base", base), (TAP_STEP, step)):
                model.record(quantity, name, value)
            model.tap_models.append(tap.law)

    def shift(self, branch: int, bus: int) -> Expr:
        """What a changer at this end of a branch adds to the bus's voltage, as the branch sees it."""
        tap = self.by_branch.get(branch)
        if tap is None or tap.at_bus != bus:
            return 0.0
        return -self._boosts[branch] if bus == tap.law.control.bus else self._boosts[branch] / tap.law.transfer

    def _relaxed_steps(self, tap: Tap, boost: Expr, base: Expr) -> Expr:
        """The set point's law is `min(band's low end, top step) <= level <= max(band's high end, bottom step)`.

        Each side is replaced by its chord over the range of that step's level.
        """
        stage, bus, is_on = self._model.operation, tap.law.control.bus, tap.changer.in_service
        within, limits = self._voltages.within[bus], self._voltages.ends(bus)
        for sign, gain, side in ((1.0, float(tap.law.gains.max()), 0), (-1.0, float(tap.law.gains.min()), 1)):
            stage.at_most(sign * boost, sign * (gain - 1) * base)
            if is_on is not None:
                stage.at_most(sign * boost, abs(gain - 1) * tap.base[1] * is_on)
            edge, (nearest, furthest) = tap.band[side], tap.at_gain(gain)[:: int(sign)]
            nearest = sign * max(sign * nearest, sign * limits[side])
            if not tap.changer.holds_target or sign * (edge - limits[side]) <= 0:
                continue
            at_end = self._voltages.level[bus] - boost + (gain - 1) * base
            if sign * nearest >= sign * edge:
                least = edge
            elif sign * furthest <= sign * edge:
                least = at_end
            else:
                least = nearest + (edge - nearest) / (furthest - nearest) * (at_end - nearest)
            excused = 0.0 if is_on is None else abs(edge - limits[side]) * (1 - is_on)
            stage.at_most(sign * (least - within), excused + self._out_of_range(tap))
        return 0.0

    def _whole_steps(self, tap: Tap, boost: Expr, base: Expr) -> Expr:
        stage, gains, is_on = self._model.operation, tap.law.gains, tap.changer.in_service
        low, high = max(tap.base[0], 0.0), tap.base[1]
        chosen = [stage.variable(0.0, 1.0, integer=True) for _ in gains]
        parts = [stage.variable() for _ in gains]
        for is_chosen, part in zip(chosen, parts, strict=True):
            stage.at_most(low * is_chosen, part)
            stage.at_most(part, high * is_chosen)
        stage.equal(sum(chosen), 1.0)
        stage.equal(sum(parts) + self._out_of_range(tap) - self._out_of_range(tap), base)
        stage.equal(boost, sum((float(gain) - 1) * part for gain, part in zip(gains, parts, strict=True)))
        is_off = 0.0 if is_on is None else 1 - is_on
        stage.at_most(is_off, chosen[int(np.abs(gains - 1).argmin())])
        if tap.changer.holds_target:
            level = self._voltages.level[tap.law.control.bus]
            for sign, edges in zip((1.0, -1.0), self._resting_levels(tap), strict=True):
                edge = sum(each * is_chosen for each, is_chosen in zip(edges.tolist(), chosen, strict=True))
                stage.at_most(sign * (edge - level), is_off + self._out_of_range(tap))
        step = stage.variable(1.0, len(gains), integer=True)
        stage.equal(step, sum(number * is_chosen for number, is_chosen in enumerate(chosen, 1)))
        return step

    def _resting_levels(self, tap: Tap) -> list[np.ndarray]:
        """By step: the lowest and the highest level at which no other step lies nearer to the set point.

        A bound allows for every controller. A dispatch keeps clear of the edges, where controllers differ.
        """
        exponent, target_pu = self._voltages.exponent, tap.changer.target_pu
        gains_pu, levels = tap.law.gains ** (1 / exponent), []
        order = np.argsort(gains_pu)
        for sign, neighbours, end_pu in ((-1, np.roll(order, -1), 0.5), (1, np.roll(order, 1), 1.5)):
            half_pu = np.abs(2 * target_pu / (1 + gains_pu[neighbours] / gains_pu[order]) - target_pu)
            half_pu = (
                half_pu - HYSTERESIS_PU
                if self._model.adjustments.is_for_dispatch
                else STEP_OVERSHOOT * half_pu + HYSTERESIS_PU / 2
            )
            edges_pu = target_pu + sign * half_pu
            edges_pu[-1 if sign < 0 else 0] = end_pu
            levels.append(edges_pu[np.argsort(order)] ** exponent)
        return levels

    def _out_of_range(self, tap: Tap) -> Expr:
        """A plan that breaks limits can leave the ranges, and must still have a dispatch."""
        return self._model.slack(Limit("flow_range", self._grid.branches[tap.law.control.branch].name), "voltage")
