"""A progress bar on a terminal, and silence anywhere else."""

import multiprocessing
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

from rich.console import Console
from rich.markup import escape
from rich.progress import MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

_showing = ContextVar("showing", default=False)


@contextmanager
def progress(task: str, total: int | None, done: int = 0) -> Iterator[Callable[..., None]]:
    """Yields `advance(amount=1)`. A bar inside another, or in a worker process, stays hidden.

    Without a `total`, the bar counts what is done and the time that has passed.
    """
    if _showing.get() or not sys.stderr.isatty() or multiprocessing.parent_process():
        yield lambda amount=1: None
        return
    counting = TextColumn("{task.description}"), MofNCompleteColumn(), TimeElapsedColumn()
    columns = counting if total is None else ()
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    row, token = bar.add_task(escape(task), total=total, completed=done), _showing.set(True)
    try:
        with bar:
            yield partial(bar.advance, row)
    finally:
        _showing.reset(token)
