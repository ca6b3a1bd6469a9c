"""The tables that describe what exists: the grid, its loads and generators, and the weather."""

from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import Field, PlainValidator, ValidationInfo, field_validator, model_validator

from stochplan.case.base import ByPeriod, File, Name, NonNegative, Positive, Series, Share, Table, find_file

GRID_SCHEMES = ("pandapower:", "simbench:")
MAX_HOURS = 30 * 8784


def _grid_source(value: Any, info: ValidationInfo) -> str | Path:
    return value if isinstance(value, str) and value.startswith(GRID_SCHEMES) else find_file(value, info)


class GridTable(Table):
    """The grid, its limits and the power flow model."""

    source: Annotated[Any, PlainValidator(_grid_source)]
    """A path, `pandapower:NAME` or `simbench:CODE`."""
    power_flow: Literal["lindistflow", "distflow", "socp", "sensitivity"] = "distflow"
    """The model of the power flow. Only `sensitivity` takes meshed grids."""
    min_voltage_pu: float = Field(0.95, gt=0, lt=2)
    """The lowest voltage allowed at any bus but a source."""
    max_voltage_pu: float = Field(1.05, gt=0, lt=2)
    """The highest voltage allowed at any bus but a source."""
    source_voltage_pu: float | None = Field(None, gt=0.5, lt=1.5)
    """The voltage of every source, in place of the grid's own."""
    default_line_rating_a: Positive | None = None
    """The rating of lines that have none."""
    line_ratings_a: dict[Name, Positive] = {}
    """Ratings by line name, or by its buses as `A-B`."""
    substation_ratings_kva: dict[Name, Positive] = {}
    """The limit on apparent power by source bus."""
    node_ratings_kva: dict[Name, Positive] = {}
    """The limit on a bus's net load, such as the rating of its distribution transformer."""
    loss_segments: int = Field(8, ge=2, le=64)
    """`distflow`: the fineness of the losses' linear pieces. Twice as many leave a quarter of the error."""
    cone_tolerance: float = Field(0.002, ge=1e-5, le=0.1)
    """`socp`: the most by which the losses may fall short, as a share of those at full flow."""
    voltage_cost_per_pu2: NonNegative = 0.0
    """The cost, per period, of the mean over time of the sum over buses of the squared voltage deviation."""
    reference_voltage_pu: Positive = 1.0
    """The voltage from which that deviation counts."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min_voltage_pu >= self.max_voltage_pu:
            raise ValueError("min_voltage_pu must be below max_voltage_pu")
        if self.power_flow != "distflow":
            self.refuse_unused(("loss_segments",), f"with power_flow = '{self.power_flow}'")
        if self.power_flow != "socp":
            self.refuse_unused(("cone_tolerance",), f"with power_flow = '{self.power_flow}'")
        if not self.voltage_cost_per_pu2:
            self.refuse_unused(("reference_voltage_pu",), "without voltage_cost_per_pu2")
        return self


class Time(Table):
    """The hours of the study. By default they are those of the load's file, or else the year 2023."""

    start: date | None = None
    """The first day."""
    hours: int | None = Field(None, ge=1, le=MAX_HOURS)
    """How many hours. One hour is a design point. Any span is scaled to a year of 8,760 hours."""
    timezone: str | None = None
    """The place's zone. Series that know their zone are moved to its standard time."""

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
    """The generators that the grid already has."""

    at_rated_power: bool = False
    """Apply the profile to the rated power, whatever scaling the grid file sets."""
    curtailable: bool = False
    """Let the dispatch turn them down, at no cost."""


class Weather(Table):
    """The weather, and how it becomes PV and wind power."""

    file: File
    """A TMY3, EPW or PVGIS file, or `pvlib:NAME` for one that pvlib ships."""
    noct_c: float = Field(45.0, gt=20, lt=100)
    """The nominal operating cell temperature of the PV modules."""
    pv_power_change_per_k: float = Field(-0.004, ge=-0.02, le=0)
    """The change in PV power per kelvin of cell temperature."""
    wind_height_m: Positive = 10.0
    """The height at which the wind was measured."""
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

    @model_validator(mode="after")
    def _speeds_rise(self) -> Self:
        if not self.cut_in_m_s < self.rated_m_s <= self.cut_out_m_s:
            raise ValueError("cut_in_m_s, rated_m_s and cut_out_m_s must rise in that order")
        return self
