"""Whether a job's answers and truths can be what they are taken for.

Each test holds them against the scenario's signal, and an honest job fails it by a chance of about
RARE. Poor work is no doubt: it is paid little, as the terms say.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from cope_abm.economy import Gaussian, Signal
from cope_abm.economy.numerics import tensor
from cope_abm.files.doubts import listed
from cope_abm.live.job import Job
from cope_abm.live.pooling import RARE, Answers
from cope_abm.live.screening import like_codes

# Standard deviations from the prior mean, beyond which an answer is looked at:
UNUSUAL, UNUSUAL_CODE = 4, 2
IMPOSSIBLE = 8  # and beyond which it needs no truth to be in doubt
ODDS_ON_RAW = 50  # honest Bayes estimates reach such a likelihood ratio in under 3 jobs of 1,000
# A scenario from a short history may well understate the squared errors by half. So the truths as
# a whole are in doubt only beyond this factor, and many of them set the limit for a single one.
MISFIT, MANY_TRUTHS = 3, 20


def doubt_answers(job: Job, answers: Answers, *, all_count: bool) -> None:
    """An answer may be a code, or in other units, if it fits neither the prior nor its truth.

    So may a usual code that no honest estimate is likely to hit. An answer without a truth changes
    the pay only where `all_count`.
    """
    sent, truth = answers.sent, answers.truths[answers.question]
    surprise, known = answers.surprise(answers.effort, answers.seen), ~np.isnan(truth)
    usual, higher = answers.scale.in_units(answers.signal.mean + answers.signal.sd * np.arange(2))
    coded = like_codes(sent) & (surprise > UNUSUAL_CODE)
    # An answer in larger units is a tenth of the usual one or less.
    small = (10 * np.abs(sent) < abs(usual)) & (surprise > UNUSUAL_CODE)
    hits = len(sent) * stats.norm.pdf(surprise) / max(higher - usual, 1)  # on one whole number
    odd = (coded & (hits < RARE)) | (~known & (surprise > IMPOSSIBLE))
    odd |= ~np.isnan(sent) & np.isnan(answers.seen) & (answers.effort > 0)  # it has no logarithm
    if (tested := known & (coded | small | (surprise > UNUSUAL))).any():
        some = answers[tested]
        odd[tested] |= ~(_misses(answers.signal, some.effort, some.seen, truth[tested]) <= 1)
    for rows, on_pay in [(odd & (known | all_count), True), (odd & ~(known | all_count), False)]:
        if rows.any():
            options = [f"--missing={code:.0f}" for code in np.unique(sent[rows & coded])]
            text = (
                "these answers lie far outside what the scenario allows: "
                f"{job.sent.quote('report', np.sort(answers.index[rows]))}. Check their units, or "
                f"pass {' '.join(options) or '--missing=VALUE'} if they stand for no answer."
            )
            if on_pay:
                job.sent.doubt("wild", text)
            else:
                job.sent.note(text)


def doubt_truths(job: Job, answers: Answers) -> None:
    """A truth, or all of them together, that the sound `answers` contradict.

    Their efforts are cut to what their scatter shows, on the question and in the whole job.
    """
    known = np.flatnonzero(~np.isnan(answers.truths))
    if not len(known):
        return
    scatter, degrees = answers.scatter(), (answers.sums() - 1).clip(min=0)
    usual = max(scatter.sum() / max(degrees.sum(), 1), 1)
    total, pooled = answers.pooled()
    total /= np.maximum(scatter / degrees.clip(min=1), usual)
    misses = _misses(answers.signal, total[known], pooled[known], answers.truths[known])
    scores = np.fmin(misses, 1) * stats.norm.isf(RARE / 2 / len(known))
    misfit, problem = np.mean(scores**2), "Look for a typo"
    far = ~(misses <= (max(misfit, 1) ** 0.5 if len(known) >= MANY_TRUTHS else 1))
    if len(known) > 1 and misfit > max(MISFIT, stats.chi2.isf(RARE, len(known)) / len(known)):
        far |= scores**2 > MISFIT
        problem += ", and check that the truths are in the questions' order and units"
    if far.any():
        medians, first = answers.each("median", answers.sent), answers.each("min", answers.index)

        def in_words(q: int) -> str:
            truth = f"{job.truths.iloc[q]:g} for question '{job.truths.index[q]}'"
            if not total[q]:
                return truth
            return f"{truth} (answers near {medians[q]:g}, from row {job.sent.rows[int(first[q])]})"

        truths = listed(map(in_words, known[far][np.argsort(-misses[far])]))
        text = f"The answers in {job.sent.source} and the prior contradict these truths: {truths}."
        job.sent.doubts.doubt("truths", f"{text} {problem}.")


def _misses(signal: Signal, effort: np.ndarray, seen: np.ndarray, truths: np.ndarray) -> np.ndarray:
    """Each truth's distance from its forecast. Any exceeds 1 by a chance of RARE at most."""
    tail = RARE / 2 / len(truths)
    quantiles = tensor([[tail], [0.5], [1 - tail]])
    low, middle, high = signal.forecast(tensor(effort), tensor(seen), quantiles).numpy()
    return np.abs(truths - middle) / np.maximum(high - middle, middle - low)


def doubt_bayes(job: Job, answers: Answers, *, lost: bool) -> None:
    """Where nobody has said what the `answers` are: do they look raw, by the likelihood ratio?

    If the contracts have `lost` their promise, it may have said so.
    """
    signal = answers.signal

    def log_density(answers: Answers) -> float:
        total, pooled = answers.pooled()
        errors = answers.truths - signal.estimate(tensor(total), tensor(pooled)).numpy()
        variance = 1 / (signal.prior_effort + total) + signal.shared_variance
        squares = answers.scatter(), answers.surprise(total, pooled) ** 2, errors**2 / variance
        return -float(np.nansum(squares)) / 2

    stretch = np.log1p(signal.prior_effort / answers.effort).sum()  # from a report to its y
    lead = log_density(replace(answers, seen=answers.sent)) - log_density(answers) - stretch
    if lost or (isinstance(signal, Gaussian) and lead > np.log(ODDS_ON_RAW)):
        job.sent.doubts.doubt(
            "raw",
            f"The contracts do not say whether the answers in {job.sent.source} are the workers' "
            "own estimates, as they may be. Pass --raw if they are, and --bayes if they are "
            "Bayes estimates.",
        )
