"""Progressive hedging across futures (Rockafellar and Wets), with an integer Lagrangian bound (Gade et al.).

1. Each future solves its own relaxation, as if it were certain.
2. Hedging moves the relaxed plans together at the nodes that futures share, and finds the prices that hold them there.
3. At those prices each future solves its integer master. The mean of their bounds is a bound.
4. Period by period, each node takes the best of its futures' choices, and they solve again with that fixed.

The first time, steps 3 and 4 only round, since the relaxation's bound often proves their plan.
A rough plan follows step 1, so that a run which is stopped before step 4 ends has one.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from stochplan.errors import NoFeasiblePlan
from stochplan.model.core.program import Program
from stochplan.parallel.workers import Workers
from stochplan.solve.futures.paths import Path, branches, future_probabilities, paths
from stochplan.solve.futures.subproblem import Choice, Steps, Subproblem, fixed
from stochplan.solve.master.first_stage import cheapest
from stochplan.solve.methods.bundles import link_ranges
from stochplan.solve.methods.hedging import balanced_rho, first_rho, in_order
from stochplan.solve.search import Search
from stochplan.solve.settings import Settings
from stochplan.solve.state import relative_gap

MOST_ITERATIONS, ITERATIONS_PER_BOUND = 60, 3
# Hedging has stalled if so many bounds gain less than this share of the gap.
STALL_BOUNDS, STALL_SHARE = 1, 0.1
# The share of the gap to which the futures are solved in each round.
GAP_SHARES = (0.2, 0.4, 0.2, 0.1)
MOST_OPTIONS = 5
# The rough plan is solved to so many gaps.
ROUGH_GAPS = 2.0


def can_hedge_futures(search: Search) -> bool:
    """A CVaR ranks all futures together, so it does not part by future."""
    is_separable = branches(search.program) and not search.program.risk.weight
    return search.settings.method == "ph" and is_separable and search.first.links.size > 0


def hedged_plans(search: Search, steps: Steps) -> Iterator[tuple[np.ndarray, float]]:
    """Integer plans that use only what is known, each with an estimate of its cost. The bound rises meanwhile."""
    hedging = _Hedging(search, steps)
    if math.isinf(search.state.best_cost) and (rough := hedging.follow_dearest()):
        yield rough
    hedging.relax()
    for number, share in enumerate(GAP_SHARES):
        hedging.rounding_only = number == 0
        proposals = hedging.propose(share)
        if not search.is_proven() and (agreed := hedging.agree(proposals, share)):
            yield agreed
        if search.is_proven():
            return
        if not hedging.rounding_only:
            hedging.move_multipliers(proposals)


class _Hedging:
    def __init__(self, search: Search, steps: Steps) -> None:
        self._search, program, state = search, search.program, search.state
        self._paths, self._probability = paths(program), future_probabilities(program)
        self._futures = list(range(len(self._paths)))
        first = Path.of(program, 0).program.first
        self._ranges, self._is_chosen = link_ranges(first), ~np.isin(first.links, first.implied)
        self._is_shared = np.bincount(self._paths.ravel())[self._paths] > 1
        self._rho = first_rho(first) * (self._is_shared[:, :, None] & self._is_chosen).reshape(len(self._paths), -1)
        if state.multipliers is None or state.multipliers.shape != self._rho.shape:
            state.multipliers, state.consensus = np.zeros(self._rho.shape), None
        self._least_cost, self._last_bound, self.rounding_only = math.inf, -math.inf, True
        arguments = (program, state.labels, search.settings, steps)
        search.workers.each(_start, *arguments, state.multipliers, state.consensus)
        alone = self._each(Subproblem.relax_alone, dict.fromkeys(self._futures, ()))
        self._cheapest_first = sorted(alone, key=lambda future: alone[future][0])
        bound, investment = self._mean(alone)
        self._gap = search.settings.target_gap(bound, investment)
        search.raise_bound(bound)
        search.report("foresight")

    def follow_dearest(self) -> tuple[np.ndarray, float] | None:
        """Each node builds what its dearest future would alone. So no future is solved twice."""
        chosen, costs = dict[int, Choice](), np.zeros(len(self._paths))
        for nodes in self._paths.T:
            dearest = {int(nodes[future]): future for future in self._cheapest_first}
            leaders = [future for node, future in dearest.items() if node not in chosen]
            solved = self._solve(chosen, np.zeros(self._rho.shape), ROUGH_GAPS, leaders)
            for future, choices, cost, _ in zip(leaders, *solved, strict=True):
                if choices is None:
                    return None
                chosen = dict(zip(self._paths[future].tolist(), choices, strict=True)) | chosen
                costs[nodes == nodes[future]] = cost
        return self._whole_plan(chosen, float(self._probability @ costs))

    def relax(self) -> None:
        search, state, bounds = self._search, self._search.state, list[float]()
        cost = state.lower_bound
        for iteration in range(1, MOST_ITERATIONS + 1):
            search.stop.check()
            links, state.multipliers, consensus = in_order(search.workers.each(_step, state.rho * self._rho))
            before, state.consensus = state.consensus, consensus
            open_gap = max(cost - state.lower_bound, self._gap * abs(cost) / 4)
            cost = float(self._mean(self._each(Subproblem.explore, dict.fromkeys(self._futures, (open_gap,)))))
            primal, dual = (
                self._distance(links - consensus),
                self._distance(0.0 if before is None else consensus - before),
            )
            figures = {"primal_residual": primal, "dual_residual": dual, "rho": state.rho}
            state.rho = state.rho if before is None else balanced_rho(state.rho, primal, dual)
            if iteration % ITERATIONS_PER_BOUND == 0:
                answers = self._each(Subproblem.relaxed_bound, dict(enumerate(zip(self._prices()))))
                figures["hedging_bound"] = float(self._mean(answers))
                search.raise_bound(figures["hedging_bound"])
                bounds.append(state.lower_bound)
            search.report("hedging", cost, **figures)
            is_stalled = (
                len(bounds) > STALL_BOUNDS
                and relative_gap(bounds[-1], bounds[-1 - STALL_BOUNDS]) < STALL_SHARE * self._gap
            )
            is_near = relative_gap(cost, figures.get("hedging_bound", -math.inf)) < self._gap / 4
            if is_near and (is_stalled or primal < 1e-6):
                return

    def propose(self, share: float) -> list[list[Choice] | None]:
        """Each future's own choices at the present multipliers."""
        proposals, costs, bounds = self._solve({}, self._prices(), share, self._futures)
        self._last_bound = float(self._probability @ bounds)
        self._costs = costs
        self._search.raise_bound(self._last_bound)
        self._search.report("futures", hedging_bound=self._last_bound)
        return proposals

    def agree(self, proposals: list[list[Choice] | None], share: float) -> tuple[np.ndarray, float] | None:
        """None if some future cannot go on from what the others propose."""
        search, chosen, proposals, costs = self._search, dict[int, Choice](), list(proposals), self._costs.copy()
        for period in range(self._paths.shape[1]):
            if any(each is None for each in proposals):
                return None
            own = {future: each[period] for future, each in enumerate(proposals) if each}
            later = self._prices() * (np.arange(self._paths.shape[1]) > period).repeat(self._is_chosen.shape[1])
            chosen |= self._best_options(period, own, chosen, later)
            moved = [
                future for future, choice in own.items() if not _is_same(choice, chosen[self._paths[future, period]])
            ]
            for future, again, cost, _ in zip(moved, *self._solve(chosen, later, share, moved), strict=True):
                proposals[future], costs[future] = again, cost
            search.report("agreeing", float(self._probability @ costs))
        self._least_cost = min(self._least_cost, cost := float(self._probability @ costs))
        return self._whole_plan(chosen, cost)

    def move_multipliers(self, proposals: list[list[Choice] | None]) -> None:
        """A subgradient step (Polyak) from the whole plans, which the relaxed prices do not hold together."""
        state = self._search.state
        if any(each is None for each in proposals) or not math.isfinite(self._least_cost):
            return
        links = np.zeros((len(proposals), *self._is_chosen.shape))
        links[:, self._is_chosen] = [np.concatenate([linked for _, linked in each]) for each in proposals if each]
        apart = self._centred(links.reshape(len(links), -1))
        if size := float(self._probability @ (self._rho * apart**2).sum(axis=1)):
            state.multipliers = self._prices() + self._rho * apart * (self._least_cost - self._last_bound) / size / 2

    def _whole_plan(self, chosen: dict[int, Choice], cost: float) -> tuple[np.ndarray, float] | None:
        first = self._search.first
        try:
            return cheapest(first, self._search.stop, *fixed(first, chosen)), cost
        except NoFeasiblePlan:
            return None

    def _best_options(
        self, period: int, own: dict[int, Choice], chosen: dict[int, Choice], prices: np.ndarray
    ) -> dict[int, Choice]:
        """By node: among the proposals nearest to the consensus, the one that costs its futures least."""
        nodes, options = self._paths[:, period], dict[int, list[Choice]]()
        assert self._search.state.consensus is not None
        shape, is_chosen = self._is_chosen.shape, self._is_chosen[period]
        consensus = self._search.state.consensus.reshape(-1, *shape)[:, period, is_chosen]
        ranges = self._ranges.reshape(shape)[period, is_chosen]
        for future in sorted(own, key=lambda each: np.abs((own[each][1] - consensus[each]) / ranges).sum()):
            known = options.setdefault(int(nodes[future]), [])
            if len(known) < MOST_OPTIONS and not any(_is_same(own[future], each) for each in known):
                known.append(own[future])
        trials = {
            future: (prices[future], [[*self._so_far(chosen, future), each] for each in options[nodes[future]]])
            for future in own
            if len(options[nodes[future]]) > 1
        }
        totals, scores = (
            {node: np.zeros(len(each)) for node, each in options.items()},
            self._each(Subproblem.score, trials),
        )
        for future in trials:
            totals[nodes[future]] += self._probability[future] * np.array(scores[future])
        return {node: each[int(totals[node].argmin())] for node, each in options.items()}

    def _solve(
        self, chosen: dict[int, Choice], prices: np.ndarray, share: float, futures: list[int]
    ) -> tuple[list[list[Choice] | None], np.ndarray, np.ndarray]:
        arguments = {
            future: (prices[future], self._so_far(chosen, future), share * self._gap, self.rounding_only)
            for future in futures
        }
        solved = self._each(Subproblem.solve_integer, arguments)
        proposals, costs, bounds = ([solved[future][part] for future in futures] for part in range(3))
        return proposals, np.array(costs), np.array(bounds)

    def _so_far(self, chosen: dict[int, Choice], future: int) -> list[Choice]:
        return [chosen[node] for node in self._paths[future].tolist() if node in chosen]

    def _each(self, method: Callable[..., Any], arguments: Mapping[int, tuple]) -> dict[int, Any]:
        """Call a method of these futures' subproblems, each on its own rank."""
        answers = self._search.workers.each(_call, method, arguments)
        return dict(sorted((item for answer in answers for item in answer.items()), key=lambda item: item[0]))

    def _mean(self, by_future: dict[int, Any]) -> Any:
        return self._probability @ np.array(list(by_future.values()))

    def _prices(self) -> np.ndarray:
        """The multipliers, made to cancel exactly at every node. Only then is the bound valid."""
        assert self._search.state.multipliers is not None
        return self._centred(self._search.state.multipliers)

    def _centred(self, values: np.ndarray) -> np.ndarray:
        """Futures by links, less the mean at each node."""
        by_node, shares = values.reshape(self._paths.size, -1), np.repeat(self._probability, self._paths.shape[1])
        totals = np.zeros((self._paths.max() + 1, by_node.shape[1]))
        np.add.at(totals, self._paths.ravel(), shares[:, None] * by_node)
        means = totals / np.bincount(self._paths.ravel(), shares)[:, None]
        return np.asarray(values - means[self._paths].reshape(values.shape)) * (self._rho > 0)

    def _distance(self, apart: np.ndarray | float) -> float:
        squares = (apart / self._ranges) ** 2 * (self._rho > 0)
        return math.sqrt(self._probability @ squares.mean(axis=1))


def _is_same(one: Choice, other: Choice) -> bool:
    return np.array_equal(one[0], other[0]) and np.allclose(one[1], other[1], rtol=0, atol=1e-5)


def _start(
    workers: Workers,
    program: Program,
    labels: np.ndarray,
    settings: Settings,
    steps: Steps,
    multipliers: np.ndarray,
    consensus: np.ndarray | None,
) -> None:
    from stochplan.solve.backends.sppy import start_hedging

    def make(future: int) -> Subproblem:
        return Subproblem(Path.of(program, future).program, labels, settings, steps, workers)

    hedged = np.array([Path.links_of(program, future) for future in range(len(paths(program)))])
    workers.forget("futures")
    hedging = start_hedging(workers.comm, make, paths(program), hedged, future_probabilities(program))
    workers.memory |= {"futures": hedging, "hedged links": hedged}
    if hedging:
        hedging.restore(multipliers, consensus)


def _step(workers: Workers, rho: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    hedging, hedged = workers.memory["futures"], workers.memory["hedged links"]
    if hedging is None:
        return {}
    hedging.set_rho(rho)
    return {future: (plan[hedged[future].ravel()], *rest) for future, (plan, *rest) in hedging.step().items()}


def _call(workers: Workers, method: Callable[..., Any], arguments: Mapping[int, tuple]) -> dict[int, Any]:
    hedging = workers.memory["futures"]
    own = hedging.subproblems if hedging else {}
    return {future: method(each, *arguments[future]) for future, each in own.items() if future in arguments}
