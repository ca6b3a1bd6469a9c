"""Lives, changing prices and doubtful units, against hand calculations."""

import re

import numpy as np
import pytest
from cases import feeder_case, plan_without_ac
from mixes import random_mix

import stochplan
from stochplan.inputs.study import Inputs
from stochplan.model.assemble import build_model

PV = {"sites": ["b1"], "profile": 0.171233, "cost_per_kw": 1000, "max_kw": 20000}
TWO_PERIODS = {"periods": 2, "years_per_period": 5, "discount_rate": 0.08}
TWENTY_YEARS = {"years_per_period": 20, "discount_rate": 0.08}


def by_year(first, end, rise=0.0):
    return sum((1 + rise) ** year / 1.08 ** (year + 1) for year in range(first, end))


def planned(folder, **tables):
    return plan_without_ac(feeder_case(folder, r_ohm=0.01, rating_a=4000, **tables), gap=1e-7)


def test_pv_that_pays_over_its_life_is_built_in_a_shorter_study(tmp_path):
    tables = {"economics": TWO_PERIODS, "load": {"scale_by_period": [1, 2]}}
    assert planned(tmp_path, pv=PV, **tables).plan.period.tolist() == [1]
    result = planned(tmp_path, pv=PV | {"life_years": 25}, **tables)
    assert result.plan.quantity.tolist() == pytest.approx([5840, 5840], abs=0.1)
    assert result.cost == pytest.approx(5_157_606, rel=1e-6)
    assert result.costs["pv"] == pytest.approx(5_840_000 * (1 + 1.08**-5), rel=1e-5)


def test_a_short_life_is_paid_for_again(tmp_path):
    chargers = {"dc": {"rating_kw": 50, "cost": 300, "life_years": 5}}
    stations = {"sites": ["b1"], "cost": 1000, "life_years": 20, "chargers": chargers}
    costs = planned(tmp_path, economics=TWENTY_YEARS, ev={"demand_kw": 50}, stations=stations).costs
    assert costs["replacements"] == pytest.approx(300 * (1.08**-5 + 1.08**-10 + 1.08**-15))
    assert (costs["stations"], costs["chargers"], "residual_value" in costs) == (1000, 300, False)


@pytest.mark.parametrize("seed", range(6))
def test_every_purchase_takes_a_life(tmp_path, seed):
    """At no discount, twice the horizon's life leaves half of each price."""
    case = stochplan.load_case(
        random_mix(tmp_path, seed),
        {"economics": {"years_per_period": 10, "discount_rate": 0}, "load.scale_by_period": 1},
    )
    tables = ["stations", "pv", "storage", "protection", "capacitors", "regulators", "substation"]
    tables = [name for name in tables if getattr(case, name)] + ["stations.chargers.dc"] * bool(case.stations)
    tables += [f"reinforcement.conductors.{name}" for name in case.reinforcement.conductors]
    model = build_model(Inputs(stochplan.load_case(case, {f"{name}.life_years": 20 for name in tables})))
    parts = model.program.first.cost_parts
    bought = sum(parts[name] for name in model.declared.purchase_parts)
    columns = [column for each in model.declared.decisions for column in each.columns]
    assert np.allclose(parts["residual_value"][columns], -bought[columns] / 2)


def test_prices_follow_the_period_and_the_future(tmp_path):
    money = TWO_PERIODS | {"price_scale_by_period": {"energy": [1, 2], "co2": [1, 3], "pv": [1, 0.1]}}
    futures = {
        "dear": {"probability": 0.25, "price_scale_by_period": {"energy": [1, 3], "pv": 5}},
        "base": {"probability": 0.75},
    }
    energy = {"co2_kg_per_kwh": 0.5, "co2_cost_per_t": 40}
    result = planned(
        tmp_path, economics=money, futures=futures, energy=energy, pv=PV | {"profile": 0.1, "max_kw": 1000}
    )
    assert result.plan[["period", "quantity"]].to_numpy().tolist() == [[2, 1000]]
    assert result.costs["pv"] == pytest.approx(1000 * 1000 * 0.1 * 2 / 1.08**5)
    assert result.costs["energy_import"] == pytest.approx(876 * (1000 * by_year(0, 5) + 900 * 3 * by_year(5, 10)))
    assert result.costs["co2"] == pytest.approx(8760 * 0.02 * (1000 * by_year(0, 5) + 900 * 3 * by_year(5, 10)))
    assert result.summary["full_year"]["co2_t_per_year"] == pytest.approx([4380, 3942])


def test_running_costs_escalate_from_todays_price(tmp_path):
    money = TWO_PERIODS | {"escalation_rate": {"energy": 0.03, "upkeep": 0.05}}
    stations = {"sites": ["b1"], "upkeep_share_per_year": 0.1, "chargers": {"dc": {"rating_kw": 50, "cost": 300}}}
    pv = PV | {"cost_per_kw": 1, "max_kw": 500, "profile": 0.1, "upkeep_cost_per_kwh": 0.01}
    costs = planned(tmp_path, economics=money, ev={"demand_kw": 50}, stations=stations, pv=pv).costs
    assert costs["energy_import"] == pytest.approx(876_000 * by_year(0, 10, 0.03))
    assert (costs["station_upkeep"], costs["pv_upkeep"]) == pytest.approx(np.array([30, 4380]) * by_year(0, 10, 0.05))


@pytest.mark.parametrize("inflation_rate", [0.03, -0.2])
def test_levelised_energy_is_discounted_once_and_never_pays_for_trading(tmp_path, inflation_rate):
    rates = {"energy_import": {"inflation_rate": inflation_rate, "discount_rate": 0.08, "years": 20}}
    tables = {"economics": TWENTY_YEARS | {"levelised": rates}, "pv": PV | {"cost_per_kw": 5000, "max_kw": 10}}
    result = planned(tmp_path, energy={"export_price_share": 0.7}, **tables)
    assert result.cost == pytest.approx(876_000 * by_year(0, 20, inflation_rate))


def test_the_voltage_cost_does_not_depend_on_how_the_horizon_is_cut(tmp_path):
    cuts = ({"periods": periods, "years_per_period": 10 / periods, "discount_rate": 0.08} for periods in (1, 2))
    cases = (feeder_case(tmp_path, economics=each, grid={"voltage_cost_per_pu2": 1e8}) for each in cuts)
    whole, halves = (plan_without_ac(case).costs["voltage_regulation"] for case in cases)
    assert whole == pytest.approx(halves)
    assert whole > 0


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"energy.price_per_kwh": 80}, "energy.price_per_kwh: 80 looks like the wrong unit. It may be per MWh"),
        ({"stations.chargers.dc.rating_kw": 0.05}, "stations.chargers.dc.rating_kw: 0.05 looks like .* in MW"),
        ({"reinforcement.conductors.al": {"rating_a": 500, "cost_per_km": 150}}, "cost_per_km: 150 .* per m"),
        ({"energy.co2_kg_per_kwh": 450}, "in grams"),
        ({"energy.price_per_kwh": 30, "currency": "JPY"}, None),
        ({}, None),
    ],
)
def test_a_likely_wrong_unit_is_named(tmp_path, overrides, words):
    stations = {"sites": ["b1"], "chargers": {"dc": {"rating_kw": 50, "cost": 300}}}
    inputs = Inputs(stochplan.load_case(feeder_case(tmp_path, ev={"demand_kw": 50}, stations=stations), overrides))
    build_model(inputs)
    found = [warning for warning in inputs.warnings if "wrong unit" in warning]
    assert len(found) == bool(words)
    assert not words or re.search(words, found[0])


@pytest.mark.parametrize(
    ("kv", "load_kw", "rating_a", "km", "words"),
    [
        (10000, 2400, 170, 1.5, "bus 'a': 10000 .* in V"),
        (400, 80, 170, 0.1, "bus 'a': 400 .* in V"),
        (10, 2400, 0.17, 1.5, "line 'a-b': 0.17 .* in kA"),
        (10, 2400, 170, 1500, "line 'a-b': 1500 .* in m"),
        (10, 2.4, 170, 1.5, "together: 2.4 .* in MW"),
        (0.4, 2.4, 170, 0.1, None),
        (110, 2400, 170, 150, None),
    ],
)
def test_a_likely_wrong_unit_in_a_grid_is_named(tmp_path, kv, load_kw, rating_a, km, words):
    case = feeder_case(tmp_path)
    (tmp_path / "buses.csv").write_text(f"bus,voltage_kv,load_kw,source_voltage_pu\na,{kv},,1\nb,{kv},{load_kw},\n")
    (tmp_path / "lines.csv").write_text(f"from_bus,to_bus,r_ohm,x_ohm,rating_a,length_km\na,b,1,1,{rating_a},{km}\n")
    inputs = Inputs(stochplan.load_case(case))
    build_model(inputs)
    found = [warning for warning in inputs.warnings if "wrong unit" in warning]
    assert [bool(re.search(words, each)) for each in found] == [True] * bool(words)


def test_a_price_that_the_case_lacks_is_refused(tmp_path):
    with pytest.raises(stochplan.InputError, match=r"price_scale_by_period\.pvv: .* Did you mean 'pv'"):
        planned(tmp_path, economics={"price_scale_by_period": {"pvv": 2}}, pv=PV)
