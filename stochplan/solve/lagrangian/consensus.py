"""The first stage's step of hedging: the plan that best meets what the subproblems ask of each link."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stochplan.model.core.program import FirstStage
from stochplan.solve.backends import highs
from stochplan.solve.master.first_stage import money_unit
from stochplan.solve.master.problems import Bounds
from stochplan.solve.master.proximal import pieces, with_distances

# Where the worth of a link is sampled, as shares of its size on either side of its last value.
OFFSETS = np.geomspace(3e-4, 2.0, 14)


def consensus(
    first: FirstStage, bounds: Bounds, centre: np.ndarray, size: np.ndarray, worth: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The relaxed plan whose cost less its links' worth is least, and each link's price there.

    `worth` maps links by points to the falling worth of one more unit. Links are flat, as are `centre` and `size`.
    """
    limits, links, unit = first.constraints, first.links.ravel(), money_unit(first)
    middles, widths = pieces(size[:, None] * np.append(0.0, OFFSETS))
    worths = worth(centre[:, None] + np.hstack([middles, -middles])) * np.repeat([1.0, -1.0], len(OFFSETS))
    lp = with_distances(replace(limits, lower=bounds[0], upper=bounds[1]), links, widths, centre)
    solver = highs.load(lp, np.append(first.cost, -worths) / unit, presolve="off")
    highs.solve_lp(solver)
    found = solver.getSolution()
    prices = np.array(found.row_dual[len(limits.row_upper) :]) * unit
    return np.clip(found.col_value[: len(limits.lower)], *bounds), prices
