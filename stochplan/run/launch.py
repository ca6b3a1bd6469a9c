"""Running a job on MPI ranks: those that we were given, or ones that we start."""

import contextlib
import os
import pickle
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import threading
import time
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

from stochplan.run.logs import style_for_ranks
from stochplan.solve.stop import Stop
from stochplan.solve.team import Team

SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
MAX_RANKS = 4096


class RanksFailed(RuntimeError):
    """The ranks ended without a result."""


@dataclass(frozen=True)
class Job:
    """`function`, named as `module:name`, is called on rank 0 with a `Team` and the arguments."""

    function: str
    arguments: dict[str, Any]
    time_limit_s: float | None = None
    started: float = field(default_factory=time.time)


def given_ranks() -> int:
    """How many processes mpiexec or srun says that it started."""
    return next((int(os.environ[name]) for name in SIZE_VARIABLES if os.environ.get(name, "").isdecimal()), 1)


def is_first_rank() -> bool:
    """Known without starting MPI."""
    return given_ranks() == 1 or next((os.environ[name] for name in RANK_VARIABLES if name in os.environ), "0") == "0"


def run_job(job: Job, ranks: int | None) -> Any:
    if (ranks is not None and not 1 <= ranks <= MAX_RANKS) or (
        job.time_limit_s is not None and not job.time_limit_s > 0
    ):
        raise _bad_input(f"--ranks should be from 1 to {MAX_RANKS}, and --time-limit above 0.")
    if given_ranks() > 1 and ranks not in (None, given_ranks()):
        raise _bad_input(
            f"--ranks {ranks}: the launcher started {given_ranks()} ranks. Leave --ranks out under mpiexec or srun."
        )
    outcome = _start_ranks(job, ranks) if ranks and ranks > 1 and given_ranks() == 1 else take_part(job)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def take_part(job: Job, stop: Stop | None = None) -> Any:
    """Be one of the ranks. Each gets the job's result, or the error that the user can mend."""
    stop = stop or stop_for(job)
    with stop.on_signals():
        from mpi4py import MPI
        from threadpoolctl import threadpool_limits

        from stochplan.errors import InputError

        team = Team(MPI.COMM_WORLD, stop)
        if team.size == 1 and given_ranks() > 1:
            return InputError(
                f"{given_ranks()} tasks were started, but MPI sees each as rank 0 of 1, so they would all do the same "
                "work. With srun, add --mpi=pmi2 (the bundled MPICH) or --mpi=pmix (Open MPI). With mpiexec, use "
                "the one that belongs to the MPI library which mpi4py loads."
            )
        module, _, name = job.function.partition(":")
        try:
            function = getattr(import_module(module), name)
            with threadpool_limits(1):
                if team.rank:
                    _warm_up(team)
                    return team.serve()
                outcome = function(team, **job.arguments)
        except InputError as error:
            outcome = error
        except BaseException:
            if team.size > 1:
                team.abort()
            raise
        team.dismiss(outcome)
        return outcome


def stop_for(job: Job) -> Stop:
    return Stop(job.time_limit_s, time.monotonic() - (time.time() - job.started))


def leave(code: int) -> None:
    """Exit, also while a solve that was given up still runs in its thread."""
    if not any(thread.name == "highs" for thread in threading.enumerate()):
        sys.exit(code)
    sys.stdout.flush()
    sys.stderr.flush()
    if "mpi4py.MPI" in sys.modules:
        sys.modules["mpi4py.MPI"].Finalize()
    os._exit(code)


def _warm_up(team: Team) -> None:
    """Use the wait for rank 0's input on imports that take seconds."""
    if team.rank == team.size - 1:
        import_module("sklearn.cluster")
    import_module("stochplan.solve.sppy")


def _bad_input(message: str) -> Exception:
    from stochplan.errors import InputError

    return InputError(message)


def _mpiexec() -> str:
    if chosen := os.environ.get("STOCHPLAN_MPIEXEC"):
        found = shutil.which(chosen)
    else:
        folders = [sysconfig.get_path("scripts"), sysconfig.get_path("scripts", sysconfig.get_preferred_scheme("user"))]
        found = shutil.which("mpiexec", path=os.pathsep.join(folders)) or shutil.which("mpiexec")
    if not found:
        raise _bad_input("--ranks: there is no mpiexec. Run `pip install mpich`, or set STOCHPLAN_MPIEXEC to your own.")
    return found


def _start_ranks(job: Job, ranks: int) -> Any:
    """Start mpiexec. Its stdin reaches rank 0: a line there asks for a stop, and its end says that we died."""
    stop = Stop()
    with tempfile.TemporaryDirectory(prefix="stochplan-") as folder, stop.on_signals():
        message = Path(folder) / "job"
        message.write_bytes(pickle.dumps(job))
        environment = dict.fromkeys(THREAD_VARIABLES, "1") | dict(os.environ) | style_for_ranks()
        command = [_mpiexec(), "-n", str(ranks), sys.executable, "-P", "-m", "stochplan.run.rank", str(message)]
        with subprocess.Popen(
            command, env=environment, stdin=subprocess.PIPE, stdout=2, bufsize=0, start_new_session=True
        ) as process:
            assert process.stdin
            has_asked = False
            while process.poll() is None:
                if stop.reason and not has_asked:
                    has_asked = True
                    with contextlib.suppress(BrokenPipeError):
                        process.stdin.write(f"{stop.reason}\n".encode())
                time.sleep(0.02)
        answer = message.with_name("outcome")
        if not answer.exists():
            raise RanksFailed(
                f"The ranks ended with code {process.returncode}. --resume continues from the last checkpoint."
            )
        return pickle.loads(answer.read_bytes())
