"""No command replaces or deletes a file that it did not write, and `--resume` finishes whatever is missing."""

import contextlib
import errno
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from cases import FIXTURES, built, feeder_case, plan_rows, run_command

import stochplan
from stochplan import InputError
from stochplan.report.html.page import write_report

PV = {"sites": ["b1"], "unit_kw": 100, "max_kw": 300, "cost_per_kw": 100, "profile": 0.5}
ROLL_FORWARD = FIXTURES / "grids" / "roll_forward" / "case.toml"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name[0] != "."}


@pytest.fixture
def case(tmp_path):
    return feeder_case(tmp_path / "case", pv=PV)


def test_a_run_may_replace_the_one_whose_plan_it_starts_from(tmp_path):
    out = tmp_path / "run"
    first = stochplan.plan(ROLL_FORWARD, out)
    before = (out / "plan.csv").read_bytes()
    arguments = ["--set", "given.existing=run/plan.csv", "--out", "run", "--overwrite"]
    assert run_command("plan", ROLL_FORWARD, *arguments, cwd=tmp_path).returncode == 0
    assert first.plan[["period", "location"]].to_numpy().tolist() == [[1, "la"], [2, "lb"]]
    assert stochplan.load_result(out).plan[["period", "location"]].to_numpy().tolist() == [[2, "lb"]]
    assert (out / "inputs" / "plan.csv").read_bytes() == before
    existing = [out / "inputs" / "plan.csv", out / "plan.csv"]
    overrides = {"given.existing": existing, "given.built_periods": 2}
    assert not len(stochplan.plan(out / "case.resolved.toml", out, overrides=overrides, overwrite=True).plan)
    assert before in contents(out / "inputs").values()
    assert run_command("rerun", out).returncode == 0


def test_what_is_not_built_yet_is_still_to_be_bought(tmp_path):
    stochplan.plan(ROLL_FORWARD, tmp_path / "run")
    existing = {"given.existing": tmp_path / "run" / "plan.csv"}
    result = stochplan.plan(ROLL_FORWARD, overrides=existing)
    assert result.summary["investment"] == pytest.approx(220_000 / 1.08**5)
    assert "only period 1 counts as built" in " ".join(result.summary["warnings"])
    for periods, cables in ((0, 2), (1, 1), (2, 0), ("all", 0)):
        result = stochplan.plan(ROLL_FORWARD, overrides=existing | {"given.built_periods": periods})
        assert built(result, "reinforcement") == cables
    with pytest.raises(InputError, match=r"2019 is no period.*given\.built_periods"):
        stochplan.plan(ROLL_FORWARD, overrides={"given.existing": plan_rows((2019, "reinforcement", "la", "", 1))})


@pytest.mark.parametrize("flags", [[], ["--overwrite"], ["--resume"]])
@pytest.mark.parametrize(
    "name", ["report.html", "plan.csv", "result.json", "checkpoint.npz", "case.resolved.toml", "dispatch.csv"]
)
def test_plan_refuses_before_it_would_replace_a_users_file(case, tmp_path, name, flags):
    (out := tmp_path / "mine").mkdir()
    (out / name).write_text("mine")
    ended = run_command("plan", case, "--out", out, *flags)
    assert ended.returncode == 2 and "Traceback" not in ended.stderr
    assert contents(out) == {out / name: b"mine"}


def test_a_run_lives_beside_the_users_own_files(case, tmp_path):
    out = tmp_path / "mine"
    for name in ("inputs/buses.csv", "plan.geojson", "figures/costs.png", ".lock"):
        (out / name).parent.mkdir(exist_ok=True, parents=True)
        (out / name).write_text("mine")
    before = contents(out)
    for options in ({}, {"overwrite": True}, {"resume": True}):
        assert stochplan.plan(case, out, **options).status == "solved"
    with pytest.raises(InputError, match=r"figures/costs\.png"):
        write_report(out, "png")
    assert before.items() <= contents(out).items() and (out / ".lock").read_text() == "mine"
    assert run_command("rerun", out).returncode == 0


def test_inputs_that_are_read_where_they_lie_never_become_ours(case, tmp_path):
    out = tmp_path / "project"
    shutil.copytree(case.parent, out / "inputs")
    before = contents(out)
    stochplan.plan(out / "inputs" / "case.toml", out)
    stochplan.plan(feeder_case(tmp_path / "other", load_kw=500), out, overwrite=True)
    assert before.items() <= contents(out).items()


def test_a_link_or_a_list_leads_no_write_out_of_the_folder(case, tmp_path):
    out, before = tmp_path / "run", contents(case.parent)
    stochplan.plan(case, out)
    shutil.rmtree(out / "inputs")
    (out / "inputs").symlink_to(case.parent)
    with (out / ".stochplan-run").open("a") as listed:
        listed.write(f'"../case/case.toml"\n{json.dumps(str(case))}\n')
    stochplan.plan(feeder_case(tmp_path / "other", load_kw=500), out, overwrite=True)
    assert contents(case.parent) == before


COMMANDS = {
    "hosting": (["hosting", "CASE"], "report.html"),
    "scenarios": (["scenarios", "CASE"], "scenarios.json"),
    "value": (["value", "CASE"], "stochastic_plan.csv"),
    "validate": (["validate", "CASE", "--plan", "run/plan.csv", "--draws", 2], "draws.csv"),
    "evaluate": (["evaluate", "CASE", "--plan", "run/plan.csv"], "plan.csv"),
    "alternatives": (["alternatives", "run"], "alternatives.csv"),
    "compare": (["compare", "run", "--with-nothing"], "nothing/result.json"),
    "sweep": (["sweep", "CASE", "--vary", "load.scale=1"], "sweep.csv"),
}


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_overwrites_its_own_files_and_no_others(case, tmp_path, command):
    stochplan.plan(case, tmp_path / "run")
    arguments, name = COMMANDS[command]

    def run(out):
        words = [case if each == "CASE" else each for each in arguments]
        return run_command(*words, "--out", out, "--overwrite", cwd=tmp_path)

    assert [run("own").returncode, run("own").returncode] == [0, 0]
    (mine := tmp_path / "mine" / name).parent.mkdir(parents=True)
    mine.write_text("mine")
    ended = run("mine")
    assert ended.returncode == 2 and name in ended.stderr
    assert contents(tmp_path / "mine") == {mine: b"mine"}
    if command != "evaluate":
        before = contents(tmp_path / "run")
        run("run")
        assert before.items() <= contents(tmp_path / "run").items()


def test_export_overwrites_only_its_own_file(case, tmp_path):
    path = tmp_path / "model.mps"
    assert [run_command("export", case, path, *flags).returncode for flags in ([], [], ["--overwrite"])] == [0, 2, 0]
    path.write_text("NAME mine\n")
    assert run_command("export", case, path, "--overwrite").returncode == 2 and path.read_text() == "NAME mine\n"


class Killed(BaseException):
    pass


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), Killed()], ids=["full", "kill"])
@pytest.mark.parametrize("replaces_a_run", [False, True])
def test_resume_finishes_a_run_whose_writing_ended_at_any_file(case, tmp_path, monkeypatch, failure, replaces_a_run):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr("stochplan.report.html.page.RUN_CHARTS", {})
    rename, left, is_failing = Path.replace, [0], False

    def counted(path, target):
        left[0] -= 1
        if left[0] < 0 and is_failing:
            raise failure
        return rename(path, target)

    monkeypatch.setattr(Path, "replace", counted)
    whole = stochplan.plan(case, tmp_path / "whole")
    writes = -left[0]
    stochplan.plan(case, tmp_path / "earlier", overrides={"load.scale": 0.5})
    for successes in range(replaces_a_run, writes + 1, 1 + replaces_a_run):
        out = tmp_path / str(successes)
        if replaces_a_run:
            shutil.copytree(tmp_path / "earlier", out)
        left[0], is_failing = successes, True
        with contextlib.suppress(InputError, Killed):
            stochplan.plan(case, out, overwrite=True)
        is_failing = False
        result = stochplan.plan(case, out, resume=True)
        assert (result.status, result.cost, result.summary["unwritten"]) == ("solved", whole.cost, []), successes
        assert {path.relative_to(out) for path in contents(out)} == {
            path.relative_to(whole.folder) for path in contents(whole.folder)
        }


@pytest.mark.parametrize("name", ["report.html", "dispatch.csv", "planned_grid.json", "inputs/buses.csv", "plan.csv"])
def test_resume_writes_a_file_that_is_missing(case, tmp_path, name):
    stochplan.plan(case, tmp_path / "run")
    (tmp_path / "run" / name).unlink()
    assert stochplan.plan(case, tmp_path / "run", resume=True).status == "solved"
    assert (tmp_path / "run" / name).is_file()


def test_an_earlier_run_stays_whole_if_the_new_inputs_cannot_be_copied(case, tmp_path, monkeypatch):
    stochplan.plan(case, tmp_path / "run")
    before = contents(tmp_path / "run")

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(shutil, "copyfile", full)
    with pytest.raises(InputError, match="No space left"):
        stochplan.plan(feeder_case(tmp_path / "other", load_kw=500), tmp_path / "run", overwrite=True)
    assert contents(tmp_path / "run") == before


def test_without_a_checkpoint_resume_still_knows_other_inputs(case, tmp_path):
    stochplan.plan(case, tmp_path / "run")
    (tmp_path / "run" / "checkpoint.npz").unlink()
    with pytest.raises(InputError, match=r"these differ: load\.scale"):
        stochplan.plan(case, tmp_path / "run", resume=True, overrides={"load.scale": 2})
    assert pd.read_csv(tmp_path / "run" / "plan.csv")["quantity"].tolist() == [3]


@pytest.mark.parametrize("flag", ["overwrite", "resume"])
def test_a_list_that_outlives_its_run_gives_no_right_to_its_names(case, tmp_path, flag):
    out = tmp_path / "run"
    stochplan.plan(case, out)
    for path in out.glob("[!.]*"):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    (out / "report.html").write_text("mine")
    with pytest.raises(InputError):
        stochplan.plan(case, out, **{flag: True})
    assert (out / "report.html").read_text() == "mine"


def test_a_sweep_leaves_the_users_error_file(case, tmp_path):
    (mine := tmp_path / "sweep" / "load.scale=1" / "error.txt").parent.mkdir(parents=True)
    mine.write_text("mine")
    run_command("sweep", case, "--vary", "load.scale=1", "--out", tmp_path / "sweep")
    assert mine.read_text() == "mine"
    assert pd.read_csv(tmp_path / "sweep" / "sweep.csv")["status"].tolist() == ["solved"]


def test_resuming_writes_an_empty_file_again(case, tmp_path):
    before = stochplan.plan(case, tmp_path / "run").folder.joinpath("plan.csv").read_text()
    (tmp_path / "run" / "plan.csv").write_text("")
    stochplan.plan(case, tmp_path / "run", resume=True)
    assert (tmp_path / "run" / "plan.csv").read_text() == before
