"""The MPI ranks. Rank 0 runs the algorithm, and hands tasks to all ranks, itself included."""

import contextlib
import math
import os
import pickle
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from stochplan.findings import StopReason
from stochplan.parallel.cores import in_turn
from stochplan.parallel.stop import Stop, Stopped

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
T = TypeVar("T")
CANCEL_TAG = 7
# Every rank gets a copy of all jobs, so larger ones stay on rank 0.
MOST_JOB_BYTES = 100_000_000
NO_MPI_CURE = (
    "Run `pip install mpich`, or load your site's MPI and name its launcher in STOCHPLAN_MPIEXEC. "
    "One rank needs no MPI."
)


def world() -> Any:
    """Start MPI, and return the communicator of all ranks. None where there is no MPI library."""
    if os.environ.get("MPI4PY_LIBMPI"):  # mpi4py ignores the library's path if it is told the library's kind
        os.environ.pop("MPI4PY_MPIABI", None)
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        # mpi-sppy does without MPI after an ImportError, but mpi4py raises a RuntimeError for a missing library.
        sys.modules["mpi4py.MPI"] = None  # type: ignore[assignment]
        return None
    return MPI.COMM_WORLD


def mpi_version() -> str:
    """The library that `world` has loaded."""
    mpi = sys.modules.get("mpi4py.MPI")
    return " ".join(mpi.Get_library_version().strip("\0").splitlines()[0].split()) if mpi else "none"


class Workers:
    def __init__(self, comm: Any, stop: Stop) -> None:
        """Without a communicator, this process is the only rank."""
        self.comm, self.stop = comm, stop
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.memory: dict[str, Any] = {}
        """What tasks keep on this rank between calls."""
        self._set_aside: list[dict[str, Any]] = []
        self.parallel_seconds = 0.0
        self.busy_seconds = np.zeros(self.size)
        """On rank 0: what each rank has spent on tasks."""
        self._cancelled = False

    def each(
        self, task: Callable[Concatenate["Workers", Arguments], T], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> list[T]:
        """On rank 0: run `task` on every rank, and return the results by rank."""
        started = time.perf_counter()
        self._broadcast((task, args, kwargs))
        answers = self._perform(task, args, kwargs)
        self.parallel_seconds += time.perf_counter() - started
        self.busy_seconds += [seconds for _, _, seconds in answers]
        for _, reason, _ in answers:
            if reason:
                self.stop.request(reason)
        if any(isinstance(result, Stopped) for result, _, _ in answers):
            raise Stopped
        return [result for result, _, _ in answers]

    def share_out(
        self,
        task: Callable[Concatenate["Workers", Sequence[Item], Arguments], T],
        items: Sequence[Item],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> list[T]:
        """On rank 0: run `task` on each rank's stretch of the items, and return the results in order."""
        workers = self if len(items) > 1 else Workers(None, self.stop)
        answers = workers.each(_on_own_stretch, task, items, args, kwargs)
        return [result for answer in answers for result in answer]

    def run_all(self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        """On rank 0: the results of jobs that need nothing of their rank, in order. An error in one is raised here."""
        if self.size == 1 or len(jobs) < 2 or len(packed := pickle.dumps(jobs)) > MOST_JOB_BYTES:
            return in_turn(jobs)
        answers = self.each(_run_own_jobs, packed)
        if errors := [answer for answer in answers if isinstance(answer, Exception)]:
            raise errors[0]
        return in_dealt_order(answers)

    def forget(self, *keys: str) -> None:
        """On every rank: drop these from `memory`, and close those that hold communicators."""
        for key in keys:
            if hasattr(kept := self.memory.pop(key, None), "close"):
                kept.close()

    def close(self) -> None:
        self.forget(*sorted(self.memory))

    @contextlib.contextmanager
    def apart(self) -> Iterator[None]:
        """On rank 0: within this, tasks have a `memory` of their own, so they change nothing for later ones."""
        self.each(Workers._set_memory_aside)
        try:
            yield
        finally:
            self.each(Workers._take_memory_back)

    def _set_memory_aside(self) -> None:
        self._set_aside.append(self.memory)
        self.memory = {}

    def _take_memory_back(self) -> None:
        self.close()
        self.memory = self._set_aside.pop()

    def serve(self) -> Any:
        """On the other ranks: perform tasks until rank 0 dismisses them, and return its last word."""
        while True:
            task, args, kwargs = self._broadcast(None)
            if task is None:
                return args
            self._perform(task, args, kwargs)

    def dismiss(self, last_word: Any = None) -> None:
        self._broadcast((None, last_word, None))

    def check_stop(self) -> None:
        """Inside a long task: give up if rank 0 has."""
        if self.rank == 0:
            self._pass_on_stop()
        elif self.comm.iprobe(source=0, tag=CANCEL_TAG):
            raise Stopped
        if self._cancelled:
            raise Stopped

    def abort(self) -> None:
        """End the whole job over the exception being handled, since the other ranks would wait for ever."""
        print(f"stochplan: rank {self.rank} failed, which is our fault:", file=sys.stderr)
        traceback.print_exc()
        sys.stderr.flush()
        time.sleep(0.2)  # the launcher must forward the message before it kills the job
        self.comm.Abort(1)

    def _perform(self, task: Callable[..., Any], args: Any, kwargs: Any) -> list[tuple[Any, StopReason | None, float]]:
        self._cancelled, started = False, time.perf_counter()
        try:
            result = task(self, *args, **kwargs)
        except Stopped as stopped:
            result = stopped
        except BaseException:
            if self.size > 1:
                self.abort()
            raise
        seconds = time.perf_counter() - started
        if self.size == 1:
            return [(result, None, seconds)]
        self._meet(self._pass_on_stop if self.rank == 0 else None)
        if self.comm.bcast(self._cancelled) and self.rank:
            self.comm.recv(source=0, tag=CANCEL_TAG)
        return self.comm.gather((result, self.stop.reason, seconds)) or []

    def _pass_on_stop(self) -> None:
        if not self._cancelled and self.stop.is_due:
            self._cancelled = True
            for rank in range(1, self.size):
                self.comm.send(None, dest=rank, tag=CANCEL_TAG)

    def _broadcast(self, message: Any) -> Any:
        if self.size == 1:
            return message
        self._meet()
        return self.comm.bcast(message)

    def _meet(self, meanwhile: Callable[[], None] | None = None) -> None:
        """A barrier that sleeps. MPI's own spins, which starves working ranks on a shared core."""
        request, started = self.comm.Ibarrier(), time.perf_counter()
        while not request.Test():
            if meanwhile:
                meanwhile()
            time.sleep(min((time.perf_counter() - started) / 50, 0.005))


def in_dealt_order(by_rank: Sequence[Sequence[T]]) -> list[T]:
    """The results of items that were dealt to the ranks one at a time, back in the items' order."""
    return [by_rank[at % len(by_rank)][at // len(by_rank)] for at in range(sum(map(len, by_rank)))]


def _on_own_stretch(workers: Workers, task: Callable[..., T], items: Sequence[Any], args: Any, kwargs: Any) -> list[T]:
    start, end = (len(items) * rank // workers.size for rank in (workers.rank, workers.rank + 1))
    return [task(workers, items[start:end], *args, **kwargs)] if start < end else []


def _run_own_jobs(workers: Workers, packed: bytes) -> Any:
    try:
        return in_turn(pickle.loads(packed)[workers.rank :: workers.size])
    except Exception as error:
        return error


class TaskStop(Stop):
    """For a search of its own inside a task. It is due when rank 0 gives the task up."""

    def __init__(self, workers: Workers) -> None:
        super().__init__()
        self._workers, self._thread = workers, threading.get_ident()

    @property
    def seconds_left(self) -> float:
        if threading.get_ident() == self._thread:  # HiGHS asks from another thread, which must not call MPI
            try:
                self._workers.check_stop()
            except Stopped:
                self.request(StopReason.FIRST_RANK)
        return 0.0 if self.reason else math.inf
