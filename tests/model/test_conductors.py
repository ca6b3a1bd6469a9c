"""New conductors and transformers against brute force over AC power flows."""

import itertools

import numpy as np
import pandapower
import pytest
from cases import feeder_case, plan_rows, write_case, write_grid
from feeders import CABLES, Feeder, random_feeder

import stochplan

OPTIONS = [(0.6 + 0.35j, 110, 0)] + [
    (complex(each["r_ohm_per_km"], each["x_ohm_per_km"]), each["rating_a"], each["cost_per_km"])
    for each in CABLES.values()
]


def every_choice(feeder):
    """For each choice of conductors: its cost, its room to the voltage limits, and its highest loading."""
    found = {}
    for choice in itertools.product(range(3), repeat=len(feeder.parent) - 1):
        ohm_per_km, rating_a, price = np.array([OPTIONS[option] for option in (0, *choice)]).T
        flows = [feeder.power_flow(ohm_per_km * feeder.km, hour) for hour in (0, 1)]
        cost = price.real @ feeder.km + 8760 * 0.01 * np.mean([source_kw for _, _, source_kw in flows])
        room_pu = 0.05 - max(np.abs(voltage - 1).max() for voltage, _, _ in flows)
        found[choice] = cost, room_pu, max((current / rating_a.real)[1:].max() for _, current, _ in flows)
    return found


def chosen(feeder, result):
    built = dict(zip(result.plan["bus"], result.plan["option"], strict=True))
    return tuple(["", *CABLES].index(built.get(f"b{bus}", "")) for bus in range(1, len(feeder.parent)))


@pytest.mark.parametrize(
    ("seed", "power_flow", "method", "error_pu"),
    [
        *((seed, "distflow", ("ph", "benders", "ef")[seed % 3], 0.0005) for seed in (0, 2, 3, 4, 5, 13)),
        (6, "socp", "benders", 0.0005),
        (7, "socp", "ef", 0.0005),
        (8, "lindistflow", "ph", 0.002),
        (9, "lindistflow", "ef", 0.002),
        (10, "sensitivity", "benders", 0.002),
        (11, "sensitivity", "ef", 0.002),
    ],
)
def test_the_choice_equals_brute_force_in_ac(tmp_path, seed, power_flow, method, error_pu):
    feeder = random_feeder(seed)
    tables = {"grid": {"power_flow": power_flow}, "reinforcement": {"conductors": CABLES}}
    result = stochplan.plan(feeder.write(tmp_path, **tables), method=method, gap=1e-4)
    choices = every_choice(feeder)
    cost, room_pu, loading = choices[chosen(feeder, result)]
    safe = min(each for each, room, load in choices.values() if room >= error_pu and load <= 0.99)
    assert result.status == "solved"
    assert any(chosen(feeder, result)), "this feeder needs no conductor"
    assert room_pu >= -0.001 and loading <= 1.01
    assert cost <= safe + 0.002 * abs(safe)
    if power_flow in ("distflow", "socp"):
        assert result.cost == pytest.approx(cost, abs=500)
        assert result.summary["ac"]["max_voltage_error_pu"] < 0.002


@pytest.mark.parametrize("power_flow", ["distflow", "socp"])
def test_a_safety_margin_buys_no_cable(tmp_path, power_flow):
    """In AC the far bus stays just under 1.05 p.u. Without losses it would not."""
    feeder = Feeder([0, 0], np.array([0, 6.0]), np.zeros(2), np.array([0, 1465.0]))
    assert 1.0495 < feeder.power_flow(feeder.km * (0.6 + 0.35j), 1)[0][1] < 1.05
    case = feeder.write(tmp_path, grid={"power_flow": power_flow}, reinforcement={"conductors": CABLES})
    result = stochplan.plan(case)
    assert (result.status, len(result.plan)) == ("solved", 0)
    assert result.cost == pytest.approx(stochplan.evaluate(case, result.plan).cost, rel=1e-9)


def test_a_corner_of_the_polygon_buys_no_cable_for_new_chargers(tmp_path):
    """The chargers load the line to 99.6% in AC, in a direction between two sides of a coarse polygon."""
    write_grid(tmp_path, [0, 0], [(0, 1, 0.01, 0.01, 100)])
    charger = {"rating_kw": 1710, "cost": 1, "power_factor": 0.9914, "max_per_site": 1}
    content = {"grid": {"source": "buses.csv", "power_flow": "lindistflow"}, "time": {"hours": 1}}
    content |= {"ev": {"demand_kw": 1710}, "stations": {"chargers": {"dc": charger}}}
    case = write_case(
        tmp_path, content | {"reinforcement": {"conductors": {"big": {"rating_a": 300, "cost_per_km": 1e5}}}}
    )
    result = stochplan.plan(case, gap=1e-5)
    assert "reinforcement" not in set(result.plan["asset"])
    assert result.summary["full_year"]["unserved_kwh"] == 0
    assert 0.99 < result.tables["branch_loading"]["peak_loading"][0] <= 1


@pytest.mark.parametrize("power_flow", ["distflow", "socp"])
def test_invented_losses_cannot_stand_in_for_a_cable(tmp_path, power_flow):
    """Generation that cannot be turned down overloads the first line, which false losses behind it would hide."""
    write_grid(tmp_path, [0, 0, 0], [(0, 1, 0.1, 0.1, 50), (1, 2, 1, 0.01, 400)], generation_kw=[0, 0, 1500])
    case = write_case(tmp_path, {"grid": {"source": "buses.csv", "power_flow": power_flow}, "time": {"hours": 1}})
    assert "the rating of branch b0-b1" in stochplan.plan(case).summary["headline"]
    for cable in ({"rating_a": 200, "cost_per_km": 1e5}, CABLES["thick"]):
        result = stochplan.plan(case, overrides={"reinforcement.conductors.new": cable})
        assert result.plan["location"].tolist() == ["b0-b1"]
        assert result.summary["ac"]["hours_in_violation"] == result.summary["ac"]["hours_with_invented_losses"] == 0


def test_lower_losses_alone_can_pay_for_a_conductor(tmp_path):
    cable = {"rating_a": 400, "cost_per_km": 1000, "r_ohm_per_km": 0.2, "x_ohm_per_km": 1}
    case = feeder_case(tmp_path, grid={"power_flow": "distflow"}, reinforcement={"conductors": {"new": cable}})
    saved_kw = (1 - 0.2) * (1000**2 + 300**2) / 10**2 / 1000
    assert stochplan.evaluate(case, plan_rows()).cost - stochplan.plan(case, gap=0).cost == pytest.approx(
        saved_kw * 876 - 1000, rel=0.05
    )
    assert stochplan.plan(case, gap=0, overrides={"reinforcement.conductors.new.cost_per_km": 9000}).plan.empty


def test_a_conductor_is_built_in_the_period_that_needs_it(tmp_path):
    feeder = Feeder([0, 0], np.array([0, 6.0]), np.array([0, 900.0]), np.array([0, 1.0]))
    tables = {"load": {"scale_by_period": [1, 1.6]}, "economics": {"periods": 2, "discount_rate": 0.1}}
    result = stochplan.plan(feeder.write(tmp_path, reinforcement={"conductors": CABLES}, **tables), gap=1e-4)
    assert result.plan[["period", "option"]].to_numpy().tolist() == [[2, "thin"]]


def test_a_line_in_a_loop_is_reinforced(tmp_path):
    write_grid(tmp_path, [0, 0, 1500], [(0, 1, 3, 2, 400), (1, 2, 3, 2, 400), (0, 2, 8, 5, 400)])
    content = {"grid": {"source": "buses.csv", "power_flow": "sensitivity"}, "time": {"hours": 1}}
    cable = {"rating_a": 400, "cost_per_km": 1e6, "r_ohm_per_km": 2, "x_ohm_per_km": 1.5}
    result = stochplan.plan(write_case(tmp_path, content | {"reinforcement": {"conductors": {"new": cable}}}), gap=1e-4)
    assert result.plan["location"].tolist() == ["b0-b2"]
    assert result.summary["ac"]["max_voltage_error_pu"] < 0.002
    assert result.summary["ac"]["hours_in_violation"] == result.summary["full_year"]["unserved_kwh"] == 0


def standard_net(transformer="25 MVA 110/20 kV", cable="NA2XS2Y 1x95 RM/25 12/20 kV", **parallel):
    net = pandapower.create_empty_network()
    for name, kv in (("HV", 110), ("MV", 20), ("End", 20)):
        pandapower.create_bus(net, kv, name=name)
    pandapower.create_ext_grid(net, 0, vm_pu=1.02)
    pandapower.create_transformer(net, 0, 1, transformer, name="T", parallel=parallel.get("transformers", 1))
    pandapower.create_line(net, 1, 2, 9, cable, name="L", parallel=parallel.get("cables", 1))
    pandapower.create_load(net, 2, 6, 1.5)
    return net


STANDARD = {
    "conductors": {
        "NA2XS2Y 1x240 RM/25 12/20 kV": {"cost_per_km": 1},
        "second": {"standard_type": "NA2XS2Y 1x95 RM/25 12/20 kV", "cost_per_km": 1, "parallel": True},
        "NAYY 4x150 SE": {"cost_per_km": 1},
    },
    "transformers": {
        "40 MVA 110/20 kV": {"cost": 1},
        "twin": {"standard_type": "25 MVA 110/20 kV", "cost": 1, "parallel": True},
    },
}


@pytest.mark.parametrize(
    ("location", "option", "built"),
    [
        ("L", "NA2XS2Y 1x240 RM/25 12/20 kV", {"cable": "NA2XS2Y 1x240 RM/25 12/20 kV"}),
        ("L", "second", {"cables": 2}),
        ("T", "40 MVA 110/20 kV", {"transformer": "40 MVA 110/20 kV"}),
        ("T", "twin", {"transformers": 2}),
    ],
)
def test_standard_types_and_parallel_ones_equal_pandapower(tmp_path, location, option, built):
    pandapower.to_json(standard_net(), str(tmp_path / "net.json"))
    case = write_case(
        tmp_path,
        {"grid": {"source": "net.json", "min_voltage_pu": 0.9}, "time": {"hours": 1}, "reinforcement": STANDARD},
    )
    result, net = stochplan.evaluate(case, plan_rows((1, "reinforcement", location, option, 1))), standard_net(**built)
    pandapower.runpp(net, numba=False)
    assert result.tables["bus_voltages"]["min_voltage_pu"].tolist() == pytest.approx(
        net.res_bus["vm_pu"].tolist(), abs=2e-5
    )
    loading = result.tables["branch_loading"].set_index("branch")["peak_loading"]
    assert 100 * loading["L"] == pytest.approx(net.res_line["loading_percent"][0], rel=0.002)
    assert result.tables["dispatch"]["import_kw"][0] == pytest.approx(1000 * net.res_ext_grid["p_mw"][0], abs=10)
    assert result.summary["ac"]["max_voltage_error_pu"] < 3e-4
    assert any("'NAYY 4x150 SE' would improve no candidate" in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            {"branches": ["b0-b1"], "conductors": {"weak": {"rating_a": 10, "cost_per_km": 1}}},
            "nothing in the catalogue",
        ),
        ({"conductors": {"NA2XS2Y 1x250": {"cost_per_km": 1}}}, "no standard type 'NA2XS2Y 1x250'. Give rating_a"),
    ],
)
def test_a_catalogue_that_cannot_work_is_refused(tmp_path, table, message):
    with pytest.raises(stochplan.InputError, match=message):
        stochplan.plan(feeder_case(tmp_path, reinforcement=table))
