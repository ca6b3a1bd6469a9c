"""The search for integer recourse: prices, hedging, stops and checkpoints."""

import numpy as np
import pytest
from cases import FIXTURES
from fleet_cases import SUN, replay_rules, small_case
from fleet_replay import replay

import stochplan
from stochplan.grid.sources import case_grid
from stochplan.solve import lagrangian as pricing
from stochplan.solve.search import Search

SAMPLED = {"cars": 4, "homes": ["home"], "workplaces": ["work"], "daily_kwh": 6, "daily_kwh_deviation": 2}


def scenarios_case(folder, **overrides):
    """Four days with their own fleets, and PV and a fuse to choose as well."""
    assets = {
        "pv": {"sites": ["work"], "cost_per_kw": 1200, "max_kw": 8, "profile": SUN},
        "protection.devices": {"source-home": {"type": "fuse"}},
        "energy.price_per_kwh": 0.1,
        "stations.chargers.fast": None,
    }
    return small_case(folder, None, overrides={"time.hours": 96, **assets, **overrides}, ports="multi", **SAMPLED)


@pytest.fixture(scope="module")
def optimum(tmp_path_factory):
    result = stochplan.plan(scenarios_case(tmp_path_factory.mktemp("case")), method="ef", gap=0.02, time_limit_s=60)
    assert result.status == "solved"
    assert {"pv", "protection", "charger", "plug"} <= set(result.plan.asset)
    return result


def assert_brackets(result, optimum):
    history = result.tables["convergence"]
    assert history.lower_bound.max() <= optimum.cost * (1 + 1e-7)
    assert history.cost.min() >= optimum.lower_bound * (1 - 1e-7)
    assert result.costs.sum() == pytest.approx(result.cost)


@pytest.mark.parametrize("ranks", [1, 2])
def test_hedging_brackets_the_optimum_of_the_extensive_form(tmp_path, optimum, ranks):
    case = scenarios_case(tmp_path)
    result = stochplan.plan(case, gap=0.03, ranks=ranks, time_limit_s=60)
    assert (result.status, result.summary["ranks"], result.summary["scenarios"]) == ("solved", ranks, 4)
    assert {"hedging", "repair"} <= set(result.tables["convergence"].phase)
    assert_brackets(result, optimum)
    assert replay(result.tables, replay_rules(case) | {"nodes": {"home": 14.0}}) == []
    evaluated = stochplan.evaluate(case, result.plan, overrides={"solve.gap": 0.01})
    assert evaluated.cost == pytest.approx(result.cost, rel=0.02)


def test_a_stop_while_hedging_leaves_a_scheduled_plan_and_a_checkpoint(tmp_path, optimum, monkeypatch):
    report, case = Search.report, scenarios_case(tmp_path)

    def report_and_stop(search, *arguments):
        report(search, *arguments)
        search.stop.request("a test")

    monkeypatch.setattr(Search, "report", report_and_stop)
    stopped = stochplan.plan(case, tmp_path / "out", gap=0.005)
    monkeypatch.undo()
    assert stopped.status == "stopped"
    assert_brackets(stopped, optimum)
    assert replay(stopped.tables, replay_rules(case) | {"nodes": {}}) == []
    resumed = stochplan.plan(case, tmp_path / "out", gap=0.03, resume=True)
    assert resumed.status == "solved"
    assert resumed.lower_bound >= stopped.lower_bound
    assert_brackets(resumed, optimum)


def test_the_plan_does_not_depend_on_the_ranks(tmp_path):
    one, three = (stochplan.plan(scenarios_case(tmp_path), gap=0.1, ranks=ranks) for ranks in (1, 3))
    assert one.plan.equals(three.plan)
    assert one.tables["fleet_schedule"].equals(three.tables["fleet_schedule"])


def test_resuming_keeps_the_schedules(tmp_path, monkeypatch):
    case, report = stochplan.load_case("example:fleet", {"ev.cars": 60, "ev.ports": "multi"}), Search.report

    def stop_at_a_plan(search, *arguments):
        report(search, *arguments)
        if search.incumbent:
            search.stop.request("a test")

    monkeypatch.setattr(Search, "report", stop_at_a_plan)
    stopped = stochplan.plan(case, tmp_path / "out", gap=1e-4)
    monkeypatch.setattr(pricing, "_search", lambda *_: None)
    resumed = stochplan.plan(case, tmp_path / "out", gap=0.5, resume=True)
    assert (stopped.status, resumed.status, resumed.cost) == ("stopped", "solved", pytest.approx(stopped.cost))
    assert resumed.tables["fleet_schedule"].equals(stopped.tables["fleet_schedule"])


@pytest.mark.parametrize("seed", [1, 2])
def test_evaluate_serves_the_cars_that_plan_served_without_the_extensive_form(seed, monkeypatch):
    monkeypatch.setattr(pricing, "_slots_in_use", lambda _: 10**9)
    case = stochplan.load_case("example:fleet", {"seed": seed, "ev.cars": 150, "ev.ports": "multi", "solve.gap": 0.04})
    result = stochplan.plan(case)
    evaluated = stochplan.evaluate(case, result.plan)
    assert (result.status, evaluated.summary["figures"]["cars_unserved"]) == ("solved", 0)
    assert evaluated.cost == pytest.approx(result.cost)


@pytest.mark.parametrize("extra", ["storage", "risk", "co2 cap"])
def test_other_assets_risk_and_caps_are_enclosed_too(tmp_path, extra):
    battery = {"sites": ["home"], "cost_per_kw": 50, "cost_per_kwh": 30, "max_kw": 5, "max_kwh": 10}
    settings = {
        "storage": {"storage": battery, "energy.price_per_kwh": [0.05] * 17 + [0.3] * 7, "time.hours": 48},
        "risk": {"risk": {"weight": 0.5, "level": 0.5, "outcome": "day"}, "time.hours": 48},
        "co2 cap": {"energy.co2_kg_per_kwh": 0.5, "energy.co2_cap_t_per_year": 14, "time.hours": 24},
    }
    case = scenarios_case(tmp_path, **settings[extra])
    exact, priced = stochplan.plan(case, method="ef", gap=0.002), stochplan.plan(case, gap=0.03)
    assert (exact.status, priced.status) == ("solved", "solved")
    assert_brackets(priced, exact)


def test_ten_cars_with_periods_futures_plants_and_negative_prices_solve():
    result = stochplan.plan(FIXTURES / "ten_cars" / "case.toml", time_limit_s=120)
    assert (result.status, result.summary["figures"]["cars_unserved"]) == ("solved", 0)


def test_the_example_holds_in_the_replay_and_in_ac():
    overrides = {"ev.cars": 60, "ev.ports": "multi", "ev.drivers": "cooperative", "ev.battery_kwh": 16}
    overrides["ev.whole_hours"] = True
    case = stochplan.load_case("example:fleet", overrides)
    result, grid = stochplan.plan(case, gap=0.05, time_limit_s=90), case_grid(case.grid)
    loads_kva = {grid.buses[load.bus].name: load.power_mva * 1000 for load in grid.loads}
    rules = replay_rules(case) | {
        "nodes": {bus: np.abs(power) for bus, power in loads_kva.items()},
        "net_load_kva": lambda bus, hour: loads_kva[bus] * case.load.profile.daily[hour],
    }
    assert (result.status, result.summary["figures"]["cars_unserved"]) == ("solved", 0)
    assert replay(result.tables, rules) == []
    voltages = result.tables["bus_voltages"]
    assert voltages[voltages.bus != "0"].max_voltage_pu.max() <= 1.03
    assert result.summary["ac"]["hours_in_violation"] == 0
    assert any("stations.chargers.fast: no car can use it" in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize("drivers", ["forgetful", "cooperative"])
def test_a_thousand_cars_on_shared_chargers_are_proven_by_the_first_rounding(drivers):
    overrides = {"seed": 4, "ev.ports": "multi", "ev.drivers": drivers, "ac.check": False}
    result = stochplan.plan("example:fleet", overrides=overrides)
    assert (result.status, result.summary["figures"]["cars_unserved"]) == ("solved", 0)
    assert "integer" not in set(result.tables["convergence"].phase)


def test_a_fleet_of_which_only_a_share_answers_is_enclosed_by_the_whole_ones_bounds(monkeypatch):
    case = stochplan.load_case("example:fleet", {"ev.cars": 200, "ev.ports": "multi", "ac.check": False})
    whole = stochplan.plan(case, gap=0.04)
    monkeypatch.setattr("stochplan.solve.lagrangian.market.MOST_ANSWERS", 80)
    sampled = stochplan.plan(case, gap=0.04)
    assert (sampled.status, sampled.summary["figures"]["cars_unserved"]) == ("solved", 0)
    assert not sampled.tables["fleet_schedule"].equals(whole.tables["fleet_schedule"])
    assert_brackets(sampled, whole)


def test_the_count_of_chargers_is_pinned_where_they_are_a_tiny_part_of_the_cost():
    overrides = {"time.hours": 24, "scenarios.length_hours": 24, "ev.power": "modulated", "ev.pv_weight": 1000}
    result = stochplan.plan("example:fleet-pv", overrides=overrides | {"ac.check": False}, gap=2e-5)
    assert result.costs["chargers"] < 2e-3 * result.cost
    assert result.cost - result.lower_bound < 0.03 * result.costs["chargers"]


def test_a_free_site_without_chargers_is_no_station(tmp_path):
    stays = [("car", "home", 18, 7, 3.0, 30.0), ("car", "work", 9, 10, 3.0, 30.0)]
    plan = stochplan.plan(small_case(tmp_path, stays)).plan
    assert plan[["asset", "location"]].values.tolist() == [["station", "home"], ["charger", "home"]]


def test_shed_load_beside_a_fleet_is_explained(tmp_path):
    case = small_case(tmp_path, [("car", "home", 18, 7, 6.0, 30.0)], overrides={"load.scale_by_period": [4.2]})
    warnings = stochplan.plan(case).summary["warnings"]
    assert any("UNSERVED LOAD" in warning and "the rating of node" in warning for warning in warnings)
