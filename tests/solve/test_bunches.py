"""Bunches of linear programs, against HiGHS on each."""

import numpy as np
import pytest
from mixes import random_mix
from scipy import sparse

import stochplan
from stochplan.inputs.study import Inputs
from stochplan.model.assemble import build_model
from stochplan.model.core.constraints import Constraints
from stochplan.model.core.program import with_one
from stochplan.solve.backends import highs
from stochplan.solve.recourse import solver
from stochplan.solve.recourse.bunches import Bunch, solve_bunch

ROWS, COLUMNS, PROBLEMS = 12, 20, 30


def random_bunch(seed, price_spread):
    """Whole numbers make ties. There are equations, free and fixed columns, and infeasible problems."""
    rng = np.random.default_rng(seed)
    matrix = sparse.csr_array(rng.integers(-2, 3, (ROWS, COLUMNS)) * (rng.random((ROWS, COLUMNS)) < 0.4) * 1.0)
    matrix += sparse.eye_array(ROWS, COLUMNS) * 3
    upper = rng.integers(1, 5, (COLUMNS, 1)) * (rng.random((COLUMNS, PROBLEMS)) < 0.9) * 1.0
    lower, asked = 0 * upper, rng.integers(0, 4, (ROWS, PROBLEMS)) * (np.arange(PROBLEMS) > 0)
    lower[:2], upper[:2] = -np.inf, np.inf
    cost = rng.integers(-3, 4, (COLUMNS, 1)) + price_spread * rng.normal(size=upper.shape)
    row_lower = np.where(np.arange(ROWS)[:, None] < 6, asked, -np.inf)
    return matrix, Bunch(np.vstack([cost, 0 * asked]), np.vstack([lower, row_lower]), np.vstack([upper, asked]))


def by_highs(matrix, bunch, at):
    cost, lower, upper = (np.split(each[:, at], [COLUMNS]) for each in bunch)
    lp = highs.load(Constraints(matrix, lower[1], upper[1], lower[0], upper[0], np.zeros(COLUMNS, bool)), cost[0])
    return lp if highs.try_lp(lp) else None


@pytest.mark.parametrize("price_spread", [0, 0.1])
@pytest.mark.parametrize("seed", range(10))
def test_most_problems_are_solved_and_each_of_those_to_its_optimum(seed, price_spread):
    matrix, bunch = random_bunch(seed, price_spread)
    exact = [by_highs(matrix, bunch, at) for at in range(PROBLEMS)]
    found = solve_bunch(matrix, bunch, *highs.basis_marks(exact[0].getBasis()))
    assert found.is_optimal.sum() >= (1 if price_spread else sum(each is not None for each in exact) - 2)
    for at in np.flatnonzero(found.is_optimal):
        optimum, values = exact[at].getObjectiveValue(), found.values[at]
        assert bunch.cost[:, at] @ values == pytest.approx(optimum, abs=1e-8)
        assert found.reduced_costs[at] @ values == pytest.approx(optimum, abs=1e-8)


@pytest.mark.parametrize("most_pivots", [1, 2])
def test_a_problem_that_is_left_half_solved_does_not_count(monkeypatch, most_pivots):
    monkeypatch.setattr("stochplan.solve.recourse.bunches.MOST_PIVOTS", most_pivots)
    matrix, bunch = random_bunch(0, 0)
    exact = [by_highs(matrix, bunch, at) for at in range(PROBLEMS)]
    found = solve_bunch(matrix, bunch, *highs.basis_marks(exact[0].getBasis()))
    costs = (found.values * bunch.cost.T).sum(axis=1)
    assert 0 < found.is_optimal.sum() < sum(each is not None for each in exact)
    assert costs[found.is_optimal] == pytest.approx(
        [exact[at].getObjectiveValue() for at in np.flatnonzero(found.is_optimal)]
    )


@pytest.mark.parametrize("least", [0.0, -np.inf])
def test_a_problem_with_nothing_to_decide_is_solved_if_it_can_be(least):
    asked = np.array([2.0, 3.0, 1.0, -1.0])
    cost, lower, upper = ([each + 0 * asked, row] for each, row in ((5, 0 * asked), (least, asked), (np.inf, asked)))
    bunch = Bunch(*map(np.array, (cost, lower, upper)))
    found = solve_bunch(sparse.csr_array([[2.0]]), bunch, np.array([0]), np.zeros(2, dtype=bool))
    assert found.is_optimal.tolist() == [True, True, True, least < 0]
    assert found.values[:3, 0].tolist() == [1.0, 1.5, 0.5]
    assert found.reduced_costs[0].tolist() == [0.0, 2.5]


@pytest.mark.parametrize("seed", range(12))
def test_a_cases_hours_cost_the_same_in_a_bunch_and_their_cuts_hold(tmp_path, monkeypatch, seed):
    program = build_model(Inputs(stochplan.load_case(random_mix(tmp_path, seed), {"time.hours": 24}))).program
    rng, first = np.random.default_rng(seed), program.first
    data = np.tile(program.data, (4, 1))[:24] * program.slices[0].scale
    data *= rng.uniform(0.97, 1.0, (len(data), 1))
    links, elsewhere = np.nan_to_num(first.interior, nan=1.0) * first.constraints.upper[first.links[0]] * [[0.3], [0.6]]
    recourse = solver.RecourseSolver(program.recourse, data.shape[1], len(links))

    def solved_at(point, least_bunch):
        monkeypatch.setattr(solver, "LEAST_BUNCH", least_bunch)
        solved = recourse.solve(data, np.tile(point, (len(data), 1)), 0.0, [None])
        prices = with_one(data) @ program.recourse.cost_matrix(data.shape[1]).T
        return (solved.solutions * prices).sum(axis=1), solved.link_gradient

    (cost, gradient), true = solved_at(links, 1), solved_at(elsewhere, np.inf)[0]
    assert cost == pytest.approx(solved_at(links, np.inf)[0], rel=1e-6, abs=1e-4)
    assert (cost + gradient @ (elsewhere - links) <= true + 1e-6 * np.abs(true) + 1e-4).all()
