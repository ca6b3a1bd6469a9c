"""Parallel circuits, breakers and protective devices in a plan, against hand calculations and pandapower."""

from itertools import product

import numpy as np
import pandapower as pp
import pytest
from cases import FIXTURES, feeder_case, plan_rows, warnings_of, write_case

import stochplan
from stochplan.grid.sources import read_grid

CASES = FIXTURES / "grid_faults"
TRANSFORMERS = {"40 MVA 110/20 kV": {"cost": 900_000}, "63 MVA 110/20 kV": {"cost": 1_300_000}}
CABLE = "NA2XS2Y 1x{} RM/25 12/20 kV"


def rows_of(result):
    return result.plan[["period", "location", "option", "quantity"]].to_numpy().tolist()


def case_of(folder, net, **tables):
    pp.to_json(net, str(folder / "net.json"))
    content = {"grid": {"source": "net.json"}, "time": {"hours": 1}, "energy": {"price_per_kwh": 0}}
    return write_case(folder, {key: content.get(key, {}) | tables.get(key, {}) for key in content | tables})


def substation(units, load_mw=53, taps=(0, 0)):
    """`units` has the name, the type and the count of each row."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, [110, 20], name=["HV", "MV"])
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    for (name, mva, count), tap in zip(units, taps, strict=False):
        pp.create_transformer(net, 0, 1, f"{mva} MVA 110/20 kV", name=name, parallel=count, tap_pos=tap)
    pp.create_load(net, 1, load_mw, 3)
    return net


@pytest.mark.parametrize("units", [[("T1", 25, 1), ("T2", 25, 1)], [("T1", 25, 2)]])
def test_one_of_two_transformers_is_replaced(tmp_path, units):
    case = case_of(tmp_path, substation(units), reinforcement={"transformers": TRANSFORMERS})
    result = stochplan.plan(case, tmp_path / "run", gap=1e-4)
    assert rows_of(result) == [[1, "T1", "40 MVA 110/20 kV", 1]]
    assert result.costs["reinforcement"] == pytest.approx(900_000)
    net = pp.from_json(str(tmp_path / "run" / "planned_grid.json"))
    pp.runpp(net, numba=False)
    assert net.trafo[["sn_mva", "vk_percent", "parallel"]].to_numpy().tolist() == [[40, 16.2, 1], [25, 12, 1]]
    loading = result.tables["branch_loading"]["peak_loading"][0]
    assert 100 * loading == pytest.approx(net.res_trafo.loading_percent.max(), rel=1e-3)


def test_a_transformer_beside_one_at_another_tap_flows_as_in_pandapower(tmp_path):
    net = substation([("T1", 25, 1), ("T2", 25, 1)], 30, taps=(0, 2))
    case = case_of(tmp_path, net, reinforcement={"transformers": TRANSFORMERS})
    result = stochplan.evaluate(case, plan_rows((1, "reinforcement", "trafo 1", "63 MVA 110/20 kV", 1)))
    expected = substation([("T1", 25, 1), ("T2", 63, 1)], 30, taps=(0, 2))
    pp.runpp(expected, numba=False)
    assert result.tables["bus_voltages"]["min_voltage_pu"][1] == pytest.approx(expected.res_bus.vm_pu[1], abs=2e-5)
    assert result.summary["ac"]["max_voltage_error_pu"] < 5e-4
    loading = result.tables["branch_loading"]["peak_loading"][0]
    assert 100 * loading == pytest.approx(expected.res_trafo.loading_percent.max(), rel=1e-3)
    assert result.tables["dispatch"]["losses_kw"][0] == pytest.approx(1000 * expected.res_trafo.pl_mw.sum(), rel=1e-3)


def test_a_rated_switch_between_two_buses_limits_its_current(tmp_path):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 0.1, CABLE.format(185))
    pp.create_switch(net, 1, 2, "b", in_ka=0.2)
    pp.create_load(net, 2, 9)
    result = stochplan.plan(case_of(tmp_path, net), tmp_path / "run")
    assert 9000 - result.summary["full_year"]["unserved_kwh"] == pytest.approx(200 * 20 * 3**0.5, rel=0.01)


def behind_a_breaker(parallel=1):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20, name=["Sub", "Depot"])
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 2, CABLE.format(185), name="feeder", parallel=parallel)
    pp.create_switch(net, 0, 0, "l", name="CB1", in_ka=0.2)
    pp.create_load(net, 1, 9)
    return net


@pytest.mark.parametrize("parallel", [1, 2])
def test_a_breaker_stays_the_limit_whatever_its_cable(tmp_path, parallel):
    conductors = {CABLE.format(size): {"cost_per_km": 1000 * size} for size in (95, 150, 240)}
    case = case_of(tmp_path, behind_a_breaker(parallel), reinforcement={"conductors": conductors})
    planned = stochplan.plan(case, gap=1e-5)
    replaced = stochplan.evaluate(case, plan_rows((1, "reinforcement", "feeder", CABLE.format(150), 1)))
    assert CABLE.format(150) not in set(planned.plan["option"])
    for result in (planned, replaced):
        assert 9000 - result.summary["full_year"]["unserved_kwh"] == pytest.approx(200 * 20 * 3**0.5, rel=0.01)


def test_switches_and_open_ties_are_elements_of_the_grid(tmp_path):
    net = behind_a_breaker(2)
    pp.create_switch(net, 1, pp.create_line(net, 0, 1, 3, CABLE.format(95), name="tie"), "l", closed=False, name="open")
    pp.create_line(net, 0, 1, 3, CABLE.format(95), name="spare", in_service=False)
    pp.create_switch(net, 0, 1, "b", closed=False, name="coupler")
    pp.to_json(net, str(tmp_path / "net.json"))
    grid = read_grid(tmp_path / "net.json")
    assert [[(each.name, each.switches[0].name) for each in own] for own in grid.circuits] == [
        [("feeder", "CB1"), ("feeder #2", "CB1")]
    ]
    assert [each.name for each in grid.open_ties] == ["tie", "spare"]
    assert [(each.name, each.is_closed) for each in grid.couplers] == [("coupler", False)]


def test_a_line_gets_a_second_and_a_third_in_parallel():
    case = CASES / "parallel_after_parallel" / "case.toml"
    result = stochplan.plan(case, gap=1e-4)
    assert rows_of(result) == [[1, "S-A", "second", 1], [2, "S-A", "second", 1]]
    assert result.costs["reinforcement"] == pytest.approx(100_000 * (1 + 1.08**-10))
    at_once = stochplan.plan(case, overrides={"load.scale_by_period": [1.6, 1.6]}, gap=1e-4)
    assert rows_of(at_once) == [[1, "S-A", "second", 2]]


def test_a_circuit_that_one_given_file_adds_can_be_replaced_by_the_next(tmp_path):
    conductors = {
        "twin": {"rating_a": 50, "cost_per_km": 1, "parallel": True},
        "big": {"rating_a": 90, "cost_per_km": 1},
    }
    files = [tmp_path / "first.csv", tmp_path / "second.csv"]
    plan_rows((1, "reinforcement", "b0-b1", "twin", 2)).to_csv(files[0], index=False)
    names = ("b0-b1", "b0-b1 #2", "b0-b1 #3")
    plan_rows(*((1, "reinforcement", name, "big", 1) for name in names)).to_csv(files[1], index=False)
    case = feeder_case(tmp_path, 2000, 0.01, 50, reinforcement={"conductors": conductors})
    for given, rating_a in ((files[:1], 150), (files, 270)):
        loading = stochplan.evaluate(case, plan_rows(), overrides={"given.existing": given}).tables["branch_loading"]
        assert loading["peak_loading"][0] == pytest.approx(np.hypot(2000, 600) / 10 / 3**0.5 / rating_a, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_plan_for_one_branch_is_the_cheapest_by_enumeration(tmp_path, seed):
    rng = np.random.default_rng(seed)
    entries = {
        name: {"rating_a": float(rng.uniform(110, 250)), "cost_per_km": float(rng.uniform(1e3, 3e3))}
        | {"r_ohm_per_km": (ohm := float(rng.uniform(0.005, 0.02))), "x_ohm_per_km": ohm, "parallel": name[0] == "p"}
        for name in ("r1", "r2", "p1", "p2")
    }
    old, current_a = {"rating_a": 100, "cost_per_km": 0, "r_ohm_per_km": 0.01}, 250 + 40 * seed
    costs = []
    for first, *added in product([old, entries["r1"], entries["r2"]], *[[None, entries["p1"], entries["p2"]]] * 2):
        circuits = [first, *filter(None, added)]
        total = sum(1 / each["r_ohm_per_km"] for each in circuits)
        if all(current_a / each["r_ohm_per_km"] / total <= each["rating_a"] for each in circuits):
            costs.append(sum(each["cost_per_km"] for each in circuits))
    load_kw = current_a * 10 * 3**0.5 / 1.09**0.5
    case = feeder_case(tmp_path, load_kw, 0.01, 100, reinforcement={"conductors": entries}, energy={"price_per_kwh": 0})
    assert stochplan.plan(case, gap=1e-5).costs["reinforcement"] == pytest.approx(min(costs))


def annuity(years):
    return (1 - 1.08**-years) / 0.08


def test_a_conductor_that_is_taken_out_is_not_renewed():
    result = stochplan.plan(CASES / "life_of_replaced" / "case.toml", gap=1e-4)
    assert rows_of(result) == [[1, "S-A", "mid", 1], [2, "S-A", "big", 1]]
    assert result.cost == pytest.approx(180_000 + 400_000 * 1.08**-10 * annuity(10) / annuity(40), rel=1e-4)


@pytest.mark.parametrize(("life_years", "purchases"), [(4, [10, 14, 18]), (10, [10]), (40, [10])])
def test_it_is_bought_as_often_as_it_wears_out_before_that(life_years, purchases):
    overrides = {"economics.periods": 3, "load.scale_by_period": [0.5, 1, 2.5]}
    overrides |= {"reinforcement.conductors.mid.life_years": life_years}
    plan = plan_rows((2, "reinforcement", "S-A", "mid", 1), (3, "reinforcement", "S-A", "big", 1))
    result = stochplan.evaluate(CASES / "life_of_replaced" / "case.toml", plan, overrides=overrides)
    expected = sum(180_000 * 1.08**-year for year in purchases) + 400_000 * 1.08**-20 * annuity(10) / annuity(40)
    assert result.cost == pytest.approx(expected, rel=2e-4)


def test_a_new_fuse_is_rated_within_its_cable():
    case = CASES / "fuse" / "case.toml"
    result = stochplan.plan(case, gap=1e-5)
    built = dict(result.plan.query("location == 'lane'")[["asset", "option"]].to_numpy())
    assert built.pop("reinforcement") == "NAYY 4x150 SE" and 135 < float(built["protection"].split()[1]) <= 270
    without_cable = stochplan.plan(case, overrides={"reinforcement": None})
    assert without_cable.plan.empty and without_cable.summary["full_year"]["unserved_kwh"] > 0
    as_in_the_paper = stochplan.plan(case, overrides={"protection.rule": "load_only"}, gap=1e-5)
    assert as_in_the_paper.plan["asset"].tolist() == ["protection"]


def test_a_given_fuse_above_its_cable_is_evaluated_and_named():
    result = stochplan.evaluate(CASES / "fuse" / "case.toml", plan_rows((1, "protection", "lane", "gG 200 A", 1)))
    assert "gG 200 A on branch lane does not protect its conductor of 142 A" in warnings_of(result)
    assert not result.summary["holds"]


def test_a_line_that_needs_a_device_and_fits_none_is_refused(tmp_path):
    with pytest.raises(stochplan.InputError, match="every step is rated higher"):
        stochplan.plan(feeder_case(tmp_path, 100, rating_a=15, protection={"devices": {"b0-b1": {"type": "fuse"}}}))
