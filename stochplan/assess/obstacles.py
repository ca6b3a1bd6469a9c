"""What keeps a plan from curing a shortfall, other than the grid's own limits."""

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
