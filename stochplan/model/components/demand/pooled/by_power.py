"""Chargers that add up as kW (de Lima et al., equations 33 and 34)."""

from functools import partial

import numpy as np

from stochplan.case.assets import StationSite
from stochplan.case.pooled import Pooled
from stochplan.model.components.assets.stations import Station, add_station, draw_charging, leave_unserved
from stochplan.model.components.demand.pooled.zones import Zone
from stochplan.model.components.sites import Site
from stochplan.model.core.builder import KW_PER_MW, Builder
from stochplan.model.core.declarations import Operation, Profile
from stochplan.model.core.stage import Expr


def size_by_power(model: Builder, table: Pooled, zones: list[Zone], sites: list[Site[StationSite]]) -> list[Station]:
    demands = {zone: demand_kw(model, table, zone.number, zone.name) for zone in zones}
    asked_mw = {zone: profile.steps * (share / KW_PER_MW) for zone, (profile, share) in demands.items()}
    peak_kw = {zone: profile.highest * share for zone, (profile, share) in demands.items()}
    total_mw, hourly_mw = sum(peak_kw.values()) / KW_PER_MW, sum(asked_mw.values())
    served_mw: dict[Zone, Expr] = {zone: leave_unserved(model, zone.label) for zone in zones}
    stations = []
    for site in sites:
        own = [zone for zone in zones if site.bus in zone.buses]
        useful_kw = sum(peak_kw[zone] for zone in own)
        station = add_station(model, site, useful_kw)
        capacity_mw = model.link(
            station.capacity_kw / KW_PER_MW, station.useful_kw / KW_PER_MW, partial(_peak_mw, site.name)
        )
        is_open = link_opening(model, station)
        shares_mw = [model.operation.variable(0.0, asked_mw[zone] * is_open) for zone in own]
        model.operation.at_most(sum(shares_mw), capacity_mw)
        for zone, share_mw in zip(own, shares_mw, strict=True):
            served_mw[zone] = served_mw[zone] + share_mw
        most_mw = min(station.most_kw, useful_kw) / KW_PER_MW
        draw_charging(model, site.name, site.bus, sum(shares_mw), most_mw, total_mw, hourly_total_mw=hourly_mw)
        stations.append(station)
    for zone in zones:
        model.operation.equal(served_mw[zone], asked_mw[zone])
    return stations


def demand_kw(model: Builder, table: Pooled, place: int, name: str) -> tuple[Profile, float]:
    """A place's demand if every car charges at once at its own power: a profile, and its share of that."""
    inputs = model.inputs
    if table.demand_kw:
        values = inputs.series(table.demand_kw, "ev.demand_kw", lowest=0.0)
        return model.profile("ev_kw", values, "ev"), inputs.sessions.shares[place]
    values = inputs.once(f"ev:{place}", partial(inputs.sessions.demand_kw, place))
    return model.profile(f"ev_kw:{name}", values, "ev"), 1.0


def link_opening(model: Builder, station: Station) -> np.ndarray:
    """Whole stations do not need it, but it keeps a relaxed plan from serving all with a tenth of one."""
    return model.link(station.is_open, 1.0, partial(_is_used, station.name))


def _peak_mw(site: str, operation: Operation) -> np.ndarray:
    return operation.peak_by_node(operation.recorded("ev_kw", site)) / KW_PER_MW


def _is_used(site: str, operation: Operation) -> np.ndarray:
    return _peak_mw(site, operation) > 1e-9  # less is the solver's tolerance
