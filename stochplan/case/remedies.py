"""The tables of what relieves the grid: conductors, transformers, tap changers, capacitors and substations."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from stochplan.case.asset_kind import AssetKind, Symbol
from stochplan.case.base import Count, Name, NonNegative, OnlyWhatIsSet, Positive, Sites, Table
from stochplan.case.grid import Voltage


class CatalogueEntry(Table):
    standard_type: str | None = None
    """A standard type of pandapower, which gives what the entry leaves out. The entry's own name may be one."""
    voltage_kv: Positive | None = None
    """Offer it only at this voltage; for a transformer, that of its low side."""
    parallel: bool = False
    """Put it beside the existing circuits, which stay in service."""
    life_years: Positive | None = None
    """How long it lasts. Without it, to the horizon, with no value after that."""


class Conductor(CatalogueEntry):
    """A conductor that may replace a line's, or run beside it."""

    cost_per_km: NonNegative
    """A line without a length counts as 1 km."""
    rating_a: Positive | None = None
    """Its rating."""
    r_ohm_per_km: Positive | None = None
    """Its resistance. Without it, the line's own stays."""
    x_ohm_per_km: Positive | None = None
    """Its reactance. Without it, the line's own stays."""
    c_nf_per_km: NonNegative | None = None
    """Its capacitance, taken at 50 Hz. Without it, the line's own stays."""


class Transformer(CatalogueEntry):
    """A transformer that may replace an existing one, or run beside it. It has the same ratio and taps."""

    cost: NonNegative
    """For one."""
    rating_kva: Positive | None = None
    """Its rating."""
    vk_percent: float | None = Field(None, gt=0, le=50)
    """Its short-circuit voltage. The default is the existing one's."""
    vkr_percent: float | None = Field(None, ge=0, le=50)
    """The resistive part of that. The default keeps the existing one's ratio of the two."""


class Reinforcement(Table):
    """New lines and transformers, each with its own rating and impedance."""

    asset_kinds = (
        AssetKind(
            "reinforcement",
            "branch",
            quantity="choice",
            is_remedy=True,
            symbol=Symbol("reinforcement", "#009e73", "plus"),
            as_total="reinforced branches",
        ),
    )

    branches: tuple[Name, ...] | None = None
    """The candidates; by default every branch for which the catalogue has a higher rating or a lower impedance."""
    conductors: dict[Name, Conductor] = {}
    """The catalogue for lines."""
    transformers: dict[Name, Transformer] = {}
    """The catalogue for transformers."""
    max_added_circuits: int = Field(2, ge=1, le=10)
    """How many entries with `parallel` one branch may get, in all periods together."""

    @model_validator(mode="after")
    def _something_to_build(self) -> Self:
        if not (self.conductors or self.transformers):
            raise ValueError("list conductors or transformers to choose from")
        return self


class TapChangers(Table):
    """On-load changers for transformers that have none. They hold a set point, unless `grid.taps` is `dispatched`."""

    asset_kinds = (
        AssetKind("tap_changer", "branch", is_remedy=True, symbol=Symbol("tap changer", "#7b3294", "hanging triangle")),
    )

    cost: NonNegative
    """For one."""
    branches: tuple[Name, ...] | None = None
    """The candidates; by default every such transformer."""
    steps: int = Field(4, ge=1, le=100)
    """How many steps it has up, and as many down."""
    step_pu: float = Field(0.025, gt=0, le=0.1)
    """The size of a step."""
    set_point_pu: Voltage | None = None
    """The voltage that it holds; by default the middle of the voltage limits."""
    life_years: Positive | None = None
    """How long one lasts. Without it, to the horizon, with no value after that."""

    @model_validator(mode="after")
    def _plausible_range(self) -> Self:
        if self.steps * self.step_pu > 0.4:
            raise ValueError("steps times step_pu is more than 0.4. Give step_pu as a share, such as 0.0125")
        return self


class Regulators(TapChangers):
    """Voltage regulators. Each stands at the far end of a line, and moves like an on-load changer."""

    asset_kinds = (
        AssetKind("regulator", "branch", is_remedy=True, symbol=Symbol("regulator", "#7b3294", "slim diamond")),
    )

    branches: tuple[Name, ...] | None = None
    """The candidates; by default every line."""
    steps: int = Field(16, ge=1, le=100)
    """How many steps it has up, and as many down."""
    step_pu: float = Field(0.00625, gt=0, le=0.1)
    """The size of a step."""


class CapacitorSite(Table):
    """What one capacitor site may set for itself."""

    cost_per_kvar: NonNegative = 0.0
    """Per kvar at nominal voltage."""
    site_cost: NonNegative = 0.0
    """Paid once for a site that is used."""
    max_units: Count = 4
    """How many units a site may have."""
    life_years: Positive | None = None
    """How long a bank lasts. Without it, to the horizon, with no value after that."""


class Capacitors(CapacitorSite):
    """Capacitor banks."""

    asset_kinds = (
        AssetKind(
            "capacitor",
            quantity="size",
            is_dispatched=True,
            is_remedy=True,
            can_be_spare=True,
            symbol=Symbol("capacitor", "#cc79a7", "hexagon"),
            as_part="capacitors",
            as_total="capacitors, {unit}",
        ),
    )

    cost_per_kvar: NonNegative
    """Per kvar at nominal voltage."""
    unit_kvar: Positive
    """The size of one unit."""
    sites: Sites = Sites()
    """The candidate buses."""
    at: Annotated[dict[Name, CapacitorSite], OnlyWhatIsSet] = {}
    """Other values for single sites."""
    switched: bool = False
    """Let the operation switch units on and off. Without it, they are always on."""


class Substation(Table):
    """Substation capacity. What is bought per source raises that source's rating, for all load."""

    asset_kinds = (
        AssetKind(
            "substation",
            "site",
            quantity="size",
            is_remedy=True,
            can_be_spare=True,
            symbol=Symbol("substation capacity", "#59626f", "pentagon"),
            as_part="substation capacity",
        ),
    )

    cost_per_kva: NonNegative
    """The price of more capacity."""
    life_years: Positive | None = None
    """How long added capacity lasts. Without it, to the horizon, with no value after that."""
    surplus_kva: NonNegative = 0.0
    """The capacity that chargers may take for free."""
    rule: Literal["excess", "whole"] = "excess"
    """Past the surplus, pay for the `excess` (Zhang et al.) or for all chargers' `whole` load (Cui et al.)."""
    per: Literal["source", "station"] = "source"
    """Whether the stations behind a source share a surplus, or each has a substation of its own."""
    surplus_kva_at: dict[Name, NonNegative] = {}
    """Other surpluses, by source or station."""
