"""The model against hand calculations."""

import math

import pytest
from cases import built, feeder_case, plan_rows, write_case, write_grid

import stochplan
from stochplan.case.economics import Economics, Levelised
from stochplan.inputs.horizon import annuity_factor, levelised_factor, part_factor

CHARGERS = {"sites": ["b1"], "cost": 1000, "chargers": {"dc": {"rating_kw": 50, "cost": 300}}}


def test_printed_money_factors():
    assert annuity_factor(0.10, 5) == pytest.approx(3.790787, abs=1e-6)
    assert 1 / annuity_factor(0.08, 15) == pytest.approx(0.116830, abs=1e-6)
    assert levelised_factor(Levelised(inflation_rate=0.1, years=2)) == pytest.approx((1 + 1.1 + 1.21) / 3)


def test_periods_grow_discount_and_accumulate(tmp_path):
    case = feeder_case(
        tmp_path,
        economics={"periods": 2, "years_per_period": 5, "discount_rate": 0.1},
        load={"scale_by_period": [1, 1.2]},
        energy={"co2_kg_per_kwh": 0.5, "co2_cost_per_t": 40},
        ev={"demand_kw": 100, "scale_by_period": [1, 1.5]},
        stations=CHARGERS | {"upkeep_share_per_year": 0.1},
    )
    result = stochplan.plan(case, gap=0)
    later, years = 1.1**-5, 3.7907868
    kwh = 8760 * years * (1100 + later * 1350)
    assert result.plan.query("asset == 'charger'")["quantity"].tolist() == [2, 1]
    assert result.costs["chargers"] == pytest.approx(600 + 300 * later)
    assert result.costs["station_upkeep"] == pytest.approx(years * (160 + later * 190))
    assert result.costs["energy_import"] == pytest.approx(0.1 * kwh)
    assert result.costs["co2"] == pytest.approx(0.02 * kwh)
    assert result.costs.sum() == pytest.approx(result.cost)
    assert result.summary["full_year"]["co2_t_per_year"] == pytest.approx([1100 * 4.38, 1350 * 4.38])


def test_a_levelised_rate_of_zero_is_not_the_cases_rate():
    money = {"years_per_period": 10, "discount_rate": 0.06}
    own = Economics(**money, levelised={"energy_import": {"years": 10, "discount_rate": 0.0}})
    assert part_factor(own, "energy_import", True) == pytest.approx(10 / annuity_factor(0.06, 10))
    assert part_factor(
        Economics(**money, levelised={"energy_import": {"years": 10}}), "energy_import", True
    ) == pytest.approx(1)


def test_annualised_and_levelised_costs(tmp_path):
    money = {"years_per_period": 15, "discount_rate": 0.08, "annualised": True}
    money["levelised"] = {"stations": {"inflation_rate": 0.1, "years": 1}}
    result = stochplan.plan(feeder_case(tmp_path, economics=money, ev={"demand_kw": 50}, stations=CHARGERS), gap=0)
    assert result.costs["energy_import"] == pytest.approx(1050 * 876)
    assert result.costs["stations"] == pytest.approx(1000 * 1.05 * 0.116830, rel=1e-5)


def test_exports_earn_their_price_and_upkeep_decides_curtailment(tmp_path):
    pv = {"sites": ["b1"], "unit_kw": 500, "max_kw": 1500, "cost_per_kw": 1, "profile": 1, "upkeep_cost_per_kwh": 0.01}
    case = feeder_case(tmp_path, pv=pv, energy={"export_price_per_kwh": 0.03})
    plan = plan_rows((1, "pv", "b1", "", 3))
    assert stochplan.evaluate(case, plan).costs["energy_export"] == pytest.approx(-500 * 8760 * 0.03)
    cheap = stochplan.evaluate(case, plan, overrides={"energy.export_price_per_kwh": 0.005})
    assert cheap.tables["dispatch"]["pv_kw"][0] == pytest.approx(1000)


def test_an_export_price_above_the_import_price_cannot_be_milked(tmp_path):
    result = stochplan.plan(feeder_case(tmp_path, energy={"export_price_per_kwh": 0.3}))
    assert result.cost == pytest.approx(876_000)
    assert result.costs["energy_export"] == 0


def test_the_voltage_limit_sheds_load_and_is_named(tmp_path):
    result = stochplan.plan(feeder_case(tmp_path, r_ohm=5.0, ac={"check": False}))
    served_kw = 1000 * (1 - 0.95**2) / (2 * 0.05 * 1.3)
    assert result.summary["full_year"]["unserved_kwh"] == pytest.approx(1000 - served_kw, rel=1e-4)
    assert "UNSERVED LOAD" in result.summary["warnings"][0]
    assert "lower voltage limit at bus b1" in result.summary["warnings"][0]


def test_a_small_shortfall_does_not_read_as_none(tmp_path):
    served_kw = 1000 * (1 - 0.95**2) / (2 * 0.05 * 1.3)
    result = stochplan.plan(feeder_case(tmp_path, load_kw=served_kw + 0.02, r_ohm=5.0, ac={"check": False}))
    assert "UNSERVED LOAD: 175.2 kWh a year" in (warning := result.summary["warnings"][0]) and "is 0.02 kW" in warning


@pytest.mark.parametrize("power_flow", ["lindistflow", "distflow", "socp", "sensitivity"])
@pytest.mark.parametrize(
    "limit",
    [{"line_ratings_a": {"b0-b1": 40}}, {"substation_ratings_kva": {"b0": 690}}, {"node_ratings_kva": {"b1": 690}}],
)
def test_ratings_limit_the_flow(tmp_path, power_flow, limit):
    result = stochplan.plan(feeder_case(tmp_path, r_ohm=0.2, grid={"power_flow": power_flow, **limit}))
    served_kva = (1000 - result.summary["full_year"]["unserved_kwh"]) * math.hypot(1, 0.3)
    assert served_kva == pytest.approx(690, rel=0.015)
    assert result.summary["ac"]["hours_in_violation"] == 0


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"grid": {"min_voltage_pu": 1.01}}, "the lower voltage limit at bus b1 fails by 0.01"),
        (
            {"grid": {"power_flow": "distflow", "source_voltage_pu": 1.08}},
            "the upper voltage limit at bus b1 fails by 0.01",
        ),
        ({"grid": {"line_ratings_a": {"b0-b1": 40}}, "load": {"must_serve": True}}, "the rating of branch b0-b1"),
    ],
)
def test_an_impossible_case_says_which_limit_fails_where_and_when(tmp_path, tables, message):
    result = stochplan.plan(feeder_case(tmp_path, **tables))
    warning = result.summary["warnings"][0]
    assert result.status == "infeasible"
    assert message in warning
    assert "2023-01-01 00:00 in period 1" in warning


def test_a_budget_that_is_too_small_is_explained(tmp_path):
    protection = {"devices": {"b0-b1": {"type": "fuse"}}}
    result = stochplan.plan(feeder_case(tmp_path, protection=protection, economics={"budget": 1000}))
    assert result.status == "infeasible"
    assert "costs 400 more than the budget of 1,000" in result.summary["warnings"][0]


def test_zones_are_served_by_their_own_sites(tmp_path):
    write_grid(tmp_path, [0, 10, 10], [(0, 1, 1, 1, 400), (0, 2, 1, 1, 400)])
    zones = {"x": {"share": 0.75, "sites": ["b1"]}, "y": {"share": 0.25, "sites": ["b2"]}}
    content = {
        "grid": {"source": "buses.csv", "power_flow": "lindistflow"},
        "time": {"hours": 1},
        "stations": CHARGERS | {"sites": "all"},
    }
    case = write_case(tmp_path, content | {"ev": {"demand_kw": 200, "zones": zones}})
    zoned = stochplan.plan(case, gap=0).plan.query("asset == 'charger'")
    assert dict(zip(zoned["location"], zoned["quantity"], strict=True)) == {"b1": 3, "b2": 1}
    assert built(stochplan.plan(case, gap=0, overrides={"ev.zones": None}), "station") == 1


@pytest.mark.parametrize(
    ("load_kw", "option", "price"),
    [(700, None, 0), (1000, "fuse 80 A", 2850), (1700, "fuse 200 A", 3100), (4000, "overcurrent_relay 300 A", 7000)],
)
def test_each_device_is_the_cheapest_that_carries_its_peak(tmp_path, load_kw, option, price):
    protection = {"devices": {"b0-b1": {"type": "fuse", "rating_a": 50}}}
    result = stochplan.plan(feeder_case(tmp_path, load_kw, r_ohm=0.1, protection=protection), gap=0.05)
    assert result.plan["option"].tolist() == ([option] if option else [])
    assert result.costs["protection"] == pytest.approx(price)
    assert result.costs["protection_upkeep"] == pytest.approx(500 if load_kw == 4000 else 50)
    peak_a = result.tables["protection"]["peak_current_a"][0]
    assert peak_a == pytest.approx(load_kw * math.hypot(1, 0.3) / math.sqrt(3) / 10, rel=0.005)


def test_reverse_current_needs_protection_too(tmp_path):
    pv = {"sites": ["b1"], "unit_kw": 1600, "max_kw": 1600, "cost_per_kw": 1, "profile": 1}
    catalogue = {"own": {"steps": [[30, 10], [95, 20], [300, 30]], "removal_cost": 5}}
    protection = {"devices": {"b0-b1": {"type": "own", "rating_a": 30}}, "catalogue": catalogue}
    case = feeder_case(tmp_path, 100, r_ohm=0.1, pv=pv, protection=protection, energy={"export_price_share": 1})
    row = stochplan.plan(case, gap=0).plan.query("asset == 'protection'").iloc[0]
    assert (row["old_rating_a"], row["new_rating_a"]) == (30, 95)
    assert row["peak_current_a"] == pytest.approx(1500 / math.sqrt(3) / 10, rel=0.005)


def test_reinforcement_raises_the_rating_and_ac_uses_the_new_impedance(tmp_path):
    conductors = {
        "small": {"rating_a": 55, "cost_per_km": 100},
        "large": {"rating_a": 90, "cost_per_km": 900, "r_ohm_per_km": 0.1, "x_ohm_per_km": 0.1},
    }
    result = stochplan.plan(feeder_case(tmp_path, rating_a=40, reinforcement={"conductors": conductors}), gap=0)
    assert result.plan["option"].tolist() == ["large"]
    assert result.tables["bus_voltages"]["min_voltage_pu"][1] == pytest.approx(1 - 0.0013, abs=1e-4)


@pytest.mark.parametrize(("rule", "kva"), [("excess", 100), ("whole", 400)])
def test_substation_rules(tmp_path, rule, kva):
    substation = {"cost_per_kva": 2, "surplus_kva": 300, "rule": rule}
    case = feeder_case(tmp_path, ev={"demand_kw": 400}, stations=CHARGERS, substation=substation)
    assert stochplan.plan(case, gap=0).costs["substation"] == pytest.approx(2 * kva)
    assert stochplan.plan(case, gap=0, overrides={"substation.surplus_kva_at.b0": 400}).costs["substation"] == 0
    assert stochplan.plan(case, gap=0, overrides={"ev.demand_kw": 300}).costs["substation"] == 0


@pytest.mark.parametrize(
    ("asset", "terms", "available", "kvar"),
    [
        ("pv", {"min_power_factor": 0.8}, 0.2, 75),
        ("pv", {"reactive": "inverter"}, 0.0, 500),
        ("wind", {"min_power_factor": 0.5, "capability": [[0, -0.3], [1, -0.3], [1, 0.3], [0, 0.3]]}, 0.4, 150),
    ],
)
def test_reactive_power_is_used_up_to_its_limit(tmp_path, asset, terms, available, kvar):
    """The line is too weak, so each kvar lets more load be served."""
    plant = {"sites": ["b1"], "unit_kw": 500, "max_kw": 500, "cost_per_kw": 1, "profile": available, **terms}
    result = stochplan.plan(feeder_case(tmp_path, 3000, r_ohm=5.0, ac={"check": False}, **{asset: plant}), gap=0)
    served_kw = (1000 * (1 - 0.95**2) / 0.1 + 500 * available + kvar) / 1.3
    assert result.summary["full_year"]["unserved_kwh"] == pytest.approx(3000 - served_kw, rel=1e-4)


def test_limits_on_the_number_and_size_of_plants(tmp_path):
    write_grid(tmp_path, [0, 900, 900], [(0, 1, 1, 1, 400), (0, 2, 1, 1, 400)])
    pv = {"max_kw": 400, "cost_per_kw": 1, "profile": 1}
    case = write_case(tmp_path, {"grid": {"source": "buses.csv"}, "time": {"hours": 1}, "pv": pv})
    for overrides, kw in (({}, 800), ({"pv.max_sites": 1}, 400), ({"pv.max_total_kw": 555}, 555)):
        assert built(stochplan.plan(case, gap=0, overrides=overrides), "pv") == pytest.approx(kw)
    assert built(stochplan.plan(case, gap=0, overrides={"pv.site_cost": 1e7}), "pv") == 0


def test_the_voltage_cost_is_within_its_stated_error(tmp_path):
    result = stochplan.plan(feeder_case(tmp_path, r_ohm=2.0, grid={"voltage_cost_per_pu2": 1e6}))
    deviation = 1 - math.sqrt(1 - 2 * 0.02 * 1.3)
    assert result.costs["voltage_regulation"] / 1e6 == pytest.approx(deviation**2, abs=6.3e-6)


def test_a_co2_cap_buys_clean_power(tmp_path):
    pv = {"sites": ["b1"], "max_kw": 900, "cost_per_kw": 2000, "profile": 0.5}
    case = feeder_case(tmp_path, pv=pv, energy={"co2_kg_per_kwh": 0.5, "co2_cap_t_per_year": 0.8 * 4380})
    assert built(stochplan.plan(case, gap=1e-5), "pv") == pytest.approx(400, rel=1e-3)
    assert built(stochplan.plan(case, overrides={"energy.co2_cap_t_per_year": None}, gap=1e-5), "pv") == 0


def test_a_setting_that_nothing_uses_gets_a_warning(tmp_path):
    result = stochplan.plan(feeder_case(tmp_path, energy={"co2_cost_per_t": 40}, generation={"curtailable": True}))
    idle = [each.split(":")[0] for each in result.summary["warnings"] if "has no effect" in each]
    assert idle == ["energy.co2_cost_per_t", "generation"]
    billed = {"energy.demand_charges.grid.cost_per_kw": 10, "solve.explain_seconds": 5}
    warnings = stochplan.plan(feeder_case(tmp_path), overrides=billed).summary["warnings"]
    assert any(each.startswith("solve.explain_seconds: has no effect") for each in warnings)
