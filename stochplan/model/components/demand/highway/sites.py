"""The road nodes where a station may stand."""

from stochplan.case.assets import StationSite
from stochplan.case.highway import Highway
from stochplan.errors import InputError
from stochplan.model.components.assets.stations import station_table
from stochplan.model.components.demand.roads import CoupledRoads
from stochplan.model.components.sites import Site, find_sites
from stochplan.model.core.builder import Builder


def road_sites(model: Builder, table: Highway, roads: CoupledRoads) -> dict[int, Site[StationSite]]:
    """By node. `stations.sites` picks the buses that may feed a station, and `stations.at` names road nodes."""
    stations, names = station_table(model), roads.network.nodes
    common = StationSite(**{key: getattr(stations, key) for key in StationSite.model_fields})
    by_bus = {
        site.bus: site.terms for site in find_sites(model.inputs, stations.sites, {}, common, StationSite, "stations")
    }
    buses, apart_km = roads.bus_of_nodes(list(by_bus))
    if not stations.changed("sites"):
        by_bus = dict.fromkeys(buses.tolist(), common)
    own = {roads.network.index(name, "stations.at"): site for name, site in stations.at.items()}
    most_spots = min(charger.max_per_site for charger in stations.chargers.values())
    sites, given = {}, model.given.locations("station", "charger")
    for node, bus in enumerate(buses.tolist()):
        if bus not in by_bus and names[node] not in given:
            if node in own:
                raise InputError(f"stations.at.{names[node]}: its bus is no candidate. Add it to stations.sites.")
            continue
        terms = by_bus.get(bus, common.model_copy(update={"max_chargers": 0})).model_dump()
        terms |= own[node].model_dump(exclude_unset=True) if node in own else {}
        terms["connection_km"] += table.connection_share * float(apart_km[node])
        terms["max_chargers"] = min(terms["max_chargers"], most_spots)
        if terms["max_chargers"] or names[node] in given:
            sites[node] = Site(names[node], bus, StationSite(**terms))
    if table.connection_share and not stations.connection_cost_per_kva_km:
        raise InputError(
            "ev.connection_share would have no effect without stations.connection_cost_per_kva_km. Add it."
        )
    return sites
