"""The `ev` table for urban demand."""

from typing import Literal, Self

from pydantic import Field, model_validator

from stochplan.case.base import Name, NonNegative, Positive, Series, Sites, Table
from stochplan.case.pooled import Demand
from stochplan.case.roads import Roads


class Provider(Table):
    """Who runs one type of charger, and how drivers weigh it. The default weights are illustrative."""

    price_per_kwh: NonNegative = 0.4
    """What drivers pay. It steers their choice, and is no cost of the plan."""
    independence: float = Field(0.7, gt=0, le=1)
    """The nest's sigma: 1 gives the plain logit."""
    speed_weight_h: float = 0.3
    """The utility of 1 over the charging time in hours."""
    price_weight: float = -2.0
    """The utility of the price over the driver's relative income."""
    detour_weight_per_km: float = Field(-0.3, le=0)
    """The utility of a detour."""
    destination_weight: float = 0.5
    """The utility of a site near the destination."""


class Amenity(Table):
    """Something that draws drivers, such as a restaurant or a supermarket."""

    sites: Sites
    """The buses that have it."""
    weight: float = 0.3
    """Its utility."""


class Area(Table):
    """Sites that must together serve the drivers who choose them."""

    sites: Sites
    """Its station sites."""
    serviceability: Positive = 1.0
    """The share of those drivers that it must be able to serve."""


class Urban(Demand):
    """Drivers choose a site and a provider, and each area needs enough spots for them (Cui et al.)."""

    model: Literal["urban"]
    """The demand model."""
    cars_per_hour: Positive
    """The cars that come to charge."""
    energy_per_charge_kwh: Positive = 14.0
    """What each takes into its battery: half of 200 km at 0.14 kWh/km."""
    efficiency: float = Field(0.92, gt=0, le=1)
    """Of charging."""
    utilisation: Series = Series(value=1.0)
    """The share of its rating that every spot draws. The paper's design point is 1."""
    roads: Roads | None = None
    """Without roads, no site is a detour."""
    near_km: NonNegative = 1.0
    """A site within this distance of a trip's end is near the destination."""
    providers: dict[Name, Provider] = {}
    """By type of charger. Each type is one provider."""
    incomes: tuple[tuple[Positive, Positive], ...] = Field(((1.0, 1.0),), min_length=1)
    """Pairs of an income, relative to a typical one, and its share of the drivers."""
    amenities: dict[Name, Amenity] = {}
    """By name."""
    areas: dict[Name, Area] = {}
    """Without areas, all sites form one."""

    @model_validator(mode="after")
    def _distances_need_roads(self) -> Self:
        if self.roads is None:
            self.refuse_unused(("near_km",), "without roads")
            for provider in self.providers.values():
                provider.refuse_unused(("detour_weight_per_km", "destination_weight"), "without roads")
        return self
