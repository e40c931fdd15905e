"""Output folders: claiming one, and the record of which scenario it belongs to."""

import hashlib
import json
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any

import tomli_w
from filelock import FileLock, Timeout

from cope_abm.errors import InputError, require
from cope_abm.files.text import write_atomically
from cope_abm.scenario import catalog
from cope_abm.scenario.loading import parts, read_toml
from cope_abm.scenario.spec import Spec, leaves, validate

FORMAT = 1
RUNS = Path("runs")
SCENARIO = "scenario.toml"
PACKAGES = ("cope-abm", "mesa", "numpy", "scipy", "torch", "tensorboard")
_OURS = {".lock", f".{SCENARIO}.tmp"}  # what a run killed at its very start leaves behind


def record(spec: Spec) -> dict[str, Any]:
    """The scenario as plain data, with package versions and digests of the user's own code."""
    data, code = spec.data(), {}
    for key, _, part in parts(data):
        from_file = catalog.is_path(part["name"])
        part["name"] = catalog.name_of(part["name"])
        if from_file:
            source = Path(part["name"].rpartition(":")[0]).read_bytes()
            code[key] = hashlib.sha256(source).hexdigest()[:16]
    versions = {"python": platform.python_version(), **{name: version(name) for name in PACKAGES}}
    return {**data, "provenance": {"versions": versions, "code": code}}


def differences(folder: Path, spec: Spec) -> list[str]:
    """How `spec` differs from the scenario that `folder` holds."""

    def comparable(data: dict[str, Any]) -> dict[str, Any]:
        code = data.pop("provenance", {}).get("code", {})
        data = validate(data).data()
        del data["description"]
        for key, _, part in parts(data):  # a file may move; what it holds must not change
            if key in code:
                part["name"] = f"{catalog.short_name(part)} with code {code[key]}"
            if "fit" in part:
                part["file"] = hashlib.sha256(repr(part.pop("fit")).encode()).hexdigest()[:16]
                part["fitted data"] = part.pop("file")
        return dict(leaves(data))

    old, new = comparable(read_toml(folder / SCENARIO)), comparable(record(spec))
    return [
        f"{key} was {old.get(key, 'unset')} and is now {new.get(key, 'unset')}"
        for key in {**old, **new}
        if old.get(key) != new.get(key)
    ]


def fresh_folder(name: str) -> Path:
    """Creates the first of runs/NAME, runs/NAME-2, ... that does not exist."""
    RUNS.mkdir(exist_ok=True)
    for number in count(1):
        folder = RUNS / (name if number == 1 else f"{name}-{number}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


def earlier_folders(name: str) -> list[Path]:
    """The folders that `fresh_folder(name)` has made and a scenario has claimed, newest first."""
    pattern = re.compile(re.escape(name) + r"(?:-(\d+))?")
    found = {
        int(match[1] or 1): file.parent
        for file in RUNS.glob(f"*/{SCENARIO}")
        if (match := pattern.fullmatch(file.parent.name))
    }
    return [found[number] for number in sorted(found, reverse=True)]


@contextmanager
def claim(folder: Path, spec: Spec, *, resume: bool) -> Iterator[None]:
    """Hold `folder` for this scenario alone. Nothing that is already there is overwritten."""
    require(folder.is_dir() or not folder.exists(), f"{folder} is a file, not a folder")

    def check() -> None:
        if resume and (folder / SCENARIO).is_file():
            changed = differences(folder, spec)
            require(not changed, f"cannot resume {folder}: {'; '.join(changed[:8])}")
        elif folder.exists() and {file.name for file in folder.iterdir()} - _OURS:
            resumable = not resume and (folder / SCENARIO).is_file()
            hint = ", or continue a run with --resume" if resumable else ""
            raise InputError(
                f"{folder} is not empty and stays as it is: choose another --out{hint}"
            )

    check()
    try:
        text = tomli_w.dumps(record(spec))
    except TypeError as error:
        raise InputError(f"a part's parameters must be plain values: {error}") from None
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise InputError(f"{folder} is in use by another process") from None
    with lock:
        check()  # again, now that nobody else can be writing
        if not (folder / SCENARIO).exists():
            write_atomically(folder / SCENARIO, text)
        yield


def write_json(path: Path, data: dict[str, Any]) -> None:
    write_atomically(path, to_json({"format": FORMAT, **data}) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        data = json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    check_format(data.get("format") if isinstance(data, dict) else None, path)
    return data


def check_format(found: Any, path: Path) -> None:
    require(
        found == FORMAT,
        f"{path} has format {found!r} and this release reads {FORMAT}: upgrade cope-abm",
    )


def to_json(data: Any) -> str:
    """Strict JSON, in which a missing number is null."""
    plain = json.loads(json.dumps(data, default=str), parse_constant=lambda _: None)
    return json.dumps(plain, indent=2, ensure_ascii=False)
