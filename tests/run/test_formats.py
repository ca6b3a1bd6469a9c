"""What a format stored must open in every later version. The fixtures are synthetic, and are never written again."""

import json
import shutil

import pandas as pd
import pytest
from cases import FIXTURES, run_command

import stochplan
from stochplan.solve.checkpoint import read_checkpoint


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(FIXTURES / "format-1", tmp_path / "stored")


@pytest.mark.parametrize("run", ["solved", "stopped"])
def test_a_result_opens_whole(stored, run):
    result, written = stochplan.load_result(stored / run), json.loads((stored / run / "result.json").read_text())
    assert written.keys() <= result.summary.keys()
    assert (result.status, result.cost, result.lower_bound) == (run, written["cost"], written["lower_bound"])
    for path in (stored / run).glob("*.csv"):
        table, opened = pd.read_csv(path), result.plan if path.stem == "plan" else result.tables[path.stem]
        assert len(opened) == len(table)
        assert set(table.columns) <= set(opened.columns)


@pytest.mark.parametrize("case", ["case/case.toml", "solved/case.resolved.toml"])
def test_a_case_and_its_plan_cost_what_they_did(stored, case):
    before = stochplan.load_result(stored / "solved").summary["full_year"]["cost"]
    # The stored cost has the losses of chords, which lie above those of AC.
    assert before * 0.999 < stochplan.evaluate(stored / case, stored / "solved" / "plan.csv").cost <= before


def test_a_checkpoint_resumes_from_its_bounds(stored):
    before = stochplan.load_result(stored / "stopped")
    after = stochplan.plan(stored / "case" / "case.toml", stored / "stopped", resume=True)
    assert after.status == "solved"
    assert before.lower_bound <= after.lower_bound <= after.cost <= before.cost
    earlier = before.tables["convergence"]["seconds"]  # a fresh start would have other times
    assert after.tables["convergence"]["seconds"][: len(earlier)].tolist() == earlier.tolist()


def test_a_report_is_made_from_a_stored_run(stored):
    assert run_command("report", stored / "solved").returncode == 0
    assert f"{stochplan.load_result(stored / 'solved').cost:,.0f}" in (stored / "solved" / "report.html").read_text()


def test_a_sweep_goes_on_without_solving_its_stored_point(stored):
    point = stored / "sweep" / "pv.cost_per_kw=700" / "result.json"
    before = point.read_bytes()
    options = ["--vary", "pv.cost_per_kw=700,900", "--scenarios", 2, "--set", "ac.check=false"]
    assert run_command("sweep", stored / "case" / "case.toml", *options, "--out", stored / "sweep").returncode == 0
    assert point.read_bytes() == before
    assert pd.read_csv(stored / "sweep" / "sweep.csv")["status"].tolist() == ["solved", "solved"]


def test_a_newer_format_is_refused(stored):
    path = stored / "solved" / "result.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 999}))
    with pytest.raises(stochplan.InputError, match="999"):
        stochplan.load_result(stored / "solved")


@pytest.mark.parametrize("name", ["folded", "fleet"])
def test_a_checkpoint_of_format_2_resumes_from_its_plan(tmp_path, name):
    stored = shutil.copytree(FIXTURES / "format-2" / name, tmp_path / name)
    before = read_checkpoint(stored / "run" / "checkpoint.npz")[0]
    assert (before.schedules if name == "fleet" else before.multipliers) is not None
    after = stochplan.plan(stored / "case.toml", stored / "run", gap=0.01, resume=True)
    assert after.status == "solved"
    # The fleet's run had widened its voltage limits, so it exported more than a linearised model now does.
    assert after.lower_bound <= after.cost <= before.best_cost + 0.06 * abs(before.best_cost) * (name == "fleet")
    assert after.tables["convergence"]["seconds"][0] == before.history[0]["seconds"]


@pytest.fixture
def old_defaults(tmp_path):
    """Runs that left out the PV losses, the turbine's curve, a generator's profile and which periods are built."""
    return shutil.copytree(FIXTURES / "format-2" / "defaults", tmp_path / "defaults")


def test_a_stored_run_keeps_the_defaults_that_it_was_made_with(old_defaults):
    run = old_defaults / "solved"
    before, stored_case = stochplan.load_result(run), run / "case.resolved.toml"
    assert stochplan.evaluate(stored_case, run / "plan.csv").cost == pytest.approx(before.cost, rel=1e-3)
    assert stochplan.plan(stored_case, run, resume=True).summary == before.summary
    assert run_command("alternatives", run, "--asset", "wind", "--overwrite").returncode == 0
    assert run_command("report", run).returncode == 0
    resumed = stochplan.plan(old_defaults / "stopped" / "case.resolved.toml", old_defaults / "stopped", resume=True)
    assert (resumed.status, resumed.cost) == ("solved", pytest.approx(before.cost, rel=0.005))


def test_the_upgrade_steps_give_a_written_case_its_old_meaning(old_defaults):
    steps = {"weather.pv_loss_share": 0, "weather.power_curve": "linear"}
    steps |= {"generation.profile": 1, "given.built_periods": "all"}
    resumed = stochplan.plan(old_defaults / "case.toml", old_defaults / "stopped", overrides=steps, resume=True)
    assert resumed.cost == pytest.approx(stochplan.load_result(old_defaults / "solved").cost, rel=0.005)


def test_a_stopped_run_goes_on_with_todays_defaults_and_without_its_bound(tmp_path):
    stored = shutil.copytree(FIXTURES / "format-2" / "weather", tmp_path / "weather")
    resumed, fresh = (
        stochplan.plan(stored / "case.toml", stored / "stopped", resume=True),
        stochplan.plan(stored / "case.toml"),
    )
    assert (resumed.status, resumed.cost) == ("solved", pytest.approx(fresh.cost, rel=0.005))


@pytest.mark.parametrize(
    ("folder", "command"),
    [
        ("solved", ["plan"]),
        ("hosting", ["hosting"]),
        ("validation", ["validate", "--plan", "solved/plan.csv", "--draws", 2]),
    ],
)
def test_a_stored_folder_is_overwritten_but_not_what_the_user_added(old_defaults, folder, command):
    (old_defaults / folder / "plan.geojson").write_text("mine")
    options = ["--set", "generation.profile=0.5", "--out", folder, "--overwrite"]
    (old_defaults / "lines.csv").write_text((old_defaults / "lines.csv").read_text().replace("150", "160"))
    ended = run_command(command[0], "case.toml", *command[1:], *options, cwd=old_defaults)
    assert ended.returncode == 0, ended.stderr
    assert (old_defaults / folder / "plan.geojson").read_text() == "mine"


def test_a_stored_highway_run_keeps_the_rule_of_a_whole_range():
    run = FIXTURES / "format-2" / "highway" / "run"
    before = stochplan.load_result(run).cost
    assert stochplan.evaluate(run / "case.resolved.toml", run / "plan.csv").cost == pytest.approx(before, rel=1e-6)
    assert stochplan.evaluate(run.parent / "case.toml", run / "plan.csv").cost < 0.95 * before
