"""Runs over MPI."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import COMMAND, mpiexec, plan_rows, plan_without_ac, random_case, run_command

import stochplan
from stochplan.case.settings import parse_settings
from stochplan.solve.recourse.chains import rank_of


def on_ranks(ranks, script, *arguments, **options):
    command = [mpiexec(), "-n", str(ranks), sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **options)


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return random_case(tmp_path_factory.mktemp("case"), 5, hours=48)


@pytest.fixture(scope="module")
def alone(case):
    return plan_without_ac(case, scenarios=5)


@pytest.mark.parametrize("ranks", [1, 2, 3, pytest.param(7, marks=pytest.mark.system)])
def test_hedging_and_the_extensive_form_lie_within_each_others_bounds(case, alone, ranks):
    hedged = alone if ranks == 1 else plan_without_ac(case, scenarios=5, ranks=ranks)
    whole = plan_without_ac(case, scenarios=5, method="ef")
    assert hedged.tables["scenarios"]["probability"].nunique() > 1
    assert (hedged.status, hedged.summary["ranks"]) == ("solved", ranks)
    assert "hedging" in set(hedged.tables["convergence"]["phase"])
    assert hedged.lower_bound <= whole.cost * (1 + 1e-9)
    assert whole.lower_bound <= hedged.cost * (1 + 1e-9)
    assert hedged.tables["scenario_hours"].equals(alone.tables["scenario_hours"])
    assert hedged.plan.equals(alone.plan)
    assert hedged.lower_bound == pytest.approx(alone.lower_bound, rel=1e-9)


def test_hedging_alone_reaches_consensus_on_a_known_optimum():
    """Bundles that each want another point agree on the weighted mean, with multipliers that cancel."""
    from mpi4py import MPI

    from stochplan.solve.backends.sppy import start_hedging

    wanted, probability, rho = np.array([[1.0, 0.0], [4.0, 2.0], [9.0, 7.0]]), np.array([0.5, 0.3, 0.2]), np.ones(2)

    class Quadratic:
        def __init__(self, bundle):
            self.wanted = wanted[bundle]

        def solve(self, multipliers, consensus, rho):
            return self.wanted if consensus is None else (self.wanted - multipliers + consensus) / 2

    hedging = start_hedging(MPI.COMM_SELF, Quadratic, np.zeros((3, 1), int), np.tile([[0, 1]], (3, 1, 1)), probability)
    hedging.set_rho(rho)
    for _ in range(40):
        solved = hedging.step()
    consensus = solved[0][2]
    assert consensus == pytest.approx(probability @ wanted, abs=1e-5)
    assert np.array([solved[at][0] for at in range(3)]) == pytest.approx(np.tile(consensus, (3, 1)), abs=1e-5)
    assert np.array([solved[at][1] for at in range(3)]) == pytest.approx(wanted - consensus, abs=1e-4)


def test_no_bundle_is_lost_in_the_split_over_ranks():
    from stochplan.solve.backends.sppy import Hedging

    names, held = [f"subproblem{at}" for at in range(1000)], []
    for rank in range(19):
        hedging = object.__new__(Hedging)
        hedging.all_scenario_names, hedging.n_proc, hedging.cylinder_rank = names, 19, rank
        hedging._nodes = [["ROOT"]] * len(names)
        hedging._calculate_scenario_ranks()
        held += hedging.local_scenario_names
    assert sorted(held) == sorted(names)


@pytest.mark.system
@pytest.mark.parametrize("failing_rank", [0, 1])
def test_a_rank_that_fails_ends_the_whole_job(case, tmp_path, failing_rank):
    script = f"""
import os, sys, stochplan
from stochplan.solve.recourse.solver import RecourseSolver
if os.environ["PMI_RANK"] == "{failing_rank}":
    RecourseSolver.solve = lambda *_: 1 / 0
stochplan.plan(sys.argv[1], sys.argv[2], scenarios="all")
"""
    ended = on_ranks(2, script, case, tmp_path)
    assert ended.returncode != 0
    assert f"rank {failing_rank} failed" in ended.stderr
    assert "ZeroDivisionError" in ended.stderr


@pytest.mark.system
def test_under_mpiexec_one_rank_speaks_and_no_stray_files_appear(case, tmp_path):
    command = [mpiexec(), "-n", "2", *COMMAND, "plan", str(case), "--out", "run", "--scenarios", "all", "--json"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert json.loads(ended.stdout)["ranks"] == 2
    lines = ended.stderr.splitlines()
    assert len(set(lines)) == len(lines)
    assert all(line[:2] == "20" and line[10] == "T" and "\x1b" not in line for line in lines)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_bad_input_on_started_ranks_is_said_once(case, tmp_path):
    ended = run_command("plan", case, "--out", tmp_path, "--ranks", 2, "--set", "pv.sites=['nowhere']")
    assert ended.returncode == 2
    assert ended.stderr.count("has no bus 'nowhere'") == 1
    assert "Traceback" not in ended.stderr


def test_tasks_that_mpi_does_not_join_are_refused(case, monkeypatch):
    from mpi4py import MPI

    assert MPI.COMM_WORLD.Get_size() == 1
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    with pytest.raises(stochplan.InputError, match="--mpi=pmi2"):
        stochplan.plan(case)


@pytest.mark.system
@pytest.mark.skipif(not shutil.which("mpiexec.openmpi"), reason="Open MPI is not installed")
def test_the_sites_own_mpi(case, alone, tmp_path):
    environment = os.environ | {"STOCHPLAN_MPIEXEC": "mpiexec.openmpi", "MPI4PY_MPIABI": "openmpi"}
    environment |= {"OMPI_MCA_rmaps_base_oversubscribe": "1", "OMPI_MCA_btl": "self,vader"}
    environment |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    arguments = ["plan", case, "--out", tmp_path, "--scenarios", 5, "--ranks", 2, "--json", "--set", "ac.check=false"]
    result = json.loads(run_command(*arguments, env=environment).stdout)
    assert "Open MPI" in result["provenance"]["mpi"]
    assert (result["ranks"], result["cost"]) == (2, pytest.approx(alone.cost))


@pytest.mark.system
def test_mpi_sppys_own_driver_loads_a_case(case, alone, tmp_path):
    command = [sys.executable, "-m", "mpisppy.generic_cylinders", "--module-name", "stochplan.cylinders", "--EF"]
    command += [
        "--case",
        str(case),
        "--num-scens",
        "5",
        "--EF-solver-name",
        "appsi_highs",
        "--solution-base-name",
        "ef",
    ]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    cost = float(ended.stdout.split("EF objective:")[1].split()[0])
    assert alone.lower_bound * (1 - 1e-9) <= cost <= alone.cost * (1 + 1e-4)
    assert stochplan.evaluate(case, tmp_path / "ef.plan.csv").cost >= cost


@pytest.mark.system
def test_the_manuals_hub_and_spokes_bracket_the_optimum(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "algorithms.md").read_text(encoding="utf-8")
    words = shlex.split(re.search(r"^mpiexec [^`]*generic_cylinders[^`]*", page, re.MULTILINE)[0].replace("\\\n", ""))
    command = [{"mpiexec": mpiexec(), "python": sys.executable}.get(word, word) for word in words]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert ended.returncode == 0, ended.stderr
    bound, cost = map(float, re.findall(r"([\d.]+) +([\d.]+) +[\d.]+%", ended.stdout)[-1])
    case, count, settings = (words[words.index(name) + 1] for name in ("--case", "--num-scens", "--case-settings"))
    overrides = parse_settings(settings.split(";"))
    optimum = plan_without_ac(case, overrides, method="ef", scenarios=count).cost
    assert bound * (1 - 1e-6) <= optimum <= cost * (1 + 1e-6) <= 1.0101 * bound
    assert stochplan.evaluate(case, tmp_path / "best.plan.csv", overrides=overrides).status == "evaluated"


def test_the_ac_check_finds_the_same_on_any_number_of_ranks(tmp_path):
    """The hours come in three batches. Without corrections, the lossless model breaks limits in AC."""
    case = random_case(tmp_path, 3, hours=2400, periods=1)
    overrides = {"grid.power_flow": "lindistflow", "load.scale": 4, "ac.rounds": 0, "ac.voltage_tolerance_pu": 0}
    plan = plan_rows((1, "charger", "b4", "fast", 4), (1, "protection", "b0-b1", "fuse 200 A", 1))
    one, two = (stochplan.evaluate(case, plan, overrides=overrides, ranks=ranks) for ranks in (1, 2))
    assert one.summary["ac"] == two.summary["ac"]
    assert one.tables["ac_violations"]["time"].nunique() > 100
    for name in ("ac_violations", "bus_voltages", "branch_loading", "dispatch"):
        assert one.tables[name].equals(two.tables[name])


@pytest.mark.parametrize("ranks", [2, 3])
def test_shared_jobs_come_back_in_order_and_an_error_in_one_is_raised_on_the_first_rank(ranks):
    script = """
import os
from functools import partial
from stochplan.parallel.stop import Stop
from stochplan.parallel.workers import Workers, world
workers = Workers(world(), Stop(None))
if workers.rank:
    workers.serve()
else:
    print(workers.run_all([partial(pow, number, 2) for number in range(5)]))
    print(len(set(workers.run_all([os.getpid] * 5))))
    try:
        workers.run_all([partial(int, "1"), partial(int, "x")])
    except ValueError as error:
        print(error)
    workers.dismiss()
"""
    squares, processes, error = on_ranks(ranks, script, check=True).stdout.splitlines()
    assert (squares, int(processes)) == ("[0, 1, 4, 9, 16]", ranks)
    assert "'x'" in error


def test_a_run_leaves_all_of_scipy_to_its_caller(case):
    script = """
import sys, stochplan
stochplan.plan(sys.argv[1], scenarios="all", overrides={"ac.check": False, "time.hours": 2})
from pyomo.common.dependencies import scipy
print(scipy.stats.norm.cdf(0), scipy.integrate.trapezoid([1, 3]))
"""
    assert subprocess.check_output([sys.executable, "-c", script, case], text=True).split()[-2:] == ["0.5", "2.0"]


@pytest.mark.parametrize("ranks", [1, 2, 4])
def test_the_ranks_get_equal_work_if_each_halving_makes_the_later_chains_harder(ranks):
    work = np.bincount([rank_of(place, ranks) for place in range(64)], [(1 + at.bit_count()) ** 2 for at in range(64)])
    assert work.tolist() == [work.sum() / ranks] * ranks
