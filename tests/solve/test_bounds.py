"""Every method against the all-hours extensive form, and that against brute force and other solvers."""

import itertools

import highspy
import numpy as np
import pytest
from cases import feeder_case, optimum, plan_rows, plan_without_ac, random_case, run_command

import stochplan
from stochplan.inputs.study import Inputs
from stochplan.model.assemble import build_model
from stochplan.parallel.stop import Stop
from stochplan.parallel.workers import Workers
from stochplan.solve.driver import new_state, solve
from stochplan.solve.partition.scenarios import Scenarios, coarsened
from stochplan.solve.recourse.costing import tail_shares
from stochplan.solve.search import Search
from stochplan.solve.settings import Settings

FUTURES = {
    "low": {"probability": 0.7, "ev_scale_by_period": 0.6},
    "high": {"probability": 0.3, "ev_scale_by_period": 1.8},
}
VARIANTS = {
    "plain": ({}, {}),
    "prices": ({"prices": True}, {}),
    "own profiles": ({"prices": True}, {"load.profiles": {"b3": list(np.linspace(1, 0.2, 24))}}),
    "co2 cap": ({}, {"energy.co2_cap_t_per_year": [500, 700], "ev": None, "stations": None}),
    "cap and prices": ({"prices": True}, {"energy.co2_cap_t_per_year": [900, 1300]}),
    "days": ({"prices": True, "hours": 144, "periods": 1}, {"scenarios.length_hours": 24}),
    "risk by hour": ({"prices": True}, {"risk": {"weight": 0.6, "level": 0.9}}),
    "risk by future": (
        {"periods": 1},
        {"futures": FUTURES, "risk": {"weight": 0.5, "level": 0.6, "outcome": "future"}},
    ),
}


def assert_brackets(result, best):
    slack = 1e-6 * abs(best)
    history, year = result.tables["convergence"], result.summary["full_year"]
    assert history["lower_bound"].max() <= best + slack
    assert result.lower_bound <= best + slack
    assert best - slack <= min(history["cost"].min(), result.cost, year["cost"])
    assert result.costs.sum() == pytest.approx(result.cost, rel=1e-9)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(VARIANTS)))
def test_bounds_and_costs_bracket_the_all_hours_optimum(tmp_path, monkeypatch, seed, name):
    monkeypatch.setattr("stochplan.assess.scenarios.STARTING_COUNT", 3)
    monkeypatch.setattr("stochplan.solve.partition.adapt.LEAST_SPLITS", 3)
    shape, overrides = VARIANTS[name]
    case = random_case(tmp_path, seed, **shape)
    best = optimum(case, **overrides)
    for method, scenarios in (("ph", "auto"), ("benders", "auto"), ("ef", "auto"), ("ph", "all"), ("benders", "all")):
        result = plan_without_ac(case, overrides, method=method, scenarios=scenarios, gap=0.002)
        assert result.status == "solved", (method, scenarios)
        assert result.summary["full_year"]["gap"] <= 0.002
        assert_brackets(result, best)


def test_a_fixed_count_proves_the_year_only_without_hourly_prices(tmp_path):
    case = random_case(tmp_path / "flat")
    flat = plan_without_ac(case, scenarios=5)
    assert flat.summary["full_year"]["lower_bound"] <= optimum(case) <= flat.summary["full_year"]["cost"] * (1 + 1e-9)
    priced = plan_without_ac(random_case(tmp_path / "priced", prices=True), scenarios=5)
    assert priced.summary["full_year"]["lower_bound"] is priced.summary["full_year"]["gap"] is None
    assert "No bound is proven" in priced.summary["notes"][0]


def test_a_tiny_case_equals_brute_force(tmp_path):
    case = random_case(tmp_path, 4, hours=12, periods=1)
    overrides = {"stations.sites": ["b2"], "stations.chargers.fast.max_per_site": 4, "wind.max_kw": 1000}
    overrides |= {"pv": None, "ac.check": False}
    costs = [
        stochplan.evaluate(
            case,
            plan_rows((1, "charger", "b2", "fast", chargers), (1, "wind", "b4", "", turbines), *fuse),
            overrides=overrides,
        ).cost
        for chargers, turbines, fuse in itertools.product(
            range(5), range(3), [[], *([(1, "protection", "b0-b1", f"fuse {amps} A", 1)] for amps in (80, 100, 200))]
        )
    ]
    for method in ("ph", "benders", "ef"):
        assert stochplan.plan(case, overrides=overrides, method=method, gap=0).cost == pytest.approx(
            min(costs), rel=1e-7
        )


def test_the_cost_is_that_of_the_written_plan(tmp_path):
    case = random_case(tmp_path, 2, prices=True)
    result = stochplan.plan(case, tmp_path / "run", scenarios=6, gap=0.02)
    again = stochplan.evaluate(case, tmp_path / "run" / "plan.csv")
    assert again.status == "evaluated"
    assert again.cost == pytest.approx(result.summary["full_year"]["cost"], rel=1e-7)


def test_the_exported_file_has_the_cost_as_its_objective(tmp_path):
    case = random_case(tmp_path, 1)
    assert run_command("export", case, tmp_path / "model.mps", "--scenarios", 6).returncode == 0
    solver = highspy.Highs()
    solver.silent()
    solver.readModel(str(tmp_path / "model.mps"))
    solver.setOptionValue("mip_rel_gap", 1e-8)
    solver.run()
    assert solver.getObjectiveValue() == pytest.approx(plan_without_ac(case, scenarios=6, gap=0).cost, rel=1e-6)


def test_scip_agrees_with_highs(tmp_path):
    pytest.importorskip("pyscipopt")
    case = random_case(tmp_path, 3, hours=12)
    assert plan_without_ac(case, solver="scip", gap=1e-6).cost == pytest.approx(optimum(case), rel=1e-5)


def test_a_missing_solver_says_how_to_get_it(tmp_path):
    with pytest.raises(stochplan.InputError, match="pip install xpress"):
        stochplan.plan(feeder_case(tmp_path), solver="xpress")
    with pytest.raises(stochplan.InputError, match="extensive form only"):
        stochplan.plan(feeder_case(tmp_path), solver="scip", method="ph")


@pytest.mark.parametrize("method", ["ph", "benders", "ef"])
def test_cvar_equals_a_hand_calculation(tmp_path, method):
    """Of four hours at 1,000 to 400 kW, the worst 37.5% are the first and half of the second."""
    load = {"profile": [1.0, 0.8, 0.6, 0.4] * 6}
    case = feeder_case(tmp_path, time={"hours": 4}, load=load, risk={"weight": 0.5, "level": 0.625})
    result = stochplan.plan(case, method=method)
    assert result.cost == pytest.approx(876 * (0.5 * 700 + 0.5 * (1000 + 400) / 1.5))
    assert result.costs["energy_import"] == pytest.approx(876 * 700)


def test_tail_shares():
    assert tail_shares(np.array([1.0, 3.0, 2.0]), np.array([0.5, 0.1, 0.4]), 0.8) == pytest.approx([0, 0.5, 0.5])


def test_coarse_scenarios_bound_any_saddle_function_from_below():
    rng = np.random.default_rng(0)
    is_price = np.array([False, True, False, True])
    for _ in range(50):
        probability = rng.dirichlet(np.ones(60))
        fine = Scenarios(rng.random((60, 4)), probability, np.arange(60), np.arange(60))
        coarse = coarsened(fine, np.arange(60) % 3, is_price)
        bilinear, convex, concave = rng.normal(size=(3, 2, 2)) * [[[5]], [[1]], [[1]]]

        def mean(scenarios, bilinear=bilinear, convex=convex, concave=concave):
            data, prices = scenarios.data[:, ~is_price], scenarios.data[:, is_price]
            cost = ((data @ bilinear) * prices).sum(1) + (data @ convex).max(1) + (prices @ concave).min(1)
            return scenarios.probability @ cost

        assert len(coarse) <= 12
        assert coarse.probability.sum() == pytest.approx(1)
        assert mean(coarse) <= mean(fine) + 1e-9


def test_a_bound_above_the_cost_is_withdrawn(tmp_path, monkeypatch):
    raise_bound = Search.raise_bound
    monkeypatch.setattr(Search, "raise_bound", lambda search, bound: raise_bound(search, 2 * abs(bound)))
    result = stochplan.plan(feeder_case(tmp_path))
    assert (result.status, result.lower_bound, result.gap) == ("stopped", None, None)


@pytest.mark.parametrize("name", ["plain", "co2 cap", "risk by hour", "risk by future"])
def test_the_cuts_never_claim_more_than_a_plan_costs(tmp_path, monkeypatch, name):
    """Checked at plans of every kind, since a false cut far from the optimum leaves the bound unharmed."""
    from mpi4py import MPI

    monkeypatch.setattr("stochplan.solve.partition.adapt.LEAST_SPLITS", 5)
    shape, overrides = VARIANTS[name]
    program = build_model(Inputs(stochplan.load_case(random_case(tmp_path, 1, **shape), overrides))).program
    settings = Settings(gap=0.002, refine=True)
    search = Search(
        program,
        Workers(MPI.COMM_SELF, Stop()),
        settings,
        new_state(program, np.arange(24) // 12, settings),
        lambda: None,
    )
    visited, estimate = [], search.estimate
    monkeypatch.setattr(search, "estimate", lambda plan: visited.append(plan) or estimate(plan))
    solve(search)
    assert len(visited) > 12
    for plan in visited[:: len(visited) // 12 + 1]:
        links, groups = plan[program.first.links], len(search.thetas.weight) - search.thetas.shared
        operated = search.year.operate(links)
        cost = program.first.cost @ plan + operated.cost
        assert search.estimate(plan) <= cost + 1e-7 * abs(cost)
        claimed = search.state.cuts.highest(links, len(search.thetas.weight))[:groups]
        assert (claimed <= operated.cuts[:groups].at(links) + 1e-7 * abs(cost)).all()
