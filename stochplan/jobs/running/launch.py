"""Running a job on MPI ranks: those that we were given, or ones that we start."""

import ctypes
import gc
import os
import platform
import sys
import threading
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from importlib import import_module
from types import ModuleType
from typing import Any

from stochplan.parallel.environment import given_ranks, outside_a_shells_step
from stochplan.parallel.launcher import bad_input, run_on_new_ranks
from stochplan.parallel.stop import Stop
from stochplan.parallel.workers import NO_MPI_CURE, Workers, world

MAX_RANKS = 4096
ALLOCATIONS_PER_COLLECTION = 50_000
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
LARGEST_TEMPORARY_BYTES, SPARE_HEAP_BYTES = 16_000_000, 64_000_000


@dataclass(frozen=True)
class Job:
    """`function`, named as `module:name`, is called on rank 0 with a `Workers` and the arguments."""

    function: str
    arguments: dict[str, Any]
    time_limit_s: float | None = None
    started: float = field(default_factory=time.time)


def run_job(job: Job, ranks: int | None) -> Any:
    if (ranks is not None and not 1 <= ranks <= MAX_RANKS) or (
        job.time_limit_s is not None and not job.time_limit_s > 0
    ):
        raise bad_input(f"--ranks should be from 1 to {MAX_RANKS}, and --time-limit above 0.")
    if given_ranks() > 1 and ranks not in (None, given_ranks()):
        raise bad_input(
            f"--ranks {ranks}: the launcher started {given_ranks()} ranks. Leave --ranks out under mpiexec or srun."
        )
    outcome = run_on_new_ranks(job, ranks) if ranks and ranks > 1 and given_ranks() == 1 else take_part(job)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def on_first_rank(function: Callable[..., None], *arguments: Any) -> None:
    """Call a function in one process only. Under a launcher, all ranks wait for it, and get its `InputError`."""
    if given_ranks() > 1:
        run_job(Job(f"{__name__}:_call", {"function": function, "arguments": arguments}), None)
    else:
        function(*arguments)


def _call(_: Workers, function: Callable[..., None], arguments: tuple[Any, ...]) -> None:
    function(*arguments)


def take_part(
    job: Job,
    stop: Stop | None = None,
    on_joined: Callable[[], None] = lambda: None,
    on_idle: Callable[[], None] = lambda: None,
) -> Any:
    """Be one of the ranks. Each gets the job's result, or the error that the user can mend.

    `on_idle` is called once a rank has nothing to do but wait for rank 0.
    """
    stop = stop or stop_for(job)
    with stop.on_signals():
        with outside_a_shells_step():
            workers = Workers(world(), stop)
        on_joined()
        from threadpoolctl import threadpool_limits

        from stochplan.case.held import errors_naming_keys
        from stochplan.errors import InputError
        from stochplan.solve.backends.highs import own_scheduler

        if workers.comm is None and given_ranks() > 1:
            return InputError(f"{given_ranks()} ranks were started, but mpi4py finds no MPI library. {NO_MPI_CURE}")
        if workers.size == 1 and given_ranks() > 1:
            return InputError(
                f"{given_ranks()} tasks were started, but MPI sees each as rank 0 of 1, so they would all do the same "
                "work. With srun, add --mpi=pmi2 (the bundled MPICH) or --mpi=pmix (Open MPI). With mpiexec, use "
                "the one that belongs to the MPI library which mpi4py loads."
            )
        module, _, name = job.function.partition(":")
        try:
            _import_pyomo_lightly()
            function = getattr(import_module(module), name)
            with threadpool_limits(1), errors_naming_keys(), own_scheduler(), closing(workers):
                if workers.rank:
                    _warm_up(workers)
                    on_idle()
                    return workers.serve()
                outcome = function(workers, **job.arguments)
        except InputError as error:
            outcome = error
        except BaseException:
            if workers.size > 1:
                workers.abort()
            raise
        workers.dismiss(outcome)
        return outcome


def stop_for(job: Job) -> Stop:
    return Stop(job.time_limit_s, time.monotonic() - (time.time() - job.started))


def tune_memory() -> None:
    """For a process of our own."""
    # Imports and models make millions of objects that stay, and Python would look at them often.
    gc.set_threshold(ALLOCATIONS_PER_COLLECTION)
    # glibc would hand NumPy's temporary arrays back to the system, and fault their pages in again each time.
    if platform.libc_ver()[0] == "glibc":
        for parameter, size in ((M_MMAP_THRESHOLD, LARGEST_TEMPORARY_BYTES), (M_TRIM_THRESHOLD, SPARE_HEAP_BYTES)):
            ctypes.CDLL(None).mallopt(parameter, size)


def leave(code: int) -> None:
    """Exit, also while a solve that was given up still runs in its thread."""
    gc.freeze()  # the system frees the memory faster
    if not any(thread.name == "highs" for thread in threading.enumerate()):
        sys.exit(code)
    sys.stdout.flush()
    sys.stderr.flush()
    if mpi := sys.modules.get("mpi4py.MPI"):
        mpi.Finalize()
    os._exit(code)


def _import_pyomo_lightly() -> None:
    """Pyomo spends a second on parts of SciPy that few runs use. SciPy itself loads them when they are first used."""
    unused = [name for name in ("scipy.stats", "scipy.integrate") if name not in sys.modules]
    import_module("scipy")
    sys.modules.update({name: ModuleType(name) for name in unused})
    try:
        import_module("pyomo.core")
    finally:
        for name in unused:
            del sys.modules[name]


def _warm_up(workers: Workers) -> None:
    """Use the wait for rank 0's input on imports that take seconds."""
    if workers.rank == workers.size - 1:
        import_module("sklearn.cluster")
    import_module("stochplan.solve.backends.sppy")
