"""Chargers that serve one car at a time.

The cars that find none free follow from the counts alone, so their share is a first-stage value, which the losses of
each pool hold up. The operation spreads the other cars over the stations, at the power of a car for each charger.
"""

from functools import partial
from itertools import product

import numpy as np

from stochplan.case.assets import StationSite
from stochplan.case.pooled import Pooled
from stochplan.model.components.assets.stations import (
    TURNED_AWAY,
    Station,
    add_station,
    draw_charging,
    leave_unserved,
    station_table,
)
from stochplan.model.components.demand.pooled.asking import Asked, ask_as_replayed, ask_of_any_plan
from stochplan.model.components.demand.pooled.by_power import link_opening
from stochplan.model.components.demand.pooled.hunting import Hunting
from stochplan.model.components.demand.pooled.overflow import overflow_shares
from stochplan.model.components.demand.pooled.pools import Demand, Pools
from stochplan.model.components.demand.pooled.replaying import chargers_to_replay, replays
from stochplan.model.components.demand.pooled.shifting import Shifted
from stochplan.model.components.demand.pooled.streams import Stream, find_streams
from stochplan.model.components.demand.pooled.zones import Zone
from stochplan.model.components.sites import Site
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import Operation
from stochplan.model.core.stage import Expr

NOTABLE_UNSERVABLE_SHARE = 0.001


def size_by_sessions(
    model: Builder, table: Pooled, zones: list[Zone], sites: list[Site[StationSite]], shifted: list[Shifted]
) -> list[Station]:
    """Adds its smart charging to `shifted`."""
    streams = model.inputs.once("streams", partial(find_streams, model.inputs, zones))
    stems, chargers = {stream: _stem(stream, streams) for stream in streams}, model.adjustments.cars.chargers
    if chargers is None:
        asked = {stream: ask_of_any_plan(model, table, stream, stems[stream]) for stream in streams}
        _warn_of_unservable(model, streams, asked)
    else:
        replayed = replays(model, zones, sites, chargers)
        asked = {stream: ask_as_replayed(model, table, stream, stems[stream], replayed) for stream in streams}
    shifted += [each for own in asked.values() for each in own.shifted]
    servable = [stream for stream in streams if np.isfinite(stream.rating_kw)]
    pools = Pools(model, {stream: asked[stream].demands for stream in streams})
    stations = [add_station(model, site, most_cars=pools.most_cars(site.bus)) for site in sites]
    pools.count_chargers(stations)
    if chargers is None:
        for stream, lost_mw in pools.turned_away_mw().items():
            asked[stream].lost_mw = lost_mw
        hunting = Hunting(model, zones, stations, pools)
        hunting.add_rows(table.max_lost_share)
        model.queues_near = hunting.queues_near
    if chargers and not model.adjustments.any_plan:  # a search must keep the chargers whose load it has
        for station, name in product(stations, station_table(model).chargers):
            model.plan.equal(station.chargers[name], np.array(chargers[station.name, name], dtype=float))
    model.chargers_to_replay = partial(chargers_to_replay, model, zones, stations)
    served_mw: dict[Stream, Expr] = {stream: leave_unserved(model, stream.zone.label) for stream in streams}
    for stream, own in asked.items():
        model.operation.at_most(own.lost_mw, served_mw[stream])
        model.record(f"{TURNED_AWAY}_kw", stream.zone.label, own.lost_mw * KW_PER_MW)
        ratings_kw = sorted(own.sooner_mw)
        for rating_kw, share in zip(ratings_kw, overflow_shares(model, stream, ratings_kw, stations), strict=True):
            own.add(own.sooner_mw[rating_kw] * share, 0.0)
        if chargers is None and (
            own.sooner_mw or own.shifted
        ):  # what is lost keeps its shape, so it can exceed an hour's demand
            beyond_mw = model.operation.variable()
            model.operation.at_most(beyond_mw, own.lost_mw)
            served_mw[stream] = served_mw[stream] - beyond_mw
    if table.max_lost_share is not None:
        pools.limit_lost_cars(table.max_lost_share, stations)
    total_mw, hourly_mw = (sum(getattr(asked[each], key) for each in servable) for key in ("peak_mw", "most_mw"))
    for station in stations:
        near = {stream: asked[stream] for stream in servable if station.bus in stream.zone.buses}
        shares_mw = _serve(model, station, near)
        for stream, share_mw in shares_mw.items():
            served_mw[stream] = served_mw[stream] + share_mw
        most_mw = min(station.most_kw / KW_PER_MW, sum(each.peak_mw for each in near.values()))
        drawn_mw = sum(shares_mw.values(), np.zeros(model.operation.size))
        draw_charging(model, station.name, station.bus, drawn_mw, most_mw, total_mw, hourly_total_mw=hourly_mw)
    for stream in streams:
        model.operation.equal(served_mw[stream], asked[stream].power_mw)
    return stations


def _stem(stream: Stream, streams: list[Stream]) -> str:
    """The name of its series."""
    speed = f"{stream.rating_kw:g}kW" if np.isfinite(stream.rating_kw) else "too_fast"
    return stream.zone.name + f":{speed}" * (sum(each.zone == stream.zone for each in streams) > 1)


def _serve(model: Builder, station: Station, asked: dict[Stream, Asked]) -> dict[Stream, Expr]:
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


def _warn_of_unservable(model: Builder, streams: list[Stream], asked: dict[Stream, Asked]) -> None:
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
