import numpy as np
import pytest
from cases import feeder_case, optimum, plan_rows, plan_without_ac, random_case

import stochplan

BATTERY = {
    "sites": ["b1"],
    "cost_per_kw": 10,
    "cost_per_kwh": 5,
    "max_kw": 500,
    "max_kwh": 1000,
    "wear_cost_per_kwh": 0,
}
DAY = {"time": {"hours": 24}, "scenarios": {"length_hours": 24}}
SPREAD = {"price_per_kwh": [0.05] * 20 + [0.30] * 4}


def test_storage_earns_the_price_spread_and_keeps_its_energy_balance(tmp_path):
    case = feeder_case(
        tmp_path, storage=BATTERY | {"round_trip_efficiency": 0.81, "min_soc": 0.2}, energy=SPREAD, **DAY
    )
    result = stochplan.plan(case, gap=1e-7)
    assert result.plan["quantity"].tolist() == pytest.approx([180, 1000])
    saving = 365 * (720 * 0.30 - 800 / 0.9 * 0.05) - 180 * 10 - 1000 * 5
    assert stochplan.plan(case, overrides={"storage": None}).cost - result.cost == pytest.approx(saving, rel=1e-5)
    day = result.tables["dispatch"]
    charge, level = day["storage_charge_kw"], day["storage_level_kwh"].to_numpy()
    assert level - np.roll(level, 1) == pytest.approx(0.9 * charge - (day["storage_kw"] + charge) / 0.9, abs=0.03)
    assert (level.min(), level.max()) == pytest.approx((200, 1000))
    assert result.summary["figures"]["hours_charging_and_discharging"] == 0


def test_a_battery_without_cells_burns_no_energy(tmp_path):
    case = feeder_case(tmp_path, storage=BATTERY, energy={"price_per_kwh": -0.1}, **DAY)
    result = stochplan.evaluate(case, plan_rows((1, "storage", "b1", "kW", 100)))
    assert result.summary["figures"]["hours_charging_and_discharging"] == 0
    assert result.costs["energy_import"] == pytest.approx(stochplan.evaluate(case, plan_rows()).costs["energy_import"])


def test_storage_needs_days_and_may_be_tied_to_stations(tmp_path):
    with pytest.raises(stochplan.InputError, match="length_hours = 24"):
        stochplan.plan(feeder_case(tmp_path, storage=BATTERY))
    stations = {"sites": ["b1"], "cost": 1e6, "chargers": {"dc": {"rating_kw": 50, "cost": 1}}}
    case = feeder_case(
        tmp_path, storage=BATTERY | {"at_stations": True}, energy=SPREAD, ev={"demand_kw": 0}, stations=stations, **DAY
    )
    assert stochplan.plan(case, gap=0).plan.empty
    assert set(stochplan.plan(case, gap=0, overrides={"stations.cost": 1}).plan["asset"]) == {"station", "storage"}


def test_the_proof_holds_with_storage_and_risk_by_day(tmp_path, monkeypatch):
    monkeypatch.setattr("stochplan.assess.scenarios.STARTING_COUNT", 1)
    overrides = {"storage": BATTERY | {"cost_per_kwh": 100}, "scenarios.length_hours": 24, "protection": None}
    overrides["risk"] = {"weight": 0.5, "level": 0.5, "outcome": "day"}
    case = random_case(tmp_path, hours=72, prices=True, periods=1)
    result = plan_without_ac(case, overrides)
    assert "storage" in set(result.plan["asset"])
    assert result.lower_bound * (1 - 1e-7) <= optimum(case, **overrides) <= result.cost * (1 + 1e-7)


@pytest.mark.parametrize(
    ("terms", "sizes"),
    [
        ({"unit_kw": 150, "unit_kwh": 300}, {"150 kW": 2, "300 kWh": 3}),
        ({"min_kw": 400}, {"kW": 400, "kWh": 1000}),
        ({"site_cost": 1e5}, {}),
        ({"max_kw": 0.07, "max_kwh": 0.3}, {}),
    ],
)
def test_units_least_sizes_and_site_costs(tmp_path, terms, sizes):
    case = feeder_case(tmp_path, storage=BATTERY | terms, energy=SPREAD, **DAY)
    result = stochplan.plan(case, gap=1e-4)
    built = dict(zip(result.plan["option"], result.plan["quantity"], strict=True))
    assert built == pytest.approx(sizes, rel=1e-3)
    assert stochplan.evaluate(case, result.plan).cost == pytest.approx(result.cost, rel=1e-8)
