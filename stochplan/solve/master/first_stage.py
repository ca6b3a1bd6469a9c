"""The first stage on its own: its cheapest solution, and why it has none."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from stochplan.errors import NoFeasiblePlan
from stochplan.model.core.constraints import Constraints
from stochplan.model.core.program import FirstStage
from stochplan.parallel.stop import Stop, Stopped
from stochplan.solve.backends import highs
from stochplan.solve.master.assignments import find_assignments, settled
from stochplan.solve.master.packing import packed

ROUNDING_NODES = 300
PACKING_NODES = 3000


def money_unit(first: FirstStage) -> float:
    """A typical cost coefficient. Masters count money in it, to keep their numbers near 1."""
    costs = np.abs(first.cost[first.cost != 0])
    return float(np.exp(np.log(costs).mean())) if len(costs) else 1000.0


def cleaned(first: FirstStage, solution: np.ndarray) -> np.ndarray:
    """A solver's solution without its tolerances: whole integers, within bounds."""
    limits = first.constraints
    plan = solution[: len(limits.lower)]
    plan = np.where(limits.integer | (np.abs(plan - np.round(plan)) < 1e-9), np.round(plan), plan)
    plan = first.with_exact_links(np.clip(plan, limits.lower, limits.upper))
    return first.with_least_implied(np.clip(plan, limits.lower, limits.upper)) + 0.0


def cheapest(
    first: FirstStage,
    stop: Stop,
    lower: np.ndarray | None = None,
    upper: np.ndarray | None = None,
    *,
    gap: float = 0.0,
    start: np.ndarray | None = None,
    most_nodes: int = 2**31 - 1,
) -> np.ndarray:
    """The first-stage solution of least cost within other bounds. Raises NoFeasiblePlan with the reason.

    A `start` keeps its assignments.
    """
    limits = first.constraints
    limits = replace(
        limits, lower=limits.lower if lower is None else lower, upper=limits.upper if upper is None else upper
    )
    cost, assignments = first.cost / money_unit(first), find_assignments(first)
    if start is not None:
        limits = settled(limits, assignments, start)
    elif (assignments & (limits.lower < limits.upper)).any():
        start, bound = _rounded_relaxation(limits, cost, assignments, gap, stop)
        if start is not None and cost @ start - bound <= max(gap, 1e-9) * abs(cost @ start):
            return cleaned(first, start)
        if lower is not None:  # packing given capacities can take any time
            most_nodes = min(most_nodes, PACKING_NODES)
    solver = highs.load(limits, cost, integer=True, mip_max_nodes=most_nodes)
    result = highs.solve_mip(solver, gap, stop, start=start)
    if start is not None and not result.solutions:
        return cleaned(first, start)
    if result.is_infeasible:
        raise NoFeasiblePlan("\n".join(_broken_rules(limits, first, stop)))
    if not result.solutions and most_nodes == PACKING_NODES and not stop.is_due:
        raise NoFeasiblePlan("its capacities are so tight that no way to fill them was found. List its stops too.")
    if not result.solutions:
        raise Stopped
    return cleaned(first, result.solutions[-1])


def _rounded_relaxation(
    limits: Constraints, cost: np.ndarray, assignments: np.ndarray, gap: float, stop: Stop
) -> tuple[np.ndarray | None, float]:
    """A solution near that of the linear relaxation, if one turns up, and the relaxation's cost."""
    relaxed = highs.solve_mip(highs.load(limits, cost), 0.0, stop)
    if not relaxed.solutions:
        return None, -np.inf

    def completed(solution: np.ndarray) -> np.ndarray | None:
        solver = highs.load(settled(limits, assignments, solution), cost, integer=True, mip_max_nodes=ROUNDING_NODES)
        found = highs.solve_mip(solver, gap / 5, stop).solutions
        return found[-1] if found else None

    rounded = completed(relaxed.solutions[-1])
    if rounded is None and (tight := packed(limits, assignments, stop)) is not None:
        rounded = completed(tight)
    return rounded, relaxed.bound


def _broken_rules(limits: Constraints, first: FirstStage, stop: Stop) -> list[str]:
    """Let the explained rows give way, the last ones (such as a budget) first, and see which have to.

    Capacities give way before the assignments that fill them, and those are split unless that hides the fault.
    """
    rules, assignments = first.rules, find_assignments(first, fewest=1)
    rows = np.array(sorted(rules), dtype=int)
    attempts = [(rows[-1:], limits.integer), (rows, limits.integer)]
    if assignments.any():
        capacities, coarse = rows[abs(limits.matrix[rows]) @ assignments == 0], limits.integer & ~assignments
        attempts = [(rows[-1:], coarse), (capacities, coarse), (capacities, limits.integer), (rows, limits.integer)]
    options = {"mip_max_nodes": ROUNDING_NODES} if find_assignments(first).any() else {}
    for loose, integer in attempts:
        size = abs(limits.matrix[loose]).max(axis=1).toarray().ravel() if len(loose) else np.zeros(0)
        excess = sparse.csr_array(
            (-np.ones(len(loose)), (loose, np.arange(len(loose)))), (len(limits.row_upper), len(loose))
        )
        elastic = replace(
            limits,
            matrix=sparse.hstack([limits.matrix, excess], format="csr"),
            lower=np.concatenate([limits.lower, np.zeros(len(loose))]),
            upper=np.concatenate([limits.upper, np.full(len(loose), np.inf)]),
            integer=np.concatenate([integer, np.zeros(len(loose), dtype=bool)]),
        )
        cost = np.concatenate([np.zeros(len(limits.lower)), size.max(initial=1.0) / np.maximum(size, 1e-9)])
        result = highs.solve_mip(highs.load(elastic, cost, integer=True, **options), 0.2 if options else 1e-3, stop)
        if result.solutions:
            amounts = result.solutions[-1][len(limits.lower) :]
            broken = [(row, amount) for row, amount in zip(loose, amounts, strict=True) if amount > 1e-6]
            messages = [
                rules[row].replace("{amount}", f"{amount:,.2f}".rstrip("0").rstrip(".")) + "." for row, amount in broken
            ]
            if messages:
                return list(dict.fromkeys(messages))[:20]
    return ["The limits on what may be built contradict each other."]
