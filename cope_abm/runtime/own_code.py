"""Telling the user's own modules from Python's, from installed packages and from this one."""

import site
import sys
import sysconfig
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any


def is_users(module: Any) -> bool:
    """Whether a module is the user's own: not Python's, not installed, and not this package."""
    if not isinstance(module, ModuleType):
        return False
    found = object.__getattribute__(module, "__dict__")  # a lazy module must not wake up
    file = found.get("__file__")
    return found.get("__name__") == "__main__" or (isinstance(file, str) and is_own_file(file))


@cache
def is_own_file(file: str) -> bool:
    libraries = [sysconfig.get_path("stdlib"), *site.getsitepackages(), Path(__file__).parents[1]]
    path = Path(file).resolve()
    installed = any(path.is_relative_to(Path(str(folder)).resolve()) for folder in libraries)
    return not installed and "site-packages" not in path.parts and path.is_file()


def is_library(thing: type | FunctionType) -> bool:
    """Whether a class or function is defined in a loaded module that is not the user's."""
    module = sys.modules.get(thing.__module__)
    return module is not None and not is_users(module)
