"""Cross-validation: choosing between plain numbers and logarithms, and checking the whole fit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from cope_abm.economy.numerics import tensor
from cope_abm.live.fit import Crowd, far_truths, fit_crowd
from cope_abm.live.history import Evidence
from cope_abm.runtime.generators import stream

FOLDS = 10
FOLDS_FOR_THE_SCALE = 5  # that choice is made anew inside each of the FOLDS


def best_fit(scales: Sequence[Evidence], *, raw: bool) -> tuple[Crowd, Evidence]:
    """The fit on the plain scale, or in logarithms if those forecast held-out truths better.

    Forecasts are compared by the log density that they give to the truth. Logarithms must lead by
    a standard error, so that a tie goes to the simpler rule.
    """
    chosen, *others = scales
    for logs in others:
        if logs.questions["truth"].notna().all() and (logs.questions["count"] > 1).mean() > 0:
            lead = _log_densities(logs, raw=raw) - _log_densities(chosen, raw=raw)
            lead = lead[~(far_truths(logs.questions) | far_truths(chosen.questions))]
            chosen = logs if lead.mean() > lead.sem() else chosen
    return fit_crowd(chosen.questions, log=chosen.log, raw=raw), chosen


def cross_validate(scales: Sequence[Evidence], level: float, *, raw: bool) -> pd.DataFrame:
    """Each question's prediction and interval, from a `best_fit` to the other nine tenths.

    `error` is the truth less its forecast's centre, on the scale of the fit. On that scale, `sd` is
    the forecast's standard deviation, and `own_sd` is that without the shared variance.
    """
    tails, parts = tensor([[1 - level], [1 + level]]) / 2, []
    for held in _folds(len(scales[0].questions), FOLDS):
        rest = [replace(one, questions=one.questions[~held]) for one in scales]
        crowd, _ = best_fit(rest, raw=raw)
        questions = scales[crowd.scale.log].questions[held]
        signal, scale, (total, seen) = crowd.signal, crowd.scale, crowd.evidence(questions)
        centre, risk = signal.estimate(total, seen).numpy(), signal.risk(total).numpy()
        low, high = scale.in_units(signal.forecast(total, seen, tails).numpy())
        columns = {
            "prior_mean": scales[0].questions["truth"][~held].mean(),
            "prediction": scale.in_units(centre, risk),
            "low": low,
            "high": high,
            "error": questions["truth"] - centre,
            "sd": np.sqrt(risk),
            "own_sd": (signal.prior_effort + total).rsqrt().numpy(),
        }
        parts.append(pd.DataFrame(columns, index=questions.index))
    return pd.concat(parts)


def scores(checked: pd.DataFrame, level: float) -> dict[str, float]:
    """The errors of four predictors, and how often the interval held the truth."""
    truth = checked["truth"]

    def rms(predictor: str) -> float:
        return float(np.sqrt(((checked[predictor] - truth) ** 2).mean()))

    narrow = stats.norm.ppf((1 + level) / 2) * checked["own_sd"]
    return {
        "rms_error": rms("prediction"),
        "plain_mean_rms_error": rms("plain_mean"),
        "median_rms_error": rms("median"),
        "prior_mean_rms_error": rms("prior_mean"),
        "coverage": float(truth.between(checked["low"], checked["high"]).mean()),
        "coverage_se": float(np.sqrt(level * (1 - level) / len(truth))),
        "coverage_without_shared_variance": float((checked["error"].abs() <= narrow).mean()),
    }


def _log_densities(evidence: Evidence, *, raw: bool) -> pd.Series:
    """Of each truth in the user's units, under a fit that has not seen it."""
    questions, found = evidence.questions, np.empty(len(evidence.questions))
    for held in _folds(len(questions), FOLDS_FOR_THE_SCALE):
        crowd = fit_crowd(questions[~held], log=evidence.log, raw=raw)
        signal, (total, seen) = crowd.signal, crowd.evidence(questions[held])
        forecast = signal.estimate(total, seen).numpy(), signal.risk(total).sqrt().numpy()
        found[held] = stats.norm.logpdf(questions["truth"][held], *forecast)
    return found - questions["truth"] * evidence.log  # the density of log t is t times that of t


def _folds(questions: int, count: int) -> Iterator[np.ndarray]:
    """Masks of the questions that are held out."""
    folds = stream(0, "folds").permutation(questions) % count
    return (folds == fold for fold in np.unique(folds))
