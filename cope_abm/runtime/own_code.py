"""Telling the user's own code from Python's, from installed packages and from ours."""

import site
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from cope_abm.errors import BUNDLED, PACKAGE, InputError

OURS = (PACKAGE, BUNDLED / "agents", BUNDLED / "policies", BUNDLED / "scenarios")


@cache
def is_own_file(file: str) -> bool:
    libraries = [sysconfig.get_path("stdlib"), *site.getsitepackages(), *OURS]
    path = Path(file).resolve()
    installed = any(path.is_relative_to(Path(str(folder)).resolve()) for folder in libraries)
    return not installed and "site-packages" not in path.parts and path.is_file()


def is_users(module: Any) -> bool:
    """Whether it is the running script or notebook, or a module of the user's own."""
    if not isinstance(module, ModuleType):
        return False
    return _is_users(object.__getattribute__(module, "__dict__"))  # a lazy module must not wake up


def is_library(thing: Any) -> bool:
    """Whether a class or function is defined in a loaded module that is not the user's."""
    module = sys.modules.get(getattr(thing, "__module__", ""))
    return module is not None and not is_users(module)


@contextmanager
def users_errors(what: str, *, all_of_them: bool = False) -> Iterator[None]:
    """An exception in the user's own code is bad input: one line, with `what` and its place.

    `all_of_them` is for a block that runs nothing but the user's code. It also covers a wrong
    signature, for which no line is to blame.
    """
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        places = [
            f" ({Path(frame.f_code.co_filename).name}, line {line})"
            for frame, line in traceback.walk_tb(error.__traceback__)
            if _is_users(frame.f_globals)
        ]
        if not (places or all_of_them):
            raise
        where = places[-1] if places else ""
        raise InputError(f"{what} raised {type(error).__name__}: {error}{where}") from error


def _is_users(namespace: dict[str, Any]) -> bool:
    file = namespace.get("__file__")
    return is_own_file(file) if isinstance(file, str) else namespace.get("__name__") == "__main__"
