"""A job on its way to a worker, and the answer on its way back."""

import pickle
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from cope_abm.errors import InputError, wants_traceback
from cope_abm.runtime.own_code import users_errors
from cope_abm.runtime.pickling import Pickler, users_modules_by_value

DEATHS = 2  # of its worker, after which a job is given up


class Failure(str):
    """Why a job failed: a line for a table, which keeps the traceback.

    It travels in place of the exception, which may not survive pickling.
    """

    kind: type[Exception] = ChildProcessError  # as when a worker is killed, or the disk is full
    traceback = ""

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        bad_input = isinstance(error, InputError)
        failure = cls(error if bad_input else f"{type(error).__name__}: {error}")
        failure.traceback = "".join(traceback.format_exception(error))
        if not isinstance(error, OSError | MemoryError):
            failure.kind = InputError if bad_input else RuntimeError
        return failure

    def error(self, context: str = "") -> Exception:
        """The error to raise, with the text of the job's traceback as its cause."""
        error = self.kind(context + self)
        error.__cause__ = Exception(f"\n{self.traceback}") if self.traceback else None
        return error


DIED = Failure(f"its worker process died {DEATHS} times")

Ended = tuple[int, Any, Failure | None]
"""A job's number, its result, and the reason why it failed."""


def pack(job: tuple[Callable[..., Any], tuple[Any, ...]]) -> bytes:
    """The job as bytes, with the user's code as it is in memory.

    A worker that imported the user's modules anew might not find them, or find them edited. That
    is left to it only if they hold something that cannot be pickled.
    """
    with suppress(Exception), users_modules_by_value():
        return Pickler.dumps(job)
    try:
        return Pickler.dumps(job)
    except Exception as error:
        raise InputError(
            f"the work cannot be sent to another process: {error}. Create such an object inside "
            "the function that uses it, or name the class as 'file.py:Class'"
        ) from error


def perform(packed: bytes) -> bytes:
    """Do a packed job. `unpack` turns the answer into its result and its reason for failing."""
    try:
        with users_errors("sending a job or its result", all_of_them=True):
            return Pickler.dumps(attempt(*pickle.loads(packed)))
    except InputError as error:
        return pickle.dumps((None, Failure.of(error)))
    finally:
        sys.stdout.flush()


def unpack(answer: bytes) -> tuple[Any, Failure | None]:
    return pickle.loads(answer)


def attempt(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, Failure | None]:
    try:
        with users_errors("a job"):
            return function(*arguments), None
    except (Exception, SystemExit) as error:
        return None, Failure.of(error)


def show_traceback(failure: Failure, shown: set[str]) -> None:
    """For work that goes on after a failed job. `shown` keeps a traceback from being repeated."""
    if (failure.kind is RuntimeError or wants_traceback()) and failure.traceback not in shown:
        shown.add(failure.traceback)
        print(failure.traceback, end="", file=sys.stderr)
