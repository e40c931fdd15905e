"""Output folders: finding one, and holding it for one scenario and one process."""

import errno
import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import tomli_w
from filelock import FileLock, SoftFileLock, Timeout

from cope_abm.errors import InputError, require
from cope_abm.files.ours import CHECKSUMS, adopt, is_ours, record, require_ours, write_ours
from cope_abm.output import provenance
from cope_abm.output.formats import RESULT_FILES, SCENARIO
from cope_abm.output.migrations import lacks_checksums
from cope_abm.output.provenance import differences, pinned
from cope_abm.scenario.loading import read_toml
from cope_abm.scenario.spec import Spec

RUNS = Path("runs")
SOFT_LOCK = ".soft-lock"
NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # as Lustre and NFS can answer
# All that a run leaves if it is killed at its very start.
_OURS = {".lock", SOFT_LOCK, CHECKSUMS, f".{SCENARIO}.tmp"}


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


def earlier_folders(name: str, inner: str = "") -> list[Path]:
    """Those of `fresh_folder(name)` with work begun, in them or in `inner`, the newest first."""
    pattern = re.compile(re.escape(name) + r"(?:-(\d+))?")
    found = {
        int(match[1] or 1): folder
        for folder in RUNS.glob("*")
        if (match := pattern.fullmatch(folder.name)) and is_begun(folder / inner)
    }
    return [found[number] for number in sorted(found, reverse=True)]


def is_begun(folder: Path) -> bool:
    """Whether a command began work there. A scenario that a user wrote records no provenance."""
    return (folder / SCENARIO).is_file() and "provenance" in read_toml(folder / SCENARIO)


def may_write(folder: Path, files: Sequence[Path]) -> bool:
    """Whether `claim` would let the work in `folder` write these `files`."""
    return lacks_checksums(folder) or all(map(is_ours, files))


@contextmanager
def claim(
    folder: Path, spec: Spec, *, resume: bool, work: str = "run", writes: Sequence[Path] = ()
) -> Iterator[None]:
    """Hold `folder` for this scenario and kind of `work` alone.

    Resumed work is refused at once if a file that it `writes` is a user's. An earlier release left
    no way to tell, so of its files a copy is kept.
    """
    require(folder.is_dir() or not folder.exists(), f"{folder} is a file, not a folder")
    spec = pinned(spec)

    def check() -> None:
        taken = f"{folder} is not empty and stays as it is: choose another --out"
        done = [kind for kind, file in RESULT_FILES.items() if (folder / file).exists()]
        if done and work not in done:
            raise InputError(f"{taken}. It holds the result of `{done[0]}`")
        begun = is_begun(folder)
        if resume and begun:
            refuse_changes(folder, differences(folder, spec))
            for file in () if lacks_checksums(folder) else writes:
                require_ours(file)
        elif folder.exists() and {file.name for file in folder.iterdir()} - _OURS:
            hint = ", or continue a run with --resume" if begun and work == "run" else ""
            raise InputError(taken + hint)

    check()
    try:
        text = tomli_w.dumps(provenance.record(spec))
    except TypeError as error:
        raise InputError(f"a part's parameters must be plain values: {error}") from None
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder / ".lock"):
        check()  # again, now that nobody else can be writing
        if not (folder / SCENARIO).exists():
            write_ours(folder / SCENARIO, text)
        elif writes and lacks_checksums(folder):
            for file in writes:
                adopt(file)
            record(folder / SCENARIO)  # last: from here on, the folder has its checksums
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
