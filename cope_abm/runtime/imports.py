"""Importing Mesa and PyTorch, without side effects and without needless waiting."""

import gc
import multiprocessing
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module


@contextmanager
def start_method_kept() -> Iterator[None]:
    """The host program chooses how processes start. Importing Mesa 3.3 forces it to "spawn"."""
    before = multiprocessing.get_start_method(allow_none=True)
    try:
        yield
    finally:
        multiprocessing.set_start_method(before, force=True)


def import_libraries(module: str) -> None:
    """Import `module` quickly: plain imports would make an audit of COPE take 8 s instead of 5.

    Half of that goes to the garbage collector, which scans the libraries' objects again and again
    although they live to the end. The other half goes to Mesa's logger, whose import searches all
    modules that are loaded by then. This is for our own processes, never a user's.
    """
    gc.disable()
    with start_method_kept():
        import_module("mesa")
    import_module(module)
    gc.freeze()
    gc.enable()
