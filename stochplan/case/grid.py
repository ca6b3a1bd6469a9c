"""The `grid` table: the grid, its limits and the power flow model."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, PlainValidator, Tag, ValidationInfo, model_validator

from stochplan.case.base import Name, NonNegative, Positive, Series, Table, find_file

GRID_SCHEMES = ("pandapower:", "simbench:")


def _grid_source(value: Any, info: ValidationInfo) -> str | Path:
    return value if isinstance(value, str) and value.startswith(GRID_SCHEMES) else find_file(value, info)


Voltage = Annotated[float, Field(gt=0.5, lt=1.5)]
NumberOrSeries = Discriminator(lambda value: "number" if isinstance(value, int | float) else "series")
VoltageByHour = Annotated[Annotated[Voltage, Tag("number")] | Annotated[Series, Tag("series")], NumberOrSeries]


class TapRange(Table):
    """The on-load changer of one transformer, or a regulator on a line. `{}` takes the range in the grid's file."""

    steps: int | None = Field(None, ge=1, le=100)
    """How many steps it has up, and as many down, from the ratio in the grid."""
    step_pu: float | None = Field(None, gt=0, le=0.1)
    """The size of a step, such as 0.0125."""
    set_point_pu: Voltage | None = None
    """The voltage that it holds."""

    @model_validator(mode="after")
    def _whole_range(self) -> Self:
        if len(self.changed("steps", "step_pu")) == 1:
            raise ValueError("give both steps and step_pu, or neither")
        if (self.steps or 0) * (self.step_pu or 0) > 0.4:
            raise ValueError("steps times step_pu is more than 0.4. Give step_pu as a share, such as 0.0125")
        return self


class GridTable(Table):
    """The grid, its limits and the power flow model."""

    source: Annotated[Any, PlainValidator(_grid_source)]
    """A path, `pandapower:NAME` or `simbench:CODE`."""
    coordinates: Literal["degrees", "drawing"] | None = None
    """Whether the buses' x and y are longitude and latitude. By default they are if that fits the lines' lengths."""
    power_flow: Literal["lindistflow", "distflow", "socp", "sensitivity"] = "distflow"
    """The model of the power flow. Only `sensitivity` takes meshed grids."""
    min_voltage_pu: float = Field(0.95, gt=0, lt=2)
    """The lowest voltage allowed at any bus but a source."""
    max_voltage_pu: float = Field(1.05, gt=0, lt=2)
    """The highest voltage allowed at any bus but a source."""
    source_voltage_pu: VoltageByHour | None = None
    """The voltage of every source, in place of the grid's own. It may vary by the hour."""
    taps: Literal["fixed", "voltage_control", "dispatched"] = "fixed"
    """On-load tap changers stay where the grid has them, hold a set point, or are chosen hour by hour."""
    tap_set_point_pu: Voltage | None = None
    """What they hold. The default is the file's set point, or else the middle of the voltage limits."""
    tap_ranges: dict[Name, TapRange] = {}
    """Changers that the grid's file lacks or describes otherwise, by branch."""
    default_line_rating_a: Positive | None = None
    """The rating of lines that have none."""
    line_ratings_a: dict[Name, Positive] = {}
    """Ratings by line name, or by its buses as `A-B`."""
    substation_ratings_kva: dict[Name, Positive] = {}
    """The limit on apparent power by source bus."""
    node_ratings_kva: dict[Name, Positive] = {}
    """The limit on a bus's net load, such as the rating of its distribution transformer."""
    fold: Literal["auto", "always", "never"] = "auto"
    """Whether the parts of a radial grid where nothing is decided are [folded](model.md#folding), for speed.
    `auto` does so if that leaves out at least 25 buses and a fifth of all."""
    loss_segments: int = Field(8, ge=2, le=64)
    """`distflow`: the fineness of the losses' linear pieces. Twice as many leave a quarter of the error."""
    cone_tolerance: float = Field(0.002, ge=1e-5, le=0.1)
    """`socp`: the most by which the losses may fall short, as a share of those at full flow."""
    voltage_cost_per_pu2: NonNegative = 0.0
    """The cost, once for the horizon, of the squared voltage deviation, summed over buses and averaged over time."""
    reference_voltage_pu: Positive = 1.0
    """The voltage from which that deviation counts."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min_voltage_pu >= self.max_voltage_pu:
            raise ValueError("min_voltage_pu must be below max_voltage_pu")
        if self.taps == "fixed":
            self.refuse_unused(("tap_set_point_pu", "tap_ranges"), "with taps = 'fixed'")
        if self.taps == "dispatched":
            self.refuse_unused(("tap_set_point_pu",), "with taps = 'dispatched'")
            for own in self.tap_ranges.values():
                own.refuse_unused(("set_point_pu",), "with taps = 'dispatched'")
        if self.fold == "always" and (self.power_flow == "sensitivity" or self.voltage_cost_per_pu2):
            self.refuse_unused(("fold",), "with power_flow = 'sensitivity' or a voltage cost")
        if self.power_flow != "distflow":
            self.refuse_unused(("loss_segments",), f"with power_flow = '{self.power_flow}'")
        if self.power_flow != "socp":
            self.refuse_unused(("cone_tolerance",), f"with power_flow = '{self.power_flow}'")
        if not self.voltage_cost_per_pu2:
            self.refuse_unused(("reference_voltage_pu",), "without voltage_cost_per_pu2")
        return self
