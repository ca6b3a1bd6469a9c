"""From schedules that nearly fit to schedules that do, with their exact cost, and then to fewer links.

Each resource has a range: its link, or the room that the linear rest shows. The blocks of a subproblem answer to
stiff augmented Lagrangian prices until all its uses are in range.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from stochplan.errors import NoFeasiblePlan
from stochplan.solve.lagrangian.hedging import TOLERANCE, Hedging
from stochplan.solve.lagrangian.penalty import Penalty
from stochplan.solve.lagrangian.room import Room
from stochplan.solve.master.first_stage import cheapest
from stochplan.solve.search import Candidate
from stochplan.solve.state import relative_gap

ROOM_EVERY, IDLE_SWEEPS = 2, 4
# The price of a unit of excess in typical prices, at first and in the end, and a factor on that for room.
FIRST_STIFFNESS, FULL_STIFFNESS, ROOM_STIFFNESS = 0.3, 0.7, 2.0
# The last resort: the stiffness rises by this factor in each sweep, until blocks go idle.
FORCING = 1.5 ** np.arange(40)
PATIENCE_PER_POLISH, SPARE_UNITS = 5, 3
LEAST_PATIENCE_SHARE = 0.25
NOISE_SHARE = 0.01
# Multipliers move by this share of their usual step. With whole steps the blocks overshoot, and never all fit at once.
DAMPING = 0.3
# A link is not worth a trial if its unit costs less than this share of what the gap lacks.
NOTABLE_SHARE = 0.02
# A trial that would end the search has so many times the usual patience more.
LONG_TRIAL = 4
LEAST_SPARE, SPENT_SHARE = 0.1, 0.8


class Repair:
    """Links are flat, and other arrays are subproblems by resources. The multipliers of hedging stay as they are."""

    def __init__(self, hedging: Hedging, plan: np.ndarray, sweeps: int) -> None:
        """`sweeps` is the patience for one set of links."""
        self._hedging, self._market, self._plan = hedging, hedging.market, plan
        self._links, self._room = hedging.first.links.ravel(), Room(hedging, plan)
        self._rho = (
            hedging.rho()[:, : hedging.width]
            * hedging.resources.size
            * np.where(hedging.is_limited, 1.0, ROOM_STIFFNESS * hedging.softness)
        )
        self._patient = list(np.geomspace(FIRST_STIFFNESS, FULL_STIFFNESS, sweeps))

    def within_plan(self) -> Candidate:
        for _ in self._fitting(self._plan[self._links], [*self._patient, *FULL_STIFFNESS * FORCING]):
            pass
        return self._polished(self._plan)

    def with_growth(self, links: np.ndarray) -> Candidate:
        """Links grow to what the blocks use, at once if that costs little, and else at the next low after a while."""
        hedging, patience, least = self._hedging, len(self._patient), np.inf
        enough = hedging.link_cost @ links + hedging.search.gap / 10 * abs(hedging.search.estimate(self._plan))
        for sweep, needed in enumerate(self._fitting(links, self._until_room_is_forced(enough))):
            if needed is None:
                continue
            cost = hedging.link_cost @ needed
            least, is_late = min(least, cost), sweep >= 2 * patience
            is_due = is_late or cost <= (least if sweep >= patience else enough)
            if is_due and (plan := self._least_plan(needed)) is not None:
                return self._polished(plan, may_resize=True)
            if is_late:
                break
        return self.within_plan()

    def _until_room_is_forced(self, enough: float) -> Iterator[float | np.ndarray]:
        """Stiffnesses. Patience saves links, so it ends early once those cost no more than is `enough`."""
        hedging, patience = self._hedging, len(self._patient)
        for sweep, stiffness in enumerate([*self._patient, *[FULL_STIFFNESS] * patience]):
            if sweep >= LEAST_PATIENCE_SHARE * patience and hedging.link_cost @ hedging.needed_links() <= enough:
                break
            yield stiffness
        yield from (FULL_STIFFNESS * np.where(hedging.is_limited, 1.0, each) for each in FORCING)

    def descending(self, best: Candidate, relaxed: np.ndarray) -> Iterator[Candidate]:
        """This plan and then better ones, with one link after another lowered towards a relaxed plan."""
        search, cost, is_open = self._hedging.search, self._hedging.link_cost, ~self._hedging.is_copied_link
        yield best
        if self._hedging.idle_cost(best) and (found := self._serving_idle(best)) and found.cost < best.cost:
            self._plan, best = found.plan, found
            yield best
        if not search.has_reached(search.gap) and (found := self._within_gap(best, relaxed[self._links])):
            yield (best := min(best, found, key=lambda each: each.cost))
        while not search.has_reached(search.gap):
            links, lacking = best.plan[self._links], best.cost - search.state.lower_bound - search.gap * abs(best.cost)
            spare = links - relaxed[self._links]
            less = np.maximum(np.floor(spare / 2), 1.0)
            if not (is_open := is_open & (spare > LEAST_SPARE) & (cost * less > NOTABLE_SHARE * lacking)).any():
                return
            link = int(np.argmax(np.where(is_open, cost * (spare + 0.5), -np.inf)))
            found = self._with_less(links, link, less[link], spare)
            is_open[link] = found is not None and best.cost - found.cost > NOTABLE_SHARE * lacking / 10
            if found and found.cost < best.cost:
                yield (best := found)

    def _within_gap(self, best: Candidate, relaxed: np.ndarray) -> Candidate | None:
        """One long trial of links that just meet the gap. What they have beyond the relaxed ones is spread evenly."""
        hedging, search, links = self._hedging, self._hedging.search, best.plan[self._links]
        cost, bound = hedging.link_cost, search.state.lower_bound
        is_free = ~hedging.is_copied_link & (links > 0) & (cost > 0)
        allowed = cost @ links - (best.cost - bound - search.gap * abs(bound))
        wanted = np.where(is_free, np.ceil(relaxed - LEAST_SPARE), links)
        if not cost @ wanted <= allowed < cost @ links:
            return None
        while (fits := is_free & (cost <= allowed - cost @ wanted)).any():
            wanted[np.argmin(np.where(fits, (wanted - relaxed + 0.5) * np.sqrt(cost), np.inf))] += 1
        for needed in self._fitting(wanted, [*self._patient, *[FULL_STIFFNESS] * (LONG_TRIAL * len(self._patient))]):
            if needed is not None and cost @ needed <= allowed and (plan := self._least_plan(needed)) is not None:
                return self._polished(plan, may_resize=True)
        self._market.restore(best.operated.schedules)
        return None

    def _serving_idle(self, best: Candidate) -> Candidate | None:
        """With whatever links the idle blocks ask for, closed ones too. The cuts may have missed that need."""
        hedging, market, room = self._hedging, self._market, self._room
        market.restore(best.operated.schedules)
        prices = room.prices_within(hedging.now.marginal[:, : hedging.width])
        high = np.maximum(np.minimum(hedging.capacities(best.plan[self._links]), room.high), market.use)
        for _ in range(IDLE_SWEEPS):
            market.sweep(
                Penalty(prices, np.minimum(room.low, market.use), high, self._walls(True)), 0 * prices, only_idle=True
            )
        plan = self._least_plan(hedging.needed_links(), may_open=True)
        return None if plan is None else hedging.costed(plan)[0]

    def _walls(self, may_grow: np.ndarray | bool) -> np.ndarray:
        """A rho that keeps uses in range. The first unit beyond a link that may grow costs what the link does."""
        hedging = self._hedging
        wall = 1e15 * max(np.abs(hedging.now.marginal).max(), self._rho.max())
        return np.where(hedging.is_limited & may_grow, 2 * hedging.capacities(hedging.link_cost), wall)

    def _with_less(self, links: np.ndarray, link: int, less: float, spare: np.ndarray) -> Candidate | None:
        """The tightest of much cheaper links get a unit more, to make up for it."""
        cost, wanted = self._hedging.link_cost, links - less * (np.arange(len(links)) == link)
        cheap = np.flatnonzero(~self._hedging.is_copied_link & (links > 0) & (cost > 0) & (cost < cost[link] / 2))
        cheap = cheap[np.argsort(spare[cheap], kind="stable")]
        wanted[cheap[np.cumsum(cost[cheap]) < SPENT_SHARE * cost[link]]] += 1
        for needed in self._fitting(wanted, self._patient):
            saves = needed is not None and cost @ (links - needed) > cost[link] / 10
            if saves and needed is not None and (plan := self._least_plan(needed)) is not None:
                return self._polished(plan, may_resize=True)
        return None

    def _fitting(self, links: np.ndarray, stiffnesses: Iterable[float | np.ndarray]) -> Iterator[np.ndarray | None]:
        """Sweep until all fits. Before each sweep, yield the links that are needed, or None if room is lacking."""
        hedging, market, room, step = self._hedging, self._market, self._room, self._hedging.resources.step
        prices, above = hedging.now.marginal[:, : hedging.width], hedging.now.capacity
        below, capacities = 0 * above, hedging.capacities(links)
        for sweep, stiffness in enumerate(stiffnesses, 1):
            if sweep % ROOM_EVERY == 0:
                room.update(self._lacks_room())
            lacks_room, high = self._lacks_room(), np.minimum(capacities, room.high)
            yield None if lacks_room.any() else hedging.needed_links()
            if not (is_open := lacks_room | (market.use > high + TOLERANCE).any(axis=1)).any():
                return
            rho = np.maximum(stiffness * self._rho, 1e-100)
            market.sweep(Penalty(prices, room.low + below / rho, high - above / rho, rho), NOISE_SHARE * rho, is_open)
            # A small excess counts as half a step, since it has to go just the same.
            excesses = (
                np.where(each > TOLERANCE, np.maximum(each, step / 2), each.clip(-1e9))
                for each in (market.use - high, room.low - market.use)
            )
            above, below = (
                np.maximum(price + DAMPING * is_open[:, None] * rho * excess, 0.0)
                for price, excess in zip((above, below), excesses, strict=True)
            )

    def _lacks_room(self) -> np.ndarray:
        use, room = self._market.use, self._room
        return np.asarray(((use > room.high + TOLERANCE) | (use < room.low - TOLERANCE)).any(axis=1))

    def _least_plan(self, needed: np.ndarray, may_open: bool = False) -> np.ndarray | None:
        """The cheapest plan with these limits, with the links of the linear rest and what is closed kept."""
        first, links, is_kept = self._hedging.first, self._links, self._hedging.is_copied_link
        lower = first.constraints.lower.copy()
        upper = first.constraints.upper.copy() if may_open else self._hedging.pattern(self._plan)[1]
        lower[links] = np.where(is_kept, self._plan[links], np.maximum(needed, lower[links]))
        upper[links[is_kept]] = self._plan[links[is_kept]]
        try:
            return None if (lower > upper + 1e-9).any() else cheapest(first, self._hedging.search.stop, lower, upper)
        except NoFeasiblePlan:
            return None

    def _polished(self, plan: np.ndarray, may_resize: bool = False) -> Candidate:
        """Fill the room that is left at the true prices, if that turns out to save anything."""
        hedging, market, room = self._hedging, self._market, self._room
        before, marginal = hedging.costed(plan)
        prices = room.prices_within(marginal)
        saving = (np.abs(prices) * market.use).sum()
        if saving <= hedging.search.gap / 20 * abs(before.cost):
            return before
        links, everywhere = plan[self._links], np.ones(market.count, dtype=bool)
        can_grow = (links > 0) & (links + SPARE_UNITS <= hedging.first.constraints.upper[self._links]) & may_resize
        walls = self._walls(hedging.capacities(can_grow) == 1)
        for _ in range(len(self._patient) // PATIENCE_PER_POLISH + 1):
            room.update(everywhere, prices)
            high = np.minimum(hedging.capacities(np.maximum(links, hedging.peaks())), room.high)
            market.sweep(
                Penalty(prices, np.minimum(room.low, market.use), np.maximum(high, market.use), walls), 1e-5 * self._rho
            )
        room.update(everywhere)
        found = [before, self._costed(plan, may_resize)]
        # Answers to prices come in whole steps, and so leave the last fraction of room unused.
        is_open = relative_gap(found[-1].cost, hedging.search.state.lower_bound) > hedging.search.gap
        if is_open and market.blocks.is_divisible:
            start = min(found[::-1], key=lambda each: hedging.first.cost @ each.plan)
            market.restore(start.operated.schedules)
            found += [self._costed(start.plan, may_resize)] if hedging.fill(start.plan, can_grow) else []
        best = min(found, key=lambda each: each.cost)
        market.restore(best.operated.schedules)
        return best

    def _costed(self, plan: np.ndarray, may_resize: bool) -> Candidate:
        least = self._least_plan(self._hedging.needed_links()) if may_resize else None
        return self._hedging.costed(plan if least is None else least)[0]
