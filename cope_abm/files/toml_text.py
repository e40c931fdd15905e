"""Parsing users' TOML, within the limits on nesting."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

from cope_abm.files.limits import MAX_NESTING, require_at_most

LEVELS = "levels of nesting"
# Texts and comments, in which brackets and dots mean nothing. One that is left open ends with its
# line or with the file, so that no character is looked at twice.
_INERT = re.compile(
    r"""
      \"{3} (?: [^"\\] | \\. | "(?!"") )*+ (?: "{3,5} )?
    | '{3} (?: [^'] | '(?!'') )*+ (?: '{3,5} )?
    | " (?: [^"\\\n] | \\. )*+ "?
    | ' [^'\n]*+ '?
    | \# [^\n]*+
    """,
    re.VERBOSE | re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[\w \t-]*+){{{MAX_NESTING}}}")


def parse_toml(text: str, source: object) -> dict[str, Any]:
    """The tables of `text`. Invalid TOML raises a ValueError, and too deep TOML an InputError.

    The parser calls itself for each bracket, and its work grows with the square of a key's parts.
    So both are counted first.
    """
    bare, depth = _INERT.sub("", text), 0
    if _LONG_KEY.search(bare):
        require_at_most(MAX_NESTING, MAX_NESTING + 1, "parts in a dotted key", source)
    for bracket in re.finditer(r"[][{}]", bare):
        depth = max(depth + (1 if bracket[0] in "[{" else -1), 0)
        require_at_most(MAX_NESTING, depth, LEVELS, source)
    data = tomllib.loads(text)
    check_nesting(data, source)
    return data


def check_nesting(value: Any, source: object, depth: int = 0) -> None:
    """Refuse tables and lists that lie too deep inside each other, or that hold themselves."""
    if isinstance(value, Mapping | list | tuple):
        require_at_most(MAX_NESTING, depth, LEVELS, source)
        for item in value.values() if isinstance(value, Mapping) else value:
            check_nesting(item, source, depth + 1)
