"""The answer of a run in words, which the terminal and the page share."""

from dataclasses import dataclass
from typing import Any

from stochplan.report.text.words import number
from stochplan.store.result import StoredResult

MOST_PLACES = 40
UNCOSTED = "The run stopped before any plan was costed, so it has no answer yet. --resume continues."
UNEVALUATED = "The run stopped before the plan was costed. Run it again, and let it finish."
NOTHING_YET = (
    "No plan yet: the run stopped before it found anything worth building. The costs are those of building nothing. "
    "Give it more time: resuming under as short a limit may get no further."
)


@dataclass(frozen=True)
class Build:
    what: str
    period: str
    total: str
    cost: str
    where: str


def has_plan(summary: dict[str, Any]) -> bool:
    """Whether `plan.csv` was operated. If not, it is only where the search stood."""
    return bool(summary["costs"]) or "closest_plan" in summary


def plan_title(summary: dict[str, Any]) -> str:
    if summary["status"] == "evaluated":
        return "What the plan builds"
    if "closest_plan" in summary:
        return "The plan that comes closest"
    return (
        "What to build"
        + " now" * bool(summary.get("tree"))
        + ", by the best plan so far" * (summary["status"] == "stopped")
    )


def instead_of_plan(result: StoredResult) -> str | None:
    """What to say where there are no rows to show."""
    if not has_plan(result.summary) and result.summary["method"] == "evaluate":
        return UNEVALUATED
    if not has_plan(result.summary):
        return UNCOSTED if result.status == "stopped" else "No plan meets the rules on what may be built."
    if build_rows(result):
        return None
    if len(result.built):
        return "Nothing needs building now."
    if result.status == "infeasible":
        return "Nothing on offer brings the grid closer to its limits."
    is_open = result.status == "stopped" and result.summary["method"] != "evaluate"
    return NOTHING_YET if is_open else "The plan builds nothing."


def build_rows(result: StoredResult) -> list[Build]:
    """The plan in short: one row for each period, asset and option, with its places. Of a tree, only its root."""
    rows, built = [], result.built
    built = built[built["period"] == 1] if result.summary.get("tree") else built
    for (period, asset, option), same in built.groupby(["period", "asset", "option"], sort=False):
        places = [
            place if quantity == 1 else f"{place} ({quantity:,.6g})"
            for place, quantity in zip(same["location"], same["quantity"], strict=True)
        ]
        where = ", ".join(places) if len(places) <= MOST_PLACES else f"{len(places)} places; see plan.csv"
        cost = number(float(same["cost"].sum()) if "cost" in same else None)
        rows.append(Build(f"{asset} {option}".strip(), str(period), f"{same['quantity'].sum():,.6g}", cost, where))
    return rows


def whole_cost(summary: dict[str, Any]) -> dict[str, Any]:
    """`cost`, `costs`, `lower_bound` and `gap`: over all hours if the plan was costed there."""
    year = summary["full_year"] or {}
    return year if year.get("cost") is not None else summary


def basis(summary: dict[str, Any]) -> str:
    """Such as `a present value over 10 years at 8%`."""
    if not (horizon := summary.get("horizon")):
        return "over the whole horizon"
    years, rate = horizon["periods"] * horizon["years_per_period"], horizon["discount_rate"]
    span = f"over {years:g} year{'s' * (years != 1)}" + (f" at {100 * rate:g}%" if rate else ", not discounted")
    return f"{'in equal payments' if horizon['annualised'] else 'a present value' if rate else 'the sum'} {span}"


def gap_money(summary: dict[str, Any]) -> float | None:
    """The most that another plan could save on `whole_cost`. An unverified plan may cost more, so it has None."""
    if summary.get("holds", True) is None:
        return None
    whole = whole_cost(summary)
    return None if None in (whole["cost"], whole["lower_bound"]) else max(whole["cost"] - whole["lower_bound"], 0.0)


def gap_shares(summary: dict[str, Any]) -> str:
    """Such as `1.20% of the investment and 0.31% of the cost`."""
    money, investment = gap_money(summary), summary.get("investment")
    of_investment = f"{money / investment:.2%} of the investment and " if money is not None and investment else ""
    return f"{of_investment}{number(whole_cost(summary)['gap'], '.2%')} of the cost"


def unserved_kwh_per_year(per_year: dict[str, float], kinds: tuple[str, ...] = ("load", "ev")) -> float:
    return sum(per_year[f"unserved_{kind}_kwh"] for kind in kinds)


def unserved_share(
    summary: dict[str, Any], per_year: dict[str, float] | None = None, kinds: tuple[str, ...] = ("load", "ev")
) -> float | None:
    """Of the demand of these kinds: under the plan, or with another plan's figures."""
    if not (own := summary.get("per_year")):
        return None
    demand_kwh = sum(own[f"{kind}_demand_kwh"] for kind in kinds)
    return min(unserved_kwh_per_year(per_year or own, kinds) / demand_kwh, 1.0) if demand_kwh > 0 else 0.0
