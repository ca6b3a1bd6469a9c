"""What a stream of sessions asks of the stations, hour by hour: under any plan, or as replayed on one."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from scenario_gen.charging import ChargingSessions
from stochplan.case.pooled import Pooled
from stochplan.inputs.study import Inputs
from stochplan.model.components.demand.pooled.pools import Demand
from stochplan.model.components.demand.pooled.replaying import SliceReplay
from stochplan.model.components.demand.pooled.shifting import Shifted, add_shifted, split_smart
from stochplan.model.components.demand.pooled.streams import (
    Stream,
    at_full_power_kw,
    by_growth,
    catalogue_kw,
    on_rating,
    plugged_in,
)
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.stage import Expr

# A higher rating counts if it moves this share of a stream's energy to another hour.
NOTABLE_MOVED_SHARE = 0.01


@dataclass
class Asked:
    """By step."""

    power_mw: Expr
    most_mw: Expr
    peak_mw: float = 0.0
    demands: list[Demand] = field(default_factory=list)
    """One for each growth, or for each replay."""
    shifted: list[Shifted] = field(default_factory=list)
    sooner_mw: dict[float, Expr] = field(default_factory=dict)
    """By higher rating: what charging at that adds to the power at the rating below."""
    lost_mw: Expr = 0.0
    """The part of `power_mw` whose cars find no charger."""

    def add(self, power_mw: Expr, most_mw: Expr) -> None:
        self.power_mw, self.most_mw = self.power_mw + power_mw, self.most_mw + most_mw


def ask_of_any_plan(model: Builder, table: Pooled, stream: Stream, stem: str) -> Asked:
    """Every car charges at its least rating. Nothing is lost yet."""
    inputs, asked = model.inputs, Asked(np.zeros(model.operation.size), np.zeros(model.operation.size))
    for name, top, growth in by_growth(stem, model.horizon.growth["ev"]):
        sessions = inputs.once(f"sessions {name}", partial(stream.sessions, inputs.sessions.in_zones, top))
        at_once, smart = split_smart(sessions) if np.isfinite(stream.rating_kw) else (sessions, None)
        fixed_kw = _series_kw(inputs, at_once, top)
        earliest_kw, most_kw = _add_load(model, table, asked, stream, name, growth, fixed_kw, smart)
        cars = inputs.by_scenario(plugged_in(sessions)) / top
        per_car_kw, slower_kw, highest_kw = {stream.rating_kw: _per_car_kw(most_kw, cars)}, fixed_kw, most_kw
        for rating_kw in (each for each in catalogue_kw(inputs) if each > stream.rating_kw):
            faster_kw = inputs.once(f"{name} at {rating_kw}", partial(_at_once_kw, inputs, stream, top, rating_kw))
            if np.abs(faster_kw - slower_kw).sum() > 2 * NOTABLE_MOVED_SHARE * fixed_kw.sum():
                sooner_mw = model.derived(f"{name} at {rating_kw}", faster_kw - slower_kw, growth).steps / KW_PER_MW
                asked.sooner_mw[rating_kw] = asked.sooner_mw.get(rating_kw, 0.0) + sooner_mw
                highest_kw, slower_kw = np.maximum(highest_kw, most_kw + faster_kw - fixed_kw), faster_kw
                per_car_kw[rating_kw] = _per_car_kw(highest_kw, cars)
        if len(per_car_kw) > 1:
            asked.add(0.0, model.derived(f"{name} more", highest_kw - most_kw, growth).steps / KW_PER_MW)
        asked.peak_mw = max(asked.peak_mw, float(highest_kw.max()) * top / KW_PER_MW)
        asked.demands.append(Demand(name, growth, earliest_kw, fixed_kw, per_car_kw))
    return asked


def ask_as_replayed(model: Builder, table: Pooled, stream: Stream, stem: str, replays: list[SliceReplay]) -> Asked:
    """Every car charges at the rating of the charger that it finds. `replays` has one for each slice.

    A smart session keeps to its least rating on any charger.
    """
    inputs, asked = model.inputs, Asked(np.zeros(model.operation.size), np.zeros(model.operation.size))
    for number, replay in enumerate({id(each): each for each in replays if each.growth}.values()):
        name, top = f"{stem}:{number}", replay.growth
        growth = top * np.array([each is replay for each in replays])
        sessions, rating_kw = inputs.sessions.at(stream.zone.number, top), replay.rating_kw[stream.zone.number]
        is_own, is_smart = stream.holds(sessions), sessions.table["is_smart"].to_numpy()
        fixed_kw, per_car_kw = np.zeros(len(inputs.hours)), {}
        for own_kw in (each for each in catalogue_kw(inputs) if each >= stream.rating_kw):
            is_there = is_own & (rating_kw == own_kw)
            at_once_kw = _series_kw(inputs, on_rating(sessions, is_there & ~is_smart, own_kw), top)
            smart = on_rating(sessions, is_there & is_smart, stream.rating_kw)
            cars = inputs.by_scenario(plugged_in(on_rating(sessions, is_there, own_kw))) / top
            per_car_kw[own_kw] = _per_car_kw(at_once_kw + inputs.by_scenario(at_full_power_kw(smart)) / top, cars)
            fixed_kw = fixed_kw + at_once_kw
        smart = on_rating(sessions, is_own & is_smart & (rating_kw > 0), stream.rating_kw)
        earliest_kw, most_kw = _add_load(model, table, asked, stream, name, growth, fixed_kw, smart)
        lost_kw = _series_kw(inputs, on_rating(sessions, is_own & (rating_kw == 0), stream.rating_kw), top)
        lost_mw = model.derived(f"{name} lost", lost_kw, growth).steps / KW_PER_MW
        asked.add(lost_mw, 0.0)
        asked.lost_mw, asked.peak_mw = (
            asked.lost_mw + lost_mw,
            max(asked.peak_mw, float(most_kw.max()) * top / KW_PER_MW),
        )
        asked.demands.append(Demand(name, growth, earliest_kw + lost_kw, fixed_kw + lost_kw, per_car_kw))
    return asked


def _add_load(
    model: Builder,
    table: Pooled,
    asked: Asked,
    stream: Stream,
    name: str,
    growth: np.ndarray,
    fixed_kw: np.ndarray,
    smart: ChargingSessions | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Adds a fixed and a smart load. Returns by hour their power if nothing is shifted, and the most that it can be."""
    if fixed_kw.any():
        fixed_mw = model.profile(f"ev_kw:{name}", fixed_kw, growth).steps / KW_PER_MW
        asked.add(fixed_mw, fixed_mw)
    if not smart:
        return fixed_kw, fixed_kw
    top = float(growth.max())
    # The zones and ratings share the groups, by their energy.
    whole = model.inputs.sessions.at(stream.zone.number, top)
    share = whole.table["energy_kwh"] @ stream.holds(whole) / whole.table["energy_kwh"].sum()
    asked.shifted.append(own := add_shifted(model, name, smart, top, growth, max(round(table.smart_groups * share), 1)))
    asked.add(own.power_mw, own.most_mw)
    model.profile(f"ev_smart_kw:{name}", own.earliest_kw, growth)
    return fixed_kw + own.earliest_kw, fixed_kw + own.most_kw


def _series_kw(inputs: Inputs, sessions: ChargingSessions, growth: float) -> np.ndarray:
    """By hour and per unit of growth, if all charge at once."""
    return inputs.by_scenario(sessions.demand_kw.to_numpy()) / growth


def _at_once_kw(inputs: Inputs, stream: Stream, growth: float, rating_kw: float) -> np.ndarray:
    """A smart session keeps to its least rating on any charger."""
    return _series_kw(inputs, split_smart(stream.sessions(inputs.sessions.in_zones, growth, rating_kw))[0], growth)


def _per_car_kw(power_kw: np.ndarray, cars: np.ndarray) -> np.ndarray:
    """Rounded up, and NaN where there is no car."""
    return np.asarray(
        np.ceil(1e5 * np.divide(power_kw, cars, out=np.full(len(cars), np.nan), where=cars > 1e-6) - 1e-3) / 1e5
    )
