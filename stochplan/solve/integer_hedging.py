"""Progressive hedging where the second stage has integers.

The rounds run on the bundles' linear relaxations. Their multipliers, which average to 0, give a Lagrangian
bound. Then the bundles take turns to grow the consensus into a whole plan, each with a whole schedule.
"""

import math
from dataclasses import replace

import numpy as np

from stochplan.model.blocks import hints
from stochplan.model.program import FirstStage
from stochplan.solve.blocked import Relaxation
from stochplan.solve.first_stage import money_unit
from stochplan.solve.integer_bundles import Bundle, Bundles, own_bundles
from stochplan.solve.search import Candidate, Search
from stochplan.solve.stop import Stop
from stochplan.solve.team import Team

MOST_ITERATIONS = 40
STALL_ITERATIONS = 8
BOUND_EVERY = 3
RHO_SHARE = 0.25
# Growing starts from these shares of the relaxed links, since the bundles round up.
STARTS = (0.95, 0.99, 0.85)


class IntegerHedging:
    def __init__(self, search: Search, count: int) -> None:
        self.search, self.first = search, search.first
        self.bundles = Bundles(search.team, search.program, count)
        self._prices = _link_prices(search.first, search.stop)
        self._best_multipliers, self._best_bound = np.zeros((count, len(self._prices))), -math.inf

    def run(self) -> None:
        """Until the gap is met, or hedging has nothing more to give."""
        search, state = self.search, self.search.state
        if state.best_plan is not None and state.consensus is not None and state.has_hedged:
            links = state.best_plan[self.first.links.ravel()]
            self.commit(links if links.any() else STARTS[0] * state.consensus, search.gap)
        if state.gap > search.gap:
            self._hedge()
        if state.gap > search.gap and state.consensus is not None:
            self.commit(STARTS[0] * state.consensus, search.gap)
        if state.gap > search.gap and any(hints(each)[2].any() for each in search.program.recourses):
            self._bound(self._best_multipliers, is_tight=True)
            search.report("bounding")

    def grow_from(self, links: np.ndarray) -> None:
        """Make whole plans of relaxed links."""
        for share in STARTS:
            if self.search.state.gap > self.search.gap:
                self.commit(share * links, self.search.gap)

    def commit(self, links: np.ndarray, gap: float) -> None:
        """Each bundle in turn adds what it lacks. Those that want most go first.

        The ranks try one bundle each. Only one may add at a time, since two would mend the same lack in two places.
        """
        search, columns, ranks = self.search, self.first.links.ravel(), self.search.team.size
        wishes = self._best_multipliers if search.state.multipliers is None else search.state.multipliers
        waiting = np.argsort(-wishes @ links, kind="stable").tolist() if len(wishes) == len(self.bundles) else []
        waiting = waiting or list(range(len(self.bundles)))
        while waiting:
            wave = sorted({at % ranks: at for at in reversed(waiting)}.values(), key=waiting.index)
            plans = self.bundles.call(Bundle.grow, dict.fromkeys(wave, (links, gap / 2)))
            plan = plans[0]
            links = np.maximum(plan[columns], 0.0)
            fitting = [at for at, own in zip(wave, plans, strict=True) if (own[columns] <= links + 1e-9).all()]
            waiting = [at for at in waiting if at not in fitting]
        keep(search, self.bundles.operate(plan, gap / 4))
        search.report("committing")

    def _hedge(self) -> None:
        search, state, probability = self.search, self.search.state, self.bundles.probability
        own = self._bound(0 * self._best_multipliers)
        mean = probability @ own
        least = np.maximum(0.03 * mean, 1e-3 * np.maximum(self.first.constraints.upper[self.first.links.ravel()], 1e-3))
        spread = np.maximum(probability @ np.abs(own - mean), least)
        rho = RHO_SHARE * np.maximum(self._prices, 0.01 * money_unit(self.first)) / spread
        if state.multipliers is None or state.consensus is None or state.multipliers.shape != own.shape:
            state.multipliers, state.consensus = rho * (own - mean), mean
        self.bundles.call_all(Bundle.add_proximal_term, rho, spread)
        search.team.each(_start, self.first.links.ravel(), probability, rho, state.multipliers, state.consensus)
        bounds, recent, step = [], [], 0.4
        for _ in range(MOST_ITERATIONS):
            answers = [answer for answer in search.team.each(_step) if answer]
            search.stop.check()
            solved = {bundle: result for answer in answers for bundle, result in answer[0].items()}
            state.multipliers = np.array([solved[bundle][1] for bundle in range(len(self.bundles))])
            state.consensus = np.maximum(answers[0][1], 0.0)
            recent.append(state.multipliers)
            if len(recent) == BOUND_EVERY:  # the multipliers swing, and their mean bounds better
                before = self._best_bound
                self._bound(self._best_multipliers + step * (np.mean(recent, axis=0) - self._best_multipliers))
                step *= 1.0 if self._best_bound > before else 0.3
                recent = []
            bounds.append(self._best_bound)
            search.report("hedging")
            gain = bounds[-1] - bounds[-1 - STALL_ITERATIONS] if len(bounds) > STALL_ITERATIONS else math.inf
            if gain < search.gap / 4 * abs(bounds[-1]) or state.gap <= search.gap:
                break
        state.has_hedged = True

    def _bound(self, multipliers: np.ndarray, is_tight: bool = False) -> np.ndarray:
        """Raise the bound if these multipliers can, and return each bundle's links."""
        probability = self.bundles.probability
        # A bundle that is paid more for a link than it costs would build all it may, and spoil the bound.
        gains, losses = np.maximum(multipliers, 0.0), np.clip(-multipliers, 0.0, self._prices)
        multipliers = gains * (probability @ losses) / np.maximum(probability @ gains, 1e-300) - losses
        multipliers = np.where(probability @ gains > 1e-9, multipliers, 0.0)
        multipliers -= probability @ multipliers
        arguments = {at: (own, is_tight) for at, own in enumerate(multipliers)}
        costs, links = zip(*self.bundles.call(Bundle.priced, arguments), strict=True)
        if (bound := float(probability @ costs)) > self._best_bound:
            self._best_multipliers, self._best_bound = multipliers, bound
            self.search.raise_bound(bound)
        return np.array(links)


def keep(search: Search, candidate: Candidate) -> None:
    """Take a plan with its schedule for every run."""
    if search.keep_if_best(candidate):
        search.incumbent = candidate


def _link_prices(first: FirstStage, stop: Stop) -> np.ndarray:
    """What a little of each link costs in the relaxed first stage."""
    limits, links = first.constraints, first.links.ravel()
    for share in (1e-5, 0.0):
        lower = limits.lower.copy()
        lower[links] = share * limits.upper[links]
        if relaxed := Relaxation(replace(limits, lower=lower), first.cost, money_unit(first)).solve(stop):
            return np.maximum(relaxed.reduced_costs[links], 0.0)
    return np.zeros(len(links))


def _start(
    team: Team, links: np.ndarray, probability: np.ndarray, rho: np.ndarray, multipliers: np.ndarray, mean: np.ndarray
) -> None:
    from stochplan.solve.sppy import start_hedging

    make = own_bundles(team).__getitem__
    team.memory["hedging"] = start_hedging(team.comm, make, links, probability, rho, multipliers, mean)


def _step(team: Team) -> tuple[dict[int, tuple[np.ndarray, np.ndarray]], np.ndarray] | None:
    own_bundles(team)
    hedging = team.memory["hedging"]
    return hedging.step() if hedging else None
