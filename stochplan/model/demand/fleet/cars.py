"""One car's decisions: where it plugs in, when it charges, and what its battery holds."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import quicksum

from stochplan.case.fleet import Fleet
from stochplan.model.demand.fleet.covers import ROUNDING, Covers, find_covers
from stochplan.model.demand.fleet.journeys import Journey
from stochplan.model.demand.fleet.usage import HOURS, INTERVALS, PATTERNS, PLUGS, SERVICE, SWITCHING, Schedule, Usage
from stochplan.model.stage import Expr, Stage, columns_of, spread

LEAST_POWER_SHARE = 1e-6


@dataclass(frozen=True)
class Session:
    """A stay on one type of charger. The arrays hold a variable for each of `hours`."""

    stay: int
    charger: str
    hours: np.ndarray
    is_used: Any
    plugged: np.ndarray
    charging: np.ndarray
    power: np.ndarray
    """As a share of the charger's rating."""
    plugs_in: np.ndarray | None
    """Where the driver chooses the hour."""


@dataclass(frozen=True)
class CarColumns:
    """Where a car's decisions stand in a solution."""

    is_unserved: int
    sessions: list[tuple[str, list[int], list[int]]]
    """The charger, the hours of the stay, and the power in each."""

    def schedule(self, solution: np.ndarray) -> Schedule | None:
        """Plugged in for the whole of each stay that charges. None if the car is not served."""
        schedule: Schedule = {}
        for charger, hours, power in self.sessions:
            shares = np.minimum(solution[power], 1.0) * (solution[power] > LEAST_POWER_SHARE) + 0.0
            if shares.any():
                schedule |= {hour: (charger, share) for hour, share in zip(hours, shares.tolist(), strict=True)}
        return None if solution[self.is_unserved] > 0.5 else schedule


def add_cars(stage: Stage, usage: Usage, table: Fleet, journeys: list[Journey]) -> list[tuple[Any, CarColumns]]:
    """Returns for each car whether it is not served, and its columns."""
    cars = []
    for journey in journeys:
        with stage.block():
            is_unserved, sessions = _add_car(stage, table, journey)
        for each in sessions:
            for use in ("plugged", "charging", "power"):
                usage.add(journey.stays[each.stay].bus, each.charger, use, each.hours.tolist(), getattr(each, use))
        columns = [(each.charger, each.hours.tolist(), columns_of(each.power)) for each in sessions]
        cars.append((is_unserved, CarColumns(columns_of(np.array([is_unserved], dtype=object))[0], columns)))
    return cars


def _add_car(stage: Stage, table: Fleet, journey: Journey) -> tuple[Any, list[Session]]:
    """A car is served in full or not at all, so that every row of the papers' hard model carries over."""
    is_unserved = stage.whole(1, SERVICE)[0]
    served = 1 - is_unserved
    sessions = []
    for at, options in enumerate(journey.options):
        own = [_add_session(stage, table, journey, at, name) for name in options]
        if own:
            stage.at_most(quicksum(each.is_used for each in own), served)
        sessions += own
    charged_h: list[Expr] = [0.0] * len(sessions)
    level = start_kwh = stage.variable(journey.opening_kwh, journey.usable_kwh, size=1)[0]
    trip_kwh = journey.opening_kwh
    for leg in journey.legs:
        level = level - trip_kwh * served
        for at, session in enumerate(sessions):
            if session.stay == leg.stay:
                hour_kwh = journey.options[leg.stay][session.charger]
                most_h = journey.most_hours(leg, hour_kwh)
                hours = (stage.whole(most_h, HOURS) if journey.is_on_off else stage.variable(0, most_h, size=1))[0]
                is_in_leg = (session.hours >= leg.hours.start) & (session.hours < leg.hours.stop)
                stage.equal(quicksum(session.power[is_in_leg]), hours)
                stage.at_most(hours, most_h * session.is_used)
                level, charged_h[at] = level + hour_kwh * hours, charged_h[at] + hours
        # The battery only fills during a leg and only empties after it, so the level at departure says all.
        departing = stage.variable(min(leg.trip_kwh, journey.usable_kwh), journey.usable_kwh, size=1)[0]
        stage.equal(departing, level)
        level, trip_kwh = departing, leg.trip_kwh
    stage.at_most(start_kwh, level - trip_kwh * served)
    if sessions and (covers := find_covers(journey)).need > ROUNDING:
        _cover_plugs(stage, covers, sessions, served)
        _cover_hours(stage, covers, sessions, charged_h, served)
        _keep_plugged_long_enough(stage, journey, sessions, served)
    return is_unserved, sessions


def _add_session(stage: Stage, table: Fleet, journey: Journey, at: int, charger: str) -> Session:
    stay = journey.stays[at]
    size, is_flexible = stay.hours, table.drivers == "cooperative" and not stay.is_overnight
    is_used = stage.whole(1, PLUGS)[0]
    plugged, plugs_in = spread(is_used, size), None
    if is_flexible:
        plugged, plugs_in = stage.whole(1, INTERVALS, size), stage.variable(0, 1, size=size)
        stage.at_most(plugged - np.append(0.0, plugged[:-1]), plugs_in)
        stage.equal(quicksum(plugs_in), is_used)
    # A multi-port charger is taken by a car that draws any power at all.
    is_switched = journey.is_on_off or table.ports == "multi"
    power = charging = stage.whole(1, SWITCHING, size) if is_switched else stage.variable(0, 1, size=size)
    if is_switched and not journey.is_on_off:
        power = stage.variable(0, 1, size=size)
        stage.at_most(power, charging)
    if is_flexible:
        stage.at_most(charging, plugged)
    else:
        stage.tighten(power, plugged)
    hours = np.array(journey.hours_of(at))
    return Session(at, charger, hours, is_used, plugged, charging, power, plugs_in)


def _cover_plugs(stage: Stage, covers: Covers, sessions: list[Session], served: Expr) -> None:
    for row in covers.rows:
        stage.at_most(served, quicksum(float(row[at]) * sessions[at].is_used for at in np.flatnonzero(row)))
    if len(covers.patterns):
        shares = stage.whole(1, PATTERNS, len(covers.patterns))
        stage.equal(quicksum(shares), served)
        for session, is_in in zip(sessions, covers.patterns.T > 0, strict=True):
            if is_in.any():
                stage.at_most(quicksum(shares[is_in]), session.is_used)


def _cover_hours(stage: Stage, covers: Covers, sessions: list[Session], charged_h: list[Expr], served: Expr) -> None:
    """Flow covers: a fraction of a plug can meet only that fraction of the need."""
    counted = []
    for session, hours, per_hour, capacity in zip(sessions, charged_h, covers.per_hour, covers.capacity, strict=True):
        amount = float(per_hour) * hours
        if capacity > covers.need:
            useful = stage.variable(size=1)[0]
            stage.at_most(useful, amount)
            stage.at_most(useful, covers.need * session.is_used)
            amount = useful
        counted.append(amount)
    stage.at_most(covers.need * served, quicksum(counted))


def _keep_plugged_long_enough(stage: Stage, journey: Journey, sessions: list[Session], served: Expr) -> None:
    """A car that plugs in only once must stay plugged in until it has all of its energy."""
    further_plugs = None
    for session in sessions:
        least_h = math.ceil(journey.total_kwh / journey.options[session.stay][session.charger] - ROUNDING)
        if session.plugs_in is None or not 1 < least_h <= len(session.hours):
            continue
        if further_plugs is None:
            further_plugs = stage.variable(size=1)[0]
            stage.equal(further_plugs, quicksum(each.is_used for each in sessions) - served)
        for at, plugged in enumerate([*session.plugged, 0.0]):
            stage.at_most(quicksum(session.plugs_in[max(at - least_h + 1, 0) : at + 1]), plugged + further_plugs)
