"""The formulations against AC, and the AC check itself."""

import numpy as np
import pandas as pd
import pytest
from cases import FORMULATIONS, feeder_case, plan_rows, random_case, write_case, write_grid

import stochplan
from stochplan.model.core.declarations import Box
from stochplan.model.core.shapes import SIDES, radius_needed, reach

DAY = list(0.6 + 0.4 * np.sin(np.arange(24) / 23 * np.pi))


@pytest.mark.parametrize(
    ("power_flow", "error_pu", "loss_error"),
    [("distflow", 2e-4, 0.05), ("socp", 1e-4, 0.01), ("sensitivity", 1e-6, 1e-4)],
)
def test_the_33_bus_feeder_has_its_known_losses(tmp_path, power_flow, error_pu, loss_error):
    grid = {"source": "pandapower:case33bw", "power_flow": power_flow, "min_voltage_pu": 0.9}
    result = stochplan.plan(write_case(tmp_path, {"grid": grid, "time": {"hours": 1}}))
    assert result.tables["dispatch"]["losses_kw"][0] == pytest.approx(202.68, rel=loss_error)
    assert result.tables["dispatch"]["min_voltage_pu"][0] == pytest.approx(0.91309, abs=error_pu + 1e-5)


@pytest.mark.parametrize("power_flow", FORMULATIONS[1:])
def test_transformers_cables_and_two_substations(tmp_path, power_flow):
    grid = {"source": "pandapower:mv_oberrhein", "power_flow": power_flow, "max_voltage_pu": 1.1}
    case = write_case(tmp_path, {"grid": grid, "time": {"hours": 12}, "load": {"profile": DAY}})
    result = stochplan.plan(case)
    assert result.summary["ac"]["max_voltage_error_pu"] < 0.002
    assert result.summary["full_year"]["unserved_kwh"] == 0


@pytest.mark.parametrize("power_flow", FORMULATIONS)
def test_one_case_through_every_formulation(tmp_path, power_flow):
    result = stochplan.plan(random_case(tmp_path), overrides={"grid.power_flow": power_flow})
    assert result.status == "solved"
    assert result.summary["ac"]["max_voltage_error_pu"] < (0.001 if power_flow in ("distflow", "socp") else 0.01)
    assert result.summary["ac"]["hours_in_violation"] == result.summary["ac"]["hours_with_invented_losses"] == 0


@pytest.mark.parametrize("power_flow", FORMULATIONS[1:])
def test_zip_loads_draw_less_at_low_voltage(tmp_path, power_flow):
    load = {"impedance_share": 0.6, "current_share": 0.3}
    result = stochplan.plan(feeder_case(tmp_path, r_ohm=3.0, grid={"power_flow": power_flow}, load=load))
    hour, voltage = result.tables["dispatch"].iloc[0], result.tables["bus_voltages"]["min_voltage_pu"][1]
    assert hour["import_kw"] - hour["losses_kw"] == pytest.approx(
        1000 * (0.6 * voltage**2 + 0.3 * voltage + 0.1), rel=1e-3
    )
    assert result.summary["ac"]["max_voltage_error_pu"] < 2e-4


def test_a_mesh_is_refused_by_name_and_taken_by_sensitivity(tmp_path):
    write_grid(tmp_path, [0, 0, 900, 900], [(0, 1, 1, 1, 400), (1, 2, 1, 1, 400), (2, 3, 1, 1, 400), (1, 3, 2, 1, 30)])
    case = write_case(tmp_path, {"grid": {"source": "buses.csv", "min_voltage_pu": 0.9}, "time": {"hours": 1}})
    with pytest.raises(stochplan.InputError, match=r"closes a loop: b1 - b[23] - b[23] - b1.*sensitivity"):
        stochplan.plan(case)
    result = stochplan.plan(case, overrides={"grid.power_flow": "sensitivity"})
    assert result.tables["branch_loading"]["peak_loading"].max() == pytest.approx(1, abs=0.015)


def test_ac_tightens_what_the_model_missed(tmp_path):
    case = feeder_case(tmp_path, 3000, r_ohm=4.0, grid={"min_voltage_pu": 0.85})
    loose = stochplan.plan(case, overrides={"ac.rounds": 0})
    violation = loose.tables["ac_violations"].iloc[0]
    assert (violation["limit"], violation["element"]) == ("min_voltage", "b1")
    assert loose.summary["ac"]["violation"] == pytest.approx(
        0.85 - loose.tables["bus_voltages"]["min_voltage_pu"][1], abs=1e-5
    )
    assert any(warning.startswith("AC VIOLATION") for warning in loose.summary["warnings"])
    tight = stochplan.plan(case)
    assert tight.summary["ac"]["hours_in_violation"] == 0
    assert (loose.status, loose.summary["holds"], tight.summary["holds"]) == ("stopped", False, True)


def test_hours_that_do_not_converge_are_listed(tmp_path):
    case = feeder_case(tmp_path, 3400, r_ohm=10.0, grid={"min_voltage_pu": 0.1})
    result = stochplan.plan(case)
    assert result.summary["ac"]["hours_not_converged"] == len(result.tables["ac_not_converged"]) == 1


@pytest.mark.parametrize("power_flow", ["distflow", "socp"])
@pytest.mark.parametrize("energy", [{"price_per_kwh": -0.2}, {"export_price_share": 1}])
def test_neither_negative_prices_nor_over_voltage_invent_losses(tmp_path, power_flow, energy):
    pv = {"sites": ["b1"], "max_kw": 3000, "cost_per_kw": 1, "profile": 1}
    case = feeder_case(tmp_path, 300, r_ohm=4.0, grid={"power_flow": power_flow}, pv=pv, energy=energy)
    ac = stochplan.evaluate(case, plan_rows((1, "pv", "b1", "", 3000))).summary["ac"]
    assert ac["hours_with_invented_losses"] == ac["hours_in_violation"] == 0
    assert ac["max_voltage_error_pu"] < 1e-3


@pytest.mark.parametrize("power_flow", FORMULATIONS)
def test_a_voltage_cost_does_not_invent_losses_to_lower_the_voltage(tmp_path, power_flow):
    grid = {"power_flow": power_flow, "source_voltage_pu": 1.05, "voltage_cost_per_pu2": 1e6}
    result = stochplan.plan(feeder_case(tmp_path, grid=grid, energy={"price_per_kwh": 0}))
    in_ac = ((result.tables["bus_voltages"]["max_voltage_pu"] - 1) ** 2).sum() * 1e6
    assert result.summary["ac"]["max_voltage_error_pu"] < 2e-4
    assert result.costs["voltage_regulation"] == pytest.approx(in_ac, rel=0.005)


def test_invented_losses_cure_no_overload(tmp_path):
    write_grid(tmp_path, [0, 0, 0], [(0, 1, 0.1, 0.1, 50), (1, 2, 1, 0.01, 400)], generation_kw=[0, 0, 1500])
    content = {"grid": {"source": "buses.csv"}, "time": {"hours": 1}, "ac": {"rounds": 0}}
    result = stochplan.plan(write_case(tmp_path, content))
    assert (result.status, result.summary["ac"]["hours_in_violation"]) == ("infeasible", 1)
    curtailed = stochplan.plan(tmp_path / "case.toml", overrides={"generation.curtailable": True})
    assert curtailed.summary["ac"]["hours_in_violation"] == 0


def test_loads_follow_their_own_profiles(tmp_path):
    write_grid(tmp_path, [0, 100, 200], [(0, 1, 1, 1, 400), (1, 2, 1, 1, 400)])
    load = {"profile": 0.5, "profiles": {"b2": DAY}}
    result = stochplan.plan(
        write_case(tmp_path, {"grid": {"source": "buses.csv"}, "time": {"hours": 24}, "load": load})
    )
    dispatch = result.tables["dispatch"]
    assert (dispatch["import_kw"] - dispatch["losses_kw"]).to_numpy() == pytest.approx(
        50 + 200 * pd.Series(DAY), abs=0.02
    )


def test_pruned_sides_of_the_polygon_cannot_bind():
    rng = np.random.default_rng(0)
    for _ in range(200):
        box = Box(*(rng.random(4) * [-1, 1, -1, 1] * rng.integers(0, 2, 4)))
        p, q = rng.uniform(box.p_min, box.p_max, 200), rng.uniform(box.q_min, box.q_max, 200)
        side = np.round(np.arctan2(q, p) / (2 * np.pi) * SIDES).astype(int) % SIDES
        assert (radius_needed(p, q) <= reach(box)[side] + 1e-9).all()
        assert (np.abs(radius_needed(p, q) - 0.9975 * np.hypot(p, q)) <= 0.0025 * np.hypot(p, q) + 1e-12).all()
