"""Writing into an output folder, but never over a file that is someone else's or was edited.

The folder's file .checksums has a line for each content that we wrote: its SHA-256, and the name
of the file. Lines are only ever added, so two processes can write into one folder.
"""

import hashlib
import os
import shutil
from collections.abc import Iterable, Iterator
from itertools import count
from pathlib import Path

from cope_abm.errors import InputError
from cope_abm.files.text import write_atomically

CHECKSUMS = ".checksums"


def write_ours(path: Path, data: bytes | str | Iterable[str]) -> None:
    """`write_atomically`, if the file is new or is as we wrote it."""
    require_ours(path)

    def parts() -> Iterator[bytes]:
        checksum = hashlib.sha256()
        for part in [data] if isinstance(data, bytes | str) else data:
            checksum.update(content := part.encode("utf-8") if isinstance(part, str) else part)
            yield content
        # Before the file is replaced, so that a kill at any moment leaves a content that we know.
        record(path, checksum.hexdigest())

    write_atomically(path, parts())


def is_recorded(path: Path) -> bool:
    return _line(path, "") in _lines(path)


def is_ours(path: Path) -> bool:
    """Whether writing to `path` would lose nothing of a user's."""
    if not os.path.lexists(path):
        return True
    return path.is_file() and _line(path, _checksum(path)) in _lines(path)


def require_ours(path: Path) -> None:
    if not is_ours(path):
        whose = "has been edited" if is_recorded(path) else "was not written by cope-abm"
        raise InputError(f"{path} {whose}, and stays as it is: move it, or choose another --out")


def record(path: Path, checksum: str | None = None) -> None:
    """Take the content with this `checksum` for ours, by default the file's present one."""
    with path.with_name(CHECKSUMS).open("ab", buffering=0) as file:
        file.write(_line(path, checksum or _checksum(path)))
        os.fsync(file.fileno())


def adopt(path: Path) -> None:
    """Take over a file that has no checksum. A copy stays, such as report.earlier.html."""
    if path.is_file() and not is_recorded(path):
        marks = (".earlier" + (f"-{number}" if number > 1 else "") for number in count(1))
        copies = (path.with_stem(path.stem + mark) for mark in marks)
        shutil.copy2(path, next(copy for copy in copies if not copy.exists()))
        record(path)


def _line(path: Path, checksum: str) -> bytes:
    return os.fsencode(f"{checksum}  {path.name}\n")


def _lines(path: Path) -> bytes:
    file = path.with_name(CHECKSUMS)
    return file.read_bytes().replace(b"\r", b"") if file.is_file() else b""


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
