"""Output folders: finding one, and holding it for one scenario and one process."""

import errno
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import tomli_w
from filelock import FileLock, SoftFileLock, Timeout

from cope_abm.errors import InputError, require
from cope_abm.files.text import write_atomically
from cope_abm.output.formats import RESULT_FILES, SCENARIO
from cope_abm.output.provenance import differences, pinned, record
from cope_abm.scenario.spec import Spec

RUNS = Path("runs")
SOFT_LOCK = ".soft-lock"
NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # as Lustre and NFS can answer
_OURS = {".lock", SOFT_LOCK, f".{SCENARIO}.tmp"}  # left by a run killed at its very start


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


def earlier_folders(name: str, mark: str = SCENARIO) -> list[Path]:
    """The folders that `fresh_folder(name)` has made and that hold `mark`, newest first."""
    pattern = re.compile(re.escape(name) + r"(?:-(\d+))?")
    found = {
        int(match[1] or 1): folder
        for folder in RUNS.glob("*")
        if (match := pattern.fullmatch(folder.name)) and (folder / mark).is_file()
    }
    return [found[number] for number in sorted(found, reverse=True)]


@contextmanager
def claim(folder: Path, spec: Spec, *, resume: bool, work: str = "run") -> Iterator[None]:
    """Hold `folder` for this scenario and kind of `work` alone. Nothing in it is overwritten."""
    require(folder.is_dir() or not folder.exists(), f"{folder} is a file, not a folder")
    spec = pinned(spec)

    def check() -> None:
        taken = f"{folder} is not empty and stays as it is: choose another --out"
        done = [kind for kind, file in RESULT_FILES.items() if (folder / file).exists()]
        if done and work not in done:
            raise InputError(f"{taken}. It holds the result of `{done[0]}`")
        begun = (folder / SCENARIO).is_file()
        if resume and begun:
            refuse_changes(folder, differences(folder, spec))
        elif folder.exists() and {file.name for file in folder.iterdir()} - _OURS:
            hint = ", or continue a run with --resume" if begun and work == "run" else ""
            raise InputError(taken + hint)

    check()
    try:
        text = tomli_w.dumps(record(spec))
    except TypeError as error:
        raise InputError(f"a part's parameters must be plain values: {error}") from None
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder / ".lock"):
        check()  # again, now that nobody else can be writing
        if not (folder / SCENARIO).exists():
            write_atomically(folder / SCENARIO, text)
        yield


def refuse_changes(folder: Path, changes: list[str]) -> None:
    listed = "; ".join(changes[:8])
    require(not changes, f"cannot resume {folder}: {listed}. To start anew, choose another --out")


def _locked(file: Path) -> AbstractContextManager[Any]:
    """The system's lock, which ends with its process. Failing that, the file itself is the lock."""
    try:
        try:
            return FileLock(file, fallback_to_soft=False).acquire(timeout=0)
        except OSError as error:
            if error.errno not in NO_FLOCK:
                raise
        file = file.with_name(SOFT_LOCK)
        return SoftFileLock(file).acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"{file.parent} is in use by another process. If none is running, on this machine or "
            f"another, a killed one has left its lock behind: delete {file}"
        ) from None
