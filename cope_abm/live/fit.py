"""The Gaussian signal, typical effort and common bias that explain past answers.

On a question, x ~ N(μ, σ²), the truth is N(x, s²), and each of n answers is offset + slope·y for an
observation y ~ N(x, 1/q). All of it is fitted by the method of moments:

1. The scatter within questions gives the variance w of an answer's own noise.
2. The variance of the questions' mean answers ā, less the noise w/n in them, gives the variance V
   of what the crowd sees. Its Bayes estimate is z = m + V/(V + w/n)·(ā − m), around their mean m.
3. A straight line through the truths against z gives the offset and slope, if it fits them
   significantly better than z itself. This is known as regression calibration.
4. What is left of the truths' variance around that line, beyond the error of z, is s².
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from cope_abm.economy import Gaussian
from cope_abm.economy.significance import LEVEL
from cope_abm.live.pooling import Answers
from cope_abm.live.scale import Scale

FAR_TRUTH = 8  # standard deviations from its answers; such a truth is probably a typo
LEAST_VARIANCE = 1e-6  # of the truths' own: what stands in for a variance that is not positive
# Most answers of a real crowd may be equal, so a spread is measured at this quantile of the gaps.
BULK = 0.9
HEAVIEST = 5  # times the spread at the median: a wider one comes from many typos in a small sample


def fitted(answers: Answers, *, raw: bool) -> Answers:
    """A history's answers under the signal, the scale and the effort that its truths show.

    If not `raw`, they were Bayes estimates. Far truths are taken out.
    """
    truths = np.where(far_truths(answers), np.nan, answers.truths)
    columns = (
        answers.sums(),
        *(answers.each(name, answers.seen) for name in ("mean", "var")),
        truths,
    )
    count, mean, variance, truth = np.array(columns)[:, (answers.sums() > 0) & ~np.isnan(truths)]
    least = LEAST_VARIANCE * (truth.var() or mean.var())
    within = max(np.nansum(variance * (count - 1)) / max((count - 1).sum(), 1), least)
    centre, between = mean.mean(), max(mean.var(ddof=1) - (within / count).mean(), least)
    # A Bayes estimate lies V/(V + w) as far from the prior mean as its observation.
    stretch = 1.0 if raw else (between + within) / between
    within, between = stretch**2 * within, stretch**2 * between
    weight = between / (between + within / count)
    line = _line(centre + weight * stretch * (mean - centre), truth, may_correct=raw)
    shared = line.error - line.slope**2 * (between * (1 - weight)).mean()
    return replace(
        answers,
        signal=Gaussian(line.at(centre), line.slope**2 * between, max(shared, 0.0)),
        scale=Scale(answers.scale.log, -line.intercept / line.slope + 0.0, 1 / line.slope),
        truths=truths,
        effort=np.full(len(answers.seen), 1 / (line.slope**2 * within)),
        seen=line.at(centre) + line.slope * stretch * (answers.seen - centre),
    )


def far_truths(answers: Answers) -> np.ndarray:
    """Which truths lie far further from their answers than the others do."""
    gaps = pd.Series(answers.truths - answers.each("mean", answers.seen))
    gaps -= gaps.median()
    return np.array(gaps.abs() > FAR_TRUTH * (bulk_sd(gaps) or np.inf))


def bulk_sd(deviations: pd.Series, believable: float = 0.0) -> float:
    """The standard deviation of the bell curve whose bulk is as wide as that of `deviations`.

    Up to a `believable` size, it is not put down to typos.
    """
    if not (sizes := deviations.dropna().abs()).any():
        return 0.0
    bulk = sizes.quantile(BULK, "lower") / stats.norm.ppf((1 + BULK) / 2)
    heaviest = HEAVIEST * sizes[sizes > 0].median() / stats.norm.ppf(0.75)
    return float(min(bulk, max(heaviest, believable)))


@dataclass(frozen=True)
class _Line:
    intercept: float
    slope: float
    error: float  # the mean squared error to expect on a new question

    def at(self, value: float) -> float:
        return self.intercept + self.slope * value


def _line(estimate: np.ndarray, truth: np.ndarray, *, may_correct: bool) -> _Line:
    """The least-squares line if it rises and passes the F-test, and otherwise the identity."""
    count, plain = len(truth), _Line(0.0, 1.0, float(((truth - estimate) ** 2).mean()))
    if not may_correct or np.ptp(estimate) == 0 or count <= 2:
        return plain
    fit = stats.linregress(estimate, truth)
    residual = ((truth - fit.intercept - fit.slope * estimate) ** 2).sum() / (count - 2)
    explained = (count * plain.error - (count - 2) * residual) / 2
    if fit.slope <= 0 or explained <= stats.f.isf(LEVEL, 2, count - 2) * residual:
        return plain
    return _Line(float(fit.intercept), float(fit.slope), residual * (1 + 2 / count))
