"""The host program's way of starting processes, which is not ours to choose."""

import multiprocessing
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def start_method_kept() -> Iterator[None]:
    """Undo what the block does to it. Importing Mesa 3.3 forces it to "spawn"."""
    before = multiprocessing.get_start_method(allow_none=True)
    try:
        yield
    finally:
        multiprocessing.set_start_method(before, force=True)
