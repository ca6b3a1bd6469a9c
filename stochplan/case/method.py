"""The tables on how a case is solved and checked."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, SerializerFunctionWrapHandler, model_serializer, model_validator

from stochplan.case.base import Count, Table

TYPICAL_DAYS = "typical_days"
INVESTMENT_GAP = 0.01


def _scenario_count(value: Any) -> int | str:
    if value in ("auto", "all", TYPICAL_DAYS):
        return str(value)
    if not str(value).isdecimal() or int(value) < 1:
        raise ValueError("should be a whole number from 1, 'all', 'auto' or 'typical_days'")
    return int(value)


class Scenarios(Table):
    """How the hours become scenarios."""

    count: Annotated[Any, PlainValidator(_scenario_count)] = "auto"
    """A number of k-means scenarios, `all`, `auto` to refine until the full year is proven, or `typical_days`:
    the mean sunny and cloudy weekday and weekend of each season, as 16 days or as their 384 hours."""
    length_hours: int = Field(1, ge=1, le=336)
    """The hours in one scenario: 1 for snapshots, 24 for days."""
    extremes: Count = 0
    """How many of the k-means scenarios are single hours or days of peak demand."""

    @model_validator(mode="after")
    def _reduced(self) -> Self:
        if self.count in ("all", TYPICAL_DAYS):
            self.refuse_unused(("extremes",), f"with count = '{self.count}'")
        if self.count == TYPICAL_DAYS and self.length_hours not in (1, 24):
            raise ValueError(f"count = '{TYPICAL_DAYS}' needs length_hours = 1 or 24")
        return self


class Solve(Table):
    """The algorithm."""

    method: Literal["ph", "benders", "ef"] = "ph"
    """Progressive hedging, Benders decomposition, or the extensive form."""
    gap: float = Field(0.005, ge=0, lt=1)
    """Stop when `(cost - lower bound) / cost` is at most this."""
    investment_gap: float | None = Field(None, ge=0)
    """And when `(cost - lower bound) / investment` is at most this. The default is 0.01, or no such target if `gap`
    is given. An investment of less than 5% of the cost counts as that much."""
    solver: str = "highs"
    """The solver of the extensive form: any that Pyomo has."""
    bundles: int = Field(4, ge=1, le=1024)
    """`ph`: the scenarios are dealt out over this many subproblems. A fleet has one for each scenario."""
    explain_seconds: float | None = Field(None, ge=0)
    """The time for finding out why each main part is built. The default is 0.3 s of a short run, and up to 3% of a
    longer one."""

    @property
    def target_investment_gap(self) -> float | None:
        if self.investment_gap is None and "gap" not in self.model_fields_set:
            return INVESTMENT_GAP
        return self.investment_gap

    @model_serializer(mode="wrap")
    def _gap_only_if_given(self, plain: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Written out, the default would switch off that of `investment_gap`."""
        return {key: value for key, value in plain(self).items() if key != "gap" or key in self.model_fields_set}

    @model_validator(mode="after")
    def _fits_method(self) -> Self:
        if self.method != "ef" and self.solver != "highs":
            raise ValueError(f"the solver '{self.solver}' solves the extensive form only. Add --method ef")
        if self.method != "ph":
            self.refuse_unused(("bundles",), f"with method = '{self.method}'")
        return self


class AcCheck(Table):
    """The replay of the dispatch through an AC power flow."""

    check: bool = True
    """Whether to run it."""
    rounds: int = Field(2, ge=0, le=10)
    """How often to search for a better plan within tighter limits. With 0, no hour that fails is repaired either."""
    voltage_tolerance_pu: float = Field(0.001, ge=0, le=0.1)
    """A voltage breaks its limit when it is further out than this."""
    rating_tolerance: float = Field(0.01, ge=0, le=0.5)
    """A flow breaks its rating when it is above it by more than this share."""

    @model_validator(mode="after")
    def _on(self) -> Self:
        if not self.check:
            self.refuse_unused(("rounds", "voltage_tolerance_pu", "rating_tolerance"), "with check = false")
        return self
