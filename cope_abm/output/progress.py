"""A progress bar on a terminal, and silence anywhere else."""

import multiprocessing
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

_showing = ContextVar("showing", default=False)


@contextmanager
def progress(task: str, total: int, done: int = 0) -> Iterator[Callable[..., None]]:
    """Yields `advance(amount=1)`. A bar inside another, or in a worker process, stays hidden."""
    if _showing.get() or not sys.stderr.isatty() or multiprocessing.parent_process():
        yield lambda amount=1: None
        return
    token = _showing.set(True)
    try:
        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            row = bar.add_task(escape(task), total=total, completed=done)
            yield lambda amount=1: bar.advance(row, amount)
    finally:
        _showing.reset(token)
