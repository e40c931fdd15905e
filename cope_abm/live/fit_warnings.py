"""Warnings on a calibration: what the fit has corrected, and where it falls short."""

import numpy as np
import pandas as pd
from scipy import stats

from cope_abm.economy.significance import LEVEL
from cope_abm.files.doubts import listed
from cope_abm.live.pooling import Answers
from cope_abm.live.records import excess_kurtosis
from cope_abm.live.validation import scores

ENOUGH_QUESTIONS = 50  # with fewer, the prior's variance is uncertain by over a fifth
MOST_CLASSES = 10  # for whole numbers to look like the codes of classes
# A real departure is reported only if it is also large enough to matter:
HEAVY = 1.0  # excess kurtosis, which is 0 for a bell curve and 3 for Laplace's law
SLOPE = 0.1  # between a slope and 1


def fit_warnings(fit: Answers, checked: pd.DataFrame, level: float) -> list[str]:
    """Those that quote no cell of the history."""
    sound = checked[~np.isnan(fit.truths)]
    found = [*_class_codes(fit, sound), *_shortfalls(sound, level), *_correction(fit)]
    counts, means = fit.sums()[fit.question], fit.each("mean", fit.seen)[fit.question]
    # Scaled so that each has the variance of one report's noise, however many the question has.
    gaps = (fit.seen - means)[counts > 1] / np.sqrt(1 - 1 / counts[counts > 1])
    if (kurtosis := excess_kurtosis(gaps)) > HEAVY:
        found.append(
            f"The reports have heavy tails (excess kurtosis {kurtosis:.2g}, where a bell curve has "
            "0). Some agents or answers are far worse than the typical effort."
        )
    return found


def _class_codes(fit: Answers, checked: pd.DataFrame) -> list[str]:
    values = np.union1d(fit.sent, checked["truth"])
    if len(values) > MOST_CLASSES or np.abs(values).max() > 2 * MOST_CLASSES or (values % 1).any():
        return []
    return [
        f"The answers look like class codes: they are all among {listed(values, '{:g}')}. They are "
        "treated as amounts, as if 2 lay between 1 and 3. That suits ratings on a scale. For the "
        "names of classes, the result means nothing."
    ]


def _shortfalls(checked: pd.DataFrame, level: float) -> list[str]:
    found, count, score = [], len(checked), scores(checked, level)
    if count < ENOUGH_QUESTIONS:
        found.append(
            f"{count} questions give only a rough fit: the prior's variance is uncertain by about "
            f"{np.sqrt(2 / count):.0%}, and the interval does not allow for that."
        )
    held = round(score["coverage"] * count)
    if stats.binomtest(held, count, level, alternative="less").pvalue < LEVEL:
        found.append(
            f"The {100 * level:g}% interval held the truth for only {score['coverage']:.1%} of the "
            "questions, so it is too narrow."
        )
    if score["rms_error"] >= score["prior_mean_rms_error"]:
        found.append(
            "The reports predict the truth no better than the prior mean alone does. Check the "
            "columns and their units: as it stands, this crowd is not worth paying."
        )
    return found


def _correction(fit: Answers) -> list[str]:
    scale, middle = fit.scale, fit.signal.mean
    if not scale.corrects:
        return []
    bias = scale.offset + (scale.slope - 1) * middle
    size = f"{abs(np.expm1(bias)):.0%}" if scale.log else f"{abs(bias):.3g}"
    text = f"The reports are biased: on average they lie {size} {'above' if bias > 0 else 'below'}"
    text += " the truth"
    if abs(scale.slope - 1) > SLOPE:
        verb = "overstates" if scale.slope > 1 else "understates"
        text += (
            f", and the crowd {verb} how much questions differ, by a factor of {scale.slope:.2f}"
        )
    shrunk = scale.slope < 1 - SLOPE and not scale.log
    return [
        f"{text}. The scenario removes that, which is right only while the crowd keeps this bias."
        + " If the reports were Bayes estimates already, say so with --bayes." * shrunk
    ]
