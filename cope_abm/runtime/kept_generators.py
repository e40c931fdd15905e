"""Finding the random generators that a user's function or object keeps in variables."""

import sys
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

from cope_abm.runtime.generators import is_generator
from cope_abm.runtime.own_code import is_library, is_users

Namespace = Mapping[Any, Any]


class Variable(NamedTuple):
    """A place that holds a generator. It is read at each use, since a script may assign it anew."""

    namespace: Namespace
    name: Any


def variables_of(*owners: object) -> list[Variable]:
    """The variables with a generator that the code of `owners` can reach.

    The search follows attributes, globals, closures and default arguments through the user's own
    functions, classes, objects and modules. It does not look into lists or dictionaries.
    """
    found: list[Variable] = []
    waiting = deque(namespace for owner in owners for namespace in _namespaces(owner))
    seen: dict[int, object] = {}  # holds each object, so that no id is reused
    while waiting:
        namespace = waiting.popleft()
        if id(namespace) in seen:
            continue
        seen[id(namespace)] = namespace
        for name, value in list(namespace.items()):
            if is_generator(value):
                found.append(Variable(namespace, name))
            elif id(value) not in seen and _leads_on(value):
                seen[id(value)] = value
                waiting += _namespaces(value)
    return found


def generators_in(variables: Sequence[Variable]) -> list[Any]:
    """The generators that `variables` hold now, each once."""
    values = (namespace.get(name) for namespace, name in variables)
    return list({id(value): value for value in values if is_generator(value)}.values())


def _leads_on(value: Any) -> bool:
    """Whether `value` is the user's, or may be a wrapper around something that is."""
    kind = type(value)
    if issubclass(kind, ModuleType):
        return is_users(value)
    if kind is FunctionType or issubclass(kind, type):
        return not is_library(value)
    return kind in (MethodType, partial, SimpleNamespace) or not is_library(kind)


def _namespaces(thing: Any) -> Iterator[Namespace]:
    if isinstance(thing, MethodType):
        yield {"self": thing.__self__, "function": thing.__func__}
    elif isinstance(thing, partial):
        yield dict(enumerate([thing.func, *thing.args, *thing.keywords.values()]))
    elif isinstance(thing, FunctionType):
        yield thing.__globals__
        yield dict(enumerate([*(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).values()]))
        for cell in thing.__closure__ or ():
            with suppress(ValueError):  # a cell that is still empty
                yield {"cell": cell.cell_contents}
    else:
        yield getattr(thing, "__dict__", {})
        for kind in (thing if isinstance(thing, type) else type(thing)).__mro__:
            yield vars(kind)
            yield getattr(sys.modules.get(kind.__module__), "__dict__", {})
