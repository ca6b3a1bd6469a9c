"""The commands, as a user types them."""

import json
import shutil
import tomllib

import pandas as pd
import pytest
from cases import feeder_case, plan_rows, random_case, run_command, shown_on_terminal

import stochplan
from stochplan.case.files import case_toml, example_names
from stochplan.jobs.prepare import write_example


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return random_case(tmp_path_factory.mktemp("case"), 7)


@pytest.fixture(scope="module")
def run(case):
    ended = run_command("plan", case, "--out", case.parent / "run", "--scenarios", 8)
    assert ended.returncode == 0, ended.stderr
    return case.parent / "run", ended


def test_a_run_ends_on_a_summary_and_leaves_the_contracts_files(run):
    folder, ended = run
    for words in ("What to build", "charger fast", "total", "gap", str(folder), "UNSERVED"):
        assert words in ended.stdout
    assert "hedging" in ended.stderr
    result = json.loads((folder / "result.json").read_text())
    assert (result["format"], result["status"], result["method"], result["scenarios"]) == (1, "solved", "ph", 8)
    assert {"hours", "cost", "unserved_kwh", "lower_bound", "gap"} <= set(result["full_year"])
    assert {"hours", "max_voltage_error_pu", "hours_in_violation", "violation"} <= set(result["ac"])
    assert {"versions", "seed", "input_hashes", "host"} <= set(result["provenance"])
    assert result["seconds"]["total"] >= result["seconds"]["solve"] > 0
    assert list(pd.read_csv(folder / "plan.csv"))[:5] == ["period", "asset", "location", "option", "quantity"]


def test_the_planned_grid_opens_in_pandapower(run):
    import pandapower

    net = pandapower.from_json(str(run[0] / "planned_grid.json"))
    pandapower.runpp(net, numba=False)
    stations = set(stochplan.load_result(run[0]).plan.query("asset == 'station'")["location"])
    assert {name.removeprefix("ev ") for name in net.load["name"] if name.startswith("ev ")} == stations


def test_a_run_repeats_from_its_folder_alone(run, tmp_path):
    moved = tmp_path / "moved"
    shutil.copytree(run[0], moved)
    assert json.loads(run_command("rerun", moved, "--json").stdout) == {
        "status": "solved",
        "same": True,
        "differences": [],
    }
    series = pd.read_csv(moved / "inputs" / "series.csv")
    series.assign(ev=series["ev"] * 2).to_csv(moved / "inputs" / "series.csv", index=False)
    said = run_command("rerun", moved).stdout
    for words in ("inputs/series.csv has changed", "cost was", "the scenarios differ", "charger fast at"):
        assert words in said


def test_scenarios_keep_every_hour(case, tmp_path):
    assert run_command("scenarios", case, "--out", tmp_path, "--scenarios", 5).returncode == 0
    scenarios, hours = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("scenarios", "scenario_hours"))
    assert scenarios["hours_represented"].sum() == len(hours) == 24
    assert hours.groupby("scenario")["ev_kw"].mean().to_numpy() == pytest.approx(scenarios["ev_kw"])


def test_all_problems_of_a_case_come_at_once(tmp_path):
    path = tmp_path / "case.toml"
    path.write_text('format = 1\n[grid]\nsource = "nowhere.m"\npower_flw = "socp"\n[economics]\nperiods = 0\n')
    ended = run_command("check", path, "--json")
    assert ended.returncode == 2
    assert "Traceback" not in ended.stderr
    problems = json.loads(ended.stdout)["errors"]
    assert [problem.split(": ")[:2] for problem in problems] == [
        [f"{path}, line 3", "grid.source"],
        [f"{path}, line 4", "grid.power_flw"],
        [f"{path}, line 6", "economics.periods"],
    ]
    assert "Did you mean 'power_flow'?" in problems[1]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"format": 3}, "format"),
        ({"grid.cone_tolerance": 0.01}, "no effect with power_flow = 'distflow'"),
        ({"load.scale_by_period": [1, 2, 3]}, "one for each of the 2 periods"),
        ({"stations.chargers.fast.cost": True}, "cannot be true or false"),
        ({"stations.chargers.fast.cots": 1}, "Did you mean 'cost'"),
        ({"stations.at.b3.cost": 1}, "no candidate"),
        ({"ev.car": 1}, "ev.car: unknown key. Did you mean 'cars'"),
        ({"stations": None}, r"needs a \[stations\] table"),
        ({"scenarios.count": 0}, "whole number from 1"),
        ({"scenarios.length_hours": 7}, "does not divide"),
        ({"economics.levelised.windd": {"years": 1}}, "Did you mean 'wind'"),
        ({"protection.devices.b0-b1.type": "fusee"}, "Did you mean 'fuse'"),
        ({"futures.only.probability": 0.5}, "add up to 0.5"),
        ({"pv.profile.scale": 100}, "per kW of rating"),
    ],
)
def test_bad_settings_are_named(case, overrides, message):
    with pytest.raises(stochplan.InputError, match=message):
        stochplan.plan(case, overrides=overrides)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((1, "chargr", "b2", "fast", 1), "Did you mean 'charger'"),
        ((1, "charger", "b3", "fast", 1), "'b3' is no candidate"),
        ((3, "charger", "b2", "fast", 1), "no period 3"),
        ((1, "charger", "b2", "fast", 1.5), "whole number"),
        ((1, "charger", "b2", "fast", 7), "the case allows 6"),
        ((1, "station", "b4", "", 1), "there is no station"),
    ],
)
def test_a_typed_plan_that_does_not_fit_is_explained(case, row, message):
    with pytest.raises(stochplan.InputError, match=message):
        stochplan.evaluate(case, plan_rows(row, (2, "charger", "b2", "fast", 1)))


def test_a_typed_plan_may_leave_out_what_is_implied(case, tmp_path):
    (tmp_path / "mine.txt").write_text("Period;Asset;Location;Option;Quantity\n2;Charger;B2;;3\n")
    ended = run_command("evaluate", case, "--plan", tmp_path / "mine.txt", "--out", tmp_path / "run", "--json")
    costs = json.loads(ended.stdout)["costs"]
    assert (costs["stations"], costs["chargers"]) == pytest.approx((60000 / 1.1**5, 135000 / 1.1**5))


def test_an_impossible_case_exits_with_4(tmp_path):
    ended = run_command("plan", feeder_case(tmp_path), "--out", tmp_path / "run", "--set", "grid.min_voltage_pu=1.02")
    assert ended.returncode == 4
    assert "lower voltage limit at bus b1" in ended.stdout


@pytest.mark.parametrize("name", example_names())
def test_an_example_is_written_whole_and_survives_being_resolved(name, tmp_path):
    path = write_example(name, tmp_path)[0]
    assert "example:" not in str(tomllib.loads(path.read_text()))
    written = stochplan.load_case(path)
    assert all(file.is_relative_to(tmp_path) or "pvlib" in file.parts for file in written.files)
    (tmp_path / "resolved.toml").write_text(case_toml(written))
    assert stochplan.load_case(tmp_path / "resolved.toml") == written
    with pytest.raises(stochplan.InputError, match="already there"):
        write_example(name, tmp_path)


def test_a_sweep_survives_a_failed_point_and_skips_what_is_done(tmp_path):
    command = ["sweep", feeder_case(tmp_path), "--out", tmp_path / "sweep", "--vary", "load.scale=0.5,-1,1"]
    command += ["--vary", "load.scale_by_period=[1],[2]"]
    assert run_command(*command, "--count").stdout == "6\n"
    assert run_command(*command, "--index", 1).returncode == 0
    done = next((tmp_path / "sweep").glob("*/result.json"))
    before = done.read_text()
    assert run_command(*command).returncode == 2
    assert done.read_text() == before
    table = pd.read_csv(tmp_path / "sweep" / "sweep.csv")
    assert table["status"].tolist() == ["solved", "solved", "failed", "failed", "solved", "solved"]
    assert table["cost"].dropna().tolist() == pytest.approx([438_000, 876_000, 876_000, 1_752_000])
    assert "load.scale: should be greater" in (tmp_path / "sweep" / "report.html").read_text()


def test_a_sweep_over_an_unknown_key_writes_nothing(tmp_path):
    ended = run_command("sweep", feeder_case(tmp_path), "--out", tmp_path / "sweep", "--vary", "load.scal=1,2")
    assert (ended.returncode, (tmp_path / "sweep").exists()) == (2, False)


def test_a_warning_prints_once_on_a_terminal_and_stays_in_a_batch_log(tmp_path):
    arguments, words = (
        ["plan", feeder_case(tmp_path), "--out", tmp_path / "run", "--overwrite"],
        "the study covers 1 of",
    )
    assert shown_on_terminal(*arguments).count(words) == 1
    assert words in (tmp_path / "run" / "result.json").read_text()
    assert words in run_command(*arguments).stderr
