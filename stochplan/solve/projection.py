"""Rounding the decisions that shape each block, on a problem that holds nothing else."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from stochplan.solve.blocked import WHOLE, Blocked
from stochplan.solve.diving import dive
from stochplan.solve.stop import Stop

# Small beside the price of one more shared unit, which is about `unit`.
PREFERENCE = 1e-3
SURCHARGE = 0.3


def shaped(problem: Blocked, relaxed: np.ndarray, random: np.random.Generator, stop: Stop) -> list[Blocked]:
    """The problem with its early turns at least at rounded values, and with a price on going beyond them.

    The first lets them go as far as the relaxation did, and the second as far as they like.
    """
    columns, values = _round_early_turns(problem, relaxed, random, stop)
    cost = problem.cost.copy()
    cost[columns] += SURCHARGE * problem.unit
    priced, ceilings = replace(problem, cost=cost), (np.ceil(relaxed - WHOLE), problem.constraints.upper)
    return [priced.within(columns, values, ceiling[columns]) for ceiling in ceilings]


def _round_early_turns(
    problem: Blocked, relaxed: np.ndarray, random: np.random.Generator, stop: Stop
) -> tuple[np.ndarray, np.ndarray]:
    """Columns of the early turns, and whole values for them that use what is shared as the relaxation does.

    Each block keeps to the choices that it makes in part, drawn by their shares. The later turns are left out,
    so this program is a small fraction of the whole.
    """
    limits, is_early = problem.constraints, problem.is_early
    is_first = np.arange(len(relaxed)) < problem.first_columns
    is_kept = is_early | is_first
    rows = np.flatnonzero(abs(limits.matrix) @ ~is_kept == 0)
    on_blocks = limits.matrix[rows] @ sparse.diags_array(is_early.astype(float))
    is_joint = (abs(limits.matrix[rows]) @ is_first > 0) & (abs(on_blocks).sum(axis=1) > 0)
    used = on_blocks[is_joint] @ relaxed
    small = replace(
        limits,
        matrix=sparse.vstack([limits.matrix[rows], on_blocks[is_joint]], format="csr"),
        row_lower=np.append(limits.row_lower[rows], np.floor(used + WHOLE) - 1),
        row_upper=np.append(limits.row_upper[rows], np.full(len(used), np.inf)),
        lower=np.where(is_early, np.floor(relaxed + WHOLE), limits.lower),
        upper=np.where(is_early, np.ceil(relaxed - WHOLE), limits.upper),
        integer=is_early,
    )
    # Gumbel noise on the logarithm of a share draws each choice with that share.
    liking = np.log(np.maximum(relaxed % 1, WHOLE)) + random.gumbel(size=len(relaxed))
    cost = np.where(is_early, problem.cost - PREFERENCE * problem.unit * liking, problem.cost)
    solution = relaxed.copy()
    columns, part = replace(
        problem, constraints=small, cost=cost, only_tightens=np.zeros(len(small.row_upper), dtype=bool)
    ).only(is_kept, solution)
    if (found := dive(part, np.inf, random, stop)) is not None:
        solution[columns] = found
    is_whole = is_early & ~np.isin(problem.block, problem.block[is_early & problem.fractional(solution)])
    return np.flatnonzero(is_whole), np.round(solution[is_whole])
