"""The `ev` table for highway demand."""

from typing import Literal, Self

from pydantic import Field, model_validator

from stochplan.case.asset_kind import AssetKind
from stochplan.case.base import Name, NonNegative, Positive, Series, Table
from stochplan.case.pooled import Demand
from stochplan.case.roads import Roads


class HighwayVehicle(Table):
    """One kind of car on the highway."""

    range_km: Positive
    """How far it gets on a full battery."""
    share: Positive = 1.0
    """Its share of the trips, relative to the other kinds."""
    consumption_kwh_per_km: Positive = 0.14
    """From the battery."""


class Highway(Demand):
    """Fast charging on the way (Zhang et al.). The stations stand at road nodes, and every trip must get through."""

    asset_kinds = (AssetKind("stop", "site", is_built=False),)

    model: Literal["highway"]
    """The demand model."""
    roads: Roads
    """The road network and its trips."""
    trips_per_day: float | None = Field(None, gt=0, le=1e7)
    """All trips of a mean day. Without it, the trips file counts trips per day."""
    departures: Series | None = None
    """The relative number of trips that start in each hour. The default is an assumed shape."""
    speed_km_h: float = Field(100.0, ge=10, le=300)
    """The mean speed, which sets when a trip passes each node."""
    vehicles: dict[Name, HighwayVehicle] = Field(
        {f"{km}km": HighwayVehicle(range_km=km) for km in (200, 300, 400, 500)}, min_length=1, max_length=20
    )
    """The kinds of car."""
    efficiency: float = Field(0.92, gt=0, le=1)
    """Of charging."""
    entry_km: NonNegative = 100.0
    """The range that a car has used up when it enters the network."""
    exit_km: NonNegative = 100.0
    """The range that it must have left when it leaves."""
    stop_energy: Literal["refill", "whole_range"] = "refill"
    """What a stop takes: all that the car has used since it was last full, or a whole range, as in Zhang et al."""
    site_spacing_km: Positive | None = None
    """A longer road gets further candidate sites, at most this far apart. `substation.surplus_kva` is not for them."""
    connection_share: NonNegative = 0.0
    """The share of the distance to its bus that a station adds to its `connection_km`."""
    service_level: float = Field(0.8, ge=0.5, le=0.9999)
    """The probability, in every hour, that no more cars need a station than it has spots."""
    service_margin_spots: float = Field(0.1, ge=0, le=1)
    """The most that the linear form of the square-root rule may ask beyond it. 0 is exact, and slower."""
    share_stops: bool = False
    """Let trips with the same choice of stops stop alike (with `whole_range`, also there and back). Not exact."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.trips_per_day is None and self.roads.trips is None:
            raise ValueError("give trips_per_day, since the gravity model yields only shares")
        for name, vehicle in self.vehicles.items():
            if vehicle.range_km < max(self.entry_km, self.exit_km):
                raise ValueError(f"vehicles.{name}: no trip can be served, as entry_km or exit_km is above its range")
        return self
