"""Errors, and whose fault they are.

Bad input, which includes an exception in a user's own code, is an `InputError` of one line. An
exception in cope-abm's code is an `InternalError`, which is always shown with its traceback.
"""

import os
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

TRACEBACK = "COPE_ABM_TRACEBACK"  # the environment variable that shows every error's traceback

PACKAGE = Path(__file__).resolve().parent
# In a wheel the folders of examples lie inside the package, and in a checkout beside it.
BUNDLED = PACKAGE / "bundled" if (PACKAGE / "bundled").is_dir() else PACKAGE.parent
OURS = (PACKAGE, BUNDLED / "agents", BUNDLED / "policies", BUNDLED / "scenarios")
# What users' classes call with tensors of their own, unchecked. If it fails, the caller is blamed.
HELPERS = (
    *(PACKAGE / name for name in ("__init__.py", "economy", "mechanisms")),
    *(PACKAGE / "market" / name for name in ("bidder.py", "game.py")),
    *(BUNDLED / name for name in ("agents", "policies")),
)


class InputError(ValueError):
    """Bad input: a scenario, a file or a user's own class. The message names the cause."""


class InternalError(Exception):
    """A fault of cope-abm. The exception that showed it is the cause."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that points from an unknown word to the nearest known one, or lists them."""
    known = sorted(known)
    if nearest := get_close_matches(word.lower(), known, n=1):
        return f"Did you mean '{nearest[0]}'?"
    return f"Known: {', '.join(known)}." if known else "It takes none."


def wants_traceback() -> bool:
    return os.environ.get(TRACEBACK, "") not in ("", "0")


def blamed(error: BaseException, what: str, callee: object = None) -> Exception:
    """The error to raise from `error`, which was caught around `what`.

    The innermost line that is neither a library's nor in `HELPERS` decides. `callee` is what was
    called, if that may be a user's. It is blamed for an error that none of cope-abm's lines led
    to after the one that caught it, such as a wrong signature.
    """
    if isinstance(error, InternalError):
        return InternalError(f"{what}: {error}")
    lines = _lines(error)
    if callee is not None and not any(line.is_in(OURS) for line in lines[1:]):
        users_fault = len(lines) > 1 or not _is_ours(callee)
    else:
        deciding = [line for line in lines if not line.is_in(HELPERS)]
        users_fault = bool(deciding) and not deciding[-1].is_in(OURS)
    if users_fault or isinstance(error, InputError):
        return InputError(f"{what} {failure(error)}")
    return InternalError(
        f"{what} {failure(error)}. This is a fault of cope-abm, unless a class of your own broke "
        "the rules in docs/extending.md. Please report it with the traceback."
    )


@contextmanager
def blaming(what: str) -> Iterator[None]:
    """Say whose fault an unforeseen exception is. A full disk or a full memory is nobody's."""
    try:
        yield
    except (InputError, InternalError, OSError, MemoryError):
        raise
    except Exception as error:
        raise blamed(error, what) from error


def failure(error: BaseException) -> str:
    """An exception in words, with the last line of the user's that led to it."""
    users = [line for line in _lines(error) if not line.is_in(OURS)]
    place = f" ({users[-1].file.name}, line {users[-1].number})" if users else ""
    return f"raised {type(error).__name__}: {error}{place}"


def _is_ours(callee: object) -> bool:
    return str(getattr(callee, "__module__", "")).startswith("cope_abm.")


class _Line(NamedTuple):
    file: Path
    number: int

    def is_in(self, places: Iterable[Path]) -> bool:
        return any(self.file.is_relative_to(place) for place in places)


def _lines(error: BaseException) -> list[_Line]:
    """The lines of the traceback that are the user's or cope-abm's, from the outermost inward."""
    standard_library, lines = Path(sysconfig.get_path("stdlib")).resolve(), []
    for frame, number in traceback.walk_tb(error.__traceback__):
        name = frame.f_code.co_filename
        # Generated code and compiled extensions have no file of that name, but their module has.
        file = name if os.path.isfile(name) else frame.f_globals.get("__file__") or name
        line = _Line(Path(file).resolve(), number)
        installed = {"site-packages", "dist-packages"} & set(line.file.parts)
        generated = file.startswith("<") and frame.f_globals.get("__name__") != "__main__"
        if line.is_in(OURS) or not (installed or generated or line.is_in([standard_library])):
            lines.append(line)
    return lines
