"""The one error rate from which every test of a sampled figure is derived."""

import math
from functools import cache

from scipy import stats

LEVEL = 0.01
"""The most that noise alone may lead to a claim, such as "this deviation gains"."""


@cache
def critical_t(samples: int, tests: int = 1) -> float:
    """By how many standard errors a mean of independent `samples` must pass a bound.

    That is Student's t with samples − 1 degrees of freedom, at the one-sided level LEVEL/tests.
    `tests` counts all the comparisons that could each lead to the claim, repeated looks included,
    so that the chance of any false one stays within LEVEL (Bonferroni's inequality).
    """
    return float(stats.t.isf(LEVEL / tests, samples - 1)) if samples > 1 else math.inf


def critical_chi_squared(coefficients: int, tests: int = 1) -> float:
    """The same for a sum of squared `coefficients`, each in units of its known standard error."""
    return float(stats.chi2.isf(LEVEL / tests, coefficients))
