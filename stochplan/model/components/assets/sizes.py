"""Equipment that a site has more or less of: in whole units or in any size, from a least size, at a site cost."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stochplan.errors import InputError
from stochplan.model.core.builder import Builder
from stochplan.model.core.stage import Expr


@dataclass(frozen=True)
class Size:
    """One dimension of the equipment, such as a battery's kW or its kWh."""

    unit: str
    step: float | None
    """The size of a whole unit, or None for any size."""
    least: float
    most: float
    price: float


@dataclass(frozen=True)
class Sized:
    """The lists are by dimension, and the arrays in them by node."""

    in_service: list[np.ndarray]
    added: list[np.ndarray]
    most: list[float]
    """What can be in service, with all that is given."""
    is_used: Expr
    """Whether the site has any at the horizon; 0 if nothing asks."""


def add_sizes(
    model: Builder,
    asset: str,
    location: str,
    sizes: list[Size],
    site_cost: float,
    life_years: float | None,
    is_counted: bool = False,
) -> Sized:
    """What exists and what is committed may exceed a size's `most`. A site that exists has no least size or cost."""
    in_service, added, most, room, exists = [], [], [], [], False
    for size in sizes:
        step = size.step or 1.0
        existing, given = model.given.size(asset, location, size.unit, step if len(sizes) == 1 else None)
        most.append(max(size.most, given))
        steps = np.floor((most[-1] - existing) / step + 1e-9) if size.step else most[-1] - existing
        if not existing and size.least > steps * step + 1e-9 and steps > 0:
            unit = size.unit.lower()
            raise InputError(
                f"{asset}.min_{unit}: no whole number of unit_{unit} lies between it and max_{unit} at {location}, so "
                "nothing could be built. Change one of the three."
            )
        option = f"{step:g} {size.unit}" if size.step else size.unit
        details: dict[str, Any] = {"unit_kw": step} if size.unit == "kW" else {}
        built = model.decide(asset, location, option, steps, integer=bool(size.step), bus=location, **details)
        model.invest(asset, built * (step * size.price), life_years)
        in_service.append(existing + model.in_service(built) * step)
        added.append(built * step)
        room.append((built, steps))
        exists = exists or existing > 0
    if exists or not (site_cost or is_counted or any(size.least for size in sizes)):
        return Sized(in_service, added, most, model.one * float(exists))
    opened = model.plan.variable(0, 1, integer=True)
    is_used = model.in_service(opened)
    model.plan.at_most(model.at_horizon(is_used), 1)
    for size, total, (built, steps) in zip(sizes, in_service, room, strict=True):
        model.plan.at_most(model.in_service(built), steps * is_used)
        rule = f"{asset}.min_{size.unit.lower()}: {location} is {{amount}} {size.unit} short"
        model.plan.at_most(size.least * is_used, total, rule)
    model.invest(asset, site_cost * opened, life_years)
    return Sized(in_service, added, most, model.at_horizon(is_used))
