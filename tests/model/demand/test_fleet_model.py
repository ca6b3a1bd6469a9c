import itertools

import pytest
from cases import plan_rows, warnings_of
from fleet_cases import CHARGERS, LOAD_KW, SUN, papers_optimum, random_stays, replay_rules, small_case
from fleet_replay import replay

import stochplan
from stochplan.solve import lagrangian as pricing

COMBINATIONS = list(itertools.product(("single", "multi"), ("forgetful", "cooperative")))
TARIFF = [0.05] * 6 + [0.2] * 5 + [0.1] * 4 + [0.3] * 9
COMMUTER = [("a", "work", 9, 16, 3.0, 40), ("a", "home", 18, 7, 3.0, 40)]


FORMS = {"whole hours": {"whole_hours": True}, "topped up": {}, "modulated": {"power": "modulated"}}


def check_against_the_papers(case, stays, pv_kw=0.0):
    """The extensive form finds the optimum, and every bound and cost of the search by prices encloses it."""
    pytest.importorskip("pyscipopt")
    optimum = papers_optimum(stays, case, pv_kw)
    exact = stochplan.plan(case, method="ef", time_limit_s=60)
    assert (exact.status, exact.cost) == ("solved", pytest.approx(optimum, rel=1e-5))
    priced = stochplan.plan(case, gap=0.05, time_limit_s=60)
    history = priced.tables["convergence"]
    assert history.lower_bound.max() - 1e-6 * abs(optimum) <= optimum <= history.cost.min() + 1e-6 * abs(optimum)
    assert priced.status == "solved"
    assert {"hedging", "repair"} <= set(history.phase)
    for result in (exact, priced):
        assert replay(result.tables, replay_rules(case, pv_kw)) == []


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("seed", "combination"), list(enumerate(COMBINATIONS)))
def test_one_day_costs_what_the_hourly_model_does(tmp_path, form, seed, combination):
    stays = random_stays(seed, 3)
    case = small_case(tmp_path, stays, ports=combination[0], drivers=combination[1], **FORMS[form])
    check_against_the_papers(case, stays)


@pytest.mark.parametrize("form", ["whole hours", "topped up"])
def test_two_days_cost_what_the_hourly_model_does(tmp_path, form):
    stays = random_stays(7, 2, days=2)
    check_against_the_papers(small_case(tmp_path, stays, days=2, **FORMS[form]), stays)


@pytest.mark.parametrize("whole_hours", [True, False])
@pytest.mark.parametrize(
    ("pv_kw", "objective"),
    [(6.0, {"pv_weight": 200}), (0.0, {"tariff_per_kwh": TARIFF}), (0.0, {"tariff_per_kwh": [-0.1, *TARIFF[1:]]})],
    ids=["self-consumption", "tariff", "negative tariff"],
)
def test_the_other_objectives_cost_what_the_hourly_model_does(tmp_path, pv_kw, objective, whole_hours):
    stays = random_stays(11, 2)
    check_against_the_papers(
        small_case(tmp_path, stays, pv_kw=pv_kw, whole_hours=whole_hours, **objective), stays, pv_kw
    )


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
    result = stochplan.plan(small_case(tmp_path, COMMUTER, pv_kw=6.0, pv_weight=10, whole_hours=True))
    schedule, figures = result.tables["fleet_schedule"], result.summary["figures"]
    assert schedule[schedule.charge_kw > 0].time.dt.hour.tolist() == [10, 11, 12, 13]
    mismatch = 2 * (2 / 6.4 + 2 / 7)
    assert (figures["pv_mismatch"], result.costs["pv_mismatch"]) == pytest.approx((mismatch, 10 * mismatch), rel=1e-5)
    local_kwh = sum(min(6 * SUN[hour], LOAD_KW[hour] + 2 * (10 <= hour <= 13)) for hour in range(24))
    assert figures["pv_consumed_locally_share"] == pytest.approx(local_kwh / (6 * sum(SUN)), rel=1e-5)


def test_reactive_power_follows_each_type_of_charger(tmp_path):
    stays = [*COMMUTER, ("van", "work", 9, 11, 10.0, 40)]
    factors = {"stations.chargers.slow.power_factor": 0.8, "stations.chargers.fast.power_factor": 0.6}
    case = small_case(tmp_path, stays, overrides=factors | {"stations.chargers.fast.cost": 5000}, whole_hours=True)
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


@pytest.mark.parametrize(("whole_hours", "bought_kwh"), [(False, 6 / 0.9), (True, 22)])
def test_a_car_buys_what_it_drives_unless_the_papers_rule_is_asked_for(tmp_path, whole_hours, bought_kwh):
    large = {"stations.chargers": {"ac22": {"rating_kw": 22, "cost": 2000}}, "grid.power_flow": "lindistflow"}
    case = small_case(tmp_path, COMMUTER, overrides=large, whole_hours=whole_hours)
    (tmp_path / "buses.csv").write_text(
        "bus,voltage_kv,load_kw,source_voltage_pu\nsource,0.4,,1\nhome,0.4,1,\nwork,0.4,1,\n"
    )
    result = stochplan.plan(case)
    assert result.tables["fleet_cars"].charged_kwh.sum() == pytest.approx(bought_kwh)
    assert result.tables["dispatch"].ev_kw.sum() == pytest.approx(bought_kwh, abs=0.02)


def test_modulated_power_fits_a_charger_that_is_too_strong_for_its_node(tmp_path, monkeypatch):
    monkeypatch.setattr(pricing, "_slots_in_use", lambda _: 10**9)
    strong = {"stations.chargers": {"dc": {"rating_kw": 50, "cost": 1000}}}
    stays = [(car, "home", 18, 7, 28.0, 60) for car in "abcd"]
    case = small_case(tmp_path, stays, overrides=strong, power="modulated")
    result = stochplan.plan(case, gap=0.01)
    assert (result.cost, result.summary["figures"]["cars_unserved"]) == (pytest.approx(4000), 0)
    assert "extensive" not in set(result.tables["convergence"].phase)
    assert replay(result.tables, replay_rules(case)) == []


@pytest.mark.parametrize("is_table", [True, False])
def test_the_fleet_grows_by_period_and_future(tmp_path, is_table):
    futures = {"low": {"probability": 0.5, "ev_scale_by_period": [1, 0.5]}, "high": {"probability": 0.5}}
    growth = {"economics.periods": 2, "economics.discount_rate": 0.1, "futures": futures, "solve.gap": 0.01}
    sampled = {"cars": 2, "homes": ["home"], "workplaces": ["work"], "daily_kwh": 5, "daily_kwh_deviation": 0.1}
    stays = [(car, "home", 18, 7, 5.0, 40) for car in "ab"] if is_table else None
    own = {} if is_table else sampled
    case = small_case(tmp_path, stays, overrides=growth | {"stations.sites": ["home"]}, scale_by_period=[1, 2.5], **own)
    result = stochplan.plan(case)
    cars = result.tables["fleet_cars"].groupby(["period", "future"]).car.apply(set)
    assert cars.map(len).to_dict() == {(1, "high"): 2, (1, "low"): 2, (2, "high"): 5, (2, "low"): 3}
    assert cars[1, "low"] < cars[2, "low"] < cars[2, "high"]
    assert result.plan.query("asset == 'charger'")[["period", "quantity"]].to_numpy().tolist() == [[1, 2], [2, 3]]
    assert replay(result.tables, replay_rules(case) | {"grows": True}) == []


def test_a_cap_on_chargers_that_strands_cars_is_named(tmp_path):
    stays = [(car, "home", 18, 7, 5.0, 40) for car in "abc"]
    result = stochplan.plan(small_case(tmp_path, stays, overrides={"stations.max_chargers": 2}))
    assert any("max_per_site allow no more at 'home'" in warning for warning in result.summary["warnings"])


def test_a_rating_that_strands_cars_is_named_and_not_the_chargers(tmp_path):
    stays = [(car, "home", 18, 22, 7.0, 40) for car in "abcdefg"]
    result = stochplan.plan(small_case(tmp_path, stays, overrides={"stations.chargers.fast": None, "solve.gap": 0.01}))
    assert result.summary["figures"]["cars_unserved"] == 2
    assert "The cause is the rating of node home" in result.summary["headline"]


def test_a_given_plan_with_too_few_chargers_is_told_so(tmp_path):
    stays = [(f"c{car}", "home", 18, 6, 4.0, 30) for car in range(3)]
    result = stochplan.evaluate(small_case(tmp_path, stays), plan_rows((1, "charger", "home", "slow", 2)))
    assert result.summary["figures"]["cars_unserved"] == 1
    assert "The cause is too few chargers" in result.summary["headline"]
    assert "no charger is to spare" in warnings_of(result)
