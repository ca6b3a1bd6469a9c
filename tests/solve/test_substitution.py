"""Gaussian elimination of columns, against SciPy on the LP as it was."""

import numpy as np
import pytest
from scipy import optimize, sparse

from stochplan.model.core.constraints import Constraints
from stochplan.solve.recourse.substitution import substitute

EQUATIONS, ROWS, COLUMNS = 12, 20, 24


def random_limits(rng):
    """The first columns have no bounds, and the equations fix them."""
    matrix = rng.uniform(-0.6, 0.6, (ROWS, COLUMNS)) * (rng.random((ROWS, COLUMNS)) < 0.15)
    matrix[np.arange(EQUATIONS), np.arange(EQUATIONS)] = rng.choice([-2.0, 1.5], EQUATIONS)
    met, is_equation, is_free = (
        matrix @ rng.random(COLUMNS),
        np.arange(ROWS) < EQUATIONS,
        np.arange(COLUMNS) < EQUATIONS,
    )
    return Constraints(
        matrix=sparse.csr_array(matrix),
        row_lower=np.where(is_equation, met, -np.inf),
        row_upper=np.where(is_equation, met, met + 0.1),
        lower=np.where(is_free, -np.inf, 0.0),
        upper=np.where(is_free, np.inf, 1.0),
        integer=np.zeros(COLUMNS, dtype=bool),
    )


def cheapest(limits, costs, rows, columns):
    solved = optimize.milp(
        costs[columns],
        constraints=(limits.matrix[rows][:, columns], limits.row_lower[rows], limits.row_upper[rows]),
        bounds=(limits.lower[columns], limits.upper[columns]),
    )
    assert solved.success
    return solved


@pytest.mark.parametrize("seed", range(10))
def test_the_smaller_lp_has_the_same_optimum_and_gives_back_a_whole_solution(seed):
    rng, rows, columns = np.random.default_rng(seed), np.arange(ROWS), np.arange(COLUMNS)
    limits, may_go = random_limits(rng), columns < EQUATIONS
    costs = np.where(may_go, 0.0, rng.normal(size=COLUMNS))
    gone = substitute(limits, rows, columns, may_go)
    assert len(gone.columns) == len(gone.rows) > EQUATIONS / 2 and may_go[gone.columns].all()
    left, solutions = np.setdiff1d(columns, gone.columns), np.zeros((1, COLUMNS))
    solutions[0, left] = cheapest(gone.limits, costs, np.setdiff1d(rows, gone.rows), left).x
    gone.fill_in(solutions)
    assert costs @ solutions[0] == pytest.approx(cheapest(limits, costs, rows, columns).fun, abs=1e-7)
    met = limits.matrix @ solutions[0]
    assert (met <= limits.row_upper + 1e-7).all() and (met >= limits.row_lower - 1e-7).all()
