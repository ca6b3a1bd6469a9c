"""Our own branch and cut, against HiGHS on the same cuts."""

import math
from dataclasses import replace

import numpy as np
import pytest
from cases import random_case

import stochplan
from stochplan.inputs.study import Inputs
from stochplan.model.assemble import build_model
from stochplan.parallel.stop import Stop
from stochplan.parallel.workers import Workers
from stochplan.solve.backends.highs import SolverFailure
from stochplan.solve.driver import new_state
from stochplan.solve.master import integer as integer_phase
from stochplan.solve.master.first_stage import cheapest
from stochplan.solve.master.integer import branch_and_cut, coarse_columns, integer_rounds, restart_if_overgrown
from stochplan.solve.master.subtrees import IntegerMaster
from stochplan.solve.methods.l_shaped import relaxed_rounds
from stochplan.solve.search import Search
from stochplan.solve.settings import Settings


def relaxed_search(folder, seed, gap=1e-3):
    program = build_model(Inputs(stochplan.load_case(random_case(folder, seed, hours=6)))).program
    settings = Settings(gap=gap)
    search = Search(program, Workers(None, Stop()), settings, new_state(program, np.arange(6), settings), lambda: None)
    search.consider(cheapest(search.first, search.stop))
    relaxed_rounds(search, 0.02)
    return search


@pytest.mark.parametrize("seed", range(3))
def test_a_tree_that_is_kept_through_cutoffs_limits_and_new_cuts_loses_no_plan(tmp_path, seed):
    search = relaxed_search(tmp_path, seed)
    integer = search.first.constraints.integer
    coarse, relaxed = coarse_columns(search, 0.01), search.state.lower_bound
    assert not branch_and_cut(search, integer, 1e-6, math.inf, 1).is_complete
    tree = search.tree
    bounds = [branch_and_cut(search, coarse, 1e-6, relaxed * (1 + 1e-4), 4000).bound]
    for columns in (coarse, integer):
        found = branch_and_cut(search, columns, 1e-6, math.inf, 4000)
        bounds.append(found.bound)
        search.survey(found.plans[0])
    del search.workers.memory["lanes"]  # as when another search has used the ranks
    found = branch_and_cut(search, integer, 1e-6, math.inf, 4000)
    optimum = IntegerMaster(search.first, search.thetas, search.state.cuts, 1e-8).solve(search.workers)[1]
    assert search.tree is tree
    assert found.is_complete
    assert relaxed < max(bounds) <= found.bound <= optimum * (1 + 1e-7)
    assert search.estimate(found.plans[0]) == pytest.approx(optimum, rel=1e-5)


def test_a_tree_is_restarted_only_when_many_leaves_open_again_and_then_finds_the_same_optimum(tmp_path):
    search = relaxed_search(tmp_path, 0)
    integer = search.first.constraints.integer
    optimum = branch_and_cut(search, integer, 1e-6, math.inf, 4000).bound
    tree = search.tree
    tree.most_reopened = 1
    assert not restart_if_overgrown(search, optimum)
    assert restart_if_overgrown(search, math.inf)
    assert search.tree.open_leaves(math.inf) == 1 < tree.open_leaves(math.inf) < search.tree.most_reopened
    assert branch_and_cut(search, integer, 1e-6, math.inf, 4000).bound == pytest.approx(optimum, rel=1e-5)


def test_our_tree_goes_on_where_highs_has_taken_over_and_gets_no_further(tmp_path, monkeypatch):
    search, solve_master, asked = relaxed_search(tmp_path, 0, 1e-5), integer_phase._solve_master, []

    def without_a_bound(search, limits, anchors, gap, enough=None, most_nodes=None):
        plans, bound = solve_master(search, limits, anchors, gap, enough, most_nodes)
        asked.append(enough)
        return plans, bound if enough is None else -math.inf

    def too_large_at_first(search, coarse, gap, enough_bound, most_nodes):
        found = branch_and_cut(search, coarse, gap, enough_bound, most_nodes if any(asked) else 1)
        return found if any(asked) else replace(found, bound=-math.inf, is_shrinking=False)

    monkeypatch.setattr(integer_phase, "_solve_master", without_a_bound)
    monkeypatch.setattr(integer_phase, "branch_and_cut", too_large_at_first)
    integer_rounds(search, 1.0)
    assert sum(map(bool, asked)) >= 3
    assert search.has_reached(search.gap)


@pytest.mark.parametrize("failures, tries", [(1, 5), (5, 3)])
def test_our_tree_is_given_up_only_after_several_failures(tmp_path, monkeypatch, failures, tries):
    search, calls = relaxed_search(tmp_path, 0), []

    def failing_at_first(*arguments):
        calls.append(arguments)
        if len(calls) <= failures:
            raise SolverFailure("HiGHS failed on a node")
        return branch_and_cut(*arguments)

    monkeypatch.setattr(integer_phase, "branch_and_cut", failing_at_first)
    master = integer_phase._CoarseMaster(search, [search.relaxed_plan], True, integer_phase.MOST_OWN_NODES)
    for _ in range(5):
        assert master.solve(search.first.constraints.integer, 1e-3, 1e-3)[0]
    assert len(calls) == tries
