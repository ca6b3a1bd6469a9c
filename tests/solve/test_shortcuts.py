"""The ways round solving a scenario in full, against solving it in full."""

import numpy as np
import pandas as pd
import pytest
from cases import optimum, plan_rows, plan_without_ac, random_case
from mixes import random_mix

import stochplan
from stochplan.assess.plans.solutions import plan_solution
from stochplan.inputs.study import Inputs
from stochplan.model.assemble import build_model
from stochplan.model.core.declarations import Adjustments
from stochplan.parallel.stop import Stop
from stochplan.parallel.workers import Workers
from stochplan.solve import driver
from stochplan.solve.partition.scenarios import every_sample, pivot_scale, tour
from stochplan.solve.recourse.batches import Batches
from stochplan.solve.recourse.costing import Costing
from stochplan.solve.recourse.parts import is_within_bounds
from stochplan.solve.recourse.passes import Passes
from stochplan.solve.recourse.solver import RecourseSolver


def random_links(program, rng):
    """Those of a relaxed plan, with at most one conductor in service on a branch."""
    first = program.first
    links = first.constraints.upper[first.links] * rng.random(first.links.shape) * (rng.random(first.links.shape) < 0.7)
    return np.where(np.isnan(first.interior), links, links * first.interior)


def year_of(program):
    return Costing(Workers(None, Stop()), program, every_sample(program), np.arange(len(program.data)) % 3, 0.0)


@pytest.mark.parametrize("seed", range(8))
def test_pooled_duals_bound_every_scenario_at_any_plan_and_meet_it_where_they_were_found(tmp_path, seed):
    program = build_model(Inputs(stochplan.load_case(random_mix(tmp_path, seed), {"time.hours": 24}))).program
    rng, year = np.random.default_rng(seed), year_of(program)
    for _ in range(3):
        links = random_links(program, rng)
        exact = year.operate(links)
        assert year.recalled_costs(links)[0] == pytest.approx(exact.results.cost, rel=1e-5, abs=1e-3)
    links = random_links(program, rng)
    bounds, cuts = year.recalled_costs(links)[0], year.recall(links[None], np.zeros(3, dtype=int))
    exact = year.operate(links)
    assert (bounds <= exact.results.cost + 1e-6 * np.abs(exact.results.cost) + 1e-4).all()
    assert cuts.at(links).sum() == pytest.approx(program.weights @ bounds.mean(axis=1), rel=1e-7)
    elsewhere = random_links(program, rng)
    true = year.operate(elsewhere).cuts.at(elsewhere)
    assert (cuts.at(elsewhere) <= true + 1e-6 * np.abs(true)).all()


def test_posing_only_the_bounds_that_changed_gives_the_same_costs(tmp_path, monkeypatch):
    program = build_model(Inputs(stochplan.load_case(random_case(tmp_path, 0)))).program
    links = random_links(program, np.random.default_rng(0))
    monkeypatch.setattr("stochplan.solve.recourse.solver.MOST_TABLEAU_VALUES", 0)
    posing_all = year_of(program).costs(links)
    monkeypatch.setattr("stochplan.solve.recourse.solver.MANY_BOUNDS", 0)
    assert year_of(program).costs(links) == pytest.approx(posing_all, rel=1e-9)


def test_threads_choose_the_same_duals(tmp_path, monkeypatch):
    program = build_model(Inputs(stochplan.load_case(random_case(tmp_path, 0)))).program
    rng, year = np.random.default_rng(0), year_of(program)
    year.operate(random_links(program, rng))
    links = random_links(program, rng)
    alone = year.recalled_costs(links)[0]
    monkeypatch.setattr("stochplan.solve.recourse.duals.THREADS_FROM_PRODUCTS", 0)
    assert year.recalled_costs(links)[0] == pytest.approx(alone, rel=1e-6)


def test_a_chain_follows_the_sun_only_where_the_plan_has_pv(tmp_path):
    model = build_model(Inputs(stochplan.load_case(random_case(tmp_path, 0, hours=240))))
    program, rows = model.program, np.arange(240)
    sun = pd.read_csv(tmp_path / "series.csv")["pv"].to_numpy()

    def travel(plan):
        links = plan_solution(model, plan_rows(*plan), Stop())[program.first.links]
        return np.abs(np.diff(sun[tour(program.data, rows, pivot_scale(program, links))])).sum()

    assert travel([(1, "pv", "b3", "", 4)]) < 0.5 * travel([])


@pytest.mark.parametrize("seed", [0, 1, 5, 6, 7])
def test_a_sifted_pass_gives_the_same_costs_and_valid_cuts(tmp_path, monkeypatch, seed):
    program = build_model(Inputs(stochplan.load_case(random_mix(tmp_path, seed), {"time.hours": 24}))).program
    rng = np.random.default_rng(seed)
    links, elsewhere = random_links(program, rng), random_links(program, rng)
    exact, true = year_of(program).operate(links), year_of(program).operate(elsewhere).cuts.at(elsewhere)
    monkeypatch.setattr("stochplan.solve.recourse.passes.SIFTING_FROM", 1)
    verdicts, check = [], RecourseSolver._check_spares
    monkeypatch.setattr(RecourseSolver, "_check_spares", lambda *given: verdicts.append(check(*given)) or verdicts[-1])
    sifted = year_of(program).operate(links)
    assert np.concatenate(verdicts).any()
    assert sifted.results.cost == pytest.approx(exact.results.cost, rel=1e-7, abs=1e-5)
    assert (sifted.cuts.at(elsewhere) <= true + 1e-6 * np.abs(true)).all()


@pytest.mark.parametrize("seed", [3, 4])
def test_an_hour_that_breaks_the_bound_of_a_substituted_column_is_solved_in_full(tmp_path, monkeypatch, seed):
    case = stochplan.load_case(random_case(tmp_path, seed, hours=72), {"load.scale": 3.3})
    program = build_model(Inputs(case)).program
    links = random_links(program, np.random.default_rng(seed))
    exact, verdicts = year_of(program).operate(links), []
    # Every column is used and no bound is known to hold, so all that can be is substituted.
    rows, columns = program.recourse.constraints.matrix.shape
    is_used = np.tile(np.arange(rows + 2 * columns) < rows + columns, (len(program.slices), 1))
    monkeypatch.setattr("stochplan.solve.recourse.passes.SIFTING_FROM", 1)
    monkeypatch.setattr(Passes, "_usage", lambda *_: is_used)
    monkeypatch.setattr(
        "stochplan.solve.recourse.solver.is_within_bounds",
        lambda *given: verdicts.append(is_within_bounds(*given)) or verdicts[-1],
    )
    assert year_of(program).operate(links).results.cost == pytest.approx(exact.results.cost, rel=1e-7, abs=1e-5)
    assert not np.concatenate(verdicts).all()


def test_a_first_search_on_a_few_days_gives_a_plan_but_no_bound(tmp_path, monkeypatch):
    monkeypatch.setattr("stochplan.solve.scouting.SAMPLES", (1, 2))
    monkeypatch.setattr("stochplan.solve.scouting.EXTREMES", 1)
    monkeypatch.setattr("stochplan.solve.scouting.is_large", lambda _: True)
    case, days = random_case(tmp_path, 2, hours=72, prices=True, periods=1), {"scenarios.length_hours": 8}
    result, best = plan_without_ac(case, days, gap=0.002), optimum(case, **days)
    history = result.tables["convergence"]
    assert history["phase"][0] == "scouting"
    assert history["lower_bound"][history["phase"] == "scouting"].isna().all()
    assert result.status == "solved"
    assert result.lower_bound <= best * (1 + 1e-7) <= result.cost * (1 + 2e-7)


@pytest.mark.parametrize("method", ["ph", "benders"])
@pytest.mark.parametrize("seed", [2, 3])
def test_batches_of_days_keep_the_bound_and_the_cost_true(tmp_path, monkeypatch, seed, method):
    monkeypatch.setattr("stochplan.solve.recourse.batches.LEAST_BATCH", 1)
    monkeypatch.setattr("stochplan.solve.recourse.costing.is_large", lambda _: True)
    monkeypatch.setattr("stochplan.solve.search.FAR_GAP", 10.0)
    sizes, solve = [], Passes.solve
    monkeypatch.setattr(
        Passes, "solve", lambda self, *a, **k: sizes.append(np.sum(k.get("only"))) or solve(self, *a, **k)
    )
    case, days = random_case(tmp_path, seed, hours=72, prices=True, periods=1), {"scenarios.length_hours": 6}
    result, best = plan_without_ac(case, days, gap=0.0005, method=method), optimum(case, **days)
    assert 2 in sizes
    assert result.status == "solved"
    assert result.lower_bound <= best * (1 + 1e-7) <= result.cost * (1 + 2e-7)


def test_a_misjudged_scenario_is_solved_more_often_and_none_is_forgotten():
    batches, missed, turns = Batches(120), np.append(50.0, np.full(119, 0.1)), np.zeros(120)
    for _ in range(18):
        turns += (batch := batches.next())
        batches.note(batch, missed)
    assert turns.sum() == 18 * 20
    assert turns[0] > 4 * turns[1:].mean() and turns.min() >= 2


@pytest.mark.parametrize("seed", range(6))
def test_a_margin_at_the_limits_leaves_the_shape_of_the_second_stage_and_so_its_bases(tmp_path, seed):
    inputs = Inputs(stochplan.load_case(random_mix(tmp_path, seed)))
    plain = build_model(inputs, Adjustments(any_plan=True))
    margins = {limit: 0.002 for limit, _, _ in plain.declared.slacks}
    before, after = (each.program.recourse.constraints for each in (plain, build_model(inputs, Adjustments(margins))))
    assert after.matrix.shape == before.matrix.shape
    assert (after.upper <= before.upper).all() and (after.upper < before.upper).any()


@pytest.mark.parametrize(("gaps_open", "is_split"), [(1.5, False), (3.0, True)])
def test_a_first_plan_that_is_nearly_proven_keeps_its_clusters(tmp_path, monkeypatch, gaps_open, is_split):
    monkeypatch.setattr("stochplan.assess.scenarios.STARTING_COUNT", 8)
    passes, splits, operate, split = [], [], driver._operate_all_samples, driver.split

    def with_a_weak_first_bound(search, plan):
        passes.append(operate(search, plan))
        if len(passes) == 1:
            search.state.lower_bound = passes[0].cost * (1 - gaps_open * search.gap)
        return passes[-1]

    monkeypatch.setattr(driver, "_operate_all_samples", with_a_weak_first_bound)
    monkeypatch.setattr(driver, "split", lambda *given, **named: splits.append(len(passes)) or split(*given, **named))
    assert plan_without_ac(random_case(tmp_path, 1, hours=240), gap=0.005).status == "solved"
    assert (1 in splits) == is_split
