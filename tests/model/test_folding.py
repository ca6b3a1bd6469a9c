"""Folded grids against the same grids unfolded, and against an AC power flow that shares no code with them."""

import numpy as np
import pandas as pd
import pytest
from cases import plan_rows
from feeders import CABLES, KV, Feeder

import stochplan
import stochplan.verify.verifiers.reduction
from stochplan.grid.radial import Radial
from stochplan.inputs.study import Inputs
from stochplan.model.assemble import build_model

# The manual's error: shares of what losses and unserved energy cost, and of the energy of ZIP loads.
LOSS_SHARE, ZIP_SHARE = 0.1, 0.002


def long_feeder(seed, buses=40, load_kw=60):
    rng = np.random.default_rng(seed)
    parent = [0, *(bus - 1 if rng.random() < 0.75 else int(rng.integers(bus)) for bus in range(1, buses))]
    is_fed = np.arange(buses) > 0
    generation_kw = rng.uniform(50, 150, buses) * is_fed * (rng.random(buses) < 0.3)
    generation_kw[-1] = 100
    loads_kw = rng.uniform(0.3, 1.2, buses) * load_kw * is_fed
    return Feeder(parent, rng.uniform(0.2, 0.6, buses).round(2), loads_kw.round(), generation_kw.round())


def random_tables(seed):
    rng = np.random.default_rng(seed)

    def daily(low, high):
        return rng.uniform(low, high, 24).round(3).tolist()

    def sites(count):
        return [f"b{bus}" for bus in rng.choice(np.arange(1, 40), count, replace=False)]

    tables = {
        "grid": {"power_flow": ("distflow", "lindistflow", "distflow", "socp")[seed % 4], "fold": "always"},
        "time": {"hours": 8},
        "load": {"profile": daily(0.3, 1.1)},
        "generation": {"profile": daily(0, 1), "curtailable": seed % 2 == 0},
        "energy": {"price_per_kwh": 0.08, "export_price_share": 0.5},
        "ev": {"demand_kw": daily(50, 700)},
        "stations": {"sites": sites(2), "cost": 5000, "chargers": {"dc": {"rating_kw": 100, "cost": 3000}}},
        "pv": {"sites": sites(2), "max_kw": 2000, "cost_per_kw": 150, "profile": daily(0, 1), "min_power_factor": 0.95},
        "ac": {"check": False},
    }
    if seed % 3 == 0:
        tables["economics"] = {"periods": 2}
        tables["load"] |= {"scale_by_period": [1, 1.25], "impedance_share": 0.3}
    if seed % 3 == 1:
        tables["reinforcement"] = {"conductors": CABLES, "branches": ["b0-b1"]}
        tables["capacitors"] = {"sites": sites(1), "unit_kvar": 150, "cost_per_kvar": 5}
    if seed % 5 == 2:
        tables["grid"] |= {"taps": "voltage_control", "tap_ranges": {"b0-b1": {"steps": 8, "step_pu": 0.00625}}}
    return tables


def loss_cost(result):
    dispatch = result.tables["dispatch"]
    return dispatch["losses_kw"].mean() * 8760 * 0.08 * dispatch["period"].nunique()


@pytest.mark.parametrize("seed", range(10))
def test_folded_and_unfolded_models_agree(tmp_path, seed):
    case = stochplan.load_case(long_feeder(seed).write(tmp_path, **random_tables(seed)))
    folding = build_model(Inputs(case)).declared.folding
    is_proven = case.grid.power_flow != "lindistflow"
    assert folding is None if case.load.impedance_share and is_proven else len(folding.fold.kept) < 36
    whole = stochplan.load_case(case, {"grid.fold": "never"})
    folded, unfolded = (stochplan.plan(each, gap=1e-4, method="benders") for each in (case, whole))
    again = stochplan.evaluate(whole, folded.plan)
    assert (folded.status, unfolded.status) == ("solved", "solved")
    unserved = sum(again.costs.get(name, 0.0) for name in ("unserved_load", "unserved_ev"))
    error = LOSS_SHARE * (loss_cost(again) + unserved) + 2e-4 * abs(again.cost)
    error += ZIP_SHARE * again.costs["energy_import"] * bool(case.load.impedance_share and folding)
    assert folded.lower_bound <= unfolded.cost + error
    assert folded.cost == pytest.approx(again.cost, abs=error)
    assert stochplan.evaluate(case, folded.plan).cost == pytest.approx(folded.cost, rel=1e-7)
    voltages = [each.tables["bus_voltages"] for each in (folded, again)]
    assert voltages[0]["bus"].tolist() == voltages[1]["bus"].tolist()
    assert voltages[0]["min_voltage_pu"].min() >= 0.95 - 3e-4
    assert voltages[0]["max_voltage_pu"].max() <= 1.05 + 3e-4


@pytest.mark.parametrize("seed", range(3))
def test_voltages_and_losses_of_a_grid_folded_to_its_source_agree_with_ac(tmp_path, seed):
    feeder = long_feeder(seed, load_kw=30)
    case = feeder.write(tmp_path, grid={"fold": "always"}, ac={"check": False})
    assert len(build_model(Inputs(stochplan.load_case(case))).declared.folding.fold.kept) == 1
    result = stochplan.plan(case)
    flows = [feeder.power_flow((0.6 + 0.35j) * feeder.km, hour) for hour in (0, 1)]
    voltages, table = np.array([each[0] for each in flows]), result.tables["bus_voltages"]
    assert table["min_voltage_pu"].to_numpy() == pytest.approx(voltages.min(axis=0), abs=1e-4)
    assert table["max_voltage_pu"].to_numpy() == pytest.approx(voltages.max(axis=0), abs=1e-4)
    dispatch = result.tables["dispatch"]
    lost_kw = np.array([each[2] for each in flows]) - (dispatch["load_kw"] - dispatch["existing_generation_kw"])
    assert dispatch["losses_kw"].to_numpy() == pytest.approx(lost_kw, rel=0.03, abs=0.02)
    assert len(stochplan.plan(case, overrides={"ac.check": True}).tables["branch_loading"].dropna()) == 39


def test_a_limit_that_the_first_fold_misses_is_unfolded(tmp_path, monkeypatch):
    """With no bus foreseen, the station would overload the line that feeds it."""
    monkeypatch.setattr(
        "stochplan.model.reduction.critical_buses", lambda model, _: np.zeros(len(model.grid.buses), bool)
    )
    feeder = Feeder([0, *range(9)], np.full(10, 0.1), np.append(0, np.full(9, 150.0)), np.append(np.zeros(9), 1.0))
    chargers = {"dc": {"rating_kw": 100, "cost": 100, "max_per_site": 20}}
    tables = {"ev": {"demand_kw": 1500}, "stations": {"sites": ["b9"], "max_chargers": 20, "chargers": chargers}}
    case = feeder.write(tmp_path, grid={"fold": "always"}, ac={"check": False}, **tables)
    folded, unfolded = (stochplan.plan(case, overrides={"grid.fold": fold}, gap=1e-4) for fold in ("always", "never"))
    assert folded.status == "solved"
    assert unfolded.costs["unserved_ev"] > 0.5 * unfolded.cost
    assert folded.cost == pytest.approx(unfolded.cost, rel=2e-3)
    assert folded.lower_bound <= folded.cost


def test_of_a_feeder_that_a_plant_lifts_too_high_only_the_far_end_is_unfolded(tmp_path, monkeypatch):
    """The plant at b5 lifts all that lies beyond it, and the old one at b12 makes that bus the highest."""
    monkeypatch.setattr(
        "stochplan.model.reduction.critical_buses", lambda model, _: np.zeros(len(model.grid.buses), bool)
    )
    unfolded, find = [], stochplan.verify.verifiers.reduction.buses_to_unfold
    monkeypatch.setattr(
        "stochplan.verify.verifiers.reduction.buses_to_unfold", lambda *a: unfolded.append(find(*a)) or unfolded[-1]
    )
    feeder = Feeder([0, *range(12)], np.full(13, 1.0), np.append(0, np.full(12, 1.0)), np.append(np.zeros(12), 200.0))
    tables = {"pv": {"sites": ["b5"], "max_kw": 2000, "cost_per_kw": 1, "profile": [1.0] * 24}, "ac": {"check": False}}
    tables |= {"energy": {"price_per_kwh": 0.08, "export_price_share": 0.5}}
    case, plan = feeder.write(tmp_path, **tables), plan_rows((1, "pv", "b5", "", 2000))
    folded, whole = (stochplan.evaluate(case, plan, overrides={"grid.fold": fold}) for fold in ("always", "never"))
    assert unfolded[:2] == [{12}, set()]
    assert folded.tables["bus_voltages"]["max_voltage_pu"].max() <= 1.05 + 3e-4
    assert folded.cost == pytest.approx(whole.cost, rel=0.01)


def test_load_that_is_shed_in_a_folded_part_is_placed_at_real_buses(tmp_path):
    feeder = long_feeder(1, load_kw=30)
    grid = {"fold": "always", "substation_ratings_kva": {"b0": 700}}
    result = stochplan.evaluate(feeder.write(tmp_path, grid=grid, generation={"curtailable": True}), plan_rows())
    unserved = result.tables["unserved"].set_index("location")["unserved_kw"]
    load_kw = pd.Series(feeder.load_kw, [f"b{bus}" for bus in range(40)])[1:]
    assert unserved.sum() == pytest.approx(result.tables["dispatch"]["unserved_load_kw"].sum(), abs=0.02)
    assert unserved.sum() > 100
    assert (unserved <= load_kw[unserved.index] + 1e-6).all()
    assert result.summary["ac"]["hours_in_violation"] == 0


def test_sweeps_of_a_radial_grid_agree_with_ac(tmp_path):
    feeder = long_feeder(5)
    inputs = Inputs(stochplan.load_case(feeder.write(tmp_path)))
    radial, exact = Radial(inputs.grid, inputs.feeders), feeder.power_flow((0.6 + 0.35j) * feeder.km, 0)[0]
    assert radial.z[1:] == pytest.approx((0.6 + 0.35j) * feeder.km[1:] / KV**2)
    middle, _ = radial.flows(feeder.load_kw[:, None] * (1 + 0.3j) / 1000, radial.sending_levels(exact**2))
    assert np.sqrt(radial.levels(middle, np.array([0]), np.ones((1, 1))))[:, 0] == pytest.approx(exact, abs=2e-5)


def test_one_unfolding_leads_to_the_next_until_the_plan_holds(tmp_path, monkeypatch):
    """Curtailing the plant at b12 leaves the next one beyond the limit, so it takes more than one step."""
    monkeypatch.setattr(
        "stochplan.model.reduction.critical_buses", lambda model, _: np.zeros(len(model.grid.buses), bool)
    )
    generation_kw = np.array([0] * 8 + [150, 0, 150, 0, 150.0])
    feeder = Feeder([0, *range(12)], np.full(13, 1.0), np.append(0, np.full(12, 1.0)), generation_kw)
    sun = np.sin(np.linspace(0, np.pi, 24)).round(3).tolist()
    tables = {"pv": {"sites": ["b5"], "max_kw": 2000, "cost_per_kw": 1, "profile": sun}, "time": {"hours": 240}}
    tables |= {"energy": {"price_per_kwh": 0.08, "export_price_share": 0.5}}
    tables |= {"generation": {"profile": sun, "curtailable": True}}
    case, plan = feeder.write(tmp_path, **tables), plan_rows((1, "pv", "b5", "", 2000))
    folded, whole = (stochplan.evaluate(case, plan, overrides={"grid.fold": fold}) for fold in ("always", "never"))
    assert folded.cost == pytest.approx(whole.cost, rel=5e-3)
    assert (folded.summary["ac"]["hours"], folded.summary["ac"]["hours_in_violation"]) == (240, 0)
