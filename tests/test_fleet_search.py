"""The search for integer recourse: dives, hedging, stops and checkpoints."""

import numpy as np
import pytest
from fleet_cases import SUN, replay_rules, small_case
from fleet_replay import replay

import stochplan
from stochplan.grid.sources import case_grid
from stochplan.model.demand.fleet import itineraries
from stochplan.model.demand.fleet.schedules import Schedules
from stochplan.solve import block_search
from stochplan.solve.recourse import RecourseSolver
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
    assert {"hedging", "committing"} <= set(result.tables["convergence"].phase)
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


@pytest.mark.parametrize("is_grouped", [True, False])
def test_a_dive_in_batches_brackets_what_branch_and_bound_finds(tmp_path, monkeypatch, is_grouped):
    case = small_case(tmp_path, None, drivers="cooperative", **SAMPLED | {"cars": 8})
    monkeypatch.setattr(block_search, "MOST_INTEGERS_TO_BRANCH_ON", 10**6)
    best = stochplan.plan(case, gap=1e-4, time_limit_s=60)
    if not is_grouped:
        monkeypatch.setattr(itineraries, "MOST_COMBINATIONS", 0)
    monkeypatch.setattr(block_search, "MOST_INTEGERS_TO_BRANCH_ON", 0)
    monkeypatch.setattr(block_search, "BATCH_COLUMNS", 40 if is_grouped else 400)
    dived = stochplan.plan(case, gap=0.3)
    assert "rounded" in set(dived.tables["convergence"].phase)
    assert_brackets(dived, best)
    assert replay(dived.tables, replay_rules(case)) == []


def test_the_example_holds_in_the_replay_and_in_ac():
    overrides = {"ev.cars": 60, "ev.ports": "multi", "ev.drivers": "cooperative", "ev.battery_kwh": 16}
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


def test_a_free_site_without_chargers_is_no_station(tmp_path):
    stays = [("car", "home", 18, 7, 3.0, 30.0), ("car", "work", 9, 10, 3.0, 30.0)]
    plan = stochplan.plan(small_case(tmp_path, stays)).plan
    assert plan[["asset", "location"]].values.tolist() == [["station", "home"], ["charger", "home"]]


def test_a_shortfall_is_explained_by_the_links_that_its_schedule_had(tmp_path, monkeypatch):
    """Trimming goes by the written schedule, and so can leave fewer plugs than the solver's solution holds."""
    failures, solve = [], RecourseSolver.solve

    def watched(*arguments):
        failures.append(True)
        solved = solve(*arguments)
        failures.pop()
        return solved

    monkeypatch.setattr(RecourseSolver, "solve", watched)
    monkeypatch.setattr(Schedules, "peak", lambda *_: np.zeros(1))
    case = small_case(tmp_path, [("car", "home", 18, 7, 6.0, 30.0)], overrides={"load.scale_by_period": [4.2]})
    assert any("UNSERVED LOAD" in warning for warning in stochplan.plan(case).summary["warnings"])
    assert not failures
