"""A digest of a user's class or function, and of everything of the user's that it uses.

A folder records it, so that results from before an edit are never taken for results after it. It
is read from memory, because a notebook has no file and an imported file may have changed since.
Reading code can miss an edit, so `behaviour.py` tries the code as well.
"""

import ast
import copyreg
import dis
import hashlib
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import cached_property
from importlib import import_module
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import torch

from cope_abm.learning.settings import Settings
from cope_abm.runtime.generators import is_generator
from cope_abm.runtime.own_code import is_library, is_own_file, is_users

# What Python notes about a class or a module, and what does not change how it behaves.
BOOKKEEPING = {
    *("__doc__", "__module__", "__dict__", "__weakref__", "__slotnames__", "__firstlineno__"),
    *("__annotations__", "__annotate_func__", "__annotations_cache__", "__dataclass_fields__"),
    *("__file__", "__path__", "__cached__", "__loader__", "__spec__", "__builtins__"),
    *("_abc_impl", "__warningregistry__"),
}


def imports_users_modules(file: Path) -> bool:
    """Whether more than the text of `file` decides what its classes do."""
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names = [node.module] if isinstance(node, ast.ImportFrom) else []
            if any(_is_own_package(name) for name in names or [a.name for a in node.names]):
                return True
    return False


def _is_own_package(name: str | None) -> bool:
    with suppress(ImportError, ValueError):
        if name and (found := find_spec(name.partition(".")[0])):
            folders = found.submodule_search_locations or []
            files = (file for folder in folders for file in Path(folder).glob("*.py"))
            return is_own_file(found.origin or str(next(files, "")))
    return False


class Reader:
    """Writes an object out as text, and follows it into what it refers to."""

    def __init__(self) -> None:
        self.seen: dict[int, tuple[Any, str]] = {}  # holds each object, so that no id is reused

    @classmethod
    def fingerprint(cls, thing: Any) -> str:
        """Changes with the code, its bases, helpers and constants; not with comments or place."""
        return hashlib.sha256(cls().read(thing).encode(errors="replace")).hexdigest()[:16]

    def read(self, thing: Any) -> str:
        if thing is None or type(thing) in (bool, int, float, complex, str, bytes):
            return repr(thing)
        if id(thing) not in self.seen:
            self.seen[id(thing)] = thing, "itself"
            text = ",".join(map(self.read, self.contents(thing)))
            digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()
            self.seen[id(thing)] = thing, digest
        return self.seen[id(thing)][1]

    def contents(self, thing: Any) -> list[Any]:
        """What `thing` consists of."""
        match thing:
            case list() | tuple():
                return [type(thing), *thing]
            case set() | frozenset():
                return sorted(map(self.read, thing))
            case Mapping():
                return [item for pair in thing.items() for item in pair]
            case Enum():
                return [type(thing).__name__, thing.name, thing.value, type(thing)]
            case ModuleType():
                own = is_users(thing) or _is_own_package(thing.__name__)
                return self.members(thing) if own else [thing.__name__]
            case type() if is_library(thing):
                return [thing.__qualname__, _version(thing.__module__)]
            case type():
                return [thing.__name__, thing.__bases__, *self.members(thing)]
            case FunctionType():
                return self._function(thing)
            case CodeType():
                return [thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames]
            case MethodType():
                return [thing.__func__, thing.__self__]
            case property():
                return [thing.fget, thing.fset]
            case cached_property():
                return [thing.func]
            case torch.Tensor():
                return [str(thing.dtype), thing.tolist()]
            case np.ndarray() if thing.dtype != object:
                return [str(thing.dtype), thing.shape, hashlib.sha256(thing.tobytes()).digest()]
            case pd.DataFrame() | pd.Series():
                return [thing.to_csv()]
            case Settings():  # a change of our defaults is no edit of the user's
                return [
                    pair for pair in vars(thing).items() if pair[1] != getattr(Settings, pair[0])
                ]
            case _ if is_generator(thing):  # it is seeded before use, so its state does not count
                return [type(thing)]
            case _ if type(thing) in copyreg.dispatch_table:  # such as np.tanh, or a pattern
                return [type(thing), copyreg.dispatch_table[type(thing)](thing)]
        return pickled_state(thing)

    def members(self, owner: Any) -> list[tuple[str, Any]]:
        """What a class or a module defines, in the order of the names."""
        return [pair for pair in sorted(vars(owner).items()) if pair[0] not in BOOKKEEPING]

    def _function(self, function: FunctionType) -> list[Any]:
        if is_library(function):  # perhaps a decorator around the user's own function
            wrapped = getattr(function, "__wrapped__", None)
            return [function.__qualname__, _version(function.__module__), wrapped]
        found: list[Any] = [function.__code__, vars(function)]
        found += [function.__defaults__, function.__kwdefaults__]
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # a cell that is still empty
                found.append(cell.cell_contents)
        for step in _instructions(function.__code__):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                found.append(function.__globals__.get(step.argval))
            elif step.opname == "IMPORT_NAME":
                found.append(_own_import(step.argval, function.__globals__.get("__package__")))
        return found


def _version(module: str) -> str | None:
    """An installed package of the user's counts by its version. Folders list those of our own."""
    package = module.partition(".")[0]
    if package in ("cope_abm", "mesa", "numpy", "pandas", "scipy", "torch"):
        return None
    return str(getattr(sys.modules.get(package), "__version__", None))


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _own_import(name: str, package: str | None) -> ModuleType | None:
    """The user's module that an `import` inside a function would load."""
    for candidate in [name, *([resolve_name(f".{name}", package)] if package else [])]:
        if _is_own_package(candidate):
            with suppress(ImportError):
                return import_module(candidate)
    return None


def pickled_state(thing: Any) -> list[Any]:
    """Any other object, by what pickle would store. A lock or an open file counts by its type."""
    if wrapped := getattr(thing, "__wrapped__", None):  # a static method, or a cached function
        return [type(thing), wrapped]
    try:
        stored = thing.__reduce_ex__(4)
    except Exception:
        return [type(thing)]
    if isinstance(stored, str):
        return [stored]
    return [type(thing), *(list(one) if isinstance(one, Iterator) else one for one in stored)]
