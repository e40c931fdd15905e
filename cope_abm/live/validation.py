"""Checking a fitted crowd on questions that its fit has not seen."""

import numpy as np
import pandas as pd
from scipy import stats

from cope_abm.economy.numerics import tensor
from cope_abm.live.history import fit_crowd
from cope_abm.runtime.generators import stream

FOLDS = 10
ENOUGH_QUESTIONS = 50  # with fewer, the prior's variance is uncertain by over a fifth
SIGNIFICANT = 0.01  # the p-value below which a departure from the model is taken as real
# A real departure is reported only if it is also large enough to matter:
HEAVY = 1.0  # excess kurtosis, which is 0 for a bell curve and 3 for Laplace's law
BIAS = 0.1  # of the plain mean's RMS error
SLOPE = 0.1  # between the truth's slope on the prediction and 1
FEWEST_FOR_KURTOSIS = 20  # values, below which its test does not hold


def cross_validate(questions: pd.DataFrame, level: float, *, raw: bool) -> pd.DataFrame:
    """Each question's prediction and interval, from a fit to the other nine tenths.

    `sd` is the forecast's standard deviation, and `own_sd` is that without the shared variance.
    """
    folds = stream(0, "folds").permutation(len(questions)) % FOLDS
    tails, parts = tensor([[1 - level], [1 + level]]) / 2, []
    for fold in np.unique(folds):
        rest, held = questions[folds != fold], questions[folds == fold]
        crowd = fit_crowd(rest, raw=raw)
        counts, means = (tensor(held[name].tolist()) for name in ("reports", "plain_mean"))
        signal, (total, seen) = crowd.signal, crowd.evidence(counts, means)
        low, high = signal.forecast(total, seen, tails).numpy()
        part = held.drop(columns="scatter").assign(
            prior_mean=signal.mean,
            prediction=signal.estimate(total, seen).numpy(),
            low=low,
            high=high,
            sd=signal.risk(total).sqrt().numpy(),
            own_sd=(signal.prior_effort + total).rsqrt().numpy(),
        )
        parts.append(part)
    return pd.concat(parts).sort_index()


def scores(checked: pd.DataFrame, level: float) -> dict[str, float]:
    """The errors of three predictors, and how often the interval held the truth."""
    truth = checked["truth"]

    def rms(predictor: str) -> float:
        return float(np.sqrt(((checked[predictor] - truth) ** 2).mean()))

    coverage = float(truth.between(checked["low"], checked["high"]).mean())
    narrow = stats.norm.ppf((1 + level) / 2) * checked["own_sd"]
    return {
        "rms_error": rms("prediction"),
        "plain_mean_rms_error": rms("plain_mean"),
        "prior_mean_rms_error": rms("prior_mean"),
        "coverage": coverage,
        "coverage_se": float(np.sqrt(level * (1 - level) / len(truth))),
        "coverage_without_shared_variance": float(
            ((checked["prediction"] - truth).abs() <= narrow).mean()
        ),
    }


def doubts(rows: pd.DataFrame, checked: pd.DataFrame, level: float, *, raw: bool) -> list[str]:
    """Where the history disagrees with the model."""
    found, count, score = [], len(checked), scores(checked, level)
    if count < ENOUGH_QUESTIONS:
        found.append(
            f"{count} questions give only a rough fit: the prior's variance is uncertain by about "
            f"{np.sqrt(2 / count):.0%}, and the interval does not allow for that."
        )
    held = round(score["coverage"] * count)
    if stats.binomtest(held, count, level, alternative="less").pvalue < SIGNIFICANT:
        found.append(
            f"The {100 * level:g}% interval held the truth for only {score['coverage']:.1%} of the "
            "questions, so it is too narrow."
        )
    if score["rms_error"] >= score["prior_mean_rms_error"]:
        found.append(
            "The reports predict the truth no better than the prior mean alone does. Check the "
            "columns and their units: as it stands, this crowd is not worth paying."
        )
    return found + _bias(checked, score, raw=raw) + _heavy_tails(rows, checked)


def _bias(checked: pd.DataFrame, score: dict[str, float], *, raw: bool) -> list[str]:
    found, misses = [], checked["plain_mean"] - checked["truth"]
    bias, se = misses.mean(), misses.sem()
    critical = stats.t.isf(SIGNIFICANT / 2, len(misses) - 2)
    if abs(bias) > max(critical * se, BIAS * score["plain_mean_rms_error"]):
        found.append(
            f"The reports are biased: on average they lie {abs(bias):.3g} ± {se:.1g} "
            f"{'above' if bias > 0 else 'below'} the truth. The model does not remove a bias; it "
            "only counts it as shared error."
        )
    if checked["prediction"].nunique() > 1:
        line = stats.linregress(checked["prediction"], checked["truth"])
        if abs(line.slope - 1) > max(critical * line.stderr, SLOPE):
            shrunk = " If the reports were Bayes estimates already, say so with --bayes."
            found.append(
                f"The reports are biased in scale: the truth moves {line.slope:.2f} ± "
                f"{line.stderr:.1g} times as far as the prediction does, so the crowd "
                f"{'understates' if line.slope > 1 else 'overstates'} how much questions differ."
                + (shrunk if raw and line.slope > 1 else "")
            )
    return found


def _heavy_tails(rows: pd.DataFrame, checked: pd.DataFrame) -> list[str]:
    reports = rows.groupby("question")["report"]
    counts = reports.transform("size")
    # Scaled so that each has the variance of one report's noise, however many the question has.
    gaps = ((rows["report"] - reports.transform("mean")) / np.sqrt(1 - 1 / counts))[counts > 1]
    errors = (checked["truth"] - checked["prediction"]) / checked["sd"]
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
        and stats.kurtosistest(values, alternative="greater").pvalue < SIGNIFICANT
    ]
