"""Running a command so that bad input ends in one clear line, and not in a traceback."""

import io
import os
import sys
import traceback
from collections.abc import Callable
from typing import TextIO

import typer

from cope_abm.errors import InputError, wants_traceback

BAD_INPUT = 2  # the exit code
SETTINGS = {"help_option_names": ["-h", "--help"]}


def script(main: Callable[..., object]) -> None:
    """Run `main` as a command whose options are its annotated arguments. Bad input exits with 2."""
    app = main
    if not isinstance(app, typer.Typer):
        app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
        app.command(context_settings=SETTINGS)(main)
    sys.stdout = _written_whole(sys.stdout)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        try:
            app()
        finally:
            _flush_output()
    except InputError as error:
        _fail(error, str(error))
    except BrokenPipeError:  # the reader has had enough, as `head` does
        sys.exit(1)
    except OSError as error:
        _fail(error, f"{error.filename}: {error.strerror}" if error.filename else str(error))


def _written_whole(stream: TextIO) -> TextIO:
    """`stream`, with a buffer if it has none, as under PYTHONUNBUFFERED=1.

    A full disk may take only part of a write. A buffer tries the rest, and so meets the error.
    Without one, the rest is dropped in silence. Each line still comes out at once.
    """
    if not isinstance(getattr(stream, "buffer", None), io.FileIO):
        return stream
    return open(stream.fileno(), "w", buffering=1, encoding="utf-8", closefd=False)


def _flush_output() -> None:
    """Now, while an error can still be reported. Python would only try again as it exits."""
    try:
        sys.stdout.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise OSError(error.errno, error.strerror, "standard output") from None


def _fail(error: Exception, message: str) -> None:
    if wants_traceback():
        traceback.print_exception(error)
    print(f"error: {message}", file=sys.stderr)
    sys.exit(BAD_INPUT)
