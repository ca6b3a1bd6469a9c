"""Chargers that serve one car at a time.

The cars that find none free follow from the counts alone, so their share is a first-stage value, which the losses of
each pool hold up. The operation spreads the other cars over the stations, at the power of a car for each charger.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from stochplan.case.assets import StationSite
from stochplan.case.pooled import Pooled
from stochplan.model.assets.stations import (
    TURNED_AWAY,
    Station,
    add_station,
    draw_charging,
    leave_unserved,
    station_table,
)
from stochplan.model.builder import KW_PER_MW, Builder
from stochplan.model.declarations import Operation
from stochplan.model.demand.pooled.by_power import link_opening
from stochplan.model.demand.pooled.overflow import overflow_share
from stochplan.model.demand.pooled.pools import Demand, Pools
from stochplan.model.demand.pooled.shifting import Shifted, add_shifted, split_smart
from stochplan.model.demand.pooled.streams import Stream, by_growth, catalogue_kw, find_streams, plugged_in
from stochplan.model.demand.pooled.zones import Zone
from stochplan.model.inputs import Inputs
from stochplan.model.sites import Site
from stochplan.model.stage import Expr

NOTABLE_UNSERVABLE_SHARE = 0.001
# A higher rating counts if it moves this share of a stream's energy to another hour.
NOTABLE_MOVED_SHARE = 0.01


@dataclass
class _Asked:
    """What a stream asks for, by step."""

    power_mw: Expr
    most_mw: Expr
    peak_mw: float
    demands: list[Demand]
    """One for each growth."""
    sooner_mw: dict[float, Expr] = field(default_factory=dict)
    """By higher rating: what charging at that adds to the power at the rating below."""


def size_by_sessions(
    model: Builder, table: Pooled, zones: list[Zone], sites: list[Site[StationSite]], shifted: list[Shifted]
) -> list[Station]:
    """Adds its smart charging to `shifted`."""
    streams = model.inputs.once("streams", partial(find_streams, model.inputs, zones))
    asked = {stream: _ask(model, table, stream, streams, shifted) for stream in streams}
    servable = [stream for stream in streams if np.isfinite(stream.rating_kw)]
    _warn_of_unservable(model, streams, asked)
    pools = Pools(model, {stream: asked[stream].demands for stream in streams})
    stations = [add_station(model, site, most_cars=pools.most_cars(site.bus)) for site in sites]
    unserved_mw = {stream: leave_unserved(model, stream.zone.label) for stream in streams}
    served_mw: dict[Stream, Expr] = dict(unserved_mw)
    for stream, lost_mw in pools.turned_away_mw(stations).items():
        model.operation.at_most(lost_mw, unserved_mw[stream])
        model.record(f"{TURNED_AWAY}_kw", stream.zone.label, lost_mw * KW_PER_MW)
        for rating_kw, sooner_mw in asked[stream].sooner_mw.items():
            share = overflow_share(model, stream, rating_kw, stations)
            asked[stream].power_mw = asked[stream].power_mw + sooner_mw * share
        if asked[stream].sooner_mw:  # what is lost keeps the slowest shape, so it can exceed an hour's demand
            beyond_mw = model.operation.variable()
            model.operation.at_most(beyond_mw, lost_mw)
            served_mw[stream] = served_mw[stream] - beyond_mw
    if table.max_lost_share is not None:
        pools.limit_lost_cars(table.max_lost_share, stations)
    total_mw, hourly_mw = (sum(getattr(asked[each], key) for each in servable) for key in ("peak_mw", "most_mw"))
    for station in stations:
        own = [stream for stream in servable if station.bus in stream.zone.buses]
        shares_mw = _serve(model, station, {stream: asked[stream] for stream in own})
        for stream, share_mw in shares_mw.items():
            served_mw[stream] = served_mw[stream] + share_mw
        most_mw = min(station.most_kw / KW_PER_MW, sum(asked[stream].peak_mw for stream in own))
        drawn_mw = sum(shares_mw.values(), np.zeros(model.operation.size))
        draw_charging(model, station.name, station.bus, drawn_mw, most_mw, total_mw, hourly_total_mw=hourly_mw)
    for stream in streams:
        model.operation.equal(served_mw[stream], asked[stream].power_mw)
    return stations


def _ask(model: Builder, table: Pooled, stream: Stream, streams: list[Stream], shifted: list[Shifted]) -> _Asked:
    inputs = model.inputs
    asked = _Asked(np.zeros(model.operation.size), np.zeros(model.operation.size), 0.0, [])
    speed = f"{stream.rating_kw:g}kW" if np.isfinite(stream.rating_kw) else "too_fast"
    stem = stream.zone.name + f":{speed}" * (sum(each.zone == stream.zone for each in streams) > 1)
    for name, top, growth in by_growth(stem, model.horizon.growth["ev"]):
        sessions = inputs.once(f"sessions {name}", partial(stream.sessions, inputs.sessions.in_zones, top))
        at_once, smart = split_smart(sessions) if np.isfinite(stream.rating_kw) else (sessions, None)
        fixed_kw = earliest_kw = most_kw = inputs.by_scenario(at_once.demand_kw.to_numpy()) / top
        fixed_mw = model.profile(f"ev_kw:{name}", fixed_kw, growth).steps / KW_PER_MW if fixed_kw.any() else 0.0
        asked.power_mw, asked.most_mw = asked.power_mw + fixed_mw, asked.most_mw + fixed_mw
        if smart:
            # The zones and ratings share the groups, by their energy.
            share = sessions.table["energy_kwh"].sum() / _zone_kwh(model, stream, top)
            groups = max(round(table.smart_groups * share), 1)
            shifted.append(own := add_shifted(model, name, smart, top, growth, groups))
            asked.power_mw, asked.most_mw = asked.power_mw + own.power_mw, asked.most_mw + own.most_mw
            earliest_kw, most_kw = fixed_kw + own.earliest_kw, fixed_kw + own.most_kw
            model.profile(f"ev_smart_kw:{name}", own.earliest_kw, growth)
        cars = inputs.by_scenario(plugged_in(sessions)) / top
        per_car_kw, slower_kw = {stream.rating_kw: _per_car_kw(most_kw, cars)}, fixed_kw
        highest_kw = most_kw
        for rating_kw in (each for each in catalogue_kw(inputs) if each > stream.rating_kw):
            faster_kw = inputs.once(f"{name} at {rating_kw}", partial(_at_once_kw, inputs, stream, top, rating_kw))
            if np.abs(faster_kw - slower_kw).sum() > 2 * NOTABLE_MOVED_SHARE * fixed_kw.sum():
                sooner_mw = model.derived(f"{name} at {rating_kw}", faster_kw - slower_kw, growth).steps / KW_PER_MW
                asked.sooner_mw[rating_kw] = asked.sooner_mw.get(rating_kw, 0.0) + sooner_mw
                highest_kw, slower_kw = np.maximum(highest_kw, most_kw + faster_kw - fixed_kw), faster_kw
                per_car_kw[rating_kw] = _per_car_kw(highest_kw, cars)
        if len(per_car_kw) > 1:
            asked.most_mw = (
                asked.most_mw + model.derived(f"{name} more", highest_kw - most_kw, growth).steps / KW_PER_MW
            )
        asked.peak_mw = max(asked.peak_mw, float(highest_kw.max()) * top / KW_PER_MW)
        asked.demands.append(Demand(name, growth, earliest_kw, fixed_kw, per_car_kw))
    return asked


def _at_once_kw(inputs: Inputs, stream: Stream, growth: float, rating_kw: float) -> np.ndarray:
    """Per unit of growth. A smart session can keep to its least rating on any charger."""
    at_once = split_smart(stream.sessions(inputs.sessions.in_zones, growth, rating_kw))[0]
    return inputs.by_scenario(at_once.demand_kw.to_numpy()) / growth


def _zone_kwh(model: Builder, stream: Stream, growth: float) -> float:
    return float(model.inputs.sessions.at(stream.zone.number, growth).table["energy_kwh"].sum())


def _per_car_kw(power_kw: np.ndarray, cars: np.ndarray) -> np.ndarray:
    """NaN where there is no car."""
    return np.asarray(np.divide(power_kw, cars, out=np.full(len(cars), np.nan), where=cars > 1e-6).round(5))


def _serve(model: Builder, station: Station, asked: dict[Stream, _Asked]) -> dict[Stream, Expr]:
    """Each stream's power at a station. The streams that need a rating share the chargers that have it or more."""
    if not asked:
        return {}
    is_open, types = link_opening(model, station), station_table(model).chargers
    shares_mw = {stream: model.operation.variable(0.0, each.most_mw * is_open) for stream, each in asked.items()}
    ratings_kw, capacity_mw = (
        sorted({kw for each in asked.values() for own in each.demands for kw in own.per_car_kw})[::-1],
        0.0,
    )
    for higher_kw, rating_kw in zip([np.inf, *ratings_kw], ratings_kw, strict=False):
        own = [name for name, charger in types.items() if rating_kw <= charger.rating_kw < higher_kw]
        slower = [demand for stream in asked if stream.rating_kw <= rating_kw for demand in asked[stream].demands]
        use = Demand.highest_per_car_kw(slower, len(model.inputs.hours), rating_kw) / rating_kw
        needed = partial(_needed_mw, station.name, use) if len(ratings_kw) == 1 else None
        most_mw = station.most_chargers(own) * rating_kw / KW_PER_MW
        rated_mw = model.link(sum(station.chargers[name] for name in own) * (rating_kw / KW_PER_MW), most_mw, needed)
        key = f"use {sorted(demand.name for demand in slower)} {rating_kw}"
        capacity_mw = capacity_mw + model.derived(key, use, model.horizon.growth["none"]).steps * rated_mw
        if any(stream.rating_kw == rating_kw for stream in asked):
            model.operation.at_most(sum(shares_mw[each] for each in asked if each.rating_kw >= rating_kw), capacity_mw)
    return shares_mw


def _needed_mw(site: str, use: np.ndarray, operation: Operation) -> np.ndarray:
    return operation.peak_by_node(operation.recorded("ev_kw", site) / np.maximum(use, 1e-9)) / KW_PER_MW


def _warn_of_unservable(model: Builder, streams: list[Stream], asked: dict[Stream, _Asked]) -> None:
    kwh = {each: sum(demand.earliest_kw.sum() for demand in asked[each].demands) for each in streams}
    share = sum(kwh[each] for each in streams if np.isinf(each.rating_kw)) / (sum(kwh.values()) or 1.0)
    if share > NOTABLE_UNSERVABLE_SHARE:
        fastest_kw = max(charger.rating_kw for charger in station_table(model).chargers.values())
        stays = (
            "ev.sessions has longer stays" if getattr(model.case.ev, "sessions", None) else "ev.vehicles has a stay_h"
        )
        model.inputs.warn(
            f"stations.chargers: no charger is fast enough for the sessions with {share:.1%} of the energy. At "
            f"{fastest_kw:g} kW they cannot get it within their stay, so they go unserved. Offer a faster charger, or "
            f"see that {stays}."
        )
