"""A result says what made it, depends on nothing else, and claims no more than its data."""

import gc
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import highspy
import numpy as np
import pandas as pd
import pytest
from cases import feeder_case, optimum, plan_rows, plan_without_ac, random_case, run_command
from scipy import stats

import stochplan
from stochplan.identity import VERSION, code_hash
from stochplan.jobs.rerun import changed_results
from stochplan.parallel.workers import Workers
from stochplan.store.provenance import file_hash

ROOT = Path(__file__).parents[2]
PV = {"sites": ["b1"], "unit_kw": 100, "max_kw": 300, "cost_per_kw": 100, "profile": 0.5}
FUTURES = {"economics.adaptive": True, "growth": {"branching": [3, 1], "ev_ceiling": [1.2, 2.5]}}


def test_a_run_names_its_code_its_processor_and_every_package(tmp_path):
    origin = stochplan.plan(feeder_case(tmp_path)).summary["provenance"]
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"] == VERSION
    assert run_command("--version").stdout == f"stochplan {VERSION} (code {origin['code_hash']})\n"
    assert origin["versions"]["stochplan"] == VERSION and origin["processor"]
    assert all(origin["versions"][name] == version(name) for name in ("numpy", "jinja2", "python-dateutil", "pytest"))


def test_any_change_of_the_code_changes_its_hash(tmp_path):
    for package in ("stochplan", "scenario_gen"):
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))

    def hash_of_copy():
        script = "from stochplan.identity import code_hash; print(code_hash())"
        return subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True).strip()

    assert hash_of_copy() == code_hash()
    with (tmp_path / "scenario_gen" / "power.py").open("a") as source:
        source.write("\n")
    assert hash_of_copy() != code_hash()


def test_rerun_has_a_code_for_another_result_and_tells_futures_apart(tmp_path):
    before = stochplan.plan(feeder_case(tmp_path, pv=PV), tmp_path / "run")
    stored = tmp_path / "run" / "case.resolved.toml"
    stored.write_text(stored.read_text().replace("max_kw = 300", "max_kw = 200"))
    ended = run_command("rerun", tmp_path / "run")
    assert ended.returncode == 5 and "in period 1 was 3 and is 2" in ended.stdout
    low, high = (replace(before, tables={"plan": before.plan.assign(future=name)}) for name in ("low", "high"))
    assert "pv 100 kW at b1 in period 1 of the future low was 3 and is 0" in changed_results(low, high)


def test_a_sweep_is_not_collected_from_different_cases(tmp_path):
    sweep = ["sweep", feeder_case(tmp_path, pv=PV), "--vary", "load.scale=1,1.2", "--out", tmp_path / "sweep"]
    run_command(*sweep, "--index", 0)
    run_command(*sweep, "--index", 1, "--set", "pv.cost_per_kw=50")
    ended = run_command(*sweep, "--collect")
    assert ended.returncode == 2 and "these differ: pv.cost_per_kw." in ended.stderr
    assert not (tmp_path / "sweep" / "sweep.csv").exists()
    run_command(*sweep, "--index", 0, "--set", "pv.cost_per_kw=50", "--overwrite")
    assert run_command(*sweep, "--collect").returncode == 0


@pytest.mark.parametrize("draws", [3, 9])
def test_three_years_are_three_observations(tmp_path, draws):
    factors = {2021: 0.2, 2022: 0.5, 2023: 0.9}
    for year, factor in factors.items():
        pd.DataFrame({"time": [f"{year}-01-01 00:00"], "load": factor}).to_csv(tmp_path / f"{year}.csv", index=False)
    plan_rows().to_csv(tmp_path / "plan.csv", index=False)
    arguments = ["--plan", "plan.csv", "--out", "study", "--vary", "load.profile=2021.csv,2022.csv,2023.csv", "--json"]
    study = json.loads(
        run_command("validate", feeder_case(tmp_path), *arguments, "--draws", draws, cwd=tmp_path).stdout
    )
    costs = 876_000 * np.array(list(factors.values()))
    expected = stats.t.interval(0.95, 2, costs.mean(), stats.sem(costs))
    assert (study["observations"], tuple(study["cost_interval"].values())) == (3, pytest.approx(expected))
    assert pd.read_csv(tmp_path / "study" / "draws.csv")["load.profile"][:3].tolist() == [f"{y}.csv" for y in factors]
    hashes = json.loads((tmp_path / "study" / "validation.json").read_text())["provenance"]["input_hashes"]
    assert all(hashes[f"inputs/{year}.csv"] == file_hash(tmp_path / f"{year}.csv") for year in factors)


def test_draws_that_are_all_the_same_give_no_interval(tmp_path):
    plan_rows().to_csv(tmp_path / "plan.csv", index=False)
    arguments = ["--plan", "plan.csv", "--out", "study", "--draws", 3, "--json"]
    study = json.loads(run_command("validate", feeder_case(tmp_path), *arguments, cwd=tmp_path).stdout)
    assert (study["observations"], study["cost_interval"]) == (1, {"lower": None, "upper": None})


def test_an_adaptive_plan_does_not_depend_on_a_limit_that_is_not_reached(tmp_path, monkeypatch):
    case = random_case(tmp_path, 2, hours=12)
    unlimited = plan_without_ac(case, FUTURES)
    monkeypatch.setattr("stochplan.parallel.stop.Stop.seconds_left", 30.0)  # always near, and never there
    monkeypatch.setattr("stochplan.parallel.stop.Stop.has_less_than", lambda *_: True)
    monkeypatch.setattr("stochplan.solve.search.MOST_GRACE_S", 0.0)
    limited = plan_without_ac(case, FUTURES, time_limit_s=30)
    assert limited.plan.equals(unlimited.plan) and limited.lower_bound == unlimited.lower_bound


def test_the_caller_may_use_highs_with_its_own_threads(tmp_path):
    def solve_own():
        solver = highspy.Highs()
        solver.silent()
        solver.setOptionValue("threads", 2)
        solver.maximize(solver.addVariable(0, 3))
        return solver.getObjectiveValue()

    highspy.Highs.resetGlobalScheduler(True)
    try:
        assert solve_own() == 3
        assert stochplan.plan(feeder_case(tmp_path)).cost == pytest.approx(876_000)
        assert solve_own() == 3
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def test_a_plan_frees_its_communicators_and_its_scenario_sets(tmp_path, monkeypatch):
    from mpi4py import MPI

    def free_communicators():
        taken = []
        try:
            while len(taken) < 3000:
                taken.append(MPI.COMM_WORLD.Dup())
        except MPI.Exception:
            pass
        return len([comm.Free() for comm in taken])

    held, each = [], Workers.each

    def counting(workers, task, *arguments, **options):
        if task.__name__ == "hold_scenarios":
            held.append(sum(key.startswith("scenarios") for key in workers.memory))
        answers = each(workers, task, *arguments, **options)
        gc.collect(1)
        return answers

    case, before = random_case(tmp_path, 2, hours=12), free_communicators()
    plan_without_ac(case, FUTURES)
    assert free_communicators() == before < 3000
    monkeypatch.setattr(Workers, "each", counting)
    monkeypatch.setattr("stochplan.assess.scenarios.STARTING_COUNT", 3)
    plan_without_ac(random_case(tmp_path, 1, hours=96), gap=1e-4)
    assert max(held) < len(held) - 1


@pytest.mark.parametrize(("solver", "program"), [("cbc", "cbc"), ("glpk", "glpsol")])
@pytest.mark.parametrize("ending", ["solved", "overrun", "stopped"])
def test_other_solvers_give_what_is_known_when_the_time_ends(tmp_path, monkeypatch, solver, program, ending):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    case = random_case(tmp_path, 6, hours=24 if ending == "stopped" else 4)
    best = optimum(case)
    if ending != "solved":  # the program is stopped after a node or never ends, whatever the machine's speed
        one_node = {"cbc": '-maxNodes 0 -heuristicsOnOff off -cuts off "$@"', "glpk": '"$@" --mipgap 0.9'}[solver]
        action = "exec sleep 60" if ending == "overrun" else f"exec {shutil.which(program)} {one_node}"
        script = f'#!/bin/sh\ncase "$*" in *.lp*) {action};; *) exec {shutil.which(program)} "$@";; esac\n'
        (tmp_path / program).write_text(script)
        (tmp_path / program).chmod(0o755)
    limit_s = 4 if ending == "overrun" else 100
    arguments = ["--solver", solver, "--scenarios", "all", "--gap", 1e-6, "--time-limit", limit_s, "--json"]
    environment = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    ended = run_command("plan", case, "--out", tmp_path / "run", "--set", "ac.check=false", *arguments, env=environment)
    result = json.loads(ended.stdout)
    assert result["status"] == ("solved" if ending == "solved" else "stopped"), ended.stderr
    assert result["cost"] >= best * (1 - 1e-6)
    if ending != "overrun":
        assert result["lower_bound"] <= best * (1 + 1e-6)
        assert result["lower_bound"] > 0.5 * best or (solver, ending) == ("glpk", "stopped")


@pytest.mark.system
@pytest.mark.skipif(not shutil.which("mpiexec.openmpi"), reason="Open MPI is not installed")
@pytest.mark.parametrize("kind", [{}, {"MPI4PY_MPIABI": "openmpi"}], ids=str)
def test_the_sites_mpi_is_found_by_its_path(tmp_path, kind):
    listed = subprocess.check_output(["/sbin/ldconfig", "-p"], text=True)
    library = shutil.copy(re.search(r"libmpi\.so\.40 .*=> (\S+)", listed)[1], tmp_path / "libmpi.so.40")
    environment = os.environ | kind | {"MPI4PY_LIBMPI": str(library), "OMPI_MCA_btl": "self"}
    script = "from stochplan.parallel.workers import world; world(); print(open('/proc/self/maps').read())"
    assert str(library) in subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)


def test_a_key_of_any_depth_is_refused(tmp_path):
    (tmp_path / "case.toml").write_text(f"format = 1\n{'.'.join('a' * 3000)} = 1\n")
    for arguments in ([tmp_path / "case.toml"], ["example:urban-toy", "--set", f"{'.'.join('a' * 3000)}=1"]):
        ended = run_command("check", *arguments)
        assert ended.returncode == 2 and "nested" in ended.stderr and "Traceback" not in ended.stderr
