"""What a run knows so far: its best verified plan, and a bound for every plan."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from stochplan.assess.assessment import Assessment
from stochplan.findings import OpenGap, Status
from stochplan.model.assemble import Model
from stochplan.model.core.declarations import CarRules
from stochplan.parallel.stop import Stop
from stochplan.solve.search import Candidate
from stochplan.solve.settings import Settings
from stochplan.solve.state import State, relative_gap
from stochplan.verify.solving import Solved
from stochplan.verify.verdict import Verdict


@dataclass(frozen=True)
class Attempt:
    """One search for a plan."""

    model: Model
    settings: Settings
    state: State

    @property
    def only_steers(self) -> bool:
        """Whether its limits are tighter than the case's, so that its bound is for nothing.

        A linearised power flow has a bound only for its own model anyway, and that includes the margins.
        """
        own = self.model.declared.adjustments
        return bool(own.least_chargers or own.cars != CarRules() or (own.margins and self.model.declared.is_optimistic))

    @property
    def is_aside(self) -> bool:
        """Whether its state holds for only some plans, and so must not be kept."""
        return self.only_steers or bool(self.model.declared.adjustments.excluded)


@dataclass
class Outcome:
    """A plan, and whatever is known of it so far."""

    model: Model
    plan: np.ndarray
    status: Status
    method: str
    scenarios: int
    solved: Candidate | None
    """The plan on the problem that was asked for: all hours, or else the scenarios."""
    assessment: Assessment | None
    lower_bound: float | None = None
    bound_holds_for_year: bool = False
    claimed_cost: float | None = None
    is_verified: bool = False
    holds: bool = False
    open_gap: OpenGap | None = None
    notes: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


@dataclass(frozen=True)
class _Plan:
    solved: Solved
    verdict: Verdict

    @property
    def candidate(self) -> Candidate:
        """On the problem that was asked for."""
        solution = self.solved.solution
        assert solution.solved
        return self.verdict.assessment.year if solution.solved is solution.year else solution.solved


class Proof:
    def __init__(self, settings: Settings, stop: Stop) -> None:
        self._settings, self._stop = settings, stop
        self.bound = self.bound_of_rest = -math.inf
        """For every plan, and for those that are not excluded."""
        self.bound_of_excluded = math.inf
        self.is_impossible = False
        self._best: _Plan | None = None
        self._reserve: _Plan | None = None
        self._last: Solved | None = None

    def note_search(self, attempt: Attempt, solved: Solved) -> None:
        self._last = solved if self._last is None or not attempt.is_aside else self._last
        if not attempt.only_steers:
            self.note_bound(solved.solution.lower_bound)

    def note_bound(self, bound_of_rest: float) -> None:
        self.bound_of_rest = bound_of_rest
        self.bound = max(self.bound, min(bound_of_rest, self.bound_of_excluded))

    def note_plan(self, solved: Solved, verdict: Verdict) -> None:
        """One that holds goes before one that does not."""
        new, best = _Plan(solved, verdict), self._best
        if best is None or (not verdict.holds, verdict.cost) <= (not best.verdict.holds, best.verdict.cost):
            self._best = new

    def note_reserve(self, solved: Solved, verdict: Verdict) -> None:
        """It counts only if the run is stopped, so a time limit that is not reached changes nothing."""
        self._reserve = _Plan(solved, verdict)

    def fall_back(self) -> None:
        if self._reserve and self._stop.reason:
            self.note_plan(self._reserve.solved, self._reserve.verdict)

    @property
    def has_any_verdict(self) -> bool:
        return bool(self._best or self._reserve)

    def verdict_on(self, solved: Solved) -> Verdict | None:
        """That of the best plan, if a search of the same model has returned it again."""
        best = self._best
        is_same = (
            best
            and best.solved.model is solved.model
            and np.allclose(best.solved.solution.plan, solved.solution.plan, rtol=1e-9)
        )
        return best.verdict if best and is_same else None

    @property
    def has_plan(self) -> bool:
        return self._best is not None and self._best.verdict.holds

    @property
    def is_closed(self) -> bool:
        return self.is_enough(self.bound)

    @property
    def is_nearly_closed(self) -> bool:
        """Whether it meets every target but an investment gap that nobody asked for."""
        is_default = self._last is not None and self._last.model.declared.case.solve.investment_gap is None
        return is_default and self.is_enough(self.bound, replace(self._settings, investment_gap=None))

    def is_enough(self, bound: float, settings: Settings | None = None) -> bool:
        """Whether the best plan holds, and meets the target gap with this bound."""
        if self._best is None or not self.has_plan:
            return False
        cost, assessment = self._best.candidate.cost, self._best.verdict.assessment
        investment = assessment.model.program.first.investment(assessment.year.plan)
        return relative_gap(cost, min(bound, cost)) <= (settings or self._settings).target_gap(cost, investment)

    def outcome(self) -> Outcome:
        assert self._last
        solved = self._best.solved if self._best else self._last
        solution, model = solved.solution, solved.model
        outcome = Outcome(
            model,
            solution.plan,
            Status.STOPPED,
            self._settings.method,
            self._last.scenarios,
            solution.solved,
            Assessment(model, solution.year) if solution.year else None,
            bound_holds_for_year=self._last.solution.bound_holds_for_year,
            claimed_cost=solution.claimed_cost,
        )
        if self._best:
            outcome.solved, outcome.assessment = self._best.candidate, self._best.verdict.assessment
            outcome.is_verified, outcome.holds = True, self._best.verdict.holds
            if outcome.solved is outcome.assessment.year:
                outcome.model, outcome.plan = outcome.assessment.model, outcome.solved.plan
        if math.isfinite(bound := min(self.bound, outcome.solved.cost if outcome.solved else math.inf)):
            outcome.lower_bound = bound
        outcome.status, outcome.open_gap = self._status()
        return outcome

    def _status(self) -> tuple[Status, OpenGap | None]:
        """A run that can get no further is solved if it is nearly closed."""
        assert self._last
        if self.is_closed:
            return Status.SOLVED, None
        if self.is_impossible and not self.has_plan:
            return Status.INFEASIBLE, None
        if self._stop.reason or self._best is None:
            return Status.STOPPED, OpenGap.INTERRUPTED
        if not self.has_plan:
            return Status.STOPPED, OpenGap.NO_PLAN_HOLDS
        if self._last.has_failed:
            return Status.STOPPED, OpenGap.NUMERICS
        cause = OpenGap.MODEL_ERROR if self._last.is_closed else OpenGap.SEARCH
        return Status.SOLVED if self.is_nearly_closed else Status.STOPPED, cause
