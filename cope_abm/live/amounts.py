"""Money, errors and other numbers, as the terms of a contract write them."""

import math
from dataclasses import dataclass

import numpy as np

from cope_abm.live.bonuses import whole_cents
from cope_abm.live.scale import Scale

DIGITS = 3  # significant ones, in a sentence
LARGEST_LOG = 30  # a larger error in logarithms is worded as this one


@dataclass(frozen=True)
class Amounts:
    """For contracts that pay for so many `answers`, which are scored on the `scale`.

    `currency` stands before each sum.
    """

    currency: str
    answers: int
    scale: Scale

    def cents(self, amount: float) -> str:
        """A sum that may be paid, rounded as the bonus list rounds it."""
        return self._signed(amount, f"{int(whole_cents(abs(amount))) / 100:,.2f}")

    def rate(self, amount: float) -> str:
        """Money for each unit of something, with more places where three digits need them."""
        size = abs(amount)
        exact = size >= 1 or float(number(size)) == round(size, 2)
        return self._signed(amount, f"{size:,.2f}" if exact else number(size))

    def distance(self, error: float, digits: int = DIGITS) -> str:
        """An error on the game's scale, to follow "off by"."""
        if not self.scale.log:
            return number(error, digits)
        error = min(error, LARGEST_LOG)
        return f"a factor of {number(math.exp(error), digits, scale=math.expm1(error))}"

    def _signed(self, amount: float, digits: str) -> str:
        return f"{'minus ' if amount < 0 else ''}{self.currency}{digits}"


def number(value: float, digits: int = DIGITS, scale: float | None = None) -> str:
    """`digits` digits of `value`, or as many places as those of `scale` take; no exponent."""
    size = abs(scale or value) or 1.0
    rounded = round(value, digits - 1 - math.floor(math.log10(size))) + 0.0  # no negative zero
    return str(np.format_float_positional(rounded, trim="-"))
