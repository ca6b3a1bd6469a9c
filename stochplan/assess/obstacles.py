"""What keeps a plan from curing a shortfall, other than the grid's own limits."""

from stochplan.model.assets.stations import given_chargers, station_table
from stochplan.model.builder import Builder
from stochplan.model.declarations import Limit, Operation


def one_entry_rule(model: Builder, operation: Operation, limit: Limit, period: int) -> str | None:
    """A sentence, if the limit is the rating of a branch that has a new or committed entry by this period."""
    entries = [
        each
        for at in range(period + 1)
        for each in model.decisions
        if limit == Limit("current", each.location)
        and each.asset == "reinforcement"
        and operation.plan[each.columns[at]] > 0.5
    ]
    if not entries:
        return None
    return (
        f"Branch {limit.element} has '{entries[-1].option}' already, and a branch takes one catalogue entry at a time. "
        "Add a stronger entry to [reinforcement], or list this one in given.existing so that another can join it."
    )


def lack_of_chargers(model: Builder, operation: Operation, at: int, hour: int) -> str | None:
    """A sentence, if no grid could have served more charging in this hour of a slice."""
    period = int(operation.horizon.period[at])
    capacity_kw = sum(
        operation.plan[each.columns[: period + 1]].sum() * each.details["unit_kw"]
        for each in model.decisions
        if each.asset == "charger"
    ) + sum(
        existing * station_table(model).chargers[name].rating_kw
        for location in model.given.locations("charger")
        for name, (existing, _) in given_chargers(model, location).items()
    )
    if not capacity_kw:
        return "The plan has no chargers then."
    return "All chargers are in use then." if operation.total("ev_kw")[at, hour] >= 0.9999 * capacity_kw else None
