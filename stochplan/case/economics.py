"""The tables on money, emissions, risk and long-term futures."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from scenario_gen.growth import draw_growth_paths, reduce_to_tree
from stochplan.case.asset_kind import AssetKind
from stochplan.case.base import ByPeriod, Name, NonNegative, Positive, Series, Share, Table

MAX_PERIODS = 20
Running = Literal["energy", "co2", "upkeep"]
# Assumed, to rank the paths of growth by their total demand.
EV_SHARE_OF_DEMAND = 0.2


class Levelised(Table):
    """The rates of one cost part, which is then paid in equal parts over its years."""

    inflation_rate: float = Field(0.0, gt=-1, le=1)
    """The yearly rise of its price."""
    discount_rate: float | None = Field(None, gt=-1, le=1)
    """The yearly discount on its payments. By default a running cost takes the case's rate, and a purchase none."""
    years: int = Field(ge=0, le=200)
    """The last year of payment; the first is year 0."""


class Economics(Table):
    """The planning horizon and the value of time."""

    periods: int = Field(1, ge=1, le=MAX_PERIODS)
    """How many times investments are made."""
    years_per_period: Positive = 10.0
    """The years of operation that follow each of them."""
    discount_rate: float = Field(0.08, ge=0, le=1)
    """Per year."""
    adaptive: bool = False
    """Let a later period's investments depend on the growth and prices of the periods before it."""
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


class DemandCharge(Table):
    """A price on the highest hourly power at a meter."""

    cost_per_kw: Positive
    """For each peak, so each month or each year."""
    per: Literal["month", "year"] = "month"
    """How often the peak is billed."""
    at: Literal["source", "stations"] = "source"
    """The imports of each source, or each station with the batteries and plants at its bus."""


class Energy(Table):
    """What energy at the substations costs and emits."""

    asset_kinds = (AssetKind("peak", is_built=False),)

    price_per_kwh: Series = Series(value=0.1)
    """The price of imports. It may be negative."""
    export_price_per_kwh: Series | None = None
    """The price of exports."""
    export_price_share: Share = 0.0
    """Or the export price as a share of the import price. A negative price is paid in full."""
    demand_charges: dict[Name, DemandCharge] = {}
    """Prices on peaks, each under a name of your own."""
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
    """A long-term future. Every future meets every scenario. One plan serves them all, unless it is adaptive."""

    probability: float = Field(gt=0, le=1)
    """Those of all futures add up to 1."""
    ev_scale_by_period: ByPeriod = (1.0,)
    """A further factor on EV demand in each period."""
    load_scale_by_period: ByPeriod = (1.0,)
    """A further factor on load in each period."""
    price_scale_by_period: dict[str, ByPeriod] = {}
    """Further factors like those in `economics`. A purchase costs the mean of the futures that it serves."""


Range = Annotated[
    tuple[float, float], BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value, value])
]


class Growth(Table):
    """Futures that are drawn: paths of EV adoption and load growth, reduced to a tree. It replaces `futures`.

    Each period has the factors of its middle year. A pair is the bounds of a uniform value. The defaults are assumed.
    """

    branching: tuple[Annotated[int, Field(ge=1, le=50)], ...] = Field(min_length=1)
    """For each period: how many ways its growth can go. `[3, 3, 1]` gives nine futures."""
    ev_ceiling: Range = (2.0, 6.0)
    """EV demand in the end, as a multiple of today's."""
    ev_midpoint_year: Range = (5.0, 12.0)
    """The year in which it grows fastest, counted from today."""
    ev_rise_years: Range = (12.0, 12.0)
    """The years that its S-curve takes from 10% to 90%."""
    load_growth_per_year: Range = (0.0, 0.02)
    """0.02 is 2%."""

    def futures(self, years_per_period: float, has_cars: bool, seed: int) -> dict[str, Future]:
        years = [(period + 0.5) * years_per_period for period in range(len(self.branching))]
        paths = draw_growth_paths(years, seed=seed, **self.model_dump(exclude={"branching"}))
        return {
            each.name: Future(
                probability=each.probability,
                ev_scale_by_period=each.ev_scale_by_period if has_cars else (1.0,),
                load_scale_by_period=each.load_scale_by_period,
            )
            for each in reduce_to_tree(paths, self.branching, ev_share=EV_SHARE_OF_DEMAND * has_cars)
        }
