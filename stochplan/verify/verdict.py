"""What a verifier says of an operated plan."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from stochplan.assess.assessment import Assessment
from stochplan.model.core.declarations import Adjustments, LeastChargers, Limit, Schedule
from stochplan.parallel.workers import Workers


@dataclass(frozen=True)
class Check:
    """The answer of one verifier."""

    assessment: Assessment
    """The plan as the verifier leaves it, with its findings. Its dispatch may be mended, and its cost corrected."""
    holds: bool = True
    refined: Adjustments | None = None
    """A closer model that still admits every plan, if this plan shows the need for one."""
    margins: Mapping[Limit, float] = field(default_factory=dict)
    """How much tighter these limits would have had to be. That holds for this plan alone, so it may only steer."""
    least_chargers: LeastChargers = field(default_factory=dict)
    """With these counts the plan would have kept its limit on lost cars, which no dispatch can. They too only steer."""
    schedule: Schedule | None = None
    """The smart loads with which the plan must be operated again, since the cars cannot follow its own."""


Verifier = Callable[[Assessment, Workers], Check]


@dataclass(frozen=True)
class Verdict:
    """The answer of all verifiers."""

    assessment: Assessment
    holds: bool
    refined: Adjustments
    margins: Mapping[Limit, float]
    least_chargers: LeastChargers
    relaxed: Assessment
    """The plan in a model that admits every real operation of it."""
    modelled_cost: float
    """Its cost as the cars can really charge, before the power flow was mended or corrected."""

    @property
    def cost(self) -> float:
        return self.assessment.year.cost
