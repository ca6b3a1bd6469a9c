"""How near each hour comes to its limits with more power at one bus, estimated from one AC power flow.

The change that the power makes in that one hour is added to every hour's own AC solution. Each tap then takes the step
that its controller would. Where it could take either of two, the worse counts.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from stochplan.assess.hosting.trials import NO_GROWTH, ROUNDING, VOLTAGE_SCALE_PU, Trials
from stochplan.grid.ac.taps import HYSTERESIS_PU, voltage_gains

# The voltage that a controller sees is taken to be uncertain by this share of its change.
DOUBT = 0.1
# A bus whose worst hour is this much better than another's, and a tap step more, is bounded and not followed by hour.
WINDOW_PU = 0.005
# The same for a flow, as a share of its rating.
WINDOW = 0.25
# A smaller change of a voltage is the rounding of single precision.
NO_SHIFT_PU = 1e-7
LOW, HIGH = SIDES = (-1, 1)


@dataclass(frozen=True)
class _Side:
    """The voltages of the buses that follow one tap, or none, on the side of one limit. Higher is worse."""

    buses: np.ndarray
    above_head_pu: np.ndarray
    """Buses by hours: the voltage less that of the regulated bus, negated for the lower limit."""
    worst_by_bus_pu: np.ndarray
    worst_by_hour_pu: np.ndarray

    def worst_pu(self, shift_pu: np.ndarray, scale: np.ndarray, window_pu: float, counts: np.ndarray) -> np.ndarray:
        """By hour, once each bus has moved by its shift times that hour's scale. `counts` marks which buses count."""
        if not counts.any():
            return np.full(len(scale), -np.inf, dtype=np.float32)
        reach_pu = self.worst_by_bus_pu + shift_pu
        is_near = counts & (reach_pu >= reach_pu[counts].max() - window_pu)
        is_other = counts & ~is_near
        worst_pu = (self.above_head_pu[is_near] + np.outer(shift_pu[is_near], scale)).max(axis=0)
        if not is_other.any():
            return np.asarray(worst_pu)
        others_pu = np.minimum(reach_pu[is_other].max(), self.worst_by_hour_pu + shift_pu[is_other].max() * scale)
        return np.asarray(np.maximum(worst_pu, others_pu))


class Estimator:
    """It works on `hours`, which are those that differ from all before them."""

    def __init__(self, trials: Trials) -> None:
        self._trials, planned, base = trials, trials.planned, trials.base
        grid, self._controls = planned.grid, planned.controls
        self.hours = np.flatnonzero(~pd.Index([hash(each.tobytes()) for each in base.excess]).duplicated())
        kinds = np.array([each.kind for each in planned.limits], dtype=str)
        self.kinds = np.array([kinds == "min_voltage", kinds == "max_voltage", ~planned.is_voltage])
        """Marks the lower voltage limits, the upper ones and the ratings."""
        self._voltage_pu = np.ascontiguousarray(base.voltage_pu[self.hours].T)
        self._gains = [voltage_gains(grid.branches[each.branch], each.bus) for each in self._controls]
        self._zone = np.full(len(grid.buses), -1)
        self._tapped = np.ones((len(self._controls) + 1, len(base.excess)), dtype=np.float32)
        """Zones by all hours: the factor that the taps put on the voltage there. The last zone has no tap."""
        for number, control in enumerate(self._controls):
            self._zone[control.zone] = number
            above = self._tapped[-1 if control.upstream is None else control.upstream]
            self._tapped[number] = above * self._gains[number][base.positions[:, number]]
        allowed = trials.allowed(self.hours)
        self._sides: dict[tuple[int, int], _Side] = {}
        for side, kind in zip(SIDES, self.kinds, strict=False):
            columns = np.flatnonzero(kind)
            buses = np.array([grid.bus_index(planned.limits[at].element, "") for at in columns], dtype=int)
            for zone in np.unique(self._zone[buses]).tolist():
                own = self._zone[buses] == zone
                head_pu = self._voltage_pu[self._controls[zone].bus] if zone >= 0 else 1.0
                above_pu = side * (self._voltage_pu[buses[own]] - head_pu) - allowed[:, columns[own]].T
                self._sides[zone, side] = _Side(buses[own], above_pu, above_pu.max(axis=1), above_pu.max(axis=0))
        # A breach that is allowed misleads the estimate of a tap which keeps the limits first.
        self._is_unsure = (allowed[:, planned.is_voltage] > 0).any(axis=1) & (trials.table.taps == "dispatched")
        self._ratings_pu = planned.ratings_mva[~planned.is_voltage].astype(np.float32)
        self._flows = np.ascontiguousarray((base.flows_pu[self.hours] / self._ratings_pu).T)
        self._room = np.ascontiguousarray((allowed - base.excess[self.hours])[:, ~planned.is_voltage].T)
        self._least_room = self._room.min(axis=1)
        ends = {each.name: [each.from_bus, each.to_bus] for each in grid.branches}
        rated = [each for each, is_rating in zip(planned.limits, self.kinds[2], strict=True) if is_rating]
        self._is_current = np.array([each.kind in ("current", "protection") for each in rated], dtype=bool)
        self._flow_zones = np.full((len(rated), 2), -1)
        for at in np.flatnonzero(self._is_current):
            self._flow_zones[at] = self._zone[ends[rated[at].element]]

    def excess(self, bus: int, hour: int, shift_pu: np.ndarray, change_pu: np.ndarray) -> np.ndarray:
        """Kinds of limit by `hours`: the worst weighted excess over what is allowed. It is infinite where unknown.

        It is minus infinity where no limit of a kind comes nearer.

        `shift_pu` and `change_pu` are what the power at `bus` does in `hour` to each voltage and each rated flow.
        """
        if np.isnan(shift_pu).any():
            return np.full((len(self.kinds), len(self.hours)), np.inf)
        # The same power is a larger current at a lower voltage. `scale` has that factor for each zone and hour.
        tapped = self._tapped[:, self.hours] / self._tapped[:, [hour]]
        at_bus = (self._trials.base.voltage_pu[hour, bus] + shift_pu[bus]) / (self._voltage_pu[bus] + shift_pu[bus])
        scale = at_bus * tapped[self._zone[bus]] / tapped
        by_voltage, least_gains = self._voltages(shift_pu, scale, tapped)
        excess = np.vstack([by_voltage / VOLTAGE_SCALE_PU, self._ratings(change_pu, scale, least_gains)]) - ROUNDING
        excess[:, np.isnan(excess).any(axis=0) | (self._is_unsure & bool(self._controls))] = np.inf
        return excess

    def _voltages(self, shift_pu: np.ndarray, scale: np.ndarray, tapped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The excess at each side, and for each zone the least factor that the taps' moves put on its voltage."""
        table, hours = self._trials.table, len(self.hours)
        limits_pu = {LOW: table.min_voltage_pu, HIGH: table.max_voltage_pu}
        excess_pu = np.full((2, hours), -np.inf, dtype=np.float32)
        gains = np.ones((len(self._controls) + 1, 2, hours), dtype=np.float32)  # the last is for no tap
        for zone in sorted({zone for zone, _ in self._sides}):
            head_shift_pu, head_pu, window_pu = np.float32(0), np.ones(1), WINDOW_PU
            if (
                zone >= 0
                and np.abs(shift_pu[self._zone == zone]).max() <= NO_SHIFT_PU
                and self._is_left_alone(zone, gains)
            ):
                continue
            if zone >= 0:
                head_shift_pu = shift_pu[self._controls[zone].bus]
                head_pu = self._voltage_pu[self._controls[zone].bus] + head_shift_pu * scale[-1] * tapped[zone]
                window_pu += np.abs(np.diff(self._gains[zone])).max()
            spread_pu = {}
            for side in SIDES:
                own = self._sides[zone, side]
                own_shift_pu = side * (shift_pu[own.buses] - head_shift_pu)
                # Without a tap that moves, a voltage that the power does not push towards a limit cannot break it.
                counts = (own_shift_pu > NO_SHIFT_PU) | (zone >= 0)
                spread_pu[side] = own.worst_pu(own_shift_pu, scale[zone], window_pu, counts)
            if zone >= 0:
                doubt_pu = DOUBT * abs(float(head_shift_pu)) + HYSTERESIS_PU
                gains[zone] = self._gain_range(zone, head_pu, doubt_pu, spread_pu, gains)
            for at, side in enumerate(SIDES):
                gain = gains[zone, at]
                own_pu = side * (gain * head_pu - limits_pu[side]) + spread_pu[side] / gain
                excess_pu[at] = np.maximum(excess_pu[at], own_pu)
        return excess_pu, gains[:, 0]

    def _is_left_alone(self, zone: int, gains: np.ndarray) -> bool:
        """Whether no tap above a zone moves."""
        upstream = self._controls[zone].upstream
        return upstream is None or bool((gains[upstream] == 1).all())

    def _gain_range(
        self, zone: int, head_pu: np.ndarray, doubt_pu: float, spread_pu: dict[int, np.ndarray], gains: np.ndarray
    ) -> np.ndarray:
        """By hour: the lowest and the highest factor that this tap and those above it can put on its voltage."""
        table, upstream = self._trials.table, self._controls[zone].upstream
        steps, target_pu = np.sort(self._gains[zone]), self._trials.planned.target_pu[zone]
        present = self._gains[zone][self._trials.base.positions[self.hours, zone]]
        factors = []
        for above in [1.0] if upstream is None else gains[upstream]:
            for side in SIDES:
                untapped_pu = (head_pu + side * doubt_pu) * above / present
                step = np.searchsorted((steps[1:] + steps[:-1]) / 2, target_pu / untapped_pu)
                if table.taps == "dispatched":
                    lowest = np.searchsorted(steps, (table.min_voltage_pu + spread_pu[LOW]) / untapped_pu)
                    highest = np.searchsorted(steps, (table.max_voltage_pu - spread_pu[HIGH]) / untapped_pu) - 1
                    step = np.minimum(np.maximum(step, lowest), highest).clip(0, len(steps) - 1)
                factors.append(above * steps[step] / present)
        return np.array([np.min(factors, axis=0), np.max(factors, axis=0)])

    def _ratings(self, change_pu: np.ndarray, scale: np.ndarray, least_gains: np.ndarray) -> np.ndarray:
        """A tap that lowers the voltage raises the currents behind it."""
        change = change_pu / self._ratings_pu
        raised = (1 / least_gains.min(axis=1))[self._flow_zones].max(axis=1) - 1
        reach = np.abs(change) + np.maximum(raised, 0.0)
        near = np.flatnonzero((reach > NO_GROWTH) & ~(self._least_room - reach > WINDOW))
        starts, ends = self._flow_zones[near].T
        before = np.abs(self._flows[near])
        loading = np.abs(
            self._flows[near] + change[near, None] * np.where(self._is_current[near, None], scale[starts], 1)
        )
        if self._controls:
            # A flow is that at the from-bus. Across a tap, the end with the lower voltage is the fuller.
            across, tapped = np.flatnonzero(starts != ends), self._tapped[:, self.hours]
            ratio, moved = tapped[starts[across]] / tapped[ends[across]], least_gains[starts]
            before[across] *= np.maximum(ratio, 1.0)
            moved[across] = np.minimum(moved[across], least_gains[ends[across]] / ratio)
            loading /= moved
        growth = loading - before
        return np.asarray((growth - self._room[near]).max(axis=0, where=~(growth <= NO_GROWTH), initial=-np.inf))
