"""How far a total of first-stage columns can move while the cost stays below a ceiling.

The cuts bound the second stage from below, so what the master rules out is ruled out: that gives a *proven* limit.
A plan that is operated on all samples, and stays below the ceiling, gives a *found* one. The master's extreme plans
lie on the ceiling, and nearly all turn out above it. So a candidate is its cheapest plan that reaches a target.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from stochplan.errors import NoFeasiblePlan
from stochplan.parallel.stop import Stopped
from stochplan.solve.backends.highs import SolverFailure
from stochplan.solve.master.capped import CappedMaster, Question
from stochplan.solve.master.first_stage import cheapest
from stochplan.solve.partition.adapt import choose_scenarios, learn_from_year, probe_pool
from stochplan.solve.search import Candidate, Search

# The limits of a total of any size meet within this share of it, or within half a unit.
CLOSE_SHARE = 0.01
ROUNDING = 1e-6
WHOLE = 1e-4
# Cuts are good enough at a point where they miss less than this share of the margin.
ACCURACY = 0.1
RELAXED_ROUNDS, ROUNDINGS = 6, 4
# A unit that costs this share of the margin is a coarse decision.
COARSE_SHARE = 0.6
FIRST_NODES, MOST_NODES = 100, 2**30


@dataclass(frozen=True)
class Found:
    plan: np.ndarray
    cost: float


@dataclass
class End:
    """The least that `weights @ plan` can be. For the most, the weights are negated."""

    weights: np.ndarray
    step: float
    """Every plan's total is a multiple of it; 0 for a total of any size."""
    only_zero: bool = False
    """Ask only whether the total can be 0."""
    proven: float = -math.inf
    found: float = math.inf
    best: Found | None = None
    """The cheapest plan with the total `found`."""
    refused: float = -math.inf
    """A total at which the master has only a plan that we cannot take. Targets stay short of it."""
    has_missed: bool = True
    most_nodes: int = FIRST_NODES
    anchors: list[np.ndarray] = field(default_factory=list)
    """Plans that the master has misjudged, at which it now holds cuts."""

    @property
    def tolerance(self) -> float:
        unit = float(np.abs(self.weights[self.weights != 0]).min(initial=1.0))
        return self.step / 2 or max(CLOSE_SHARE * abs(self.found), unit / 2)

    @property
    def is_closed(self) -> bool:
        return self._is_met(self.proven)

    @property
    def is_worth_a_turn(self) -> bool:
        return not self._is_met(max(self.proven, self._beyond(self.refused)))

    @property
    def target(self) -> float:
        """The proven limit. At first and after a miss it is half way, so that a short search finds something."""
        if self.only_zero:
            return 0.0
        limit = max(self.proven, self._beyond(self.refused))
        if self.has_missed or self.refused >= self.proven:
            half = (limit + self.found) / 2
            return self.step * math.floor(half / self.step + WHOLE) if self.step else half
        return limit if self.step or limit == 0 else limit + self.tolerance / 2

    def prove(self, bound: float) -> None:
        if math.isfinite(bound):
            self.proven = max(self.proven, self.step * math.ceil(bound / self.step - WHOLE) if self.step else bound)

    def rule_out(self, total: float) -> None:
        """No plan has this total, or less."""
        self.proven = max(self.proven, self._beyond(total))

    def offer(self, found: Found) -> None:
        total = float(self.weights @ found.plan)
        is_as_far = total <= self.found + ROUNDING
        if self.best is None or total < self.found - ROUNDING or (is_as_far and found.cost < self.best.cost):
            self.found, self.best = total, found

    def _beyond(self, total: float) -> float:
        return total + (self.step or 2 * ROUNDING)

    def _is_met(self, limit: float) -> bool:
        if self.only_zero:
            return self.found <= ROUNDING or limit > ROUNDING
        return self.found - limit <= self.tolerance


def operate_all_samples(search: Search, plan: np.ndarray) -> Candidate:
    """A plan's cost in the model. All of its cuts are kept, so that the master knows that cost too."""
    operated = search.year.operate(plan[search.first.links], detail=True)
    assert operated.cuts is not None
    search.learn(operated.cuts)
    return Candidate(plan, float(search.first.cost @ plan) + operated.cost, operated)


class Ranging:
    def __init__(
        self,
        search: Search,
        ends: list[End],
        reference: Found,
        margin: float,
        decided: list[int],
        true_cost: Callable[[Candidate], float],
    ) -> None:
        """`search` has cuts from `reference`. The `decided` columns make a plan, and the others follow from them.

        `true_cost` is that of an operated plan once it is verified, and infinite if it does not hold.
        """
        self._search, self._ends, self._reference, self._margin = search, ends, reference, margin
        self._decided, self._true_cost, self._ceiling = decided, true_cost, reference.cost + margin
        self._master = CappedMaster(search, self._ceiling, margin, reference.plan)
        self._is_coarse = search.first.constraints.integer & (np.abs(search.first.cost) > COARSE_SHARE * margin)
        self._operated = {self._key(reference.plan)}
        self.plans = [reference]
        """All that were found within the margin."""
        self.has_met_unsound_plan = self.has_failed = False
        for end in ends:
            end.prove(self._least_by_bounds(end))
            end.offer(reference)

    def close_ends(self, report: Callable[[], None]) -> None:
        """The ends take turns, so that each has its share of a time limit. `report` is called after each turn."""
        with contextlib.suppress(Stopped):
            choose_scenarios(self._search)
            self._search.survey(self._reference.plan)
            self._take_turns(self._bound_by_relaxation, lambda: None)
            while any(end.is_worth_a_turn for end in self._ends):
                self._take_turns(self._turn, report)
        for end in self._ends:
            if end.proven > end.found + (ROUNDING if end.only_zero else end.tolerance):  # a plan refutes the proof
                end.proven, self.has_failed = self._least_by_bounds(end), True
            end.proven = min(end.proven, end.found)

    def _take_turns(self, turn: Callable[[End], None], report: Callable[[], None]) -> None:
        for end in (each for each in self._ends if each.is_worth_a_turn):
            self._search.stop.check()
            try:
                turn(end)
            except SolverFailure:  # what is known of this end still holds, and the others can go on
                end.refused, self.has_failed = end.found, True
            report()

    def _least_by_bounds(self, end: End) -> float:
        limits, used = self._search.first.constraints, end.weights != 0
        return float(end.weights[used] @ np.where(end.weights > 0, limits.lower, limits.upper)[used])

    def _bound_by_relaxation(self, end: End) -> None:
        if not end.only_zero:
            end.prove(self._master.least_at_any_cost(end.weights))
            end.prove(self._master.relaxed(Question(end.weights)).bound)

    def _turn(self, end: End) -> None:
        if not end.only_zero:
            self._bound(end)
        before = end.found
        if end.is_worth_a_turn:
            self._reach(end, end.target)
        end.has_missed = end.found >= before - ROUNDING

    def _bound(self, end: End) -> None:
        question = Question(end.weights, step=end.step)
        for _ in range(RELAXED_ROUNDS):
            relaxed = self._master.relaxed(question)
            end.prove(relaxed.bound)
            if end.is_closed:
                return
            if relaxed.plan is None or self._is_judged_well(relaxed.plan, self._ceiling):
                break
        answer = self._master.whole(question, end.anchors, end.most_nodes)
        end.prove(answer.bound)
        if answer.plan is not None and not end.is_closed and not self._is_judged_well(answer.plan, self._ceiling):
            end.anchors.append(answer.plan)

    def _reach(self, end: End, target: float) -> None:
        """Look for a plan whose total is at most `target`, or else for the proof that there is none."""
        question = Question(end.weights, target, end.step)
        relaxed = self._relaxed_optimum(question)
        dived = None if relaxed is None else self._dive(question, relaxed)
        if dived is not None and self._reach_nearby(question, dived):
            return
        answer = self._master.relaxed(question)
        if not answer.is_impossible:
            answer = self._master.whole(question, end.anchors, end.most_nodes)
        if answer.is_impossible:
            end.rule_out(target)
            return
        self._search.stop.check()
        if answer.plan is None:
            if end.most_nodes == MOST_NODES:
                raise SolverFailure("HiGHS neither solved a master problem nor ruled it out")
            end.most_nodes = min(4 * end.most_nodes, MOST_NODES)
        elif not (self._try(answer.plan) or self._reach_nearby(question, answer.plan)):
            is_repeated = any(np.array_equal(answer.plan, each) for each in end.anchors)
            if is_repeated or self._search.estimate(answer.plan) <= self._ceiling:  # no cut keeps the master off it
                end.refused = max(end.refused, target)
            end.anchors.append(answer.plan)

    def _dive(self, question: Question, plan: np.ndarray) -> np.ndarray | None:
        """From a relaxed plan to one whose coarse decisions are whole. Unlike a MIP, it sees all cuts."""
        limits = self._search.first.constraints
        lower, upper = limits.lower, limits.upper
        while (is_split := self._is_coarse & (np.abs(plan - np.round(plan)) > WHOLE)).any():
            self._search.stop.check()
            is_next = np.arange(len(plan)) == np.argmax(is_split * (plan % 1))
            sides = [
                (np.where(is_next, np.ceil(plan), lower), upper),
                (lower, np.where(is_next, np.floor(plan), upper)),
            ]
            answers = [(self._master.relaxed(replace(question, bounds=each)), each) for each in sides]
            answer, (lower, upper) = min(answers, key=lambda each: each[0].bound)
            if answer.plan is None:
                return None
            plan = answer.plan
            self._search.recall(plan)
        return np.where(self._is_coarse, np.round(plan), plan)

    def _reach_nearby(self, question: Question, start: np.ndarray) -> bool:
        """Keep a plan's coarse decisions, and round the rest. Few cuts describe so small a region well."""
        limits = self._search.first.constraints
        lower, upper = (np.where(self._is_coarse, start, each) for each in (limits.lower, limits.upper))
        if (centre := self._relaxed_optimum(replace(question, bounds=(lower, upper)))) is None:
            return False
        lower = np.where(limits.integer, np.maximum(lower, np.floor(centre) - 1), lower)
        upper = np.where(limits.integer, np.minimum(upper, np.ceil(centre) + 1), upper)
        anchors: list[np.ndarray] = []
        for _ in range(ROUNDINGS):
            plan = self._master.whole(replace(question, bounds=(lower, upper)), anchors, FIRST_NODES).plan
            self._search.stop.check()
            if plan is None or self._try(plan):
                return plan is not None
            anchors.append(plan)
        return False

    def _relaxed_optimum(self, question: Question) -> np.ndarray | None:
        """With cuts gathered around it. None if not even a relaxed plan reaches the target below the ceiling."""
        for _ in range(RELAXED_ROUNDS):
            relaxed = self._master.relaxed(question)
            if relaxed.plan is None or self._is_judged_well(relaxed.plan, relaxed.bound):
                break
        return relaxed.plan

    def _is_judged_well(self, plan: np.ndarray, expected_cost: float) -> bool:
        """Gather cuts at a plan, and say whether they leave its cost about as it was expected."""
        self._search.stop.check()
        enough = expected_cost + ACCURACY * self._margin
        return self._search.survey(plan, enough) <= enough

    def _try(self, plan: np.ndarray) -> bool:
        """Whether a new plan is within the margin. Each test is dearer than the one before, and may spare the next."""
        search, ceiling = self._search, self._ceiling
        if self._key(plan) in self._operated:
            return False
        search.recall(plan)
        if search.costing is not search.year:
            if search.estimate(plan) > ceiling or search.survey(plan) > ceiling:
                return False
            if search.year.can_recall:
                probe_pool(search, plan)
        if search.estimate(plan) > ceiling or (completed := self._completed(plan)) is None:
            return False
        year = operate_all_samples(search, completed)
        self._operated.add(self._key(plan))
        if year.cost > ceiling:
            if search.costing is not search.year and search.year.can_recall:
                learn_from_year(search, year)
            elif search.costing is search.year and search.first.has_switches:
                search.survey(plan)
            return False
        if (cost := self._true_cost(year)) > ceiling:
            self.has_met_unsound_plan = True
            return False
        self.plans.append(Found(year.plan, cost))
        for end in self._ends:
            end.offer(self.plans[-1])
        return True

    def _completed(self, plan: np.ndarray) -> np.ndarray | None:
        """The plan as it is read back from its decisions alone, or None if it holds only within a tolerance."""
        limits = self._search.first.constraints
        lower, upper = limits.lower.copy(), limits.upper.copy()
        lower[self._decided] = upper[self._decided] = plan[self._decided]
        with contextlib.suppress(NoFeasiblePlan):
            return cheapest(self._search.first, self._search.stop, lower, upper)
        return None

    def _key(self, plan: np.ndarray) -> bytes:
        return (np.round(plan[self._decided], 9) + 0.0).tobytes()
