"""What the environment says about the launcher and the scheduler around this process. None of it starts MPI."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Open MPI's and MPICH's mpiexec set one of these, and srun neither.
MPIEXEC_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS")
# By these an MPI finds the nodes and the tasks of Slurm, PBS, LSF, Grid Engine, LoadLeveler and Cobalt.
SCHEDULER_PREFIXES = (
    *("SLURM_", "PMI_", "PMIX_", "PBS_", "LSB_", "PE_HOSTFILE", "LOADL_", "COBALT_"),
    *("HYDRA_BOOTSTRAP", "HYDRA_LAUNCHER", "HYDRA_HOST_FILE", "I_MPI_HYDRA_BOOTSTRAP", "I_MPI_PMI_LIBRARY"),
)


def given_ranks() -> int:
    """How many processes mpiexec or srun says that it started for this command."""
    if in_interactive_step():
        return 1
    return next((int(os.environ[name]) for name in SIZE_VARIABLES if os.environ.get(name, "").isdecimal()), 1)


def is_first_rank() -> bool:
    return given_ranks() == 1 or next((os.environ[name] for name in RANK_VARIABLES if name in os.environ), "0") == "0"


def in_interactive_step() -> bool:
    """Whether the command was typed in the shell of `srun -n4 --pty bash`, where no other task runs it."""
    task = os.environ.get("SLURM_TASK_PID", "")
    if os.environ.get("SLURM_PROCID") != "0" or task == str(os.getpid()) or _has_any(*MPIEXEC_VARIABLES):
        return False
    try:
        # An srun typed in that shell inherits its SLURM_PTY_ variables, but its tasks have no terminal.
        return str(Path(f"/proc/{int(task)}/fd/0").readlink()).startswith("/dev/pts/")
    except (OSError, ValueError):
        return _has_any("SLURM_PTY_PORT") or not _has_any("PMI_RANK", "PMIX_RANK")


@contextmanager
def outside_a_shells_step() -> Iterator[None]:
    """Hide an interactive step while MPI starts, or it would wait for the step's other tasks."""
    hidden = {name: os.environ.pop(name) for name in _scheduler_variables()} if in_interactive_step() else {}
    try:
        yield
    finally:
        os.environ.update(hidden)


def local_environment() -> dict[str, str]:
    """For an mpiexec that is to stay on this machine. One that sees an allocation goes through srun."""
    hidden = _scheduler_variables()
    kept = {name: value for name, value in os.environ.items() if name not in hidden}
    return dict.fromkeys(THREAD_VARIABLES, "1") | kept | {"HYDRA_LAUNCHER": "fork"}


def _scheduler_variables() -> list[str]:
    settings = ("SLURM_CONF", "PMIX_MCA_")  # the site's own, which name no allocation
    return [name for name in os.environ if name.startswith(SCHEDULER_PREFIXES) and not name.startswith(settings)]


def _has_any(*names: str) -> bool:
    return any(name in os.environ for name in names)
