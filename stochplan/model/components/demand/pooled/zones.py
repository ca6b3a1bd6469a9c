"""The zones of pooled demand, and the stations that serve each."""

from dataclasses import dataclass

from stochplan.case.assets import StationSite
from stochplan.case.pooled import Pooled
from stochplan.errors import InputError
from stochplan.model.components.sites import Site, find_buses
from stochplan.model.core.builder import Builder


@dataclass(frozen=True)
class Zone:
    number: int
    name: str
    label: str
    """Its name in tables of what is unserved."""
    buses: frozenset[int]


def find_zones(model: Builder, table: Pooled, sites: list[Site[StationSite]]) -> list[Zone]:
    candidates = frozenset(site.bus for site in sites)
    zones = [
        Zone(number, name, name, _buses(model, table, name, candidates)) for number, name in enumerate(table.zones)
    ]
    for site in sites:
        if zones and not any(site.bus in zone.buses for zone in zones):
            raise InputError(
                f"stations.sites: bus '{site.name}' is in no zone. Add it to the sites of one in ev.zones."
            )
    return zones or [Zone(0, "all", "the stations", candidates)]


def _buses(model: Builder, table: Pooled, name: str, candidates: frozenset[int]) -> frozenset[int]:
    sites, key = table.zones[name].sites, f"ev.zones.{name}.sites"
    buses = find_buses(model.inputs, sites, key)
    strangers = [model.grid.buses[bus].name for bus in buses if bus not in candidates]
    if strangers and (sites.buses or sites.file or len(strangers) == len(buses)):
        raise InputError(f"{key}: {', '.join(strangers[:8])} is no station site. Add it to stations.sites.")
    return candidates & frozenset(buses)
