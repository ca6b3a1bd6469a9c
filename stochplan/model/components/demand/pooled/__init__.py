"""Charging that any station of a zone can serve, and charging at home."""

from functools import partial

from stochplan.case.pooled import Pooled
from stochplan.inputs.sessions import MOST_SESSIONS
from stochplan.model.components.assets.stations import Station, station_sites
from stochplan.model.components.demand.pooled.by_power import size_by_power
from stochplan.model.components.demand.pooled.by_sessions import size_by_sessions
from stochplan.model.components.demand.pooled.homes import add_homes
from stochplan.model.components.demand.pooled.replaying import replay_plan
from stochplan.model.components.demand.pooled.shifting import Shifted, confirm_shifts
from stochplan.model.components.demand.pooled.zones import find_zones
from stochplan.model.core.builder import Builder
from stochplan.model.core.declarations import Findings, Operation

ONLY_KW = (
    "so only kW were sized: more cars may arrive at once than there are chargers, or need faster ones. {} "
    "ev.sizing = 'kw' accepts this."
)
NO_ZONES = (
    "Any station serves any car, so only the grid and the prices decide how the chargers are split between sites. "
    "ev.zones says where the drivers are."
)


def add_pooled_demand(model: Builder, table: Pooled) -> list[Station]:
    sessions, stations, shifted = model.inputs.sessions, list[Station](), list[Shifted]()
    has_sessions = not (table.demand_kw or sessions.are_too_many(list(range(len(sessions.zone_names)))))
    by_sessions = has_sessions and table.sizing == "sessions"
    if table.home:
        shifted += add_homes(model, table, table.home)
    if table.station_share:
        sites = station_sites(model)
        zones = find_zones(model, table, sites)
        if by_sessions:
            stations = size_by_sessions(model, table, zones, sites, shifted)
        else:
            stations = size_by_power(model, table, zones, sites)
        if not table.zones:
            model.inspections.append(partial(_note_shared_demand, stations))
        if has_sessions:
            model.inspections.append(partial(replay_plan, model, table, zones, stations))
        elif table.sizing == "sessions":
            model.inputs.warn(_why_only_kw(table))
    if shifted:
        model.inspections.append(partial(confirm_shifts, shifted))
    if table.cars is not None:
        soc = sessions.state_of_charge(sessions.highest_growth if by_sessions or not table.station_share else 1.0)
        model.inspections.append(lambda _: Findings(tables={"state_of_charge": soc}))
    return stations


def _note_shared_demand(stations: list[Station], operation: Operation) -> Findings:
    equipped = sum(any(operation.planned(each).max() > 0.5 for each in own.chargers.values()) for own in stations)
    return Findings(notes=[NO_ZONES] * (equipped > 1))


def _why_only_kw(table: Pooled) -> str:
    if table.demand_kw:
        return "ev.demand_kw knows no cars, " + ONLY_KW.format("Give ev.cars or ev.sessions.")
    return f"ev: has more than {MOST_SESSIONS:,} sessions, " + ONLY_KW.format("Shorten time.hours.")
