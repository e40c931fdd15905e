"""The one parallel map: jobs on loky's processes, or on a Dask cluster.

loky starts new interpreters that do not run the user's script again. When a worker dies it fails
every job of that pool, so each worker here is a pool of its own.
"""

import multiprocessing
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, as_completed
from contextlib import ExitStack
from typing import Any, TypeVar

import loky

from cope_abm.runtime.cluster import run_on_cluster
from cope_abm.runtime.jobs import DEATHS, DIED, Ended, attempt, pack, perform, unpack
from cope_abm.runtime.own_code import users_errors
from cope_abm.runtime.progress import progress
from cope_abm.runtime.worker_start import start_worker

T = TypeVar("T")

ONE_CORE = {"LOKY_MAX_CPU_COUNT": "1", "OMP_NUM_THREADS": "1"}  # the environment of a worker


def cores() -> int:
    """How many processes can work at once, within a container's quota."""
    return loky.cpu_count()


def parallel_map(
    function: Callable[..., T], jobs: Sequence[tuple[Any, ...]], workers: int, task: str
) -> list[T]:
    """`function(*job)` for each job, in order. The first failure is raised.

    With one job or one worker, the work is done in this process. `task` names the progress bar.
    """
    if min(workers, len(jobs)) <= 1:
        with users_errors("a job"):
            return [function(*job) for job in jobs]
    results = {}
    with Workers(workers) as pool, progress(task, len(jobs)) as advance:
        for number, result, failure in pool.map(function, jobs):
            if failure is not None:
                raise failure.error()
            results[number] = result
            advance()
    return [results[number] for number in range(len(jobs))]


class Workers(ExitStack):
    """Up to `count` local processes, or the Dask cluster at the address `scheduler`.

    They serve one batch of jobs after another, and are killed when the `with` block ends. That is
    safe at any moment, since a job resumes from its checkpoint.
    """

    def __init__(self, count: int, scheduler: str | None = None) -> None:
        super().__init__()
        self.count, self.scheduler = count, scheduler
        self._print_to_stderr = sys.stdout is sys.stderr
        self._idle: list[loky.ProcessPoolExecutor] = []

    def map(self, function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> Iterator[Ended]:
        """Do `function(*job)` for each job, and yield each one's number and outcome as it ends.

        Jobs start in their order, so put the longest first. Each works on a copy of its arguments.
        """
        if self.scheduler and jobs:
            return run_on_cluster(function, jobs, self.scheduler)
        if multiprocessing.current_process().daemon:  # Python allows such a process no children
            return in_this_process(function, jobs)
        return self._on_processes(function, jobs)

    def _on_processes(
        self, function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]
    ) -> Iterator[Ended]:
        waiting = deque((number, 1) for number in range(len(jobs)))
        running: dict[Future[bytes], tuple[int, int, loky.ProcessPoolExecutor]] = {}
        while waiting or running:
            while waiting and len(running) < self.count:
                number, tries = waiting.popleft()
                packed = pack((function, jobs[number]))
                worker = self._idle.pop() if self._idle else self._new_worker()
                running[worker.submit(perform, packed)] = number, tries, worker
            ended = next(as_completed(running))
            number, tries, worker = running.pop(ended)
            if not isinstance(ended.exception(), BrokenExecutor):
                self._idle.append(worker)
                yield number, *unpack(ended.result())
            elif tries < DEATHS:
                waiting.appendleft((number, tries + 1))
            else:
                yield number, None, DIED

    def _new_worker(self) -> loky.ProcessPoolExecutor:
        theirs, _ = map(self.enter_context, multiprocessing.Pipe(duplex=False))
        given = theirs, self._print_to_stderr
        worker = loky.ProcessPoolExecutor(1, initializer=start_worker, initargs=given, env=ONE_CORE)
        self.callback(worker.shutdown, kill_workers=True)
        return worker


def in_this_process(
    function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]
) -> Iterator[Ended]:
    """`Workers.map` without workers."""
    return ((number, *attempt(function, job)) for number, job in enumerate(jobs))
