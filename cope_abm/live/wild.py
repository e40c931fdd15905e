"""Which answers are wild: too far from the others on their question to be honest noise.

A wild answer, such as a typo, is left out of a fit and of a prediction. It is still paid as it was
sent, so that this test can never be a reason to misreport.
"""

import numpy as np
import pandas as pd
from scipy import stats

WILD = 4.0  # standard deviations of the gap between two answers; honest ones pass it once in 16,000
SURPRISING = 6  # standard deviations from the prior mean
# Most answers of a real crowd may be equal, so a spread is measured at this quantile of the gaps.
BULK = 0.9
HEAVIEST = 5  # times the spread at the median: a wider one comes from many typos in a small sample


def wild_answers(
    question: np.ndarray, seen: np.ndarray, noise: np.ndarray, surprise: np.ndarray
) -> np.ndarray:
    """A mask over observations `seen`, with the standard deviations `noise`, on numbered questions.

    `surprise` is each one's distance from the prior mean, in its standard deviations. An answer is
    compared with the median one of its question, the witness, and is wild in three cases:

    - Its gap exceeds WILD, in units of the noise or of all answers' own scatter if that is wider.
    - Its gap exceeds WILD units of the noise, and of the two only the witness is plausible.
    - It is the only one on its question, and is implausible although most answers are not.
    """
    witness = witnesses(question, seen, surprise)
    gaps = np.abs(seen - seen[witness]) / np.hypot(noise, noise[witness])
    compared = gaps[witness != np.arange(len(seen))]
    usual = np.quantile(compared, 0.5, method="lower") if len(compared) else 0.0
    scatter = usual / stats.norm.ppf(0.75)
    implausible, alone = surprise > SURPRISING, np.bincount(question)[question] == 1
    return (
        (gaps > WILD * max(scatter, 1))
        | ((gaps > WILD) & implausible & ~implausible[witness])
        | (alone & implausible & (2 * implausible.sum() < len(seen)))
    )


def witnesses(question: np.ndarray, seen: np.ndarray, surprise: np.ndarray) -> np.ndarray:
    """For each answer, the index of its question's median one. Of two, the less surprising."""
    order, counts = np.lexsort((seen, question)), np.bincount(question)
    first = (counts.cumsum() - counts)[question]
    lower, upper = (order[first + (counts[question] - odd) // 2] for odd in (1, 0))
    return np.where(surprise[lower] <= surprise[upper], lower, upper)


def wild_in_history(question: pd.Series, answers: np.ndarray) -> np.ndarray:
    """`wild_answers` before any fit, with the prior and the noise taken from the answers' bulk."""
    numbers = pd.factorize(question)[0]
    distance = np.abs(answers - np.median(answers))
    surprise = distance / (bulk_sd(distance) or np.inf)
    witness = witnesses(numbers, answers, surprise)
    gaps = (answers - answers[witness])[witness != np.arange(len(answers))]
    noise = bulk_sd(gaps) if len(gaps) else 0.0
    return wild_answers(numbers, answers, np.full(len(answers), noise or np.inf), surprise)


def bulk_sd(deviations: np.ndarray) -> float:
    """The standard deviation of the bell curve whose bulk is as wide as that of `deviations`."""
    sizes = np.abs(deviations)
    if not sizes.any():
        return 0.0
    bulk = np.quantile(sizes, BULK, method="lower") / stats.norm.ppf((1 + BULK) / 2)
    return float(min(bulk, HEAVIEST * np.median(sizes[sizes > 0]) / stats.norm.ppf(0.75)))
