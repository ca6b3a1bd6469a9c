"""The master with a ceiling on its cost. It holds only some cuts, so it may allow too much but never too little."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from stochplan.model.core.constraints import Constraints
from stochplan.solve.backends import highs
from stochplan.solve.master.counts import KEEP_COUNTS, unit_counts, with_counts
from stochplan.solve.master.first_stage import cleaned, money_unit
from stochplan.solve.master.problems import Bounds, CutModel, add_cuts, master_constraints
from stochplan.solve.search import Search

# The ceiling is raised by this share, so that no tolerance rules out a plan that lies on it.
SLACK = 1e-7
# A plan is cheap enough if it leaves this share of the room that the cheapest could leave below the ceiling.
ENOUGH_ROOM = 0.6
TOTAL_GAP = 1e-3
CUTS_NEAR_RELAXATION = 2
# With a total alone as its objective, an LP has so many ties that the simplex method can stall. So the margin counts
# as this share of a unit. The cost is at most the ceiling, which turns the optimum back into a bound on the total.
TIE_BREAK = 0.1
PIVOTS_PER_COLUMN = 30


@dataclass(frozen=True)
class Question:
    """The least total `weights @ plan` below the ceiling. With a `target`: the least cost of reaching that."""

    weights: np.ndarray
    target: float | None = None
    step: float = 0.0
    """Every whole plan's total is a multiple of it, unless it is 0."""
    bounds: Bounds | None = None
    """Narrower ones for the first stage. An answer then says nothing of the plans outside them."""


@dataclass(frozen=True)
class Answer:
    plan: np.ndarray | None
    bound: float
    """Proven, on the total or the cost. It is never that of `plan`."""

    @property
    def is_impossible(self) -> bool:
        return self.bound == math.inf


class CappedMaster:
    def __init__(self, search: Search, ceiling: float, margin: float, inside: np.ndarray) -> None:
        """`inside` is a plan that is `margin` below the ceiling."""
        self._search, self._inside, self._unit = search, inside, money_unit(search.first)
        self._ceiling = (ceiling + SLACK * abs(ceiling)) / self._unit
        self._cost = np.concatenate([search.first.cost / self._unit, search.thetas.weight])
        self._tie_break = TIE_BREAK * self._unit / margin
        self._asked: Question | None = None
        self._relaxation: CutModel | None = None
        self._near = np.zeros(0, dtype=int)

    def least_at_any_cost(self, weights: np.ndarray) -> float:
        """A bound on a total from the first stage's own rules. Where these bind, it is exact and `relaxed` is not."""
        solver = highs.load(self._search.first.constraints, weights)
        highs.solve_lp(solver)
        return float(solver.getObjectiveValue())

    def relaxed(self, question: Question) -> Answer:
        """Over all cuts. A question that is asked again, within any bounds, starts from its last basis."""
        search, has_target = self._search, question.target is not None
        size = float(np.abs(question.weights).max())
        asked = self._asked
        if not (self._relaxation and asked and asked.weights is question.weights and asked.target == question.target):
            # With a target, a bound above the ceiling is a safer proof than a failure to find a solution.
            limits, objective = self._problem(question, math.inf if has_target else self._ceiling)
            if not has_target:
                objective = objective / size + self._tie_break * self._cost
            self._asked, self._relaxation = question, CutModel(search.first, search.thetas, limits, objective)
            # Nothing else can stop an LP. One that stalls is then solved in another way.
            self._relaxation.highs.setOptionValue("simplex_iteration_limit", PIVOTS_PER_COLUMN * len(objective))
        try:
            plan, bound = self._relaxation.solve(search.state.cuts, question.bounds, may_be_infeasible=has_target)
        except highs.Infeasible:
            return Answer(None, math.inf)
        tightest = search.state.cuts.tightest(plan[search.first.links], CUTS_NEAR_RELAXATION)
        self._near = np.append(self._relaxation.binding, tightest)
        if not has_target:
            return Answer(plan, size * (bound / self._unit - self._tie_break * self._ceiling))
        return Answer(None, math.inf) if bound / self._unit > self._ceiling else Answer(plan, bound)

    def whole(self, question: Question, anchors: list[np.ndarray], most_nodes: int) -> Answer:
        """Over the cuts that matter at the last relaxed solution, and at the `anchors`."""
        search, first, cuts = self._search, self._search.first, self._search.state.cuts
        limits, objective = self._problem(question, self._ceiling)
        steps = [sparse.csr_array(question.weights[None] / question.step)] if question.step else []
        counts = sparse.vstack([unit_counts(first), *steps], format="csr")
        options = highs.PLAIN_BRANCHING | KEEP_COUNTS if limits.integer.sum() <= highs.FEW_INTEGERS else {}
        objective = np.append(objective, np.zeros(counts.shape[0]))
        solver = highs.load(with_counts(limits, counts), objective, integer=True, mip_max_nodes=most_nodes, **options)
        chosen = [self._near, *(cuts.tightest(plan[first.links], 1) for plan in (self._inside, *anchors))]
        add_cuts(solver, first, search.thetas, cuts[np.unique(np.concatenate(chosen))])
        if question.target is None:
            result = highs.solve_mip(solver, 0.0 if question.step else TOTAL_GAP, search.stop)
            if result.is_infeasible:
                raise highs.SolverFailure("HiGHS found no solution of a master problem that has one")
        else:
            result = highs.solve_mip(solver, 0.0, search.stop, is_enough=self._is_cheap_enough)
            if result.is_infeasible:
                return Answer(None, math.inf)
        plans = [cleaned(first, each) for each in reversed(result.solutions)]
        plan = min(plans, key=(lambda _: 0) if question.target is None else search.estimate, default=None)
        return Answer(plan, result.bound * (1.0 if question.target is None else self._unit))

    def _is_cheap_enough(self, result: highs.MipResult) -> bool:
        return bool(result.solutions) and self._ceiling - result.cost >= ENOUGH_ROOM * (self._ceiling - result.bound)

    def _problem(self, question: Question, ceiling: float) -> tuple[Constraints, np.ndarray]:
        first = self._search.first
        lower, upper = question.bounds or (first.constraints.lower, first.constraints.upper)
        first = replace(first, constraints=replace(first.constraints, lower=lower, upper=upper))
        limits = master_constraints(first, self._search.thetas)
        total = np.append(question.weights, np.zeros(len(self._search.thetas.weight)))
        limits = replace(
            limits,
            matrix=sparse.vstack([limits.matrix, sparse.csr_array(np.array([self._cost, total]))], format="csr"),
            row_lower=np.append(limits.row_lower, [-np.inf, -np.inf]),
            row_upper=np.append(limits.row_upper, [ceiling, np.inf if question.target is None else question.target]),
        )
        return limits, total if question.target is None else self._cost
