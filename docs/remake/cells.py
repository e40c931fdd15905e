"""How the manual writes each kind of result, and the tolerance that each kind gets.

On one machine a seed gives the same numbers. On another, rounding sends a learner or a search down
another path, as a new seed would. So a tolerance is a few times the spread between seeds.
"""

import math
from typing import Any

from docs.remake.tables import Cell

COMPUTED = 0.005  # relative: a mean over 50,000 quasi-random markets, with nothing learned
LEARNED = 0.05  # the same for a payoff at learned play
REGRET = 0.05  # what the audit is held to on mechanisms of known regret
ROUGH = 0.5  # a learner's small remaining error, or a figure of play that does not settle


def digits(value: float, count: int = 2) -> str:
    """So many significant digits, without an exponent."""
    size = math.floor(math.log10(abs(float(f"{value:.{count}g}")))) if value else 0
    return decimals(value, max(count - 1 - size, 0))


def decimals(value: float, count: int) -> str:
    return f"{value:z.{count}f}".replace("-", "−")


def number(value: float, count: int, relative: float) -> Cell:
    return Cell(digits(value, count), relative)


def share(value: float, points: float) -> Cell:
    return Cell(f"{value:.0%}", absolute=points)


def yes_or_no(answer: Any) -> Cell:
    """`answer` may be None, or NaN in a table."""
    return Cell({True: "Yes", False: "No"}.get(answer, "Cannot tell"))


def regret(verdict: str, mean: float) -> Cell:
    """The mean regret where a gain is confirmed, and otherwise the verdict."""
    words = {"no-gain-found": "None found", "inconclusive": "Inconclusive"}
    return Cell(words[verdict]) if verdict in words else number(mean, 2, REGRET)


def verdict(audit: dict[str, Any]) -> Cell:
    """An audit's verdict, with its regret if that is confirmed."""
    gain = f", regret {digits(audit['regret']['mean'])}" * (audit["verdict"] == "manipulable")
    return Cell(f"`{audit['verdict']}`{gain}", REGRET)
