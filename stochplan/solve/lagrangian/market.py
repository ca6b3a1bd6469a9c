"""The subproblems, dealt out over the ranks, each with its blocks' schedules and its linear rest."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from stochplan.model.core.blocks import Blocks
from stochplan.model.core.program import NONE, Program
from stochplan.parallel.workers import Workers, in_dealt_order
from stochplan.solve.lagrangian.penalty import Penalty, gainful_moves
from stochplan.solve.lagrangian.subproblem import Pull, Reply, Subproblem
from stochplan.solve.partition.scenarios import every_sample
from stochplan.solve.recourse.costing import Operated, expected_parts
from stochplan.solve.recourse.results import Pass

BATCHES = 6
MOST_SLOTS_AT_ONCE = 150_000
NOISE_ROWS = 256
# Of many more blocks than this in a subproblem, a random share answers in each sweep. The prices see only sums.
MOST_ANSWERS, LEAST_SHARE = 3000, 0.3
# If all blocks could take more of what is limited, the LP that fills them would take twenty times as long.
MOST_TAKING_MORE = 60


class Market:
    """Rank 0's handle. Arrays are subproblems by resources, or by quantities: the resources and then the links."""

    def __init__(self, workers: Workers, program: Program) -> None:
        assert program.blocks
        self._workers, self._program, self.blocks = workers, program, program.blocks
        self.count, resources = len(program.slices) * len(program.data), program.blocks.resources
        self.is_used = np.zeros((self.count, len(resources.link)), dtype=bool)
        """Whether any block has a slot for it."""
        everything = np.arange(len(self.blocks.subproblem))
        self.is_used[self.blocks.subproblem[:, None], self.blocks.slots(everything)] = True
        links = np.isin(np.arange(program.first.links.shape[1]), program.recourse.input_link)
        self.is_copied = np.hstack([self.is_used & (resources.column != NONE), np.tile(links, (self.count, 1))])
        """Whether the linear rest has a copy of it."""
        workers.each(_open, program, self.is_copied)
        self.use = self._rows(_Desk.use)

    def sweep(
        self, penalty: Penalty, noise: np.ndarray, which: np.ndarray | None = None, only_idle: bool = False
    ) -> None:
        """Let the blocks answer in batches, at prices blurred by `noise`. `which` marks the subproblems."""
        which = np.ones(self.count, dtype=bool) if which is None else which
        self.use = self._rows(_Desk.sweep, penalty, noise, which, only_idle)

    def solve(self, pull: Pull, which: np.ndarray | None = None) -> Reply:
        replies = self._merged(_Desk.solve, pull, which)
        return Reply(*map(np.array, zip(*replies, strict=True)))

    def fill(self, quantities: np.ndarray, rents: np.ndarray) -> Reply | None:
        """Solve all that is divisible in the schedules together with the linear rest. None if that fails.

        `rents` are what it costs a block to take a limited resource that it does not hold.
        """
        replies = self._merged(_Desk.fill, quantities, rents)
        self.use = self._rows(_Desk.use)
        return None if None in replies else Reply(*map(np.array, zip(*replies, strict=True)))

    def least_costs(self, prices: np.ndarray) -> np.ndarray:
        """By subproblem: a lower bound on what its blocks pay."""
        return self._rows(_Desk.least_costs, prices)

    def operated(self) -> Operated:
        """The present schedules, with the last solutions of the linear rest."""
        program, parts = self._program, self._merged(_Desk.operated)
        shape = (len(program.slices), len(program.data))
        by_array = zip(*(each.results.arrays() for each in parts), strict=True)
        results = Pass(*(np.concatenate(each).reshape(*shape, *each[0].shape[2:]) for each in by_array))
        return Operated(expected_parts(program, every_sample(program), results), results, schedules=self.schedules())

    def schedules(self) -> np.ndarray:
        schedules = np.empty((len(self.blocks.subproblem), self.blocks.slots(np.zeros(0, dtype=int)).shape[1]))
        for own, values in self._workers.each(_call, _Desk.schedules, ()):
            schedules[own] = values
        return schedules

    def restore(self, schedules: np.ndarray | None) -> None:
        assert schedules is not None
        self.use = self._rows(_Desk.restore, schedules)

    def shed(self, most: np.ndarray) -> None:
        """Make blocks idle until no use is above these limits."""
        if (self.use > most).any():
            self.use = self._rows(_Desk.shed, most)

    def refine(self) -> bool:
        """Go on with more exact blocks. Says whether there are any."""
        if finer := self.blocks.refined():
            self.blocks = finer
            self._workers.each(_call, _Desk.refine, ())
        return finer is not None

    def _rows(self, method: Callable[..., Any], *arguments: Any) -> np.ndarray:
        return np.array(self._merged(method, *arguments))

    def _merged(self, method: Callable[..., Any], *arguments: Any) -> list[Any]:
        return in_dealt_order(self._workers.each(_call, method, arguments))


class _Desk:
    """One rank's share. Each subproblem draws its own random numbers, so results do not depend on the ranks."""

    def __init__(self, workers: Workers, program: Program, is_copied: np.ndarray) -> None:
        assert program.blocks
        self._workers, self._own = workers, np.arange(workers.rank, len(is_copied), workers.size)
        self._blocks: Blocks = program.blocks
        self._rests = [Subproblem(program, at, np.flatnonzero(is_copied[at])) for at in self._own.tolist()]
        self._random = [np.random.default_rng(at) for at in self._own]
        self._members = np.flatnonzero(np.isin(self._blocks.subproblem, self._own))
        self._place = np.searchsorted(self._own, self._blocks.subproblem[self._members])
        self._answering_share = np.maximum(MOST_ANSWERS / np.bincount(self._place)[self._place], LEAST_SHARE)
        self._width = len(self._blocks.resources.link)
        self._slots = self._blocks.slots(self._members) + (self._place * self._width).astype(np.int32)[:, None]
        self._schedules, self._turn = self._blocks.idle(self._members), 0
        self._noise = np.random.default_rng(0).uniform(-1, 1, (NOISE_ROWS, self._slots.shape[1]))

    def use(self) -> np.ndarray:
        use = np.bincount(self._slots.ravel(), self._schedules.ravel(), len(self._own) * self._width)
        return use.reshape(-1, self._width)

    def sweep(self, penalty: Penalty, noise: np.ndarray, which: np.ndarray, only_idle: bool) -> np.ndarray:
        own, use = Penalty(*(each[self._own].ravel() for each in penalty)), self.use().ravel()
        steps, noise = np.tile(self._blocks.resources.step, len(self._own)), noise[self._own].ravel()
        draws = np.empty((len(self._members), 4))
        for place, random in enumerate(self._random):
            draws[self._place == place] = random.random((np.count_nonzero(self._place == place), 4))
        order, self._turn = np.argsort(draws[:, 0], kind="stable"), self._turn + 1
        order = order[(which[self._own][self._place] & self._is_due(draws[:, 0] * BATCHES % 1, only_idle))[order]]
        for batch in np.split(order, np.searchsorted(draws[order, 0], np.arange(1, BATCHES) / BATCHES)):
            self._workers.check_stop()
            moves = []
            entering = own.change(use, steps) / steps
            for rows in self._chunks(batch):
                slots, now = self._slots[rows], self._schedules[rows]
                # A block sees the prices as they would be without it.
                prices, held = entering[slots], np.nonzero(now)
                prices[held] = own.at(slots[held]).change(use[slots[held]], -now[held]) / -now[held]
                prices += noise[slots] * self._noise[(draws[rows, 1] * NOISE_ROWS).astype(int)]
                wanted = self._blocks.answer(self._members[rows], prices, now, draws[rows, 2:], self._turn)
                at, slot = np.nonzero(wanted != now)
                moves.append((rows[at], slot, wanted[at, slot]))
            if moves:
                rows, slot, wanted = map(np.concatenate, zip(*moves, strict=True))
                resource, added = self._slots[rows, slot], wanted - self._schedules[rows, slot]
                kept = gainful_moves(own, use, rows, resource, added, len(draws))[rows]
                self._schedules[rows[kept], slot[kept]] = wanted[kept]
                use += np.bincount(resource[kept], added[kept], len(use))
        return self.use()

    def _is_due(self, draws: np.ndarray, only_idle: bool) -> np.ndarray:
        """Marks the blocks that answer: a random share of each subproblem's, and all that are idle."""
        is_due = draws < (0.0 if only_idle else self._answering_share)
        rest = np.flatnonzero(~is_due)
        is_due[rest] = (self._schedules[rest] == self._blocks.idle(self._members[rest])).all(axis=1)
        return np.asarray(is_due)

    def solve(self, pull: Pull, which: np.ndarray | None) -> list[Reply]:
        replies = []
        for at, rest in zip(self._own, self._rests, strict=True):
            self._workers.check_stop()
            own = Pull(*(each[at] for each in pull))
            replies.append(rest.solve(own) if which is None or which[at] else Reply(own.centre, own.up, np.zeros(())))
        return replies

    def fill(self, quantities: np.ndarray, rents: np.ndarray) -> list[Reply | None]:
        return [self._fill(place, quantities[at], rents[at]) for place, at in enumerate(self._own.tolist())]

    def _fill(self, place: int, quantities: np.ndarray, rents: np.ndarray) -> Reply | None:
        self._workers.check_stop()
        rows = np.flatnonzero(self._place == place)
        members, schedules, resources = self._members[rows], self._schedules[rows], self._slots[rows] % self._width
        may_take_more = np.arange(len(rows))[:, None] % (len(rows) // MOST_TAKING_MORE + 1) == 0
        free = self._blocks.divisible(members, schedules, np.where(may_take_more, rents[resources], np.inf))
        slots, count = free.slots, len(free.slots)
        entries = (np.ones(count), (resources.take(slots), np.arange(count)))
        uses = sparse.csr_array(entries, (len(quantities), len(free.cost)))
        fixed = quantities - uses[:, :count] @ schedules.take(slots)
        if (found := self._rests[place].fill(free, uses, fixed, self._workers.stop.seconds_left)) is None:
            return None
        point, reply = found
        schedules.put(slots, point[:count])
        self._schedules[rows] = self._blocks.cleaned(members, schedules)
        return reply

    def least_costs(self, prices: np.ndarray) -> np.ndarray:
        own, costs = prices[self._own].ravel(), np.zeros(len(self._members))
        for rows in self._chunks(np.arange(len(costs))):
            self._workers.check_stop()
            costs[rows] = self._blocks.least_costs(self._members[rows], own[self._slots[rows]], self._schedules[rows])
        return np.bincount(self._place, costs, len(self._own))

    def operated(self) -> list[Operated]:
        return [rest.operated() for rest in self._rests]

    def schedules(self) -> tuple[np.ndarray, np.ndarray]:
        return self._members, self._schedules

    def restore(self, schedules: np.ndarray) -> np.ndarray:
        self._schedules = schedules[self._members]
        return self.use()

    def shed(self, most: np.ndarray) -> np.ndarray:
        while (is_over := (self.use() > most[self._own]).ravel()).any():
            share = (is_over[self._slots] * self._schedules).sum(axis=1)
            rows = np.array([np.argmax(share * (self._place == at)) for at in np.unique(self._place[share > 0])])
            self._schedules[rows] = self._blocks.idle(self._members[rows])
        return self.use()

    def refine(self) -> None:
        self._blocks = self._blocks.refined() or self._blocks

    def _chunks(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        size = max(MOST_SLOTS_AT_ONCE // self._slots.shape[1], 1)
        return (rows[start : start + size] for start in range(0, len(rows), size))


def _open(workers: Workers, program: Program, is_copied: np.ndarray) -> None:
    workers.memory["market"] = _Desk(workers, program, is_copied)


def _call(workers: Workers, method: Callable[..., Any], arguments: tuple) -> Any:
    return method(workers.memory["market"], *arguments)
