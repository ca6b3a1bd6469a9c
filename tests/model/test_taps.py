"""Tap changers, regulators and capacitors against pandapower and hand calculations."""

import numpy as np
import pandapower
import pandas as pd
import pytest
from cases import FORMULATIONS, feeder_case, plan_rows, write_case
from feeders import CABLES, Feeder, random_feeder

import stochplan

LOAD = [0.2, 0.6, 1.0, 0.8] * 6
SOURCE = [1.06, 1.0, 0.95, 0.98] * 6


def substation(load_mw=9.0, **tap):
    net = pandapower.create_empty_network()
    for name, kv in (("HV", 110), ("MV", 20), ("End", 20)):
        pandapower.create_bus(net, kv, name=name)
    pandapower.create_ext_grid(net, 0)
    pandapower.create_transformer(net, 0, 1, "25 MVA 110/20 kV", name="T")
    pandapower.create_line(net, 1, 2, 6, "NA2XS2Y 1x150 RM/25 12/20 kV", name="L")
    pandapower.create_load(net, 2, load_mw, load_mw / 4)
    for key, value in tap.items():
        net.trafo[key] = value
    return net


def substation_case(folder, net, **grid):
    pandapower.to_json(net, str(folder / "net.json"))
    grid = {"source": "net.json", "source_voltage_pu": SOURCE, **grid}
    return write_case(folder, {"grid": grid, "time": {"hours": 4}, "load": {"profile": LOAD}})


def voltages_by_position(net, hour):
    net.ext_grid["vm_pu"], net.load["scaling"], found = SOURCE[hour], LOAD[hour], {}
    for position in range(int(net.trafo["tap_min"][0]), int(net.trafo["tap_max"][0]) + 1):
        net.trafo["tap_pos"] = position
        pandapower.runpp(net, numba=False)
        found[position] = net.res_bus["vm_pu"].to_numpy()[1:]
    return found


@pytest.mark.parametrize(("power_flow", "side"), [("distflow", "hv"), ("distflow", "lv"), ("socp", "hv")])
def test_voltage_control_takes_the_step_nearest_to_its_set_point(tmp_path, power_flow, side):
    net = substation(tap_side=side, tap_pos=2, tap_min=-7, tap_max=7)
    case = substation_case(tmp_path, net, taps="voltage_control", tap_set_point_pu=1.02, power_flow=power_flow)
    result = stochplan.plan(case)
    taps, dispatch = result.tables["tap_positions"], result.tables["dispatch"]
    for hour in (0, 2):
        by_position = voltages_by_position(net, hour)
        best = min(by_position, key=lambda position: abs(by_position[position][0] - 1.02))
        assert taps["position"][hour] == best
        assert taps["voltage_pu"][hour] == pytest.approx(by_position[best][0], abs=2e-5)
        assert dispatch["min_voltage_pu"][hour] == pytest.approx(min(SOURCE[hour], *by_position[best]), abs=0.001)
    assert result.summary["ac"]["max_voltage_error_pu"] < 0.001


@pytest.mark.parametrize("taps", ["voltage_control", "dispatched"])
@pytest.mark.parametrize("power_flow", FORMULATIONS)
def test_moving_taps_serve_what_fixed_ones_cannot(tmp_path, power_flow, taps):
    case = substation_case(tmp_path, substation(), power_flow=power_flow)
    assert stochplan.plan(case, overrides={"ac.check": False}).status == "infeasible"
    result = stochplan.plan(case, overrides={"grid.taps": taps})
    assert (result.status, result.summary["full_year"]["unserved_kwh"]) == ("solved", 0)
    assert result.summary["ac"]["hours_in_violation"] == 0
    assert result.summary["ac"]["max_voltage_error_pu"] < (
        0.004 if power_flow in ("lindistflow", "sensitivity") else 0.001
    )
    served_kw = result.tables["dispatch"]["import_kw"] - result.tables["dispatch"]["losses_kw"]
    assert served_kw.tolist() == pytest.approx([9000 * share for share in LOAD[:4]], abs=0.1)


def test_a_tap_at_the_end_of_its_range_lets_the_voltage_sag(tmp_path):
    net = substation(tap_min=-3, tap_max=3)
    case = substation_case(tmp_path, net, taps="voltage_control", tap_set_point_pu=1.03, min_voltage_pu=0.94)
    result, sagging = stochplan.plan(case), voltages_by_position(net, 2)[-3]
    assert sagging[0] < 0.99
    assert result.summary["full_year"]["unserved_kwh"] == 0
    assert result.tables["bus_voltages"]["min_voltage_pu"][1:].tolist() == pytest.approx(sagging.tolist(), abs=2e-5)
    assert result.summary["ac"]["max_voltage_error_pu"] < 0.002
    assert any("end of its range" in warning for warning in result.summary["warnings"])
    tight = stochplan.plan(case, overrides={"grid.min_voltage_pu": 0.96})
    assert tight.summary["full_year"]["unserved_kwh"] > 0
    assert tight.tables["bus_voltages"]["min_voltage_pu"][2] == pytest.approx(0.96, abs=0.001)


def test_the_case_gives_a_range_that_the_grid_lacks(tmp_path):
    case = feeder_case(tmp_path, r_ohm=5.0, grid={"power_flow": "distflow", "taps": "voltage_control"})
    with pytest.raises(stochplan.InputError, match=r"grid\.tap_ranges"):
        stochplan.plan(case)
    result = stochplan.plan(case, overrides={"grid.tap_ranges.b0-b1": {"steps": 8, "step_pu": 0.0125}})
    assert result.summary["full_year"]["unserved_kwh"] == 0
    assert result.tables["tap_positions"]["position"].tolist() == [6]


@pytest.mark.parametrize("power_flow", FORMULATIONS)
@pytest.mark.parametrize("taps", ["fixed", "dispatched"])
def test_a_regulator_is_bought_where_it_is_cheaper_than_cables(tmp_path, power_flow, taps):
    """The far bus is too low at the peak and too high in the sun."""
    feeder = Feeder([0, 0, 1], np.array([0, 4.0, 4.0]), np.array([0, 100, 1000.0]), np.array([0, 0, 1600.0]))
    tables = {"grid": {"power_flow": power_flow, "taps": taps}, "reinforcement": {"conductors": CABLES}}
    case = feeder.write(tmp_path, regulators={"cost": 30000}, **tables)
    result = stochplan.plan(case, gap=0.01)  # imports and exports nearly cancel, so the cost is small
    assert (result.status, result.plan["asset"].tolist()) == ("solved", ["regulator"])
    assert result.summary["ac"]["hours_in_violation"] == result.summary["full_year"]["unserved_kwh"] == 0
    assert result.summary["ac"]["max_voltage_error_pu"] < (0.002 if power_flow in ("distflow", "socp") else 0.008)
    dear = stochplan.plan(case, gap=1e-3, overrides={"regulators.cost": 300000})
    assert dear.plan["asset"].tolist() == ["reinforcement"]


def test_an_on_load_changer_is_bought_for_a_local_transformer(tmp_path):
    (tmp_path / "buses.csv").write_text(
        "bus,voltage_kv,load_kw,source_voltage_pu\nMV,20,0,1.0\nLV,0.4,100,\nEnd,0.4,60,\n"
    )
    (tmp_path / "lines.csv").write_text(
        "from_bus,to_bus,r_ohm,x_ohm,rating_kva\nMV,LV,0.004,0.015,400\nLV,End,0.05,0.02,\n"
    )
    content = {
        "grid": {"source": ".", "source_voltage_pu": SOURCE},
        "time": {"hours": 4},
        "tap_changers": {"cost": 15000},
    }
    result = stochplan.plan(write_case(tmp_path, content), tmp_path / "run")
    assert result.plan[["asset", "location"]].to_numpy().tolist() == [["tap_changer", "MV-LV"]]
    assert result.tables["tap_positions"]["position"].tolist() == [-2, 0, 2, 1]
    assert result.summary["ac"]["max_voltage_error_pu"] < 0.001


@pytest.mark.parametrize("seed", range(4))
def test_voltages_stay_close_to_ac_with_conductors_and_taps_in_series(tmp_path, seed):
    feeder, rng = random_feeder(seed, buses=6), np.random.default_rng(seed)
    grid = {
        "taps": ("voltage_control", "dispatched")[seed % 2],
        "tap_ranges": {"b0-b1": {"steps": 9, "step_pu": 0.015}},
    }
    case = feeder.write(
        tmp_path,
        grid=grid,
        reinforcement={"conductors": CABLES},
        regulators={"cost": 1},
        generation={"curtailable": True},
    )
    lines = [f"b{parent}-b{bus}" for bus, parent in enumerate(feeder.parent)][1:]
    rows = [
        (1, "reinforcement", line, str(rng.choice(list(CABLES))), 1) for line in rng.choice(lines, 3, replace=False)
    ]
    ac = stochplan.evaluate(case, plan_rows(*rows, (1, "regulator", lines[2], "", 1))).summary["ac"]
    assert ac["max_voltage_error_pu"] < 0.002
    assert ac["hours_in_violation"] == 0


@pytest.mark.parametrize("power_flow", FORMULATIONS)
def test_capacitors_lift_the_voltage(tmp_path, power_flow):
    capacitors = {"unit_kvar": 150, "cost_per_kvar": 100, "max_units": 6}
    case = feeder_case(
        tmp_path, r_ohm=4.6, grid={"power_flow": power_flow}, capacitors=capacitors, energy={"price_per_kwh": 0}
    )
    result = stochplan.plan(case, tmp_path / "run", gap=1e-4)
    net = pandapower.from_json(str(tmp_path / "run" / "planned_grid.json"))
    assert result.plan["quantity"].tolist() == [3 if lowest_voltage(net, 2) < 0.949 else 2]
    assert result.tables["bus_voltages"]["min_voltage_pu"][1] == pytest.approx(
        lowest_voltage(net, result.plan["quantity"][0]), abs=2e-5
    )
    assert result.summary["ac"]["hours_in_violation"] == result.summary["full_year"]["unserved_kwh"] == 0


@pytest.mark.parametrize("remedy", ["hv", "lv", "tap_changer", "regulator"])
def test_the_exported_taps_move_as_the_plan_moves_them(tmp_path, remedy):
    is_own = remedy in ("hv", "lv")
    net = substation(
        4.0, **{"tap_side": remedy, "tap_pos": 12, "tap_min": 1, "tap_neutral": 10, "tap_max": 19} if is_own else {}
    )
    case = substation_case(tmp_path, net, min_voltage_pu=0.9, max_voltage_pu=1.1)
    overrides = {"grid.taps": "voltage_control"} if is_own else {f"{remedy}s.cost": 1}
    plan = plan_rows() if is_own else plan_rows((1, remedy, "L" if remedy == "regulator" else "T", "", 1))
    taps = stochplan.evaluate(case, plan, tmp_path / "run", overrides=overrides).tables["tap_positions"]
    path = tmp_path / "run" / "planned_grid.json"
    net = pandapower.from_json(str(path))
    pandapower.runpp(net, numba=False)
    again = stochplan.evaluate({"grid": {"source": path, "min_voltage_pu": 0.9}, "time": {"hours": 1}}, plan_rows())
    assert again.tables["bus_voltages"]["min_voltage_pu"].tolist() == pytest.approx(
        net.res_bus["vm_pu"].tolist(), abs=2e-5
    )
    moving = net.trafo["name"] == taps["branch"][0]
    assert net.trafo["oltc"][moving].all() and taps["position"].nunique() > 1
    if is_own:
        assert net.trafo.loc[0, ["tap_neutral", "tap_step_percent", "vn_hv_kv"]].tolist() == pytest.approx(
            [10, 1.5, 110]
        )
    for hour, (position, voltage_pu) in enumerate(taps[["position", "voltage_pu"]].to_numpy()):
        net.ext_grid["vm_pu"], net.load["scaling"], net.trafo.loc[moving, "tap_pos"] = (
            SOURCE[hour],
            LOAD[hour],
            position,
        )
        pandapower.runpp(net, numba=False)
        assert net.res_bus["vm_pu"][2 if remedy == "regulator" else 1] == pytest.approx(voltage_pu, abs=1e-4)


def lowest_voltage(net, units):
    net.shunt["q_mvar"] = -0.15 * units
    pandapower.runpp(net, numba=False)
    return net.res_bus["vm_pu"].min()


def test_switched_capacitors_go_off_when_the_voltage_is_high(tmp_path):
    feeder = Feeder([0, 0], np.array([0, 8.0]), np.array([0, 950.0]), np.array([0, 1300.0]))
    case = feeder.write(tmp_path, capacitors={"unit_kvar": 100, "cost_per_kvar": 50, "switched": True, "max_units": 9})
    result = stochplan.plan(case, gap=1e-3)
    on_kvar = result.tables["dispatch"]["capacitor_kvar"]
    assert on_kvar[0] > 150 > on_kvar[1]
    assert result.summary["ac"]["hours_in_violation"] == result.summary["full_year"]["unserved_kwh"] == 0
    assert stochplan.plan(case, gap=1e-3, overrides={"capacitors.switched": False}).cost > 2 * abs(result.cost)


@pytest.mark.parametrize("power_flow", FORMULATIONS)
def test_the_source_voltage_may_be_a_series(tmp_path, power_flow):
    volts = pd.DataFrame({"time": pd.date_range("2023-01-01", periods=4, freq="h"), "pu": [1.04, 1.0, 0.98, 1.02]})
    volts.to_csv(tmp_path / "volts.csv", index=False)
    case = feeder_case(tmp_path, grid={"power_flow": power_flow, "source_voltage_pu": "volts.csv"}, time={"hours": 4})
    result = stochplan.plan(case, tmp_path / "run")
    assert result.tables["dispatch"]["min_voltage_pu"].tolist() == pytest.approx(
        (volts["pu"] - 0.013 / volts["pu"]).tolist(), abs=3e-4
    )
    assert result.tables["dispatch"]["import_kw"].tolist() == pytest.approx([1006] * 4, abs=7)
    assert result.summary["ac"]["max_voltage_error_pu"] < 3e-4
    assert stochplan.load_case(tmp_path / "run" / "case.resolved.toml").grid.source_voltage_pu.file.name == "volts.csv"


def marginal_feeder(folder, generation_kw=0, **tables):
    """The changer's nearest whole step holds the far end at 0.9525 p.u., which half a step in hand would forbid."""
    (folder / "buses.csv").write_text(
        "bus,voltage_kv,load_kw,load_kvar,generation_kw,source_voltage_pu\n"
        f"Grid,110,,,,1.0\nSS,20,,,,\nA,20,{'0,0' if generation_kw else '3000,900'},{generation_kw},\n"
    )
    (folder / "lines.csv").write_text(
        "name,from_bus,to_bus,length_km,r_ohm,x_ohm,rating_a,rating_kva\n"
        "T1,Grid,SS,,0.2,4.0,,10000\nL1,SS,A,15,9,5.5,210,\n"
    )
    cable = {"rating_a": 400, "r_ohm_per_km": 0.13, "x_ohm_per_km": 0.12, "cost_per_km": 100000}
    content = {"grid": {"source": "buses.csv"}, "time": {"hours": 2}, "energy": {"price_per_kwh": 0}}
    content["generation"] = {"profile": 1}
    return write_case(folder, content | {"reinforcement": {"conductors": {"big": cable}}} | tables)


@pytest.mark.parametrize("taps", ["fixed", "dispatched"])
def test_half_a_step_in_hand_does_not_buy_a_cable_in_place_of_a_changer(tmp_path, taps):
    changers = {"cost": 80000} | ({} if taps == "dispatched" else {"set_point_pu": 1.035})
    result = stochplan.plan(marginal_feeder(tmp_path, tap_changers=changers), overrides={"grid.taps": taps})
    assert result.status == "solved" and result.plan["asset"].tolist() == ["tap_changer"]
    assert result.cost < 82000 and not result.summary["ac"]["hours_in_violation"]


def test_a_new_changer_never_leaves_its_set_point_to_ease_another_bus(tmp_path):
    case = marginal_feeder(tmp_path, 3500, tap_changers={"cost": 80000, "set_point_pu": 0.975})
    result = stochplan.evaluate(case, plan_rows((1, "tap_changer", "T1", "", 1)))
    assert 1.04 < result.tables["bus_voltages"]["max_voltage_pu"].max() < 1.05
    assert result.cost < 82000
