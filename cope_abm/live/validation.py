"""Cross-validation: checking the whole fit on questions that it has not seen."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from cope_abm.live.aggregates import forecast
from cope_abm.live.fit import fitted
from cope_abm.live.pooling import Answers
from cope_abm.runtime.generators import stream

FOLDS = 10


def cross_validate(answers: Answers, level: float, *, raw: bool) -> pd.DataFrame:
    """Each question's prediction and interval, made without its tenth of the truths.

    `error` is the truth less its forecast's centre, on the scale of the fit.
    """
    truths, parts = answers.truths, []
    folds = stream(0, "folds").permutation(len(truths)) % FOLDS
    for held in (folds == fold for fold in range(FOLDS)):
        fit = fitted(replace(answers, truths=np.where(held, np.nan, truths)), raw=raw)
        table = forecast(fit, level, agreed=False).table[held]
        error, prior_mean = truths[held] - table.pop("centre"), fit.scale.in_units(truths[~held])
        parts.append(table.assign(prior_mean=prior_mean.mean(), error=error))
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
