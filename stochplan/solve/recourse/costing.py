"""What operating a plan costs on a set of scenarios, and the cuts that this yields."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from stochplan.model.core.program import RISK_PREMIUM, FirstStage, Program, RiskAversion
from stochplan.parallel.workers import Workers
from stochplan.solve.futures.paths import future_probabilities
from stochplan.solve.partition.scenarios import Scenarios
from stochplan.solve.recourse.batches import Batches
from stochplan.solve.recourse.cuts import Cuts
from stochplan.solve.recourse.duals import DualPool, scaled_data
from stochplan.solve.recourse.passes import Passes, pays_to_presolve
from stochplan.solve.recourse.results import Pass, part_names
from stochplan.solve.recourse.solver import is_large

CAP_EXCESS = "cap_excess"
CAP_SEARCH_STEPS = 12
NUDGE = 1e-3
# A switch counts as on only where its rivals count as off, even within an LP's tolerance.
OFF, ON = 1e-6, 1 - 1e-9
MOST_DUAL_VALUES = 5_000_000


@dataclass(frozen=True)
class Operated:
    """The second stage of a plan."""

    parts: dict[str, float]
    """The expected costs, and what caps and risk aversion add to them."""
    results: Pass
    cuts: Cuts | None = None
    schedules: np.ndarray | None = None
    """Of the second stage's blocks, where it has any."""
    uncapped: np.ndarray | None = None
    """By slice: the mean of the capped quantity if there were no cap."""

    @property
    def cost(self) -> float:
        return sum(self.parts.values())


def nudged(first: FirstStage, links: np.ndarray) -> np.ndarray:
    """The links with each switch a little way towards its interior.

    Where a part of the second stage is off, its duals are arbitrary, and a cut made there promises far too much
    from switching it on. A little way inside they are those of a real change (Magnanti and Wong).
    """
    return np.where(np.isnan(first.interior), links, links + NUDGE * (first.interior - links))


def tail_shares(cost: np.ndarray, probability: np.ndarray, level: float) -> np.ndarray:
    """Weights whose product with `cost` is its CVaR: the probabilities in its worst `1 - level`, rescaled."""
    worst_first = np.argsort(-cost, kind="stable")
    shares = np.empty(len(cost))
    shares[worst_first] = np.diff(np.minimum(np.cumsum(probability[worst_first]), 1 - level), prepend=0.0)
    return shares / (1 - level)


def outcomes(program: Program, scenarios: Scenarios, risk: RiskAversion) -> np.ndarray:
    """The outcome that each slice and scenario belongs to."""
    if risk.over_futures:
        return np.array([[each.future] * len(scenarios) for each in program.slices])
    return np.tile(scenarios.cluster, (len(program.slices), 1))


def outcome_probabilities(program: Program, scenarios: Scenarios) -> np.ndarray:
    if program.risk.over_futures:
        return future_probabilities(program)
    return np.bincount(scenarios.cluster, scenarios.probability)


def expected_parts(program: Program, scenarios: Scenarios, results: Pass) -> dict[str, float]:
    weights = np.outer(program.weights, scenarios.probability)
    parts = dict(zip(part_names(program), np.einsum("sn,snp->p", weights, results.parts).tolist(), strict=True))
    caps = np.array([each.cap for each in program.slices])
    if np.isfinite(caps).any():
        excess = results.capped @ scenarios.probability - caps
        parts[CAP_EXCESS] = float(program.weights @ (excess * (excess > 1e-9 * (1 + caps))) * program.excess_price)
    if program.risk.weight:
        tail = _tail_weights(program, scenarios, results.cost)
        parts[RISK_PREMIUM] = program.risk.weight * float(((tail - weights) * results.cost).sum())
    return parts


def _tail_weights(program: Program, scenarios: Scenarios, cost: np.ndarray) -> np.ndarray:
    weights = np.outer(program.weights, scenarios.probability)
    outcome, probability = (outcomes(program, scenarios, program.risk), outcome_probabilities(program, scenarios))
    by_outcome = np.bincount(outcome.ravel(), (weights * cost).ravel()) / probability
    return weights * (tail_shares(by_outcome, probability, program.risk.level) / probability)[outcome]


def cuts_from(
    program: Program,
    scenarios: Scenarios,
    group: np.ndarray,
    cost: np.ndarray,
    intercepts: np.ndarray,
    gradient: np.ndarray,
) -> Cuts:
    """A cut for each group in each slice, from one for each scenario. `cost` says which are in the CVaR's tail."""
    by_group = sparse.csr_array((scenarios.probability, (group, np.arange(len(group)))))
    constant = program.weights[:, None] * (intercepts @ by_group.T)
    slopes = [_at_node(program, at, weight * (by_group @ gradient[at])) for at, weight in enumerate(program.weights)]
    cuts = Cuts(np.arange(constant.size), constant.ravel(), np.vstack(slopes))
    if not program.risk.weight:
        return cuts
    tail = _tail_weights(program, scenarios, cost)
    slope = sum(_at_node(program, at, tail[at, None] @ gradient[at]) for at in range(len(tail)))
    return cuts + Cuts(np.array([len(cuts)]), np.array([(tail * intercepts).sum()]), np.asarray(slope))


def _intercepts(
    program: Program, cost: np.ndarray, gradient: np.ndarray, points: np.ndarray, point: np.ndarray | None
) -> np.ndarray:
    chosen = slice(0, 1) if point is None else point
    return np.array(
        [cost[at] - (gradient[at] * points[chosen, each.node]).sum(axis=1) for at, each in enumerate(program.slices)]
    )


def _at_node(program: Program, at: int, slopes: np.ndarray) -> np.ndarray:
    """Slopes on one slice's links, as slopes on the links of all nodes."""
    whole = np.zeros((len(slopes), *program.first.links.shape))
    whole[:, program.slices[at].node] = slopes
    return whole.reshape(len(slopes), program.first.links.size)


class Costing:
    """`points` are plans' links, as points by nodes by links. `point_of_group` says where each group is operated."""

    def __init__(
        self,
        workers: Workers,
        program: Program,
        scenarios: Scenarios,
        sample_group: np.ndarray,
        tolerance: float,
        pool: DualPool | None = None,
    ) -> None:
        """`tolerance` is the share of the cost to which a cap's price is found, and that a new dual must add."""
        self.program, self.scenarios, self._tolerance = program, scenarios, tolerance
        self._workers, self._pool = workers, DualPool(program) if pool is None else pool
        self._batches = Batches(len(scenarios))
        self.set_groups(sample_group)

    def set_groups(self, sample_group: np.ndarray) -> None:
        self.group = sample_group[self.scenarios.sample]

    @cached_property
    def _passes(self) -> Passes:
        return Passes(self._workers, self.program, self.scenarios)

    @cached_property
    def _classes(self) -> list[np.ndarray]:
        return [self._pool.classes_of(self._data(at)) for at in range(len(self.program.slices))]

    def _data(self, at: int) -> np.ndarray:
        return scaled_data(self.program, self.scenarios.data, at)

    @property
    def seconds_per_scenario(self) -> list[float]:
        return self._passes.seconds_per_scenario

    @property
    def can_recall(self) -> bool:
        """Whether the pool has a dual for the prices of every scenario."""
        return all(self._pool.covers(classes) for classes in self._classes)

    @property
    def has_batches(self) -> bool:
        return self._batches.are_worth_it and is_large(self.program.recourse) and self._is_small and self.can_recall

    def solve_batch(self, points: np.ndarray, point_of_group: np.ndarray) -> None:
        """Pool the duals of the scenarios that are most due."""
        point, batch = point_of_group[self.group], self._batches.next()
        self._remember(self._passes.solve(points, point, with_duals=True, only=batch), points, point, batch)

    def operate(self, links: np.ndarray, detail: bool = False, needs_cuts: bool = True) -> Operated:
        """The second stage at these links, nodes by links. Cuts that are not needed are left out where that pays."""
        program = self.program
        presolve = not needs_cuts and pays_to_presolve(program)
        solve_at = partial(self._passes.solve, links[None], None, detail=detail, presolve=presolve)
        results, caps = (
            solve_at(with_duals=needs_cuts and self._is_small),
            np.array([each.cap for each in program.slices]),
        )
        self._remember(results, links[None], 0 * self.group)
        cuts, uncapped = self._cuts(results, links[None]), results.capped @ self.scenarios.probability
        if (uncapped > caps).any():
            cuts += self._meet_caps(results, links[None], caps, solve_at)
        parts = expected_parts(program, self.scenarios, results)
        return Operated(parts, results, None if presolve else cuts, uncapped=uncapped)

    def costs(self, links: np.ndarray) -> np.ndarray:
        """Slices by scenarios, without any cap."""
        return self._passes.solve(links[None], presolve=pays_to_presolve(self.program)).cost

    def explore(self, points: np.ndarray, point_of_group: np.ndarray) -> Cuts:
        """Cuts from solving each group of scenarios at a point of its own."""
        point = point_of_group[self.group]
        results = self._passes.solve(points, point, with_duals=self._is_small)
        self._remember(results, points, point)
        return self._cuts(results, points, point)

    def pool_duals(self, links: np.ndarray) -> None:
        """From next to these links. These scenarios are solved once, so they have no bases to lose by a presolve."""
        first = self.program.first
        # The tangents of a cone stay in a presolved problem, where their duals are arbitrary.
        presolve = pays_to_presolve(self.program) and not len(self.program.recourse.cones)
        is_whole = ~np.isnan(first.interior) & ((links < OFF) | (links > ON))
        point = np.where(is_whole & presolve, links.round(), nudged(first, links))[None]
        self._remember(self._passes.solve(point, presolve=presolve, with_duals=True), point, 0 * self.group)

    def recall(self, points: np.ndarray, point_of_group: np.ndarray) -> Cuts:
        """The same from the pool alone."""
        program, probability, groups = self.program, self.scenarios.probability, len(point_of_group)
        chosen, cost = self._recalled(points, point_of_group[self.group])

        def cuts_of(
            at: int, owner: np.ndarray, weight: np.ndarray, own_points: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            slopes = self._pool.slopes(chosen[at], self._data(at), owner, weight, len(own_points))
            value = np.bincount(owner, weight * cost[at], len(own_points))
            return value - (slopes * own_points[:, program.slices[at].node]).sum(axis=1), _at_node(program, at, slopes)

        by_slice = [
            cuts_of(at, self.group, weight * probability, points[point_of_group])
            for at, weight in enumerate(program.weights)
        ]
        constant, slope = (np.concatenate(each) for each in zip(*by_slice, strict=True))
        cuts = Cuts(np.arange(groups * len(by_slice)), constant, slope)
        if not program.risk.weight:
            return cuts
        tails = enumerate(_tail_weights(program, self.scenarios, cost))
        by_slice = [cuts_of(at, point_of_group[self.group], tail, points) for at, tail in tails]
        constant, slope = (np.concatenate(each).sum(axis=0, keepdims=True) for each in zip(*by_slice, strict=True))
        return cuts + Cuts(np.array([len(cuts)]), constant, slope)

    def recalled_costs(self, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pool's bound on each scenario's cost at these links, and its gradient in the data. Slices come first."""
        chosen, cost = self._recalled(links[None], 0 * self.group)
        gradients = []
        for own, each in zip(chosen, self.program.slices, strict=True):
            duals, dual = np.unique(own, return_inverse=True)
            gradients.append(self._pool.planes(duals, links[each.node])[dual, :-1] * each.scale)
        return cost, np.array(gradients)

    @property
    def _is_small(self) -> bool:
        return (
            len(self.scenarios) * len(self.program.slices) * len(self.program.recourse.input_datum) <= MOST_DUAL_VALUES
        )

    def _recalled(self, points: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shape = (len(self.program.slices), len(point))
        chosen, cost = np.zeros(shape, dtype=int), np.zeros(shape)
        for at, each in enumerate(self.program.slices):
            data = self._data(at)
            for number in np.unique(point).tolist():
                rows = np.flatnonzero(point == number)
                found = self._pool.best(self._classes[at][rows], data[rows], points[number, each.node])
                chosen[at, rows], cost[at, rows] = found
        return chosen, cost

    def _remember(self, results: Pass, points: np.ndarray, point: np.ndarray, only: np.ndarray | None = None) -> None:
        """Pool the duals of the scenarios whose cost the pool had missed, the worst last."""
        if results.duals.size:
            missed = results.cost - self._recalled(points, point)[1]
            is_solved = np.ones(len(point), dtype=bool) if only is None else only
            self._batches.note(is_solved, self.scenarios.probability * np.abs(missed).sum(axis=0))
            is_news = is_solved & (missed > self._tolerance * np.median(np.abs(results.cost[:, is_solved])))
            order = np.argsort(missed[is_news], kind="stable")
            self._pool.add(np.array(self._classes)[is_news][order], results.duals[is_news][order])
            results.duals = results.duals[:, :, :0].copy()

    def _cuts(self, results: Pass, points: np.ndarray, point: np.ndarray | None = None) -> Cuts:
        intercepts = _intercepts(self.program, results.cost, results.link_gradient, points, point)
        return cuts_from(self.program, self.scenarios, self.group, results.cost, intercepts, results.link_gradient)

    def _meet_caps(self, results: Pass, points: np.ndarray, caps: np.ndarray, solve_at: Callable[..., Pass]) -> Cuts:
        """Turn `results` into the cheapest operation within the caps, by searching for each cap's price.

        The operation is a mix of one dispatch above the cap and one below. Every price tried gives a cut.
        """
        program, probability = self.program, self.scenarios.probability
        below = Pass(*(each.copy() for each in results.arrays()))
        prices = np.where(results.capped @ probability > caps, program.excess_price, np.nan)
        cuts = Cuts.none(program.first.links.size)
        for step in range(CAP_SEARCH_STEPS):
            trial = solve_at(prices)
            priced = trial.cost + np.nan_to_num(prices)[:, None] * (
                trial.capped - np.nan_to_num(caps, posinf=0)[:, None]
            )
            intercepts = _intercepts(program, priced, trial.link_gradient, points, None) @ probability
            for at in np.flatnonzero(~np.isnan(prices)).tolist():
                weight, owner = program.weights[at], len(caps) * (int(self.group.max()) + 1) + at
                slope = _at_node(program, at, weight * probability[None] @ trial.link_gradient[at])
                cuts += Cuts(np.array([owner]), np.array([weight * intercepts[at]]), slope)
                is_above = trial.capped[at] @ probability > caps[at]
                for side in [results, below] if is_above and not step else [results if is_above else below]:
                    for target, values in zip(side.arrays(), trial.arrays(), strict=True):
                        target[at] = values[at]
                prices[at] = self._next_price(results, below, at, caps[at], float(priced[at] @ probability))
            if np.isnan(prices).all():
                break
        for at, (high, low) in enumerate(zip(results.capped @ probability, below.capped @ probability, strict=True)):
            if high > caps[at] >= low:
                for target, values in zip(results.arrays(), below.arrays(), strict=True):
                    target[at] += (high - caps[at]) / (high - low) * (values[at] - target[at])
        return cuts

    def _next_price(self, above: Pass, below: Pass, at: int, cap: float, lower_bound: float) -> float:
        """The price at which both dispatches cost the same, or NaN if their mix is good enough."""
        probability = self.scenarios.probability
        cost_above, cost_below = above.cost[at] @ probability, below.cost[at] @ probability
        high, low = above.capped[at] @ probability, below.capped[at] @ probability
        if low > cap:
            return np.nan
        price = (cost_below - cost_above) / (high - low)
        mixed = cost_above + price * (high - cap)
        return np.nan if mixed - lower_bound <= self._tolerance * abs(mixed) else float(max(price, 0.0))
