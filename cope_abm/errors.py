"""The one error that users are meant to see."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input: a scenario, a file or a user's own class. The message names the cause."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that points from an unknown word to the nearest known one, or lists them."""
    known = sorted(known)
    if nearest := get_close_matches(word.lower(), known, n=1):
        return f"Did you mean '{nearest[0]}'?"
    return f"Known: {', '.join(known)}." if known else "It takes none."
