"""What every power flow offers, and the limits that are put on it."""

from dataclasses import dataclass

import numpy as np

from stochplan.model.builder import Builder
from stochplan.model.declarations import Box, Limit, Operation
from stochplan.model.shapes import keep_in_circle, radius_needed, reach
from stochplan.model.stage import Expr


@dataclass(frozen=True)
class Current:
    """A branch's current is `|p + jq| / voltage`."""

    p: Expr
    q: Expr
    box: Box
    voltage: Expr = 1.0
    lowest_voltage: float = 1.0
    excess: tuple[Expr, Expr] | None = None
    """Where the formulation has them, `a` and `b` such that the current squared is `a / b`."""

    @property
    def highest(self) -> float:
        return float(reach(self.box).max()) / self.lowest_voltage


@dataclass(frozen=True)
class Network:
    currents: list[Current]
    source_mw: list[Expr]
    source_mvar: list[Expr]
    source_boxes: list[Box]
    losses_mw: Expr
    can_invent_losses: bool
    """Whether the losses are only bounded from below, and so need a price to be true."""


def limit_current(model: Builder, current: Current, limit: Limit, rating_pu: float) -> None:
    rating_pu *= 1 - model.margin(limit)
    slack = model.slack(limit)
    if current.excess:
        squared, per = current.excess
        model.operation.at_most(squared / (2 * rating_pu), rating_pu / 2 * per + slack)
    else:
        radius = rating_pu * current.voltage + slack
        keep_in_circle(model.operation, current.p, current.q, radius, current.box, rating_pu * current.lowest_voltage)


class SteppedLimit:
    """A limit on a current by a rating that the plan chooses.

    Rating times voltage is replaced by its tangent at the lowest of each, which errs on the safe side.
    """

    def __init__(self, model: Builder, current: Current, limit: Limit, rating: Expr, options_pu: np.ndarray) -> None:
        self._key, self._lowest_voltage = f"{limit.kind}:{limit.element}", current.lowest_voltage
        self._share, self._least = 1 - model.margin(limit), float(options_pu[options_pu > 0].min())
        rating_pu = model.link(rating, options_pu.max(), self._rating_needed)
        allowed = rating_pu * self._lowest_voltage + self._least * (current.voltage - self._lowest_voltage)
        radius = self._share * allowed + model.slack(limit)
        least_radius = self._share * self._least * self._lowest_voltage
        keep_in_circle(model.operation, current.p, current.q, radius, current.box, least_radius)
        for name, value in (("p", current.p), ("q", current.q), ("voltage", current.voltage)):
            model.record(f"current_{name}", self._key, value)

    def peak_current(self, operation: Operation) -> np.ndarray:
        """By period, in per unit."""
        p, q, voltage = self._recorded(operation)
        return operation.peak_by_period(np.hypot(p, q) / voltage)

    def _rating_needed(self, operation: Operation) -> np.ndarray:
        p, q, voltage = self._recorded(operation)
        allowed = radius_needed(p, q) / self._share - self._least * (voltage - self._lowest_voltage)
        return operation.peak_by_period(allowed / self._lowest_voltage)

    def _recorded(self, operation: Operation) -> list[np.ndarray]:
        return [operation.recorded(f"current_{name}", self._key) for name in ("p", "q", "voltage")]


def limit_apparent_power(
    model: Builder, limit: Limit, power: tuple[Expr, Expr], box: Box, rating_mva: float, extra_mva: Expr = 0.0
) -> None:
    share = 1 - model.margin(limit)
    if reach(box).max() > rating_mva * share:
        p_mw, q_mvar = (model.operation.define(part) for part in power)
        radius = share * (rating_mva + extra_mva) + model.slack(limit)
        keep_in_circle(model.operation, p_mw, q_mvar, radius, box, rating_mva * share)
