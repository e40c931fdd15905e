"""Work that goes on beside the main work, where a second core is free for it."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

import cloudpickle

from cope_abm.runtime.workers import WORKER, can_fork, cores

T = TypeVar("T")


@contextmanager
def aside(work: Callable[[], T]) -> Iterator[Callable[[], T]]:
    """Start `work` in a copy of this process, and yield a function that waits for its result.

    Where no copy can be made, or the copy fails, that function does the work itself. So errors
    are raised as usual, and the result must not depend on where or when the work is done. Work
    whose result nobody asks for is dropped.
    """
    if cores() == 1 or not can_fork():
        yield cache(work)
        return
    context = multiprocessing.get_context("fork")
    answers, far_end = context.Pipe(duplex=False)
    copy = context.Process(target=_answer, args=(work, far_end), name=WORKER)
    with far_end, suppress(OSError):  # the system may have no room for another process
        copy.start()

    def result() -> T:
        with suppress(EOFError, OSError):
            return cloudpickle.loads(answers.recv_bytes())
        return work()

    try:
        yield cache(result)
    finally:
        if copy.pid:
            copy.kill()
            copy.join()
        answers.close()


def _answer(work: Callable[[], Any], pipe: Any) -> None:
    """The copy's life. It leaves Ctrl-C to its parent, and ends when the parent does."""

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    with suppress(Exception):
        pipe.send_bytes(cloudpickle.dumps(work()))
