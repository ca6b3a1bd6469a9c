"""The law of a tap changer, with its steps relaxed.

A changer adds a *boost* to the voltage of the bus that it regulates. Behind one that holds a set point, the power
flow runs as if it always could. What a whole step, or the end of its range, takes from that is the zone's *sag*, and
what they add is its *swell*. Both count only against the voltage limits, so the dispatch cannot use them.
"""

from dataclasses import dataclass

from stochplan.grid.network import Grid
from stochplan.grid.taps import TapControl, tap_controls, voltage_gains
from stochplan.model.builder import Builder
from stochplan.model.declarations import Changer, Limit, TapModel
from stochplan.model.power_flow.voltages import Voltages
from stochplan.model.stage import Expr

# A new changer that holds a set point is asked for at most its range, the voltage band, and this.
SPARE_BOOST_PU = 0.05
# The margins of a new changer's steps, downwards and upwards. They count only in plans that build it.
STEP_LIMITS = ("tap_step_down", "tap_step_up")
SET_POINT_WEIGHT = 100.0


@dataclass(frozen=True)
class Tap:
    """One changer's variables, in the power flow's measure of voltage."""

    changer: Changer
    law: TapModel
    at_bus: int
    boost: Expr
    base: Expr
    sag: Expr
    swell: Expr
    most_boost: float
    half_step: float


class Taps:
    def __init__(self, model: Builder, voltages: Voltages, grid: Grid) -> None:
        """`grid` has each changer at the position about which the power flow is written."""
        self._model, self._voltages = model, voltages
        self.by_branch: dict[int, Tap] = {}
        for control in tap_controls(grid, model.feeders, list(model.changers)):
            tap = self.by_branch[control.branch] = self._add(grid, control)
            model.tap_models.append(tap.law)
            self._limit_range(tap)
            if tap.changer.holds_target:
                self._hold_set_point(tap)
            for bus in control.zone.tolist():
                if bus in voltages.ceiling:
                    voltages.keep_in_hand(bus, tap.sag, tap.swell)

    def shift(self, branch: int, bus: int) -> Expr:
        """What a changer at this end of a branch adds to the bus's voltage, as the branch sees it."""
        tap = self.by_branch.get(branch)
        if tap is None or tap.at_bus != bus:
            return 0.0
        return -tap.boost if bus == tap.law.control.bus else tap.boost / tap.law.transfer

    def above(self, tap: Tap) -> tuple[Expr, Expr]:
        """The sag and the swell that reach a changer's bus from upstream, before its own gain."""
        if (number := tap.law.control.upstream) is None:
            return 0.0, 0.0
        upstream = list(self.by_branch.values())[number]
        return tap.law.transfer * upstream.sag, tap.law.transfer * upstream.swell

    def _add(self, grid: Grid, control: TapControl) -> Tap:
        model, level, exponent = self._model, self._voltages.level, self._voltages.exponent
        branch, changer, limits = grid.branches[control.branch], model.changers[control.branch], model.case.grid
        assert branch.tap
        gains = voltage_gains(branch, control.bus) ** exponent
        transfer = branch.ratio ** (-exponent if control.bus == branch.to_bus else exponent)
        most = abs(gains - 1).max() + exponent * (limits.max_voltage_pu - limits.min_voltage_pu + SPARE_BOOST_PU)
        if changer.in_service is None:
            boost = model.operation.variable(-float("inf"))
        else:
            up, down = (model.operation.variable(0.0, float(most) * changer.in_service) for _ in range(2))
            boost = up - down
        at_bus = branch.to_bus if branch.tap.at_to_bus else branch.from_bus
        base = level[at_bus] - boost if at_bus == control.bus else transfer * level[at_bus]
        model.record("tap_boost", branch.name, boost)
        model.record("tap_base", branch.name, base)
        law = TapModel(control, gains, transfer)
        half_step = float(abs(gains[1:] / gains[:-1] - 1).max()) / 2 * changer.target_pu**exponent
        in_service, in_hand = 1.0 if changer.in_service is None else changer.in_service, []
        for kind in STEP_LIMITS:
            reserve, margin = model.reserve(), model.margin(Limit(kind, branch.name))
            model.operation.at_most(half_step * in_service, reserve)
            in_hand.append(
                reserve + margin * exponent * changer.target_pu ** (exponent - 1) * in_service if margin else reserve
            )
        return Tap(changer, law, at_bus, boost, base, in_hand[0], in_hand[1], float(most), half_step)

    def _limit_range(self, tap: Tap) -> None:
        """Tap range: `(lowest gain - 1) base <= boost <= (highest gain - 1) base`, beyond which the zone gives way."""
        stage, gains, limits = self._model.operation, tap.law.gains, self._model.case.grid
        in_service = tap.changer.in_service
        top = (limits.max_voltage_pu + SPARE_BOOST_PU) ** self._voltages.exponent
        ends = ((1.0, float(gains.max()), tap.sag), (-1.0, float(gains.min()), tap.swell))
        for (sign, gain, reserve), inherited in zip(ends, self.above(tap), strict=True):
            beyond = sign * (tap.boost - (gain - 1) * tap.base)
            stage.at_most(beyond + gain * inherited, reserve)
            if not tap.changer.holds_target:
                stage.at_most(beyond, tap.half_step)
            if in_service is not None:
                stage.at_most(inherited - tap.most_boost * in_service, reserve)
                # Whole changers meet this anyway. It gives a fraction of one only that fraction of its range.
                stage.at_most(sign * tap.boost - abs(gain - 1) * top * in_service, reserve)

    def _hold_set_point(self, tap: Tap) -> None:
        stage, voltages, bus = self._model.operation, self._voltages, tap.law.control.bus
        level, held, is_on = voltages.level[bus], tap.changer.target_pu**voltages.exponent, tap.changer.in_service
        if is_on is None:
            stage.equal(level, held)
            return
        floor, ceiling = voltages.floor[bus], voltages.ceiling[bus]
        name = self._model.grid.buses[bus].name
        sides = (
            ("min_voltage", floor + (held - floor) * is_on - level, voltages.under[bus]),
            ("max_voltage", level - ceiling + (ceiling - held) * is_on, voltages.over[bus]),
        )
        for kind, missed, outside in sides:
            # Without the changer the bus may break its limit. With it, leaving the set point is the very last resort.
            excused = stage.variable(0.0, 1.0 - is_on)
            stage.at_most(excused, outside)
            stage.at_most(missed, excused + self._model.slack(Limit(kind, name), "voltage") / SET_POINT_WEIGHT)
