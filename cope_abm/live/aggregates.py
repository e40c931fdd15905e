"""Ways to predict a truth from the answers, and the choice among them on held-out truths.

Each prediction is made without its own question's truth, so its error there is held out.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from cope_abm.economy.numerics import tensor
from cope_abm.economy.significance import LEVEL, critical_t
from cope_abm.live.pooling import Answers
from cope_abm.live.records import by_record, departs

FEWEST_TRUTHS = 10  # for their errors to choose an aggregate, or to set the width of its intervals
LEAD = 1  # standard errors by which an aggregate must beat the one before; the median needs none
BY_RECORD, BY_EFFORT = "the estimate from workers' records", "the Bayes estimate"


@dataclass(frozen=True)
class Forecast:
    """`table` has for each question its `prediction`, `low` and `high` in the user's units.

    On the game's scale it has their `centre`, its standard deviation `sd`, and the part `own_sd`
    that the answers leave. `spread` is how many times too far the answers scatter, if they do.
    """

    aggregate: str
    table: pd.DataFrame
    basis: str
    spread: float | None


def forecast(answers: Answers, level: float, *, agreed: bool) -> Forecast:
    """Efforts that were `agreed` in contracts are trusted until the answers speak against them."""
    signal, scale, truths, tail = answers.signal, answers.scale, answers.truths, (1 + level) / 2
    tables = {BY_RECORD: _bayes(by_record(answers)), BY_EFFORT: _bayes(answers)}
    for name in ("median", "mean"):
        plain = pd.Series(answers.each(name, answers.sent)).fillna(tables[BY_RECORD]["prediction"])
        centre = scale.transformed(plain.to_numpy())
        tables[f"the {name}"] = tables[BY_RECORD].assign(prediction=plain, centre=centre)
    known, trusted = np.count_nonzero(~np.isnan(truths)), agreed and not departs(answers)
    chosen = BY_EFFORT if trusted else BY_RECORD
    for name in tables if known >= FEWEST_TRUTHS else ():
        lead = (tables[chosen]["centre"] - truths) ** 2 - (tables[name]["centre"] - truths) ** 2
        needed = critical_t(known) if trusted else LEAD * (name != "the median")
        if lead.mean() > needed * lead.sem():
            chosen, trusted = name, False

    table, reach, (excess, degrees) = tables[chosen], stats.norm.ppf(tail), answers.excess()
    if excess and chosen == BY_EFFORT:  # the agents' own noise is estimated: hence Student's t
        wider = np.where(answers.sums(), math.sqrt(excess) * stats.t.ppf(tail, degrees) / reach, 1)
        table["sd"] = np.sqrt((wider * table["own_sd"]) ** 2 + signal.shared_variance)
    errors = ((truths - table["centre"]) / table["sd"]).abs().dropna()
    holds = stats.binom.cdf((errors <= reach).sum(), len(errors), level) > LEVEL
    basis = "if all played truthfully" if trusted and not excess else "from the reports' spread"
    if len(errors) >= FEWEST_TRUTHS and not (trusted and holds):
        # Conformal prediction: a new error is below the k-th of n by a chance of k/(n + 1).
        table["sd"] *= max(errors.nsmallest(math.ceil(level * (len(errors) + 1))).max() / reach, 1)
        basis, trusted = "from the errors on the known truths", False
    bounds = table["centre"].to_numpy() + np.outer([-reach, reach], table["sd"])
    bounds = bounds.clip(*signal.prior(tensor([0.0, 1.0])).tolist())
    if trusted and not excess:  # the posterior itself, which need not be a bell curve
        total, pooled = map(tensor, answers.pooled())
        bounds = signal.forecast(total, pooled, tensor([[1 - tail], [tail]])).numpy()
    table["low"], table["high"] = scale.in_units(bounds)
    return Forecast(chosen, table, basis, math.sqrt(excess) if excess else None)


def _bayes(answers: Answers) -> pd.DataFrame:
    signal, (total, pooled) = answers.signal, map(tensor, answers.pooled())
    centre = signal.estimate(total, pooled).numpy()
    low, high = signal.posterior(total, pooled, tensor(stats.norm.cdf([[-1], [1]]))).numpy()
    own = (high - low) / 2
    sd = np.sqrt(own**2 + signal.shared_variance)
    prediction = answers.scale.in_units(centre, sd**2)
    return pd.DataFrame({"prediction": prediction, "centre": centre, "sd": sd, "own_sd": own})
