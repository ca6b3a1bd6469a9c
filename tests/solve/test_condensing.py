"""A condensed LP against the original, both solved by SciPy."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from stochplan.model.core.constraints import Constraints
from stochplan.solve.master.condensing import condensed

DECISIONS, DEFINED = 5, 6


def random_limits(random):
    """Around a point that meets them. Columns: decisions, defined ones, one fixed by bounds and one by a row."""
    size = DECISIONS + DEFINED + 2
    point = np.append(random.integers(0, 4, DECISIONS), random.uniform(0, 3, DEFINED + 2))
    definitions = random.integers(-2, 3, (DEFINED, size)) * (random.random((DEFINED, size)) < 0.5) * 1.0
    definitions[:, DECISIONS:-2] = np.diag(random.choice([-2.0, 0.5, 1.0], DEFINED))
    others = random.normal(size=(4, size)) * (random.random((4, size)) < 0.3)
    others[:, DECISIONS : DECISIONS + 3] = 0
    matrix = np.vstack([definitions, others, -3 * np.eye(size)[-1]])
    row_upper = matrix @ point + np.r_[np.zeros(DEFINED), random.uniform(0, 2, 4), 0]
    row_lower = np.where(np.r_[np.zeros(DEFINED), np.ones(4), 0], -np.inf, row_upper)
    lower, upper = np.floor(point) - random.integers(0, 3, size), np.ceil(point) + random.integers(0, 3, size)
    lower[-2] = upper[-2] = point[-2]
    lower[DECISIONS], upper[DECISIONS + 1] = -np.inf, np.inf
    return Constraints(sparse.csr_array(matrix), row_lower, row_upper, lower, upper, np.arange(size) < DECISIONS)


def optimum(limits, cost):
    rows = LinearConstraint(limits.matrix, limits.row_lower, limits.row_upper)
    return milp(cost, constraints=rows, bounds=Bounds(limits.lower, limits.upper)).x


@pytest.mark.parametrize("seed", range(40))
def test_its_optimum_expands_to_one_of_the_original(seed):
    random = np.random.default_rng(seed)
    limits = random_limits(random)
    cost, smaller = random.normal(size=len(limits.lower)), condensed(limits)
    values = smaller.expanded(optimum(smaller.limits, cost @ smaller.expansion))
    assert smaller.kept[:DECISIONS].tolist() == list(range(DECISIONS))
    assert len(smaller.kept) <= DECISIONS + DEFINED - 3
    assert cost @ values == pytest.approx(cost @ optimum(limits, cost), abs=1e-6)
    assert np.clip(values, limits.lower, limits.upper) == pytest.approx(values, abs=1e-6)
    rows = limits.matrix @ values
    assert np.clip(rows, limits.row_lower, limits.row_upper) == pytest.approx(rows, abs=1e-6)


def test_bounds_that_rounding_has_crossed_fix_the_column():
    matrix, none = sparse.csr_array([[0.0, 0.1]]), np.array([-np.inf])
    limits = Constraints(matrix, none, np.array([0.3]), np.array([0, 3.0]), np.array([1, 9.0]), np.array([True, False]))
    smaller = condensed(limits)
    assert smaller.limits.matrix.shape == (0, 1)
    assert smaller.expanded(np.ones(1)) == pytest.approx([1, 3])
