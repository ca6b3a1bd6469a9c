import json

import numpy as np
import pandas as pd
import pytest
from cases import feeder_case, plan_rows, random_case, run_command

from stochplan.assess.intervals import gap_interval, mean_interval

CHARGERS = {"sites": ["b1"], "chargers": {"dc": {"rating_kw": 100, "cost": 200_000}}}


def test_the_values_of_information_equal_a_hand_calculation(tmp_path):
    """Demand is 100 or 300 kW. A charger costs 200,000, and 100 kW unserved for a year costs 876,000."""
    ev = {"demand_kw": [100, 300] * 12, "unserved_cost_per_kwh": 1}
    case = feeder_case(tmp_path, time={"hours": 2}, energy={"price_per_kwh": 0}, ev=ev, stations=CHARGERS)
    study = json.loads(run_command("value", case, "--out", tmp_path / "study", "--gap", 0, "--json").stdout)
    assert study["mean_value_plan_cost"] == pytest.approx(400_000 + 438_000)
    for key, expected in (
        ("perfect_information_cost", 400_000),
        ("stochastic_cost", 600_000),
        ("value_of_stochastic_solution", 238_000),
        ("value_of_perfect_information", 200_000),
    ):
        assert study[key] == pytest.approx({"lower": expected, "upper": expected})


def test_perfect_information_then_stochastic_then_mean_value(tmp_path):
    futures = "futures={low={probability=0.6,ev_scale_by_period=0.5},high={probability=0.4,ev_scale_by_period=1.5}}"
    arguments = ["--scenarios", 5, "--ranks", 2, "--set", futures, "--json"]
    study = json.loads(run_command("value", random_case(tmp_path, 8), "--out", tmp_path / "study", *arguments).stdout)
    informed, stochastic = study["perfect_information_cost"], study["stochastic_cost"]
    assert informed["lower"] <= informed["upper"] < stochastic["lower"] <= stochastic["upper"]
    assert stochastic["upper"] < study["mean_value_plan_cost"]


def test_the_intervals_cover_a_newsvendors_known_answer_at_their_rate():
    """With uniform demand, a unit cost of 1 and a shortage cost of 4, stock x costs x + 2 (1 - x)^2."""
    rng, stock, trials = np.random.default_rng(0), 0.6, 600
    true_cost, true_gap = stock + 2 * (1 - stock) ** 2, stock + 2 * (1 - stock) ** 2 - 0.875
    covered = np.zeros(2)
    for _ in range(trials):
        demand = rng.random((6, 400))

        def cost(x, demand=demand):
            return np.ravel(x) + 4 * np.maximum(demand - x, 0).mean(axis=1)

        low, high = mean_interval(cost(stock), 0.9)
        best = cost(np.quantile(demand, 0.75, axis=1, keepdims=True, method="inverted_cdf"))
        covered += low <= true_cost <= high, true_gap <= gap_interval(cost(stock), best, 0.9)[1]
    assert 0.87 <= covered[0] / trials <= 0.93
    assert 0.87 <= covered[1] / trials <= 0.98


def test_validation_on_fresh_draws_covers_the_expected_energy(tmp_path):
    stations = {"sites": ["b1"], "chargers": {"dc": {"rating_kw": 1000, "cost": 100}}}
    ev = {"cars": 20, "daily_distance_km": [100, 200], "vehicles": {"one": {"battery_kwh": 34}}, "reserve_soc": 1}
    ev["sizing"] = "kw"
    case = feeder_case(tmp_path, 0, time={"hours": 240}, ev=ev, stations=stations)
    plan_rows((1, "charger", "b1", "dc", 3)).to_csv(tmp_path / "plan.csv", index=False)
    arguments = ["--plan", tmp_path / "plan.csv", "--out", tmp_path / "study", "--draws", 6, "--gap", 1e-6, "--json"]
    study = json.loads(run_command("validate", case, *arguments).stdout)
    # Each day tops a car up by the day before's trip.
    expected = 300 + 0.1 * 36.5 * 20 * (10 * 150 * 0.165) / 0.92
    assert study["cost_interval"]["lower"] < expected < study["cost_interval"]["upper"] < 1.05 * expected
    assert study["gap_interval"]["upper"] == pytest.approx(200, abs=0.1)
    assert pd.read_csv(tmp_path / "study" / "draws.csv")["cost"].nunique() == 6


def test_validation_takes_other_years_in_turn(tmp_path):
    plan_rows().to_csv(tmp_path / "plan.csv", index=False)
    arguments = ["--plan", tmp_path / "plan.csv", "--out", tmp_path / "study", "--draws", 2, "--cost-only", "--json"]
    study = json.loads(
        run_command("validate", feeder_case(tmp_path), *arguments, "--vary", "load.profile=0.5,1").stdout
    )
    assert study["mean_cost"] == pytest.approx(657_000)
