"""A charger serves one car. The judge is a replay that is written here, or that of `scenario_gen`."""

import numpy as np
import pandas as pd
import pytest
from cases import feeder_case, plan_rows, plan_without_ac, warnings_of, write_case, write_grid

import scenario_gen
import stochplan
from stochplan.inputs.study import Inputs
from stochplan.model.assemble import build_model
from stochplan.model.components.demand.pooled.queues import Losses
from stochplan.store.checkpoints import Saved

DC50 = {"rating_kw": 50, "cost": 31640}


def pooled(folder, ev, chargers=None, hours=8760, **tables):
    tables = {"economics": {"years_per_period": 10, "discount_rate": 0.08}, "time": {"hours": hours}} | tables
    stations = {"sites": ["b1"], "chargers": chargers or {"dc50": DC50}}
    return feeder_case(folder, r_ohm=0.001, rating_a=5000, ev=ev, stations=stations, **tables)


def chargers_of(result):
    return result.plan.query("asset == 'charger'").groupby("option")["quantity"].sum().to_dict()


@pytest.mark.parametrize(("cars", "days"), [(100, 365), (1000, 365), (5000, 28)])
def test_the_count_is_near_the_best_that_replaying_each_count_finds(tmp_path, cars, days):
    result = plan_without_ac(pooled(tmp_path, {"cars": cars}, hours=24 * days), scenarios=4)
    planned = round(chargers_of(result)["dc50"])
    sessions = scenario_gen.simulate_ev_demand(cars, seed=(1, 0), days=days).sessions
    per_lost_kwh = (2 - 0.1) * 365 / days * (1 - 1.08**-10) / 0.08
    costs = {
        count: count * 31640 + per_lost_kwh * scenario_gen.replay_sessions(sessions, {50: count}).lost_kwh
        for count in range(max(planned - 6, 0), planned + 7)
    }
    assert abs(min(costs, key=costs.get) - planned) <= 2
    row = result.tables["charger_replay"].iloc[0]
    assert row["lost_share"] == pytest.approx(scenario_gen.replay_sessions(sessions, {50: planned}).lost_share)
    assert row["modelled_unserved_kwh"] == pytest.approx(row["lost_kwh"], rel=0.05)
    assert "Replayed" not in warnings_of(result) and "UNSERVED" not in warnings_of(result)


@pytest.mark.parametrize("seed", range(4))
def test_one_pass_gives_the_losses_of_every_count(seed):
    vehicle = scenario_gen.VehicleType(50, charger_kw=11, stay_h=4, stay_spread_h=2)
    sessions = scenario_gen.simulate_ev_demand(40, seed=seed, days=7, vehicles=[vehicle]).sessions
    losses = Losses.of([sessions])
    replays = [scenario_gen.replay_sessions(sessions, {11: count}) for count in range(losses.most_cars + 1)]
    assert losses.kwh[0] == pytest.approx([each.lost_kwh for each in replays])
    assert replays[-1].lost_kwh == 0 < replays[-2].lost_kwh


@pytest.mark.parametrize("count", [1, 4, 8, 12])
def test_too_few_chargers_lose_what_the_replay_loses(tmp_path, count):
    case = pooled(tmp_path, {"cars": 300}, hours=336)
    result = stochplan.evaluate(case, plan_rows((1, "charger", "b1", "dc50", count)), overrides={"ac.check": False})
    row = result.tables["charger_replay"].iloc[0]
    assert row["modelled_unserved_kwh"] == pytest.approx(row["lost_kwh"], rel=0.06)
    assert result.tables["dispatch"]["ev_kw"].max() <= 50 * count + 0.01


def test_each_growth_has_the_peak_of_its_own_sessions(tmp_path):
    """The cars of the week's peak are there from the start, so two thirds of the second period's kW are too few."""
    case = pooled(tmp_path, {"cars": 20, "scale_by_period": [1, 1.5]}, hours=168, economics={"periods": 2})
    result = stochplan.evaluate(case, plan_rows((1, "charger", "b1", "dc50", 4)), overrides={"ac.check": False})
    first_kw, second_kw = result.tables["dispatch"].groupby("period")["ev_kw"].max()
    assert first_kw == pytest.approx(second_kw, rel=0.01) and "charging peaks" not in warnings_of(result)


def test_a_large_charger_serves_one_car_and_the_papers_rule_says_what_it_loses(tmp_path):
    case = pooled(tmp_path, {"cars": 1000}, {"dc350": {"rating_kw": 350, "cost": 31640}}, hours=336)
    assert chargers_of(plan_without_ac(case))["dc350"] > 40
    by_kw = plan_without_ac(case, {"ev.sizing": "kw"})
    assert chargers_of(by_kw)["dc350"] <= 7
    assert by_kw.summary["figures"]["lost_car_share"] > 0.6 and "find no free charger" in warnings_of(by_kw)


def test_sockets_serve_no_fast_session_unless_the_cars_stay(tmp_path):
    case = pooled(tmp_path, {"cars": 100}, {"socket": {"rating_kw": 3.7, "cost": 500}}, hours=168)
    result = plan_without_ac(case)
    assert not chargers_of(result) and "no charger is fast enough" in warnings_of(result)
    staying = plan_without_ac(case, {"ev.vehicles": {"car": {"battery_kwh": 40, "stay_h": 12}}})
    count = chargers_of(staying)["socket"]
    assert staying.summary["figures"]["lost_car_share"] < 0.01 and count > 40
    assert staying.tables["dispatch"]["ev_kw"].max() <= 3.7 * count


def test_a_day_is_like_the_year(tmp_path):
    assert 38 <= chargers_of(plan_without_ac(pooled(tmp_path, {"cars": 1000}, hours=24)))["dc50"] <= 54


def test_a_bare_series_says_that_only_kw_were_sized(tmp_path):
    case = pooled(tmp_path, {"demand_kw": 120}, hours=1)
    assert "only kW were sized" in warnings_of(plan_without_ac(case))
    assert "only kW" not in warnings_of(plan_without_ac(case, {"ev.sizing": "kw"}))


def test_a_limit_on_lost_cars_gives_the_fewest_that_meet_it_in_each_period_and_future(tmp_path):
    futures = {"low": {"probability": 0.9}, "high": {"probability": 0.1, "ev_scale_by_period": [1, 3]}}
    ev = {"cars": 80, "unserved_cost_per_kwh": 0.15, "max_lost_share": 0.02}
    case = pooled(tmp_path, ev, hours=168, futures=futures, economics={"periods": 2, "discount_rate": 0.08})
    result = plan_without_ac(case, gap=1e-6)
    assert result.tables["charger_replay"]["lost_share"].max() <= 0.02
    count, sessions = chargers_of(result)["dc50"], Inputs(stochplan.load_case(case)).sessions.at(0, 3.0)
    assert scenario_gen.replay_sessions(sessions, {50: count - 1}).lost_share > 0.02
    impossible = plan_without_ac(case, {"stations.max_chargers": 3})
    assert impossible.status == "infeasible" and "max_lost_share" in warnings_of(impossible)


def mixed_case(folder, seed):
    write_grid(folder, [0, 200, 200, 200], [(0, 1, 1, 1, 200), (1, 2, 1, 1, 200), (1, 3, 1, 1, 25)])
    vehicles = {
        "parked": {"battery_kwh": 50, "charger_kw": 11, "stay_h": 7, "stay_spread_h": 2},
        "passing": {"battery_kwh": 60},
    }
    zones = {"west": {"share": 0.6, "sites": ["b1", "b2"]}, "east": {"share": 0.4, "sites": ["b2", "b3"]}}
    chargers = {"ac": {"rating_kw": 11, "cost": 4000}, "dc": DC50}
    content = {
        "seed": seed,
        "grid": {"source": "buses.csv", "power_flow": "lindistflow"},
        "time": {"hours": 96},
        "ev": {"cars": 160, "vehicles": vehicles, "zones": zones},
        "stations": {"sites": ["b1", "b2", "b3"], "cost": 20000, "chargers": chargers},
    }
    return write_case(folder, content)


@pytest.mark.parametrize("seed", [1, 2])
def test_mixed_ratings_and_shared_stations_enclose_the_optimum_and_agree_with_the_replay(tmp_path, seed):
    case = mixed_case(tmp_path, seed)
    result, whole = plan_without_ac(case), plan_without_ac(case, method="ef", scenarios="all")
    assert max(result.lower_bound, whole.lower_bound) <= min(result.cost, whole.cost) * (1 + 1e-6)
    assert set(chargers_of(result)) == {"ac", "dc"}
    assert stochplan.evaluate(case, result.plan, overrides={"ac.check": False}).cost == pytest.approx(result.cost)
    replayed = result.tables["charger_replay"]
    lost_kwh = np.maximum(replayed["lost_kwh"], replayed["modelled_unserved_kwh"]).sum() * 8760 / 96
    price = stochplan.load_case(case).ev.unserved_cost_per_kwh
    assert result.costs["unserved_ev"] == pytest.approx(lost_kwh * price * (1 - 1.08**-10) / 0.08, rel=0.02)


def test_measured_sessions_hold_a_charger_until_they_leave(tmp_path):
    mornings = pd.date_range("2024-01-01 08:00", periods=14).repeat(10)
    record = pd.DataFrame({"arrival": mornings, "departure": mornings + pd.Timedelta(hours=8), "energy_kwh": 8})
    record.to_csv(tmp_path / "sessions.csv", index=False)
    case = pooled(tmp_path, {"sessions": {"file": "sessions.csv"}}, {"ac": {"rating_kw": 22, "cost": 100}}, hours=168)
    arrivals_h = Inputs(stochplan.load_case(case)).sessions.at(0, 1.0).table["plug_in_h"]
    assert chargers_of(plan_without_ac(case, gap=0))["ac"] == np.bincount(arrivals_h.astype(int)).max()


def evening_crowd(folder, existing_dc50):
    """Cars that take 50 kW arrive together and stay for hours, behind a line that carries them only at 11 kW."""
    plan_rows((1, "charger", "b1", "dc50", existing_dc50)).to_csv(folder / "there.csv", index=False)
    arrivals = [float(hour == 18) for hour in range(24)]
    ev = {"cars": 100, "vehicles": {"own": {"battery_kwh": 60, "stay_h": 8}}, "daily_distance_km": [10, 90]}
    ev |= {"weekday_arrivals": arrivals, "weekend_arrivals": arrivals}
    stations = {"sites": ["b1"], "chargers": {"ac11": {"rating_kw": 11, "cost": 4000}, "dc50": DC50}}
    tables = {"time": {"hours": 96}, "given": {"existing": "there.csv"}, "economics": {"years_per_period": 10}}
    return feeder_case(folder, r_ohm=0.001, rating_a=5000, ev=ev, stations=stations, **tables)


def test_the_load_follows_the_chargers_that_are_there_and_not_those_on_offer(tmp_path):
    case = evening_crowd(tmp_path, 60)
    offered, alone = (stochplan.plan(case, overrides=each) for each in ({}, {"stations.chargers.ac11": None}))
    assert offered.plan.empty
    assert offered.tables["dispatch"]["ev_kw"].tolist() == pytest.approx(
        alone.tables["dispatch"]["ev_kw"].tolist(), abs=0.1
    )
    slow = stochplan.evaluate(case, plan_rows((1, "charger", "b1", "ac11", 60)), tmp_path / "slow")
    assert slow.tables["dispatch"]["ev_kw"].max() < 0.7 * alone.tables["dispatch"]["ev_kw"].max()
    assert "Replayed" not in warnings_of(offered) + warnings_of(slow)


def test_a_report_is_written_where_the_existing_chargers_suffice(tmp_path):
    result = stochplan.plan(evening_crowd(tmp_path, 60), tmp_path / "run")
    assert result.plan.empty and "Could not" not in warnings_of(result)


@pytest.mark.parametrize("limit", [0.05, 0.02])
def test_the_limit_on_lost_cars_holds_in_the_replay_with_mixed_ratings(tmp_path, limit):
    vehicles = {
        "commuter": {"battery_kwh": 50, "charger_kw": 11, "stay_h": 8, "stay_spread_h": 1},
        "shopper": {"battery_kwh": 60, "stay_h": 2, "stay_spread_h": 0.5},
        "passing": {"battery_kwh": 60, "charger_kw": 150},
    }
    ev = {"cars": 150, "vehicles": vehicles, "max_lost_share": limit, "unserved_cost_per_kwh": 0.15}
    chargers = {"ac11": {"rating_kw": 11, "cost": 4000}, "dc50": DC50, "dc150": {"rating_kw": 150, "cost": 70000}}
    case, out = pooled(tmp_path, ev, chargers, hours=168), tmp_path / "run"
    result = plan_without_ac(case, out=out)
    assert result.status == "solved" and 0 < result.summary["figures"]["lost_car_share"] <= limit
    assert result.summary["holds"]
    saved = Saved.read(out / "checkpoint.npz", loaded := stochplan.load_case(case, {"ac.check": False}))
    assert saved.has_matrices_of(build_model(Inputs(loaded), saved.adjustments))


def test_charging_that_does_not_pay_is_not_put_down_to_the_chargers(tmp_path):
    case = pooled(tmp_path, {"cars": 100, "max_lost_share": 0.05, "unserved_cost_per_kwh": 0.05}, hours=48)
    warnings = warnings_of(plan_without_ac(case))
    assert "below the mean price of energy" in warnings and "Energy then costs more" in warnings
    charge = {"energy.demand_charges.own": {"cost_per_kw": 40, "per": "month", "at": "stations"}}
    warnings = warnings_of(plan_without_ac(case, charge | {"ev.unserved_cost_per_kwh": 2, "ev.max_lost_share": 0.0}))
    assert "would raise the billed peak" in warnings
