"""The cores that this process may use, which under Slurm or MPI are fewer than the machine has."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")
T = TypeVar("T")
RunAll = Callable[[Sequence[Callable[[], Any]]], list[Any]]
"""Gives the results of some jobs, as `in_turn` does. It may send them to other ranks, so they must pickle."""
MOST_THREADS = 4


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_turn(jobs: Sequence[Callable[[], T]]) -> list[T]:
    return [job() for job in jobs]


def in_threads(work: Callable[[Item], T], items: Sequence[Item]) -> Iterator[tuple[Item, T]]:
    """Each item with its result, in order. Only a few are worked out ahead, which bounds the memory and a stop's wait.

    This pays for work in NumPy or another library that lets other threads run.
    """
    threads = min(usable_cores(), MOST_THREADS, len(items))
    if threads < 2:
        yield from ((item, work(item)) for item in items)
        return
    with ThreadPoolExecutor(threads) as pool:
        ahead: deque[Future[T]] = deque(pool.submit(work, item) for item in items[:threads])
        for number, item in enumerate(items, threads):
            ahead.extend(pool.submit(work, later) for later in items[number : number + 1])
            yield item, ahead.popleft().result()
