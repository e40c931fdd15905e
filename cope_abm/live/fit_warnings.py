"""Warnings on a calibration: what the fit has set aside or corrected, and where it falls short."""

import numpy as np
import pandas as pd
from scipy import stats

from cope_abm.economy.significance import LEVEL
from cope_abm.live.answers import class_code_warnings, rows_in_words
from cope_abm.live.crowd import first_few
from cope_abm.live.fit import Crowd, far_truths
from cope_abm.live.history import Evidence, History
from cope_abm.live.validation import scores

ENOUGH_QUESTIONS = 50  # with fewer, the prior's variance is uncertain by over a fifth
# A real departure is reported only if it is also large enough to matter:
HEAVY = 1.0  # excess kurtosis, which is 0 for a bell curve and 3 for Laplace's law
BIAS = 0.1  # of the prediction's RMS error
BEHIND = 1.15  # our RMS error over that of the plain mean or the median
SLOPE = 0.1  # between a slope and 1
FEWEST_FOR_KURTOSIS = 20  # values, below which its test does not hold


def fit_warnings(
    history: History, evidence: Evidence, crowd: Crowd, checked: pd.DataFrame, level: float
) -> list[str]:
    """Those that quote no cell of the history."""
    sound = checked[~checked["question"].map(far_truths(evidence.questions))]
    return [
        *class_code_warnings(history.rows, checked["truth"]),
        *_shortfalls(sound, level),
        *_correction(evidence, crowd),
        *_remaining_bias(sound),
        *_heavy_tails(evidence.kept, sound),
    ]


def set_aside(history: History, evidence: Evidence) -> list[str]:
    """The answers and the truths that the fit leaves out, each by its row or its name."""
    found, table = [], history.table
    if len(evidence.wild):
        found.append(
            f"In {table.source}, these answers are wild, and are left out of the fit and of the "
            f"predictions: {rows_in_words(table, evidence.wild)}."
        )
    if far := [f"'{name}'" for name in evidence.questions.index[far_truths(evidence.questions)]]:
        found.append(
            f"The truths of these questions lie very far from their answers: {first_few(far)}. "
            "They are left out of the fit, but count in its check. Look for a typo."
        )
    return found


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
    elif score["rms_error"] > BEHIND * min(
        score["plain_mean_rms_error"], score["median_rms_error"]
    ):
        no_logs = " Logarithms might suit them, but a truth of 0 or less rules those out."
        found.append(
            "The plain mean or the median predicts clearly better than this fit, which therefore "
            "describes these answers badly." + no_logs * bool((checked["truth"] <= 0).any())
        )
    return found


def _correction(evidence: Evidence, crowd: Crowd) -> list[str]:
    scale, middle = crowd.scale, crowd.signal.mean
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
    shrunk = scale.slope < 1 - SLOPE and not evidence.log
    return [
        f"{text}. The scenario removes that, which is right only while the crowd keeps this bias."
        + " If the reports were Bayes estimates already, say so with --bayes." * shrunk
    ]


def _remaining_bias(checked: pd.DataFrame) -> list[str]:
    errors = checked["truth"] - checked["prediction"]
    bias, se = errors.mean(), errors.sem()
    least = stats.t.isf(LEVEL / 2, len(errors) - 1) * se, BIAS * (errors**2).mean() ** 0.5
    if abs(bias) <= max(least):
        return []
    return [
        f"The predictions are biased: on average they lie {abs(bias):.3g} ± {se:.1g} "
        f"{'below' if bias > 0 else 'above'} the truth. The fit counts that as shared error."
    ]


def _heavy_tails(kept: pd.DataFrame, checked: pd.DataFrame) -> list[str]:
    reports = kept.groupby("question")["report"]
    counts = reports.transform("size")
    # Scaled so that each has the variance of one report's noise, however many the question has.
    gaps = ((kept["report"] - reports.transform("mean")) / np.sqrt(1 - 1 / counts))[counts > 1]
    errors = (checked["error"] / checked["sd"]).dropna()
    cases = [
        ("The prediction's errors", errors, "Large misses are more common than the interval says"),
        ("Single reports", gaps, "Some agents or answers are far worse than the typical effort"),
    ]
    return [
        f"{what} have heavy tails (excess kurtosis {stats.kurtosis(values):.2g}, where a bell "
        f"curve has 0). {meaning}."
        for what, values, meaning in cases
        if len(values) >= FEWEST_FOR_KURTOSIS
        and stats.kurtosis(values) > HEAVY
        and stats.kurtosistest(values, alternative="greater").pvalue < LEVEL
    ]
