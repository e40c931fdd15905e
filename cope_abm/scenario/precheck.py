"""Refuses a mistyped key or a missing file without the seconds that importing PyTorch takes.

The bundled parts' names and keys are read from their source text, so they are written down once.
Whatever cannot be told that way is left to the full check, which always follows.
"""

import ast
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from cope_abm.errors import require
from cope_abm.scenario import names
from cope_abm.scenario.loading import locate, naming, overridden, parts, read_scenario
from cope_abm.scenario.spec import Part, Spec

ROOT = Path(__file__).resolve().parents[2]
BUILT_IN = ROOT / "cope_abm/scenario/built_in.py"

Place = tuple[Path, str]
"""A file, and a name as that file spells it, such as `laws.Uniform`."""


def precheck(source: str | None, variants: Iterable[Mapping[str, Any]]) -> None:
    """Check the scenario under each set of overrides."""
    file = None if source is None else locate(source)
    if file and file.exists() and not file.is_file():
        return  # a pipe can be read only once
    data = read_scenario(file) if file else Spec().data()
    for overrides in variants:
        for key, kind, part in parts(overridden(data, overrides)):
            with naming(key):
                _check_part(kind, part)


def _check_part(kind: str, part: Part) -> None:
    name = part["name"]
    if names.is_path(name):
        names.file_of(name)
        return
    names.check_name(kind, name, places(kind))
    if (known := keys_of(kind, name)) is not None:
        for key in part:
            if key != "name":
                names.check_key(name, key, known)
    if names.is_empirical(part) and isinstance(part.get("file"), str) and "fit" not in part:
        require(Path(part["file"]).exists(), f"{part['file']} does not exist.")


@cache
def places(kind: str) -> dict[str, Place]:
    """Where each bundled part of this kind is named in the source."""
    if kind in names.FOLDERS:
        return names.bundled_classes(kind)
    table: Any = next(node.value for node in _parsed(BUILT_IN) if isinstance(node, ast.AnnAssign))
    of_kind = table.values[[key.value for key in table.keys].index(kind)]
    return {
        key.value: (BUILT_IN, ast.unparse(value))
        for key, value in zip(of_kind.keys, of_kind.values, strict=True)
    }


def keys_of(kind: str, name: str) -> list[str] | None:
    """The keys of a bundled part, or None if it takes any or its source does not tell."""
    function = _constructor(*places(kind)[name])
    if function is None or function.args.kwarg:
        return None
    arguments = [one.arg for one in (*function.args.args, *function.args.kwonlyargs)]
    return arguments[(function.name == "__init__") + names.LEADING[kind] :]


def _constructor(file: Path, name: str) -> ast.FunctionDef | None:
    """The function that `name` stands for in `file`, or the `__init__` of that class."""
    first = name.partition(".")[0]
    for node in _parsed(file):
        if isinstance(node, ast.FunctionDef) and node.name == name:
            return node
        if isinstance(node, ast.ClassDef) and node.name == name and not node.decorator_list:
            own = [f for f in node.body if isinstance(f, ast.FunctionDef) and f.name == "__init__"]
            inherited = (_constructor(file, ast.unparse(base)) for base in node.bases)
            return own[0] if own else next(filter(None, inherited), None)
        if isinstance(node, ast.Import | ast.ImportFrom) and first in (a.name for a in node.names):
            origin = [*str(getattr(node, "module", "")).split("."), *name.split(".")]
            *module, member = filter(None, origin)
            path = ROOT.joinpath(*module)
            source = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
            ours = module[:1] == ["cope_abm"] and source.is_file()
            return _constructor(source, member) if ours else None
    return None


@cache
def _parsed(file: Path) -> list[ast.stmt]:
    """A file's top-level statements, with those under `if TYPE_CHECKING:`."""
    body = ast.parse(file.read_bytes()).body
    return [*body, *(inner for node in body if isinstance(node, ast.If) for inner in node.body)]
