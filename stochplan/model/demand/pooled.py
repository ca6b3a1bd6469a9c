"""Charging that any station of a zone can serve (de Lima et al., equations 33 and 34)."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from scenario_gen.ev import WEEKDAY_ARRIVALS, WEEKEND_ARRIVALS, EvDemand, VehicleType, simulate_ev_demand
from scenario_gen.reading.sessions import read_arrivals, read_sessions, resample_sessions
from stochplan.case.pooled import ArrivalShares, MeasuredSessions, Pooled
from stochplan.errors import InputError
from stochplan.model.assets.stations import Station, add_station, draw_charging, leave_unserved, station_sites
from stochplan.model.builder import KW_PER_MW, Builder
from stochplan.model.declarations import Findings, Operation, Profile
from stochplan.model.inputs import Inputs
from stochplan.model.sites import find_buses
from stochplan.model.stage import Expr


@dataclass(frozen=True)
class _Zone:
    name: str
    buses: list[int]
    demand_kw: Profile
    share: float
    """Of `demand_kw`."""

    @property
    def peak_kw(self) -> float:
        return self.demand_kw.highest * self.share


def add_pooled_demand(model: Builder, table: Pooled) -> list[Station]:
    sites = station_sites(model)
    zones = _zones(model, table, [site.bus for site in sites])
    total_mw = sum(zone.peak_kw for zone in zones) / KW_PER_MW
    demand_mw = sum(zone.demand_kw.steps * (zone.share / KW_PER_MW) for zone in zones)
    served_mw: dict[str, Expr] = {
        zone.name: leave_unserved(model, zone.name if table.zones else "the stations") for zone in zones
    }
    stations = []
    for site in sites:
        own = [zone for zone in zones if site.bus in zone.buses]
        if not own:
            raise InputError(
                f"stations.sites: bus '{site.name}' is in no zone. Add it to the sites of one in ev.zones."
            )
        useful_kw = sum(zone.peak_kw for zone in own)
        station = add_station(model, site, useful_kw)
        capacity_mw = model.link(
            station.capacity_kw / KW_PER_MW, station.useful_kw / KW_PER_MW, partial(_peak_mw, site.name)
        )
        # Whole stations meet this anyway, but it keeps a relaxed plan from serving all with a tenth of one.
        is_open = model.link(station.is_open, 1.0, partial(_is_used, site.name))
        shares_mw = [
            model.operation.variable(0.0, zone.demand_kw.steps * (zone.share / KW_PER_MW) * is_open) for zone in own
        ]
        model.operation.at_most(sum(shares_mw), capacity_mw)
        for zone, share_mw in zip(own, shares_mw, strict=True):
            served_mw[zone.name] = served_mw[zone.name] + share_mw
        most_mw = min(station.most_kw, useful_kw) / KW_PER_MW
        draw_charging(model, site.name, site.bus, sum(shares_mw), most_mw, total_mw, hourly_total_mw=demand_mw)
        stations.append(station)
    for zone in zones:
        model.operation.equal(served_mw[zone.name], zone.demand_kw.steps * (zone.share / KW_PER_MW))
    return stations


def _peak_mw(site: str, operation: Operation) -> np.ndarray:
    return operation.peak_by_period(operation.recorded("ev_kw", site)) / KW_PER_MW


def _is_used(site: str, operation: Operation) -> np.ndarray:
    return _peak_mw(site, operation) > 1e-9  # less is the solver's tolerance


def _zones(model: Builder, table: Pooled, candidates: list[int]) -> list[_Zone]:
    inputs, zones = model.inputs, []
    shares = {name: zone.share for name, zone in table.zones.items()} or {"all": 1.0}
    cars = np.diff(np.round(np.cumsum([0, *shares.values()]) * (table.cars or 0))).astype(int)
    simulated: dict[str, EvDemand] = {}
    for number, (name, share) in enumerate(shares.items()):
        buses = _zone_buses(inputs, table, name, candidates)
        if table.demand_kw:
            values = inputs.series(table.demand_kw, "ev.demand_kw", lowest=0.0)
            zones.append(_Zone(name, buses, model.profile("ev_kw", values, "ev"), share))
        elif table.sessions:
            values = inputs.once(f"ev:{name}", partial(_fitted_kw, inputs, table.sessions, share, number))
            zones.append(_Zone(name, buses, model.profile(f"ev_kw:{name}", values, "ev"), 1.0))
        else:
            simulated[name] = inputs.once(f"ev:{name}", partial(_simulate, inputs, table, int(cars[number]), number))
            values = simulated[name].demand_kw.loc[inputs.hours].to_numpy()
            zones.append(_Zone(name, buses, model.profile(f"ev_kw:{name}", values, "ev"), 1.0))
    if simulated:
        soc = pd.concat({name: each.soc for name, each in simulated.items()}, names=["zone"]).reset_index()
        model.inspections.append(lambda _: Findings(tables={"state_of_charge": soc}))
    return zones


def _zone_buses(inputs: Inputs, table: Pooled, name: str, candidates: list[int]) -> list[int]:
    if not table.zones:
        return candidates
    sites, key = table.zones[name].sites, f"ev.zones.{name}.sites"
    buses = find_buses(inputs, sites, key)
    strangers = [inputs.grid.buses[bus].name for bus in buses if bus not in candidates]
    if strangers and (sites.buses or sites.file or len(strangers) == len(buses)):
        raise InputError(f"{key}: {', '.join(strangers[:8])} is no station site. Add it to stations.sites.")
    return buses


def _fitted_kw(inputs: Inputs, table: MeasuredSessions, share: float, zone: int) -> np.ndarray:
    options = table.model_dump(exclude={"file", "per_day"})
    sessions = inputs.once("ev sessions", lambda: read_sessions(table.file, **options, local_zone=inputs.zone))
    for warning in sessions.warnings:
        inputs.warn(warning)
    if sessions.days_without_data:
        inputs.warn(
            f"{table.file.name}: {sessions.days_without_data} days without a session count as gaps in the record. "
            f"The others have {sessions.mean_per_day:.3g} sessions a day."
        )
    first, last = inputs.hours[0].normalize(), inputs.hours[-1].normalize()
    per_day = (table.per_day or sessions.mean_per_day) * share
    days = (last - first).days + 1
    seed = (inputs.case.seed, zone)
    demand_kw = resample_sessions(sessions, per_day, seed=seed, start=first, days=days, zone=inputs.clock_rule)
    return demand_kw.loc[inputs.hours].to_numpy()


def _shares(table: ArrivalShares | None) -> tuple[float, ...]:
    return read_arrivals(table.file, table.column, table.sheet) if table else ()


def _simulate(inputs: Inputs, table: Pooled, cars: int, zone: int) -> EvDemand:
    first, last = inputs.hours[0].normalize(), inputs.hours[-1].normalize()
    return simulate_ev_demand(
        cars,
        seed=(inputs.case.seed, zone),
        start=first,
        days=(last - first).days + 1,
        vehicles=[VehicleType(**vehicle.model_dump()) for vehicle in table.vehicles.values()],
        daily_distance_km=table.daily_distance_km,
        reserve_soc=table.reserve_soc,
        efficiency=table.efficiency,
        weekday_arrivals=_shares(table.weekday_arrivals_from) or table.weekday_arrivals or WEEKDAY_ARRIVALS,
        weekend_arrivals=_shares(table.weekend_arrivals_from) or table.weekend_arrivals or WEEKEND_ARRIVALS,
        timezone=inputs.clock_rule,
    )
