"""A job on its way to a worker, and the answer on its way back."""

import pickle
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import cloudpickle

from cope_abm.errors import InputError, InternalError, blamed, wants_traceback
from cope_abm.runtime.own_code import is_users
from cope_abm.runtime.pickling import Pickler

DEATHS = 2  # of its worker, after which a job is given up


class Failure(str):
    """Why a job failed: a line for a table, which keeps the traceback and whose fault it was.

    It travels in place of the exception, which may not survive pickling, and loses its traceback.
    """

    kind: type[Exception] = ChildProcessError  # nobody's fault, as when a worker is killed
    traceback = ""

    @classmethod
    def of(cls, error: BaseException, kind: type[Exception]) -> "Failure":
        worded = isinstance(error, InputError | InternalError)
        failure = cls(error if worded else f"{type(error).__name__}: {error}")
        failure.kind, failure.traceback = kind, "".join(traceback.format_exception(error))
        return failure

    def error(self, context: str = "") -> Exception:
        """The error to raise, with the job's traceback as its cause."""
        error = self.kind(context + self)
        if self.traceback:
            error.__cause__ = JobTraceback(f"\n{self.traceback}")
        return error


class JobTraceback(Exception):
    """Stands for a job's exception in a chain of causes. Its message is the traceback."""


DIED = Failure(f"its worker process died {DEATHS} times")

Job = tuple[Callable[..., Any], tuple[Any, ...]]
Ended = tuple[int, Any, Failure | None]
"""A job's number, its result, and the reason why it failed."""


def pack(job: Job, *, with_modules: bool) -> bytes:
    """The job as bytes, with the code of what a script or a notebook defines.

    `with_modules` adds the user's imported modules as they are in memory: a worker that imported
    them anew might not find them, or find them edited.
    """
    if with_modules:
        with suppress(Exception), _users_modules_by_value():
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
        return Pickler.dumps(attempt(*pickle.loads(packed)))
    except Exception as error:  # the job or its result cannot travel
        return pickle.dumps((None, Failure.of(error, InputError)))


def unpack(answer: bytes) -> tuple[Any, Failure | None]:
    return pickle.loads(answer)


def attempt(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, Failure | None]:
    try:
        return function(*arguments), None
    except InputError as error:
        return None, Failure.of(error, InputError)
    except InternalError as error:
        return None, Failure.of(error, InternalError)
    except (Exception, SystemExit) as error:
        verdict = blamed(error, "a job", function)
        if isinstance(verdict, InputError):
            return None, Failure.of(error, InputError)
        if isinstance(error, OSError | MemoryError):
            return None, Failure.of(error, ChildProcessError)
        verdict.__cause__ = error
        return None, Failure.of(verdict, InternalError)


def show_traceback(failure: Failure, shown: set[str]) -> None:
    """For work that goes on after a failed job. `shown` keeps a traceback from being repeated."""
    if (failure.kind is InternalError or wants_traceback()) and failure.traceback not in shown:
        shown.add(failure.traceback)
        print(failure.traceback, end="", file=sys.stderr)


@contextmanager
def _users_modules_by_value() -> Iterator[None]:
    known = cloudpickle.list_registry_pickle_by_value()
    added = [
        module
        for name, module in list(sys.modules.items())
        if name not in known and is_users(module) and module.__name__ == name
    ]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)
