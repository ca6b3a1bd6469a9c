"""The `ev` table for pooled demand."""

from typing import Literal, Self

from pydantic import Field, model_validator

from stochplan.case.base import ByPeriod, DatedFile, File, Name, NonNegative, Positive, Series, Share, Sites, Table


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
    """The most power that it takes, at a station or at home."""
    stay_h: Positive | None = None
    """The mean of its stays at a station. By default it leaves when it is charged, so no slower charger serves it."""
    departure_hour: float | None = Field(None, ge=0, le=24)
    """Or the time of day at which it leaves, such as 16.5."""
    stay_spread_h: NonNegative = 0.0
    """The standard deviation of either."""

    @model_validator(mode="after")
    def _one_stay(self) -> Self:
        if self.stay_h:
            self.refuse_unused(("departure_hour",), "beside stay_h")
        elif self.departure_hour is None:
            self.refuse_unused(("stay_spread_h",), "without stay_h or departure_hour")
        return self


class Home(Table):
    """Charging at home. Each car has its own charger, and the cars are spread over the buses like their load."""

    share: float = Field(gt=0, le=1)
    """Of the cars, the sessions or the kW. With 1, the case needs no stations."""
    buses: Sites = Sites()
    """The buses with homes. The default is all that have load."""
    charger_kw: Positive = 7.4
    """For simulated cars, as are the keys below: the power of a home's charger."""
    departure_hour: float = Field(7.5, ge=0, le=24)
    """The time of day at which they leave."""
    stay_spread_h: NonNegative = 1.0
    """Its standard deviation."""
    arrivals: tuple[NonNegative, ...] | None = None
    """Relative arrivals in equal bins over a day. The default is an assumed shape with its peak at 17:00."""


class Zone(Table):
    """A share of the demand, and the stations that can serve it."""

    share: float = Field(gt=0, le=1)
    """Those of all zones add up to 1."""
    sites: Sites
    """Its station sites."""


class MeasuredSessions(DatedFile):
    """A table of charging sessions. The study takes its own days from it, or else whole days of the same weekday."""

    file: File
    """A CSV or xlsx file with one row for each session. Times that name no zone are on the local wall clock."""
    per_day: float | None = Field(None, gt=0, le=1_000_000)
    """The mean number of sessions a day in the study. The default is that of the file's days with data."""
    arrival_column: str = "arrival"
    """The column with the date and time of arrival, or the first words of its name. A date finds its time."""
    departure_column: str = "departure"
    """The same for the departure."""
    charger_kw: Positive | None = None
    """The most power that a car takes. Without it, each draws an even power until it leaves, and cannot be shifted."""
    max_stay_h: Positive | None = None
    """The longest stay that is real. Longer ones are cut to it. Needed when a few stays of many days would size a
    station."""
    energy_column: str = "energy"
    """The column with the energy drawn."""
    energy_unit: Literal["Wh", "kWh", "MWh"] | None = None
    """Its unit; needed when its name gives none."""


class ArrivalShares(Table):
    """Arrivals by time of day, from a file."""

    file: File
    """A table whose first column runs from 00:00 through the day in equal steps."""
    column: Name
    """The column with the relative number of arrivals."""
    sheet: Name | None = None
    """The sheet of a workbook; needed when several hold data."""


class Pooled(Demand):
    """Charging that any station of a zone can serve (de Lima et al.): simulated, or measured."""

    model: Literal["pooled"] = "pooled"
    """The demand model."""
    cars: int | None = Field(None, ge=0, le=5_000_000)
    """Simulate this many cars."""
    demand_kw: Series | None = None
    """Or take the demand as given."""
    sessions: MeasuredSessions | None = None
    """Or take it from measured charging sessions."""
    zones: dict[Name, Zone] = {}
    """Without zones, every station serves all demand."""
    sizing: Literal["sessions", "kw"] = "sessions"
    """`sessions`: a charger serves one car at a time. `kw`: chargers add up as power, as in de Lima et al."""
    max_lost_share: Share | None = None
    """The most of a zone's cars that may find no free charger, in any period and future."""
    home: Home | None = None
    """The part that needs no station."""
    charging: Literal["immediate", "smart"] = "immediate"
    """`smart` shifts sessions within their stays. Scenarios are then whole days."""
    smart_share: float = Field(1.0, gt=0, le=1)
    """The share of the drivers who allow that."""
    smart_groups: int = Field(16, ge=1, le=200)
    """Sessions are shifted in so many groups of like ones. More follow the cars more closely, and take longer."""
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

    weekday_arrivals_from: ArrivalShares | None = None
    """A file in place of `weekday_arrivals`."""
    weekend_arrivals_from: ArrivalShares | None = None
    """A file in place of `weekend_arrivals`."""

    @property
    def station_share(self) -> float:
        return 1 - self.home.share if self.home else 1.0

    @model_validator(mode="after")
    def _charging_fits(self) -> Self:
        if self.demand_kw:
            self.refuse_unused(("max_lost_share", "charging"), "with demand_kw, which knows no cars")
        if self.sizing == "kw":
            self.refuse_unused(("max_lost_share", "charging"), "with sizing = 'kw'")
        if not self.station_share:
            arrivals = [f"{days}_arrivals{end}" for days in ("weekday", "weekend") for end in ("", "_from")]
            self.refuse_unused(("zones", "sizing", "max_lost_share", *arrivals), "when all cars charge at home")
        if self.home and self.cars is None:
            self.home.refuse_unused(("charger_kw", "departure_hour", "stay_spread_h", "arrivals"), "without ev.cars")
        if self.home and self.home.arrivals is not None and not any(self.home.arrivals):
            raise ValueError("home.arrivals need a weight above 0")
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.changed("cars", "demand_kw", "sessions")) != 1:
            raise ValueError("give exactly one of cars, demand_kw and sessions")
        if self.cars is None:
            simulation = ("vehicles", "daily_distance_km", "reserve_soc", "efficiency")
            self.refuse_unused((*simulation, "weekday_arrivals", "weekend_arrivals"), "without cars")
            self.refuse_unused(("weekday_arrivals_from", "weekend_arrivals_from"), "without cars")
        for key in ("weekday_arrivals", "weekend_arrivals"):
            if self.changed(f"{key}_from"):
                self.refuse_unused((key,), f"with {key}_from")
        if self.daily_distance_km[0] > self.daily_distance_km[1]:
            raise ValueError("daily_distance_km goes from the shortest to the longest")
        if any(weights is not None and not any(weights) for weights in (self.weekday_arrivals, self.weekend_arrivals)):
            raise ValueError("the arrivals need a weight above 0")
        total = sum(zone.share for zone in self.zones.values())
        if self.zones and abs(total - 1) > 1e-6:
            raise ValueError(f"the zones' shares add up to {total:g}. Make them add up to 1")
        return self
