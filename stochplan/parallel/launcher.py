"""The mpiexec behind `--ranks`: starting it on this machine, watching it, and always ending it."""

import contextlib
import math
import os
import pickle
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
from importlib import import_module
from pathlib import Path
from typing import Any

from stochplan.parallel.environment import local_environment
from stochplan.parallel.stop import Stop
from stochplan.parallel.workers import NO_MPI_CURE
from stochplan.progress.logs import style_for_ranks

# The files through which we and the ranks speak, in a private folder.
JOB_FILE, JOINED_FILE, IDLE_FILE, OUTCOME_FILE = "job", "joined", "idle", "outcome"
JOIN_SECONDS = 60.0
JOIN_SECONDS_PER_RANK = 1.0
JOIN_SECONDS_AFTER_SIGNAL = 5.0
# Rounding a plan, its year, its AC check and its files all have limits of their own, well within this.
SAVE_SECONDS_AFTER_SIGNAL = 75.0
EXIT_SECONDS = 10.0
TERMINATE_SECONDS = 2.0


class RanksFailed(RuntimeError):
    """The ranks ended without a result."""


class RanksStopped(RanksFailed):
    """We ended them, because they did not answer a signal."""


def bad_input(message: str) -> Exception:
    """Imported late, since it brings pandas, for which the ranks should not wait."""
    from stochplan.errors import InputError

    return InputError(message)


def run_on_new_ranks(job: Any, ranks: int) -> Any:
    """The job's outcome. mpiexec's stdin reaches rank 0: a line there asks for a stop, and its end says we died."""
    stop, mpiexec = Stop(), _find_mpiexec()
    with tempfile.TemporaryDirectory(prefix="stochplan-") as name, stop.on_signals():
        folder = Path(name)
        (folder / JOB_FILE).write_bytes(pickle.dumps(job))
        process = subprocess.Popen(
            [mpiexec, "-n", str(ranks), sys.executable, "-P", "-m", "stochplan.jobs.running.rank", name],
            env=local_environment() | style_for_ranks(),
            stdin=subprocess.PIPE,
            stdout=2,
            bufsize=0,
            start_new_session=True,
        )
        try:
            _watch(process, folder, stop, JOIN_SECONDS + JOIN_SECONDS_PER_RANK * ranks)
        finally:
            _end(process)
        if (folder / OUTCOME_FILE).exists():
            return pickle.loads((folder / OUTCOME_FILE).read_bytes())
        resuming = "--resume continues from the last checkpoint."
        if stop.reason:
            raise RanksStopped(f"Stopped by {stop.reason} before the ranks had a result. {resuming}")
        if not (folder / JOINED_FILE).exists():
            raise bad_input(
                f"--ranks {ranks}: {mpiexec} did not get the ranks started. Leave --ranks out to use one, or set "
                "STOCHPLAN_MPIEXEC to the launcher of the MPI library which mpi4py loads."
            )
        raise RanksFailed(f"The ranks ended with code {process.returncode}. {resuming}")


def _find_mpiexec() -> str:
    if chosen := os.environ.get("STOCHPLAN_MPIEXEC"):
        if not (found := shutil.which(chosen)):
            raise bad_input(f"STOCHPLAN_MPIEXEC: there is no program {chosen}. Correct it, or unset it.")
        return found
    folders = [sysconfig.get_path("scripts"), sysconfig.get_path("scripts", sysconfig.get_preferred_scheme("user"))]
    if not (found := shutil.which("mpiexec", path=os.pathsep.join(folders)) or shutil.which("mpiexec")):
        raise bad_input(f"--ranks: there is no mpiexec. {NO_MPI_CURE}")
    return found


def _watch(process: subprocess.Popen[bytes], folder: Path, stop: Stop, join_s: float) -> None:
    """Pass a signal on, and return when mpiexec has ended or is overdue."""
    assert process.stdin
    started, signalled, answered, has_joined = time.monotonic(), math.inf, math.inf, False
    while process.poll() is None:
        has_joined = has_joined or (folder / JOINED_FILE).exists()
        if (folder / IDLE_FILE).exists():
            import_module("stochplan.report.text.summary")  # the outcome needs it, and now a core is free
        now = time.monotonic()
        if stop.reason and math.isinf(signalled):
            signalled = now
            with contextlib.suppress(BrokenPipeError):
                process.stdin.write(f"{stop.reason}\n".encode())
        if math.isinf(answered) and (folder / OUTCOME_FILE).exists():
            answered = now
        if has_joined:
            deadline = min(signalled + SAVE_SECONDS_AFTER_SIGNAL, answered + EXIT_SECONDS)
        else:
            deadline = min(signalled + JOIN_SECONDS_AFTER_SIGNAL, started + join_s)
        if now > deadline:
            return
        time.sleep(0.02)


def _end(process: subprocess.Popen[bytes]) -> None:
    """End mpiexec and what it started. It leads a process group of its own, which holds nothing else."""
    assert process.stdin
    for request in (signal.SIGTERM, signal.SIGKILL):
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, request)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(TERMINATE_SECONDS)
    process.stdin.close()
