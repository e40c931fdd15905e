"""The one parallel map: jobs on local processes or a Dask cluster.

`Workers.map` does the work, and `parallel_map` and `in_background` are two ways to call it.

It is not a library's pool for three reasons. A worker that dies costs no other job, where
`concurrent.futures` and loky fail every job in the pool. A worker is forked where that is safe,
which spares it seconds of imports. And it ends at once on Ctrl-C or with its parent.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from multiprocessing.connection import wait
from types import ModuleType
from typing import Any, TypeVar

import torch

from cope_abm.errors import InputError, blaming
from cope_abm.runtime.cluster import run_on_cluster
from cope_abm.runtime.cores import WORKER, can_fork, cores
from cope_abm.runtime.jobs import DEATHS, DIED, Ended, Job, attempt, pack, perform, unpack
from cope_abm.runtime.progress import progress

T = TypeVar("T")


def parallel_map(
    function: Callable[..., T], jobs: Sequence[tuple[Any, ...]], workers: int, task: str
) -> list[T]:
    """`function(*job)` for each job, in order. The first failure is raised.

    With one job or one worker, the work is done in this process. `task` names the progress bar.
    """
    if min(workers, len(jobs)) <= 1:
        with blaming("a job"):
            return [function(*job) for job in jobs]
    results = {}
    with Workers(workers) as pool, progress(task, len(jobs)) as advance:
        for number, result, failure in pool.map(function, jobs):
            if failure is not None:
                raise failure.error()
            results[number] = result
            advance()
    return [results[number] for number in range(len(jobs))]


def forkable_cores() -> int:
    """The cores for work of a few seconds, which would not repay a new interpreter's imports."""
    return cores() if can_fork() else 1


@contextmanager
def in_background(function: Callable[..., T], *arguments: Any) -> Iterator[Callable[[], T]]:
    """Start `function(*arguments)` on a spare core, and yield a function that waits for the result.

    Where that cannot be done, or fails, the waiting function does the work itself, so errors are
    raised as usual. Work whose result nobody asks for is dropped.
    """
    ended: Iterator[Ended] = iter(())

    def result() -> T:
        for _, value, failure in ended:
            if failure is None:
                return value
        return function(*arguments)

    with Workers(1) as pool:
        if forkable_cores() > 1:
            with suppress(InputError, OSError):  # it cannot be pickled, or no process can start
                ended = pool.map(function, [arguments])
        yield cache(result)


class Workers:
    """Up to `count` local processes, or the Dask cluster at the address `scheduler`.

    They serve one batch of jobs after another, and stop when the `with` block ends.
    """

    def __init__(self, count: int, scheduler: str | None = None) -> None:
        self.count, self.scheduler = count, scheduler
        self._idle: list[_Worker] = []
        self._busy: dict[_Worker, int] = {}  # with the number of its job

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        for worker in [*self._idle, *self._busy]:
            worker.stop()

    def map(self, function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> Iterator[Ended]:
        """Start `function(*job)` for each job, and yield each one's number and outcome as it ends.

        Jobs start in their order, so put the longest first. Each works on a copy of its arguments.
        """
        if self.scheduler and jobs:
            return run_on_cluster(function, jobs, self.scheduler)
        if multiprocessing.current_process().daemon:  # Python allows such a process no children
            return in_this_process(function, jobs)
        batch, waiting = [(function, job) for job in jobs], deque(range(len(jobs)))
        self._hand_out(batch, waiting)
        return self._collect(batch, waiting)

    def _hand_out(self, batch: list[Job], waiting: deque[int]) -> None:
        while waiting and len(self._busy) < self.count:
            worker = self._idle.pop() if self._idle else _Worker()
            number = self._busy[worker] = waiting.popleft()
            worker.give(batch[number])

    def _collect(self, batch: list[Job], waiting: deque[int]) -> Iterator[Ended]:
        deaths = Counter[int]()
        while self._busy:
            ready = wait([worker.pipe for worker in self._busy])
            worker = next(worker for worker in self._busy if worker.pipe in ready)
            number = self._busy[worker]
            try:
                answer = worker.pipe.recv_bytes()
                self._idle.append(worker)
            except (EOFError, OSError):
                answer = None
                worker.stop()
                deaths[number] += 1
            del self._busy[worker]
            if answer is not None:
                yield number, *unpack(answer)
            elif deaths[number] < DEATHS:
                waiting.appendleft(number)
            else:
                yield number, None, DIED
            self._hand_out(batch, waiting)


def in_this_process(
    function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]
) -> Iterator[Ended]:
    """`Workers.map` without workers."""
    return ((number, *attempt(function, job)) for number, job in enumerate(jobs))


class _Worker:
    def __init__(self) -> None:
        self.forked = can_fork()
        context: Any = multiprocessing.get_context("fork" if self.forked else "spawn")
        self.pipe, far_end = context.Pipe()
        arguments = (far_end, sys.stdout is sys.stderr)
        self.process = context.Process(target=_serve, args=arguments, name=WORKER)
        with _main_module_hidden(not self.forked):
            self.process.start()
        far_end.close()

    def give(self, job: Job) -> None:
        packed = pack(job, with_modules=not self.forked)
        with suppress(OSError):  # a death shows when the answer is read
            self.pipe.send_bytes(packed)

    def stop(self) -> None:
        self.process.kill()  # safe at any moment: a job resumes from its checkpoint
        self.process.join()
        self.pipe.close()


@contextmanager
def _main_module_hidden(hide: bool) -> Iterator[None]:
    """A new interpreter would run the user's script again. Jobs bring what they need of it."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__") if hide else main
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _serve(pipe: Any, print_to_stderr: bool) -> None:
    """A worker's life. It leaves Ctrl-C to its parent, and ends when the parent does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    torch.set_num_threads(1)
    sys.stderr = getattr(sys.stderr, "rich_proxied_file", sys.stderr)  # past the parent's bar
    if print_to_stderr:
        sys.stdout = sys.stderr
    with suppress(EOFError, OSError):
        while True:
            answer = perform(pipe.recv_bytes())
            sys.stdout.flush()
            pipe.send_bytes(answer)


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
