"""Cases made of Python objects. All data are synthetic."""

import copy
import gc
import pickle
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import mpiexec, plan_rows, plan_without_ac, random_case

import stochplan
from stochplan.case.base import EXAMPLES
from stochplan.case.files import case_content
from stochplan.inputs.given import read_plan
from stochplan.inputs.study import Inputs
from stochplan.jobs.rerun import rerun
from stochplan.model.assemble import build_model
from stochplan.solve.checkpoint import signature

RAMP = np.linspace(0.3, 1.0, 48) / 3 * np.pi / 1.1


@pytest.fixture(scope="module")
def net():
    net = pp.create_empty_network()
    source, far = pp.create_buses(net, 2, 10, name=["near", "far"])
    pp.create_ext_grid(net, source)
    pp.create_line_from_parameters(net, source, far, 1, 0.5, 0.4, 0, 0.3)
    pp.create_load(net, far, 1.0, 0.2)
    return net


@pytest.fixture
def case(net):
    return {
        "grid": {"source": net},
        "load": {"profile": pd.Series(RAMP, pd.date_range("2019-07-03", periods=48, freq="h", tz="America/Chicago"))},
        "ev": {"demand_kw": 200 * RAMP},
        "stations": {
            "sites": pd.DataFrame({"bus": ["far"], "cost": [1000]}),
            "cost": 9e9,
            "chargers": {"dc": {"rating_kw": 50, "cost": 20000}},
        },
        "scenarios": {"count": np.int64(48)},
        "solve": {"method": "ef"},
        "ac": {"check": False},
    }


def hourly(case, table="ev", key="demand_kw"):
    return Inputs(case).series(getattr(getattr(case, table), key), key)


def matrices(case):
    return signature(build_model(Inputs(case)).program)


def test_objects_give_the_model_that_their_files_give(tmp_path):
    path = random_case(tmp_path, hours=48, prices=True)
    data = pd.read_csv(tmp_path / "series.csv", index_col="time", parse_dates=True)
    content = tomllib.loads(path.read_text())
    del content["format"]
    content["grid"]["source"] = {name: pd.read_csv(tmp_path / f"{name}.csv") for name in ("buses", "lines")}
    content["load"] |= {"profile": data["load"], "scale_by_period": np.array([1.0, 1.15])}
    content["energy"]["price_per_kwh"] = data["price"].tolist()
    content["ev"]["demand_kw"] = data["ev"].to_numpy()
    content["pv"] |= {"profile": {"file": data, "column": "pv"}, "sites": np.array(["b3"])}
    content["wind"] |= {"profile": {"file": data, "column": "wind"}, "sites": pd.DataFrame({"bus": ["b4"]})}
    loaded = stochplan.load_case(content)
    assert loaded.pv.profile.file == loaded.wind.profile.file
    assert matrices(loaded) == matrices(stochplan.load_case(path))


def test_road_tables_give_the_model_that_their_files_give():
    case = stochplan.load_case("example:highway", {"time.hours": 24})
    tables = {f"ev.roads.{key}": path for key, path in case.ev.roads if isinstance(path, Path)}
    assert len(tables) >= 2
    overrides = {key: pd.read_csv(path, comment="#") for key, path in tables.items()}
    assert matrices(stochplan.load_case(case, overrides)) == matrices(case)


def test_weather_sessions_and_stays_give_the_model_that_their_files_give(case, tmp_path):
    hours = pd.date_range("2019-07-01", periods=24 * 8, freq="h", name="time")
    sun = 800 * np.maximum(np.sin((hours.hour - 6) / 12 * np.pi), 0)
    weather = pd.DataFrame({"irradiance_w_m2": sun, "air_temperature_c": 20, "wind_speed_m_s": 5}, hours)
    sessions = pd.DataFrame({"arrival": hours[9::12], "departure": hours[11::12], "energy_kwh": 12.5})
    stays = pd.DataFrame({"car": ["a"], "bus": "far", "arrive_h": 8, "depart_h": 17, "trip_kwh": 9, "battery_kwh": 60})
    for name, table in {"weather": weather.reset_index(), "sessions": sessions, "stays": stays}.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    case["load"] = {"profile": weather["wind_speed_m_s"][:48] / 5}
    case["pv"] = {"sites": ["far"], "unit_kw": 100, "max_kw": 200, "cost_per_kw": 800}
    fleet = {"scenarios": {"length_hours": 24}, "grid.power_flow": "sensitivity", "stations.cost": 0}

    def models(weather, sessions, stays):
        pooled = stochplan.load_case(case, {"weather.file": weather, "ev": {"sessions": {"file": sessions}}})
        cars = {"ev": {"model": "fleet", "stays": stays}, "stations.sites": ["far"]}
        return matrices(pooled), matrices(stochplan.load_case(pooled, fleet | cars))

    files = (tmp_path / f"{name}.csv" for name in ("weather", "sessions", "stays"))
    assert models(weather, sessions, stays) == models(*files)


def counted(values):
    return pd.Series(values, name="real time").rename_axis("time")


@pytest.mark.parametrize("form", [np.array, list, counted, pd.DataFrame, lambda values: {"file": values}])
def test_values_without_times_count_from_the_first_hour_with_every_digit(case, form):
    loaded = stochplan.load_case(case, {"ev.demand_kw": form(RAMP)})
    assert (Inputs(loaded).hours[0].year, hourly(loaded).tolist()) == (2019, RAMP.tolist())
    assert stochplan.load_case(case, {"ev.demand_kw": form(RAMP[:24])}).ev.demand_kw.daily == tuple(RAMP[:24])


@pytest.mark.parametrize("start", ["2021-03-27", "2021-10-30"])
def test_values_without_times_follow_a_new_start_across_a_clock_change(case, start):
    loaded = stochplan.load_case(case, {"load.profile": RAMP, "ev.demand_kw": RAMP})
    moved = stochplan.load_case(loaded, {"time.start": start, "time.timezone": "Europe/Paris"})
    assert hourly(moved).tolist() == hourly(moved, "load", "profile").tolist() == RAMP.tolist()
    assert stochplan.load_case(moved, {"time.start": None, "time.timezone": None}) == loaded


@pytest.mark.parametrize("zone", ["Africa/Cairo", ZoneInfo("America/New_York")])
def test_an_index_keeps_its_zone_through_the_hour_that_repeats(case, zone):
    values = np.arange(24.0 * 20)
    load = pd.Series(values, pd.date_range("2023-10-20", periods=len(values), freq="h", tz=zone))
    loaded = stochplan.load_case(case, {"load.profile": load, "ev.demand_kw": 1})
    assert loaded.load.profile.timezone == str(zone)
    assert hourly(loaded, "load", "profile").tolist() == values.tolist()


def test_given_plans_and_the_source_voltage_take_objects(case):
    first, second = (plan_rows((1, "charger", "far", "dc", count)) for count in (1, 2))
    loaded = stochplan.load_case(
        case, {"given": {"existing": first, "committed": [first, second]}, "grid.source_voltage_pu": 1 + RAMP / 50}
    )
    assert [read_plan(path)["quantity"].item() for path in loaded.given.existing + loaded.given.committed] == [1, 1, 2]
    assert hourly(loaded, "grid", "source_voltage_pu").tolist() == (1 + RAMP / 50).tolist()


def test_overrides_reach_into_an_object_and_leave_the_callers_dict_alone(case):
    before = {key: dict(table) for key, table in case.items()}
    assert hourly(stochplan.load_case(case, {"ev.demand_kw.scale": 2})).tolist() == (400 * RAMP).tolist()
    assert all(case[key][name] is value for key, table in before.items() for name, value in table.items())


def test_the_files_live_as_long_as_any_copy_of_the_case(case):
    loaded = stochplan.load_case(case)
    paths, pickled, copied = [Path(str(path)) for path in loaded.files], pickle.dumps(loaded), copy.deepcopy(loaded)
    changed = stochplan.load_case(loaded, {"seed": 3})
    del loaded, copied
    gc.collect()
    assert len(paths) == 4
    assert all(path.exists() for path in paths)
    del changed
    gc.collect()
    assert not any(path.exists() for path in paths)
    assert hourly(pickle.loads(pickled)).tolist() == (200 * RAMP).tolist()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"stations.sites": pd.DataFrame({"bus": ["far", "nowhere"]})}, r"^stations.sites, row 1: .*no bus 'nowhere'"),
        ({"ev.demand_kw": RAMP[:30]}, r"^ev.demand_kw: .* 18 hours"),
        ({"ev.demand_kw": [1, "many", *RAMP]}, r"^ev.demand_kw, row 1: 'many'"),
        ({"ev.demand_kw": -RAMP}, r"Correct ev.demand_kw\.$"),
        ({"ev.demand_kw": np.ones((48, 2))}, r"^ev.demand_kw: has 2 columns"),
        ({"ev.demand_kw": np.ones((48, 2, 2))}, r"^ev.demand_kw: has 3 dimensions"),
        ({"ev.demand_kw": []}, r"^ev.demand_kw: "),
        ({"grid.source": pd.DataFrame({"bus": [1]})}, r"^grid.source: .*buses"),
        ({"seed": pd.DataFrame({"a": [1]})}, r"seed: should be a valid integer"),
    ],
)
def test_messages_name_the_key(case, overrides, message):
    with pytest.raises(stochplan.InputError, match=message) as caught:
        stochplan.plan(case, overrides=overrides)
    assert tempfile.gettempdir() not in str(caught.value)


def test_a_net_is_no_case(net):
    with pytest.raises(stochplan.InputError, match="is no case"):
        stochplan.load_case(net)


def test_a_case_file_still_needs_24_values_in_a_list(tmp_path):
    path = tmp_path / "case.toml"
    path.write_text((EXAMPLES / "urban-toy.toml").read_text() + "\n[load]\nprofile = [1, 2, 3]\n")
    with pytest.raises(stochplan.InputError, match="24"):
        stochplan.load_case(path)


def test_a_run_keeps_its_objects_for_resuming_and_repeating(case, tmp_path):
    assert stochplan.plan(case, tmp_path, time_limit_s=1e-3).status == "stopped"
    case["grid"]["source"] = flowed = copy.deepcopy(case["grid"]["source"])
    pp.runpp(flowed, numba=False)
    result = stochplan.plan(case, tmp_path, resume=True)
    assert (result.status, result.costs["stations"]) == ("solved", 1000)
    assert "load.profile covers 48 hours. They stand for the whole year." in result.summary["warnings"]
    assert stochplan.evaluate(case, result.plan).cost == pytest.approx(result.cost)
    with pytest.raises(stochplan.InputError, match=r"differ: ev\.demand_kw"):
        stochplan.plan(case, tmp_path, overrides={"ev.demand_kw": RAMP}, resume=True)
    assert rerun(tmp_path, None, None)[1] == []
    assert all(path.is_relative_to(tmp_path) for path in stochplan.load_case(tmp_path / "case.resolved.toml").files)


def test_objects_work_on_started_ranks_and_under_mpiexec(case, tmp_path):
    cost = stochplan.plan(case).cost
    started = stochplan.plan(case, ranks=2)
    assert (started.summary["ranks"], started.cost) == (2, pytest.approx(cost))
    content = case_content(stochplan.load_case(case), lambda path: path) | {"ev": case["ev"]}
    (tmp_path / "content").write_bytes(pickle.dumps(content))
    # One write for each rank, since their output interleaves.
    script = "import pickle, stochplan; print('%r ' % stochplan.plan(pickle.load(open('content', 'rb'))).cost, end='')"
    command = [mpiexec(), "-n", "2", sys.executable, "-c", script]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert [float(each) for each in ended.stdout.split()] == pytest.approx([cost, cost]), ended.stderr


def test_a_result_shows_its_summary():
    result = plan_without_ac("example:urban-toy", {"name": "<b>toy"}, method="ef")
    assert str(result) == repr(result)
    for text in (str(result), result._repr_html_()):
        assert all(part in text for part in ("Solved", "charger spot", f"{result.cost:,.0f}"))
    assert "&lt;b&gt;toy" in result._repr_html_()
    assert "\x1b" not in str(result)
