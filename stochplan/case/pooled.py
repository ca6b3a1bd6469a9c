"""The `ev` table for pooled demand."""

from typing import Literal, Self

from pydantic import Field, model_validator

from stochplan.case.base import ByPeriod, Name, NonNegative, Positive, Series, Share, Sites, Table


class Demand(Table):
    scale_by_period: ByPeriod = (1.0,)
    """Growth: a factor on EV demand for each period."""
    unserved_cost_per_kwh: Positive = 2.0
    """The price of charging that is not served."""


class Vehicle(Table):
    """One kind of car."""

    battery_kwh: Positive
    """Its usable capacity."""
    share: Positive = 1.0
    """Its share of the cars, relative to the other kinds."""
    consumption_kwh_per_km: Positive = 0.165
    """From the battery."""
    charger_kw: Positive = 50.0
    """The power at which it charges."""


class Zone(Table):
    """A share of the demand, and the stations that can serve it."""

    share: float = Field(gt=0, le=1)
    """Those of all zones add up to 1."""
    sites: Sites
    """Its station sites."""


class Pooled(Demand):
    """Charging that any station of a zone can serve (de Lima et al.): simulated, or measured."""

    model: Literal["pooled"] = "pooled"
    """The demand model."""
    cars: int | None = Field(None, ge=0, le=5_000_000)
    """Simulate this many cars."""
    demand_kw: Series | None = None
    """Or take the demand as given."""
    zones: dict[Name, Zone] = {}
    """Without zones, every station serves all demand."""
    vehicles: dict[Name, Vehicle] = Field(
        {"small": Vehicle(battery_kwh=40), "large": Vehicle(battery_kwh=60)}, min_length=1
    )
    """The kinds of car."""
    daily_distance_km: tuple[NonNegative, NonNegative] = (10.0, 200.0)
    """The bounds of the uniform daily distance."""
    reserve_soc: Share = 0.1
    """The state of charge that drivers keep in hand."""
    efficiency: float = Field(0.92, gt=0, le=1)
    """Of charging."""
    weekday_arrivals: tuple[NonNegative, ...] | None = None
    """Relative arrivals in equal bins over a weekday. The default is an assumed commuting shape."""
    weekend_arrivals: tuple[NonNegative, ...] | None = None
    """The same for Saturday and Sunday."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.changed("cars", "demand_kw")) != 1:
            raise ValueError("give exactly one of cars and demand_kw")
        if self.cars is None:
            simulation = ("vehicles", "daily_distance_km", "reserve_soc", "efficiency")
            self.refuse_unused((*simulation, "weekday_arrivals", "weekend_arrivals"), "without cars")
        if self.daily_distance_km[0] > self.daily_distance_km[1]:
            raise ValueError("daily_distance_km goes from the shortest to the longest")
        if any(weights is not None and not any(weights) for weights in (self.weekday_arrivals, self.weekend_arrivals)):
            raise ValueError("the arrivals need a weight above 0")
        total = sum(zone.share for zone in self.zones.values())
        if self.zones and abs(total - 1) > 1e-6:
            raise ValueError(f"the zones' shares add up to {total:g}. Make them add up to 1")
        return self
