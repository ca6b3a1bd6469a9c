import numpy as np
import pandas as pd
import pytest

from scenario_gen import InputError, VehicleType, pv_output, reduce_scenarios, simulate_ev_demand, wind_output
from scenario_gen.charging import add_charges
from scenario_gen.reduction import typical_days


@pytest.fixture(scope="module")
def thousand_cars():
    return simulate_ev_demand(1000, seed=3)


def test_energy_balances_and_state_of_charge_stays_in_range(thousand_cars):
    fleet = thousand_cars
    assert fleet.charged_kwh == pytest.approx(fleet.driven_kwh + fleet.stored_change_kwh)
    assert fleet.demand_kw.sum() * 0.92 == pytest.approx(fleet.charged_kwh)
    assert 0 <= fleet.soc_range[0] < fleet.soc_range[1] <= 1
    assert len(fleet.demand_kw) == 8760


def test_fleet_takes_its_distance_times_its_consumption(thousand_cars):
    assert thousand_cars.charged_kwh / 365 == pytest.approx(1000 * 105 * 0.165, rel=0.005)


def test_charges_start_low_and_end_high(thousand_cars):
    soc = thousand_cars.soc
    assert 0.90 <= soc["start"].iloc[:5].sum() <= 0.98
    assert 0.83 <= soc["end"].iloc[5:].sum() <= 0.96


def test_one_seed_gives_one_demand():
    first, again, other = (simulate_ev_demand(50, seed=seed, days=5).demand_kw for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_a_charge_crosses_hours_and_wraps_past_the_end():
    demand_kw = np.zeros(24)
    add_charges(demand_kw, np.array([22.5]), np.array([27.5]), np.array([10.0]))
    assert demand_kw[[22, 23, 0, 1]] == pytest.approx([5, 10, 10, 2.5])
    assert demand_kw.sum() == pytest.approx(27.5)


def test_weekends_have_their_own_arrivals():
    at = np.eye(24)
    demand = simulate_ev_demand(200, days=14, weekday_arrivals=at[3], weekend_arrivals=at[15]).demand_kw
    busy = demand[demand > 1e-6].index
    assert set(busy[busy.dayofweek < 5].hour) <= {3, 4, 5}
    assert set(busy[busy.dayofweek >= 5].hour) <= {15, 16, 17}


@pytest.mark.parametrize("weights", [[], [0, 0], [1, -1, 1], [1, np.nan], [np.inf]])
def test_weights_that_give_no_time_of_arrival_are_refused(weights):
    with pytest.raises(InputError, match="weights of arrivals"):
        simulate_ev_demand(5, weekend_arrivals=weights)


def test_the_days_that_are_simulated_together_do_not_change_the_demand(monkeypatch):
    together = simulate_ev_demand(30, days=20)
    monkeypatch.setattr("scenario_gen.ev.CAR_DAYS_AT_ONCE", 90)
    in_threes = simulate_ev_demand(30, days=20)
    assert in_threes.demand_kw.to_numpy() == pytest.approx(together.demand_kw.to_numpy())
    assert in_threes.sessions.table.equals(together.sessions.table)
    assert in_threes.soc_range == together.soc_range


def test_a_trip_beyond_the_range_is_refused():
    with pytest.raises(InputError, match="larger battery_kwh"):
        simulate_ev_demand(5, vehicles=[VehicleType(16)])


def test_wind_curve():
    assert wind_output([2, 3, 7.5, 12, 24.9, 25], hub_height_m=10, power_curve="linear") == pytest.approx(
        [0, 0, 0.5, 1, 1, 0]
    )
    assert wind_output([3.75], hub_height_m=40, shear_exponent=0.5, power_curve="linear") == pytest.approx([0.5])


def test_pv_loses_power_with_cell_temperature():
    assert pv_output([800, 0], [20, 20], loss_share=0) == pytest.approx([0.8 * (1 - 0.004 * 20), 0])


@pytest.fixture(scope="module")
def year():
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.random((8760, 2)) * [1, 500], pd.date_range("2023", periods=8760, freq="h"), ["a", "b"])


@pytest.mark.parametrize(("count", "steps"), [(1, 1), (3, 1), (40, 1), (41, 1), (7, 24), (365, 24), (999, 24)])
def test_any_count_keeps_the_hours_and_the_mean(year, count, steps):
    scenarios = reduce_scenarios(year, count, steps=steps)
    table = scenarios.table
    assert len(scenarios) == min(count, 8760 // steps) == table["scenario"].nunique()
    assert scenarios.hours.sum() == table["hours_represented"].sum() == 8760
    assert table["b"] @ table["hours_represented"] == pytest.approx(year["b"].sum())


def test_seasons_day_and_night_get_ten_each(year):
    hours = reduce_scenarios(year, 40).assignment
    blocks = hours.groupby([hours.index.month.isin(range(4, 10)), hours.index.hour.isin(range(6, 18))])
    assert list(blocks["scenario"].nunique()) == [10] * 4


def test_extreme_hours_stand_alone(year):
    scenarios = reduce_scenarios(year, 12, extremes=2)
    assert len(scenarios) == 12
    for column in year:
        assert scenarios.hours[scenarios.labels[year[column].argmax()]] == 1


def test_equal_hours_still_give_the_count(year):
    assert len(reduce_scenarios(year * 0, 9)) == 9


def test_the_first_day_charges_what_it_drives_like_any_other():
    day = simulate_ev_demand(20_000, days=1)
    assert day.charged_kwh == pytest.approx(day.driven_kwh, rel=0.03)


@pytest.mark.parametrize(("steps", "count"), [(24, 16), (1, 384)])
def test_typical_days_keep_seasons_weekends_and_weather_apart(steps, count):
    hours = pd.date_range("2023-01-01", periods=8760, freq="h")
    data = pd.DataFrame({"sun": np.repeat(np.random.default_rng(0).random(365), 24)}, hours)
    days = typical_days(data, data["sun"].to_numpy(), steps=steps)
    kinds = data.assign(season=hours.month % 12 // 3, weekend=hours.dayofweek >= 5).groupby(days.assignment["scenario"])
    assert (len(days), days.hours.sum()) == (count, 8760)
    assert (kinds[["season", "weekend"]].nunique() == 1).all(axis=None)
    assert (kinds["sun"].mean() > 0.5).sum() == count / 2
