"""What every method works on: a program, a set of scenarios, and the best plan and bound so far."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stochplan.model.core.program import Program
from stochplan.parallel.stop import MOST_GRACE_S
from stochplan.parallel.workers import Workers
from stochplan.solve.history import HEDGING_FIGURES, Row, log_line
from stochplan.solve.master.branching import Tree
from stochplan.solve.master.problems import relaxed_master
from stochplan.solve.partition.scenarios import Scenarios, every_sample
from stochplan.solve.recourse.costing import Costing, Operated, nudged
from stochplan.solve.recourse.cuts import CostToGo, Cuts
from stochplan.solve.recourse.duals import DualPool
from stochplan.solve.settings import Settings
from stochplan.solve.state import State, relative_gap

log = logging.getLogger("stochplan")

# A cut is kept if it raises its term by this share of the gap, shared among all terms.
NOTABLE_RISE = 0.01
# Nothing is solved at a point where the pool alone finds this share of the open gap.
ENOUGH_FROM_POOL = 0.3
# A plan with a larger gap says little about what the best one invests.
FAR_GAP = 0.03
# So many passes start from bases that are far off, and say nothing of what later ones take.
COLD_PASSES = 3
# Samples that were never solved take several times as long as scenarios that keep their bases.
PASSES_IN_HAND = 3.0
POINTS_TO_RECALL = 8
REFUTING_BATCHES = 2


@dataclass(frozen=True)
class Candidate:
    plan: np.ndarray
    cost: float
    operated: Operated


@dataclass(frozen=True)
class Solution:
    plan: np.ndarray
    solved: Candidate | None
    """The plan on the problem that was asked for; None if a stop left no time to evaluate it."""
    year: Candidate | None
    """The plan on all samples, with its outputs."""
    lower_bound: float
    bound_holds_for_year: bool
    claimed_cost: float | None
    """What the plan costs on the scenarios."""


class Search:
    def __init__(
        self, program: Program, workers: Workers, settings: Settings, state: State, save: Callable[[], None]
    ) -> None:
        """`save` is called whenever the state is consistent."""
        self.program, self.first, self.workers, self.stop = program, program.first, workers, workers.stop
        self.settings, self.state, self._save = settings, state, save
        self.thetas = CostToGo.of(program, int(state.sample_group.max()) + 1)
        self.master = relaxed_master(self.first, self.thetas)
        self.tree: Tree | None = None
        """That of branch and cut."""
        self.tried: dict[bytes, np.ndarray] = {}
        """The plans that were evaluated on the present scenarios."""
        self.incumbent: Candidate | None = None
        """The best of them."""
        self.best_year: Candidate | None = None
        """The best plan on all samples, with its outputs."""
        self.relaxed_plan: np.ndarray | None = None
        self.has_scouted = False
        self.tidied: Callable[[np.ndarray], np.ndarray] = lambda plan: plan
        """What the caller would make of a plan in the end. Taking that first saves a pass over all samples."""
        self.preview: Callable[[np.ndarray], None] = lambda plan: None
        """Sees the first integer plan, before it is operated on all samples. It may end the search by raising."""
        self.when_time_is_short: Callable[[Search], None] | None = None
        self._recalled_at = deque[np.ndarray](maxlen=POINTS_TO_RECALL)
        self.core: np.ndarray | None = None
        """A running mean of the master's optima, well inside the feasible set."""
        self._clock = time.monotonic() - state.seconds
        self.work_on(self.year)

    @property
    def gap(self) -> float:
        """The share of the cost that meets both targets, for the best plan or else for the likeliest."""
        state = self.state
        plan, cost = self.relaxed_plan, state.lower_bound
        if state.gap < FAR_GAP:
            plan, cost = state.best_plan, state.best_cost
        elif self.incumbent is not None and relative_gap(self.incumbent.cost, state.lower_bound) < FAR_GAP:
            plan, cost = self.incumbent.plan, self.incumbent.cost
        if plan is None or not math.isfinite(cost):
            return self.settings.target_gap(1.0, math.inf)
        return self.target_gap(plan, cost)

    def target_gap(self, plan: np.ndarray, cost: float) -> float:
        return self.settings.target_gap(cost, self.first.investment(plan))

    def is_proven(self, bound: float = -math.inf) -> bool:
        """Whether the best plan meets both targets on the problem that was asked for."""
        state = self.state
        gap = relative_gap(state.best_cost, max(bound, state.lower_bound))
        return (
            state.best_plan is not None
            and math.isfinite(gap)
            and gap <= self.target_gap(state.best_plan, state.best_cost)
        )

    @cached_property
    def pool(self) -> DualPool:
        return DualPool(self.program)

    @cached_property
    def year(self) -> Costing:
        return self.costing_of(every_sample(self.program))

    def costing_of(self, scenarios: Scenarios) -> Costing:
        return Costing(self.workers, self.program, scenarios, self.state.sample_group, self.gap / 20, self.pool)

    def regroup(self, sample_group: np.ndarray) -> None:
        """Start again with other groups. The bound stays. The cuts belong to the old ones, and the pool gives new."""
        state = self.state
        state.sample_group, state.cuts, state.has_regrouped = sample_group, Cuts.none(self.first.links.size), True
        self.thetas = CostToGo.of(self.program, int(sample_group.max()) + 1)
        self.master, self.tree = relaxed_master(self.first, self.thetas), None
        for costing in (self.year, self.costing):
            costing.set_groups(sample_group)
        for plan in list(self._recalled_at) if self.year.can_recall else ():
            self.recall(plan)

    def work_on(self, costing: Costing) -> None:
        self.costing = self.fine = costing
        self.tried, self.incumbent, self._offers = {}, None, list[Candidate]()

    def go_on_from(self, other: "Search") -> None:
        """Start the relaxation where one on other samples has ended."""
        self.relaxed_plan, self.core = other.relaxed_plan, other.core
        self.state.consensus, self.state.rho = other.state.consensus, other.state.rho

    @property
    def recalling(self) -> Costing | None:
        """The finest scenarios that the pool can bound: all samples under `auto`, else the present ones."""
        sets = [self.year] * self.settings.refine + [self.fine, self.costing]
        return next((each for each in sets if each.can_recall), None)

    @property
    def takes_batches(self) -> bool:
        """Only once the bound is close. Until then, the scenarios that are left out would lead a search astray."""
        if self.relaxed_plan is None or not self.costing.has_batches:
            return False
        best = self.incumbent.cost if self.incumbent else math.inf
        return min(relative_gap(best, self.state.lower_bound), self.state.gap) < FAR_GAP

    @property
    def is_exact(self) -> bool:
        """Whether the present scenarios are the problem that was asked for."""
        return (
            not self.settings.refine
            or self.program.blocks is not None
            or len(self.costing.scenarios) == len(self.program.data) == self.state.labels.max() + 1
        )

    @property
    def is_conic(self) -> bool:
        """Whether the solver takes true cones, on which a plan costs a little more than on our own passes."""
        return self.settings.solver != "highs" and len(self.program.recourse.cones) > 0

    def learn(self, cuts: Cuts, links: np.ndarray | None = None) -> float:
        """Pool the cuts, but none that adds next to nothing at the `links` where they were made. Returns their rise."""
        if links is None:
            self.state.cuts += cuts
            return math.inf
        height, terms = cuts.at(links), len(self.thetas.weight)
        rise = height - self.state.cuts.highest(links, terms)[cuts.owner]
        usual = abs(self.state.lower_bound) if relative_gap(height.sum(), self.state.lower_bound) < 1 else 0.0
        is_news = rise > 1e-10 * np.abs(height) + NOTABLE_RISE * self.gap * min(usual, np.abs(height).sum()) / terms
        self.state.cuts += cuts[is_news]
        return float(rise[is_news].sum())

    def learn_by_point(self, cuts: Cuts, points: np.ndarray, point_of_group: np.ndarray) -> float:
        """The same for cuts that each group made at a point of its own."""
        by_owner = np.append(np.tile(point_of_group, len(self.program.slices)), [0] * self.thetas.shared).astype(int)
        return sum(self.learn(cuts[by_owner[cuts.owner] == number], links) for number, links in enumerate(points))

    def recall(self, plans: np.ndarray, point_of_group: np.ndarray | None = None) -> float:
        """Pool the cuts that the duals at hand give, at one plan or at one for each group. Returns what they add."""
        if (costing := self.recalling) is None:
            return 0.0
        self._recalled_at.append(np.atleast_2d(plans)[0])
        points = nudged(self.first, np.atleast_2d(plans)[:, self.first.links])
        point_of_group = np.zeros(self.thetas.groups, dtype=int) if point_of_group is None else point_of_group
        return self.learn_by_point(costing.recall(points, point_of_group), points, point_of_group)

    def explore(self, plans: np.ndarray, point_of_group: np.ndarray, open_gap: float) -> None:
        """Pool cuts for each group at a plan of its own. Nothing is solved if the pool finds much of `open_gap`."""
        if self.recall(plans, point_of_group) > ENOUGH_FROM_POOL * open_gap:
            return
        if self.takes_batches:
            self._learn_from_batch(plans, point_of_group)
        else:
            points = nudged(self.first, plans[:, self.first.links])
            cuts = self.costing.explore(points, point_of_group)
            self.recall(plans, point_of_group)
            self.learn_by_point(cuts, points, point_of_group)

    def _learn_from_batch(self, plans: np.ndarray, point_of_group: np.ndarray) -> float:
        self.costing.solve_batch(nudged(self.first, plans[:, self.first.links]), point_of_group)
        return self.recall(plans, point_of_group)

    def is_dearer(self, plan: np.ndarray, cost: float) -> bool:
        """Whether new cuts from the pool, or from a few batches, show that a plan costs more than that."""
        if self.recall(plan) and self.estimate(plan) > cost:
            return True
        batches = range(REFUTING_BATCHES if self.takes_batches else 0)
        at_plan = plan[None], np.zeros(self.thetas.groups, dtype=int)
        return any(self._learn_from_batch(*at_plan) and self.estimate(plan) > cost for _ in batches)

    def estimate(self, plan: np.ndarray) -> float:
        """What the cuts say that a plan costs at least."""
        return float(
            self.first.cost @ plan + self.thetas.weight @ self.state.cuts.terms(plan[self.first.links], self.thetas)
        )

    def evaluate(self, plan: np.ndarray, costing: Costing | None = None, detail: bool = False) -> Candidate:
        """The cost of a plan, integer or relaxed. Its cuts are pooled; on another `costing`, only if they come free."""
        links = plan[self.first.links]
        operated = (costing or self.costing).operate(links, detail, needs_cuts=costing is None)
        if operated.cuts is not None and (costing is None or self.settings.refine):
            self.learn(operated.cuts, links)
        return Candidate(plan, float(self.first.cost @ plan) + operated.cost, operated)

    def survey(self, plan: np.ndarray, enough: float = math.inf) -> float:
        """Pool sharp cuts from next to a plan, and return its cost by all cuts, which may be a little low.

        No more is solved than it takes to show a cost above `enough` (on-demand accuracy).
        """
        if not (math.isfinite(enough) and self.is_dearer(plan, enough)):
            self._operate_next_to(plan)
        return self.estimate(plan)

    def _operate_next_to(self, plan: np.ndarray) -> Operated:
        links = nudged(self.first, plan[self.first.links])
        operated = self.costing.operate(links)
        assert operated.cuts is not None
        self.recall(plan)
        self.learn(operated.cuts, links)
        return operated

    def consider(self, plan: np.ndarray) -> bool:
        """Evaluate an integer plan on the present scenarios, unless that was done before."""
        key = np.round(plan, 9).tobytes()
        if key in self.tried:
            return False
        if self.is_exact or self.settings.method == "ef":
            self.offer(
                self.evaluate(plan, detail=self.is_exact and len(self.costing.scenarios) == len(self.program.data))
            )
            if self.first.has_switches and not self.has_reached(self.gap) and self.settings.method != "ef":
                self.survey(plan)
        else:
            operated = self._operate_next_to(plan)
            self.offer(Candidate(plan, self.estimate(plan), operated))
        self.tried[key] = plan
        return True

    def offer(self, candidate: Candidate) -> None:
        """Take a plan with its cost on the present scenarios."""
        if not self.is_exact:
            self._offers.append(candidate)
            self.rank_offers()
        elif self.incumbent is None or candidate.cost < self.incumbent.cost:
            self.incumbent = candidate
            self.keep_if_best(candidate)

    def rank_offers(self) -> None:
        """Choose the incumbent anew, since later cuts show more of what each plan costs on all samples."""
        costs = [
            max(each.cost, self.estimate(each.plan) if len(self.state.cuts) else -math.inf) for each in self._offers
        ]
        self.incumbent = replace(self._offers[int(np.argmin(costs))], cost=min(costs))
        if math.isinf(self.state.best_cost):
            self.state.best_plan = self.incumbent.plan

    def keep_if_best(self, candidate: Candidate) -> bool:
        """Take a plan with its cost on the problem that was asked for."""
        is_best = candidate.cost <= self.state.best_cost
        if is_best:
            if self.costing is self.year and candidate.operated.results.outputs.size:
                self.best_year = candidate
            self.state.best_plan, self.state.best_cost = candidate.plan, candidate.cost
            self.state.schedules = candidate.operated.schedules
        return is_best

    def note_optimum(self, optimum: np.ndarray) -> None:
        self.core = optimum if self.core is None else 0.9 * self.core + 0.1 * optimum

    def raise_bound(self, bound: float) -> None:
        self.state.lower_bound = max(self.state.lower_bound, bound)

    def enough_bound(self, gap: float) -> float:
        """The least bound with which `has_reached` holds."""
        state, costs = self.state, [(self.incumbent.cost, gap)] if self.incumbent else []
        if state.best_plan is not None and math.isfinite(state.best_cost):
            costs.append((state.best_cost, self.target_gap(state.best_plan, state.best_cost)))
        return min((cost - (1 - 1e-9) * share * max(abs(cost), 1.0) for cost, share in costs), default=math.inf)

    def has_reached(self, gap: float, bound: float = -math.inf) -> bool:
        """Whether the present scenarios are solved to `gap`, or the whole problem to the gap asked for."""
        bound = max(bound, self.state.lower_bound)
        if self.is_proven(bound):
            return True
        return self.incumbent is not None and relative_gap(self.incumbent.cost, bound) <= gap

    def report(self, phase: str, estimate: float = math.nan, **hedging: float) -> None:
        """Log an iteration. `estimate` is a cost that proves nothing: relaxed, or on cluster means."""
        state = self.state
        state.iteration += 1
        state.seconds = time.monotonic() - self._clock
        bound = min(state.lower_bound, state.best_cost)
        figures = {"lower_bound": bound, "cost": state.best_cost, "gap": state.gap, "estimate": estimate}
        figures |= dict.fromkeys(HEDGING_FIGURES, math.nan) | hedging
        row: Row = {"iteration": state.iteration, "seconds": round(state.seconds, 3), "phase": phase}
        row |= {"scenarios": int(state.labels.max()) + 1}
        row |= {name: value if math.isfinite(value) else None for name, value in figures.items()}
        state.history.append(row)
        log.info(log_line(row), extra={"progress": row})
        self._save()
        self.watch_time(self)

    def watch_time(self, at_work: "Search") -> None:
        """Call `when_time_is_short` once, if the time limit may leave too little for a first pass over all samples.

        `at_work` is this search, or the one on a few samples that it waits for.
        """
        seconds = at_work.costing.seconds_per_scenario
        if self.when_time_is_short and self.best_year is None and len(seconds) > COLD_PASSES and not self.stop.reason:
            needed_s = PASSES_IN_HAND * float(np.mean(seconds)) * len(self.program.data)
            if needed_s > MOST_GRACE_S and self.stop.has_less_than(needed_s):
                act, self.when_time_is_short = self.when_time_is_short, None
                act(at_work)
