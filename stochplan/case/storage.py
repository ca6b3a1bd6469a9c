"""The `storage` table."""

from typing import Annotated

from pydantic import Field

from stochplan.case.asset_kind import AssetKind, Symbol
from stochplan.case.base import Name, NonNegative, OnlyWhatIsSet, Positive, Sites, Table


class StorageSite(Table):
    """What one battery site may set for itself."""

    cost_per_kw: NonNegative = 0.0
    """Per kW of converter."""
    cost_per_kwh: NonNegative = 0.0
    """Per kWh of cells."""
    site_cost: NonNegative = 0.0
    """Paid once for a site that is used."""
    min_kw: NonNegative = 0.0
    """The least power that a site in use has."""
    min_kwh: NonNegative = 0.0
    """The least energy that a site in use has."""
    max_kw: NonNegative = 0.0
    """The most power that a site may have."""
    max_kwh: NonNegative = 0.0
    """The most energy that a site may have."""
    life_years: Positive | None = None
    """How long a battery lasts. Without it, to the horizon, with no value after that."""


class Storage(StorageSite):
    """Batteries. They cycle within a scenario, so they need `scenarios.length_hours = 24` or more."""

    asset_kinds = (
        AssetKind(
            "storage",
            quantity="size",
            is_dispatched=True,
            feeds_station_meter=True,
            is_remedy=True,
            can_be_spare=True,
            symbol=Symbol("storage", "#009e73", "diamond"),
        ),
    )

    cost_per_kwh: NonNegative
    """Per kWh of cells."""
    max_kw: NonNegative
    """The most power that a site may have."""
    max_kwh: NonNegative
    """The most energy that a site may have."""
    sites: Sites = Sites()
    """The candidate buses."""
    unit_kw: Positive | None = None
    """Build whole converters of this rating; without it, any size."""
    unit_kwh: Positive | None = None
    """Build whole racks of this size; without it, any size."""
    at_stations: bool = False
    """Build only where a station is open."""
    at: Annotated[dict[Name, StorageSite], OnlyWhatIsSet] = {}
    """Other values for single sites."""
    round_trip_efficiency: float = Field(0.88, gt=0, le=1)
    """Shared evenly between charging and discharging."""
    min_soc: float = Field(0.0, ge=0, lt=1)
    """The share of the energy that is never used."""
    wear_cost_per_kwh: NonNegative = 0.001
    """Per kWh discharged. Above 0, it keeps a battery from cycling for nothing."""
