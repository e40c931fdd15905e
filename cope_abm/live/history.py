"""Past rounds: reading them, and the Gaussian signal that explains them best."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize
from torch import Tensor

from cope_abm.economy import Gaussian
from cope_abm.economy.numerics import tensor
from cope_abm.errors import InputError, require
from cope_abm.files.columns import Table
from cope_abm.live.crowd import duplicate, name_key

COLUMNS = ("question", "agent", "report", "truth")
FEWEST_QUESTIONS = 10
LARGEST = 1e15  # of a report or a truth
LOG_RANGE = 25  # how far the search may take a variance from its first guess, in powers of e


def usable_reports(table: Table) -> pd.DataFrame:
    """The rows that have a report and belong to a question with a truth, by question."""
    rows = pd.DataFrame({name: list(map(name_key, table.text(name))) for name in COLUMNS[:2]})
    for name in COLUMNS[2:]:
        rows[name] = table.numbers(name, allow_blank=True)
        if (huge := rows[name].abs() > LARGEST).any():
            raise InputError(f"{table.where(int(huge.argmax()))}: the {name} is too large to fit.")
    truths = rows.groupby("question")["truth"].transform("first")
    if (differs := rows["truth"].notna() & (rows["truth"] != truths)).any():
        row = rows.iloc[index := int(differs.argmax())]
        raise InputError(
            f"{table.where(index)}: question '{row['question']}' has the truth {row['truth']:g} "
            f"here and {truths[index]:g} in an earlier row. Each question needs a name of its own."
        )
    rows["truth"] = truths  # it may be written on only one row of a question
    for name in COLUMNS[2:]:
        if count := int(rows[name].isna().sum()):
            table.notes.append(f"rows with no {name} are left out ({count:,}).")
            rows = rows.dropna(subset=name)
    if (again := rows.duplicated(["question", "agent"])).any():
        question, agent = rows.loc[index := int(again.idxmax()), ["question", "agent"]]
        first = int(((rows["question"] == question) & (rows["agent"] == agent)).idxmax())
        raise duplicate(table, index, first, f"report of '{agent}' on question '{question}'")
    return rows.sort_values(["question", "agent"])  # so that the rows' order changes nothing


def by_question(rows: pd.DataFrame, source: str) -> pd.DataFrame:
    """All that the likelihood needs of each question. `scatter` is Σ(r − r̄)²."""
    groups = rows.groupby("question", sort=False)
    questions = groups.agg(
        reports=("report", "size"), plain_mean=("report", "mean"), truth=("truth", "first")
    )
    questions["scatter"] = groups["report"].var(ddof=0) * questions["reports"]
    require(
        len(questions) >= FEWEST_QUESTIONS,
        f"{source} has too few questions: {len(questions)} with reports and a truth, where fitting "
        f"the prior and checking it take at least {FEWEST_QUESTIONS}. Gather more past rounds, or "
        "write `signal` in a scenario by hand.",
    )
    require(
        questions["truth"].nunique() > 1,
        f"{source}: every question has the same truth, so there is no prior to fit.",
    )
    require(
        (groups["report"].nunique() > 1).sum() > 1,
        f"{source}: the typical effort is measured by how far reports on one question differ, but "
        "fewer than two questions have reports that differ.",
    )
    return questions.reset_index()


@dataclass(frozen=True)
class Crowd:
    """A signal, and the effort that every agent is taken to have put into each report."""

    signal: Gaussian
    effort: float
    raw: bool

    @property
    def shrinkage(self) -> float:
        """How far a report lies from the prior mean, as a share of how far the observation did."""
        return 1.0 if self.raw else self.effort / (self.signal.prior_effort + self.effort)

    def evidence(self, counts: Tensor, means: Tensor) -> tuple[Tensor, Tensor]:
        """The total effort and the mean observation behind each question's reports."""
        return self.effort * counts, self.signal.mean + (means - self.signal.mean) / self.shrinkage


def fit_crowd(questions: pd.DataFrame, *, raw: bool) -> Crowd:
    """Maximum likelihood for x ~ N(μ, σ²), observations y ~ N(x, 1/q) and a truth ~ N(x, s²).

    A question's likelihood has three normal factors: its reports' scatter about their mean, that
    mean under the prior, and the truth under the forecast from that mean.
    """
    counts, means, truths, scatter = (
        tensor(questions[name].to_numpy(float, copy=True))
        for name in ("reports", "plain_mean", "truth", "scatter")
    )
    # First guesses, which also give the search its units.
    centre, variance = float(truths.mean()), float((truths.var() + means.var()) / 2)
    noise, miss = float(scatter.sum() / (counts - 1).sum()), float(((truths - means) ** 2).mean())

    def crowd_at(point: np.ndarray) -> Crowd:
        mean = centre + point[0] * math.sqrt(variance)
        signal = Gaussian(mean, variance * math.exp(point[1]), miss * point[2])
        return Crowd(signal, math.exp(point[3]) / noise, raw)

    def deviance(point: np.ndarray) -> float:
        crowd = crowd_at(point)
        signal, (total, seen) = crowd.signal, crowd.evidence(counts, means)
        within = crowd.shrinkage**2 / crowd.effort
        between = (crowd.shrinkage * signal.observation_sd(total)) ** 2
        risk = signal.risk(total)
        terms = (counts - 1) * math.log(within / noise) + scatter / within
        terms += (between / variance).log() + (means - signal.mean) ** 2 / between
        terms += (risk / variance).log() + (truths - signal.estimate(total, seen)) ** 2 / risk
        return float(terms.mean())

    logs = (-LOG_RANGE, LOG_RANGE)
    best = optimize.minimize(
        deviance, [0, 0, 0.5, 0], method="L-BFGS-B", bounds=[(None, None), logs, (0, None), logs]
    )
    return crowd_at(best.x)
