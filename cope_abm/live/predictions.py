"""A prediction and an interval for each question of a job."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cope_abm.live.aggregates import Forecast, forecast
from cope_abm.live.crowd import seating
from cope_abm.live.job import Job, groups_by_size
from cope_abm.live.pooling import Answers
from cope_abm.market.overriding import inherits
from cope_abm.mechanisms import Mechanism
from cope_abm.scenario.assembly import Setup

IMPLAUSIBLE = 10  # standard deviations from the prior mean, for all reports on a question together
CONTRADICTED = "the reports contradict the prior that it would rest on"


def predict(
    setup: Setup, job: Job, estimates: Tensor, answers: Answers, sound: np.ndarray, level: float
) -> Forecast:
    """With the columns that users see. A mechanism that predicts in its own way is followed."""
    kept, notes = answers[sound], job.sent.doubts.notes
    found = forecast(kept, level, agreed=True)
    table = found.table[["prediction", "low", "high"]].copy()
    if found.spread:
        notes.append(
            f"The reports spread {found.spread:,.1f} times as widely as the contracted efforts "
            "allow. Agents worked less than asked, misreported or used other units, or the "
            "scenario's signal does not describe them."
        )
    believable = kept.surprise(*kept.pooled()) <= IMPLAUSIBLE
    if (doubtful := ~(believable & (table["low"] <= table["high"]))).any():
        table.loc[doubtful, ["low", "high"]] = np.nan
        notes.append(f"{doubtful.sum():,} of the questions get no interval: {CONTRADICTED}.")
        found = replace(found, basis=CONTRADICTED) if doubtful.all() else found

    used = sound | (~estimates.isnan().numpy() & (answers.effort == 0))
    if (own := _by_the_mechanism(setup, job, estimates, answers, used)) is not None:
        prediction = answers.scale.in_units(own, found.table["sd"].to_numpy() ** 2)
        table = table.assign(prediction=prediction, low=np.nan, high=np.nan)
        why = "this prediction is not the Bayes estimate from the reports"
        found = replace(found, aggregate="the mechanism's own rule", basis=why)
    table.insert(0, "question", pd.Series(job.truths.index))
    table["answers"], table["plain_mean"] = answers[used].sums(), answers.each("mean", answers.sent)
    table["median"], table["truth"] = answers.each("median", answers.sent), job.truths.to_numpy()
    return replace(found, table=table)


def _by_the_mechanism(
    setup: Setup, job: Job, estimates: Tensor, answers: Answers, mask: np.ndarray
) -> np.ndarray | None:
    """Its predictions from the answers of the `mask`, or None if they are Bayes estimates."""
    game, contracts, used = setup.game, job.contracts[answers.seat.tolist()], torch.tensor(mask)
    counted = game.mechanism.assumed_efforts(contracts[None], used[None])[0]
    if inherits(game.mechanism, "predict", Mechanism) and counted.equal(contracts.effort * used):
        return None
    reports = estimates.where(used, answers.signal.mean)
    predictions = np.full(len(job.truths), answers.signal.mean)
    for asked, rows in groups_by_size(answers.question, np.arange(len(used))):
        market = contracts[rows], used[rows], reports[rows][..., None]
        found = game.predictions(*market, seating(setup, reports[rows]))
        predictions[asked.numpy()] = found[:, 0].numpy()
    return predictions
