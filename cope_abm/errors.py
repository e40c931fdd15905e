"""Bad input is an `InputError` of one line. Any other exception keeps its traceback."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path

TRACEBACK = "COPE_ABM_TRACEBACK"  # the environment variable that shows every error's traceback

PACKAGE = Path(__file__).resolve().parent
# In a wheel the folders of examples lie inside the package, and in a checkout beside it.
BUNDLED = PACKAGE / "bundled" if (PACKAGE / "bundled").is_dir() else PACKAGE.parent


class InputError(ValueError):
    """Bad input: a scenario, a file or a user's own class. The message names the cause."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put `place` before the message of an error about bad input."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that points from an unknown word to the nearest known one, or lists them."""
    known = sorted(known)
    if nearest := get_close_matches(word.lower(), known, n=1):
        return f"Did you mean '{nearest[0]}'?"
    return f"Known: {', '.join(known)}." if known else "It takes none."


def wants_traceback() -> bool:
    return os.environ.get(TRACEBACK, "") not in ("", "0")
