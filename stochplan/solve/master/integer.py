"""From the relaxation to an integer plan, and to the bound that proves it.

Most of the gap lies in a few coarse decisions, such as which sites open, while counts of small units round
at little cost. So the master is solved with only the coarse decisions integer, which gives a bound and a pattern.
Cuts are gathered around that pattern, and a small MIP rounds the rest. Where there are many assignments, the
relaxation itself is rounded first.
"""

import contextlib
from dataclasses import replace

import numpy as np

from stochplan.model.core.constraints import Constraints
from stochplan.solve.backends.highs import Infeasible, SolverFailure
from stochplan.solve.master.assignments import find_assignments, settled
from stochplan.solve.master.branching import RESTART_GROWTH, Branched, Tree
from stochplan.solve.master.counts import unit_counts
from stochplan.solve.master.dive import dive
from stochplan.solve.master.first_stage import ROUNDING_NODES, cleaned
from stochplan.solve.master.problems import Bounds
from stochplan.solve.master.subtrees import IntegerMaster
from stochplan.solve.methods.l_shaped import best_within
from stochplan.solve.search import Search
from stochplan.solve.state import relative_gap

CANDIDATES_PER_ROUND = 3
CUTS_NEAR_RELAXATION = 5
PATTERN_ROUNDS = 8
ROUNDINGS = 3
RESOLVES = 4
MOST_DIVES = 5
MOST_OWN_NODES, NODES_TO_ROUND = 4000, 300
# Our own tree goes on while each round of so many nodes closes this share of what is left, or shrinks it.
CLOSED_SHARE = 0.2
# HiGHS holds few cuts, and may only find one hole in them after another. So many times, and our tree goes on.
FRUITLESS_SOLVES = 3
# A node that cannot be solved loses the tree. A new one seldom meets it again, and is far quicker than HiGHS.
MOST_LOST_TREES = 3
MISJUDGED_GAPS = 20
# A unit that costs this many times the gap is coarse, as is every yes-or-no decision.
COARSE_GAPS = 4


def integer_rounds(search: Search, share: float) -> None:
    """Go on until this share of the gap is met, or nothing new turns up."""
    first, limits, gap = search.first, search.first.constraints, share * search.gap
    assert search.state.best_plan is not None
    anchors = [search.state.best_plan if search.relaxed_plan is None else search.relaxed_plan]
    assignments, coarse = find_assignments(first), coarse_columns(search, gap)
    master = _CoarseMaster(search, anchors, not assignments.any(), MOST_OWN_NODES)
    if assignments.any() and not search.has_reached(gap):
        _round_assignments(search, assignments, (limits.lower, limits.upper), gap)
        _report(search, "rounding")
    patterns: set[bytes] = set()
    master_share = 0.4
    while not search.has_reached(gap := share * search.gap):
        search.stop.check()
        # Any fair plan will do for the first, since its cost then cuts most of the tree off.
        plans, bound = master.solve(coarse, (master_share if search.incumbent else 1.0) * gap, gap)
        search.raise_bound(bound)
        search.stop.check()
        if search.has_reached(gap) or (plans and _is_misjudged(search, plans, bound, anchors, gap)):
            is_fresh = True
        elif not plans:
            is_fresh = False
        elif np.array_equal(coarse, limits.integer):
            is_fresh = _consider(search, plans, gap)
        elif (pattern := plans[0][coarse].tobytes()) in patterns:
            coarse, is_fresh = limits.integer, True
        else:
            patterns.add(pattern)
            round_pattern(search, coarse, plans[0], anchors, gap)
            is_fresh = True
        _report(search, "integer")
        if not is_fresh:
            if master_share < 0.02:
                return
            master_share /= 4


def round_once(search: Search) -> None:
    """Offer a good integer plan, without the search that would prove it."""
    assert search.state.best_plan is not None
    anchors = [search.state.best_plan if search.relaxed_plan is None else search.relaxed_plan]
    gap, coarse = search.gap, coarse_columns(search, search.gap)
    if (assignments := find_assignments(search.first)).any():
        limits = search.first.constraints
        _round_assignments(search, assignments, (limits.lower, limits.upper), gap)
    elif plans := _CoarseMaster(search, anchors, True, NODES_TO_ROUND).solve(coarse, gap, gap)[0]:
        round_pattern(search, coarse, plans[0], anchors, gap)


def branch_and_cut(search: Search, coarse: np.ndarray, gap: float, enough_bound: float, most_nodes: int) -> Branched:
    """Whole in the `coarse` columns and to `gap`, leaving out all that costs `enough_bound` or more."""
    # A solve that fails has lost nodes, so the tree is kept only after one that ends.
    tree, search.tree = search.tree or Tree(search), None
    found = tree.grow(search, coarse, gap, enough_bound, most_nodes)
    search.tree = tree
    return found


def restart_if_overgrown(search: Search, enough_bound: float) -> bool:
    if search.tree is None or (count := search.tree.open_leaves(enough_bound)) <= search.tree.most_reopened:
        return False
    search.tree = Tree(search, RESTART_GROWTH * count)
    return True


class _CoarseMaster:
    """Our own branch and cut, until a tree proves too large for it. Then a dive, and HiGHS while that gets further."""

    def __init__(self, search: Search, anchors: list[np.ndarray], is_small: bool, most_nodes: int) -> None:
        self._search, self._anchors, self._is_small, self._most_nodes = search, anchors, is_small, most_nodes
        self._may_branch, self._fruitless, self._lost_trees = is_small, 0, 0

    def solve(self, coarse: np.ndarray, gap: float, enough: float) -> tuple[list[np.ndarray], float]:
        """Plans that are whole in the `coarse` columns, the best first, and a bound."""
        search, limits = self._search, replace(self._search.first.constraints, integer=coarse)
        if self._is_small:
            with contextlib.suppress(SolverFailure):
                found = self._branch(coarse, gap, search.enough_bound(enough))
                first = replace(search.first, constraints=limits)
                plans = [cleaned(first, plan) for plan in found.plans]
                if found.is_complete or search.stop.is_due:
                    return plans, found.bound
                search.raise_bound(found.bound)
                self._is_small, self._fruitless = False, 0
                if (
                    search.incumbent is None
                    and (dived := _best_dive(search, coarse, self._anchors, enough)) is not None
                ):
                    plans.append(dived)
                if plans:
                    return sorted(plans, key=search.estimate), found.bound
        plans, bound = _solve_master(search, limits, self._anchors, gap, enough=enough)
        if self._is_small:  # our tree has failed
            self._lost_trees, self._fruitless = self._lost_trees + 1, 0
            self._is_small = self._lost_trees < MOST_LOST_TREES
        else:
            self._fruitless = 0 if bound > search.state.lower_bound else self._fruitless + 1
            self._is_small = self._may_branch and self._fruitless >= FRUITLESS_SOLVES
        return plans, bound

    def _branch(self, coarse: np.ndarray, gap: float, enough_bound: float) -> Branched:
        """In rounds of the most nodes, for as long as each closes much of what is left."""
        search, plans = self._search, list[np.ndarray]()
        bound, is_restarted = search.state.lower_bound, restart_if_overgrown(search, enough_bound)
        while True:
            found = branch_and_cut(search, coarse, gap, enough_bound, self._most_nodes)
            plans, enough_bound = sorted(plans + found.plans, key=search.estimate), found.cutoff
            is_closing = found.is_shrinking or found.bound - bound > CLOSED_SHARE * (found.cutoff - bound)
            is_closing, is_restarted = is_closing or is_restarted, False  # it first has to catch up
            if found.is_complete or search.stop.is_due or self._most_nodes < MOST_OWN_NODES or not is_closing:
                return replace(found, plans=plans)
            search.raise_bound(bound := found.bound)
            _report(search, "integer")


def coarse_columns(search: Search, gap: float) -> np.ndarray:
    first, limits = search.first, search.first.constraints
    is_dear = np.abs(first.cost) > COARSE_GAPS * gap * abs(search.state.lower_bound)
    return np.asarray(limits.integer & ((limits.upper <= 1) | is_dear) & ~find_assignments(first))


def _report(search: Search, phase: str) -> None:
    """On clusters, the incumbent's cost is only an estimate."""
    search.report(phase, np.nan if search.is_exact or not search.incumbent else search.incumbent.cost)


def _best_dive(search: Search, coarse: np.ndarray, anchors: list[np.ndarray], gap: float) -> np.ndarray | None:
    """A dive ends far from the plans solved so far, so it is repeated until its cost was not misjudged."""
    found: list[np.ndarray] = []
    while len(found) < MOST_DIVES and (plan := dive(search, coarse, gap)) is not None:
        found.append(plan)
        expected = search.estimate(plan)
        if relative_gap(search.survey(plan), expected) <= 2 * gap:
            break
    anchors += found[:-1]
    return min(found, key=search.estimate, default=None)


def _is_misjudged(search: Search, plans: list[np.ndarray], bound: float, anchors: list[np.ndarray], gap: float) -> bool:
    """Whether the pool alone shows that the master has only found a hole in its cuts."""
    is_known = any(np.array_equal(plans[0], each) for each in anchors)
    for plan in plans[:CANDIDATES_PER_ROUND]:
        search.recall(plan)
    if is_known or relative_gap(search.estimate(plans[0]), bound) <= MISJUDGED_GAPS * gap:
        return False
    anchors.append(plans[0])
    return True


def quick_plan(search: Search) -> np.ndarray | None:
    """The best integer plan that the cuts suggest in the time that is left."""
    anchor = search.state.best_plan if search.relaxed_plan is None else search.relaxed_plan
    assert anchor is not None
    limits, assignments = search.first.constraints, find_assignments(search.first)
    if assignments.any():
        limits = settled(limits, assignments, search.master.solve(search.state.cuts)[0])
    plans, _ = _solve_master(search, limits, [anchor], 0.02, most_nodes=ROUNDING_NODES if assignments.any() else None)
    return plans[0] if plans else None


def round_pattern(search: Search, coarse: np.ndarray, start: np.ndarray, anchors: list[np.ndarray], gap: float) -> None:
    limits = search.first.constraints
    lower, upper = np.where(coarse, start, limits.lower), np.where(coarse, start, limits.upper)
    centre = best_within(search, (lower, upper), start, gap / 3, PATTERN_ROUNDS)
    anchors.append(start)
    if centre is None:
        return
    anchors.append(centre)
    if search.incumbent and search.estimate(centre) > search.incumbent.cost:
        return
    if (assignments := find_assignments(search.first)).any():
        _round_assignments(search, assignments, (lower, upper), gap)
        return
    near = replace(
        limits,
        lower=np.where(limits.integer, np.maximum(lower, np.floor(centre) - 1), lower),
        upper=np.where(limits.integer, np.minimum(upper, np.ceil(centre) + 1), upper),
    )
    nearby = [centre]
    for _ in range(ROUNDINGS):
        if not _is_worth_another(search, _rounded(search, near, nearby, gap), gap):
            return


def _rounded(search: Search, near: Constraints, anchors: list[np.ndarray], gap: float) -> list[np.ndarray]:
    """Whole plans, the best by all cuts first. The master holds few, so each plan that it misjudges joins `anchors`."""
    found: list[np.ndarray] = []
    for _ in range(RESOLVES):
        plans, bound = _solve_master(search, near, anchors, gap / 10, most_nodes=2 * ROUNDING_NODES)
        for plan in plans[:2]:
            search.recall(plan)
        found = sorted(found + plans, key=search.estimate)
        if not plans or search.has_reached(gap / 10, bound):
            break
        least = search.estimate(found[0])
        if relative_gap(least, bound) <= gap / 5 or relative_gap(least, search.state.lower_bound) <= 0.9 * gap:
            break
        anchors.append(plans[0])
    return found


def _round_assignments(search: Search, assignments: np.ndarray, bounds: Bounds, gap: float) -> None:
    """Keep the assignments that the relaxation within `bounds` leaves whole, and search among all else."""
    for _ in range(ROUNDINGS):
        search.stop.check()
        optimum, _ = search.master.solve(search.state.cuts, bounds)
        near = settled(search.first.constraints, assignments, optimum)
        plans, _ = _solve_master(search, near, [optimum], gap / 5, most_nodes=ROUNDING_NODES)
        if not _is_worth_another(search, plans, gap):
            return


def _is_worth_another(search: Search, plans: list[np.ndarray], gap: float) -> bool:
    """Evaluate a rounded plan. Another rounding helps only if the cuts had misjudged this one."""
    expected = search.estimate(plans[0]) if plans else 0.0
    if not _consider(search, plans[:1], gap) or search.has_reached(gap):
        return False
    return relative_gap(search.estimate(plans[0]), expected) > gap / 5


def _consider(search: Search, plans: list[np.ndarray], gap: float) -> bool:
    """Evaluate the best few plans that are new and promising. Says whether there was one."""
    fresh = 0
    for plan in plans:
        if fresh == CANDIDATES_PER_ROUND or (fresh and search.has_reached(gap)):
            break
        if not fresh or search.incumbent is None or search.estimate(plan) < search.incumbent.cost:
            fresh += search.consider(plan)
    return fresh > 0


def _solve_master(
    search: Search,
    limits: Constraints,
    anchors: list[np.ndarray],
    gap: float,
    enough: float | None = None,
    most_nodes: int | None = None,
) -> tuple[list[np.ndarray], float]:
    """The master over the cuts that matter near the anchors and at every plan tried.

    With `enough`, it ends as soon as its bound proves the incumbent to that gap.
    """
    cuts, links = search.state.cuts, search.first.links
    chosen = [cuts.tightest(anchors[0][links], CUTS_NEAR_RELAXATION)]
    chosen += [cuts.tightest(plan[links], 2) for plan in anchors[1:]]
    chosen += [cuts.tightest(plan[links], 1) for plan in search.tried.values()]
    try:
        relaxed = search.master.solve(cuts, (limits.lower, limits.upper), most_nodes is not None)[0]
        chosen.append(search.master.binding)
    except Infeasible:  # rounding may be asked for within bounds that no plan meets
        return [], -np.inf
    master = IntegerMaster(
        replace(search.first, constraints=limits),
        search.thetas,
        cuts[np.unique(np.concatenate(chosen))],
        gap,
        search.incumbent.plan if search.incumbent else None,
        np.inf if enough is None else search.enough_bound(enough),
        most_nodes,
        None if find_assignments(search.first).any() else unit_counts(search.first),
    )
    return master.solve(search.workers, relaxed)
