"""Jobs on local processes or a Dask cluster, where one death costs no other job."""

import multiprocessing
import os
import signal
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any

from cope_abm.errors import InputError

DEATHS = 2  # of its worker, after which a job is given up


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_jobs(
    function: Callable[..., Any],
    jobs: Sequence[tuple[Any, ...]],
    workers: int,
    scheduler: str | None,
) -> Iterator[tuple[int, Any, str | None]]:
    """Yields each job's number as it ends, with its result or the reason why it failed."""
    waiting, deaths = deque(range(len(jobs))), Counter[int]()
    with _cluster(scheduler) if scheduler else _processes() as new_executor:
        # Each slot has an executor of its own, so a dead process breaks no other job.
        idle = [new_executor() for _ in range(len(jobs) if scheduler else min(workers, len(jobs)))]
        running: dict[Future[Any], tuple[int, Executor]] = {}
        while waiting or running:
            while waiting and idle:
                executor = idle.pop()
                try:
                    running[executor.submit(function, *jobs[waiting[0]])] = waiting[0], executor
                    waiting.popleft()
                except BrokenProcessPool:
                    idle.append(new_executor())
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, executor = running.pop(future)
                idle.append(executor)
                error = future.exception()
                if not isinstance(error, BrokenProcessPool):
                    yield (job, None, _reason(error)) if error else (job, future.result(), None)
                    continue
                deaths[job] += 1
                if deaths[job] < DEATHS:
                    waiting.appendleft(job)
                else:
                    yield job, None, f"its worker process died {DEATHS} times"


def _reason(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


@contextmanager
def _processes() -> Iterator[Callable[[], Executor]]:
    made: list[Executor] = []
    others = set(multiprocessing.active_children())

    def new_executor() -> Executor:
        made.append(ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _follow_parent))
        return made[-1]

    try:
        yield new_executor
    finally:
        for process in set(multiprocessing.active_children()) - others:
            process.kill()  # safe at any moment: a job resumes from its checkpoint
        for executor in made:
            executor.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """A worker leaves Ctrl-C to its parent, and ends when the parent does."""

    def wait_and_exit() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait_and_exit, daemon=True).start()


@contextmanager
def _cluster(address: str) -> Iterator[Callable[[], Executor]]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask: run pip install ".[cluster]" in the checkout'
        ) from None
    try:
        client = Client(address, timeout="10s", set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        executor = client.get_executor(pure=False)
        yield lambda: executor
