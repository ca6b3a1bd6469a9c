"""What every method works on: a program, a set of scenarios, and the best plan and bound so far."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stochplan.model.program import Program
from stochplan.solve.backends.workers import Workers
from stochplan.solve.master.problems import RelaxedMaster
from stochplan.solve.partition.scenarios import Scenarios, every_run
from stochplan.solve.recourse.costing import Costing, Operated, nudged
from stochplan.solve.recourse.cuts import CostToGo, Cuts
from stochplan.solve.state import State, relative_gap

log = logging.getLogger("stochplan")

# Solver tolerances keep a cost and a bound this far apart at best.
LEAST_GAP = 1e-7


@dataclass(frozen=True)
class Settings:
    method: str = "ph"
    gap: float = 0.005
    refine: bool = False
    """Split clusters until the gap holds over all runs."""
    solver: str = "highs"
    bundles: int = 4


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
    """The plan on all runs, with its outputs."""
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
        self.gap = max(settings.gap, LEAST_GAP)
        self.thetas = CostToGo.of(program, int(state.run_group.max()) + 1)
        self.master = RelaxedMaster(self.first, self.thetas)
        self.tried: dict[bytes, np.ndarray] = {}
        """The plans that were evaluated on the present scenarios."""
        self.incumbent: Candidate | None = None
        """The best of them."""
        self.best_year: Candidate | None = None
        """The best plan on all runs, with its outputs."""
        self.relaxed_plan: np.ndarray | None = None
        self.core: np.ndarray | None = None
        """A running mean of the master's optima, well inside the feasible set."""
        self._clock = time.monotonic() - state.seconds

    @cached_property
    def year(self) -> Costing:
        return self.costing_of(every_run(self.program))

    def costing_of(self, scenarios: Scenarios) -> Costing:
        return Costing(self.workers, self.program, scenarios, self.state.run_group, self.gap / 20)

    def regroup(self, run_group: np.ndarray) -> None:
        """Start again with other groups. The bound stays, but the cuts belong to the old ones."""
        state = self.state
        state.run_group, state.cuts, state.has_regrouped = run_group, Cuts.none(self.first.links.size), True
        self.thetas = CostToGo.of(self.program, int(run_group.max()) + 1)
        self.master = RelaxedMaster(self.first, self.thetas)
        self.year.set_groups(run_group)

    def work_on(self, costing: Costing) -> None:
        self.costing, self.tried, self.incumbent = costing, {}, None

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

    def learn(self, cuts: Cuts, links: np.ndarray | None = None) -> None:
        """Pool the cuts, but none that adds nothing at the `links` where they were made."""
        if links is not None:
            known = self.state.cuts.highest(links, len(self.thetas.weight))[cuts.owner]
            cuts = cuts[cuts.at(links) - 1e-10 * np.abs(cuts.at(links)) > known]
        self.state.cuts += cuts

    def estimate(self, plan: np.ndarray) -> float:
        """What the cuts say that a plan costs at least."""
        return float(
            self.first.cost @ plan + self.thetas.weight @ self.state.cuts.terms(plan[self.first.links], self.thetas)
        )

    def evaluate(self, plan: np.ndarray, costing: Costing | None = None, detail: bool = False) -> Candidate:
        """The cost of a plan, whole or relaxed. Its cuts are pooled; on another `costing`, only if they come free."""
        links = plan[self.first.links]
        operated = (costing or self.costing).operate(links, detail, needs_cuts=costing is None)
        if operated.cuts is not None and (costing is None or self.settings.refine):
            self.learn(operated.cuts, links)
        return Candidate(plan, float(self.first.cost @ plan) + operated.cost, operated)

    def survey(self, plan: np.ndarray) -> Candidate:
        """Pool sharp cuts from next to a plan. The cost is what all cuts then say, which may be a little low."""
        if not self.first.has_switches:
            trial = self.evaluate(plan)
            return replace(trial, cost=max(trial.cost, self.estimate(plan)))
        links = nudged(self.first, plan[self.first.links])
        operated = self.costing.operate(links)
        assert operated.cuts is not None
        self.learn(operated.cuts, links)
        return Candidate(plan, self.estimate(plan), operated)

    def consider(self, plan: np.ndarray) -> bool:
        """Evaluate an integer plan on the present scenarios, unless that was done before."""
        key = np.round(plan, 9).tobytes()
        if key in self.tried:
            return False
        is_year = len(self.costing.scenarios) == len(self.program.data) and self.is_exact
        self.offer(self.evaluate(plan, detail=is_year))
        self.tried[key] = plan
        if self.first.has_switches and not self.has_reached(self.gap) and self.settings.method != "ef":
            self.survey(plan)
        return True

    def offer(self, candidate: Candidate) -> None:
        """Take a plan with its cost on the present scenarios."""
        if not self.is_exact and len(self.state.cuts):
            candidate = Candidate(
                candidate.plan, max(candidate.cost, self.estimate(candidate.plan)), candidate.operated
            )
        if self.incumbent is None or candidate.cost < self.incumbent.cost:
            self.incumbent = candidate
        if self.is_exact:
            self.keep_if_best(candidate)
        elif math.isinf(self.state.best_cost):
            self.state.best_plan = self.incumbent.plan

    def keep_if_best(self, candidate: Candidate) -> bool:
        """Take a plan with its cost on the problem that was asked for."""
        is_best = candidate.cost <= self.state.best_cost
        if is_best:
            self.state.best_plan, self.state.best_cost = candidate.plan, candidate.cost
            self.state.schedules = candidate.operated.schedules
        return is_best

    def raise_bound(self, bound: float) -> None:
        self.state.lower_bound = max(self.state.lower_bound, bound)

    def has_reached(self, gap: float, bound: float = -math.inf) -> bool:
        """Whether the present scenarios are solved to `gap`, or the whole problem to the gap asked for."""
        bound = max(bound, self.state.lower_bound)
        if relative_gap(self.state.best_cost, bound) <= self.gap:
            return True
        return self.incumbent is not None and relative_gap(self.incumbent.cost, bound) <= gap

    def report(self, phase: str, estimate: float = math.nan) -> None:
        """Log an iteration. `estimate` is a cost that proves nothing: relaxed, or on cluster means."""
        state = self.state
        state.iteration += 1
        state.seconds = time.monotonic() - self._clock
        bound, clusters = min(state.lower_bound, state.best_cost), int(state.labels.max()) + 1
        figures = {"lower_bound": bound, "cost": state.best_cost, "gap": state.gap, "estimate": estimate}
        known = {name: value if math.isfinite(value) else None for name, value in figures.items()}
        state.history.append(
            {
                "iteration": state.iteration,
                "seconds": round(state.seconds, 3),
                "phase": phase,
                "scenarios": clusters,
                **known,
            }
        )
        bound_text, cost, gap, guess = (
            "-" if value is None else format(value, ".3%" if name == "gap" else ",.0f") for name, value in known.items()
        )
        log.info(
            f"iteration {state.iteration:3}  {phase:9} scenarios {clusters:<5} bound {bound_text:>13}  "
            f"cost {cost:>13}  gap {gap:>8}  estimate {guess:>13}"
        )
        self._save()
