"""How a scenario names its parts. This needs no PyTorch."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from cope_abm.errors import BUNDLED, require

NO_FILE = "<python>"  # what a record names as the file of a class that has none
FOLDERS = {"agent": "agents", "policy": "policies"}


def bundled(folder: str) -> Path:
    return BUNDLED / folder


@cache
def bundled_classes(kind: str) -> dict[str, tuple[Path, str]]:
    """The file and class of each agent or policy: `raw-reporter` is raw_reporter.py:RawReporter."""
    return {
        file.stem.replace("_", "-"): (file, file.stem.title().replace("_", ""))
        for file in sorted(bundled(FOLDERS[kind]).glob("[!_]*.py"))
    }


def bundled_scripts() -> dict[str, Path]:
    return {file.stem: file for file in sorted(bundled("scenarios").glob("[!_]*.py"))}


def is_path(name: Any) -> bool:
    return isinstance(name, str) and ":" in name


def is_empirical(table: Mapping[str, Any]) -> bool:
    """Whether this is the law that keeps its `fit` to a file. Any other `fit` is a user's key."""
    return table.get("name") == "empirical"


def file_of(name: str) -> Path:
    """The file in 'file.py:Class', which must exist."""
    file = Path(name.rpartition(":")[0])
    require(
        file.name != NO_FILE,
        f"{name.rpartition(':')[2]} was defined in a notebook or a shell, and has no file to be "
        "loaded from: pass the class itself in Python",
    )
    require(file.is_file(), f"there is no file {file}")
    return file
