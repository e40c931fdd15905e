"""How many processes can work at once, and whether they can start as copies of this one."""

import math
import multiprocessing
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import torch

WORKER = "cope-abm worker"  # the name of a worker's process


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
