"""One car as Mukherjee and Sossan write it, with decisions for every hour. The extensive form is made of these."""

import math

import numpy as np
from pyomo.core import quicksum
from scipy import sparse

from stochplan.model.components.demand.fleet.cars import Cars
from stochplan.model.core.compile import compile_set
from stochplan.model.core.constraints import Constraints
from stochplan.model.core.stage import Expr, Stage, lone_stage, spread

ROUNDING = 1e-9


def hourly_rows(car: Cars) -> tuple[Constraints, sparse.csr_array]:
    """A car is served in full or not at all. Returns its schedules, and the map from their columns to its slots."""
    stage, rules, total_kwh = lone_stage(), car.rules, float(car.total_kwh[0])
    is_lost, is_served = stage.variable(0, 1, integer=True, size=2)
    stage.equal(is_lost + is_served, 1)
    uses = np.zeros((3, *car.can_charge.shape[1:]), dtype=object)
    charged_kwh: list[Expr] = [0.0] * car.hours.shape[1]
    plugs, hours = [], []
    least_hours = math.ceil(total_kwh / rules.hour_kwh.min() - ROUNDING)
    for stay, size in enumerate(car.hours[0].tolist()):
        kinds = np.flatnonzero(car.is_offered[0, :, stay])
        used = stage.variable(0, 1, integer=True, size=len(kinds))
        stage.at_most(quicksum(used), is_served)
        for kind, is_used in zip(kinds, used, strict=True):
            hour_kwh = float(rules.hour_kwh[kind])
            uses[:, kind, stay, :size] = _, power, charging = _session(stage, car, stay, is_used)
            charged_kwh[stay] += hour_kwh * quicksum(power)
            if not rules.whole_hours:
                stage.at_most(hour_kwh * quicksum(power), min(total_kwh, float(car.usable_kwh[0])) * is_used)
            plugs.append(min(size * hour_kwh, total_kwh) * is_used)
            hours.append(min(math.ceil(hour_kwh / rules.hour_kwh.min() - ROUNDING), least_hours) * quicksum(charging))
    # Whole schedules meet these two anyway. They keep a fraction of a plug or of an hour from serving a car.
    stage.at_most(total_kwh * is_served, quicksum(plugs))
    if rules.counts_charging or not rules.is_modulated:
        stage.at_most(least_hours * is_served, quicksum(hours))
    last_kwh = quicksum((uses[1, :, 0, : car.last_hours[0]] * rules.hour_kwh[:, None]).ravel())
    _keep_battery(stage, car, charged_kwh, last_kwh, is_served)
    return compile_set(stage, [*uses[: rules.uses].ravel(), *(float(kwh) * is_lost for kwh in car.trip_kwh[0])])


def _session(stage: Stage, car: Cars, stay: int, is_used: Expr) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By hour: whether the car is plugged into one type of charger, its power, and whether it draws any."""
    rules, size = car.rules, int(car.hours[0, stay])
    plugged = spread(is_used, size)
    if car.is_flexible[0, stay]:
        plugged, plugs_in = stage.variable(0, 1, integer=True, size=size), stage.variable(0, 1, size=size)
        stage.at_most(plugged - np.append(0.0, plugged[:-1]), plugs_in)
        stage.equal(quicksum(plugs_in), is_used)
    is_switched = rules.counts_charging or not rules.is_modulated
    power = charging = stage.variable(0, 1, integer=is_switched, size=size)
    stage.at_most(charging, plugged)
    if is_switched and not rules.whole_hours:
        power = stage.variable(0, 1, size=size)
        stage.at_most(power, charging)
    if not (rules.is_modulated or rules.whole_hours):
        tops_up = stage.variable(0, 1, integer=True, size=size)
        stage.at_most(charging - tops_up, power)
        stage.at_most(quicksum(tops_up), is_used)
    return plugged, power, charging


def _keep_battery(stage: Stage, car: Cars, charged_kwh: list[Expr], last_kwh: Expr, is_served: Expr) -> None:
    """The level only rises during a stay and only falls after it, so its ends say all."""
    usable_kwh = float(car.usable_kwh[0])
    start = level = stage.variable(-usable_kwh, usable_kwh, size=1)[0]
    for kwh, trip_kwh in zip(charged_kwh, car.trip_kwh[0].tolist(), strict=True):
        stage.at_most(level + kwh, usable_kwh)
        arriving = stage.variable(size=1)[0]
        stage.equal(arriving, level + kwh - trip_kwh * is_served)
        level = arriving
    if car.rules.whole_hours:  # the horizon, which may end within the first stay, may end fuller than it began
        stage.at_most(start, level)
        stage.at_most(0.0, start + last_kwh)
        stage.at_most(level + last_kwh, usable_kwh)
    else:
        stage.equal(start, level)
