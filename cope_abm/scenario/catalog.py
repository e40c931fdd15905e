"""Finds the parts of a scenario by name, or a user's own by path, and builds them."""

import inspect
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, get_type_hints

import cloudpickle
from pydantic import PydanticUserError, TypeAdapter, ValidationError

from cope_abm import mechanisms
from cope_abm.economy import Cost, Signal, TypeLaw, costs
from cope_abm.errors import InputError, require, suggest
from cope_abm.market import Bidder, Policy
from cope_abm.market.guard import failure
from cope_abm.scenario.built_in import BUILT_IN
from cope_abm.scenario.spec import Part

FOLDERS = {"agent": "agents", "policy": "policies"}
# Each kind's base class, and how many arguments come before a part's own parameters.
KINDS: dict[str, tuple[type, int]] = {
    "mechanism": (mechanisms.Mechanism, 1),
    "cost": (Cost, 0),
    "types": (TypeLaw, 0),
    "signal": (Signal, 0),
    "agent": (Bidder, 2),
    "policy": (Policy, 1),
}


@cache
def bundled(folder: str) -> Path:
    """In a wheel the folders lie inside the package, and in a checkout beside it."""
    package = Path(__file__).resolve().parents[1]
    return (package / "bundled" if (package / "bundled").is_dir() else package.parent) / folder


@cache
def names(kind: str) -> list[str]:
    if kind in BUILT_IN:
        return list(BUILT_IN[kind])
    return sorted(file.stem.replace("_", "-") for file in bundled(FOLDERS[kind]).glob("[!_]*.py"))


def is_path(name: Any) -> bool:
    return isinstance(name, str) and ":" in name


def name_of(name: Any) -> str:
    """A name for records. A class passed in Python gets the path that would find it again."""
    if isinstance(name, str):
        return name
    file = getattr(sys.modules.get(name.__module__), "__file__", None)
    return f"{Path(file).resolve() if file else '<python>'}:{getattr(name, '__name__', 'object')}"


def short_name(part: Part) -> str:
    return name_of(part["name"]).rpartition(":")[2]


def find(kind: str, name: Any) -> Callable[..., Any]:
    if isinstance(name, str) and not is_path(name):
        require(
            (kind, name) != ("mechanism", "centralized"),
            "'centralized' is a benchmark with known types, which no agent plays: "
            "`evaluate` gives its profit beside any mechanism's",
        )
        if name not in names(kind):
            hint = "Name a class as 'file.py:Class'." if name.endswith(".py") else ""
            raise InputError(f"unknown name '{name}'. {hint or suggest(name, names(kind))}")
        if kind in BUILT_IN:
            return BUILT_IN[kind][name]
        file = bundled(FOLDERS[kind]) / f"{name.replace('-', '_')}.py"
        name = f"{file}:{name.title().replace('-', '')}"
    found = _load(name) if isinstance(name, str) else name
    if kind == "cost" and inspect.isfunction(found):
        return lambda: costs.FunctionCost(found)
    base = KINDS[kind][0]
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
    declared = list(inspect.signature(maker).parameters.values())[KINDS[kind][1] :]
    open_ended = any(p.kind is p.VAR_KEYWORD for p in declared)
    known = {p.name: p for p in declared if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    hints: dict[str, Any] = {}
    with suppress(NameError, TypeError):
        hints = get_type_hints(maker.__init__ if isinstance(maker, type) else maker)  # type: ignore[misc]
    resolved = {"name": part["name"]}
    for key, value in parameters(part).items():
        if key not in known and not open_ended:
            raise InputError(f"'{name}' has no key '{key}'. {suggest(key, known)}")
        hint = hints.get(key, Any) if key in known else hints.get(declared[-1].name, Any)
        try:
            resolved[key] = TypeAdapter(hint).validate_python(value, strict=True)
        except PydanticUserError:  # an annotation that pydantic cannot check
            resolved[key] = value
        except ValidationError as error:
            message = error.errors()[0]["msg"].replace("Input should", "must")
            raise InputError(f"{key} {message}, not {value!r}") from None
    for key, parameter in known.items():
        require(key in part or parameter.default is not parameter.empty, f"'{name}' needs `{key}`")
        if isinstance(parameter.default, bool | int | float | str):
            resolved.setdefault(key, parameter.default)
    return resolved


def build(kind: str, part: Part, *arguments: Any) -> Any:
    maker = find(kind, part["name"])
    try:
        return maker(*arguments, **parameters(part))
    except InputError as error:
        raise InputError(f"{kind} '{short_name(part)}': {error}") from None
    except Exception as error:
        raise InputError(f"{kind} '{short_name(part)}' {failure(error)}") from error


def parameters(part: Part) -> dict[str, Any]:
    return {key: value for key, value in part.items() if key != "name"}


def _load(name: str) -> Any:
    file, _, attribute = name.rpartition(":")
    require(Path(file).is_file(), f"there is no file {file}")
    module = _module(Path(file))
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
            exec(compile(source, file, "exec"), vars(module))
        except Exception as error:
            del sys.modules[name]
            raise InputError(f"loading {file} {failure(error)}") from error
        cloudpickle.register_pickle_by_value(module)  # no other process can import it by this name
    return sys.modules[name]
