"""Stops, checkpoints and the safety of a run's folder."""

import errno
import json
import random
import signal
import subprocess
import time
from types import SimpleNamespace

import pytest
from cases import COMMAND, feeder_case, optimum, plan_without_ac, random_case, run_command, write_case, write_grid

import stochplan
from benchmarks.kills import VICTIMS, kill_and_resume
from stochplan.findings import StopReason
from stochplan.jobs.saving.results import WRITING_PAST_LIMIT_S
from stochplan.parallel.stop import MOST_GRACE_S, Stop, Stopped
from stochplan.solve.search import Search
from stochplan.store.folder import claimed
from stochplan.verify.solving import solve_model
from stochplan.verify.verifying import Verification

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
    # Both costs are those of AC, for dispatches that were found with other tangents.
    assert stochplan.evaluate(slow_case, tmp_path / "plan.csv").cost == pytest.approx(stopped["cost"], rel=1e-4)
    resumed = stochplan.plan(slow_case, tmp_path, scenarios="all", gap=0.002, resume=True)
    assert resumed.status == "solved"
    assert stopped["lower_bound"] <= resumed.lower_bound <= resumed.cost <= stopped["cost"] * (1 + 1e-4)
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
    with claimed(tmp_path / "run", "run"):
        ended = run_command("plan", feeder_case(tmp_path), "--out", tmp_path / "run", "--overwrite")
    assert ended.returncode == 2
    assert "another job (process" in ended.stderr


def test_a_full_disk_does_not_lose_the_plan(tmp_path, monkeypatch):
    case, out = random_case(tmp_path, hours=6), tmp_path / "run"
    expected, replace = stochplan.plan(case).plan, type(out).replace

    def full(path, target):
        if path.parent == out and path.name in (".plan.csv.partial", ".checkpoint.npz.partial"):
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(path, target)

    monkeypatch.setattr(type(out), "replace", full)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(stochplan.InputError, match=r"No space left.*saved in"):
        stochplan.plan(case, out)
    assert stochplan.load_result(next(tmp_path.glob("stochplan-rescued-*"))).plan.equals(expected)


def test_a_failure_in_reporting_does_not_lose_the_plan(tmp_path, monkeypatch):
    monkeypatch.setattr("stochplan.report.html.figures.new_figure", None)
    stochplan.plan(random_case(tmp_path, hours=6), tmp_path / "run")
    result = stochplan.load_result(tmp_path / "run")
    assert result.status == "solved"
    assert len(result.plan)
    assert "Could not write the report" in result.summary["warnings"][-1]


def test_all_graces_end_together_and_time_is_short_only_in_the_second_half(monkeypatch):
    clock = [49.0]
    monkeypatch.setattr("stochplan.parallel.stop.time", SimpleNamespace(monotonic=lambda: clock[0]))
    stop = Stop(100, started=0.0)
    assert not stop.has_less_than(80)
    clock[0] = 51
    assert stop.has_less_than(80) and not stop.has_less_than(40) and not stop.is_due
    clock[0] = 100
    stop.grace()
    assert stop.seconds_left == MOST_GRACE_S
    clock[0] = 105
    stop.grace()
    assert stop.seconds_left == MOST_GRACE_S - 5


@pytest.mark.parametrize(("writing_s", "search_s"), [(0, 100), (30, 70), (500, 50)])
def test_time_for_writing_comes_off_the_limit_once_and_no_grace_takes_it(monkeypatch, writing_s, search_s):
    clock = [0.0]
    monkeypatch.setattr("stochplan.parallel.stop.time", SimpleNamespace(monotonic=lambda: clock[0]))
    stop = Stop(100)
    stop.leave_for_writing(writing_s)
    stop.leave_for_writing(writing_s)
    assert stop.seconds_left == search_s
    clock[0] = search_s
    stop.grace()
    assert stop.seconds_left == MOST_GRACE_S


def test_a_run_leaves_time_for_writing_each_hour_of_each_period(tmp_path, monkeypatch):
    left = []
    monkeypatch.setattr(Stop, "leave_for_writing", lambda _, seconds: left.append(seconds))
    monkeypatch.setattr("stochplan.jobs.saving.results.WRITING_S_PER_HOUR", 1.0)
    stochplan.plan(random_case(tmp_path, hours=6, periods=2))
    assert left == [6 * 2 - WRITING_PAST_LIMIT_S]


def time_is_short_after(monkeypatch, iterations, stop_after=None):
    """As if a pass over all hours were so dear that the time limit left too little for it."""

    def watch_time(search, at_work):
        if search.state.iteration == iterations and search.when_time_is_short:
            search.when_time_is_short(at_work)
        if search.state.iteration == stop_after:
            search.stop.request(StopReason.TIME_LIMIT)
            monkeypatch.setattr(Search, "evaluate", lambda *_, **__: search.stop.check() or pytest.fail("no time"))
            monkeypatch.setattr(Stop, "seconds_left", 0.0)

    monkeypatch.setattr(Search, "watch_time", watch_time)


@pytest.mark.parametrize(("scenarios", "seed"), [("auto", 1), ("auto", 2), (7, 3)])
def test_a_time_limit_that_comes_near_but_is_not_reached_changes_nothing(
    tmp_path, monkeypatch, caplog, scenarios, seed
):
    monkeypatch.setattr("stochplan.assess.scenarios.STARTING_COUNT", 3)
    case = random_case(tmp_path, seed)
    unlimited = plan_without_ac(case, scenarios=scenarios)
    time_is_short_after(monkeypatch, 3)
    with caplog.at_level("INFO", "stochplan"):
        limited = plan_without_ac(case, scenarios=scenarios, time_limit_s=3600)
    assert "The time limit is near" in caplog.text
    assert (limited.status, limited.cost, limited.lower_bound) == ("solved", unlimited.cost, unlimited.lower_bound)
    assert limited.plan.equals(unlimited.plan)
    assert limited.tables["convergence"]["estimate"].equals(unlimited.tables["convergence"]["estimate"])


def test_a_run_with_no_time_for_a_last_pass_has_the_plan_that_it_costed_in_reserve(tmp_path, monkeypatch):
    monkeypatch.setattr("stochplan.assess.scenarios.STARTING_COUNT", 3)
    case = random_case(tmp_path, 1)
    with monkeypatch.context() as patch:
        time_is_short_after(patch, 3, stop_after=4)
        result = plan_without_ac(case, time_limit_s=3600)
    assert (result.status, result.summary["stopped_by"]) == ("stopped", StopReason.TIME_LIMIT)
    assert result.cost == pytest.approx(stochplan.evaluate(case, result.plan, overrides={"ac.check": False}).cost)
    assert result.lower_bound <= optimum(case) <= result.cost * (1 + 1e-7)


def test_a_run_with_no_time_to_verify_its_last_plan_has_one_in_reserve(tmp_path, monkeypatch):
    case, verify, verified = random_case(tmp_path, 1, hours=240), Verification.of_solved, []

    def only_once(verification, solved):
        if verified:
            raise Stopped
        verified.append(verify(verification, solved))
        verification.workers.stop.request(StopReason.TIME_LIMIT)
        return verified[0]

    with monkeypatch.context() as patch:
        patch.setattr("stochplan.verify.reserve.verifying_seconds", lambda model: 1e6)
        patch.setattr(Stop, "has_less_than", lambda stop, seconds: seconds > 1e6)
        patch.setattr(Verification, "of_solved", only_once)
        result = stochplan.plan(case, time_limit_s=3600, gap=1e-6)
    assert (result.status, result.summary["holds"], result.cost) == ("stopped", True, verified[0].cost)
    assert result.cost == pytest.approx(stochplan.evaluate(case, result.plan, overrides={"solve.gap": 1e-6}).cost)


def test_a_plan_that_was_not_verified_claims_no_proven_gap(tmp_path, monkeypatch):
    def stopped(verification, solved):
        verification.workers.stop.request(StopReason.SIGTERM)
        raise Stopped

    case = random_case(tmp_path, 1)
    assert "Proven gap" in repr(stochplan.plan(case))
    monkeypatch.setattr(Verification, "of_solved", stopped)
    result = stochplan.plan(case, tmp_path / "run")
    assert (result.status, result.summary["holds"]) == ("stopped", None)
    assert "Proven gap" not in repr(result)


@pytest.fixture
def small_case(tmp_path):
    write_grid(tmp_path, [0, 1000], [(0, 1, 2, 2, 100)])
    return write_case(tmp_path, {"grid": {"source": "buses.csv"}, "time": {"hours": 1}})


def stop_after_the_solve(monkeypatch, grace_s):
    def stopped(model, search):
        solved = solve_model(model, search)
        search.stop.request(StopReason.SIGTERM)
        monkeypatch.setattr(Stop, "seconds_left", grace_s)
        return solved

    monkeypatch.setattr("stochplan.verify.loop.solve_model", stopped)


def test_a_stopped_run_still_verifies_its_plan(small_case, monkeypatch):
    finished = stochplan.plan(small_case)
    stop_after_the_solve(monkeypatch, grace_s=60.0)
    result = stochplan.plan(small_case)
    assert result.summary["holds"] and result.lower_bound <= result.cost == pytest.approx(finished.cost)


def test_a_plan_that_there_was_no_time_to_verify_is_not_solved(small_case, monkeypatch):
    stop_after_the_solve(monkeypatch, grace_s=0.0)
    result = stochplan.plan(small_case)
    assert (result.status, result.summary["holds"], result.summary["open_gap"]) == ("stopped", None, "interrupted")
    assert "No time was left to verify this plan" in " ".join(result.summary["notes"])
