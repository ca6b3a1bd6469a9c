"""What every power flow offers, and the limits that are put on it."""

from dataclasses import dataclass, replace

import numpy as np

from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Box, BranchChoice, Limit, Operation
from stochplan.model.core.shapes import keep_in_circle, reach
from stochplan.model.core.stage import Expr

LONG_STUDY_HOURS = 2000


@dataclass(frozen=True)
class Current:
    """A branch's current is `|p + jq| / voltage`. At a voltage of 1 this stands for an apparent power."""

    p: Expr
    q: Expr
    box: Box
    voltage: Expr = 1.0
    lowest_voltage: float = 1.0
    highest_voltage: float = 1.0
    by_option: tuple["Current", ...] = ()
    """Where the plan chooses the conductor: what each carries, which is 0 unless it is in service."""
    other_end: "Current | None" = None
    """Where a changer makes the two ends differ."""
    squared: Expr | None = None
    """A bound from below on the squared current, where the losses give one and the grid as it is has room."""

    @property
    def highest(self) -> float:
        return max(float(reach(end.box).max()) / end.lowest_voltage for end in self.ends)

    @property
    def ends(self) -> list["Current"]:
        return [self, self.other_end] if self.other_end else [self]


@dataclass(frozen=True)
class Network:
    currents: dict[int, Current]
    """By branch. A branch that is folded has none."""
    supplies: list[Current]
    """The power of each source."""
    losses_mw: Expr


def limit_current(model: Builder, current: Current, limit: Limit, rating_pu: float) -> None:
    """Current limit: `p^2 + q^2 <= rating^2 v`.

    In a long study, one row on the squared current stands for the polygon until AC has shown that the limit matters.
    """
    rating_pu *= 1 - model.margin(limit)
    if current.highest > rating_pu:
        slack, own = model.slack(limit), model.adjustments
        is_long = len(model.inputs.hours) * len(model.horizon.period) >= LONG_STUDY_HOURS and not own.is_exact
        if is_long and current.squared is not None and limit.element not in own.strained_branches:
            model.operation.at_most(current.squared / (2 * rating_pu), rating_pu / 2 + slack)
            model.roughly_rated.add(limit.element)
            return
        for end in current.ends:
            _keep_to(model, end, rating_pu, slack)


def limit_chosen_current(model: Builder, current: Current, limit: Limit, choice: BranchChoice) -> None:
    """The same for a choice of conductors. Only one carries anything, so their loadings add up to the branch's."""
    ratings_pu = [each.rating_pu * (1 - model.margin(limit)) for each in choice.options]
    if current.highest <= (least_pu := min(ratings_pu)):
        return
    slack = model.slack(limit)
    for end in current.ends:
        options = [each for each in zip(end.by_option, ratings_pu, choice.in_service, strict=True) if each[1] < np.inf]
        p, q = (sum(least_pu / rating_pu * getattr(own, axis) for own, rating_pu, _ in options) for axis in "pq")
        _keep_to(model, replace(end, p=p, q=q), least_pu, slack)
        # Whole choices meet these anyway. They keep a relaxed plan from relieving a line with a fraction of a new one.
        for own, rating_pu, in_service in options:
            room = rating_pu * end.highest_voltage * in_service + slack * rating_pu / least_pu
            for sign, most_mw in ((1.0, end.box.p_max), (-1.0, -end.box.p_min)):
                if most_mw > rating_pu * end.lowest_voltage:
                    model.operation.at_most(sign * own.p, room)


def _keep_to(model: Builder, end: Current, rating_pu: float, slack: Expr) -> None:
    radius = rating_pu * end.voltage + slack
    keep_in_circle(model, end.p, end.q, radius, end.box, rating_pu * end.lowest_voltage)


class SteppedLimit:
    """A limit on a current by a rating that the plan chooses. Rating times voltage is bounded by its envelope."""

    def __init__(
        self,
        model: Builder,
        current: Current,
        limit: Limit,
        rating: Expr,
        options_pu: np.ndarray,
        any_size: bool = False,
    ) -> None:
        stage, least, most = model.operation, float(options_pu[options_pu > 0].min()), float(options_pu.max())
        self._share, self._keys = 1 - model.margin(limit), list[str]()
        rating_pu, slack = model.link(rating, most, self._rating_needed, any_size=any_size), model.slack(limit)
        for number, end in enumerate(current.ends):
            allowed = rating_pu * end.voltage
            if end.lowest_voltage == end.highest_voltage:
                allowed = rating_pu * end.lowest_voltage
            elif not model.adjustments.is_exact:
                small, large = (
                    rating_pu * corner_voltage + corner_pu * (end.voltage - corner_voltage)
                    for corner_pu, corner_voltage in ((least, end.highest_voltage), (most, end.lowest_voltage))
                )
                stage.at_most(small - large, less := stage.variable())
                allowed = small - less
            radius = self._share * allowed + slack
            keep_in_circle(model, end.p, end.q, radius, end.box, self._share * least * end.lowest_voltage)
            self._keys.append(f"{limit.kind}:{limit.element}:{number}")
            for name, value in (("p", end.p), ("q", end.q), ("voltage", end.voltage)):
                model.record(f"current_{name}", self._keys[-1], value)

    def peak_current(self, operation: Operation) -> np.ndarray:
        """By node, in per unit."""
        peaks = []
        for key in self._keys:
            p, q, voltage = (operation.recorded(f"current_{name}", key) for name in ("p", "q", "voltage"))
            peaks.append(operation.peak_by_node(np.hypot(p, q) / voltage))
        return np.asarray(np.max(peaks, axis=0))

    def _rating_needed(self, operation: Operation) -> np.ndarray:
        return self.peak_current(operation) / self._share
