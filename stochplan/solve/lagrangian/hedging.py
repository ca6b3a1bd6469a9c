"""Progressive hedging by prices: one augmented Lagrangian for the links and for all that the blocks share.

A step lets the blocks answer, solves the linear rest of each subproblem with a proximal term on its copies, moves
the consensus, and updates the multipliers. That is the alternating direction method of multipliers, with schedules
that are whole throughout. Any mean of the multipliers gives a Lagrangian cut on each subproblem's cost.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochplan.model.core.program import NONE
from stochplan.solve.lagrangian.consensus import consensus
from stochplan.solve.lagrangian.market import Market
from stochplan.solve.lagrangian.penalty import Penalty
from stochplan.solve.lagrangian.subproblem import Pull, Reply, quantity_sizes
from stochplan.solve.master.first_stage import money_unit
from stochplan.solve.master.problems import Bounds
from stochplan.solve.partition.scenarios import every_sample
from stochplan.solve.recourse.costing import cuts_from
from stochplan.solve.search import Candidate, Search

NOISE_SHARE = 0.1
MOST_REMEMBERED = 40
PROBING_STIFFNESS, CLOSING_FACTOR = 10.0, 10.0
# Rho of a limited resource and of a copied link, in typical prices over sizes.
LIMIT_RHO, LINK_RHO = 4.0, 2.0
RISE, FALL, MOST_BOOST = 1.4, 0.7, 100.0
NOTABLE_STEP_SHARE, NOTABLE_RANGE_SHARE = 0.4, 0.003
LEAST_PRICE_SHARE, LEAST_WORTH_SHARE = 1e-7, 0.01
TOLERANCE = 1e-7


class Multipliers(NamedTuple):
    """Each subproblem's linear rest costs at least `constant + marginal @ quantities`."""

    capacity: np.ndarray
    """Subproblems by resources: the price of each that a link limits."""
    marginal: np.ndarray
    constant: np.ndarray


class Hedging:
    """Arrays are subproblems by resources or by quantities, as in `Market`."""

    def __init__(self, search: Search, plan: np.ndarray, is_fixed: bool = False) -> None:
        self.search, self.first, self.plan = search, search.first, plan
        self.market = market = Market(search.workers, search.program)
        program, self.resources = search.program, market.blocks.resources
        self.width, links = len(self.resources.link), self.first.links.shape[1]
        self._period = np.repeat([each.node for each in program.slices], len(program.data))
        self.is_limited = market.is_used & (self.resources.link != NONE)
        self.is_soft = market.is_copied & np.append(self.resources.weight > 0, np.ones(links, dtype=bool))
        self.link = (self._period[:, None] * links + self.resources.link)[self.is_limited]
        """The flat link of each limited resource."""
        self._copied = self._period[:, None] * links + np.arange(links)
        self.is_copied_link = np.tile(market.is_copied[0, self.width :], len(self.first.links))
        self._size = quantity_sizes(program)
        self.link_size = np.tile(self._size[self.width :], len(self.first.links))
        self.link_size[self.link] = np.broadcast_to(self.resources.size, self.is_limited.shape)[self.is_limited]
        self._rows = np.maximum(self.by_link(np.ones(self.is_limited.shape)), 1.0)
        self._share = np.repeat([each.probability for each in program.slices], len(program.data)) / len(program.data)
        limits = self.first.constraints
        self.link_cost = self._link_costs((limits.lower, limits.upper))
        worth = self.link_cost * self.link_size * self.is_copied_link
        least = LEAST_WORTH_SHARE * max(worth.max(initial=0.0), money_unit(self.first)) / self.link_size
        self._link_price = np.maximum(self.link_cost, least)[self._copied] * self._share[:, None]
        self._movable: tuple[Bounds | None, np.ndarray] = (None, np.zeros(self._copied.shape, dtype=bool))
        reply = self._first_reply(is_fixed)
        capacity = np.zeros(self.is_limited.shape)
        capacity[self.is_limited] = (self.link_cost / self._rows)[self.link]
        self.copy, self.now = reply.copy, Multipliers(capacity, reply.marginal, reply.constant)
        self._least_price = LEAST_PRICE_SHARE * max(np.abs(reply.marginal[:, : self.width]).max(), 1.0)
        self.can_want_more = (reply.marginal[:, : self.width] < 0).any(axis=1)
        """By subproblem: whether its linear rest was ever seen to gain from more use."""
        if not is_fixed:
            self.plan = self._consensus(
                (limits.lower, limits.upper),
                0 * capacity[self.is_limited],
                0 * capacity[self.is_limited],
                reply,
                self.rho()[:, self.width :],
            )[0]
        self._boost, self._sign = np.ones(self.is_soft.shape), np.zeros(self.is_soft.shape)
        self._recent: list[Multipliers] = []
        self.softness = 1.0
        """A factor on the rho of the resources that no link limits."""

    def pattern(self, plan: np.ndarray) -> Bounds:
        """Bounds that keep a plan's yes-or-no decisions that cost something."""
        limits = self.first.constraints
        is_coarse = limits.integer & (limits.upper <= 1) & (self.first.cost != 0)
        return np.where(is_coarse, plan, limits.lower), np.where(is_coarse, plan, limits.upper)

    def by_link(self, values: np.ndarray) -> np.ndarray:
        """The sum over the resources that each link limits."""
        return np.bincount(self.link, values[self.is_limited], self.first.links.size)

    def quantities(self, plan: np.ndarray, use: np.ndarray) -> np.ndarray:
        return np.hstack([use, plan[self.first.links[self._period]]])

    def capacities(self, links: np.ndarray) -> np.ndarray:
        """The limit on each resource, from flat links."""
        limits = np.full(self.is_limited.shape, np.inf)
        limits[self.is_limited] = links[self.link]
        return limits

    def exact(self, plan: np.ndarray, use: np.ndarray) -> Reply:
        centre = self.quantities(plan, use)
        return self.market.solve(Pull(centre, 0 * centre, 0 * centre, np.full(centre.shape, np.inf)))

    def costed(self, plan: np.ndarray) -> tuple[Candidate, np.ndarray]:
        """A plan with the present schedules, of which any that do not fit go idle, and the marginal costs there."""
        self.market.shed(np.minimum(self.capacities(plan[self.first.links.ravel()]), self.resources.most) + TOLERANCE)
        marginal = self.exact(plan, self.market.use).marginal[:, : self.width]
        operated = self.market.operated()
        return Candidate(plan, float(self.first.cost @ plan) + operated.cost, operated), marginal

    def step(self, bounds: Bounds | None, stiffness: float) -> None:
        """One iteration, with the plan within any bounds. A higher `stiffness` moves prices faster and use slower."""
        market, now, width, links = self.market, self.now, self.width, self.first.links.ravel()
        rho = stiffness * self.rho() * self._boost
        own, is_soft = rho[:, :width], self.is_soft[:, :width]
        own[is_soft] *= self.softness
        # A limit's price is `max(capacity + rho (use - link), 0)`, and a copy's `marginal + rho (use - copy)`.
        high = self.capacities(self.plan[links]) - now.capacity / np.maximum(own, 1e-300)
        low, high = (np.where(is_soft, self.copy[:, :width], each) for each in (-np.inf, high))
        market.sweep(Penalty(now.marginal[:, :width], low, high, own), NOISE_SHARE * own)
        is_pulled = self.is_soft & np.hstack([is_soft, self._can_move(bounds)])
        centre = self.quantities(self.plan, market.use)
        reply = market.solve(Pull(centre, now.marginal, now.marginal, np.where(is_pulled, rho, np.inf)))
        wanted = (market.use + now.capacity / np.maximum(own, 1e-300))[self.is_limited]
        slope, capacity = own[self.is_limited], np.zeros(own.shape)
        if bounds:
            self.plan, paid = self._consensus(bounds, wanted, slope, reply, rho[:, width:] * is_pulled[:, width:])
        capacity[self.is_limited] = slope * np.maximum(wanted - self.plan[links][self.link], 0.0)
        if bounds:  # secants leave a link's prices a little off its cost, which a bound would multiply by its range
            capacity[self.is_limited] *= (np.maximum(paid, 0.0) / np.maximum(self.by_link(capacity), 1e-300))[
                self.link
            ].clip(0, 2)
        moved = reply.marginal - now.marginal
        moved[:, :width] += capacity - now.capacity
        self._adapt(moved / np.maximum(rho, 1e-300) * (rho > 0))
        self.copy, self.now = reply.copy, Multipliers(capacity, reply.marginal, reply.constant)
        self.can_want_more |= (reply.marginal[:, :width] < -self._least_price).any(axis=1)
        self._recent.append(self.now)

    def extrapolate(self, steps: int) -> None:
        """Move the limits' prices on as they have moved over so many steps (heavy ball), and keep each link's sum.

        Prices gather on the hours and scenarios that bind only by a fraction of a block in each step.
        """
        capacities = np.array([each.capacity for each in self._recent[-2 * steps :]])
        drift = capacities[steps:].mean(axis=0) - capacities[:steps].mean(axis=0)
        moved = np.maximum(self.now.capacity + drift, 0.0)
        moved[self.is_limited] *= (self.by_link(self.now.capacity) / np.maximum(self.by_link(moved), 1e-300))[self.link]
        self.now = self.now._replace(capacity=moved)

    def _adapt(self, residual: np.ndarray) -> None:
        """Raise rho where a residual keeps its sign, and let it fall back elsewhere."""
        least = np.append(NOTABLE_STEP_SHARE * self.resources.step, NOTABLE_RANGE_SHARE * self._size[self.width :])
        sign = np.sign(residual) * (np.abs(residual) > least)
        self._boost = np.clip(self._boost * np.where(sign * self._sign > 0, RISE, FALL), 1.0, MOST_BOOST)
        self._sign = sign

    def rho(self) -> np.ndarray:
        """Each quantity's typical price over its size, so that neither units nor the size of the problem matter."""
        use, weight, now = self.market.use, self.resources.weight, self.now
        is_soft, paid = self.is_soft[:, : self.width], self.by_link(now.capacity)
        # A link's cost falls on the few hours in which it binds.
        binding = np.where(paid > 0, paid**2 / np.maximum(self.by_link(now.capacity**2), 1e-300), self._rows)
        by_link = np.maximum(np.maximum(paid, self.link_cost) / (binding * self._rows) ** 0.5, self._least_price)
        per_weight = now.marginal[:, : self.width] / np.maximum(weight, 1e-300) * is_soft
        amounts = np.maximum(use * weight, 1e-9) * is_soft
        usual = (per_weight * amounts).sum(axis=1, keepdims=True) / np.maximum(amounts.sum(axis=1, keepdims=True), 1e-9)
        spent = (np.abs(per_weight - usual) * amounts).sum() + (np.maximum(paid, self.link_cost) * self.peaks()).sum()
        total = max(amounts.sum(), 1.0)
        rho = np.zeros(self.is_soft.shape)
        rho[:, : self.width] = max(spent / total, self._least_price) * weight * is_soft
        rho[:, : self.width][self.is_limited] = LIMIT_RHO * by_link[self.link]
        rho[:, self.width :] = LINK_RHO * self._link_price
        return np.asarray(rho / self._size)

    def cut(self, last: int) -> None:
        """Pool the cuts of the mean of the last multipliers."""
        self._recent = self._recent[-MOST_REMEMBERED:]
        means = (np.mean(each, axis=0) for each in zip(*self._recent[-last:], strict=True))
        self._pool(Multipliers(*means), self.plan)

    def probe(self, plan: np.ndarray) -> None:
        """Pool cuts that show where another plan plainly fails: in the linear rest, or at a closed link."""
        rho = np.where(self.is_soft & (np.arange(len(self._size)) < self.width), PROBING_STIFFNESS * self.rho(), np.inf)
        reply = self.market.solve(
            Pull(self.quantities(plan, self.market.use), self.now.marginal, self.now.marginal, rho)
        )
        self._pool(Multipliers(self.capacity_prices(self.pattern(plan)), reply.marginal, reply.constant), plan)

    def fill(self, plan: np.ndarray, can_grow: np.ndarray) -> bool:
        """Make the best of what is divisible in the schedules, and pool the cut at its prices. False on failure.

        The blocks may take more of the links that `can_grow`, at their cost.
        """
        rents = self.capacities(np.where(can_grow, self.link_cost, np.inf))
        if reply := self.market.fill(self.quantities(plan, self.market.use), rents):
            self._pool(Multipliers(self.capacity_prices(self.pattern(plan)), reply.marginal, reply.constant), plan)
        return reply is not None

    def capacity_prices(self, pattern: Bounds) -> np.ndarray:
        """The present ones, adapted to a pattern. A link that it closes costs as much as going idle."""
        capacity, dearest = self.now.capacity.copy(), np.abs(self.now.marginal[:, : self.width]).max(axis=1)
        paid, cost = self.by_link(capacity), self._link_costs(pattern)
        # Relaxed prices include a share of what the pattern costs, which would make spare capacity seem to pay for it.
        # And those of a link that was closed before are far too high.
        was_closed = self.plan[self.first.links.ravel()] < 1e-6
        is_scaled = (paid > cost) & ((paid < 2 * self.link_cost) | was_closed)
        capacity[self.is_limited] *= np.where(is_scaled, cost / np.maximum(paid, 1e-300), 1.0)[self.link]
        is_closed = self.capacities(self._towards(pattern, 0.01 * self.link_size)[0]) < 1e-6
        return np.where(is_closed, CLOSING_FACTOR * dearest[:, None], capacity)

    def enter(self, pattern: Bounds) -> None:
        """Before steps within another pattern."""
        self.now = self.now._replace(capacity=self.capacity_prices(pattern))

    def _pool(self, multipliers: Multipliers, plan: np.ndarray) -> None:
        search, program, (capacity, marginal, constant) = self.search, self.search.program, multipliers
        constant = constant + self.market.least_costs(capacity + marginal[:, : self.width])
        slope = marginal[:, self.width :].copy()
        np.subtract.at(slope, (np.nonzero(self.is_limited)[0], self.link % slope.shape[1]), capacity[self.is_limited])
        shape, at_plan = (len(program.slices), len(program.data)), plan[self.first.links[self._period]]
        per_sample = shape[1] / np.maximum(program.weights, 1e-300)[:, None]
        cost, intercepts = (
            each.reshape(shape) * per_sample for each in (constant + (slope * at_plan).sum(axis=1), constant)
        )
        gradient = slope.reshape(*shape, -1) * per_sample[:, :, None]
        search.learn(cuts_from(program, every_sample(program), search.state.sample_group, cost, intercepts, gradient))

    def idle_cost(self, candidate: Candidate) -> float:
        """What the resources at fixed prices cost, which only idle blocks use."""
        blocks, fixed = self.market.blocks, self.now.marginal[:, : self.width] * (self.resources.weight == 0)
        slots = blocks.slots(np.arange(len(blocks.subproblem)))
        return float((fixed[blocks.subproblem[:, None], slots] * candidate.operated.schedules).sum())

    def peaks(self) -> np.ndarray:
        """The highest use that each link limits."""
        peaks = np.zeros(self.first.links.size)
        np.maximum.at(peaks, self.link, self.market.use[self.is_limited])
        return peaks

    def needed_links(self) -> np.ndarray:
        """The least whole number for each link that covers its peak."""
        return np.asarray(np.ceil(self.peaks() - TOLERANCE))

    def _consensus(
        self, bounds: Bounds, wanted: np.ndarray, slope: np.ndarray, reply: Reply, rho: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next plan, and what each link's limits must be paid in all."""
        count, width, where = self.first.links.size, self.width, self._copied.ravel()
        summing = sparse.csr_array((slope, (self.link, np.arange(len(slope)))), (count, len(slope)))
        stiffness = np.bincount(where, rho.ravel(), count)[:, None]
        at_zero = np.bincount(where, (rho * reply.copy[:, width:] - reply.marginal[:, width:]).ravel(), count)[:, None]

        def worth(points: np.ndarray) -> np.ndarray:
            return np.asarray(
                summing @ np.maximum(wanted[:, None] - points[self.link], 0.0) + at_zero - stiffness * points
            )

        links = self.first.links.ravel()
        plan, prices = consensus(self.first, bounds, self.plan[links], self.link_size, worth)
        return plan, prices - (at_zero - stiffness * plan[links][:, None])[:, 0]

    def _first_reply(self, is_fixed: bool) -> Reply:
        """With no use, and with the links that each subproblem would buy. At a poor plan, prices would be far off."""
        centre = self.quantities(self.plan, 0 * self.market.use)
        paid, rho = np.zeros(centre.shape), np.full(centre.shape, np.inf)
        paid[:, self.width :] = -self.link_cost[self._copied] * self._share[:, None]
        rho[:, self.width :] = np.inf if is_fixed else 0.0
        return self.market.solve(Pull(centre, paid, paid, rho))

    def _can_move(self, bounds: Bounds | None) -> np.ndarray:
        """Subproblems by links: whether the first stage leaves any choice within these bounds."""
        if bounds is None:
            return np.zeros(self._copied.shape, dtype=bool)
        if bounds is not self._movable[0]:
            now, step = self.plan[self.first.links.ravel()], 0.01 * self.link_size
            now = self._towards(bounds, now)[0]
            is_apart = self._towards(bounds, now + step)[0] - self._towards(bounds, now - step)[0] > 1e-9
            self._movable = (bounds, is_apart[self._copied])
        return self._movable[1]

    def _towards(self, bounds: Bounds, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest links that the first stage allows, and their prices."""
        plan, prices = consensus(
            self.first, bounds, links, self.link_size, lambda at: self._steep * np.sign(links[:, None] - at)
        )
        return plan[self.first.links.ravel()], prices

    @property
    def _steep(self) -> float:
        return float(1e3 * max(np.abs(self.first.cost).max(), 1.0))

    def _link_costs(self, bounds: Bounds) -> np.ndarray:
        """What a little of each link costs in the relaxed first stage, spread evenly over the periods."""
        prices = self._towards(bounds, self._towards(bounds, 0 * self.link_size)[0] + 1e-3 * self.link_size)[1]
        prices = np.where(prices < self._steep / 2, np.maximum(prices, 0.0), 0.0).reshape(self.first.links.shape)
        return np.tile(prices.mean(axis=0), len(prices))
