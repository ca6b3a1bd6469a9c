"""Home and smart charging and demand charges, against an LP with every session in it and against hand figures."""

import numpy as np
import pandas as pd
import pytest
from cases import feeder_case, optimum, plan_rows, plan_without_ac, write_case, write_grid
from scipy import sparse
from scipy.optimize import linprog

import scenario_gen
import stochplan
from stochplan.inputs.sessions import HOMES
from stochplan.inputs.study import Inputs

TARIFF = [0.05] * 6 + [0.12] * 11 + [0.25] * 4 + [0.12] * 3
EVENING = [0.5] * 6 + [0.7] * 11 + [1.0] * 4 + [0.7] * 3


def cheapest_by_session(sessions, price, room_kw):
    """The least cost of the sessions' energy, with `room_kw` for them in each hour. The hours wrap round."""
    hours, rows = len(price), sessions.table.query("plug_in_h >= 0").reset_index()
    slots = [
        (car, hour % hours, row.power_kw * (min(hour + 1, row.unplug_h) - max(hour, row.plug_in_h)))
        for car, row in rows.iterrows()
        for hour in range(int(row.plug_in_h), int(np.ceil(row.unplug_h)))
    ]
    car, hour, most_kwh = (np.array(each) for each in zip(*slots, strict=True))
    by_car, by_hour = (
        sparse.csr_array((np.ones(len(car)), (each, np.arange(len(car)))), (size, len(car)))
        for each, size in ((car, len(rows)), (hour, hours))
    )
    solved = linprog(price[hour], by_hour, room_kw, by_car, rows["energy_kwh"], np.c_[0 * most_kwh, most_kwh + 1e-9])
    assert solved.success
    return solved.fun


def planned_beside_all_sessions(folder, ev, source_kva, **tables):
    """The result, the cost by an LP of every session, and the cost of the load alone."""
    write_grid(folder, [0, 100], [(0, 1, 0.001, 0.001, 400)])
    pd.read_csv(folder / "buses.csv").assign(load_kvar=0).to_csv(folder / "buses.csv", index=False)
    price = np.tile(TARIFF, 7) * np.random.default_rng(1).uniform(0.8, 1.2, 168)
    series = pd.DataFrame({"time": pd.date_range("2023-01-01", periods=168, freq="h"), "price": price})
    series.to_csv(folder / "price.csv", index=False)
    content = {
        "grid": {"source": "buses.csv", "power_flow": "lindistflow", "substation_ratings_kva": {"b0": source_kva}},
        "time": {"hours": 168},
        "load": {"profile": EVENING},
        "energy": {"price_per_kwh": {"file": "price.csv"}},
        "economics": {"years_per_period": 1, "discount_rate": 0},
        "ev": ev | {"charging": "smart", "home": {"share": 1}},
    }
    case, load_kw = write_case(folder, content | tables), 100 * np.tile(EVENING, 7)
    result, sessions = stochplan.plan(case), Inputs(stochplan.load_case(case)).sessions.at(HOMES, 1.0)
    of_load = price @ load_kw * 8760 / 168
    least = cheapest_by_session(sessions, price, source_kva - load_kw) * 8760 / 168 + of_load
    assert result.lower_bound <= least * (1 + 1e-4)
    assert result.cost - of_load < 0.7 * price @ sessions.demand_kw * 8760 / 168
    assert result.summary["figures"]["smart_followed_share"] > 0.988 and not result.summary["ac"]["hours_in_violation"]
    dispatch = result.tables["dispatch"].sort_values("time")
    assert dispatch["load_kw"].to_numpy() == pytest.approx(load_kw)
    assert dispatch["home_ev_kw"].sum() == pytest.approx(sessions.demand_kw.sum(), rel=1e-4)
    return result, least, of_load


def check_against_all_sessions(folder, ev, source_kva):
    result, least, of_load = planned_beside_all_sessions(folder, ev, source_kva)
    assert result.status == "solved" and result.cost - of_load == pytest.approx(least - of_load, rel=0.01)


@pytest.mark.parametrize("source_kva", [215, 2000])
def test_simulated_homes_agree_with_an_lp_of_every_session(tmp_path, source_kva):
    check_against_all_sessions(tmp_path, {"cars": 80, "daily_distance_km": [10, 100]}, source_kva)


@pytest.mark.parametrize("source_kva", [150, 2000])
def test_the_norwegian_homes_agree_with_an_lp_of_every_session(tmp_path, shared_data, source_kva):
    file = shared_data / "ev_sessions_norway_homes" / "sessions.csv"
    columns = {"arrival_column": "plugin_time", "departure_column": "plugout_time", "energy_column": "energy_session"}
    sessions = {"file": str(file), "energy_unit": "kWh", "charger_kw": 7.2, "per_day": 40, **columns}
    check_against_all_sessions(tmp_path, {"sessions": sessions}, source_kva)


@pytest.mark.parametrize(("source_kva", "seed"), [(150, 0), (170, 1), (2000, 2)])
def test_stays_of_days_keep_the_bound_true_if_each_day_is_operated_alone(tmp_path, source_kva, seed):
    rng = np.random.default_rng(seed)
    arrival = pd.Timestamp("2023-01-01") + pd.to_timedelta(np.sort(rng.uniform(0, 168, 200)), "h")
    departure = arrival + pd.to_timedelta(rng.uniform(4, 50, 200), "h")
    table = pd.DataFrame({"arrival": arrival.round("min"), "departure": departure.round("min"), "energy_kwh": 20})
    table.to_csv(tmp_path / "sessions.csv", index=False)
    ev = {"sessions": {"file": "sessions.csv", "charger_kw": 11}}
    result, least, of_load = planned_beside_all_sessions(
        tmp_path, ev, source_kva, scenarios={"count": "all"}, seed=seed
    )
    assert result.summary["scenarios"] == 7 and result.cost >= least - 0.01 * (least - of_load)
    assert (result.status, result.summary["open_gap"]) == (
        ("solved", None) if source_kva > 1000 else ("stopped", "model_error")
    )


def test_a_load_that_the_cars_cannot_follow_is_found():
    table = pd.DataFrame({"plug_in_h": [0, 0], "unplug_h": [4, 4], "energy_kwh": [1, 7], "power_kw": [2, 2]})
    sessions = scenario_gen.ChargingSessions(table, pd.date_range("2024-01-01", periods=4, freq="h"))
    assert scenario_gen.followed_share(sessions, np.array([2, 2, 2, 2.0])) == pytest.approx(1)
    assert scenario_gen.followed_share(sessions, np.array([4, 4, 0, 0.0])) == pytest.approx(5 / 8)


def homes_case(folder):
    write_grid(folder, [0, 300, 100, 0], [(0, 1, 1, 1, 38), (1, 2, 1, 1, 200), (1, 3, 1, 1, 200)])
    content = {
        "grid": {"source": "buses.csv"},
        "time": {"hours": 96},
        "load": {"profile": EVENING},
        "energy": {"price_per_kwh": TARIFF},
        "ev": {"cars": 250, "daily_distance_km": [10, 90], "home": {"share": 1, "charger_kw": 11}},
        "reinforcement": {"conductors": {"thick": {"rating_a": 200, "cost_per_km": 50000}}},
    }
    return write_case(folder, content)


def test_homes_need_a_cable_that_smart_charging_saves(tmp_path):
    case = homes_case(tmp_path)
    at_once, smart = stochplan.plan(case), stochplan.plan(case, overrides={"ev.charging": "smart"})
    assert at_once.plan["location"].tolist() == ["b0-b1"] and smart.plan.empty
    some = stochplan.plan(case, overrides={"ev.charging": "smart", "ev.smart_share": 0.3})
    assert smart.cost < some.cost < at_once.cost
    for result in (at_once, smart, some):
        assert not result.summary["ac"]["hours_in_violation"]
        assert result.summary["per_year"]["ev_demand_kwh"] == pytest.approx(
            at_once.summary["per_year"]["ev_demand_kwh"]
        )
    by_bus = smart.tables["site_operation"].set_index("bus")["energy_kwh_per_year"]
    assert by_bus.to_dict() == pytest.approx({"b1": 0.75 * by_bus.sum(), "b2": 0.25 * by_bus.sum()})


def test_folding_keeps_homes_that_grow_apart_from_the_load(tmp_path):
    case = homes_case(tmp_path)
    growth = {"economics.periods": 3, "ev.scale_by_period": [1, 3, 4], "load.scale_by_period": [1, 0.8, 1.3]}
    growth["reinforcement.branches"] = ["b0-b1"]
    whole, folded = (stochplan.plan(case, overrides=growth | {"grid.fold": fold}) for fold in ("never", "always"))
    assert folded.cost == pytest.approx(whole.cost, rel=1e-3)
    assert folded.summary["ac"]["max_voltage_error_pu"] < 0.001


def test_stations_shift_their_sessions_and_the_bound_holds(tmp_path):
    ev = {"cars": 40, "vehicles": {"car": {"battery_kwh": 50, "charger_kw": 11, "stay_h": 9}}, "home": {"share": 0.3}}
    stations = {"sites": ["b1"], "chargers": {"ac": {"rating_kw": 11, "cost": 300}}}
    case = feeder_case(tmp_path, 10, ev=ev, stations=stations, time={"hours": 96}, energy={"price_per_kwh": TARIFF})
    smart, best = plan_without_ac(case, {"ev.charging": "smart"}), optimum(case, **{"ev.charging": "smart"})
    assert smart.summary["lower_bound"] <= best * (1 + 1e-6) <= smart.cost * (1 + 2e-6) < 0.9 * optimum(case)
    assert smart.summary["figures"]["smart_followed_share"] > 0.97


def test_smart_charging_without_a_stay_is_refused(tmp_path):
    stations = {"sites": ["b1"], "chargers": {"dc": {"rating_kw": 50, "cost": 1}}}
    case = feeder_case(tmp_path, ev={"cars": 9, "charging": "smart"}, stations=stations, time={"hours": 24})
    with pytest.raises(stochplan.InputError, match=r"nothing to shift.*stay_h"):
        stochplan.plan(case)


def two_months(folder, **tables):
    """100 kW, but 300 kW in the last hour of January and 200 kW in one of February."""
    load = np.full(96, 1.0)
    load[[47, 60]] = 3, 2
    times = pd.date_range("2023-01-30", periods=96, freq="h")
    pd.DataFrame({"time": times, "load": load}).to_csv(folder / "load.csv", index=False)
    energy = {"price_per_kwh": 0, "demand_charges": {"grid": {"cost_per_kw": 10}}}
    return feeder_case(folder, 100, 0.001, load={"profile": "load.csv"}, time={"hours": 96}, energy=energy, **tables)


@pytest.mark.parametrize("method", ["ph", "benders", "ef"])
def test_each_month_or_year_pays_for_its_own_peak(tmp_path, method):
    case, january = two_months(tmp_path), 12 * 28 / (28 + 31)
    monthly = plan_without_ac(case, method=method, gap=1e-6)
    assert monthly.cost == pytest.approx(10 * (300 * january + 200 * (12 - january)), rel=1e-5)
    assert monthly.tables["peaks"]["peak_kw"].tolist() == [300, 200]
    yearly = plan_without_ac(case, {"energy.demand_charges.grid.per": "year"}, method=method, gap=1e-6)
    assert yearly.cost == pytest.approx(3000, rel=1e-5)


def test_each_future_pays_for_its_own_peak(tmp_path):
    futures = {"low": {"probability": 0.75}, "high": {"probability": 0.25, "load_scale_by_period": 2}}
    result = plan_without_ac(
        two_months(tmp_path, futures=futures), {"energy.demand_charges.grid.per": "year"}, gap=1e-6
    )
    assert result.cost == pytest.approx(0.75 * 3000 + 0.25 * 6000, rel=1e-5)


def test_a_battery_shaves_the_peak_and_evaluate_finds_that_peak_again(tmp_path):
    storage = {"sites": ["b1"], "cost_per_kw": 1, "cost_per_kwh": 1, "max_kw": 50, "max_kwh": 500}
    case = two_months(tmp_path, storage=storage, scenarios={"length_hours": 24})
    result = plan_without_ac(case, gap=1e-5)
    assert result.tables["peaks"]["peak_kw"].tolist() == pytest.approx([250, 150], abs=0.1)
    for plan in (result.plan, result.plan.query("asset != 'peak'")):
        assert stochplan.evaluate(case, plan, overrides={"ac.check": False}).cost == pytest.approx(
            result.cost, rel=1e-3
        )
    too_low = stochplan.evaluate(case, plan_rows((1, "peak", "b0", "grid jan", 10)), overrides={"ac.check": False})
    nothing = stochplan.evaluate(case, plan_rows(), overrides={"ac.check": False})
    assert too_low.cost == pytest.approx(nothing.cost, rel=1e-6)


def test_a_station_pays_for_its_own_peak_only(tmp_path):
    stations = {"sites": ["b1"], "chargers": {"dc": {"rating_kw": 50, "cost": 1}}}
    charge = {"site": {"cost_per_kw": 7, "per": "year", "at": "stations"}}
    energy = {"price_per_kwh": 0, "demand_charges": charge}
    case = feeder_case(tmp_path, ev={"demand_kw": [20, 80] * 12}, stations=stations, time={"hours": 2}, energy=energy)
    assert plan_without_ac(case, gap=1e-6).summary["costs"]["demand_charges"] == pytest.approx(7 * 80, rel=1e-5)
