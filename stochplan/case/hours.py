"""The tables of the study's hours, and of what varies over them: loads, generators and the weather."""

from datetime import date
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from scenario_gen.power import PV_LOSS_SHARE
from stochplan.case.base import ByPeriod, File, Name, NonNegative, Positive, Series, SeriesFile, Share, Table

MAX_HOURS = 30 * 8784
OwnCurve = Annotated[tuple[tuple[NonNegative, NonNegative], ...], Field(min_length=2), Tag("pairs")]
PowerCurve = Annotated[
    Annotated[Literal["generic", "linear"], Tag("name")] | OwnCurve,
    Discriminator(lambda value: "name" if isinstance(value, str) else "pairs"),
]


class Time(Table):
    """The hours of the study. By default they are those of the load's file, or else the year 2023."""

    start: date | None = None
    """The first day."""
    hours: int | None = Field(None, ge=1, le=MAX_HOURS)
    """How many hours. One hour is a design point. Any span is scaled to a year of 8,760 hours."""
    timezone: str | None = None
    """The place's zone. The study runs in its standard time, and what people do follows its wall clock."""

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, zone: str | None) -> str | None:
        try:
            return zone and ZoneInfo(zone).key
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(f"'{zone}' is no time zone. Use a name such as 'Europe/Berlin'") from None


class Profiled(Table):
    profile: Series | None = None
    """The factor on the grid's value in each hour, where the grid brings no profile of its own."""
    profiles: dict[Name, Series] = {}
    """Profiles for single elements, by element name or else by bus."""
    scale: NonNegative = 1.0
    """A factor on all of them."""


class Load(Profiled):
    """The loads of the grid."""

    scale_by_period: ByPeriod = (1.0,)
    """Growth: a factor for each period."""
    unserved_cost_per_kwh: Positive = 10.0
    """The price of load that is shed."""
    must_serve: bool = False
    """Treat any shedding as an impossible case."""
    impedance_share: Share = 0.0
    """ZIP loads: the share that goes with the square of the voltage."""
    current_share: Share = 0.0
    """ZIP loads: the share that goes with the voltage."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.impedance_share + self.current_share > 1 + 1e-9:
            raise ValueError("impedance_share and current_share add up to more than 1")
        if self.must_serve:
            self.refuse_unused(("unserved_cost_per_kwh",), "with must_serve")
        return self


class Generation(Profiled):
    """The generators that the grid already has. In a study of several hours, each needs a profile: the grid's own, one
    of these keys, or `profile = 1` for constant output."""

    at_rated_power: bool = False
    """Apply the profile to the rated power, whatever scaling the grid file sets."""
    curtailable: bool = False
    """Let the dispatch turn them down, at no cost."""


class Weather(SeriesFile):
    """The weather, and how it becomes PV and wind power."""

    file: File
    """A TMY3, EPW, PVGIS, NSRDB, NASA POWER or Open-Meteo file, a table, or `pvlib:NAME` for one that pvlib ships."""
    noct_c: float = Field(45.0, gt=20, lt=100)
    """The nominal operating cell temperature of the PV modules."""
    pv_power_change_per_k: float = Field(-0.004, ge=-0.02, le=0)
    """The change in PV power per kelvin of cell temperature."""
    pv_loss_share: float = Field(PV_LOSS_SHARE, ge=0, lt=1)
    """What soiling, cables and the inverter take of the PV output. The default is that of PVWatts; de Lima et al.
    have 0."""
    tilt_deg: float | None = Field(None, ge=0, le=90)
    """Of the PV modules, from the horizontal. Without it, they get the file's irradiance as it is."""
    azimuth_deg: float | None = Field(None, ge=0, le=360)
    """Where tilted modules face, clockwise from north. By default, the equator."""
    latitude_deg: float | None = Field(None, ge=-90, le=90)
    """Of the weather's place, for tilted modules. North is positive."""
    longitude_deg: float | None = Field(None, ge=-180, le=180)
    """The same. East is positive."""
    wind_height_m: Positive | None = None
    """The height at which the wind was measured. The default is what the file states, or else 10."""
    hub_height_m: Positive = 80.0
    """The height of the turbines' hubs."""
    shear_exponent: Share = 1 / 7
    """The exponent of the power law between the two heights."""
    cut_in_m_s: NonNegative = 3.0
    """The wind speed at which a turbine starts."""
    rated_m_s: Positive = 12.0
    """The wind speed at which it reaches its rating."""
    cut_out_m_s: Positive = 25.0
    """The wind speed at which it stops."""
    power_curve: PowerCurve = "generic"
    """How the power rises between those speeds: `generic` as in a real turbine, or `linear` as in de Lima et al. Or a
    turbine's own curve in place of the speeds: pairs of a speed in m/s and a power in any unit. It stops above the last
    speed."""

    @model_validator(mode="after")
    def _whole_models(self) -> Self:
        if self.tilt_deg is None:
            self.refuse_unused(("azimuth_deg", "latitude_deg", "longitude_deg"), "without tilt_deg")
        elif self.latitude_deg is None or self.longitude_deg is None:
            raise ValueError("tilt_deg needs the place of the weather. Give latitude_deg and longitude_deg")
        if not isinstance(self.power_curve, str):
            self.refuse_unused(("cut_in_m_s", "rated_m_s", "cut_out_m_s"), "beside power_curve")
            speeds, powers = zip(*self.power_curve, strict=True)
            if list(speeds) != sorted(set(speeds)) or not any(powers):
                raise ValueError(
                    "power_curve must be pairs of a rising speed and a power, such as [[3, 0], [12, 2000]]"
                )
            if speeds[-1] > 100:
                raise ValueError(f"power_curve reaches {speeds[-1]:g} m/s. Put the speed first in each pair")
        return self

    @model_validator(mode="after")
    def _speeds_rise(self) -> Self:
        if not self.cut_in_m_s < self.rated_m_s <= self.cut_out_m_s:
            raise ValueError("cut_in_m_s, rated_m_s and cut_out_m_s must rise in that order")
        return self
