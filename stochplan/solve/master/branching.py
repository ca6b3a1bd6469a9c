"""Branch and cut on the pooled master, in a tree that lasts from one solve to the next.

More cuts only raise a node's bound, so the leaves of one solve are the start of the next. But a tree that grew on few
cuts can be many times as large as a new one, so it is restarted when many leaves open again. The best leaves go to the
lanes in turns, and the lanes branch by pseudo-costs (Bénichou et al.).
"""

import heapq
import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from stochplan.model.core.program import FirstStage, Program
from stochplan.parallel.stop import Stop
from stochplan.parallel.workers import Workers
from stochplan.solve.backends.highs import SolverFailure
from stochplan.solve.master.nodes import Lane, Node, Orders, SummedMaster, Turn
from stochplan.solve.recourse.cuts import CostToGo, Cuts
from stochplan.solve.state import State

LANES, NODES_PER_LANE = 4, 6
# A node is solved to this share of the gap.
NODE_SHARE = 0.25
# A restart takes so many open leaves at first, and then so many times as many as the last one gave up.
RESTART_LEAVES, RESTART_GROWTH = 1500, 1.5


class CutSource(Protocol):
    """What a tree needs of the search that it serves."""

    program: Program
    first: FirstStage
    thetas: CostToGo
    workers: Workers
    stop: Stop
    state: State
    relaxed_plan: np.ndarray | None

    def recall(self, plans: np.ndarray) -> float:
        """Adds the cuts that known duals give at a plan, and returns by how much they raise its cost."""

    def estimate(self, plan: np.ndarray) -> float:
        """The least cost of a plan that the cuts allow."""


@dataclass(frozen=True)
class Branched:
    plans: list[np.ndarray]
    """The best first."""
    bound: float
    cutoff: float
    """The bound at which it is complete."""
    is_shrinking: bool
    """Whether fewer leaves are open than before."""

    @property
    def is_complete(self) -> bool:
        return self.bound >= self.cutoff


class Tree:
    def __init__(self, search: CutSource, most_reopened: float = RESTART_LEAVES) -> None:
        first, self.most_reopened = search.first, most_reopened
        self._master = master = SummedMaster(first, search.thetas, len(search.program.slices))
        self._leaves = [Node(-math.inf, master.limits.lower[master.integers], master.limits.upper[master.integers])]
        self._gains, self._branchings = np.zeros((2, 2, len(master.integers)))
        # A count settles many columns at once, so it looks dearer than one of them.
        per_count = 3 * (master.counts @ first.cost) / np.maximum(master.counts.sum(axis=1), 1)
        self._prices = np.abs(np.append(first.cost[first.constraints.integer], per_count)) + master.unit
        self._sent = 0

    @property
    def bound(self) -> float:
        return self._leaves[0].bound if self._leaves else math.inf

    def open_leaves(self, cutoff: float) -> int:
        return sum(node.bound < cutoff for node in self._leaves)

    def grow(self, search: CutSource, coarse: np.ndarray, gap: float, cutoff: float, most_nodes: int) -> Branched:
        """The pool adds its cuts at each whole plan."""
        is_branched = np.append(coarse[search.first.constraints.integer], self._master.counts @ ~coarse == 0)
        heap, closed, plans = self._leaves, list[Node](), list[tuple[float, np.ndarray]]()
        tip, solves, open_before = None, 0, self.open_leaves(cutoff)
        while (tip or (heap and heap[0].bound < cutoff)) and solves < most_nodes and not search.stop.is_due:
            # Until a plan cuts any nodes off, all but one plunge would be wasted.
            dealt = _dealt(heap, tip, cutoff, LANES if math.isfinite(cutoff) else 1)
            turns = self._take_turns(search, dealt, Orders(cutoff, NODE_SHARE * gap, is_branched, self._pseudo_costs()))
            solves += sum(turn.solves for turn in turns)
            for node in sorted(node for turn in turns for node in turn.whole):
                if node.bound >= cutoff or (plan := self._confirmed_plan(search, node, is_branched, gap)) is None:
                    heapq.heappush(heap, replace(node, solution=None))
                else:
                    closed.append(node)
                    plans.append((cost := search.estimate(plan), plan))
                    cutoff = min(cutoff, max(cost - gap * abs(cost), node.bound))
            tip = _collect(heap, turns, cutoff)
        waiting = [*heap, tip] if tip else heap
        self._leaves = sorted(replace(node, solution=None) for node in waiting + closed)
        cutoff = min(self.bound, cutoff) if all(node.bound >= cutoff for node in waiting) else cutoff
        best_first = [plan for _, plan in sorted(plans, key=lambda each: each[0])]
        return Branched(best_first, self.bound, cutoff, self.open_leaves(cutoff) < open_before)

    def _pseudo_costs(self) -> np.ndarray:
        return np.where(self._branchings > 0, self._gains / np.maximum(self._branchings, 1), self._prices)

    def _take_turns(self, search: CutSource, dealt: list[list[Node]], orders: Orders) -> list[Turn]:
        if search.workers.memory.get("lanes", [None])[0] is not self._master:  # the ranks hold one tree's at a time
            search.workers.each(_open, self._master)
            self._sent = 0
        news, self._sent = search.state.cuts[self._sent :], len(search.state.cuts)
        start = search.first.constraints.lower if search.relaxed_plan is None else search.relaxed_plan
        answers = search.workers.each(_take_own_turns, news, start, dealt, orders)
        if None in answers:
            raise SolverFailure("HiGHS failed on a node")
        by_lane = {lane: turn for answer in answers if answer for lane, turn in answer.items()}
        turns = [by_lane[lane] for lane in sorted(by_lane)]
        self._gains += sum(turn.gains for turn in turns)
        self._branchings += sum(turn.branchings for turn in turns)
        return turns

    def _confirmed_plan(self, search: CutSource, node: Node, is_branched: np.ndarray, gap: float) -> np.ndarray | None:
        """That of a whole node, unless the pool shows that the cuts have misjudged it."""
        assert node.solution is not None
        solution, whole = node.solution.copy(), self._master.integers[is_branched]
        solution[whole] = np.round(solution[whole])
        plan = self._master.plan(solution)
        return None if search.recall(plan) > gap * abs(node.bound) else plan


def _dealt(heap: list[Node], tip: Node | None, cutoff: float, lanes: int) -> list[list[Node]]:
    """The best leaves, by lane. The first lane goes on with its plunge."""
    nodes = [tip] if tip else []
    while heap and heap[0].bound < cutoff and len(nodes) < lanes * NODES_PER_LANE:
        nodes.append(heapq.heappop(heap))
    return [nodes[lane::lanes] for lane in range(min(lanes, len(nodes)))]


def _collect(heap: list[Node], turns: list[Turn], cutoff: float) -> Node | None:
    """Put the lanes' open nodes on the heap, but return the one at which the first lane's plunge goes on."""
    tip = turns[0].tip if turns[0].tip and turns[0].tip.bound < cutoff else None
    for node in (node for turn in turns for node in (*turn.leaves, turn.tip) if node and node is not tip):
        heapq.heappush(heap, node)
    return tip


def _open(workers: Workers, master: SummedMaster) -> None:
    workers.memory["lanes"] = master, {}


def _take_own_turns(
    workers: Workers, news: Cuts, start: np.ndarray, dealt: list[list[Node]], orders: Orders
) -> dict[int, Turn] | None:
    master, lanes = workers.memory["lanes"]
    if workers.rank < LANES:
        master.learn(news)
    own = range(workers.rank, len(dealt), workers.size)
    try:
        lanes |= {lane: Lane(master, start) for lane in own if lane not in lanes}
        return {lane: lanes[lane].take_turn(dealt[lane], orders) for lane in own}
    except SolverFailure:
        return None
