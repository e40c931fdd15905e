"""A page is made to be passed on, so it shows no local folder and nothing from a worker's row.

Settings lose their filters here, and all text on a page loses its folders.
"""

import hashlib
import os
import re
import tomllib
from collections.abc import Mapping
from typing import Any

import pandas as pd
import tomli_w

from cope_abm.scenario.names import is_empirical, is_path
from cope_abm.scenario.parameters import plain

# An absolute path begins a word, at a root, a home, a drive or a network's share.
_ROOT = re.compile(r"""(?<![^\s'"=(\[,])(?:~|[A-Za-z]:|\\{1,3})?(?=[/\\])""")
_FOLDERS = re.compile(r"""(?:/|\\+)(?:[^\s/\\'"]+(?:/|\\+))+""")
_SEPARATOR = re.compile(r"[/\\]+")
_FILTERED_VALUES = re.compile(r"(the filter left out .+? rows), in which .*", re.DOTALL)
_SPELLED_OUT = re.compile(r"where[=.]|file=|=_|=.*\.py_")  # in a cell's name, _ stands for / and :
MARK_LENGTH = 4  # hexadecimal digits: enough to tell filters apart, and too few to give one away


def shareable_text(text: str) -> str:
    """With only the last name of each absolute path, and no values that a filter left out."""
    text = _FILTERED_VALUES.sub(r"\1.", text)
    kept, start = [], 0
    for root in _ROOT.finditer(text):
        if root.start() >= start and (end := _end_of_folders(text, root)):
            kept.append(text[start : root.start()])
            start = end
    return "".join([*kept, text[start:]])


def shareable(value: Any, key: str = "") -> Any:
    """A setting, or a table of them, with a mark in place of measured costs and their filters.

    A file is named by its absolute path, so that two stay apart until `shareable_text` shows them.
    """
    value = plain(value)
    if "types.where." in f"{key}." or isinstance(value, pd.DataFrame):
        return f"hidden-{_mark(str(value), MARK_LENGTH)}"
    if isinstance(value, Mapping):
        if is_empirical(value) and "fit" in value:  # its notes name what the filter left out
            fit = {name: item for name, item in value["fit"].items() if name != "notes"}
            value = {**value, "fit": fit}
        return {name: shareable(item, f"{key}.{name}") for name, item in value.items()}
    if isinstance(value, list):
        return [shareable(item, key) for item in value]
    if isinstance(value, str) and _SEPARATOR.search(value):
        file = value.rpartition(":")[0] if is_path(value) else value
        return os.path.abspath(value) if os.path.exists(file) else value
    return value


def shareable_scenario(text: str) -> str:
    """A scenario's TOML. It keeps its comments unless something in it must be left out."""
    settings = tomllib.loads(text)
    shared = shareable(settings)
    return text if shared == settings else tomli_w.dumps(shared)


def shareable_name(run: str) -> str:
    """A run's name, unless a sweep has spelled a filter or a path into it."""
    return f"cell-{_mark(run, 2 * MARK_LENGTH)}" if _SPELLED_OUT.search(run) else run


def _mark(text: str, length: int) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:length]


def _end_of_folders(text: str, root: re.Match[str]) -> int:
    """Where the path's last name begins, or 0. Only this machine can tell if a space is in it."""
    unbroken = _FOLDERS.match(text, root.end())
    line_end = (text + "\n").index("\n", root.end())
    ends = [found.end() for found in _SEPARATOR.finditer(text, root.end(), line_end)][1:]
    real = (end for end in ends if os.path.isdir(os.path.expanduser(text[root.start() : end])))
    return max([unbroken.end() if unbroken else 0, *real])
