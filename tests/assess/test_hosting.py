"""Hosting capacity against a bisection in pandapower."""

import copy
import json

import numpy as np
import pandapower
import pandapower.networks
import pandas as pd
import pytest
from cases import FIXTURES, feeder_case, plan_rows, run_command, write_case, write_grid
from feeders import CABLES, random_feeder

from benchmarks.hosting_trials import faults
from stochplan.jobs.running.launch import Job, run_job

LOAD, SUN = [0.35, 0.6, 0.2], [0.1, 0.0, 0.9]


def hosting(case, out, **options):
    arguments = {"source": case, "overrides": {}, "plan": None, "buses": [], "period": None, "power_factor": 1.0}
    summary = run_job(
        Job("stochplan.jobs.hosting:hosting_study", arguments | options | {"out": out, "overwrite": True}), 1
    )
    return pd.read_csv(out / "hosting.csv", dtype={"bus": str}).set_index("bus"), summary


def holds_in_pandapower(net, bus, added_kw):
    net = copy.deepcopy(net)
    extra = pandapower.create_load(net, bus, added_kw / 1000)
    for load, sun in zip(LOAD, SUN, strict=True):
        net.load["scaling"], net.sgen["scaling"] = load, sun
        net.load.loc[extra, "scaling"] = 1.0
        pandapower.runpp(net, numba=False)
        loading = max(net.res_line["loading_percent"].max(), net.res_trafo["loading_percent"].max())
        if loading > 100 or not net.res_bus["vm_pu"].between(0.95, 1.05).all():
            return False
    return True


@pytest.mark.parametrize("is_meshed", [False, True])
def test_pandapower_takes_one_per_cent_less_and_not_one_per_cent_more(tmp_path, is_meshed):
    net = pandapower.networks.create_cigre_network_mv(with_der="pv_wind")
    net.switch["closed"] |= is_meshed
    pandapower.to_json(net, str(tmp_path / "net.json"))
    content = {"grid": {"source": "net.json", "power_flow": "sensitivity"}, "time": {"hours": 3}}
    case = write_case(tmp_path, content | {"load": {"profile": LOAD * 8}, "generation": {"profile": SUN * 8}})
    table, _ = hosting(case, tmp_path / "out")
    assert table.loc["Bus 0", "load_kw"] == np.inf
    for bus in (1, 7, 14):
        for column, sign in (("load_kw", 1), ("generation_kw", -1)):
            kw = sign * table.loc[f"Bus {bus}", column]
            assert holds_in_pandapower(net, bus, 0.99 * kw)
            assert not holds_in_pandapower(net, bus, 1.01 * kw)


@pytest.mark.parametrize("seed", range(3))
def test_the_ranking_finds_the_worst_of_many_hours(tmp_path, monkeypatch, seed):
    """Each bus has its own profiles, and every hour is tried for comparison."""
    rng, feeder = np.random.default_rng(seed), random_feeder(seed, buses=7)
    series = pd.DataFrame(rng.uniform(0, 0.45, (300, 7)), columns=[f"b{bus}" for bus in range(7)])
    series.assign(time=pd.date_range("2023-01-01", periods=300, freq="h")).to_csv(tmp_path / "series.csv", index=False)
    profiles = {name: {"file": "series.csv", "column": name} for name in series.columns[2:]}
    case = feeder.write(
        tmp_path,
        time={"hours": 300},
        load={"profile": 0.3, "profiles": profiles},
        generation={"profile": {"file": "series.csv", "column": "b0"}},
    )
    ranked = hosting(case, tmp_path / "out")[0]
    monkeypatch.setattr("stochplan.assess.hosting.capacity.FIRST_HOURS", 300)
    for column in ("load_kw", "generation_kw"):
        assert ranked[column].tolist() == pytest.approx(hosting(case, tmp_path / "out")[0][column].tolist(), rel=0.005)


def test_the_command_names_the_limit_and_the_hour_and_draws_a_map(tmp_path):
    case = feeder_case(
        tmp_path, r_ohm=0.1, rating_a=100, time={"hours": 24}, load={"profile": [0.5] * 18 + [1] + [0.2] * 5}
    )
    ended = run_command("hosting", case, "--out", tmp_path / "out", "--bus", "b1", "--json")
    assert ended.returncode == 0, ended.stderr
    row = pd.read_csv(tmp_path / "out" / "hosting.csv").iloc[0]
    assert row.index[:3].tolist() == ["bus", "load_kw", "generation_kw"]
    assert row["load_kw"] == pytest.approx((1732**2 - 300**2) ** 0.5 - 1000, rel=0.01)
    assert (row["load_limit"], row["load_element"], row["load_time"]) == ("current", "b0-b1", "2023-01-01 18:00")
    assert row["generation_kw"] == pytest.approx(1732 + 200, rel=0.01)
    assert json.loads(ended.stdout)["load_kw"]["least"] == row["load_kw"]
    assert json.loads(ended.stdout)["tightest"]["load"] == "b1, held by the rating of branch b0-b1"
    assert "<svg" in (tmp_path / "out" / "report.html").read_text()


def test_a_plan_or_what_exists_changes_it_and_a_broken_limit_is_named(tmp_path):
    case = feeder_case(tmp_path, r_ohm=5.0, grid={"power_flow": "distflow"}, reinforcement={"conductors": CABLES})
    table, summary = hosting(case, tmp_path / "out")
    assert table.loc["b1", "load_kw"] == 0 < table.loc["b1", "generation_kw"]
    assert "BROKEN ALREADY: the lower voltage limit at bus b1" in summary["warnings"][0]
    plan_rows((1, "reinforcement", "b0-b1", "thick", 1)).to_csv(tmp_path / "plan.csv", index=False)
    planned = hosting(case, tmp_path / "out", plan=tmp_path / "plan.csv")[0]
    assert planned.loc["b1", "load_kw"] == pytest.approx(330 * 3**0.5 * 10 - 1000, rel=0.02)
    assert hosting(case, tmp_path / "out", overrides={"given.existing": tmp_path / "plan.csv"})[0].equals(planned)
    assert hosting(case, tmp_path / "out", overrides={"given.committed": tmp_path / "plan.csv"})[0].equals(table)


@pytest.mark.parametrize("grid", [{"load_kw": 30000, "r_ohm": 0.4, "rating_a": 4000}, {"load_kw": 9000, "r_ohm": 0.1}])
def test_nothing_fits_behind_a_broken_limit(tmp_path, grid):
    table, _ = hosting(feeder_case(tmp_path, **grid), tmp_path / "out")
    assert table.loc["b1", "load_kw"] == 0
    assert table.loc["b1", "generation_kw"] > 9000


def test_nothing_fits_upstream_of_several_broken_limits(tmp_path):
    write_grid(tmp_path, [0] + [1500] * 4 + [1] * 4, [(bus, bus + 1, 0.4, 0.2, 2000) for bus in range(8)])
    table, _ = hosting(write_case(tmp_path, {"grid": {"source": "buses.csv"}, "time": {"hours": 1}}), tmp_path / "out")
    assert table["load_kw"].tolist() == [np.inf] + [0] * 8


@pytest.mark.parametrize("seed", range(6))
def test_capacities_hold_in_every_hour_of_random_feeders_with_taps(tmp_path, seed):
    assert faults(seed, tmp_path) == []


def test_an_hour_whose_tap_is_a_step_off_ends_the_capacity(tmp_path):
    table, _ = hosting(FIXTURES / "grid_faults" / "hosting_taps" / "case.toml", tmp_path / "out")
    assert table.loc["b5", "load_kw"] == pytest.approx(1100, rel=0.03)


@pytest.mark.parametrize("scale_by_period", [[1.0], [0.997, 1.0], [1.0, 0.997]])
def test_a_breach_within_the_tolerance_leaves_the_rest_of_that_tolerance(tmp_path, scale_by_period):
    """The far end is 0.0001 p.u. too low. A MW at A takes 0.0005 p.u. from A, and a twentieth more from the far end."""
    case = FIXTURES / "grid_faults" / "hosting_zero" / "case.toml"
    overrides = {"load.scale_by_period": scale_by_period, "economics.periods": len(scale_by_period)}
    table, summary = hosting(case, tmp_path / "out", overrides=overrides)
    assert table.loc["A", "load_kw"] == pytest.approx(1650, rel=0.02)
    assert 0 < table.loc["Far", "load_kw"] < 10
    assert not any("BROKEN" in each for each in summary["warnings"])
