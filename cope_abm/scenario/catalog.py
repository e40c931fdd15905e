"""Finds the parts of a scenario by name, or a user's own by path, and builds them."""

import inspect
import sys
import zlib
from collections.abc import Callable, Collection
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from cope_abm.economy import Cost, Signal, TypeLaw, costs
from cope_abm.errors import InputError, naming, require, suggest
from cope_abm.market import Bidder, Policy
from cope_abm.mechanisms import Mechanism
from cope_abm.runtime.own_code import is_library, users_errors
from cope_abm.scenario.built_in import BUILT_IN
from cope_abm.scenario.names import (
    NO_FILE,
    bundled_classes,
    file_of,
    is_path,
)
from cope_abm.scenario.parameters import converted, declared_types
from cope_abm.scenario.spec import Part

BASES: dict[str, type] = {
    "mechanism": Mechanism,
    "cost": Cost,
    "types": TypeLaw,
    "signal": Signal,
    "agent": Bidder,
    "policy": Policy,
}
# How many arguments of a part's constructor come before its own parameters.
LEADING = {"mechanism": 1, "cost": 0, "types": 0, "signal": 0, "agent": 2, "policy": 1}


def names(kind: str) -> list[str]:
    return list(BUILT_IN[kind] if kind in BUILT_IN else bundled_classes(kind))


def name_of(name: Any) -> str:
    """A name for records. A class passed in Python gets the path that would find it again."""
    if isinstance(name, str):
        return name
    file = getattr(sys.modules.get(name.__module__), "__file__", None)
    return f"{Path(file).resolve() if file else NO_FILE}:{getattr(name, '__name__', 'object')}"


def short_name(part: Part) -> str:
    return name_of(part["name"]).rpartition(":")[2]


def find(kind: str, name: Any) -> Callable[..., Any]:
    if isinstance(name, str) and not is_path(name):
        _check_name(kind, name, names(kind))
        if kind in BUILT_IN:
            return BUILT_IN[kind][name]
        file, attribute = bundled_classes(kind)[name]
        name = f"{file}:{attribute}"
    found = _load(name) if isinstance(name, str) else name
    if kind == "cost" and inspect.isfunction(found):
        return lambda: costs.FunctionCost(found)
    base = BASES[kind]
    require(
        isinstance(found, type) and issubclass(found, base),
        f"{name_of(name)} must be a subclass of cope_abm.{base.__name__}",
    )
    missing = ", ".join(sorted(getattr(found, "__abstractmethods__", ())))
    require(not missing, f"{found.__name__} must define {missing}")
    return found


def resolve(kind: str, part: Part) -> Part:
    """The part with its parameters checked against the constructor, and its defaults filled in."""
    maker, name = find(kind, part["name"]), short_name(part)
    declared, hints = declared_parameters(kind, maker), declared_types(maker)
    open_ended = any(p.kind is p.VAR_KEYWORD for p in declared)
    known = {p.name: p for p in declared if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    resolved = {"name": part["name"]}
    for key, value in parameters(part).items():
        if not (open_ended or key in known):
            raise InputError(f"'{name}' has no key '{key}'. {suggest(key, known)}")
        hint = hints.get(key if key in known else declared[-1].name, Any)
        resolved[key] = converted(key, value, hint)
    for key, parameter in known.items():
        require(key in part or parameter.default is not parameter.empty, f"'{name}' needs `{key}`")
    return resolved | {key: value for key, value in defaults(kind, part).items() if key not in part}


def declared_parameters(kind: str, maker: Callable[..., Any]) -> list[inspect.Parameter]:
    """The parameters of a part's constructor that a scenario can set."""
    return list(inspect.signature(maker).parameters.values())[LEADING[kind] :]


def defaults(kind: str, part: Part) -> dict[str, Any]:
    """The defaults that a resolved scenario writes out: numbers, text, and yes or no."""
    declared = declared_parameters(kind, find(kind, part["name"]))
    return {p.name: p.default for p in declared if isinstance(p.default, int | float | str)}


def build(kind: str, part: Part, *arguments: Any) -> Any:
    maker, what = find(kind, part["name"]), f"{kind} '{short_name(part)}'"
    with users_errors(what, all_of_them=not is_library(maker)), naming(what):
        return maker(*arguments, **parameters(part))


def parameters(part: Part) -> dict[str, Any]:
    return {key: value for key, value in part.items() if key != "name"}


def _load(name: str) -> Any:
    file, attribute = file_of(name), name.rpartition(":")[2]
    module = _module(file)
    own = [k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__]
    require(hasattr(module, attribute), f"{file} has no '{attribute}'. {suggest(attribute, own)}")
    return getattr(module, attribute)


def _module(file: Path) -> ModuleType:
    """The file as a module: run once, and again after it has been edited."""
    source = file.read_bytes()
    name = f"cope_abm_part_{zlib.crc32(bytes(file)):x}_{zlib.crc32(source):x}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(file)
        try:
            with users_errors(f"loading {file}", all_of_them=True):
                exec(compile(source, file, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
        cloudpickle.register_pickle_by_value(module)  # no other process can import it by this name
    return sys.modules[name]


def _check_name(kind: str, name: str, known: Collection[str]) -> None:
    require(
        (kind, name) != ("mechanism", "centralized"),
        "'centralized' is a benchmark with known types, which no agent plays: "
        "`evaluate` gives its profit beside any mechanism's",
    )
    if name not in known:
        hint = "Name a class as 'file.py:Class'." if name.endswith(".py") else ""
        raise InputError(f"unknown name '{name}'. {hint or suggest(name, known)}")
