"""A hash of a user's class or function: of its pickle, and of the source that it imports.

A folder records it, so that results from before an edit are never taken for results after it. The
pickle holds the code and all that it uses as they are in memory, since a notebook has no file and
a file may have changed since it was imported. A change that does nothing may count as an edit. One
that neither shows, as in a data file, is left to `behaviour.py`.
"""

import ast
import hashlib
import io
import linecache
import secrets
from collections.abc import Iterable
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from types import CodeType
from typing import Any

from torch import Tensor

from cope_abm.runtime.own_code import is_library, is_own_file
from cope_abm.runtime.pickling import Pickler, users_modules_by_value

# What Python notes about a class, and what does not change how it behaves.
BOOKKEEPING = ("__dict__", "__weakref__", "__slotnames__", "__firstlineno__", "_abc_impl")


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def fingerprint(thing: Any) -> str:
    """What cannot be pickled gets a new one each time, so that its results are computed again."""
    pickler = _StablePickler(pickled := io.BytesIO())
    try:
        with users_modules_by_value():
            pickler.dump(thing)
    except Exception:
        return secrets.token_hex(8)
    sources = sorted(file.read_bytes() for file in imported_files(pickler.files))
    return digest(b"".join([pickled.getvalue(), *sources]))


def imported_files(files: Iterable[str]) -> set[Path]:
    """The user's modules and packages that `files` import, directly or through each other."""
    found, waiting = set[Path](), list(files)
    while waiting:
        new = {file for name in _imports(waiting.pop()) for file in _own_files(name)} - found
        found |= new
        waiting += map(str, new)
    return found


class _StablePickler(Pickler):
    """Gives the same bytes in every process. Nobody loads them. `files` are those of the code."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.files: set[str] = set()

    def persistent_id(self, thing: Any) -> Any:
        """Pickle would show the order of a set, and which equal strings are one object."""
        if type(thing) in (set, frozenset):
            return sorted(thing, key=repr)
        return bytearray(thing.encode(errors="replace")) if type(thing) is str else None

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, Tensor):  # whose pickle holds its address
            return list, (thing.dtype, thing.tolist())
        if isinstance(thing, type) and not is_library(thing):  # cloudpickle adds a random id
            members = [pair for pair in vars(thing).items() if pair[0] not in BOOKKEEPING]
            return list, (thing.__name__, thing.__bases__), members
        if isinstance(thing, CodeType):  # without its place, which a notebook changes at each start
            self.files.add(thing.co_filename)
            placeless = thing.replace(co_filename="", co_firstlineno=1, co_linetable=b"")
            return self.dispatch_table[CodeType](placeless)
        return super().reducer_override(thing)


def _imports(file: str) -> set[str]:
    names = set()
    linecache.checkcache(file)
    with suppress(SyntaxError):
        for node in ast.walk(ast.parse("".join(linecache.getlines(file)))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.module:
                names.add(node.module)
    return {name.partition(".")[0] for name in names}


def _own_files(name: str) -> list[Path]:
    """Those of the module or package of that name, unless it is a library."""
    try:
        found = find_spec(name)
    except ValueError:  # as for `__main__`
        return []
    if found is None or (found.origin and not is_own_file(found.origin)):
        return []
    if found.submodule_search_locations is None:
        return [Path(str(found.origin))]
    folders = map(Path, found.submodule_search_locations)
    return [file for folder in folders for file in folder.rglob("*.py") if is_own_file(str(file))]
