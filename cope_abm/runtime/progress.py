"""A progress bar on a terminal, and silence anywhere else."""

import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.markup import escape
from rich.progress import MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

REDRAW_SECONDS = 0.1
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
    # The bar has no thread to redraw it, because a process with threads cannot fork its workers.
    bar = Progress(
        *(counting if total is None else ()),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        auto_refresh=False,
    )
    row, drawn = bar.add_task(escape(task), total=total, completed=done), 0.0

    def advance(amount: float = 1) -> None:
        nonlocal drawn
        bar.advance(row, amount)
        if time.monotonic() > drawn + REDRAW_SECONDS:
            bar.refresh()
            drawn = time.monotonic()

    token = _showing.set(True)
    try:
        with bar:
            yield advance
    finally:
        _showing.reset(token)
