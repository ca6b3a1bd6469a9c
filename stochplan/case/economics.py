"""The tables on money, emissions, risk and long-term futures."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from stochplan.case.base import ByPeriod, NonNegative, Positive, Series, Share, Table

Running = Literal["energy", "co2", "upkeep"]


class Levelised(Table):
    """The rates of one cost part, which is then paid in equal parts over its years."""

    inflation_rate: float = Field(0.0, gt=-1, le=1)
    """The yearly rise of its price."""
    discount_rate: float = Field(0.0, gt=-1, le=1)
    """The yearly discount on its payments."""
    years: int = Field(ge=0, le=200)
    """The last year of payment; the first is year 0."""


class Economics(Table):
    """The planning horizon and the value of time."""

    periods: int = Field(1, ge=1, le=20)
    """How many times investments are made."""
    years_per_period: Positive = 10.0
    """The years of operation that follow each of them."""
    discount_rate: float = Field(0.08, ge=0, le=1)
    """Per year."""
    annualised: bool = False
    """State costs as an equal yearly payment over the horizon, not as a present value."""
    budget: NonNegative | None = None
    """The most that all investments together may cost, undiscounted."""
    levelised: dict[str, Levelised] = {}
    """Rates by the name of a cost part, as `costs` in the result has it."""
    price_scale_by_period: dict[str, ByPeriod] = {}
    """Factors on prices: by `energy`, `co2`, `upkeep`, or the cost part of a purchase, such as `pv` or `chargers`."""
    escalation_rate: dict[Running, Annotated[float, Field(gt=-1, le=1)]] = {}
    """The yearly rise of the price of `energy`, `co2` or `upkeep`. The first year has today's."""


class Energy(Table):
    """What energy at the substations costs and emits."""

    price_per_kwh: Series = Series(value=0.1)
    """The price of imports. It may be negative."""
    export_price_per_kwh: Series | None = None
    """The price of exports. In no hour do they earn more than imports cost."""
    export_price_share: Share = 0.0
    """Or the export price as a share of the import price."""
    co2_kg_per_kwh: Series = Series(value=0.0)
    """The emissions of imports."""
    co2_cost_per_t: NonNegative = 0.0
    """The price of all emissions."""
    co2_cap_t_per_year: ByPeriod | None = None
    """A limit on the expected emissions, for each period."""

    @model_validator(mode="after")
    def _one_export_price(self) -> Self:
        if self.export_price_per_kwh:
            self.refuse_unused(("export_price_share",), "beside export_price_per_kwh")
        return self


class Risk(Table):
    """Risk aversion: operation costs `(1 - weight) x mean + weight x CVaR`."""

    weight: Share = 0.0
    """The weight of the CVaR."""
    level: float = Field(0.9, ge=0, lt=1)
    """The CVaR is the mean of the worst `1 - level` of the outcomes."""
    outcome: Literal["hour", "day", "future"] = "hour"
    """What a bad outcome is. `day` needs `scenarios.length_hours = 24`."""

    @model_validator(mode="after")
    def _weighted(self) -> Self:
        if not self.weight:
            self.refuse_unused(("level", "outcome"), "while weight is 0")
        return self


class Future(Table):
    """A long-term future. Every future meets every scenario, and one plan serves them all."""

    probability: float = Field(gt=0, le=1)
    """Those of all futures add up to 1."""
    ev_scale_by_period: ByPeriod = (1.0,)
    """A further factor on EV demand in each period."""
    load_scale_by_period: ByPeriod = (1.0,)
    """A further factor on load in each period."""
    price_scale_by_period: dict[str, ByPeriod] = {}
    """Further factors like those in `economics`. A purchase serves all futures, so it costs their mean."""
