import itertools

import pytest
from fleet_cases import CHARGERS, LOAD_KW, SUN, papers_optimum, random_stays, replay_rules, small_case
from fleet_replay import replay

import stochplan
from stochplan.model.demand.fleet import covers, itineraries

COMBINATIONS = list(itertools.product(("single", "multi"), ("forgetful", "cooperative")))
TARIFF = [0.05] * 6 + [0.2] * 5 + [0.1] * 4 + [0.3] * 9
COMMUTER = [("a", "work", 9, 16, 3.0, 40), ("a", "home", 18, 7, 3.0, 40)]


def check_against_the_papers(case, stays, pv_kw=0.0):
    pytest.importorskip("pyscipopt")
    result = stochplan.plan(case, time_limit_s=60)
    assert result.status == "solved"
    assert result.cost == pytest.approx(papers_optimum(stays, case, pv_kw), rel=1e-5)
    assert replay(result.tables, replay_rules(case, pv_kw)) == []


@pytest.mark.parametrize("form", ["grouped", "one by one", "modulated"])
@pytest.mark.parametrize(("seed", "combination"), list(enumerate(COMBINATIONS)))
def test_one_day_costs_what_the_hourly_model_does(tmp_path, monkeypatch, form, seed, combination):
    if form == "one by one":
        monkeypatch.setattr(itineraries, "MOST_COMBINATIONS", 0)
    stays, power = random_stays(seed, 3), "modulated" if form == "modulated" else "on_off"
    case = small_case(tmp_path, stays, ports=combination[0], drivers=combination[1], power=power)
    check_against_the_papers(case, stays)


@pytest.mark.parametrize("most_combinations", [0, 4096], ids=["rounded covers", "patterns"])
def test_two_days_cost_what_the_hourly_model_does(tmp_path, monkeypatch, most_combinations):
    monkeypatch.setattr(covers, "MOST_COMBINATIONS", most_combinations)
    covers._plug_covers.cache_clear()
    stays = random_stays(7, 2, days=2)
    check_against_the_papers(small_case(tmp_path, stays, days=2), stays)
    covers._plug_covers.cache_clear()


@pytest.mark.parametrize(
    ("pv_kw", "objective"),
    [(6.0, {"pv_weight": 200}), (0.0, {"tariff_per_kwh": TARIFF}), (0.0, {"tariff_per_kwh": [-0.1, *TARIFF[1:]]})],
    ids=["self-consumption", "tariff", "negative tariff"],
)
def test_the_other_objectives_cost_what_the_hourly_model_does(tmp_path, pv_kw, objective):
    stays = random_stays(11, 2)
    check_against_the_papers(small_case(tmp_path, stays, pv_kw=pv_kw, **objective), stays, pv_kw)


def test_multi_port_shares_one_charger_between_three_plugs(tmp_path):
    # Each car needs 4 hours of 1.8 kWh, and the night has 13.
    stays = [(car, *row[1:]) for car in "abc" for row in COMMUTER]
    result = stochplan.plan(small_case(tmp_path, stays, ports="multi"))
    built = result.plan[result.plan.asset != "station"]
    assert built[["asset", "location", "option", "quantity"]].to_numpy().tolist() == [
        ["charger", "home", "slow", 1],
        ["plug", "home", "slow", 3],
    ]
    assert (result.costs["chargers"], result.costs["plugs"], result.cost) == pytest.approx((800, 360, 1160))


def test_a_car_charges_in_the_sunniest_hours_and_the_local_share_counts_load_too(tmp_path):
    result = stochplan.plan(small_case(tmp_path, COMMUTER, pv_kw=6.0, pv_weight=10))
    schedule, figures = result.tables["fleet_schedule"], result.summary["figures"]
    assert schedule[schedule.charge_kw > 0].time.dt.hour.tolist() == [10, 11, 12, 13]
    mismatch = 2 * (2 / 6.4 + 2 / 7)
    assert (figures["pv_mismatch"], result.costs["pv_mismatch"]) == pytest.approx((mismatch, 10 * mismatch), rel=1e-5)
    local_kwh = sum(min(6 * SUN[hour], LOAD_KW[hour] + 2 * (10 <= hour <= 13)) for hour in range(24))
    assert figures["pv_consumed_locally_share"] == pytest.approx(local_kwh / (6 * sum(SUN)), rel=1e-5)


def test_reactive_power_follows_each_type_of_charger(tmp_path):
    stays = [*COMMUTER, ("van", "work", 9, 11, 10.0, 40)]
    factors = {"stations.chargers.slow.power_factor": 0.8, "stations.chargers.fast.power_factor": 0.6}
    case = small_case(tmp_path, stays, overrides=factors | {"stations.chargers.fast.cost": 5000})
    result = stochplan.plan(case)
    assert replay(result.tables, replay_rules(case)) == []
    assert result.cost == pytest.approx(5800)
    # 6 kW and 8 kvar beside 2 kW of load are 11.3 of the node's 12 kVA, so the slow charger must wait.
    schedule = result.tables["fleet_schedule"]
    assert schedule[(schedule.bus == "work") & (schedule.time.dt.hour < 11)].charge_kw.sum() == 12
    assert result.summary["ac"]["hours_in_violation"] == 0


def test_a_plan_that_is_too_small_leaves_the_car_with_the_least_need_unserved(tmp_path):
    stays = [(car, "home", 18, 7, kwh, 40) for car, kwh in (("a", 7.0), ("b", 6.0), ("c", 6.5))]
    case = small_case(tmp_path, stays)
    plan = stochplan.plan(case).plan
    plan.loc[plan.asset == "charger", "quantity"] = 2
    result = stochplan.evaluate(case, plan)
    cars = result.tables["fleet_cars"]
    assert cars[~cars.served].car.tolist() == ["b"]
    assert result.summary["full_year"]["unserved_kwh"] == pytest.approx(6.0)
    assert result.cost == pytest.approx(2 * CHARGERS["slow"][2] + 6.0 * 2 * 3650)
    assert any("not served; the first are b" in warning for warning in result.summary["warnings"])
    assert replay(result.tables, replay_rules(case)) == []


def test_the_replay_finds_what_is_wrong(tmp_path):
    case = small_case(tmp_path, COMMUTER)
    tables, rules = stochplan.plan(case).tables, replay_rules(case)
    schedule = tables["fleet_schedule"]

    def faults(rules=rules, **changed):
        return " ".join(replay(tables | changed, rules))

    assert faults() == ""
    assert "ends lower" in faults(fleet_schedule=schedule.assign(charge_kw=0.0))
    assert "come back" in faults(fleet_schedule=schedule.drop(index=schedule.index[2]))
    assert "charges at" in faults(fleet_schedule=schedule.assign(charge_kw=1.0))
    assert "state of charge" in faults(rules | {"soc": (0.1, 0.2)})
    assert "built" in faults(plan=tables["plan"].assign(quantity=0))
    assert "overloaded" in faults(rules | {"nodes": {"home": 2.5, "work": 2.5}})
