"""Pickling that carries the user's own classes and functions to another process.

cloudpickle sends the code of whatever that process could not import, with a copy of the global
variables that it uses.
"""

import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property, lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import cloudpickle
import numpy as np

from cope_abm.runtime.generators import is_generator
from cope_abm.runtime.own_code import is_library, is_users

CACHED_FUNCTION: Any = type(cache(print))

# For each class that has travelled: the id of the process that defined it, or None for a copy.
_DEFINED_IN = WeakKeyDictionary[type, int | None]()


class Pickler(cloudpickle.Pickler):
    """cloudpickle, with three additions.

    functools' caches travel, and a class comes home unharmed. NumPy's global generator, which each
    of SciPy's distributions holds, becomes that of the other process rather than a copy.
    """

    @classmethod
    def dumps(cls, thing: Any) -> bytes:
        cls(buffer := io.BytesIO()).dump(thing)
        return buffer.getvalue()

    def reducer_override(self, thing: Any) -> Any:
        if thing is _numpys_generator():
            return _numpys_generator, ()
        if isinstance(thing, cached_property):  # it holds a lock before Python 3.12
            return cached_property, (thing.func,), {"attrname": thing.attrname}
        if isinstance(thing, CACHED_FUNCTION) and not is_library(thing):  # else it goes by name
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        reduced = super().reducer_override(thing)
        match thing, reduced:
            case type(), (make, arguments, members, None, None, fill):  # a class with its code
                _DEFINED_IN.setdefault(thing, os.getpid())
                return make, arguments, (fill, members), None, None, _fill_unless_original
        return reduced


@contextmanager
def users_modules_by_value() -> Iterator[None]:
    """Within this block, what the user's modules define is pickled with its code, not by name."""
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


def generators_sent_with(thing: Any) -> set[Any]:
    """The random generators of which another process would get a copy along with `thing`."""
    found = set()

    class Finder(Pickler):
        def reducer_override(self, part: Any) -> Any:
            if is_generator(part) and part is not _numpys_generator():
                found.add(part)
            return super().reducer_override(part)

    with suppress(Exception), users_modules_by_value():  # `pack` reports what cannot travel
        Finder.dumps(thing)
    return found


def _numpys_generator() -> np.random.RandomState:
    return np.random.mtrand._rand


def _fill_unless_original(kind: type, state: tuple[Callable[..., Any], Any]) -> None:
    """Give an unpickled class its members.

    In the process that defined the class, cloudpickle finds the original. Filling that with the
    copied methods would cut it off from its script's global variables.
    """
    fill, members = state
    if _DEFINED_IN.get(kind) != os.getpid():
        fill(kind, members)
        _DEFINED_IN[kind] = None


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    """The function under a cache like its old one, which starts empty."""
    return lru_cache(**parameters)(function)
