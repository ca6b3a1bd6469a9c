"""What a verifier says of an operated plan."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from stochplan.assess.assessment import Assessment
from stochplan.model.declarations import Adjustments, LeastChargers, Limit
from stochplan.solve.backends.workers import Workers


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
    """With these it would have held. They too may only steer."""
    unavoidable: np.ndarray | float = 0.0
    """What it adds to the cost of each sample under any dispatch, slices by samples. Infinite if none can hold."""


Verifier = Callable[[Assessment, Workers], Check]


@dataclass(frozen=True)
class Verdict:
    """The answer of all verifiers."""

    assessment: Assessment
    holds: bool
    refined: Adjustments
    margins: Mapping[Limit, float]
    relaxed: Assessment
    """The plan in the model, before anything was mended or corrected."""
    least_chargers: LeastChargers
    unavoidable: np.ndarray | float

    @property
    def cost(self) -> float:
        return self.assessment.year.cost
