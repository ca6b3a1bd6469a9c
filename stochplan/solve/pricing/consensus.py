"""The first stage's step of hedging: the plan that best meets what the subproblems ask of each link."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from stochplan.model.program import Constraints, FirstStage
from stochplan.solve.backends import highs
from stochplan.solve.master.first_stage import money_unit
from stochplan.solve.master.problems import Bounds

# Where the worth of a link is sampled, as shares of its size on either side of its last value.
OFFSETS = np.geomspace(3e-4, 2.0, 14)


def consensus(
    first: FirstStage, bounds: Bounds, centre: np.ndarray, size: np.ndarray, worth: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The relaxed plan whose cost less its links' worth is least, and each link's price there.

    `worth` maps links by points to the falling worth of one more unit. Links are flat, as are `centre` and `size`.
    """
    limits, links, unit = first.constraints, first.links.ravel(), money_unit(first)
    points = size[:, None] * np.append(0.0, OFFSETS)
    middles, widths = (points[:, 1:] + points[:, :-1]) / 2, np.diff(points)
    widths[:, -1] = np.inf
    worths = worth(centre[:, None] + np.hstack([middles, -middles]))
    sign = np.repeat([[-1.0, 1.0]], len(OFFSETS), axis=1)
    picks = sparse.csr_array((np.ones(len(links)), (np.arange(len(links)), links)), (len(links), len(limits.lower)))
    lp = Constraints(
        sparse.block_array(
            [[limits.matrix, None], [picks, sparse.kron(sparse.eye_array(len(links)), sign)]], format="csr"
        ),
        np.append(limits.row_lower, centre),
        np.append(limits.row_upper, centre),
        np.append(bounds[0], np.zeros(worths.size)),
        np.append(bounds[1], np.tile(widths, 2).ravel()),
        np.zeros(len(limits.lower) + worths.size, dtype=bool),
    )
    solver = highs.load(lp, np.append(first.cost, (sign * worths).ravel()) / unit, presolve="off")
    highs.solve_lp(solver)
    found = solver.getSolution()
    prices = np.array(found.row_dual[len(limits.row_upper) :]) * unit
    return np.clip(found.col_value[: len(limits.lower)], *bounds), prices
