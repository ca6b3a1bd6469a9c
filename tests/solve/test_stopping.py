"""Stops, checkpoints and the safety of a run's folder."""

import errno
import json
import random
import signal
import subprocess
import time
from dataclasses import replace
from types import SimpleNamespace

import pytest
from cases import COMMAND, feeder_case, optimum, plan_without_ac, random_case, run_command, write_case, write_grid

import stochplan
from benchmarks.kills import VICTIMS, kill_and_resume
from stochplan.run.folder import claimed
from stochplan.run.results import WRITING_PAST_LIMIT_S
from stochplan.run.rounds import UNCORRECTED
from stochplan.run.solving import solve_model
from stochplan.solve.backends.stop import MOST_GRACE_S, TIME_LIMIT, Stop
from stochplan.solve.search import Search

SLOW = ["--scenarios", "all", "--gap", "0.0002"]


@pytest.fixture(scope="module")
def slow_case(tmp_path_factory):
    return random_case(tmp_path_factory.mktemp("case"), 6, hours=480)


def start_until(line, *arguments):
    process = subprocess.Popen(
        [*COMMAND, *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )
    assert any(line in each for each in process.stderr)
    return process


@pytest.mark.system
@pytest.mark.parametrize(("name", "ranks"), [("SIGINT", 1), ("SIGTERM", 2), ("SIGUSR1", 1)])
def test_a_signal_saves_the_best_plan_and_resume_finishes(slow_case, tmp_path, name, ranks):
    process = start_until("iteration   3", "plan", slow_case, "--out", tmp_path, "--json", "--ranks", ranks, *SLOW)
    process.send_signal(getattr(signal, name))
    stopped = json.loads(process.communicate(timeout=60)[0])
    assert (process.returncode, stopped["status"], stopped["stopped_by"]) == (3, "stopped", name)
    assert stopped["gap"] == pytest.approx(1 - stopped["lower_bound"] / stopped["cost"])
    assert stochplan.evaluate(slow_case, tmp_path / "plan.csv").cost == pytest.approx(stopped["cost"], rel=1e-7)
    resumed = stochplan.plan(slow_case, tmp_path, scenarios="all", gap=0.002, resume=True)
    assert resumed.status == "solved"
    assert stopped["lower_bound"] <= resumed.lower_bound <= resumed.cost <= stopped["cost"] * (1 + 1e-9)
    assert resumed.tables["convergence"]["iteration"].is_monotonic_increasing


@pytest.mark.system
def test_a_stop_reaches_into_a_long_solve(slow_case, tmp_path):
    process = start_until("integer decisions", "plan", slow_case, "--out", tmp_path, "--method", "ef", *SLOW)
    time.sleep(3)
    process.terminate()
    process.communicate(timeout=90)
    result = stochplan.load_result(tmp_path)
    assert (process.returncode, result.status) == (3, "stopped")
    assert result.cost == pytest.approx(result.costs.sum())


@pytest.mark.parametrize("scenarios", ["auto", 7])
def test_a_time_limit_that_ends_at_once_still_gives_a_costed_plan(tmp_path, scenarios):
    result = stochplan.plan(random_case(tmp_path, hours=48), scenarios=scenarios, time_limit_s=1e-3)
    assert (result.status, result.summary["stopped_by"]) == ("stopped", "the time limit")
    assert result.summary["full_year"]["cost"] >= result.cost > 0


@pytest.mark.system
@pytest.mark.parametrize("victim", VICTIMS)
def test_a_kill_leaves_nothing_behind_and_resumes(slow_case, tmp_path, victim):
    rng = random.Random(victim)
    found = kill_and_resume([str(slow_case), "--gap", "0.001"], tmp_path, victim, rng.uniform(0.5, 2.0), rng)
    assert (found["left_behind"], found["reached_gap"], found["kept_bounds"]) == (0, True, True)


def test_resume_refuses_other_inputs_and_damaged_files(tmp_path):
    case, out = random_case(tmp_path, hours=6), tmp_path / "run"
    first = stochplan.plan(case, out)
    assert stochplan.plan(case, out, resume=True).summary == first.summary
    with pytest.raises(stochplan.InputError, match=r"other inputs; these differ: pv\.cost_per_kw"):
        stochplan.plan(case, out, resume=True, overrides={"pv.cost_per_kw": 1})
    (tmp_path / "lines.csv").write_text((tmp_path / "lines.csv").read_text().replace("150", "160"))
    with pytest.raises(stochplan.InputError, match=r"these differ: grid\.source"):
        stochplan.plan(case, out, resume=True)
    (out / "checkpoint.npz").write_bytes((out / "checkpoint.npz").read_bytes()[:300])
    with pytest.raises(stochplan.InputError, match="is damaged"):
        stochplan.plan(case, out, resume=True)
    assert stochplan.load_result(out).summary == first.summary


def test_a_finished_run_is_replaced_only_when_asked_and_only_by_a_valid_case(tmp_path):
    case, out = feeder_case(tmp_path), tmp_path / "run"
    stochplan.plan(case, out)
    (out / "mine.csv").write_text("keep")
    with pytest.raises(stochplan.InputError, match="--overwrite"):
        stochplan.plan(case, out)
    with pytest.raises(stochplan.InputError, match="no bus 'b9'"):
        stochplan.plan(case, out, overwrite=True, overrides={"grid.node_ratings_kva.b9": 1})
    assert stochplan.load_result(out).cost == pytest.approx(876_000)
    assert stochplan.plan(case, out, overwrite=True, overrides={"load.scale": 0.5}).cost == pytest.approx(438_000)
    assert (out / "mine.csv").read_text() == "keep"
    with pytest.raises(stochplan.InputError, match="holds tables"):
        stochplan.plan(case, tmp_path)


def test_two_jobs_cannot_share_a_folder(tmp_path):
    with claimed(tmp_path / "run"):
        ended = run_command("plan", feeder_case(tmp_path), "--out", tmp_path / "run", "--overwrite")
    assert ended.returncode == 2
    assert "another job (process" in ended.stderr


def test_a_full_disk_does_not_lose_the_plan(tmp_path, monkeypatch):
    case, out = random_case(tmp_path, hours=6), tmp_path / "run"
    expected, replace = stochplan.plan(case).plan, type(out).replace

    def full(path, target):
        if path.parent == out and path.name != ".case.resolved.toml.partial":
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(path, target)

    monkeypatch.setattr(type(out), "replace", full)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(stochplan.InputError, match=r"No space left.*saved in"):
        stochplan.plan(case, out)
    assert stochplan.load_result(next(tmp_path.glob("stochplan-rescued-*"))).plan.equals(expected)


def test_a_failure_in_reporting_does_not_lose_the_plan(tmp_path, monkeypatch):
    monkeypatch.setattr("stochplan.report.figures.new_figure", None)
    stochplan.plan(random_case(tmp_path, hours=6), tmp_path / "run")
    result = stochplan.load_result(tmp_path / "run")
    assert result.status == "solved"
    assert len(result.plan)
    assert "Could not write the report" in result.summary["warnings"][-1]


def test_time_that_is_kept_in_hand_goes_to_the_grace_and_all_graces_end_together(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("stochplan.solve.backends.stop.time", SimpleNamespace(monotonic=lambda: clock[0]))
    stop = Stop(100)
    stop.keep_in_hand(80)
    assert stop.seconds_left == 50
    clock[0] = 51
    assert stop.is_due
    stop.grace()
    assert stop.seconds_left == 100 + MOST_GRACE_S - 51
    clock[0] = 105
    stop.grace()
    assert stop.seconds_left == MOST_GRACE_S - 5


@pytest.mark.parametrize(("writing_s", "search_s"), [(0, 100), (30, 70), (500, 50)])
def test_time_for_writing_comes_off_the_limit_once_and_no_grace_takes_it(monkeypatch, writing_s, search_s):
    clock = [0.0]
    monkeypatch.setattr("stochplan.solve.backends.stop.time", SimpleNamespace(monotonic=lambda: clock[0]))
    stop = Stop(100)
    stop.leave_for_writing(writing_s)
    stop.leave_for_writing(writing_s)
    assert stop.seconds_left == search_s
    clock[0] = search_s
    stop.grace()
    assert stop.seconds_left == MOST_GRACE_S
    assert not stop.go_on()


def test_a_run_leaves_time_for_writing_each_hour_of_each_period(tmp_path, monkeypatch):
    left = []
    monkeypatch.setattr(Stop, "leave_for_writing", lambda _, seconds: left.append(seconds))
    monkeypatch.setattr("stochplan.run.results.WRITING_S_PER_HOUR", 1.0)
    stochplan.plan(random_case(tmp_path, hours=6, periods=2))
    assert left == [6 * 2 - WRITING_PAST_LIMIT_S]


def test_the_search_goes_on_after_it_has_costed_a_plan_in_the_time_kept_in_hand(tmp_path, monkeypatch):
    """The stop comes after three iterations, long before the limit, as it would if a pass were thought to be dear."""

    def stop_early(search):
        if search.state.iteration == 3:
            search.stop.request(TIME_LIMIT)

    monkeypatch.setattr(Search, "keep_time_in_hand", stop_early)
    monkeypatch.setattr("stochplan.run.scenarios.STARTING_COUNT", 3)
    case = random_case(tmp_path, 1)
    result = plan_without_ac(case, time_limit_s=3600)
    history = result.tables["convergence"]
    assert (result.status, result.summary["stopped_by"]) == ("solved", None)
    assert history["cost"][:3].isna().all() and history["cost"][3:].notna().all()
    assert result.lower_bound <= optimum(case) <= result.cost * (1 + 1e-7)


@pytest.fixture
def cautious_case(tmp_path):
    """The charger loads the line to 99.6% in AC. The model's polygon is narrower, and leaves some charging unserved."""
    write_grid(tmp_path, [0, 0], [(0, 1, 0.01, 0.01, 100)])
    charger = {"rating_kw": 1710, "cost": 1, "power_factor": 0.9914, "max_per_site": 1}
    content = {"grid": {"source": "buses.csv", "power_flow": "lindistflow"}, "time": {"hours": 1}}
    return write_case(tmp_path, content | {"ev": {"demand_kw": 1710}, "stations": {"chargers": {"dc": charger}}})


def stop_after_the_solve(monkeypatch, grace_s, is_closed=False):
    def stopped(model, search):
        solved = solve_model(model, search)
        search.stop.request("SIGTERM")
        monkeypatch.setattr(Stop, "seconds_left", grace_s)
        return solved if is_closed else replace(solved, status="stopped", notes=["Stopped by SIGTERM."])

    monkeypatch.setattr("stochplan.run.rounds.solve_model", stopped)


def test_a_stopped_run_lowers_its_bound_by_what_ac_saves(cautious_case, monkeypatch):
    uncorrected, finished = plan_without_ac(cautious_case), stochplan.plan(cautious_case)
    stop_after_the_solve(monkeypatch, grace_s=60.0)
    result = stochplan.plan(cautious_case)
    assert result.status == "stopped" and result.summary["loosened_limits"]
    assert result.lower_bound <= finished.cost == pytest.approx(result.cost)
    assert result.cost < uncorrected.lower_bound


def test_a_run_is_not_solved_if_it_stops_before_using_the_room_that_ac_showed(cautious_case, monkeypatch):
    stop_after_the_solve(monkeypatch, grace_s=60.0, is_closed=True)
    result = stochplan.plan(cautious_case)
    assert result.status == "stopped" and "No time was left to solve again" in " ".join(result.summary["notes"])


def test_a_cost_that_ac_had_no_time_to_correct_says_so(cautious_case, monkeypatch):
    stop_after_the_solve(monkeypatch, grace_s=0.0)
    result = stochplan.plan(cautious_case)
    assert UNCORRECTED in result.summary["notes"] and not result.summary["loosened_limits"]
    assert result.summary["do_nothing"] == {"skipped": "no time was left"}
