"""A part's parameters: plain values in a file, and what the constructor declares in Python."""

import inspect
import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from enum import Enum
from pathlib import Path, PurePath
from types import GenericAlias
from typing import Any, get_args, get_type_hints

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from cope_abm.errors import InputError


def plain(value: Any, *, keep_enums: bool = False) -> Any:
    """NumPy numbers, tuples, paths and enums as the values that a TOML file would give."""
    if isinstance(value, Enum):
        simple = isinstance(value.value, str | int | float)
        return value if keep_enums else value.value if simple else value.name
    if isinstance(value, Mapping):
        return {key: plain(item, keep_enums=keep_enums) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        items = sorted(value, key=repr) if isinstance(value, set | frozenset) else value
        return [plain(item, keep_enums=keep_enums) for item in items]
    if type(value).__module__ == "numpy" and hasattr(value, "tolist"):
        return value.tolist()
    return str(value) if isinstance(value, PurePath) else value


def declared_types(maker: Callable[..., Any]) -> dict[str, Any]:
    """Each parameter's annotation. Without one, a default tuple, path or enum tells the type."""
    hints = {
        name: Path if isinstance(parameter.default, Path) else type(parameter.default)
        for name, parameter in inspect.signature(maker).parameters.items()
        if isinstance(parameter.default, tuple | Path | Enum)
    }
    with suppress(NameError, TypeError):
        hints |= get_type_hints(maker.__init__ if isinstance(maker, type) else maker)  # type: ignore[misc]
    return hints


def converted(key: str, value: Any, hint: Any) -> Any:
    """`value` as the type `hint`. A list makes a tuple, and text a path or an enum's member."""
    try:
        adapter = TypeAdapter(hint)
        return adapter.validate_python(value, strict=True)
    except PydanticUserError:  # an annotation that pydantic cannot check
        return value
    except ValidationError as error:
        problem = error.errors()[0]
    value = plain(value)
    try:
        # JSON has no more types than TOML, so pydantic's rules for it make just these conversions.
        return adapter.validate_json(json.dumps(value), strict=True)
    except TypeError:
        pass
    except ValidationError as error:
        problem = error.errors()[0]
    for option in (hint, *get_args(hint)):
        members = getattr(option, "__members__", {})
        if isinstance(value, str) and value in members and not isinstance(hint, GenericAlias):
            return members[value]
    raise InputError(f"{key} {problem['msg'].replace('Input should', 'must')}, not {value!r}")


def anchored(value: Any, folder: Path) -> Any:
    """`value` with its paths made absolute, so that a run folder finds them from anywhere."""
    if isinstance(value, Path):
        return (folder / value.expanduser()).resolve()
    if type(value) in (list, tuple):
        return type(value)(anchored(item, folder) for item in value)
    if type(value) is dict:
        return {key: anchored(item, folder) for key, item in value.items()}
    return value
