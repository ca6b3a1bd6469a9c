"""The power below each branch, hour by hour: the part that is data, and bounds on the part that is steered."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Box, Injection
from stochplan.model.core.stage import Expr

# An axis is 0 for active and 1 for reactive power. A sign is 1 for power that is drawn and -1 for power fed in.
KINDS = ((0, 1), (0, -1), (1, 1), (1, -1))
Kind = tuple[int, int]
# Sites whose own bounds add up to more than this share of their asset's total are bounded by that total.
SHARE_OF_TOTAL = 0.4


@dataclass(frozen=True)
class Steered:
    """A part of an injection that is never negative."""

    kind: Kind
    amount: Expr
    most: np.ndarray
    """As weights on the profiles."""


class HourlyPower:
    """Series are weights on the profiles, as `Builder.weights` gives them. Arrays are by bus, and hold all it feeds."""

    def __init__(self, model: Builder, constant_mva: np.ndarray, with_sites: bool = True) -> None:
        """`constant_mva` is drawn at each bus in every hour. Without sites, only existing power is steered."""
        self._model = model
        feeders, shape = model.feeders, (len(model.grid.buses), 1 + len(model.profiles))
        fixed = np.zeros(shape, dtype=complex)
        fixed[:, 0] = constant_mva
        for power in model.fixed_power:
            fixed += np.outer(power.power_mva * (1 if power.is_load else -1), model.weights(power.profile.steps))
        self.fixed = feeders.downstream_sum(fixed)
        """The net load with nothing steered."""
        self.parts: list[list[Steered]] = [[] for _ in model.grid.buses]
        """Those at the bus itself."""
        self.most = {kind: np.zeros(shape) for kind in KINDS}
        assets: dict[str, list[Injection]] = {}
        for injection in [*model.injections, *model.shunts]:
            if with_sites or injection.box == Box():
                assets.setdefault(injection.asset, []).append(injection)
        for members in assets.values():
            own, size_mw = {kind: np.zeros(shape) for kind in KINDS}, np.zeros(shape[0])
            for injection in members:
                size_mw[injection.bus] += injection.box.p_max
                for part in steered_parts(model, injection):
                    self.parts[injection.bus].append(part)
                    own[part.kind][injection.bus] += part.most
            most = {kind: feeders.downstream_sum(bounds) for kind, bounds in own.items()}
            if (first := members[0]).hourly_total_mw is not None and size_mw.any():
                is_many = feeders.downstream_sum(size_mw) > SHARE_OF_TOTAL * first.total_mw
                ratio = max(each.box.q_max / each.box.p_max for each in members if each.box.p_max)
                for axis, factor in enumerate((1.0, ratio)):
                    most[axis, 1 if first.is_load else -1][is_many] = factor * model.weights(first.hourly_total_mw)
            for kind in KINDS:
                self.most[kind] += most[kind]

    def box(self, hours: np.ndarray) -> np.ndarray:
        """The lowest and the highest complex power in these hours of any slice, as two ends by buses by hours."""
        profiles = self._model.profiles[: self.fixed.shape[1] - 1]
        values = np.array([np.ones(len(hours)), *(each.values[hours] for each in profiles)])
        growth = np.array([self._model.horizon.growth["none"], *(each.growth for each in profiles)])
        ends = []
        for sign, outermost in ((-1, np.minimum), (1, np.maximum)):
            weights = (self.fixed.real + sign * self.most[0, sign], self.fixed.imag + sign * self.most[1, sign])
            slices = [values * factors[:, None] for factors in np.unique(growth, axis=1).T]
            active, reactive = (reduce(outermost, (axis @ each for each in slices)) for axis in weights)
            ends.append(active + 1j * reactive)
        return np.array(ends)

    def known(self, bus: int, axis: int) -> np.ndarray:
        return np.asarray(self.fixed[bus].imag if axis else self.fixed[bus].real)


def steered_parts(model: Builder, injection: Injection) -> list[Steered]:
    parts, direction = [], 1 if injection.is_load else -1
    bounds = [model.weights(each) for each in injection.hourly or injection.box]
    for axis, power in enumerate((injection.p_mw, injection.q_mvar)):
        backward, forward = -bounds[2 * axis], bounds[2 * axis + 1]
        if forward.any() and backward.any():
            # Of either sign: half the sum with its magnitude is one part, and half the difference the other.
            most, magnitude = np.maximum(forward, backward), injection.magnitudes[axis]
            magnitude = model.mix(most) if magnitude is None else magnitude
            parts += [Steered((axis, sign * direction), (magnitude + sign * power) / 2, most) for sign in (1, -1)]
        elif forward.any():
            parts.append(Steered((axis, direction), power, forward))
        elif backward.any():
            parts.append(Steered((axis, -direction), -power, backward))
    return parts
