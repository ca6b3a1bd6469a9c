"""Starting where the launcher misbehaves, or where there is no MPI."""

import json
import os
import signal
import subprocess
import sys

import psutil
import pytest
from cases import COMMAND, feeder_case, random_case, wait_for

import stochplan
from stochplan.parallel import launcher
from stochplan.parallel.environment import given_ranks, local_environment


def fake_mpiexec(folder, monkeypatch, then):
    """It ignores SIGTERM, and starts a child that does too. Both note their process ids."""
    path = folder / "mpiexec"
    path.write_text(f"#!/bin/bash\ntrap '' TERM\nsleep 600 &\necho $$ $! >{folder}/id\nmv {folder}/id{{,s}}\n{then}\n")
    path.chmod(0o755)
    monkeypatch.setenv("STOCHPLAN_MPIEXEC", str(path))
    monkeypatch.setattr(launcher, "TERMINATE_SECONDS", 0.1)


def has_ended(folder):
    def is_gone(process):
        try:
            return psutil.Process(process).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(is_gone(int(each)) for each in (folder / "ids").read_text().split())


@pytest.mark.parametrize(("then", "patience_s"), [("exit 1", 60), ("wait", 1)])
def test_a_launcher_that_starts_no_ranks_is_ended_and_named(tmp_path, monkeypatch, then, patience_s):
    fake_mpiexec(tmp_path, monkeypatch, then)
    monkeypatch.setattr(launcher, "JOIN_SECONDS", patience_s)
    monkeypatch.setattr(launcher, "JOIN_SECONDS_PER_RANK", 0)
    with pytest.raises(stochplan.InputError, match="mpiexec did not get the ranks started"):
        stochplan.plan("example:urban-toy", ranks=2)
    wait_for(lambda: has_ended(tmp_path))


def test_ranks_that_do_not_answer_a_signal_are_ended(tmp_path, monkeypatch):
    fake_mpiexec(tmp_path, monkeypatch, f'touch "${{@: -1}}/{launcher.JOINED_FILE}"; kill -TERM $PPID; wait')
    monkeypatch.setattr(launcher, "SAVE_SECONDS_AFTER_SIGNAL", 0.1)
    with pytest.raises(launcher.RanksStopped, match="Stopped by SIGTERM"):
        stochplan.plan("example:urban-toy", ranks=2)
    wait_for(lambda: has_ended(tmp_path))


def test_sigterm_ends_a_sweep_whose_launcher_hangs(tmp_path, monkeypatch):
    fake_mpiexec(tmp_path, monkeypatch, "wait")
    script = "from stochplan.parallel import launcher as l; l.JOIN_SECONDS_AFTER_SIGNAL = l.TERMINATE_SECONDS = 0.1; "
    arguments = ["sweep", "example:urban-toy", "--vary", "seed=1,2", "--out", tmp_path / "run", "--ranks", "2"]
    command = [sys.executable, "-c", script + "import stochplan.__main__", *arguments]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        wait_for((tmp_path / "ids").exists)
        process.send_signal(signal.SIGTERM)
        said = process.communicate(timeout=60)[1]
    assert process.returncode == 3
    assert "Stopped by SIGTERM" in said
    assert "Traceback" not in said
    assert "point 2" not in said
    wait_for(lambda: has_ended(tmp_path))


def test_the_launcher_sees_no_allocation(monkeypatch):
    for name in ("SLURM_JOBID", "SLURM_NODELIST", "PBS_NODEFILE", "PMI_FD", "HYDRA_BOOTSTRAP", "MY_SETTING"):
        monkeypatch.setenv(name, "set here")
    assert [name for name, value in local_environment().items() if value == "set here"] == ["MY_SETTING"]


@pytest.mark.parametrize(
    ("more", "ranks"),
    [
        ({}, 1),
        ({"SLURM_PTY_PORT": "1", "PMI_SIZE": "4", "PMI_RANK": "0"}, 1),
        ({"SLURM_PTY_PORT": "1", "PMI_SIZE": "2", "PMI_RANK": "0", "MPI_LOCALNRANKS": "2"}, 2),
        ({"SLURM_PTY_PORT": "1", "SLURM_TASK_PID": "ours"}, 4),
        ({"SLURM_PROCID": "1"}, 4),
    ],
    ids=["typed in a shell", "in a shell with PMI", "under mpiexec there", "under srun there", "another task"],
)
def test_only_tasks_that_run_the_command_count_as_ranks(monkeypatch, more, ranks):
    for name, value in ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"} | more).items():
        monkeypatch.setenv(name, value.replace("ours", str(os.getpid())))
    assert given_ranks() == ranks


@pytest.fixture
def without_mpi(tmp_path):
    environment = {name: value for name, value in os.environ.items() if name != "MPI4PY_MPIABI"}
    return environment | {"MPI4PY_LIBMPI": str(tmp_path / "absent" / "libmpi.so")}


def test_one_rank_needs_no_mpi_library(tmp_path, without_mpi):
    script = """
import json, sys, stochplan
options = {"scenarios": 4, "overrides": {"ac.check": False}}
results = [stochplan.plan(sys.argv[1], method=method, **options) for method in ("ph", "benders", "ef")]
assert "hedging" in set(results[0].tables["convergence"]["phase"])
print(json.dumps([each.summary for each in results]))
"""
    command = [sys.executable, "-c", script, random_case(tmp_path, periods=1)]
    ended = subprocess.run(command, env=without_mpi, capture_output=True, text=True, timeout=120)
    assert ended.returncode == 0, ended.stderr
    results = json.loads(ended.stdout)
    assert [(each["status"], each["provenance"]["mpi"]) for each in results] == [("solved", "none")] * 3
    assert max(each["lower_bound"] for each in results) <= min(each["cost"] for each in results) * (1 + 1e-9)


def test_several_ranks_without_an_mpi_library_get_the_cure(tmp_path, without_mpi):
    command = [*COMMAND, "plan", feeder_case(tmp_path), "--out", tmp_path / "run", "--ranks", "2"]
    ended = subprocess.run(command, env=without_mpi, capture_output=True, text=True, timeout=120)
    assert ended.returncode == 2
    assert ended.stderr.count("pip install mpich") == 1
    assert "Traceback" not in ended.stderr
