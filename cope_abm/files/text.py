"""Reading users' files in whatever encoding they were saved, and writing ours safely."""

import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import chardet

from cope_abm.errors import InputError, require
from cope_abm.files.limits import MAX_FILE_BYTES

# Among more code pages, a short file's £ or € would be taken for another sign.
WITH_MARK = ("utf-8-sig", "utf-16", "utf-32")
ENCODINGS = (*WITH_MARK, "utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be", "cp1252")


def read_text(path: Path, *, encoding: str | None = None, limit: int = MAX_FILE_BYTES) -> str:
    """The text of a file or pipe, with "\\n" line ends and no byte-order mark."""
    return decode(read_bytes(path, limit), path, encoding)


def require_file(path: Path) -> None:
    """Refuse a path at which there is nothing to read. A pipe is left unread."""
    with _reading(path):
        require(not stat.S_ISDIR(path.stat().st_mode), f"{path} is a folder, not a file.")


def require_new_file(path: Path, option: str) -> None:
    """Refuse a path for output that is taken, or whose folder is missing."""
    require(not os.path.lexists(path), f"{path} exists and stays as it is: choose another {option}")
    require(path.parent.is_dir(), f"{path} cannot be written: there is no folder {path.parent}")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    too_large = f"{path} is larger than the limit of {limit / 1e6:g} MB."
    require_file(path)
    with _reading(path):
        require(path.stat().st_size <= limit, too_large)
        with path.open("rb") as file:
            data = file.read(limit + 1)  # a pipe does not know its size
    require(len(data) <= limit, too_large)
    return data


def decode(data: bytes, path: Path, encoding: str | None = None) -> str:
    """A byte-order mark overrides the user's `encoding`, which may be meant for another file."""
    data = data.removesuffix(b"\x1a")  # DOS ends files with Ctrl-Z
    found = chardet.detect(
        data, include_encodings=ENCODINGS, max_bytes=len(data) + 1, compat_names=False
    )["encoding"]
    name = found if found in WITH_MARK else encoding or found
    try:
        text = data.decode(name) if name else "\0"
    except UnicodeError:
        raise InputError(
            f"{path} is not valid {name}. Save it as UTF-8, or give the `encoding` option (such as "
            "cp1251 or gbk)."
        ) from None
    except LookupError:
        raise InputError(f"Unknown `encoding` '{name}'. Examples: utf-8, cp1251, gbk.") from None
    require("\0" not in text, f"{path} is a binary file, not text.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def write_atomically(path: Path, data: bytes | str | Iterable[bytes | str]) -> None:
    """Readers see the old file or the new one, never a part. For one writer at a time."""
    parts = [data] if isinstance(data, bytes | str) else data
    temporary = path.with_name(f".{path.name}.tmp")  # a fixed name: killed runs leave one at most
    try:
        with temporary.open("wb") as file:
            for part in parts:
                file.write(part.encode("utf-8") if isinstance(part, str) else part)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(temporary)):
            raise  # it comes from whatever makes `data`
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            temporary.unlink()
