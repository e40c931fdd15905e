"""Small pieces of sentences."""

import math
from collections.abc import Sequence

BY_BATCH = "depending on the place of a question and on the rest of its batch"
MOST_DECIMALS = 6  # beyond them, an amount is written with an exponent


def listed(items: Sequence[str], separator: str = ",") -> str:
    """Words as a list in a sentence."""
    if len(items) < 2:
        return "".join(items)
    last = " and " if separator == "," else f"{separator} and "
    return f"{separator} ".join(items[:-1]) + last + items[-1]


def amount(value: float, span: float) -> str:
    """A type or bid, to a hundredth of the range's width `span`, and never rounded to 0."""
    digits = max(0, 2 - math.floor(math.log10(span)))
    if digits > MOST_DECIMALS or 0 < value < 10**-digits:
        return f"{value:.3g}"
    return f"{value:.{digits}f}"
