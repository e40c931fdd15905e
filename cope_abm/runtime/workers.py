"""Jobs on local processes or a Dask cluster, where one death costs no other job."""

import math
import multiprocessing
import os
import signal
import sys
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import wait
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch

from cope_abm.runtime.cluster import run_on_cluster
from cope_abm.runtime.jobs import DEATHS, DIED, Ended, Job, attempt, pack, perform, unpack

WORKER = "cope-abm worker"


def cores() -> int:
    """How many processes can work at once. A worker has its own core and no more."""
    process = multiprocessing.current_process()
    if process.name == WORKER or process.daemon:
        return 1
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([count or 1, *map(math.ceil, cpu_quotas())])


def cpu_quotas(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> Iterator[float]:
    """The limits, in cores, of this process's control group and of those above it."""
    groups = {Path()}
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {own, *own.parents}
    for group in groups:
        version_2 = [root / group / "cpu.max"]
        version_1 = [root / "cpu" / group / f"cpu.cfs_{name}_us" for name in ("quota", "period")]
        for files in (version_2, version_1):
            with suppress(OSError, ValueError):  # no limit is written as "max", or as -1
                quota, period = map(int, " ".join(file.read_text() for file in files).split())
                if quota > 0:
                    yield quota / period


def can_fork() -> bool:
    """Whether a worker can be a copy of this process, which starts at once.

    Otherwise it is a new interpreter, which spends some seconds on imports. A copy is unsafe
    outside Linux, beside other threads (as in a notebook), and with a GPU, for which PyTorch's
    autograd keeps threads of its own.
    """
    alone = threading.active_count() == 1
    return sys.platform == "linux" and alone and not torch.cuda.device_count()


def run_jobs(
    function: Callable[..., Any],
    jobs: Sequence[tuple[Any, ...]],
    workers: int,
    scheduler: str | None = None,
) -> Iterator[Ended]:
    """Yields each job's number as it ends, with its result or the reason why it failed.

    Jobs start in their order, so put the longest first. Each works on a copy of its arguments.
    """
    if scheduler:
        yield from run_on_cluster(function, jobs, scheduler)
    else:
        with Workers(workers) as local:
            yield from local.run(function, jobs)


class Workers:
    """Up to `count` local processes, which serve one batch of jobs after another."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._all: list[_Worker] = []

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        while self._all:
            self._all.pop().stop()

    def run(self, function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> Iterator[Ended]:
        if multiprocessing.current_process().daemon:  # Python allows such a process no children
            yield from ((number, *attempt(function, job)) for number, job in enumerate(jobs))
            return
        waiting, deaths = deque(range(len(jobs))), Counter[int]()
        busy: dict[Any, tuple[_Worker, int]] = {}
        while waiting or busy:
            while len(self._all) < min(self.count, len(waiting) + len(busy)):
                self._all.append(_Worker())
            for worker in self._all:
                if waiting and worker.pipe not in busy:
                    number = waiting.popleft()
                    worker.give((function, jobs[number]))
                    busy[worker.pipe] = worker, number
            for pipe in wait(list(busy)):
                worker, number = busy.pop(pipe)
                try:
                    answer = worker.pipe.recv_bytes()
                except (EOFError, OSError):
                    self._all.remove(worker)
                    worker.stop()
                    deaths[number] += 1
                    if deaths[number] < DEATHS:
                        waiting.appendleft(number)
                    else:
                        yield number, None, DIED
                else:
                    yield number, *unpack(answer)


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
    np.random.seed()  # copies of one process must not all draw the same numbers
    torch.default_generator.seed()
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
