"""What HiGHS reports only in a status."""

import numpy as np
import pytest
from scipy import sparse

from stochplan.model.core.constraints import Constraints
from stochplan.parallel.stop import Stop
from stochplan.solve.backends import highs


def at_least_one(upper=np.inf):
    """`x + y >= 1`, with x integer."""
    rows = (sparse.csr_array([[1.0, 1.0]]), np.ones(1), np.full(1, np.inf))
    return Constraints(*rows, np.zeros(2), np.full(2, upper), np.array([True, False]))


def test_a_row_with_a_huge_entry_is_kept():
    solver = highs.load(at_least_one(), np.array([1.0, 2.0]))
    highs.add_rows(solver, sparse.csr_array([[0.0, 2e15]]), np.array([6e15]), np.array([np.inf]))
    highs.solve_lp(solver)
    assert solver.getObjectiveValue() == pytest.approx(6)


def test_a_refused_change_raises():
    with pytest.raises(highs.SolverFailure, match="changeColsBounds"):
        highs.load(at_least_one(), np.ones(2)).changeColsBounds(1, np.array([5], np.int32), np.zeros(1), np.ones(1))


def test_unbounded_is_not_read_as_infeasible():
    with pytest.raises(highs.SolverFailure, match="unbounded"):
        highs.solve_mip(highs.load(at_least_one(), -np.ones(2), integer=True), 0.0, Stop())
    assert highs.solve_mip(highs.load(at_least_one(0.2), -np.ones(2), integer=True), 0.0, Stop()).is_infeasible


def test_a_program_that_only_a_later_try_finds_infeasible_is_no_failure(monkeypatch):
    monkeypatch.setattr(highs, "try_lp", lambda solver: False)
    with pytest.raises(highs.Infeasible):
        highs.solve_lp(highs.load(at_least_one(0.2), np.ones(2)), may_be_infeasible=True)
    with pytest.raises(highs.SolverFailure, match="ended a linear program as 'Infeasible'"):
        highs.solve_lp(highs.load(at_least_one(0.2), np.ones(2)))
    solver = highs.load(at_least_one(), np.ones(2))
    highs.solve_lp(solver, may_be_infeasible=True)
    assert solver.getObjectiveValue() == pytest.approx(1)
