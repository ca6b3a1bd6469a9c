"""The `ev` table for a fleet whose cars are scheduled one by one."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from stochplan.case.base import File, Name, NonNegative, Positive, Series, Share
from stochplan.case.pooled import Demand

COMMUTE = ("leave_home_h", "reach_work_h", "leave_work_h", "reach_home_h")


def _equal_weights(value: Any) -> Any:
    return dict.fromkeys(map(str, value), 1.0) if isinstance(value, list | tuple) else value


Weights = Annotated[dict[Name, Positive], BeforeValidator(_equal_weights)]
HourOfDay = Annotated[float, Field(ge=0, le=24)]
Batteries = Annotated[
    tuple[Positive, ...], BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
]


class Fleet(Demand):
    """Cars that charge where they park (Mukherjee and Sossan): sampled commuters, or a table of stays."""

    model: Literal["fleet"]
    """The demand model."""
    cars: int | None = Field(None, ge=1, le=100_000)
    """Sample this many commuters, anew for each scenario."""
    homes: Weights = {}
    """The buses where they park at night: a list, or a weight by bus."""
    workplaces: Weights = {}
    """The same for the day."""
    leave_home_h: tuple[HourOfDay, HourOfDay] = (5.0, 8.0)
    """The earliest and the latest hour of the day."""
    reach_work_h: tuple[HourOfDay, HourOfDay] = (8.0, 11.0)
    """The earliest and the latest hour of the day. A trip takes at least an hour."""
    leave_work_h: tuple[HourOfDay, HourOfDay] = (14.0, 18.0)
    """The earliest and the latest hour of the day."""
    reach_home_h: tuple[HourOfDay, HourOfDay] = (17.0, 21.0)
    """The earliest and the latest hour of the day."""
    daily_kwh: Positive = 17.1
    """The mean of what a day's driving takes from the battery."""
    daily_kwh_deviation: NonNegative = 4.0
    """Its standard deviation from car to car."""
    battery_kwh: Batteries = Field((60.0,), min_length=1)
    """The battery, or a list from which each car draws one."""
    stays: File | None = None
    """Or a table with `car, bus, arrive_h, depart_h, trip_kwh, battery_kwh`, and optionally `scenario`."""
    stays_span_hours: int | None = Field(None, ge=24, multiple_of=24)
    """The hours after which that table repeats; by default those of a scenario."""
    trip_scale: Positive = 1.0
    """A factor on the energy of every trip."""
    min_soc: Share = 0.1
    """The lowest state of charge allowed."""
    max_soc: Share = 0.9
    """The highest state of charge allowed."""
    efficiency: float = Field(0.9, gt=0, le=1)
    """Of charging."""
    ports: Literal["single", "multi"] = "single"
    """A `single`-port charger is taken while a car is plugged in, and a `multi`-port one only while it charges."""
    plug_cost_share: NonNegative = 0.15
    """`multi`: what each plug costs, as a share of its charger's cost."""
    drivers: Literal["forgetful", "cooperative"] = "forgetful"
    """`forgetful` drivers plug in for a whole stay; by day, `cooperative` ones do so for any one part of it."""
    power: Literal["on_off", "modulated"] = "on_off"
    """`on_off`: full power, but for one hour of a stay that tops the battery up. `modulated`: any power up to full."""
    whole_hours: bool = False
    """`on_off`: the papers' rule of only whole hours at full power, by which a car may buy more than it drives."""
    pv_weight: NonNegative = 0.0
    """The weight k on the sum over buses and hours of `charging / (existing generation + pv_offset_kw)`."""
    pv_offset_kw: Positive = 1.0
    """What keeps that ratio finite at night."""
    tariff_per_kwh: Series | None = None
    """A price on the energy that the chargers draw, on top of `energy.price_per_kwh`."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.changed("cars", "stays")) != 1:
            raise ValueError("give exactly one of cars and stays")
        if self.stays:
            sampling = ("homes", "workplaces", *COMMUTE, "daily_kwh", "daily_kwh_deviation", "battery_kwh")
            self.refuse_unused(sampling, "with a table of stays")
        else:
            self.refuse_unused(("stays_span_hours",), "without stays")
            if not (self.homes and self.workplaces):
                raise ValueError("commuters need homes and workplaces. List the buses of each")
        earliest, latest = zip(*(getattr(self, key) for key in COMMUTE), strict=True)
        in_order = all(
            list(hours) == sorted(hours) for hours in (earliest, latest, *zip(earliest, latest, strict=True))
        )
        if not in_order:
            raise ValueError(f"{', '.join(COMMUTE)} must each go from early to late, and follow in that order")
        if self.min_soc >= self.max_soc:
            raise ValueError("min_soc must be below max_soc")
        if self.power == "modulated":
            self.refuse_unused(("whole_hours",), "with power = 'modulated'")
        if self.ports == "single":
            self.refuse_unused(("plug_cost_share",), "with ports = 'single'")
        return self
