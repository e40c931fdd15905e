"""What each worker's answers are worth, by how near they came to the truths and to the others."""

from dataclasses import replace

import numpy as np
from scipy import stats

from cope_abm.live.pooling import FEWEST_ANSWERS, RARE, Answers

DEGREES = 4  # of Student's t for a worker's noise, which is the usual choice for a robust fit
PRIOR_ANSWERS = 2  # a worker's record starts with so many answers of the crowd's usual precision
ROUNDS = 20  # of expectation and maximisation; the weights have settled by then
FEWEST_FOR_KURTOSIS = 20  # values, below which its test does not hold
EXACT = 1e-9  # of the prior's variance: what stands in for a variance of 0


def by_record(answers: Answers) -> Answers:
    """The answers with the efforts that they are worth.

    A worker's noise follows Student's t with ν degrees of freedom and the squared scale ρ/Q. With
    d = Q·E(y − x)², an answer is worth Q·u/ρ, where u = (ν + 1)/(ν + d/ρ), and ρ is the mean of
    u·d over the worker's answers. That is the EM algorithm for Student's t.
    """
    if not len(seat := answers.seat):
        return answers
    count, ratio = np.bincount(seat)[seat], np.ones(len(seat))
    gaps = answers.seen - answers.each("median", answers.seen)[answers.question]
    squares = from_median = answers.effort * gaps**2 / answers.unit_noise

    def worth() -> np.ndarray:
        return answers.effort * (DEGREES + 1) / (DEGREES * ratio + squares)

    def expected(truths: np.ndarray) -> np.ndarray:
        gaps, variance = _residuals(replace(answers, effort=worth(), truths=truths))
        return answers.effort * (gaps**2 + variance)

    for _ in range(ROUNDS):
        squares = expected(answers.truths)
        terms = squares * (DEGREES + 1) / (DEGREES + squares / ratio)
        sums = np.bincount(seat, terms)[seat]
        sums += PRIOR_ANSWERS * max(np.median(sums / count), EXACT)
        ratio = sums / (count + PRIOR_ANSWERS)
    # To predict, an answer leaves aside its own part of the record, and its question's truth.
    ratio, squares = (sums - terms) / (count + PRIOR_ANSWERS - 1), from_median
    for _ in range(ROUNDS):
        squares = expected(answers.truths * np.nan)
    return replace(answers, effort=worth())


def departs(answers: Answers) -> bool:
    """Whether the errors have heavy tails, or a worker is clearly not as its effort implies."""
    gaps, variance = _residuals(answers)
    errors = gaps / np.sqrt(1 / answers.effort - variance)  # standard normal, if all is as assumed
    count = np.bincount(answers.seat)
    chance = stats.chi2.cdf(np.bincount(answers.seat, errors**2), count)[count >= FEWEST_ANSWERS]
    uneven = (2 * len(chance) * np.minimum(chance, 1 - chance) < RARE).any()
    return bool(uneven) or excess_kurtosis(errors) > 0


def excess_kurtosis(errors: np.ndarray) -> float:
    """How much heavier their tails are than a bell curve's, or 0 if chance explains that."""
    if len(errors) < FEWEST_FOR_KURTOSIS or not errors.any():
        return 0.0
    heavy = stats.kurtosistest(errors, alternative="greater").pvalue < RARE
    return float(stats.kurtosis(errors)) if heavy else 0.0


def _residuals(answers: Answers) -> tuple[np.ndarray, np.ndarray]:
    """y − E x and Var x for each answer, given its question's answers and any truth."""
    signal, (total, pooled), known = answers.signal, answers.pooled(), ~np.isnan(answers.truths)
    # A truth counts as one more answer, whose noise is the shared error.
    told = known * answers.unit_noise / max(signal.shared_variance, EXACT * signal.sd**2)
    precision = signal.prior_effort + total + told
    news = total * (pooled - signal.mean) + told * np.nan_to_num(answers.truths - signal.mean)
    gaps = answers.seen - signal.mean - (news / precision)[answers.question]
    return gaps / np.sqrt(answers.unit_noise), 1 / precision[answers.question]
