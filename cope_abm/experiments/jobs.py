"""A job on its way to a worker, and the answer on its way back."""

import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import cloudpickle

from cope_abm.errors import InputError
from cope_abm.scenario.fingerprint import is_users

DEATHS = 2  # of its worker, after which a job is given up
DIED = f"its worker process died {DEATHS} times"

Job = tuple[Callable[..., Any], tuple[Any, ...]]
Ended = tuple[int, Any, str | None]
"""A job's number, its result, and the reason why it failed."""


def pack(job: Job, *, with_modules: bool) -> bytes:
    """The job as bytes, with the code of what a script or a notebook defines.

    `with_modules` adds the user's imported modules as they are in memory: a worker that imported
    them anew might not find them, or find them edited.
    """
    if with_modules:
        with suppress(Exception), _users_modules_by_value():
            return cloudpickle.dumps(job)
    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        raise InputError(
            f"the work cannot be sent to another process: {error}. Create such an object inside "
            "the function that uses it, or name the class as 'file.py:Class'"
        ) from error


def perform(packed: bytes) -> bytes:
    """Do a packed job. `unpack` turns the answer into its result and its reason for failing."""
    try:
        return cloudpickle.dumps(attempt(*pickle.loads(packed)))
    except Exception as error:
        return pickle.dumps((None, reason(error)))


def unpack(answer: bytes) -> tuple[Any, str | None]:
    return pickle.loads(answer)


def attempt(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, str | None]:
    try:
        return function(*arguments), None
    except (Exception, SystemExit) as error:
        return None, reason(error)


def reason(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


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
