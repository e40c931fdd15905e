"""What a worker process does first. Nothing slow is imported until it is safe from Ctrl-C."""

import os
import signal
import sys
import threading
from contextlib import suppress
from multiprocessing.connection import Connection

from cope_abm.runtime.imports import import_libraries


def start_worker(lifeline: Connection, print_to_stderr: bool) -> None:
    """It leaves Ctrl-C to its parent, and ends when the parent's end of the `lifeline` closes."""

    def end_with_parent() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    if print_to_stderr:
        sys.stdout = sys.stderr
    import_libraries("cope_abm.api.scenario")
