"""Reading users' files in whatever encoding they were saved, and writing ours safely."""

import codecs
import os
import re
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cope_abm.errors import InputError, require
from cope_abm.files.limits import MAX_FILE_BYTES

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")

# What other encodings look like when they are read as Windows-1252.
_HIGH = r"[^\x00-\x7f\xa0]"
_LETTER = "[A-Za-zÀ-ÖØ-öø-ÿŠšŒœŽžŸ]"
_NOT_WESTERN = re.compile(
    rf"""(?={_HIGH})(?:
        [\ufffdƒ¤¦¨¬¯¸ˆ˜]                            # unassigned or hardly ever typed
      | {_HIGH}{{4}}                                 # a word in another script
      | (?<![A-Za-z]){_HIGH}{{2,3}}(?![A-Za-z])      # a short one
      | (?<={_LETTER})[‚„†‡‰‘£¥¡¿±¹³¼½¾¶]            # a symbol that stands for a letter
      | [†‡‰£¥±¹³¼½¾¶]{_LETTER}
      | (?<=[a-z])[ŠŒŽŸ]                             # small letters of DOS and Mac Roman
      | [Â-ß][\xa1-\xbf€‚„†‡‰‹Ÿœ˜]                    # UTF-8 mixed in
    )""",
    re.VERBOSE,
)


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
    """A byte-order mark decides, then `encoding`, then the look of the bytes."""
    marked = next((name for bom, name in _BOMS.items() if data.startswith(bom)), None)
    known = marked or encoding or _wide_encoding(data)
    binary = f"{path} is a binary file, not text."
    try:
        text = data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        require(marked or encoding or not _CONTROL.search(data), binary)
        if known:
            before = data[: error.start].decode(known, "replace")
            raise _undecodable(path, before, f"is not valid {known}") from None
        text = data.decode("cp1252", "replace")
        if odd := _NOT_WESTERN.search(text):
            problem = "is neither UTF-8 throughout nor Western European (Windows-1252)"
            raise _undecodable(path, text[: odd.start()], problem) from None
    except (LookupError, UnicodeError):
        raise InputError(f"Unknown `encoding` '{known}'. Examples: utf-8, cp1251, gbk.") from None
    require("\0" not in text, binary)
    return _unix_lines(text.lstrip("\ufeff").removesuffix("\x1a"))  # DOS ends files with Ctrl-Z


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, told by where the zero bytes of ASCII characters fall."""
    head = data[:4096]
    zeros = [head[i::4].count(0) / max(len(head[i::4]), 1) for i in range(4)]
    if zeros[3] == 1 and zeros[2] > 0.5 > zeros[0]:
        return "utf-32-le"
    if zeros[0] == 1 and zeros[1] > 0.5 > zeros[3]:
        return "utf-32-be"
    lean = (zeros[1] + zeros[3] - zeros[0] - zeros[2]) / 2
    if abs(lean) > 0.2:
        return "utf-16-le" if lean > 0 else "utf-16-be"
    return None


def _undecodable(path: Path, before: str, problem: str) -> InputError:
    line = _unix_lines(before).count("\n") + 1
    return InputError(
        f"{path}, line {line}: the text {problem}. "
        "Save the file as UTF-8, or give the `encoding` option (such as cp1251 or gbk)."
    )


def _unix_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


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
