"""A job on its way to a worker, and the answer on its way back."""

import io
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property, lru_cache
from typing import Any

import cloudpickle

from cope_abm.errors import InputError
from cope_abm.scenario.fingerprint import is_users

DEATHS = 2  # of its worker, after which a job is given up
DIED = f"its worker process died {DEATHS} times"
CACHED_FUNCTION: Any = type(cache(print))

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
            return _dumps(job)
    try:
        return _dumps(job)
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


class _Pickler(cloudpickle.Pickler):
    """Also sends what functools' caches wrap. The caches themselves start empty."""

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, cached_property):  # it holds a lock before Python 3.12
            return cached_property, (thing.func,), {"attrname": thing.attrname}
        if isinstance(thing, CACHED_FUNCTION):
            home = sys.modules.get(thing.__module__)
            if home is None or is_users(home):  # pickle would look for it there by name
                return _cached, (thing.__wrapped__, thing.cache_parameters())
        return super().reducer_override(thing)


def _dumps(thing: Any) -> bytes:
    _Pickler(buffer := io.BytesIO()).dump(thing)
    return buffer.getvalue()


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return lru_cache(**parameters)(function)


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
