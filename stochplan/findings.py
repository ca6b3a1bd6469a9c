"""What a result says of itself, as types. Their values are the words in `result.json`."""

from enum import StrEnum
from typing import NamedTuple


class Status(StrEnum):
    SOLVED = "solved"
    """The plan is verified, and its cost is within the target gap of the bound."""
    STOPPED = "stopped"
    INFEASIBLE = "infeasible"
    EVALUATED = "evaluated"


class StopReason(StrEnum):
    TIME_LIMIT = "the time limit"
    SIGINT = "SIGINT"
    SIGTERM = "SIGTERM"
    SIGUSR1 = "SIGUSR1"
    FIRST_RANK = "rank 0"
    """A task is given up because the rank that handed it out has stopped."""

    @property
    def is_signal(self) -> bool:
        return self not in (StopReason.TIME_LIMIT, StopReason.FIRST_RANK)


class OpenGap(StrEnum):
    """Why a run ends without meeting its target gap."""

    INTERRUPTED = "interrupted"
    SEARCH = "search"
    """The search of the optimistic model could get no further."""
    MODEL_ERROR = "model_error"
    """The verified plan costs more than the optimistic model says, and refining that model no longer helps."""
    NO_PLAN_HOLDS = "no_plan_holds"
    NUMERICS = "numerics"


class Severity(StrEnum):
    """The weightiest first."""

    SERIOUS = "serious"
    NOTABLE = "notable"
    MINOR = "minor"


class Topic(StrEnum):
    HEADLINE = "headline"
    INPUT = "input"
    BROKEN_LIMIT = "broken_limit"
    AC_VIOLATION = "ac_violation"
    UNSERVED_LOAD = "unserved_load"
    UNSERVED_EV = "unserved_ev"
    CARS = "cars"
    OPERATION = "operation"
    COST = "cost"
    UNWRITTEN = "unwritten"


class Finding(NamedTuple):
    """One warning of a result."""

    topic: Topic
    severity: Severity
    text: str
