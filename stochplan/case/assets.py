"""The tables of what could be built."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from stochplan.case.asset_kind import AssetKind, Symbol
from stochplan.case.base import (
    Count,
    Name,
    NonNegative,
    OnlyWhatIsSet,
    Positive,
    PowerFactor,
    Series,
    Share,
    Sites,
    Table,
)


class Charger(Table):
    """One type of charger (a spot)."""

    rating_kw: Positive
    """The active power that it draws."""
    cost: NonNegative
    """For one charger."""
    max_per_site: Count = 1000
    """How many one site may have."""
    power_factor: PowerFactor = 1.0
    """Below 1 it draws reactive power too."""
    life_years: Positive | None = None
    """How long a charger, and its plugs, lasts. Without it, to the horizon, with no value after that."""


class StationSite(Table):
    """What one station site may set for itself."""

    cost: NonNegative = 0.0
    """For opening a station."""
    extra_cost_per_charger: NonNegative = 0.0
    """On top of the charger's own cost, such as land."""
    max_chargers: Count = 1000
    """How many chargers of all types a station may have."""
    connection_km: NonNegative = 0.0
    """The length of the line from the station to its bus."""
    connection_base_kva: NonNegative = 0.0
    """The capacity of that line before any charger is added."""
    life_years: Positive | None = None
    """How long a station, with its connection line, lasts. Without it, to the horizon, with no value after that."""


class Stations(StationSite):
    """Charging stations."""

    asset_kinds = (
        AssetKind("station", "site", symbol=Symbol("station", "#0072b2", "square"), as_part="stations and chargers"),
        AssetKind("charger", "site", part_of="station", is_dispatched=True, as_total="chargers, {unit}"),
        AssetKind("plug", "site", part_of="station"),
    )

    sites: Sites = Sites()
    """The candidate buses."""
    at: Annotated[dict[Name, StationSite], OnlyWhatIsSet] = {}
    """Other values for single sites."""
    chargers: dict[Name, Charger] = Field(min_length=1)
    """The types of charger, by name."""
    connection_cost_per_kva_km: NonNegative = 0.0
    """The price of connection lines."""
    upkeep_share_per_year: Share = 0.0
    """Yearly upkeep, as a share of what stations and chargers cost."""


class PlantSite(Table):
    """What one PV or wind site may set for itself."""

    cost_per_kw: NonNegative = 0.0
    """Per kW of rating."""
    site_cost: NonNegative = 0.0
    """Paid once for a site that is used."""
    min_kw: NonNegative = 0.0
    """The least that a site in use has."""
    max_kw: NonNegative = 0.0
    """The most that a site may have."""
    life_years: Positive | None = None
    """How long a plant lasts. Without it, to the horizon, with no value after that."""


class Plant(PlantSite):
    cost_per_kw: NonNegative
    """Per kW of rating."""
    max_kw: NonNegative
    """The most that a site may have."""
    sites: Sites = Sites()
    """The candidate buses."""
    at: Annotated[dict[Name, PlantSite], OnlyWhatIsSet] = {}
    """Other values for single sites."""
    unit_kw: Positive | None = None
    """Build whole units of this rating; without it, any size."""
    max_sites: Count | None = None
    """How many sites may be used."""
    max_total_kw: NonNegative | None = None
    """The most at all sites together."""
    upkeep_cost_per_kwh: NonNegative = 0.0
    """Per kWh generated."""
    co2_kg_per_kwh: NonNegative = 0.0
    """Per kWh generated."""
    min_power_factor: PowerFactor = 1.0
    """Reactive power is free within this power factor."""


class Pv(Plant):
    """PV plants."""

    asset_kinds = (
        AssetKind(
            "pv",
            quantity="size",
            is_dispatched=True,
            feeds_station_meter=True,
            symbol=Symbol("PV", "#e69f00", "circle"),
        ),
    )

    profile: Series = Series(weather="pv")
    """The output available per kW of rating."""
    reactive: Literal["power_factor", "inverter"] = "power_factor"
    """`inverter` allows any reactive power within the kVA circle of the rating, also at night."""

    @model_validator(mode="after")
    def _one_reactive_limit(self) -> Self:
        if self.reactive == "inverter":
            self.refuse_unused(("min_power_factor",), "with reactive = 'inverter'")
        return self


class Wind(Plant):
    """Wind turbines."""

    asset_kinds = (
        AssetKind(
            "wind",
            quantity="size",
            is_dispatched=True,
            feeds_station_meter=True,
            symbol=Symbol("wind", "#56b4e9", "triangle"),
        ),
    )

    profile: Series = Series(weather="wind")
    """The output available per kW of rating."""
    capability: tuple[tuple[Share, float], ...] = Field(
        ((0.0, -0.6), (0.6, -0.5), (1.0, -0.25), (1.0, 0.2), (0.6, 0.4), (0.0, 0.45)), min_length=3
    )
    """The corners (P, Q) of the capability curve per unit of rating. The default is an assumed shape."""


class DeviceType(Table):
    """One type of protective device."""

    steps: tuple[tuple[Positive, NonNegative], ...] = Field(min_length=1)
    """Pairs of a rating in A and its purchase cost."""
    installation_cost: NonNegative = 0.0
    """For putting one in."""
    removal_cost: NonNegative = 0.0
    """For taking one out."""
    upkeep_cost_per_year: NonNegative = 0.0
    """For each one in service."""
    successors: tuple[Name, ...] = ()
    """The types that take over above this type's last step."""
    life_years: Positive | None = None
    """How long a device lasts. Without it, to the horizon, with no value after that."""


def _device(work: float, upkeep: float, steps: dict[int, int], *successors: str) -> DeviceType:
    return DeviceType(
        steps=tuple(steps.items()),
        installation_cost=work,
        removal_cost=work,
        upkeep_cost_per_year=upkeep,
        successors=successors,
    )


# Cui et al., Tables VII and VIII.
CATALOGUE = {
    "fuse": _device(1000, 50, {20: 400, 50: 700, 80: 850, 100: 1000, 200: 1100}, "overcurrent_relay", "recloser"),
    "recloser": _device(5000, 2500, {50: 15000, 100: 19000, 300: 22000, 500: 27000, 1000: 30000}),
    "overcurrent_relay": _device(1000, 500, {50: 4000, 100: 4500, 300: 5000, 500: 5500, 1000: 6000}),
    "directional_relay": _device(1500, 750, {50: 6000, 100: 6500, 200: 7000, 500: 7500, 1000: 8000}),
}


class Device(Table):
    """A protective device on a branch."""

    type: Name
    """Its type in the catalogue."""
    rating_a: Positive | None = None
    """Its present rating. Without one, the branch has no device yet and must get one."""
    may_become: tuple[Name, ...] = ()
    """Further types that may replace it at any rating."""


class Protection(Table):
    """Protective devices, each of which must carry its branch's current in either direction."""

    asset_kinds = (
        AssetKind(
            "protection",
            "branch",
            quantity="choice",
            is_remedy=True,
            symbol=Symbol("protection", "#cc79a7", "cross"),
            as_total="branches with new protection",
        ),
    )

    devices: dict[Name, Device] = Field(min_length=1)
    """By branch name, or by its buses as `A-B`."""
    catalogue: dict[Name, DeviceType] = {}
    """Your own types. They add to, or replace, the four of Cui et al."""
    life_years: Positive | None = None
    """That of the types which give none."""
    rule: Literal["within_conductor", "load_only"] = "within_conductor"
    """Whether a new device must also be rated within its line's conductor, or only carry the load (Cui et al.)."""

    @property
    def types(self) -> dict[str, DeviceType]:
        return CATALOGUE | self.catalogue
