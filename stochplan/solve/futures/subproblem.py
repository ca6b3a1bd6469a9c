"""One future's subproblem: its own clusters, duals and cuts over the hours, and its own integer master."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from stochplan.errors import NoFeasiblePlan
from stochplan.model.core.program import FirstStage, Program
from stochplan.parallel.workers import TaskStop, Workers
from stochplan.solve.backends.highs import SolverFailure
from stochplan.solve.master.first_stage import cheapest
from stochplan.solve.master.problems import Bounds
from stochplan.solve.methods.bundles import Bundle
from stochplan.solve.partition.adapt import choose_scenarios, probe_pool, split
from stochplan.solve.search import Search
from stochplan.solve.settings import Settings
from stochplan.solve.state import State

MOST_CHECKS = 4
# A plan's links agree with its whole numbers only to the solver's tolerance.
LINK_TOLERANCE = 2e-6
Choice = tuple[np.ndarray, np.ndarray]
"""What a node has chosen: its integer columns, and its links."""


@dataclass(frozen=True)
class Steps:
    """Those of the algorithm for one plan, which a subproblem takes too."""

    new_state: Callable[[Program, np.ndarray, Settings], State]
    relax: Callable[[Search], None]
    solve_scenarios: Callable[[Search, float, np.ndarray | None], None]
    round: Callable[[Search], None]
    """Finds a plan, but need not prove it."""


def chosen_columns(first: FirstStage, node: int) -> tuple[np.ndarray, np.ndarray]:
    """Those of a `Choice`. All other columns of the node follow from them."""
    links = first.links[node]
    return np.flatnonzero(first.constraints.integer & (np.array(first.nodes) == node)), links[
        ~np.isin(links, first.implied)
    ]


def fixed(first: FirstStage, choices: dict[int, Choice]) -> Bounds:
    lower, upper = first.constraints.lower.copy(), first.constraints.upper.copy()
    for node, (whole, linked) in choices.items():
        integers, links = chosen_columns(first, node)
        lower[integers] = upper[integers] = whole
        lower[links], upper[links] = np.clip(
            [linked - LINK_TOLERANCE, linked + LINK_TOLERANCE], lower[links], upper[links]
        )
    return lower, upper


class _Silent(Search):
    def report(self, phase: str, estimate: float = math.nan, **hedging: float) -> None:
        self.state.iteration += 1


class Subproblem:
    """`multipliers` are prices on the links of its path. Its cuts hold whatever they are."""

    def __init__(
        self, program: Program, labels: np.ndarray, settings: Settings, steps: Steps, workers: Workers
    ) -> None:
        self._steps, self._settings = steps, replace(settings, method="benders", investment_gap=None)
        state = steps.new_state(program, labels, self._settings)
        self._search = _Silent(program, Workers(None, TaskStop(workers)), self._settings, state, lambda: None)
        self._bundle: Bundle | None = None
        self._relaxed: np.ndarray | None = None
        self._sent = 0

    def relax_alone(self) -> tuple[float, float]:
        """Find the clusters and cuts near its own relaxed plan. Returns a bound, and what that plan buys."""
        search = self._search
        choose_scenarios(search)
        search.state.best_plan = cheapest(search.first, search.stop, gap=0.5)
        self._steps.relax(search)
        search.state.has_regrouped = True
        plan = self._relaxed = search.state.best_plan if search.relaxed_plan is None else search.relaxed_plan
        return search.state.lower_bound, search.first.investment(plan)

    def solve(self, multipliers: np.ndarray, consensus: np.ndarray | None, rho: np.ndarray) -> np.ndarray:
        """The relaxed proximal problem."""
        self._relaxed = self._informed_bundle().solve(multipliers, consensus, rho)
        return self._relaxed

    def explore(self, open_gap: float) -> float:
        """Gather cuts at the last relaxed plan, and return its cost."""
        search, plan = self._search, self._relaxed
        assert plan is not None
        search.explore(plan[None], np.zeros(search.thetas.groups, dtype=int), open_gap)
        search.relaxed_plan = plan
        return search.estimate(plan)

    def relaxed_bound(self, multipliers: np.ndarray) -> float:
        plan, bound = self._informed_bundle().bound(multipliers)
        self._search.recall(plan)
        return bound

    def solve_integer(
        self, multipliers: np.ndarray, choices: list[Choice], gap: float, rounding_only: bool
    ) -> tuple[list[Choice] | None, float, float]:
        """With its first periods' `choices` fixed: all its choices, their cost without the multipliers, and a bound."""
        own = self._priced(multipliers, choices, gap)
        try:
            own.state.best_plan = cheapest(own.first, own.stop, gap=0.5)
        except NoFeasiblePlan:
            return None, math.inf, math.inf
        plan = None
        try:
            for _ in range(MOST_CHECKS):
                if rounding_only:
                    self._steps.round(own)
                else:
                    self._steps.solve_scenarios(own, 1.0, plan)
                plan = own.incumbent.plan if own.incumbent else own.state.best_plan
                if own.is_exact or self._is_confirmed(own, plan, rounding_only):
                    break
        finally:
            self._learn_from(own)
        assert plan is not None
        plan = own.incumbent.plan if own.incumbent else plan
        columns = (chosen_columns(own.first, period) for period in range(len(own.first.links)))
        return (
            [(plan[whole], plan[links]) for whole, links in columns],
            self._search.estimate(plan),
            own.state.lower_bound,
        )

    def score(self, multipliers: np.ndarray, options: list[list[Choice]]) -> list[float]:
        """For each list of first choices: the cost if the later periods are relaxed."""
        own, costs = self._priced(multipliers, [], self._settings.gap), []
        for choices in options:
            own.stop.check()
            bounds = fixed(own.first, dict(enumerate(choices)))
            try:
                own.survey(own.master.solve(own.state.cuts, bounds, may_be_infeasible=True)[0])
                own.recall(own.master.solve(own.state.cuts, bounds, may_be_infeasible=True)[0])
                costs.append(own.master.solve(own.state.cuts, bounds, may_be_infeasible=True)[1])
            except SolverFailure:
                costs.append(math.inf)
        self._learn_from(own)
        return costs

    def _is_confirmed(self, own: Search, plan: np.ndarray, rounding_only: bool) -> bool:
        """Whether more of the hours leave the plan within the gap of its bound, or if only rounded of its estimate."""
        bound = own.estimate(plan) if rounding_only else -math.inf
        if own.year.can_recall:
            probe_pool(own, plan)
            if own.incumbent:
                own.rank_offers()
            return own.has_reached(own.gap, bound)
        year = own.evaluate(plan, own.year, detail=True)
        own.keep_if_best(year)
        return own.is_proven(bound) or not split(own, plan, year)

    def _priced(self, multipliers: np.ndarray, choices: list[Choice], gap: float) -> Search:
        """A search with other costs and bounds, which starts from all that this one knows of the hours."""
        base, prices = self._search, np.zeros(len(self._search.first.cost))
        prices[base.first.links.ravel()] = multipliers
        lower, upper = fixed(base.first, dict(enumerate(choices)))
        limits = replace(base.first.constraints, lower=lower, upper=upper)
        first = replace(base.first, constraints=limits, cost_parts=base.first.cost_parts | {"multipliers": prices})
        state = State(base.state.labels, base.state.sample_group, base.state.cuts, has_regrouped=True)
        own = _Silent(
            replace(base.program, first=first), base.workers, replace(self._settings, gap=gap), state, lambda: None
        )
        own.pool, own.year, state.iteration = base.pool, base.year, base.state.iteration
        own.work_on(base.costing)
        own.relaxed_plan = None if choices else base.relaxed_plan
        return own

    def _learn_from(self, own: Search) -> None:
        state = self._search.state
        state.cuts, state.labels, state.iteration = own.state.cuts, own.state.labels, own.state.iteration
        self._search.work_on(own.costing)

    def _informed_bundle(self) -> Bundle:
        search = self._search
        self._bundle = self._bundle or Bundle(
            search.first, search.thetas, np.ones(len(search.thetas.weight), bool), 1.0
        )
        self._bundle.learn(search.state.cuts[self._sent :])
        self._sent = len(search.state.cuts)
        return self._bundle
