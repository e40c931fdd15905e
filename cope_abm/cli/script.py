"""Running a command so that bad input ends in one clear line, and our own fault in a traceback."""

import ctypes
import gc
import io
import os
import platform
import sys
import traceback
from collections.abc import Callable

import typer

from cope_abm.errors import InputError, InternalError, blaming, wants_traceback

OUR_FAULT, BAD_INPUT = 1, 2  # exit codes
SETTINGS = {"help_option_names": ["-h", "--help"]}
# Options of glibc's mallopt, with the sizes in bytes up to which it is to keep freed memory.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
KEPT = {M_TRIM_THRESHOLD: 128 << 20, M_MMAP_THRESHOLD: 32 << 20}


def script(main: Callable[..., object]) -> None:
    """Run `main` as a command whose options are its annotated arguments. Bad input exits with 2."""
    app = main
    if not isinstance(app, typer.Typer):
        app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
        app.command(context_settings=SETTINGS)(main)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    gc.freeze()  # a script has made its imports, and the collector need not scan them again
    _keep_freed_memory()
    try:
        with blaming("the command"):
            app()
    except InternalError as error:
        traceback.print_exception(error)
        sys.exit(OUR_FAULT)
    except InputError as error:
        _fail(error, str(error))
    except OSError as error:
        if isinstance(error, BrokenPipeError):
            os._exit(1)
        _fail(error, f"{error.filename}: {error.strerror}" if error.filename else str(error))


def _keep_freed_memory() -> None:
    """By default glibc gives a freed tensor's pages back, and faults them in again for the next."""
    if platform.libc_ver()[0] == "glibc":
        for option, size in KEPT.items():
            ctypes.CDLL(None).mallopt(option, size)


def _fail(error: Exception, message: str) -> None:
    if wants_traceback():
        traceback.print_exception(error)
    print(f"error: {message}", file=sys.stderr)
    sys.exit(BAD_INPUT)
