"""Duals from a solve without what a plan switches off, against solves with it."""

import numpy as np
import pytest
from cases import optimum, plan_without_ac, random_case
from mixes import CABLES, random_mix

import stochplan
from stochplan.inputs.study import Inputs
from stochplan.model.assemble import build_model
from stochplan.parallel.stop import Stop
from stochplan.parallel.workers import Workers
from stochplan.solve.partition.scenarios import every_sample
from stochplan.solve.recourse.costing import Costing, nudged
from stochplan.solve.recourse.idle import Idle

WITH_CABLES = {"reinforcement.conductors": CABLES, "load.scale": 3.0}


@pytest.fixture
def priced(monkeypatch):
    """Every grid counts as large. Gives a list with an entry for each pricing of an idle part."""
    calls, gradient = [], Idle.input_gradient
    monkeypatch.setattr("stochplan.solve.recourse.passes.is_large", lambda _: True)
    monkeypatch.setattr(Idle, "input_gradient", lambda *given: calls.append(1) or gradient(*given))
    return calls


def year_of(case, settings):
    program = build_model(Inputs(stochplan.load_case(case, settings))).program
    return Costing(Workers(None, Stop()), program, every_sample(program), np.zeros(len(program.data), dtype=int), 0.0)


def random_links(first, rng, share_on):
    links = first.constraints.upper[first.links] * rng.random(first.links.shape) * (rng.random(first.links.shape) < 0.7)
    switches = first.interior * rng.random(links.shape) * (rng.random(links.shape) < share_on)
    return np.where(np.isnan(first.interior), links, switches)


@pytest.mark.parametrize("seed", range(10))
def test_they_meet_the_cost_where_they_were_found_and_bound_it_elsewhere(tmp_path, priced, seed):
    settings = {"time.hours": 24, "grid.power_flow": ("distflow", "lindistflow")[seed % 2], **WITH_CABLES}
    year, rng = year_of(random_mix(tmp_path, seed), settings), np.random.default_rng(seed)
    first = year.program.first
    year.pool_duals(links := random_links(first, rng, 0.0))
    assert priced
    assert year.recalled_costs(links)[0] == pytest.approx(year.costs(links), rel=1e-5, abs=1e-3)
    year.pool_duals(random_links(first, rng, 0.3))
    for other in (nudged(first, links), random_links(first, rng, 0.3), random_links(first, rng, 1.0)):
        true = year.costs(other)
        assert (year.recalled_costs(other)[0] <= true + 1e-6 * np.abs(true) + 1e-4).all()


@pytest.mark.parametrize("seed", range(3))
def test_they_promise_little_more_than_a_cable_saves(tmp_path, priced, seed):
    year = year_of(random_case(tmp_path, seed, periods=1), WITH_CABLES | {"load.scale": 1.0})
    first = year.program.first
    links = np.zeros(first.links.shape)
    year.pool_duals(links)
    near = links + 10 * (nudged(first, links) - links)
    saved, promised = ((year.costs(links) - each).sum() for each in (year.costs(near), year.recalled_costs(near)[0]))
    assert 0 < 0.999 * saved <= promised < saved + 2e-5 * year.costs(links).sum()


def test_a_search_with_them_finds_the_optimum(tmp_path, priced):
    case = random_case(tmp_path, 1, hours=48, periods=1)
    result, best = plan_without_ac(case, WITH_CABLES, gap=0.001), optimum(case, **WITH_CABLES)
    assert priced and result.status == "solved"
    assert result.lower_bound <= best * (1 + 1e-7) <= result.cost * (1 + 2e-7)
