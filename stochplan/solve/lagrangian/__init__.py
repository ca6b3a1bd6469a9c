"""Programs whose second stage has integer blocks, solved by prices on what the blocks share.

Each round:
1. Hedging with a relaxed plan finds the prices. Their Lagrangian cuts give the bound.
2. A master over those cuts makes the plan whole, and a dive rounds the links that limit the blocks.
3. The schedules are repaired until they fit, which gives an exact cost, and links are then lowered while they do.
4. The integer master raises the bound, and chooses the yes-or-no decisions of the next round.

Later rounds take more and finer steps. If the gap stays open on a small program, the extensive form closes it.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from stochplan.errors import InputError, NoFeasiblePlan
from stochplan.model.core.program import NONE, Program
from stochplan.parallel.stop import Stopped
from stochplan.solve.lagrangian.hedging import Hedging
from stochplan.solve.lagrangian.proposals import best_by_cuts, dive, near, probed
from stochplan.solve.lagrangian.repair import Repair
from stochplan.solve.master.first_stage import cheapest
from stochplan.solve.master.problems import Bounds
from stochplan.solve.methods.extensive import solve_extensive_form
from stochplan.solve.search import Candidate, Search, Solution
from stochplan.solve.state import relative_gap

# By round, the effort multiplies these counts, and the stiffness falls from a first value to a last.
STEPS, STEPS_PER_CUT, DIVE_STEPS, REPAIR_SWEEPS = 40, 10, 5, 16
EFFORTS = (1, 2, 3, 5, 8)
STIFFNESS = ((2.0, 0.2), (4.0, 0.15), (3.0, 0.1), (2.0, 0.05), (1.0, 0.03))
# Prices are extrapolated every so many steps, during this share of a round.
DRIFT_STEPS, DRIFT_SHARE = 5, 0.75
# The first round ends early if a cut raises the bound by less than this share of the gap.
STALL_SHARE = 0.1
# With links of this share of the cost, or with this gap, no resource needs a softer rho.
USUAL_LINK_SHARE, USUAL_GAP = 0.1, 0.01
# Rho is softened once, by a factor between these.
LEAST_SOFTNESS, NOTABLE_SOFTNESS = 0.02, 0.5
# A round is idle if it leaves this share of the gap.
IDLE_SHARE, MOST_IDLE_ROUNDS = 0.95, 3
MOST_PROPOSALS, FAR_GAPS = 6, 3
MOST_NODES_TO_OPERATE = 3000
SWEEPS_AFTER_STOP = 2
# Up to so many slots in use, the extensive form closes a gap: at once, or when prices get no further.
TINY_SLOTS, SMALL_SLOTS = 2000, 12_000


def solve_by_prices(search: Search) -> Solution:
    state, program, hedging = search.state, search.program, None
    _refuse_what_cannot_work(search)
    earlier, state.best_cost = state.best_plan, math.inf
    try:
        state.best_plan = cheapest(search.first, search.stop, gap=0.5) if earlier is None else earlier
        slots = _slots_in_use(program)
        is_small = slots <= SMALL_SLOTS
        if not (_has_joint_cap(program) or search.is_conic):
            hedging = Hedging(search, state.best_plan)
            if state.schedules is not None:  # from a checkpoint, or from before the AC check changed the model
                hedging.market.restore(state.schedules)
                search.offer(hedging.costed(state.best_plan)[0])
            if not (is_small and search.settings.method == "ef"):
                _search(hedging, 0 if slots <= TINY_SLOTS else 1 if is_small else MOST_IDLE_ROUNDS)
        if not search.is_proven() and (is_small or search.settings.method == "ef" or hedging is None):
            solve_extensive_form(search, search.gap)
    except Stopped:
        search.stop.grace()
        if state.best_plan is None:
            state.best_plan = cheapest(search.first, search.stop, gap=0.5)
        with contextlib.suppress(Stopped):
            if search.incumbent is None and hedging:
                _offer(search, _after_stop(hedging))
    best = search.incumbent
    plan = best.plan if best else state.best_plan
    assert plan is not None
    return Solution(plan, best, best, min(state.lower_bound, state.best_cost), True, best.cost if best else None)


def operate_by_prices(search: Search, plan: np.ndarray) -> Candidate:
    """The best schedules for a plan, to the gap. The search goes on while it might serve blocks that are idle."""
    slots = _slots_in_use(search.program)
    if not _has_joint_cap(search.program):
        hedging = Hedging(search, plan, is_fixed=True)
        for level, effort in enumerate(EFFORTS[: 1 if slots <= TINY_SLOTS else None]):
            _relax(hedging, None, level)
            search.raise_bound(search.estimate(plan))
            search.offer(Repair(hedging, plan, 8 * REPAIR_SWEEPS * effort).within_plan())
            search.report("repair")
            assert search.incumbent
            excess = search.incumbent.cost - search.state.lower_bound
            if search.has_reached(search.gap) and not 0 < hedging.idle_cost(search.incumbent) < 2 * excess:
                return search.incumbent
    if search.incumbent is None or slots <= SMALL_SLOTS:
        fixed = replace(search.first.constraints, lower=plan, upper=plan)
        solve_extensive_form(search, search.gap, fixed, MOST_NODES_TO_OPERATE if search.incumbent else None)
    if search.incumbent is None:
        raise Stopped
    return search.incumbent


def _search(hedging: Hedging, most_idle_rounds: int) -> None:
    search, state, limits = hedging.search, hedging.search.state, hedging.first.constraints
    bounds = (limits.lower, limits.upper)
    patterns = {np.array(bounds).tobytes()}
    level = idle_rounds = 0
    while not search.is_proven():
        before, level = state.best_cost - state.lower_bound, min(level, len(EFFORTS) - 1)
        _relax(hedging, bounds, level)
        _soften(hedging, bounds)
        if level and not _is_settled(search, bounds):
            _tighten_best(hedging, bounds, EFFORTS[level])
        if not _is_settled(search, bounds):
            _make_whole(hedging, bounds, EFFORTS[level])
        if search.is_proven() or not most_idle_rounds:
            return
        if (best := probed(hedging, partial(best_by_cuts, search))) is None:
            return
        search.report("integer")
        if (key := np.array(bounds := hedging.pattern(best)).tobytes()) not in patterns:
            patterns.add(key)
            hedging.enter(bounds)
        else:
            is_idle = state.best_cost - state.lower_bound > IDLE_SHARE * before
            is_far = state.gap > FAR_GAPS * search.gap
            is_refined = (is_idle or level > 1 or is_far) and not search.is_proven() and hedging.market.refine()
            level, idle_rounds = level + 1, (idle_rounds + (not is_refined)) * is_idle
            if idle_rounds >= most_idle_rounds:
                return


def _relax(hedging: Hedging, bounds: Bounds | None, level: int) -> None:
    """Stiff steps bring the prices near, and soft ones settle them. Without bounds, the plan stays."""
    search, steps, bound = hedging.search, STEPS * EFFORTS[level], -math.inf
    for step, stiffness in enumerate(np.geomspace(*STIFFNESS[level], steps).tolist(), 1):
        hedging.step(bounds, stiffness)
        if bounds and step % DRIFT_STEPS == 0 and 2 * DRIFT_STEPS < step <= DRIFT_SHARE * steps:
            hedging.extrapolate(DRIFT_STEPS)
        if step % STEPS_PER_CUT:
            continue
        hedging.cut(max(2 * STEPS_PER_CUT, step) // 3)
        if bounds:
            before, bound = bound, _bound_within(hedging, bounds)
            has_stalled = level == 0 and relative_gap(bound, before) < STALL_SHARE * search.gap
            if has_stalled or search.has_reached(search.gap, bound):
                return


def _soften(hedging: Hedging, bounds: Bounds) -> None:
    """Where links are a small part of the cost and the gap is fine, the other resources' rho drowns their prices."""
    search = hedging.search
    link_share = hedging.link_cost @ hedging.peaks() / max(abs(search.estimate(hedging.plan)), 1.0)
    least = max(link_share / USUAL_LINK_SHARE, search.gap / USUAL_GAP, LEAST_SOFTNESS**2) ** 0.5
    if hedging.softness < 1 or least >= NOTABLE_SOFTNESS:
        return
    for step, softness in enumerate(np.geomspace(1.0, least, STEPS).tolist(), 1):
        hedging.softness = softness
        hedging.step(bounds, STIFFNESS[0][1])
        if step % STEPS_PER_CUT == 0:
            hedging.cut(STEPS_PER_CUT)
            if search.has_reached(search.gap, _bound_within(hedging, bounds)):
                return


def _bound_within(hedging: Hedging, bounds: Bounds) -> float:
    """After new cuts: raise the bound on all plans, and return the one on the plans within these bounds."""
    search = hedging.search
    search.raise_bound(search.master.solve(search.state.cuts)[1])
    search.report("hedging", search.estimate(hedging.plan))
    return search.master.solve(search.state.cuts, bounds)[1]


def _is_settled(search: Search, bounds: Bounds) -> bool:
    """Whether no plan within these bounds can beat the best one by more than the gap."""
    return search.has_reached(search.gap, search.master.solve(search.state.cuts, bounds)[1])


def _offer(search: Search, candidates: Iterator[Candidate]) -> None:
    for found in candidates:
        search.offer(found)
        search.report("repair")


def _tighten_best(hedging: Hedging, bounds: Bounds, effort: int) -> None:
    """With more patience and better prices, the best plan's schedules often fit fewer links."""
    best = hedging.search.incumbent
    if best and ((bounds[0] <= best.plan) & (best.plan <= bounds[1])).all():
        schedules = hedging.market.schedules()
        hedging.market.restore(best.operated.schedules)
        _offer(hedging.search, Repair(hedging, best.plan, REPAIR_SWEEPS * effort).descending(best, hedging.plan))
        hedging.market.restore(schedules)


def _make_whole(hedging: Hedging, bounds: Bounds, effort: int) -> None:
    """Offer whole plans near the relaxed one. Hedging then goes on from where it was."""
    search, links, before = hedging.search, hedging.first.links.ravel(), (hedging.plan, hedging.now, hedging.copy)
    for left in reversed(range(MOST_PROPOSALS)):
        if (plan := probed(hedging, partial(near, hedging, bounds))) is None:
            return
        (lower, upper), kept, expected = hedging.pattern(plan), links[hedging.is_copied_link], search.estimate(plan)
        hedging.enter((lower, upper))
        lower[kept] = upper[kept] = plan[kept]
        rounded = dive(
            hedging, (lower, upper), DIVE_STEPS * effort, expected + search.gap * abs(expected) if left else math.inf
        )
        if rounded is not None:
            repair = Repair(hedging, plan, REPAIR_SWEEPS * effort)
            _offer(search, repair.descending(repair.with_growth(rounded), before[0]))
        hedging.plan, hedging.now, hedging.copy = before
        if rounded is not None:
            return


def _after_stop(hedging: Hedging) -> Iterator[Candidate]:
    """The present schedules on a plan with all that the relaxed one has, or else on the best that the cuts know."""
    search, links, limits = hedging.search, hedging.first.links.ravel(), hedging.first.constraints
    lower = limits.lower.copy()
    lower[links] = np.where(hedging.is_copied_link, hedging.plan[links], hedging.needed_links())
    try:
        plan = cheapest(search.first, search.stop, np.minimum(lower, limits.upper), gap=0.01)
    except NoFeasiblePlan:
        plan = cheapest(search.first, search.stop, gap=0.5)
        if len(search.state.cuts) and (best := near(hedging, (limits.lower, limits.upper))) is not None:
            plan = best
    yield hedging.costed(plan)[0]
    yield Repair(hedging, plan, SWEEPS_AFTER_STOP).with_growth(plan[links])


def _slots_in_use(program: Program) -> int:
    assert program.blocks
    resources, everything = program.blocks.resources, np.arange(len(program.blocks.subproblem))
    is_real = (resources.link != NONE) | (resources.column != NONE)
    return int(is_real[program.blocks.slots(everything)].sum())


def _has_joint_cap(program: Program) -> bool:
    return len(program.data) > 1 and any(math.isfinite(each.cap) for each in program.slices)


def _refuse_what_cannot_work(search: Search) -> None:
    if search.settings.method == "benders":
        raise InputError(
            "solve.method: Benders cuts cannot price a second stage with integers, such as a fleet's schedules. "
            "Use --method ph or --method ef."
        )
    if search.settings.method == "ph" and search.settings.bundles > 1 and _has_joint_cap(search.program):
        raise InputError(
            "solve.method: a CO2 cap ties the scenarios together, which hedging cannot split when they have "
            "integers. Use --method ef."
        )
